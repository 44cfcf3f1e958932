"""Independent times with a dense covariance each, and gaps, at the cost of one time's factorisation.

A cell is one response at one site (measured twice at one time, it is two cells).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeskrig.core.arrays import Floats, Integers, Observations, Points, dots, group, unique_rows
from bayeskrig.core.autodiff import Array
from bayeskrig.core.memory import require_matrices
from bayeskrig.core.parameters import Params
from bayeskrig.data.columns import Mask
from bayeskrig.kriging.solvers.base import Factor, Kriged, Solver
from bayeskrig.kriging.solvers.replicates import Filled, SeparatePrecision, SharedPrecision, in_batches
from bayeskrig.terms.covariance import Covariance, total
from bayeskrig.terms.pairs import Pairs

type Within = SharedPrecision | SeparatePrecision


class Panel:
    """The place of each observation in the table of cells × times."""

    def __init__(self, observations: Observations) -> None:
        self.observations, points = observations, observations.points
        self.times, self.slot = np.unique(points.time, return_inverse=True)
        repeat = _repeat_number(observations)
        self.first, self.cell = unique_rows(points.response, observations.site, repeat)
        self.points = replace(points[self.first], time=np.zeros(len(self.first), np.intp))
        # Cells of different responses share a row, and so an error, if they share a site and a repeat.
        self.row = unique_rows(observations.site[self.first], repeat[self.first])[1]
        self.shape = len(self.first), len(self.times)
        self._place = self.cell * len(self.times) + self.slot

    def is_constant(self, values: Floats | None) -> bool:
        """Whether each cell keeps its value over time."""
        return values is None or bool(np.array_equal(values, values[self.first][self.cell]))

    def spread(self, columns: Floats) -> Floats:
        """From a row for each observation to cells × times × columns."""
        table = np.zeros((self.shape[0] * self.shape[1], columns.shape[1]))
        table[self._place] = columns
        return table.reshape(*self.shape, -1)

    def gather(self, table: Floats) -> Floats:
        return table.reshape(-1, table.shape[2]).take(self._place, axis=0)

    @cached_property
    def members(self) -> list[Integers]:
        """The observations of each time."""
        return group(self.slot)

    @cached_property
    def missing(self) -> Mask:
        return self.spread(np.ones((len(self.cell), 1)))[:, :, 0] == 0

    @cached_property
    def steady(self) -> bool:
        """Whether each cell keeps the covariates of the terms."""
        return all(map(self.is_constant, self.observations.points.covariates.values()))

    @cached_property
    def shared(self) -> bool:
        """Whether one factorisation should serve every time. Past half empty, the gaps would cost more."""
        full = 2 * len(self.cell) >= self.shape[0] * self.shape[1]
        return full and self.steady and self.is_constant(self.observations.sd)


def _repeat_number(observations: Observations) -> Integers:
    """0 for the first row of a site at a time, 1 for its second, and so on."""
    first, visit = unique_rows(observations.site, observations.points.time)
    _, row = unique_rows(visit, observations.row)
    lowest = np.full(len(first), len(row))
    np.minimum.at(lowest, visit, row)
    return row - lowest[visit]


class PanelSolver(Solver):
    name = "dense within a time"

    def __init__(self, covariance: Covariance, observations: Observations, may_table: bool = True) -> None:
        super().__init__(covariance, observations)
        self.panel = panel = Panel(observations)
        blocks = int(np.sqrt(sum(len(rows) ** 2 for rows in panel.members)))
        # Whether the covariance is evaluated once for all the cells, and each time takes its part of that.
        self.tabled = panel.shared or (may_table and panel.steady and panel.shape[0] < blocks)
        require_matrices(panel.shape[0] if panel.shared else blocks, 8 + 4 * len(covariance.terms))
        self.batches = in_batches(panel.missing) if panel.shared else []
        self.table, self.width = panel.spread(self.regression.data), panel.shape[0]

    @property
    def joint_reach(self) -> int:
        return self.width

    @cached_property
    def _blocks(self) -> Pairs:
        """The pairs within each time, one time after another."""
        points, members = self.observations.points, self.panel.members
        first = np.concatenate([np.repeat(rows, len(rows)) for rows in members])
        return Pairs(points, points, first, np.concatenate([np.tile(rows, len(rows)) for rows in members]))

    def arrays(self, params: Params) -> Sequence[Array]:
        covariance, panel, sd = self.covariance, self.panel, self.observations.sd
        if self.tabled:
            pairs, row = Pairs.outer(panel.points), panel.row
            sd = sd[panel.first] if panel.shared and sd is not None else None
        else:
            pairs, row = self._blocks, self.observations.row
        return [covariance.measured(params, pairs, row, sd)]

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "PanelFactor":
        panel = self.panel
        if panel.shared:
            return PanelFactor(self, params, SharedPrecision(arrays[0], self.batches, panel.shape[1]))
        cells = [panel.cell[rows] for rows in panel.members]
        sd, matrix = self.observations.sd, arrays[0]
        if self.tabled:
            known = (0.0 if sd is None else np.diag(sd[rows] ** 2) for rows in panel.members)
            blocks = (matrix.take(c, 0).take(c, 1) + x for c, x in zip(cells, known, strict=True))
        else:
            each = np.split(matrix, np.cumsum([len(c) ** 2 for c in cells])[:-1])
            blocks = (block.reshape(len(c), -1) for block, c in zip(each, cells, strict=True))
        return PanelFactor(self, params, SeparatePrecision(blocks, cells, panel.shape[0], self.tabled))

    def cross_at(self, params: Params, targets: Points, rows: Integers, slot: int) -> Floats:
        """The covariance of the targets of one time with its observations."""
        points, members = self.observations.points, self.panel.members[slot]
        pairs = targets.kept((self.panel, slot), lambda: Pairs.outer(targets[rows], points[members]))
        return total(self.covariance.terms, params, pairs)


class SiteWeights(NamedTuple):
    """W_t a for some of the targets' distinct `sites`. The targets `rows` take the rows `which` of it."""

    weights: Floats
    sites: Integers
    rows: Integers
    which: Integers


