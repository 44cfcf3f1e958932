"""Whole fields that carry over in time, by a Kalman filter over the cells.

The state x_t stacks each dynamic field, the persistent one, and any dynamic scores. It has the covariance C
at every time, moves by T_t, and is seen as Z x_t plus the independent replicates R_t. The filter is the block
Cholesky factorisation of Σ, and the gradient is the backward pass of the disturbance smoother.
Neither inverts C or R_t, so smooth kernels and exact data need no care.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers, Observations, Points, dots
from bayeskrig.core.autodiff import Array
from bayeskrig.core.memory import require_matrices
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Factor, Kriged, Solver
from bayeskrig.kriging.solvers.composed.scores import placements
from bayeskrig.kriging.solvers.panel import Panel, PanelSolver
from bayeskrig.terms.covariance import Covariance, total
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import LowRank
from bayeskrig.terms.time_links import AR1

_ADVICE = "Put the dynamics on bk.RandomEffects() or bk.EOF() instead, whose states are a few scores."


class Transition(NamedTuple):
    """T: a rate for each entry of the fields, and a matrix for the scores."""

    rates: Floats
    matrix: Floats

    @property
    def transposed(self) -> "Transition":
        return Transition(self.rates, self.matrix.T)

    def __call__(self, columns: Floats) -> Floats:
        """T B."""
        result, split = np.empty(columns.shape), len(self.rates)
        np.multiply(self.rates[:, None], columns[:split], out=result[:split])
        np.matmul(self.matrix, columns[split:], out=result[split:])
        return result

    def after(self, rows: Floats) -> Floats:
        """B T'."""
        result = rows * np.concatenate([self.rates, np.zeros(len(self.matrix))])
        result[:, len(self.rates) :] = rows[:, len(self.rates) :] @ self.matrix.T
        return result

    def around(self, matrix: Floats) -> Floats:
        """T B T'."""
        return self(self.after(matrix))


class Observation(NamedTuple):
    """Z: a cell's value is the sum of the `fields` there, plus its `loadings` times the scores."""

    fields: int
    loadings: Floats

    @property
    def split(self) -> int:
        """Where the scores begin."""
        return self.fields * len(self.loadings)

    def __call__(self, columns: Floats, cells: Integers) -> Floats:
        """Z B at some cells."""
        total = self.loadings @ columns[self.split :]
        for field in np.split(columns[: self.split], self.fields):
            total += field
        return total[cells]

    def lift(self, columns: Floats, cells: Integers) -> Floats:
        """Z' B, for a row at each of some cells."""
        padded = np.zeros((len(self.loadings), columns.shape[1]))
        padded[cells] = columns
        return np.concatenate([*[padded] * self.fields, self.loadings.T @ padded])


