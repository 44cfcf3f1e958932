"""The functions in which local parameters are expanded."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.terms.bases.base import spread_out
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.matern import matern

# The range of a drift, as a share of the data's extent. On six station networks 0.5 predicted a little better
# than 0.15, and 0.06 clearly worse.
_RANGE = 0.5
# On a square, these many functions hold more than 99% of a drift's variance.
_FUNCTIONS, _KNOTS = 40, 150
# Points whose correlations with the knots are held at once.
_CHUNK = 5000


@dataclass(frozen=True, eq=False)
class DriftBasis:
    """The leading eigenfunctions of a Matérn field with ν = 3/2, by Nyström's method.

    With standard normal weights they sum to a field with mean 0 and expected mean square 1 over the knots.
    """

    knots: Floats
    range: float
    centre: Floats
    weights: Floats

    @classmethod
    def over(cls, domain: Domain) -> Self:
        position = domain.sites.position
        knots, reach = position[spread_out(position, _KNOTS)], _RANGE * domain.extent
        kernel = matern(cdist(knots, knots) / reach, 1.5)
        centre = kernel.mean(axis=0)
        values, vectors = np.linalg.eigh(kernel - centre - centre[:, None] + centre.mean())
        size = min(_FUNCTIONS, int(np.count_nonzero(values > 1e-8 * values[-1])))
        values, vectors = values[::-1][:size], vectors[:, ::-1][:, :size]
        # An eigenvector's sign is arbitrary, and a weight's meaning must not be.
        vectors = vectors * np.sign(np.sqrt(np.arange(len(knots))) @ vectors + 1e-300)
        return cls(knots, reach, centre, vectors / np.sqrt(values * values.sum() / len(knots)))

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    def __call__(self, points: Points) -> Floats:
        return points.kept(self, lambda: self._at(points.position))

    def _at(self, position: Floats) -> Floats:
        parts = np.array_split(position, len(position) // _CHUNK + 1)
        kernels = (matern(cdist(part, self.knots) / self.range, 1.5) for part in parts)
        return np.vstack([(kernel - self.centre) @ self.weights for kernel in kernels])


@dataclass(frozen=True, eq=False)
class SiteIndex:
    """The sites that have departures of their own."""

    position: Floats
    tolerance: float

    @property
    def size(self) -> int:
        return len(self.position)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.position)

    def __call__(self, points: Points) -> Integers:
        """The number of each point's site, or `size` for any other place."""
        search = partial(self._tree.query, points.position, distance_upper_bound=self.tolerance)
        return points.kept(self, search)[1]
