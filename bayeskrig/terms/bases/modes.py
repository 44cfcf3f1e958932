"""Order the directions of any basis from smooth to rough, by projecting a stationary field onto it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.terms.bases.base import Basis, covering_grid, spread_out
from bayeskrig.terms.bases.bound import Bases
from bayeskrig.terms.matern import matern

# Directions of a basis that are this much smaller than its largest are rounding error.
_NEGLIGIBLE = 1e-7
# The smoothness ν and the reach, as a share of the extent, of a field of which nothing is known.
USUAL = 1.5, 0.7


@dataclass(frozen=True, eq=False)
class BasisModes:
    """The eigenfunctions, within the span of the bases, of a Matérn field with ν = 3/2 and a long range.

    F `weights` is orthonormal over reference sites that cover the data and the bases, and `owner` is the
    response of each of its columns. In those coordinates each column of `shapes` is a mode, as every
    response's basis renders it. `roughness` is the squared frequency that the mode's eigenvalue implies,
    relative to the first.
    """

    weights: Floats
    owner: Integers
    shapes: Floats
    roughness: Floats


class Span:
    """Each response's basis, made orthonormal over reference sites, onto which fields are projected."""

    def __init__(self, bases: Bases, sites: Points) -> None:
        positions, values = _reference(bases, sites)
        self._spans, weights = zip(*(_orthonormal(functions) for functions in values), strict=True)
        self._weights = linalg.block_diag(*weights) * np.sqrt(len(positions))
        self._distance = cdist(positions, positions)
        self._distance /= self._distance.max()
        self._dimensions = sites.plane.shape[1]

    def modes(self) -> BasisModes:
        union = _orthonormal(np.hstack(self._spans))[0]
        variances, vectors = np.linalg.eigh(union.T @ _matern(self._distance, *USUAL) @ union)
        decay = USUAL[0] + self._dimensions / 2
        roughness = np.maximum(variances[::-1] / variances[-1], 1e-12) ** (-1 / decay)
        owner = np.repeat(np.arange(len(self._spans)), [span.shape[1] for span in self._spans])
        shapes = np.hstack(self._spans).T @ union @ vectors[:, ::-1]
        return BasisModes(self._weights, owner, shapes, roughness)

    def covariance(self, nu: float, reach: float) -> Floats:
        """That of independent Matérn fields of unit mean variance, in the coordinates of `BasisModes`."""
        kernel = _matern(self._distance, nu, reach)
        blocks = (span.T @ kernel @ span for span in self._spans)
        return linalg.block_diag(*(block / np.trace(block) for block in blocks))


def _matern(distance: Floats, nu: float, reach: float) -> Floats:
    """The correlation for ν = 1/2, 3/2, 5/2 or ∞. Whatever ν, it is about one half at `reach`."""
    if nu == np.inf:
        return np.exp(-np.square(distance / reach) / 2)
    return matern(distance * (np.sqrt(2 * nu) / reach), nu)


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
