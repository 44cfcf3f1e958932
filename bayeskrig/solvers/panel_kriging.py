"""Kriging from a panel, with the work for each target site shared between its times.

A target's covariance with the data is a at its own time, plus p at every time. So
c' Σ⁻¹ c = a' W_t (a + 2p) + p' Q p - g' H g, with g = W_t a + Q p.
"""

from typing import TYPE_CHECKING

import numpy as np

from bayeskrig.covariance import total
from bayeskrig.data.arrays import Floats, Integers, Points, dots
from bayeskrig.pairs import Pairs
from bayeskrig.solvers.replicates import SharedPrecision

if TYPE_CHECKING:
    from bayeskrig.solvers.panel import PanelFactor


class _Plan:
    """The targets' distinct sites, and which targets fall at each observed time."""

    def __init__(self, targets: Points, times: Integers) -> None:
        self.sites, self.which = targets.distinct
        self.slots = targets.at_times(times)
        self.pairs: dict[int, Pairs] = {}


def krige(
    factor: "PanelFactor", targets: Points, solved: Floats, variance: bool
) -> tuple[Floats, Floats | None]:
    solver, panel = factor.solver, factor.solver.panel
    if panel not in targets.memo:
        targets.memo[panel] = _Plan(targets, panel.times)
    plan, table = targets.memo[panel], panel.spread(solved)
    smooth, explained = np.zeros((len(targets), solved.shape[1])), np.zeros(len(targets))
    lasting = pooled = fresh = product = complete = None
    if factor.lasting is not None:
        lasting = total(solver.covariance.persistent, factor.params, Pairs.outer(plan.sites, panel.points))
        smooth += (lasting @ table.sum(axis=1))[plan.which]
        pooled = lasting @ factor.total
        # From here on, p - H Q p: what is left of p once the data have spoken.
        lasting = lasting - pooled @ factor.lasting
        explained += dots(pooled, lasting)[plan.which]
    if solver.steady:
        fresh = total(solver.covariance.replicated, factor.params, Pairs.outer(plan.sites, panel.points))
    if variance and fresh is not None and isinstance(factor.within, SharedPrecision):
        product = fresh @ factor.within.full
        complete = _explained(factor, fresh, product, lasting)
    for slot, rows in plan.slots.items():
        sites = plan.which[rows]
        if fresh is not None and 2 * len(rows) > len(fresh):  # Most of the sites: spare a copy of their rows.
            smooth[rows] += (fresh @ table[:, slot])[sites]
        else:
            cross = _cross_at(factor, plan, targets, slot) if fresh is None else fresh[sites]
            smooth[rows] += cross @ table[:, slot]
        if complete is not None and slot not in factor.within.gap_at:  # type: ignore[union-attr]
            explained[rows] += complete[sites]
        elif variance:
            cross = cross if fresh is None else fresh[sites]
            weights = factor.within.apply(slot, cross.T, None if product is None else product[sites].T).T
            explained[rows] += _explained(factor, cross, weights, None if lasting is None else lasting[sites])
    return smooth, explained if variance else None


def _explained(factor: "PanelFactor", cross: Floats, weights: Floats, lasting: Floats | None) -> Floats:
    """The part of c' Σ⁻¹ c that involves a, given W_t a."""
    if lasting is None or factor.lasting is None:
        return dots(weights, cross)
    return dots(weights, cross + 2 * lasting - weights @ factor.lasting)


def _cross_at(factor: "PanelFactor", plan: _Plan, targets: Points, slot: int) -> Floats:
    """a for the targets of one time, where the covariates of a term change over time."""
    solver, panel = factor.solver, factor.solver.panel
    rows, members = plan.slots[slot], panel.members[slot]
    if slot not in plan.pairs:
        plan.pairs[slot] = Pairs.outer(targets[rows], solver.observations.points[members])
    cross = np.zeros((len(rows), panel.shape[0]))
    cross[:, panel.cell[members]] = total(solver.covariance.replicated, factor.params, plan.pairs[slot])
    return cross
