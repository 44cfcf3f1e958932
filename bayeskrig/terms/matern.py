"""The Matérn correlation function and its derivatives."""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, kve

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array, Pullback, is_constant, primitive
from bayeskrig.core.cubics import interpolate
from bayeskrig.core.decay import decay

# Bessel functions are slow, so a large array is interpolated between these values of log(x), to 1e-9.
_NODES = np.linspace(-24.0, 6.0, 2048)
_STEP = _NODES[1] - _NODES[0]


def matern(x: Array, nu: Array) -> Array:
    """2^(1-ν) x^ν K_ν(x) / Γ(ν), at distances x in units of the range."""
    if is_constant(nu) and nu in (0.5, 1.5, 2.5):
        return decay(x) if nu == 0.5 else decay(x) * (1 + x if nu == 1.5 else 1 + x + x * x / 3)
    return _matern(x, nu)


def _bessel(log_x: Floats, nu: float, order: float, power: float) -> Floats:
    """2^(1-ν) x^power K_order(x) / Γ(ν)."""
    x = np.exp(log_x)
    return np.exp((1 - nu) * np.log(2) - gammaln(nu) + power * log_x - x) * kve(order, x)


def _value(log_x: Floats, nu: float) -> Floats:
    # The Bessel function overflows only where the correlation is 1 to working precision.
    with np.errstate(all="ignore"):
        return np.nan_to_num(_bessel(log_x, nu, nu, nu), nan=1.0, posinf=1.0)


def _slope(log_x: Floats, nu: float) -> Floats:
    """The derivative in log(x)."""
    with np.errstate(all="ignore"):
        return -np.nan_to_num(_bessel(log_x, nu, nu - 1, nu + 1), nan=0.0, posinf=0.0)


def _by_smoothness(log_x: Floats, nu: float) -> Floats:
    step = 1e-5 * nu
    return (_value(log_x, nu + step) - _value(log_x, nu - step)) / (2 * step)


@primitive
def _matern(x: Floats, nu: float) -> tuple[Floats, Pullback]:
    apart = x > 0
    log_x = np.clip(np.log(np.where(apart, x, 1.0)), _NODES[0], _NODES[-1] - 1e-9)
    evaluate = _interpolator(log_x) if np.size(x) > len(_NODES) // 2 else lambda f, nu: f(log_x, nu)
    return np.where(apart, evaluate(_value, nu), 1.0), lambda g: (
        lambda: g * evaluate(_slope, nu) / np.where(apart, x, np.inf),
        lambda: np.vdot(g * apart, evaluate(_by_smoothness, nu)),
    )


def _interpolator(log_x: Floats) -> Callable[..., Floats]:
    """Cubic interpolation, from the four nodes around each point."""
    position = (log_x - _NODES[0]) / _STEP
    cell = np.clip(position.astype(np.intp), 1, len(_NODES) - 3)
    t = position - cell
    # Only the nodes that these points lie between are worth a Bessel function.
    first, last = (cell.min(), cell.max()) if is_constant(cell) else (1, len(_NODES) - 3)
    nodes, cell = _NODES[first - 1 : last + 3], cell - first
    # Adding zeros makes a table of constants into something that the graph's cells can index.
    zeros = np.zeros_like(log_x, shape=len(nodes))
    return lambda function, nu: interpolate(function(nodes, nu) + zeros, cell, t)
