"""The generalised inverse Wishart distribution (Brown, Le and Zidek, 1994), centred on a matrix Σ = L L'.

Under Σ the innovations e = L⁻¹u are standard normal. Under M, each is a regression on its station's
neighbours N among the earlier stations:

    e_i ~ Normal(γ_i' u_N, g_i),    γ_i ~ Normal(0, g_i Σ_NN⁻¹ / m),    g_i ~ InverseGamma(α_i, m' / 2).

α_i is such that M has the mean Σ. With every earlier station a neighbour and m' = m, this is the inverse
Wishart of Le and Zidek (1992), for which Σ is worth m replicates. The parameters are the variance ratios
g and the standard normal `weights` z, with γ_i = (g_i / m)^½ G_i'⁻¹ z_i and G_i G_i' = Σ_NN.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers, dots
from bayeskrig.core.autodiff import Array, primitive_for

# m' / m. Stations differ far more in their variances than in their weights: on held-out runs of six
# monitoring networks, a quarter gave a CRPS about 1% below that of equal strengths.
_VARIANCE_SHARE = 0.25
# Up to this many numbers, a copy of the neighbours' values for each station spares a matrix product.
_MOST_GATHERED = 1_000_000


@dataclass(frozen=True, eq=False)
class InverseWishart:
    """The prior of M apart from its centre. `neighbours` is as in `Stations`, and `strength` is m."""

    neighbours: Integers
    strength: float

    @cached_property
    def present(self) -> Any:
        return self.neighbours >= 0

    @cached_property
    def entries(self) -> tuple[Integers, Integers]:
        """Each station, beside each of its neighbours."""
        return np.nonzero(self.present)[0], self.neighbours[self.present]

    @property
    def beta(self) -> float:
        return _VARIANCE_SHARE * self.strength / 2

    @cached_property
    def alpha(self) -> Floats:
        return 1 + self.beta * (1 + self.present.sum(axis=1) / self.strength)

    def precision_root(self, centre: Array, whitener: Array, weights: Array, ratios: Array) -> Array:
        """The lower triangular R with R'R = M⁻¹, given Σ and its `whitener` L⁻¹."""
        coefficients = _coefficients(centre, weights, prior=self)
        return whitener / np.sqrt(ratios)[:, None] - coefficients / np.sqrt(self.strength)

    @cached_property
    def _block_entries(self) -> tuple[Integers, Any]:
        flat = self.neighbours[:, :, None] * len(self.neighbours) + self.neighbours[:, None, :]
        both = self.present[:, :, None] & self.present[:, None, :]
        return flat * both, both

    def blocks(self, matrix: Floats) -> Floats:
        """The matrix among each station's neighbours, padded with the identity."""
        flat, both = self._block_entries
        return np.where(both, matrix.reshape(-1)[flat], np.eye(self.neighbours.shape[1]))

    def from_blocks(self, blocks: Floats) -> Floats:
        """The transpose of `blocks`: each entry is added to the one that it came from."""
        (flat, both), size = self._block_entries, len(self.neighbours)
        return np.bincount(flat[both], blocks[both], size**2).reshape(size, size)

    def rows(self, matrix: Floats) -> Floats:
        """Each row's entries for its station's neighbours."""
        return matrix[np.arange(len(matrix))[:, None], self.neighbours] * self.present

    def from_rows(self, rows: Floats) -> Floats:
        matrix = np.zeros((len(rows), len(rows)))
        matrix[self.entries] = rows[self.present]
        return matrix


class Centre:
    """Σ, with the factors that any data need."""

    def __init__(self, prior: InverseWishart, matrix: Floats) -> None:
        self.prior, self.root, self.blocks = prior, linalg.cholesky(matrix), prior.blocks(matrix)
        self.block_roots = np.linalg.cholesky(self.blocks)

    @cached_property
    def whitener(self) -> Floats:
        return linalg.invert_triangle(self.root)

    def precision_root(self, weights: Floats, ratios: Floats) -> Floats:
        """As the prior's, from the factors at hand."""
        prior, padded = self.prior, np.zeros(self.prior.neighbours.shape)
        padded[prior.present] = weights / np.sqrt(prior.strength)
        root = self.whitener / np.sqrt(ratios)[:, None]
        root[prior.entries] -= _back_substitute(self.block_roots, padded)[prior.present]
        return root


class Replicates:
    """`count` independent draws from Normal(0, M), as columns U, or any U with the same U U'."""

    def __init__(self, prior: InverseWishart, values: Floats, count: int) -> None:
        self.values, self.count, self.blocks = values, count, prior.blocks(values @ values.T)
        self._prior, small = prior, values.size * prior.neighbours.shape[1] <= _MOST_GATHERED
        self._neighbours = values[prior.neighbours] if small else None

    def products(self, rows: Floats) -> Floats:
        """Those of each row with the values of its station's neighbours."""
        if self._neighbours is None:
            return self._prior.rows(rows @ self.values.T)
        return np.matvec(self._neighbours, rows) * self._prior.present

    def predictions(self, coefficients: Floats) -> Floats:
        """Each station's combination of the values of its neighbours."""
        if self._neighbours is None:
            return self._prior.from_rows(coefficients) @ self.values
        return np.vecmat(coefficients, self._neighbours)


