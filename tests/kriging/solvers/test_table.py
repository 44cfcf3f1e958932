"""The solver of fields with lags, against dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayeskrig as bk
from bayeskrig.data.targets import encode_targets
from bayeskrig.inference.estimators.lagged.network import settled
from bayeskrig.kriging.bound import bound_of
from bayeskrig.kriging.solvers.table import gaps
from bayeskrig.kriging.solvers.table.solver import TableSolver
from bayeskrig.results.result import result_of
from bayeskrig.terms.lagged.regressions import stacked
from bayeskrig.terms.lagged.volatility import LOG_SCALES, Volatility
from tests.records import PLACE, record

LASTING = bk.Persistent(bk.Exponential(0.3, 0.7)) + bk.Persistent(bk.Microscale(0.1))


def dense(fit):
    """The covariance of every station at every step, from the recursion that defines it."""
    kriging = result_of(fit).ensemble.kriging()
    table, params = kriging.solver.table, kriging.params
    (size, times), rows = table.shape, table.term.rows(params)
    whitener = np.zeros((size, times, size, times))
    for t in range(times):
        for i in range(size):
            for k, (j, lag) in enumerate(zip(table.regressors.source[i], table.regressors.lag, strict=True)):
                if j >= 0 and lag <= t:
                    whitener[i, t, j, t - lag] = rows[min(t, table.lags), i, k] / np.exp(
                        params[LOG_SCALES][t] / 2
                    )
    root = np.linalg.inv(whitener.reshape(table.size, -1))
    place = table.stations.coords
    lasting = 0.3 * np.exp(-np.linalg.norm(place[:, None] - place, axis=2) / 0.7) + 0.1 * np.eye(size)
    return root @ root.T + np.kron(lasting, np.ones((times, times))), table


@pytest.fixture(scope="module")
def learnt():
    data = record(volatility=0.8).query("time not in (11, 12)")
    field = bk.Volatile(bk.RandomEffects(around=bk.Exponential(), lags=2, strength=30)) + LASTING
    return bk.Model("z ~ w", data, field=field, **PLACE).fit()


def test_the_likelihood_and_the_gaps_are_those_of_the_dense_covariance(learnt):
    (covariance, table), data = dense(learnt), bound_of(learnt.model).observations
    own, design = covariance[np.ix_(table.cell, table.cell)], data.design
    precision = design.T @ np.linalg.solve(own, design)
    beta = np.linalg.solve(precision, design.T @ np.linalg.solve(own, data.values))
    assert learnt.log_likelihood == pytest.approx(
        stats.multivariate_normal(design @ beta, own).logpdf(data.values)
    )

    station, time = np.divmod(cells := np.setdiff1d(np.arange(table.size), table.cell), table.shape[1])
    new = pd.DataFrame(table.stations.coords[station], columns=["x", "y"]).assign(time=time, w=0.5)
    weights = np.linalg.solve(own, covariance[np.ix_(table.cell, cells)])
    left = np.array([1, 0.5]) - weights.T @ design
    variance = covariance[cells, cells] - np.sum(weights * covariance[np.ix_(table.cell, cells)], axis=0)
    variance = table.term.dispersion * variance + np.sum(left @ np.linalg.inv(precision) * left, axis=1)
    found = learnt.predict(new)
    np.testing.assert_allclose(found["mean"], weights.T @ data.values + left @ beta, rtol=1e-6)
    np.testing.assert_allclose(found["sd"], np.sqrt(variance), rtol=1e-6)


@pytest.fixture(scope="module", params=[0.0, 0.2])
def twins(request):
    """With every neighbour and nothing learnt, one lag is exactly the separable autoregression."""
    data, kernel = record(6).query("time != 20"), bk.Exponential(1.0, 0.5)
    lagged = bk.RandomEffects(around=kernel, lags=1, strength=np.inf)
    plain = replace(kernel, dynamics="ar1", autocorrelation=0.8)
    shared = {"noise": bk.Noise(request.param), **PLACE}
    priors = {"random_effects_exponential_autocorrelation": 0.8}
    return (
        bk.Model("z ~ w", data, field=lagged + LASTING, priors=priors, **shared).fit(),
        bk.Model("z ~ w", data, field=plain + LASTING, **shared).fit("ml"),
    )


def targets():
    """Gaps, forecasts and hindcasts, at stations and at new sites."""
    sites = pd.concat([record()[:3][["x", "y"]], pd.DataFrame({"x": [0.3, 0.35], "y": [0.5, 0.5]})])
    return sites.merge(pd.DataFrame({"time": [-2, 5, 20, 39, 40, 44]}), "cross").assign(w=1.0)


def without_dispersion(fit):
    result = result_of(fit)
    covariance = result.ensemble.covariance
    covariance = covariance.with_term(covariance.terms[0].with_state(dispersion=1.0))
    return type(fit)(
        fit.model, result.of(result.model, result.method, replace(result.estimate, covariance=covariance))
    )


def test_one_lag_of_a_kernel_is_the_kalman_filter(twins):
    ours, theirs = without_dispersion(twins[0]), twins[1]
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-4)
    assert ours.loo().elpd == pytest.approx(theirs.loo().elpd, abs=1e-3)
    found, expected = ours.predict(targets()), theirs.predict(targets())
    np.testing.assert_allclose(found["mean"][:18], expected["mean"][:18], atol=1e-5)
    np.testing.assert_allclose(found["sd"][:18], expected["sd"][:18], atol=1e-3)
    # The neighbours' errors have a correlation that is estimated from draws.
    np.testing.assert_allclose(found["mean"][18:], expected["mean"][18:], atol=1e-5)
    np.testing.assert_allclose(found["sd"][18:], expected["sd"][18:], rtol=0.1)
    np.testing.assert_allclose(ours.covariance(targets()[::6]), theirs.covariance(targets()[::6]), atol=1e-3)


def test_joint_draws_and_averages_have_the_kalman_filters_covariance(twins):
    ours, theirs, new = without_dispersion(twins[0]), twins[1], targets().query("time >= 39")
    found, expected = (fit.simulate(new, 3000, random_seed=0).values for fit in (ours, theirs))
    np.testing.assert_allclose(np.cov(found.T), np.cov(expected.T), atol=0.12)
    np.testing.assert_allclose(found.mean(axis=0), expected.mean(axis=0), atol=0.1)
    found, expected = (fit.predict_average(new, by="time") for fit in (ours, theirs))
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=1e-5)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.08)


def test_the_learnt_regressions_are_those_of_the_pooled_covariance():
    model = bound_of(
        bk.Model("z ~ 0", record(gaps=0), field=bk.RandomEffects(around=bk.Exponential(), lags=1), **PLACE)
    )
    covariance, _ = settled(model.covariance, model.observations)
    covariance = covariance.with_term(term := covariance.terms[0].with_state(strength=25.0))
    params, values = covariance.space.start(), np.random.default_rng(0).standard_normal((8, 40))
    centre = term.stations.regressions(term.kernels, 1, params)
    rows = centre.departed(term.prior, *centre.update(term.prior, [values], np.r_[0.0, np.ones(39)], None))[
        -1
    ]
    for i in range(8):
        used = term.regressors.source[i] >= 0
        series = np.array(
            [
                values[j, 1 - k : 40 - k]
                for j, k in zip(term.regressors.source[i], term.regressors.lag, strict=True)
            ]
        )
        pooled = (series @ series.T + 25 * min((i + 1) / 5, 1) * centre.roots[i] @ centre.roots[i].T)[
            np.ix_(used, used)
        ]
        np.testing.assert_allclose(
            -rows[i, used][:-1] / rows[i, -1], np.linalg.solve(pooled[:-1, :-1], pooled[:-1, -1]), atol=1e-9
        )


def test_the_gradient_of_the_centres_likelihood_is_its_slope(learnt):
    kriging = result_of(learnt).ensemble.kriging()
    term, table = kriging.solver.term, kriging.solver.table
    field, weights = table.field(kriging.state), 1.0 * (table.kind == 2)
    scatter, counts = term.regressors.scatter([field], weights), np.full(8, weights.sum())
    space = type(kriging.covariance.space)(term.centre_parameters())

    def likelihood(params):
        return term.regressors.log_likelihood(term.kernels, params, scatter, counts)

    vector = space.pack(space.start())
    value, gradient = space.differentiate(likelihood, vector)
    slopes = [(likelihood(space.unpack(vector + step)) - value) / 1e-6 for step in 1e-6 * np.eye(len(vector))]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-3, atol=1e-3)
    rows = term.stations.regressions(term.kernels, 2, space.start()).rows[-1]
    white = stacked(term.regressors, rows) @ np.vstack([field[:, 2 - k : 40 - k] for k in range(3)])
    assert value == pytest.approx(38 * np.log(rows[:, -1]).sum() - np.sum(white**2) / 2)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), share=st.floats(0.1, 0.9), noise=st.sampled_from([0.0, 0.3]))
def test_conjugate_gradients_agree_with_the_banded_factor(learnt, seed, share, noise):
    result = result_of(learnt)
    covariance, params = result.ensemble.covariance, result.ensemble.draws[0]
    data = result.model.observations
    data = data[np.random.default_rng(seed).random(len(data)) < share]
    data = replace(data, sd=np.full(len(data), noise), prior=result.model.coefficient_prior)
    exact, iterative = TableSolver(covariance, data), TableSolver(covariance, data)
    iterative.unknowns.banded = False
    exact, iterative = exact.factor(params), iterative.factor(params)
    assert isinstance(iterative.gaps, gaps.IterativeGaps)
    points = encode_targets(result.encoder, record().drop(columns="z")).points
    (mean, variance), (expected, spread) = iterative.predict(points), exact.predict(points)
    assert np.abs(mean - expected).max() < 0.1
    assert variance.mean() == pytest.approx(spread.mean(), rel=0.2)


@pytest.mark.parametrize("kept", [-1, 0])
def test_conjugate_gradients_carry_a_lasting_field_across_long_outages(monkeypatch, kept):
    field = bk.RandomEffects(around=bk.Exponential(1.0, 0.5), lags=2, strength=1e4)
    priors = {"random_effects_exponential_autocorrelation": 0.99}
    data = record(gaps=0).query(f"time < 10 or time > 34 or site == {kept}")
    model = bk.Model("z ~ 0", data, field=field, priors=priors, **PLACE)
    fit, new = model.fit(), data[:8][["x", "y"]].merge(pd.DataFrame({"time": [-30, 22, 120]}), "cross")
    expected = fit.predict(new)
    monkeypatch.setattr(gaps, "LARGE", 0)
    monkeypatch.setattr(gaps, "_TOLERANCE", 1e-3)
    found = fit.condition(data).predict(new)
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=0.1)
    assert found["sd"].values.mean() == pytest.approx(expected["sd"].values.mean(), rel=0.1)


def test_the_smoother_of_the_scales_is_that_of_their_dense_covariance():
    rng, own = np.random.default_rng(0), Volatility(0.8, 0.5, 0.2)
    values, errors = rng.standard_normal(12), np.where(np.arange(12) % 4, rng.random(12), np.inf)
    prior = 0.5 * 0.8 ** np.abs(np.subtract.outer(*[np.arange(12)] * 2)) + 0.2 * np.eye(12)
    seen = np.isfinite(errors)
    total = prior[np.ix_(seen, seen)] + np.diag(errors[seen])
    gain = np.linalg.solve(total, prior[seen]).T
    expected = gain @ values[seen] + np.diag(prior - gain @ prior[seen]) / 2
    np.testing.assert_allclose(own.smoothed(values, errors), expected)
    density = stats.multivariate_normal(cov=total).logpdf(values[seen]) + seen.sum() * np.log(2 * np.pi) / 2
    assert own.log_likelihood(values, errors) == pytest.approx(density)
