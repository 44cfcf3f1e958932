"""Vecchia's (1988) approximation: each value is conditioned on a few of those before it at its time."""

from collections.abc import Sequence
from functools import cached_property, partial
from hashlib import blake2b
from typing import ClassVar

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Integers, Observations, Points
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Shares, Weights, rows_of
from bayeskrig.kriging.solvers.local import LocalFactor, LocalSolver
from bayeskrig.kriging.solvers.vecchia.graph import NeighbourGraph, Neighbourhoods, Root
from bayeskrig.kriging.solvers.vecchia.local import target_blocks, with_shares
from bayeskrig.kriging.solvers.vecchia.neighbours import Ordered, SameSite
from bayeskrig.terms.covariance import Covariance

# Numbers in the Gram matrices that are remembered.
_REMEMBERED = 2_000_000
# Blocks enough for the kernels to outweigh the interpreter's share, which threads cannot divide.
_THREADED = 20_000
# The most targets whose blocks are held at once.
_TARGETS = 12_000


class VecchiaSolver(LocalSolver):
    name = "Vecchia"
    search: ClassVar[type[Ordered]] = Ordered
    aligned: ClassVar[bool] = False

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        super().__init__(covariance, observations)
        self.graph, self.blocks = self._layout(covariance, observations)
        self.width, self.threaded = 10 * self.graph.members.shape[1], len(self.graph.computed) > _THREADED
        self.ordered_data = self.regression.data[self.graph.order]
        # Each chunk of targets comes back to the same parameters, and needs only these of the whole.
        self.summaries: dict[bytes, tuple[Floats, float]] = {}

    def _layout(self, covariance: Covariance, data: Observations) -> tuple[NeighbourGraph, Neighbourhoods]:
        """The latest stays with the points, to serve the estimator, the sampler and the fit."""
        key = covariance.neighbours, covariance.depth_scale, covariance.shared_graph, data.row, data.sd
        latest = data.points.kept(type(self), list[tuple[Sequence[Array], NeighbourGraph, Neighbourhoods]])
        for known, graph, blocks in (x for x in latest if all(map(np.array_equal, key[:-1], x[0][:-1]))):  # type: ignore[arg-type]
            # Where no times share their regressions, other known errors leave the layout as it is.
            if data.sd is not None and known[-1] is not None and len(graph.computed) == len(data):
                return graph, blocks.with_sd(data.sd[graph.order])
            if np.array_equal(known[-1], data.sd):  # type: ignore[arg-type]
                return graph, blocks
        graph = NeighbourGraph(covariance, data, self.search, self.aligned)
        latest[:] = [(key, graph, blocks := graph.blocks(data))]
        return graph, blocks

    @property
    def members(self) -> Integers:
        members = self.graph.members
        return self.graph.order[np.where(members < 0, members[:, -1:], members)]

    def arrays(self, params: Params) -> Sequence[Array]:
        return [self.blocks.regress(self.covariance.terms, self.covariance.noise, params)]

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "VecchiaFactor":
        return VecchiaFactor(self, params, arrays)

    def factor(self, params: Params) -> "VecchiaFactor":
        return VecchiaFactor(self, params, None)


class AlignedVecchiaSolver(VecchiaSolver):
    """One order of the sites for all the times, which the incomplete factor of a sparse field needs."""

    aligned: ClassVar[bool] = True


class SameSiteSolver(VecchiaSolver):
    search: ClassVar[type[Ordered]] = SameSite


class VecchiaFactor(LocalFactor):
    """Nothing is computed until it is needed: kriging from neighbours mostly does without the whole."""

    solver: VecchiaSolver

    def __init__(self, solver: VecchiaSolver, params: Params, arrays: Sequence[Floats] | None) -> None:
        self.solver, self.params, self.graph, self._given = solver, params, solver.graph, arrays

    @cached_property
    def root(self) -> Root:
        (regressions,) = self._given or self.solver.arrays(self.params)
        if not (regressions[:, -1] > 0).all():
            raise np.linalg.LinAlgError("the covariance matrix is not positive definite")
        return Root(self.graph.members, self.graph.source, regressions)

    @cached_property
    def _summary(self) -> tuple[Floats, float]:
        known = self.solver.summaries
        values = (np.asarray(self.params[name], float).tobytes() for name in sorted(self.params))
        key = blake2b(b"".join(values)).digest()
        if (found := known.get(key)) is None:
            white = self.root.whiten(self.solver.ordered_data)
            found = white.T @ white, 2 * float(np.log(self.root.sd).sum())
            if len(known) * (found[0].size + 40) > _REMEMBERED:
                known.clear()
            known[key] = found
        return found

    def gram(self) -> Floats:
        return self._summary[0]

    @property
    def log_determinant(self) -> float:  # type: ignore[override]
        return self._summary[1]

    def solve(self, columns: Floats) -> Floats:
        return self.root.transposed(self.root.whiten(columns[self.graph.order]))[self.graph.rank]

    def whitener(self) -> Floats:
        return self.root.entries

    def gradient(
        self, operand: Floats, signs: Floats | float = 1.0, in_whitener: Floats | None = None
    ) -> Sequence[Floats]:
        return [self.root.pullback(operand[self.graph.order], signs, in_whitener)]

    def inverse_diagonal(self) -> Floats:
        return self.root.inverse_diagonal()[self.graph.rank]

    def weights(self, targets: Points, shares: Shares | None = None) -> Weights:
        if len(targets) > _TARGETS:
            parts = []
            for start in range(0, len(targets), _TARGETS):
                parts.append(self.weights(part := targets[start : start + _TARGETS], shares))
                part.forget()
            return sparse.vstack([x for x, _ in parts], "csr"), np.concatenate([x for _, x in parts])
        covariance, data, graph = self.solver.covariance, self.solver.observations, self.graph
        neighbours, blocks = targets.kept(graph, partial(target_blocks, graph, covariance, data, targets))
        blocks = blocks if data.sd is None else blocks.with_sd(data.sd[graph.order])
        found = blocks.regress(with_shares(covariance.terms, shares), covariance.noise, self.params)
        return rows_of(neighbours, found[:, :-1], len(data)), found[:, -1]
