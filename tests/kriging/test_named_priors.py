"""Priors that the user sets: on coefficients, on M, on correlations and on the EOFs."""

import subprocess
import sys
import tomllib

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import bayeskrig as bk
from bayeskrig import Prior
from bayeskrig.results.storage.description import arguments
from tests.inference.pymc.cases import LKJ, TWO, data, plane, stated_eof

pytestmark = pytest.mark.filterwarnings("ignore:the sampler has not converged")

MEUSE, QUICK = bk.datasets.meuse()[::4], {"random_seed": 0, "progressbar": False, "cores": 1, "chains": 2}
SCALE = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 0.5]])


def meuse(formula="log(zinc) ~ sqrt(dist)", **options):
    return bk.Model(formula, MEUSE, coords=("x", "y"), **options)


def network(field, formula="b ~ 0", table=None, **options):
    table = data(12, 10, 0.9) if table is None else table
    return bk.Model(formula, table, coords=("x", "y"), time="day", field=field, **options)


def prior_draws(model, name, count=1500):
    return model.simulate_prior(count, random_seed=0)["prior"][name].values[0]


def assert_same_law(draws, expected):
    test = stats.kstest(draws, expected.cdf if hasattr(expected, "cdf") else expected)
    assert test.pvalue > 1e-3


class TestCoefficients:
    def test_normal_priors_give_the_posterior_of_bayesian_regression(self):
        priors = {"Intercept": Prior("Normal", mu=6, sigma=0.2), "sqrt(dist)": pm.Normal.dist(-1, 0.25)}
        model = meuse(field=bk.Exponential(0.2, 300), noise=bk.Noise(0.1), priors=priors)
        place, design = MEUSE[["x", "y"]].to_numpy(), np.c_[np.ones(len(MEUSE)), np.sqrt(MEUSE.dist)]
        matrix = 0.2 * np.exp(-np.linalg.norm(place - place[:, None], axis=2) / 300) + 0.1 * np.eye(
            len(place)
        )
        weighted, precision = np.linalg.solve(matrix, design), np.array([25.0, 16.0])
        spread = np.linalg.inv(design.T @ weighted + np.diag(precision))
        mean = spread @ (weighted.T @ np.log(MEUSE.zinc) + precision * [6, -1])
        kriging = model.sample(2, **QUICK)._result.ensemble.kriging()
        assert kriging.beta == pytest.approx(mean)
        assert kriging.beta_sd == pytest.approx(np.sqrt(spread.diagonal()))

    def test_a_tight_prior_pins_one_and_leaves_the_point_fit_alone(self, tmp_path):
        model = meuse(priors={"sqrt( dist )": Prior("Normal", mu=1.5, sigma=1e-4)})
        (posterior := model.sample(200, **QUICK)).save(tmp_path / "fit.nc")
        assert posterior.summary().loc["beta[sqrt(dist)]", ["mean", "sd"]].tolist() == pytest.approx(
            [1.5, 1e-4], rel=0.1
        )
        assert posterior.point.log_likelihood == pytest.approx(meuse().fit().log_likelihood)
        loaded = bk.load(tmp_path / "fit.nc")
        assert loaded.model.priors == model.priors
        xr.testing.assert_identical(loaded.predict(MEUSE[:3]), posterior.predict(MEUSE[:3]))

    def test_a_term_covers_its_levels_and_responses_and_a_coefficient_overrides_it(self):
        priors = {"C(soil)": Prior("Normal", mu=1), "lead:C(soil)[T.3]": Prior("Laplace", mu=5, b=1)}
        priors["zinc:C(ffreq)"] = Prior("Uniform", lower=[0, 10], upper=[1, 11])
        model = meuse("zinc + lead ~ C(soil) + C(ffreq)", priors=priors)
        beta = model.simulate_prior(1000, random_seed=0)["prior"]["beta"].squeeze()
        laws = {"zinc:C(soil)[T.3]": stats.norm(1), "lead:C(soil)[T.2]": stats.norm(1)}
        laws |= {"lead:C(soil)[T.3]": stats.laplace(5), "zinc:C(ffreq)[T.3]": stats.uniform(10)}
        for name, law in laws.items():
            assert_same_law(beta.sel(coefficient=name).values, law)

    def test_a_prior_that_is_not_normal_goes_through_the_graph(self):
        priors = {"sqrt(dist)": Prior("Uniform", lower=-1, upper=0), "Intercept": Prior("Flat")}
        model = meuse(field=bk.Exponential(0.2, 300), noise=bk.Noise(0.1), priors=priors)
        posterior, free = model.sample(500, **QUICK), meuse(field=model.field, noise=model.noise).fit()
        mean, sd = free.summary().loc["beta[sqrt(dist)]"]
        expected = stats.truncnorm((-1 - mean) / sd, -mean / sd, mean, sd)
        assert posterior.summary().loc["beta[sqrt(dist)]", "mean"] == pytest.approx(
            expected.mean(), abs=0.015
        )
        far = MEUSE[:1].assign(x=0.0, dist=[1.0])
        with pytest.warns(bk.KrigingWarning, match="far from the data"):
            found = posterior.predict(far)["mean"].item()
        assert found == pytest.approx(posterior.summary()["mean"].sum(), abs=0.03)


