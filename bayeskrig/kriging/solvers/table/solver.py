"""Σ⁻¹ and kriging, from the table's state given the measured cells."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NoReturn
from zlib import crc32

import numpy as np
from numpy.random import Generator
from scipy import sparse

from bayeskrig.core.arrays import Floats, Integers, Observations, Points, dots
from bayeskrig.core.errors import InputError
from bayeskrig.core.parallel.tasks import with_progress
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import PAIRS, Factor, Solver
from bayeskrig.kriging.solvers.table.gaps import BandedGaps, IterativeGaps, Unknowns
from bayeskrig.kriging.solvers.table.layout import Table
from bayeskrig.kriging.solvers.table.precision import TablePrecision, lasting_kernels
from bayeskrig.kriging.solvers.table.prior import unexplained
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.lagged.term import lagged_of
from bayeskrig.terms.lagged.volatility import LOG_SCALES

# The parameter under which a fit that is conditioned on other data keeps its stations' lasting parts.
LASTING = "lasting_parts"
# The draws behind a variance that has no exact formula. Its root is then within about an eighth.
DRAWS = 30
# Up to this many observations, each one's precision is solved for.
_SMALL = 2000


class TableSolver(Solver):
    """If the fit is `conditioned`, it knows the lasting parts of its own stations."""

    chunk = 30_000_000
    width = 1

    def __init__(
        self,
        covariance: Covariance,
        observations: Observations,
        conditioned: bool = False,
        further: Any = None,
    ) -> None:
        super().__init__(covariance, observations)
        self.term, self.conditioned = lagged_of(covariance), conditioned
        self.table = table = Table(self.term, observations, further)
        errors = covariance.noise.variances(
            covariance.space.fixed, observations.points.response, observations.sd
        )
        errors = np.where((table.counts.ravel()[table.cell] > 1) & (errors == 0), self.term.scatter, errors)
        # The observations that have an error, and its precision. The others fix their cells.
        self.noisy = np.flatnonzero(errors)
        self.trust, missing = 1 / errors[self.noisy], table.counts == 0
        missing.flat[table.cell[self.noisy]] = True
        lasting = np.arange(
            len(self.term.stations) * conditioned, table.shape[0] * bool(covariance.persistent)
        )
        self.unknowns = Unknowns(table, missing, lasting)
        how = "a banded factor" if self.unknowns.banded else "conjugate gradients"
        self.name = f"regressions on neighbours, with {how} for the gaps"

    @property
    def kind(self) -> str:
        return "exact" if self.unknowns.banded else "vecchia"

    @property
    def components(self) -> int:
        return int(np.clip(5e6 // self.table.size, 30, 200)) if self.unknowns.banded else 10

    def informed(self, values: Floats) -> Floats:
        """For each unknown, the sum of its observations' values over their errors' variances."""
        if not len(self.noisy):
            return np.zeros(len(self.unknowns.index))
        size = self.table.size + self.table.shape[0]
        return np.bincount(self.table.cell[self.noisy], self.trust * values, size)[self.unknowns.index]

    def reaching(self, points: Points) -> "TableSolver":
        """The solver whose table has these points' times too."""
        steps = np.unique(self.term.steps(points))
        if np.isin(steps, self.table.steps).all():
            return self
        return points.kept(
            self, lambda: TableSolver(self.covariance, self.observations, self.conditioned, steps)
        )

    def arrays(self, params: Params) -> Sequence[Floats]:
        return ()

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "TableFactor":
        return TableFactor(self, params)


