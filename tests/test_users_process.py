"""The library leaves the user's process as it found it, and runs wherever that process does."""

import io
import multiprocessing
import os
import random
import sys
import warnings
from concurrent.futures.process import BrokenProcessPool

import joblib
import matplotlib as mpl
import numba
import numpy as np
import pytest
import threadpoolctl
import xarray as xr

import bayeskrig as bk
from bayeskrig.cli import main
from bayeskrig.core.jit import compiled
from bayeskrig.core.parallel import tasks
from bayeskrig.core.parallel.threads import blas_threads

MODEL = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))


def blas_counts():
    return {one["num_threads"] for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"}


def test_limits_that_end_in_any_order_give_blas_its_threads_back():
    with threadpoolctl.threadpool_limits(2, "blas"):
        own, (first, second) = blas_counts(), (blas_threads(1000), blas_threads(10))
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_counts() == {1}
        second.__exit__(None, None, None)
        assert blas_counts() == own


def test_a_prediction_on_dasks_threads_leaves_blas_as_it_was():
    axes = {"x": np.linspace(179000, 181000, 40), "y": np.linspace(330000, 333000, 40)}
    lazy = MODEL.fit().predict(xr.Dataset({"k": (("y", "x"), np.zeros((40, 40)))}, axes).chunk(10))
    with threadpoolctl.threadpool_limits(2, "blas"):
        own = blas_counts()
        for _ in range(5):
            lazy.compute(scheduler="threads", num_workers=2)
            assert blas_counts() == own


def test_joblib_works_before_and_after_our_processes():
    for _ in range(2):
        assert list(tasks.Pool(abs, size=2).map([-1, -2])) == [1, 2]
        assert joblib.Parallel(n_jobs=2)(joblib.delayed(abs)(i) for i in (-1, -2)) == [1, 2]


def test_processes_are_started_anew_after_one_is_killed():
    with pytest.raises(BrokenProcessPool):
        tasks.Pool(os._exit, size=2).submit(1).result()
    assert tasks.Pool(abs, size=2).submit(-3).result() == 3


def test_a_daemon_starts_no_processes(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 4)
    assert tasks.processes(1e3, 2) == 2
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert tasks.processes(1e3, 2) == 1


def test_code_compiles_where_no_cache_can_be_written(monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(double, cache=True)
    assert compiled(double)(2.0) == 4.0


@pytest.mark.filterwarnings("default:the sampler has not converged")
def test_a_run_finishes_with_output_in_another_code_page(tmp_path, monkeypatch):
    text = 'formula="log(zinc)~1"\ncoords=["x","y"]\nmap=false\n'
    (tmp_path / "m.toml").write_text(text + '[data]\ndataset="meuse"\n[sample]\ndraws=20\nchains=1\n')
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1251"))
    assert main(["run", str(tmp_path / "m.toml"), "--out", str(tmp_path)]) == 0
    stream.flush()
    assert rb"1 chains \xd7 20 draws" in stream.buffer.getvalue()
    assert stream.errors == "strict"


@pytest.mark.parametrize("code_page", ["ascii", "cp1251", "cp437"])
@pytest.mark.filterwarnings("ignore:the sampler has not converged")
def test_models_and_fits_print_in_any_code_page(code_page, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), code_page))
    model = bk.Model("北 ~ 1", MODEL.data.rename(columns={"zinc": "北"}), coords=("x", "y"))
    posterior = model.sample(20, chains=1)
    print(model, posterior.point, posterior, flush=True)
    assert rb"\u5317 ~ 1" in stream.buffer.getvalue()
    assert b"20 draws" in stream.buffer.getvalue()


@pytest.mark.filterwarnings("ignore:the sampler has not converged")
def test_filters_random_state_and_plot_settings_stay_as_they_were(tmp_path):
    def state():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        return list(warnings.filters), random.getstate(), legacy, dict.copy(mpl.rcParams), np.geterr()

    def work():
        MODEL.sample(20, chains=1, progressbar=False).save(tmp_path / "fit.nc")
        bk.load(tmp_path / "fit.nc").report(tmp_path / "page.html")

    work()  # Other libraries add filters of their own when they are first imported.
    before = state()
    work()
    assert state() == before


def test_an_error_that_a_notebook_holds_on_to_leaves_blas_as_it_was():
    fit = bk.Model("zinc + lead ~ 1", MODEL.data, coords=("x", "y"), field=bk.Exponential()).fit()
    with threadpoolctl.threadpool_limits(2, "blas"):
        own = blas_counts()
        with pytest.raises(bk.InputError, match="hold no value") as held:
            fit.predict_collocated(MODEL.data[["x", "y"]])
        assert held.traceback
        assert blas_counts() == own
