"""Warnings of rows that are not what they seem: copies, pooled layers, and sites or times split by a hair.

Each check leaves early on ordinary data, and otherwise reads a bounded part of them.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Integers, Observations
from bayeskrig.core.errors import warn
from bayeskrig.data.columns import find, listing
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.times import Clock

# The most repeated values, sites and times that are examined.
_VALUES, _SITES, _TIMES = 5000, 2000, 50_000
# Shares of the sites' spacing, each with the least number of pairs that close which chance does not give.
_HAIRS = {0.02: 3, 0.001: 1}


def warn_of_repeats(encoder: Encoder, table: pd.DataFrame, data: Observations) -> None:
    several, n_sites = len(encoder.responses) > 1, int(data.site.max()) + 1
    slot = data.points.time * len(encoder.responses) + data.points.response if several else data.points.time
    entries, cell = _repeated(slot, data.site, n_sites)
    copies = (x for j in range(len(encoder.responses)) for x in _copies(table, data, j, entries, cell))
    found = [*_pooled(encoder, table, data.row[entries], cell)] or [*islice(copies, 1)]
    found += [*_split_sites(encoder, table, data, slot, n_sites), *_split_times(encoder, table, data)]
    for message in found:
        warn(message)


def _repeated(slot: Integers, site: Integers, n_sites: int) -> tuple[Integers, Integers]:
    """Entries that share their cell, which is a response at a site and time, and a number for that cell."""
    if n_sites == len(site):
        return site[:0], site[:0]
    cell = slot * n_sites + site
    cell = cell if cell.max() < 8 * len(cell) else pd.factorize(cell)[0]
    filled = np.zeros(cell.max() + 1, bool)
    filled[cell] = True
    if np.count_nonzero(filled) == len(cell):
        return cell[:0], cell[:0]
    counts = np.bincount(cell)
    counts[counts == 1] = 0
    entries = np.flatnonzero(((counts > 0) & (np.cumsum(counts) - counts < _VALUES))[cell])[: 2 * _VALUES]
    return entries, cell[entries]


def _pooled(encoder: Encoder, table: pd.DataFrame, row: Integers, cell: Integers) -> Iterator[str]:
    """A dimension of an array, or a level of an index, that nothing in the model stands for."""
    used = set(find(encoder.columns, table.columns).values())
    for dim, names in table.attrs.get("dims", {}).items():
        if len(row) and dim in table and used.isdisjoint(names):
            layers = table[dim].iloc[row]
            if (layers.groupby(cell).nunique() > 1).any():
                yield (
                    f"the data's dimension {dim!r} ({listing(layers.drop_duplicates(), 3)}) is neither a "
                    "coordinate, the time nor in the formula, so its layers are pooled as repeated "
                    "measurements. Name it as one of those, or select one layer."
                )


def _copies(
    table: pd.DataFrame, data: Observations, j: int, entries: Integers, cell: Integers
) -> Iterator[str]:
    """Response j's values tie within cells far more often than they lie one step of their rounding apart.

    Limits and the commonest value, such as a zero, tie by their nature and do not count.
    """
    own = (data.points.response[entries] == j) & (data.side is None or data.side[entries] == 0)
    if not len(entries := entries[own]):
        return
    found = pd.DataFrame({"cell": cell[own], "value": data.values[entries], "row": data.row[entries]})
    # Where the data are few, all of them show how finely values are recorded.
    seen = pd.Series(data.values[data.points.response == j]) if len(data) <= _VALUES else found["value"]
    shares = seen.value_counts(normalize=True).sort_index()
    found["key"] = found["cell"] * (len(shares) + 1) + shares.index.get_indexer(found["value"])
    keys, counts = np.unique(found["key"], return_counts=True)
    near = np.sum(counts[1:] * counts[:-1] * (np.diff(keys) == 1))
    share = shares.to_numpy()[keys % (len(shares) + 1)]
    tied = (counts > 1) & ~((share == shares.max()) & (share > max(0.1, 2.5 / len(seen))))
    ties = np.sum(counts[tied] * (counts[tied] - 1) / 2)
    # Two values are equal by chance about as often as that value occurs elsewhere.
    chance = np.prod(np.maximum(share - counts / len(seen), 0)[tied]) * len(keys)
    if ties and ties > (3 + 30 / len(shares)) * near and chance < 0.01:
        same = found["row"][found["key"] == keys[tied][0]]
        yield (
            f"rows {listing(table.index[same])} have the same value at one site and time, as copies made by "
            f"a join do (at least {np.sum(counts[tied] - 1)} in all). "
            "They make the measurement error look too small. Unless they were measured apart, remove them "
            "with drop_duplicates on the model's columns."
        )


def _split_sites(
    encoder: Encoder, table: pd.DataFrame, data: Observations, slot: Integers, n_sites: int
) -> Iterator[str]:
    """Sites far closer than those that are measured together, and never measured together themselves."""
    site, position = data.site, data.points.position
    if not encoder.coords or (encoder.time is None and len(encoder.responses) == 1):
        return
    entry = np.empty(n_sites, np.int32)
    entry[site] = np.arange(len(site), dtype=np.int32)
    if n_sites > _SITES:
        distance = np.square(position.take(entry, axis=0) - position[len(site) // 2]).sum(axis=1)
        own = np.flatnonzero((distance <= np.partition(distance, _SITES)[_SITES])[site])
        site, slot = site[own], slot[own]
    numbers = np.unique(site) if n_sites > _SITES else np.arange(n_sites)
    together = position[entry[np.unique(site[slot == _commonest(slot)])]]
    if not 3 <= len(together) < len(numbers):
        return
    spacing = np.median(KDTree(together).query(together, 2)[0][:, 1])
    tree = KDTree(position[entry[numbers]])
    for share, least in _HAIRS.items():
        # Scattered sites have a hundred times the pairs within ten times the distance, and lines ten times.
        pairs, wider = (tree.query_pairs(k * share * spacing, output_type="ndarray") for k in (1, 10))
        if (close := len(pairs)) < max(least, len(wider) / 4):
            continue
        pairs = numbers[pairs[:100]]
        paired = np.isin(site, pairs)
        slots = pd.Series(slot[paired]).groupby(site[paired]).agg(set)
        apart = [pair for pair in pairs if slots[pair[0]].isdisjoint(slots[pair[1]])]
        if len(apart) >= max(least, len(pairs) / 2):
            both = entry[apart[0]]
            gap = np.linalg.norm(np.diff(data.points.position[both], axis=0))
            yield (
                f"rows {listing(table.index[data.row[both]])} are only {gap:.2g} apart among sites about "
                f"{spacing:.2g} apart, and are never measured together ({close} such close pairs). They "
                "count as different sites, also when sites are held out. If they are one station, give it "
                "one pair of coordinates."
            )
            return


def _split_times(encoder: Encoder, table: pd.DataFrame, data: Observations) -> Iterator[str]:
    """Times in tight clusters, far closer together than any one site is measured."""
    times, time = encoder.times, data.points.time
    if times is None or not Clock.suits(times) or time.max() >= len(times):  # Held-out rows may have others.
        return
    order = times.argsort()[:_TIMES]
    gaps = np.diff(clock := Clock(times.min())(times[order]))
    if gaps.min() > gaps.max() / 20:
        return
    busiest = np.flatnonzero(np.isin(order, time[data.site == _commonest(data.site)]))
    if len(busiest) < 2:
        return
    step = np.median(np.diff(clock[busiest]))
    tiny = gaps < step / 20
    cluster = np.r_[0, np.cumsum(~tiny)]
    tight = gaps[~tiny].size and np.mean(gaps[~tiny] > step / 2) > 0.9
    if tiny.any() and tight and np.bincount(cluster[1:], gaps * tiny).max() < step / 10:
        pair = order[tiny.argmax() :][:2]
        if not np.intersect1d(*(data.site[time == one] for one in pair)).size:
            where = table.index[data.row[[np.argmax(time == one) for one in pair]]]
            yield (
                f"column {encoder.time!r} holds {listing(times[pair])} in rows {listing(where)}, far closer "
                f"together than one site's times ({tiny.sum()} such pairs). They count as different times. "
                "If the sites' clocks differ, round the times to their usual step."
            )


def _commonest(labels: Integers) -> int:
    """In an even sample, whose prime stride no table's layout repeats."""
    return int(np.bincount(labels[:: 1 if len(labels) < 100_000 else 13]).argmax())
