"""Replicates over time, with gaps and persistent terms, at the cost of one time's factorisation.

A cell is one response at one site (measured twice at one time, it is two cells). Over cells and times,
Σ = blockdiag(A_t) + J ⊗ P, where P belongs to the persistent terms. With Q = Σ_t W_t, Woodbury's identity
needs only H = (I + P Q)⁻¹ P, the covariance of the persistent field given the data.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers, Observations, Points, dots, group, unique_rows
from bayeskrig.core.autodiff import Array
from bayeskrig.core.memory import require_matrices
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Factor, Solver
from bayeskrig.kriging.solvers.replicates import (
    Filled,
    SeparatePrecision,
    SharedPrecision,
    gaps_of,
    sum_over_times,
)
from bayeskrig.terms.covariance import Covariance, total
from bayeskrig.terms.pairs import Pairs

type Precision = SharedPrecision | SeparatePrecision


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
    def gaps(self) -> list[tuple[Integers, Integers]]:
        return gaps_of(self.spread(np.ones((len(self.cell), 1)))[:, :, 0] == 0)


def _repeat_number(observations: Observations) -> Integers:
    """0 for the first row of a site at a time, 1 for its second, and so on."""
    first, visit = unique_rows(observations.site, observations.points.time)
    _, row = unique_rows(visit, observations.row)
    lowest = np.full(len(first), len(row))
    np.minimum.at(lowest, visit, row)
    return row - lowest[visit]


class PanelSolver(Solver):
    name = "panel"

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        super().__init__(covariance, observations)
        self.panel = panel = Panel(observations)
        points = observations.points
        self.steady = all(map(panel.is_constant, points.covariates.values()))
        # Past half empty, the complement of the gaps costs more than each time's own factorisation.
        full = len(observations) >= 0.5 * panel.shape[0] * panel.shape[1]
        self.shared = self.steady and full and panel.is_constant(observations.sd)
        blocks = int(np.sqrt(sum(len(rows) ** 2 for rows in panel.members)))
        size = panel.shape[0] if self.shared else max(blocks, panel.shape[0] * bool(covariance.persistent))
        require_matrices(size, 8 + 4 * len(covariance.terms))
        self.data = panel.spread(self.regression.data)

    @classmethod
    def suits(cls, covariance: Covariance, observations: Observations) -> bool:
        if np.ptp(observations.points.time) == 0:
            return False
        used = [observations.points.covariates[c] for term in covariance.persistent for c in term.columns]
        return not used or all(map(Panel(observations).is_constant, used))

    @property
    def width(self) -> int:
        return self.panel.shape[0]

    @cached_property
    def _blocks(self) -> Pairs:
        """The pairs within each time, one time after another."""
        points, members = self.observations.points, self.panel.members
        first = np.concatenate([np.repeat(rows, len(rows)) for rows in members])
        return Pairs(points, points, first, np.concatenate([np.tile(rows, len(rows)) for rows in members]))

    def arrays(self, params: Params) -> Sequence[Array]:
        covariance, panel, sd = self.covariance, self.panel, self.observations.sd
        if self.shared:
            pairs, row, sd = Pairs.outer(panel.points), panel.row, None if sd is None else sd[panel.first]
        else:
            pairs, row = self._blocks, self.observations.row
        errors = covariance.noise.covariance(params, pairs, row, sd)
        within = total(covariance.replicated, params, pairs) + errors
        if not covariance.persistent:
            return [within]
        return [within, total(covariance.persistent, params, Pairs.outer(panel.points))]

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "PanelFactor":
        panel = self.panel
        if self.shared:
            shared = SharedPrecision(arrays[0], panel.gaps, panel.shape[1])
            return PanelFactor(self, params, shared, *arrays[1:])
        cells = [panel.cell[rows] for rows in panel.members]
        return PanelFactor(self, params, SeparatePrecision(arrays[0], cells, panel.shape[0]), *arrays[1:])


class _TargetSites:
    """The targets' distinct sites, and which targets fall at each observed time."""

    def __init__(self, targets: Points, times: Integers) -> None:
        self.sites, self.which = targets.distinct
        self.slots = targets.at_times(times)
        self.pairs: dict[int, Pairs] = {}


