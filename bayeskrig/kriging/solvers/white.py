"""D, a white covariance: a small block for each site and time, of only a few kinds."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Observations, Points, dots, ranks, unique_rows
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Shares, Weights
from bayeskrig.kriging.solvers.local import LocalFactor, LocalSolver
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.structure import Diagonal


class _Kinds(NamedTuple):
    """The distinct blocks of one size: each entry's response, which share a row, known variances, repeats."""

    response: Integers
    same_row: Floats
    known: Floats
    repeats: Floats

    @property
    def pairs(self) -> tuple[Integers, Integers]:
        return self.response[:, :, None], self.response[:, None, :]


class WhiteBlocks:
    """Values at one site and time share micro-scale variation, and those of one row share their error.

    Entry (`i`, `j`) of D⁻¹ is `precision[cell]`, where `precision` lists the entries of each kind's inverse.
    `floor` is added to each response's variance, which turns a singular Σ into its Moore-Penrose limit.
    The values of one `place` share a block.
    """

    def __init__(self, observations: Observations, floor: Floats, place: Integers) -> None:
        self.size, self.kinds = len(observations), list[_Kinds]()
        known = np.zeros(self.size) if observations.sd is None else observations.sd**2
        entries, offset = [], 0
        for members in _blocks(place, observations.points.response):
            width = members.shape[1]
            response, row = observations.points.response[members], observations.row[members]
            leader = np.argmax(row[:, :, None] == row[:, None, :], axis=1) if width > 1 else 0 * response
            first, kind = _distinct(*response.T, *leader.T, *known[members].T)
            same_row = (leader[first, :, None] == leader[first, None, :]) * 1.0
            variance = known[members[first]] + floor[response[first]]
            self.kinds.append(_Kinds(response[first], same_row, variance, np.bincount(kind).astype(float)))
            cell = offset + kind[:, None] * width**2 + np.arange(width**2)
            entries.append((np.repeat(members, width, axis=1), np.tile(members, width), cell))
            offset += len(first) * width**2
        self.i, self.j, self.cell = (np.concatenate(part, axis=None) for part in zip(*entries, strict=True))
        self.cells = offset

    def invert(self, microscale: Floats, noise: Floats) -> tuple[list[Floats], float]:
        """The inverse of each kind of block, and log|D|."""
        inverses, log_determinant = [], 0.0
        for kinds in self.kinds:
            blocks = microscale[kinds.pairs] + noise[kinds.pairs] * kinds.same_row
            if blocks.shape[1] == 1:
                inverses.append(1 / (blocks + kinds.known[:, None]))
                log_determinant -= float(kinds.repeats @ np.log(inverses[-1].ravel()))
            else:
                blocks += kinds.known[:, None] * np.eye(blocks.shape[1])
                inverses.append(np.linalg.inv(blocks))
                log_determinant += float(kinds.repeats @ np.linalg.slogdet(blocks)[1])
        return inverses, log_determinant

    def pullback(self, inverses: list[Floats], slope: Floats, responses: int) -> tuple[Floats, Floats]:
        """The gradient in the two matrices of -log|D| / 2 plus a function with this slope in `precision`."""
        microscale, noise, offset = np.zeros(responses**2), np.zeros(responses**2), 0
        for kinds, inverse in zip(self.kinds, inverses, strict=True):
            own = slope[offset : offset + inverse.size].reshape(inverse.shape)
            gradient = -inverse @ own @ inverse - kinds.repeats[:, None, None] * inverse / 2
            entry = (kinds.pairs[0] * responses + kinds.pairs[1]).ravel()
            microscale += np.bincount(entry, gradient.ravel(), responses**2)
            noise += np.bincount(entry, (gradient * kinds.same_row).ravel(), responses**2)
            offset += inverse.size
        return microscale.reshape(responses, -1), noise.reshape(responses, -1)

    def matrix(self, precision: Floats) -> sparse.coo_array:
        """D⁻¹."""
        return sparse.coo_array((precision[self.cell], (self.i, self.j)), shape=(self.size, self.size))

    def weigh(self, precision: Floats, rows: Floats) -> Floats:
        """D⁻¹ B."""
        if len(self.i) > self.size:
            return (self.matrix(precision) @ rows).reshape(rows.shape)
        return precision[self.diagonal, None] * rows

    @cached_property
    def diagonal(self) -> Integers:
        """The `cell` of each observation with itself."""
        found, own = np.empty(self.size, np.intp), self.i == self.j
        found[self.i[own]] = self.cell[own]
        return found


def _blocks(place: Integers, response: Integers) -> Iterator[Integers]:
    """The members of the blocks, in a matrix for each size."""
    order = np.argsort(place * (response.max() + 1) + response, kind="stable")
    key = place[order]
    starts = np.flatnonzero(np.diff(key, prepend=key[0] - 1))
    sizes = np.diff(starts, append=len(key))
    for size in np.flatnonzero(np.bincount(sizes)):
        yield order[starts[sizes == size, None] + np.arange(size)]


