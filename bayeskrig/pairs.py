"""Pairs of points, on which a term states its covariance element by element."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from bayeskrig.autodiff import Array
from bayeskrig.data.arrays import Floats, Integers, Points


@dataclass(frozen=True, eq=False)
class Pairs:
    """Point `i` of `a` with point `j` of `b`, for index arrays that broadcast to `shape`.

    One elementwise formula then serves a whole matrix (`outer`), its diagonal (`own`), and any list of
    blocks or lags. Geometry is computed once, and kept while the parameters change.
    """

    a: Points
    b: Points
    i: Integers
    j: Integers
    is_outer: bool = False
    # What terms have computed from these pairs alone.
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def outer(cls, a: Points, b: Points | None = None) -> "Pairs":
        """Every point of `a` with every point of `b`. It is kept with `a`, so put the short-lived first."""
        b = a if b is None else b
        if b not in a.memo:
            a.memo[b] = cls(a, b, np.arange(len(a))[:, None], np.arange(len(b))[None, :], True)
        return a.memo[b]

    @classmethod
    def own(cls, points: Points) -> "Pairs":
        """Each point with itself."""
        if "own" not in points.memo:
            points.memo["own"] = cls(points, points, np.arange(len(points)), np.arange(len(points)))
        return points.memo["own"]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.i.shape, self.j.shape)

    @cached_property
    def distance(self) -> Floats:
        if self.is_outer:
            return cdist(self.a.position, self.b.position)
        return np.linalg.norm(self.a.position[self.i] - self.b.position[self.j], axis=-1)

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
        return self.inner(
            (self.a.response[:, None] == count) @ matrix, (self.b.response[:, None] == count) * 1.0
        )

    def within(self, variance: Array) -> Array:
        """A response's own variance for pairs of one response, and zero for the others."""
        return variance if np.ndim(variance) == 0 else self.between(np.diag(variance))

    def inner(self, left: Array, right: Array) -> Array:
        """The inner product of each pair's rows, from a matrix for `a` and one for `b`."""
        return left @ right.T if self.is_outer else (left[self.i] * right[self.j]).sum(axis=-1)