class TableFactor(Factor):
    solver: TableSolver

    def __init__(self, solver: TableSolver, params: Params) -> None:
        self.solver, self.params, self.table = solver, params, solver.table
        self.precision = TablePrecision(solver.table, solver.covariance, params)
        kind = BandedGaps if solver.unknowns.banded else IterativeGaps
        self.gaps = kind(self.precision, solver.unknowns, solver.informed(np.ones(len(solver.noisy))))
        self.log_determinant = (
            self.gaps.log_determinant - self.precision.log_determinant() - np.log(solver.trust).sum()
        )

    def state(
        self,
        values: Floats,
        lasting: Floats | None = None,
        start: Floats | None = None,
        rng: Generator | None = None,
        finer: float = 1.0,
    ) -> Floats:
        """The mean state or a draw, given these values of the observations, and any known `lasting` parts."""
        solver, table, index = self.solver, self.table, self.solver.unknowns.index
        state = np.zeros(table.size + table.shape[0])
        state[table.cell] = values
        if lasting is not None:
            state[table.size :][: len(lasting)] = lasting
        state[index] = 0.0 if start is None else start[index]
        information = solver.informed(values[solver.noisy] - state[table.cell[solver.noisy]])
        size = finer * np.mean(values**2) / solver.covariance.domain.variance.mean()
        state[index] += self.gaps.solve(information - (self.precision @ state)[index], size, rng)
        return state

    @cached_property
    def states(self) -> list[Floats]:
        """Those of the regression's data. Known lasting parts belong to the first, the residual."""
        data, finer = self.solver.regression.data.T, self.solver.unknowns.finer
        return [
            self.state(column, None if k else self.params.get(LASTING), finer=finer)
            for k, column in enumerate(data)
        ]

    def _solved(self, values: Floats, state: Floats) -> Floats:
        found, noisy = (self.precision @ state)[self.table.cell], self.solver.noisy
        found[noisy] = self.solver.trust * (values[noisy] - state[self.table.cell[noisy]])
        return found

    def solve(self, columns: Floats) -> Floats:
        return np.column_stack([self._solved(column, self.state(column)) for column in columns.T])

    @cached_property
    def solved(self) -> Floats:
        return np.column_stack([*map(self._solved, self.solver.regression.data.T, self.states)])

    def gram(self) -> Floats:
        """As a sum of squares, whose error is the square of that of an iterative solve."""
        noisy, white = self.solver.noisy, np.array([self.precision.whiten(state) for state in self.states])
        errors = self.solver.regression.data[noisy].T - [
            state[self.table.cell[noisy]] for state in self.states
        ]
        return white @ white.T + errors * self.solver.trust @ errors.T

    def gradient(self, operand: Floats) -> NoReturn:
        raise InputError(f'{self.solver.term!r} has no gradient without its graph. Use sampler="pymc".')

    @cached_property
    def draws(self) -> Floats:
        """The unknowns' departures from their mean, in rows. A posterior's components share the work."""
        few = self.solver.term.estimates is not None and not self.solver.unknowns.banded
        count = DRAWS // self.solver.components if few else DRAWS
        # Each component has draws of its own, which are the same whenever it is asked.
        own = self.params.get(self.solver.term.key("ratios"), self.params.get(LOG_SCALES, 0.0))
        rng = np.random.default_rng(crc32(np.asarray(own, float).tobytes()))
        draws = self.gaps.draws(count, rng, self.solver.unknowns.finer)
        return np.array([x.astype(np.float32) for x in with_progress(draws, count, "Variances")])

    @cached_property
    def variances(self) -> Floats:
        """Those of the state."""
        return self.gaps.spread(self.gaps.variances(lambda: self.draws))

    def inverse_diagonal(self) -> Floats:
        solver, cell = self.solver, self.table.cell
        if len(cell) <= _SMALL and solver.unknowns.banded:
            return self.solve(np.eye(len(cell))).diagonal()
        own = self.precision.diagonal[cell]
        lost = sum((self.precision @ self.gaps.spread(draw))[cell] ** 2 for draw in self.draws) / len(
            self.draws
        )
        found = np.maximum(own - lost, own / DRAWS)
        found[solver.noisy] = solver.trust * np.maximum(
            1 - solver.trust * self.variances[cell[solver.noisy]], 1e-6
        )
        return found

    def reaching(self, targets: Points) -> "TableFactor":
        solver = self.solver.reaching(targets)
        return self if solver is self.solver else TableFactor(solver, self.params)

    def weights(self, targets: Points, rows: slice = slice(None)) -> tuple[sparse.csr_array, Floats]:
        """Some targets' weights on the state, and the variance that those leave. Their times must be here."""
        term, table, (sites, which) = self.solver.term, self.table, targets.distinct
        field, lasting = (
            table.stations.interpolation(sites, kernels, self.params, term.domain.tolerance)
            for kernels in (term.kernels, lasting_kernels(self.solver.covariance))
        )
        which, time = which[rows], np.searchsorted(table.steps, term.steps(targets[rows]))
        own = field.weights[which]
        cells = own.indices.astype(np.intp) * table.shape[1] + np.repeat(time, np.diff(own.indptr))
        parts = sparse.csr_array((own.data, cells, own.indptr), (len(time), table.size))
        weights = sparse.hstack([parts, (lasting.weights - field.weights)[which]], "csr")
        return weights, field.variance[which] / self.precision.weights[time] + lasting.variance[which]

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        factor, step = self.reaching(targets), PAIRS // 20
        each = (
            factor._predict(targets, slice(start, start + step)) for start in range(0, len(targets), step)
        )
        smooth, variance = map(np.concatenate, zip(*each, strict=True))
        return smooth, variance

    def _predict(self, targets: Points, rows: slice) -> tuple[Floats, Floats]:
        weights, left = self.weights(targets, rows)
        unknown, several = weights[:, self.solver.unknowns.index], np.diff(weights.indptr) > 1
        variance = (weights**2) @ self.variances if unknown.nnz else np.zeros(len(left))
        if unknown[several].nnz:
            variance[several] = np.mean((unknown[several] @ self._standardised) ** 2, axis=1)
        return np.column_stack(
            [weights @ x for x in self.states]
        ), self.solver.term.dispersion * variance + left

    @cached_property
    def _standardised(self) -> Floats:
        """The draws in columns, scaled to the unknowns' variances, so only correlations are noisy."""
        draws = self.draws.T.astype(float, order="C")
        return (
            draws
            * np.sqrt(self.variances[self.solver.unknowns.index] * len(draws.T) / dots(draws, draws))[:, None]
        )

    def interpolate(self, targets: Points, columns: Floats | None = None) -> Floats:
        factor = self.reaching(targets)
        weights, states = (
            factor.weights(targets)[0],
            factor.states if columns is None else map(factor.state, columns.T),
        )
        return np.column_stack([weights @ state for state in states])

    def errors(self, targets: Points, draws: int, rng: Generator) -> Floats:
        """Joint draws of the error of simple kriging, in a column each."""
        factor = self.reaching(targets)
        weights = factor.weights(targets)[0][:, factor.solver.unknowns.index] * np.sqrt(
            self.solver.term.dispersion
        )
        found = np.column_stack(
            [weights @ x for x in factor.gaps.draws(draws, rng, factor.solver.unknowns.finer)]
        )
        return found + factor._unexplained(targets, draws, rng)

    def _unexplained(self, targets: Points, draws: int, rng: Generator) -> Floats:
        covariance, stations = self.solver.covariance, self.table.stations
        field, lasting = (
            unexplained(covariance, stations, x, self.params, targets, draws, rng) for x in (False, True)
        )
        time = np.searchsorted(self.table.steps, self.solver.term.steps(targets))
        return field / np.sqrt(self.precision.weights[time, None]) + lasting

    def joint(self, targets: Points, index: Integers) -> tuple[Floats, Floats]:
        smooth, variance = self.predict(targets)
        errors = self.errors(targets, 10 * DRAWS, np.random.default_rng(0))
        errors *= np.sqrt(variance / np.maximum(dots(errors, errors), 1e-300))[:, None]
        return smooth, errors[index] @ errors[index].mT

    def averages(self, blocks: Sequence[Points]) -> tuple[Floats, Floats]:
        points, rng = reduce(Points.join, blocks), np.random.default_rng(0)
        factor, block = self.reaching(points), np.repeat(np.arange(len(blocks)), [*map(len, blocks)])
        means = sparse.csr_array((np.concatenate([x.shares for x in blocks]), (block, np.arange(len(block)))))
        weights, left = factor.weights(points)
        unknown = (weights := means @ weights)[:, factor.solver.unknowns.index]
        if factor.solver.unknowns.banded:
            variance = np.array(
                [row @ factor.gaps.solve(row) for row in (x.toarray().ravel() for x in unknown)]
            )
        else:
            variance = np.mean((unknown @ factor._standardised) ** 2, axis=1)
        variance = self.solver.term.dispersion * variance
        if left.any():
            variance += np.mean((means @ factor._unexplained(points, 10 * DRAWS, rng)) ** 2, axis=1)
        return np.column_stack([weights @ x for x in factor.states]), variance

    def cross(self, targets: Points) -> NoReturn:
        raise InputError(f"{self.solver.term!r} does not give this. Use predict() or simulate().")
