"""The conditioning sets of all the observations, and the sparse factor that they give.

The regressions on neighbours are made for any terms, in batches that fit the processor's cache.
Nearby blocks share most of their pairs of points, so a batch lists its distinct pairs, and the terms
evaluate only those. Batches run in parallel threads, and a gradient holds the tape of one at a time.
"""

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numba
import numpy as np
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Observations, Points, dots, ranks, unique_rows
from bayeskrig.core.autodiff import Array, Pullback, Traced, primitive, untraced, value_and_gradient
from bayeskrig.core.decay import compiled_decay
from bayeskrig.core.jit import compiled
from bayeskrig.core.memory import FIT_A_PART, require, require_neighbourhoods
from bayeskrig.core.parameters import Params, plain
from bayeskrig.kriging.solvers.base import summing, with_slopes
from bayeskrig.kriging.solvers.vecchia.compiled import Entries, distinct_pairs, masked, pull_back, regress
from bayeskrig.kriging.solvers.vecchia.neighbours import Ordered, rounded, site_ranks
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance, total
from bayeskrig.terms.nugget import Noise
from bayeskrig.terms.pairs import Pairs

# The entries of one batch's blocks.
_ENTRIES = 500_000


class Errors(NamedTuple):
    """The measurement error of the first points. Any points after these are free of error."""

    row: Integers
    sd: Floats | None

    @classmethod
    def of(cls, data: Observations, chosen: Integers) -> "Errors":
        return cls(data.row[chosen], None if data.sd is None else data.sd[chosen])


def in_parallel[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """On `NUMBA_NUM_THREADS` threads, which end with the call, so the process stays safe to fork."""
    workers = min(numba.config.NUMBA_NUM_THREADS, len(items) // 2)  # type: ignore[attr-defined]
    if workers < 2:
        return [function(item) for item in items]
    context = copy_context()
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))


class Variants(NamedTuple):
    """Blocks that are rows of a table of members, less those whose bit in `present` is zero. Rows ascend."""

    row: Integers
    present: Integers


class Neighbourhoods:
    """Regressions of the last of each row of `members` on the others. Rows ascend, from -1 if short.

    With `variants`, the regressions are theirs, and those of one row share its covariances.
    """

    def __init__(
        self, points: Points, members: Integers, errors: Errors | None, variants: Variants | None = None
    ) -> None:
        self.shape = len(members if variants is None else variants.row), members.shape[1]
        nearby = KDTree(points.position[members[:, -1]]).indices
        if np.ptp(time := points.time[members[:, -1]]):
            nearby = nearby[np.argsort(time[nearby], kind="stable")]
        batches = self.shape[0] * self.shape[1] ** 2 // (2 * _ENTRIES) + 1
        self.rows = np.array_split(nearby, min(batches, len(nearby)))
        self.batches = in_parallel(lambda rows: _Batch(points, members[rows], errors), self.rows)
        if variants is not None:
            starts = np.searchsorted(variants.row, np.arange(len(members) + 1))
            for k, (batch, rows) in enumerate(zip(self.batches, self.rows, strict=True)):
                counts = starts[rows + 1] - starts[rows]
                own = np.repeat(np.arange(len(rows)), counts)
                self.rows[k] = np.arange(len(own)) + (starts[rows + 1] - counts.cumsum())[own]
                batch.variants = Variants(own, variants.present[self.rows[k]])

    def with_sd(self, sd: Floats | None) -> "Neighbourhoods":
        """The same blocks, with other known errors for the first points."""
        changed = copy.copy(self)
        changed.batches = [batch.with_sd(sd) for batch in self.batches]
        return changed

    def regress(self, terms: Sequence[Term], noise: Noise, params: Params) -> Array:
        """A row for each block: the neighbours' weights, then the variance that is left. Differentiable."""
        traced = [name for name, value in params.items() if isinstance(value, Traced)]
        held = plain(params)

        def values(batch: _Batch, free: Params) -> Array:
            return batch.values(terms, noise, {**held, **free})

        return _regress(*(params[name] for name in traced), blocks=self, values=values, names=traced)


