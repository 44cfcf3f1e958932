import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayeskrig as bk
from bayeskrig.inference.mcmc import choice
from bayeskrig.inference.mcmc.chains import Attempt
from bayeskrig.results.scoring import tail_probabilities
from tests import panels

MEUSE = bk.datasets.meuse()


@pytest.mark.filterwarnings("ignore:the sampler has not converged")
def test_a_posterior_page_is_self_contained_and_states_its_problems(tmp_path):
    model = bk.Model("log(zinc) ~ sqrt(dist)", MEUSE[::3], coords=("x", "y"))
    posterior = model.sample(30, 30, 2, random_seed=0, progressbar=False)
    posterior.report(tmp_path / "page.html", test=MEUSE[1::3], new=bk.datasets.meuse_grid()[::20])
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert f"<td>{posterior.summary().loc['exponential_range', 'upper']:.4g}</td>" in page
    assert f"<td>{bk.compare(posterior, MEUSE[1::3]).crps.iloc[0]:.4g}</td>" in page
    assert "raise draws" in page
    assert re.findall(r'(?:src|href)="(\w+):', page) == ["data"] * 6


def test_the_users_text_stays_text(tmp_path):
    data = panels.table().assign(kind=lambda d: np.where(d.w > 0, "<b>wet</b>", "0 dry"))
    bk.Model("z ~ kind", data, coords=("x", "y"), time="t").fit().report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;wet&lt;/b&gt;" in page
    assert "<b>" not in page


@pytest.mark.filterwarnings("ignore:sites have lasting effects")
def test_a_warning_of_the_point_fit_is_on_the_page(tmp_path):
    rng = np.random.default_rng(0)
    data = MEUSE[::4].merge(pd.DataFrame({"t": range(8)}), how="cross")
    data["zinc"] += rng.normal(0, 50, len(data))
    bk.Model("zinc ~ 1", data, coords=("x", "y"), time="t").fit().report(tmp_path / "page.html")
    assert "Sites have lasting effects" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("arguments", [{"coords": "x"}, {"coords": ("x", "y"), "time": "t"}])
def test_a_model_without_covariates_is_mapped_unasked(tmp_path, arguments):
    bk.Model("z ~ 1", panels.table(), **arguments).fit().report(tmp_path / "page.html")
    assert "<h2>Map</h2>" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_calibration_uses_the_predictive_distribution_of_observations():
    fit, test = bk.Model("log(zinc) ~ 1", MEUSE[::3], coords=("x", "y")).fit(), MEUSE[1::3]
    found = fit.predict(test, target="observed")
    assert tail_probabilities(fit._result, test)[0] == pytest.approx(
        norm.sf(np.log(test.zinc), found["mean"], found["sd"])
    )


@pytest.mark.parametrize("formula", ["log(zinc) ~ 1", "log(zinc) + log(lead) ~ 1"])
def test_the_page_opens_with_the_map_and_the_scores_beside_a_plain_kernels(tmp_path, formula):
    fit, plain = (
        bk.Model(formula, MEUSE[::3], coords=("x", "y"), field=field).fit()
        for field in (bk.Gaussian(range=2000), bk.Exponential())
    )
    fit.report(tmp_path / "page.html", test=MEUSE[1::3])
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.+)</h2>", page)[:2] == ["Map", "Held-out scores"]
    ours, theirs = (bk.compare(one, MEUSE[1::3]).crps.iloc[0] for one in (fit, plain))
    assert f"<td>{theirs:.4g}</td>" in page
    assert f"For zinc, the model&#39;s CRPS is {ours / theirs - 1:.1%} above" in page


def test_the_page_gives_each_discarded_attempt_and_no_check_that_cannot_fail(tmp_path, monkeypatch):
    def run(*arguments):
        chain, attempts = choose(*arguments)
        return chain, [Attempt("independence", "discarded: its weights had a heavy tail", 0.93), *attempts]

    choose = choice.run
    monkeypatch.setattr(choice, "run", run)
    posterior = bk.Model("log(zinc) ~ 1", MEUSE[::3], coords=("x", "y")).sample(
        200, random_seed=0, progressbar=False
    )
    posterior.save(tmp_path / "fit.nc")
    bk.load(tmp_path / "fit.nc").report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "was discarded: its weights had a heavy tail (Pareto k 0.93)" in page
    assert f"have a Pareto k of {posterior.idata['sampling']['pareto_k'].values[-1]:.2f}" in page
    assert "diverge" not in page
