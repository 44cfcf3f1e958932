"""The scores s and the field u together, given the data. Their precision is [[P_s, E], [E', P_u]].

P_s is banded. It is integrated out first beside a dense field, and last beside a sparse one.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers, Points, dots
from bayeskrig.kriging.solvers.composed.dense_field import DenseFieldFactor
from bayeskrig.kriging.solvers.composed.field import FieldFactor
from bayeskrig.kriging.solvers.composed.scores import (
    DenseScores,
    IndependentScores,
    LinkedScores,
    Whitener,
    as_columns,
    roots_of,
)
from bayeskrig.kriging.solvers.composed.sparse_field import SparseFieldFactor
from bayeskrig.kriging.solvers.local import mates

NO_SCORES = IndependentScores(np.zeros((0, 0, 0)), np.zeros(0, np.intp))


class StateMeans(NamedTuple):
    """The states' means given some columns B, or the information H'A⁻¹B that those give them."""

    scores: Floats
    field: Floats


class States:
    """Scores or a field alone."""

    # The times that have data.
    observed: Integers | slice = slice(None)

    def __init__(self, scores: IndependentScores | LinkedScores, field: FieldFactor) -> None:
        self.scores, self.field = scores, field

    def solve(self, scores: Floats, field: Floats) -> StateMeans:
        """P⁻¹ B."""
        return StateMeans(self.scores.solve(scores) if scores.size else scores, self.field.solve(field))

    def given(self, information: StateMeans) -> StateMeans:
        """The means, from the information at the observed times."""
        return self.solve(_at(information.scores, self.observed, len(self.scores.pattern)), information.field)

    def prior_square(self, means: StateMeans) -> Floats | None:
        """x'Q x, if the field is sparse."""
        if not isinstance(self.field, SparseFieldFactor):
            return None
        white, scores = self.field.prior @ means.field, as_columns(means.scores)
        own = scores.T @ self.scores.precision @ scores if isinstance(self.scores, DenseScores) else 0
        return white.T @ white + own

    @property
    def roots(self) -> Floats:
        """For each of the scores' patterns, a root of their covariance."""
        return self.scores.roots

    @property
    def shared(self) -> Floats | None:
        """The covariance of each time's scores with the field."""
        return None

    @property
    def response(self) -> Floats | None:
        """What takes a target's `deviation` to the covariance of its error with each time's scores."""
        return self.shared

    def gradient(self, means: Floats) -> Floats:
        """That in the whitener's rows."""
        return self.scores.gradient(means)


class ScoresFirst(States):
    """Given u, the scores' mean falls by G u, with G = P_s⁻¹ E. That takes E'G off P_u."""

    field: DenseFieldFactor

    def __init__(self, scores: LinkedScores, field: DenseFieldFactor, cross: Floats) -> None:
        self.cross, self.gain = cross, scores.solve(cross)
        super().__init__(scores, field.less(np.tensordot(cross, self.gain, ([0, 1], [0, 1]))))

    def solve(self, scores: Floats, field: Floats) -> StateMeans:
        alone = self.scores.solve(scores)
        mean = self.field.solve(field - np.tensordot(self.cross, alone, ([0, 1], [0, 1])))
        return StateMeans(alone - np.tensordot(self.gain, mean, 1), mean)

    @cached_property
    def roots(self) -> Floats:
        return roots_of(self.scores.covariances - self.shared @ self.gain.mT)

    @cached_property
    def shared(self) -> Floats:
        return -np.tensordot(self.gain, self.field.covariance, 1)

    @cached_property
    def response(self) -> Floats:
        return -self.gain

    def gradient(self, means: Floats) -> Floats:
        spread = np.tensordot(self.gain, linalg.square_root(self.field.covariance), 1)
        return self.scores.gradient(np.concatenate([means, spread], axis=2))


