"""Run a term's NumPy formula on PyTensor's variables, so that one formula serves both.

A `Symbolic` answers NumPy's functions with PyTensor's own operations. It also carries the value at one
example, from which every shape is known.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special

from bayeskrig.core.autodiff import Array, Expression

type Tensor = pt.TensorVariable

# The step in a Bessel function's order. Its differences of five points are then good to about 1e-9.
_ORDER_STEP = 2e-3


def _sqrt(x: Tensor) -> Tensor:
    """With a slope of zero at zero, where a distance between a point and itself does not move."""
    return pt.where(x > 0, pt.sqrt(pt.where(x > 0, x, 1.0)), 0.0)


def _kve(order: Tensor, x: Tensor) -> Tensor:
    """PyTensor has no derivative in the order, so that is a Taylor series about the order's own value."""
    if not isinstance(order, pt.TensorVariable):
        return pt.kve(order, x)
    centre = disconnected_grad(order)
    far_below, below, at, above, far_above = (pt.kve(centre + k * _ORDER_STEP, x) for k in range(-2, 3))
    slope = (8 * (above - below) - (far_above - far_below)) / (12 * _ORDER_STEP)
    bend = (16 * (above + below) - (far_above + far_below) - 30 * at) / (12 * _ORDER_STEP**2)
    return at + (order - centre) * (slope + (order - centre) * bend / 2)


def _solve(a: Tensor, b: Tensor) -> Tensor:
    return pt.linalg.solve(a, b, b_ndim=min(b.ndim, 2))


def _finite(x: Tensor, nan: float = 0.0, posinf: float = 0.0) -> Tensor:
    return pt.where(pt.isnan(x) | pt.isinf(x), pt.where(pt.isnan(x), nan, posinf), x)


_SAME_NAME = """add subtract multiply power exp log log1p expm1 sin cos tanh arctan2 square sign floor
minimum maximum clip where matmul outer sum mean cumsum diag reshape transpose concatenate stack sort argmax
tril triu"""
_ALIASES = {"subtract": "sub", "multiply": "mul", "power": "pow"}
_TRANSLATIONS: dict[Any, Callable[..., Any]] = {
    **{getattr(np, name): getattr(pt, _ALIASES.get(name, name)) for name in _SAME_NAME.split()},
    np.divide: pt.true_div,
    np.negative: pt.neg,
    np.absolute: pt.abs,
    np.remainder: pt.mod,
    np.degrees: pt.rad2deg,
    np.greater: pt.gt,
    np.greater_equal: pt.ge,
    np.less: pt.lt,
    np.less_equal: pt.le,
    np.sqrt: _sqrt,
    np.copysign: lambda x, sign: pt.where(sign < 0, -pt.abs(x), pt.abs(x)),
    np.nan_to_num: _finite,
    np.linalg.solve: _solve,
    np.linalg.inv: pt.linalg.inv,
    np.linalg.cholesky: pt.linalg.cholesky,
    np.linalg.eigvalsh: lambda x: pt.linalg.eigh(x)[0],
    np.linalg.svd: pt.linalg.svd,
    special.expit: pt.sigmoid,
    special.gammaln: pt.gammaln,
    special.kve: _kve,
}


class Symbolic(Expression):
    """A variable of PyTensor that behaves as the NumPy array `value` does."""

    def __init__(self, tensor: Any, value: Array) -> None:
        self.value, tensor = np.asarray(value), pt.as_tensor(tensor)
        self.tensor = tensor if tensor.type.shape == self.shape else pt.specify_shape(tensor, self.shape)

    mT = property(lambda self: _apply(lambda x: x.mT, None, self))

    def rule(self, function: Callable[..., Array]) -> Callable[..., Array]:
        if function not in _TRANSLATIONS:
            raise TypeError(f"{function.__name__} has no counterpart in PyTensor here")
        translated = partial(_apply, function, _TRANSLATIONS[function])
        if not isinstance(function, np.ufunc):
            return translated
        return lambda *args: translated(*(x if isinstance(x, Symbolic) else np.asarray(x) for x in args))

    def __iter__(self) -> Iterator["Symbolic"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Symbolic":
        return _apply(operator.getitem, None, self, _positions(index))

    def __setitem__(self, index: Any, values: Any) -> None:
        def replaced(x: Any, index: Any, values: Any) -> Any:
            x = x.copy()
            x[index] = values
            return x

        changed = _apply(replaced, lambda x, at, new: x[at].set(new), self, _positions(index), values)
        vars(self).update(vars(changed))

    def reshape(self, *shape: Any) -> "Symbolic":
        shape = self.value.reshape(*shape).shape
        return _apply(lambda x: x.reshape(shape), None, self)

    def astype(self, dtype: Any) -> "Symbolic":
        return _apply(lambda x: x.astype(np.dtype(dtype).name), None, self)

    def __bool__(self) -> bool:
        raise TypeError("a graph cannot branch on a parameter's value")

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in (np.shape, np.ndim, np.size):
            return function(self.value)
        if function in (np.zeros_like, np.empty_like):
            zeros = np.zeros_like(self.value, **kwargs)
            return Symbolic(pt.zeros(zeros.shape), zeros)
        if function is np.reshape:
            return self.reshape(*args[1:], *kwargs.values())
        return self.rule(function)(*args, **kwargs)


def tensor(x: Array) -> Tensor:
    """The variable behind a `Symbolic`, or the constant that an array is."""
    return x.tensor if isinstance(x, Symbolic) else pt.as_tensor(np.asarray(x, float))


def _apply(
    numeric: Callable[..., Any], symbolic: Callable[..., Any] | None, *args: Any, **kwargs: Any
) -> Any:
    with np.errstate(all="ignore"):
        example = numeric(*_unwrapped(args, "value"), **kwargs)
    found = (symbolic or numeric)(*_unwrapped(args, "tensor"), **kwargs)
    return tuple(map(Symbolic, found, example)) if isinstance(example, tuple) else Symbolic(found, example)


def _unwrapped(value: Any, part: str) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_unwrapped(item, part) for item in value)
    return getattr(value, part) if isinstance(value, Symbolic) else value


def _positions(index: Any) -> Any:
    """A mask as the positions that it marks."""
    return np.nonzero(index) if isinstance(index, np.ndarray) and index.dtype == bool else index
