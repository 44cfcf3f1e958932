"""Gaussian Markov random fields of unit scale on a graph, each by its precision and by its covariance."""

from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.autodiff import Array, Pullback, is_constant, primitive, primitive_for, untraced
from bayeskrig.core.sparse.ldl import LDL
from bayeskrig.terms.areal.graph import Graph

# Covariances that are solved for at once.
_TILE = 2_000_000


class MarkovField:
    """Independent standard normals, and the interface of the others.

    The precision is `own` × I + `linked` × the Laplacian, and has the `entries` at the first `count` of the
    graph's (`first`, `second`).
    """

    # Whether it sums to zero over each connected part.
    centred: ClassVar[bool] = False
    own: Array = 1.0
    linked: Array = 0.0

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    @property
    def entries(self) -> Array:
        return np.ones(self.graph.size)

    @property
    def log_determinant(self) -> Array:
        """That of the precision, as `LDL` has it."""
        return 0.0

    def variances(self) -> Floats:
        return np.ones(self.graph.size)

    def covariance(self, first: Integers, second: Integers) -> Array:
        """That of each pair of regions."""
        return (first == second) * 1.0

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((self.graph.size, draws))


class _Linked(MarkovField):
    @cached_property
    def factor(self) -> LDL:
        return self.graph.factor(untraced(self.entries), self.centred)

    def _dense(self) -> Array:
        raise NotImplementedError

    def variances(self) -> Floats:
        return np.diag(self._dense()) if self.graph.small else self.factor.variances

    def covariance(self, first: Integers, second: Integers) -> Array:
        if self.graph.small:
            return self._dense()[first, second]
        if np.all(first == second):
            return self.factor.variances[first + 0 * second]
        (rows, i), (columns, j) = (np.unique(x, return_inverse=True) for x in (first, second))
        if len(rows) < len(columns):
            rows, i, columns, j = columns, j, rows, i
        parts = np.array_split(columns, len(columns) * self.graph.size // _TILE + 1)
        return np.hstack([self._columns(part)[rows] for part in parts])[i, j]

    def _columns(self, regions: Integers) -> Floats:
        return self.factor.solve((np.arange(self.graph.size)[:, None] == regions) * 1.0)

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        """The covariance times columns whose own covariance is the precision."""
        graph = self.graph
        if graph.small:
            root = linalg.square_root(self._dense())
            return root @ rng.standard_normal((root.shape[1], draws))
        own, linked = (np.broadcast_to(x, graph.size) for x in (self.own, self.linked))
        white = np.sqrt(own)[:, None] * super().draw(draws, rng)
        return self.factor.solve(white + graph.shocks(linked, draws, rng))


class Intrinsic(_Linked):
    """The intrinsic autoregression, with a typical variance of 1 in each part. Islands are independent."""

    centred: ClassVar[bool] = True

    def __init__(self, graph: Graph) -> None:
        self.graph, self.own, self.linked = graph, (graph.degree == 0) * 1.0, graph.scale

    @cached_property
    def entries(self) -> Floats:
        graph = self.graph
        return self.own[graph.first] * graph.identity + self.linked[graph.first] * graph.laplacian

    @property
    def log_determinant(self) -> float:
        return self.factor.log_determinant

    def _dense(self) -> Floats:
        return self.graph.pseudo_inverse / self.linked


class Proper(_Linked):
    """The precision (1 - ρ) I + ρ (D - W)."""

    def __init__(self, graph: Graph, rho: Array) -> None:
        self.graph, self.own, self.linked = graph, 1 - rho, rho

    @property
    def entries(self) -> Array:
        return self.own * self.graph.identity + self.linked * self.graph.laplacian

    @property
    def log_determinant(self) -> Array:
        return _log_determinant(self.linked, graph=self.graph)

    def _dense(self) -> Array:
        values, vectors = self.graph.spectrum
        return (vectors / (self.own + self.linked * values)) @ vectors.T

    def covariance(self, first: Integers, second: Integers) -> Array:
        if is_constant(self.linked) or self.graph.small:
            return super().covariance(first, second)
        return _covariance(self.linked, graph=self.graph, first=first, second=second)


@lru_cache(maxsize=4)
def intrinsic(graph: Graph) -> Intrinsic:
    return Intrinsic(graph)


@lru_cache(maxsize=4)
def _proper(graph: Graph, rho: float) -> Proper:
    """The steps of Newton's method share its factor."""
    return Proper(graph, rho)


@primitive
def _log_determinant(rho: float, *, graph: Graph) -> tuple[float, Pullback]:
    factor, places = _proper(graph, float(rho)).factor, graph.pattern(False)[1]
    slope = graph.laplacian - graph.identity
    return factor.log_determinant, lambda g: (g * factor.covariance[places] @ slope,)


def _from_spectrum(rho: Array, *, graph: Graph, first: Integers, second: Integers) -> Array:
    values, vectors = graph.spectrum
    (rows, i), (columns, j) = (np.unique(x, return_inverse=True) for x in (first, second))
    return ((vectors[rows] / (1 - rho + rho * values)) @ vectors[columns].T)[i, j]


@primitive_for(_from_spectrum)
def _covariance(rho: float, *, graph: Graph, first: Integers, second: Integers) -> tuple[Floats, Pullback]:
    """For the few regions of a large graph that a dense solver sees."""
    field = _proper(graph, float(rho))

    def pullback(g: Floats) -> tuple[float]:
        chosen, which = np.unique(np.r_[first.ravel(), second.ravel()], return_inverse=True)
        columns = field._columns(chosen)
        slope = columns.T @ (graph.matrix(graph.identity - graph.laplacian) @ columns)
        i, j = which[: first.size].reshape(first.shape), which[first.size :].reshape(second.shape)
        return (float(np.sum(g * slope[i, j])),)

    return field.covariance(first, second), pullback
