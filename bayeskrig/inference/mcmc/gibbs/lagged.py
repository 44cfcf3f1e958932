"""The sweep for a field with lags. Given the completed table, every other block is cheap."""

from functools import partial
from itertools import cycle

import numpy as np
from numpy.random import Generator

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.parameters import Params
from bayeskrig.inference.mcmc.gibbs.metropolis import EFFORT, Likelihood, Metropolis, Phase
from bayeskrig.kriging.marginal.table import squares
from bayeskrig.kriging.solvers.table.gaps import ROUGHER
from bayeskrig.kriging.solvers.table.precision import TablePrecision, lasting_kernels
from bayeskrig.kriging.solvers.table.solver import TableFactor, TableSolver
from bayeskrig.terms.lagged import volatility
from bayeskrig.terms.lagged.regressions import stacked
from bayeskrig.terms.lagged.term import LARGE, LONG
from bayeskrig.terms.lagged.volatility import LOG_SCALES, Volatility

# The scales and the persistent terms' parameters are cheap and mix slowly, so a sweep moves them this often.
_REPEATS = 3


class TableSweeper:
    """`directions` are the states of the design's columns at the start, along which the coefficients move.

    Any fixed directions leave the posterior as it is, and these are so near the best that they need no solve.
    """

    def __init__(
        self,
        solver: TableSolver,
        directions: Floats,
        state: Floats,
        shift: Floats,
        params: Params,
        rng: Generator,
    ) -> None:
        self.solver, self.shift, self.params, self.rng = solver, shift, dict(params), rng
        self.directions = [directions, *_along_lasting_parts(solver, directions)]
        self.term, self.table, self.state = solver.term, solver.table, state.copy()
        self._solvers = cycle([solver])
        if solver.covariance.persistent and self.table.size > LONG:
            # The gaps cost half as much given the lasting parts. Those are then drawn given the gaps, or by
            # conjugate gradients together with them, in every second sweep.
            given = TableSolver(solver.covariance, solver.observations, conditioned=True)
            self._solvers = cycle([given] if solver.unknowns.banded else [solver, given])
        lasting = [p for term, _ in lasting_kernels(solver.covariance) for p in term.parameters()]
        names = [p.name for p in self.term.centre_parameters()], [p.name for p in lasting], volatility.NAMES
        free = solver.covariance.space.free
        self._moves = [Metropolis([p for p in free if p.name in own], params, EFFORT) for own in names]

    def sweep(self, phase: Phase) -> None:
        term, table, rng = self.term, self.table, self.rng
        self._draw_state(factor := TableFactor(next(self._solvers), self.params))
        weights, phases = factor.precision.weights, [phase, *[Phase(phase.tuning)] * (_REPEATS - 1)]
        if term.volatile:
            sums = squares(factor, self.state)
            errors = np.where(np.isnan(term.pauses), 0.0, np.inf)
            for now in phases:
                own = Volatility.at(self.params)
                h = own.draw(term.log_scales(self.params), errors, sums, table.shape[0], term.floor, rng)
                self.params |= {LOG_SCALES: h}
                self._move(2, partial(_of_scales, h, errors), now)
            weights = np.exp(-h)
        if term.learns:
            centre = term.stations.regressions(term.kernels, table.lags, self.params)
            found = centre.update(
                term.prior, [table.field(self.state)], weights * (table.kind == table.lags), rng
            )
            self.params |= dict(zip(term.departure_names, found, strict=True))
        self._move(0, self._of_the_field, phase)
        if self.solver.covariance.persistent and self.table.shape[0] <= LARGE:
            self._draw_lasting(phases)

    def coefficients(self) -> dict[str, Floats]:
        return {"beta": self.solver.regression.beta(self.shift)}

    def _draw_state(self, factor: TableFactor) -> None:
        """The gaps and the lasting parts given the coefficients, and then the coefficients."""
        regression, size = self.solver.regression, self.table.size
        values = regression.data @ np.r_[1, -self.shift]
        state = factor.state(values, self.state[size:], self.state, self.rng, ROUGHER)
        for directions in self.directions:
            factor.states = [state + self.shift @ directions, *directions]
            found = regression.integrate(factor.gram(), 0.0, "marginal")
            self.shift = found.shift + found.root @ self.rng.standard_normal(len(self.shift))
            state = factor.states[0] - self.shift @ directions
        self.state = state

    def _move(self, index: int, likelihood: Likelihood, phase: Phase) -> None:
        def whole(own: Params) -> float:
            return likelihood(self.params | dict(own))

        if phase.restart:
            self._moves[index].start_at_mode(whole, self.rng)
        self._moves[index].move(whole, phase, self.rng)
        self.params |= self._moves[index].params

    def _of_the_field(self, params: Params) -> float:
        precision = TablePrecision(self.table, self.solver.covariance, params)
        return (precision.log_determinant() - np.sum(precision.whiten(self.state) ** 2)) / 2

    def _draw_lasting(self, phases: list[Phase]) -> None:
        """The persistent terms' parameters with the lasting parts integrated out, and then those."""
        table, precision = self.table, TablePrecision(self.table, self.solver.covariance, self.params)
        given, kernels = precision.of_lasting_parts(), lasting_kernels(self.solver.covariance)
        self.state[table.size :] = 0.0
        information = -(precision @ self.state)[table.size :, None]

        def prior(params: Params) -> Floats:
            return stacked(
                precision.pattern, table.stations.regressions(kernels, 0, params).rows[0]
            ).toarray()

        def likelihood(params: Params) -> float:
            root = linalg.cholesky((own := prior(params)).T @ own + given)
            return (
                np.log(own.diagonal() / root.diagonal()).sum()
                + np.sum(linalg.whiten(root, information) ** 2) / 2
            )

        for now in phases:
            self._move(1, likelihood, now)
        own = prior(self.params)
        self.state[table.size :] = linalg.draw_gaussian(own.T @ own + given, information, self.rng)[:, 0]


def _along_lasting_parts(solver: TableSolver, directions: Floats) -> list[Floats]:
    """Others, in which a column that is constant at each station trades with the lasting parts alone."""
    table, found = solver.table, directions.copy()
    station = table.cell // table.shape[1]
    for direction, column in zip(found, solver.regression.data.T[1:], strict=True):
        own = np.zeros(table.shape[0])
        own[station] = column
        if np.allclose(own[station], column):
            direction[:] = np.r_[np.repeat(own, table.shape[1]), own]
    return [found] * bool(solver.covariance.persistent)


def _of_scales(h: Floats, errors: Floats, params: Params) -> float:
    return Volatility.at(params).log_likelihood(h, errors)
