"""The leading eigenfunctions of a sum of terms over weighted sites, and their scores given the data.

With weights W that sum to one, they solve C W φ = λ φ, and φ' W φ = 1. Terms of low rank and white terms
never form a sites × sites matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.core.parameters import Params
from bayeskrig.core.sparse.ldl import symmetric_operator
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.simulation import draw_field
from bayeskrig.terms.base import Term
from bayeskrig.terms.bases.base import spread_out
from bayeskrig.terms.covariance import total
from bayeskrig.terms.effects import draw_effects
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, LowRank

type Features = Callable[[Points], Floats]

# Beyond this many entries, terms without structure are interpolated from knots (Nyström's method). There are
# as many as keep their matrix with the sites at that size, but at least the second number.
_MOST_DENSE, _FEWEST_KNOTS = 2500, 500
# Up to here, LAPACK's eigenpairs are quicker than Lanczos's.
_SMALL = 150
# An eigenvalue below this share of the first is rounding error.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class Sites:
    """Every response at every site, the response varying fastest, with weights that sum to one."""

    points: Points
    weights: Floats
    n_responses: int
    tolerance: float

    @cached_property
    def knots(self) -> Points:
        size, count = len(self.points), self.n_responses
        if size <= _MOST_DENSE:
            return self.points
        most = max(_MOST_DENSE**2 // size, _FEWEST_KNOTS) // count
        chosen = spread_out(self.points.position[::count], most)
        return self.points[(count * chosen[:, None] + np.arange(count)).ravel()]

    def find(self, points: Points) -> Integers:
        """The site that each point is at, or -1."""

        def search() -> Integers:
            distance, site = KDTree(self.points.position[:: self.n_responses]).query(points.position)
            return np.where(distance <= self.tolerance, site, -1)

        return points.kept(self, search)

    def covariance_with(
        self, terms: Sequence[Term], params: Params, points: Points
    ) -> Callable[[Floats], Floats]:
        """The map from V to C(points, sites) V, where C is the terms' covariance within a time."""
        left, count = _loadings(terms, params, points), self.n_responses
        right = left if points is self.points else _loadings(terms, params, self.points)
        white = [form.matrix(params) for term in terms if isinstance(form := term.structure, Diagonal)]
        dense = self._dense(_unstructured(terms), params, points)

        def product(vectors: Floats) -> Floats:
            found = left @ (right.T @ vectors) + dense(vectors)
            if white:
                site, mixed = self.find(points), sum(white) @ vectors.reshape(-1, count, vectors.shape[1])
                found += mixed[site, points.response] * (site >= 0)[:, None]
            return found

        return product

    def _dense(self, terms: Sequence[Term], params: Params, points: Points) -> Callable[[Floats], Floats]:
        if not terms:
            return lambda vectors: np.zeros(())
        left = total(terms, params, Pairs.outer(points, self.knots))
        if self.knots is self.points:
            return lambda vectors: left @ vectors
        right = left if points is self.points else total(terms, params, Pairs.outer(self.points, self.knots))
        among = total(terms, params, Pairs.outer(self.knots))
        factor = linalg.cho_factor(among + 1e-8 * np.diag(among).max() * np.eye(len(among)))
        return lambda vectors: left @ linalg.cho_solve(factor, right.T @ vectors, check_finite=False)


def _loadings(terms: Sequence[Term], params: Params, points: Points) -> Floats:
    each = (form.loadings(params, points) for term in terms if isinstance(form := term.structure, LowRank))
    return np.hstack([np.empty((len(points), 0)), *each])


def _unstructured(terms: Sequence[Term]) -> list[Term]:
    return [term for term in terms if not isinstance(term.structure, LowRank | Diagonal)]


def width(terms: Sequence[Term], sites: Sites) -> int:
    """About the numbers that one decomposition handles for each site, beside the modes themselves."""
    return len(sites.knots) if _unstructured(terms) else 0


def rank(terms: Sequence[Term], params: Params, sites: Sites) -> int:
    """How many eigenfunctions are determined. White terms add none, since theirs are arbitrary."""
    if _unstructured(terms):
        return int(np.count_nonzero(sites.weights))
    loadings = np.sqrt(sites.weights)[:, None] * _loadings(terms, params, sites.points)
    return count_positive(linalg.svdvals(loadings) ** 2)


def count_positive(eigenvalues: Floats) -> int:
    return int(np.sum(eigenvalues > _NEGLIGIBLE * eigenvalues.max(initial=0)))


