"""`SpaceTime`, `Volatile` and `RandomEffects(around=, lags=)`, as users meet them."""

import arviz as az
import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr

import bayeskrig as bk
from bayeskrig.inference.draws import starting_point
from bayeskrig.results.result import result_of
from bayeskrig.results.storage import description
from bayeskrig.terms.lagged.volatility import LOG_SCALES
from tests.records import PLACE, record

SHORT = "ignore:the sampler has not converged"
FIELD = bk.SpaceTime(bk.Exponential())


def fitted(data, field=FIELD, formula="z ~ 1", **more):
    return bk.Model(formula, data, field=field, **PLACE | more).fit()


@pytest.fixture(scope="module")
def long():
    data = record(20, 900, volatility=1.0)
    return data, fitted(data, formula="z ~ w")


@pytest.fixture(scope="module")
def posterior():
    model = bk.Model("z ~ w", record(volatility=0.7), field=FIELD, **PLACE)
    with pytest.warns(bk.KrigingWarning, match="not converged"):
        return model.sample(30, 20, 2, random_seed=0, progressbar=False, cores=1)


def covered(found, truth):
    return (found["lower"].values <= truth) & (truth <= found["upper"].values)


def test_known_parameters_are_recovered(long):
    data, fit = long
    expected = {"exponential_range": 0.5, "exponential_variance": 1.0, "exponential_autocorrelation": 0.8}
    assert {name: fit.params[f"random_effects_{name}"] for name in expected} == pytest.approx(
        expected, rel=0.25
    )
    assert fit.params["volatile_autocorrelation"] == pytest.approx(0.9, abs=0.07)
    assert fit.params["volatile_spell_variance"] == pytest.approx(1.0, rel=0.4)
    assert fit.summary().loc["beta[w]", "estimate"] == pytest.approx(0.5, abs=0.01)
    assert np.corrcoef(result_of(fit).ensemble.draws[0][LOG_SCALES], data["h"][::20])[0, 1] > 0.9


def test_calm_and_stormy_spells_get_intervals_of_their_own(long):
    data, fit = long
    gaps = data[data["z"].isna()]
    steady = fitted(data, bk.RandomEffects(around=bk.Exponential(), lags=1) + bk.Persistent(), "z ~ w")
    ours, theirs = (covered(x.predict(gaps), gaps["truth"].values) for x in (fit, steady))
    assert 0.93 < ours.mean() < 0.97
    # The spells are told by the true scale, which a fit can only estimate, so some difference must remain.
    calm, stormy = gaps["h"] < -0.5, gaps["h"] > 0.5
    assert ours[calm].mean() - ours[stormy].mean() < (theirs[calm].mean() - theirs[stormy].mean()) / 2


def test_intervals_from_simulated_variances_cover_as_exact_ones_do(long, monkeypatch):
    data, exact = long
    monkeypatch.setattr("bayeskrig.kriging.solvers.table.gaps.LARGE", 0)
    iterative = fitted(data, formula="z ~ w")
    assert "conjugate gradients" in str(iterative)
    assert "log-likelihood" not in str(iterative)
    gaps = data[data.z.isna()]
    widths = [fit.predict(gaps)["sd"].mean().item() for fit in (iterative, exact)]
    assert widths[0] == pytest.approx(widths[1], rel=0.08)


def test_a_huge_table_is_tuned_on_a_span_and_then_fitted_whole(long, monkeypatch):
    monkeypatch.setattr("bayeskrig.inference.estimators.lagged.estimator._ENOUGH_CELLS", 20 * 300)
    data, whole = long
    gaps = data[data["z"].isna()]
    scores = bk.compare({"whole": whole, "span": fitted(data, formula="z ~ w")}, gaps.eval("z = truth"))
    assert scores["crps"]["span"] == pytest.approx(scores["crps"]["whole"], rel=0.02)
    assert scores["crps"]["span"] != scores["crps"]["whole"]


def test_a_forecast_needs_only_the_last_rows(long):
    data, fit = long
    ahead = data.query("time > 896").assign(time=lambda x: x["time"] + 3)
    whole, recent = fit.predict(ahead), fit.condition(data.query("time > 870")).predict(ahead)
    np.testing.assert_allclose(recent["mean"], whole["mean"], atol=0.03)
    np.testing.assert_allclose(recent["sd"], whole["sd"], rtol=0.1)
    assert (np.diff(whole["sd"].values.reshape(3, -1), axis=0) > 0).all()


def test_conditioning_on_the_same_data_keeps_the_intervals_of_a_kernel_that_is_too_wide():
    data = record(20, 60, lasting=0)
    fit, gaps = (
        fitted(data, bk.Volatile(bk.Exponential(6.0, 0.5)), noise=bk.Noise(0.0)),
        data[data["z"].isna()],
    )
    np.testing.assert_allclose(fit.condition(data).predict(gaps)["sd"], fit.predict(gaps)["sd"], rtol=0.1)


