"""One chain's state, and the sweep that updates it.

1. The parameters that no block draws, by Metropolis steps, with the scores and any persistent field
   integrated out.
2. The coefficients with any random effects, the persistent field, and the values in the gaps.
3. Each conjugate term's own block, given that full table.

A covariance among stations is learnt from the residuals of its centre's regression, as in the point fit. The
coefficients are drawn given each M, and do not feed back into it: if they did, a huge level in the field and
its opposite in the regression would let the stations' regressions on their neighbours absorb lasting biases.
"""

from functools import partial

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.decay import compiled_decay
from bayeskrig.core.parameters import Params
from bayeskrig.inference.mcmc.gibbs.blocks import ConjugateBlock, Step, block_for
from bayeskrig.inference.mcmc.gibbs.layout import TableLayout
from bayeskrig.inference.mcmc.gibbs.metropolis import EFFORT, Metropolis, Phase, Recent
from bayeskrig.inference.mcmc.gibbs.others import Others
from bayeskrig.inference.mcmc.gibbs.table import FilledTable
from bayeskrig.inference.mcmc.gibbs.within import Within


class Sweeper:
    """`params` and the coefficients' `shift` are the latest draw. `filled` is from the layout."""

    def __init__(
        self, layout: TableLayout, filled: Floats, shift: Floats, start: Params, rng: np.random.Generator
    ) -> None:
        self.layout, self.rng, self.table = layout, rng, FilledTable(layout, filled, shift, start)
        self.solver = layout.effects.whole
        self._blocks = {name: block_for(layout, form, start) for name, form in layout.conjugate.items()}
        covariance, blocks = layout.solver.covariance, self._blocks.values()
        free = [p for p in covariance.space.free if all(p.name not in block.names for block in blocks)]
        lasting = {p.name for term in covariance.persistent for p in term.parameters()}
        fresh = [p.name for p in free if p.name not in lasting]
        dense = [name for block in blocks if block.loadings is None for name in block.names]
        self._rest, self._persistent = Recent(layout.rest, fresh), Recent(layout.persistent, lasting)
        self._dense = Recent(self._new_dense, fresh + dense)
        metropolis = Metropolis(free, start, 2 * EFFORT)
        self._others = Others(layout, metropolis, self._dense, self._persistent)
        self.params = {**start, **metropolis.params}

    @compiled_decay()
    def sweep(self, phase: Phase) -> None:
        for _ in range(max(block.rounds for block in self._blocks.values())):
            self.params |= self._others.move(self.params, self._loadings(), self.table, phase, self.rng)
            self.draw_table()
            for block in self._blocks.values():
                step = Step(self.params, self.table, partial(self._within, block), phase, self.rng)
                self.params |= block.update(step)
            phase = Phase(phase.tuning)

    def draw_table(self) -> None:
        """Step 2."""
        within, persistent = self._within(), self._persistent(self.params)
        white = self.layout.white(self.params)
        self.shift = self.table.draw_coefficients(within, persistent, white, self.rng)
        self.params |= self.table.variances
        if not self.layout.cut:
            self.table.shift = self.shift
        if persistent is not None:
            self.table.draw_field(within, persistent, self.rng)
        self.table.refill(within, white, self.rng)

    def coefficients(self) -> dict[str, Floats]:
        return self.layout.effects.reported(self.shift)

    def scores(self) -> dict[str, Floats]:
        """A joint draw of the standard scores of the patterns, by their terms' names."""
        ranks = {name: b.loadings.shape[1] for name, b in self._blocks.items() if b.loadings is not None}
        white = linalg.whiten(
            self._dense(self.params).root, np.hstack([self._loadings(), self.table.fresh()])
        )
        products = white[:, : (rank := sum(ranks.values()))].T @ white
        drawn = linalg.draw_gaussian(products[:, :rank] + np.eye(rank), products[:, rank:], self.rng)
        return dict(zip(ranks, np.split(drawn, np.cumsum(list(ranks.values()))), strict=False))

    def _new_dense(self, params: Params, without: ConjugateBlock | None = None) -> Within:
        """The covariance within a time, without the patterns."""
        others = (block.covariance(params) for block in self._blocks.values() if block is not without)
        return Within.sum([self._rest(params), *others])

    def _loadings(self, without: ConjugateBlock | None = None) -> Floats:
        each = [b.loadings for b in self._blocks.values() if b is not without and b.loadings is not None]
        return np.hstack([np.empty((len(self.table.field), 0)), *each])

    def _within(self, without: ConjugateBlock | None = None) -> Within:
        """The covariance within a time, of all or all but one block."""
        whole = without is None or without.loadings is not None
        dense = self._dense(self.params) if whole else self._new_dense(self.params, without)
        loadings = self._loadings(without)
        return Within.sum([dense, Within(loadings @ loadings.T) if loadings.size else None])
