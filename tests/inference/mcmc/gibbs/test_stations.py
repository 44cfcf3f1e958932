"""The Gibbs sampler of `RandomEffects(around=kernel)`, against importance sampling and known parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import bayeskrig as bk
from bayeskrig.inference.mcmc.gibbs import chains
from bayeskrig.inference.mcmc.gibbs.blocks import _Probes
from bayeskrig.inference.mcmc.gibbs.layout import TableLayout
from bayeskrig.inference.mcmc.gibbs.table import FilledTable
from bayeskrig.inference.mcmc.gibbs.within import Within
from bayeskrig.kriging.solvers.panel import Panel
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.random_effects.conjugate import Centre, Replicates, Update
from bayeskrig.terms.random_effects.wishart import InverseWishart

pytestmark = pytest.mark.filterwarnings("ignore:the sampler has not converged")


def table(sites, times, gaps, seed=0):
    """A kernel of variance 1 and range 0.3, a nugget of 0.2, lasting effects of 0.5 and a slope of 2."""
    rng = np.random.default_rng(seed)
    places = rng.random((sites, 2))
    matrix = np.exp(-cdist(places, places) / 0.3) + 0.2 * np.eye(sites)
    z = rng.multivariate_normal(np.zeros(sites), matrix, times) + rng.normal(0, 0.5**0.5, sites)
    (x, y), u = np.tile(places.T, times), rng.standard_normal(z.size)
    data = pd.DataFrame({"x": x, "y": y, "t": np.repeat(range(times), sites), "z": z.ravel(), "u": u})
    return data.assign(w=data.z + 2 * u)[rng.random(len(data)) >= gaps]


def model(formula, data, field, **options):
    return bk.Model(formula, data, coords=("x", "y"), time="t", field=field, **options)


def sample(model, draws, tune=100, chains=1, **options):
    return model.sample(draws, tune, chains, cores=1, random_seed=0, progressbar=False, **options)


def log_normal(median):
    return bk.Prior("LogNormal", mu=np.log(median), sigma=0.6)


def dense(covariance, params, data):
    pairs = Pairs.outer(data.points)
    return covariance.field(params, pairs) + covariance.noise.covariance(params, pairs, data.row, None)


@pytest.mark.parametrize("hidden", [False, True])
def test_it_agrees_with_importance_sampling_from_the_prior(hidden, monkeypatch):
    monkeypatch.setattr(chains, "_MOST", 10**6)
    data = table(4, 6, 0.25)
    data = pd.concat([data, data[:2].assign(z=data.z[:2] + 0.5)]) if hidden else data
    centre = bk.Exponential(log_normal(0.5), log_normal(0.3))
    field = bk.RandomEffects(around=centre, strength=6, microscale=0.1) + bk.Persistent(bk.Microscale())
    noise = bk.Noise(log_normal(0.2) if hidden else 0.0)
    ensemble = sample(model("z ~ 0", data, field, noise=noise), 1500)._result.ensemble
    covariance, observed, rng = ensemble.covariance, ensemble.observations, np.random.default_rng(0)

    def summaries(params):
        matrix = dense(covariance, params, observed)
        own = np.hstack([params[p.name] for p in covariance.space.free if "weights" not in p.name])
        density = stats.multivariate_normal(cov=matrix).logpdf(observed.values)
        return density, *np.log(own), *params["random_effects_weights"]

    prior = np.array([summaries(covariance.space.draw(rng)) for _ in range(5000)])
    weights, found = np.exp(prior[:, 0] - prior[:, 0].max()), np.array(list(map(summaries, ensemble.draws)))
    mean = np.average(prior, 0, weights)
    sd = np.sqrt(np.average((prior - mean) ** 2, 0, weights))
    # Each side has some hundreds of effective draws, so a difference has a standard error of about 0.08.
    assert_allclose((found.mean(axis=0) - mean) / sd, 0, atol=0.3)
    assert_allclose(found.std(axis=0), sd, rtol=0.2)


def table_of(data):
    """The sampler's table for four stations in the order of the data, and the place of each value in it."""
    ensemble = model("z ~ 0", data, bk.Exponential() + bk.Persistent()).fit()._result.ensemble
    layout = TableLayout(ensemble.solver, panel := Panel(ensemble.observations), {})
    filled = FilledTable(layout, layout.filled(ensemble.draws[0]), np.zeros(0), {})
    return filled, panel.cell * panel.shape[1] + panel.slot, ensemble.observations.values


