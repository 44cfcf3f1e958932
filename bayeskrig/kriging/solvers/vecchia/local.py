"""Regressions of new points on their own neighbours, so that no target's result depends on another's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayeskrig.core.arrays import Floats, Integers, Observations, Points
from bayeskrig.core.memory import require_neighbourhoods
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Shares
from bayeskrig.kriging.solvers.vecchia.graph import Errors, NeighbourGraph, Neighbourhoods, Root, with_own
from bayeskrig.kriging.solvers.vecchia.neighbours import Ordered, rounded
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance, total
from bayeskrig.terms.pairs import Pairs

# The covariate that tells the targets from the observations in a block.
_IS_TARGET = "(target)"


def target_blocks(
    graph: NeighbourGraph, covariance: Covariance, data: Observations, targets: Points
) -> tuple[Integers, Neighbourhoods]:
    """Each target's neighbours among the observations, and the blocks that end in the targets."""
    position, neighbours = rounded(targets, covariance), []
    for time, rows in targets.by_time.items():
        found = np.zeros((len(rows), 0), np.intp)
        if time in graph.times:
            start, ordered = graph.times[time]
            found = ordered.around(position[rows])
            found[found >= 0] += start
        neighbours.append(found)
    order = np.concatenate(list(targets.by_time.values()))
    members = with_own(neighbours, len(data))[np.argsort(order)]
    blocks = Neighbourhoods(_joined(graph.points, targets[order]), members, Errors.of(data, graph.order))
    return graph.order[members[:, :-1]], blocks


def _joined(data: Points, targets: Points) -> Points:
    """A target that is only a share of the field has no covariates."""
    absent = dict.fromkeys(data.covariates, np.zeros(len(targets)))
    points = data.join(replace(targets, covariates=absent | dict(targets.covariates)))
    flag = np.repeat([0.0, 1.0], [len(data), len(targets)])
    return replace(points, covariates={**points.covariates, _IS_TARGET: flag})


@dataclass(frozen=True, repr=False, kw_only=True)
class _WithShares(Term):
    """The terms among the observations, and only their shares wherever a target is involved."""

    terms: Sequence[Term]
    shares: Shares

    def covariance(self, params: Params, pairs: Pairs) -> Floats:
        own = [self.shares[term.name] for term in self.terms if term.name in self.shares]
        first, second = pairs.covariate(_IS_TARGET)
        with_target = np.where(second, sum(x.variance for x in own), sum(x.cross(pairs) for x in own))
        return np.where(first, with_target, total(self.terms, params, pairs))


def with_shares(terms: Sequence[Term], shares: Shares | None) -> Sequence[Term]:
    return terms if shares is None else [_WithShares(terms=terms, shares=shares)]


def draw_prior(
    covariance: Covariance, terms: Sequence[Term], params: Params, sites: Points, white: Floats
) -> Floats:
    """The sum of some terms at distinct points of one time, from a column of white noise for each draw."""

    def layout() -> tuple[Integers, Integers, Neighbourhoods]:
        ordered = Ordered(rounded(sites, covariance), sites.response, covariance.neighbours)
        members = with_own([ordered.preceding()], 0)
        require_neighbourhoods(*members.shape)
        return np.argsort(ordered.order), members, Neighbourhoods(sites[ordered.order], members, None)

    rank, members, blocks = sites.kept((draw_prior, covariance.neighbours), layout)
    root = Root(members, np.arange(len(sites)), blocks.regress(terms, covariance.noise, params))
    return root.colour(white)[rank]
