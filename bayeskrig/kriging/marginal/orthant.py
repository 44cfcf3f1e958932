"""The likelihood of thresholded responses, as a Gaussian integral over the positive orthant.

With Y less its limit scaled to unit conditional variances and signed, the likelihood is the integral of
exp(-y' A y / 2 + b' y) over y > 0. Expectation propagation (EP) approximates each constraint y_i > 0 by a
Gaussian factor exp(ν_i y_i - τ_i y_i² / 2). Drawing the y_i in turn, each truncated by its own constraint and
given the factors of those still to come, then yields nearly equal importance weights. This is the simulator
of Geweke, Hajivassiliou and Keane (GHK), guided by EP. The factors affect only its efficiency.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr, ndtri_exp

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array, Pullback, primitive, untraced
from bayeskrig.core.parameters import Params
from bayeskrig.families.censored import Thresholded, expand_log_ndtr
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.marginal.approximation import LatentPrior
from bayeskrig.kriging.marginal.importance import ImportanceSampling
from bayeskrig.kriging.marginal.latent import STANDARD, LatentGaussian
from bayeskrig.kriging.marginal.propagation import Matched
from bayeskrig.kriging.solvers.base import with_slopes

# The sweeps of a Gibbs sampler.
_SWEEPS = 300
# The least variance of a constraint's factor. A cavity is a difference, which a smaller one would round away.
_TIGHTEST = 1e-3
# The factors are a sweep ahead of the mismatch, and the weights correct what is left.
_TOLERANCE = 2.0


class Orthant(NamedTuple):
    """A and b, the log of the factor before the integral up to a constant, and what gives Y from y."""

    precision: Array
    information: Array
    log_factor: Array
    scale: Array
    limit: Floats

    @classmethod
    def of(cls, model: LatentGaussian, params: Params) -> "Orthant":
        mean, matrix = model.moments(params)
        root, index = linalg.cholesky(untraced(matrix)), model.index
        known, (side, limit) = linalg.invert(root), _limits(model)
        inverse, residual = _inverse(matrix, known=known), model.values(limit) - mean
        sd, weights = np.diag(inverse)[index] ** -0.5, inverse @ residual
        log_determinant = with_slopes(matrix, value=linalg.log_determinant(root), slopes=lambda: [known])
        deviance = residual @ weights + log_determinant
        scale = sd * side
        precision = inverse[np.ix_(index, index)] * np.outer(scale, scale)
        return cls(precision, -scale * weights[index], np.log(sd).sum() - deviance / 2, scale, limit)

    def latent(self, y: Floats) -> Floats:
        return self.limit + self.scale * y


def _limits(model: LatentGaussian) -> Floats:
    """The side on which each Y lies, and of what."""
    found = np.empty((2, model.count))
    for likelihood, own in model.groups:
        assert isinstance(likelihood, Thresholded)
        found[:, own] = likelihood.limits(model.outcomes[own])
    return np.array([found[0], found[1] - model.offset])


@primitive
def _inverse(matrix: Floats, *, known: Floats) -> tuple[Floats, Pullback]:
    return known, lambda g: (-known @ g @ known,)


class EPFactors(NamedTuple):
    """τ and ν of each constraint's Gaussian factor."""

    precision: Floats
    information: Floats

    @classmethod
    def of(cls, found: Matched, orthant: Orthant) -> "EPFactors":
        """A pseudo-observation of f is one of Y, whose error beside f is a part of its variance."""
        prior, scale = found.approximation.prior, orthant.scale
        variance = 1 / found.precision - prior.likelihoods.errors - prior.model.known[prior.model.index]
        precision = scale**2 / np.maximum(variance, _TIGHTEST * scale**2)
        return cls(precision, precision * (found.information / found.precision - orthant.limit) / scale)

    def cholesky(self, precision: Floats, information: Floats) -> tuple[Floats, Floats]:
        """L with L L' = A + diag(τ), and L⁻¹ (b + ν)."""
        root = linalg.cholesky(precision + np.diag(self.precision))
        return root, linalg.whiten(root, information + self.information)

    def path(self, orthant: Orthant, u: Floats) -> "Path":
        return follow(*self.cholesky(orthant.precision, orthant.information), self, u)


class Path(NamedTuple):
    """One pass from the last y to the first. Each is (`score` + `error`) / √`cavity`, given its `reach`.

    Over standard normal u, the weight's mean is the integral, and weighted paths follow the integrand.
    """

    y: Floats
    reach: Floats
    cavity: Floats
    score: Floats
    error: Floats
    log_weight: Floats


