"""Change of support: a kernel's mean over two polygons, or over a polygon and a point.

That is a sum over all pairs of their nodes. A stationary kernel is interpolated by cubics between a few
hundred lags, which turns the sum into weights on those lags. The weights hold no parameter, so they are
found once, and each likelihood then costs about as much as it does with points.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Integers, Points, unique_rows
from bayeskrig.core.autodiff import Array, primitive_for
from bayeskrig.core.memory import require
from bayeskrig.terms.pairs import Pairs

# The lags are even in the fourth root of the distance, with this many within the data's extent. If direction
# matters, they go round half a circle.
_RADII, _ANGLES = 150, 48


def mean_correlation(
    at_points: Callable[[Pairs], Array], pairs: Pairs, extent: float, isotropic: bool
) -> Array:
    """From the correlation between points, which alone serves where neither of a pair is a polygon."""
    unit, angles = extent / _RADII**4, 1 if isotropic else _ANGLES
    lags, weights, which = pairs.kept((mean_correlation, angles), lambda: _tabulated(pairs, unit, angles))
    return _weighted(at_points(lags), weights=weights)[which] + at_points(pairs) * (which == 0)


def _tabulated(pairs: Pairs, unit: float, angles: int) -> tuple[Pairs, sparse.csr_array, Integers]:
    """The lags, a row of weights for each distinct pair, and each pair's row. Row 0 is that of two points."""
    from bayeskrig.terms.lag_weights import lag_weights

    both = pairs.a.join(pairs.b)
    first, site = unique_rows(*both.position.T)
    i, j, sites = site[pairs.i], site[len(pairs.a) + pairs.j], both[first]
    codes = (1 + np.minimum(i, j) * len(sites) + np.maximum(i, j)) * (
        sites.is_polygon[i] | sites.is_polygon[j]
    )
    codes, which = np.unique(np.append(0, codes), return_inverse=True)
    what = f"the covariances of {len(codes):,} pairs of polygons and points"
    require(
        len(codes) * (3000.0 if angles > 1 else 300.0), what, "Use fewer polygons, or an isotropic kernel."
    )
    nodes, shares = sites.at_nodes
    places = np.ascontiguousarray(nodes.plane if angles > 1 else nodes.position) / unit
    radii = np.arange(np.linalg.norm(np.ptp(places, axis=0)) ** 0.25 + 4) ** 4
    found = lag_weights(
        places, shares.data, shares.indptr, *np.divmod(codes[1:] - 1, len(sites)), len(radii), angles
    )
    turns = np.pi * np.arange(angles) / angles
    lags = (unit * radii[:, None, None] * np.column_stack([np.cos(turns), np.sin(turns)])).reshape(-1, 2)
    zeros = np.zeros(len(lags), np.intp)
    ends = Points(lags, lags, lags, zeros, zeros)
    weights = sparse.csr_array(found, (len(codes), len(lags)))
    return Pairs(ends, ends, np.arange(len(lags)), zeros), weights, which[1:].reshape(pairs.shape)


def _by_running_sums(values: Array, *, weights: sparse.csr_array) -> Array:
    sums = np.concatenate([np.zeros(1), np.cumsum(values[weights.indices] * weights.data)])
    return sums[weights.indptr[1:]] - sums[weights.indptr[:-1]]


@primitive_for(_by_running_sums)
def _weighted(values: Floats, *, weights: sparse.csr_array) -> tuple[Floats, Any]:
    return weights @ values, lambda g: (weights.T @ g,)
