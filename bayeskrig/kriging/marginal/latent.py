"""The Gaussian model behind non-Gaussian values, and kriging from pseudo-observations.

Given a Gaussian pseudo-observation of known variance in place of each such value, everything is ordinary
cokriging, by any solver: `systems` says what one must offer. Laplace's method supplies them for a point fit.
A posterior supplies draws of Y, which is f plus the likelihood's error, or those of expectation propagation.
Here f and Y are without their offset.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayeskrig.core.arrays import Floats, Integers, Observations
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.core.priors import Prior
from bayeskrig.families.base import Expansion, Likelihood
from bayeskrig.families.censored import Censored
from bayeskrig.families.noise import parameter_names
from bayeskrig.families.quadrature import Tilted
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.marginal.systems import DenseSystem, System
from bayeskrig.kriging.regression import Coefficients, Criterion
from bayeskrig.kriging.solvers.base import Solver
from bayeskrig.kriging.solvers.choice import solver_for
from bayeskrig.kriging.solvers.composed.solver import ComposedSolver
from bayeskrig.kriging.solvers.dense import DenseSolver
from bayeskrig.kriging.solvers.effects import EffectsSolver
from bayeskrig.terms.covariance import Covariance

# The names under which a draw keeps, among its parameters, its Y and the standard normals behind it, or else
# its pseudo-observations and their variances. A fit by maximum likelihood keeps its coefficients there.
LATENT, STANDARD, PSEUDO, BETA = "latent", "latent_standard", "pseudo_observations", "beta_estimate"
# Up to this many values, building another solver for each V costs more than its structure saves.
MOST_DENSE = 500
# The least variance of the error at a threshold, relative to f's. A step has no expansion.
_SHARPEST = 1e-8


class Group(NamedTuple):
    """One response's likelihood, and its places among the non-Gaussian entries."""

    likelihood: Likelihood
    own: Integers


