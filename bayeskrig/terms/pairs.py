"""Pairs of points, on which a term states its covariance element by element."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bayeskrig.core.arrays import Floats, Integers, Memoised, Points
from bayeskrig.core.autodiff import Array, Pullback, is_constant, primitive

# The covariance of two responses, given by number, on pairs that hold only those two. None stands for zero.
type CrossCovariance = Callable[[int, int, "Pairs"], Array | None]


# The sizes of a symmetric matrix at which its distinct distances repay sorting them.
_SORTED = range(60, 1000)


@dataclass(frozen=True, eq=False)
class Pairs(Memoised):
    """Point `i` of `a` with point `j` of `b`, for index arrays that broadcast to `shape`.

    One elementwise formula then serves a whole matrix (`outer`), its diagonal (`own`), and any list of
    blocks or lags. Geometry is computed once, and kept while the parameters change.
    """

    a: Points
    b: Points
    i: Integers
    j: Integers
    is_outer: bool = False

    @classmethod
    def outer(cls, a: Points, b: Points | None = None) -> "Pairs":
        """Every point of `a` with every point of `b`. It is kept with `a`, so put the short-lived first."""
        b = a if b is None else b
        return a.kept(b, lambda: cls(a, b, np.arange(len(a))[:, None], np.arange(len(b))[None, :], True))

    @classmethod
    def packed(cls, points: Points) -> "Pairs":
        """The lower triangle column by column, as LAPACK packs it."""
        return points.kept("packed", lambda: cls(points, points, *np.triu_indices(len(points))[::-1]))

    @classmethod
    def own(cls, points: Points) -> "Pairs":
        """Each point with itself."""
        return points.kept("own", lambda: cls(points, points, np.arange(len(points)), np.arange(len(points))))

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.i.shape, self.j.shape)

    @cached_property
    def distance(self) -> Floats:
        if self.is_outer:
            return cdist(self.a.position, self.b.position)
        axes = zip(self.a.position.T, self.b.position.T, strict=True)
        return np.sqrt(sum((x.take(self.i) - y.take(self.j)) ** 2 for x, y in axes))

    def of_distance(self, function: Callable[[Floats], Floats]) -> Floats:
        """An elementwise function of the distance, without evaluating a symmetric matrix's repeats."""
        if not (self.is_outer and self.a is self.b and len(self.a) in _SORTED):
            return function(self.distance)
        distinct, which = self.kept("distances", lambda: np.unique(self.distance, return_inverse=True))
        return function(distinct).take(which)

    @cached_property
    def lag(self) -> tuple[Floats, ...]:
        """The first point minus the second, along each axis of the plane."""
        return tuple(x[self.i] - y[self.j] for x, y in zip(self.a.plane.T, self.b.plane.T, strict=True))

    @cached_property
    def responses(self) -> tuple[Integers, Integers]:
        return self.a.response[self.i], self.b.response[self.j]

    @cached_property
    def same_time(self) -> Any:
        """Whether the two points share their time; plain `True` if all do."""
        same = self.a.time[self.i] == self.b.time[self.j]
        return True if same.all() else same

    def covariate(self, name: str) -> tuple[Floats, Floats]:
        return self.a.covariates[name][self.i], self.b.covariates[name][self.j]

    def between(self, matrix: Array) -> Array:
        """The entry of a responses × responses matrix that belongs to each pair."""
        count = np.arange(len(matrix))
        left, right = (points.response[:, None] == count for points in (self.a, self.b))
        return self.inner(left @ matrix, right * 1.0)

    def within(self, variance: Array) -> Array:
        """A response's own variance for pairs of one response, and zero for the others."""
        return variance if np.ndim(variance) == 0 else self.between(np.diag(variance))

    def inner(self, left: Array, right: Array) -> Array:
        """The inner product of each pair's rows, from a matrix for `a` and one for `b`."""
        return left @ right.T if self.is_outer else (left[self.i] * right[self.j]).sum(axis=-1)

    def by_response(self, cross_covariance: CrossCovariance) -> Array:
        """A covariance that is stated for one pair of responses at a time.

        Responses measured at the same sites are handed the same `Pairs`, so a function cached on them runs
        once. It may use their `distance`, `lag` and `covariate` only.
        """
        found = [(block, cross_covariance(block.first, block.second, block.pairs)) for block in self._blocks]
        found = [(block, value) for block, value in found if value is not None]
        return _assemble(*(value for _, value in found), blocks=[block for block, _ in found], pairs=self)

    def moved(self, offset: Array) -> "Pairs":
        """These pairs with `offset`, which may be traced, added to each lag. Distances are on the plane."""
        moved = Pairs(self.a, self.b, self.i, self.j, self.is_outer)
        lag = tuple(along + offset[axis] for axis, along in enumerate(self.lag))
        vars(moved).update(lag=lag, distance=_length(*lag))
        return moved

    @cached_property
    def planar(self) -> "Pairs":
        """These pairs with distances on the plane, as `moved` has them."""
        return self.moved(np.zeros(len(self.lag)))

    def scatter(self, chosen: Integers, matrix: Array) -> Array:
        """`between` at a few flat positions, and zero elsewhere."""
        first, second = (np.broadcast_to(r, self.shape).flat[chosen] for r in self.responses)
        return _scatter(matrix[first, second], chosen=chosen, shape=self.shape)

    @cached_property
    def _blocks(self) -> list["_Section"]:
        return list(_matrix_blocks(self.a, self.b) if self.is_outer else _listed_blocks(self))