class Modes(NamedTuple):
    """`loadings` are φ √λ at the sites, in a column each, and `at` gives them anywhere.

    `whole` is the variance of a measurement, averaged over the sites.
    """

    loadings: Floats
    at: Callable[[Points], Floats]
    whole: float

    def times(self, matrix: Floats) -> "Modes":
        at = self.at
        return Modes(self.loadings @ matrix, lambda points: at(points) @ matrix, self.whole)


def decompose(terms: Sequence[Term], params: Params, sites: Sites, count: int, rest: Floats) -> Modes:
    """The first `count` modes. `rest` is the variance at each site that these terms leave out."""
    root, size = np.sqrt(sites.weights)[:, None], len(sites.weights)
    product = sites.covariance_with(terms, params, sites.points)
    if all(isinstance(term.structure, LowRank) for term in terms):
        vectors, values, _ = np.linalg.svd(root * _loadings(terms, params, sites.points), full_matrices=False)
        values = values**2
    elif size <= max(_SMALL, 4 * count):
        matrix = root * product(np.diagflat(root))
        values, vectors = linalg.eigh(matrix, subset_by_index=(size - count, size - 1))
    else:
        operator = symmetric_operator(size, lambda v: root * product(root * v.reshape(-1, 1)))
        # With two more, it finds both of a pair that a symmetric grid makes equal.
        values, vectors = eigsh(operator, count + 2, v0=np.random.default_rng(0).standard_normal(size))
    kept = np.argsort(-values)[:count]
    # As C W φ / √λ, they also have values where the weight is zero, and between the sites.
    dual = root * vectors[:, kept] / np.sqrt(np.maximum(values[kept], _NEGLIGIBLE * values.max()))
    whole = float(sites.weights @ (total(terms, params, Pairs.own(sites.points)) + rest))
    return Modes(product(dual), lambda points: sites.covariance_with(terms, params, points)(dual), whole)


@dataclass(frozen=True, eq=False)
class Resampling:
    """The principal components of new records from the covariance with these `modes` (Anderson, 1963).

    A record has so many independent `times`, of which each site has `counts`. Within the span of the modes
    its sample covariance is Wishart. What they leave acts as white error in the regressions on their scores,
    which are projected on the `features`, if the patterns are confined to some.
    """

    modes: Modes
    sites: Sites
    times: float
    counts: Floats
    features: Features | None

    @cached_property
    def _smoother(self) -> Floats | None:
        return None if self.features is None else np.linalg.pinv(self.features(self.sites.points))

    def draw(self, rng: np.random.Generator) -> Modes:
        modes, weights, size = self.modes, self.sites.weights, self.modes.loadings.shape[1]
        left = max(modes.whole - float(weights @ (modes.loadings**2).sum(axis=1)), 0.0)
        # Bartlett's factor of a Wishart matrix.
        diagonal = np.sqrt(rng.chisquare(np.maximum(self.times - np.arange(size), 1e-3)))
        factor = (np.tril(rng.standard_normal((size, size)), -1) + np.diag(diagonal)) / np.sqrt(self.times)
        drawn, errors = modes.times(factor), self._errors(left, size, int(rng.integers(2**63)))
        loadings = drawn.loadings + errors(self.sites.points)
        whole = left + float(weights @ (drawn.loadings**2).sum(axis=1))
        axes = np.linalg.eigh(loadings.T * weights @ loadings)[1][:, ::-1]
        record = Modes(loadings, lambda points: self._once(modes.at, points) @ factor + errors(points), whole)
        return record.times(axes)

    def _once(self, function: Features, points: Points) -> Floats:
        return points.kept((self, function), partial(function, points))

    def _errors(self, variance: float, size: int, seed: int) -> Callable[[Points], Floats]:
        def white(points: Points) -> Floats:
            counts = self.counts[:, None] if points is self.sites.points else self.counts.mean()
            standard = np.random.default_rng(seed).standard_normal((len(points), size))
            return np.sqrt(variance / counts) * standard

        if (features := self.features) is None or self._smoother is None:
            return white
        coefficients = self._smoother @ white(self.sites.points)
        return lambda points: self._once(features, points) @ coefficients


