"""A graph of neighbours, and what follows from it without any parameter."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.memory import require_matrices
from bayeskrig.core.sparse.ldl import LDL, Pattern
from bayeskrig.data.regions.record import Regions

# Up to this many regions, dense algebra takes less time than loading the compiled loops.
_MOST_DENSE = 500


class Graph:
    """With W the adjacency and D the numbers of neighbours, its Laplacian is D - W.

    That is `laplacian` at (`first`, `second`): the diagonal, and then each pair both ways round.
    """

    def __init__(self, size: int, pairs: Integers | None = None) -> None:
        self.size, self.small = size, size <= _MOST_DENSE
        self.pairs = np.empty((0, 2), np.intp) if pairs is None else pairs
        self.degree = np.bincount(self.pairs.ravel(), minlength=size)
        self.first = np.r_[np.arange(size), self.pairs.ravel()]
        self.second = np.r_[np.arange(size), self.pairs[:, ::-1].ravel()]
        self.laplacian = np.r_[self.degree, -np.ones(self.pairs.size)]
        self.identity = (self.first == self.second) * 1.0
        self._patterns: dict[bool, tuple[Pattern, Integers]] = {}

    def __str__(self) -> str:
        counts: Any = {"region": self.size, "pair": len(self.pairs), "connected part": self.part.max() + 1}
        counts |= {"island": islands} if (islands := np.sum(self.degree == 0)) else {}
        return ", ".join(f"{count:,} {name}{'s' * int(count > 1)}" for name, count in counts.items())

    def matrix(self, entries: Floats) -> sparse.csr_array:
        return sparse.csr_array((entries, (self.first, self.second)), shape=(self.size, self.size))

    @cached_property
    def part(self) -> Integers:
        """The number of each region's connected part, or -1 for an island."""
        found, linked = np.full(self.size, -1), self.degree > 0
        parts = connected_components(self.matrix(self.laplacian), directed=False)[1]
        found[linked] = np.unique(parts[linked], return_inverse=True)[1]
        return found

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The Laplacian's eigenvalues and eigenvectors."""
        require_matrices(self.size, 6, "Use the model's own fit() and sample(), whose algebra is sparse.")
        values, vectors = np.linalg.eigh(self.matrix(self.laplacian).toarray())
        return np.maximum(values, 0), vectors

    def pattern(self, centred: bool) -> tuple[Pattern, Integers]:
        """That of a precision, and its entries' places. If `centred`, each connected part sums to zero."""
        if centred not in self._patterns:
            pattern = Pattern(self.first, self.second, self.part if centred else np.full(self.size, -1))
            self._patterns[centred] = pattern, pattern.places(self.first, self.second)
        return self._patterns[centred]

    def factor(self, entries: Floats, centred: bool) -> LDL:
        pattern, places = self.pattern(centred)
        return pattern.factor(places, entries)

    @cached_property
    def pseudo_inverse(self) -> Floats:
        """The dense one of the Laplacian, with a variance of 1 for each island."""
        (values, vectors), null = self.spectrum, self.part.max() + 1 + np.sum(self.degree == 0)
        return (vectors[:, null:] / values[null:]) @ vectors[:, null:].T + np.diag(self.degree == 0)

    @cached_property
    def scale(self) -> Floats:
        """For each region, the geometric mean of the pseudo-inverse's diagonal over its part."""
        entries = self.laplacian + self.identity * (self.degree == 0)[self.first]
        variances = self.pseudo_inverse.diagonal() if self.small else self.factor(entries, True).variances
        part = self.part + 1
        return np.exp(np.bincount(part, np.log(variances)) / np.maximum(np.bincount(part), 1))[part]

    def shocks(self, weight: Floats, draws: int, rng: np.random.Generator) -> Floats:
        """Columns whose covariance is the Laplacian, times a `weight` that the regions of a part share."""
        count, ends = len(self.pairs), self.pairs.ravel()
        signed = np.tile([1.0, -1.0], count) * np.sqrt(weight[ends])
        incidence = sparse.csr_array((signed, (ends, np.arange(2 * count) // 2)), shape=(self.size, count))
        return incidence @ rng.standard_normal((count, draws))


@lru_cache(maxsize=4)
def graph_of(regions: Regions) -> Graph:
    """One for all the terms, folds and copies of a model."""
    return Graph(len(regions.labels), regions.pairs)
