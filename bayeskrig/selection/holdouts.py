"""The ways to hold data out, one for each task: new sites, gaps at known sites, and the future."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import linalg

from bayeskrig.core import validation
from bayeskrig.core.arrays import Integers
from bayeskrig.core.errors import InputError, warn
from bayeskrig.data import labels
from bayeskrig.data.columns import Mask, aligned, pick, rows
from bayeskrig.inference.folds import cloud_patches, future_folds, outage_folds, region_folds, site_folds
from bayeskrig.kriging.bound import BoundModel

HOLDOUTS = ("sites", "gaps", "future")
# The fewest times that the first forecast is fitted to, and the most that are forecast: each is a pass over
# its whole past.
_SHORTEST_PAST, _MOST_FORECASTS = 5, 60
# With fewer, a patch would be a cell or two.
_FEWEST_CELLS = 200


@dataclass(frozen=True, eq=False)
class Holdout:
    """The `fold` of each row of the model's table, or -1 if it is never held out.

    Forecasts also have each row's `time`. Errors of observations with one `cluster` are taken as dependent.
    `names` are the labels of the user's own folds.
    """

    kind: str
    fold: Integers
    cluster: Integers
    time: Integers | None = None
    names: pd.Index | None = None

    @classmethod
    def of(cls, model: BoundModel, kind: str, folds: Any, blocked: bool, rng: Generator) -> Self:
        validation.one_of("holdout", kind, HOLDOUTS)
        if not (isinstance(folds, str) or np.ndim(folds)):
            return cls._dealt(model, kind, folds, blocked, rng)._predictable(model)
        if blocked or kind != "sites":
            raise InputError("folds of your own say what is held out. Leave holdout and blocked out.")
        fold, names = _labelled(model, folds)
        return cls(kind, fold, model.recorded.site, names=names)._predictable(model)

    @classmethod
    def _dealt(cls, model: BoundModel, kind: str, folds: int, blocked: bool, rng: Generator) -> Self:
        validation.count("folds", folds, 2)
        if blocked and kind != "sites":
            raise InputError(f'blocked holds out regions, so it needs holdout="sites", not {kind!r}.')
        data, (fold, time) = model.recorded, np.full((2, len(model.table)), -1)
        if kind == "future":
            time[data.row], fold[data.row] = data.points.time, _future(model, folds)
            return cls(kind, fold, data.points.time, time)
        if kind == "gaps" and (index := cell_index(model)) is not None:
            fold[data.row] = (patch := cloud_patches(index, data.points.time, 2 * folds, rng)) % folds
            return cls(kind, fold, patch)
        fold[data.row] = _sites(model, folds, blocked, rng) if kind == "sites" else _gaps(model, folds, rng)
        return cls(kind, fold, data.site)

    def _predictable(self, model: BoundModel) -> Self:
        """Without holding out the rows that the others cannot predict. Forecasts go without them."""
        row, lost = model.observations.row, np.zeros(len(self.fold), bool)
        for fold in range(self.folds):
            lost[row[_unpredictable(model, self.training(fold)[row]) & (self.fold[row] == fold)]] = True
        if lost.any():
            cause = "have a level of a factor, or a combination of covariates, that the other folds lack"
            if lost[self.fold >= 0].all():
                raise InputError(f"all the rows to be held out {cause}. Write the factor as (1|factor).")
            warn(f"{rows(model.table, lost)} {cause}, so they were not held out, and are not in the scores.")
            self.fold[lost] = -1
            if self.time is not None:
                self.time[lost] = -1
        return self

    @property
    def folds(self) -> int:
        return int(self.fold.max()) + 1

    def seeded(self, rng: Generator) -> list[tuple[int, int]]:
        """The number of each fold that holds any row, with a seed for it."""
        return [x for x in enumerate(rng.integers(2**62, size=self.folds).tolist()) if x[0] in self.fold]

    def training(self, fold: int) -> np.ndarray:
        """The rows that a fold's model is fitted to."""
        return self.fold != fold if self.time is None else (self.fold < fold) & (self.time >= 0)

    def steps(self, fold: int) -> list[tuple[np.ndarray | None, np.ndarray]]:
        """The rows to condition on, if not those of training, and the rows to predict from them."""
        if self.time is None:
            return [(None, self.fold == fold)]
        times = np.unique(self.time[self.fold == fold])
        return [((self.time >= 0) & (self.time < now), self.time == now) for now in times]

    def describe(self, fold: int) -> str:
        if self.names is not None:
            return f"without the rows of the fold {self.names[fold]!s}"
        what = {"sites": "sites", "gaps": "gaps", "future": "times from the start"}[self.kind]
        return f"without the {what} of fold {fold + 1} of {self.folds}"