class TestM:
    def test_inverse_wishart_draws_are_scipys(self):
        field = bk.RandomEffects(plane, 0.0, covariance=Prior("InverseWishart", nu=6, scale=SCALE))
        found, expected = (
            prior_draws(network(field), "random_effects_M"),
            stats.invwishart(6, SCALE).rvs(4000, 0),
        )
        for i, j in zip(*np.tril_indices(3), strict=True):
            assert_same_law(found[:, i, j], expected[:, i, j])

    def test_lkj_draws_have_their_correlations_and_deviations(self):
        found = prior_draws(network(bk.RandomEffects(plane, 0.0, covariance=LKJ)), "random_effects_M")
        sd = np.sqrt(found.diagonal(0, 1, 2))
        assert_same_law(sd[:, 2], stats.halfnorm())
        assert_same_law(found[:, 1, 2] / sd[:, 1] / sd[:, 2], stats.beta(2.5, 2.5, -1, 2))

    def test_a_tight_prior_pins_it(self, tmp_path):
        priors = {"random_effects_M": Prior("InverseWishart", nu=1e5, scale=1e5 * SCALE)}
        posterior = network(bk.RandomEffects(plane, 0.0), priors=priors).sample(100, 100, **QUICK)
        found = posterior.idata["posterior"]["random_effects_M"].mean(("chain", "draw"))
        np.testing.assert_allclose(found, SCALE, atol=0.01)
        posterior.save(tmp_path / "fit.nc")
        new = data(3, 1, 1)
        xr.testing.assert_identical(
            bk.load(tmp_path / "fit.nc", basis=plane).predict(new), posterior.predict(new)
        )

    def test_a_fixed_matrix_is_the_covariance(self):
        fit = network(bk.RandomEffects(plane, covariance=SCALE, microscale=0.0)).fit()
        new = data(3, 1, 1)[["x", "y"]]
        assert fit.method == "reml"
        np.testing.assert_allclose(fit.covariance(new), plane(new.values) @ SCALE @ plane(new.values).T)


class TestCorrelations:
    def test_lkj_draws_are_beta(self):
        model = meuse("zinc + lead + copper ~ 0", noise=bk.Noise(correlated=Prior("LKJCorr", eta=4)))
        for draws in prior_draws(model, "noise_correlation", 600).T:
            assert_same_law(draws, stats.beta(4.5, 4.5, -1, 2))

    @pytest.mark.parametrize(
        ("prior", "expected"),
        [(Prior("LKJCorr", eta=1e5), 0), (Prior("Uniform", lower=-0.61, upper=-0.59), -0.6)],
    )
    def test_a_tight_prior_pins_them(self, prior, expected):
        options = {"field": bk.Separable(), "noise": bk.Noise(correlated=prior)}
        posterior = meuse(
            "log(zinc) + log(lead) ~ 1", **options, priors={"separable_correlation": prior}
        ).sample(100, **QUICK)
        for name in ("noise_correlation", "separable_correlation"):
            np.testing.assert_allclose(posterior.idata["posterior"][name], expected, atol=0.011)