class _Section(NamedTuple):
    """The pairs of two responses, their place in the whole, and that of their transpose if it is implied."""

    first: int
    second: int
    pairs: Pairs
    place: Any
    mirror: Any = None


def _matrix_blocks(a: Points, b: Points) -> Iterator[_Section]:
    shared: dict[tuple[Points, Points], Pairs] = {}
    for first, rows, left in a.kept(_groups, partial(_groups, a)):
        for second, columns, right in b.kept(_groups, partial(_groups, b)):
            if a is b and second < first:
                continue
            if (left, right) not in shared:
                i, j = np.ogrid[: len(left), : len(right)]
                shared[left, right] = Pairs(left, right, i, j, is_outer=True)
            mirror = _place(columns, rows) if a is b and first != second else None
            yield _Section(first, second, shared[left, right], _place(rows, columns), mirror)


def _listed_blocks(pairs: Pairs) -> Iterator[_Section]:
    i, j = (index.ravel() for index in np.broadcast_arrays(pairs.i, pairs.j))
    left, right = pairs.a.response[i], pairs.b.response[j]
    for first in np.unique(left).tolist():
        for second in np.unique(right[left == first]).tolist():
            chosen = np.flatnonzero((left == first) & (right == second))
            block = Pairs(pairs.a, pairs.b, i[chosen], j[chosen])
            yield _Section(first, second, block, np.unravel_index(chosen, pairs.shape))


def _groups(points: Points) -> list[tuple[int, Integers, Points]]:
    """Each response with its entries and its sites, which are one object for responses that share them."""
    groups: list[tuple[int, Integers, Points]] = []
    for response in np.unique(points.response).tolist():
        own = points[entries := np.flatnonzero(points.response == response)]
        groups.append((response, entries, next((old for *_, old in groups if _alike(old, own)), own)))
    return groups


def _alike(a: Points, b: Points) -> bool:
    same = (np.array_equal(values, b.covariates[name]) for name, values in a.covariates.items())
    return np.array_equal(a.position, b.position) and all(same)


def _place(rows: Integers, columns: Integers) -> tuple[Any, Any]:
    """An index for these rows and columns, with slices where they are evenly spaced."""
    down, across = _as_slice(rows), _as_slice(columns)
    if down is None and across is None:
        return rows[:, None], columns
    return down or rows, across or columns


def _as_slice(index: Integers) -> slice | None:
    steps = np.unique(np.diff(index))
    return slice(index[0], index[-1] + 1, steps.max(initial=1)) if len(steps) < 2 else None


@primitive
def _assemble(*values: Any, blocks: list[_Section], pairs: Pairs) -> tuple[Floats, Pullback]:
    model = next((value for value in values if not is_constant(value)), 0.0)
    whole = (np.empty_like if len(blocks) == len(pairs._blocks) else np.zeros_like)(model, shape=pairs.shape)
    for block, value in zip(blocks, values, strict=True):
        whole[block.place] = value
        if block.mirror:
            whole[block.mirror] = value.T
    return whole, lambda g: [
        g[block.place] + g[block.mirror].T if block.mirror else np.ascontiguousarray(g[block.place])
        for block in blocks
    ]


@primitive
def _scatter(values: Floats, *, chosen: Integers, shape: tuple[int, ...]) -> tuple[Floats, Pullback]:
    whole = np.zeros_like(values, shape=prod(shape))
    whole[chosen] = values
    return whole.reshape(shape), lambda g: (g.flat[chosen],)


@primitive
def _length(*lag: Floats) -> tuple[Floats, Pullback]:
    length = np.sqrt(sum(along * along for along in lag))

    def pullback(g: Floats) -> list[Floats]:
        scaled = g / np.where(length > 0, length, np.inf)
        return [scaled * along for along in lag]

    return length, pullback
