"""The closed form: soft-thresholded eigenvalues of the sample covariance within the span of a basis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayeskrig.core.arrays import Floats, Integers

# Combinations of functions whose sum of squares is below this share of the largest are rounding error.
_NEGLIGIBLE = 1e-12


def orthonormaliser(gram: Floats, owner: Integers) -> tuple[Floats, Integers]:
    """W such that L = FW has orthonormal columns, and the response that owns each of them.

    W stands for (F'F)^(-1/2) of Corollary 1, and has fewer columns than rows if F is short of full rank.
    """
    blocks, owners = [], []
    for response in np.unique(owner):
        own = np.flatnonzero((owner == response) & (np.diag(gram) > 0))
        norms = np.sqrt(gram[own, own])
        values, vectors = np.linalg.eigh(gram[np.ix_(own, own)] / np.outer(norms, norms))
        kept = values > _NEGLIGIBLE * values.max(initial=0.0)
        blocks.append(np.zeros((len(gram), kept.sum())))
        blocks[-1][own] = vectors[:, kept] / np.sqrt(values[kept]) / norms[:, None]
        owners.append(np.full(kept.sum(), response))
    return np.hstack(blocks), np.concatenate(owners)


@dataclass(frozen=True, eq=False)
class SampleMoments:
    """All that the loss (3.5) needs of the sample covariance S: L'SL, and each response's trace and sites."""

    orthonormaliser: Floats
    owner: Integers
    projected: Floats
    traces: Floats
    sites: Floats

    @classmethod
    def of(cls, gram: Floats, owner: Integers, second: Floats, traces: Floats, sites: Floats) -> Self:
        """From F'F and F'SF, for a basis whose functions each belong to the response `owner`."""
        weights, owner = orthonormaliser(gram, owner)
        return cls(weights, owner, weights.T @ second @ weights, traces, sites)

    def by_response(self, values: Floats) -> Floats:
        return np.bincount(self.owner, values, len(self.sites)).astype(float)

    @property
    def spare(self) -> Floats:
        """Each response's degrees of freedom outside the span of its basis."""
        return self.sites - np.bincount(self.owner, minlength=len(self.sites))

    @property
    def outside(self) -> Floats:
        """The part of each response's trace that lies outside that span."""
        return self.traces - self.by_response(np.diag(self.projected))

    def noise(self) -> Floats:
        """The diagonal of Σ that minimises (3.7), by (3.8) and (3.9); for one response σ² of (2.11)."""
        if len(self.sites) == 1:
            eigenvalues = np.linalg.eigvalsh(self.projected)[::-1]
            return np.array([white_variance(eigenvalues, self.traces[0], self.sites[0])])
        noise = np.maximum(self.outside, 0) / np.maximum(self.spare, 1)
        for _ in range(1000):
            values, vectors = np.linalg.eigh(self.projected - np.diag(noise[self.owner]))
            explained = self.by_response(vectors**2 @ np.maximum(values, 0))
            previous, noise = noise, np.maximum(self.traces - explained, 0) / self.sites
            if np.allclose(noise, previous, rtol=1e-9, atol=0):
                break
        return noise


def white_variance(eigenvalues: Floats, trace: float, size: float) -> float:
    """The v ≥ 0 that minimises v (size v - 2 trace) - Σ (d_k - v)₊², for decreasing d_k: (2.5) and (2.11).

    The derivative is the largest of the lines size v - trace + Σ_(k≤m) (d_k - v), so its root is the
    smallest of theirs.
    """
    explained = np.concatenate([[0.0], np.cumsum(eigenvalues)])[: round(size)]
    return max(0.0, float(np.min((trace - explained) / (size - np.arange(len(explained))))))


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """M = V diag(eigenvalues) V', where the columns of FV are orthonormal, with v² and the diagonal of Σ."""

    vectors: Floats
    eigenvalues: Floats
    microscale: Floats
    noise: Floats

    @property
    def factor(self) -> Floats:
        """Λ such that M = ΛΛ'."""
        return self.vectors * np.sqrt(self.eigenvalues)

    @property
    def white(self) -> Floats:
        return self.microscale + self.noise


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigen-decomposition of L'(S - Σ ⊗ I)L, which gives the minimiser of (3.5) for every τ.

    `known_noise` is the diagonal of Σ, and `known_microscale` each response's v²; None estimates them.
    """

    moments: SampleMoments
    known_noise: Floats | None = None
    known_microscale: Floats | None = None

    @cached_property
    def noise(self) -> Floats:
        if self.known_noise is not None:
            return self.known_noise
        return np.maximum(self.moments.noise() - self._held, 0)

    @property
    def _held(self) -> Floats:
        return np.zeros(len(self.moments.sites)) if self.known_microscale is None else self.known_microscale

    @cached_property
    def _decomposition(self) -> tuple[Floats, Floats]:
        moments = self.moments
        white = np.diag((self.noise + self._held)[moments.owner])
        values, vectors = np.linalg.eigh(moments.projected - white)
        return values[::-1], moments.orthonormaliser @ vectors[:, ::-1]

    @property
    def eigenvalues(self) -> Floats:
        """d_1 ≥ d_2 ≥ ..."""
        return self._decomposition[0]

    def at(self, penalty: float) -> ClosedForm:
        """Proposition 1: the eigenvalues of FMF' are (d_k - τ - v²)₊.

        With p responses v² is shared by n·p values, where the paper prints n.
        """
        values, vectors = self._decomposition
        microscale = 0.0
        if self.known_microscale is None:
            trace = float(self.moments.traces.sum() - self.noise @ self.moments.sites)
            microscale = white_variance(values - penalty, trace, self.moments.sites.sum())
        shrunk = values - penalty - microscale
        rank = np.count_nonzero(shrunk > _NEGLIGIBLE * values.max(initial=0.0))
        return ClosedForm(vectors[:, :rank], shrunk[:rank], self._held + microscale, self.noise)

    def rank(self, penalty: float) -> int:
        return len(self.at(penalty).eigenvalues)

    def path(self, leading: int) -> Floats:
        """Rows of a penalty followed by the leading eigenvalues of FMF' that it leaves."""
        penalties = np.geomspace(1e-5, 1, 200) * self.eigenvalues.max(initial=1e-100)
        rows = [[tau, *np.pad(self.at(tau).eigenvalues, (0, leading))[:leading]] for tau in penalties]
        return np.array(rows)