class TestEOF:
    def test_a_stated_prior_owes_nothing_to_the_values(self):
        table, priors = data(12, 10, 1), {"noise_variance": Prior("LogNormal")}
        first, second = (
            network(stated_eof(), table=table.assign(b=values), priors=priors).simulate_prior(
                5, random_seed=0
            )
            for values in (table.a, 10 * np.cos(table.a))
        )
        xr.testing.assert_allclose(first["prior_predictive"].dataset, second["prior_predictive"].dataset)

    def test_the_eigenvalues_are_sorted_draws_of_the_variances_prior(self):
        found = prior_draws(network(stated_eof()), "eof_eigenvalue", 500)
        assert_same_law(found.ravel(), stats.lognorm(0.5, scale=np.exp(-1)))

    def test_they_may_be_given_by_name(self):
        priors = {
            "eof_eigenvalue": Prior("LogNormal", mu=1, sigma=0.001),
            "eof_smoothing": Prior("LogNormal"),
        }
        posterior = network(bk.EOF(1), priors=priors).sample(60, 60, **QUICK)
        np.testing.assert_allclose(posterior.idata["posterior"]["eof_eigenvalue"], np.e, rtol=0.005)
        assert posterior.idata["posterior"]["eof_smoothing"].std() > 0
        assert "fitted" not in repr(posterior.model)


def test_a_printed_model_names_what_users_know_and_marks_what_follows_the_data():
    field = bk.LMC(bk.Matern(anisotropic=True)) + bk.RandomEffects(plane)
    priors = {"lmc_1_nu": pm.Gamma.dist(4, 2), "lmc_2_ratio": Prior("Beta", alpha=5, beta=1), "lmc_2_nu": 1.5}
    lines = repr(network(field, TWO, priors=priors)).partition("Priors:\n")[2].splitlines()
    shown = {line.split()[0]: line.split(maxsplit=1)[1] for line in lines}
    assert not [name for name in shown if name.endswith(("partial", "stretch", "patterns"))]
    assert shown["lmc_correlation"] == "~ LKJCorr(eta=2)"
    assert (shown["lmc_1_nu"], shown["lmc_2_nu"]) == ("~ Gamma(alpha=4, beta=2)", "= 1.5")
    assert shown["lmc_2_ratio"] == "~ Beta(alpha=5, beta=1)"
    assert shown["lmc_1_range"].endswith("(scaled to the data)")
    assert all("fitted to the data" in shown[name] for name in ("random_effects_M", "microscale_variance"))


def test_a_model_file_takes_every_kind():
    text = """
    formula = "log(a) + b ~ height"
    coords = ["x", "y"]
    time = "day"
    noise = { correlated = { prior = "LKJCorr", eta = 4 } }
    [priors]
    height = { prior = "Laplace", mu = 0, b = 2 }
    microscale_variance = { prior = "Wald", mu = 1 }
    [[field]]
    type = "RandomEffects"
    basis = { type = "MultiResolution", size = 3 }
    covariance = { prior = "LKJCholeskyCov", eta = 2, sd_dist = { prior = "HalfNormal", sigma = 1 } }
    """
    model = bk.Model(data=data(12, 10, 1), **arguments(tomllib.loads(text)))
    assert model.field.matrix == LKJ
    assert model.noise.correlated == Prior("LKJCorr", eta=4)
    assert model.priors == {"height": Prior("Laplace", mu=0, b=2), "microscale_variance": Prior("Wald", mu=1)}


