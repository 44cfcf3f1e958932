"""The products Φ'D⁻¹Φ, Φ'D⁻¹Y and Y'D⁻¹Y at each time, for a white covariance D.

They are all that the likelihood needs of the data, and are linear in D⁻¹.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Integers, dots, group
from bayeskrig.kriging.solvers.white import WhiteBlocks


class CrossSums(NamedTuple):
    """Φ'D⁻¹Φ for each pattern, Φ'D⁻¹Y by time, function and column of Y, and Y'D⁻¹Y over all times."""

    grams: Floats
    cross: Floats
    square: Floats


class GapPattern(NamedTuple):
    """Times at which the same things were observed, with the same kinds of error.

    `members` has a row for each value and a column for each time, and `place` is each row's row of Φ.
    Entry (`i`, `j`) of their D⁻¹ is `precision[cell]`.
    """

    times: slice
    members: Integers
    place: Integers
    i: Integers
    j: Integers
    cell: Integers

    def weigh(self, precision: Floats, rows: Floats) -> Floats:
        """Their D⁻¹ B."""
        if len(self.i) == len(rows):
            return precision[self.cell, None] * rows
        return (sparse.coo_array((precision[self.cell], (self.i, self.j))) @ rows).reshape(rows.shape)


class Design:
    """The functions Φ at the distinct sites and responses, the data Y, and how they are laid out in time."""

    def __init__(
        self, features: Floats, place: Integers, time: Integers, data: Floats, white: WhiteBlocks
    ) -> None:
        self.features, self.place, self.data, self.white = features, place, data, white
        self.patterns = _patterns(place, time, white)
        self.times = np.concatenate([time[pattern.members[0]] for pattern in self.patterns])
        self.repeats = np.array([pattern.members.shape[1] for pattern in self.patterns])
        self.pattern_of = np.repeat(np.arange(len(self.patterns)), self.repeats)

    def project(self, columns: Floats) -> Floats:
        """Φ_t' B_t, by time, function and column."""
        parts = [np.tensordot(self.features[o.place], columns[o.members], (0, 0)) for o in self.patterns]
        return np.concatenate(parts, axis=1).transpose(1, 0, 2)

    def expand(self, effects: Floats) -> Floats:
        """Φ_t w_t at each observation, from w by time, function and column."""
        values = np.empty((len(self.place), effects.shape[2]))
        for pattern in self.patterns:
            functions = self.features[pattern.place]
            values[pattern.members] = np.tensordot(functions, effects[pattern.times], (1, 1))
        return values

    def products(self, precision: Floats) -> CrossSums:
        grams = []
        for pattern in self.patterns:
            functions = self.features[pattern.place]
            grams.append(functions.T @ pattern.weigh(precision, functions))
        weighted = self.white.weigh(precision, self.data)
        return CrossSums(np.array(grams), self.project(weighted), self.data.T @ weighted)

    def pullback(self, slopes: CrossSums) -> Floats:
        """The gradient in `precision`, given those in the products."""
        white = self.white
        left = self.expand(slopes.cross) + self.data @ slopes.square
        gradient = np.bincount(white.cell, dots(left[white.i], self.data[white.j]), white.cells)
        for pattern, slope in zip(self.patterns, slopes.grams, strict=True):
            functions = self.features[pattern.place]
            each = dots((functions @ slope)[pattern.i], functions[pattern.j])
            np.add.at(gradient, pattern.cell, each)
        return gradient

    def feature_pullback(self, precision: Floats, slopes: CrossSums) -> Floats:
        """The gradient in Φ, given those in the products."""
        gradient = np.zeros_like(self.features)
        weighted = self.white.weigh(precision, self.data)
        for pattern, slope in zip(self.patterns, slopes.grams, strict=True):
            rows = pattern.weigh(precision, self.features[pattern.place] @ (2 * slope))
            rows += np.tensordot(weighted[pattern.members], slopes.cross[pattern.times], ((1, 2), (0, 2)))
            np.add.at(gradient, pattern.place, rows)
        return gradient


class Sufficient:
    """The products for each entry of `precision` on its own, after which the data are not read again."""

    def __init__(self, design: Design) -> None:
        each = [design.products(unit) for unit in np.eye(design.white.cells)]
        self.shapes = [part.shape for part in each[0]]
        self.tables = [np.reshape(parts, (len(each), -1)) for parts in zip(*each, strict=True)]

    @staticmethod
    def affordable(design: Design) -> bool:
        """Whether D has few enough kinds of entry. Known errors that differ by row have too many."""
        size = design.white.cells * len(design.patterns) * design.features.shape[1] ** 2
        return design.white.cells <= 64 and size <= 5e7

    def products(self, precision: Floats) -> CrossSums:
        parts = zip(self.tables, self.shapes, strict=True)
        return CrossSums(*((precision @ table).reshape(shape) for table, shape in parts))

    def pullback(self, slopes: CrossSums) -> Floats:
        grams, cross, square = (table @ x.ravel() for table, x in zip(self.tables, slopes, strict=True))
        return grams + cross + square


def _patterns(place: Integers, time: Integers, white: WhiteBlocks) -> list[GapPattern]:
    """Rows are ordered as the blocks list them, so that the order of the user's table does not matter."""
    found: dict[int, list[tuple[tuple[Integers, ...], list[Integers]]]] = {}
    position = np.empty(len(place), np.intp)
    for entries in group(time[white.i]):
        i, j = white.i[entries], white.j[entries]
        members = i[i == j]
        position[members] = np.arange(len(members))
        key = place[members], position[i], position[j], white.cell[entries]
        similar = found.setdefault(int(key[0].sum() + key[3].sum()), [])
        same = next((times for other, times in similar if all(map(np.array_equal, key, other))), None)
        if same is None:
            similar.append((key, same := []))
        same.append(members)
    patterns, start = [], 0
    for shared, times in (entry for similar in found.values() for entry in similar):
        patterns.append(GapPattern(slice(start, start + len(times)), np.column_stack(times), *shared))
        start += len(times)
    return patterns
