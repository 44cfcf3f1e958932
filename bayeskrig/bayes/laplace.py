"""A Gaussian approximation at the posterior's mode, whose coordinates the sampler moves in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayeskrig.data.arrays import Floats

# A log density with its gradient, which is minus infinity where it cannot be computed.
type Density = Callable[[Floats], tuple[float, Floats]]

# Unconstrained priors have about unit scale, so a flatter direction than this is not a real one.
_FLATTEST = 0.25
# Beyond this many parameters, the Hessian costs more than the sampler's own adaptation.
_LARGEST = 1500


@dataclass(frozen=True, eq=False)
class Whitened:
    """A density in coordinates z, with vector = centre + scale z, in which it is near a standard normal."""

    density: Density
    centre: Floats
    scale: Floats | None

    def vector(self, z: Floats) -> Floats:
        return self.centre + (z if self.scale is None else z @ self.scale.T)

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        value, gradient = self.density(self.vector(z))
        return value, gradient if self.scale is None else gradient @ self.scale


def whiten(density: Density, start: Floats, held: Any = False) -> Whitened:
    """Climb from the start to the mode, and take the curvature there. Both only speed the sampler up.

    The entries `held` stay where they start.
    """
    centre = _climb(density, start, held)
    if len(centre) > _LARGEST:
        return Whitened(density, centre, None)
    step, slope = 1e-5, density(centre)[1]
    hessian = np.array([(slope - density(centre + step * axis)[1]) / step for axis in np.eye(len(centre))])
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # The symmetric root keeps each coordinate close to one parameter, which suits a diagonal adaptation.
    return Whitened(density, centre, (axes / np.sqrt(np.maximum(np.abs(curvature), _FLATTEST))) @ axes.T)


def _climb(density: Density, start: Floats, held: Any) -> Floats:
    origin = density(start)[0]
    if not np.isfinite(origin):
        raise FloatingPointError("the posterior density is not finite at the point estimate")

    def loss(vector: Floats) -> tuple[float, Floats]:
        value, gradient = density(vector)
        return (origin - value, np.where(held, 0, -gradient)) if np.isfinite(value) else (1e3, gradient)

    options = {"maxiter": 400, "ftol": 1e-7, "gtol": 1e-2, "maxcor": 30}
    return minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
