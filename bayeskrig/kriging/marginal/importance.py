"""The approximation made exact by importance sampling, with proposals from expectation propagation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Parameter, Params, plain
from bayeskrig.families import quadrature
from bayeskrig.families.student import StudentT
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.marginal.approximation import Approximation, differentiable
from bayeskrig.kriging.marginal.latent import PSEUDO, STANDARD
from bayeskrig.kriging.marginal.propagation import Matched, Propagation
from bayeskrig.kriging.solvers.dense import DenseFactor

# The effective number of draws of f behind one estimate, and the least and the most that are made.
_EFFECTIVE, _FEWEST, _MOST = 12, 16, 240
# The weights correct any mismatch, so expectation propagation may stop early.
_TOLERANCE = 0.3


class ImportanceSampling(ABC):
    """An unbiased estimate of the likelihood, for the independence sampler.

    If that fails, NUTS gets expectation propagation, since moving many latent values too would take hours.
    """

    # The draws that measure the weights, and those behind one estimate.
    pilot: ClassVar[int]
    draws: int
    # Whether NUTS moves the standard normals behind one draw, and so is exact too.
    standard: ClassVar[bool] = False

    def __init__(self, propagation: Propagation) -> None:
        self.propagation, self.model = propagation, propagation.model
        self.auxiliary: Sequence[Parameter] = [self.model.standard] * self.standard

    @abstractmethod
    def weighted(self, params: Params, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draws in a row each, with the log of each one's weight."""

    def kriging(self, params: Params, drawn: Floats) -> Kriging:
        return self.model.given(params, drawn)

    @cached_property
    def efficiency(self) -> float:
        """The weights' effective share, at the parameters that the propagation started from."""
        log_weights = self.weighted(self.propagation.typical, self.pilot, np.random.default_rng(0))[1]
        weights = np.exp(log_weights - log_weights.max())
        return float(weights.mean() ** 2 / np.mean(weights**2))

    def estimate(self, params: Params, seed: Floats) -> tuple[float, Callable[[], Kriging]]:
        # The proposal's own bits seed its draws, so that they are fresh for each and yet repeatable.
        rng = np.random.default_rng(np.array(seed).view(np.uint32))
        drawn, weights = self.weighted(params, self.draws, rng)
        chosen = drawn[np.argmax(weights + rng.gumbel(size=len(weights)))]
        return np.logaddexp.reduce(weights) - np.log(len(weights)), partial(self.kriging, params, chosen)

    def log_joint(self, params: Params) -> Array:
        return self.propagation.log_joint(params)

    def completed(self, params: Params) -> Kriging:
        return self.propagation.completed(params)