def _labelled(model: BoundModel, folds: Any) -> tuple[Integers, pd.Index]:
    """Each row's number among the user's labels, or -1 if it has no label or no value, and those labels."""
    table = model.table
    if not isinstance(folds, str) and np.shape(folds) != (len(table),):
        raise InputError(
            f"folds has the shape {np.shape(folds)}, but takes a number, a column's name, or a label for "
            f"each of the data's {len(table)} rows."
        )
    column = pick(table, [folds])[folds] if isinstance(folds, str) else pd.Series(aligned(folds, table))
    column = column.where(np.isin(np.arange(len(table)), model.observations.row))
    fold = labels.match(column, names := labels.distinct(column))[0]
    if not len(names) or (fold[model.observations.row] == 0).all():
        raise InputError("folds leaves no rows to hold out, or none to fit to. Give two labels or more.")
    return fold, names


def _unpredictable(model: BoundModel, training: Mask) -> Mask:
    """The observations that need a coefficient, or a second level of a group, that these do not have."""
    data = model.observations
    design = data.design / np.linalg.norm(data.design, axis=0)
    found = np.zeros(len(data), bool)
    if design.size:
        free = linalg.null_space(np.linalg.qr(design[training], mode="r"), 1e-11)
        found = np.linalg.norm(design @ free, axis=1) > 1e-7 * np.linalg.norm(design, axis=1)
    for encoded in data.points.effects.values():
        if len(seen := np.unique(encoded[training & encoded[:, 1:].any(axis=1), 0])) < 2:
            found |= ~np.isin(encoded[:, 0], seen) & encoded[:, 1:].any(axis=1)
    return found


def _sites(model: BoundModel, folds: int, blocked: bool, rng: Generator) -> Integers:
    sites = model.covariance.domain.sites
    if folds > len(sites):
        raise InputError(f"folds is {folds}, but the data have {len(sites)} sites. Use at most that many.")
    if blocked:
        return region_folds(sites.plane, folds, rng)[model.recorded.site]
    return site_folds(len(sites), folds, rng.permutation(len(sites)).argsort())[model.recorded.site]


def cell_index(model: BoundModel) -> Integers | None:
    """Each value's row and column, if the sites are the cells of a grid that is large enough for clouds."""
    grid, domain, data = model.encoder.grid, model.covariance.domain, model.recorded
    if len(domain.sites) < _FEWEST_CELLS or domain.n_dims < 2 or not model.encoder.coords:
        return None
    if grid and len(grid.dims) > 1:
        return np.column_stack(np.unravel_index(grid.cell_of(data.row), grid.shape))
    return np.column_stack(domain.lattice.cell)[data.site] if domain.lattice else None


def _gaps(model: BoundModel, folds: int, rng: Generator) -> Integers:
    _require_times(model, "gaps", folds, f"one for each of the {folds} folds")
    site = model.recorded.site
    fold = outage_folds(site, model.recorded.points.time, folds, rng)
    if len(np.unique(fold[fold >= 0])) < folds:
        raise InputError(
            f'holdout="gaps" needs sites that were measured at several times, but '
            f'{len(set(site[fold >= 0]))} of the {site.max() + 1} were. Use holdout="sites".'
        )
    return fold


def _future(model: BoundModel, folds: int) -> Integers:
    """The last third of the times, in a consecutive part for each fold."""
    reason = f"{_SHORTEST_PAST} to fit to, and one to forecast in each of the {folds} folds"
    times = _require_times(model, "future", _SHORTEST_PAST + folds, reason)
    ahead = max(min(times // 3, _MOST_FORECASTS, times - _SHORTEST_PAST), folds)
    return future_folds(model.recorded.points.time, ahead, folds)


def _require_times(model: BoundModel, kind: str, least: int, reason: str) -> int:
    if (times := model.covariance.domain.n_times) < least:
        way = "Name the column of times with time=..., or use" if model.encoder.time is None else "Use"
        raise InputError(
            f'holdout="{kind}" needs at least {least} times ({reason}), but the data have {times}. '
            f'{way} holdout="sites".'
        )
    return times
