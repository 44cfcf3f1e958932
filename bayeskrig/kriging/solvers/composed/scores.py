"""The scores of low-rank terms, given data that add the information G_t at each time.

Arrays are times × scores × columns. The scores are standard, and their links between times give them the
banded precision Q = B'B. So P = Q + blockdiag(G_t) is banded too (Rue and Held, 2005, chapter 2).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers, unique_rows
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import summing
from bayeskrig.terms.time_links import TimeLink


class Whitener(NamedTuple):
    """B. At time t, `rows[kind[t]]` times the scores of the latest few times, up to t, is standard normal."""

    rows: Array
    kind: Integers

    @classmethod
    def of(cls, links: Sequence[TimeLink], sizes: Sequence[int], params: Params, times: Floats) -> "Whitener":
        """That of several terms' scores side by side."""
        each = [cls(*link.whitener(params, times, size)) for link, size in zip(links, sizes, strict=True)]
        if len(each) == 1:
            return each[0]
        first, kind = unique_rows(*(one.kind for one in each))
        window, rows = np.eye(max(one.window for one in each)), 0.0
        for one, place in zip(each, placements(sizes), strict=True):
            rows = rows + place.T @ one.rows[one.kind[first]] @ np.kron(window[-one.window :], place)
        return cls(rows, kind)

    @property
    def window(self) -> int:
        """The times in a row: one more than the order of the autoregression."""
        return self.rows.shape[2] // self.rows.shape[1]


def placements(sizes: Sequence[int]) -> list[Floats]:
    """For each of some consecutive blocks, its rows of the identity."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes, dtype=int)[:-1])


class IndependentScores:
    """Q = I. Times of one `pattern` have the same information, and share a factor of P.

    `log_determinant` is log|P| - log|Q|, and `roots` has a root of the scores' covariance for each pattern.
    """

    def __init__(self, information: Floats, pattern: Integers) -> None:
        self.pattern, self.log_determinant = pattern, 0.0
        self.roots = (information + np.eye(information.shape[1])).mT
        for inner, repeats in zip(self.roots, np.bincount(pattern), strict=True):
            triangle = linalg.cholesky(inner.T)
            self.log_determinant += repeats * linalg.log_determinant(triangle)
            inner[:] = linalg.invert_triangle(triangle).T

    def by_time(self, matrices: Floats, columns: Floats) -> Floats:
        """Each time's columns, multiplied by the matrix of its pattern."""
        if len(matrices) == 1:
            return each(matrices[0], columns)
        if len(matrices) == len(columns):
            return matrices @ columns
        # The times of a pattern are adjacent.
        parts = np.split(columns, np.flatnonzero(np.diff(self.pattern)) + 1)
        return np.concatenate([*map(np.matmul, matrices, parts)])

    def solve(self, columns: Floats) -> Floats:
        # One triangle after the other: with nearly exact data, the rounding in P⁻¹ would swamp the result.
        return self.by_time(self.roots, self.by_time(self.roots.mT, columns))

    @property
    def covariances(self) -> Floats:
        return self.roots @ self.roots.mT

    def gradient(self, columns: Floats) -> Floats:
        return np.zeros((1, *self.roots.shape[1:]))


