"""log N(r; 0, Σ) in PyTensor's own operations, with the savings that the terms' structures allow.

At time t the residuals are r_t = H_t x_t + e_t. The states x are what ties times together, and the scores of
large low-rank terms. The rest, e_t, is independent over time with the covariance A_t. So the data reduce to
log|A_t| and the products of r_t and H_t under A_t⁻¹, from which the states are integrated out.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeskrig.core.arrays import Floats, Integers, Observations, Points, unique_rows
from bayeskrig.core.parameters import Params
from bayeskrig.inference.pymc import kronecker
from bayeskrig.inference.pymc.blocks import Groups, OnPairs, cholesky, log_determinant, whiten
from bayeskrig.inference.pymc.ops import translate
from bayeskrig.inference.pymc.symbolic import Tensor
from bayeskrig.kriging.solvers.kronecker import KroneckerSolver
from bayeskrig.kriging.solvers.panel import Panel
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, LowRank
from bayeskrig.terms.time_links import AR1

# Up to this many values at a time, their whole covariance is cheaper than Woodbury's identity.
_LARGEST_DENSE = 200


class _Reduced(NamedTuple):
    """Σ_t (log|A_t| + r_t'A_t⁻¹r_t), and for each time H'A⁻¹r (as a column) and H'A⁻¹H."""

    deviance: Tensor
    information: Any = None
    precision: Any = None


def log_density(covariance: Covariance, data: Observations, params: Params, residual: Tensor) -> Tensor:
    if KroneckerSolver.suits(covariance, data):
        deviance = kronecker.deviance(covariance, data, params, residual)
    else:
        deviance = _deviance(covariance, data, params, residual)
    value = -(deviance + len(data) * np.log(2 * np.pi)) / 2
    return pt.where(pt.isnan(value), -np.inf, value)


def _deviance(covariance: Covariance, data: Observations, params: Params, residual: Tensor) -> Tensor:
    points, panel = data.points, Panel(data)
    tied, fresh = (*covariance.persistent, *covariance.dynamic), covariance.replicated
    white = [term for term in fresh if isinstance(term.structure, Diagonal)]
    scored = [term for term in fresh if isinstance(term.structure, LowRank)]
    sparse = len(white) + len(scored) == len(fresh) and max(map(len, panel.members)) > _LARGEST_DENSE
    fresh, scored = (tuple(white), scored) if sparse else (fresh, [])
    sites, which = points.distinct
    each = [_loadings(term, params, sites) for term in (*scored, *tied)]
    loadings: Any = pt.concatenate(each, axis=1) if each else None
    steady = all(map(panel.is_constant, (*points.covariates.values(), data.sd)))
    if not sparse and steady and panel.shape[1] > 1 and len(data) >= np.prod(panel.shape) / 2:
        sd = None if data.sd is None else data.sd[panel.first]
        matrix = translate(covariance.of(fresh).measured, params, Pairs.outer(panel.points), panel.row, sd)
        products = _shared(matrix, panel, residual, loadings[which[panel.first]] if each else None)
    else:
        labels = unique_rows(points.time, data.site)[1] if sparse else points.time
        formula = partial(covariance.of(fresh).measured, row=data.row, sd=data.sd)
        products = _separate(formula, params, points, labels, residual, loadings[which] if each else None)
    if count := sum(x.type.shape[1] for x in each[: len(scored)]):
        products = _without_scores(products, count)
    return products.deviance + _tied(products, tied, params, points) if tied else products.deviance


def _loadings(term: Term, params: Params, sites: Points) -> Tensor:
    """H at the distinct points. The states are a low-rank term's scores, and any other's values there."""
    if isinstance(structure := term.structure, LowRank):
        return translate(structure.loadings, params, sites)
    return pt.as_tensor(np.eye(len(sites)))


def _separate(
    formula: OnPairs,
    params: Params,
    points: Points,
    labels: Integers,
    residual: Tensor,
    loadings: Tensor | None,
) -> _Reduced:
    """A factor for each group of points with the same label."""
    blocks = Groups.by(labels)
    roots = cholesky(blocks.covariance(formula, params, points))
    white = whiten(roots, blocks.spread(residual[:, None]))
    deviance = log_determinant(roots).sum() + (white**2).sum()
    if loadings is None:
        return _Reduced(deviance)
    times, whitened = Groups.by(points.time), whiten(roots, blocks.spread(loadings))
    white, whitened = (times.spread(blocks.gather(x)) for x in (white, whitened))
    return _Reduced(deviance, whitened.mT @ white, whitened.mT @ whitened)


def _shared(matrix: Tensor, panel: Panel, residual: Tensor, loadings: Tensor | None) -> _Reduced:
    """One factor for all the times, and the Schur complement of A⁻¹ for each one's gaps."""
    (cells, times), root = panel.shape, cholesky(matrix)
    table = pt.zeros(panel.shape)[panel.cell, panel.slot].set(residual)
    white = whiten(root, table)
    deviance, information, precision = times * log_determinant(root) + (white**2).sum(), None, None
    if loadings is not None:
        whitened = whiten(root, loadings)
        information = (white.T @ whitened)[:, :, None]
        precision = whitened.T @ whitened + pt.zeros((times, 1, 1))
    if not len(when := np.flatnonzero(panel.missing.any(axis=0))):
        return _Reduced(deviance, information, precision)
    gaps = Groups.of([np.flatnonzero(missing) for missing in panel.missing.T[when]])
    inverse_root = whiten(root, pt.eye(cells))
    inverse = inverse_root.T @ inverse_root
    roots = cholesky(gaps.padded(inverse[gaps.index[:, :, None], gaps.index[:, None, :]]))
    spill = whiten(roots, ((inverse_root.T @ white)[gaps.index, when[:, None]] * gaps.present)[:, :, None])
    deviance += log_determinant(roots).sum() - (spill**2).sum()
    if information is None or precision is None:
        return _Reduced(deviance)
    lost = whiten(roots, gaps.spread(inverse_root.T @ whitened))
    return _Reduced(deviance, information[when].inc(-lost.mT @ spill), precision[when].inc(-lost.mT @ lost))


def _without_scores(products: _Reduced, count: int) -> _Reduced:
    """Integrate out the leading states, which are standard normal and new at each time."""
    deviance, information, precision = products
    roots = cholesky(precision[:, :count, :count] + np.eye(count))
    white, whitened = whiten(roots, information[:, :count]), whiten(roots, precision[:, :count, count:])
    deviance += log_determinant(roots).sum() - (white**2).sum()
    rest = information[:, count:] - whitened.mT @ white, precision[:, count:, count:] - whitened.mT @ whitened
    return _Reduced(deviance, *rest)


def _tied(products: _Reduced, terms: Sequence[Term], params: Params, points: Points) -> Tensor:
    """What the lasting states add to the deviance: at once if they are constant, else by Kalman's filter."""
    sites = points.distinct[0]
    priors = [_state_covariance(term, params, sites) for term in terms]
    prior = _block_diagonal(priors)
    if not any(term.structure.dynamic for term in terms):
        return _update(prior, products.information.sum(axis=0), products.precision.sum(axis=0))[0]
    order, lags, which = steps(points)
    sizes = (x.type.shape[0] for x in priors)
    links = _block_diagonal([transitions(t, params, lags, n) for t, n in zip(terms, sizes, strict=True)])

    def step(link: Tensor, information: Tensor, precision: Tensor, *carried: Tensor) -> tuple[Tensor, ...]:
        mean, explained, prior = carried
        mean, before = link @ mean, prior - link @ explained @ link.T
        change, shift, after = _update(before, information - precision @ mean, precision)
        change += (mean * (precision @ mean - 2 * information)).sum()
        return change, mean + shift, prior - after

    sequences = [links[which], products.information[order], products.precision[order]]
    starts = [None, pt.zeros_like(products.information[0]), pt.zeros_like(prior)]
    return pytensor.scan(step, sequences, starts, [prior], return_updates=False)[0].sum()


def _update(prior: Tensor, information: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The deviance that states of this prior covariance add, and their mean and covariance afterwards.

    Both matrices may be singular, so neither is factorised.
    """
    system = pt.eye(prior.shape[0]) + prior @ precision
    after = pt.linalg.solve(system, prior)
    pivots = pt.diagonal(pt.linalg.lu(system)[-1])
    mean = after @ information
    return pt.log(pt.abs(pivots)).sum() - (information * mean).sum(), mean, after


def _state_covariance(term: Term, params: Params, sites: Points) -> Tensor:
    if isinstance(term.structure, LowRank):
        return pt.as_tensor(np.eye(_loadings(term, params, sites).type.shape[1]))
    return translate(term.covariance, params, Pairs.outer(sites))


def steps(points: Points) -> tuple[Integers, Floats, Integers]:
    """The distinct times in the clock's order, the distinct lags, and which of them leads to each time."""
    assert points.clock is not None
    clock = points.clock[np.unique(points.time, return_index=True)[1]]
    order = np.argsort(clock)
    lags, which = np.unique(np.diff(clock[order]), return_inverse=True)
    return order, lags, np.r_[0, which]


def transitions(term: Term, params: Params, lags: Floats, size: int) -> Tensor:
    """The matrix that carries a term's states over each lag."""
    if term.structure.persistent:
        return pt.as_tensor(np.tile(np.eye(size), (len(lags), 1, 1)))
    link = term.structure.times
    assert isinstance(link, AR1)
    return translate(link.transitions, params, lags, size)


def _block_diagonal(blocks: list[Tensor]) -> Tensor:
    sizes = np.cumsum([0, *(block.type.shape[-1] for block in blocks)])
    whole = pt.zeros((*blocks[0].type.shape[:-2], sizes[-1], sizes[-1]))
    for block, start, end in zip(blocks, sizes, sizes[1:], strict=False):
        whole = whole[..., start:end, start:end].set(block)
    return whole if len(blocks) > 1 else blocks[0]