class LatentGaussian:
    """Observations whose entries `index` are not Gaussian, and the distribution of what lies behind them."""

    def __init__(
        self, covariance: Covariance, observations: Observations, likelihoods: Sequence[Likelihood]
    ) -> None:
        self.covariance, self.observations, points = covariance, observations, observations.points
        censored = False if observations.side is None else observations.side != 0
        gaussian = np.array([x.gaussian for x in likelihoods])[points.response]
        self.index = index = np.flatnonzero(~gaussian | censored)
        self.response = response = points.response[index]
        self.count, self.outcomes = len(index), observations.values[index]
        self.groups = [self._group(likelihoods[j], j) for j in np.unique(response)]
        # For each group, the model's name of each of its likelihood's parameters.
        self.names = [parameter_names(covariance.noise, j) for j in np.unique(response)]
        own = {name for names in self.names for name in names.values()}
        self.free = [parameter for parameter in covariance.space.free if parameter.name in own]
        linked = np.array([x.link_name != "identity" for x in likelihoods])[response]
        self.offset = np.zeros(self.count) if points.offset is None else points.offset[index] * linked
        self.thresholded = np.array([x.gaussian or x.thresholded for x in likelihoods])[response]
        # The scale of each f's variance, and the variance of each observation's known error.
        self.unit = covariance.domain.variance[response]
        self.known = np.zeros(len(observations)) if observations.sd is None else observations.sd**2
        self.standard = Parameter(STANDARD, Prior("Normal"), shape=(self.count,))
        self.solver = self._solver()
        self.regression = self.solver.regression

    def _group(self, likelihood: Likelihood, j: int) -> Group:
        own, data = np.flatnonzero(self.response == j), self.observations
        if likelihood.gaussian and data.side is not None:
            likelihood = Censored().given(side=data.side[self.index[own]])
        elif likelihood.has_trials and data.points.trials is not None:
            likelihood = likelihood.given(trials=data.points.trials[self.index[own]])
        return Group(likelihood, own)

    def _solver(self) -> Solver:
        """The one that suits errors that differ from row to row. A dense one has no known errors."""
        data = self.observations
        if len(data) > MOST_DENSE or self.covariance.neighbours:
            varied = self.with_variances(np.linspace(1, 2, self.count) * self.unit)
            solver = solver_for(self.covariance, replace(data, sd=np.sqrt(varied)))
            if not isinstance(solver, DenseSolver):
                return solver
        return self._dense_solver()

    def _dense_solver(self) -> Solver:
        return DenseSolver(self.covariance, replace(self.observations, sd=None))

    @property
    def dense(self) -> bool:
        return isinstance(self.solver, DenseSolver)

    @cached_property
    def _vecchia(self) -> Callable[[Params], System] | None:
        """The system of Vecchia's approximation of f. Beside any states, that of z serves instead."""
        field = self.solver.part if isinstance(self.solver, EffectsSolver) else self.solver
        if not self.covariance.neighbours or isinstance(field, ComposedSolver):
            return None
        from bayeskrig.kriging.marginal.vecchia import LatentVecchia, VecchiaSystem

        return partial(VecchiaSystem, LatentVecchia(field.covariance, self.observations))

    @cached_property
    def effects(self) -> dict[str, Floats]:
        """The random effects that the `system` leaves out: each one's Z, by the name of its variance."""
        each = self.covariance.effects if self._vecchia else ()
        return {x.key("variance"): x.design(self.observations.points).toarray() for x in each}

    def system(self, params: Params) -> System:
        if self._vecchia:
            return self._vecchia(params)
        return (DenseSystem if self.dense else System)(self.solver, params)

    def errors(self, params: Params) -> Array:
        """The variance that `Noise` gives Y beside f. Without a threshold, all of it counts as f."""
        return self.covariance.noise.variances(params, self.response, None) * self.thresholded

    def at(self, params: Params) -> "Likelihoods":
        return Likelihoods(self, params, self.errors(params))

    @cached_property
    def regression_prior(self) -> tuple[Floats, Floats]:
        """The regression's mean under its prior, and a root of its covariance."""
        prior, regression = self.regression.prior, self.regression
        return self.observations.design @ regression.beta(prior.mean), regression.data[:, 1:] * prior.sd

    def moments(
        self, params: Params, beta: Floats | None = None, error: Floats | float | None = None
    ) -> tuple[Floats, Array]:
        """The mean and the dense covariance of Y at `index`, and of the measurements at the other entries.

        Without `beta`, the coefficients are integrated over their prior. `error` replaces Y's own beside f.
        """
        solver = self.solver if self.dense else self._dense_solver()
        mean, root = self.regression_prior
        mean, root = (mean, root) if beta is None else (self.observations.design @ beta, root[:, :0])
        matrix = solver.arrays(params)[0] + (root @ root.T + np.diag(self.known))
        if error is None:
            return mean, matrix
        change = error - self.errors(params) - self.known[self.index]
        return mean, matrix + np.diag(change @ np.eye(len(mean))[self.index])

    def with_variances(self, variance: Floats) -> Floats:
        """The known variances, with these at `index`."""
        known = self.known.copy()
        known[self.index] = variance
        return known

    def values(self, pseudo: Floats) -> Floats:
        """The observed values, with these at `index`."""
        values = self.observations.values.copy()
        values[self.index] = pseudo
        return values

    def kriging(
        self, params: Params, pseudo: Floats, variance: Floats, coefficients: Criterion | Coefficients
    ) -> Kriging:
        """Kriging from pseudo-observations of f, whose variances include that of any error at a threshold."""
        known = self.with_variances(np.maximum(variance - self.errors(params), 0))
        data = replace(self.observations, values=self.values(pseudo), sd=np.sqrt(known))
        solver = self.solver.like(data)
        if self._vecchia and not (self.effects or isinstance(coefficients, Coefficients)):
            # The solver's own approximation serves each target's neighbourhood, but not the whole.
            columns = solver.regression.data
            gram = columns.T @ self.system(params).factor(known).solve(columns)
            coefficients = solver.regression.integrate(gram, 0.0, coefficients)
        kriging = LatentKriging(solver, params, coefficients)
        kriging.model = self
        return kriging

    def given(
        self, params: Params, y: Floats, coefficients: Criterion | Coefficients = "marginal"
    ) -> Kriging:
        """Kriging from a draw of Y, which takes the place of its standard normals among the parameters."""
        kept = {name: value for name, value in params.items() if name != STANDARD}
        return self.kriging(kept | {LATENT: y}, y, self.errors(params) + self.known[self.index], coefficients)


