import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import bayeskrig as bk
from bayeskrig.core.distributions import DISTRIBUTIONS, IMPROPER
from bayeskrig.core.parameters import Parameter, ParameterSpace
from bayeskrig.core.priors import as_prior

EXAMPLES = [
    ("Normal", {"mu": 1, "sigma": 2}),
    ("HalfNormal", {"sigma": 2}),
    ("TruncatedNormal", {"mu": 1, "sigma": 2, "lower": 0}),
    ("TruncatedNormal", {"mu": 1, "sigma": 2, "upper": 0.5}),
    ("LogNormal", {"mu": 1, "sigma": 0.5}),
    ("StudentT", {"nu": 4, "mu": 1, "sigma": 2}),
    ("HalfStudentT", {"nu": 4, "sigma": 2}),
    ("Cauchy", {"alpha": 1, "beta": 2}),
    ("HalfCauchy", {"beta": 2}),
    ("Gamma", {"alpha": 3, "beta": 2}),
    ("Gamma", {"mu": 3, "sigma": 2}),
    ("InverseGamma", {"alpha": 3, "beta": 2}),
    ("InverseGamma", {"mu": 3, "sigma": 2}),
    ("Exponential", {"lam": 2}),
    ("Weibull", {"alpha": 3, "beta": 2}),
    ("Beta", {"alpha": 3, "beta": 2}),
    ("Beta", {"mu": 0.3, "sigma": 0.1}),
    ("Uniform", {"lower": 1, "upper": 4}),
    ("Normal", {"mu": 1, "tau": 4}),
    ("StudentT", {"nu": 4, "lam": 4}),
    ("Beta", {"mu": 0.3, "nu": 9}),
    ("Exponential", {"scale": 4}),
    ("AsymmetricLaplace", {"kappa": 2, "mu": 1, "b": 3}),
    ("AsymmetricLaplace", {"q": 0.3, "mu": 1, "b": 3}),
    ("ChiSquared", {"nu": 5}),
    ("ExGaussian", {"mu": 1, "sigma": 2, "nu": 3}),
    ("Gumbel", {"mu": 1, "beta": 2}),
    ("Interpolated", {"x_points": [1, 2, 4, 5], "pdf_points": [0, 3, 1, 1]}),
    ("Kumaraswamy", {"a": 2, "b": 3}),
    ("Laplace", {"mu": 1, "b": 2}),
    ("Logistic", {"mu": 1, "s": 2}),
    ("LogitNormal", {"mu": 1, "sigma": 0.5}),
    ("Moyal", {"mu": 1, "sigma": 2}),
    ("Pareto", {"alpha": 3, "m": 2}),
    ("Rice", {"nu": 3, "sigma": 2}),
    ("Rice", {"b": 3, "sigma": 2}),
    ("SkewNormal", {"mu": 1, "sigma": 2, "alpha": 3}),
    ("SkewStudentT", {"a": 3, "b": 5, "mu": 1, "sigma": 2}),
    ("Triangular", {"lower": 1, "c": 2, "upper": 5}),
    ("VonMises", {"mu": 2, "kappa": 1.5}),
    ("Wald", {"mu": 2, "lam": 3, "alpha": 1}),
    ("Wald", {"mu": 2, "phi": 3}),
]


def in_pymc(name, parameters):
    import pymc as pm

    return getattr(pm, name).dist(**{k: np.float64(v) for k, v in parameters.items()})


def test_every_family_has_an_example():
    assert {name for name, _ in EXAMPLES} == set(DISTRIBUTIONS) - set(IMPROPER)


def test_every_continuous_distribution_of_pymc_is_a_family():
    from pymc.distributions import continuous

    assert set(continuous.__all__) - set(DISTRIBUTIONS) == {"PolyaGamma"}


@pytest.mark.parametrize(("name", "parameters"), EXAMPLES)
def test_a_distribution_of_pymc_is_the_prior_with_its_quantiles(name, parameters):
    found, levels = as_prior(in_pymc(name, parameters)), np.array([0.1, 0.6, 0.95])
    ends = found.quantile(levels)
    assert ends == pytest.approx(bk.Prior(name, **parameters).quantile(levels))
    masses = [quad(lambda x: np.exp(found.log_density(x)[0]), *ends[k : k + 2])[0] for k in range(2)]
    assert masses == pytest.approx(np.diff(levels), abs=1e-6)


