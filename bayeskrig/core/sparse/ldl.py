"""A sparse precision P of variables of which some groups sum to zero.

With A the groups' indicators, the top left of the inverse of [[P, A'], [A, 0]] is their covariance, and its
determinant is that of P within the constraints, times a constant. P may be singular along a group's sum, as
an intrinsic autoregression's is. L D L' needs no pivoting if one variable of each group comes after the
multipliers, which come after all the others. So the constraints are exact, and cost one row each.
"""

from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from types import ModuleType

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, spilu

from bayeskrig.core.arrays import Floats, Integers

# Conjugate gradients stop at this relative residual.
_TOLERANCE = 1e-8


class Pattern:
    """The order of elimination and the factor's pattern, for a matrix with entries at (`first`, `second`).

    `group` numbers each variable's constraint from 0, and is -1 for a free one. Given an `order`, the
    factor is incomplete: it has these entries alone.
    """

    def __init__(
        self, first: Integers, second: Integers, group: Integers, order: Integers | None = None
    ) -> None:
        self.size, tied = len(group), np.flatnonzero(group >= 0)
        last = tied[np.unique(group[tied], return_index=True)[1]]
        multipliers, rest = self.size + np.arange(len(last)), np.setdiff1d(np.arange(self.size), last)
        self.side = self.size + len(last)
        ends = np.r_[first, tied], np.r_[second, self.size + group[tied]]
        links = sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(self.side, self.side))
        links = links + links.T
        self.complete = order is None
        if order is None:
            order = np.concatenate([rest[_minimum_degree(links[rest][:, rest])], multipliers, last])
        self.rank, self.sign = np.argsort(order), np.where(order < self.size, 1.0, -1.0)
        lower = sparse.tril(links[order][:, order], -1, "csr")
        fill = _loops().fill if self.complete else _loops().no_fill
        self.starts, self.rows, self.by_rows = fill(np.intp(lower.indptr), np.intp(lower.indices))
        self._keys = np.repeat(np.arange(self.side) * self.side, np.diff(self.starts)) + self.rows
        self._constraints = self.places(tied, self.size + group[tied])

    def __len__(self) -> int:
        return len(self.rows)

    def places(self, first: Integers, second: Integers) -> Integers:
        """Where entries lie in the factor, or -1 if they are off its pattern."""
        i, j = self.rank[first], self.rank[second]
        keys = np.minimum(i, j) * self.side + np.maximum(i, j)
        found = np.searchsorted(self._keys, keys)
        return np.where(self._keys[found] == keys, found, -1)

    def factor(self, places: Integers, values: Floats) -> "LDL":
        """That of the sum of these entries, among which each one off the diagonal is on both sides."""
        lower = np.bincount(places, values, len(self)) / 2
        lower[self.starts[:-1]] *= 2
        return self.factor_squares(lower)

    def squares(self, matrix: sparse.csr_array) -> Floats:
        """M'M on the pattern, followed for an incomplete factor by the least value that it gives each pivot.

        That is from the rows whose last entry is the first to be eliminated. Dropped entries could break it.
        """
        lower, (ends, index, data) = np.zeros(len(self)), self.ranked(matrix)
        _loops().add_squares(self.starts, self.rows, lower, (ends, index, data))
        last = ends[1:] - 1
        return lower if self.complete else np.r_[lower, np.bincount(index[last], data[last] ** 2, self.side)]

    def operator(self, squares: Floats) -> LinearOperator:
        """The symmetric matrix that has these entries on the pattern, and no others."""
        lower = sparse.csc_array((squares[: len(self)].copy(), self.rows, self.starts))
        lower.data[self.starts[:-1]] /= 2
        upper, order = lower.T, np.argsort(self.rank)
        return symmetric_operator(len(order), lambda x: (lower @ x[order] + upper @ x[order])[self.rank])

    def factor_squares(self, squares: Floats) -> "LDL":
        """That of a sum of `squares`, which it overwrites."""
        squares[self._constraints] = 1.0
        return LDL(self, squares[: len(self)], squares[len(self) :])

    def ranked(self, matrix: sparse.csr_array) -> tuple[Integers, Integers, Floats]:
        """Its compressed rows, with the columns numbered in the order of elimination."""
        return matrix.indptr.astype(np.intp), self.rank[matrix.indices], matrix.data


