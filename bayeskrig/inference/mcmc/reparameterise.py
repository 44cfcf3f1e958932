"""Coordinates in which the posterior is near a standard normal, for the samplers to move in."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.parameters import ParameterSpace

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


def whiten(density: Density, start: Floats, held: NDArray[np.bool_] | bool = False) -> Whitened:
    """Climb from the start to the mode, and take the curvature there. Both only speed the sampler up.

    The entries `held` stay where they start.
    """
    if not len(start):
        return Whitened(density, start, np.eye(0))
    centre = _climb(density, start, held)
    if len(centre) > _LARGEST:
        return Whitened(density, centre, None)
    step, slope = 1e-5, density(centre)[1]
    hessian = np.array([(slope - density(centre + step * axis)[1]) / step for axis in np.eye(len(centre))])
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # The symmetric root keeps each coordinate close to one parameter, which suits a diagonal adaptation.
    return Whitened(density, centre, (axes / np.sqrt(np.maximum(np.abs(curvature), _FLATTEST))) @ axes.T)


def _climb(density: Density, start: Floats, held: NDArray[np.bool_] | bool) -> Floats:
    origin = density(start)[0]
    if not np.isfinite(origin):
        raise FloatingPointError("the posterior density is not finite at the point estimate")

    def loss(vector: Floats) -> tuple[float, Floats]:
        value, gradient = density(vector)
        return (origin - value, np.where(held, 0, -gradient)) if np.isfinite(value) else (1e3, gradient)

    options = {"maxiter": 400, "ftol": 1e-7, "gtol": 1e-2, "maxcor": 30}
    return minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


# The log of the variance at which the coordinate turns logarithmic, relative to the prior's median.
_TRANSITION = np.log(0.1)
# The log odds of w against -w, for each of its standard deviations.
_SHARPNESS = 4.0


@dataclass(frozen=True, eq=False)
class InverseSinh:
    """A density of unconstrained parameters, with the log-variances at `entries` replaced by w.

    On the log scale, a variance that may be near zero has a long left tail that bends away from the bulk.
    With variance ∝ sinh²(w), w is a signed standard deviation near zero, where a half-normal prior and the
    likelihood are both smooth, and a logarithm far from it, where variance and range trade off in a line.
    """

    density: Density
    entries: Integers

    def forward(self, vector: Floats) -> Floats:
        coordinates = vector.copy()
        # Zero is a stationary point, which a search could never leave.
        sd = np.exp((vector[self.entries] - _TRANSITION) / 2)
        coordinates[self.entries] = np.maximum(np.arcsinh(sd), 1e-3)
        return coordinates

    def inverse(self, coordinates: Floats) -> Floats:
        vector = coordinates.copy()
        size = np.clip(np.abs(coordinates[..., self.entries]), 1e-12, 300)
        vector[..., self.entries] = _TRANSITION + 2 * np.log(np.sinh(size))
        return vector

    def reflect(self, target: Whitened) -> Whitened:
        """The same Gaussian approximation, at the mirror image of its mode that lies in the positive half."""
        sign = np.ones(len(target.centre))
        sign[self.entries] = np.where(target.centre[self.entries] < 0, -1, 1)
        scale = np.diag(sign) if target.scale is None else sign[:, None] * target.scale
        return Whitened(target.density, sign * target.centre, scale)

    def log_jacobian(self, coordinates: Floats) -> Floats:
        return np.log(2 / np.abs(np.tanh(coordinates[..., self.entries]))).sum(axis=-1)

    def __call__(self, coordinates: Floats) -> tuple[float, Floats]:
        value, gradient = self.density(self.inverse(coordinates))
        tanh = np.tanh(coordinates[self.entries])
        tanh = np.where(np.abs(tanh) < 1e-12, 1e-12, tanh)
        gradient[self.entries] = (2 * gradient[self.entries] - 1) / tanh + tanh
        return value + np.log(2 / np.abs(tanh)).sum(), gradient


@dataclass(frozen=True, eq=False)
class SignSymmetry:
    """What a proposal can make of a density that is even in each w of `InverseSinh`.

    In whitened coordinates z, w is `centre` + `rows` z, and z moves with w alone along `directions`.
    """

    centre: Floats
    rows: Floats
    directions: Floats

    @classmethod
    def of(cls, frame: Whitened, entries: Integers) -> Self:
        scale = np.eye(len(frame.centre)) if frame.scale is None else frame.scale
        return cls(frame.centre[entries], scale[entries], np.linalg.inv(scale).T[entries])

    @cached_property
    def _sd(self) -> Floats:
        return np.linalg.norm(self.rows, axis=1)

    def side(self, z: Floats) -> tuple[Floats, Floats]:
        """The log of the share of its variance's mass that w holds, and the gradient of that.

        The shares of w and -w sum to one, remove the mirror images of the mode, and leave the density smooth.
        """
        rate = _SHARPNESS / self._sd
        shares = expit((self.centre + z @ self.rows.T) * rate) + 1e-300
        return np.log(shares).sum(axis=-1), ((1 - shares) * rate) @ self.rows

    def fold(self, z: Floats) -> tuple[Floats, Floats]:
        """z with each w replaced by a multiple of √(1 + w²), and the derivatives of those.

        A function of the result is even too, and so levels off as a variance nears zero. A surrogate in z
        itself would miss that long shoulder.
        """
        w, start = self.centre + z @ self.rows.T, np.sqrt(1 + self.centre**2)
        size, typical = np.sqrt(1 + w * w), np.hypot(self.centre, self._sd)
        rate = np.sqrt(1 + typical**2) / typical
        return z + (self.centre + rate * (size - start) - w) @ self.directions, rate * w / size

    def chain(self, gradient: Floats, derivatives: Floats) -> Floats:
        """A gradient in z from one in its `fold`. The reciprocals of the derivatives lead back."""
        return gradient + (gradient @ self.directions.T * (derivatives - 1)) @ self.rows


NUGGETS = ("microscale_variance", "noise_variance")


@dataclass(frozen=True, eq=False)
class TotalAndRatio:
    """A density with log(v² / σ²) at the entries `ratio` and log(v² + σ²) at `total`, each less a constant.

    The data may know only the sum, and the posterior is then a thin curved ridge in the two log-variances.
    It is straight in these coordinates, whose change keeps volumes, so the priors stay as they are.

    `offset` is the log of v² / σ² where both original entries are zero, and `level` a typical total entry.
    """

    density: Density
    ratio: Integers
    total: Integers
    offset: Floats
    level: Floats

    @classmethod
    def of(cls, density: Density, space: ParameterSpace, start: Floats) -> Self:
        """The change if both variances range over the positive line, and otherwise the identity."""
        free = space.free
        names = np.repeat([p.name for p in free], [int(np.prod(p.shape)) for p in free])
        priors = {p.name: p.prior for p in free if p.name in NUGGETS and p.prior is not None}
        supports = (prior.support for prior in priors.values())
        ratio, total = (np.flatnonzero(names.astype(str) == name) for name in NUGGETS)
        bounded = any(np.any(lower != 0) or np.isfinite(upper).any() for lower, upper in supports)
        if len(priors) < 2 or bounded or len(ratio) != len(total):
            return cls(density, np.arange(0), np.arange(0), np.zeros(0), np.zeros(0))
        offset = np.log(priors[NUGGETS[0]].median / priors[NUGGETS[1]].median)
        return cls(density, ratio, total, offset, np.logaddexp(start[total], start[ratio] + offset))

    def forward(self, vector: Floats) -> Floats:
        coordinates = vector.copy()
        coordinates[self.ratio] = vector[self.ratio] - vector[self.total] + self.level
        coordinates[self.total] = np.logaddexp(vector[self.total], vector[self.ratio] + self.offset)
        return coordinates

    def inverse(self, coordinates: Floats) -> Floats:
        vector, relative = coordinates.copy(), coordinates[..., self.ratio] - self.level
        vector[..., self.total] -= np.logaddexp(0, relative + self.offset)
        vector[..., self.ratio] = vector[..., self.total] + relative
        return vector

    def __call__(self, coordinates: Floats) -> tuple[float, Floats]:
        if not len(self.ratio):
            return self.density(coordinates)
        value, gradient = self.density(self.inverse(coordinates))
        gradient[self.total] += gradient[self.ratio]
        share = expit(coordinates[self.ratio] - self.level + self.offset)
        gradient[self.ratio] -= gradient[self.total] * share
        return value, gradient
