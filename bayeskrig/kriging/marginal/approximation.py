"""The Gaussian distribution of f given pseudo-observations z of variances V, and Newton's method."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, dots
from bayeskrig.core.autodiff import Array, Traced
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.marginal.latent import BETA, LatentGaussian, Likelihoods
from bayeskrig.kriging.marginal.systems import gradient_through, with_slopes

# A value that is all but certain would have a pseudo-observation of infinite variance.
_FLATTEST = 1e-9
_ITERATIONS, _HALVINGS = 100, 30
# From the mode at other parameters, a first step of more standard deviations than this may have overshot.
_FAR = 3.0


class LatentPrior:
    """That of f and the measurements at plain parameters. Without `beta`, the coefficients have theirs."""

    def __init__(self, model: LatentGaussian, params: Params, beta: Floats | None = None) -> None:
        self.model, self.params, self.likelihoods = model, params, model.at(params)
        self.system = model.system(params)
        self.mean, self.root = model.regression_prior
        if beta is not None:
            self.mean, self.root = model.observations.design @ beta, self.root[:, :0]
        self.root = np.hstack([self.root, *(z * np.sqrt(params[name]) for name, z in model.effects.items())])

    def mode(self, start: Floats | None = None, tolerance: float = 1e-7) -> "Approximation":
        """Newton's method, in which each step krigs f from the pseudo-observations that the last one left."""
        model, sd = self.model, np.sqrt(self.model.unit)
        latent, weights, height = self.likelihoods.start() if start is None else start, np.zeros(()), -np.inf
        for iteration in range(_ITERATIONS):
            local = self.likelihoods.expand(latent)
            variance = 1 / np.maximum(local.curvature, _FLATTEST / model.unit)
            found = Approximation(self, latent + local.slope * variance, variance)
            step = np.abs((found.mean - latent) / sd).max(initial=0.0)
            if step < tolerance:
                break
            if start is not None and not iteration and not step < _FAR:
                return self.mode(None, tolerance)
            latent, weights, height = self._towards(found, latent, weights, height)
        return found

    def _towards(
        self, found: "Approximation", latent: Floats, weights: Floats, height: float
    ) -> tuple[Floats, Floats, float]:
        """The longest of a step and its halves that does not lower log p(y | f) + log p(f)."""
        for share in 0.5 ** np.arange(_HALVINGS):
            reached = latent + share * (found.mean - latent)
            moved = weights + share * (found.weights - weights)
            with np.errstate(over="ignore"):
                new = self.likelihoods.log_density(reached).sum()
            new -= moved @ (self.model.values(reached) - self.mean) / 2
            if new >= height - 1e-8 * (1 + abs(height)):
                break
        return reached, moved, new


class Approximation:
    """f given z. With Q the inverse of their covariance, the coefficients' part included, α = Q (z - m)."""

    def __init__(self, prior: LatentPrior, pseudo: Floats, variance: Floats) -> None:
        self.prior, self.pseudo, self.variance, model = prior, pseudo, variance, prior.model
        self.index, self.residual = model.index, model.values(pseudo) - prior.mean
        self.known = model.with_variances(np.maximum(variance - prior.likelihoods.errors, 0))
        self.factor = prior.system.factor(self.known)
        solved = self.factor.solve(np.column_stack([self.residual, prior.root]))
        inner = linalg.cholesky(prior.root.T @ solved[:, 1:] + np.eye(prior.root.shape[1]))
        # By Woodbury's identity, Q is the factor's inverse less `spread` times its transpose.
        turn = linalg.invert_triangle(inner).T
        self.loadings, self.spread = prior.root @ turn, solved[:, 1:] @ turn
        self.weights = solved[:, 0] - self.spread @ (self.loadings.T @ solved[:, 0])
        self.mean = pseudo - variance * self.weights[self.index]
        self._growth = linalg.log_determinant(inner)

    @cached_property
    def precision(self) -> Floats:
        """The diagonal of Q at the pseudo-observations."""
        diagonal = self.factor.inverse_diagonal()
        return np.maximum(diagonal - dots(self.spread, self.spread), 1e-12 * diagonal)[self.index]

    @cached_property
    def marginal_variance(self) -> Floats:
        return np.maximum(self.variance * (1 - self.variance * self.precision), 1e-12 * self.prior.model.unit)

    def padded(self, columns: Floats) -> Floats:
        """Columns with a row for each pseudo-observation, and zeros for the measurements."""
        whole = np.zeros((len(self.known), *columns.shape[1:]))
        whole[self.index] = columns
        return whole

    def solve(self, columns: Floats) -> Floats:
        """Q B."""
        return self.factor.solve(columns) - self.spread @ (self.spread.T @ columns)

    def times_covariance(self, columns: Floats) -> Floats:
        """C B, for the covariance C = V - V Q V of f given z."""
        scaled = self.variance[:, None] * columns
        return scaled - self.variance[:, None] * self.solve(self.padded(scaled))[self.index]

    @property
    def log_ratio(self) -> float:
        """log p(z) - log p(z | f) at the mean of f, in a form that keeps its digits where V is huge."""
        model = self.prior.model
        square = self.weights @ (model.values(self.mean) - self.prior.mean)
        constant = (len(self.known) - model.count) * np.log(2 * np.pi)
        log_determinant = self.factor.log_determinant + self._growth - np.log(self.variance).sum()
        return -(square + log_determinant + constant) / 2

    def gradient(
        self, pointwise: Callable[[Likelihoods], Floats], pull: Floats | None = None
    ) -> dict[str, Array]:
        """That of log p(z) + Σ `pointwise` + `pull`' (the mean of f), with z and V held."""
        prior, model = self.prior, self.prior.model
        pulled = self.padded(np.zeros(model.count) if pull is None else self.variance * pull)
        moved = self.solve(pulled[:, None])[:, 0]
        both = np.column_stack([self.residual + pulled, pulled])
        both -= self.loadings @ (self.spread.T @ both)
        plus = np.column_stack([both[:, 0], self.loadings])
        found = prior.system.gradient(self.known, self.factor, plus, both[:, 1])
        for name, design in model.effects.items():
            along = self.weights @ design
            found[name] = along @ (along / 2 + moved @ design) - np.vdot(design, self.solve(design)) / 2
        own, errors = prior.likelihoods.slopes(pointwise)
        if model.thresholded.any():
            # The solver counted the error at a threshold on top of V, of which it is a part.
            weights = self.weights[self.index]
            errors -= (weights**2 - self.precision) / 2 + weights * moved[self.index]
            covariance, params = model.covariance, prior.params
            added = gradient_through(lambda at: [model.errors(at)], lambda _: [errors], covariance, params)
            found = {name: slope + added[name] for name, slope in found.items()}
        found = {name: slope + own.get(name, 0.0) for name, slope in found.items()}
        return found | {BETA: (self.weights + moved) @ model.observations.design}


def differentiable(params: Params, value: float, gradient: Callable[[], dict[str, Array]]) -> Array:
    """A value that was computed from the plain parameters, on the tape of those that are traced."""
    names = [name for name, x in params.items() if isinstance(x, Traced)]

    def slopes() -> list[Array]:
        found = gradient()
        return [found.get(name, np.zeros(np.shape(params[name]))) for name in names]

    return with_slopes(*(params[name] for name in names), value=value, slopes=slopes)
