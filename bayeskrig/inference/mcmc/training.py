"""Rounds that teach a surrogate the posterior, each at draws from the surrogate before it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.inference.mcmc.proposal import Proposal
from bayeskrig.inference.mcmc.reparameterise import SignSymmetry
from bayeskrig.inference.mcmc.surrogate import Surrogate

# A row for each point: the exact log density, then that of a differentiable approximation, and its gradient.
type Evaluate = Callable[[Floats], Floats]

# Most of each round is tempered, to learn the tails, where a chain would otherwise stick.
_TEMPERING, _FEWEST_ROUNDS = 2.25, 4


class Training:
    """`axes` has the direction of each parameter in a row. `budget` is about the most gradients to spend.

    `agreement` is the mean of exp(-|a - b|) over pairs of the surrogate's errors in the latest round, which
    it had not seen. That is about the share of its proposals that a chain would accept.
    """

    def __init__(self, symmetry: SignSymmetry, axes: Floats, budget: int, rng: np.random.Generator) -> None:
        self._rng, size = rng, len(axes)
        self._round = int(np.clip(budget // 8, 8 + 4 * size, 30 + 9 * size))
        self.budget = max(budget, _FEWEST_ROUNDS * self._round)
        self.proposal, self.agreement = Proposal.normal(symmetry), 0.0
        self._network = Surrogate.initial(axes, rng)
        self._points, self._found = np.empty((0, size)), np.empty((0, size + 2))

    def run(self, evaluate: Evaluate) -> None:
        """Until two rounds in a row agree well and miss no tail. As the budget goes, less is asked."""
        passed = True
        for spent in range(self._round, self.budget + 1, self._round):
            third, explore = self._round // 3, partial(self.proposal.explore, rng=self._rng)
            points = np.vstack([explore(third, 0.0).points, explore(2 * third, _TEMPERING).points])
            errors = self._add(evaluate, points) - self.proposal.estimate(points)[0]
            plain, share = errors[:third], spent / self.budget
            self.agreement = _agreement(plain)
            good = self.agreement > 0.85 - 0.3 * share and errors.max() < np.median(plain) + 1 + 3 * share
            if len(self._points) < 4 or (good and spent == self._round):
                return
            self._refit()
            if good and passed:
                return
            passed = bool(good)

    def correct(self, evaluate: Evaluate, points: Floats) -> None:
        """Learn from these points too."""
        self._add(evaluate, points)
        self._refit()

    def _add(self, evaluate: Evaluate, points: Floats) -> Floats:
        found = evaluate(points)
        finite = np.isfinite(found).all(axis=1)
        self._points = np.vstack([self._points, points[finite]])
        self._found = np.vstack([self._found, found[finite]])
        return found[:, 0]

    def _refit(self) -> None:
        symmetry, (exact, rough) = self.proposal.symmetry, self._found[:, :2].T
        points, derivatives = symmetry.fold(self._points)
        gradients = symmetry.chain(self._found[:, 2:], 1 / derivatives)
        self._network = network = self._network.fitted(points, gradients)
        bulk = rough >= np.quantile(rough, 0.3)
        tilt = network.tilt + _slope(points[bulk], (exact - rough)[bulk])
        self.proposal = self.proposal.following(replace(network, tilt=tilt), self._points[bulk])


def _slope(points: Floats, missed: Floats) -> Floats:
    """What an approximation misses is taken to be linear where the posterior lies."""
    return np.linalg.lstsq(np.column_stack([points, np.ones(len(points))]), missed)[0][:-1]


def _agreement(errors: Floats) -> float:
    finite = errors[np.isfinite(errors)]
    total = np.exp(-np.abs(finite - finite[:, None])).sum() - len(finite)
    return float(total / (len(errors) * (len(errors) - 1)))