def test_conditioning_takes_a_station_that_the_fit_has_not_seen():
    data = record(12, 60, gaps=0)
    fit, new = (
        fitted(data.query("site > 0").assign(z=lambda x: x["z"] - 0.5 * x["w"])),
        data.query("site == 0"),
    )
    data, truth = data.assign(z=data["z"] - 0.5 * data["w"]), (new["z"] - 0.5 * new["w"]).values[1::2]
    given = fit.condition(data.query("site > 0 or time % 2 == 0"))
    before, after = (np.std(x.predict(new[1::2])["mean"].values - truth) for x in (fit, given))
    assert after < 0.85 * before


def test_one_response_fills_another():
    data = record(10, 120, gaps=0.3, lasting=0)
    data["other"] = data["truth"] + 0.1 * np.random.default_rng(1).standard_normal(len(data))
    gaps = data[data["z"].isna()]
    both = fitted(data, bk.SpaceTime(), ["z ~ 1", "other ~ 1"]).predict(gaps)["mean"].sel(response="z")
    assert np.std(both.values - gaps["truth"]) < 0.3 * np.std(
        fitted(data).predict(gaps)["mean"].values - gaps["truth"]
    )


def test_a_posterior_answers_the_calls_of_any_other(posterior, tmp_path):
    new = record()[:3].assign(x=0.5)
    assert "volatile_autocorrelation" in posterior.var_names
    assert len(az.summary(posterior.idata, var_names=posterior.var_names)) > 5
    assert "stay at their point estimates" in repr(posterior)
    assert posterior.simulate(new, 4, random_seed=0).shape == (4, 3)
    assert (posterior.point.modes(2)["share"] > 0.03).all()
    assert np.isfinite(posterior.simulate_data(3)["posterior_predictive"]["observed"]).all()
    assert np.isfinite(posterior.point.residuals()).all()
    for fit in (posterior, posterior.point, posterior.point.condition(record()[:80])):
        fit.save(tmp_path / "fit.nc")
        xr.testing.assert_allclose(bk.load(tmp_path / "fit.nc").predict(new), fit.predict(new))
    posterior.point.report(tmp_path / "report.html")


def test_the_graph_has_the_solvers_likelihood_once_its_gaps_are_integrated_out():
    field = bk.Volatile(bk.RandomEffects(around=bk.Exponential(), lags=1, strength=20)) + bk.Persistent()
    model = bk.Model("z ~ 0", record(4, 9, gaps=0.1).eval("z = z - 3"), field=field, **PLACE)
    graph, point = model.to_pymc(), result_of(model.fit())
    marginal = point.model.marginal(starting_point(point.model, point.estimate)[0])
    params = point.estimate.params
    inputs = [graph[p.name] for p in marginal.covariance.space.free]
    density = pytensor.function(
        [graph["unmeasured"], *inputs], graph["observed"], mode="FAST_COMPILE", on_unused_input="ignore"
    )
    factor = marginal.solver.factor(params)
    mode = factor.states[0][marginal.solver.unknowns.index]
    at_mode = density(mode, *(params[x.name] for x in inputs))
    # The integrand is Gaussian, so Laplace's formula is exact.
    integral = at_mode + (len(mode) * np.log(2 * np.pi) - factor.gaps.log_determinant) / 2
    assert integral == pytest.approx(marginal.log_likelihood(params, "ml"))


@pytest.mark.filterwarnings(SHORT)
def test_a_volatile_kernel_has_its_own_parameters_sampled():
    field = bk.Volatile(bk.Exponential(dynamics="ar1")) + bk.Level()
    model = bk.Model("z ~ w", record(lasting=0), field=field, **PLACE)
    found = model.sample(40, 30, 1, random_seed=0, progressbar=False).idata["posterior"]
    assert found["exponential_autocorrelation"].mean() == pytest.approx(0.8, abs=0.15)
    assert found["exponential_range"].std() > 0
    assert "exponential_range" in model.to_pymc().named_vars


def test_a_model_file_holds_the_fields():
    kernel = {"type": "Exponential"}
    listed = [{"type": "SpaceTime", "kernel": kernel, "lags": 2}, {"type": "Volatile", "term": kernel}]
    assert description.field(listed, "field") == bk.SpaceTime(bk.Exponential(), 2) + bk.Volatile(
        bk.Exponential()
    )


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda x: x.query("time == 0"), "Exponential()"),
        (
            lambda x: x.query("time < 2"),
            "Exponential() + Persistent(Exponential()) + Persistent(Microscale())",
        ),
        (
            lambda x: x.assign(time="visit " + x["time"].astype(str)),
            "Volatile(RandomEffects(around=Exponential())) +",
        ),
        (lambda x: x.assign(x=x["x"] + x["time"] / 99), "Exponential(dynamics='ar1')"),
    ],
)
def test_it_falls_back_on_the_parts_that_suit_the_data(change, expected):
    found = repr(fitted(change(record(12, 24, gaps=0))).model.field)
    assert found.startswith(expected) if expected.endswith("+") else found == expected


