"""Which values each value, and each target, is conditioned on."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Points, group, unique_rows
from bayeskrig.core.jit import compiled
from bayeskrig.data.columns import Mask
from bayeskrig.terms.covariance import Covariance

_LEAF = 16
# Positions are rounded to this many steps across the data, so that the ties of a grid fall the same way
# whatever the units and the origin.
_STEPS = 2**24
# A target also takes this many times fewer neighbours from the data thinned this much, again and again.
_THINNING = 4
# Searches are made for this many points at once.
_CHUNK = 20_000


def max_min(position: Floats) -> Integers:
    """The exact order, from the point nearest the centre, in about n log n steps.

    A binary tree over runs of nearby points holds each node's bounding box and its farthest point. A new
    point can change only the nodes whose box is nearer to it than that farthest point is to the others.
    """
    nearby = KDTree(position).indices
    leaves = 1 << ((len(position) - 1) // _LEAF).bit_length()
    padded = np.pad(position[nearby], ((0, leaves * _LEAF - len(position)), (0, 0)), mode="edge")
    low, high = (_boxes(padded.reshape(leaves, _LEAF, -1), extreme) for extreme in (np.min, np.max))
    gaps = np.where(np.arange(len(padded)) < len(position), np.inf, -1.0)
    first = np.argmin(((position - position.mean(axis=0)) ** 2).sum(axis=1)[nearby])
    return nearby[_order(padded, low, high, gaps, int(first), len(position))]


def _boxes(runs: Floats, extreme: Callable[..., Floats]) -> Floats:
    """One corner of each node's box. The root is node 1, and node k has the children 2k and 2k + 1."""
    levels = [extreme(runs, axis=1)]
    while len(levels[0]) > 1:
        levels.insert(0, extreme(levels[0].reshape(-1, 2, runs.shape[2]), axis=1))
    return np.concatenate([levels[0], *levels])


@compiled
def _order(position: Floats, low: Floats, high: Floats, gaps: Floats, chosen: int, size: int) -> Integers:
    """`gaps` are squared distances to the nearest chosen point, and negative once a point is chosen."""
    leaves, order = len(low) // 2, np.empty(size, np.intp)
    widest, farthest = np.full(len(low), np.inf), np.zeros(len(low), np.intp)
    queue = np.ones(len(low), np.intp)
    for step in range(size):
        order[step], gaps[chosen], visited, queued = chosen, -1.0, 0, 1
        while visited < queued:
            node = queue[visited]
            visited += 1
            for child in range(2 * node, 2 * node + 2 * (node < leaves)):
                if _squared_distance(position, chosen, low, high, child) <= widest[child]:
                    queue[queued] = child
                    queued += 1
        for node in queue[:queued][::-1]:
            if node < leaves:
                child = 2 * node + (widest[2 * node + 1] > widest[2 * node])
                widest[node], farthest[node] = widest[child], farthest[child]
                continue
            widest[node] = -1.0
            for k in range((node - leaves) * _LEAF, (node - leaves + 1) * _LEAF):
                gaps[k] = min(gaps[k], _squared_distance(position, chosen, position, position, k))
                if gaps[k] > widest[node]:
                    widest[node], farthest[node] = gaps[k], k
        chosen = farthest[1]
    return order


@compiled
def _squared_distance(position: Floats, point: int, low: Floats, high: Floats, box: int) -> float:
    total = 0.0
    for axis in range(position.shape[1]):
        x = position[point, axis]
        total += max(low[box, axis] - x, x - high[box, axis], 0.0) ** 2
    return total


def rounded(points: Points, covariance: Covariance) -> Floats:
    domain, scale = covariance.domain, covariance.depth_scale
    position, extent = points.position - domain.sites.position.min(axis=0), domain.extent
    if scale != 1:
        position[:, -1] *= scale
        extent = max(domain.horizontal.extent, scale * domain.vertical.extent)
    return np.round(position * (_STEPS / (extent or 1.0)))


def site_ranks(position: Floats) -> Integers:
    """The place of each point's site in the max-min order of the distinct sites."""
    first, site = unique_rows(*position.T)
    return np.argsort(max_min(position[first]))[site]


