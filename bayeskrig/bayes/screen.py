"""A proposal whose draws are sifted by a cheap surrogate of the target, before any costly evaluation.

A draw of the mixture q is kept with a probability proportional to a(z), an estimate of target / q. What is
kept has the density q a up to a constant, which is all that Metropolis-Hastings needs. So a poor surrogate
costs speed, and never exactness. The bounds on a keep the mixture's heavy tails.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeskrig.bayes import surrogate
from bayeskrig.bayes.proposal import Proposal
from bayeskrig.bayes.surrogate import Estimate, Surrogate
from bayeskrig.data.arrays import Floats

# Which of some points the target may be positive at.
type Support = Callable[[Floats], Any]

_LOWEST, _HIGHEST = np.log(0.2), np.log(8.0)
# The standard errors by which a correction is shrunk. Too many draws in a region are a small waste, but too
# few make the chains stick there.
_DOUBT_IF_MORE, _DOUBT_IF_FEWER = 0.5, 4.0
_BATCH = 2000


@dataclass(frozen=True, eq=False)
class Screened:
    """The mixture, within the support, times a. `log_mass` is a Monte Carlo estimate of the constant."""

    mixture: Proposal
    surrogate: Surrogate
    support: Support
    log_mass: float = 0.0

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        kept: list[Floats] = []
        while sum(map(len, kept)) < count:
            points = self.mixture.draw(_BATCH, rng)
            points = points[self.support(points)]
            kept.append(points[self.log_factor(points) - _HIGHEST > -rng.exponential(size=len(points))])
        return np.vstack(kept)[:count]

    def log_factor(self, points: Floats) -> Floats:
        batches = np.array_split(points, 1 + len(points) // _BATCH)
        found = [_log_factor(self.surrogate(each), self.mixture.log_density(each)) for each in batches]
        return np.where(self.support(points), np.concatenate(found), -np.inf)

    def log_density(self, points: Floats) -> Floats:
        return self.mixture.log_density(points) + self.log_factor(points) - self.log_mass


def fit(
    mixture: Proposal, support: Support, points: Floats, values: Floats, rng: np.random.Generator
) -> tuple[Screened, Floats] | None:
    """A screen from finite values of the normalised log target, or None if too few of them count.

    With it comes its log density at each point, as if that point had been left out, by which to judge it.
    """
    if (degree := surrogate.degree_for(*points.shape)) < 2:
        return None
    offered = mixture.log_density(points)
    # Far below the mixture or the bulk, the target's shape matters little and is hard to follow.
    depth = np.minimum(np.minimum(values - offered, 0), (values - np.median(values)) / 2)
    if (weights := np.exp(depth)).sum() <= points.shape[1] + 1:
        return None
    fitted, left_out = surrogate.fit(points, values, weights, degree)
    screened = Screened(mixture, fitted, support)
    log_mass = float(np.log(np.exp(screened.log_factor(mixture.draw(_BATCH, rng))).mean()))
    return replace(screened, log_mass=log_mass), offered + _log_factor(left_out, offered) - log_mass


def _log_factor(target: Estimate, offered: Floats) -> Floats:
    correction = target.value - offered
    doubted = np.clip(correction, -_DOUBT_IF_FEWER * target.error, _DOUBT_IF_MORE * target.error)
    return np.clip(np.nan_to_num(correction - doubted), _LOWEST, _HIGHEST)