@primitive
def _regress(
    *at: Floats, blocks: Neighbourhoods, values: Callable[..., Array], names: list[str]
) -> tuple[Floats, Pullback]:
    found, work = np.empty(blocks.shape), list(zip(blocks.batches, blocks.rows, strict=True))
    in_parallel(lambda job: found.__setitem__(job[1], job[0].regress(values)), work)

    def pullback(slopes: Floats) -> list[Array]:
        free = dict(zip(names, at, strict=True))
        parts = in_parallel(lambda job: job[0].gradient(values, free, slopes[job[1]]), work)
        return [sum(part[name] for part in parts) for name in names]

    return found, pullback


class _Batch:
    def __init__(self, points: Points, members: Integers, errors: Errors | None) -> None:
        self.shape, self.variants = members.shape, cast("Variants | None", None)
        order = np.argsort(members, axis=None)[np.count_nonzero(members < 0) :]
        ascending = members.ravel()[order]
        new = np.diff(ascending, prepend=-1) > 0
        used, local = ascending[new], np.full(members.shape, -1)
        local.ravel()[order] = np.cumsum(new) - 1
        self._entries, i, j = distinct_pairs(local, order)
        own = points[used]
        self.pairs, self.errors = Pairs(own, own, i, j), errors  # type: ignore[arg-type]
        if errors is not None:
            self.measured = measured = used[used < len(errors.row)]
            row = np.concatenate([errors.row[measured], np.full(len(used) - len(measured), -1)])
            self.errors = Errors(row, None if errors.sd is None else errors.sd[measured])
            self.noisy = np.flatnonzero((row[i] == row[j]) & (i < len(measured)))
            self.noisy_pairs = Pairs(own, own, i[self.noisy], j[self.noisy])  # type: ignore[arg-type]

    @property
    def entries(self) -> Entries:
        """Those of variants take no longer to make than to read, and all together would fill the memory."""
        own = self._entries
        return own if self.variants is None else masked(own, *self.variants, self.shape[1])

    def with_sd(self, sd: Floats | None) -> "_Batch":
        if sd is None or self.errors is None:
            return self
        changed = copy.copy(self)
        changed.errors = self.errors._replace(sd=sd[self.measured])
        return changed

    def values(self, terms: Sequence[Term], noise: Noise, params: Params) -> Array:
        with compiled_decay():
            field = total(terms, params, self.pairs)
        if self.errors is None or not len(self.noisy):
            return _joined(field, np.zeros(0), at=np.zeros(0, np.intp))
        return _joined(field, noise.covariance(params, self.noisy_pairs, *self.errors), at=self.noisy)

    def regress(self, values: Callable[..., Array]) -> Floats:
        blocks = self.shape[0] if self.variants is None else len(self.variants.row)
        return regress(values(self, {}), self.entries, blocks, self.shape[1])

    def gradient(self, values: Callable[..., Array], at: Params, slopes: Floats) -> dict[str, Array]:
        def contracted(free: dict[str, Array]) -> Array:
            found = values(self, free)
            slope = pull_back(untraced(found), self.entries, slopes)
            return with_slopes(found, value=0.0, slopes=lambda: [slope])

        return value_and_gradient(contracted, at)[1]


@primitive
def _joined(field: Floats, noise: Floats, *, at: Integers) -> tuple[Floats, Pullback]:
    """A zero for absent neighbours, then the field's covariances, with the errors' added to a few."""
    values = np.concatenate([[0.0], field])
    values[1:][at] += noise
    return values, lambda g: (g[1:], g[1:][at])