def varimax(loadings: Floats, start: Floats) -> Floats:
    """What maximises the variance of the squared loadings, in rows of length one (Kaiser, 1958)."""
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    unit, rotation = loadings / np.where(lengths > 0, lengths, 1.0), start
    for _ in range(1000):
        turned, previous = unit @ rotation, rotation
        squares = turned * turned
        rotation = linalg.polar(unit.T @ (turned * (squares - squares.mean(axis=0))))[0]
        if np.abs(rotation - previous).max() < 1e-7:
            break
    return rotation


@dataclass(frozen=True, eq=False)
class Projection:
    """F' y_t at each observed time, where y_t is the sum of the terms with these `names` at the sites."""

    names: Sequence[str]
    sites: Sites

    def mean(self, kriging: Kriging, functional: Floats) -> Floats:
        """Given the data, as times × columns of F."""
        return self._kriged(kriging, functional, kriging.weights[:, None])[..., 0]

    def variance(
        self, kriging: Kriging, functional: Floats, simulations: int, rng: np.random.Generator
    ) -> Floats:
        """It is exact if the solver is, and the times are independent.

        Otherwise it is the mean square of the kriging error in simulations, which take one solve each however
        many times there are.
        """
        params, covariance = kriging.params, kriging.solver.covariance
        terms, (distinct, which) = self._terms(kriging), kriging.solver.observations.points.distinct
        if simulated := bool(covariance.persistent or covariance.dynamic or covariance.neighbours):
            prior, columns = self._simulate(kriging, functional, simulations, rng)
        else:
            at_sites = self.sites.covariance_with(terms, params, self.sites.points)(functional)
            prior = (functional * at_sites).sum(axis=0)
            columns = self.sites.covariance_with(terms, params, distinct)(functional)[which]
        solved = kriging.factor.solve(columns), kriging.factor.solved @ kriging.coefficients.spread
        kriged = self._kriged(kriging, functional, np.hstack(solved))
        own, regression = np.split(kriged, [columns.shape[1]], axis=2)
        variance = ((prior - own) ** 2).mean(axis=2) if simulated else prior - own.diagonal(0, 1, 2)
        return np.maximum(variance + (regression**2).sum(axis=2), 0)

    def _terms(self, kriging: Kriging) -> Sequence[Term]:
        """Each has one link between times."""
        covariance = kriging.solver.covariance
        return covariance.of(term for term in covariance.terms if term.name in self.names).processes

    def _kriged(self, kriging: Kriging, functional: Floats, solved: Floats) -> Floats:
        """From Σ⁻¹ B, as times × columns of F × columns of B."""
        params, points, found = kriging.params, kriging.solver.observations.points, np.zeros(())
        distinct, which = points.distinct
        for term in self._terms(kriging):
            left, right = self._factors(term, params, distinct, functional)
            each = np.array([left[which[rows]].T @ solved[rows] for rows in points.by_time.values()])
            found = found + right.T @ term.structure.times.correlate(params, points, each)
        return found

    def _factors(
        self, term: Term, params: Params, points: Points, functional: Floats
    ) -> tuple[Floats, Floats]:
        """C(points, sites) F as a product of two matrices, between which the term's link over time acts."""
        if isinstance(form := term.structure, LowRank):
            return form.loadings(params, points), form.loadings(params, self.sites.points).T @ functional
        return self.sites.covariance_with([term], params, points)(functional), np.eye(functional.shape[1])

    def _simulate(
        self, kriging: Kriging, functional: Floats, draws: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draws of F' y_t from the prior, and of the observations that go with them."""
        params, covariance, data = kriging.params, kriging.solver.covariance, kriging.solver.observations
        own = covariance.of(term for term in covariance.terms if term.name in self.names)
        others = covariance.of(term for term in covariance.terms if term.name not in self.names)
        both = self.sites.points.kept((Projection, data.points), partial(self._beside, data.points))
        field = draw_field(own, params, both, draws, rng)
        values = field[: len(data)] + draw_field(others, params, data.points, draws, rng)
        values += draw_effects(covariance.effects, params, data.points, draws, rng)
        values += covariance.noise.draw(params, data.points.response, data.row, data.sd, draws, rng)
        return functional.T @ field[len(data) :].reshape(-1, len(functional), draws), values

    def _beside(self, observed: Points) -> Points:
        """The observed points, followed by the sites at each of their times."""
        size = len(self.sites.points)
        when = observed[np.repeat([rows[0] for rows in observed.by_time.values()], size)]
        where = self.sites.points[np.arange(len(when)) % size]
        return observed.join(replace(where, time=when.time, clock=when.clock))