def test_units_and_the_order_of_the_rows_change_no_prediction():
    data = record()
    other = (
        data.sample(frac=1, random_state=0).eval("x = 1e6 * x + 4e6").eval("y = 1e6 * y").eval("z = 1e9 * z")
    )
    gaps = data.index[data["z"].isna()]
    expected, found = fitted(data).predict(data.loc[gaps]), fitted(other).predict(other.loc[gaps])
    for name in ("mean", "sd"):
        assert np.abs((found[name].values / 1e9 - expected[name]) / expected["sd"]).max() < 0.02


def test_a_prior_that_is_named_for_the_error_holds():
    fit = fitted(record(), priors={"noise_variance": bk.Prior("Uniform", lower=0.3, upper=0.4)})
    assert 0.3 <= fit.params["noise_variance"] <= 0.4
    assert "ignores" not in str(fit)
    with pytest.raises(bk.InputError, match="Leave sampler out"):
        fit.model.sample(init=fit, sampler="independence")


def test_independent_times_get_no_lags():
    fit = fitted(record(12, 60, autocorrelation=0.0), formula="z ~ w")
    assert fit.params["random_effects_lags"] == 0
    assert "hardly correlated" in repr(fit)


def test_uneven_times_are_named():
    data = record().assign(time=lambda x: x["time"] + 0.4 * (x["time"] > 30))
    with pytest.warns(bk.KrigingWarning, match="9 of the 40 times fit no regular step.*number 32.*1.4 of"):
        assert fitted(data).params["random_effects_lags"] == 0
    with pytest.raises(bk.InputError, match="lags need evenly spaced times"):
        fitted(data, bk.SpaceTime(lags=1))
    with pytest.raises(bk.InputError, match="whole steps apart"):
        fitted(record()).predict(data[-1:])


def test_an_awkward_record_gives_a_sound_result():
    """All stations out, a late start, a single value, a change of the clocks, and a long pause."""
    data = record(8, 120, gaps=0.1).assign(
        z=lambda x: x["z"] - 0.5 * x["w"], truth=lambda x: x["truth"] - 0.5 * x["w"]
    )
    data.loc[data.eval("(50 < time < 56) or (site == 1 and time < 90) or (site == 2 and time != 7)"), "z"] = (
        np.nan
    )
    data.loc[data.eval("site == 2 and time == 7"), "z"] = data["truth"]
    hours = pd.to_timedelta(data["time"] + 600 * (data["time"] > 99), "h")
    data["time"] = (pd.Timestamp("2021-10-30", tz="Europe/Berlin") + hours).dt.tz_localize(None)
    fit = fitted(data)
    assert "as when clocks go back" in repr(fit)
    gaps = data[data["z"].isna()]
    assert covered(fit.predict(gaps), gaps["truth"].values).mean() > 0.85
    filled = fit.fill()
    assert filled.sizes == {"time": 719, "site": 8}
    assert np.abs(filled["mean"] - 3).max() < 5
    assert 0.7 < filled["sd"][400].mean() < 1.6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bk.RandomEffects(lags=1), "lags needs around"),
        (lambda: bk.SpaceTime(lags=-1), "whole number"),
        (lambda: bk.SpaceTime(lags=24), "at most 12"),
        (lambda: bk.Volatile(bk.EOF()), "Volatile cannot take"),
        (lambda: bk.Volatile(bk.Persistent()), "beside"),
        (lambda: fitted(record(), FIELD + bk.EOF()), "cannot be added"),
        (lambda: fitted(record().query("time < 4"), bk.SpaceTime(lags=3)), "fewer lags"),
        (
            lambda: fitted(record().eval("z = w > 0"), bk.Volatile(bk.Exponential()), family="bernoulli"),
            "Gaussian",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(make, message):
    with pytest.raises(bk.InputError, match=message):
        make()


def test_a_field_that_ignores_strong_autocorrelation_says_so():
    field = bk.Exponential() + bk.Persistent(bk.Microscale())
    with pytest.warns(bk.KrigingWarning, match=r"correlation of 0\.[678].*bk.SpaceTime\(\)"):
        fitted(record(10, 100), field, "z ~ w")
    fitted(record(10, 100, autocorrelation=0.3), field, "z ~ w")
