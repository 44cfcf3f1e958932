"""Kriging from a user's own draws, which hold the coefficients and may hold the latent values too."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayeskrig.core.arrays import Floats, Observations
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.marginal.base import Marginal
from bayeskrig.kriging.regression import Coefficients, Criterion
from bayeskrig.kriging.solvers.base import Solver
from bayeskrig.kriging.solvers.choice import solver_for
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.nugget import Noise

# The names under which a draw keeps, among its parameters, β and the regression plus the field.
BETA, FIELD = "drawn_beta", "drawn_field"
# The error of a drawn value, as a share of its response's variance. It keeps every covariance invertible.
_ERROR = 1e-7
FOREIGN = (
    "these draws come from a likelihood of your own, which only PyMC knows. Use pm.compute_log_likelihood "
    "before from_trace, and pm.sample_posterior_predictive."
)


@dataclass(frozen=True, eq=False)
class DrawnMarginal(Marginal):
    """`kind` is the model's own marginal. If the draws are `foreign`, its likelihood was not the one used."""

    kind: type[Marginal] = field(kw_only=True)
    foreign: bool = field(kw_only=True)

    @classmethod
    def of(cls, own: Marginal, foreign: bool) -> "DrawnMarginal":
        return cls(own.covariance, own.observations, own.likelihoods, kind=type(own), foreign=foreign)

    @cached_property
    def own(self) -> Marginal:
        return self.kind(self.covariance, self.observations, self.likelihoods)

    @cached_property
    def solver(self) -> Solver:
        return self.own.solver

    @cached_property
    def _without_noise(self) -> Solver:
        return noise_free(self.covariance, self.observations)

    def kriging(self, params: Params, coefficients: Criterion | Coefficients) -> Kriging:
        plain = {name: value for name, value in params.items() if name not in (BETA, FIELD)}
        if BETA in params:
            coefficients = known_coefficients(self.solver, params[BETA])
        if FIELD not in params:
            return self.own.kriging(plain, coefficients)
        exact = self._without_noise
        solver = exact.like(replace(exact.observations, values=params[FIELD]))
        kriging = _FieldKriging(solver, exact.covariance.space.fixed | plain, coefficients)
        kriging.covariance, kriging.marginal = self.covariance, self
        return kriging

    def carried_over(self, source: Kriging, rng: np.random.Generator) -> tuple[Params, Coefficients]:
        if self.foreign:
            raise InputError("a fit from a likelihood of your own cannot be conditioned on other data.")
        return self.own.carried_over(source, rng)


class _FieldKriging(Kriging):
    """Its solver's values have no error, while its `covariance` keeps that of a new measurement."""

    marginal: DrawnMarginal

    def leave_one_out(self) -> tuple[Floats, Floats]:
        return self.measured.leave_one_out()

    def pointwise_log_likelihood(self) -> Floats:
        return self.measured.pointwise_log_likelihood()

    @cached_property
    def measured(self) -> Kriging:
        """Kriging from the measurements, at the same parameters."""
        if self.marginal.foreign:
            raise InputError(FOREIGN)
        return self.marginal.own.kriging(self.params, self.coefficients)


def known_coefficients(solver: Solver, beta: Floats) -> Coefficients:
    return Coefficients(solver.regression.shift(beta), np.zeros((len(beta), len(beta))), np.nan)


def noise_free(covariance: Covariance, observations: Observations) -> Solver:
    """The solver for the latent values at the observations."""
    variance = np.squeeze(_ERROR * covariance.domain.variance).tolist()
    noise = Noise(variance).bind(covariance.domain, "negligible")
    return solver_for(replace(covariance, noise=noise), replace(observations, sd=None))
