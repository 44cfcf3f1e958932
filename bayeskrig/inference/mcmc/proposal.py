"""The independence sampler's proposal: weighted draws from a surrogate of the posterior.

They are made by annealed importance sampling (Neal, 2001), many at once: each starts from a Gaussian, and
takes Hamiltonian steps through densities that turn into the surrogate. Its weight corrects for what those
steps leave undone. So a poor surrogate, or too few steps, costs speed and never exactness.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.inference.mcmc.reparameterise import SignSymmetry
from bayeskrig.inference.mcmc.surrogate import Surrogate

# The leaps of a transition, and about their length in the start's deviations.
_LEAPS, _STEP = 3, 0.5
# The coordinates that are drawn at once, and the fewest draws. They stay in the processor's cache.
_BATCH, _FEWEST = 4000, 300
# The surrogate errs most in the tails, where too few proposals do more harm than too many.
_TEMPERING, _STAGES = 0.25, 50
# The annealing reaches a long tail only from a wide start, which costs little in few dimensions.
_WIDENING = 1.0


class Proposals(NamedTuple):
    """`log_density` is what a target's is compared with: the two differ by the log importance weight."""

    points: Floats
    log_density: Floats


@dataclass(frozen=True, eq=False)
class Proposal:
    """The annealing starts from N(centre, root root').

    It ends at the surrogate, or without one at a standard normal, times the symmetry's `side`. The weights
    take that to be a factor of the target too.
    """

    surrogate: Surrogate | None
    symmetry: SignSymmetry
    centre: Floats
    root: Floats

    @classmethod
    def normal(cls, symmetry: SignSymmetry) -> Self:
        size = symmetry.rows.shape[1]
        return cls(None, symmetry, np.zeros(size), np.eye(size))

    def estimate(self, points: Floats) -> tuple[Floats, Floats]:
        """What it takes the target's log density and gradient to be."""
        if self.surrogate is None:
            return -np.vecdot(points, points) / 2, -points
        folded, derivatives = self.symmetry.fold(points)
        value, gradient = self.surrogate(folded)
        return value, self.symmetry.chain(gradient, derivatives)

    def explore(self, count: int, tempering: float, rng: np.random.Generator) -> Proposals:
        """Draws from the surrogate, widened until their log weights have about the deviation `tempering`.

        The annealing is short, which will do where the weights do not matter.
        """
        return self._anneal(count, tempering, 15 + len(self.centre), rng)

    def draw(self, count: int, rng: np.random.Generator) -> Proposals:
        """The draws of a long annealing, which ends a little wider than the surrogate."""
        return self._anneal(count, _TEMPERING, _STAGES + 3 * len(self.centre), rng)

    def batches(self, expected: int, rng: np.random.Generator) -> Iterator[Proposals]:
        """Draws without end, made as they are needed."""
        most, left = max(_BATCH // len(self.centre), _FEWEST), 1.05 * expected
        while True:
            yield self.draw(count := min(most, int(max(left, expected / 10)) + 10), rng)
            left -= count

    def following(self, surrogate: Surrogate, points: Floats) -> Self:
        """The proposal for another surrogate, which starts among these points."""
        root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-3 * np.eye(points.shape[1]))
        root *= 1 + _WIDENING / len(root)
        return replace(self, surrogate=surrogate, centre=points.mean(axis=0), root=root)

    def _anneal(self, count: int, tempering: float, stages: int, rng: np.random.Generator) -> Proposals:
        power = 1 / (1 + tempering * np.sqrt(2 / len(self.centre)))
        root = self.root / np.sqrt(power)

        def excess(x: Floats) -> tuple[Floats, Floats]:
            """The end's log density over the start's, in the start's standard coordinates."""
            points = self.centre + x @ root.T
            (value, gradient), (share, slope) = self.estimate(points), self.symmetry.side(points)
            return power * value + share + np.vecdot(x, x) / 2, (power * gradient + slope) @ root + x

        x = rng.standard_normal((count, len(self.centre)))
        state, weights = (x, *excess(x)), np.zeros(count)
        for share in np.arange(1, stages + 1) / stages:
            weights += state[1] / stages
            state = _hamiltonian(excess, share, state, rng)
        x, value, _ = state
        points = self.centre + x @ root.T
        return Proposals(points, value - np.vecdot(x, x) / 2 - weights - self.symmetry.side(points)[0])


type _Particles = tuple[Floats, Floats, Floats]


def _hamiltonian(
    excess: Callable[[Floats], tuple[Floats, Floats]],
    share: float,
    state: _Particles,
    rng: np.random.Generator,
) -> _Particles:
    """A transition of each row, under a standard normal and this share of the excess."""
    x, value, gradient = state
    momentum, steps = rng.standard_normal(x.shape), _STEP * rng.uniform(0.5, 1.3, (len(x), 1))
    before = share * value - (np.vecdot(x, x) + np.vecdot(momentum, momentum)) / 2
    for _ in range(_LEAPS):
        momentum += steps / 2 * (share * gradient - x)
        x = x + steps * momentum
        value, gradient = excess(x)
        momentum += steps / 2 * (share * gradient - x)
    after = share * value - (np.vecdot(x, x) + np.vecdot(momentum, momentum)) / 2
    refused = ~(after - before > -rng.exponential(size=len(x)))
    x[refused], value[refused], gradient[refused] = (old[refused] for old in state)
    return x, value, gradient
