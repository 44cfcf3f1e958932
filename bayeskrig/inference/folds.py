"""Folds for each task: new sites, gaps at known sites, and the future. Fold -1 is never held out."""

from dataclasses import replace

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Observations, group, unique_rows
from bayeskrig.data.columns import Mask


def site_folds(sites: int, folds: int, order: Integers) -> Integers:
    """Each site's fold, dealt in turn to the sites in `order`. The others stay in training."""
    fold = np.full(sites, -1, np.intp)
    fold[order] = np.arange(len(order)) % folds
    return fold


def region_folds(plane: Floats, folds: int, rng: np.random.Generator) -> Integers:
    """Compact regions with nearly equal numbers of sites, by halving along a long direction in turn."""
    if folds == 1:
        return np.zeros(len(plane), np.intp)
    centred = plane - plane.mean(axis=0)
    order = np.argsort(centred @ (centred.T @ centred @ rng.standard_normal(plane.shape[1])), kind="stable")
    first, second = np.split(order, [len(order) * (folds // 2) // folds])
    region = np.empty(len(plane), np.intp)
    region[first] = region_folds(plane[first], folds // 2, rng)
    region[second] = folds // 2 + region_folds(plane[second], folds - folds // 2, rng)
    return region


def gap_folds(
    site: Integers, time: Integers, folds: int, rng: np.random.Generator, longest: int = 12
) -> Integers:
    """Each site's times in runs, with a start of its own, dealt to the folds in an order of its own.

    Past about twelve times, a longer run tells no more: its middle has forgotten both ends.
    """
    sites, length = int(site.max()) + 1, int(np.clip((time.max() + 1) // (2 * folds), 1, longest))
    run = (time + rng.integers(length, size=sites)[site]) // length
    fold = rng.permuted(np.tile(np.arange(folds), (sites, 1)), axis=1)[site, run % folds]
    return _at_known_sites(site, fold)


def outage_folds(site: Integers, time: Integers, folds: int, rng: np.random.Generator) -> Integers:
    """Runs whose lengths are drawn from those of the sites' own outages, if those take 2% of the record."""
    times = int(time.max()) + 1
    cells = np.unique(cell := site * times + time)
    lengths = (np.diff(cells) - 1)[np.diff(cells // times) == 0]
    lengths = np.minimum(lengths[lengths > 0], max(times // (2 * folds), 1))
    if len(lengths) < folds or lengths.sum() < 0.02 * len(cells):
        return gap_folds(site, time, folds, rng)
    ends = rng.choice(lengths, int(2 * cells[-1] / lengths.mean()) + 100).cumsum()
    # No run is in the fold of the one before, which would join the two.
    dealt = rng.integers(1, folds, len(ends) + 1).cumsum() % folds
    return _at_known_sites(site, dealt[np.searchsorted(ends, cell, "right")])


def cloud_patches(index: Integers, time: Integers, least: int, rng: np.random.Generator) -> Integers:
    """A number for each value's patch, from its cell's `index` in a row. Each time has `least` or more.

    Patches are the cells nearest to random centres, with warped edges. They are as deep as the data's own
    gaps: the mean distance to the edge of a disc is a third of its radius.
    """
    images, ever = group(time), np.zeros(index.max(axis=0) + 1, bool)
    ever[tuple(index.T)], depths = True, []
    for rows in images[:: len(images) // 20 + 1]:
        hidden = np.ones(ever.shape, bool)
        hidden[tuple(index[rows].T)] = False
        # A single image cannot tell land from cloud.
        depths.append(ndimage.distance_transform_edt(hidden)[hidden & (ever | (len(images) == 1))])
    depth = np.concatenate(depths)
    area = np.pi * (3 * depth.mean()) ** 2 if len(depth) else ever.sum() / (4 * least)
    patch, start = np.empty(len(time), np.intp), 0
    for rows in images:
        count = min(max(round(len(rows) / area), least), len(rows))
        size, places = np.sqrt(len(rows) / count), index[rows].astype(float)
        for wave in size / 4, size / 10:
            angles = places @ rng.standard_normal((index.shape[1],) * 2) / wave
            places += wave / 2 * np.sin(angles + rng.uniform(0, 7, index.shape[1]))
        patch[rows] = start + KDTree(rng.choice(places, count, replace=False)).query(places)[1]
        start += count
    return patch


def _at_known_sites(site: Integers, fold: Integers) -> Integers:
    """A site whose values all fall in one fold would be a new site there."""
    return np.where(np.bincount(site[unique_rows(site, fold)[0]])[site] > 1, fold, -1)


def future_folds(time: Integers, ahead: int, folds: int = 1) -> Integers:
    """The last times, `ahead` in number, in a consecutive part for each fold."""
    return np.maximum((time - (time.max() + 1 - ahead)) * folds // ahead, -1)


def some_times(observations: Observations, size: int) -> Observations:
    """Whole times that hold about `size` values, or else three. Golden steps avoid any season."""
    counts = np.bincount(observations.points.time)
    order = np.flatnonzero(counts)
    order = order[np.argsort(order * (np.sqrt(5) - 1) / 2 % 1)]
    left_out = order[max(np.searchsorted(counts[order].cumsum(), size) + 1, 3) :]
    held = np.isin(observations.points.time, left_out)
    return split(observations, held)[0] if held.any() else observations


def split(observations: Observations, held: Mask) -> tuple[Observations, Observations]:
    """The training and the held-out observations, with the columns of the design that the first can estimate.

    A factor's level may occur only in what is held out.
    """
    if (design := observations.design[~held]).size:
        lengths = np.linalg.norm(design, axis=0)
        _, triangle, order = linalg.qr(design / np.where(lengths, lengths, 1), mode="economic", pivoting=True)
        kept = np.sort(order[: np.sum(np.abs(triangle.diagonal()) > 1e-9)])
        observations = replace(observations, design=observations.design[:, kept])
    return observations[~held], observations[held]
