"""Woodbury's identity for Σ = A + H Q⁻¹ H', with its gradient and its kriging.

Another solver has A, the part within a time. The states x are the scores of low-rank terms, and a field that
lasts from one time to the next. Given columns B they have the precision P = Q + H'A⁻¹H and the mean
x = P⁻¹H'A⁻¹B. Then Σ⁻¹B = A⁻¹(B - H x), and log|Σ| = log|A| + log|P| - log|Q|.

The gradient is that of the log density of data and states, averaged over the states (Fisher's identity).
A target with the loadings l, and the weights w under A, has the mean w'(B - H x) + l'x. Its variance is
that under A, plus h'P⁻¹h for the loadings h = l - H'w that its neighbours miss.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Integers, Observations, Points, dots, group, ranks
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Factor, Kriged, Shares, Solver, rows_of, summing
from bayeskrig.kriging.solvers.composed.field import Field, FieldFactor, GivenScores, Request, Scatter
from bayeskrig.kriging.solvers.composed.schedule import Schedule
from bayeskrig.kriging.solvers.composed.scores import Whitener, as_columns, as_rows
from bayeskrig.kriging.solvers.composed.states import NO_SCORES, Missed, StateMeans, States, joint_states
from bayeskrig.kriging.solvers.local import LocalFactor
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.structure import LowRank


class ComposedSolver(Solver):
    """A `field` beside its part within a time, and the low-rank terms that are `scored`."""

    def __init__(self, covariance: Covariance, field: Field, scored: Sequence[Term] = ()) -> None:
        self.covariance, self.field, self.part, self.scored = covariance, field, field.part, tuple(scored)
        self.observations, self.regression = self.part.observations, self.part.regression
        self.forms = [form for term in scored if isinstance(form := term.structure, LowRank)]
        self.linked = [form.times for form in self.forms if form.dynamic]
        scores = ("autoregressive scores" if self.linked else "independent scores") * bool(scored)
        self.name = " + ".join(filter(None, [self.part.name, scores, field.name]))
        self.threaded = self.part.threaded

    def like(self, observations: Observations) -> "ComposedSolver":
        field = type(self.field)(self.field.terms, self.part.like(observations))
        return type(self)(self.covariance, field, self.scored)

    @cached_property
    def width(self) -> int:  # type: ignore[override]
        scores = self.loadings(self.covariance.space.start(), self.observations.points[:1]).shape[1]
        return self.part.width + 3 * scores + self.regression.rank

    @cached_property
    def places(self) -> tuple[Points, Integers]:
        """The points that differ in more than their time, and which of them each observation is."""
        points, site = self.observations.points, self.observations.site
        if points.covariates:
            return points.distinct
        first, place = ranks(points.response * (site.max() + 1) + site)
        return points.kept(ComposedSolver, lambda: points[first]), place

    @cached_property
    def schedule(self) -> Schedule:
        points = self.observations.points
        return points.kept((Schedule, bool(self.linked)), lambda: Schedule(self.positions(points)))

    def positions(self, points: Points) -> Floats:
        """The points' times, on the clock if any scores need it."""
        return (self.linked or [self.forms[0].times])[0].positions(points)

    def grid(self, times: Floats) -> Floats:
        """The times at which there are scores, if there are any at these."""
        return np.unique(np.concatenate([form.times.grid(times) for form in self.forms]))

    def whitener(self, params: Params, times: Floats, blocks: Sequence[Array] = ()) -> Whitener:
        """That of scores with these blocks of loadings."""
        sizes = [block.shape[1] for block in blocks or self._blocks(params, self.observations.points[:1])]
        return Whitener.of([form.times for form in self.forms], sizes, params, times)

    @cached_property
    def timeline(self) -> tuple[Floats, Integers]:
        """The times of the scores, and the kind of each one's row in the whitener."""
        times = self.grid(self.schedule.times)
        return times, self.whitener(self.covariance.space.start(), times).kind

    def _blocks(self, params: Params, points: Points) -> list[Array]:
        """A term without any loadings keeps one column of zeros, so that no array is empty."""
        each = (form.loadings(params, points) for form in self.forms)
        return [block if block.shape[1] else np.zeros((len(points), 1)) for block in each]

    def loadings(self, params: Params, points: Points) -> Array:
        return np.concatenate([np.zeros((len(points), 0)), *self._blocks(params, points)], axis=1)

    def arrays(self, params: Params) -> Sequence[Array]:
        """The part's, the field's, and any scores' loadings and whitener."""
        arrays = [*self.part.arrays(params), *self.field.arrays(params)]
        if blocks := self._blocks(params, self.places[0]) if self.scored else []:
            arrays += [np.concatenate(blocks, axis=1), self.whitener(params, self.timeline[0], blocks).rows]
        return arrays

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "ComposedFactor":
        end = len(arrays) - 2 * bool(self.scored)
        part = self.part.factorise(params, arrays[: end - self.field.count])
        field = self.field.factorise(params, part, arrays[end - self.field.count : end])
        return ComposedFactor(self, field, *arrays[end:])


