"""The blocks of a sparse field. Each is a Markov field on some nodes, at each of its times.

Over the nodes its precision is R'R, for a sparse R whose rows have entries at the `members`. With the
whitener B of its link between times, its whole precision has the root B ⊗ R.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Integers, Observations, Points, unique_rows
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import ParameterSpace, Params
from bayeskrig.kriging.solvers.base import Shares, Solver, Weights, rows_of
from bayeskrig.kriging.solvers.local import error_of_mean
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.nugget import PinnedNoise
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, Precision
from bayeskrig.terms.time_links import TimeLink

# The white share of a response's variance that lets a smooth kernel, or a variance of zero, be inverted.
_JITTER = 1e-8


class FieldBlock(ABC):
    """`nodes` has each observation's node, or -1. `groups` numbers the nodes that sum to zero, or has -1."""

    members: Integers
    nodes: Integers
    groups: Integers

    def __init__(self, link: TimeLink, points: Points) -> None:
        self.link, positions = link, link.positions(points)
        self.times = link.grid(positions)
        self.slot = np.searchsorted(self.times, positions)

    @abstractmethod
    def arrays(self, params: Params, points: Points) -> tuple[Array, Array, Array]:
        """The entries of R, log|R'R| within the constraints, and what each observation takes of its node."""

    @abstractmethod
    def in_space(self, params: Params, sites: Points, shares: Shares | None) -> Weights:
        """The weights of some sites on the nodes of their own time, and the variance that those leave."""

    @abstractmethod
    def variances(self, params: Params, sites: Points, shares: Shares | None) -> Floats:
        """The block's prior variances."""

    def in_time(self, params: Params, targets: Points) -> Weights:
        """The weights of each target's time on the block's, and the share of variance that they leave."""
        times = self.link.grid(np.concatenate([self.times, positions := self.link.positions(targets)]))
        slot, known = np.searchsorted(times, positions), np.isin(times, self.times)
        if known.all():
            return rows_of(slot[:, None], np.ones(len(slot)), len(times)), np.zeros(len(slot))
        rows, kind = self.link.whitener(params, times, 1)
        whitener = rows_of(windows(len(times), rows.shape[2]), rows[kind], len(times))
        precision = (whitener.T @ whitener).tocsr()[~known]
        covariance = np.linalg.inv(precision[:, ~known].toarray())
        kriged = -sparse.csr_array(covariance) @ precision[:, known]
        weights = sparse.vstack([sparse.eye_array(known.sum()), kriged])
        row = np.argsort(np.argsort(~known, kind="stable"))[slot]
        return weights.tocsr()[row], np.concatenate([np.zeros(known.sum()), covariance.diagonal()])[row]

    def weights(self, params: Params, targets: Points, shares: Shares | None) -> Weights:
        """Each target's weights on the block's states, and the variance that they leave."""
        (sites, which), size = targets.distinct, len(self.groups)
        spatial, left = self.in_space(params, sites, shares)
        temporal, unknown = self.in_time(params, targets)
        times = temporal.tocoo()
        each = spatial[which[times.row]].tocoo()
        places = times.row[each.row], times.col[each.row].astype(np.intp) * size + each.col
        shape = len(targets), len(self.times) * size
        weights = sparse.csr_array((each.data * times.data[each.row], places), shape)
        if not unknown.any():
            return weights, left[which]
        return weights, left[which] + unknown * (self.variances(params, sites, shares) - left)[which]

    def joint_residual(self, params: Params, targets: Points, index: Integers) -> Floats | float:
        """The covariance of what the states leave, among each row of `index`: the targets of one place."""
        return 0.0

    def mean_residual(self, params: Params, block: Points) -> float:
        """The variance of what the states leave of the mean over a block of points."""
        return np.nan if self.in_time(params, block)[1].any() else 0.0


def windows(count: int, width: int) -> Integers:
    """The latest few times up to each. The first stands in for any before it."""
    return np.maximum(np.arange(count)[:, None] + np.arange(1 - width, 1), 0)


