"""L-fold cross-validation of the penalty, the basis and the bins: one decomposition per fold serves all τ."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.parallel.tasks import with_progress
from bayeskrig.inference.estimators.regularized.folds import Binned, Calibration, Split
from bayeskrig.inference.estimators.regularized.incomplete import binned_sums, cells
from bayeskrig.inference.estimators.regularized.spectrum import Spectrum
from bayeskrig.inference.estimators.regularized.sums import Functions, ResponseTable, Sums
from bayeskrig.terms.bases.thin_plate import FUNCTIONS_PER_SITE

# Penalties, as shares of the largest eigenvalue.
_PENALTIES = np.concatenate([[0.0], np.geomspace(1e-5, 1, 40, endpoint=False)])
# Sizes up to this cost little, and a field with no quadratic part gains nothing from the first few of them.
_ALWAYS_TRIED = 24


@dataclass(frozen=True, eq=False)
class BasisTrial:
    """One basis and binning: its spectrum on all the data, and the mean squared error of each penalty.

    It has a `calibration`, for the best penalty, if the knots are sites and v² is unknown.
    """

    size: int | None
    bins: int
    columns: Integers
    spectrum: Spectrum
    penalties: Floats
    errors: Floats
    held_out: float
    calibration: Calibration | None = None

    @cached_property
    def best(self) -> int:
        """The least penalty within one value's error (0.1% at most) of the best, at no higher rank.

        With few times the error hardly depends on τ, and its exact minimum can be at a τ so large that most
        of the field's variance is moved into v².
        """
        least = int(np.argmin(self.errors))
        rank = max(self.spectrum.rank(self.penalties[least]), 1)
        tied = np.flatnonzero(self.errors <= self.errors[least] * (1 + 1 / max(self.held_out, 1000)))
        return next((int(i) for i in tied if self.spectrum.rank(self.penalties[i]) <= rank), least)

    @property
    def error(self) -> float:
        return float(self.errors[self.best])

    @property
    def penalty(self) -> float:
        return float(self.penalties[self.best])


@dataclass(frozen=True, eq=False)
class BasisSearch:
    """The closed form for one choice of bases, a basis per response, with its folds.

    `nested` marks the bases of which only the leading functions may be kept. `noise` and `microscale` are
    each response's known σ² and v². `fold_bases` has the bases of the folds that do not share `bases`.
    Zero `bins` means no binning.
    """

    tables: Sequence[ResponseTable]
    bases: Sequence[Functions]
    nested: Sequence[bool]
    noise: Floats | None = None
    microscale: Floats | None = None
    fold_bases: Mapping[int, Sequence[Functions]] = field(default_factory=dict)

    def _parts(self, bases: Sequence[Functions]) -> dict[int, Sums]:
        folds = sorted({int(fold) for table in self.tables for fold in np.unique(table.fold)})
        return {fold: Sums.of(self.tables, bases, fold) for fold in folds}

    @cached_property
    def _splits(self) -> dict[int | None, Split]:
        """Without each fold, and without None, which trains on all the data."""
        shared = self._parts(self.bases)
        whole = reduce(add, shared.values())
        splits: dict[int | None, Split] = {None: Split(whole, whole)}
        for out in (fold for fold in shared if fold >= 0):
            parts = self._parts(self.fold_bases[out]) if out in self.fold_bases else shared
            splits[out] = Split(reduce(add, (part for f, part in parts.items() if f != out)), parts[out])
        return splits

    @property
    def sums(self) -> Sums:
        return self._splits[None].training

    def trials(self, bins: int, penalty: float | None) -> Iterator[BasisTrial]:
        """A trial for each size of the nested bases, until three in a row fail to improve on the best.

        The EM algorithm crawls with more functions than a time has values, so there one failure is enough.
        """
        splits = self._binned(bins) if bins else self._splits
        best, failures = np.inf, 0
        per_time = FUNCTIONS_PER_SITE * self.sums.values.min() / self.sums.times
        sizes = self._sizes(splits.values())
        # A large table supports the larger sizes, and each of them costs as much as all before it.
        sizes = sizes[(len(sizes) - 1) % 2 :: 2] if self.sums.large else sizes
        for size in with_progress(sizes, len(sizes) + 1, "Choosing the basis", guessed=True):
            if failures and not self.sums.complete and (size or 0) > per_time:
                return
            trial = self._trial(size, bins, splits, penalty)
            yield trial
            best, failures = (trial.error, 0) if trial.error < best else (best, failures + 1)
            if failures >= 3 and (size or 0) >= _ALWAYS_TRIED:
                return

    def _binned(self, bins: int) -> dict[int | None, Split]:
        sites = np.vstack([table.sites for table in self.tables])
        low, high = sites.min(axis=0), sites.max(axis=0)
        cell = [np.unique(cells(t.sites, low, high, bins), return_inverse=True)[1] for t in self.tables]
        found = {}
        for out, split in self._splits.items():
            bases = self.bases if out is None else self.fold_bases.get(out, self.bases)
            found[out] = replace(split, binned=Binned(*binned_sums(self.tables, bases, cell, out)))
        return found

    @property
    def _linear(self) -> int:
        return self.tables[0].sites.shape[1] + 1

    def _share(self, split: Split) -> Floats:
        """A fold with fewer knots has as many functions to a knot as the whole."""
        return split.sizes / self._splits[None].sizes

    def _sizes(self, splits: Iterable[Split]) -> Sequence[int | None]:
        """Sizes that grow by a factor of about √2 and leave a fifth of the training sites or bins spare."""
        if not any(self.nested):
            return [None]
        counts = [(s.binned.counts if s.binned else s.training.sites) / self._share(s) for s in splits]
        room = np.minimum(FUNCTIONS_PER_SITE * np.min(counts, axis=0), self._splits[None].sizes)
        largest = max(int(room[list(self.nested)].min()), 1)
        return sorted({min(round(self._linear * 2 ** (step / 2)), largest) for step in range(20)})

    def _columns(self, split: Split, size: int | None) -> Integers:
        owner, size = split.training.owner, size or 0
        order = np.arange(len(owner)) - np.searchsorted(owner, owner)
        kept = np.maximum(np.round(size * self._share(split)), min(size, self._linear))
        return np.flatnonzero(~np.array(self.nested)[owner] | (order < kept[owner]))

    def _trial(
        self, size: int | None, bins: int, splits: dict[int | None, Split], penalty: float | None
    ) -> BasisTrial:
        columns = self._columns(splits[None], size)
        whole = self._spectrum(splits[None].select(columns))
        held = (split for out, split in splits.items() if out is not None)
        folds = [split.select(self._columns(split, size)).estimable() for split in held]
        paths = [self._spectrum(fold) for fold in folds]
        penalties = _penalties(whole, [whole, *paths]) if penalty is None else np.array([penalty])
        penalties = penalties[:: 4 if self.sums.large else 1]
        errors = np.zeros(len(penalties))
        for fold, path in zip(folds, paths, strict=True):
            errors += [fold.squared_errors(path.at(tau)).sum() for tau in penalties]
        count = sum(fold.test.values.sum() for fold in folds)
        trial = BasisTrial(size, bins, columns, whole, penalties, errors / (count or np.nan), count)
        if not self.fold_bases or self.microscale is not None:
            return trial
        return replace(trial, calibration=Calibration.of(folds, [path.at(trial.penalty) for path in paths]))

    def _spectrum(self, split: Split) -> Spectrum:
        return Spectrum(split.moments(self.noise), self.noise, self.microscale)


def _penalties(whole: Spectrum, paths: Iterable[Spectrum]) -> Floats:
    """Zero, a geometric grid below d_1, and a τ at which M vanishes in every fold as well."""
    grid = _PENALTIES * whole.eigenvalues.max(initial=0)
    return np.unique([*grid, max(path.eigenvalues.max(initial=0) for path in paths)])
