"""Patterns at many sites: a sparse measure of their roughness, and their values between the sites."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.terms.domain import Domain, Lattice

# An edge counts as at least this share of the median one, lest close pairs and polar cells be tied rigidly.
_SHORTEST = 0.3


def laplacian(domain: Domain) -> sparse.csr_array:
    """D, such that |D f|² is about the integral of the squared Laplacian of f, in the units of `SplineBasis`.

    It takes differences between neighbours alone. On a lattice those are adjacent cells, so that nothing is
    compared across land. A site without any is tied to the nearest.
    """
    position, count, dimension = domain.sites.position, len(domain.sites), domain.n_dims
    nearest = KDTree(position).query(position, 2 * dimension + 3)[1]
    ends = np.hstack([*_adjacent(domain.lattice)]) if domain.lattice else np.empty((2, 0), np.intp)
    # Stations with rounded coordinates can lie on a lattice, and yet seldom touch.
    ends = ends if ends.shape[1] > 0.6 * dimension * count else _mutual(nearest)
    alone = np.setdiff1d(np.arange(count), ends)
    first, second = np.unique(np.sort(np.hstack([ends, [alone, nearest[alone, 1]]]), axis=0), axis=1)
    lengths = np.linalg.norm(position[first] - position[second], axis=1) / np.sqrt(position.var(axis=0).sum())
    step = np.median(lengths)
    weights = (
        dimension * count / len(first) * step ** (dimension / 2) / np.maximum(lengths, _SHORTEST * step) ** 2
    )
    links = sparse.csr_array((weights, (first, second)), shape=(count, count))
    return (sparse.diags_array((links + links.T).sum(axis=1)) - links - links.T).tocsr()


def _adjacent(lattice: Lattice) -> Iterator[Integers]:
    """The pairs of cells that touch along each axis. Longitudes go round."""
    cells = np.full([len(axis) for axis in lattice.axes], -1)
    cells[lattice.cell] = np.arange(len(lattice.cell[0]))
    for k, axis in enumerate(lattice.axes):
        steps = np.diff(axis, append=axis[0] + 360 if lattice.geographic and not k else np.inf)
        # A step well beyond both of those beside it passes over a row that has no sites.
        beside = np.where(np.isfinite(steps), steps, 0)
        near = np.flatnonzero(steps < 1.75 * np.maximum(np.roll(beside, 1), np.roll(beside, -1)))
        pairs = np.reshape([cells.take(near + shift, k, mode="wrap") for shift in (0, 1)], (2, -1))
        yield pairs[:, (pairs >= 0).all(axis=0) & (pairs[0] != pairs[1])]


def _mutual(nearest: Integers) -> Integers:
    """The pairs of sites that are among each other's nearest, and each site with its two nearest."""
    own = np.arange(len(nearest))[:, None, None]
    first, rank = np.nonzero(
        (nearest[nearest[:, 1:]] == own).any(axis=2) | (np.arange(nearest.shape[1] - 1) < 2)
    )
    return np.array([first, nearest[first, rank + 1]])


@dataclass(frozen=True, eq=False)
class SiteFunctions:
    """Functions that have these `values` at the sites, orthogonal there and with a mean square of one.

    They span a fit's patterns. Each column of `errors` is a draw of the error of one column of loadings.
    """

    position: Floats
    values: Floats
    errors: Floats

    def __len__(self) -> int:
        return self.values.shape[1]

    @property
    def linear(self) -> int:
        """The penalty depends on the span alone, so within that all functions are free of it."""
        return len(self)

    @property
    def roughness(self) -> Floats:
        return np.zeros(len(self))

    def at(self, points: Points, columns: Floats) -> Floats:
        """Values at the sites, interpolated by Franke and Little's local form of Shepard's weights."""
        if points.nodes is not None:
            # A polygon that is one of the sites has its mean already.
            (distinct, which), tree = points.distinct, KDTree(self.position)
            gap, site = tree.query(distinct.position)
            found = columns[site]
            if gap.any():
                found[gap > 0] = distinct[gap > 0].mean_of(lambda nodes: self.at(nodes, columns))
            return found[which]
        distinct, which = points.distinct

        def make() -> sparse.csr_array:
            distance, site = KDTree(self.position).query(distinct.position, 2 ** points.plane.shape[1] + 2)
            reach = distance[:, -1:] * (1 + 1e-9)
            weights = (reach / np.maximum(distance, 1e-12 * reach) - 1) ** 2
            starts = np.arange(len(site) + 1) * site.shape[1]
            entries = (weights / weights.sum(axis=1, keepdims=True)).ravel(), site.ravel(), starts
            return sparse.csr_array(entries, (len(site), len(self.position)))

        return (points.kept((self, "weights"), make) @ columns)[which]
