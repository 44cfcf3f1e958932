"""Coordinates in which a variance that may be near zero samples well.

On the log scale such a posterior has a long left tail that bends away from the bulk. With
variance ∝ sinh²(w), the coordinate is a signed standard deviation near zero, where a half-normal prior and
the likelihood are both smooth, and a logarithm far from it, where variance and range trade off in a line.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeskrig.bayes.laplace import Density, Whitened
from bayeskrig.data.arrays import Floats

# The log of the variance at which the coordinate turns logarithmic, relative to the prior's median.
_KNEE = np.log(0.1)


@dataclass(frozen=True, eq=False)
class Folded:
    """A density of unconstrained parameters, with the log-variances at `entries` replaced by w."""

    density: Density
    entries: Any

    def fold(self, vector: Floats) -> Floats:
        folded = vector.copy()
        # Zero is a stationary point, which a search could never leave.
        folded[self.entries] = np.maximum(np.arcsinh(np.exp((vector[self.entries] - _KNEE) / 2)), 1e-3)
        return folded

    def unfold(self, folded: Floats) -> Floats:
        vector = folded.copy()
        size = np.clip(np.abs(folded[..., self.entries]), 1e-12, 300)
        vector[..., self.entries] = _KNEE + 2 * np.log(np.sinh(size))
        return vector

    def reflect(self, target: Whitened) -> Whitened:
        """The same Gaussian approximation, at the mirror image of its mode that lies in the positive half."""
        sign = np.ones(len(target.centre))
        sign[self.entries] = np.where(target.centre[self.entries] < 0, -1, 1)
        scale = np.diag(sign) if target.scale is None else sign[:, None] * target.scale
        return Whitened(target.density, sign * target.centre, scale)

    def log_jacobian(self, folded: Floats) -> float:
        """The change of variables, on the positive half alone: the other half is its mirror image."""
        w = folded[self.entries]
        return float(np.log(2 / np.tanh(w)).sum()) if (w > 0).all() else -np.inf

    def __call__(self, folded: Floats) -> tuple[float, Floats]:
        value, gradient = self.density(self.unfold(folded))
        tanh = np.tanh(folded[self.entries])
        tanh = np.where(np.abs(tanh) < 1e-12, 1e-12, tanh)
        gradient[self.entries] = (2 * gradient[self.entries] - 1) / tanh + tanh
        return value + np.log(2 / np.abs(tanh)).sum(), gradient