def _distinct(*columns: Floats | Integers) -> tuple[Integers, Integers]:
    varying = [column for column in columns if np.ptp(column)]
    return unique_rows(*varying) if varying else (np.zeros(1, np.intp), np.zeros(len(columns[0]), np.intp))


class WhiteSolver(LocalSolver):
    """For `Diagonal` terms alone."""

    name, width = "white", 16
    # The least variance, in multiples of the domain's.
    floor: ClassVar[float] = 1.0

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        super().__init__(covariance, observations)
        self.nuggets = [part for term in covariance.terms if isinstance(part := term.structure, Diagonal)]
        points, site = observations.points, observations.site
        place = points.time * (site.max() + 1) + site if self.nuggets else observations.row
        if not any(nugget.correlated for nugget in (*self.nuggets, covariance.noise.structure)):
            place = place * covariance.domain.n_responses + points.response
        self.blocks = WhiteBlocks(observations, self.floor * covariance.domain.least_variance, place)

    @property
    def members(self) -> Integers:
        """Only a diagonal D has a whitener."""
        return np.arange(self.blocks.size)[:, None]

    def arrays(self, params: Params) -> Sequence[Array]:
        """The responses' covariances within a site, and within a row."""
        noise = self.covariance.noise.matrix(params)
        return [sum((nugget.matrix(params) for nugget in self.nuggets), np.zeros(noise.shape)), noise]

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "WhiteFactor":
        return WhiteFactor(self, params, *arrays)

    @cached_property
    def _index(self) -> tuple[KDTree, Integers, Integers]:
        """The sites, and the observations sorted by time and site, with that key."""
        data = self.observations
        first, site = ranks(data.site)
        key = data.points.time * len(first) + site
        order = np.argsort(key, kind="stable")
        return KDTree(data.points.position[first], balanced_tree=False), order, key[order]

    def coincident(self, targets: Points) -> tuple[Integers, Integers]:
        """Each pair of a target and an observation at one site and time: Tzeng and Huang's δ."""
        tree, order, key = self._index
        gap, site = tree.query(targets.position, distance_upper_bound=self.covariance.domain.tolerance)
        wanted = targets.time * tree.n + site
        start = np.searchsorted(key, wanted)
        count = np.where(np.isfinite(gap), np.searchsorted(key, wanted, "right") - start, 0)
        target = np.repeat(np.arange(len(targets)), count)
        return target, order[np.arange(len(target)) + (start + count - count.cumsum())[target]]


class DiagonalSolver(WhiteSolver):
    """Beside a sparse field, rounding grows as the inverse of the least variance. This balances both."""

    floor: ClassVar[float] = 100.0


class WhiteFactor(LocalFactor):
    solver: WhiteSolver

    def __init__(self, solver: WhiteSolver, params: Params, microscale: Floats, noise: Floats) -> None:
        self.solver, self.params, self.microscale = solver, params, microscale
        self.inverses, self.log_determinant = solver.blocks.invert(microscale, noise)
        self.precision = np.concatenate(self.inverses, axis=None)

    def solve(self, columns: Floats) -> Floats:
        return self.solver.blocks.weigh(self.precision, columns)

    def inverse_diagonal(self) -> Floats:
        return self.precision[self.solver.blocks.diagonal]

    def whitener(self) -> Floats:
        return np.sqrt(self.inverse_diagonal())[:, None]

    def gradient(
        self, operand: Floats, signs: Floats | float = 1.0, in_whitener: Floats | None = None
    ) -> Sequence[Floats]:
        blocks, signed = self.solver.blocks, operand if np.ndim(signs) == 0 else operand * signs
        if len(blocks.i) > blocks.size:
            products = dots(signed[blocks.i], operand[blocks.j])
            return self.from_precision(np.bincount(blocks.cell, products) / -2)
        each = (0.0 if in_whitener is None else (in_whitener / self.whitener())[:, 0]) - dots(signed, operand)
        return self.from_precision(np.bincount(blocks.diagonal, each) / 2)

    def from_precision(self, slope: Floats) -> Sequence[Floats]:
        """The gradient of -log|D| / 2 plus a function with this slope in `precision`."""
        return self.solver.blocks.pullback(self.inverses, slope, len(self.microscale))

    def weights(self, targets: Points, shares: Shares | None = None) -> Weights:
        solver, shape = self.solver, (len(targets), self.solver.blocks.size)
        prior = self.prior_variance(targets) * (shares is None)
        none = np.zeros(0, np.intp), np.zeros(0, np.intp)
        target, value = targets.kept(solver, lambda: solver.coincident(targets)) if prior.any() else none
        if not len(target):
            return sparse.csr_array(shape), prior
        entries = self.microscale[targets.response[target], solver.observations.points.response[value]]
        shared = sparse.csr_array((entries, (target, value)), shape=shape)
        weights = shared @ self._matrix
        return weights, prior - (weights * shared).sum(axis=1)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return self.solver.blocks.matrix(self.precision).tocsr()