class PanelFactor(Factor):
    solver: PanelSolver

    def __init__(self, solver: PanelSolver, params: Params, within: Within) -> None:
        self.solver, self.params, self.within, self.panel = solver, params, within, solver.panel
        self.log_determinant = within.log_determinant

    @cached_property
    def filled(self) -> Filled:
        """All that `gram` needs. If the times share a covariance, it is under half the work of solving."""
        return self.within.fill(self.solver.table)

    @cached_property
    def solved(self) -> Floats:
        return self.panel.gather(self.within.finish(self.filled))

    def solve(self, columns: Floats) -> Floats:
        return self.panel.gather(self.within.solve(self.panel.spread(columns)))

    def gram(self) -> Floats:
        left, right = (table.reshape(-1, table.shape[2]) for table in self.filled)
        return left.T @ right

    def gradient(
        self, operand: Floats, signs: Floats | float = 1.0, effect: Floats | None = None
    ) -> Sequence[Floats]:
        """Each column counts with its sign. `effect` is a persistent field's covariance given the data."""
        spread = self.panel.spread(operand)
        return [self.within.gradient(spread, spread if np.ndim(signs) == 0 else spread * signs, effect)]

    def inverse_diagonal(self, effect: Floats | None = None) -> Floats:
        return self.within.diagonals(effect)[self.panel.cell, self.panel.slot]

    def krige(self, targets: Points, operand: Floats, variance: bool = True) -> Kriged:
        return self.weigh(targets, operand, variance)[:2]

    def joint(self, targets: Points, index: Integers) -> tuple[Floats, Floats]:
        """A place needs the observations of its own time only."""
        panel, pairs = self.panel, Pairs(targets, targets, index[:, :, None], index[:, None, :])
        found, terms = self.solver.covariance.field(self.params, pairs), self.solver.covariance.terms
        for slot, places in targets[index.max(axis=1)].at_times(panel.times).items():
            own, members = targets[index[places].ravel()], panel.members[slot]
            cross, shape = np.zeros((len(own), panel.shape[0])), (len(places), index.shape[1], -1)
            with_data = Pairs.outer(own, self.solver.observations.points[members])
            cross[:, panel.cell[members]] = total(terms, self.params, with_data)
            found[places] -= cross.reshape(shape) @ self.within.apply(slot, cross.T).T.reshape(shape).mT
            own.forget()
        return self.interpolate(targets), found

    def weigh(
        self, targets: Points, operand: Floats, variance: bool
    ) -> tuple[Floats, Floats | None, list[SiteWeights]]:
        """`krige`, with the weights. A site's covariance a with the cells serves all its times."""
        solver, panel, within, (sites, which) = self.solver, self.panel, self.within, targets.distinct
        table, smooth = panel.spread(operand), np.zeros((len(targets), operand.shape[1]))
        fresh = product = None
        if panel.steady:
            fresh = total(solver.covariance.terms, self.params, Pairs.outer(sites, panel.points))
            product = fresh @ within.full if variance and isinstance(within, SharedPrecision) else None
        explained, found, complete = np.zeros(len(targets)), [], []
        for slot, rows in targets.at_times(panel.times).items():
            own = which[rows]
            if fresh is None:
                cross = np.zeros((len(rows), panel.shape[0]))
                cross[:, panel.cell[panel.members[slot]]] = solver.cross_at(self.params, targets, rows, slot)
                smooth[rows] = cross @ table[:, slot]
            elif 2 * len(rows) > len(fresh):  # Most of the sites: spare a copy.
                smooth[rows] = (fresh @ table[:, slot])[own]
            else:
                smooth[rows] = fresh[own] @ table[:, slot]
            if product is not None and isinstance(within, SharedPrecision) and slot not in within.gap_at:
                complete.append(rows)
            elif variance:
                cross = cross if fresh is None else fresh[own]
                weights = within.apply(slot, cross.T, None if product is None else product[own].T).T
                explained[rows] = dots(weights, cross)
                found.append(SiteWeights(weights, own, rows, np.arange(len(rows))))
        if complete and product is not None and fresh is not None:
            rows = np.concatenate(complete)
            explained[rows] = dots(product, fresh)[which[rows]]
            found.append(SiteWeights(product, np.arange(len(sites)), rows, which[rows]))
        return smooth, self.prior_variance(targets) - explained if variance else None, found
