"""A mixture of Student-t distributions, tailored to a density by adaptive importance sampling.

Each round draws from the current mixture, reweights the draws of all rounds together (Cornuet et al., 2012),
and refits by weighted EM. One wide, heavy-tailed component always stays in, as a defence of the tails.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from bayeskrig.data.arrays import Floats

_DEFENCE_SHARE, _DEFENCE_WIDTH, _DEFENCE_DEGREES = 0.1, 1.5, 4.0
_ROUNDS = 8
# The efficiency at which further rounds no longer repay their cost.
_GOOD = 0.6


@dataclass(frozen=True, eq=False)
class Proposal:
    """Shares, centres, Cholesky factors and degrees of freedom. The last component is the defensive one."""

    shares: Floats
    centres: Floats
    roots: Floats
    degrees: Floats

    @classmethod
    def defended(cls, shares: Floats, centres: Floats, covariances: Floats) -> "Proposal":
        centre = shares @ centres
        spread = np.tensordot(shares, covariances, 1) + (centres - centre).T * shares @ (centres - centre)
        return cls(
            np.append(shares * (1 - _DEFENCE_SHARE), _DEFENCE_SHARE),
            np.vstack([centres, centre]),
            np.linalg.cholesky(np.concatenate([covariances, [_DEFENCE_WIDTH**2 * spread]])),
            np.append(np.full(len(shares), 6.0 + 2 * len(centre)), _DEFENCE_DEGREES),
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


def tailor(log_density: Callable[[Floats], Floats], size: int, rng: np.random.Generator) -> Tailored:
    """Adapt to a density, given on rows of points, that is roughly a standard normal."""
    batch = 100 + 30 * size
    proposals = [Proposal.defended(np.ones(1), np.zeros((1, size)), 1.2 * np.eye(size)[None])]
    points, values = np.empty((0, size)), np.empty(0)
    while True:
        fresh = proposals[-1].draw(batch, rng)
        points, values = np.vstack([points, fresh]), np.append(values, log_density(fresh))
        found = efficiency(values[-batch:] - proposals[-1].log_density(fresh))
        if found == 0:
            return Tailored(proposals[-1], 0.0, points, np.zeros(len(points)))
        pooled = logsumexp([q.log_density(points) for q in proposals], axis=0) - np.log(len(proposals))
        weights = normalised(values - pooled)
        hopeless = len(proposals) >= 4 and 1 / np.sum(weights**2) < 0.03 * len(points)
        if (found > _GOOD and len(proposals) > 1) or len(proposals) == _ROUNDS or hopeless:
            # One batch judges a proposal noisily, so the draws of every round do it instead.
            target = values - logsumexp(values - pooled) + np.log(len(points))
            overall = 1 / np.sum(weights * np.exp(target - proposals[-1].log_density(points)))
            return Tailored(proposals[-1], float(min(overall, 1.0)), points, weights)
        proposals.append(_refit(points, weights, rng))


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
    count = int(np.clip(effective / (30 + 2 * size**2), 1, 4))
    side = np.argmax(centred @ rng.standard_normal((size, count)), axis=1) if count > 1 else 0
    membership = 0.05 / count + 0.95 * (side == np.arange(count)[:, None]) * np.ones(len(points))
    for _ in range(25 if count > 1 else 1):
        mass = membership * weights + 1e-12
        shares = mass.sum(axis=1) / mass.sum()
        centres = mass @ points / mass.sum(axis=1, keepdims=True)
        offsets = points - centres[:, None]
        scatter = effective * (offsets.mT * mass[:, None]) @ offsets
        covariances = (scatter + pseudo * overall) / (effective * shares + pseudo)[:, None, None]
        proposal = Proposal.defended(shares, centres, covariances)
        each = proposal.by_component(points)[:-1]
        membership = np.exp(each - logsumexp(each, axis=0))
    return proposal
