"""Weighted least squares on the empirical variograms, through the terms' own parameters."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from bayeskrig.core.arrays import Floats, Integers, Observations, Points
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError, warn
from bayeskrig.core.parameters import Params
from bayeskrig.inference.estimators.base import Estimate
from bayeskrig.inference.estimators.likelihood import starts
from bayeskrig.inference.estimators.optimise import maximise
from bayeskrig.inference.variogram.empirical import Classes, class_means, default_reach, residuals
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import LowRank

# The classes' edges, as shares of the longest lag. The first of 15 is split, as short lags tell the nugget.
_EDGES = np.concatenate([[0, 1 / 8, 1 / 4, 1 / 2], np.arange(1, 16)]) / 15


class LagTable(NamedTuple):
    """Lag classes of (Z_j(s) - sign · Z_k(s + h))² / 2, for residuals of unit variance.

    `known` is the part of `value` that known measurement errors explain, and `same_row` is the share of
    the pairs whose errors are correlated.
    """

    response: Integers
    other: Integers
    sign: Floats
    weight: Floats
    value: Floats
    known: Floats
    same_row: Floats
    lag: Floats


def fit_variogram(
    covariance: Covariance, observations: Observations, rng: np.random.Generator | None = None
) -> Estimate:
    """Least squares with the weights N(h) / γ(h)² of Cressie (1985), iterated to their fixed point.

    That point minimises Σ N (γ̂ / γ + log γ). Responses are linked by their variance-based cross-variograms,
    as Cressie et al. advise: these need no shared sites, and they see asymmetry.
    """
    _require_stationary(covariance)
    parts = residuals(observations, covariance.domain.n_responses)
    reach, directions = default_reach(observations.points), _directions(covariance)
    classes = Classes(reach * _EDGES, directions, 180 / max(len(directions), 2))
    scales = np.sqrt(covariance.domain.variance)
    cells = _cells(parts, scales, classes)
    _require_classes(cells, covariance)
    pairs = _lagged(covariance.domain.sites, cells.response, cells.other, cells.lag)

    def objective(params: Params) -> Array:
        fitted = _expected(covariance, params, cells, pairs, scales)
        return -(cells.weight * (cells.value / fitted + np.log(fitted))).sum() / 2

    optima = (maximise(objective, covariance.space, start) for start in starts(covariance.space))
    best = max(optima, key=lambda optimum: optimum.value)
    _check_sill(covariance, best.params, reach)
    note = f"Weighted least squares on {len(cells.value)} lag classes, up to a distance of {reach:.4g}."
    return Estimate(covariance, best.params, best.converged, notes=(note,))


def _cells(parts: list[Observations], scales: Floats, classes: Classes) -> LagTable:
    found = []
    for j, k in combinations_with_replacement(range(len(parts)), 2):
        # A direct variogram is even, so half of the directions hold all its pairs.
        half = replace(classes, directions=classes.directions[: len(classes.directions) // 2])
        found += _cells_of(parts[j], parts[k], scales[j], scales[k], half if j == k else classes)
    return LagTable(*map(np.concatenate, zip(*found, strict=True)))


def _cells_of(
    a: Observations, b: Observations, scale_a: float, scale_b: float, classes: Classes
) -> list[LagTable]:
    """Two responses give a difference and a sum, so that the fit does not depend on either one's sign."""
    u, v = a.values / scale_a, b.values / scale_b
    each = (a, scale_a), (b, scale_b)
    known_a, known_b = (np.zeros(len(x)) if x.sd is None else (x.sd / s) ** 2 for x, s in each)

    def statistics(i: Integers, j: Integers) -> list[Floats]:
        squares = [(u[i] - v[j]) ** 2 / 2, (u[i] + v[j]) ** 2 / 2, (known_a[i] + known_b[j]) / 2]
        return [*squares, a.row[i] == b.row[j], *(b.points.plane[j] - a.points.plane[i]).T]

    means = class_means(a.points, b.points, classes, statistics)
    difference, total, known, same_row = means.values[:4]
    lag = means.values[4:].T if classes.directions else np.eye(a.points.plane.shape[1])[0]
    lag = means.distance[:, None] * lag / np.maximum(np.linalg.norm(lag, axis=-1, keepdims=True), 1e-300)
    # Each direction holds all the pairs at lag zero.
    weight = means.pairs / np.where(means.distance == 0, classes.shape[0], 1) / (1 if b is a else 2)
    j, k = (np.full(len(weight), x.points.response[0]) for x in (a, b))
    signed = [(1.0, difference)] if b is a else [(1.0, difference), (-1.0, total)]
    return [LagTable(j, k, np.full(len(j), sign), weight, x, known, same_row, lag) for sign, x in signed]