class Ordered:
    """The values of one time in max-min order of their sites. Neighbours are ranks in it, or -1 for none.

    Each response has its own share of the neighbours, so that a dense one cannot crowd out a sparse one.
    The `rank` of each site may come from an order of more sites than these.
    """

    def __init__(
        self, position: Floats, response: Integers, neighbours: int, rank: Integers | None = None
    ) -> None:
        self.order = np.lexsort((response, site_ranks(position) if rank is None else rank))
        self.position, self.responses = position[self.order], group(response[self.order])
        self.share = max(-(-neighbours // len(self.responses)), neighbours // 3)

    def preceding(self) -> Integers:
        """Each value's nearest predecessors, in ascending order."""
        found = [_preceding(self.position, own, min(self.share, len(own))) for own in self.responses]
        return _packed(found)

    def around(self, targets: Floats) -> Integers:
        """Each target's nearest values, then the nearest that remain in ever thinner subsets of the data.

        Inside a large gap the nearest values all lie along one edge. The start of a max-min order covers
        the region evenly, so its nearest members surround the gap.
        """
        found = []
        for own, trees in zip(self.responses, self._trees, strict=True):
            taken = _nearest(trees[0], targets, min(self.share, len(own)))
            for tree in trees[1:]:
                taken = np.hstack([taken, _others(tree, targets, taken, -(-self.share // _THINNING))])
            found.append(np.where(taken < 0, -1, own[taken]))
        return _packed(found)

    @cached_property
    def _trees(self) -> list[list[KDTree]]:
        each = (self.position[own] for own in self.responses)
        return [[KDTree(sites[:size]) for size in _thinned(len(sites), self.share)] for sites in each]


class SameSite(Ordered):
    """For white terms: a value's only neighbours are the other responses at its site, which is exact."""

    def preceding(self) -> Integers:
        found = self.around(self.position)
        return _packed([np.where(found < np.arange(len(found))[:, None], found, -1)])

    def around(self, targets: Floats) -> Integers:
        each = (trees[0].query(targets, distance_upper_bound=2)[1] for trees in self._trees)
        return _packed([np.append(own, -1)[x, None] for own, x in zip(self.responses, each, strict=True)])


def _thinned(size: int, share: int) -> list[int]:
    sizes = [size]
    while sizes[-1] > _THINNING * share:
        sizes.append(sizes[-1] // _THINNING)
    return sizes


def _nearest(tree: KDTree, points: Floats, count: int) -> Integers:
    return tree.query(points, count)[1].reshape(len(points), count)


def _first(candidates: Integers, allowed: Mask, count: int) -> Integers:
    """The first `count` allowed candidates of each row."""
    chosen = np.argsort(~allowed, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(allowed, candidates, -1), chosen, axis=1)


def _others(tree: KDTree, targets: Floats, taken: Integers, count: int) -> Integers:
    """The nearest that are not yet taken."""
    candidates = _nearest(tree, targets, min(3 * count, tree.n))
    return _first(candidates, (candidates[:, :, None] != taken[:, None, :]).all(axis=2), count)


def _preceding(position: Floats, own: Integers, count: int) -> Integers:
    """For every value, the nearest of the values `own` that come before it.

    A tree of a slightly longer start of the order is searched, and more widely wherever too few are earlier.
    """
    earlier = np.searchsorted(own, np.arange(len(position)))
    found = np.where(np.arange(count) < earlier[:, None], own[:count], -1)
    size = count
    while size < len(own):
        start, size = size, min(size + size // 4 + count, len(own))
        tree = KDTree(position[own[:size]])
        stage = np.arange(*np.searchsorted(earlier, [start, size], "right"))
        for rows in np.array_split(stage, len(stage) // _CHUNK + 1):
            reach = count + count // 2 + 2
            while len(rows):
                candidates = _nearest(tree, position[rows], min(reach, size))
                chosen = _first(candidates, candidates < earlier[rows, None], count)
                found[rows] = own[chosen]
                rows, reach = rows[chosen[:, -1] < 0], 2 * reach
    return found


def _packed(parts: list[Integers]) -> Integers:
    """The parts side by side, each row ascending, without the columns that are absent throughout."""
    found = np.sort(np.hstack(parts), axis=1)
    return found[:, found.max(axis=0) >= 0]
