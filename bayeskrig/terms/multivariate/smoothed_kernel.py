"""A kernel's correlation, averaged over a Gaussian displacement.

A Matérn is a mixture of Gaussian kernels: ρ(x) = E exp(-x² / 4G), with G ~ Gamma(ν). Averaged over a
displacement of variance v along each of d axes, exp(-x² / c) becomes (1 + 2v / c)^(-d/2) exp(-x² / (c + 2v)).
So no grid over space is needed, only a sum over G, which the trapezoid rule in log G gives to 1e-8.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.autodiff import Array, Expression, Pullback, primitive, untraced
from bayeskrig.core.cubics import cubics, interpolate
from bayeskrig.core.parameters import Params
from bayeskrig.terms.stationary import Gaussian, Kernel, Matern

# The spacing of the table, in log(x² + v), from which a large array is interpolated.
_STEP = 0.025
# The PyMC graph has one set of nodes for all parameters: enough for ν up to 5 and blurs down to 1e-3 ranges.
_ALL_NODES = np.arange(3.7, -32.0, -0.3), 0.3


def blurred(kernel: Kernel, params: Params, distance: Array, variance: Array) -> Array:
    """E ρ(|h + Z|), where |h| is `distance` and Z is normal with `variance` along each axis."""
    scale, n_dims = params[kernel.key("range")] ** -2.0, kernel.domain.n_dims
    square, variance = np.square(distance) * scale, variance * scale
    if isinstance(kernel, Gaussian):
        return (1 + 2 * variance) ** (-n_dims / 2) * np.exp(square / (-1 - 2 * variance))
    nu = params[kernel.key("nu")] if isinstance(kernel, Matern) else 0.5
    in_graph = any(isinstance(x, Expression) for x in (nu, variance, square))
    log_g, step = _ALL_NODES if in_graph else _nodes(untraced(nu), untraced(variance), n_dims)
    spread = 4 * np.exp(log_g)
    density = step * np.exp(nu * log_g - spread / 4 - gammaln(nu))
    weights = density * (1 + 2 * variance / spread) ** (-n_dims / 2)
    decay = -1 / (spread + 2 * variance)

    def mixture(x: Array) -> Array:
        return np.exp(x.reshape(-1, 1) * decay) @ weights

    if in_graph:
        return mixture(square).reshape(square.shape)
    return _tabulated(mixture, square, untraced(variance))


def _nodes(nu: float, variance: float, n_dims: int) -> tuple[Floats, float]:
    """Values of log G, down to where the gamma density and the blur together leave no weight."""
    step = 0.45 / np.sqrt(1 + nu / 4)
    lowest = max(-20 / nu, (n_dims / 2 * np.log(variance / 2) - 20) / (nu + n_dims / 2), -200.0)
    return np.arange(np.log(25 + 3 * nu), min(lowest, -2.0), -step), step


def _tabulated(function: Callable[[Array], Array], square: Array, offset: float) -> Array:
    """A function of x² that is smooth in log(x² + offset), from a table if that is shorter."""
    position = np.log1p(square / offset) / _STEP + 1
    count = untraced(position).max() + 3
    if not count < square.size:
        return function(square.reshape(-1)).reshape(square.shape)
    return _interpolate(function(offset * np.expm1(_STEP * (np.arange(count) - 1))), position)


# From four entries to their cubic's coefficients.
_LAGRANGE = np.vstack(cubics(np.eye(4)))


@primitive
def _interpolate(table: Floats, position: Floats) -> tuple[Floats, Pullback]:
    cell = position.astype(np.intp) - 1
    t = position - cell - 1
    _, linear, square, cubic = cubics(table)
    return interpolate(table, cell, t), lambda g: (
        lambda: _to_table(g.ravel(), t.ravel(), cell.ravel(), len(table)),
        lambda: g * (linear[cell] + t * (2 * square[cell] + 3 * t * cubic[cell])),
    )


def _to_table(g: Floats, t: Floats, cell: Integers, size: int) -> Floats:
    moments = []
    for _ in range(4):
        moments.append(np.bincount(cell, g, size - 3))
        g = g * t
    return sum(np.pad(row, (k, 3 - k)) for k, row in enumerate(_LAGRANGE.T @ moments))  # type: ignore[return-value]
