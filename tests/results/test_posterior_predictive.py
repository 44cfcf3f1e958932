import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

import bayeskrig as bk

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
XY, QUIET = ("x", "y"), {"random_seed": 1, "cores": 1, "progressbar": False}
_RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": _RNG.random(12), "y": _RNG.random(12), "b": _RNG.normal(size=12)})
TABLE["a"] = np.sin(4 * TABLE.x) + 0.4 * _RNG.normal(size=12)
RHO = np.exp(-cdist(TABLE[list(XY)], TABLE[list(XY)]) / 0.6)


def flat(tree, group="posterior_predictive", name=None):
    """A row for each draw, of one variable or of all side by side."""
    names = [name] if name else tree[group].data_vars
    return np.concatenate([np.concatenate(tree[group][each].values) for each in names], axis=-1)


def given_the_others(covariance, values):
    """The mean and standard deviation of each value, by kriging it from the rest."""
    found = []
    for i in range(len(values)):
        rest = np.arange(len(values)) != i
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, i])
        found.append((weights @ values[rest], np.sqrt(covariance[i, i] - weights @ covariance[rest, i])))
    return np.transpose(found)


@pytest.fixture(scope="module")
def pair():
    """Two responses with a gap and known parameters, and the covariance of their values."""
    t = np.array([[1.0, 0.7], [0.7, 2.0]])
    field, noise = bk.Separable(bk.Exponential(range=0.6), t.tolist()), bk.Noise([0.2, 0.5])
    model = bk.Model("a + b ~ 0", TABLE.assign(b=TABLE.b[1:]), coords=XY, field=field, noise=noise)
    posterior = model.sample(1000, chains=2, **QUIET)
    origin = posterior.idata["constant_data"]
    row, response = origin["row"].values, origin["response_index"].values
    covariance = t[np.ix_(response, response)] * RHO[np.ix_(row, row)]
    return posterior, covariance + np.diag(np.array([0.2, 0.5])[response])


def test_new_data_have_the_models_covariance_and_forget_the_real_field(pair):
    posterior, covariance = pair
    values = flat(posterior.simulate_data(2000, random_seed=0))
    white = np.linalg.solve(np.linalg.cholesky(covariance), values.T)
    assert np.cov(white) == pytest.approx(np.eye(23), abs=0.12)
    assert white.mean(axis=1) == pytest.approx(0, abs=0.09)


def test_left_out_values_follow_kriging_from_the_others(pair):
    posterior, covariance = pair
    tree = posterior.simulate_data(2000, leave_one_out=True, random_seed=0)
    observed = np.concatenate([TABLE.a, TABLE.b[1:]])
    mean, sd = given_the_others(covariance, observed)
    standard = (flat(tree) - mean) / sd
    assert standard.mean(axis=0) == pytest.approx(0, abs=0.09)
    assert standard.std(axis=0) == pytest.approx(1, abs=0.06)
    assert flat(tree, "log_likelihood")[0] == pytest.approx(norm.logpdf(observed, mean, sd))


def test_each_response_has_variables_of_its_own(pair):
    tree = pair[0].simulate_data(4, leave_one_out=True)
    assert np.array_equal(tree["observed_data"]["observed_b"], TABLE.b[1:])
    assert np.array_equal(tree["constant_data"]["row_b"], range(1, 12))
    for group in ("posterior_predictive", "log_likelihood"):
        assert {name: v.shape[-1] for name, v in tree[group].items()} == {"observed_a": 12, "observed_b": 11}
    model = bk.Model("a + `mg/kg` ~ 1", TABLE.rename(columns={"b": "mg/kg"}), coords=XY)
    assert list(model.simulate_prior(2)["prior_predictive"]) == ["observed_a", "observed_mg per kg"]


def test_loo_pit_is_that_of_refitting_without_each_value():
    prior = bk.Prior("LogNormal", mu=-1, sigma=0.5)
    model = bk.Model("a ~ 0", TABLE, coords=XY, field=bk.Exponential(prior, 0.6), noise=bk.Noise(0.1))
    tree = model.sample(1500, chains=2, **QUIET).simulate_data(3000, leave_one_out=True, random_seed=0)
    z, weights, pits = TABLE.a.to_numpy(), [], []
    for u in np.linspace(-4, 4, 41):
        covariance = np.exp(-1 + u / 2) * RHO + 0.1 * np.eye(12)
        law = norm(*given_the_others(covariance, z))
        weights.append(norm.pdf(u) * multivariate_normal(cov=covariance).pdf(z) / law.pdf(z))
        pits.append(law.cdf(z))
    expected = np.average(pits, axis=0, weights=weights)
    assert az.loo_pit(tree)["observed"].values == pytest.approx(expected, abs=0.035)


def test_thinned_draws_keep_their_own_parameters_and_the_fit_is_untouched():
    model = bk.Model("a ~ x", TABLE, coords=XY, field=bk.Exponential(range=0.6))
    posterior = model.sample(400, chains=2, **QUIET)
    tree = posterior.simulate_data(400, random_seed=0)
    residuals = flat(tree) - flat(tree, "posterior", "beta") @ np.array([np.ones(12), TABLE.x])
    sill, nugget = (flat(tree, "posterior", f"{k}_variance")[:, None, None] for k in ("exponential", "noise"))
    white = np.linalg.solve(np.linalg.cholesky(sill * RHO + nugget * np.eye(12)), residuals[..., None])
    assert white.shape == (400, 12, 1)
    assert np.mean(white**2) == pytest.approx(1, abs=0.07)
    assert tree.identical(posterior.simulate_data(400, random_seed=0))
    assert "posterior_predictive" not in posterior.idata
    # ArviZ would weight these draws by densities that are not theirs.
    assert "log_likelihood" not in tree
    with pytest.raises(bk.InputError, match="draws"):
        posterior.simulate_data(0)


@pytest.mark.filterwarnings("ignore:the sampler has not converged")
def test_probit_outcomes_have_their_orthant_probabilities():
    table, covariance = TABLE[:4].assign(wet=[1, 0, 1, 1]), 3 * RHO[:4, :4] + np.eye(4)
    model = bk.Model("wet ~ 0", table, coords=XY, field=bk.Exponential(3.0, 0.6), family="probit")
    posterior = model.sample(1000, 50, 2, maxdepth=2, **QUIET)
    outcomes = flat(posterior.simulate_data(2000, random_seed=0))
    assert set(outcomes.ravel()) == {0, 1}
    assert np.corrcoef(outcomes.T) == pytest.approx(2 / np.pi * np.arcsin(covariance / 4), abs=0.08)

    def chance(signs):
        return multivariate_normal(cov=covariance * np.outer(signs, signs), seed=0).cdf(np.zeros(4))

    signs = 2.0 * table.wet.to_numpy() - 1
    ones, zeros = (np.array([chance(np.where(own, s, signs)) for own in np.eye(4)]) for s in (1, -1))
    tree = posterior.simulate_data(2000, leave_one_out=True, random_seed=0)
    found = np.average(flat(tree), axis=0, weights=np.exp(-flat(tree, "log_likelihood")))
    assert found == pytest.approx(ones / (ones + zeros), abs=0.06)
