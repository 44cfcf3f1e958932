"""One Cholesky factor of the whole covariance: right for every model, and the oracle for the others."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Observations, Points
from bayeskrig.core.autodiff import Array
from bayeskrig.core.memory import require_matrices
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Factor, Solver
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, Kronecker

# Covariances between targets and data that are held at once: few enough to stay in the processor's cache.
_TILE = 25_000


class DenseSolver(Solver):
    name = "dense"

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        require_matrices(len(observations), 6 + 4 * len(covariance.terms))
        super().__init__(covariance, observations)

        self.width = len(observations)

    def arrays(self, params: Params) -> Sequence[Array]:
        data = self.observations
        pairs = Pairs.outer(data.points)
        noise = self.covariance.noise.covariance(params, pairs, data.row, data.sd)
        return [self.covariance.field(params, pairs) + noise]

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "DenseFactor":
        return DenseFactor(self, params, arrays[0])


class DenseFactor(Factor):
    def __init__(self, solver: Solver, params: Params, matrix: Floats) -> None:
        self.solver, self.params = solver, params
        self.root = linalg.cholesky(matrix)
        self.log_determinant, self._tile = linalg.log_determinant(self.root), max(_TILE // len(matrix), 200)

    def solve(self, columns: Floats) -> Floats:
        return linalg.solve(self.root, columns)

    @cached_property
    def _white(self) -> Floats:
        return linalg.whiten(self.root, self.solver.regression.data)

    @cached_property
    def solved(self) -> Floats:
        return linalg.whiten(self.root, self._white, transposed=True)

    def gram(self) -> Floats:
        return self._white.T @ self._white

    def gradient(self, operand: Floats) -> Sequence[Floats]:
        """Σ is symmetric, so one triangle stands for both: it holds twice the gradient, off the diagonal."""
        inverse = lapack.dpotri(self.root, lower=True)[0]
        twice = blas.dsyrk(1.0, operand, beta=-1.0, c=inverse, lower=True, overwrite_c=True).T
        twice.flat[:: len(twice) + 1] /= 2
        return [twice]

    def inverse_diagonal(self) -> Floats:
        return np.einsum("ij,ij->j", self.inverse_root, self.inverse_root)

    def _explained(self, cross: Floats) -> Floats:
        white = linalg.whiten(self.root, cross.T)
        return np.einsum("ij,ij->j", white, white)

    def interpolate(self, targets: Points, columns: Floats | None = None) -> Floats:
        operand = self.data if columns is None else self.solve(columns)
        return np.concatenate([self.cross(tile) @ operand for tile in targets.tiles(self._tile) or [targets]])

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        """For many targets it pays to invert the factor: BLAS multiplies twice as fast as it solves."""
        if len(targets) < max(self._tile, len(self.root)):
            return super().predict(targets)
        smooth, explained = [], []
        for cross in map(self.cross, targets.tiles(self._tile)):
            smooth.append(cross @ self.solved)
            white = blas.dtrmm(1.0, self.inverse_root, cross.T, lower=True, overwrite_b=True).T
            explained.append(np.vecdot(white, white))
        return np.concatenate(smooth), self.prior_variance(targets) - np.concatenate(explained)

    @cached_property
    def inverse_root(self) -> Floats:
        return linalg.invert_triangle(self.root)


class PackedSolver(DenseSolver):
    """One triangle of the matrix: kernels are the only cost beside LAPACK's, and a triangle halves it."""

    @classmethod
    def suits(cls, covariance: Covariance, observations: Observations) -> bool:
        return not covariance.without(Kronecker, Diagonal) and covariance.domain.n_responses == 1

    def arrays(self, params: Params) -> Sequence[Array]:
        data = self.observations
        errors = self.covariance.noise.variances(params, data.points.response, data.sd)
        return [self.covariance.field(params, Pairs.packed(data.points)), errors]

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "PackedFactor":
        packed, errors = arrays
        upper = lapack.dtpttr(len(errors), packed, uplo="L")[0].T
        upper.flat[:: len(errors) + 1] += errors
        return PackedFactor(self, params, upper)


class PackedFactor(DenseFactor):
    def gradient(self, operand: Floats) -> Sequence[Floats]:
        (upper,) = super().gradient(operand)
        return [lapack.dtrttp(upper.T, uplo="L")[0], upper.diagonal()]