class KalmanSolver(Solver):
    """`rows` and `cells` hold the observations of each time, in the order of the clock `times`."""

    name = "Kalman filter"

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        super().__init__(covariance, observations)
        links = [(term, link) for term in covariance.dynamic if isinstance(link := term.structure.times, AR1)]
        self.scored = [(form, link) for term, link in links if isinstance(form := term.structure, LowRank)]
        self.whole = [(term, link) for term, link in links if not isinstance(term.structure, LowRank)]
        self.fields = [(x,) for x, _ in self.whole] + [covariance.persistent] * bool(covariance.persistent)
        # The filter reads each time's whole block from its arrays, known errors included.
        fresh = replace(covariance, terms=covariance.replicated)
        self.replicates = PanelSolver(fresh, observations, may_table=False)
        self.panel = panel = self.replicates.panel
        self.width = len(self.fields) * panel.shape[0]
        require_matrices(self.width, 3 * panel.shape[1], _ADVICE)
        assert observations.points.clock is not None
        clock = observations.points.clock[[rows[0] for rows in panel.members]]
        self.order = np.argsort(clock)
        self.times, self.rows = clock[self.order], [panel.members[slot] for slot in self.order]
        self.cells = [panel.cell[rows] for rows in self.rows]
        self.lags, self.lag = np.unique(np.diff(self.times), return_inverse=True)

    @classmethod
    def suits(cls, covariance: Covariance, observations: Observations) -> bool:
        """Where few sites come back, a state for every cell at every time is larger than Σ itself."""
        panel, terms = Panel(observations), (*covariance.dynamic, *covariance.persistent)
        steady = all(panel.is_constant(observations.points.covariates[c]) for x in terms for c in x.columns)
        markov = all(isinstance(term.structure.times, AR1) for term in covariance.dynamic)
        return steady and markov and panel.shape[1] * panel.shape[0] ** 2 <= len(observations) ** 2

    def state_arrays(self, params: Params, sites: Points, lags: Floats) -> list[Array]:
        """The fields' rates and the scores' transitions by lag; the sites' loadings and their covariances."""
        rates = [link.at_lag(params, lags) for _, link in self.whole]
        rates += [np.ones(len(lags))] * (len(self.fields) - len(rates))
        blocks = [form.loadings(params, sites) for form, _ in self.scored]
        loadings = np.concatenate([np.zeros((len(sites), 0)), *blocks], axis=1)
        transitions = np.zeros((len(lags), loadings.shape[1], loadings.shape[1]))
        for (_, link), place in zip(self.scored, placements([x.shape[1] for x in blocks]), strict=False):
            transitions = transitions + place.T @ link.transitions(params, lags, len(place)) @ place
        pairs = Pairs.outer(sites, self.panel.points)
        fields = [total(terms, params, pairs) for terms in self.fields]
        return [np.stack(rates, axis=1), transitions, loadings, *fields]

    def arrays(self, params: Params) -> Sequence[Array]:
        return [*self.replicates.arrays(params), *self.state_arrays(params, self.panel.points, self.lags)]

    def transitions(self, rates: Floats, matrices: Floats) -> list[Transition]:
        return list(map(Transition, np.repeat(rates, self.panel.shape[0], axis=1), matrices))

    def places(self) -> Iterator[Integers]:
        """The flat positions of each time's R_t in the replicates' array."""
        sizes = np.array([len(rows) for rows in self.panel.members]) ** 2
        for start, cells in zip((np.cumsum(sizes) - sizes)[self.order], self.cells, strict=True):
            if self.panel.shared:
                yield cells[:, None] * self.panel.shape[0] + cells
            else:
                yield start + np.arange(len(cells) ** 2).reshape(len(cells), -1)

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "KalmanFactor":
        return KalmanFactor(self, params, arrays)


class _Filtered(NamedTuple):
    """One time of the filter. Its innovations have the covariance F = (J'J)⁻¹, with J the `whitener`.

    `gain` is G', where G is the state's covariance with the whitened innovations. `known` is what the data
    up to this time take off C, and `step` leads to the next time.
    """

    rows: Integers
    cells: Integers
    whitener: Floats
    gain: Floats
    known: Floats
    step: Transition


