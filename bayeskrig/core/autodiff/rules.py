"""The derivatives of the NumPy functions that terms may use."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff.tape import RULES, Array, Pullback, primitive, untraced

type Rule = tuple[Array, Pullback]
type Slope = Callable[[Floats, Floats], Floats | float]

# Each function's slope, given its argument x and its value y. The root's is taken as zero at zero, where a
# distance between a point and itself does not move.
_SLOPES: dict[Any, Slope] = {
    np.negative: lambda x, y: -1.0,
    np.absolute: lambda x, y: np.sign(x),
    np.square: lambda x, y: 2 * x,
    np.sqrt: lambda x, y: 0.5 / np.where(y > 0, y, np.inf),
    np.exp: lambda x, y: y,
    np.log: lambda x, y: 1 / x,
    np.log1p: lambda x, y: 1 / (1 + x),
    np.sin: lambda x, y: np.cos(x),
    np.cos: lambda x, y: -np.sin(x),
    np.tanh: lambda x, y: 1 - y * y,
    special.expit: lambda x, y: y * (1 - y),
    special.gammaln: lambda x, y: special.digamma(x),
}


def _elementwise(function: np.ufunc, slope: Slope) -> Callable[..., Array]:
    def rule(x: Floats) -> Rule:
        y = function(x)
        return y, lambda g: (g * slope(x, y),)

    return primitive(rule)


RULES.update({function: _elementwise(function, slope) for function, slope in _SLOPES.items()})


def _differentiates(function: Any) -> Callable[[Callable[..., Rule]], Callable[..., Array]]:
    return lambda rule: RULES.setdefault(function, primitive(rule))


def _product(g: Floats, other: Floats, operand: Floats) -> Array:
    """g × other, summed at once for a scalar operand, which saves a pass over a large matrix."""
    if getattr(operand, "ndim", 0) == 0 and getattr(other, "ndim", 0) > 0:
        return np.vdot(g, other)
    return g * other


# The rules of one line: each gives the value, and its pullback.
_BRIEF: dict[Any, Callable[..., Rule]] = {
    np.add: lambda a, b: (a + b, lambda g: (g, g)),
    np.subtract: lambda a, b: (a - b, lambda g: (g, lambda: -g)),
    np.multiply: lambda a, b: (a * b, lambda g: (lambda: _product(g, b, a), lambda: _product(g, a, b))),
    np.minimum: lambda a, b: (np.minimum(a, b), lambda g: (lambda: g * (a <= b), lambda: g * (a > b))),
    np.maximum: lambda a, b: (np.maximum(a, b), lambda g: (lambda: g * (a >= b), lambda: g * (a < b))),
    np.where: lambda mask, a, b: (
        np.where(mask, a, b),
        lambda g: (None, lambda: g * mask, lambda: g * ~mask),
    ),
    np.transpose: lambda x: (x.T, lambda g: (g.T,)),
    np.reshape: lambda x, shape: (np.reshape(x, shape), lambda g: (np.reshape(g, np.shape(x)), None)),
    np.diag: lambda x: (np.diag(x), lambda g: (np.diag(g),)),
}
RULES.update({function: primitive(rule) for function, rule in _BRIEF.items()})


@_differentiates(np.divide)
def _divide(a: Floats, b: Floats) -> Rule:
    y = a / b
    return y, lambda g: (lambda: g / b, lambda: -_product(g, y, b) / b)


@_differentiates(np.power)
def _power(a: Floats, b: Floats) -> Rule:
    y = a**b
    return y, lambda g: (lambda: g * b * a ** (b - 1), lambda: g * special.xlogy(y, a))


@_differentiates(np.matmul)
def _matmul(a: Floats, b: Floats) -> Rule:
    if b.ndim == 1:
        return a @ b, lambda g: (lambda: np.multiply.outer(g, b), lambda: np.tensordot(g, a, a.ndim - 1))
    if a.ndim == 1:
        return a @ b, lambda g: (lambda: b @ g, lambda: np.outer(a, g))
    return a @ b, lambda g: (lambda: g @ b.mT, lambda: a.mT @ g)


@primitive
def _sum(x: Array, *, axis: int | tuple[int, ...] | None, keepdims: bool) -> Rule:
    def pullback(g: Floats) -> Sequence[Array]:
        spread = g if axis is None or keepdims else np.expand_dims(g, axis)
        return (np.broadcast_to(spread, np.shape(x)),)

    return np.sum(x, axis, keepdims=keepdims), pullback  # type: ignore[call-overload]


@_differentiates(np.cumsum)
def _cumsum(x: Floats, *, axis: int = 0) -> Rule:
    return np.cumsum(x, axis), lambda g: (np.flip(np.cumsum(np.flip(g, axis), axis), axis),)


@_differentiates("getitem")
def _getitem(x: Floats, *, index: Any) -> Rule:
    def pullback(g: Floats) -> Sequence[Array]:
        source = np.arange(x.size).reshape(x.shape)[index]
        return (np.bincount(np.ravel(source), np.ravel(g), x.size).reshape(x.shape),)

    return x[index], pullback


@_differentiates(np.linalg.solve)
def _solve(a: Floats, b: Floats) -> Rule:
    y = np.linalg.solve(a, b)

    def pullback(g: Floats) -> Sequence[Array]:
        pulled = np.linalg.solve(a.T, g)
        return lambda: -pulled.reshape(len(a), -1) @ y.reshape(len(a), -1).T, pulled

    return y, pullback


@_differentiates(np.linalg.cholesky)
def _cholesky(a: Floats) -> Rule:
    root = np.linalg.cholesky(a)

    def pullback(g: Floats) -> Sequence[Array]:
        inner = np.tril(root.T @ g)
        inverse = np.linalg.inv(root)
        return (inverse.T @ (inner + inner.T - np.diag(np.diag(inner))) @ inverse / 2,)

    return root, pullback


@primitive
def _concatenate(*parts: Floats, axis: int) -> Rule:
    ends = np.cumsum([part.shape[axis] for part in parts])[:-1]
    return np.concatenate(parts, axis), lambda g: np.split(g, ends, axis)


@primitive
def _stack(*parts: Floats, axis: int) -> Rule:
    return np.stack(parts, axis), lambda g: list(np.moveaxis(g, axis, 0))


def _mean(x: Array, axis: int | None = None) -> Array:
    return x.sum(axis) / (x.size if axis is None else x.shape[axis])


# These pass on their arguments in another form, or need no derivative of their own.
RULES |= {
    np.sum: lambda x, axis=None, keepdims=False: _sum(x, axis=axis, keepdims=keepdims),
    np.concatenate: lambda parts, axis=0: _concatenate(*parts, axis=axis),
    np.stack: lambda parts, axis=0: _stack(*parts, axis=axis),
    np.mean: _mean,
    np.sort: lambda x: x[np.argsort(untraced(x))],
    np.outer: lambda a, b: a[:, None] * b[None, :],
    np.shape: lambda x: np.shape(untraced(x)),
    np.ndim: lambda x: np.ndim(untraced(x)),
}
