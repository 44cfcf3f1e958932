"""The table of cells × times with its gaps filled in, whose likelihood needs no work for each time.

With A the covariance within a time and P that of the persistent terms, the cells' means over T times have
the covariance P + A / T, and the departures from those means depend on A alone.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import bandwidth, blas, lapack

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.compiled_linalg import draw_in_place, upper_cholesky
from bayeskrig.core.jit import compiled
from bayeskrig.kriging.regression import Coefficients
from bayeskrig.kriging.solvers.panel import PanelSolver
from bayeskrig.kriging.solvers.replicates import SharedPrecision, gaps_of


class Within:
    """A, of which the upper triangle will do, its lower Cholesky factor, and the inverse of that."""

    def __init__(self, matrix: Floats, root: Floats, whitener: Floats, times: int) -> None:
        self.matrix, self.root, self.whitener, self.times = matrix, root, np.asfortranarray(whitener), times
        self.log_determinant = linalg.log_determinant(root)

    @classmethod
    def of(cls, matrix: Floats, times: int) -> "Within":
        root = linalg.cholesky(matrix)
        return cls(matrix, root, linalg.invert_triangle(root), times)

    @cached_property
    def averaged(self) -> Floats:
        """A / T, which every proposal for the persistent terms needs."""
        return np.divide(self.matrix, self.times, order="C")

    def whiten(self, columns: Floats) -> Floats:
        return blas.dtrmm(1.0, self.whitener, columns, lower=True)

    def solve(self, columns: Floats) -> Floats:
        return blas.dtrmm(1.0, self.whitener, self.whiten(columns), lower=True, trans_a=True)


class _Gaps(NamedTuple):
    """The missing entries, time by time. The times that miss the same cells are `alike`, up to an end."""

    cells: Integers
    times: Integers
    ends: Integers
    alike: Integers

    @classmethod
    def of(cls, gaps: list[tuple[Integers, Integers]]) -> "_Gaps":
        entries = [np.reshape(np.meshgrid(cells, times), (2, -1)) for cells, times in gaps]
        ends, alike = np.cumsum([part.shape[1] for part in entries]), [len(times) for _, times in gaps]
        cells, times = np.hstack(entries)
        return cls(cells, times, ends, np.array(alike))


class Table:
    """The `residual` about the coefficients `held`, as cells × times with values in the gaps."""

    def __init__(self, solver: PanelSolver, order: Integers, held: Coefficients, within: Within) -> None:
        """The cells are put in this `order`. A gap starts at its cell's mean plus the kriged departure.

        Any design would do in a gap. With this one the filled values say next to nothing of the coefficients.
        """
        panel, self._regression, self._held = solver.panel, solver.regression, held
        data, seen = solver.data[order], panel.spread(np.ones((len(panel.cell), 1)))[order]
        missing = seen[:, :, 0] == 0
        gaps, means = gaps_of(missing), data.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)
        matrix = within.root @ within.root.T
        solved = SharedPrecision(matrix, gaps, panel.shape[1]).solve((data - means) * seen)
        data = np.where(seen, data, means + np.tensordot(matrix, solved, 1))
        self.residual, self._trend = data @ held.residual, data[:, :, 1:] @ held.shift
        self._means, self._sparse = data.mean(axis=1), np.flatnonzero(missing.mean(axis=1) > 0.5)
        self._seen = seen[self._sparse, :, 0]
        self._departures = np.asfortranarray(data - self._means[:, None])
        self._gram: tuple[Within, Floats] | None = None
        self._gaps = _Gaps.of(gaps) if gaps else None

    def shift(
        self, within: Within, persistent_root: Floats, field: Floats, rng: np.random.Generator
    ) -> Floats:
        """The persistent `field`, drawn anew at the cells that are mostly gaps. Their gaps move with it.

        Otherwise those gaps would hold it in place. A `refill` must follow.
        """
        cells, seen = self._sparse, self._seen
        if not len(cells) or not _is_cholesky(persistent_root):
            return field
        own = np.zeros((len(field), len(cells)))
        own[cells, np.arange(len(cells))] = 1
        prior, white = linalg.solve(persistent_root, own), within.whitener[:, cells]
        slope = np.vecdot(seen, white.T @ within.whiten(self.residual - field[:, None])) - field @ prior
        change = linalg.draw_gaussian(prior[cells] + white.T @ white * (seen @ seen.T), slope, rng)
        self.residual[cells] += (1 - seen) * change[:, None]
        return field + own @ change

    def refill(self, within: Within, field: Floats, rng: np.random.Generator) -> None:
        """Draw the gaps anew, given the persistent `field`."""
        if self._gaps is None:
            return
        cells, times, ends, alike = self._gaps
        precision = lapack.dlauum(within.whitener, lower=True)[0].T
        change = within.solve(field[:, None] - self.residual)[cells, times]
        _draw_gaps(precision, cells, ends, alike, change, rng.standard_normal(len(cells)))
        self.residual[cells, times] += change
        values = self.residual + self._trend
        self._means[:, 0] = values.mean(axis=1)
        self._departures[:, :, 0], self._gram = values - self._means[:, :1], None

    def coefficients(self, covariance: "TableCovariance") -> Coefficients:
        """The regression given the covariance, and the likelihood without it or the persistent field."""
        within, (cells, width) = covariance.within, self._means.shape
        if self._gram is None or self._gram[0] is not within:
            white = within.whiten(self._departures.reshape(cells, -1, order="F")).reshape(
                -1, width, order="F"
            )
            self._gram = within, white.T @ white
        white = linalg.whiten(covariance.root, self._means)
        return self._regression.integrate(
            self._gram[1] + white.T @ white, covariance.log_determinant, "marginal"
        )


@compiled
def _draw_gaps(
    precision: Floats, cells: Integers, ends: Integers, alike: Integers, information: Floats, noise: Floats
) -> None:
    """Turn the `information` of each time's gaps into a draw, given the upper triangle of A⁻¹."""
    start = 0
    for which, end in enumerate(ends):
        size = (end - start) // alike[which]
        gaps, block = cells[start : start + size], np.empty((size, size))
        for i in range(size):
            row = precision[gaps[i]]
            for j in range(i, size):
                block[i, j] = row[gaps[j]]
        root = upper_cholesky(block)
        for at in range(start, end, size):
            draw_in_place(root, information[at : at + size], noise[at:])
        start = end


def _is_cholesky(root: Floats) -> bool:
    """The root of a singular covariance is not."""
    return len(root) == root.shape[1] and bandwidth(root)[1] == 0


class TableCovariance:
    """I ⊗ A + J ⊗ P, for a full table, from the upper triangle of P. `root` is that of P + A / T."""

    def __init__(self, within: Within, persistent: Floats) -> None:
        self.within, self.persistent, times = within, persistent, within.times
        self.root = upper_cholesky(persistent, within.averaged).T
        self.log_determinant = (times - 1) * within.log_determinant + linalg.log_determinant(self.root)

    def draw_persistent(self, residual: Floats, root: Floats, rng: np.random.Generator) -> Floats:
        """The persistent field, by kriging the error of a draw from its prior. `root` is that of P."""
        field = root @ rng.standard_normal(root.shape[1])
        rest = self.within.root @ rng.standard_normal(len(field)) / np.sqrt(self.within.times)
        solved = linalg.solve(self.root, residual.mean(axis=1) - field - rest)
        return field + blas.dsymv(1.0, self.persistent.T, solved, lower=True)
