"""A field with a sparse precision Q = R'R, beside a part within a time whose inverse is A'A for a sparse A.

Given the data its precision is P = M'M, where M stacks R and A H (Rue and Held, 2005). For white and areal
terms P has an exact sparse factor. Under Vecchia's approximation that would fill in faster than the sites
grow. An incomplete factor then gives the determinant and the variances, and preconditions conjugate
gradients (Schäfer, Katzfuss and Owhadi, 2021), as long as it stays close to P.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Points, dots
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params
from bayeskrig.core.sparse.ldl import LDL, Pattern
from bayeskrig.kriging.solvers.base import PAIRS, Factor, Solver, rows_of, summing
from bayeskrig.kriging.solvers.composed.blocks import MarkovBlock, blocks_of, windows
from bayeskrig.kriging.solvers.composed.field import Field, FieldFactor, GivenScores, Request, Scatter
from bayeskrig.kriging.solvers.local import LocalFactor, LocalSolver
from bayeskrig.terms.base import Term

# A complete factor is always made for this many states, where it takes a fraction of a second. It is never
# made for more than the second number, counted once for each linked time, where it takes minutes.
_FEW_STATES, _MANY_STATES = 1500, 50_000
# The share by which an incomplete factor may miss P. A variance errs by no more, and mostly by far less.
_LARGEST_ERROR = 0.15


class SparseLayout:
    """The states, the patterns of R, H and A H, and that of the factor of P."""

    def __init__(self, terms: Sequence[Term], part: LocalSolver) -> None:
        self.terms, self.blocks, members = terms, list(blocks_of(terms, part)), part.members
        # The rows of A go by place. Neighbouring ones then find their states in the processor's cache.
        self.order = KDTree(part.observations.points.position[members[:, -1]]).indices
        self.members = members[self.order]
        start = part.covariance.of(terms).space.start()
        self.starts = np.cumsum([0, *(len(block.times) * len(block.groups) for block in self.blocks)])
        self.size, each = int(self.starts[-1]), list(zip(self.starts, self.blocks, strict=False))
        own = [np.where(x.nodes < 0, -1, at + x.slot * len(x.groups) + x.nodes) for at, x in each]
        columns = np.column_stack(own)
        # A response that a block does not reach takes nothing of a state that it has anyway.
        self.reached = columns >= 0
        self.columns = np.where(self.reached, columns, np.maximum(columns.max(axis=1, keepdims=True), 0))
        tables = []
        for at, block in each:
            times = windows(len(block.times), block.link.whitener(start, block.times, 1)[0].shape[2])
            table = at + len(block.groups) * times[:, None, :, None] + block.members[:, None]
            tables.append(table.reshape(-1, table.shape[2] * table.shape[3]))
        self.prior = sparse.vstack([rows_of(x, np.ones(x.shape), self.size) for x in tables], "csr")
        self.seen = self.columns[self.members].reshape(len(columns), -1)
        self.areal = any(isinstance(block, MarkovBlock) for block in self.blocks)
        exact = self.areal or not part.covariance.neighbours or self.size <= _FEW_STATES
        self.incomplete = None if exact else self._incomplete(part)
        self.affordable = self.size * max(len(block.times) for block in self.blocks) <= _MANY_STATES

    def _rows(self) -> sparse.csr_array:
        """The pattern of M."""
        return sparse.vstack([self.prior, rows_of(self.seen, np.ones(self.seen.shape), self.size)], "csr")

    @cached_property
    def complete(self) -> Pattern:
        rows = self._rows()
        ends = np.hstack([(rows.T @ rows).tocoo().coords, *self._shared()])
        return Pattern(ends[0], ends[1], self._groups())

    def _groups(self) -> Integers:
        """The states that sum to zero: each connected part, at each time."""
        groups, count = [], 0
        for block in self.blocks:
            parts, copy = block.groups.max() + 1, np.arange(len(block.times))[:, None]
            groups.append(np.where(block.groups < 0, -1, count + copy * parts + block.groups).ravel())
            count += len(copy) * int(parts)
        return np.concatenate(groups)

    def _shared(self) -> Iterator[Integers]:
        """States that meet in a region, whether or not it has data, so that its variance needs no solve."""
        areal = [(k, block) for k, block in enumerate(self.blocks) if isinstance(block, MarkovBlock)]
        for (k, one), (m, other) in combinations(areal, 2):
            if one.graph is other.graph and (self.reached[:, k] & self.reached[:, m]).any():
                sizes = np.diff(self.starts)[[k, m], None]
                yield self.starts[[k, m], None] + np.arange(sizes.max()) % sizes

    def _incomplete(self, part: Solver) -> Pattern:
        """The latest times go first and persistent states last, each in reverse max-min order of the sites.

        It has the entries of P, and a persistent state also has those of the others at its site.
        """
        from bayeskrig.kriging.solvers.vecchia.neighbours import rounded, site_ranks

        each, rank, rows = [], site_ranks(rounded(part.observations.points, part.covariance)), self._rows()
        for block in self.blocks:
            own, times = np.empty(len(block.groups), np.intp), np.arange(len(block.times))
            own[block.nodes] = rank
            each.append([np.tile(own, len(times)), times.repeat(len(own)) - (len(times) == 1)])
        site, time = np.hstack(each)
        links = rows.T @ rows
        if np.ptp(time):
            lasting = summing(site) @ sparse.diags_array(1.0 * (time < 0))
            shared = sparse.eye_array(self.size) + summing(site).T @ lasting
            links = shared.T @ links @ shared
        first, second = links.tocoo().coords
        return Pattern(first, second, np.full(self.size, -1), np.lexsort((site, time))[::-1])


class SparseField(Field):
    count = 3

    def __init__(self, terms: Sequence[Term], part: Solver) -> None:
        super().__init__(terms, part)
        assert isinstance(part, LocalSolver)
        # The layout holds the terms, so their identities are not used again.
        own = part.covariance
        key = type(part), own.neighbours, own.depth_scale, own.shared_graph, *map(id, terms)
        self.layout = part.observations.points.kept(key, lambda: SparseLayout(terms, part))
        self.name = "sparse field" + " by conjugate gradients" * bool(self.layout.incomplete)

    def arrays(self, params: Params) -> list[Array]:
        """The entries of R, log|Q|, and the entries of H."""
        entries, total, loadings = [], 0.0, []
        for block in self.layout.blocks:
            rows, kind = block.link.whitener(params, block.times, 1)
            root, log_determinant, own = block.arrays(params, self.part.observations.points)
            entries.append((rows[kind][:, :, :, None] * root[:, None]).reshape(-1))
            rank = len(block.groups) - block.groups.max() - 1
            total = total + len(kind) * log_determinant + 2 * rank * np.log(rows[kind, 0, -1]).sum()
            loadings.append(own)
        return [np.concatenate(entries), total, np.stack(loadings, axis=1) * self.layout.reached]

    def factorise(self, params: Params, part: Factor, arrays: Sequence[Floats]) -> "SparseFieldFactor":
        assert isinstance(part, LocalFactor)
        return SparseFieldFactor(self.layout, part, arrays)


class SparseFieldFactor(FieldFactor):
    """The field's covariance given the data is P⁻¹, plus the square of a `spread` that scores may add."""

    part: LocalFactor

    def __init__(self, layout: SparseLayout, part: LocalFactor, arrays: Sequence[Floats]) -> None:
        (root, log_prior, entries), self.params = arrays, part.params
        self.layout, self.part, self.columns, self.entries = layout, part, layout.columns, entries
        self.design = rows_of(layout.columns, entries, layout.size)
        self.whitener = part.whitener()[layout.order]
        self.prior = sparse.csr_array((root, layout.prior.indices, layout.prior.indptr), layout.prior.shape)
        self.seen = rows_of(layout.seen, self.whitener[:, :, None] * entries[layout.members], layout.size)
        self.root = self._close_factor() or self._factor(layout.complete)
        self.log_determinant = self.root.log_determinant - float(log_prior)
        self.size, self.spread = layout.size, np.zeros((layout.size, 0))

    def _factor(self, pattern: Pattern) -> LDL:
        squares = pattern.squares(self.prior) + pattern.squares(self.seen)
        if not pattern.complete:
            self._precision = pattern.operator(squares)
        return pattern.factor_squares(squares)

    def _close_factor(self) -> LDL | None:
        """The incomplete one. It can fail where smooth kernels meet nearly exact data with gaps."""
        if self.layout.incomplete is None:
            return None
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            root = self._factor(self.layout.incomplete)
            if root.error(self._precision) < (_LARGEST_ERROR if self.layout.affordable else 0.9):
                return root
        if not self.layout.affordable:
            raise np.linalg.LinAlgError("the field is too smooth for Vecchia's approximation")
        return None

    def information(self, solved: Floats | None = None) -> Floats:
        return self.design.T @ (self.part.solved if solved is None else solved)

    def solve(self, information: Floats) -> Floats:
        complete = self.root.pattern.complete
        return self.root.solve(information) if complete else self.root.iterate(self._precision, information)

    def remove(self, operand: Floats, mean: Floats) -> Floats:
        return operand - self.design @ mean

    def gradient(self, scatter: Scatter, solved: Floats, mean: Floats, shared: Array = 0) -> list[Floats]:
        layout = self.layout
        in_prior = -self.root.times_covariance(self.prior, np.hstack([mean, self.spread]))
        in_seen = -self.root.times_covariance(self.seen, self.spread).reshape(*layout.members.shape, -1)
        in_whitener = np.empty(self.whitener.shape)
        in_whitener[layout.order] = np.vecdot(in_seen, self.entries[layout.members])
        in_design = np.zeros(self.entries.shape)
        if layout.areal:
            in_design = np.vecdot(solved[:, None], mean[layout.columns]) - shared
            each = (in_seen * self.whitener[:, :, None]).reshape(layout.members.size, -1)
            in_design += summing(layout.members.ravel()) @ each
        return [*self.part.gradient(*scatter, in_whitener), in_prior, np.array(0.5), in_design]

    def inverse_diagonal(self) -> Floats:
        diagonal = self.part.inverse_diagonal()
        whitener = rows_of(self.layout.members, self.whitener, len(diagonal))
        return np.maximum(diagonal - self.variances((whitener.T @ self.seen).tocsr()), 1e-12 * diagonal)

    def krige(self, request: Request) -> GivenScores:
        """With weights w on the observations and l on the states, the deviation is l - H'w."""
        targets, operand, mean, variance, shares = request
        weights, left = self.part.weights(targets, shares)
        each = [block.weights(self.params, targets, shares) for block in self.layout.blocks]
        loadings = sparse.hstack([x for x, _ in each], "csr")
        deviation = loadings - weights @ self.design if variance else None
        return GivenScores(weights @ operand, loadings @ mean, left + sum(x for _, x in each), deviation)

    def variances(self, deviation: Floats | sparse.csr_array | None) -> Floats:
        assert isinstance(deviation, sparse.csr_array)
        variances = self.root.variances_of(deviation)
        step = max(PAIRS // max(self.spread.shape[1], 1), 1)
        for start in range(0, len(variances) * bool(self.spread.size), step):
            spread = deviation[start : start + step] @ self.spread
            variances[start : start + step] += dots(spread, spread)
        return variances

    def joint_residual(self, targets: Points, index: Integers) -> Floats | float:
        return sum(block.joint_residual(self.params, targets, index) for block in self.layout.blocks)

    def mean_residual(self, block: Points) -> float:
        return sum(one.mean_residual(self.params, block) for one in self.layout.blocks)