class NeighbourGraph:
    """The observations by time, in max-min order within it, with each one's neighbours.

    Everything here counts in that `order`. A row of `members` is an observation's neighbours and then
    itself. Times with the same sites share their regressions: row i takes that of the row
    `computed[source[i]]`. `times` has the first row and the ordering of each time. If they are `aligned`,
    all the times keep one order of the sites, whatever their gaps. If the covariance has a `shared_graph`,
    they also keep one set of neighbours, of which each time uses those that it has.
    """

    def __init__(
        self, covariance: Covariance, data: Observations, search: type[Ordered], aligned: bool
    ) -> None:
        position, kind = rounded(data.points, covariance), _kinds(data)
        response, count = data.points.response, covariance.neighbours
        self.times: dict[int, tuple[int, Ordered]] = {}
        self._shared: tuple[Points, Integers, Errors, Variants] | None = None
        if covariance.shared_graph and search is Ordered and data.sd is None:
            self._share(data, position, kind, count)
        else:
            rank = site_ranks(position) if aligned else None

            def ordering(rows: Integers) -> Ordered:
                return search(position[rows], response[rows], count, None if rank is None else rank[rows])

            self._search_each(data, kind, ordering)
        self.points, self.rank = data.points[self.order], np.argsort(self.order)

    def blocks(self, data: Observations) -> Neighbourhoods:
        """The regressions of the rows that are `computed`."""
        if self._shared:
            return Neighbourhoods(*self._shared)
        require_neighbourhoods(len(self.computed), self.members.shape[1])
        return Neighbourhoods(self.points, self.members[self.computed], Errors.of(data, self.order))

    def _share(self, data: Observations, position: Floats, kind: Integers, neighbours: int) -> None:
        """Values at one site share their regression if the same neighbours are present."""
        what = f"the Vecchia approximation of {len(data):,} values"
        require(len(data) * 24.0 * (neighbours + 1), what, FIT_A_PART)
        first, response = ranks(kind)[0], data.points.response
        cells = Ordered(position[first], response[first], neighbours)
        table, cell = with_own([cells.preceding()], 0), np.argsort(cells.order)[kind]
        self.members, key = np.empty((len(data), table.shape[1]), np.intp), np.empty(len(data), np.intp)
        order, start, bits = [], 0, 1 << np.arange(table.shape[1])
        for time, rows in data.points.by_time.items():
            ordered = Ordered(position[rows], response[rows], neighbours, cell[rows])
            self.times[time] = start, ordered
            order.append(rows[ordered.order])
            own, index, span = cell[order[-1]], np.full(len(table) + 1, -1), slice(start, start + len(rows))
            index[own] = start + np.arange(len(rows))
            self.members[span] = index[table[own]]
            key[span], start = own << 32 | (self.members[span] >= 0) @ bits, span.stop
        self.order = np.concatenate(order)
        key, self.computed, self.source = np.unique(key, return_index=True, return_inverse=True)
        points = replace(data.points[first[cells.order]], time=np.zeros(len(first), np.intp), clock=None)
        self._shared = points, table, Errors(np.arange(len(first)), None), Variants(key >> 32, key % 2**32)

    def _search_each(
        self, data: Observations, kind: Integers, ordering: Callable[[Integers], Ordered]
    ) -> None:
        layouts: dict[bytes, tuple[int, Ordered, Integers]] = {}
        order, neighbours, sources, start = [], [], [], 0
        for time, rows in data.points.by_time.items():
            rows = rows[np.argsort(kind[rows])]
            if (key := kind[rows].tobytes()) not in layouts:
                ordered = ordering(rows)
                layouts[key] = start, ordered, ordered.preceding()
            first, ordered, preceding = layouts[key]
            self.times[time] = start, ordered
            order.append(rows[ordered.order])
            neighbours.append(np.where(preceding < 0, -1, preceding + start))
            sources.append(first + np.arange(len(rows)))
            start += len(rows)
        self.order, self.members = np.concatenate(order), with_own(neighbours, 0)
        self.computed, self.source = np.unique(np.concatenate(sources), return_inverse=True)


def with_own(neighbours: list[Integers], first: int) -> Integers:
    """Tables of neighbours one below another, with a last column that counts the rows from `first`."""
    members = np.full((sum(map(len, neighbours)), max(part.shape[1] for part in neighbours) + 1), -1)
    members[:, -1], start = first + np.arange(len(members)), 0
    for part in neighbours:
        members[start : start + len(part), -1 - part.shape[1] : -1] = part
        start += len(part)
    return members


def _kinds(data: Observations) -> Integers:
    """A number that values at different times share if they have the same covariances."""
    first, row = unique_rows(data.points.time, data.site, data.row)
    place = unique_rows(data.points.time[first], data.site[first])
    repeat = (np.arange(len(first)) - place[0][place[1]])[row]
    return unique_rows(data.points.distinct[1], repeat, *(() if data.sd is None else (data.sd,)))[1]


