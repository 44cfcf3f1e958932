"""The multivariate terms in a model: limits, recovery, and awkward data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import bayeskrig as bk

XY = ("x", "y")
LAG = np.array([0.25, -0.15])
FIELDS = [
    bk.Separable(),
    bk.LMC(),
    bk.MultiMatern(1.5),
    bk.Convolution(),
    bk.Shifted(),
    bk.Conditional(),
    bk.Conditional(interaction="gaussian"),
]


def delayed(n, lag, slope, seed=0):
    """b(s) = slope · a(s - lag) + a field of its own, both with noise of variance 0.04."""
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2))
    both = np.vstack([sites, sites - lag])
    source = np.linalg.cholesky(np.exp(-cdist(both, both) / 0.12) + 1e-9 * np.eye(2 * n)) @ rng.normal(
        size=2 * n
    )
    own = np.linalg.cholesky(0.2 * np.exp(-cdist(sites, sites) / 0.1)) @ rng.normal(size=n)
    a, b = np.array([source[:n], slope * source[n:] + own]) + 0.2 * rng.normal(size=(2, n))
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "a": a, "b": b})


@pytest.fixture(scope="module")
def table():
    return delayed(60, 0.0, 1.0)


def test_several_responses_default_to_an_lmc(table):
    assert bk.Model("a + b ~ 1", table, coords=XY).field == bk.LMC()


def test_a_diagonal_lmc_equals_separate_fits(table):
    data = table.assign(a=table.a[:45], b=table.b[10:])
    joint = bk.Model("a + b ~ x", data, coords=XY, field=bk.LMC(covariance="diagonal")).fit()
    alone = [bk.Model(f"{name} ~ x", data, coords=XY).fit() for name in "ab"]
    assert joint.log_likelihood == pytest.approx(sum(fit.log_likelihood for fit in alone), abs=1e-4)
    for j, fit in enumerate(alone):
        for name in ("mean", "sd"):
            np.testing.assert_allclose(joint.predict(table)[name][:, j], fit.predict(table)[name], atol=5e-3)


def test_a_separable_model_without_noise_kriges_each_response_on_its_own(table):
    exact = {"coords": XY, "noise": bk.Noise(0)}
    field = bk.Separable(bk.Exponential(range=0.2), [[2, 1.2], [1.2, 1]])
    joint = bk.Model("a + b ~ 1", table[:50], field=field, **exact).fit().predict(table[50:])
    for name, variance in {"a": 2, "b": 1}.items():
        alone = bk.Model(f"{name} ~ 1", table[:50], field=bk.Exponential(variance, 0.2), **exact).fit()
        xr.testing.assert_allclose(joint.sel(response=name, drop=True), alone.predict(table[50:]))


def test_a_pointwise_conditional_model_is_a_triangular_lmc(table):
    lmc, conditional = (
        bk.Model("a + b ~ 1", table, coords=XY, field=f).fit() for f in (bk.LMC(), bk.Conditional())
    )
    assert conditional.log_likelihood == pytest.approx(lmc.log_likelihood, abs=1e-4)
    slope = lmc.spatial_regression("b", table[:1]).sel(term="a")
    assert conditional.params["conditional_slope"] == pytest.approx(slope.values, rel=1e-2)


@pytest.mark.parametrize(
    ("field", "slope"),
    [(bk.Shifted(bk.Separable()), -1.0), (bk.Conditional(interaction="gaussian"), 1.0)],
    ids=repr,
)
def test_a_lag_of_over_two_ranges_is_found_and_beats_the_lmc(field, slope):
    data = delayed(130, LAG, slope)
    train, test = data.assign(b=data.b[:80]), data[80:].assign(a=np.nan)
    fits = {"lagged": field, "lmc": bk.LMC()}
    fits = {name: bk.Model("a + b ~ 1", train, coords=XY, field=term).fit() for name, term in fits.items()}
    at_truth = bk.Model("a + b ~ 1", train, coords=XY, field=replace(field, lag=LAG)).fit()
    assert 0 <= fits["lagged"].log_likelihood - at_truth.log_likelihood < stats.chi2.ppf(0.999, 2) / 2
    assert np.linalg.norm(fits["lagged"].params[f"{field.label}_lag"] - LAG) < 0.12 / 2
    lagged, lmc = bk.compare(fits, test)["crps"]
    assert lagged < lmc


def test_a_perfect_correlation_from_disjoint_sites_is_doubted():
    data = delayed(70, 0.0, 1.0)
    with pytest.warns(bk.KrigingWarning, match="a, b is estimated at 1 from 0 shared sites"):
        bk.Model("a + b ~ 1", data.assign(a=data.a[:45], b=data.b[45:]), coords=XY).fit()


@pytest.mark.filterwarnings("ignore:the correlation of")
@pytest.mark.parametrize("field", FIELDS, ids=repr)
def test_disjoint_sites_inform_each_other_and_the_fit_can_be_saved(field, tmp_path):
    data = delayed(110, 0.0, 1.0)
    train, test = data.assign(a=data.a[:70], b=data.b[70:]), data[:70].assign(a=np.nan)
    fit, alone = (
        bk.Model("a + b ~ 1", train, coords=XY, field=field).fit(),
        bk.Model("b ~ 1", train, coords=XY).fit(),
    )
    together, apart = bk.compare({"together": fit, "apart": alone}, test)["rmse"]
    assert together < apart
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(bk.load(tmp_path / "fit.nc").predict(data), fit.predict(data))


@pytest.mark.parametrize("field", [bk.LMC(), bk.Conditional()], ids=repr)
def test_results_do_not_depend_on_the_responses_units(table, field):
    fit, scaled = (
        bk.Model("a + b ~ 1", table.assign(b=k * table.b), coords=XY, field=field).fit() for k in (1, 1e6)
    )
    np.testing.assert_allclose(
        scaled.predict(table)["mean"] / [1, 1e6], fit.predict(table)["mean"], atol=1e-3
    )


def test_exchangeable_scales_are_reported_in_one_order(table):
    model = bk.Model("a + b ~ 1", table[:25], coords=XY, field=bk.Separable() + bk.Separable())
    with pytest.warns(bk.KrigingWarning, match="not converged"):
        posterior = model.sample(draws=100, tune=100, chains=1, random_seed=0, progressbar=False)
    draws, point = posterior.idata["posterior"], posterior.point.params
    order = np.sign(point["separable2_range"] - point["separable_range"])
    assert (np.sign(draws["separable2_range"] - draws["separable_range"]) == order).all()
    total = (draws["separable_variance"] * np.exp(-0.1 / draws["separable_range"])).mean(("chain", "draw"))
    total += (draws["separable2_variance"] * np.exp(-0.1 / draws["separable2_range"])).mean(("chain", "draw"))
    found = posterior.covariance(pd.DataFrame({"x": [0.5, 0.6], "y": 0.5})).values[0, 1]
    np.testing.assert_allclose(np.diag(found), total)


def test_a_response_with_three_sites_gets_wide_posterior_intervals(table):
    model = bk.Model("a + b ~ 1", table.assign(b=table.b[:3]), coords=XY)
    with pytest.warns(bk.KrigingWarning, match="'b' has only 3 values"):
        point = model.fit()
    with pytest.warns(bk.KrigingWarning, match="effective sample size"):
        posterior = model.sample(init=point, chains=1, draws=200, tune=100, random_seed=0, progressbar=False)
    assert bk.compare(posterior, table[3:].assign(a=np.nan))["coverage"].item() > 0.85


def test_perfectly_correlated_responses_are_named(table):
    with pytest.raises(bk.InputError, match=r"'a'.*'c' are perfectly correlated"):
        bk.Model("a + b + c ~ 1", table.assign(c=32 + 1.8 * table.a[:20]), coords=XY)
    with pytest.raises(bk.InputError, match=r"'a', 'b'.*'c' are perfectly correlated"):
        bk.Model("a + b + c ~ 1", table.assign(c=1 - table.a - table.b), coords=XY)


@pytest.mark.parametrize(("decimals", "noise"), [(12, bk.Noise(1e-4)), (2, bk.Noise())])
def test_nearly_redundant_responses_predict_each_other(table, decimals, noise):
    data = table.assign(b=(32 + 1.8 * table.a).round(decimals))
    fit = bk.Model("a + b ~ 1", data.assign(b=data.b[:40]), coords=XY, noise=noise).fit()
    np.testing.assert_allclose(fit.predict(data[40:])["mean"].sel(response="b"), data.b[40:], atol=0.02)