class ComposedFactor(Factor):
    solver: ComposedSolver
    regresses = True

    def __init__(self, solver: ComposedSolver, field: FieldFactor, *scores: Floats) -> None:
        self.solver, self.part, self.params, self._field = solver, field.part, field.part.params, field
        self.states = States(NO_SCORES, field)
        if scores:
            self._rows = scores[0].take(solver.places[1], axis=0)
            self._operand = self.part.operand(self._rows)
            self._weighted = self.part.finish(self._operand)
            self._grams = solver.schedule.project(self._rows, self._weighted)
            self.states = self._states(solver.timeline[0], Whitener(scores[1], solver.timeline[1]))

    def _states(self, times: Floats, whitener: Whitener) -> States:
        """The scores at these times, which include the observed ones, together with the field."""
        observed, cross = np.searchsorted(times, self.solver.schedule.times), None
        if self.solver.field.terms:
            cross = (self._by_time.T @ self._weighted).reshape(len(observed), self._field.size, -1).mT
        return joint_states(self._grams, whitener, observed, self._field, cross)

    @cached_property
    def _by_time(self) -> sparse.csr_array:
        """H for the field, with a copy of its columns for each time."""
        field, slot, count = self._field, self.solver.schedule.slot, len(self.solver.schedule.times)
        return rows_of(field.columns + field.size * slot[:, None], field.entries, field.size * count)

    @property
    def log_determinant(self) -> float:  # type: ignore[override]
        scores, field = self.states.scores, self.states.field
        return self.part.log_determinant + scores.log_determinant + field.log_determinant

    def _project(self, solved: Floats) -> Floats:
        """L'B at each observed time, for the scores' loadings L."""
        return self.solver.schedule.project(self._rows, solved)

    def _expand(self, scores: Floats) -> Floats:
        """The operand of L s."""
        return self.solver.schedule.expand(self._operand, scores[self.states.observed])

    def _square(self) -> Floats:
        return self.part.gram()

    @cached_property
    def _information(self) -> StateMeans:
        """H'A⁻¹ data."""
        field, solver = self.states.field.information(), self.solver
        scores = solver.schedule.project(self._weighted, self.data) if solver.scored else field[:0, None]
        return StateMeans(scores, field)

    @cached_property
    def _means(self) -> StateMeans:
        return self.states.given(self._information)

    @cached_property
    def _residual(self) -> Floats:
        return self._left(self.part.data, self._means)

    def _left(self, operand: Floats, means: StateMeans) -> Floats:
        """The operand of B - H x."""
        operand = self.states.field.remove(operand, means.field)
        return operand - self._expand(means.scores) if self.solver.scored else operand

    def _given(self, columns: Floats) -> tuple[StateMeans, StateMeans, Floats]:
        """The information of some columns, the states' means, and the operand of what those leave."""
        if columns is self.data:
            return self._information, self._means, self._residual
        solved = self.part.finish(operand := self.part.operand(columns))
        field = self.states.field.information(solved)
        information = StateMeans(self._project(solved) if self.solver.scored else field[:0, None], field)
        return information, (means := self.states.given(information)), self._left(operand, means)

    def solve(self, columns: Floats) -> Floats:
        return self.part.finish(self._given(columns)[2])

    def gram(self) -> Floats:
        if (prior := self.states.prior_square(self._means)) is not None:
            # As the least of (B - H x)'A⁻¹(B - H x) + x'Q x, which an error in x moves only at second order.
            return self._residual.T @ self.solved + prior
        (scores, field), information = self._means, self._information
        explained = as_columns(information.scores).T @ as_columns(scores[self.states.observed])
        return self._square() - explained - information.field.T @ field

    @cached_property
    def _uncertainty(self) -> tuple[Floats, Floats]:
        """Operands of F and G, where within each time var(H x) = F F' - G G' + the field's own variance."""
        states, plus = self.states, self._expand(self.states.roots)
        if states.shared is None:
            return plus, plus[:, :0]
        standard = np.linalg.inv(states.roots[states.observed]) @ states.shared[states.observed]
        minus = self.part.operand(self._by_time @ as_rows(standard))
        return plus + minus, minus

    def pullback(self, weights: Floats) -> Sequence[Floats]:
        return self._gradient(StateMeans(*(x @ weights for x in self._means)), self._residual @ weights)

    def gradient(self, operand: Floats) -> Sequence[Floats]:
        return self._gradient(*self._given(operand)[1:])

    def _gradient(self, means: StateMeans, residual: Floats) -> list[Floats]:
        states, field = self.states, self.states.field
        if not self.solver.scored:
            return field.gradient(Scatter(residual), self.part.finish(residual), means.field)
        (plus, minus), schedule, shared = self._uncertainty, self.solver.schedule, 0.0
        solved = self.part.finish(columns := np.hstack([residual, plus]))
        scatter = Scatter(columns)
        if states.shared is not None:
            signs = np.repeat([1.0, -1.0], [columns.shape[1], minus.shape[1]])
            scatter = Scatter(np.hstack([columns, minus]), signs)
            at_rows = states.shared[states.observed][schedule.slot[:, None], :, field.columns]
            shared = np.vecdot(self._weighted[:, None], at_rows)
        found = field.gradient(scatter, solved[:, : residual.shape[1]], means.field, shared)
        moments = np.concatenate([means.scores, -states.roots], axis=2)[states.observed]
        in_loadings = summing(self.solver.places[1]) @ schedule.expand(solved, moments.mT)
        return [*found, in_loadings, states.gradient(means.scores)]

    def inverse_diagonal(self) -> Floats:
        diagonal = self.states.field.inverse_diagonal()
        if self.solver.scored:
            plus, minus = (self.part.finish(x) if x.size else x for x in self._uncertainty)
            return diagonal - dots(plus, plus) + dots(minus, minus)
        return diagonal

    def smoothed(self) -> tuple[Floats, Floats]:
        """At each time's number, the scores' mean for each column of the data, and their covariance."""
        points = self.solver.observations.points
        positions = self.solver.positions(points)[np.unique(points.time, return_index=True)[1]]
        slots, roots = np.searchsorted(self.solver.timeline[0], positions), self.states.roots
        return self._means.scores[slots], (roots @ roots.mT)[slots]

    def _states_at(self, targets: Points) -> tuple[States, dict[int, Integers]]:
        """The states, with the targets of each of their times. A new time gets scores that no data inform."""
        solver, states = self.solver, self.states
        if not solver.linked:
            return states, targets.at_times(solver.timeline[0].astype(np.intp)) if solver.scored else {}
        times = solver.grid(np.concatenate([solver.timeline[0], positions := solver.positions(targets)]))
        if len(times) > len(solver.timeline[0]):
            states = self._states(times, solver.whitener(self.params, times))
        slot = np.searchsorted(times, positions)
        return states, {int(slot[rows[0]]): rows for rows in group(slot) if len(rows)}

    def _loadings_at(self, sites: Points) -> Floats:
        return self.solver.loadings(self.params, sites)

    def _within(self, request: Request) -> tuple[GivenScores, Floats | None]:
        """Kriging with the scores known, and L'w if it is needed."""
        if not (request.variance and self.solver.scored):
            return self.states.field.krige(request), None
        both = np.hstack([request.operand, self._operand])
        errors = self.states.field.krige(request._replace(operand=both))
        kriged, carried = np.split(errors.kriged, [request.operand.shape[1]], axis=1)
        return errors._replace(kriged=kriged), carried

    def _predict(
        self, targets: Points, columns: Floats, variance: bool = True, shares: Shares | None = None
    ) -> tuple[Floats, Floats | float, Missed]:
        """The kriged columns, the variance with all the states known, and what adds to it."""
        (information, means, residual), (states, slots) = self._given(columns), self._states_at(targets)
        errors, carried = self._within(Request(targets, residual, means.field, variance, shares))
        scores = (means if states is self.states else states.given(information)).scores
        (sites, which), smooth = targets.distinct, errors.kriged + errors.mean
        loadings = self._loadings_at(sites) if shares is None else np.zeros((len(sites), scores.shape[1]))
        for slot, rows in slots.items():
            smooth[rows] += loadings[which[rows]] @ scores[slot]
        if carried is not None:
            loadings, which = loadings[which] - carried, np.arange(len(targets))
        left = np.nan if errors.variance is None else errors.variance
        return smooth, left, Missed(states, slots, loadings, which, errors.deviation)

    def krige(self, targets: Points, operand: Floats, variance: bool = True) -> Kriged:
        smooth, left, missed = self._predict(targets, operand, variance)
        return smooth, left + missed.variances() if variance else None

    def functional(self, targets: Points, shares: Shares) -> tuple[Floats, Floats]:
        if not self.solver.covariance.neighbours:
            return super().functional(targets, shares)
        smooth, left, missed = self._predict(targets, self.data, True, shares)
        return smooth, left + missed.variances()

    def joint(self, targets: Points, index: Integers) -> tuple[Floats, Floats]:
        if not self.solver.covariance.neighbours:
            return super().joint(targets, index)
        smooth, _, missed = self._predict(targets, self.data)
        left = self.part.joint(targets, index)[1] + self.states.field.joint_residual(targets, index)
        return smooth, left + missed.covariances(index)

    def averages(self, blocks: Sequence[Points]) -> tuple[Floats, Floats]:
        left = [self.states.field.mean_residual(block) for block in blocks]
        if not isinstance(self.part, LocalFactor) or np.isnan(left).any():
            return super().averages(blocks)
        each = ((block, *self._predict(block, self.data)) for block in blocks)
        smooth, added = zip(*((block.shares @ x, h.of_mean(block)) for block, x, _, h in each), strict=True)
        return np.array(smooth), self.part.averages(blocks)[1] + left + added
