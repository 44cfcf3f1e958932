"""Order the directions of any basis from smooth to rough, by projecting a stationary field onto it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayeskrig.bases.base import Basis, covering_grid, spread_out
from bayeskrig.bases.placed import Bases
from bayeskrig.data.arrays import Floats, Integers, Points

# Directions of a basis that are this much smaller than its largest are rounding error.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Modes:
    """The eigenfunctions, within the span of the bases, of a Matérn field with ν = 3/2 and a long range.

    F `weights` is orthonormal over reference sites that cover the data and the bases, and `owner` is the
    response of each of its columns. In those coordinates each column of `shapes` is a mode, as every
    response's basis renders it. `roughness` is the squared frequency that the mode's eigenvalue implies,
    relative to the first: the Matérn spectrum is `roughness` ** -`decay`.
    """

    weights: Floats
    owner: Integers
    shapes: Floats
    roughness: Floats
    decay: float

    @classmethod
    def of(cls, bases: Bases, sites: Points) -> Self:
        positions, values = _reference(bases, sites)
        spans, weights = zip(*(_orthonormal(functions) for functions in values), strict=True)
        union = _orthonormal(np.hstack(spans))[0]
        distance = cdist(positions, positions)
        distance *= 5 / distance.max()
        variances, vectors = np.linalg.eigh(union.T @ ((1 + distance) * np.exp(-distance)) @ union)
        decay = 1.5 + sites.plane.shape[1] / 2
        roughness = np.maximum(variances[::-1] / variances[-1], 1e-12) ** (-1 / decay)
        owner = np.repeat(np.arange(len(spans)), [span.shape[1] for span in spans])
        shapes = np.hstack(spans).T @ union @ vectors[:, ::-1]
        return cls(linalg.block_diag(*weights) * np.sqrt(len(positions)), owner, shapes, roughness, decay)

    def matern_root(self) -> Floats:
        """A symmetric root of that field's covariance, for independent responses of unit mean variance."""
        blocks = []
        for response in np.unique(self.owner):
            loadings = self.shapes[self.owner == response] * self.roughness ** (-self.decay / 2)
            vectors, values, _ = np.linalg.svd(loadings / np.linalg.norm(loadings), full_matrices=False)
            blocks.append(vectors * values @ vectors.T)
        return linalg.block_diag(*blocks)


def _orthonormal(functions: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis of the columns' span, and the weights that give it."""
    norms = np.linalg.norm(functions, axis=0)
    norms[norms == 0] = 1
    left, values, right = np.linalg.svd(functions / norms, full_matrices=False)
    kept = values > _NEGLIGIBLE * values[0]
    return left[:, kept], right[kept].T / values[kept] / norms[:, None]


def _reference(bases: Bases, sites: Points) -> tuple[Floats, list[Floats]]:
    """Spread positions, and each response's functions there. A user's function sees only data sites."""
    size = max(400, 3 * max(placed.size for placed in bases.each))
    chosen = spread_out(sites.position, size)
    known = [placed.basis for placed in bases.each if isinstance(placed.basis, Basis)]
    mapped = {placed.centre is None for placed in bases.each} == {sites.position.shape == sites.plane.shape}
    if len(known) < len(bases.each) or not mapped:
        return sites.position[chosen], [placed(sites.coords[chosen]) for placed in bases.each]
    landmarks = [bases.each[0].project(sites.coords[chosen]), *(basis.anchors for basis in known)]
    positions = _filled(np.unique(np.vstack(landmarks), axis=0), size)
    return positions, [basis(positions) for basis in known]


def _filled(landmarks: Floats, size: int) -> Floats:
    """The landmarks, and if they are few a grid of points between them."""
    if len(landmarks) >= size:
        return landmarks
    tree = KDTree(landmarks)
    grid = covering_grid(landmarks, round(size ** (1 / landmarks.shape[1])))[0]
    inside = np.all(np.abs(grid - (tree.maxes + tree.mins) / 2) <= (tree.maxes - tree.mins) * 0.501, axis=1)
    reach = 1.47 * np.median(tree.query(landmarks, 2)[0][:, 1])
    return np.vstack([landmarks, grid[inside & (tree.query(grid)[0] < reach)]])
