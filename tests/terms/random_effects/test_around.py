"""`RandomEffects(around=kernel)` against dense algebra, its limits and simulations from known covariances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import bayeskrig as bk
from bayeskrig.data.targets import encode_targets
from bayeskrig.results.storage import description
from bayeskrig.terms.covariance import total, upper_total
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.random_effects import conjugate, wishart
from bayeskrig.terms.random_effects.around import around_of

PLACES = np.random.default_rng(0).random((30, 2))
NEW = pd.DataFrame({"x": [0.1, 0.52, 0.9], "y": [0.3, 0.5, 1.4]})


def kernel(sites, nugget=0.1):
    return np.exp(-cdist(PLACES[:sites], PLACES[:sites]) / 0.4) + nugget * np.eye(sites)


def uneven(sites):
    """Stations with standard deviations from a half to two."""
    sd = np.geomspace(0.5, 2, sites)
    return kernel(sites) * np.outer(sd, sd)


def table(matrix, times, gaps=0.0, seed=1):
    rng, sites = np.random.default_rng(seed), len(matrix)
    x, y = np.tile(PLACES[:sites].T, times)
    a, b = rng.multivariate_normal(np.zeros(sites), matrix, (2, times)).reshape(2, -1)
    data = pd.DataFrame(
        {"x": x, "y": y, "t": np.repeat(range(times), sites), "a": a, "b": b + a * (2 * x - 1)}
    )
    return data[rng.random(len(data)) >= gaps]


def model(data, field, formula="a ~ 1", **options):
    return bk.Model(formula, data, coords=("x", "y"), time="t", field=field, **options)


def around(centre=None, **options):
    return bk.RandomEffects(around=centre or bk.Exponential(), **options)


def at(sites):
    return pd.DataFrame(PLACES[:sites], columns=["x", "y"])


def prior(sites, neighbours, strength):
    earlier = np.arange(sites)[:, None] - 1 - np.arange(neighbours)
    return wishart.InverseWishart(np.maximum(earlier, -1), strength)


def matrix_of(centre, weights, ratios):
    root = centre.precision_root(weights, ratios)
    return np.linalg.inv(root.T @ root)


def test_the_prior_mean_is_the_kernel():
    rng, law = np.random.default_rng(0), prior(6, 2, 40.0)
    centre, ratios = (
        conjugate.Centre(law, kernel(6)),
        stats.invgamma(law.alpha, scale=law.beta).rvs((8000, 6), rng),
    )
    draws = [matrix_of(centre, rng.standard_normal(law.present.sum()), each) for each in ratios]
    assert_allclose(np.mean(draws, axis=0), kernel(6), atol=0.025)


def test_with_all_neighbours_and_one_strength_it_is_the_inverse_wishart(monkeypatch):
    monkeypatch.setattr(wishart, "_VARIANCE_SHARE", 1.0)
    law, values = prior(5, 4, 7.0), np.random.default_rng(0).standard_normal((5, 9))
    updates, expected, scatter = [], [], values @ values.T
    for centre in kernel(5), uneven(5):
        updates.append(conjugate.Update(conjugate.Centre(law, centre), conjugate.Replicates(law, values, 9)))
        mean = (7 * centre + scatter) / 16
        assert_allclose(matrix_of(updates[-1].centre, *updates[-1].estimate()), mean)
        # Bayes' rule at any one matrix gives the marginal likelihood.
        before, after = stats.invwishart(13, 7 * centre), stats.invwishart(22, 16 * mean)
        expected.append(before.logpdf(np.eye(5)) - after.logpdf(np.eye(5)))
    assert updates[0].log_likelihood - updates[1].log_likelihood == pytest.approx(expected[0] - expected[1])


@pytest.fixture(scope="module")
def fit():
    field = around(strength=10) + bk.Persistent() + bk.Persistent(bk.Microscale())
    return model(table(uneven(14), 12, 0.2), field).fit()


def test_kriging_agrees_with_dense_algebra():
    data = table(uneven(14), 12, 0.2)
    field = around(strength=10) + bk.Persistent(bk.Microscale(0.3))
    fit = model(data, field, "a ~ 0", noise=bk.Noise(0.05)).fit()
    new = pd.concat([NEW, at(14)]).assign(t=3)
    both, n = pd.concat([data, new])[["x", "y", "t"]].values, len(data)
    lasting = 0.3 * (cdist(both[:, :2], both[:, :2]) == 0)
    fresh = fit.covariance(pd.DataFrame(both[:, :2], columns=["x", "y"])).values - lasting
    full = fresh * (both[:, 2:] == both[:, 2]) + lasting
    sigma = full[:n, :n] + 0.05 * np.eye(n)
    weights, found = np.linalg.solve(sigma, full[:n, n:]), fit.predict(new)
    assert_allclose(found["mean"], data.a.values @ weights, atol=1e-8)
    assert_allclose(found["sd"] ** 2, np.diag(full[n:, n:] - full[n:, :n] @ weights), atol=1e-8)
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal(cov=sigma).logpdf(data.a))


def test_a_new_site_is_kriged_from_the_stations_with_the_kernels_weights():
    data = table(uneven(14), 12)
    learnt, plain = (model(data, field, "a ~ 0").fit() for field in (around(strength=5), bk.Exponential()))
    assert_allclose(learnt.predict(NEW)["mean"], plain.predict(NEW)["mean"], atol=1e-6)


@pytest.mark.filterwarnings("ignore:nothing was observed at t 12")
def test_a_great_strength_gives_the_kernel():
    data, new = table(uneven(14), 12, 0.2), pd.concat([NEW, at(14)]).assign(t=12)
    learnt, plain = (model(data, field).fit() for field in (around(strength=1e9), bk.Exponential()))
    for places in new, NEW:
        found, expected = (each.predict(places, target="observed") for each in (learnt, plain))
        assert_allclose(
            found[["mean", "sd"]].to_dataarray(), expected[["mean", "sd"]].to_dataarray(), atol=1e-5
        )


@pytest.mark.parametrize(
    ("data", "strength"),
    [
        (table(kernel(30), 1), "cv"),
        (table(kernel(30), 1), 3),
        (table(kernel(30), 1).assign(t=np.arange(30) % 2), 3),
        (table(uneven(10), 8), np.inf),
        (table(kernel(20), 20, seed=2), "cv"),
    ],
)
def test_with_nothing_to_learn_it_is_exactly_the_kernel(data, strength):
    learnt, plain = (model(data, field).fit() for field in (around(strength=strength), bk.Exponential()))
    assert learnt.predict(NEW).equals(plain.predict(NEW))


def test_many_times_give_the_sample_covariance():
    """The kernel keeps a share of strength / (strength + times), and cross-validation may choose 400."""
    data = table(uneven(12), 10_000)
    values = data.a.values.reshape(-1, 12)
    learnt, plain = (model(data, field).fit().covariance(at(12)) for field in (around(), bk.Exponential()))
    assert np.linalg.norm(learnt - np.cov(values.T)) < 0.1 * np.linalg.norm(plain - np.cov(values.T))


def test_a_known_error_is_left_out_of_the_field():
    fit = model(table(uneven(8) + 0.5 * np.eye(8), 1500, 0.1), around(strength=10), noise=bk.Noise(0.5)).fit()
    assert_allclose(np.diag(fit.covariance(at(8))), np.diag(uneven(8)), rtol=0.1, atol=0.1)


def test_uneven_stations_are_learnt_and_their_gaps_filled_better():
    data = table(uneven(25), 60)
    test = data.sample(frac=0.2, random_state=0)
    learnt, plain = (model(data.drop(test.index), field).fit() for field in (around(), bk.Exponential()))
    assert learnt.cv.query("chosen").strength.item() == learnt.params["random_effects_strength"]
    errors = [np.linalg.norm(each.covariance(at(25)) - uneven(25)) for each in (learnt, plain)]
    found = [each.predict(test, target="observed") for each in (learnt, plain)]
    scores = [stats.norm(each["mean"], each["sd"]).logpdf(test.a).mean() for each in found]
    assert errors[0] < 0.75 * errors[1]
    assert scores[0] > scores[1] + 0.05


def test_a_cross_covariance_that_changes_sign_is_learnt():
    fit = model(table(kernel(10), 300, 0.1), around(bk.Separable()), "a + b ~ 1").fit()
    cross = np.diag(fit.covariance(at(10)).sel(response="a", other_response="b"))
    assert_allclose(cross, 1.1 * (2 * PLACES[:10, 0] - 1), atol=0.3)


def test_the_coefficients_do_not_cancel_against_the_field():
    """Each station has its own seasonal cycle, which a huge common cycle would let its neighbours express."""
    data = table(kernel(30), 48).assign(season=lambda d: np.sin(d.t * np.pi / 6))
    data["a"] += data.season * np.tile(np.random.default_rng(0).normal(0, 1, 30), 48)
    assert abs(model(data, around(strength=10), "a ~ season").fit().params["beta"]["season"]) < 1


def test_the_order_of_the_rows_and_the_units_do_not_matter():
    data = table(uneven(16), 12, 0.1).assign(x=lambda d: d.index % 4 / 3, y=lambda d: d.index // 4 % 4 / 3)
    other = data.sample(frac=1, random_state=0).assign(x=lambda d: 1e3 * d.x, y=lambda d: 1e3 * d.y)
    first, second = (model(each, around(strength=10)).fit() for each in (data, other))
    assert_allclose(
        first.covariance(data[:16]), second.covariance(data[:16] * [1e3, 1e3, 1, 1, 1]), rtol=1e-3
    )


@pytest.fixture(scope="module")
def settled():
    data = table(uneven(13), 6, 0.2).assign(b=lambda d: d.b.where(d.x > 0.2))
    cases = {"a ~ 1": bk.Exponential(anisotropic=True) + bk.Gaussian(), "a + b ~ 1": bk.LMC()}
    return [
        model(data, around(centre, strength=6), formula).fit()._result for formula, centre in cases.items()
    ]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(case=st.integers(0, 1), seed=st.integers(0, 10**6), distance=st.sampled_from([1e-12, 1e-4, 0.1, 3]))
@pytest.mark.filterwarnings("ignore:the targets in .* far from the data")
def test_the_covariance_is_positive_semi_definite(settled, case, seed, distance):
    rng, covariance = np.random.default_rng(seed), settled[case].estimate.covariance
    places = pd.concat([at(13), at(13) + distance * rng.standard_normal((13, 2))]).assign(t=0)
    points, params = encode_targets(settled[case].encoder, places).points, covariance.space.draw(rng)
    matrix = around_of(covariance).covariance(params, Pairs.outer(points))
    assert_allclose(matrix, matrix.T, atol=1e-9 * matrix.max())
    assert np.linalg.eigvalsh(matrix)[0] > -1e-8 * matrix.max()
    assert_allclose(covariance.field(params, Pairs.own(points)), np.diag(matrix))


@pytest.mark.parametrize(
    "field",
    [bk.Matern(anisotropic=True) + bk.Persistent() + bk.Microscale(), bk.RandomEffects() + bk.Gaussian()],
)
@pytest.mark.parametrize("formula", ["a ~ 1", "a + b ~ 1"])
def test_a_sum_on_one_triangle_is_that_of_the_whole_matrix(field, formula):
    bound = model(table(kernel(12), 3), field, formula)._bound
    covariance, params = bound.covariance.for_sampling(bound.covariance.space.start())
    points = bound.observations.points.distinct[0]
    expected = total(covariance.terms, params, Pairs.outer(points))
    assert_allclose(np.triu(upper_total(covariance.terms, params, points)), np.triu(expected))


def test_many_targets_have_the_variances_of_a_few(fit):
    many = pd.concat(
        [NEW, at(40), pd.DataFrame(np.random.default_rng(0).random((99, 2)), columns=["x", "y"])]
    )
    together, alone = fit.predict(many)["sd"].isel(point=slice(5)), fit.predict(many[:5])["sd"]
    # At a station the variance is zero, but for rounding.
    assert_allclose(together**2, alone**2, atol=1e-14)


def test_the_gradient_agrees_with_finite_differences(fit):
    ensemble, rng = fit._result.ensemble, np.random.default_rng(0)
    space = ensemble.covariance.space
    vector, step = rng.normal(0, 0.5, space.size), 1e-6 * rng.standard_normal(space.size)

    def density(vector):
        return space.differentiate(lambda p: ensemble.marginal.log_likelihood(p, "marginal"), vector)

    assert density(vector)[1] @ step == pytest.approx(
        (density(vector + step)[0] - density(vector - step)[0]) / 2
    )


@pytest.mark.filterwarnings("ignore:nothing was observed at t 12")
def test_simulations_have_the_kriging_moments(fit):
    new = pd.concat([NEW, at(3)]).assign(t=12)
    draws, expected = fit.simulate(new, 4000, random_seed=0), fit.predict(new)
    assert_allclose(draws.std("draw"), expected["sd"], rtol=0.05)


def test_conditioning_on_other_sites_agrees_with_dense_algebra():
    fit = model(table(uneven(10), 12), around(strength=5), "a ~ 0").fit()
    data = table(uneven(14), 1, seed=5)[5:].assign(t=99)
    full = fit.covariance(pd.concat([data[["x", "y"]], NEW])).values
    expected = full[9:, :9] @ np.linalg.solve(full[:9, :9], data.a)
    assert_allclose(fit.condition(data).predict(NEW.assign(t=99))["mean"], expected, atol=1e-7)


def test_a_model_file_and_a_saved_fit_keep_it(fit, tmp_path):
    written = {"type": "RandomEffects", "around": {"type": "Matern", "nu": 1.5}, "strength": 30}
    found = description.arguments({"formula": "a ~ 1", "coords": ["x", "y"], "field": [written]})
    assert repr(found["field"]) == repr(around(bk.Matern(1.5), strength=30))
    fit.save(tmp_path / "fit.nc")
    assert bk.load(tmp_path / "fit.nc").predict(NEW).equals(fit.predict(NEW))


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (lambda: bk.RandomEffects(around="Exponential"), {}, "around takes a term"),
        (lambda: bk.RandomEffects(strength=10), {}, "no kernel"),
        (lambda: around(strength=0), {}, "positive number"),
        (lambda: around(strength=np.nan), {}, "positive number"),
        (lambda: around(penalty=1.0), {}, "both around and penalty"),
        (lambda: around(dynamics="var1"), {}, 'takes "ar1" or None'),
        (lambda: around(bk.Exponential(dynamics="ar1")), {}, "dynamics belong to the whole"),
        (lambda: around(bk.EOF()), {}, "around cannot take EOF"),
        (lambda: around(bk.Persistent()), {}, "around cannot take Persistent"),
        (lambda: around(bk.Varying("b")), {}, "around cannot take Varying"),
        (lambda: bk.Persistent(around()), {}, "cannot be persistent"),
        (lambda: bk.EOF() + around(), {}, "cannot be added to EOF"),
        (lambda: around() + around(), {}, "cannot be added to RandomEffects"),
        (lambda: around() + bk.Persistent(bk.Varying("b")), {}, "change over time"),
    ],
)
def test_what_it_cannot_take_is_refused(field, options, message):
    with pytest.raises(bk.InputError, match=message):
        model(table(kernel(8), 5), field(), **options).fit()


def test_under_vecchias_solver_it_takes_the_sparse_form():
    assert "regressions on neighbours" in repr(model(table(kernel(8), 20), around(), solver="vecchia").fit())