def test_any_family_can_be_truncated():
    import pymc as pm

    prior, whole = bk.Prior("Gamma", alpha=2, beta=4, lower=0.2, upper=1), stats.gamma(2, scale=0.25)
    assert as_prior(pm.Truncated.dist(pm.Gamma.dist(2, 4), lower=np.float64(0.2), upper=1)) == prior
    assert prior.support == (0.2, 1)
    assert prior.log_density(0.5)[0] == pytest.approx(
        whole.logpdf(0.5) - np.log(whole.cdf(1) - whole.cdf(0.2))
    )
    assert whole.cdf(prior.median) == pytest.approx(whole.cdf([0.2, 1]).mean())


def test_pymcs_priors_on_matrices_are_read():
    import pymc as pm

    assert as_prior(pm.LKJCorr.dist(n=3, eta=4)) == bk.Prior("LKJCorr", n=3, eta=4)
    expected = bk.Prior("LKJCholeskyCov", n=3, eta=2, sd_dist=bk.Prior("HalfNormal", sigma=4))
    for whole in (True, False):
        given = pm.LKJCholeskyCov.dist(n=3, eta=2, sd_dist=pm.HalfNormal.dist(4), compute_corr=whole)
        assert as_prior(given) == expected


def test_a_distribution_that_is_discrete_or_depends_on_another_is_refused():
    import pymc as pm

    with pytest.raises(bk.InputError, match="not a continuous distribution"):
        as_prior(pm.Poisson.dist(3))
    with pytest.raises(bk.InputError, match="must be numbers"):
        as_prior(pm.Normal.dist(pm.Normal.dist()))


@pytest.mark.parametrize(("name", "parameters"), EXAMPLES)
def test_density_is_that_of_pymc(name, parameters):
    import pymc as pm

    prior = bk.Prior(name, **parameters)
    x = prior.quantile(np.array([0.1, 0.6, 0.95]))
    expected = pm.logp(in_pymc(name, parameters), x)
    assert prior.log_density(x)[0] == pytest.approx(expected.eval(mode="FAST_COMPILE"))


@pytest.mark.parametrize(("name", "parameters"), EXAMPLES)
def test_unconstrained_density_has_mass_one_and_the_right_slope(name, parameters):
    space = ParameterSpace([Parameter("x", bk.Prior(name, **parameters))])

    def at(u):
        return space.differentiate(lambda params: 0.0, np.array([u]), prior=True)

    limits = (-30, 30) if space.bounded[0] else (-np.inf, np.inf)
    assert quad(lambda u: np.exp(at(u)[0]), *limits, limit=200)[0] == pytest.approx(1, rel=1e-5)
    assert at(0.4)[1][0] == pytest.approx((at(0.40001)[0] - at(0.39999)[0]) / 2e-5, rel=1e-5)
    assert space.pack(space.unpack(np.array([0.4]))) == pytest.approx([0.4])
    assert space.unpack_with_prior(np.array([0.4]))[1] == pytest.approx(at(0.4)[0])
    each, densities = space.unpack_each(np.array([[0.4], [-0.3]]))
    assert densities == pytest.approx([at(0.4)[0], at(-0.3)[0]])
    assert space.pack(each[1]) == pytest.approx([-0.3])


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("Halfnormal", {}, "Did you mean 'HalfNormal'"),
        ("HalfNormal", {"sd": 1}, "takes sigma"),
        ("Gamma", {"alpha": 1}, "takes alpha, beta"),
        ("Normal", {"sigma": -1}, "must be positive"),
        ("Normal", {"sigma": "wide"}, "takes numbers"),
    ],
)
def test_a_bad_prior_is_refused(name, parameters, message):
    with pytest.raises(bk.InputError, match=message):
        bk.Prior(name, **parameters)