class LinkedScores:
    """The same for any links. A banded matrix is held as each time's blocks from the diagonal downwards."""

    def __init__(self, information: Floats, whitener: Whitener) -> None:
        self.whitener, (self.times, self.size) = whitener, information.shape[:2]
        rows, window = whitener.rows, whitener.window
        squares = (rows.mT @ rows).reshape(len(rows), window, self.size, window, self.size)
        self.prior = np.zeros((self.times, window, self.size, self.size))
        for later, earlier, lag in self._pairs():
            self.prior[: self.times - lag, later - earlier] += squares[whitener.kind[lag:], later, :, earlier]
        self._pivots = rows[:, :, -self.size :].diagonal(axis1=1, axis2=2)
        self.log_determinant = self._factorise(information) - 2 * np.log(self._pivots)[whitener.kind].sum()
        self.pattern = np.arange(self.times)

    def _pairs(self) -> Iterator[tuple[int, int, int]]:
        """Two places in a row of the whitener, and how many times the earlier is behind the row's own."""
        window = self.whitener.window
        lags = range(min(window, self.times))
        return ((later, window - 1 - lag, lag) for lag in lags for later in range(window - 1 - lag, window))

    def _factorise(self, information: Floats) -> float:
        blocks = self.prior.reshape(self.times, -1, self.size).copy()
        blocks[:, : self.size] += information
        # Scores that keep to themselves leave the band half as wide as a full propagator does.
        row, column = np.tril_indices(blocks.shape[1], 0, self.size)
        width = max(self.size, 1 + (row - column)[blocks.any(axis=0)[row, column]].max())
        self._entries = row, column = row[row - column < width], column[row - column < width]
        band = np.zeros((self.times, self.size, width))
        band[:, column, row - column] = blocks[:, row, column]
        self._root, failed = lapack.dpbtrf(band.reshape(-1, width).T, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the precision of the scores is not positive definite")
        return 2 * np.log(self._root[0]).sum()

    def solve(self, columns: Floats) -> Floats:
        """P⁻¹ B."""
        return lapack.dpbtrs(self._root, as_columns(columns), lower=True)[0].reshape(columns.shape)

    @cached_property
    def moments(self) -> Floats:
        """The band of P⁻¹, from the last time back (Takahashi, Fagan and Chen, 1973)."""
        size, (row, column) = self.size, self._entries
        blocks = np.zeros((self.times, self.whitener.window * size, size))
        blocks[:, row, column] = self._root.T.reshape(self.times, size, -1)[:, column, row - column]
        inverse = np.linalg.inv(blocks[:, :size])
        gains, ahead = -blocks[:, size:] @ inverse, np.zeros((blocks.shape[1] - size,) * 2)
        blocks[:, :size] = inverse.mT @ inverse
        for own, lagged, gain in zip(blocks[::-1, :size], blocks[::-1, size:], gains[::-1], strict=True):
            own += gain.T @ np.matmul(ahead, gain, out=lagged)
            if len(ahead) > size:
                own = np.block([[own, lagged[:-size].T], [lagged[:-size], ahead[:-size, :-size]]])
            ahead = own
        return blocks.reshape(self.prior.shape)

    @property
    def covariances(self) -> Floats:
        return self.moments[:, 0]

    @cached_property
    def roots(self) -> Floats:
        return roots_of(self.covariances)

    def gradient(self, columns: Floats) -> Floats:
        """That of the expected log prior in the whitener's rows, if E ss' is P⁻¹ plus the columns' square."""
        (rows, kind), window, size = self.whitener, self.whitener.window, self.size
        moments = [
            self.moments[: self.times - apart, apart] + columns[apart:] @ columns[: self.times - apart].mT
            for apart in range(min(window, self.times))
        ]
        second, members = np.zeros((len(rows), window, size, window, size)), summing(kind, len(rows))
        for later, earlier, lag in self._pairs():
            summed = members[:, lag:] @ moments[later - earlier][: self.times - lag].reshape(-1, size * size)
            second[:, later, :, earlier] = summed = summed.reshape(-1, size, size)
            second[:, earlier, :, later] = summed.mT
        slopes = -rows @ second.reshape(len(rows), window * size, -1)
        slopes[:, :, -size:] += (members.sum(axis=1)[:, None] / self._pivots)[:, None] * np.eye(size)
        return slopes


class DenseScores(LinkedScores):
    """A sparse field that was integrated out has taken the matrix `less` off P, which ties all the times."""

    def __init__(self, information: Floats, whitener: Whitener, less: Floats) -> None:
        self._less = less
        super().__init__(information, whitener)

    def _factorise(self, information: Floats) -> float:
        prior, each = np.zeros((self.times, self.size) * 2), np.arange(self.times)
        for apart in range(min(self.whitener.window, self.times)):
            later, earlier = each[apart:], each[: self.times - apart]
            prior[later, :, earlier] = self.prior[earlier, apart]
            prior[earlier, :, later] = self.prior[earlier, apart].mT
        self.precision = prior.reshape(self._less.shape).copy()
        prior[each, :, each] += information
        root = linalg.cholesky(prior.reshape(self._less.shape) - self._less)
        self.root = linalg.invert_triangle(root).T
        return linalg.log_determinant(root)

    def solve(self, columns: Floats) -> Floats:
        return (self.root @ (self.root.T @ as_columns(columns))).reshape(columns.shape)

    @cached_property
    def moments(self) -> Floats:
        blocks, root = np.zeros(self.prior.shape), self.root.reshape(self.times, self.size, -1)
        for apart in range(min(self.whitener.window, self.times)):
            blocks[: self.times - apart, apart] = root[apart:] @ root[: self.times - apart].mT
        return blocks


def roots_of(covariances: Floats) -> Floats:
    """Lower factors of a stack. Nearly exact data leave it singular to working precision."""
    return np.linalg.cholesky(covariances * (1 + 1e-12 * np.eye(covariances.shape[1])))


def each(matrix: Floats, stack: Floats) -> Floats:
    """The matrix times each matrix of a stack, as one product."""
    return (as_rows(stack) @ matrix.T).reshape(len(stack), -1, len(matrix)).mT


def as_columns(stack: Floats) -> Floats:
    """The matrices of a stack, one below another."""
    return stack.reshape(-1, stack.shape[2])


def as_rows(stack: Floats) -> Floats:
    """The columns of all the matrices of a stack, in a row each."""
    return stack.mT.reshape(-1, stack.shape[1])
