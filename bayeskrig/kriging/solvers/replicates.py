"""The precision of independent replicates with gaps.

Arrays are cells × times × columns, with zeros in the gaps. W_t is the inverse covariance of the cells
observed at time t, padded with zeros.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain, cycle
from typing import NamedTuple

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers, dots, group
from bayeskrig.data.columns import Mask

# Up to this many missing cells, a call to LAPACK for each time costs more than its arithmetic.
SMALL_GAP = 20


def gaps_of(missing: Mask) -> list[tuple[Integers, Integers]]:
    """From a mask of cells × times: each set of missing cells, with the times that miss it."""
    patterns, which = np.unique(missing.T, axis=0, return_inverse=True)
    found = zip(patterns, group(which.ravel()), strict=True)
    return [(np.flatnonzero(pattern), times) for pattern, times in found if pattern.any()]


def in_batches(missing: Mask) -> list[tuple[Integers, Integers]]:
    """From a mask of cells × times: times in a column, beside the cells that they miss.

    Times that miss a few have them in a row each. Those that miss many have one row for them all.
    """
    few = missing.sum(axis=0) <= SMALL_GAP
    many = ((times[:, None], cells[None]) for cells, times in gaps_of(missing & ~few))
    return [*_by_size(missing & few), *many]


def _by_size(missing: Mask) -> Iterator[tuple[Integers, Integers]]:
    """Times that miss equally many, and their cells in a row each."""
    counts = missing.sum(axis=0)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        # A batch of blocks holds about a million numbers at most.
        for times in np.array_split(alike, min(1 + len(alike) * count**2 // 10**6, len(alike))):
            yield times[:, None], np.nonzero(missing[:, times].T)[1].reshape(len(times), count)


def sum_over_times(table: Floats) -> Floats:
    return np.ones(table.shape[1]) @ table


class _GapBatch(NamedTuple):
    """One of `in_batches`, with L⁻¹ for each row of cells, where L L' is W's block on them."""

    times: Integers
    cells: Integers
    whiteners: Floats

    @property
    def blocks(self) -> tuple[Integers, Integers]:
        return self.cells[:, :, None], self.cells[:, None, :]

    def add(self, total: Floats, blocks: Floats) -> None:
        """Add a block on the missing cells for each time."""
        np.add.at(total, self.blocks, len(self.times) // len(self.cells) * blocks)


class Filled(NamedTuple):
    """The sum over cells and times of the products of these two is Σ_t B_t' W_t B_t."""

    values: Floats
    weighted: Floats