class PanelFactor(Factor):
    solver: PanelSolver

    def __init__(
        self, solver: PanelSolver, params: Params, within: Precision, persistent: Floats | None = None
    ) -> None:
        self.solver, self.params, self.within = solver, params, within
        self.log_determinant = within.log_determinant
        self.effect_covariance: Floats | None = None
        if persistent is not None:
            self.effect_covariance, growth = _given_the_data(persistent, self.total)
            self.log_determinant += growth

    @cached_property
    def total(self) -> Floats:
        return self.within.total()

    def _with_effect(self, solved: Floats) -> Floats:
        """Σ⁻¹ B, from W_t B_t."""
        if self.effect_covariance is None:
            return solved
        bias = self.effect_covariance @ sum_over_times(solved)
        if isinstance(self.within, SharedPrecision) and not self.within.gaps:
            return solved - (self.within.full @ bias)[:, None]
        return solved - self.within.solve(np.repeat(bias[:, None], solved.shape[1], axis=1))

    @cached_property
    def _filled(self) -> Filled:
        """All that `gram` needs. If the times share a covariance, it is under half the work of solving."""
        return self.within.fill(self.solver.data)

    @cached_property
    def _solved_table(self) -> Floats:
        return self._with_effect(self.within.finish(self._filled))

    @cached_property
    def solved(self) -> Floats:
        return self.solver.panel.gather(self._solved_table)

    def solve(self, columns: Floats) -> Floats:
        panel = self.solver.panel
        return panel.gather(self._with_effect(self.within.solve(panel.spread(columns))))

    def gram(self) -> Floats:
        if self.effect_covariance is None:
            return _products(*self._filled)
        summed = self.within.summed(self._filled)
        return _products(*self._filled) - summed.T @ self.effect_covariance @ summed

    def pullback(self, weights: Floats) -> Sequence[Floats]:
        spread = self._solved_table.reshape(-1, len(weights)) @ weights
        spread = spread.reshape(*self.solver.panel.shape, -1)
        needed = self.solver.shared or self.effect_covariance is not None
        gradient = self.within.gradient(spread, self.total if needed else None, self.effect_covariance)  # type: ignore[arg-type]
        if self.effect_covariance is None:
            return [gradient]
        summed, precision = sum_over_times(spread), self.total
        explained = precision @ self.effect_covariance @ precision
        return [gradient, (summed @ summed.T - precision + explained) / 2]

    def inverse_diagonal(self) -> Floats:
        panel = self.solver.panel
        return self.within.diagonals(self.effect_covariance)[panel.cell, panel.slot]

    def krige(self, targets: Points, solved: Floats, variance: bool = True) -> tuple[Floats, Floats | None]:
        """A target's covariance with the data is a at its own time, plus p at every time.

        So c' Σ⁻¹ c = a' W_t (a + 2p) + p' Q p - g' H g, with g = W_t a + Q p. A site's times share the work.
        """
        solver, panel = self.solver, self.solver.panel
        if panel not in targets.memo:
            targets.memo[panel] = _TargetSites(targets, panel.times)
        plan, table = targets.memo[panel], panel.spread(solved)
        smooth, explained = np.zeros((len(targets), solved.shape[1])), np.zeros(len(targets))
        constant = summed = fresh = product = complete = None
        if self.effect_covariance is not None:
            constant = total(solver.covariance.persistent, self.params, Pairs.outer(plan.sites, panel.points))
            smooth += (constant @ table.sum(axis=1))[plan.which]
            summed = constant @ self.total
            # From here on, p - H Q p: what is left of p once the data have spoken.
            constant = constant - summed @ self.effect_covariance
            explained += dots(summed, constant)[plan.which]
        if solver.steady:
            fresh = total(solver.covariance.replicated, self.params, Pairs.outer(plan.sites, panel.points))
        if variance and fresh is not None and isinstance(self.within, SharedPrecision):
            product = fresh @ self.within.full
            complete = self._explained(fresh, product, constant)
        for slot, rows in plan.slots.items():
            sites = plan.which[rows]
            if fresh is not None and 2 * len(rows) > len(fresh):  # Most of the sites: spare a copy.
                smooth[rows] += (fresh @ table[:, slot])[sites]
            else:
                cross = self._cross_at(plan, targets, slot) if fresh is None else fresh[sites]
                smooth[rows] += cross @ table[:, slot]
            if complete is not None and slot not in self.within.gap_at:  # type: ignore[union-attr]
                explained[rows] += complete[sites]
            elif variance:
                cross = cross if fresh is None else fresh[sites]
                weights = self.within.apply(slot, cross.T, None if product is None else product[sites].T).T
                own = None if constant is None else constant[sites]
                explained[rows] += self._explained(cross, weights, own)
        return smooth, explained if variance else None

    def _explained(self, cross: Floats, weights: Floats, constant: Floats | None) -> Floats:
        """The part of c' Σ⁻¹ c that involves a, given W_t a."""
        if constant is None or self.effect_covariance is None:
            return dots(weights, cross)
        return dots(weights, cross + 2 * constant - weights @ self.effect_covariance)

    def _cross_at(self, plan: _TargetSites, targets: Points, slot: int) -> Floats:
        """a for the targets of one time, where the covariates of a term change over time."""
        solver, panel = self.solver, self.solver.panel
        rows, members = plan.slots[slot], panel.members[slot]
        if slot not in plan.pairs:
            plan.pairs[slot] = Pairs.outer(targets[rows], solver.observations.points[members])
        cross = np.zeros((len(rows), panel.shape[0]))
        cross[:, panel.cell[members]] = total(solver.covariance.replicated, self.params, plan.pairs[slot])
        return cross


def _given_the_data(persistent: Floats, precision: Floats) -> tuple[Floats, float]:
    """H = (I + P Q)⁻¹ P, and log|I + P Q|."""
    identity = np.eye(len(persistent))
    if (persistent.diagonal() * precision.diagonal()).max() < 1e6:
        triangles, _, covariance, _ = lapack.dgesv(persistent @ precision + identity, persistent)
        return covariance, np.log(np.abs(triangles.diagonal())).sum()
    # Nearly exact data magnify the rounding error in H. With Q = R R', the dearer symmetric form
    # R'⁻¹ (I - (I + R' P R)⁻¹) R⁻¹ keeps it small in just those directions.
    root = linalg.cholesky(precision)
    inner, back = linalg.cholesky(root.T @ persistent @ root + identity), linalg.invert_triangle(root)
    return back.T @ (identity - linalg.invert(inner)) @ back, linalg.log_determinant(inner)


def _products(left: Floats, right: Floats) -> Floats:
    return left.reshape(-1, left.shape[2]).T @ right.reshape(-1, right.shape[2])
