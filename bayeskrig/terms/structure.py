"""What a solver may know of a term: the form of its covariance at one time, and how it links the times."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params
from bayeskrig.terms.areal.fields import MarkovField
from bayeskrig.terms.factors import Factors
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.time_links import Constant, TimeLink


@dataclass(frozen=True, eq=False, kw_only=True)
class Structure:
    """No special form: the term's `covariance` is all there is. The subclasses allow faster solvers."""

    times: TimeLink = field(default_factory=TimeLink)

    @property
    def persistent(self) -> bool:
        return isinstance(self.times, Constant)

    @property
    def dynamic(self) -> bool:
        return self.times.dynamic


@dataclass(frozen=True, eq=False)
class Kronecker(Structure):
    """T ⊗ R: the responses' covariance `sill`, times one `correlation` in space."""

    sill: Callable[[Params], Array]
    correlation: Callable[[Params, Pairs], Array]


@dataclass(frozen=True, eq=False)
class LowRank(Structure):
    """L L', where `loadings` has a row for each point, and multiplies standard normal scores.

    If a fit is to report scores, `to_scores` is the matrix that takes the standard ones to those.
    `factors` gives the part of the loadings that a Gibbs sampler can draw, if there is one.
    """

    loadings: Callable[[Params, Points], Array]
    to_scores: Callable[[Params], Floats] | None = None
    factors: Callable[[], Factors | None] = field(default=lambda: None, kw_only=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedBasis(LowRank):
    """L = Φ R, where the `features` Φ hold no parameter, so that the data reduce to their products with Φ."""

    features: Callable[[Points], Floats]
    root: Callable[[Params], Array]
    # If Φ = F W for a basis F of the user's: W, so that the coefficients of F are W R times the scores.
    weights: Floats | None = None


@dataclass(frozen=True, eq=False)
class Diagonal(Structure):
    """Different sites are independent. At one site the responses have the covariance `matrix`.

    `added` gives each point a further, independent variance. It must be zero at the data's sites. The term
    averages out over a polygon, unless `per_polygon` gives each polygon a value of its own.
    """

    matrix: Callable[[Params], Array]
    correlated: bool = False
    added: Callable[[Params, Points], Floats] | None = None
    per_polygon: bool = False

    def reaches(self, points: Points) -> Floats:
        """One at each point that has the term, and zero at the others."""
        return (self.per_polygon | ~points.is_polygon).astype(float)

    def draw(
        self, params: Params, response: Integers, site: Integers, draws: int, rng: np.random.Generator
    ) -> Floats:
        """Values in a column for each draw, independent between different numbers of `site`."""
        sites, which = np.unique(site, return_inverse=True)
        values, vectors = np.linalg.eigh(self.matrix(params))
        root = vectors * np.sqrt(np.maximum(values, 0))
        each = np.einsum("ij,rjd->rid", root, rng.standard_normal((len(sites), len(root), draws)))
        return each[which, response]


class Process(NamedTuple):
    """A `field` on the regions that points number under `key`, times a loading for each response.

    `reach` marks the responses whose loading can differ from zero.
    """

    key: str
    field: MarkovField
    loadings: Array
    reach: Floats

    def regions(self, points: Points) -> Integers:
        return points.covariates[self.key].astype(np.intp)


@dataclass(frozen=True, eq=False)
class Precision(Structure):
    """A weighted sum of Markov random fields: independent `processes`, each with a sparse precision."""

    processes: Callable[[Params], list[Process]]

    def draw(self, params: Params, points: Points, draws: int, rng: np.random.Generator) -> Floats:
        """Values at one time, in a column for each draw."""
        found = np.zeros((len(points), draws))
        for one in self.processes(params):
            found += one.loadings[points.response, None] * one.field.draw(draws, rng)[one.regions(points)]
        return found
