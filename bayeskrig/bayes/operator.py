"""The solvers' Gaussian log density as one PyTensor operation, which keeps the graph small."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify

from bayeskrig.autodiff import value_and_gradient
from bayeskrig.solvers.base import Solver


class LogDensity(Op):
    """log N(residual; 0, Σ(parameters)), followed by its gradient in the residual and in each parameter."""

    def __init__(self, solver: Solver, names: tuple[str, ...]) -> None:
        self.solver, self.names = solver, names

    def __str__(self) -> str:
        return "KrigingLogDensity"

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(x).astype("float64") for x in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(x.type() for x in tensors)])

    def evaluate(self, residual: Any, *values: Any) -> tuple[Any, ...]:
        fixed = self.solver.covariance.space.fixed
        at = {name: np.asarray(x)[()] for name, x in zip(self.names, values, strict=True)}
        try:
            with np.errstate(all="ignore"):
                value, slopes = value_and_gradient(
                    lambda free: self.solver.log_density(fixed | free, free["residual"]),
                    at | {"residual": residual},
                )
            outputs = [value, *(slopes[name] for name in ("residual", *self.names))]
        except np.linalg.LinAlgError:
            outputs = [-np.inf, *(np.zeros_like(x) for x in (residual, *values))]
        return tuple(np.array(x, float, order="C") for x in outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        for storage, value in zip(outputs, self.evaluate(*inputs), strict=True):
            storage[0] = value

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [cotangents[0] * slope for slope in outputs[1:]]


@numba_funcify.register(LogDensity)
def through_python(op: Any, node: Any, **kwargs: Any) -> Callable[..., Any]:
    """What PyTensor would do by itself, without its warning: the solvers are NumPy and LAPACK."""
    kinds = numba.typeof(tuple(np.empty((1,) * x.ndim) for x in node.outputs))
    evaluate = op.evaluate

    def call(inputs: Any) -> Any:
        return evaluate(*inputs)

    @numba.njit
    def density(*inputs: Any) -> Any:
        with numba.objmode(outputs=kinds):
            outputs = call(inputs)
        return outputs

    return density
