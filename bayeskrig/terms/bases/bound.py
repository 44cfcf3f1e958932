"""Bases fixed to a data set, one for each response, as functions of the user's coordinates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.core.errors import InputError
from bayeskrig.data.coordinates import SAME_SITE, Chart
from bayeskrig.terms.bases.base import Basis
from bayeskrig.terms.bases.bspline import BSpline
from bayeskrig.terms.bases.thin_plate import MultiResolution

_CHUNK = 4096
# With more sites than this to a knot, it hardly matters to a fit whether a knot is itself a site.
_SITES_PER_KNOT = 5


@dataclass(frozen=True, eq=False)
class Placed:
    """One response's basis. With a `centre`, it lives on the map in km around that longitude and latitude."""

    basis: Basis | Callable[[Floats], Floats]
    size: int
    centre: Floats | None = None
    # Whether its size was chosen for the user.
    tuned: bool = False

    @classmethod
    def at(cls, basis: Any, sites: Points) -> Self:
        if isinstance(basis, type) or not callable(basis):
            raise InputError(
                f"basis is {basis!r}. Give one such as bk.Bisquare(), a function from coordinates "
                "to a matrix with a row for each site, or one of these for each response."
            )
        placed = cls(basis, 0)
        if isinstance(basis, Basis):
            geographic = sites.position.shape != sites.plane.shape
            if geographic and not (isinstance(basis, BSpline) and basis.knots):
                placed = cls(basis, 0, Chart.around(sites.coords, True).centre)
            placed = replace(placed, basis=basis.place(placed.project(sites.coords), placed.project))
        return replace(placed, size=placed(sites.coords[:2]).shape[1])

    @property
    def nested(self) -> bool:
        """Whether its size is still to be chosen."""
        return isinstance(self.basis, MultiResolution) and self.basis.size == "cv"

    def cut(self, size: int | None) -> Self:
        """The basis with its size chosen, if that was open."""
        return self.resized(min(size, self.size)) if self.nested and size else self

    def resized(self, size: int) -> Self:
        """As many of the leading functions of a `MultiResolution` as there are, up to `size`."""
        assert isinstance(self.basis, MultiResolution)
        basis = MultiResolution(size, self.basis.knots)
        return type(self)(basis, basis(basis.anchors[:1]).shape[1], self.centre, tuned=True)

    def has_knots_at(self, coords: Floats) -> bool:
        """Whether it is a `MultiResolution` with a knot at a good share of these sites."""
        knots = len(self.basis.knots) if isinstance(self.basis, MultiResolution) else 0
        least = len(coords) / _SITES_PER_KNOT
        return least <= knots and least <= int(self._knots_at(coords).sum())

    def without_knots_at(self, coords: Floats) -> Self:
        """A `MultiResolution` less its knots at these sites, with as many functions to a knot as before."""
        if not isinstance(self.basis, MultiResolution):
            return self
        kept = ~self._knots_at(coords)
        if kept.sum() < 2:
            return self
        size = max(round(self.size * kept.mean()), min(self.size, coords.shape[1] + 1))
        return replace(self, basis=MultiResolution(size, self.basis.knots[kept])).resized(size)

    def _knots_at(self, coords: Floats) -> NDArray[np.bool_]:
        assert isinstance(self.basis, MultiResolution)
        knots = self.basis.anchors
        return KDTree(self.project(coords)).query(knots)[0] <= SAME_SITE * np.ptp(knots, axis=0).max()

    def project(self, coords: Floats) -> Floats:
        return coords if self.centre is None else Chart(True, self.centre, coords).locate(coords)[1]

    def at_points(self, points: Points) -> Floats:
        return self(points.coords)

    def __call__(self, coords: Floats) -> Floats:
        if isinstance(self.basis, Basis):
            return self.basis(self.project(coords))[:, : self.size or None]
        values = np.asarray(self.basis(coords.copy()), float)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or not values.size or values.shape != (len(coords), self.size or values.shape[1]):
            raise InputError(
                f"the basis function returned the shape {values.shape} for {len(coords)} sites. "
                "It must return a row for each site, and always the same number of columns."
            )
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise InputError(
                f"the basis function is not finite at {coords[~finite][0].tolist()}. Define it there."
            )
        return values


