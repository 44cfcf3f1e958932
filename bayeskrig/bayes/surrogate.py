"""A polynomial fitted to evaluations of a smooth function, which knows where it cannot be trusted."""

from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayeskrig.data.arrays import Floats, dots, monomials

_HIGHEST_DEGREE, _MOST_TERMS, _POINTS_A_TERM = 6, 800, 2.5
_RIDGE = 1e-7


class Estimate(NamedTuple):
    value: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A polynomial in (points - centre) / scale. `spread` is a root of the coefficients' covariance."""

    degree: int
    centre: Floats
    scale: Floats
    coefficients: Floats
    spread: Floats

    def __call__(self, points: Floats) -> Estimate:
        terms = _terms((points - self.centre) / self.scale, self.degree)
        return Estimate(terms @ self.coefficients, np.linalg.norm(terms @ self.spread, axis=1))


def degree_for(count: int, size: int) -> int:
    """The highest degree that this many points support in this many dimensions."""
    most = min(count / _POINTS_A_TERM, _MOST_TERMS)
    return sum(comb(size + degree, size) <= most for degree in range(1, _HIGHEST_DEGREE + 1))


def fit(points: Floats, values: Floats, weights: Floats, degree: int) -> tuple[Surrogate, Estimate]:
    """Weighted least squares, and the estimate at each of the points from all the others."""
    centre = np.average(points, axis=0, weights=weights)
    scale = 2 * np.sqrt(np.average((points - centre) ** 2, axis=0, weights=weights))
    terms = _terms((points - centre) / scale, degree)
    gram = terms.T * weights @ terms
    root = linalg.cholesky(gram + _RIDGE * np.diag(gram.diagonal()))
    inverse = linalg.solve_triangular(root, np.eye(len(root)))
    whitened = terms @ inverse
    rotated = (weights * values) @ whitened
    variance = dots(whitened, whitened)
    others = np.maximum(1 - weights * variance, 1e-9)
    residuals = (values - whitened @ rotated) / others
    noise = np.sqrt(np.mean(weights * others * residuals**2))
    left_out = Estimate(values - residuals, noise * np.sqrt(variance / others))
    return Surrogate(degree, centre, scale, inverse @ rotated, noise * inverse), left_out


def _terms(points: Floats, degree: int) -> Floats:
    return np.column_stack([np.ones(len(points)), *monomials(points, degree)])
