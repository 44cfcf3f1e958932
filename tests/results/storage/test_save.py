"""A loaded fit gives the numbers that the saved one did."""

import dataclasses
import errno
import json
import os
import subprocess
import sys
from functools import cache

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeskrig as bk
from bayeskrig.data.design import DesignMatrix
from bayeskrig.data.encoder import Encoder
from bayeskrig.results.storage import netcdf, records
from bayeskrig.results.storage.codec import frame_from_parts, frame_parts
from bayeskrig.terms.bases.splines import SplineBasis
from tests import panels
from tests.fits.kept.make import CASES, TARGETS, model, results, sample, table


@cache
def fitted(name):
    return CASES[name]()


@pytest.fixture
def path(tmp_path):
    fitted("kernels").save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def reloaded(fit, folder, **options):
    fit.save(folder / "fit.nc")
    return bk.load(folder / "fit.nc", **options)


def assert_same_results(loaded, fit):
    assert (type(loaded), repr(loaded.model)) == (type(fit), repr(fit.model))
    xr.testing.assert_allclose(loaded.predict(TARGETS), fit.predict(TARGETS), rtol=1e-10)
    draws = [one.simulate(TARGETS, 2, random_seed=1) for one in (loaded, fit)]
    xr.testing.assert_allclose(*draws, rtol=1e-8)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_both_kinds_of_fit_come_back(name, tmp_path):
    posterior = fitted(name)
    loaded = reloaded(posterior, tmp_path)
    assert_same_results(loaded, posterior)
    xr.testing.assert_identical(loaded.idata, posterior.idata)
    # Saved a second time, over the file that it came from.
    point = reloaded(loaded.point, tmp_path)
    assert_same_results(point, posterior.point)
    assert (point.method, point.notes) == (posterior.point.method, posterior.point.notes)
    if posterior.point.cv is not None:
        pd.testing.assert_frame_equal(point.cv, posterior.point.cv)


@pytest.mark.parametrize("method", ["ml", "variogram", "gcv"])
@pytest.mark.filterwarnings("ignore:the variogram does not level off")
def test_a_conditioned_point_fit_by_any_method_comes_back(method, tmp_path):
    fit = model("log(a) ~ 1", bk.Exponential(), sites=60).fit(method).condition(table(seed=1))
    assert_same_results(reloaded(fit, tmp_path), fit)


@pytest.mark.filterwarnings("ignore:the sampler has not converged")
def test_a_loaded_point_fit_starts_the_same_chain(tmp_path):
    point = fitted("eof").point
    options = {"draws": 3, "tune": 3, "chains": 1, "cores": 1, "maxdepth": 2, "progressbar": False}
    first, second = (
        fit.model.sample(init=fit, random_seed=1, **options) for fit in (point, reloaded(point, tmp_path))
    )
    xr.testing.assert_allclose(first.predict(TARGETS), second.predict(TARGETS), rtol=1e-4)


def test_a_fresh_process_predicts_the_same_and_compiles_nothing(path):
    script = (
        "import json, sys, bayeskrig as bk; from tests.fits.kept.make import results;"
        "print(json.dumps([results(bk.load(sys.argv[1])), list(sys.modules)]))"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, check=True, env=environment
    )
    found, modules = json.loads(output.stdout)
    for name, expected in results(fitted("kernels")).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-10)
    assert not {"pymc", "pytensor", "numba", "nutpie"} & set(modules)


def test_arviz_opens_the_file(path):
    import arviz as az

    pd.testing.assert_frame_equal(az.summary(az.from_netcdf(path)), az.summary(fitted("kernels").idata))


def test_a_callable_basis_is_asked_for_again_and_checked(tmp_path):
    bases = {"a": np.sin, "b": np.cos}
    fit = sample(model("a + b ~ 1", bk.RandomEffects(bases, penalty=0.1), times=6))
    assert_same_results(reloaded(fit, tmp_path, basis=bases), fit)
    assert_same_results(reloaded(fit.point, tmp_path, basis=[np.cos, np.sin]), fit.point)
    with pytest.raises(bk.InputError, match=r"bk.load\(path, basis="):
        bk.load(tmp_path / "fit.nc")
    with pytest.raises(bk.InputError, match="differs from the function"):
        bk.load(tmp_path / "fit.nc", basis=[np.sin, np.tanh])


def test_columns_and_row_labels_keep_their_values_and_types():
    original = pd.DataFrame(
        {
            "text": ["007", None, "é/=\0"],
            "level": pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True),
            "count": pd.array([2**60 + 1, None, 3], "Int64"),
            "flag": [True, False, True],
            "day": pd.to_datetime(["2020-01-01", None, "1800-03-01"]),
            "mixed": [1, "one", None],
        }
    ).set_axis(pd.MultiIndex.from_arrays([["a", "b", "b"], [5, 5, 7]], names=["site", None]))
    pd.testing.assert_frame_equal(frame_from_parts(frame_parts(original)), original, check_exact=True)


@pytest.mark.parametrize(
    "spell",
    [
        lambda day: day.dt.to_period("D"),
        lambda day: day.dt.tz_localize("Asia/Tokyo"),
        lambda day: day.dt.date,
        lambda day: pd.Categorical(day.dt.day_name(), ["Friday", "Thursday", "Wednesday"]),
    ],
    ids=["periods", "zoned", "dates", "categories"],
)
def test_times_of_any_type_and_unusual_column_names_survive(spell, tmp_path):
    data = table(times=3).assign(day=lambda t: spell(t.day)).rename(columns={"a": "pluie mm/été"})
    data = data.convert_dtypes(dtype_backend="pyarrow").assign(day=data.day, unused=object())
    fit = bk.Model("`pluie mm/été` ~ soil", data, coords=("x", "y"), time="day").fit()
    loaded = reloaded(fit, tmp_path)
    for new in (data[::7], TARGETS.drop(columns="day")):
        xr.testing.assert_allclose(loaded.predict(new), fit.predict(new), rtol=1e-10)


