"""The deviance under Σ = T ⊗ R + S ⊗ I, from p factors of size n, as `KroneckerSolver` has it.

V makes V'TV and V'SV diagonal. Its own derivative is infinite wherever eigenvalues tie, as they do at the
usual starting values. So V is held constant. What is off the diagonals, E, is then zero but has derivatives,
and the series in E below makes the first two of them exact.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayeskrig.core.arrays import Observations
from bayeskrig.core.parameters import Params
from bayeskrig.inference.pymc.blocks import cholesky, log_determinant, whiten
from bayeskrig.inference.pymc.ops import translate
from bayeskrig.inference.pymc.symbolic import Tensor
from bayeskrig.kriging.solvers.kronecker import KroneckerSolver
from bayeskrig.terms.covariance import Covariance


def deviance(covariance: Covariance, data: Observations, params: Params, residual: Tensor) -> Tensor:
    """log|Σ| + r'Σ⁻¹r at the observed cells."""
    solver = KroneckerSolver(covariance, data)
    (responses, sites), gaps = solver.shape, solver.gaps
    sill, correlation, nugget = (translate(lambda at, k=k: solver.arrays(at)[k], params) for k in range(3))  # type: ignore[misc]
    root = cholesky(disconnected_grad(sill + nugget))
    white = whiten(root, pt.eye(responses))
    basis = disconnected_grad(white.T @ pt.linalg.eigh(white @ sill @ white.T)[1])
    sill, nugget = basis.T @ sill @ basis, basis.T @ nugget @ basis
    sills, nuggets = pt.diag(sill)[:, None, None], pt.diag(nugget)[:, None, None]
    roots = cholesky(sills * correlation + nuggets * pt.eye(sites))
    # The residuals, then a column of the identity for each gap.
    columns = np.zeros((responses * sites, 1 + len(gaps)))
    columns[gaps, 1 + np.arange(len(gaps))] = 1
    table = pt.as_tensor(columns)[solver.cell, 0].set(residual).reshape((responses, sites, 1 + len(gaps)))
    whitened = whiten(roots, pt.tensordot(basis.T, table, 1))
    solved = pt.linalg.solve_triangular(roots.mT, whitened, lower=False, b_ndim=2)
    off = 1 - np.eye(responses)
    spilt = pt.tensordot(sill * off, correlation @ solved, 1) + pt.tensordot(nugget * off, solved, 1)
    gram = _inner(whitened, whitened) - _inner(solved, spilt) + _inner(*[whiten(roots, spilt)] * 2)
    spectra = disconnected_grad(pt.linalg.eigh(correlation)[0])[:, None, None] * sill + nugget
    own = pt.diagonal(spectra, axis1=1, axis2=2)
    coupling = ((spectra * off) ** 2 / (own[:, :, None] * own[:, None, :])).sum() / 2
    whole = sites * log_determinant(root) + log_determinant(roots).sum() - coupling + gram[0, 0]
    if not len(gaps):
        return whole
    missing = cholesky(gram[1:, 1:])
    return whole + log_determinant(missing) - (whiten(missing, gram[1:, :1]) ** 2).sum()


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return pt.tensordot(left, right, [[0, 1], [0, 1]])
