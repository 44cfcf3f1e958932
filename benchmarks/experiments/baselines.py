"""Chen and Huang's baselines, written apart from the library's estimator.

Method I has penalized eigenfunctions and no stationary term. Methods II and III smooth each time's data and
take principal components, whose variances II keeps and III estimates again. All three have the stationary
model as their K = 0.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.linalg import strict_cholesky
from bayeskrig.terms.bases.splines import SplineBasis

RANKS = 4
# Every other value of the paper's grid of α.
SMOOTHINGS = 2.0 ** np.arange(-8, 9, 2)
_CYCLES = 40


class Estimate(NamedTuple):
    """Loadings at all the places, an exponential's variance and range, and the noise."""

    loadings: Floats
    variance: float
    reach: float
    noise: float

    def covariance(self, places: Floats) -> Floats:
        """Over the first places, or all of them."""
        loadings = self.loadings[: len(places)]
        return loadings @ loadings.T + self.variance * np.exp(-cdist(places, places) / self.reach)


# By method, rank and the index of the smoothing.
type Estimates = Iterator[tuple[tuple[str, int, int], Estimate]]


def presmooth(sites: Floats, values: Floats, places: Floats) -> Floats:
    """A smoothing spline through each column of values, tuned by GCV, at the places."""
    splines = SplineBasis.at(sites)
    weights = splines(sites).T @ values / len(sites)
    curved = splines.roughness[splines.linear :]
    stiffness = np.geomspace(0.01 / curved.max(), 100 / curved.min(), 60)[:, None] * splines.roughness
    removed = stiffness / (1 + stiffness)
    best = (removed**2 @ weights**2 / removed.sum(axis=1, keepdims=True) ** 2).argmin(axis=0)
    return splines(places) @ ((1 - removed[best].T) * weights)


def maximum_likelihood(
    distance: Floats, scatter: Floats, known: Floats, free: Floats, start: Floats
) -> Floats:
    """The logarithms of an exponential's variance and range, the noise, and a factor for each free loading.

    The loadings `known` enter as they are. `scatter` is the data's mean of z z'.
    """
    fixed, identity = known @ known.T, np.eye(len(distance))

    def deviance(logs: Floats) -> tuple[float, Floats]:
        variance, reach, noise, *factors = np.exp(logs)
        kernel = variance * np.exp(-distance / reach)
        root = strict_cholesky(fixed + free * factors @ free.T + kernel + noise * identity)
        precision, log_determinant = linalg.invert(root), linalg.log_determinant(root)
        slope = precision - precision @ scatter @ precision
        own = [np.vdot(slope, kernel), np.vdot(slope, kernel * distance) / reach, noise * slope.trace()]
        gradient = np.concatenate([own, (free * (slope @ free)).sum(axis=0) * factors])
        return log_determinant + np.vdot(precision, scatter), gradient

    first, options = np.append(start, np.zeros(free.shape[1])), {"ftol": 1e-7, "gtol": 1e-3}
    bounds = [(-12, 8)] * len(first)
    return minimize(deviance, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def _presmoothed(places: Floats, train: Integers, values: Floats) -> Estimates:
    observed, times = values[train], values.shape[1]
    smooth = presmooth(places[train], observed, places)
    cells = smooth[len(values) :]
    loadings = smooth @ np.linalg.eigh(cells.T @ cells)[1][:, :-RANKS:-1] / np.sqrt(times)
    distance, scatter = cdist(places[train], places[train]), observed @ observed.T / times
    none, level = loadings[train, :0], np.mean(observed**2)
    start = maximum_likelihood(distance, scatter, none, none, np.log([level, distance.mean(), level / 10]))
    for method in ("I", "II", "III"):
        yield (method, 0, 0), Estimate(loadings[:, :0], *np.exp(start))
    # A variance that has reached zero has no gradient to bring it back.
    start[2] = max(start[2], start[0] - 5)
    for rank in range(1, RANKS):
        leading = loadings[:, :rank]
        found = np.exp(maximum_likelihood(distance, scatter, leading[train], none, start))
        yield ("II", rank, 0), Estimate(leading, *found)
        found = np.exp(maximum_likelihood(distance, scatter, none, leading[train], start))
        yield ("III", rank, 0), Estimate(leading * np.sqrt(found[3:]), *found[:3])


def reduced_ecm(rotated: Floats, stiffness: Floats, rank: int) -> tuple[Floats, Floats]:
    """The loadings and σ² from (3.2) to (3.8) with V = 0, for each row of `stiffness` at once.

    `rotated` holds the data on the eigenvectors of Ω, and a row of `stiffness` the eigenvalues of α Ω.
    """
    (size, times), scatter, count = rotated.shape, rotated @ rotated.T, len(stiffness)
    values, vectors = np.linalg.eigh(scatter / times)
    functions, noise = (
        np.tile(vectors[:, -rank:], (count, 1, 1)),
        np.full((count, 1, 1), values[:-rank].mean()),
    )
    variances = values[-rank:] - noise
    for _ in range(_CYCLES):
        spread = np.linalg.inv(np.eye(rank) / variances + functions.mT @ functions / noise)
        gain = functions @ spread / noise
        cross = scatter @ gain
        second = gain.mT @ cross + times * spread
        sizes, axes = np.linalg.eigh(second)
        functions = cross @ axes / (sizes[:, None] + noise * stiffness[..., None]) @ axes.mT
        functions /= np.linalg.norm(functions, axis=1, keepdims=True)
        explained = ((2 * cross - functions @ second) * functions).sum(axis=(1, 2), keepdims=True)
        noise, variances = (
            (scatter.trace() - explained) / (size * times),
            second.diagonal(0, 1, 2)[:, None] / times,
        )
    return functions * np.sqrt(variances), noise.ravel()


def _penalized(places: Floats, train: Integers, values: Floats) -> Estimates:
    splines = SplineBasis.at(places[train])
    basis = splines(places) / np.sqrt(len(train))
    # The library measures roughness on rescaled coordinates, and the paper on their own.
    roughness = splines.roughness / len(train) * splines.axes[0, 0] ** (4 - places.shape[1])
    for rank in range(1, RANKS):
        weights, noise = reduced_ecm(basis[train].T @ values[train], np.outer(SMOOTHINGS, roughness), rank)
        for index in range(len(SMOOTHINGS)):
            yield ("I", rank, index), Estimate(basis @ weights[index], 0.0, 1.0, noise[index])


def _estimates(places: Floats, train: Integers, values: Floats) -> Estimates:
    yield from _presmoothed(places, train, values)
    yield from _penalized(places, train, values)


def tuned(places: Floats, values: Floats, folds: Integers, rank: int) -> dict[str, Estimate]:
    """Each method's estimate of least cross-validated error (4.3), among all ranks and at this one.

    `places` are the sites, whose `values` are in rows, and then the cells of a grid over the domain.
    """
    sites, errors = np.arange(len(values)), defaultdict(float)
    for held in folds:
        train = np.setdiff1d(sites, held)
        for key, estimate in _estimates(places, train, values):
            matrix = estimate.covariance(places[sites])[:, train]
            weights = np.linalg.solve(matrix[train] + estimate.noise * np.eye(len(train)), values[train])
            errors[key] += np.sum((matrix[held] @ weights - values[held]) ** 2)
    estimates, found = dict(_estimates(places, sites, values)), {}
    for method in ("I", "II", "III"):
        ranked = sorted((key for key in errors if key[0] == method), key=errors.__getitem__)
        found[f"Method {method}, CV"] = estimates[ranked[0]]
        found[f"Method {method}, fixed K"] = estimates[next(key for key in ranked if key[1] == rank)]
    return found
