"""A few draws that stand for many.

A prediction is a smooth function of the parameters, so its mean over a subset of the draws is close to that
over all of them once the two agree in their low moments. With few parameters, a subset chosen for that does
better than a random one many times its size (herding: Chen, Welling and Smola, 2010).
"""

import numpy as np
from scipy.special import ndtri

from bayeskrig.core.arrays import Floats, monomials

MOST_PARAMETERS = 20
# Beyond this many parameters there are too many third moments to match.
_MOST_FOR_CUBES = 6
# Draws for each parameter that are as accurate as 400 evenly spaced ones, with their floor and ceiling.
_EACH, _FEWEST, _MOST = 32, 96, 192
# With this many values for each parameter, predictions are so nearly linear in them that the floor will do.
# With its square, a quarter of the floor will.
_AMPLE = 100
_SWEEPS = 6
# Each degree matters this much less than the one before it.
_DECAY = 0.4


def needed(parameters: int, values: int) -> int:
    """How many herded draws a model with this many parameters and observed values takes."""
    if values > _AMPLE**2 * parameters:
        return _FEWEST // 4
    return _FEWEST if values > _AMPLE * parameters else min(max(_EACH * parameters, _FEWEST), _MOST)


def herd(draws: Floats, count: int) -> list[int]:
    """This many rows, whose low moments are nearest to those of all the rows."""
    features = _features(draws)
    halves, chosen = (features**2).sum(axis=1) / 2, np.arange(count) * len(draws) // count
    excess = features[chosen].sum(axis=0)
    for place in np.tile(np.arange(count), _SWEEPS):
        excess -= features[chosen[place]]
        cost = features @ excess + halves
        cost[np.delete(chosen, place)] = np.inf
        chosen[place] = np.argmin(cost)
        excess += features[chosen[place]]
    return sorted(chosen.tolist())


def stratified_normal(count: int, size: int) -> Floats:
    """Rows of standard normal values. Each column holds evenly spaced quantiles, in Halton's order."""
    from scipy.stats import qmc

    ranks = qmc.Halton(size, scramble=False).random(count).argsort(axis=0).argsort(axis=0)
    return ndtri((ranks + 0.5) / count)


def _features(draws: Floats) -> Floats:
    """The parameters, and products of their uncorrelated normal scores, all standardised."""
    draws = draws[:, np.ptp(draws, axis=0) > 0]
    ranks = np.array([np.searchsorted(np.sort(column), column) for column in draws.T]).reshape(-1, len(draws))
    normal = ndtri((ranks.T + 0.5) / len(draws))
    left, _, right = np.linalg.svd(normal - normal.mean(axis=0), full_matrices=False)
    white = np.sqrt(len(draws)) * left @ right
    products = monomials(white, 3 if white.shape[1] <= _MOST_FOR_CUBES else 2)
    return np.hstack([_standard(draws), *(_DECAY**k * _standard(block) for k, block in enumerate(products))])


def _standard(columns: Floats) -> Floats:
    return (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)
