"""The dense solver on one triangle of the matrix, for one response with stationary terms.

Kernels are then the only cost beside LAPACK's, and a triangle halves it.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from bayeskrig.autodiff import Array
from bayeskrig.covariance import Covariance
from bayeskrig.data.arrays import Floats, Observations
from bayeskrig.pairs import Pairs
from bayeskrig.parameters import Params
from bayeskrig.solvers.dense import DenseFactor, DenseSolver
from bayeskrig.terms.stationary import Kernel
from bayeskrig.terms.white import Microscale


class PackedSolver(DenseSolver):
    name = "packed"

    @classmethod
    def suits(cls, covariance: Covariance, observations: Observations) -> bool:
        plain = all(isinstance(term, Kernel | Microscale) for term in covariance.terms)
        return plain and covariance.domain.n_responses == 1

    @cached_property
    def _pairs(self) -> Pairs:
        """The lower triangle column by column, as LAPACK packs it."""
        points = self.observations.points
        return Pairs(points, points, *np.triu_indices(len(points))[::-1])

    def structure(self, params: Params) -> Sequence[Array]:
        data = self.observations
        errors = self.covariance.noise.variances(params, data.points.response, data.sd)
        return [self.covariance.field(params, self._pairs), errors]

    def factorise(self, params: Params, structure: Sequence[Floats]) -> "PackedFactor":
        packed, errors = structure
        upper = lapack.dtpttr(len(errors), packed, uplo="L")[0].T
        upper.flat[:: len(errors) + 1] += errors
        return PackedFactor(self, params, upper)


class PackedFactor(DenseFactor):
    def pullback(self, weights: Floats) -> Sequence[Floats]:
        (upper,) = super().pullback(weights)
        return [lapack.dtrttp(upper.T, uplo="L")[0], upper.diagonal()]