def stated(covariance, basis=plane):
    return network(bk.RandomEffects(basis, covariance=covariance))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: meuse(priors={"sqrt(dst)": Prior("Normal")}), r"Did you mean 'sqrt\(dist\)'"),
        (lambda: meuse(priors={"exponential_rang": Prior("HalfNormal")}), "Did you mean 'exponential_range'"),
        (lambda: meuse(priors={"noise_variance": Prior("Normal")}), "must be positive"),
        (lambda: meuse(priors={"noise_variance": Prior("Flat")}), "must be positive"),
        (lambda: meuse(priors={"noise_variance": Prior("HalfNormal", sigma=[1, 2])}), "2 entries"),
        (lambda: meuse(priors={"Intercept": Prior("LKJCorr")}), "that of a matrix"),
        (lambda: meuse(priors={"Intercept": 3}), "offset"),
        (lambda: meuse(priors={"Intercept": "flat"}), "takes a name and a bk.Prior"),
        (lambda: meuse(priors=[Prior("Normal")]), "by name"),
        (
            lambda: meuse(field=bk.Exponential(range=3), priors={"exponential_range": Prior("HalfNormal")}),
            "both",
        ),
        (lambda: meuse(noise=bk.Noise(correlated=Prior("LKJCorr"))), "several responses"),
        (lambda: meuse("zinc + lead ~ 1", priors={"noise_correlation": Prior("LKJCorr")}), "correlated=True"),
        (lambda: meuse("zinc + lead ~ 1", noise=bk.Noise(correlated=Prior("Normal"))), "between -1 and 1"),
        (lambda: meuse("zinc + lead + om ~ 1", noise=bk.Noise(correlated=Prior("Uniform"))), "LKJCorr"),
        (lambda: meuse("zinc + lead ~ 1", noise=bk.Noise(correlated=Prior("LKJCorr", n=3))), "n=3"),
        (lambda: stated(np.eye(2)), "3 functions"),
        (lambda: stated(-np.eye(3)), "semi-definite"),
        (lambda: stated(Prior("HalfNormal")), "takes a matrix"),
        (lambda: stated(Prior("InverseWishart", nu=2, scale=1)), "nu above 2"),
        (lambda: stated(Prior("InverseWishart", nu=9, scale=np.eye(4))), "3 × 3"),
        (lambda: stated(Prior("LKJCholeskyCov", sd_dist=Prior("Normal"))), "must be positive"),
        (lambda: stated(LKJ, None), "fixed size"),
        (lambda: meuse(priors={"Intercept": Prior("Flat")}).simulate_prior(1), "improper"),
        (lambda: meuse(priors={"Intercept": Prior("Flat")}).sample(sampler="independence"), "normal priors"),
        (lambda: meuse().sample(sampler="pymc", taget_accept=0.9), "Did you mean 'target_accept'"),
    ],
)
def test_a_wrong_prior_is_refused_with_its_cause(build, message):
    with pytest.raises(bk.InputError, match=message):
        build()


def test_a_point_fit_under_any_prior_does_not_import_pymc():
    script = """import sys, bayeskrig as bk
priors = {"Intercept": bk.Prior("Laplace", mu=0, b=1), "exponential_range": bk.Prior("Wald", mu=300)}
bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[:30], coords=("x", "y"), priors=priors).fit()
assert not {"pymc", "pytensor"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_sensitivity_holds_the_joint_densities_and_finds_a_conflict():
    priors = {"sqrt(dist)": Prior("Normal", mu=0, sigma=0.2), "Intercept": Prior("Normal", mu=6, sigma=50)}
    model = meuse(
        field=bk.Exponential(range=300),
        noise=bk.Noise(0.05),
        priors=priors | {"exponential_variance": Prior("LogNormal")},
    )
    tree = model.sample(500, **QUICK).sensitivity()
    one = tree.isel(chain=1, draw=7)
    beta, variance = one["posterior"]["beta"].values, one["posterior"]["exponential_variance"].item()
    place = MEUSE[["x", "y"]].to_numpy()
    matrix = variance * np.exp(-np.linalg.norm(place - place[:, None], axis=2) / 300) + 0.05 * np.eye(
        len(place)
    )
    law = stats.multivariate_normal(beta[0] + beta[1] * np.sqrt(MEUSE.dist), matrix)
    assert one["log_likelihood"]["observed"].item() == pytest.approx(law.logpdf(np.log(MEUSE.zinc)))
    assert one["log_prior"]["beta"].item() == pytest.approx(stats.norm([6, 0], [50, 0.2]).logpdf(beta).sum())
    assert one["log_prior"]["exponential_variance"].item() == pytest.approx(stats.lognorm(1).logpdf(variance))
    assert "conflict" in az.psense_summary(tree).loc["beta[sqrt(dist)]", "diagnosis"]
