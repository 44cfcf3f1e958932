"""The field at the observations, as a linear function of standard normals."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeskrig.core.arrays import Integers, Observations, Points, unique_rows
from bayeskrig.core.parameters import Params
from bayeskrig.inference.pymc.blocks import Groups, OnPairs, cholesky
from bayeskrig.inference.pymc.density import steps, transitions
from bayeskrig.inference.pymc.ops import translate
from bayeskrig.inference.pymc.symbolic import Tensor
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance, total
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, LowRank
from bayeskrig.terms.time_links import Autoregression

# Makes standard normals, given a name and the size of each of their dimensions.
type Standard = Callable[[str, dict[str, int]], Tensor]

# The share by which variances are raised, so that a smooth kernel or a repeated site can be factorised.
JITTER = 1e-8


def field(
    covariance: Covariance, data: Observations, params: Params, standard: Standard, dim: str = "observation"
) -> tuple[Tensor, dict[str, Tensor]]:
    """Its values, and the standard scores of each low-rank term by its name, as times × scores."""
    points, found, scores = data.points, pt.zeros(len(data)), {}
    (sites, which), rest = points.distinct, []
    for term in covariance.processes:
        structure = term.structure
        if isinstance(structure, LowRank):
            loadings = translate(structure.loadings, params, sites)
            if size := loadings.type.shape[1]:
                scores[term.name] = _states(term, params, points, size, standard)
                found += (loadings[which] * scores[term.name][_slot(term, points)]).sum(axis=1)
        elif structure.persistent or structure.dynamic:
            root = _root(translate(term.covariance, params, Pairs.outer(sites)))
            values = _states(term, params, points, len(sites), standard) @ root.T
            found += values[_slot(term, points), which]
        else:
            rest.append(term)
    if rest:
        found += _replicated(rest, data, params, standard("latent_standard", {dim: len(data)}))
    return found, scores


def errors(covariance: Covariance, data: Observations, params: Params, standard: Tensor) -> Tensor:
    """The measurement errors, from a standard normal for each."""
    formula = partial(covariance.noise.covariance, row=data.row, sd=data.sd)
    return _in_blocks(formula, params, data.points, data.row, standard)


def _slot(term: Term, points: Points) -> Integers:
    return np.zeros_like(points.slot) if term.structure.persistent else points.slot


def _states(term: Term, params: Params, points: Points, size: int, standard: Standard) -> Tensor:
    """Times × states, standard normal at each time and linked as the term is."""
    name, state = term.key("standard"), {term.key("state"): size}
    if term.structure.persistent:
        return standard(name, state)[None]
    shocks = standard(name, {"time": len(points.by_time)} | state)
    if not term.structure.dynamic or len(points.by_time) == 1:
        return shocks
    if isinstance(link := term.structure.times, Autoregression):
        return cholesky(translate(link.matrix, params, points)) @ shocks
    order, lags, which = steps(points)
    links = transitions(term, params, lags, size)
    innovations = (cholesky(np.eye(size) - links @ links.mT)[which] @ shocks[order][:, :, None])[1:, :, 0]
    later = pytensor.scan(
        lambda link, innovation, state: link @ state + innovation,
        [links[which[1:]], innovations],
        [shocks[order[0]]],
        return_updates=False,
    )
    return pt.concatenate([shocks[order[:1]], later])[np.argsort(order)]


def _replicated(terms: Sequence[Term], data: Observations, params: Params, standard: Tensor) -> Tensor:
    """The terms that are new at each time and have no scores, together."""
    points, formula = data.points, partial(total, terms)
    if all(isinstance(term.structure, Diagonal) for term in terms):
        return _in_blocks(formula, params, points, unique_rows(points.time, data.site)[1], standard)
    (sites, which), times = points.distinct, len(points.by_time)
    if len(data) == len(sites) * times == len(unique_rows(which, points.slot)[0]) and times > 1:
        root = _root(translate(formula, params, Pairs.outer(sites)))
        return (root @ pt.zeros((len(sites), times))[which, points.slot].set(standard))[which, points.slot]
    return _in_blocks(formula, params, points, points.time, standard)


def _in_blocks(
    formula: OnPairs, params: Params, points: Points, labels: Integers, standard: Tensor
) -> Tensor:
    blocks = Groups.by(labels)
    roots = _root(blocks.covariance(formula, params, points))
    return blocks.gather((roots * blocks.spread(standard[:, None]).mT).sum(axis=2))[:, 0]


def _root(matrices: Tensor) -> Tensor:
    identity = np.eye(matrices.type.shape[-1])
    return cholesky(matrices * (1 + JITTER * identity) + 1e-100 * identity)
