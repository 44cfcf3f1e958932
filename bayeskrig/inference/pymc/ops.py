"""NumPy functions as single operations, with a first derivative: for what PyTensor cannot express."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numba
import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Apply, Op
from pytensor.graph.basic import Variable
from pytensor.link.numba.dispatch import numba_funcify

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array, value_and_gradient
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.core.parameters import Params
from bayeskrig.inference.pymc.symbolic import Symbolic, Tensor, tensor
from bayeskrig.kriging.solvers.base import Solver

# An operation's inputs or outputs: as numbers, and as variables of the graph.
type Arrays = Sequence[ArrayLike]
type Tensors = Sequence[Variable]


def translate(formula: Callable[..., Array], params: Params, *arguments: object) -> Tensor:
    """A formula as a variable: of PyTensor's own operations or, if a user's term needs more, of ours.

    It is called with the parameters and then the `arguments`, which are constants.
    """
    try:
        return tensor(formula(params, *arguments))
    except (TypeError, AttributeError):
        free = {name: x for name, x in params.items() if isinstance(x, Symbolic)}

        def function(*values: Array) -> Array:
            return formula({**params, **dict(zip(free, values, strict=True))}, *arguments)

        shape = np.shape(function(*(x.value[()] for x in free.values())))
        return Function(function, shape).first(*map(tensor, free.values()))


class NumPyOp(Op):
    """An operation that `compute` defines. It is NaN where a matrix cannot be factorised."""

    def compute(self, *inputs: Floats) -> Arrays:
        raise NotImplementedError

    def like(self, inputs: Sequence[Any]) -> Sequence[Any]:
        """Something of each output's shape."""
        raise NotImplementedError

    def failed(self, inputs: Sequence[Floats]) -> Arrays:
        return [np.full(np.shape(x), np.nan) for x in self.like(inputs)]

    def width(self, inputs: Sequence[Floats]) -> int:
        """The size of the matrices in `compute`."""
        return max(map(np.size, inputs))

    def make_node(self, *inputs: Variable) -> Apply:
        tensors = [pt.as_tensor_variable(x).astype("float64") for x in inputs]
        return Apply(self, tensors, [pt.as_tensor_variable(x).type() for x in self.like(tensors)])

    def first(self, *inputs: Tensor) -> Tensor:
        """Its first output."""
        return cast("Tensor", self.make_node(*inputs).outputs[0])

    def evaluate(self, *inputs: Floats) -> tuple[Floats, ...]:
        try:
            with np.errstate(all="ignore"), blas_threads(self.width(inputs)):
                outputs = self.compute(*(np.asarray(x)[()] for x in inputs))
        except np.linalg.LinAlgError:
            outputs = self.failed(inputs)
        return tuple(np.array(x, float, order="C") for x in outputs)

    def perform(self, node: Apply, inputs: Sequence[Floats], outputs: list[list[Floats | None]]) -> None:
        for storage, value in zip(outputs, self.evaluate(*inputs), strict=True):
            storage[0] = value


class LogDensity(NumPyOp):
    """log N(residual; 0, Σ(parameters)), followed by its gradient in the residual and in each parameter."""

    def __init__(self, solver: Solver, names: tuple[str, ...]) -> None:
        self.solver, self.names = solver, ("residual", *names)

    def __str__(self) -> str:
        return "KrigingLogDensity"

    def compute(self, *inputs: Floats) -> Arrays:
        fixed = self.solver.covariance.space.fixed
        at = dict(zip(self.names, inputs, strict=True))
        value, slopes = value_and_gradient(lambda x: self.solver.log_density(fixed | x, x["residual"]), at)
        return [value, *slopes.values()]

    def like(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return [np.zeros(()), *inputs]

    def width(self, inputs: Sequence[Floats]) -> int:
        return self.solver.width

    def failed(self, inputs: Sequence[Floats]) -> Arrays:
        return [-np.inf, *map(np.zeros_like, inputs)]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Variable]:
        return [pt.mul(cotangents[0], slope) for slope in outputs[1:]]


class Function(NumPyOp):
    """A differentiable NumPy function, whose value has this shape."""

    def __init__(self, function: Callable[..., Array], shape: tuple[int, ...]) -> None:
        self.function, self.shape = function, shape

    def compute(self, *inputs: Floats) -> Arrays:
        return [self.function(*inputs)]

    def like(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return [np.zeros(self.shape)]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Variable]:
        return list(_Adjoint(self.function).make_node(cotangents[0], *inputs).outputs)


class _Adjoint(NumPyOp):
    """The gradient in a function's arguments, from that in its value followed by the arguments."""

    def __init__(self, function: Callable[..., Array]) -> None:
        self.function = function

    def compute(self, *inputs: Floats) -> Arrays:
        named = {str(k): x for k, x in enumerate(inputs[1:])}
        _, slopes = value_and_gradient(lambda at: (inputs[0] * self.function(*at.values())).sum(), named)
        return list(slopes.values())

    def like(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return inputs[1:]


@numba_funcify.register(NumPyOp)
def _through_python(op: NumPyOp, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    """What PyTensor would do by itself, without its warning: the solvers are NumPy and LAPACK."""
    kinds = numba.typeof(tuple(np.empty((1,) * x.type.ndim) for x in node.outputs))
    evaluate = op.evaluate

    def call(inputs: tuple[Floats, ...]) -> tuple[Floats, ...]:
        return evaluate(*inputs)

    @numba.njit
    def all_outputs(*inputs: Floats) -> tuple[Floats, ...]:
        with numba.objmode(outputs=kinds):
            outputs = call(inputs)
        return outputs

    return all_outputs if len(node.outputs) > 1 else numba.njit(lambda *inputs: all_outputs(*inputs)[0])
