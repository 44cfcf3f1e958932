"""The outer step of the ECM: the covariance of a replicate without its EOFs, given the loadings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.inference.estimators.eof.replicates import invert

# From parameters θ on a logarithmic or similar scale to A = σ²(V + I) and σ².
type RestFunction = Callable[[Floats], tuple[Floats, float]]

_DIFFERENCE = 1e-6
_HALVINGS, _MOST_FALL = 10, 0.95


@dataclass(frozen=True, eq=False)
class Rest:
    """A = σ²(V + I) and σ² at one θ, with A's inverse and log determinant."""

    theta: Floats
    matrix: Floats
    noise: float
    precision: Floats
    log_determinant: float

    @classmethod
    def at(cls, function: RestFunction, theta: Floats) -> Self:
        matrix, noise = function(theta)
        return cls(theta, matrix, noise, *invert(matrix))

    def variances(self, loadings: Floats) -> Floats:
        """λ_k = σ² L_k'A⁻¹L_k, the scale at which φ_k = L_k / √λ_k meets the constraint."""
        return self.noise * (loadings * (self.precision @ loadings)).sum(axis=0)


@dataclass(frozen=True, eq=False)
class OuterStep:
    """Lowers T log|A| + tr(A⁻¹ E Σ_t e_t e_t') + Σ_k α L_k'ΩL_k / λ_k over θ, where e_t = r_t - L w_t.

    That is (3.7) and (3.9) at once, with the term that they leave out: the constraint ties the length of φ_k
    to V, so the penalty moves with θ. `roughness` holds each α L_k'ΩL_k.
    """

    loadings: Floats
    roughness: Floats
    scatter: Floats
    times: int

    @classmethod
    def expected(cls, loadings: Floats, roughness: Floats, rest: Rest, scatter: Floats, times: int) -> Self:
        """The E-step (3.2, 3.3), from the scatter of the r_t to that of the e_t."""
        weighted = rest.precision @ loadings
        spread = loadings @ np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ weighted)
        half = scatter - spread @ (weighted.T @ scatter)
        return cls(loadings, roughness, half + (times * loadings - half @ weighted) @ spread.T, times)

    def cost(self, rest: Rest) -> float:
        penalty = (self.roughness / rest.variances(self.loadings)).sum()
        return self.times * rest.log_determinant + np.vdot(rest.precision, self.scatter) + penalty

    def descend(self, rest: Rest, function: RestFunction, bounds: Floats) -> Rest:
        """One step of Fisher scoring, halved until the cost falls."""
        if not len(rest.theta):
            return rest
        gradient, information = self._score(rest, function)
        free = np.where(gradient > 0, rest.theta > bounds[0], rest.theta < bounds[1])
        # The ridge keeps steps near one unit where the data say nothing, and vanishes at the minimum.
        damped = (information + np.diag(np.abs(gradient) + 1e-9))[np.ix_(free, free)]
        step, ceiling = np.zeros_like(gradient), self.cost(rest)
        step[free] = -np.linalg.solve(damped, gradient[free])
        # A is linear in a variance, so a fall is taken as a share. One bound for zero soon gets there.
        step = np.where(step < 0, np.log1p(np.maximum(step, -_MOST_FALL)), step)
        for halvings in range(_HALVINGS):
            try:
                moved = Rest.at(function, np.clip(rest.theta + step / 2**halvings, *bounds))
            except np.linalg.LinAlgError:
                continue
            if self.cost(moved) <= ceiling:
                return moved
        return rest

    def _score(self, rest: Rest, function: RestFunction) -> tuple[Floats, Floats]:
        """The cost's gradient, and the expected Hessian T tr(A⁻¹ ∂_i A A⁻¹ ∂_j A)."""
        nearby = [function(theta) for theta in rest.theta + _DIFFERENCE * np.eye(len(rest.theta))]
        slopes = np.array([rest.precision @ (matrix - rest.matrix) for matrix, _ in nearby]) / _DIFFERENCE
        noise_slopes = np.array([noise / rest.noise - 1 for _, noise in nearby]) / _DIFFERENCE
        variances = rest.variances(self.loadings)
        penalties = self.roughness / variances
        excess = self.loadings * (rest.noise * penalties / variances) @ self.loadings.T - self.scatter
        sensitivity = self.times * np.eye(len(excess)) + excess @ rest.precision
        flat = slopes.reshape(len(slopes), -1)
        information = self.times * flat @ slopes.mT.reshape(len(slopes), -1).T
        return flat @ sensitivity.ravel() - penalties.sum() * noise_slopes, information
