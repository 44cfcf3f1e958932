"""One chain's state, and the sweep that updates it.

1. The coefficients and the values in the gaps, exactly, by kriging at the last draw.
2. The other parameters given the loadings and that full table, with the scores and any persistent field
   integrated out. That field is then drawn.
3. The loadings, by way of their scores.

Steps 2 and 3 cost little beside the first, so they are repeated.
"""

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.parameters import Params
from bayeskrig.inference.mcmc.factors.layout import Layout
from bayeskrig.inference.mcmc.factors.loadings import Levels, Loadings
from bayeskrig.inference.mcmc.factors.others import Others
from bayeskrig.inference.mcmc.gibbs.metropolis import Recent
from bayeskrig.kriging.engine import Kriging

# The rounds of steps 2 and 3, and the repeats of step 3 in each. Patterns that come and go need more rounds.
# Pinned ones are few, and cost little beside a kernel.
_REPEATS, _REPEATS_IF_PINNED = (4, 1), (2, 3)


class Sweeper:
    """`kriging` is that at the latest draw."""

    def __init__(self, layout: Layout, start: Params, rng: np.random.Generator) -> None:
        self.layout, self.params, self.rng = layout, dict(start), rng
        factors, space = layout.factors, layout.solver.covariance.space
        self._others = others = Others(layout, start)
        self.params |= others.block.params
        variance = start[factors.variance]
        matrix = factors.matrix(start[factors.entries], (layout.basis.shape[1], len(variance)))
        declared = next(p for p in space.free if p.name == factors.variance)
        self.loadings = Loadings(matrix, variance, declared, factors.diagonal is not None)
        self._rest, self._persistent = others.rest, others.persistent
        self._weighted = Recent(lambda _: self._weigh(), others.block.space.free)
        self._krige()
        regression = layout.solver.regression
        prior = regression.integrate(np.zeros((regression.rank + 1,) * 2), 0.0, "marginal")
        whitener = np.linalg.inv(prior.root)
        root = whitener @ layout.directions
        self._pull = root.T @ whitener
        self._prior = Levels(np.ascontiguousarray(layout.profiles), root.T @ root, self._pull @ prior.shift)

    def sweep(self, tuning: bool, restart: bool = False) -> None:
        """`restart` first moves the other parameters to about their mode."""
        factors, rng = self.layout.factors, self.rng
        shift, (table, outside) = self._shift, self._table
        rounds, updates = _REPEATS if factors.diagonal is None else _REPEATS_IF_PINNED
        for _ in range(rounds):
            moved = self._others.move(self._loadings(), table, outside, (tuning, restart), rng)
            self.params, restart = self.params | moved, False
            table, shift = self._move_loadings(table, shift, updates)
        entries = factors.parameter(self.loadings.matrix, rng)
        self.params = self.params | {factors.variance: self.loadings.variance, factors.entries: entries}
        self._krige()

    def scores(self) -> dict[str, Floats]:
        """A draw of the standard scores at the latest parameters, by the term's name if it reports them."""
        if not self.layout.reports_scores:
            return {}
        white, fresh = self._whiten(self._loadings()), self._whiten_fresh(self._table[0])
        precision = white.T @ white + np.eye(white.shape[1])
        return {self.layout.term.name: linalg.draw_gaussian(precision, white.T @ fresh, self.rng)}

    def adapt(self) -> None:
        self._others.block.adapt()

    def _krige(self) -> None:
        self.kriging = Kriging(self.layout.solver, self.params, "marginal")
        self._shift = self.kriging.draw_shifts(1, self.rng)[:, 0]
        self._table = self.layout.reduce(self._filled(self._shift))

    def _whiten(self, columns: Floats) -> Floats:
        return linalg.whiten(self._others.roots(self.params)[0], columns)

    def _whiten_fresh(self, table: Floats) -> Floats:
        """The table without a draw of any persistent field."""
        return self._whiten(table - self._draw_persistent(table))

    def _move_loadings(self, table: Floats, shift: Floats, updates: int) -> tuple[Floats, Floats]:
        """The coefficients move with them, and so does the table of residuals."""
        layout, (white, gram) = self.layout, self._weighted(self.params)
        products, moved = (
            np.hstack([gram, white.T @ self._whiten_fresh(table)]),
            np.zeros(len(layout.profiles)),
        )
        for _ in range(updates):
            change = self.loadings.update(products, self._levels(shift + layout.directions @ moved), self.rng)
            products[:, len(gram) :] -= (gram[:, layout.basis.shape[1] :] * change) @ layout.profiles
            moved += change
        return table - (layout.design * moved) @ layout.profiles, shift + layout.directions @ moved

    def _weigh(self) -> tuple[Floats, Floats]:
        """F whitened by A, and F'A⁻¹F, for F the basis beside the design's functions of the cells."""
        white = self._whiten(np.hstack([self.layout.basis, self.layout.design]))
        return white, white.T @ white

    def _levels(self, shift: Floats) -> Levels:
        """The prior of a change from these coefficients."""
        return self._prior._replace(information=self._prior.information - self._pull @ shift)

    def _loadings(self) -> Floats:
        return self.layout.basis @ self.loadings.scaled

    def _patterns(self) -> Floats:
        loadings = self._loadings()
        return loadings @ loadings.T

    def _filled(self, shift: Floats) -> Floats:
        """The residuals of a draw of the coefficients, with draws in the gaps."""
        kriging, layout, rng = self.kriging, self.layout, self.rng
        residual = kriging.regression.data @ np.append(1.0, -shift)[:, None]
        panel = layout.panel
        if not panel.gaps:
            return panel.spread(residual)[:, :, 0]
        within, persistent = self._rest(self.params) + self._patterns(), self._persistent(self.params)
        prior = layout.draw(self.params, within, rng)
        if persistent is not None:
            prior += self._draw(persistent)
        solved = panel.spread(kriging.factor.solve(residual - panel.gather(prior[:, :, None])))[:, :, 0]
        table = prior + layout.multiply(self.params, within, solved)
        if persistent is not None:
            table += persistent @ solved.sum(axis=1, keepdims=True)
        table[panel.cell, panel.slot] = residual[:, 0]
        return table

    def _draw(self, covariance: Floats) -> Floats:
        root = linalg.any_root(covariance)
        return root @ self.rng.standard_normal((root.shape[1], 1))

    def _draw_persistent(self, table: Floats) -> Floats | float:
        """By kriging the error of a draw from its prior. The cells' means hold all that is known of it."""
        if (persistent := self._persistent(self.params)) is None:
            return 0.0
        within = (self._rest(self.params) + self._patterns()) / table.shape[1]
        field = self._draw(persistent)
        error = table.mean(axis=1, keepdims=True) - field - self._draw(within)
        return field + persistent @ linalg.solve(linalg.cholesky(persistent + within), error)
