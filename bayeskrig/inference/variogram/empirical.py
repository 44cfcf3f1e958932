"""Moment estimators of variograms and cross-covariances, over classes of lags, in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Observations, Points
from bayeskrig.kriging.regression import Regression

MAX_PAIRS = 20_000_000
# The most pairs held at once.
_BLOCK = 500_000
# Lags that rounding puts just past an edge, as on a grid, stay in the class that ends there.
_SLACK = 1e-9
type Kind = Literal["cross", "pseudo", "covariance"]
# Every estimator is the mean of a product; these are its two factors for pairs of entries.
type Multiplicands = Callable[[Integers, Integers], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Classes:
    """Lag classes: zero, then the intervals (edges[k], edges[k + 1]], in each direction if there are any.

    A direction, in degrees clockwise from north, takes the lags within `tolerance` of it, and the lag zero.
    """

    edges: Floats
    directions: tuple[float, ...] = ()
    tolerance: float = 90.0

    @property
    def shape(self) -> tuple[int, int]:
        return max(len(self.directions), 1), len(self.edges)

    def of_distance(self, distance: Floats) -> Integers:
        """The class of each distance, or -1 if it has none."""
        found = np.searchsorted(self.edges * (1 + _SLACK), distance)
        return np.where(distance == 0, 0, np.where((found == 0) | (found == len(self.edges)), -1, found))

    def sectors(self, lag: Floats) -> list[np.ndarray]:
        """For each direction, which lags point that way. A single axis counts as east."""
        north = lag[:, 1] if lag.shape[1] > 1 else np.zeros(len(lag))
        bearing, flat = np.degrees(np.arctan2(lag[:, 0], north)), (lag[:, 0] != 0) | (north != 0)
        turns = ((bearing - direction + self.tolerance + 1e-7) % 360 for direction in self.directions)
        return [flat & (turn < 2 * self.tolerance) for turn in turns]


class Means(NamedTuple):
    """For each class that has pairs: its direction's number, its size, mean distance and mean statistics."""

    sector: Integers
    pairs: Integers
    distance: Floats
    values: Floats


def class_means(
    a: Points,
    b: Points,
    classes: Classes,
    statistics: Callable[[Integers, Integers], Sequence[Floats]],
    *,
    with_itself: bool = False,
    max_pairs: float = MAX_PAIRS,
) -> Means:
    """Average `statistics(i, j)` over the pairs of `a[i]` and `b[j]`, whose lag runs from `a` to `b`.

    If `b` is `a`, a pair counts once, and a point pairs with itself only if `with_itself`.
    """
    n_sectors, n_lags = classes.shape
    nothing = np.zeros(0, np.intp)
    sums = np.zeros((2 + len(statistics(nothing, nothing)), n_sectors, n_lags))
    for i, j, distance in _close_pairs(a, b, classes.edges[-1] * (1 + _SLACK), max_pairs):
        lag_class = classes.of_distance(distance)
        once = (i <= j if with_itself else i < j) if b is a else True
        members = [once]
        if classes.directions:
            sectors = classes.sectors(b.plane[j] - a.plane[i])
            members = [inside | (once & (distance == 0)) for inside in sectors]
        for sector, inside in enumerate(members):
            kept = np.flatnonzero(inside & (lag_class >= 0))
            columns = None, distance[kept], *statistics(i[kept], j[kept])
            for total, weights in zip(sums, columns, strict=True):
                total[sector] += np.bincount(lag_class[kept], weights, n_lags)
    filled = sums[0] > 0
    means = sums[1:, filled] / sums[0, filled]
    return Means(np.nonzero(filled)[0], sums[0, filled].astype(np.intp), means[0], means[1:])


def _close_pairs(
    a: Points, b: Points, reach: float, max_pairs: float
) -> Iterator[tuple[Integers, Integers, Floats]]:
    """Blocks of the pairs within reach, from points of `a` taken in random order until there are enough."""
    if not (len(a) and len(b)):
        return
    # Time is one more axis, on which different times lie out of each other's reach.
    first, second = (np.column_stack([x.position, 2 * reach * x.time]) for x in (a, b))
    tree, step = KDTree(second), max(_BLOCK // int(np.bincount(b.time).max()), 1)
    order, found = np.random.default_rng(0).permutation(len(a)), 0.0
    for start in range(0, len(a), step):
        block = order[start : start + step]
        pairs = KDTree(first[block]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        yield block[pairs["i"]], pairs["j"], pairs["v"]
        found += len(pairs) / (2 if b is a else 1)
        if found >= max_pairs:
            return


def default_reach(points: Points) -> float:
    """A third of the diagonal of the box round the sites, as in gstat."""
    return float(np.linalg.norm(np.ptp(points.plane, axis=0))) / 3


def collocated(first: Observations, second: Observations) -> tuple[Integers, Integers]:
    """The entries of two responses that share a row, or failing that a site and a time."""
    _, i, j = np.intersect1d(first.row, second.row, return_indices=True)
    rest_i, rest_j = np.delete(np.arange(len(first)), i), np.delete(np.arange(len(second)), j)
    n_sites = max(first.site.max(), second.site.max()) + 1
    key_i, key_j = (x.points.time * n_sites + x.site for x in (first, second))
    _, more_i, more_j = np.intersect1d(key_i[rest_i], key_j[rest_j], return_indices=True)
    return np.concatenate([i, rest_i[more_i]]), np.concatenate([j, rest_j[more_j]])


def residuals(observations: Observations, n_responses: int) -> list[Observations]:
    """Each response's residuals from least squares."""
    left = replace(observations, values=Regression(observations).data[:, 0])
    return [left[left.points.response == j] for j in range(n_responses)]


def response_pairs(n_responses: int, ordered: bool) -> Iterator[tuple[int, int]]:
    return ((j, k) for j in range(n_responses) for k in range(0 if ordered else j, n_responses))


def estimate(
    first: Observations, second: Observations, classes: Classes, kind: Kind, robust: bool, max_pairs: float
) -> Means:
    """One variogram or covariance function of centred values. For a direct one, `second` is `first`."""
    a, b, u, v = first.points, second.points, first.values, second.values
    scales = (float(np.std(u)) or 1.0, float(np.std(v)) or 1.0)
    if kind == "cross" and second is not first:
        shared, other = collocated(first, second)
        a = b = a[shared]
        u, v = u[shared], v[other]
    factors = _factors(kind, u, v)
    scales = (1.0, 1.0) if kind == "pseudo" else scales

    def statistics(i: Integers, j: Integers) -> list[Floats]:
        x, y = factors(i, j)
        if not robust:
            return [x * y]
        return [np.sqrt(np.abs(x / scales[0] + sign * y / scales[1])) for sign in (1, -1)]

    means = class_means(a, b, classes, statistics, with_itself=kind == "covariance", max_pairs=max_pairs)
    if not robust:
        return means._replace(values=means.values[0])
    # E(xy) is a quarter of E(x + y)² - E(x - y)², and Cressie and Hawkins (1980) estimate each of those.
    plus, minus = means.values**4 / (0.457 + 0.494 / means.pairs)
    return means._replace(values=scales[0] * scales[1] * (plus - minus) / 4)


def _factors(kind: Kind, u: Floats, v: Floats) -> Multiplicands:
    half = np.sqrt(0.5)
    if kind == "cross":
        return lambda i, j: (half * (u[i] - u[j]), half * (v[i] - v[j]))
    if kind == "pseudo":
        return lambda i, j: (half * (u[i] - v[j]),) * 2
    return lambda i, j: (u[i], v[j])
