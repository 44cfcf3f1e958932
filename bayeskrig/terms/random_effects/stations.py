"""The stations of a network, in the order in which each is regressed on its neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayeskrig.core.arrays import Floats, Integers, Points, farthest_first, unique_rows


@dataclass(frozen=True, eq=False)
class Stations:
    """One entry for each response that is measured at each site, with the fields of `Points`.

    Row i of `neighbours` lists the nearest stations before i, and ends in -1 if there are too few.
    """

    coords: Floats
    position: Floats
    plane: Floats
    response: Integers
    neighbours: Integers

    @classmethod
    def of(cls, points: Points, neighbours: int) -> "Stations":
        """The distinct points in max-min order (Guinness, 2018), whatever the order of the rows."""
        points = points[unique_rows(*points.coords.T, points.response)[0]]
        first, site = unique_rows(*points.coords.T)
        distance = cdist(points.position[first], points.position[first])
        # On a grid many distances tie, and rounding error must not choose among them.
        distance = np.round(distance / distance.max(), 7)
        sites = farthest_first(lambda k: distance[k], int(np.argmin(distance.max(axis=1))), len(distance))
        order = np.argsort(np.argsort(sites)[site], kind="stable")
        points, site = points[order], site[order]
        earlier = np.tri(len(site), k=-1, dtype=bool)
        nearest = np.argsort(np.where(earlier, distance[np.ix_(site, site)], np.inf), axis=1, kind="stable")
        listed = np.where(earlier, nearest, -1)[:, : min(neighbours, len(site) - 1)]
        return cls(points.coords, points.position, points.plane, points.response, listed.copy())

    def __len__(self) -> int:
        return len(self.response)

    @cached_property
    def points(self) -> Points:
        return Points(self.coords, self.position, self.plane, self.response, np.zeros(len(self), np.intp))

    def find(self, points: Points, tolerance: float) -> Integers:
        """The station that each point is, or -1."""

        def make() -> Integers:
            index = np.full(len(points), -1)
            for response in np.unique(self.response):
                own, asked = np.flatnonzero(self.response == response), points.response == response
                distance, nearest = KDTree(self.position[own]).query(points.position[asked])
                index[asked] = np.where(distance <= tolerance, own[nearest], -1)
            return index

        return points.kept((self, "find"), make)
