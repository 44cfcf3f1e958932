"""The parameters beside the patterns, given the patterns and a full table.

The scores and any persistent field are integrated out. With such a field, the table falls into two
independent Gaussian samples: the cells' means, and the departures from them.
"""

from typing import Any

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.parameters import Params
from bayeskrig.inference.mcmc.factors.layout import Layout
from bayeskrig.inference.mcmc.gibbs.metropolis import Metropolis, Recent, repeats

# Columns, and the number of independent vectors that have the same sum of squares.
type _Sample = tuple[Floats, int]


class Others:
    """`rest` and `persistent` are the layout's, and keep their latest results."""

    def __init__(self, layout: Layout, start: Params) -> None:
        self._layout, factors, covariance = layout, layout.factors, layout.solver.covariance
        free = [p for p in covariance.space.free if p.name not in (factors.variance, factors.entries)]
        self.block, self._start, self._probes = Metropolis(free, start), dict(start), list[Params]()
        self.rest, self.persistent = Recent(layout.rest, free), Recent(layout.persistent, free)

    def move(
        self,
        patterns: Floats,
        table: Floats,
        outside: float,
        phase: tuple[bool, bool],
        rng: np.random.Generator,
    ) -> dict[str, Any]:
        """New values. `phase` is whether to tune, and whether to start again from the mode."""
        (tuning, restart), samples = phase, self._samples(table)

        def likelihood(own: Params) -> float:
            params = self._start | dict(own)
            parts = map(_log_density, self._covariances(params, patterns), samples)
            return sum(parts) + self._layout.beyond(params, outside)

        if restart:
            self._probe([self._start | own for own in self.block.start_at_mode(likelihood, rng)])
        rises = self._rises(patterns, samples, outside) if self._probes else None
        steps = -(-self.block.space.size // 8) * repeats(self._layout.panel.shape[0])
        self.block.move(likelihood, steps, tuning, rng, rises)
        return self.block.params

    def _samples(self, table: Floats) -> list[_Sample]:
        if not self._layout.solver.covariance.persistent:
            return [(table, table.shape[1])]
        means = table.mean(axis=1, keepdims=True)
        return [(table - means, table.shape[1] - 1), (means, 1)]

    def _covariances(self, params: Params, patterns: Floats | float) -> list[Floats]:
        within, persistent = self.rest(params) + patterns, self.persistent(params)
        return [within] if persistent is None else [within, persistent + within / self._layout.panel.shape[1]]

    def _probe(self, probes: list[Params]) -> None:
        """Keep what the patterns do not change."""
        self._probes = probes
        if probes:
            matrices = np.array([self._covariances(params, 0.0) for params in probes])
            self._first, self._changes = (
                matrices[0],
                (matrices[1:] - matrices[0]).reshape(len(probes) - 1, -1),
            )
            self._beyond = np.array(
                [self._layout.beyond(p, 1.0) - self._layout.beyond(p, 0.0) for p in probes]
            )

    def _rises(self, patterns: Floats, samples: list[_Sample], outside: float) -> Floats:
        """To first order in the covariances, and up to a constant."""
        shares = 1.0, 1 / self._layout.panel.shape[1]
        covariances = (first + share * patterns for first, share in zip(self._first, shares, strict=False))
        gradients = np.ravel(list(map(_gradient, covariances, samples)))
        return self._changes @ gradients + outside * (self._beyond[1:] - self._beyond[0])


def _log_density(covariance: Floats, sample: _Sample) -> float:
    """Up to a constant."""
    root, (columns, count) = linalg.cholesky(covariance), sample
    return -(count * linalg.log_determinant(root) + np.square(linalg.whiten(root, columns)).sum()) / 2


def _gradient(covariance: Floats, sample: _Sample) -> Floats:
    """That of `_log_density` in the covariance."""
    precision, (columns, count) = linalg.invert(linalg.cholesky(covariance)), sample
    solved = precision @ columns
    return (solved @ solved.T - count * precision) / 2