class KalmanFactor(Factor):
    solver: KalmanSolver

    def __init__(self, solver: KalmanSolver, params: Params, arrays: Sequence[Floats]) -> None:
        replicates, rates, matrices, loadings, *fields = arrays
        self.solver, self.params, self.fields, self.shape = solver, params, fields, replicates.shape
        self.observe = observe = Observation(len(fields), loadings)
        steps = solver.transitions(rates, matrices)
        end = Transition(np.zeros(observe.split), np.zeros(matrices.shape[1:]))
        prior = np.concatenate([*fields, loadings], axis=1)
        known, self.log_determinant, self.updates = np.zeros((prior.shape[1],) * 2), 0.0, list[_Filtered]()
        for t, place in enumerate(solver.places()):
            rows, cells = solver.rows[t], solver.cells[t]
            cross = prior[cells] - observe(known, cells)
            root = linalg.cholesky(observe(cross.T, cells) + replicates.take(place))
            self.log_determinant += linalg.log_determinant(root)
            gain = (whitener := linalg.invert_triangle(root)) @ cross
            known += gain.T @ gain
            step = steps[solver.lag[t]] if t < len(solver.lag) else end
            self.updates.append(_Filtered(rows, cells, whitener, gain, known, step))
            known = step.around(known)

    def _whiten(self, columns: Floats) -> list[Floats]:
        state, white = np.zeros((len(self.updates[0].known), columns.shape[1])), []
        for rows, cells, whitener, gain, _, step in self.updates:
            white.append(whitener @ (columns[rows] - self.observe(state, cells)))
            state = step(state + gain.T @ white[-1])
        return white

    def solve(self, columns: Floats) -> Floats:
        solved, white = np.empty(columns.shape), self._whiten(columns)
        later = np.zeros((len(self.updates[0].known), columns.shape[1]))
        for rows, cells, whitener, gain, _, step in reversed(self.updates):
            later = step.transposed(later)
            solved[rows] = own = whitener.T @ (white.pop() - gain @ later)
            later += self.observe.lift(own, cells)
        return solved

    def _sums(self, solved: Floats) -> tuple[Floats, Floats, Floats]:
        """Z'u_t at each time, and its sums as carried from the times up to t, and back from t on."""
        own = np.array([self.observe.lift(solved[update.rows], update.cells) for update in self.updates])
        past, future = own.copy(), own.copy()
        for t in range(len(own) - 1):
            past[t + 1] += self.updates[t].step(past[t])
            future[-t - 2] += self.updates[-t - 2].step.transposed(future[-t - 1])
        return own, past, future

    def _backwards(self) -> Iterator[tuple[int, Floats, Floats, Floats, Floats]]:
        """From the last time: t, and the slopes of log|Σ| that the smoother's N_t gives.

        They are N_(t+1) T_t, the slope in F (the block of Σ⁻¹), that in the covariance of the data with the
        state, and N_t.
        """
        information = np.zeros_like(self.updates[0].known)
        for t, (_, cells, whitener, gain, _, step) in reversed(list(enumerate(self.updates))):
            carried = step.transposed.after(information)
            information, weights = step.transposed(carried), whitener.T @ gain
            spread = weights @ information
            precision = whitener.T @ whitener + spread @ weights.T
            cross = self.observe.lift(precision, cells).T - 2 * spread
            half = self.observe.lift(cross / 2, cells)
            information += half
            information += half.T
            yield t, carried, precision, cross, information

    def inverse_diagonal(self) -> Floats:
        diagonal = np.empty(len(self.solver.observations))
        for t, _, precision, _, _ in self._backwards():
            diagonal[self.updates[t].rows] = precision.diagonal()
        return diagonal

    def gradient(self, operand: Floats) -> Sequence[Floats]:
        solver, split, loadings = self.solver, self.observe.split, self.observe.loadings
        places, (own, past, future) = list(solver.places()), self._sums(operand)
        replicates, prior = np.zeros(self.shape).ravel(), np.zeros((len(loadings), past.shape[1]))
        rates, scores = np.zeros((len(solver.lags), len(self.fields))), past.shape[1] - split
        matrices, direct = np.zeros((len(solver.lags), scores, scores)), np.zeros_like(loadings)
        for t, carried, precision, cross, _ in self._backwards():
            rows, cells, _, gain, known, _ = self.updates[t]
            spread, around = operand[rows], past[t] + future[t] - own[t]
            replicates[places[t]] += (spread @ spread.T - precision) / 2
            prior[cells] += (spread @ around.T - cross) / 2
            before = known[:, split:] - gain.T @ gain[:, split:]
            unknown = loadings[cells] - self.observe(before, cells)
            direct[cells] += (spread @ around[split:].T + cross @ before - precision @ unknown) / 2
            if t < len(solver.lag):
                parts = np.split(past[t, :split], len(self.fields))
                earlier = np.concatenate(list(map(np.matmul, self.fields, parts)))
                each = dots(future[t + 1, :split], earlier) + dots(carried[:split], known[:split])
                rates[solver.lag[t]] += each.reshape(len(self.fields), -1).sum(axis=1)
                matrices[solver.lag[t]] += future[t + 1, split:] @ past[t, split:].T
                matrices[solver.lag[t]] += carried[split:] @ known[:, split:]
        fields = np.split(prior[:, :split], len(self.fields), axis=1)
        return [replicates.reshape(self.shape), rates, matrices, direct + prior[:, split:], *fields]

    def krige(self, targets: Points, operand: Floats, variance: bool = True) -> Kriged:
        plan, (_, past, future) = _Timeline(self, targets), self._sums(operand)
        smooth = np.zeros((len(targets), operand.shape[1]))
        for rows, before, back, ahead, seen in plan.times:
            around = back(past[before]) if before >= 0 else 0.0
            if before + 1 < len(future):
                around = around + ahead.transposed(future[before + 1])
            smooth[rows] = plan.cross[plan.which[rows]] @ around
            if seen and self.solver.covariance.replicated:
                smooth[rows] += plan.fresh(rows, before + 1) @ operand[self.updates[before + 1].rows]
        return smooth, self.prior_variance(targets) - self._filtered_squares(plan) if variance else None

    def _filtered_squares(self, plan: "_Timeline") -> Floats:
        """c' Σ⁻¹ c, the square of what the filter makes of c. Let y be a target's covariance with the state.

        Before the target's time c is Z T'..T' y, so the filter's state is `memory` times that vector, and the
        squares so far are the quadratic form `squares` in it. After it, N_t weighs what the state lacks of y.
        """
        explained, size = np.zeros(len(plan.which)), plan.cross.shape[1]
        memory, squares, t = np.zeros((size, size)), np.zeros((size, size)), -1
        lacking: dict[int, list[tuple[Integers, Floats]]] = {}
        for rows, before, back, ahead, seen in plan.times:
            while t < before:
                step, t = self.updates[t].step, t + 1
                memory, squares, update = step.around(memory), step.around(squares), self.updates[t]
                white = update.whitener @ self.observe(np.eye(size) - memory, update.cells)
                memory, squares = memory + update.gain.T @ white, squares + white.T @ white
            cross = plan.cross[plan.which[rows]].T
            carried = back.transposed(cross)
            explained[rows] = dots(carried.T, (squares @ carried).T)
            rest, after = ahead(cross - back(memory @ carried)), before + 1
            if seen:
                _, cells, whitener, gain, _, step = self.updates[after]
                white = whitener @ (plan.fresh(rows, after).T + self.observe(rest, cells))
                explained[rows] += dots(white.T, white.T)
                rest, after = step(rest - gain.T @ white), after + 1
            if after < len(self.updates):
                lacking.setdefault(after, []).append((rows, rest))
        for t, *_, information in self._backwards() if lacking else ():
            for rows, rest in lacking.pop(t, ()):
                explained[rows] += dots(rest.T, (information @ rest).T)
            if not lacking:
                break
        return explained