class MarkovBlock(FieldBlock):
    """One process of an areal term. R has a row for each region, and one for each pair of neighbours."""

    def __init__(self, form: Precision, number: int, start: Params, points: Points) -> None:
        super().__init__(form.times, points)
        self.process = lambda params: form.processes(params)[number]
        process = self.process(start)
        self.graph = graph = process.field.graph
        self.pairs = graph.pairs if len(process.field.entries) > graph.size else graph.pairs[:0]
        self.members = np.vstack([np.arange(graph.size).repeat(2).reshape(-1, 2), self.pairs])
        self.nodes = np.where(process.reach[points.response] > 0, process.regions(points), -1)
        self.groups = graph.part if process.field.centred else np.full(graph.size, -1)

    def arrays(self, params: Params, points: Points) -> tuple[Array, Array, Array]:
        (_, field, loadings, _), ones = self.process(params), np.ones(self.graph.size)
        own, linked = np.sqrt(field.own * ones), np.sqrt(field.linked * ones)[self.pairs[:, 0]]
        entries = np.concatenate([np.outer(own, np.arange(2.0)), np.outer(linked, np.array([-1.0, 1.0]))])
        return entries, field.log_determinant, loadings[points.response]

    def in_space(self, params: Params, sites: Points, shares: Shares | None) -> Weights:
        process = self.process(params)
        weights = process.loadings[sites.response] * (shares is None)
        return rows_of(process.regions(sites)[:, None], weights, self.graph.size), 0 * weights

    def variances(self, params: Params, sites: Points, shares: Shares | None) -> Floats:
        return self.in_space(params, sites, shares)[0].power(2) @ self.process(params).field.variances()


class RegressionBlock(FieldBlock):
    """The values of some terms at the distinct sites, each regressed on a few before it.

    That is exact for white terms, and Vecchia's approximation for any others.
    """

    def __init__(
        self, covariance: Covariance, terms: Sequence[Term], data: Observations, white: bool
    ) -> None:
        from bayeskrig.kriging.solvers.vecchia.solver import SameSiteSolver, VecchiaSolver

        super().__init__(terms[0].structure.times, points := data.points)
        covariates = {name: points.covariates[name] for term in terms for name in term.columns}
        first, self.nodes = unique_rows(points.response, data.site, *covariates.values())
        self.places = _at_one_time(replace(points, covariates=covariates)[first])
        domain, rows, self.groups = covariance.domain, np.arange(len(first)), np.full(len(first), -1)
        jitter = PinnedNoise().with_state(pinned=tuple(_JITTER * (1e-4 if white else 1) * domain.variance))
        self.covariance = replace(covariance, terms=tuple(terms), noise=jitter.bind(domain, "jitter"))
        nothing = np.zeros(len(rows)), np.zeros((len(rows), 0))
        values = Observations(self.places, *nothing, data.site[first], rows)
        self.solver = (SameSiteSolver if white else VecchiaSolver)(self.covariance, values)
        self.members, self._times = self.solver.members, points[np.unique(self.slot, return_index=True)[1]]

    def arrays(self, params: Params, points: Points) -> tuple[Array, Array, Array]:
        (regressions,) = self.solver.arrays(params)
        entries = np.concatenate([-regressions[:, :-1], np.ones((len(self.members), 1))], axis=1)
        return entries / np.sqrt(regressions[:, -1:]), -np.log(regressions[:, -1]).sum(), np.ones(len(points))

    def in_space(self, params: Params, sites: Points, shares: Shares | None) -> Weights:
        return self.solver.factor(params).weights(sites, shares)

    def variances(self, params: Params, sites: Points, shares: Shares | None) -> Floats:
        if shares is None:
            return self.covariance.field(params, Pairs.own(sites))
        own = (shares[term.name] for term in self.covariance.terms if term.name in shares)
        return np.full(len(sites), sum(share.variance for share in own))

    def joint_residual(self, params: Params, targets: Points, index: Integers) -> Floats:
        sites = targets.kept(_at_one_time, lambda: _at_one_time(targets))
        left = self.solver.factor(params).joint(sites, index)[1]
        prior = self.covariance.field(params, Pairs(sites, sites, index[:, :, None], index[:, None, :]))
        return left + self.in_time(params, targets)[1][index[:, :1, None]] * (prior - left)

    def mean_residual(self, params: Params, block: Points) -> float:
        weights = block.shares @ self.weights(params, block, None)[0]
        slot, node = np.divmod(used := np.flatnonzero(weights), len(self.places))
        if len(self._times) < len(self.times):
            return np.nan
        states = replace(self.places[node], time=self._times.time[slot], clock=self._times[slot].clock)
        return error_of_mean(self.covariance, params, block, states, weights[used])


def _at_one_time(points: Points) -> Points:
    return replace(points, time=np.zeros(len(points), np.intp), clock=None)


def blocks_of(terms: Sequence[Term], part: Solver) -> Iterator[FieldBlock]:
    """Terms that are not areal share a block if they are all persistent, or all new at each time."""
    covariance, data = replace(part.covariance, terms=tuple(terms)), part.observations
    for term in terms:
        if isinstance(form := term.structure, Precision):
            start = ParameterSpace(term.parameters()).start()
            yield from (MarkovBlock(form, k, start, data.points) for k in range(len(form.processes(start))))
    for group in (covariance.persistent, *((term,) for term in covariance.dynamic), covariance.replicated):
        if own := [term for term in group if not isinstance(term.structure, Precision)]:
            white = all(isinstance(term.structure, Diagonal) for term in own)
            yield RegressionBlock(covariance, own, data, white)
