"""The unknown entries of a state given the others: one Gaussian, whose precision is a part of Q.

With few gaps in a few steps, a banded factor is exact. On a grid, conjugate gradients solve in linear time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from bayeskrig.core.arrays import Floats, Integers, dots
from bayeskrig.core.errors import warn
from bayeskrig.core.linalg import cholesky, invert_triangle
from bayeskrig.kriging.solvers.base import rows_of
from bayeskrig.kriging.solvers.table import compiled
from bayeskrig.kriging.solvers.table.layout import Table
from bayeskrig.kriging.solvers.table.precision import TablePrecision
from bayeskrig.terms.lagged.regressions import stacked
from bayeskrig.terms.lagged.term import LARGE

# A banded factor serves up to `LARGE` stations, and while it has at most so many entries for each cell.
_ENTRIES_PER_CELL, _MOST_ENTRIES = 300, 100_000_000
# The most times that an incomplete factor treats side by side.
_LANES = 32
# A draw on its own may have this many times the squared error of a mean.
ROUGHER = 4.0
# Conjugate gradients stop at this squared error for each unknown, in units of its own variance.
_TOLERANCE, _MOST_STEPS = 1e-5, 1000
# A prediction takes at least this share of that tolerance, which single precision can still reach.
_FINEST = 1e-3


class Unknowns:
    """The `cells` in order of time, followed in `index` by the `lasting` parts of some stations."""

    def __init__(self, table: Table, missing: Floats, lasting: Integers) -> None:
        self.time, self.station = np.nonzero(missing.T)
        self.cells, self.lasting = self.station * table.shape[1] + self.time, lasting
        self.index = np.r_[self.cells, table.size + lasting]
        ends = np.searchsorted(self.time, self.time + table.lags, "right")
        self.starts = np.r_[0, np.cumsum(ends - np.arange(len(ends)))]
        entries = self.starts[-1] + len(self.cells) * len(lasting)
        affordable = entries <= min(_ENTRIES_PER_CELL * table.size + _MOST_ENTRIES // 10, _MOST_ENTRIES)
        self.banded = bool(table.shape[0] <= LARGE and affordable)
        # An outage of L times can hide (2 L / π)² times the error that conjugate gradients see.
        seen = np.pad(table.counts[:, table.counts.any(axis=0)] > 0, 1, constant_values=True)
        runs = np.diff(np.flatnonzero(seen)) - 1
        typical = runs @ runs / max(runs.sum(), 1) * bool(table.lags)
        self.finer = max(max(2 * typical / np.pi, 1) ** -2, _FINEST)


class Gaps(ABC):
    """`added` is the precision that measurements with an error give the unknowns."""

    log_determinant = np.nan

    def __init__(self, precision: TablePrecision, unknowns: Unknowns, added: Floats) -> None:
        self.precision, self.unknowns, self.added = precision, unknowns, added

    @abstractmethod
    def solve(self, information: Floats, size: float = 1.0, rng: Generator | None = None) -> Floats:
        """The mean with this information, or a draw. `size` multiplies the tolerance, if there is one."""

    def draws(self, count: int, rng: Generator, finer: float = 1.0) -> Iterator[Floats]:
        """Departures from the mean."""
        return (self.solve(np.zeros(len(self.added)), ROUGHER * finer, rng) for _ in range(count))

    @abstractmethod
    def variances(self, draws: Callable[[], Floats]) -> Floats:
        """Those of the unknowns, estimated from some `draws` if they cannot be had exactly."""

    def spread(self, values: Floats) -> Floats:
        """The state with these unknowns, and zero elsewhere."""
        table = self.precision.table
        state = np.zeros(table.size + table.shape[0], values.dtype)
        state[self.unknowns.index] = values
        return state


class BandedGaps(Gaps):
    """The factor is [L, 0; Y', R], where L is banded over the cells, and R dense over the lasting parts."""

    def __init__(self, precision: TablePrecision, unknowns: Unknowns, added: Floats) -> None:
        super().__init__(precision, unknowns, added)
        table, time, station, lasting = precision.table, unknowns.time, unknowns.station, unknowns.lasting
        whiteners = np.array([stacked(table.regressors, rows).toarray() for rows in precision.rows])
        grams = (whiteners.mT @ whiteners).reshape(-1, *[table.lags + 1, table.shape[0]] * 2)
        self._band = compiled.assemble(grams, table.kind, precision.weights, time, station, unknowns.starts)
        self._band[unknowns.starts[:-1]] += added[: len(time)]
        compiled.factorise(self._band, unknowns.starts)
        # A lasting part is taken off each of a station's values, so it meets the sum over the lags.
        summed = grams.sum(axis=3)[..., lasting]
        later = time[:, None] + np.arange(table.lags + 1)
        weights, kind = (np.pad(x, (0, table.lags))[later] for x in (precision.weights, table.kind))
        columns = (kind * (table.lags + 1) + np.arange(table.lags + 1)) * table.shape[0] + station[:, None]
        flat = summed.reshape(np.prod(summed.shape[:3]), len(lasting))
        border = rows_of(columns, -weights, len(flat)) @ flat
        own = precision.of_lasting_parts()[np.ix_(lasting, lasting)]
        if precision.lasting is not None:
            prior = stacked(precision.pattern, precision.lasting[0]).toarray()[:, lasting]
            own += prior.T @ prior
        self._border = self._substitute(border, False)
        self._root = invert_triangle(cholesky(own - self._border.T @ self._border)).T
        self.log_determinant = (
            2 * np.log(np.r_[self._band[unknowns.starts[:-1]], 1 / self._root.diagonal()]).sum()
        )

    def _substitute(self, columns: Floats, transposed: bool) -> Floats:
        return (
            compiled.substitute(self._band, self.unknowns.starts, columns, transposed)
            if columns.size
            else columns
        )

    def solve(self, information: Floats, size: float = 1.0, rng: Generator | None = None) -> Floats:
        count, root = len(self._border), self._root
        noise = np.zeros(len(information)) if rng is None else rng.standard_normal(len(information))
        white = self._substitute(information[:count, None].copy(), False)[:, 0]
        lasting = root @ (root.T @ (information[count:] - white @ self._border) + noise[count:])
        white += noise[:count] - self._border @ lasting
        return np.append(self._substitute(white[:, None], True), lasting)

    def variances(self, draws: Callable[[], Floats]) -> Floats:
        root = self._root
        shared = self._substitute(self._border @ root, True)
        return np.r_[
            compiled.inverse_diagonal(self._band, self.unknowns.starts) + dots(shared, shared),
            dots(root, root),
        ]


class IterativeGaps(Gaps):
    """The preconditioner is an incomplete Cholesky factor for each time, on the stations' own pattern.

    In max-min order such a factor is nearly exact (Schäfer, Katzfuss and Owhadi, 2021), so the steps hardly
    grow with the size of a cloud. The lasting parts have a factor of their own. Times without any value are
    solved together, or else the steps would stop long before they had carried the field across them.
    """

    def __init__(self, precision: TablePrecision, unknowns: Unknowns, added: Floats) -> None:
        super().__init__(precision, unknowns, added)
        table, source, steady = precision.table, precision.pattern.source, precision.rows[-1]
        width, (size, times) = source.shape[1] - 1, table.shape
        rows = np.column_stack([steady[:, :width], steady[:, -1]])
        # Each row's weights on its station's own past stand for all that it takes from each lag.
        past = (
            np.column_stack([rows[:, -1], steady[:, width : -1 : table.stations.nearest.shape[1]]])
            / rows[:, -1:]
        )
        later = np.lib.stride_tricks.sliding_window_view(
            np.pad(precision.weights, (0, table.lags)), table.lags + 1
        )
        self._factors, blank = [], ~table.counts.any(axis=0)
        self._blank = np.flatnonzero(blank[unknowns.time])
        self._starts = np.where(blank, (blank.cumsum() - 1) * size, -1)
        for span in np.array_split(np.arange(times), times // _LANES + 1):
            own, (mask, extra) = (
                slice(*np.searchsorted(unknowns.time, [span[0], span[-1] + 1])),
                np.zeros((2, size, len(span))),
            )
            place = unknowns.station[own], unknowns.time[own] - span[0]
            mask[place], extra[place] = 1, added[own]
            factor = compiled.incomplete_factor(rows, past**2 @ later[span].T, source, extra, mask)
            self._factors.append((own, compiled.compress(factor, source, mask)))
        if precision.lasting is not None:
            # A station's lasting part has a row from its prior and one from the data, which are averaged.
            counts = past.sum(axis=1) ** 2 * precision.weights.sum() + np.maximum(
                1 - past[:, 1:].sum(axis=1) ** 2, 0
            )
            both = counts[:, None] * rows * rows[:, -1:] + precision.lasting[0] * precision.lasting[0, :, -1:]
            mask = np.isin(np.arange(size), unknowns.lasting)[:, None].astype(float)
            factor = (
                np.column_stack([both[:, :-1], np.ones(size)])[:, :, None]
                * mask[source]
                / np.sqrt(both[:, -1:, None])
            )
            self._factors.append(
                (slice(len(unknowns.time), None), compiled.compress(factor.astype(np.float32), source, mask))
            )

    def _preconditioned(self, residual: Floats) -> Floats:
        found, blank, of = residual.copy(), residual[self._blank], self.precision
        for own, factor in self._factors:
            compiled.precondition(*factor, found[own])
        compiled.solve_blanks(of.rows, of.source, of.lag, of.table.kind, of.weights, self._starts, blank)
        found[self._blank] = blank
        return found

    def _times(self, values: Floats) -> Floats:
        return (self.precision @ self.spread(values.astype(np.float32)))[
            self.unknowns.index
        ] + self.added * values

    def solve(self, information: Floats, size: float = 1.0, rng: Generator | None = None) -> Floats:
        found, residual, table = np.zeros(len(information)), information.copy(), self.precision.table
        if rng is not None:
            shocks = self.precision.transposed(rng.standard_normal(table.size + table.shape[0]))
            residual += shocks[self.unknowns.index] + np.sqrt(self.added) * rng.standard_normal(len(found))
        direction = self._preconditioned(residual)
        error = residual @ direction
        for _ in range(_MOST_STEPS):
            if error <= _TOLERANCE * size * len(found):
                return found
            step = error / (direction @ (change := self._times(direction)))
            found += step * direction
            residual -= step * change
            error, before = residual @ (smooth := self._preconditioned(residual)), error
            direction = smooth + error / before * direction
        warn("the gaps' values did not converge. Give the field a rougher kernel, such as bk.Exponential().")
        return found

    def variances(self, draws: Callable[[], Floats]) -> Floats:
        """A cell's variance given all the other values is known, so only the rest is estimated."""
        cells = self.unknowns.cells
        own = np.pad(
            1 / (self.precision.diagonal[cells] + self.added[: len(cells)]), (0, len(self.unknowns.lasting))
        )
        drawn = draws()
        return own + sum((draw - own * self._times(draw)) ** 2 for draw in drawn) / len(drawn)
