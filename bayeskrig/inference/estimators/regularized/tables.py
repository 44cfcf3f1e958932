"""From observations in long form to a table of sites by times for each response."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Integers, Observations, Points, ranks, unique_rows
from bayeskrig.inference.estimators.regularized.sums import ResponseTable, SiteTable


@dataclass(frozen=True, eq=False)
class Placement:
    """Where each value of one response goes in its table. A repeat at one site and time gets its own row."""

    members: Integers
    site: Integers
    coords: Floats
    row: Integers
    column: Integers
    times: int
    points: Points | None

    @classmethod
    def of(cls, observations: Observations, response: int, column: Integers) -> "Placement":
        members = np.flatnonzero(observations.points.response == response)
        first, row = ranks(observations.site[members])
        column, times = column[members], int(column.max()) + 1
        key = row * times + column
        if (np.diff(np.sort(key)) == 0).any():
            order = np.lexsort((observations.values[members], key))
            repeat = np.empty(len(key), np.intp)
            repeat[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
            first, row = unique_rows(row, repeat)
        chosen = members[first]
        points = observations.points
        polygons = None if points.nodes is None else points[chosen]
        return cls(members, observations.site[chosen], points.coords[chosen], row, column, times, polygons)

    @property
    def complete(self) -> bool:
        return len(self.members) == len(self.site) * self.times

    @cached_property
    def repeated(self) -> bool:
        """Whether some site is measured twice at one time."""
        return bool((np.diff(self.site) == 0).any())

    def table(self, values: Floats, fold: Integers, weights: Floats | None) -> ResponseTable:
        """From this response's values and weights, and the fold of every site."""
        if weights is None and not self.complete:
            weights = np.ones(len(values))
        spread = None if weights is None else self._spread(weights)
        return ResponseTable(self.coords, self._spread(values), fold[self.site], spread, self.points)

    def _spread(self, values: Floats) -> SiteTable:
        shape = len(self.site), self.times
        if 4 * len(values) < shape[0] * shape[1]:
            return sparse.csr_array((values, (self.row, self.column)), shape=shape)
        table = np.zeros(shape)
        table[self.row, self.column] = values
        return table
