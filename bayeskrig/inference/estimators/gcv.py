"""Generalised cross-validation of the ratio of noise to signal, as in Sain's multiKrig."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Observations
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError, warn
from bayeskrig.core.memory import require_matrices
from bayeskrig.core.parameters import Params
from bayeskrig.inference.estimators.base import Estimate
from bayeskrig.inference.estimators.likelihood import maximum_likelihood
from bayeskrig.kriging.regression import Regression
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.pairs import Pairs

_GRID = 121


@dataclass(frozen=True, eq=False)
class Smoother:
    """The kriging smoother A(λ) of Σ = ρ (K + λ S), diagonalised once for every λ.

    After whitening by S and removing the design, K has the eigenvalues `spectrum`, and `scores` are the
    data in its eigenvectors. `size` is the number of observations.
    """

    spectrum: Floats
    scores: Floats
    size: int

    @classmethod
    def of(cls, signal: Floats, noise: Floats, regression: Regression) -> "Smoother":
        root = linalg.cholesky(noise)
        data = linalg.whiten(root, regression.data)
        contrasts = np.linalg.qr(data[:, 1:], mode="complete")[0][:, regression.rank :]
        white = linalg.whiten(root, linalg.whiten(root, signal).T)
        spectrum, vectors = np.linalg.eigh(contrasts.T @ white @ contrasts)
        return cls(np.maximum(spectrum, 0), vectors.T @ (contrasts.T @ data[:, 0]), regression.size)

    def gcv(self, ratio: float) -> float:
        """n r' S⁻¹ r / tr(I - A)², for the residuals r = (I - A) z (Craven and Wahba, 1979)."""
        left = ratio / (self.spectrum + ratio)
        return float(self.size * np.sum((left * self.scores) ** 2) / left.sum() ** 2)

    def degrees_of_freedom(self, ratio: float) -> float:
        """tr A."""
        return float(self.size - np.sum(ratio / (self.spectrum + ratio)))

    def scale(self, ratio: float) -> float:
        """The ρ that maximises the restricted likelihood at this λ."""
        return float(np.mean(self.scores**2 / (self.spectrum + ratio)))


def generalised_cross_validation(
    covariance: Covariance, observations: Observations, rng: np.random.Generator | None = None
) -> Estimate:
    """Choose λ in Σ = ρ (K + λ S) by GCV, with the field's K and the noise's S as REML shapes them.

    ρ then maximises the restricted likelihood, unless a fixed variance settles it.
    """
    require_matrices(len(observations), 10, 'Use method="reml", whose solvers use the structure of the data.')
    pilot = maximum_likelihood(covariance, observations, criterion="reml")
    pairs, params = Pairs.outer(observations.points), pilot.params
    signal = covariance.field(params, pairs)
    noise = covariance.noise.covariance(params, pairs, observations.row, observations.sd)
    variances = _field_variances(covariance, params, pairs)
    noise_free = covariance.noise.key("variance") not in covariance.space.fixed and observations.sd is None
    if not (variances or noise_free) or np.any(noise.diagonal() <= 0):
        raise InputError(
            'method="gcv" chooses the ratio of noise to signal, which the fixed variances of this model '
            'already settle. Leave the variance of the noise free, or use method="reml".'
        )
    smoother = Smoother.of(signal, noise, Regression(observations))
    ratio, table = _search(smoother, np.mean(noise.diagonal() / np.maximum(signal.diagonal(), 1e-300)))
    scale = smoother.scale(ratio) if variances and noise_free else 1.0 if noise_free else 1 / ratio
    scaled = _scaled(params, variances, scale)
    if noise_free:
        scaled = _scaled(scaled, [covariance.noise.key("variance")], scale * ratio)
    note = (
        f"GCV chose the ratio of noise to signal, for {smoother.degrees_of_freedom(ratio):.1f} effective "
        "degrees of freedom. The other parameters come from REML."
    )
    return Estimate(covariance, scaled, pilot.converged, cv=table, notes=(note,))


def _search(smoother: Smoother, unit: float) -> tuple[float, pd.DataFrame]:
    """The best λ from near interpolation to near regression, and the curve in units of noise over signal."""
    largest = smoother.spectrum.max(initial=0.0)
    if largest <= 0:
        raise InputError(
            "the regression leaves the field nothing to smooth. Add sites, or simplify the formula."
        )
    grid = np.geomspace(max(smoother.spectrum[0] / 1e3, largest / 1e12), largest * 1e3, _GRID)
    curve = np.array([smoother.gcv(ratio) for ratio in grid])
    best = int(np.argmin(curve))
    if best == 0:
        warn('GCV is least with no measurement error at all, so the fit interpolates. Compare method="reml".')
    bracket = np.log(grid[[max(best - 1, 0), min(best + 1, _GRID - 1)]])
    found = minimize_scalar(lambda x: smoother.gcv(np.exp(x)), bounds=bracket, options={"xatol": 1e-8})
    freedom = [smoother.degrees_of_freedom(ratio) for ratio in grid]
    table = pd.DataFrame({"noise_to_signal": grid * unit, "degrees_of_freedom": freedom, "gcv": curve})
    return float(np.exp(found.x)), table


def _field_variances(covariance: Covariance, params: Params, pairs: Pairs) -> list[str]:
    """The parameters that together scale the field's covariance; none if a fixed value pins its size."""
    names = [name for name in covariance.space.named("variance") if name != covariance.noise.key("variance")]
    doubled, twice = covariance.field(_scaled(params, names, 2.0), pairs), 2 * covariance.field(params, pairs)
    return names if np.allclose(doubled, twice, rtol=1e-8, atol=1e-12 * twice.max()) else []


def _scaled(params: Params, names: list[str], factor: float) -> dict[str, Array]:
    return dict(params) | {name: params[name] * factor for name in names}
