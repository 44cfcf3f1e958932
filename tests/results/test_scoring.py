import warnings

import numpy as np
import pytest
import scoringrules as sr
from scipy.stats import lognorm, norm

import bayeskrig as bk
from bayeskrig.data.transforms import SquareRoot
from bayeskrig.families.mixture import Mixture, Predictive
from bayeskrig.inference.folds import region_folds
from tests import panels

MEUSE = bk.datasets.meuse()
TRAIN, TEST = MEUSE[::2], MEUSE[1::2]


@pytest.fixture(scope="module")
def fit():
    return bk.Model("log(zinc) ~ sqrt(dist)", TRAIN, coords=("x", "y")).fit()


def test_scores_equal_those_of_scoringrules(fit):
    p, y = fit.predict(TEST, target="observed").to_dataframe(), np.log(TEST.zinc.values)
    mean, sd, lower, upper = (p[name].values for name in ("mean", "sd", "lower", "upper"))
    expected = [
        np.sqrt(np.mean((mean - y) ** 2)),
        np.mean(abs(mean - y)),
        sr.crps_normal(y, mean, sd).mean(),
        sr.logs_normal(y, mean, sd).mean(),
        sr.interval_score(y, lower, upper, 0.05).mean(),
        np.mean((lower <= y) & (y <= upper)),
    ]
    assert bk.compare({"REML": fit}, TEST).loc["REML"].values == pytest.approx(expected)


def test_scores_on_the_data_scale_are_the_lognormal_ones(fit):
    p, y = fit.predict(TEST, target="observed").to_dataframe(), TEST.zinc.values * 1.0
    found = bk.compare({"REML": fit}, TEST, scale="data").loc["REML"]
    crps = sr.crps_lognormal(y, p["mean"].values, p["sd"].values)
    assert found["crps"] == pytest.approx(crps.mean(), rel=1e-3)
    assert found["log_score"] == pytest.approx(-lognorm.logpdf(y, p["sd"], scale=np.exp(p["mean"])).mean())


def test_crps_of_a_mixture_equals_the_exact_double_sum():
    rng = np.random.default_rng(0)
    mean, sd, y = rng.normal(size=(200, 20)) / 3, rng.uniform(0.7, 1.3, (200, 20)), rng.normal(size=20)
    found = Predictive().scores(Mixture(mean, sd**2), y, 0.95)[2]
    assert found == pytest.approx(sr.crps_mixnorm(y, mean.T, sd.T), abs=3e-3)


def test_leaving_out_each_site_equals_the_closed_form():
    fixed = {"field": bk.Exponential(0.14, 170), "noise": bk.Noise(0.05)}
    model = bk.Model("log(zinc) ~ sqrt(dist)", MEUSE[::8], coords=("x", "y"), **fixed)
    assert bk.cross_validate(model, 20, scale="data").loc["zinc", "log_score"] == pytest.approx(
        -model.fit().loo().elpd / 20
    )


def test_folds_hold_out_whole_sites():
    # Each site keeps its value, so any leak between folds would predict it almost exactly.
    data = panels.table(sites=30).assign(z=lambda d: d.height + d.w / 1000)
    model = bk.Model("z ~ 1", data, coords=("x", "y"), time="t", field=bk.Persistent(bk.Microscale()))
    assert bk.cross_validate(model, 3).loc["z", "rmse"] > 0.9 * data.z.std()


def test_blocked_folds_are_balanced_and_compact():
    plane = np.random.default_rng(0).random((103, 2))
    region = region_folds(plane, 5, np.random.default_rng(0))
    assert set(np.bincount(region)) <= {20, 21}
    assert np.mean([plane[region == k].var(axis=0).sum() for k in range(5)]) < 0.4 * plane.var(axis=0).sum()


def test_lasting_site_effects_warn_and_name_the_term():
    data = panels.table(sites=30, times=20)
    with warnings.catch_warnings(action="error"):
        bk.Model("z ~ 1", data, coords=("x", "y"), time="t").fit()
    with pytest.warns(bk.KrigingWarning, match="Persistent"):
        bk.Model("z ~ 1", data.assign(z=data.z + 2 * data.height), coords=("x", "y"), time="t").fit()


def test_fits_on_different_scales_warn(fit):
    raw = bk.Model("zinc ~ sqrt(dist)", TRAIN, coords=("x", "y")).fit()
    with pytest.warns(bk.KrigingWarning, match='scale="data"'):
        bk.compare({"log": fit, "raw": raw}, TEST)


def test_a_zero_far_below_a_root_prediction_has_a_finite_log_score():
    mixture = Mixture(np.array([[3.0, 0.1]]), np.array([[0.04, 0.04]]))
    found = Predictive(SquareRoot("sqrt")).proper_scores(mixture, np.zeros(2))[2]
    np.testing.assert_allclose(found, -norm.logcdf([-15, -0.5]))
