"""Σ = T ⊗ R + S ⊗ I, for one separable term and nuggets at sites that the responses share.

A p × p matrix V makes V'TV = diag(d) and V'SV = diag(e) at once. In its basis the responses are independent,
with covariances d_k R + e_k I, so p factorisations of size n replace one of size n p.

A few gaps cost little more. With W the inverse of the complete table's covariance, E the columns of the
identity that belong to the gaps, and Z Z' = W E (E' W E)⁻¹ E' W, the observed values' inverse is W - Z Z'.
"""

from collections.abc import Sequence

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Observations
from bayeskrig.core.autodiff import Array
from bayeskrig.core.memory import require_matrices
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Factor, Solver
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, Kronecker

# Past this share of gaps, the dense solver is as fast.
_MOST_GAPS = 0.15


class KroneckerSolver(Solver):
    name = "Kronecker"

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        _, first, site = np.unique(observations.site, return_index=True, return_inverse=True)
        self.shape = covariance.domain.n_responses, len(first)
        self.cell = observations.points.response * len(first) + site
        self.gaps = np.setdiff1d(np.arange(np.prod(self.shape)), self.cell)
        require_matrices(len(first), 6 + self.shape[0] * (2 + 4 * len(self.gaps) / len(first)))
        super().__init__(covariance, observations)
        self.pairs, self.width = Pairs.outer(observations.points[first]), 3 * len(observations)

    @classmethod
    def suits(cls, covariance: Covariance, observations: Observations) -> bool:
        spatial = covariance.without(Diagonal)
        n_responses, n_sites = covariance.domain.n_responses, len(np.unique(observations.site))
        if n_responses < 2 or len(spatial) != 1 or not isinstance(spatial[0].structure, Kronecker):
            return False
        one_row_a_site = len(np.unique(observations.row)) == n_sites
        full = len(observations) >= (1 - _MOST_GAPS) * n_responses * n_sites
        return one_row_a_site and full and observations.sd is None and np.ptp(observations.points.time) == 0

    def arrays(self, params: Params) -> Sequence[Array]:
        """T, R and S."""
        nugget = self.covariance.noise.matrix(params)
        for structure in (term.structure for term in self.covariance.terms):
            if isinstance(structure, Diagonal):
                nugget = nugget + structure.matrix(params)
            elif isinstance(structure, Kronecker):
                spatial = structure
        return [spatial.sill(params), spatial.correlation(params, self.pairs), nugget]

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "KroneckerFactor":
        return KroneckerFactor(self, params, arrays)


class KroneckerFactor(Factor):
    """Tables are responses × sites × columns, and `turned` ones are in the basis V."""

    solver: KroneckerSolver

    def __init__(self, solver: KroneckerSolver, params: Params, arrays: Sequence[Floats]) -> None:
        sill, correlation, nugget = arrays
        self.solver, self.params, self.correlation = solver, params, correlation
        root = linalg.cholesky(sill + nugget)
        white = linalg.invert_triangle(root)
        self.basis = white.T @ np.linalg.eigh(white @ sill @ white.T)[1]
        self.sills, nuggets = (np.einsum("ik,ij,jk->k", self.basis, m, self.basis) for m in (sill, nugget))
        self.log_determinant = len(correlation) * linalg.log_determinant(root)
        self.inverses = np.empty((len(sill), *correlation.shape))
        for k, (d, e) in enumerate(zip(self.sills, nuggets, strict=True)):
            block = d * correlation
            block.flat[:: len(block) + 1] += e
            root = linalg.cholesky(block)
            self.log_determinant += linalg.log_determinant(root)
            self.inverses[k] = linalg.invert(root)
        self.spill = self._fill_gaps()

    def _fill_gaps(self) -> Floats:
        """Z, turned. The determinant of E' W E takes log|Σ| from the complete table to the observed one."""
        response, site = np.divmod(self.solver.gaps, self.solver.shape[1])
        columns = self.inverses[:, :, site] * self.basis[response].T[:, None]
        root = linalg.cholesky(np.einsum("mk,kmn->mn", self.basis[response], columns[:, site]))
        self.log_determinant += linalg.log_determinant(root)
        return columns @ linalg.invert_triangle(root).T

    def _table(self, columns: Floats) -> Floats:
        table = np.zeros((np.prod(self.solver.shape), columns.shape[1]))
        table[self.solver.cell] = columns
        return table.reshape(*self.solver.shape, -1)

    def solve(self, columns: Floats) -> Floats:
        turned = np.tensordot(self.basis.T, self._table(columns), 1)
        solved = self.inverses @ turned
        if self.spill.size:
            solved -= self.spill @ np.tensordot(self.spill, turned, ((0, 1), (0, 1)))
        return self._observed(solved)

    def _observed(self, turned: Floats) -> Floats:
        table = np.tensordot(self.basis, turned, 1)
        return table.reshape(np.prod(self.solver.shape), turned.shape[2])[self.solver.cell]

    def gradient(self, operand: Floats) -> Sequence[Floats]:
        solved = np.tensordot(np.linalg.inv(self.basis), self._table(operand), 1)
        spread = np.concatenate([solved, self.spill], axis=2)
        flat, inverses = spread.reshape(len(spread), -1), self.inverses.reshape(len(spread), -1)
        smoothed = (self.correlation @ spread).reshape(flat.shape)
        by_sill = flat @ smoothed.T - np.diag(inverses @ self.correlation.ravel())
        by_nugget = flat @ flat.T - np.diag(np.trace(self.inverses, axis1=1, axis2=2))
        wide = np.hstack(list(spread * np.sqrt(np.maximum(self.sills, 0) / 2)[:, None, None]))
        by_correlation = wide @ wide.T - (self.sills / 2 @ inverses).reshape(self.correlation.shape)
        sill, nugget = (self.basis @ turned @ self.basis.T / 2 for turned in (by_sill, by_nugget))
        return [sill, by_correlation, nugget]

    def inverse_diagonal(self) -> Floats:
        complete = self.basis**2 @ np.diagonal(self.inverses, axis1=1, axis2=2)
        return complete.ravel()[self.solver.cell] - np.square(self._observed(self.spill)).sum(axis=1)