class FieldFirst(States):
    """Given s, the field's mean falls by G s, with G = P_u⁻¹ E'. That takes E G off P_s."""

    scores: DenseScores
    field: SparseFieldFactor

    def __init__(
        self, information: Floats, whitener: Whitener, field: SparseFieldFactor, cross: Floats
    ) -> None:
        self.gain = field.solve(cross.T)
        super().__init__(DenseScores(information, whitener, cross @ self.gain), copy.copy(field))
        self.field.spread = self.gain @ self.scores.root

    def solve(self, scores: Floats, field: Floats) -> StateMeans:
        mean = self.scores.solve(scores - (self.gain.T @ field).reshape(scores.shape))
        return StateMeans(mean, self.field.solve(field) - self.gain @ as_columns(mean))

    @cached_property
    def shared(self) -> Floats:
        return (-self.scores.root @ self.field.spread.T).reshape(self.scores.times, self.scores.size, -1)


def joint_states(
    information: Floats, whitener: Whitener, observed: Integers, field: FieldFactor, cross: Floats | None
) -> States:
    """From the scores' information at the observed times, and any E."""
    information = _at(information, observed, count := len(whitener.kind))
    if cross is not None and isinstance(field, DenseFieldFactor):
        states: States = ScoresFirst(LinkedScores(information, whitener), field, _at(cross, observed, count))
    elif cross is not None and isinstance(field, SparseFieldFactor):
        states = FieldFirst(information, whitener, field, as_columns(_at(cross, observed, count)))
    elif whitener.window > 1:
        states = States(LinkedScores(information, whitener), field)
    else:
        states = States(IndependentScores(information, np.arange(count)), field)
    states.observed = observed
    return states


def _at(array: Floats, places: Integers | slice, count: int) -> Floats:
    """The array at these places of a longer one that is otherwise zero."""
    if len(array) == count:
        return array
    whole = np.zeros((count, *array.shape[1:]))
    whole[places] = array
    return whole


class Missed(NamedTuple):
    """h for some targets: the rows `which` of `scores`, and the field's deviation. `slots` has the times."""

    states: States
    slots: dict[int, Integers]
    scores: Floats
    which: Integers
    field: Floats | sparse.csr_array | None

    def variances(self) -> Floats:
        """h'P⁻¹h. At a time without states, the scores keep their prior."""
        states, scores, response = self.states, self.scores, self.states.response
        found, shared = dots(scores, scores)[self.which], dict[int, Floats]()
        for slot, rows in self.slots.items():
            pattern, which = states.scores.pattern[slot], self.which[rows]
            if len(rows) == len(scores):  # Every site: times of one pattern share the work.
                if pattern not in shared:
                    shared[pattern] = np.square(scores @ states.roots[pattern]).sum(axis=1)
                found[rows] = shared[pattern][which]
            else:
                found[rows] = np.square(scores[which] @ states.roots[pattern]).sum(axis=1)
            if response is not None and self.field is not None:
                found[rows] += 2 * dots(scores[which], self.field[rows] @ response[slot].T)
        return found + states.field.variances(self.field)

    def covariances(self, index: Integers) -> Floats:
        """Among each row of `index`, the targets of one place. Each follows from the variance of a sum."""
        own, scores, found = self.variances(), self.scores[self.which], []
        for other in mates(index).T:
            field = None if self.field is None else self.field + self.field[other]
            both = Missed(self.states, self.slots, scores + scores[other], np.arange(len(own)), field)
            found.append((both.variances() - own - own[other]) / 2)
        return np.column_stack(found)[index]

    def of_mean(self, targets: Points) -> float:
        """h'P⁻¹h for the mean of the targets' h."""
        each = self.scores[self.which] * targets.shares[:, None]
        scores = np.zeros((len(self.states.scores.pattern), self.scores.shape[1], 1))
        for slot, rows in self.slots.items():
            scores[slot, :, 0] = each[rows].sum(axis=0)
        field = np.zeros((0, 1)) if self.field is None else (targets.shares @ self.field)[:, None]
        prior = sum(np.square(each[rows].sum(axis=0)).sum() for rows in targets.by_time.values())
        solved = self.states.solve(scores, field)
        return prior + np.vdot(scores, solved.scores - scores) + np.vdot(field, solved.field)