class Update:
    """The conjugate posterior of M: a Bayesian regression for each station."""

    def __init__(self, centre: Centre, data: Replicates) -> None:
        self.centre, self.data, self.prior = centre, data, centre.prior
        self._innovations = innovations = np.ascontiguousarray(linalg.whiten(centre.root, data.values))
        size, width = self.prior.neighbours.shape
        # The Cholesky factor of the bordered matrix holds the whole regression.
        bordered = np.empty((size, width + 1, width + 1))
        bordered[:, :-1, :-1] = self.prior.strength * centre.blocks + data.blocks
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = data.products(innovations)
        bordered[:, -1, -1] = dots(innovations, innovations) + 2 * self.prior.beta
        factor = np.linalg.cholesky(bordered)
        self._roots, self._projection = factor[:, :-1, :-1], factor[:, -1, :-1]
        self._alpha, self._beta = self.prior.alpha + data.count / 2, factor[:, -1, -1] ** 2 / 2

    @property
    def log_likelihood(self) -> float:
        """Of the replicates with M integrated out, up to a constant that is free of Σ."""
        ratio = self.centre.block_roots.diagonal(0, 1, 2) / self._roots.diagonal(0, 1, 2)
        whitening = self.data.count * linalg.log_determinant(self.centre.root) / 2
        return float(np.log(ratio).sum() - whitening - self._alpha @ np.log(self._beta))

    def slopes(self) -> tuple[Floats, Floats]:
        """The gradient of -Σ α_i log β_i in the centre's `whitener` and in its `blocks`.

        That is the part of the log likelihood through which the replicates' values pull on Σ.
        """
        coefficients, rates = _back_substitute(self._roots, self._projection), -self._alpha / self._beta
        errors = rates[:, None] * (self._innovations - self.data.predictions(coefficients))
        scaled = self.prior.strength / 2 * rates[:, None] * coefficients
        return errors @ self.data.values.T, scaled[:, :, None] * coefficients[:, None]

    def estimate(self) -> tuple[Floats, Floats]:
        """The weights and ratios at the mean of γ, with variances that allow for its uncertainty."""
        ratios = self._beta / (self.prior.beta + self.data.count / 2)
        return self._weights(self._projection / np.sqrt(ratios)[:, None]), ratios

    def draw(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The weights and ratios of one draw of M."""
        ratios = self._beta / rng.gamma(self._alpha)
        noise = rng.standard_normal(self._projection.shape)
        return self._weights(self._projection / np.sqrt(ratios)[:, None] + noise), ratios

    def _weights(self, projection: Floats) -> Floats:
        weights = np.vecmat(_back_substitute(self._roots, projection), self.centre.block_roots)
        return np.sqrt(self.prior.strength) * weights[self.prior.present]

    @property
    def degrees_of_freedom(self) -> float:
        """The regressions' traces, and the share of each variance that comes from the data."""
        left = self.prior.strength * np.linalg.solve(self._roots, self.centre.block_roots) ** 2
        count, variances = self.data.count, len(self._beta)
        slopes = (1 - left.sum(axis=2))[self.prior.present].sum()
        return float(slopes + variances * count / (count + 2 * self.prior.beta))


def _back_substitute(roots: Floats, vectors: Floats) -> Floats:
    """G'⁻¹ b for a stack of small lower triangles."""
    solved = np.zeros_like(vectors)
    for k in reversed(range(vectors.shape[1])):
        solved[:, k] = (vectors[:, k] - dots(roots[:, :, k], solved)) / roots[:, k, k]
    return solved


def _half_lower(matrix: Floats) -> Floats:
    """The symmetric part of the lower triangle with its diagonal halved, as in a Cholesky factor's slope."""
    return (np.tril(matrix) + np.tril(matrix, -1).mT) / 2


def _plain_coefficients(centre: Array, weights: Array, *, prior: InverseWishart) -> Array:
    padded, matrix = np.zeros_like(weights, shape=prior.neighbours.shape), np.zeros_like(centre)
    padded[prior.present] = weights
    rows = np.linalg.solve(np.linalg.cholesky(prior.blocks(centre)).mT, padded[:, :, None])[:, :, 0]
    matrix[prior.entries] = rows[prior.present]
    return matrix


@primitive_for(_plain_coefficients)
def _coefficients(centre: Floats, weights: Floats, *, prior: InverseWishart) -> tuple[Floats, Any]:
    """The matrix with G_i'⁻¹ z_i in row i."""
    roots, padded = np.linalg.cholesky(prior.blocks(centre)), np.zeros(prior.neighbours.shape)
    padded[prior.present] = weights

    def pullback(g: Floats) -> tuple[Floats, Floats]:
        inverses = np.linalg.inv(roots)
        slope = np.matvec(inverses, prior.rows(g))
        blocks = inverses.mT @ _half_lower(padded[:, :, None] * slope[:, None, :]) @ inverses
        return -prior.from_blocks(blocks), slope[prior.present]

    return prior.from_rows(_back_substitute(roots, padded)), pullback


@primitive_for(lambda matrix: np.linalg.inv(np.linalg.cholesky(matrix)))
def whitener(matrix: Floats) -> tuple[Floats, Any]:
    """The inverse of the lower Cholesky factor."""
    inverse = linalg.invert_triangle(linalg.cholesky(matrix))
    return inverse, lambda g: (-inverse.T @ _half_lower(g @ inverse.T) @ inverse,)


@primitive_for(np.linalg.inv)
def invert_triangle(lower: Floats) -> tuple[Floats, Any]:
    inverse = linalg.invert_triangle(lower)
    return inverse, lambda g: (-inverse.T @ g @ inverse.T,)
