"""Laplace's approximation (Rasmussen and Williams, 2006, 3.4 and 5.5.1), and the choice of its correction."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params, plain
from bayeskrig.families.probit import Probit
from bayeskrig.families.student import StudentT
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.marginal.approximation import Approximation, LatentPrior, differentiable
from bayeskrig.kriging.marginal.assessment import assess
from bayeskrig.kriging.marginal.base import Exact, Marginal
from bayeskrig.kriging.marginal.importance import FieldSampling, SmallFieldSampling, VarianceSampling
from bayeskrig.kriging.marginal.latent import BETA, LATENT, MOST_DENSE, PSEUDO, LatentGaussian, Likelihoods
from bayeskrig.kriging.marginal.orthant import OrthantSampling
from bayeskrig.kriging.marginal.propagation import Propagation
from bayeskrig.kriging.regression import Coefficients, Criterion
from bayeskrig.kriging.solvers.base import Solver

# Importance sampling serves if this share of its draws counts. With few values it serves anyway, since NUTS
# can then take over at little cost.
_LEAST_EFFICIENCY, _FEW = 0.25, 80
# The draws at which the correction is assessed.
_ASSESSED = 12


@dataclass(frozen=True, eq=False)
class LaplaceMarginal(Marginal):
    """The coefficients have their prior, lest that of a covariate that separates classes run off.

    Only maximum likelihood gives them instead, as the parameter `BETA`.
    """

    start_within: ClassVar[tuple[float, float]] = (-4, 2)

    # The last mode, from which a search's next one is a step or two away.
    _latest: dict[str, Floats] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def latent(self) -> LatentGaussian:
        return LatentGaussian(self.covariance, self.observations, self.likelihoods)

    @cached_property
    def solver(self) -> Solver:
        return self.latent.solver

    def log_likelihood(self, params: Params, criterion: Criterion) -> Array:
        values = plain(params)
        mode = LatentPrior(self.latent, values, values.get(BETA)).mode(self._latest.get("mode"))
        # Where there can be several modes, the start must not depend on the search's path.
        if all(x.concave for x in self.likelihoods) and np.isfinite(mode.mean).all():
            self._latest["mode"] = mode.mean
        return differentiable(params, _value(mode), partial(_gradient, mode))

    def kriging(self, params: Params, coefficients: Criterion | Coefficients) -> Kriging:
        """From what a posterior's draw keeps among its parameters, or else from an approximation."""
        model, given = self.latent, coefficients if isinstance(coefficients, Coefficients) else None
        if LATENT in params:
            return model.given(params, params[LATENT], given or "marginal")
        if PSEUDO in params:
            pseudo, variance = np.asarray(params[PSEUDO], float)
            return model.kriging(params, pseudo, variance, given or "marginal")
        beta = model.regression.beta(given.shift) if given else params.get(BETA)
        skewed = any(likelihood.skewed for likelihood in self.likelihoods)
        found = Propagation(model, params, beta) if skewed else LatentPrior(model, params, beta).mode()
        criterion: Criterion = "reml" if BETA in params else "marginal"
        kriging = model.kriging(params, found.pseudo, found.variance, given or criterion)
        if BETA in params and not given:
            kriging.coefficients = replace(kriging.coefficients, shift=model.regression.shift(params[BETA]))
        return kriging

    def fitted_log_likelihood(self, kriging: Kriging, restricted: bool) -> float:
        """At the estimated coefficients."""
        return _value(LatentPrior(self.latent, kriging.params, kriging.beta).mode())

    def carried_over(self, source: Kriging, rng: np.random.Generator) -> tuple[Params, Coefficients]:
        """A posterior draws coefficients from the original fit, and then f behind the new values."""
        params = {name: x for name, x in source.params.items() if name not in (LATENT, PSEUDO)}
        if len(params) == len(source.params):
            return params, source.coefficients
        model, shift = self.latent, source.draw_shifts(1, rng)[:, 0]
        beta = source.regression.beta(shift)
        known = replace(source.coefficients, shift=shift, root=0 * source.coefficients.root)
        if not model.count:
            return params | {LATENT: np.zeros(0)}, known
        if self.small and all(isinstance(group.likelihood, Probit) for group in model.groups):
            return params | {LATENT: OrthantSampling.draw(model, params, beta, rng)}, known
        found = Propagation(model, params, beta)
        return params | {PSEUDO: np.array([found.pseudo, found.variance])}, known

    @property
    def small(self) -> bool:
        """Whether sampling can correct it."""
        return self.latent.dense and len(self.observations) <= MOST_DENSE

    def exact(self, typical: Params) -> Exact:
        """Sampling makes it exact where that is affordable. Elsewhere expectation propagation comes close."""
        model = self.latent
        if self.small and model.thresholded.all():
            return OrthantSampling(Propagation(model, typical))
        propagation = Propagation.for_sampling(model, typical)
        if not self.small or model.thresholded.any():
            return propagation
        if len(self.observations) <= _FEW:
            return SmallFieldSampling(propagation)
        sampled = FieldSampling(propagation)
        return sampled if sampled.efficiency > _LEAST_EFFICIENCY else propagation

    def assess(self, draws: Mapping[str, Floats]) -> dict[str, str | float]:
        if not draws.keys() & {LATENT, PSEUDO}:
            return {}
        shape = next(iter(draws.values())).shape[:2]
        places = np.unique(np.linspace(0, np.prod(shape) - 1, _ASSESSED).astype(int))
        each = ({name: x[np.unravel_index(k, shape)] for name, x in draws.items()} for k in places)
        return assess(self.latent, [self.covariance.space.fixed | params for params in each])