class SharedPrecision:
    """Times that share one covariance A: one factorisation, and a Schur complement for each set of gaps.

    With W = A⁻¹ and G_t the padded inverse of W's block on the missing cells, W_t = W - W G_t W.
    """

    def __init__(self, matrix: Floats, batches: Sequence[tuple[Integers, Integers]], n_times: int) -> None:
        root = linalg.cholesky(matrix)
        self.full, self.n_times, self.gaps = linalg.invert(root), n_times, list[_GapBatch]()
        self.log_determinant = n_times * linalg.log_determinant(root)
        for times, cells in batches:
            whiteners = _whiteners(self.full[cells[:, :, None], cells[:, None, :]])
            self.gaps.append(_GapBatch(times, cells, whiteners))
            pivots = whiteners.diagonal(axis1=1, axis2=2)
            self.log_determinant -= 2 * (len(times) // len(cells)) * float(np.log(pivots).sum())

    @cached_property
    def gap_at(self) -> dict[int, tuple[Integers, Floats]]:
        """The missing cells and the whitener of each time that has any."""
        each = (zip(times[:, 0].tolist(), cycle(zip(*rest, strict=True))) for times, *rest in self.gaps)
        return dict(chain.from_iterable(each))

    @cached_property
    def _corrections(self) -> Floats:
        """Σ_t G_t."""
        summed = np.zeros_like(self.full)
        for gaps in self.gaps:
            gaps.add(summed, gaps.whiteners.mT @ gaps.whiteners)
        return summed

    def fill(self, columns: Floats) -> Filled:
        """B with its gaps kriged, and W B."""
        weighted, values = self._times(columns), columns.copy() if self.gaps else columns
        for times, cells, whiteners in self.gaps:
            values[cells, times] -= whiteners.mT @ (whiteners @ weighted[cells, times])
        return Filled(values, weighted)

    def solve(self, columns: Floats) -> Floats:
        """W_t B_t at every time."""
        return self.finish(self.fill(columns))

    def finish(self, filled: Filled) -> Floats:
        """The rest of `solve`, after `fill`."""
        if not self.gaps:
            return filled.weighted
        solved = self._times(filled.values)
        for times, cells, _ in self.gaps:
            solved[cells, times] = 0.0
        return solved

    def summed(self, filled: Filled) -> Floats:
        """Σ_t W_t B_t, without `finish`."""
        return self.full @ sum_over_times(filled.values)

    def _times(self, columns: Floats) -> Floats:
        return (self.full @ columns.reshape(len(columns), -1)).reshape(columns.shape)

    def apply(self, time: int, columns: Floats, product: Floats | None = None) -> Floats:
        """W_t B, given W B if it is at hand."""
        product = self.full @ columns if product is None else product
        if time not in self.gap_at:
            return product
        cells, whitener = self.gap_at[time]
        return product - self.full[cells].T @ (whitener.T @ (whitener @ product[cells]))

    def diagonals(self, effect: Floats | None) -> Floats:
        """The diagonal of W_t - W_t H W_t, as cells × times. H is as in `gradient`."""
        whole = None if effect is None else self.full @ effect @ self.full
        complete = self.full.diagonal() if whole is None else self.full.diagonal() - whole.diagonal()
        found = np.tile(complete, (self.n_times, 1))
        for gaps in self.gaps:
            # W_t = W - Z'Z, for this Z.
            spill = other = (whiteners := gaps.whiteners) @ self.full[gaps.cells]
            if whole is not None:
                inner = whiteners @ whole[gaps.blocks] @ whiteners.mT
                other = spill - 2 * whiteners @ whole[gaps.cells] + inner @ spill
            found[gaps.times[:, 0]] = complete - np.einsum("tij,tij->tj", spill, other)
        return found.T

    @cached_property
    def total(self) -> Floats:
        """Σ_t W_t."""
        if not self.gaps:
            return self.n_times * self.full
        return self.n_times * self.full - self.full @ self._corrections @ self.full

    def gradient(self, spread: Floats, signed: Floats, effect: Floats | None) -> Floats:
        """Σ_t (U_t U_t' - W_t + W_t H W_t) / 2, with H the posterior covariance of a persistent field.

        U is `spread`, and in `signed` each of its columns has the sign with which it counts.
        """
        gradient = spread.reshape(len(spread), -1) @ signed.reshape(len(spread), -1).T - self.total
        if effect is not None:
            inner = self.n_times * effect
            if self.gaps:
                half = self.full @ effect
                mixed, whole = self._corrections @ half, half @ self.full
                inner -= mixed + mixed.T
                for gaps in self.gaps:
                    inverses = gaps.whiteners.mT @ gaps.whiteners
                    gaps.add(inner, inverses @ whole[gaps.blocks] @ inverses)
            gradient += self.full @ inner @ self.full
        return gradient / 2


def _whiteners(blocks: Floats) -> Floats:
    """The inverse Cholesky factors of a stack: at once if they are small, and none is singular."""
    if blocks.shape[1] <= SMALL_GAP:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(np.linalg.cholesky(blocks))
    return np.array([linalg.invert_triangle(linalg.cholesky(block)) for block in blocks])


class SeparatePrecision:
    """Times with a covariance each. `cells` lists what each holds.

    The gradient is in the blocks, one after another, or if they are `tabled` in the matrix of all the cells.
    """

    def __init__(
        self, blocks: Iterable[Floats], cells: Sequence[Integers], n_cells: int, tabled: bool
    ) -> None:
        self.cells, self.n_cells, self.tabled = cells, n_cells, tabled
        roots = [linalg.cholesky(block) for block in blocks]
        self.log_determinant = sum(map(linalg.log_determinant, roots))
        self.inverses = [linalg.invert(root) for root in roots]

    def solve(self, columns: Floats) -> Floats:
        solved = np.zeros_like(columns)
        for time, (present, inverse) in enumerate(zip(self.cells, self.inverses, strict=True)):
            solved[present, time] = inverse @ columns[present, time]
        return solved

    def fill(self, columns: Floats) -> Filled:
        return Filled(columns, self.solve(columns))

    def finish(self, filled: Filled) -> Floats:
        return filled.weighted

    def summed(self, filled: Filled) -> Floats:
        return sum_over_times(filled.weighted)

    def apply(self, time: int, columns: Floats, product: Floats | None = None) -> Floats:
        result = np.zeros_like(columns)
        result[self.cells[time]] = self.inverses[time] @ columns[self.cells[time]]
        return result

    def diagonals(self, effect: Floats | None) -> Floats:
        found = np.zeros((self.n_cells, len(self.cells)))
        for time, (present, inverse) in enumerate(zip(self.cells, self.inverses, strict=True)):
            found[present, time] = inverse.diagonal()
            if effect is not None:
                found[present, time] -= dots(inverse, inverse @ effect[np.ix_(present, present)])
        return found

    @cached_property
    def total(self) -> Floats:
        return self._summed(self.inverses)

    def _summed(self, blocks: Sequence[Floats]) -> Floats:
        total = np.zeros((self.n_cells, self.n_cells))
        for present, block in zip(self.cells, blocks, strict=True):
            total[np.ix_(present, present)] += block
        return total

    def gradient(self, spread: Floats, signed: Floats, effect: Floats | None) -> Floats:
        blocks = []
        for time, (present, inverse) in enumerate(zip(self.cells, self.inverses, strict=True)):
            block = spread[present, time] @ signed[present, time].T - inverse
            if effect is not None:
                block += inverse @ effect[np.ix_(present, present)] @ inverse
            blocks.append(block / 2)
        return self._summed(blocks) if self.tabled else np.concatenate([block.ravel() for block in blocks])
