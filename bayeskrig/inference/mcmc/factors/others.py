"""The parameters beside the patterns, given the patterns and a full table.

The scores and any persistent field are integrated out. With such a field, the table falls into two
independent Gaussian samples: the cells' means, and the departures from them.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.parameters import Params
from bayeskrig.inference.mcmc.factors.layout import Layout
from bayeskrig.inference.mcmc.gibbs.metropolis import Metropolis, Recent

# The independent draws that the Metropolis steps of a round are worth.
_EFFORT = 0.4


class _Sample(NamedTuple):
    """Loadings L beside values, which have the sum of squares of `size` draws from Normal(0, A + L L')."""

    columns: Floats
    rank: int
    size: int

    def log_density(self, root: Floats) -> float:
        """Up to a constant, from the Cholesky factor of A."""
        white = linalg.whiten(root, self.columns)
        inner, explained = self._scores(white[:, : self.rank].T @ white)
        determinant = linalg.log_determinant(root) + linalg.log_determinant(inner)
        squares = np.square(white[:, self.rank :]).sum() - np.square(explained).sum()
        return -(self.size * determinant + squares) / 2

    def gradient(self, precision: Floats) -> Floats:
        """That of `log_density` in A, from A⁻¹, up to what the sample does not change."""
        solved = precision @ self.columns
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
    """`rest` and `persistent` are the layout's, and `roots` has the Cholesky factor of A for each sample.

    They keep their latest results.
    """

    def __init__(self, layout: Layout, start: Params) -> None:
        self._layout, factors, covariance = layout, layout.factors, layout.solver.covariance
        free = [p for p in covariance.space.free if p.name not in (factors.variance, factors.entries)]
        self.block, self._start, self._precisions = (
            Metropolis(free, start, _EFFORT),
            dict(start),
            list[Floats](),
        )
        self.rest, self.persistent = Recent(layout.rest, free), Recent(layout.persistent, free)
        self.roots = Recent(lambda params: list(map(linalg.cholesky, self._covariances(params))), free)

    def move(
        self,
        loadings: Floats,
        table: Floats,
        outside: float,
        phase: tuple[bool, bool],
        rng: np.random.Generator,
    ) -> dict[str, Any]:
        """New values. `phase` is whether to tune, and whether to start again from the mode."""
        (tuning, restart), samples = phase, self._samples(loadings, table)

        def likelihood(own: Params) -> float:
            params = self._start | dict(own)
            return sum(map(_Sample.log_density, samples, self.roots(params))) + self._layout.beyond(
                params, outside
            )

        if restart and (probes := self.block.start_at_mode(likelihood, rng)):
            self._probe([self._start | own for own in probes])
        rises = partial(self._rises, samples, outside) if self._precisions else None
        self.block.move(likelihood, tuning, rng, rises)
        return self.block.params

    def _samples(self, loadings: Floats, table: Floats) -> list[_Sample]:
        rank, times = loadings.shape[1], table.shape[1]
        if not self._layout.solver.covariance.persistent:
            return [_Sample(np.hstack([loadings, table]), rank, times)]
        means = table.mean(axis=1, keepdims=True)
        return [
            _Sample(np.hstack([loadings, table - means]), rank, times - 1),
            _Sample(np.hstack([loadings / np.sqrt(times), means]), rank, 1),
        ]

    def _covariances(self, params: Params) -> list[Floats]:
        rest, persistent = self.rest(params), self.persistent(params)
        return [rest] if persistent is None else [rest, persistent + rest / self._layout.panel.shape[1]]

    def _probe(self, probes: list[Params]) -> None:
        """Keep what the patterns do not change."""
        matrices, beyond = np.array(list(map(self._covariances, probes))), self._layout.beyond
        self._precisions = list(map(linalg.invert, self.roots(probes[0])))
        self._changes = (matrices[1:] - matrices[0]).reshape(len(probes) - 1, -1)
        self._beyond = np.array([beyond(params, 1.0) - beyond(params, 0.0) for params in probes])

    def _rises(self, samples: list[_Sample], outside: float) -> Floats:
        """To first order in the covariances, and up to a constant."""
        gradients = np.ravel(list(map(_Sample.gradient, samples, self._precisions)))
        return self._changes @ gradients + outside * (self._beyond[1:] - self._beyond[0])