def _lagged(sites: Points, response: Integers, other: Integers, lag: Floats) -> Pairs:
    """Three rows of pairs: each response with itself, and the two across a lag from the central site."""
    count = len(lag)
    centre = sites[np.full(count, np.argmin(np.linalg.norm(sites.plane, axis=1)))]
    centre = replace(centre, time=np.zeros(count, np.intp))
    step = np.pad(lag, ((0, 0), (0, centre.position.shape[1] - lag.shape[1])))
    moved = replace(centre, response=other, position=centre.position + step, plane=centre.plane + lag)
    points, index = replace(centre, response=response).join(moved), np.arange(count)
    first, second = count * np.array([[[0], [1], [0]], [[0], [1], [1]]])
    return Pairs(points, points, index + first, index + second)


def _expected(covariance: Covariance, params: Params, cells: LagTable, pairs: Pairs, scales: Floats) -> Array:
    j, k = pairs.responses
    shared = np.vstack([np.ones((2, len(cells.value))), cells.same_row])
    measured = covariance.field(params, pairs) + shared * covariance.noise.matrix(params)[j, k]
    scaled = measured / (scales[j] * scales[k])
    return np.maximum((scaled[0] + scaled[1]) / 2 - cells.sign * scaled[2] + cells.known, 1e-12)


def _directions(covariance: Covariance) -> tuple[float, ...]:
    """The directions to tell apart: none if turning a lag changes no covariance, at arbitrary parameters."""
    domain, rng = covariance.domain, np.random.default_rng(0)
    j, k = np.divmod(np.arange(domain.n_responses**2), domain.n_responses)
    space, axes = covariance.space, np.vstack([np.eye(domain.n_dims), -np.eye(domain.n_dims)])
    params = space.unpack(space.pack(space.start()) + rng.uniform(0.1, 0.5, space.size))
    slanted = np.vstack([axes, np.full(domain.n_dims, domain.n_dims**-0.5)]) * domain.spacing
    lagged = (_lagged(domain.sites, j, k, np.tile(lag, (len(j), 1))) for lag in slanted)
    values = np.array([covariance.field(params, pairs)[2] for pairs in lagged])
    if np.all(np.ptp(values, axis=0) <= 1e-7 * np.sqrt(domain.variance[j] * domain.variance[k])):
        return ()
    if domain.n_dims == 3:
        raise InputError(
            'method="variogram" tells directions apart on a line or a plane only. Use method="reml".'
        )
    return (90.0, 270.0) if domain.n_dims == 1 else tuple(np.arange(0.0, 360.0, 45.0))


def _require_stationary(covariance: Covariance) -> None:
    for term in covariance.terms:
        if isinstance(term.structure, LowRank) or term.columns or term not in covariance.replicated:
            raise InputError(
                'method="variogram" needs stationary terms that are drawn afresh at each time, and '
                f"{term!r} is not one. Leave the method out."
            )


def _require_classes(cells: LagTable, covariance: Covariance) -> None:
    for j, name in enumerate(covariance.domain.responses):
        count = np.sum((cells.response == j) & (cells.other == j))
        if count < 3:
            raise InputError(
                f"the sites of {name!r} fill only {count} lag classes, too few to fit a variogram. "
                'Use method="reml", or sample().'
            )


def _check_sill(covariance: Covariance, params: Params, reach: float) -> None:
    for name in covariance.space.named("range"):
        if np.max(params[name]) > 10 * reach:
            warn(
                f"the variogram does not level off by the distance {reach:.4g}, so it does not determine "
                f"{name} and the variance apart. Add a trend to the formula, or fix the range."
            )
