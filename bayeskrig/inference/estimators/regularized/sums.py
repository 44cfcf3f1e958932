"""One pass over the data gives sums over sites, from which estimation, kriging and scoring all follow."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, sparse

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.inference.estimators.regularized.spectrum import ClosedForm, SampleMoments

type Functions = Callable[[Floats], Floats]
type SiteTable = Floats | sparse.csr_array

_CHUNK = 4096
# With gaps, every step of the search has a matrix for each time. Past this many values it takes fewer steps.
MANY_VALUES = 100_000


@dataclass(frozen=True, eq=False)
class ResponseTable:
    """One response's values, with a row per site and a column per time, and the fold of each site.

    `weights` is None if every value is there and equally precise. Otherwise it is zero at a gap, and
    elsewhere inversely proportional to the value's white variance. Both may be sparse, for sites that change
    from time to time. Fold -1 is never held out. If any site is a polygon, `points` has them all.
    """

    sites: Floats
    values: SiteTable
    fold: Integers
    weights: SiteTable | None = None
    points: Points | None = None

    def evaluate(self, basis: Functions, rows: Integers) -> Floats:
        if self.points is None:
            return basis(self.sites[rows])
        return self.points[rows].mean_of(lambda at: basis(at.coords))

    def chunks(self, fold: int) -> Iterator[Integers]:
        rows = np.flatnonzero(self.fold == fold)
        return (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))


@dataclass(frozen=True, eq=False)
class Sums:
    """F'F, F'Z, and for each response Σz², its number of values and its number of sites.

    F is block diagonal, and `owner` is the response of each column. With gaps or weights, `grams` holds
    F'W_tF for each time, and `gram` is that of the complete design, in which a site always has its
    greatest weight. Otherwise `grams` holds `gram` alone.
    """

    owner: Integers
    gram: Floats
    grams: Floats
    cross: Floats
    squares: Floats
    values: Floats
    sites: Floats

    @classmethod
    def of(cls, tables: Sequence[ResponseTable], bases: Sequence[Functions], fold: int) -> Self:
        """The sums over the sites of one fold."""
        parts = [_response_sums(table, basis, fold) for table, basis in zip(tables, bases, strict=True)]
        gram, grams, cross, *totals = zip(*parts, strict=True)
        owner = np.repeat(np.arange(len(gram)), [len(block) for block in gram])
        stacked = np.zeros((max(len(block) for block in grams), len(owner), len(owner)))
        for response, block in enumerate(grams):
            own = slice(*np.searchsorted(owner, [response, response + 1]))
            stacked[:, own, own] = block
        return cls(owner, linalg.block_diag(*gram), stacked, np.vstack(cross), *np.array(totals, float))

    def __add__(self, other: Self) -> Self:
        names = ("gram", "grams", "cross", "squares", "values", "sites")
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in names})

    def select(self, columns: Integers) -> Self:
        """The sums for some of the functions."""
        gram, grams = self.gram[np.ix_(columns, columns)], self.grams[:, columns[:, None], columns]
        return replace(self, owner=self.owner[columns], gram=gram, grams=grams, cross=self.cross[columns])

    def within(self, weights: Floats, owner: Integers) -> Self:
        """The sums for the functions F `weights`, which belong to the responses `owner`."""
        gram, grams = weights.T @ self.gram @ weights, weights.T @ self.grams @ weights
        return replace(self, owner=owner, gram=gram, grams=grams, cross=weights.T @ self.cross)

    @property
    def times(self) -> int:
        return self.cross.shape[1]

    @property
    def complete(self) -> bool:
        return len(self.grams) == 1

    @property
    def large(self) -> bool:
        return not self.complete and bool(self.values.sum() > MANY_VALUES / 2)

    def moments(self) -> SampleMoments:
        """The moments of S = ZZ'/T, for complete data."""
        second = self.cross @ self.cross.T / self.times
        return SampleMoments.of(self.gram, self.owner, second, self.squares / self.times, self.sites)

    def scores(self, factor: Floats, white: Floats) -> tuple[Floats, Floats]:
        """The mean (a column per time) and precision of η_t given z_t, where w_t = Λη_t and var(η_t) = I.

        As the white variance vanishes, the mean tends to the one given by the Moore-Penrose inverse of V.
        """
        floor = 1e-14 * self.squares.sum() / max(self.values.sum(), 1) + 1e-100
        scaled = factor / np.maximum(white, floor)[self.owner, None]
        precision = np.eye(factor.shape[1]) + scaled.T @ self.grams @ factor
        right = scaled.T @ self.cross
        if self.complete:
            return np.linalg.solve(precision[0], right), precision
        return np.linalg.solve(precision, right.T[:, :, None])[:, :, 0].T, precision

    def effects(self, fit: ClosedForm) -> Floats:
        """The EBLUP of w_t, a column per time: (2.8) by the Sherman-Morrison-Woodbury formula."""
        return fit.factor @ self.scores(fit.factor, fit.white)[0]

    def explained(self, effects: Floats) -> Floats:
        """F'W_tF w_t, a column per time."""
        if self.complete:
            return self.gram @ effects
        return (self.grams @ effects.T[:, :, None])[:, :, 0].T

    def squared_errors(self, effects: Floats) -> Floats:
        """Σ_t ‖z_t - F w_t‖² for each response."""
        change = (effects * (self.explained(effects) - 2 * self.cross)).sum(axis=1)
        return self.squares + np.bincount(self.owner, change, len(self.squares))


def _response_sums(
    table: ResponseTable, basis: Functions, fold: int
) -> tuple[Floats, Floats, Floats, float, int, int]:
    size, times = basis(table.sites[:1]).shape[1], table.values.shape[1]
    gram, cross = np.zeros((size, size)), np.zeros((size, times))
    grams = gram[None] if table.weights is None or times == 1 else np.zeros((times, size, size))
    squares, values, sites = 0.0, 0, 0
    for rows in table.chunks(fold):
        (functions, live), data = _nonzero(table.evaluate(basis, rows)), _dense(table.values[rows])
        block = np.ix_(live, live) if isinstance(live, np.ndarray) else (live, live)
        if table.weights is None:
            weighted, rooted = data, functions
            values += data.size
        else:
            weights = _dense(table.weights[rows])
            weighted, rooted = weights * data, functions * np.sqrt(weights.max(axis=1, keepdims=True))
            values += int(np.count_nonzero(weights))
            for time in range(times if times > 1 else 0):
                seen = np.flatnonzero(weights[:, time])
                grams[time][block] += (functions[seen].T * weights[seen, time]) @ functions[seen]
        gram[block] += rooted.T @ rooted
        cross[live] += functions.T @ weighted
        squares, sites = squares + float(np.vdot(weighted, data)), sites + len(rows)
    return gram, grams, cross, squares, values, sites


def _nonzero(functions: Floats) -> tuple[Floats, Integers | slice]:
    """The columns that are not all zero, and which they are. Sorted sites meet few local functions."""
    if functions[0].all() or (live := np.flatnonzero(functions.any(axis=0))).size > 0.7 * functions.shape[1]:
        return functions, slice(None)
    return functions.take(live, axis=1), live


def _dense(array: SiteTable) -> Floats:
    return array if isinstance(array, np.ndarray) else array.toarray()