class _Timeline:
    """Each target time's rows, the last observed time before it, the transitions from that one and to the
    next, and whether that next one is its own. `cross` is each site's covariance with the state.
    """

    def __init__(self, factor: KalmanFactor, targets: Points) -> None:
        assert targets.clock is not None
        self.factor, self.targets, solver = factor, targets, factor.solver
        groups = sorted(targets.by_time.values(), key=lambda rows: targets.clock[rows[0]])  # type: ignore[index]
        first, codes = [rows[0] for rows in groups], solver.panel.times[solver.order].tolist()
        clock, slots = targets.clock[first], {code: slot for slot, code in enumerate(codes)}
        seen = [code in slots for code in targets.time[first].tolist()]
        after = np.searchsorted(solver.times, clock)
        after[seen] = [slots[code] for code in targets.time[first][seen].tolist()]
        ends = solver.times[np.clip([after - 1, after], 0, len(codes) - 1)]
        lags, which = np.unique(np.abs(clock - ends).ravel(), return_inverse=True)
        sites, self.which = targets.distinct
        rates, matrices, loadings, *fields = solver.state_arrays(factor.params, sites, lags)
        steps = solver.transitions(rates, matrices)
        back, ahead = ([steps[k] for k in half] for half in which.reshape(2, -1))
        self.cross = np.concatenate([*fields, loadings], axis=1)
        self.times = sorted(zip(groups, after - 1, back, ahead, seen, strict=True), key=lambda time: time[1])

    def fresh(self, rows: Integers, t: int) -> Floats:
        """The replicates' covariance between some targets and the observations of their time."""
        solver = self.factor.solver
        return solver.replicates.cross_at(self.factor.params, self.targets, rows, solver.order[t])