class Likelihoods:
    """Those of all the non-Gaussian entries at one set of parameters, for f along the last axis."""

    def __init__(self, model: LatentGaussian, params: Params, errors: Floats) -> None:
        self.model, self.params, self.errors = model, params, errors
        variance = errors + model.known[model.index] + _SHARPEST * model.unit
        self.each = [
            x.given(variance=variance[own]) if isinstance(x, Censored) else x.given(**self._own(names))
            for (x, own), names in zip(model.groups, model.names, strict=True)
        ]

    def _own(self, names: dict[str, str]) -> dict[str, Array]:
        return {own: self.params[name] for own, name in names.items()}

    def _parts(self) -> Iterator[tuple[Likelihood, Integers | slice, Floats, Floats]]:
        model = self.model
        for likelihood, group in zip(self.each, model.groups, strict=True):
            own = slice(None) if len(self.each) == 1 else group.own
            yield likelihood, own, model.outcomes[own], model.offset[own]

    def start(self) -> Floats:
        found = np.empty(self.model.count)
        for likelihood, own, values, offset in self._parts():
            found[own] = likelihood.start(values) - offset
        return found

    def log_density(self, latent: Floats) -> Floats:
        found = np.empty(latent.shape)
        for likelihood, own, values, offset in self._parts():
            found[..., own] = likelihood.log_density(values, latent[..., own] + offset)
        return found

    def expand(self, latent: Floats) -> Expansion:
        found = np.empty((4, *latent.shape))
        for likelihood, own, values, offset in self._parts():
            found[..., own] = likelihood.expand(values, latent[..., own] + offset)
        return Expansion(*found)

    def tilted(self, mean: Floats, variance: Floats, near: Floats) -> Tilted:
        found = np.empty((3, self.model.count))
        for likelihood, own, values, offset in self._parts():
            found[:, own] = likelihood.tilted(values, mean[own] + offset, variance[own], near[own] + offset)
        return Tilted(found[0], found[1] - self.model.offset, found[2])

    def slopes(self, pointwise: Callable[["Likelihoods"], Floats]) -> tuple[dict[str, float], Floats]:
        """The gradient of the sum of a pointwise function of this object: in the families' parameters, and in
        each entry's error. Central differences are exact enough here, and spare each family the derivatives.
        """
        model, step, found = self.model, 1e-4, {}

        for parameter in model.free:
            name, room = parameter.name, parameter.room(value := self.params[parameter.name])
            moved = ({**self.params, name: value + h * room} for h in (step, -step))
            above, below = (pointwise(Likelihoods(model, params, self.errors)) for params in moved)
            found[name] = float(((above - below) / (2 * step)).sum() / room)
        if not any(isinstance(likelihood, Censored) for likelihood in self.each):
            return found, np.zeros(model.count)
        scaled = (Likelihoods(model, self.params, self.errors * (1 + h)) for h in (step, -step))
        above, below = map(pointwise, scaled)
        return found, (above - below) / (2 * step) / np.maximum(self.errors, 1e-300)


class LatentKriging(Kriging):
    model: LatentGaussian

    def pointwise_log_likelihood(self) -> Floats:
        """A non-Gaussian value's density follows from its f, kriged from all the other entries."""
        found, model, index = super().pointwise_log_likelihood(), self.model, self.model.index
        mean, variance = (x[index] for x in left_out(self))
        likelihoods, data = model.at(self.params), self.solver.observations
        variance = np.maximum(variance - likelihoods.errors - model.known[index], 1e-12 * model.unit)
        assert data.sd is not None
        fitted = (data.values - data.sd**2 * self.weights)[index]
        found[index] = likelihoods.tilted(mean, variance, fitted).log_mass
        return found


def left_out(kriging: Kriging) -> tuple[Floats, Floats]:
    """The mean and variance of each measurement, or of the Y behind a value, given all the other entries."""
    kriging = getattr(kriging, "measured", kriging)
    (error, variance), data = kriging.leave_one_out(), kriging.solver.observations
    if isinstance(kriging, LatentKriging) and data.sd is not None:
        variance = np.maximum(variance - data.sd**2 + kriging.model.known, 0.0)
    return data.values - error, variance
