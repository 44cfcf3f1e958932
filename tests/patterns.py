"""Replicates of a field with known eigenfunctions, after Chen and Huang's experiment III."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayeskrig as bk


class Truth(NamedTuple):
    """The eigenfunctions are components × training sites, and the scores components × times."""

    train: pd.DataFrame
    test: pd.DataFrame
    sites: pd.DataFrame
    eigenvalues: np.ndarray
    eigenfunctions: np.ndarray
    scores: np.ndarray


def simulate(sites=25, times=40, shape="curved", dimension=2, bias=0.0, seed=0):
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(2 * sites, dimension))
    x, y = places[:, 0], places[:, -1]
    loadings = {
        "curved": np.column_stack([1.2 * np.sin(6 * x), 0.7 * np.cos(5 * y + 2 * x)]),
        "linear": np.column_stack([2 * x, 0.7 * (2 * y - 1)]),
        "none": np.zeros((2 * sites, 2)),
    }[shape]
    rest = 0.16 * np.exp(-cdist(places, places)) + 0.04 * np.eye(2 * sites)
    standard = rng.normal(size=(2, times))
    values = 1 + loadings @ standard + np.linalg.cholesky(rest) @ rng.normal(size=(2 * sites, times))
    values += bias * rng.normal(size=(2 * sites, 1))
    places = pd.DataFrame({"x": x, "y": y})
    rows = places.merge(pd.DataFrame({"t": range(times)}), how="cross").assign(z=values.ravel())
    left, roots, right = np.linalg.svd(loadings[:sites] / np.sqrt(sites), full_matrices=False)
    functions, scores = np.sqrt(sites) * left.T, roots[:, None] * right @ standard
    return Truth(rows[: sites * times], rows[sites * times :], places[:sites], roots**2, functions, scores)


def model(data, field, **options):
    return bk.Model("z ~ 1", data, coords=("x", "y"), time="t", field=field, **options)
