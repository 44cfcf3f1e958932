"""The graph against the sampler's own density and dense SciPy, for every term."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from scipy.stats import multivariate_normal

from bayeskrig.core.autodiff import value_and_gradient
from bayeskrig.inference.pymc import field
from bayeskrig.kriging.solvers.dense import DenseSolver
from bayeskrig.terms.pairs import Pairs
from tests.inference.pymc.cases import CASES, compiled, model, our_operations


class Case:
    """The graph with plain inputs in place of its random variables, and a point near the usual start."""

    def __init__(self, name, **options):
        self.bound, self.graph = model(name)._bound, model(name).to_pymc(**options)
        self.covariance, start, _ = model(name)._for_sampling()
        space, rng = self.covariance.space, np.random.default_rng(0)
        self.params = space.unpack(space.pack_within(start, -2, 2) + 0.1 * rng.standard_normal(space.size))
        self.inputs = {variable.name: variable.type() for variable in self.graph.free_RVs}
        self.point = {
            name: np.reshape(self.params[name], x.type.shape)
            if name in self.params
            else 0.02 * rng.normal(size=x.type.shape)
            for name, x in self.inputs.items()
        }

    def free(self, outputs):
        return graph_replace(outputs, {self.graph[name]: x for name, x in self.inputs.items()}, strict=False)

    def evaluate(self, outputs):
        function = compiled(list(self.inputs.values()), outputs)
        return lambda **changes: function(*(self.point | changes).values())

    def log_likelihood(self):
        return self.free(
            [pm.logp(self.graph["observed"], self.bound.observations.values, warn_rvs=False).sum()]
        )[0]


@pytest.mark.parametrize("name", CASES)
def test_density_gradient_and_quantities_are_those_of_the_sampler(name):
    case = Case(name)
    data, space, logp = case.bound.observations, case.covariance.space, case.log_likelihood()
    named = list(case.graph.deterministics)
    assert not our_operations([logp, case.graph["observed"], *named])
    slopes = pt.grad(logp, [case.inputs[p.name] for p in space.free])
    value, *found = case.evaluate([logp, *slopes, *case.free(named)])()
    quantities = (
        dict(zip((variable.name for variable in named), found[len(slopes) :], strict=True)) | case.point
    )
    residual = data.values - data.design @ quantities["beta"]

    dense = DenseSolver(case.covariance, data).arrays(case.params)[0]
    assert value == pytest.approx(multivariate_normal(cov=dense).logpdf(residual), rel=1e-8)
    solver, free = (
        case.bound.marginal(case.covariance).solver,
        {p.name: case.params[p.name] for p in space.free},
    )
    expected, gradient = value_and_gradient(lambda at: solver.log_density(space.fixed | at, residual), free)
    assert value == pytest.approx(expected, rel=1e-8)
    for parameter, slope in zip(space.free, found, strict=False):
        np.testing.assert_allclose(
            slope.ravel(), np.ravel(gradient[parameter.name]), 1e-4, 1e-5, err_msg=parameter.name
        )

    moved = case.covariance.report(space.unpack(space.pack(case.params) + 0.1))
    for key, quantity in case.covariance.report(case.params).items():
        if not np.array_equal(quantity.value, moved[key].value):
            # The graph's eigenfunctions take the point fit's signs.
            np.testing.assert_allclose(
                np.abs(quantities[key]), np.abs(quantity.value), 1e-8, 1e-10, err_msg=key
            )
            assert case.graph.named_vars_to_dims.get(key, ()) == quantity.dims


@pytest.mark.parametrize("name", ["matern", "persistent", "kernel_ar1", "eof", "wishart_large", "separable"])
def test_second_derivatives_are_the_slopes_of_the_first(name):
    case, rng = Case(name), np.random.default_rng(1)
    inputs, direction = case.inputs, {name: x * rng.normal(size=x.shape) for name, x in case.point.items()}
    slopes = pt.grad(case.log_likelihood(), list(inputs.values()))
    bends = pt.grad(
        sum((slope * step).sum() for slope, step in zip(slopes, direction.values(), strict=True)),
        list(inputs.values()),
    )
    first, step = case.evaluate(slopes), 1e-4
    above, below = (
        first(**{k: x + sign * step * direction[k] for k, x in case.point.items()}) for sign in (1, -1)
    )
    for found, high, low in zip(case.evaluate(bends)(), above, below, strict=True):
        np.testing.assert_allclose(found, (high - low) / (2 * step), rtol=1e-3, atol=1e-4)


def test_the_kronecker_gradient_is_right_where_eigenvalues_tie():
    case = Case("separable")
    tied = {"separable_variance": np.ones(2), "noise_variance": np.full(2, 0.3)}
    tied |= {"separable_partial": np.full(1, 0.5), "noise_partial": np.full(1, 0.5)}
    logp = case.log_likelihood()
    at = case.evaluate([logp, pt.grad(logp, case.inputs["separable_partial"])])
    high, low = (at(**tied | {"separable_partial": np.full(1, 0.5 + step)})[0] for step in (1e-5, -1e-5))
    assert at(**tied)[1][0] == pytest.approx((high - low) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "exponential",
        "gaussian_complete",
        "persistent",
        "kernel_ar1",
        "eof_var1",
        "lkj",
        "around",
        "convolution",
    ],
)
def test_the_latent_values_have_the_fields_covariance(name):
    case = Case(name, observed=False)
    assert not case.graph.observed_RVs
    at, standard = (
        case.evaluate(case.free([case.graph["latent"]])),
        [x for x in case.inputs if x not in case.params],
    )
    standard.remove("beta_standard")
    zeros, columns = {name: 0 * case.point[name] for name in standard}, []
    for name in standard:
        units = np.eye(zeros[name].size).reshape(-1, *zeros[name].shape)
        columns += [at(**zeros | {name: unit})[0] - at(**zeros)[0] for unit in units]
    expected = case.covariance.field(case.params, Pairs.outer(case.bound.observations.points))
    np.testing.assert_allclose(np.transpose(columns) @ columns, expected, atol=100 * field.JITTER)
