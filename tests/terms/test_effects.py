"""Random intercepts, slopes and smooths in the formula."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import make_smoothing_spline
from scipy.spatial.distance import cdist
from scipy.special import softmax

import bayeskrig as bk
from bayeskrig.data.formula import parse
from bayeskrig.data.targets import encode_targets
from bayeskrig.inference.draws import starting_point
from bayeskrig.inference.mcmc.gibbs import layout_for
from bayeskrig.kriging.bound import bound_of
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.solvers.choice import solver_for
from bayeskrig.kriging.solvers.dense import DenseSolver
from bayeskrig.kriging.solvers.effects import EffectsSolver
from bayeskrig.results.result import result_of

pytestmark = pytest.mark.filterwarnings("error::bayeskrig.KrigingWarning")
XY = ("x", "y")


def survey(sites=25, times=4, seed=0):
    rng = np.random.default_rng(seed)
    places = np.tile(rng.random((sites, 2)), (times, 1))
    table = pd.DataFrame(places, columns=list(XY)).assign(time=np.repeat(np.arange(times), sites))
    boat = rng.integers(6, size=len(table))
    table = table.assign(boat=np.array(list("abcdef"))[boat], depth=rng.uniform(0, 3, len(table)))
    mean = np.sin(2 * table["depth"]) + np.linspace(-1, 1, 6)[boat] + np.sin(4 * table["x"]) / 2
    z, w = mean + rng.normal(0, 0.3, len(table)), rng.normal(size=len(table))
    return table.assign(z=z, w=w, count=rng.poisson(np.exp(mean + 1)))


def elsewhere(table):
    new = table[:8].assign(x=lambda t: t["x"] + 0.03, depth=np.linspace(-0.5, 3.5, 8))
    return new.assign(boat=["a", "new", "new", "other", "b", "c", "a", "f"])


@pytest.fixture(scope="module")
def posterior():
    model = bk.Model("z ~ s(depth) + (1|boat)", survey(60, 1), coords=XY, field=bk.Exponential(0.1, 0.3))
    return model.sample(1000, chains=2, cores=1, random_seed=1, progressbar=False)


def test_reml_agrees_with_glmmtmb():
    """glmmTMB 1.1.9, with exp(pos + 0 | all) for the field."""
    fit = bk.Model("log(zinc) ~ sqrt(dist) + (1|soil)", bk.datasets.meuse(), coords=XY).fit()
    assert fit.log_likelihood == pytest.approx(-77.134165, abs=1e-3)
    assert fit.params["beta"].tolist() == pytest.approx([6.950335, -2.520051], abs=1e-3)
    names = ["1|soil_variance", "exponential_variance", "exponential_range", "noise_variance"]
    expected = [0.0036695, 0.1487193, 196.441, 0.2216846**2]
    assert [fit.params[name] for name in names] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("right", "fixed", "groups"),
    [
        ("(1|g)", ["1"], ["1|g"]),
        ("0 + (0 + x | g)", [], ["x|g"]),
        ("x + (log(x)|g) - 1", ["x"], ["1|g", "log(x)|g"]),
        ("(1 | a/b)", ["1"], ["1|a", "1|a:b"]),
        ("x + s(x, k=5) + I((x > 1) | (x < 0))", ["1", "x", "I((x > 1) | (x < 0))"], []),
    ],
)
def test_formulas_are_read_as_bambi_reads_them(right, fixed, groups):
    (one,) = parse(f"z ~ {right}")
    assert [one.label(":".join(term) or "1") for term in one.terms] == fixed
    assert [one.label(f"{':'.join(a) or 1}|{':'.join(b)}") for a, b in one.groups] == groups


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(1|one)", "one level 'only', in rows 0"),
        ("1|boat", "brackets of its own"),
        ("depth:(1|boat)", "a term of its own"),
        ("s(depth):boat", "a term of its own"),
        ("depth - (1|boat)", "can only be added"),
        ("(0|boat)", "a term before it"),
        ("(1|1)", "a group after it"),
        ("s(depth, w)", "one covariate"),
        ("s(depth, by=boat)", "cannot be read"),
        ("s(depth, k=2)", "from 3 to"),
        ("s(I(depth > 1))", "only the values"),
        ("s(boat)", "'boat'"),
        ("(0 + C(time)|boat)", "one column of numbers"),
        ("(0 + log(w)|boat)", "not finite in rows"),
        ("(1|gaps)", "'gaps'.* row 3"),
    ],
)
def test_a_bad_effect_is_refused_with_its_cause(right, message):
    table = survey().assign(one="only", gaps=lambda t: t["boat"].where(t.index != 3))
    with pytest.raises(bk.InputError, match=message):
        bk.Model(f"z ~ {right}", table, coords=XY, time="time")


def test_kriging_agrees_with_dense_algebra_at_known_and_new_groups():
    table, priors = survey(40, 1), {"1|boat_variance": 0.5, "depth|boat_variance": 0.2}
    field, noise, new = bk.Exponential(0.3, 0.4), bk.Noise(0.1), elsewhere(table)
    fit = bk.Model("z ~ (depth|boat)", table, coords=XY, field=field, noise=noise, priors=priors).fit()

    def covariance(a, b):
        same = a["boat"].to_numpy()[:, None] == b["boat"].to_numpy()
        own = same * (0.5 + 0.2 * np.outer(a["depth"], b["depth"]))
        return 1e6 + own + 0.3 * np.exp(-cdist(a[list(XY)], b[list(XY)]) / 0.4)

    weights = np.linalg.solve(covariance(table, table) + 0.1 * np.eye(40), covariance(table, new))
    errors, found = covariance(new, new) - covariance(new, table) @ weights, fit.predict(new)
    np.testing.assert_allclose(found["mean"], weights.T @ table["z"], atol=1e-4)
    np.testing.assert_allclose(found["sd"] ** 2, errors.diagonal(), atol=1e-4)
    assert fit.predict_average(new)["sd"].item() ** 2 == pytest.approx(errors.mean(), abs=1e-4)
    drawn = np.cov(fit.simulate(new, 20_000, random_seed=1).values.T)
    np.testing.assert_allclose(drawn, errors, atol=0.05 * errors.max())

    # A group that comes with the data that a fit is conditioned on is learnt from them.
    given = fit.condition(pd.concat([table, new[1:2].assign(z=5.0)])).predict(new)
    assert (given["mean"] - found["mean"]).values[2] > 2 > abs(given["mean"] - found["mean"]).values[3]


def test_a_smooth_with_a_knot_at_each_value_is_the_smoothing_spline():
    table = survey(30, 1).sort_values("depth")
    model = bk.Model("z ~ s(depth, k=30)", table, coords=XY, field=bk.Exponential(1e-12, 1.0))
    fit, x = model.fit(), table["depth"].to_numpy()
    smooth = bound_of(model).encoder.effects["s(depth)"][1]
    # The penalty is the noise's variance over that of a basis function's coefficient, at unit roughness.
    fine = np.linspace(x[0], x[-1], 20_001)
    first = make_smoothing_spline(x, smooth.functions[:, 0], lam=0.0).derivative(2)(fine)
    penalty = fit.params["noise_variance"] / fit.params["s(depth)_variance"] / np.trapezoid(first**2, fine)
    spline, between = make_smoothing_spline(x, table["z"], lam=penalty), np.linspace(x[0], x[-1], 30)
    np.testing.assert_allclose(fit.predict(table.assign(depth=between))["mean"], spline(between), atol=1e-4)
    beyond = fit.predict(table[:1].assign(depth=5.0))["mean"].item()
    assert beyond == pytest.approx(spline(x[-1]) + spline(x[-1], 1) * (5 - x[-1]), abs=1e-3)


@pytest.mark.parametrize(
    ("left", "field"),
    [
        ("z", bk.Exponential()),
        ("z", bk.Exponential() + bk.Persistent() + bk.Level(dynamics="ar1")),
        ("z", bk.Exponential(dynamics="ar1")),
        ("z", bk.Level() + bk.Microscale()),
        ("z + w", bk.Separable()),
    ],
    ids=str,
)
def test_effects_beside_a_structured_solver_agree_with_the_dense_one(left, field):
    table = survey(12, 5).drop(index=[3, 20])
    formula = f"{left} ~ s(depth, k=5) + (w2|boat)"
    model = bound_of(bk.Model(formula, table.assign(w2=table["y"]), coords=XY, time="time", field=field))
    covariance, data = model.covariance, replace(model.observations, prior=model.coefficient_prior)
    fast, dense, space = solver_for(covariance, data), DenseSolver(covariance, data), covariance.space
    assert isinstance(fast, EffectsSolver)
    vector = np.random.default_rng(0).normal(-0.5, 0.5, space.size)
    targets = encode_targets(model.encoder, elsewhere(table).assign(w2=0.4))
    points, columns = targets.points, np.random.default_rng(1).normal(size=(len(data), 2))

    def answers(solver):
        for criterion in ("ml", "reml", "marginal"):
            yield from space.differentiate(lambda p, c=criterion: solver.log_likelihood(p, c), vector)
        kriging = Kriging(solver, space.unpack(vector), "reml")
        yield from (*kriging.predict(points, targets.design), *kriging.leave_one_out())
        yield from kriging.factor.averages([points[:4], points[4:]])
        yield from kriging.factor.joint(points, np.arange(len(points)).reshape(8, -1))
        yield kriging.factor.interpolate(points, columns)

    for found, expected in zip(answers(fast), answers(dense), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_laplace_beside_a_structured_solver_agrees_with_the_dense_one(monkeypatch):
    model = bound_of(
        bk.Model("count ~ s(depth) + (1|boat)", survey(), coords=XY, time="time", family="poisson")
    )
    space, found = model.covariance.space, []
    for most in (500, 0):
        monkeypatch.setattr("bayeskrig.kriging.marginal.latent.MOST_DENSE", most)
        marginal = model.marginal(model.covariance)
        assert marginal.latent.dense == bool(most)
        found.append(
            np.hstack(
                space.differentiate(lambda p, m=marginal: m.log_likelihood(p, "ml"), -np.ones(space.size))
            )
        )
    np.testing.assert_allclose(*found, rtol=1e-5, atol=1e-6)


def test_laplace_under_vecchia_is_exact_if_every_site_is_a_neighbour():
    table, found = survey(30, 1), []
    for solver in ("exact", "vecchia"):
        model = bound_of(
            bk.Model("count ~ s(depth) + (1|boat)", table, coords=XY, family="poisson", solver=solver)
        )
        space, marginal = model.covariance.space, model.marginal(model.covariance)
        found.append(
            np.hstack(space.differentiate(lambda p, m=marginal: m.log_likelihood(p, "ml"), -np.ones(4)))
        )
    np.testing.assert_allclose(*found, rtol=1e-3, atol=1e-3)


def test_a_posterior_holds_effects_that_go_with_its_coefficients(posterior):
    draws, table = posterior.idata["posterior"], posterior.model.data
    assert draws["1|boat"].coords["1|boat_level"].values.tolist() == list("abcdef")
    assert {"1|boat_variance", "s(depth)_variance"} <= set(posterior.summary().index)
    # Far from the data the field keeps its prior, and the rest is the regression of each draw.
    knot = draws["s(depth)"].isel({"s(depth)_knot": 7})
    depth = knot["s(depth)_knot"].item()
    curve = (draws["beta"].values @ [1, depth] + knot + draws["1|boat"].sel({"1|boat_level": "b"})).values
    with pytest.warns(bk.KrigingWarning, match="far from the data"):
        far = posterior.predict(table[:1].assign(x=50.0, depth=depth, boat="b"))
    assert curve.mean() == pytest.approx(far["mean"].item(), abs=0.03)
    assert curve.var() == pytest.approx(far["sd"].item() ** 2 - 0.1, rel=0.2)
    replicated = posterior.simulate_data(100, random_seed=1)["posterior_predictive"]["observed"]
    assert np.corrcoef(replicated.mean(["chain", "draw"]), table["z"])[0, 1] > 0.85


def test_a_saved_fit_keeps_its_effects(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    loaded, new = bk.load(tmp_path / "fit.nc"), elsewhere(posterior.model.data)
    assert loaded.predict(new).equals(posterior.predict(new))
    assert loaded.idata["posterior"]["1|boat"].equals(posterior.idata["posterior"]["1|boat"])
    assert loaded.point.params["1|boat"].equals(posterior.point.params["1|boat"])


def test_the_graph_adds_the_effects_to_the_mean():
    table, field, noise = survey(15, 1), bk.Exponential(0.3, 0.4), bk.Noise(0.1)
    graph = bk.Model("z ~ 0 + (depth|boat)", table, coords=XY, field=field, noise=noise).to_pymc()
    codes, levels = pd.factorize(table["boat"], sort=True)
    first, second = np.random.default_rng(0).normal(size=(2, len(levels)))
    point = {"1|boat_standard": first, "depth|boat_standard": second}
    point |= {"1|boat_variance_log__": np.log(4.0), "depth|boat_variance_log__": np.log(0.25)}
    mean = 2 * first[codes] + 0.5 * second[codes] * table["depth"]
    matrix = 0.3 * np.exp(-cdist(table[list(XY)], table[list(XY)]) / 0.4) + 0.1 * np.eye(15)
    found = graph.compile_logp([graph["observed"]], mode="FAST_COMPILE")(point)
    assert found == pytest.approx(stats.multivariate_normal(mean, matrix).logpdf(table["z"]))


def test_the_gibbs_sampler_draws_the_variances_that_quadrature_gives():
    """With the field's parameters at any draw, the two variances have a posterior on a grid."""
    table, field = survey(8, 10).drop(index=[5, 31]), bk.EOF(1, 1.0) + bk.Persistent(bk.Microscale(0.1))
    model = bk.Model("z ~ s(depth, k=6) + (1|boat)", table, coords=XY, time="time", field=field)
    fit = result_of(model.fit())
    covariance, start = starting_point(fit.model, fit.estimate)
    marginal, rng = fit.model.marginal(covariance), np.random.default_rng(0)
    effects, names = layout_for(marginal).effects, ["1|boat_variance", "s(depth)_variance"]
    gram, chain = effects.solver.factor(start).gram(), [start]
    for _ in range(800):
        chain.append(effects.move(gram, chain[-1], rng))
    grid = np.stack(np.meshgrid(*[np.linspace(-8, 3, 16)] * 2), axis=-1).reshape(-1, 2)
    each = list(map(effects.space.unpack_with_prior, grid))
    heights = [prior + marginal.log_likelihood(start | own, "marginal") for own, prior in each]
    expected = softmax(heights) @ np.log([[own[name] for name in names] for own, _ in each])
    np.testing.assert_allclose(
        np.log([[x[name] for name in names] for x in chain]).mean(0), expected, atol=0.12
    )


