"""Correlation matrices under an LKJ prior, built from partial correlations.

Each canonical partial correlation ranges freely over (-1, 1), and independent beta priors on them give the
LKJ distribution (Lewandowski, Kurowicka and Joe, 2009). A parameter holds them rescaled to (0, 1).
"""

from functools import cache
from typing import Any

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array, Pullback, primitive
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Key, Parameter, Params, check_prior
from bayeskrig.core.priors import Prior

# The LKJ concentration that is the default: correlations near ±1 are a little less likely than others.
_CONCENTRATION = 2.0


def correlation_parameter(
    key: Key, size: int, prior: Prior | None = None, name: str = "correlation"
) -> Parameter:
    """A size × size correlation matrix, whose prior is LKJ or, for one pair, any between -1 and 1."""
    given, label, dims = prior is not None, key(name), (key("partial_pair"),)
    prior = prior or Prior("LKJCorr", eta=_CONCENTRATION)
    shared: dict[str, Any] = {"dims": dims, "given": given, "role": "correlation", "known_as": {label: prior}}
    if size == 2 and not prior.on_matrix:
        check_prior(label, prior, (-1.0, 1.0), (1,))
        return Parameter(key("correlation"), prior, shape=(1,), **shared)
    if prior.distribution != "LKJCorr" or "sd_dist" in prior.parameters:
        raise InputError(
            f'{label} is a {size} × {size} matrix, and takes Prior("LKJCorr", eta=...), not {prior}.'
        )
    check_size(label, prior, size)
    _, column = np.tril_indices(size, -1)
    shape = prior.arguments["eta"] + (size - 2 - column) / 2
    beta = Prior("Beta", alpha=shape, beta=shape)
    return Parameter(key("partial"), beta, shape=shape.shape, **shared)


def check_size(name: str, prior: Prior, size: int) -> None:
    if (stated := prior.parameters.get("n", size)) != size:
        raise InputError(f"{name} is {size} × {size}, but its prior has n={stated:g}. Leave n out.")


def partials(key: Key, params: Params) -> Array:
    """The partial correlations, rescaled to (0, 1), from what `correlation_parameter` declared."""
    return params[key("partial")] if key("partial") in params else (params[key("correlation")] + 1) / 2


def correlation_root(partial: Array, size: int) -> Array:
    """The lower Cholesky factor of the correlation matrix."""
    return _root(partial, size=size)


@primitive
def _root(partial: Floats, *, size: int) -> tuple[Floats, Pullback]:
    below, identity = _triangle(size)
    z = np.zeros_like(partial, shape=(size, size))
    z[below] = 2 * partial - 1
    remaining = np.exp(0.5 * np.log1p(-(z * z)) @ below.T)
    root = (z + identity) * remaining
    return root, lambda g: (2 * (g * remaining - (g * root) @ below * z / (1 - z * z))[below],)


@cache
def _triangle(size: int) -> tuple[Any, Floats]:
    return np.tri(size, k=-1, dtype=bool), np.eye(size)


def covariance_matrix(variance: Array, partial: Array) -> Array:
    """The covariance matrix with these variances and partial correlations."""
    root = np.sqrt(variance)[:, None] * correlation_root(partial, len(variance))
    return root @ root.T


def partial_correlations(covariance: Floats) -> Floats:
    """The parameter that reproduces the correlations of a positive definite matrix."""
    root = np.linalg.cholesky(covariance) / np.sqrt(np.diag(covariance))[:, None]
    remaining = np.sqrt(np.maximum(1 - np.cumsum(root**2, axis=1) + root**2, 1e-300))
    return ((root / remaining)[np.tril_indices(len(root), -1)] + 1) / 2


def pair_labels(names: tuple[str, ...]) -> list[str]:
    """Labels of the distinct pairs, in the order of `pair_correlations`."""
    return [f"{names[j]}, {names[i]}" for i, j in zip(*np.tril_indices(len(names), -1), strict=True)]


def pair_correlations(covariance: Floats) -> Floats:
    """The correlation of each distinct pair. A constant diagonal would spoil convergence diagnostics."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    return (covariance / np.outer(sd, sd))[np.tril_indices(len(sd), -1)]


def checked_matrix(name: str, given: Any, size: int) -> Floats:
    """A covariance matrix that the user fixed."""
    matrix = np.asarray(given, float)
    if matrix.shape != (size, size):
        raise InputError(f"{name} has the shape {matrix.shape}, but must be {size} × {size}.")
    sd = np.sqrt(np.abs(np.diag(matrix)))
    scaled = matrix / np.maximum(np.outer(sd, sd), 1e-300)
    symmetric = np.isfinite(matrix).all() and np.allclose(scaled, scaled.T)
    if not (symmetric and np.linalg.eigvalsh(scaled)[0] > 0):
        raise InputError(f"{name} must be symmetric and positive definite, but is {matrix.tolist()}.")
    return matrix
