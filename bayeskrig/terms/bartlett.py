"""Gaussian loadings without their sign and rotation modes.

If Z has independent standard normal entries, then ZZ' has the law of BB', where the top square of B is lower
triangular, its k-th diagonal entry is χ with K - k + 1 degrees of freedom, and the other entries are standard
normal (Bartlett's decomposition). So has QBB'Q' for any fixed orthogonal Q. Sampling B therefore changes
nothing about the prior of the covariance, and leaves one mode in place of a sphere of them.
"""

from functools import cache
from typing import Any

import numpy as np

from bayeskrig.autodiff import Array
from bayeskrig.data.arrays import Floats, Integers
from bayeskrig.parameters import Parameter, Params
from bayeskrig.priors import Prior


def parameters(name: str, size: int, rank: int) -> list[Parameter]:
    """The squared diagonal of B, and the entries below it."""
    squares = Prior("Gamma", alpha=np.arange(rank, 0, -1) / 2, beta=0.5)
    below = size * rank - rank * (rank + 1) // 2
    return [
        Parameter(f"{name}_pivots", squares, shape=(rank,), dims=("component",)),
        Parameter(f"{name}_whitened", Prior("Normal", sigma=1), shape=(below,), dims=(f"{name}_entry",)),
    ]


def assemble(name: str, params: Params, size: int, rank: int) -> Array:
    """B from its parameters."""
    entries = np.concatenate([np.zeros(1), np.sqrt(params[f"{name}_pivots"]), params[f"{name}_whitened"]])
    return entries[_places(size, rank)]


def take_apart(name: str, factor: Floats) -> dict[str, Any]:
    """Starting values near B, away from the far tails of its prior."""
    below = factor[np.tril_indices(len(factor), -1, factor.shape[1])]
    return {f"{name}_pivots": np.maximum(factor.diagonal() ** 2, 1e-3), f"{name}_whitened": below.clip(-5, 5)}


def orient(weights: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Q and B such that sd × QB is a rotation of the weights' columns.

    B's diagonal then measures each column along a principal direction of these weights. It stays far from
    zero near them, and zero is where a sign would flip.
    """
    left, roots, _ = np.linalg.svd(weights, full_matrices=False)
    rotation, triangle = np.linalg.qr(sd * left, mode="complete")
    rotation[:, : len(roots)] *= np.copysign(1.0, triangle.diagonal())
    return rotation, rotation.T @ (left * roots / sd)


@cache
def _places(size: int, rank: int) -> Integers:
    places = np.zeros((size, rank), np.intp)
    np.fill_diagonal(places, 1 + np.arange(rank))
    below = np.tril_indices(size, -1, rank)
    places[below] = 1 + rank + np.arange(len(below[0]))
    return places
