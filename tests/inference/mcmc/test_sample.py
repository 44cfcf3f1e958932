"""Both samplers against a posterior computed by quadrature."""

import _thread
import warnings

import arviz as az
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import bayeskrig as bk
from bayeskrig.core.parallel import tasks
from bayeskrig.inference.mcmc import chains, independence

DATA = bk.datasets.meuse()[::4]
NEW = bk.datasets.meuse_grid()[1000:1001]
QUIET = {"progressbar": False, "cores": 1}


@pytest.fixture(scope="module")
def model():
    field = bk.Exponential(0.3, bk.Prior("LogNormal", mu=6, sigma=0.7))
    return bk.Model("log(zinc) ~ 1", DATA, coords=("x", "y"), field=field)


@pytest.fixture(scope="module", params=["independence", "nuts"])
def posterior(request, model):
    asked = {"sampler": "nuts"} if request.param == "nuts" else {}
    found = model.sample(800, 200, random_seed=1, **QUIET, **asked)
    assert found.idata["sample_stats"].attrs["sampler"] == request.param
    return found


@pytest.fixture(scope="module")
def exact():
    """Posterior weights over a grid of equal prior masses, with what each node implies."""
    z, sites = np.log(DATA.zinc.values), np.vstack([DATA[["x", "y"]], NEW[["x", "y"]]])
    levels, wide, nodes = (np.arange(70) + 0.5) / 70, 100 * z.var(), []
    for reach in stats.lognorm.ppf(levels, 0.7, scale=np.exp(6)):
        joint = 0.3 * np.exp(-cdist(sites, sites) / reach) + wide
        for noise in stats.halfnorm.ppf(levels, scale=z.std(ddof=1)) ** 2:
            precision = np.linalg.inv(joint[:-1, :-1] + noise * np.eye(len(z)))
            solved, cross = precision @ (z - z.mean()), joint[-1, :-1]
            density = (np.linalg.slogdet(precision)[1] - solved @ (z - z.mean())) / 2
            loo = stats.norm.logpdf(solved / np.diag(precision), scale=np.diag(precision) ** -0.5)
            kriged = z.mean() + cross @ solved, joint[-1, -1] - cross @ precision @ cross
            nodes.append((density, reach, noise, z.mean() + wide * solved.sum(), *kriged, loo))
    names = ("weight", "exponential_range", "noise_variance", "beta[Intercept]", "mean", "variance", "loo")
    found = dict(zip(names, map(np.array, zip(*nodes, strict=True)), strict=True))
    return found | {"weight": np.exp(found["weight"] - logsumexp(found["weight"]))}


@pytest.mark.parametrize("name", ["exponential_range", "noise_variance", "beta[Intercept]"])
def test_means_agree_within_monte_carlo_error(posterior, exact, name):
    row = posterior.summary().loc[name]
    assert abs(row["mean"] - exact["weight"] @ exact[name]) < 4 * row["sd"] / np.sqrt(row["ess_bulk"])


def test_intervals_are_quantiles_of_the_mixture(posterior, exact):
    found = posterior.predict(NEW)
    for name, level in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        mass = exact["weight"] @ stats.norm.cdf(found[name].item(), exact["mean"], np.sqrt(exact["variance"]))
        assert mass == pytest.approx(level, abs=0.04 * np.sqrt(level * (1 - level)))
    draws = posterior.simulate(NEW, 2000, random_seed=0)
    assert draws.std().item() == pytest.approx(found["sd"].item(), rel=0.06)


def test_leave_one_out_agrees_with_quadrature(posterior, exact):
    expected = -logsumexp(-exact["loo"], axis=0, b=exact["weight"][:, None]).sum()
    assert posterior.loo().elpd == pytest.approx(expected - np.log(DATA.zinc).sum(), abs=0.3)


def test_arviz_reads_the_draws_and_sees_nothing_fixed(posterior):
    table = az.summary(posterior.idata)
    assert list(table.index) == ["beta[Intercept]", "exponential_range", "noise_variance"]
    assert table["r_hat"].astype(float).max() <= 1.01
    assert len(az.compare({"Bayes": posterior.loo(), "REML": posterior.point.loo()})) == 2


def test_a_short_run_warns_and_says_what_to_try(model):
    with pytest.warns(bk.KrigingWarning, match="raise draws"):
        model.sample(30, 30, 2, random_seed=0, **QUIET)


@pytest.mark.filterwarnings("ignore:the sampler has not converged")
class TestRuns:
    def test_processes_give_the_draws_of_one_core(self, model, monkeypatch):
        alone = model.sample(40, 40, 2, random_seed=3, sampler="nuts", **QUIET)
        monkeypatch.setattr(tasks, "_WORTH_PROCESSES", 0)
        shared = model.sample(40, 40, 2, random_seed=3, sampler="nuts", progressbar=False, cores=2)
        assert shared.idata["posterior"].equals(alone.idata["posterior"])

    def test_a_failed_check_falls_back_to_nuts(self, model, monkeypatch):
        monkeypatch.setattr(independence, "_fault", lambda *_: "a test said so")
        assert (
            model.sample(20, 30, 1, random_seed=0, **QUIET).idata["sample_stats"].attrs["sampler"] == "nuts"
        )

    def test_fixed_covariance_parameters_leave_the_coefficients_to_draw(self):
        fixed = {"field": bk.Exponential(0.3, 400), "noise": bk.Noise(0.1)}
        found = bk.Model("log(zinc) ~ 1", DATA, coords=("x", "y"), **fixed).sample(random_seed=0, **QUIET)
        expected = found.point.summary().loc["beta[Intercept]"].values
        assert found.summary().loc["beta[Intercept]", ["mean", "sd"]].values == pytest.approx(
            expected, rel=0.05
        )
        assert found.loo().elpd == pytest.approx(found.point.loo().elpd, abs=0.01)


@pytest.mark.parametrize("asked", [{}, {"sampler": "nuts"}])
def test_ctrl_c_keeps_the_draws_so_far(model, monkeypatch, asked):
    tick = chains.ChainProgress.tick

    def press(counter, draws=1):
        tick(counter, draws)
        if counter.done == 300:
            _thread.interrupt_main()

    monkeypatch.setattr(chains.ChainProgress, "tick", press)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = model.sample(100_000, 100, 2, random_seed=0, **QUIET, **asked)
    assert any("interrupted" in str(warning.message) for warning in caught)
    assert 190 <= found.idata["posterior"].sizes["draw"] < 100_000
    assert np.isfinite(found.predict(NEW)["mean"]).all()
