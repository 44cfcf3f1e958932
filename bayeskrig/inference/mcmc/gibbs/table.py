"""The table of cells × times with its gaps filled in, whose likelihood needs no work for each time.

With A the covariance within a time and P that of the persistent terms, the cells' means over T times have
the covariance P + A / T, and the departures from those means depend on A alone.
"""

import numpy as np
from scipy.linalg import bandwidth, blas, lapack

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.kriging.regression import Coefficients
from bayeskrig.kriging.solvers.panel import PanelSolver
from bayeskrig.kriging.solvers.replicates import SMALL_GAP, SharedPrecision, gaps_of, in_batches


class Within:
    """A, of which the upper triangle will do, its lower Cholesky factor, and the inverse of that."""

    def __init__(self, matrix: Floats, root: Floats, whitener: Floats) -> None:
        self.matrix, self.root, self.whitener = matrix, root, np.asfortranarray(whitener)
        self.log_determinant, self._averaged = linalg.log_determinant(root), dict[int, Floats]()

    @classmethod
    def of(cls, matrix: Floats) -> "Within":
        root = linalg.cholesky(matrix)
        return cls(matrix, root, linalg.invert_triangle(root))

    def averaged(self, times: int) -> Floats:
        """A / T, which every proposal for the persistent terms needs."""
        if times not in self._averaged:
            self._averaged[times] = np.divide(self.matrix, times, order="C")
        return self._averaged[times]

    def whiten(self, columns: Floats) -> Floats:
        return blas.dtrmm(1.0, self.whitener, columns, lower=True)

    def solve(self, columns: Floats) -> Floats:
        return blas.dtrmm(1.0, self.whitener, self.whiten(columns), lower=True, trans_a=True)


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
        self._gaps = [
            ((at, times), at[:, :, None] * len(seen) + at[:, None]) for times, at in in_batches(missing)
        ]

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
        root = linalg.cholesky(prior[cells] + white.T @ white * (seen @ seen.T))
        slope = np.vecdot(seen, white.T @ within.whiten(self.residual - field[:, None])) - field @ prior
        shock = linalg.whiten(root, slope) + rng.standard_normal(len(cells))
        change = linalg.whiten(root, shock, transposed=True)
        self.residual[cells] += (1 - seen) * change[:, None]
        return field + own @ change

    def refill(self, within: Within, field: Floats, rng: np.random.Generator) -> None:
        """Draw the gaps anew, given the persistent `field`."""
        if not self._gaps:
            return
        # The upper triangle of A⁻¹. Each gap's cells ascend, so its block is one too.
        precision = lapack.dlauum(within.whitener, lower=True)[0].T
        slope = within.solve(self.residual - field[:, None])
        for place, blocks in self._gaps:
            self.residual[place] += _gaussian(precision, blocks, -slope[place], rng)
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


def _gaussian(precision: Floats, blocks: Integers, information: Floats, rng: np.random.Generator) -> Floats:
    """A draw for each row of `information`, whose precision is a block of this upper triangle."""
    noise = rng.standard_normal(information.shape)
    if blocks.shape[1] > SMALL_GAP:
        root = linalg.cholesky(precision.take(blocks[0]))
        return linalg.whiten(root, linalg.whiten(root, information.T) + noise.T, transposed=True).T
    precisions = precision.take(np.minimum(blocks, blocks.mT))
    shock = np.matvec(np.linalg.cholesky(precisions), noise) + information
    return np.linalg.solve(precisions, shock[..., None])[..., 0]


def _is_cholesky(root: Floats) -> bool:
    """The root of a singular covariance is not."""
    return len(root) == root.shape[1] and bandwidth(root)[1] == 0


class TableCovariance:
    """I ⊗ A + J ⊗ P, for a full table with this number of times. `root` is that of P + A / T."""

    def __init__(self, within: Within, persistent: Floats, times: int) -> None:
        self.within, self.persistent, self.times = within, persistent, times
        self.root = linalg.cholesky(persistent + within.averaged(times))
        self.log_determinant = (times - 1) * within.log_determinant + linalg.log_determinant(self.root)

    def draw_persistent(self, residual: Floats, root: Floats, rng: np.random.Generator) -> Floats:
        """The persistent field, by kriging the error of a draw from its prior. `root` is that of P."""
        field = root @ rng.standard_normal(root.shape[1])
        rest = self.within.root @ rng.standard_normal(len(field)) / np.sqrt(self.times)
        return field + self.persistent @ linalg.solve(self.root, residual.mean(axis=1) - field - rest)
