"""Coordinates for micro-scale variance and measurement error, of which the data may know only the sum.

With many data the posterior is a thin curved ridge in the two log-variances. It is straight in the log of the
total and the log of the ratio, and that change of variables keeps volumes, so the priors stay as they are.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import expit

from bayeskrig.bayes.laplace import Density
from bayeskrig.data.arrays import Floats
from bayeskrig.parameters import Space

_NAMES = ("microscale_variance", "noise_variance")


@dataclass(frozen=True, eq=False)
class Pooled:
    """A density with log(v² / σ²) at the entries `ratio` and log(v² + σ²) at `total`, each less a constant.

    `offset` is the log of v² / σ² where both original entries are zero, and `level` a typical total entry.
    """

    density: Density
    ratio: Any
    total: Any
    offset: Floats
    level: Floats

    @classmethod
    def of(cls, density: Density, space: Space, start: Floats) -> Self:
        """Pool the two variances if both range over the positive line, and otherwise change nothing."""
        free = [p for p in space.parameters if p.prior is not None]
        names = np.repeat([p.name for p in free], [int(np.prod(p.shape)) for p in free])
        priors = {p.name: p.prior for p in free if p.name in _NAMES and p.prior is not None}
        supports = (prior.support for prior in priors.values())
        if len(priors) < 2 or any(
            np.any(lower != 0) or np.isfinite(upper).any() for lower, upper in supports
        ):
            return cls(density, np.arange(0), np.arange(0), np.zeros(0), np.zeros(0))
        ratio, total = (np.flatnonzero(names == name) for name in _NAMES)
        offset = np.log(priors[_NAMES[0]].median / priors[_NAMES[1]].median)
        return cls(density, ratio, total, offset, np.logaddexp(start[total], start[ratio] + offset))

    def pool(self, vector: Floats) -> Floats:
        pooled = vector.copy()
        pooled[self.ratio] = vector[self.ratio] - vector[self.total] + self.level
        pooled[self.total] = np.logaddexp(vector[self.total], vector[self.ratio] + self.offset)
        return pooled

    def unpool(self, pooled: Floats) -> Floats:
        vector, relative = pooled.copy(), pooled[..., self.ratio] - self.level
        vector[..., self.total] -= np.logaddexp(0, relative + self.offset)
        vector[..., self.ratio] = vector[..., self.total] + relative
        return vector

    def __call__(self, pooled: Floats) -> tuple[float, Floats]:
        if not len(self.ratio):
            return self.density(pooled)
        value, gradient = self.density(self.unpool(pooled))
        gradient[self.total] += gradient[self.ratio]
        gradient[self.ratio] -= gradient[self.total] * expit(pooled[self.ratio] - self.level + self.offset)
        return value, gradient
