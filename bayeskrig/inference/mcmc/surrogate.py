"""A surrogate for a log density: a network with one hidden layer, fitted to the density's gradients.

A gradient holds as many numbers as there are parameters, so a few dozen parameters need only a thousand or
two of them (Li et al., 2019). The surrogate costs microseconds, and serves only to make proposals.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize

from bayeskrig.core.arrays import Floats

_UNITS_A_DIMENSION = 8
# The share of a standard normal's curvature that is fixed. The units supply the rest, and level off, so the
# tails are those of a Gaussian that is five times as wide.
_CURVATURE = 0.04
# For each dimension: the ridge penalty, and the squared error in a gradient beyond which it is an outlier.
_RIDGE, _OUTLYING = 0.003, 0.2


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Σ_j height_j √(1 + (slopes_j'z + offset_j)²) + tilt'z - curvature z'z / 2."""

    slopes: Floats
    offsets: Floats
    heights: Floats
    tilt: Floats

    @classmethod
    def initial(cls, axes: Floats, rng: np.random.Generator) -> Self:
        """Near a standard normal, with idle units along the rows of `axes` and in random directions."""
        size = len(axes)
        idle = np.vstack([axes, rng.standard_normal(((_UNITS_A_DIMENSION - 2) * size, size))])
        slopes = np.vstack([np.eye(size), idle / np.linalg.norm(idle, axis=1, keepdims=True)]) / 2
        offsets = np.append(np.zeros(size), 0.7 * rng.standard_normal(len(idle)))
        heights = np.append(np.full(size, 4 * (_CURVATURE - 1)), np.zeros(len(idle)))
        return cls(slopes, offsets, heights, np.zeros(size))

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The value and the gradient at each row."""
        inputs = points @ self.slopes.T + self.offsets
        units = np.sqrt(1 + inputs * inputs)
        value = units @ self.heights + points @ self.tilt - _CURVATURE * np.vecdot(points, points) / 2
        gradient = (inputs / units) @ (self.heights[:, None] * self.slopes)
        return value, gradient + self.tilt - _CURVATURE * points

    def fitted(self, points: Floats, gradients: Floats) -> Self:
        """The network nearest to these gradients, from this one as a start.

        The loss is Cauchy's, since a few points lie where the density collapses.
        """
        size, wanted = points.shape[1], gradients + _CURVATURE * points
        # The first units, which make up the standard normal, go free.
        penalised, scale = np.arange(len(self.heights)) >= size, _OUTLYING * size
        ridge = _RIDGE * size * _packed(np.repeat(penalised, size), penalised, penalised, np.zeros(size))

        def loss(vector: Floats) -> tuple[float, Floats]:
            net = self._unpacked(vector)
            inputs = points @ net.slopes.T + net.offsets
            shrink = 1 / np.sqrt(1 + inputs * inputs)
            rates = inputs * shrink
            errors = rates @ (net.heights[:, None] * net.slopes) + net.tilt - wanted
            excess = np.vecdot(errors, errors) / scale
            errors /= 1 + excess[:, None]
            along = errors @ net.slopes.T
            bends = along * shrink * shrink * shrink
            slope = _packed(
                net.heights[:, None] * (rates.T @ errors + bends.T @ points),
                net.heights * bends.sum(axis=0),
                np.einsum("ij,ij->j", along, rates),
                errors.sum(axis=0),
            )
            return (scale * np.log1p(excess).sum() + ridge @ vector**2) / 2, slope + ridge * vector

        # The search need not end: the next fit carries on from it.
        start = _packed(self.slopes, self.offsets, self.heights, self.tilt)
        options = {"maxiter": 80 + 8 * size}
        return self._unpacked(minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)

    def _unpacked(self, vector: Floats) -> Self:
        slopes, offsets, heights, tilt = np.split(vector, self.slopes.size + len(self.heights) * np.arange(3))
        return type(self)(slopes.reshape(self.slopes.shape), offsets, heights, tilt)


def _packed(*parts: Floats) -> Floats:
    return np.concatenate(parts, axis=None)