@pytest.mark.parametrize(
    "field", [bk.EOF(1, 1.0), bk.RandomEffects(around=bk.Exponential(), strength=20)], ids=repr
)
def test_the_gibbs_sampler_finds_the_effects(field):
    table = survey(15, 12).drop(index=[5, 31])
    model = bk.Model("z ~ s(depth) + (1|boat)", table, coords=XY, time="time", field=field + bk.Persistent())
    with pytest.warns(bk.KrigingWarning, match="not converged"):
        posterior = model.sample(60, 100, 1, random_seed=1, progressbar=False, cores=1)
    boats = posterior.idata["posterior"]["1|boat"].mean(["chain", "draw"])
    assert posterior.idata["sample_stats"].attrs["sampler"] == "gibbs"
    np.testing.assert_allclose(boats - boats.mean(), np.linspace(-1, 1, 6), atol=0.15)
    curve = posterior.effect("depth")
    assert float((curve["mean"] - np.sin(2 * curve["depth"])).std()) < 0.1


def test_learnt_patterns_leave_the_effects_to_the_formula():
    table, field = survey(20, 12), bk.RandomEffects(bk.MultiResolution(5))
    fit = bk.Model("z ~ s(depth) + (1|boat)", table, coords=XY, time="time", field=field).fit()
    np.testing.assert_allclose(fit.params["1|boat"], np.linspace(-1, 1, 6), atol=0.15)


def test_a_far_covariate_or_a_misspelt_level_is_warned_of():
    fit = bk.Model("z ~ s(depth) + (1|boat)", table := survey(), coords=XY).fit()
    with pytest.warns(bk.KrigingWarning, match=r"s\(depth\) was fitted from .* in row 1\."):
        fit.predict(table[:2].assign(depth=[4.0, 300.0]))
    with pytest.warns(bk.KrigingWarning, match="nearly as a fitted one: 'a', 'A'"):
        fit.predict(table[:2].assign(boat=["new", "A"]))
