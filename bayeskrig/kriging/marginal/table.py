"""The marginal of a field with lags, whose scales over time are estimated from whatever table it is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from bayeskrig.core.arrays import Floats, Points
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.marginal.base import Marginal
from bayeskrig.kriging.regression import Coefficients, Criterion
from bayeskrig.kriging.solvers.table.solver import LASTING, TableFactor, TableSolver
from bayeskrig.terms.lagged import volatility

# Rounds of filling and scaling for new data. The second changes the scales by a few percent.
_ROUNDS = 2


class TableKriging(Kriging):
    factor: TableFactor

    @cached_property
    def state(self) -> Floats:
        """That of the residual."""
        return self.coefficients.residual @ np.array(self.factor.states)

    @cached_property
    def level(self) -> float:
        """How far the data put h above the fitted one, whose mean is held at zero."""
        values, errors = _measured_scales(self.factor, self.state)
        return float(np.average(values + np.log(self.factor.precision.weights), weights=1 / (errors + 1)))

    def simulate(
        self, points: Points, design: Floats, draws: int, rng: Generator, neighbours: int = 0
    ) -> Floats:
        factor, shifts = self.factor.reaching(points), self.draw_shifts(draws, rng)
        trend = design @ (self.regression.least_squares[:, None] + self.regression.basis @ shifts)
        return (
            trend
            + factor.interpolate(points) @ np.vstack([np.ones(draws), -shifts])
            + factor.errors(points, draws, rng)
        )


@dataclass(frozen=True, eq=False)
class TableMarginal(Marginal):
    @cached_property
    def solver(self) -> TableSolver:
        return TableSolver(self.covariance, self.observations)

    @cached_property
    def _conditioned(self) -> TableSolver:
        return TableSolver(self.covariance, self.observations, conditioned=True)

    def kriging(self, params: Params, coefficients: Criterion | Coefficients) -> TableKriging:
        return TableKriging(self._conditioned if LASTING in params else self.solver, params, coefficients)

    def carried_over(self, source: Kriging, rng: Generator) -> tuple[Params, Coefficients]:
        """The stations keep their lasting parts, so a few recent rows are enough to forecast from."""
        assert isinstance(source, TableKriging)
        solver, coefficients = (
            self._conditioned,
            replace(source.coefficients, root=0 * source.coefficients.root),
        )
        params = {**source.params, LASTING: source.state[source.factor.table.size :]}
        if not solver.term.volatile:
            return params, coefficients
        values, steps = solver.regression.data @ coefficients.residual, solver.table.steps
        params[volatility.GIVEN] = steps, np.zeros(len(steps))
        state = None
        for _ in range(_ROUNDS):
            state = (factor := TableFactor(solver, params)).state(values, params[LASTING], state)
            h, errors = _measured_scales(factor, state)
            params[volatility.GIVEN] = (
                steps,
                volatility.Volatility.at(params).smoothed(h - source.level, errors),
            )
        return params, coefficients


def _measured_scales(factor: TableFactor, state: Floats) -> tuple[Floats, Floats]:
    draws = factor.gaps.draws(4 if factor.solver.unknowns.banded else 1, np.random.default_rng(0))
    counts = degrees_of_freedom(factor, [*draws])
    return volatility.measurements(squares(factor, state) + factor.solver.term.floor * counts, counts)


def squares(factor: TableFactor, state: Floats) -> Floats:
    """Each time's sum of squared innovations, at a scale of one."""
    return (
        np.sum(factor.table.split(factor.precision.whiten(state))[0] ** 2, axis=0) / factor.precision.weights
    )


def degrees_of_freedom(factor: TableFactor, draws: Sequence[Floats]) -> Floats:
    """How many of each time's innovations the data determine: all, less the variance that `draws` show."""
    left = (
        np.mean([squares(factor, factor.gaps.spread(draw)) for draw in draws], axis=0)
        * factor.precision.weights
    )
    # Where nothing was measured the estimate is only noise.
    measured = np.count_nonzero(factor.table.counts, axis=0)
    return np.where(measured, np.maximum(factor.table.shape[0] - left, measured / 2), 0.0)
