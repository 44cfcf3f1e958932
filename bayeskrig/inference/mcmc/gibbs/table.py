"""The table of cells × times with its gaps filled in, whose likelihood needs no work for each time.

With A the covariance within a time and P that of the persistent terms, the cells' means over T times have
the covariance P + A / T, and the departures from those means depend on A alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import bandwidth, blas

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.compiled_linalg import draw_in_place, upper_cholesky
from bayeskrig.core.jit import compiled
from bayeskrig.core.parameters import Params
from bayeskrig.inference.mcmc.gibbs.layout import Projected, TableLayout
from bayeskrig.inference.mcmc.gibbs.loadings import Levels
from bayeskrig.inference.mcmc.gibbs.within import Within
from bayeskrig.kriging.solvers.replicates import gaps_of


class _Gaps(NamedTuple):
    """The missing entries, time by time. The times that miss the same cells are `alike`, up to an end."""

    cells: Integers
    times: Integers
    ends: Integers
    alike: Integers

    @classmethod
    def of(cls, gaps: list[tuple[Integers, Integers]]) -> "_Gaps":
        entries = [np.reshape(np.meshgrid(cells, times), (2, -1)) for cells, times in gaps]
        ends, alike = np.cumsum([part.shape[1] for part in entries]), [len(times) for _, times in gaps]
        cells, times = np.hstack(entries)
        return cls(cells, times, ends, np.array(alike))


class FilledTable:
    """The values with their gaps filled, the coefficients' `shift`, and the persistent `field`."""

    def __init__(self, layout: TableLayout, filled: Floats, shift: Floats, params: Params) -> None:
        self._layout, self.shift = layout, shift
        self._shape, self._data = filled.shape, np.array(filled, order="F")
        flat = self._data.reshape(len(filled), -1, order="F")
        self._inside, self._outside = (
            np.asfortranarray(part(flat)) for part in (layout.inside, layout.outside)
        )
        self.field, self._beyond = np.zeros(len(self._inside)), self._gram_outside()
        self._gaps = _Gaps.of(gaps) if (gaps := gaps_of(layout.missing)) else None
        self._sparse = np.flatnonzero(layout.missing.mean(axis=1) > 0.5)
        self._set_prior(params)

    def _set_prior(self, variances: Params) -> None:
        """`variances` has those of the formula's random effects."""
        effects = self._layout.effects
        self.variances = {p.name: variances[p.name] for p in effects.space.parameters}
        prior = effects.integrate(np.zeros((len(self.shift) + 1,) * 2), variances)
        whitener = np.linalg.inv(prior.root)
        root = whitener @ self._layout.separable.directions
        self._prior = prior.shift, root.T @ root, root.T @ whitener

    def levels(self, count: int) -> Levels:
        """The prior of a change in the first `count` separable coefficients."""
        (mean, precision, pull), profiles = self._prior, self._layout.separable.profiles
        return Levels(profiles[:count], precision[:count, :count].copy(), pull[:count] @ (mean - self.shift))

    def residual(self) -> Floats:
        """In the layout's coordinates, with the persistent field still in it."""
        return self._combined(self._inside)

    def fresh(self) -> Floats:
        """The residual without that field."""
        return self.residual() - self.field[:, None]

    def squares_outside(self) -> float:
        contrast = np.append(1.0, -self.shift)
        return float(contrast @ self._beyond @ contrast)

    def _gram_outside(self) -> Floats:
        outside = self._by_column(self._outside)
        return outside.T @ outside

    def _combined(self, part: Floats) -> Floats:
        return (self._by_column(part) @ np.append(1.0, -self.shift)).reshape(-1, self._shape[1], order="F")

    def _by_column(self, part: Floats) -> Floats:
        return part.reshape(-1, self._shape[2], order="F")

    def draw_coefficients(
        self, within: Within, persistent: Floats | None, white: float, rng: np.random.Generator
    ) -> Floats:
        """A shift, with the persistent field integrated out. The effects' variances are moved first."""
        (_, times, width), gram, departures = self._shape, self._beyond / white, self._inside
        if persistent is not None:
            table = departures.reshape(-1, times, width, order="F")
            means = table.mean(axis=1, keepdims=True)
            departures = (table - means).reshape(len(table), -1, order="F")
            means = linalg.whiten(root_of_means(within, persistent, times), means[:, 0])
            gram += means.T @ means
        departures = self._by_column(within.whiten(departures))
        gram, effects = gram + departures.T @ departures, self._layout.effects
        if moved := effects.move(gram, self.variances, rng):
            self._set_prior(moved)
        found = effects.integrate(gram, self.variances)
        return found.shift + found.root @ rng.standard_normal(len(found.shift))

    def draw_field(self, within: Within, persistent: Floats, rng: np.random.Generator) -> None:
        """By kriging the error of a draw from its prior."""
        root = linalg.any_root(persistent)
        field, times = root @ rng.standard_normal(root.shape[1]), self._shape[1]
        rest = within.root @ rng.standard_normal(len(field)) / np.sqrt(times)
        solved = linalg.solve(
            root_of_means(within, persistent, times), self.residual().mean(axis=1) - field - rest
        )
        self.field = field + blas.dsymv(1.0, persistent.T, solved, lower=True)
        if len(self._sparse) and len(root) == root.shape[1] and bandwidth(root)[1] == 0:
            self._move_with_gaps(within, root, rng)

    def _move_with_gaps(self, within: Within, root: Floats, rng: np.random.Generator) -> None:
        """Move the field at cells that are mostly gaps together with those gaps, which would hold it."""
        cells, seen = self._sparse, 1.0 - self._layout.missing[self._sparse]
        own = np.zeros((len(root), len(cells)))
        own[cells, np.arange(len(cells))] = 1
        prior, white = linalg.solve(root, own), within.whitener[:, cells]
        slope = np.vecdot(seen, white.T @ within.whiten(self.fresh()))
        precision = prior[cells] + white.T @ white * (seen @ seen.T)
        change = linalg.draw_gaussian(precision, slope - self.field @ prior, rng)
        self._data[cells, :, 0] += (1 - seen) * change[:, None]
        self.field = self.field + own @ change

    def refill(self, within: Within, white: float, rng: np.random.Generator) -> None:
        """Draw the gaps anew, given the coefficients and the persistent field."""
        if self._gaps is None:
            return
        (cells, times, ends, alike), layout = self._gaps, self._layout
        solved, noise = within.solve(-self.fresh()), rng.standard_normal(len(cells))
        if not isinstance(layout, Projected):
            _draw_gaps(within.precision, cells, ends, alike, change := solved[cells, times], noise)
            self._data[cells, times, 0] += change
            return
        # Drawing the white noise given the table, and then anew in the gaps, needs no matrix over those.
        root = linalg.any_root(white * (np.eye(len(solved)) - white * within.precision))
        errors = layout.span @ (root @ rng.standard_normal((root.shape[1], solved.shape[1])) - white * solved)
        errors += self._combined(self._outside)
        self._data[cells, times, 0] += np.sqrt(white) * noise - errors[cells, times]
        values = self._data[:, :, 0]
        self._inside[:, : values.shape[1]], self._outside[:, : values.shape[1]] = (
            layout.inside(values),
            layout.outside(values),
        )
        self._beyond = self._gram_outside()


def root_of_means(within: Within, persistent: Floats, times: int) -> Floats:
    """The lower Cholesky factor of P + A / T. What lies above its diagonal is not to be read."""
    return upper_cholesky(persistent, np.divide(within.matrix, times, order="C")).T


@compiled
def _draw_gaps(
    precision: Floats, cells: Integers, ends: Integers, alike: Integers, information: Floats, noise: Floats
) -> None:
    """Turn the `information` of each time's gaps into a draw, given the upper triangle of A⁻¹."""
    start = 0
    for which, end in enumerate(ends):
        size = (end - start) // alike[which]
        gaps, block = cells[start : start + size], np.empty((size, size))
        for i in range(size):
            row = precision[gaps[i]]
            for j in range(i, size):
                block[i, j] = row[gaps[j]]
        root = upper_cholesky(block)
        for at in range(start, end, size):
            draw_in_place(root, information[at : at + size], noise[at:])
        start = end