def test_the_lasting_field_and_the_gaps_keep_their_distribution_and_do_not_hold_each_other():
    """They start from their exact conditional, by dense algebra. Two stations are mostly gaps."""
    rng, data = np.random.default_rng(0), table(4, 12, 0)
    filled, seen, values = table_of(data[(data.index % 4 > 1) | (data.t < 1 + data.index % 4)])
    within, persistent = Within(0.5 + 0.5 * np.eye(4)), 0.3 + np.eye(4)
    # A vector of the four effects and then the table, cell by cell.
    lift = np.vstack([np.eye(4), np.repeat(np.eye(4), 12, axis=0)])
    prior = lift @ persistent @ lift.T + block_diag(np.zeros((4, 4)), np.kron(within.matrix, np.eye(12)))
    weights = np.linalg.solve(prior[np.ix_(4 + seen, 4 + seen)], prior[4 + seen]).T
    mean, covariance = weights @ values, prior - weights @ prior[4 + seen]
    before, after = rng.multivariate_normal(mean, covariance, 4000), []
    for draw in before:
        filled._data[:, :, 0] = draw[4:].reshape(4, 12)
        filled.draw_field(within, persistent, rng)
        after.append(np.append(filled.field, filled.residual()))
    assert_allclose(np.mean(after, axis=0), mean, atol=0.06)
    assert_allclose(np.cov(np.transpose(after)), covariance, atol=0.09)
    sparse = np.argmin(np.bincount(seen // 12))
    assert np.corrcoef(before[:, sparse], np.array(after)[:, sparse])[0, 1] < 0.6


def test_the_gaps_are_drawn_from_their_conditional_distribution():
    """Two times miss the same stations, a third another one, and the last none."""
    rng, (filled, seen, values) = np.random.default_rng(0), table_of(table(4, 4, 0).drop([1, 3, 4, 9, 11]))
    within, filled.field = Within(0.6 ** abs(np.arange(4) - np.arange(4)[:, None]) * 2), np.arange(4.0)
    draws = [filled.refill(within, 1.0, rng) or filled.residual().flatten() for _ in range(6000)]
    prior, level = np.kron(within.matrix, np.eye(4)), np.repeat(filled.field, 4)
    weights = np.linalg.solve(prior[np.ix_(seen, seen)], prior[seen]).T
    assert_allclose(np.mean(draws, axis=0), level + weights @ (values - level[seen]), atol=0.06)
    assert_allclose(np.cov(np.transpose(draws)), prior - weights @ prior[seen], atol=0.08)


def test_the_pull_of_the_replicates_on_the_centre_is_the_slope_of_their_likelihood():
    """A change in the replicates changes the likelihood's slope by about as much as it changes `rises`."""
    rng = np.random.default_rng(0)
    distances = cdist(*[rng.random((12, 2))] * 2)
    neighbours = np.maximum(np.arange(12)[:, None] - [3, 2, 1], -1)
    prior, step = InverseWishart(neighbours, 20.0), 1e-5
    centres = [Centre(prior, np.exp(-distances / reach) + 0.2 * np.eye(12)) for reach in (0.3, 0.3 + step)]
    exact, found = [], []
    for _ in range(30):
        field = Replicates(prior, centres[0].root @ rng.standard_normal((12, 40)), 40)
        exact.append(np.diff([Update(centre, field).log_likelihood for centre in centres])[0])
        found.append(_Probes(centres).rises(field)[0])
    assert np.std(np.subtract(exact, found)) < 0.15 * np.std(exact)


@pytest.fixture(scope="module")
def posterior():
    field = bk.RandomEffects(around=bk.Exponential(), strength=300) + bk.Persistent(bk.Microscale())
    return sample(model("w ~ u", table(30, 40, 0.15), field), 410, chains=2)


def test_known_parameters_are_recovered(posterior):
    truth = {"exponential_variance": 1, "exponential_range": 0.3, "microscale_variance": 0.2}
    truth = {f"random_effects_{name}": value for name, value in truth.items()}
    truth = pd.Series(truth | {"persistent_microscale_variance": 0.5, "beta[u]": 2, "beta[Intercept]": 0})
    summary = posterior.summary().loc[truth.index]
    assert (abs(summary["mean"] - truth) < 3 * summary["sd"]).all()
    assert (summary["sd"][:-1] < 0.4 * truth[:-1]).all()
    assert summary["ess_bulk"].min() > 100


def test_only_some_draws_of_the_matrix_are_kept_and_they_serve_every_call(posterior, tmp_path):
    ensemble, new = posterior._result.ensemble, pd.DataFrame({"x": [0.5], "y": 0.5, "u": 0.0, "t": 1})
    assert posterior.idata["sample_stats"].attrs["sampler"] == "gibbs"
    assert len(ensemble.draws) == 410
    name = "random_effects_exponential_range"
    replicated = posterior.simulate_data(410, random_seed=0)
    assert_allclose(replicated["posterior"][name].values.ravel(), [params[name] for params in ensemble.draws])
    assert posterior.loo().elpd == pytest.approx(posterior.point.loo().elpd, rel=0.06)
    posterior.save(tmp_path / "posterior.nc")
    assert bk.load(tmp_path / "posterior.nc").predict(new).equals(posterior.predict(new))


def test_the_posterior_says_how_it_differs_from_the_graph_if_it_does(posterior):
    assert "In to_pymc() the two are joint" in posterior.idata["sample_stats"].attrs["notes"]
    field = bk.RandomEffects(around=bk.Exponential(), strength=10)
    assert "notes" not in sample(model("z ~ 0", table(4, 5, 0), field), 5, 5).idata["sample_stats"].attrs


def test_several_responses_with_different_sites_and_another_term():
    data = table(8, 10, 0.1).assign(w=lambda d: d.w.where(d.x > 0.2))
    field = bk.RandomEffects(around=bk.LMC(), strength=20) + bk.Gaussian(0.1, 1.0)
    posterior = sample(model(["z ~ 1", "w ~ u"], data, field, noise=bk.Noise(correlated=True)), 30, 30)
    assert posterior.idata["posterior"]["beta"].values[..., -1].mean() == pytest.approx(2, abs=0.2)


def test_errors_that_change_over_time_are_left_to_the_general_samplers():
    data = table(4, 5, 0).assign(sd=lambda d: 0.2 + 0.05 * d.t)
    field = bk.RandomEffects(around=bk.Exponential(), strength=10)
    posterior = sample(model("z ~ 1", data, field, noise=bk.Noise(sd="sd")), 5, 5)
    assert posterior.idata["sample_stats"].attrs["sampler"] != "gibbs"


def test_the_pymc_graph_has_the_dense_likelihood():
    chosen = model("z ~ 0", table(5, 6, 0.2), bk.RandomEffects(around=bk.Exponential(), strength=10))
    graph, ensemble = chosen.to_pymc(), chosen.fit()._result.ensemble
    params = ensemble.covariance.space.draw(np.random.default_rng(0))
    point = {
        value.name: np.log(params[variable.name]) if value.name.endswith("log__") else params[variable.name]
        for variable, value in zip(graph.free_RVs, graph.value_vars, strict=True)
    }
    found = graph.compile_logp(graph.observed_RVs, mode="FAST_COMPILE")(point)
    law = stats.multivariate_normal(cov=dense(ensemble.covariance, params, ensemble.observations))
    assert found == pytest.approx(law.logpdf(ensemble.observations.values))