@dataclass(frozen=True, eq=False)
class Bases:
    """The block-diagonal F: each response has its own columns."""

    each: tuple[Placed, ...]

    @classmethod
    def at(cls, given: Any, responses: tuple[str, ...], sites: Points) -> Self:
        """From one basis for all responses, or a list or a dictionary with one for each."""
        if isinstance(given, Mapping):
            if set(given) != set(responses):
                raise InputError(
                    f"basis names {list(given)}, but needs each of the responses {list(responses)}."
                )
            given = [given[name] for name in responses]
        if isinstance(given, str) or not isinstance(given, Sequence):
            return cls((Placed.at(MultiResolution() if given is None else given, sites),) * len(responses))
        if len(given) != len(responses):
            raise InputError(
                f"basis lists {len(given)} bases, but needs one for each of the responses {list(responses)}. "
                "To let cross-validation choose among bases, give them as candidates."
            )
        return cls(tuple(Placed.at(basis, sites) for basis in given))

    def __str__(self) -> str:
        names = (getattr(placed.basis, "__name__", type(placed.basis).__name__) for placed in self.each)
        return ", ".join(dict.fromkeys(names))

    def cut(self, size: int | None) -> Self:
        cuts = {placed: placed.cut(size) for placed in self.each}
        return type(self)(tuple(cuts[placed] for placed in self.each))

    def grown(self, least: int, most: int) -> Self:
        """The bases with each size that was chosen for the user doubled, within bounds. None shrinks."""
        sizes = {p: max(p.size, min(max(2 * p.size, least), most)) for p in self.each if p.tuned}
        grown = {placed: placed.resized(size) for placed, size in sizes.items()}
        return type(self)(tuple(grown.get(placed, placed) for placed in self.each))

    def has_knots_at(self, coords: Floats) -> bool:
        return any(placed.has_knots_at(coords) for placed in self.each)

    def without_knots_at(self, coords: Floats) -> Self:
        fewer = {placed: placed.without_knots_at(coords) for placed in set(self.each)}
        return type(self)(tuple(fewer[placed] for placed in self.each))

    def limited(self, size: int) -> Self:
        """The bases, with sizes that are still open kept to at most this."""
        return type(self)(tuple(replace(p, size=min(p.size, size)) if p.nested else p for p in self.each))

    @cached_property
    def owner(self) -> Integers:
        """The response of each column."""
        return np.repeat(np.arange(len(self.each)), [placed.size for placed in self.each])

    def shared(self, other: "Bases") -> Floats:
        """Ones where a function is also one of `other`, which are these bases cut to other sizes."""
        blocks = (np.eye(a.size, b.size) for a, b in zip(self.each, other.each, strict=True))
        return linalg.block_diag(*blocks)

    def combine(self, points: Points, weights: Floats) -> Floats:
        """F times a matrix, without ever holding all of F."""
        values = np.empty((len(points), weights.shape[1]))
        for response, placed in enumerate(self.each):
            for rows in _chunks(np.flatnonzero(points.response == response)):
                values[rows] = points[rows].mean_of(placed.at_points) @ weights[self.owner == response]
        return values

    def overlap(self, coords: Floats) -> Floats:
        """The mean over sites of the product of any two functions, of the same response or not."""
        values = np.hstack([placed(coords) for placed in self.each])
        return values.T @ values / len(coords)

    def own(self, matrix: Floats) -> Floats:
        """The blocks of a K × K matrix that lie within a response."""
        return matrix * (self.owner[:, None] == self.owner)


def _chunks(rows: Integers) -> Iterator[Integers]:
    return (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))
