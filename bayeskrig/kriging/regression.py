"""The regression coefficients, which are integrated out or profiled in closed form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from bayeskrig.core.arrays import CoefficientPrior, Floats, Observations
from bayeskrig.core.errors import InputError
from bayeskrig.core.linalg import cholesky, invert_triangle

# How the coefficients leave the likelihood: maximised, integrated over a flat prior, or over their own.
type Criterion = Literal["ml", "reml", "marginal"]

_PRIOR_WIDTH = 10.0


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The Gaussian distribution of the shift δ from least squares: its mean, and a root of its covariance."""

    shift: Floats
    root: Floats
    log_likelihood: float

    @property
    def residual(self) -> Floats:
        """The combination of `Regression.data` that is the residual."""
        return np.concatenate([[1.0], -self.shift])

    @property
    def spread(self) -> Floats:
        """The combinations of `Regression.data` along which the residual is uncertain."""
        return np.vstack([np.zeros(len(self.shift)), self.root])


class Regression:
    """The design in orthonormal form, so that no result depends on the covariates' units.

    β = `least_squares` + `basis` δ, and `data` is [r, X basis], with r the least-squares residual. The
    likelihood needs only log|Σ| and the Gram matrix data' Σ⁻¹ data.

    The prior is Zellner's: centred on a constant surface at each response's mean, and wide enough for any
    direction of the design to explain ten times the response's standard deviation.
    """

    def __init__(self, observations: Observations) -> None:
        design, values = observations.design, observations.values
        self._observations = observations
        self.size, self.rank = design.shape
        given = observations.prior
        self.basis, self.least_squares = (given.basis, given.centre) if given else _frame(design, values)
        self.data = np.column_stack([values - design @ self.least_squares, design @ self.basis])
        self._log_scale = np.linalg.slogdet(self.basis)[1]

    @cached_property
    def prior(self) -> CoefficientPrior:
        if self._observations.prior:
            return self._observations.prior
        values, response = self._observations.values, self._observations.points.response
        orthogonal, count = self.data[:, 1:], np.maximum(np.bincount(response), 1)
        level = (np.bincount(response, values) / count)[response]
        shift = orthogonal.T @ (level - values) / self.size
        variance = np.bincount(response, (self.data[:, 0] - orthogonal @ shift) ** 2) / count
        owner = response[np.argmax(np.abs(self._observations.design), axis=0)]
        sd = _PRIOR_WIDTH * np.sqrt(variance * self.size / count)[owner]
        return CoefficientPrior(self.basis, self.least_squares, shift, sd)

    @cached_property
    def _prior_form(self) -> tuple[Floats, Floats, float]:
        """The prior's precision, that times its mean, and its share of the deviance at zero."""
        mean, sd = self.prior.mean, self.prior.sd
        return np.diag(sd**-2), mean / sd**2, np.sum((mean / sd) ** 2 + 2 * np.log(sd))

    def beta(self, shift: Floats) -> Floats:
        """The coefficients in the user's units."""
        return self.least_squares + self.basis @ shift

    def shift(self, beta: Floats) -> Floats:
        """δ, from the coefficients in the user's units."""
        return np.linalg.solve(self.basis, beta - self.least_squares)

    def integrate(self, gram: Floats, log_determinant: float, criterion: Criterion) -> Coefficients:
        """The coefficients given the covariance, and the log-likelihood that is left without them."""
        precision, information = gram[1:, 1:], gram[1:, 0]
        deviance = log_determinant + gram[0, 0] + self.size * np.log(2 * np.pi)
        if criterion == "marginal" and self.rank:
            own_precision, own_information, constant = self._prior_form
            precision, information = precision + own_precision, information + own_information
            deviance += constant
        root = invert_triangle(cholesky(precision)).T
        shift = root @ (root.T @ information)
        deviance -= information @ shift
        if criterion != "ml":
            deviance -= 2 * np.log(root.diagonal()).sum()
        if criterion == "reml":
            deviance -= self.rank * np.log(2 * np.pi) + 2 * self._log_scale
        return Coefficients(shift, root, -deviance / 2)


def _frame(design: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The triangular basis in which the design is orthogonal, and the least-squares coefficients."""
    size, rank = design.shape
    norms = np.linalg.norm(design, axis=0)
    triangle = np.linalg.qr(design / np.where(norms > 0, norms, 1), mode="r") if rank else np.eye(0)
    if len(triangle) < rank or np.any(np.abs(np.diag(triangle)) < 1e-12):
        raise InputError(
            "these observations cannot estimate every coefficient of the formula: a factor level is "
            "absent, or covariates are collinear in them. Add rows, or simplify the formula."
        )
    basis = np.linalg.inv(triangle) / norms[:, None] * np.sqrt(size)
    return basis, basis @ (values @ (design @ basis)) / size