class VarianceSampling(ImportanceSampling):
    """For Student-t values: given their errors' variances, the model is Gaussian.

    Each is drawn given its own value and its cavity. Draws of f would instead have to hit a narrow peak at
    every value. A draw keeps the values themselves as its pseudo-observations, with the variances drawn.
    """

    pilot, draws = 200, 6

    def weighted(self, params: Params, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return weighted_variances(self.propagation.matched(params), count, rng)

    def kriging(self, params: Params, drawn: Floats) -> Kriging:
        values = self.model.outcomes
        return self.model.kriging({**params, PSEUDO: np.array([values, drawn])}, values, drawn, "marginal")


class FieldSampling(ImportanceSampling):
    """For any likelihood, by draws of f (Durbin and Koopman, 1997).

    With pseudo-observations z of variances V, the likelihood is N(z; m, K + V) times the mean of
    p(y | f) / N(z; f, V) over the Gaussian distribution of f given z. Those of expectation propagation make
    these weights far more even than Laplace's.
    """

    pilot = 1000

    @cached_property
    def draws(self) -> int:  # type: ignore[override]
        return int(np.clip(_EFFECTIVE / self.efficiency, _FEWEST, _MOST))

    def weighted(self, params: Params, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return weighted_draws(self.propagation.matched(params, _TOLERANCE).approximation, count, rng)


class SmallFieldSampling(FieldSampling):
    """With few values, NUTS can afford to be exact too."""

    standard = True

    def log_joint(self, params: Params) -> Array:
        """For NUTS, which moves the standard normals behind one draw. The pseudo-observations are fixed."""
        log_factor, latent = self._gaussian(params)
        values = plain({**params, "f": latent})
        likelihoods, gap = self.model.at(values), values["f"] - self.propagation.pseudo
        local, variance = likelihoods.expand(values["f"]), self.propagation.variance

        def gradient() -> dict[str, Array]:
            own = likelihoods.slopes(lambda moved: moved.log_density(values["f"]))[0]
            return own | {"f": local.slope + gap / variance}

        ratio = float(np.sum(local.value + gap**2 / variance / 2))
        own = {name: params[name] for names in self.model.names for name in names.values()}
        return log_factor + differentiable(own | {"f": latent}, ratio, gradient)

    def completed(self, params: Params) -> Kriging:
        return self.model.given(params, self._gaussian(params)[1])

    def _gaussian(self, params: Params) -> tuple[Array, Array]:
        """log N(z; m, K + V) up to a constant, and f given z."""
        model, pseudo, variance = self.model, self.propagation.pseudo, self.propagation.variance
        mean, matrix = model.moments(params, error=variance)
        root, picked = np.linalg.cholesky(matrix), np.eye(len(mean))[:, model.index] * variance
        white, gain = np.linalg.solve(root, model.values(pseudo) - mean), np.linalg.solve(root, picked)
        spread = np.linalg.cholesky(np.diag(variance) - gain.T @ gain)
        latent = pseudo - white @ gain + params[STANDARD] @ spread.T
        return -white @ white / 2 - np.log(np.diag(root)).sum(), latent


def weighted_draws(found: Approximation, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Antithetic draws of f from a dense approximation, with the log of each one's weight."""
    factor = found.factor
    assert isinstance(factor, DenseFactor)
    white, spread = factor.inverse_root[:, found.index] * found.variance, found.spread[found.index]
    spread = spread * found.variance[:, None]
    covariance = spread @ spread.T - white.T @ white
    covariance.flat[:: len(covariance) + 1] += found.variance
    moves = rng.standard_normal((count // 2, len(covariance))) @ linalg.cholesky(covariance).T
    moves = np.vstack([moves, -moves])
    with np.errstate(over="ignore"):
        densities = found.prior.likelihoods.log_density(found.mean + moves).sum(axis=1)
    added = moves**2 @ (0.5 / found.variance) - moves @ found.weights[found.index]
    return found.mean + moves, found.log_ratio + densities + added


def weighted_variances(found: Matched, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draws of all the errors' variances, with the log of each one's weight."""
    prior, mean, variance = found.approximation.prior, found.cavity_mean, found.cavity_variance
    values, variances = prior.model.outcomes, np.empty((count, prior.model.count))
    for likelihood, (_, own) in zip(prior.likelihoods.each, prior.model.groups, strict=True):
        assert isinstance(likelihood, StudentT)
        log_weights, nodes = likelihood.components(values[own], mean[own], variance[own])
        below = np.cumsum(np.exp(log_weights - quadrature.weighted(log_weights, nodes).log_mass), axis=0)
        chosen = (below[:-1] < rng.random((count, 1, len(own)))).sum(axis=1)
        variances[:, own] = np.take_along_axis(nodes, chosen, axis=0)
    weights = np.empty(count)
    for k, drawn in enumerate(variances):
        given, total = Approximation(prior, values, drawn), variance + drawn
        # The values' joint density, over the product of their densities under the cavities.
        each = (values - mean) ** 2 / total - drawn * given.weights[given.index] ** 2 + np.log(total / drawn)
        weights[k] = given.log_ratio + each.sum() / 2
    return variances, weights + found.tilted.log_mass.sum()
