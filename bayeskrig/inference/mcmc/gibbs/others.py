"""The parameters that no block draws, given the conjugate terms and a full table.

The scores and any persistent field are integrated out. With such a field, the table falls into two
independent Gaussian samples: the cells' means, and the departures from them. The coefficients of covariates
that are constant over time trade off against that field, and so are integrated out with it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.parameters import Params
from bayeskrig.inference.mcmc.gibbs.layout import TableLayout
from bayeskrig.inference.mcmc.gibbs.metropolis import Metropolis, Phase, Recent
from bayeskrig.inference.mcmc.gibbs.table import FilledTable, root_of_means
from bayeskrig.inference.mcmc.gibbs.within import Within


class _Sample(NamedTuple):
    """Loadings L beside values, which have the sum of squares of `size` draws from Normal(0, A + L L')."""

    columns: Floats
    rank: int
    size: int

    def log_density(self, root: Floats) -> float:
        """Up to a constant, from the Cholesky factor of A."""
        white = linalg.whiten(root, self.columns)
        deviance = self.size * linalg.log_determinant(root) + np.square(white[:, self.rank :]).sum()
        if self.rank:
            inner, explained = self._scores(white[:, : self.rank].T @ white)
            deviance += self.size * linalg.log_determinant(inner) - np.square(explained).sum()
        return -deviance / 2

    def gradient(self, precision: Floats) -> Floats:
        """That of `log_density` in A, from A⁻¹, up to what the sample does not change."""
        solved = precision @ self.columns
        if self.rank:
            inner, explained = self._scores(self.columns[:, : self.rank].T @ solved)
            directions = linalg.whiten(inner, solved[:, : self.rank].T).T
            solved[:, self.rank :] -= directions @ explained
            solved[:, : self.rank] = np.sqrt(self.size) * directions
        return solved @ solved.T / 2

    def _scores(self, products: Floats) -> tuple[Floats, Floats]:
        """From L'A⁻¹[L, Y]: the root R of the scores' precision, and R⁻¹L'A⁻¹Y."""
        inner = linalg.cholesky(products[:, : self.rank] + np.eye(self.rank))
        return inner, linalg.whiten(inner, products[:, self.rank :])


class Others:
    """`within` gives A without the patterns, and `persistent` gives P."""

    def __init__(
        self,
        layout: TableLayout,
        metropolis: Metropolis,
        within: Recent[Within],
        persistent: Recent[Floats | None],
    ) -> None:
        self._layout, self._metropolis, self._within, self._persistent = (
            layout,
            metropolis,
            within,
            persistent,
        )
        self._times, self._precisions = layout.panel.shape[1], list[Floats]()

    def move(
        self, params: Params, loadings: Floats, table: FilledTable, phase: Phase, rng: np.random.Generator
    ) -> Params:
        samples, outside = self._samples(loadings, table), table.squares_outside()
        known: list[tuple[Within, float]] = []

        def likelihood(own: Params) -> float:
            within, persistent = self._within(whole := {**params, **own}), self._persistent(whole)
            if not known or known[0][0] is not within:
                known[:] = [(within, samples[0].log_density(within.root) + self._beyond(whole, outside))]
            if persistent is None:
                return known[0][1]
            return known[0][1] + samples[1].log_density(root_of_means(within, persistent, self._times))

        self._metropolis.place(params)
        if phase.restart and (probes := self._metropolis.start_at_mode(likelihood, rng)) and loadings.size:
            self._probe([{**params, **own} for own in probes])
        rises = partial(self._rises, samples, outside) if self._precisions else None
        self._metropolis.move(likelihood, phase, rng, rises)
        return self._metropolis.params

    def _beyond(self, params: Params, squares: float) -> float:
        """The log density of what the layout's coordinates leave out."""
        white = self._layout.white(params)
        return -(self._layout.beyond * self._times * np.log(white) + squares / white) / 2

    def _samples(self, loadings: Floats, table: FilledTable) -> list[_Sample]:
        residual, (_, functions, _, count) = table.residual(), self._layout.separable
        if not self._layout.solver.covariance.persistent:
            return [_Sample(np.hstack([loadings, residual]), loadings.shape[1], self._times)]
        (_, precision, information), means = table.levels(count), residual.mean(axis=1, keepdims=True)
        root = linalg.invert_triangle(linalg.cholesky(precision))
        steady = functions[:, :count] @ root.T
        lasting = [loadings / np.sqrt(self._times), steady, means - steady @ root @ information[:, None]]
        return [
            _Sample(np.hstack([loadings, residual - means]), loadings.shape[1], self._times - 1),
            _Sample(np.hstack(lasting), loadings.shape[1] + count, 1),
        ]

    def _matrices(self, params: Params) -> list[Floats]:
        within, persistent = self._within(params), self._persistent(params)
        uppers = [within.matrix] + ([] if persistent is None else [persistent + within.matrix / self._times])
        return [np.triu(upper) + np.triu(upper, 1).T for upper in uppers]

    def _probe(self, probes: list[Params]) -> None:
        """Keep what the patterns do not change."""
        matrices = np.array(list(map(self._matrices, probes)))
        self._precisions = [linalg.invert(linalg.cholesky(matrix)) for matrix in matrices[0]]
        self._changes = (matrices[1:] - matrices[0]).reshape(len(probes) - 1, -1)
        self._slopes = np.array([self._beyond(params, 1.0) - self._beyond(params, 0.0) for params in probes])

    def _rises(self, samples: list[_Sample], outside: float) -> Floats:
        """To first order in the covariances, and up to a constant."""
        gradients = np.ravel(list(map(_Sample.gradient, samples, self._precisions)))
        return self._changes @ gradients + outside * (self._slopes[1:] - self._slopes[0])