class Root:
    """K⁻¹ = A'A for the sparse triangular A = D^(-½) (I - B) of the regressions' weights and variances."""

    def __init__(self, members: Integers, source: Integers, regressions: Floats) -> None:
        self.members, self.source, self.regressions = members, source, regressions
        self.sd = np.sqrt(regressions[source, -1])[:, None]

    def whiten(self, columns: Floats) -> Floats:
        """A B."""
        return (columns - _weigh(self.members, self.source, self.regressions, columns)) / self.sd

    def transposed(self, columns: Floats) -> Floats:
        """A' B."""
        scaled = np.ascontiguousarray(columns / self.sd)
        return scaled - _spread(self.members, self.source, self.regressions, scaled)

    def colour(self, columns: Floats) -> Floats:
        """A⁻¹ B, which gives white noise the covariance K."""
        found = np.ascontiguousarray(columns * self.sd)
        # Summing in place is forward substitution, since neighbours come earlier.
        _add_neighbours(self.members, self.source, self.regressions, found, found)
        return found

    def inverse_diagonal(self) -> Floats:
        own = self.sd**-2
        return (own + _spread(self.members, self.source, self.regressions**2, own))[:, 0]

    @cached_property
    def entries(self) -> Floats:
        """Those of A, at the `members`."""
        entries = -self.regressions[self.source]
        entries[:, -1] = 1.0
        return entries / self.sd

    def pullback(self, columns: Floats, signs: Floats | float = 1.0, slope: Floats | None = None) -> Floats:
        """The gradient in the regressions of -(log|K| + Σ ± v'K⁻¹v) / 2, with any `slope` in A."""
        scaled = self.whiten(columns) / self.sd
        found = _products(self.members, self.source, len(self.regressions), scaled * signs, columns)
        found[:, -1] = np.bincount(self.source, dots(scaled * signs, scaled) - self.sd[:, 0] ** -2) / 2
        if slope is not None:
            in_variance = dots(slope, self.entries) / self.sd[:, 0] / 2
            found -= summing(self.source) @ (np.column_stack([slope[:, :-1], in_variance]) / self.sd)
        return found


def _weigh(members: Integers, source: Integers, regressions: Floats, columns: Floats) -> Floats:
    """Each row's weighted sum of its neighbours' rows of `columns`."""
    found, columns = np.zeros((len(members), columns.shape[1])), np.ascontiguousarray(columns)
    step = _ENTRIES // members.shape[1]
    in_parallel(
        lambda rows: _add_neighbours(members[rows], source[rows], regressions, columns, found[rows]),
        [slice(start, start + step) for start in range(0, len(members), step)],
    )
    return found


@compiled
def _add_neighbours(
    members: Integers, source: Integers, weights: Floats, columns: Floats, out: Floats
) -> None:
    # An absent neighbour reads the last row, with a weight of zero.
    for i in range(len(members)):
        own, neighbours = weights[source[i]], members[i]
        if columns.shape[1] >= 8:  # Wide enough for whole rows to pay.
            row = out[i]
            for j in range(len(own) - 1):
                weight, other = own[j], columns[neighbours[j]]
                for k in range(len(row)):
                    row[k] += weight * other[k]
            continue
        for k in range(columns.shape[1]):
            total = 0.0
            for j in range(len(own) - 1):
                total += own[j] * columns[neighbours[j], k]
            out[i, k] += total


@compiled
def _spread(members: Integers, source: Integers, weights: Floats, columns: Floats) -> Floats:
    """The transpose of `_weigh`."""
    found = np.zeros(columns.shape)
    for i in range(len(members)):
        own, neighbours, row = weights[source[i]], members[i], columns[i]
        for j in range(len(own) - 1):
            if neighbours[j] >= 0:
                weight, other = own[j], found[neighbours[j]]
                for k in range(len(row)):
                    other[k] += weight * row[k]
    return found


@compiled
def _products(members: Integers, source: Integers, size: int, left: Floats, right: Floats) -> Floats:
    """The inner product of each row of `left` with its neighbours' of `right`, summed by source."""
    found = np.zeros((size, members.shape[1]))
    for i in range(len(members)):
        for j in range(members.shape[1] - 1):
            if members[i, j] >= 0:
                total = 0.0
                for k in range(left.shape[1]):
                    total += left[i, k] * right[members[i, j], k]
                found[source[i], j] += total
    return found
