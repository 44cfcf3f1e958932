"""Expectation propagation (EP; Minka, 2001), which corrects Laplace's approximation.

Laplace's pseudo-observations match each likelihood's slope and curvature at the mode. EP's match the mean and
variance that the likelihood gives f, whose distribution given all the other values is the cavity. That allows
for the skewness of small counts, binary outcomes and limits. The result is stationary in the
pseudo-observations, so an error in them enters its value only squared, and its gradient is the solver's.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Parameter, Params, plain
from bayeskrig.families.quadrature import Tilted
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.marginal.approximation import Approximation, LatentPrior, differentiable
from bayeskrig.kriging.marginal.latent import PSEUDO, LatentGaussian, Likelihoods

# The least precision of a pseudo-observation, relative to its cavity's. An outlier's would be negative.
_FLATTEST = 1e-5
_SWEEPS = 60
# Under a narrower cavity, as where a point fit has no field, a value's precision is lost in the error of the
# quadrature. It is then the likelihood's curvature.
_NARROW = 1e-3
# Tolerances for `Matched.mismatch`, which is about the error in the log-likelihood: for a value, and for the
# first pseudo-observations or a gradient.
LOOSE, TIGHT = 0.03, 1e-4
# The values whose correlations with all the others are found, to estimate EP's error.
_PROBES = 100
# Up to this many parameters, a sampler's EP looks this far for its mode, and takes differences of this step.
_FEW_PARAMETERS, _REACH, _STEP = 20, 1.5, 0.1


class Matched:
    """An approximation with its cavities, and the pseudo-observations that would match their moments."""

    def __init__(self, approximation: Approximation) -> None:
        self.approximation = found = approximation
        self.cavity_mean = found.pseudo - found.weights[found.index] / found.precision
        self.cavity_variance = found.marginal_variance / (found.variance * found.precision)
        likelihoods, cavity = found.prior.likelihoods, self.cavity_variance
        self.tilted = tilted = self.tilt(likelihoods)
        self.precision = np.maximum(1 / tilted.variance - 1 / cavity, _FLATTEST / cavity)
        if any(one.skewed for one in likelihoods.each) and cavity.min() < _NARROW:
            curvature = np.maximum(likelihoods.expand(tilted.mean).curvature, _FLATTEST)
            narrow = cavity * np.maximum(curvature, 1 / likelihoods.model.unit) < _NARROW
            self.precision = np.where(narrow, curvature, self.precision)
        self.information = tilted.mean * self.precision + (tilted.mean - self.cavity_mean) / cavity

    @classmethod
    def converged(cls, start: Approximation, tolerance: float) -> "Matched":
        """Sweeps over all the values at once, with shorter steps after one that made things worse."""
        current, step = cls(start), 1.0
        for _ in range(_SWEEPS):
            if not current.mismatch > tolerance:
                break
            old = current.approximation
            precision = (1 - step) / old.variance + step * current.precision
            information = (1 - step) * old.pseudo / old.variance + step * current.information
            previous, current = current, cls(Approximation(old.prior, information / precision, 1 / precision))
            step = min(1.2 * step, 1.0) if current.mismatch < 0.8 * previous.mismatch else max(step / 2, 0.2)
        return current

    def tilt(self, likelihoods: Likelihoods, shift: Floats | float = 0.0) -> Tilted:
        return likelihoods.tilted(self.cavity_mean + shift, self.cavity_variance, self.approximation.mean)

    @cached_property
    def mismatch(self) -> float:
        """About the Kullback-Leibler divergence of the marginals of f from those that are aimed at."""
        found = self.approximation
        ratio = found.marginal_variance * (self.precision + 1 / self.cavity_variance)
        squares = (self.tilted.mean - found.mean) ** 2 / found.marginal_variance
        return float(np.sum(squares / 2 + np.log(ratio) ** 2 / 4))

    @property
    def log_likelihood(self) -> float:
        """log p(z), with each pseudo-observation's density under its cavity exchanged for the value's own."""
        found = self.approximation
        gap = (found.mean - self.cavity_mean) ** 2 / self.cavity_variance
        each = self.tilted.log_mass + (gap + np.log1p(self.cavity_variance / found.variance)) / 2
        return found.log_ratio + float(each.sum())

    def next_term(self) -> float:
        """What EP leaves out of the log-likelihood, to second order (Opper, Paquet and Winther, 2013).

        It is Σ κ_l,i κ_l,j ρ_ij^l / l! over all pairs, for the standardised cumulants of orders 3 and 4.
        """
        found, sd = self.approximation, np.sqrt(self.tilted.variance)
        # The cumulants are derivatives of the variance in the cavity's mean.
        shifts = (k * 0.3 * self.cavity_variance / sd for k in (-1, 1))
        below, above = (self.tilt(found.prior.likelihoods, shift).variance / sd**2 for shift in shifts)
        third, fourth = (above - below) / 0.6, (above + below - 2) / 0.09
        chosen = np.unique(np.linspace(0, len(sd) - 1, _PROBES).astype(int))
        sd, probes = np.sqrt(found.marginal_variance), np.zeros((len(sd), len(chosen)))
        probes[chosen, np.arange(len(chosen))] = 1 / sd[chosen]
        correlation = np.clip(found.times_covariance(probes) / sd[:, None], -1, 1) * (probes == 0)
        total = third @ correlation**3 @ third[chosen] / 6 + fourth @ correlation**4 @ fourth[chosen] / 24
        return float(total / 2 * len(sd) / len(chosen))


class Propagation:
    """EP at any parameters, started from its pseudo-observations at some `typical` ones."""

    auxiliary: ClassVar[Sequence[Parameter]] = ()

    def __init__(self, model: LatentGaussian, typical: Params, beta: Floats | None = None) -> None:
        self.model, self.beta, self.typical = model, beta, typical
        found = Matched.converged(LatentPrior(model, typical, beta).mode(tolerance=1e-3), TIGHT).approximation
        self.pseudo, self.variance, self.centre = found.pseudo, found.variance, found.mean
        # The derivatives of `_coordinates` in the unconstrained parameters, if they are known.
        self.rates: Floats | None = None

    @classmethod
    def for_sampling(cls, model: LatentGaussian, start: Params) -> "Propagation":
        """With few parameters: centred on its own posterior's mode, and with starts that follow them."""
        first, space = cls(model, start), model.covariance.space
        if not 0 < space.size <= _FEW_PARAMETERS:
            return first
        own = cls(model, space.unpack(vector := first._mode()))
        moved = (own.matched(space.unpack(vector + _STEP * axis), TIGHT) for axis in np.eye(space.size))
        ends = [own._coordinates(one.approximation.pseudo, one.approximation.variance) for one in moved]
        own.rates = (np.array(ends) - own._coordinates(own.pseudo, own.variance)) / _STEP
        return own

    def _mode(self) -> Floats:
        space = self.model.covariance.space

        def loss(vector: Floats) -> tuple[float, Floats]:
            value, gradient = space.differentiate(self.log_joint, vector, prior=True)
            return -value, -gradient

        start = space.pack(self.typical)
        bounds, options = np.column_stack([start - _REACH, start + _REACH]), {"maxfun": 12, "gtol": 0.3}
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            return found.x if np.isfinite(found.fun) else start
        return start

    def _coordinates(self, pseudo: Floats, variance: Floats) -> Floats:
        """The log precision and the slope at the typical mean, which change smoothly with the parameters."""
        return np.array([-np.log(variance), (pseudo - self.centre) / variance])

    def matched(self, params: Params, tolerance: float = LOOSE) -> Matched:
        prior, pseudo, variance = LatentPrior(self.model, params, self.beta), self.pseudo, self.variance
        if self.rates is not None:
            space = self.model.covariance.space
            shift = np.tensordot(np.clip(space.pack(params) - space.pack(self.typical), -1, 1), self.rates, 1)
            slope = self._coordinates(pseudo, variance)[1] + shift[1]
            variance = variance * np.exp(-np.clip(shift[0], -1, 1))
            pseudo = self.centre + slope * variance
        start = Approximation(prior, pseudo, np.maximum(variance, prior.likelihoods.errors))
        return Matched.converged(start, tolerance)

    def log_joint(self, params: Params) -> Array:
        found = self.matched(plain(params), TIGHT)
        gradient = partial(found.approximation.gradient, lambda moved: found.tilt(moved).log_mass)
        return differentiable(params, found.log_likelihood, gradient)

    def completed(self, params: Params) -> Kriging:
        return self.estimate(params, np.zeros(0))[1]()

    def estimate(self, params: Params, seed: Floats) -> tuple[float, Callable[[], Kriging]]:
        found = self.matched(params)
        # Single precision halves what a posterior must keep. Values in the user's units may need every digit.
        dtype = np.float32 if (self.model.unit == 1).all() else float
        pseudo = np.array([found.approximation.pseudo, found.approximation.variance], dtype)
        kept = {**params, PSEUDO: pseudo}
        values, variance = pseudo.astype(float)
        return found.log_likelihood, partial(self.model.kriging, kept, values, variance, "marginal")