@dataclass(frozen=True, eq=False)
class UncensoredMarginal(Marginal):
    """Gaussian values of which none is censored, although those that a fit is conditioned on may be."""

    @cached_property
    def _censored(self) -> LaplaceMarginal | None:
        data = self.observations
        return LaplaceMarginal(self.covariance, data, self.likelihoods) if np.any(data.side) else None  # type: ignore[arg-type]

    def kriging(self, params: Params, coefficients: Criterion | Coefficients) -> Kriging:
        return (self._censored.kriging if self._censored else super().kriging)(params, coefficients)


def _value(mode: Approximation) -> float:
    return mode.log_ratio + float(mode.prior.likelihoods.log_density(mode.mean).sum())


def _gradient(mode: Approximation) -> dict[str, Array]:
    """The mode moves with the parameters, and the determinant moves with the mode."""
    likelihoods, latent = mode.prior.likelihoods, mode.mean
    pull = -mode.marginal_variance * likelihoods.expand(latent).skew / 2
    if any(likelihood.floored or not likelihood.concave for likelihood in likelihoods.each):
        pull = _with_true_curvature(mode, pull)
    moves = mode.times_covariance(pull[:, None])[:, 0]

    def pointwise(moved: Likelihoods) -> Floats:
        local = moved.expand(latent)
        return local.value - mode.marginal_variance * local.curvature / 2 + moves * local.slope

    return mode.gradient(pointwise, pull)


def _with_true_curvature(mode: Approximation, pull: Floats) -> Floats:
    """s such that C s is `pull` solved with the true Hessian, of which C⁻¹ holds only a bound."""
    likelihoods, step = mode.prior.likelihoods, 1e-4 * np.sqrt(mode.marginal_variance)
    below, above = (likelihoods.expand(mode.mean + side * step).slope for side in (-1, 1))
    excess, found = 1 / mode.variance - (below - above) / (2 * step), pull
    for _ in range(100):
        previous, found = found, pull + excess * mode.times_covariance(found[:, None])[:, 0]
        if np.abs(found - previous).max() <= 1e-7 * np.abs(found).max():
            break
    return found


@dataclass(frozen=True, eq=False)
class HeavyTailedMarginal(LaplaceMarginal):
    """For a likelihood that is not concave, as Student's t is not.

    Laplace's method sees only the peak of each value's density, and misses the mass in its tails. It then
    takes the errors for far larger than they are, and oversmooths. So expectation propagation serves in its
    place, for all but maximum likelihood.
    """

    # The propagation at the start of a search, from which all its others start.
    _first: list[Propagation] = field(default_factory=list, init=False, repr=False)

    @property
    def laplace(self) -> LaplaceMarginal:
        return LaplaceMarginal(self.covariance, self.observations, self.likelihoods)

    def log_likelihood(self, params: Params, criterion: Criterion) -> Array:
        if not self._first:
            self._first.append(Propagation(self.latent, plain(params)))
        return self._first[0].log_joint(params)

    def kriging(self, params: Params, coefficients: Criterion | Coefficients) -> Kriging:
        if params.keys() & {LATENT, PSEUDO, BETA}:
            return super().kriging(params, coefficients)
        given = coefficients if isinstance(coefficients, Coefficients) else None
        found = Propagation(self.latent, params, self.latent.regression.beta(given.shift) if given else None)
        return self.latent.kriging(params, found.pseudo, found.variance, given or "marginal")

    def fitted_log_likelihood(self, kriging: Kriging, restricted: bool) -> float:
        if BETA in kriging.params:
            return super().fitted_log_likelihood(kriging, restricted)
        return Propagation(self.latent, kriging.params, kriging.beta).matched(kriging.params).log_likelihood

    def exact(self, typical: Params) -> Exact:
        propagation = Propagation.for_sampling(self.latent, typical)
        if not (self.small and all(isinstance(group.likelihood, StudentT) for group in self.latent.groups)):
            return propagation
        mixture = VarianceSampling(propagation)
        return mixture if mixture.efficiency > _LEAST_EFFICIENCY else propagation
