"""A mixture of Student-t distributions, tailored to a density by adaptive importance sampling.

Each round draws from the current mixture, reweights the draws of all rounds together (Cornuet et al., 2012),
and refits by weighted EM. Each component has a wide, heavy-tailed twin, as a defence of the tails.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from bayeskrig.data.arrays import Floats

_DEFENCE_SHARE, _DEFENCE_WIDTH, _DEFENCE_DEGREES = 0.2, 1.5, 3.0
_FLATTENING = 0.8
# The efficiencies at which further rounds no longer repay their cost: after four short ones, and after two.
_GOOD, _EXCELLENT = 0.5, 0.7


@dataclass(frozen=True, eq=False)
class Proposal:
    """Shares, centres, Cholesky factors and degrees of freedom. The second half are the defensive twins."""

    shares: Floats
    centres: Floats
    roots: Floats
    degrees: Floats

    @classmethod
    def defended(cls, shares: Floats, centres: Floats, covariances: Floats) -> "Proposal":
        roots, count = np.linalg.cholesky(covariances), len(shares)
        return cls(
            np.append(shares * (1 - _DEFENCE_SHARE), np.full(count, _DEFENCE_SHARE / count)),
            np.vstack([centres, centres]),
            np.concatenate([roots, (1 + _DEFENCE_WIDTH / np.sqrt(centres.shape[1])) * roots]),
            np.repeat([6.0 + 2 * centres.shape[1], _DEFENCE_DEGREES], count),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        which = rng.choice(len(self.shares), count, p=self.shares)
        steps = np.einsum(
            "nij,nj->ni", self.roots[which], rng.standard_normal((count, self.centres.shape[1]))
        )
        degrees = self.degrees[which]
        return self.centres[which] + steps * np.sqrt(degrees / rng.chisquare(degrees))[:, None]

    def by_component(self, points: Floats) -> Floats:
        """The log of each component's share of the density, as components × points."""
        size, degrees = points.shape[1], self.degrees[:, None]
        square = (np.linalg.solve(self.roots, (points - self.centres[:, None]).mT) ** 2).sum(axis=1)
        volume = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        constant = gammaln((degrees + size) / 2) - gammaln(degrees / 2) - size / 2 * np.log(np.pi * degrees)
        return (
            np.log(self.shares)[:, None]
            + constant
            - volume
            - (degrees + size) / 2 * np.log1p(square / degrees)
        )

    def log_density(self, points: Floats) -> Floats:
        return logsumexp(self.by_component(points), axis=0)


class Tailored(NamedTuple):
    """The proposal, the share of its draws that count as the target's, and weighted draws to start from."""

    proposal: Proposal
    efficiency: float
    points: Floats
    weights: Floats


def normalised(log_weights: Floats) -> Floats:
    return np.exp(log_weights - logsumexp(log_weights))


def efficiency(log_weights: Floats) -> float:
    """The effective sample size of importance weights, over their number."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.sum(normalised(log_weights) ** 2) / len(log_weights))


class Tailor:
    """Adapts a proposal to a density that is roughly a standard normal, and keeps every evaluation.

    `size` is the density's dimension, and `draws` the number that all the chains are to make.
    """

    def __init__(self, size: int, draws: int, rng: np.random.Generator) -> None:
        self._size, self._draws, self._rng = size, draws, rng
        self.proposal = Proposal.defended(np.ones(1), np.zeros((1, size)), 1.2 * np.eye(size)[None])
        self._rounds: list[tuple[Proposal, int]] = []
        self.points, self._values, self._pooled = np.empty((0, size)), np.empty(0), np.empty(0)

    def absorb(self, points: Floats, values: Floats) -> None:
        """Add draws of the current proposal, with the density's values there."""
        self._rounds.append((self.proposal, len(points)))
        self.points, self._values = np.vstack([self.points, points]), np.append(self._values, values)
        shares = [q.log_density(self.points) + np.log(n / len(self.points)) for q, n in self._rounds]
        self._pooled = logsumexp(shares, axis=0)

    def refit(self) -> None:
        # A flattened density draws components into the thin tails, where a chain would otherwise stick.
        flattening = 1 / (1 + _FLATTENING / np.sqrt(self._size))
        self.proposal = _refit(self.points, normalised(flattening * self._values - self._pooled), self._rng)

    def result(self) -> Tailored:
        """The current proposal, judged by the draws of every round: one round alone judges noisily."""
        if not np.isfinite(self._values).any():
            return Tailored(self.proposal, 0.0, self.points, self._values)
        weights = normalised(self._values - self._pooled)
        target = self._values - logsumexp(self._values - self._pooled) + np.log(len(weights))
        second = np.sum(weights * np.exp(target - self.proposal.log_density(self.points)))
        return Tailored(self.proposal, float(min(1 / second, 1.0)), self.points, weights)

    @property
    def schedule(self) -> list[int]:
        """The sizes of the rounds.

        A thin tail that the rounds miss is found by the chains, which must then be run again. So long chains
        in many dimensions get long final rounds.
        """
        short = 100 + 30 * self._size
        return [short] * 3 + [max(short, min(10 * self._size**2, self._draws // 4))] * 5

    def adapt(self, log_density: Callable[[Floats], Floats]) -> Tailored:
        for count in self.schedule:
            fresh = self.proposal.draw(count, self._rng)
            self.absorb(fresh, values := log_density(fresh))
            found = self.result()
            # Draws outside the support cost nothing, and a variance near zero puts half of them there.
            merit = found.efficiency / max(np.isfinite(values).mean(), 0.2)
            if self._settled(merit):
                break
            if merit <= _EXCELLENT or len(self._rounds) > 3:
                self.refit()
        return found

    def _settled(self, efficiency: float) -> bool:
        done, schedule = len(self._rounds), self.schedule
        hopeless = efficiency == 0 or (done >= 5 and efficiency < 0.03)
        good = done >= 4 and efficiency > _GOOD and schedule[-1] == schedule[0]
        excellent = done >= 2 and efficiency > _EXCELLENT and 2 * len(self.points) >= self._draws
        return hopeless or good or excellent or done == len(schedule)


def _refit(points: Floats, weights: Floats, rng: np.random.Generator) -> Proposal:
    """Weighted EM, with as many components as the effective sample supports."""
    size = points.shape[1]
    weights = np.minimum(weights, 1 / np.sqrt(len(points)))
    weights /= weights.sum()
    effective = 1 / np.sum(weights**2)
    centred = points - weights @ points
    # Each estimate is shrunk towards the one before it in the hierarchy, as if by this many draws.
    pseudo = 2.0 * size
    overall = (effective * centred.T * weights @ centred + pseudo * np.eye(size)) / (effective + pseudo)
    count = int(np.clip(effective / (20 + 2 * size**2), 1, 7))
    side = np.argmax(centred @ rng.standard_normal((size, count)), axis=1) if count > 1 else 0
    membership = 0.05 / count + 0.95 * (side == np.arange(count)[:, None]) * np.ones(len(points))
    for _ in range(25 if count > 1 else 1):
        mass = membership * weights + 1e-12
        shares = mass.sum(axis=1) / mass.sum()
        centres = mass @ points / mass.sum(axis=1, keepdims=True)
        offsets = points - centres[:, None]
        scatter = effective * (offsets.mT * mass[:, None]) @ offsets
        covariances = (scatter + size * overall) / (effective * shares + size)[:, None, None]
        proposal = Proposal.defended(shares, centres, covariances)
        each = proposal.by_component(points)[:count]
        membership = np.exp(each - logsumexp(each, axis=0))
    return proposal
