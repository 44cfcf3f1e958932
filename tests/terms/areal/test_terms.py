"""BYM2 and Leroux against their definitions, and in every call that a fit answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayeskrig as bk
from bayeskrig.kriging.bound import bound_of
from bayeskrig.kriging.simulation import draw_field
from bayeskrig.terms.areal.confounding import unidentified_error
from tests.regions import adjacency, archipelago, bym2, leroux

SIZE, PAIRS = archipelago(4)
LINKS, DEFINITIONS = adjacency(SIZE, PAIRS), {bk.BYM2: bym2, bk.Leroux: leroux}
SILL = np.array([[2.0, -0.6], [-0.6, 0.5]])


def table(size=SIZE, times=1):
    rng = np.random.default_rng(0)
    data = pd.merge(pd.DataFrame({"t": range(times)}), pd.DataFrame({"region": range(size)}), "cross")
    x, a, b = rng.normal(size=(3, len(data))) + np.sin(data.region.to_numpy() / 3)
    counts = {"n": rng.poisson(3 * np.exp(a / 2)), "k": rng.binomial(8, stats.logistic.cdf(a)), "trials": 8}
    return data.assign(x=x, a=a, b=b, **counts, wet=1 * (a > 0), status=np.where(a < -0.5, "left", "none"))


@pytest.mark.parametrize("side", [4, 23], ids=["dense", "sparse"])
@pytest.mark.parametrize("term", DEFINITIONS)
def test_the_covariance_and_prior_draws_follow_the_definition(term, side):
    size, pairs = archipelago(side)
    data, expected = table(size), 1.5 * DEFINITIONS[term](adjacency(size, pairs), 0.8)
    model = bk.Model("a ~ 1", data, field=term("region", pairs, variance=1.5, rho=0.8), noise=bk.Noise(1))
    assert_allclose(model.fit().covariance(data, data[-20:]), expected[:, -20:], atol=1e-9)
    bound, rng = bound_of(model), np.random.default_rng(0)
    drawn = draw_field(
        bound.covariance, bound.covariance.space.fixed, bound.observations.points[-20:], 4000, rng
    )
    scale = np.sqrt(np.outer(*[expected.diagonal()[-20:]] * 2))
    assert_allclose(np.cov(drawn) / scale, expected[-20:, -20:] / scale, atol=0.08)


def test_the_scale_of_a_chain_is_that_of_its_resistances():
    """On a tree, the variance of the difference between two regions is their distance."""
    data, field = table(5), bk.BYM2("region", [(k, k + 1) for k in range(4)], sd=1, rho=1)
    found = bk.Model("a ~ 1", data, field=field).fit().covariance(data, data).values
    unscaled = np.array([1.2, 0.6, 0.4, 0.6, 1.2])
    assert_allclose(found.diagonal(), unscaled / stats.gmean(unscaled))
    assert_allclose(
        found[0, 0] + found.diagonal() - 2 * found[0], np.arange(5) / stats.gmean(unscaled), atol=1e-12
    )


def test_multivariate_terms_mix_the_fields_as_they_mix_kernels():
    data, root = table(), np.linalg.cholesky(SILL)
    first, second = bk.Leroux("region", PAIRS, rho=0.9), bk.BYM2("region", rho=0.3)
    mixed = [
        np.kron(one, np.outer(a, a))
        for one, a in zip([leroux(LINKS, 0.9), bym2(LINKS, 0.3)], root.T, strict=True)
    ]
    expected = {
        bk.Separable(first, SILL): np.kron(leroux(LINKS, 0.9), SILL),
        bk.LMC([first, second], SILL): sum(mixed),
    }
    for field, matrix in expected.items():
        fit = bk.Model("a + b ~ 0", data, field=field, noise=bk.Noise(0.3)).fit("ml")
        normal = stats.multivariate_normal(cov=matrix + 0.3 * np.eye(2 * SIZE))
        assert fit.log_likelihood == pytest.approx(normal.logpdf(data[["a", "b"]].to_numpy().ravel()))


@pytest.mark.parametrize("times", [4, 21], ids=["dense", "sparse"])
def test_times_are_independent_persistent_or_autoregressive(times):
    data, lags = table(times=times), np.abs(np.subtract.outer(*[np.arange(times)] * 2))
    field = bk.Persistent(bk.BYM2("region", PAIRS, variance=2, rho=0.6)) + bk.Leroux(
        "region", sd=0.5, rho=0.2
    )
    field += bk.BYM2("region", variance=0.7, rho=1, dynamics="ar1", autocorrelation=0.8)
    matrix = np.kron(lags**0, 2 * bym2(LINKS, 0.6)) + np.kron(lags == 0, leroux(LINKS, 0.2) / 4)
    matrix += np.kron(0.8**lags, 0.7 * bym2(LINKS, 1))
    past = (data.t < times - 1).to_numpy()
    fit = bk.Model("a ~ 0", data[past], time="t", field=field, noise=bk.Noise(0.3)).fit("ml")
    observed = matrix[past][:, past] + 0.3 * np.eye(past.sum())
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal(cov=observed).logpdf(data.a[past]))
    gain = np.linalg.solve(observed, matrix[past]).T
    mean, sd = gain @ data.a[past], np.sqrt(np.diag(matrix - gain @ matrix[past]))
    predicted, drawn = fit.predict(data), fit.simulate(data, 2000, random_seed=0)
    assert_allclose([predicted["mean"], predicted["sd"]], [mean, sd], atol=1e-6)
    assert_allclose([(drawn.mean("draw") - mean) / sd, drawn.std("draw") / sd - 1], 0, atol=0.1)


def test_an_island_without_data_keeps_its_prior_and_a_gap_borrows_from_its_neighbours():
    data = table().assign(a=lambda t: t.a.mask(t.region.isin([5, SIZE - 1])))
    field = bk.BYM2("region", PAIRS, variance=4, rho=0.9)
    found = bk.Model("a ~ 0", data, field=field, noise=bk.Noise(0.01)).fit().predict(data)
    assert_allclose([found["mean"][-1], found["sd"][-1]], [0, 2], atol=1e-9)
    assert found["sd"][5] < 1.6
    assert found["region"].values.tolist() == data.region.tolist()


FAMILIES = {
    "negativebinomial": "n ~ x",
    "binomial": "p(k, trials) ~ x",
    "bernoulli": "wet ~ x",
    "probit": "wet ~ x",
    "t": "a ~ x",
    "gaussian": "censored(a, status) ~ x",
}


@pytest.mark.parametrize("family", FAMILIES)
def test_without_a_spatial_share_every_family_gives_the_fit_of_a_nugget(family):
    """On the sparse solver, against a model with coordinates that knows nothing of regions."""
    size, pairs = archipelago(23)
    data, options = table(size), {"family": family}
    areal = bk.Model(FAMILIES[family], data, field=bk.BYM2("region", pairs, variance=0.2, rho=0), **options)
    white = bk.Model(FAMILIES[family], data, coords="region", field=bk.Microscale(0.2), **options)
    found, expected = (model.fit().predict(data)[["mean", "sd"]].to_dataarray() for model in (areal, white))
    assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def test_regions_and_coordinates_add_up():
    data = table(times=2).assign(east=np.random.default_rng(1).random(2 * SIZE))
    field = bk.Leroux("region", PAIRS, variance=1, rho=0.5) + bk.Exponential(0.4, 0.2)
    fit = bk.Model("a ~ 0", data, coords="east", field=field, noise=bk.Noise(0.3)).fit("ml")
    matrix = np.tile(leroux(LINKS, 0.5), (2, 2)) + 0.3 * np.eye(len(data))
    matrix += 0.4 * np.exp(-np.abs(np.subtract.outer(*[data.east.to_numpy()] * 2)) / 0.2)
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf(data.a))


@pytest.mark.parametrize("named", [False, True])
def test_the_posterior_under_priors_on_sd_and_rho_is_that_of_quadrature(named):
    data, priors = table(), {"sd": bk.Prior("Exponential", lam=2), "rho": bk.Prior("Beta", alpha=2, beta=3)}
    given = {"priors": {f"bym2_{name}": prior for name, prior in priors.items()}} if named else {}
    field = bk.BYM2("region", PAIRS, **{} if named else priors)
    model = bk.Model("a ~ 0", data, field=field, noise=bk.Noise(0.5), **given)
    found = model.sample(500, chains=2, cores=1, random_seed=0, progressbar=False).summary()["mean"]
    values, vectors = np.linalg.eigh(bym2(LINKS, 1))
    sd, rho = np.mgrid[0.005:3:0.01, 0.005:1:0.01]
    variances = (sd**2 * (rho * values[:, None, None] + 1 - rho)).T + 0.5
    weights = np.exp(stats.norm.logpdf(data.a @ vectors, 0, np.sqrt(variances)).sum(axis=-1)).T
    weights *= stats.expon.pdf(sd, scale=0.5) * stats.beta.pdf(rho, 2, 3)
    assert_allclose(
        found[["bym2_sd", "bym2_rho"]], [np.average(x, weights=weights) for x in (sd, rho)], atol=0.03
    )


@pytest.mark.parametrize(
    ("formula", "field"),
    [
        ("a ~ x", bk.BYM2("region", PAIRS)),
        ("a + b ~ 1", bk.LMC([bk.Leroux("region", PAIRS), bk.BYM2("region")])),
    ],
    ids=["bym2", "lmc"],
)
def test_the_pymc_graph_has_the_dense_density_and_no_operation_of_ours(formula, field):
    from pytensor.graph.traversal import ancestors

    model = bk.Model(formula, table(), field=field)
    graph, bound = model.to_pymc(), bound_of(model)
    density = graph.logp(graph["observed"])
    operations = {type(x.owner.op).__module__ for x in ancestors([density]) if x.owner}
    assert not any(name.startswith("bayeskrig") for name in operations)
    names = ["beta", *(p.name for p in bound.covariance.space.free)]
    outputs = [density, *graph.replace_rvs_by_values([graph[name] for name in names])]
    found, beta, *values = graph.compile_fn(
        outputs, inputs=graph.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )(graph.initial_point())
    matrix = bound.marginal(bound.covariance).solver
    residual = bound.observations.values - bound.observations.design @ beta
    assert found == pytest.approx(matrix.log_density(dict(zip(names[1:], values, strict=True)), residual))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": bk.RandomEffects(around=bk.BYM2("region", PAIRS)), "coords": "x"}, "cannot hold BYM2"),
        ({"field": bk.Exponential()}, "needs coords"),
        ({"field": bk.BYM2("region", PAIRS) + bk.Exponential()}, r"Exponential\(\) needs coordinates"),
        ({"field": bk.Leroux("region", PAIRS, rho=1)}, "must be below"),
        ({"field": bk.BYM2("region", PAIRS, rho=1.5)}, "between 0 and 1"),
        ({"field": bk.BYM2("region", PAIRS, sd=1, variance=1)}, "both a variance and an sd"),
        ({"field": bk.BYM2("region", PAIRS), "solver": "vecchia"}, "does not serve"),
        ({"field": bk.BYM2("region", PAIRS) + bk.Leroux("region", PAIRS[1:])}, "different neighbours"),
        ({"field": bk.Separable(bk.BYM2("region", PAIRS, sd=1)), "formula": "a + b ~ 1"}, "and no sd"),
    ],
)
def test_a_model_that_cannot_be_is_refused(options, message):
    with pytest.raises(bk.InputError, match=message):
        bk.Model(**{"formula": "a ~ 1", "data": table()} | options)


def test_a_point_fit_says_when_the_error_cannot_be_told_from_the_independent_part():
    def notes(data, **options):
        bound = bound_of(bk.Model("a ~ 1", data, field=bk.BYM2("region", PAIRS, **options)))
        return unidentified_error(bound.covariance, bound.observations)

    assert "split is arbitrary" in notes(table())[0]
    assert notes(table(), rho=1) == notes(table(times=2)) == ()
