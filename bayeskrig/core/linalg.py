"""Cholesky factors, straight from LAPACK: at these sizes the checks of friendlier wrappers dominate."""

import numpy as np
from scipy.linalg import blas, lapack

from bayeskrig.core.arrays import Floats

JITTERS = (1e-12, 1e-10, 1e-8, 1e-6)
# A pivot below this share of its diagonal entry is lost in rounding error, and no better than a negative one.
LEAST_PIVOT = 1e-13


def cholesky(matrix: Floats) -> Floats:
    """The lower factor, from the matrix's upper triangle.

    A matrix that is singular to working precision has its diagonal raised slightly.
    """
    if not matrix.size:
        return matrix
    root, failed = lapack.dpotrf(matrix.T, lower=True)
    for jitter in JITTERS:
        if not failed and (root.diagonal() ** 2 > LEAST_PIVOT * matrix.diagonal()).all():
            return root
        root, failed = lapack.dpotrf(matrix.T + np.diag(jitter * matrix.diagonal()), lower=True)
    if failed or not np.isfinite(root.diagonal()).all():
        raise np.linalg.LinAlgError("the covariance matrix is not positive definite")
    return root


def strict_cholesky(matrix: Floats) -> Floats:
    """The lower factor, with no help for a singular matrix."""
    root, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed or not np.isfinite(root.trace()):
        raise np.linalg.LinAlgError("the covariance matrix is not positive definite")
    return root


def log_determinant(root: Floats) -> float:
    """log|L L'|."""
    return 2 * float(np.log(root.diagonal()).sum())


def invert_triangle(root: Floats) -> Floats:
    """L⁻¹. At middling sizes, halving the matrix and multiplying is a third faster than LAPACK's own."""
    if not 120 < len(root) < 1000:
        return lapack.dtrtri(root, lower=True)[0] if root.size else root
    half, inverse = len(root) // 2, np.zeros(root.shape, order="F")
    first = inverse[:half, :half] = invert_triangle(root[:half, :half])
    second = inverse[half:, half:] = invert_triangle(root[half:, half:])
    corner = blas.dtrmm(1.0, first, root[half:, :half], side=True, lower=True)
    inverse[half:, :half] = blas.dtrmm(-1.0, second, corner, lower=True, overwrite_b=True)
    return inverse


def invert(root: Floats) -> Floats:
    """(L L')⁻¹."""
    lower = lapack.dlauum(invert_triangle(root), lower=True, overwrite_c=True)[0]
    inverse = np.add(lower, lower.T, order="C")
    inverse.flat[:: len(root) + 1] *= 0.5
    return inverse


def upper_square(root: Floats) -> Floats:
    """The upper triangle of L L', at half the cost of a product that ignores the zeros."""
    flipped = lapack.dlauum(root[::-1, ::-1], lower=False)[0]
    return flipped[::-1, ::-1].T


def solve(root: Floats, columns: Floats) -> Floats:
    """(L L')⁻¹ B."""
    return lapack.dpotrs(root, columns, lower=True)[0]


def whiten(root: Floats, columns: Floats, transposed: bool = False) -> Floats:
    """L⁻¹ B, or L'⁻¹ B."""
    if columns.flags.c_contiguous and not columns.flags.f_contiguous:
        # Solving for the transpose spares a copy, and is a third faster.
        return blas.dtrsm(1.0, root, columns.T, side=True, lower=True, trans_a=not transposed).T
    return lapack.dtrtrs(root, columns, lower=True, trans=transposed)[0]


def draw_gaussian(precision: Floats, information: Floats, rng: np.random.Generator) -> Floats:
    """A draw for each column of `information`, with the mean precision⁻¹ times that column."""
    if not precision.size:
        return information
    root = cholesky(precision)
    return whiten(root, whiten(root, information) + rng.standard_normal(information.shape), transposed=True)


def any_root(matrix: Floats) -> Floats:
    """As `square_root`, but the quicker Cholesky factor if there is one."""
    root, failed = lapack.dpotrf(matrix.T, lower=True)
    return square_root(matrix) if failed else root


def square_root(matrix: Floats) -> Floats:
    """R with R R' equal to a matrix that may be singular, and as many columns as its rank."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    factor, pivots, rank, _ = lapack.dpstrf((matrix / scale / scale[:, None]).T, lower=True, overwrite_a=True)
    return scale[:, None] * np.tril(factor[:, :rank])[np.argsort(pivots)]
