"""An approximation to Fisher's information about the weights of drifts and the other parameters.

It scales the search and sets the amounts of drift. The likelihood and its gradient are the solver's own, so
an error here slows the search or shifts the amounts a little, but the weights stay a true mode.
"""

from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement
from math import prod
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers, Observations, ranks
from bayeskrig.core.parameters import ParameterSpace, Params
from bayeskrig.inference.estimators.base import terms_for
from bayeskrig.kriging.engine import Kriging
from bayeskrig.terms.covariance import Covariance, total
from bayeskrig.terms.nonstationary.term import Nonstationary
from bayeskrig.terms.pairs import Pairs

# The most values in a block. Its cost grows as their cube, and is about 0.2 s at this size.
_BLOCK = 500
_STEP = 1e-5


class _Subset(NamedTuple):
    """Observations that are taken as independent of all others, and how many times each stands for."""

    rows: Integers
    times: Floats


def _blocks(observations: Observations) -> list[_Subset]:
    """Compact regions of the sites if the times mostly share them, and otherwise of each time's values."""
    points, (rows, site) = observations.points, ranks(observations.site)
    count = np.bincount(site).astype(float)
    shared = len(points.by_time) > 1 and count.mean() >= len(points.by_time) / 3
    each = (_Subset(own, np.ones(len(own))) for own in points.by_time.values())
    groups = [_Subset(rows, count)] if shared else each
    return [part for group in groups for part in _halves(group, points.position)]


def _halves(block: _Subset, position: Floats) -> Iterator[_Subset]:
    if len(block.rows) <= _BLOCK:
        yield block
        return
    own = position[block.rows]
    for half in np.array_split(np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable"), 2):
        yield from _halves(_Subset(block.rows[half], block.times[half]), position)


def drifting(covariance: Covariance) -> list[Nonstationary]:
    return cast("list[Nonstationary]", terms_for(covariance, "empirical_bayes"))


def entries(space: ParameterSpace) -> dict[str, Integers]:
    """The place of each free parameter in the space's vector."""
    ends = np.cumsum([prod(p.shape) for p in space.free])
    return {p.name: np.arange(end - prod(p.shape), end) for p, end in zip(space.free, ends, strict=True)}


def information(
    covariance: Covariance, space: ParameterSpace, vector: Floats, observations: Observations
) -> Floats:
    """tr(W C_a W C_b) / 2 for each two entries of the vector, summed over the blocks, with W = C⁻¹."""
    found = np.zeros((space.size, space.size))
    for block in _blocks(observations):
        data = observations[block.rows]
        found += _in_block(covariance, space, vector, data, block.times)
        data.points.forget()
    return found


def _in_block(
    covariance: Covariance, space: ParameterSpace, vector: Floats, data: Observations, count: Floats
) -> Floats:
    """A local parameter at point i moves row and column i of C alone: C_a = e_i d_i' + d_i e_i'.

    With the d_i as the rows of D, all pairs of points have the information W ∘ D W E' + D W ∘ (E W)'.
    """
    params, place = space.unpack(vector), entries(space)

    matrix = partial(_at_one_time, covariance, data)

    whole = matrix(params)
    precision = linalg.invert(linalg.cholesky(whole))
    # For each local parameter: D, D W, the entries of the vector that move it, and their design.
    local = []
    for term in drifting(covariance):
        if term.amounts:
            for name, slope in term.slopes(params, data.points).items():
                design = np.sqrt(count)[:, None] * term.design(name, data.points)
                local.append((slope, slope @ precision, place[term.weights_key(name)], design))
    found = np.zeros((space.size, space.size))
    for (_, dw, rows, left), (e, ew, columns, right) in combinations_with_replacement(local, 2):
        found[np.ix_(rows, columns)] = part = left.T @ (precision * (dw @ e.T) + dw * ew.T) @ right
        found[np.ix_(columns, rows)] = part.T
    others = np.setdiff1d(np.arange(space.size), np.concatenate([at for _, _, at, _ in local]))
    steps = (space.unpack(vector + _STEP * (np.arange(space.size) == k)) for k in others)
    changes = [precision @ (matrix(step) - whole) * (np.sqrt(count.mean()) / _STEP) for step in steps]
    for k, change in zip(others, changes, strict=True):
        found[k, others] = [np.vdot(change.T, other) / 2 for other in changes]
        inner = change @ precision
        for slope, _, at, design in local:
            found[k, at] = found[at, k] = np.vecdot(slope, inner) @ design
    return found


def _at_one_time(covariance: Covariance, data: Observations, params: Params) -> Floats:
    pairs, terms = Pairs.outer(data.points), (*covariance.replicated, *covariance.dynamic)
    return total(terms, params, pairs) + covariance.noise.covariance(params, pairs, data.row, data.sd)


def dispersion(kriging: Kriging) -> float:
    """How many of the times are worth one independent Gaussian replicate: Pearson's statistic, at least 1.

    Under the model, whitened residuals e are independent, so two sites that share m times have
    E(Σ_t e_it e_jt)² = m. Lasting effects, autocorrelation and stormy times all raise it.
    """
    data = kriging.solver.observations
    if len(data.points.by_time) == 1:
        return 1.0
    white = np.empty(len(data))
    for rows in data.points.by_time.values():
        ordered = rows[np.argsort(data.site[rows], kind="stable")]
        for block in _halves(_Subset(ordered, np.ones(len(rows))), data.points.position):
            part = data[block.rows]
            root = linalg.cholesky(_at_one_time(kriging.covariance, part, kriging.params))
            white[block.rows] = root.T @ kriging.weights[block.rows]
            part.points.forget()
    table = csr_array((white, (data.site, data.points.slot)))
    count, squares = np.diff(table.indptr), table.power(2).sum(axis=1)
    table.data *= np.repeat(np.sqrt(count / np.where(squares > 0, squares, np.inf)), count)
    products = table @ table.T if table.shape[0] < table.shape[1] else table.T @ table
    present = np.bincount(table.indices) * 1.0
    return max(float(products.power(2).sum() - count @ count) / max(present @ (present - 1), 1.0), 1.0)