def follow(root: Floats, white: Floats, factors: EPFactors, u: Floats) -> Path:
    """The y whose truncated conditionals have the same quantiles as u, or as each of its columns."""
    cavity, levels = root.diagonal() ** 2 - factors.precision, log_ndtr(u)
    sd, (y, reach, score, inside, error) = cavity**-0.5, np.zeros((5, *u.shape))
    slope, offset = root.diagonal() * sd, factors.information * sd
    for i in reversed(range(len(u))):
        reach[i] = white[i] - root[i:, i] @ y[i:]
        score[i] = slope[i] * reach[i] - offset[i]
        inside[i] = log_ndtr(score[i])
        error[i] = -ndtri_exp(inside[i] + levels[i])
        y[i] = (score[i] + error[i]) * sd[i]
    weight = np.sum(inside + (score**2 - reach**2) / 2, axis=0) + np.sum(white**2 - np.log(cavity)) / 2
    return Path(y, reach, cavity, score, error, weight)


@primitive
def log_weight(
    precision: Floats, information: Floats, u: Floats, *, factors: EPFactors
) -> tuple[float, Pullback]:
    """The log weight of the path of u, differentiable in A, b and u."""
    root, white = factors.cholesky(precision, information)
    y, reach, cavity, score, error, value = follow(root, white, factors, u)
    inside, diagonal = log_ndtr(score), root.diagonal()

    def pullback(g: float) -> tuple[Floats, Floats, Floats]:
        sd, score_reach = cavity**-0.5, diagonal * cavity**-0.5
        value_score = score + expand_log_ndtr(score).slope
        y_score = sd * (1 - np.exp(log_ndtr(u) + (error**2 - score**2) / 2))
        y_u = -sd * np.exp(inside + (error**2 - u**2) / 2)
        # Each y moves the reach of all that come after it, so their total effects solve a triangular system.
        below = np.tril(root, -1)
        coupling = (y_score * score_reach)[:, None] * below
        direct = value_score * score_reach - reach
        to_reach = solve_triangular(coupling, direct, lower=True, unit_diagonal=True, check_finite=False)
        to_y, to_white = -below @ to_reach, to_reach + white
        to_diagonal = (value_score + to_y * y_score) * (reach * sd - score * diagonal / cavity)
        to_diagonal += y * to_reach - (1 + to_y * y) * diagonal / cavity
        # The pullback of a Cholesky factor is L⁻ᵀ Φ(Lᵀ L̄) L⁻¹ (Murray, 2016).
        inner = np.diag(diagonal * to_diagonal) - np.outer(y @ root, to_reach) - np.outer(to_white, white)
        inner = np.tril(inner)
        inverse = linalg.invert_triangle(root)
        to_precision = inverse.T @ (inner + np.tril(inner, -1).T) @ inverse
        return g / 2 * to_precision, g * to_white @ inverse, g * to_y * y_u

    return float(value), pullback


class OrthantSampling(ImportanceSampling):
    """The auxiliary parameters are the standard normals u behind a path. Its weight hardly depends on u."""

    pilot, draws, standard = 1000, 12, True

    @cached_property
    def factors(self) -> EPFactors:
        """Those of the typical parameters, which NUTS keeps."""
        typical = self.propagation.typical
        return EPFactors.of(self.propagation.matched(typical), Orthant.of(self.model, typical))

    def weighted(self, params: Params, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        orthant, found = Orthant.of(self.model, params), self.propagation.matched(params, _TOLERANCE)
        paths = EPFactors.of(found, orthant).path(orthant, rng.standard_normal((self.model.count, count)))
        return orthant.latent(paths.y.T), orthant.log_factor + paths.log_weight

    @staticmethod
    def draw(model: LatentGaussian, params: Params, beta: Floats, rng: np.random.Generator) -> Floats:
        """Y given binary outcomes, by Albert and Chib's (1993) sampler started at the mode."""
        count, (sign, limit), (mean, matrix) = model.count, _limits(model), model.moments(params, beta)
        latent = LatentPrior(model, params, beta).mode().mean
        gain = linalg.invert(linalg.cholesky(matrix))[model.index]
        root = linalg.cholesky(np.eye(count) * (1 + 1e-10) - gain[:, model.index])
        for _ in range(_SWEEPS):
            y = latent - sign * ndtri_exp(log_ndtr(sign * (latent - limit)) - rng.standard_exponential(count))
            latent = y - gain @ (model.values(y) - mean) + root @ rng.standard_normal(count)
        return y

    def log_joint(self, params: Params) -> Array:
        precision, information, log_factor, *_ = Orthant.of(self.model, params)
        return log_factor + log_weight(precision, information, params[STANDARD], factors=self.factors)

    def completed(self, params: Params) -> Kriging:
        orthant = Orthant.of(self.model, params)
        return self.model.given(params, orthant.latent(self.factors.path(orthant, params[STANDARD]).y))