class LDL:
    def __init__(self, pattern: Pattern, lower: Floats, least: Floats) -> None:
        self.pattern, self._values = pattern, lower
        _loops().factorise(pattern.starts, pattern.rows, pattern.by_rows, lower, least)
        pivots = lower[pattern.starts[:-1]] * pattern.sign
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError("the precision matrix is not positive definite")
        self.log_determinant = float(np.log(pivots).sum())

    def solve(self, columns: Floats) -> Floats:
        """The covariance times a matrix."""
        pattern, rank = self.pattern, self.pattern.rank[: self.pattern.size]
        vectors = np.zeros((columns.shape[1], pattern.side))
        vectors[:, rank] = columns.T
        _loops().solve(pattern.starts, pattern.rows, self._values, vectors)
        return vectors[:, rank].T

    def error(self, precision: LinearOperator) -> float:
        """About the largest share by which this factor misses P in any direction, by the power method."""
        x = self.solve(1 + np.random.default_rng(0).standard_normal((self.pattern.size, 1)))
        squares = []
        for _ in range(3):
            squares.append(np.vdot(x, image := precision @ x))
            x = x - self.solve(image)
        return float(np.sqrt(abs(np.vdot(x, precision @ x)) / (squares[-1] + 1e-12 * squares[0])))

    def iterate(self, precision: LinearOperator, columns: Floats, start: Floats | None = None) -> Floats:
        """P⁻¹ B by conjugate gradients, for a matrix P that this factor is close to."""
        inverse = symmetric_operator(len(columns), lambda x: self.solve(x[:, None]))
        each = zip(columns.T, (0 * columns if start is None else start).T, strict=True)
        found = [cg(precision, b, x, rtol=_TOLERANCE, maxiter=500, M=inverse) for b, x in each]
        if any(failed for _, failed in found):
            raise np.linalg.LinAlgError("the field is too smooth for Vecchia's approximation")
        return np.column_stack([x for x, _ in found])

    @cached_property
    def covariance(self) -> Floats:
        """At each of the pattern's places, and then a zero, which the place -1 picks."""
        inverse = np.zeros(len(self.pattern) + 1)
        _loops().invert(self.pattern.starts, self.pattern.rows, self._values, inverse)
        return inverse

    @property
    def variances(self) -> Floats:
        return self.covariance[self.pattern.starts[self.pattern.rank[: self.pattern.size]]]

    def times_covariance(self, matrix: sparse.csr_array, extra: Floats) -> Floats:
        """M (P⁻¹ + X X') at the entries of M, for rows that meet on the pattern, and the columns X."""
        pattern, ranked = self.pattern, np.zeros((self.pattern.side, extra.shape[1]))
        ranked[pattern.rank[: pattern.size]] = extra
        rows = pattern.ranked(matrix)
        return _loops().times_inverse(pattern.starts, pattern.rows, self.covariance, rows, ranked)

    def variances_of(self, matrix: sparse.csr_array) -> Floats:
        """The diagonal of M P⁻¹ M', for any rows without repeated entries."""
        pattern, factor = self.pattern, (self.pattern.starts, self.pattern.rows, self._values)
        return _loops().variances(*factor, self.covariance, pattern.ranked(matrix), pattern.complete)


def symmetric_operator(size: int, product: Callable[[Floats], Floats]) -> LinearOperator:
    """A matrix for SciPy's iterative methods, from its product with a vector."""
    return LinearOperator((size, size), product, dtype=float)


def _loops() -> ModuleType:
    """Numba is slow to load, so only a factor loads it."""
    return import_module("bayeskrig.core.sparse.compiled")


def _minimum_degree(links: sparse.csr_array) -> Integers:
    """SuperLU's order, from a factorisation that drops everything. Dense rows would slow it, so go last."""
    degree = np.diff(links.indptr)
    crowded = degree > 10 * np.sqrt(len(degree)) + 20
    rest = np.flatnonzero(~crowded)
    dominant = (links[rest][:, rest] * 1.0 + sparse.diags_array(degree[rest] + 1.0)).tocsc()
    found = spilu(
        dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    return np.r_[rest[np.argsort(found.perm_c)], np.flatnonzero(crowded)]
