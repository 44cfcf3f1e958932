"""The probit model in PyMC: standard normals behind the latent field, and Bernoulli outcomes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify

from bayeskrig.autodiff import Array, value_and_gradient
from bayeskrig.bayes import graph
from bayeskrig.bayes.operator import through_python
from bayeskrig.data.arrays import Observations
from bayeskrig.data.encoder import Encoder
from bayeskrig.probit.latent import Latent
from bayeskrig.solvers.base import Solver

# The share of the variance of ε that counts as part of f. It changes no outcome's probability, and it keeps
# the covariance of a smooth field invertible.
_JITTER = 0.01


def build(encoder: Encoder, solver: Solver) -> pm.Model:
    """The continuous responses are integrated over their fields, and the latent field is given them."""
    covariance, observations = solver.covariance, solver.observations
    latent, labels = Latent(covariance, observations), covariance.coordinates()
    count, free = latent.count, [parameter for parameter in covariance.space.parameters if parameter.free]
    with pm.Model(coords={"observation": np.arange(count)}) as model:
        variables = [graph.random_variable(parameter, labels) for parameter in free]
        mean = pt.zeros(len(observations))
        if encoder.coefficients:
            mean = observations.design @ graph.coefficients(latent.regression, encoder.coefficients)
        residual = pt.zeros(0)
        if count < len(observations):
            model.add_coord("measurement", np.arange(count, len(observations)))
            graph.observe(_continuous(latent), free, mean[count:], variables, "measured", "measurement")
            residual = model["measured"] - mean[count:]
        standard = pm.Normal("latent_standard", dims="observation")
        field = _Field(partial(_field, latent, tuple(parameter.name for parameter in free)))
        score = (mean[:count] + field(standard, residual, *variables)) / np.sqrt(1 - _JITTER)
        log_odds = normal_lcdf(0, 1, score) - normal_lcdf(0, 1, -score)
        pm.Bernoulli(
            "observed", logit_p=log_odds, observed=observations.values[:count].astype(int), dims="observation"
        )
    return model


def _continuous(latent: Latent) -> Solver:
    data = latent.observations[latent.count :]
    bare = Observations(data.points, data.values, np.empty((len(data), 0)), data.site, data.row)
    return type(latent.solver)(latent.covariance, bare)


def _field(latent: Latent, names: tuple[str, ...], standard: Array, residual: Array, *values: Array) -> Array:
    """The zero-mean field at the binary entries, given the continuous responses' residuals."""
    params, count = latent.covariance.space.fixed | dict(zip(names, values, strict=True)), latent.count
    _, matrix = latent.law(params, np.zeros(latent.regression.rank), _JITTER)
    own, mean = matrix[:count, :count], 0.0
    if len(residual):
        gain = np.linalg.solve(matrix[count:, count:], matrix[count:, :count]).T
        own, mean = own - gain @ matrix[count:, :count], gain @ residual
    return mean + np.linalg.cholesky(own) @ standard


class _NumPyOp(Op):
    """An operation that a differentiable NumPy function defines. It is NaN where the arithmetic fails."""

    def __init__(self, function: Callable[..., Array]) -> None:
        self.function = function

    def compute(self, *inputs: Any) -> Sequence[Any]:
        raise NotImplementedError

    def like(self, inputs: Sequence[Any]) -> Sequence[Any]:
        """The inputs whose shapes the outputs have."""
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(x).astype("float64") for x in inputs]
        return Apply(self, tensors, [x.type() for x in self.like(tensors)])

    def evaluate(self, *inputs: Any) -> tuple[Any, ...]:
        try:
            with np.errstate(all="ignore"):
                outputs = self.compute(*(np.asarray(x)[()] for x in inputs))
        except np.linalg.LinAlgError:
            outputs = [np.full(np.shape(x), np.nan) for x in self.like(inputs)]
        return tuple(np.array(x, float, order="C") for x in outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        for storage, value in zip(outputs, self.evaluate(*inputs), strict=True):
            storage[0] = value


class _Field(_NumPyOp):
    def __str__(self) -> str:
        return "LatentField"

    def like(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return inputs[:1]

    def compute(self, *inputs: Any) -> Sequence[Any]:
        return [self.function(*inputs)]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return list(_FieldPullback(self.function).make_node(cotangents[0], *inputs).outputs)


class _FieldPullback(_NumPyOp):
    def like(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return inputs[1:]

    def compute(self, *inputs: Any) -> Sequence[Any]:
        named = {str(k): x for k, x in enumerate(inputs[1:])}
        return list(
            value_and_gradient(lambda at: (inputs[0] * self.function(*at.values())).sum(), named)[1].values()
        )


@numba_funcify.register(_NumPyOp)
def _through_python(op: _NumPyOp, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    outputs = through_python(op, node)
    return outputs if len(node.outputs) > 1 else numba.njit(lambda *inputs: outputs(*inputs)[0])
