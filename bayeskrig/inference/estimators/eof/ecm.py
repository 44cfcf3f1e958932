"""Chen and Huang's multicycle ECM algorithm (their section 3), on plain arrays."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.inference.estimators.eof.inner import DiagonalForm
from bayeskrig.inference.estimators.eof.outer import OuterStep, Rest, RestFunction
from bayeskrig.inference.estimators.eof.replicates import Replicates

INNER_CYCLES = 3
_MEMORY = 6


@dataclass(frozen=True, eq=False)
class Solution:
    """The loadings' weights on the spline basis (functions by components), and the other parameters θ.

    `history` holds the objective (2.5) at the start and after each cycle.
    """

    weights: Floats
    theta: Floats
    history: tuple[float, ...] = ()
    converged: bool = False

    @property
    def rank(self) -> int:
        return self.weights.shape[1]


class _State(NamedTuple):
    weights: Floats
    rest: Rest
    objective: float
    scatter: Floats


@dataclass(frozen=True, eq=False)
class ECM:
    """Minimises Σ_t log|Σ_t| + r_t'Σ_t⁻¹r_t + α Σ_k φ_k'Ωφ_k subject to φ_k'(V + I)⁻¹φ_k = 1 (2.5).

    `basis` holds the spline functions at the sites. `rest` maps θ, which lies within `bounds` (lower and
    upper in rows), to the covariance A = σ²(V + I) of one replicate without its EOFs, and to σ². So V may be
    anything or absent, and σ² free or fixed. `guess` is a θ of the right order of magnitude.
    """

    data: Replicates
    basis: Floats
    roughness: Floats
    rest: RestFunction
    bounds: Floats
    guess: Floats

    def grow(self, smaller: Solution, smoothing: float, cycles: int = 0) -> Solution:
        """The paper's starting values for one more component than a solution has.

        θ and the earlier λ_k are kept, and the φ_k are the leading singular vectors of the whitened
        residuals. The new λ is half the last (the paper misprints its subscript); the very first, which the
        paper leaves open, is the variance of its singular vector beyond that of the rest. Those vectors are
        rough, and these inner `cycles` smooth them without another E-step.
        """
        smaller = self.loosen(smaller)
        problem = self.whiten(smaller, smoothing)
        values, directions = problem.leading(smaller.rank + 1)
        earlier = np.sort(((problem.from_weights @ smaller.weights) ** 2).sum(axis=0))[::-1]
        variances = np.append(earlier, earlier[-1] / 2) if smaller.rank else values - 1
        # EM cannot leave zero, and leaves its neighbourhood slowly.
        start = directions * np.sqrt(np.maximum(variances, 0.5))
        return Solution(_inner(problem, start, cycles), smaller.theta)

    def loosen(self, solution: Solution) -> Solution:
        """θ moved towards the guess: a variance driven to zero has no gradient left to bring it back."""
        return Solution(solution.weights, np.clip(solution.theta, self.guess - 3, self.guess + 3))

    def minimise(
        self, start: Solution, smoothing: float, tolerance: float, cycles: int = 1000, ceiling: float = np.inf
    ) -> Solution:
        """Cycle until two cycles together lower the objective by less than `tolerance`.

        It gives up after `cycles`, or once the sum of the squared weights passes `ceiling`.
        """
        state = self._expect(start.weights, Rest.at(self.rest, start.theta), smoothing)
        history, converged = [state.objective], False
        leaps = _Extrapolation(np.sqrt(state.rest.matrix.diagonal().mean()), self.bounds, [])
        while not converged and len(history) <= cycles:
            weights, rest = self._cycle(state, smoothing)
            leap = leaps.propose(Solution(state.weights, state.rest.theta), Solution(weights, rest.theta))
            landed = self._try(leap, smoothing, state.objective) if leap else None
            if leap and not landed:
                leaps.trail.clear()
            state = landed or self._expect(weights, rest, smoothing)
            history.append(state.objective)
            converged = len(history) > 2 and history[-3] - history[-1] < tolerance
            if (state.weights**2).sum() > ceiling:
                break
        return Solution(state.weights, state.rest.theta, tuple(history), converged)

    def whiten(self, at: Solution, smoothing: float) -> DiagonalForm:
        """The problem that the inner cycle sees at a solution."""
        return self._whiten(self._expect(at.weights, Rest.at(self.rest, at.theta), smoothing), smoothing)

    def _whiten(self, state: _State, smoothing: float) -> DiagonalForm:
        stiffness = smoothing * self.roughness / state.rest.noise
        return DiagonalForm.of(self.basis, stiffness, state.rest.precision, state.scatter, self.data.times)

    def _expect(self, weights: Floats, rest: Rest, smoothing: float) -> _State:
        loadings = self.basis @ weights
        deviance, scatter = self.data.complete(rest.matrix + loadings @ loadings.T)
        penalty = smoothing * (self.roughness @ weights**2 / rest.variances(loadings)).sum()
        return _State(weights, rest, deviance + penalty, scatter)

    def _cycle(self, state: _State, smoothing: float) -> tuple[Floats, Rest]:
        """Steps 2 to 5 of the paper's algorithm, each with its own E-step for the scores."""
        weights = state.weights
        if weights.size:
            problem = self._whiten(state, smoothing)
            weights = _inner(problem, problem.from_weights @ weights, INNER_CYCLES)
        roughness = smoothing * self.roughness @ weights**2
        loadings = self.basis @ weights
        outer = OuterStep.expected(loadings, roughness, state.rest, state.scatter, self.data.times)
        return weights, outer.descend(state.rest, self.rest, self.bounds)

    def _try(self, leap: Solution, smoothing: float, ceiling: float) -> _State | None:
        with suppress(np.linalg.LinAlgError):
            state = self._expect(leap.weights, Rest.at(self.rest, leap.theta), smoothing)
            if state.objective < ceiling:
                return state
        return None


def _inner(problem: DiagonalForm, whitened: Floats, cycles: int) -> Floats:
    """The weights after these inner cycles."""
    for _ in range(cycles):
        whitened = problem.cycle(whitened)
    return problem.to_weights @ whitened


@dataclass(frozen=True)
class _Extrapolation:
    """Anderson acceleration: the mixture of the last few cycles' results whose steps most nearly cancel."""

    unit: float
    bounds: Floats
    trail: list[list[Floats]]

    def propose(self, before: Solution, after: Solution) -> Solution | None:
        self.trail.append([np.append(each.weights / self.unit, each.theta) for each in (before, after)])
        del self.trail[: -_MEMORY - 1]
        if len(self.trail) < 2:
            return None
        starts, ends = np.swapaxes(self.trail, 0, 1)
        mixture = np.linalg.lstsq(np.diff(ends - starts, axis=0).T, ends[-1] - starts[-1], rcond=1e-8)[0]
        weights, theta = np.split(ends[-1] - mixture @ np.diff(ends, axis=0), [after.weights.size])
        theta = np.clip(theta, after.theta - 2, after.theta + 2)
        return Solution(self.unit * weights.reshape(after.weights.shape), np.clip(theta, *self.bounds))
