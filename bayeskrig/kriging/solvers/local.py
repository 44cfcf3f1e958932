"""Kriging that weighs a few values for each target, under a white covariance or Vecchia's approximation.

An exact covariance must never meet an approximate Σ⁻¹, whose small errors it would magnify. So each variance
is that of the error of a predictor with known weights, under the exact covariance of the values that it uses.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Factor, Kriged, Shares, Solver, Weights, weighted_covariance
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal


class LocalSolver(Solver):
    @property
    @abstractmethod
    def members(self) -> Integers:
        """The observations in each row of the whitener. The row's own is last, and in any empty place."""


class LocalFactor(Factor):
    """Σ⁻¹ = A'A for a sparse A, and a target's weights are as sparse."""

    regresses: ClassVar[bool] = True

    @abstractmethod
    def weights(self, targets: Points, shares: Shares | None = None) -> Weights:
        """Each target's weights on the observations, and the variance of its error."""

    @abstractmethod
    def whitener(self) -> Floats:
        """The entries of A at the solver's `members`."""

    @abstractmethod
    def gradient(
        self, operand: Floats, signs: Floats | float = 1.0, in_whitener: Floats | None = None
    ) -> Sequence[Floats]:
        """Each column counts with its sign, and a further gradient in the entries of A may be added."""

    def krige(self, targets: Points, operand: Floats, variance: bool = True) -> Kriged:
        weights, left = self.weights(targets)
        return weights @ operand, left

    def functional(self, targets: Points, shares: Shares) -> tuple[Floats, Floats]:
        weights, left = self.weights(targets, shares)
        return weights @ self.data, left

    def joint(self, targets: Points, index: Integers) -> tuple[Floats, Floats]:
        """The targets of one place have the same neighbours, so their errors have the covariance k - b'c."""
        weights, covariance = self.weights(targets)[0].tocoo(), self.solver.covariance
        others = mates(index)[weights.row]
        pairs = Pairs(targets, self.solver.observations.points, others, weights.col[:, None])
        explained = np.zeros((len(targets), index.shape[1]))
        np.add.at(explained, weights.row, weights.data[:, None] * covariance.field(self.params, pairs))
        own = covariance.field(self.params, Pairs(targets, targets, index[:, :, None], index[:, None, :]))
        return weights.tocsr() @ self.data, own - explained[index]

    def averages(self, blocks: Sequence[Points]) -> tuple[Floats, Floats]:
        smooth, variance = [], []
        for block in blocks:
            weights = block.shares @ self.weights(block)[0]
            used = np.flatnonzero(weights)
            data = self.solver.observations[used]
            error = error_of_mean(self.solver.covariance, self.params, block, data.points, weights[used])
            smooth.append(weights @ self.data)
            variance.append(error + self._noise_variance(used, weights[used]))
        return np.array(smooth), np.array(variance)

    def _noise_variance(self, used: Integers, weights: Floats) -> float:
        """The variance of a weighted sum of measurement errors, which are correlated within a row only."""
        data, matrix = self.solver.observations[used], self.solver.covariance.noise.matrix(self.params)
        rows, row = np.unique(data.row, return_inverse=True)
        table = np.zeros((len(rows), len(matrix)))
        table[row, data.points.response] = weights
        known = 0.0 if data.sd is None else ((weights * data.sd) ** 2).sum()
        return float((table @ matrix * table).sum() + known)


def mates(index: Integers) -> Integers:
    """For each target, all those of its place."""
    return index[np.argsort(index, axis=None) // index.shape[1]]


def error_of_mean(
    covariance: Covariance, params: Params, block: Points, used: Points, weights: Floats
) -> float:
    """The variance of the field's mean over a block, less a weighted sum of its values at other points."""
    points, contrast = used.join(block), np.concatenate([-weights, block.shares])
    tied, variance = bool(covariance.persistent or covariance.dynamic), 0.0
    for rows in [np.arange(len(points))] if tied else points.by_time.values():
        own, shares = points[rows], contrast[rows]
        if covariance.without(Diagonal):
            variance += float(weighted_covariance(covariance, params, own, own, shares) @ shares)
        elif covariance.terms:
            tree = KDTree(own.position)
            close = tree.sparse_distance_matrix(tree, covariance.domain.tolerance, output_type="ndarray")
            pairs = Pairs(own, own, close["i"], close["j"])
            variance += shares[pairs.i] * shares[pairs.j] @ covariance.field(params, pairs)
    return float(variance)