def test_a_geodataframe_is_saved_as_its_coordinates(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    data = table()
    data = geopandas.GeoDataFrame(data[["a"]], geometry=geopandas.points_from_xy(data.x, data.y), crs=4326)
    fit = bk.Model("a ~ 1", data, coords=("x", "y")).fit()
    assert_same_results(reloaded(fit, tmp_path), fit)


def test_a_full_disk_leaves_the_earlier_fit_whole(path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    earlier = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        fitted("kernels").point.save(path)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], earlier)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(bk.InputError, match=r"fit\.nc' is truncated"):
        bk.load(path)


def test_a_changed_value_is_noticed(path):
    path.write_bytes(path.read_bytes().replace(b'"Spherical"', b'"Gaussian" '))
    with pytest.raises(bk.InputError, match="damaged"):
        bk.load(path)


def test_a_foreign_or_absent_file_is_refused(tmp_path):
    TARGETS.to_csv(tmp_path / "table.csv")
    TARGETS.to_xarray().to_netcdf(tmp_path / "table.nc", engine="h5netcdf")
    for name in ("table.csv", "table.nc"):
        with pytest.raises(bk.InputError, match="not a saved bayeskrig fit"):
            bk.load(tmp_path / name)
    with pytest.raises(bk.InputError, match=r"absent\.nc' cannot be read"):
        bk.load(tmp_path / "absent.nc")


def test_a_newer_format_asks_for_an_upgrade(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "FORMAT_VERSION", netcdf.FORMAT_VERSION + 1)
        fitted("kernels").save(path)
    with pytest.raises(bk.InputError, match=r"newer bayeskrig.*Upgrade"):
        bk.load(path)


@pytest.mark.parametrize(("old", "new"), [('"Spherical"', '"Cubic"'), ('"ratio"', '"twist"')])
def test_a_class_or_field_of_a_later_release_is_named(path, old, new):
    saved = netcdf.read(path)
    netcdf.write(saved._replace(state=json.loads(json.dumps(saved.state).replace(old, new))), path)
    with pytest.raises(bk.InputError, match=f"{new[1:-1]}, which is unknown here"):
        bk.load(path)


def test_an_eof_fit_keeps_its_own_splines(tmp_path, monkeypatch):
    data = panels.table(times=8)
    field = bk.EOF(rank=1, smoothing=1.0)
    fit = bk.Model("z ~ 1", data, coords=("x", "y"), time="t", field=field).fit()
    fit.save(tmp_path / "fit.nc")
    expected = fit.covariance(data[:5]).values
    # Stands for a machine whose eigenvectors come out differently.
    at = SplineBasis.at
    monkeypatch.setattr(SplineBasis, "at", lambda sites, *size: at(sites**2, *size))
    assert bk.load(tmp_path / "fit.nc").covariance(data[:5]).values == pytest.approx(expected)


@pytest.mark.parametrize(
    "name", ["posterior/matern_range", "sample_stats/energy", "log_likelihood/observed", "bayeskrig/floats"]
)
def test_a_changed_draw_is_noticed(path, name):
    with h5py.File(path, "r+") as file:
        file[name][...] *= 2
    with pytest.raises(bk.InputError, match="checksum"):
        bk.load(path)


def test_a_changed_label_or_attribute_is_noticed(path):
    original = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file["posterior/coefficient"][0] = "other"
    with pytest.raises(bk.InputError, match="checksum"):
        bk.load(path)
    path.write_bytes(original)
    with h5py.File(path, "r+") as file:
        file["posterior/beta"].attrs["tabulated"] = 0
    with pytest.raises(bk.InputError, match="checksum"):
        bk.load(path)


@pytest.mark.parametrize("name", records.DECLARED)
def test_every_field_of_a_record_has_a_declared_name(name):
    cls = records.DECLARED[name][0]
    own = {field.name for field in dataclasses.fields(cls)} - {"former_priors"}
    assert own <= {path.partition(".")[0] for path in records.attributes(name, cls).values()}


def test_levels_knots_and_bases_are_read_from_the_file(tmp_path, monkeypatch):
    fit = model("log(a) ~ soil + bs(height, df=4)", bk.RandomEffects(), sites=24, times=6).fit()
    expected = fit.predict(TARGETS)
    fit.save(tmp_path / "fit.nc")
    for cls, name in ((DesignMatrix, "fit"), (Encoder, "fit"), (SplineBasis, "at")):
        monkeypatch.delattr(cls, name)
    xr.testing.assert_allclose(bk.load(tmp_path / "fit.nc").predict(TARGETS), expected, rtol=1e-12)


def test_a_posterior_keeps_the_conditioning_of_its_point(tmp_path):
    start = model("log(a) ~ 1", bk.Exponential(1, 1), noise=bk.Noise(0.1)).fit().condition(table(seed=1))
    with pytest.warns(bk.KrigingWarning, match="not converged"):
        posterior = start.model.sample(4, chains=1, init=start)
    xr.testing.assert_allclose(reloaded(posterior, tmp_path).point.predict(TARGETS), start.predict(TARGETS))
