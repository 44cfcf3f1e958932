"""Fixed rank kriging: independent scores beside a white part, with no array of values × scores.

The loadings are Φ R. The data reduce to their products with Φ, which times with the same gaps share.
"""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Integers, Observations, Points, dots
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.composed.field import Field, FieldFactor, GivenScores, Request
from bayeskrig.kriging.solvers.composed.products import CrossSums, Design, Sufficient
from bayeskrig.kriging.solvers.composed.scores import IndependentScores, as_rows, each
from bayeskrig.kriging.solvers.composed.solver import ComposedFactor, ComposedSolver
from bayeskrig.kriging.solvers.composed.states import StateMeans, States
from bayeskrig.kriging.solvers.white import WhiteFactor, WhiteSolver
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.structure import Diagonal, FixedBasis, LowRank


class LowRankSolver(ComposedSolver):
    """A lone term on a fixed basis has Φ and R, and unless known errors differ by row, a gradient then costs
    the same for any n. Otherwise Φ holds the loadings of all the terms, and R is the identity.
    """

    part: WhiteSolver

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        part = WhiteSolver(covariance.of(covariance.without(LowRank)), observations)
        super().__init__(covariance, Field((), part), covariance.without(Diagonal))
        self.basis = self.forms[0] if len(self.forms) == 1 and isinstance(self.forms[0], FixedBasis) else None
        (sites, place), time = self.places, observations.points.time
        features = self.features(covariance.space.start(), sites)
        self.design = Design(features, place, time, self.regression.data, part.blocks)
        self.width = 4 * features.shape[1] + self.regression.rank + 16
        self.sums = Sufficient(self.design) if self.basis and Sufficient.affordable(self.design) else None

    def like(self, observations: Observations) -> "LowRankSolver":
        return LowRankSolver(self.covariance, observations)

    def features(self, params: Params, points: Points) -> Array:
        """Φ."""
        return self.basis.features(points) if self.basis else self.loadings(params, points)

    def arrays(self, params: Params) -> Sequence[Array]:
        """The white part's. Then R on a fixed basis, and otherwise Φ."""
        free = self.basis.root(params) if self.basis else self.features(params, self.places[0])
        return [*self.part.arrays(params), free]

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "LowRankFactor":
        part, design, root = self.part.factorise(params, arrays[:-1]), self.design, arrays[-1]
        if not self.basis:
            design, root = copy.copy(design), np.eye(root.shape[1])
            design.features = arrays[-1]
        return LowRankFactor(self, part, design, root)


class LowRankFactor(ComposedFactor):
    """It replaces each of the products with the loadings."""

    solver: LowRankSolver
    part: WhiteFactor

    def __init__(self, solver: LowRankSolver, part: WhiteFactor, design: Design, root: Floats) -> None:
        self.solver, self.part, self.params, self.design, self.root = solver, part, part.params, design, root
        self.sums = solver.sums or design
        self.products = self.sums.products(part.precision)
        self.gram_root = self.products.grams @ root
        self.scores = IndependentScores(root.T @ self.gram_root, design.pattern_of)
        self.states = States(self.scores, FieldFactor(part))

    def _square(self) -> Floats:
        return self.products.square

    @cached_property
    def _information(self) -> StateMeans:
        return StateMeans(each(self.root.T, self.products.cross), self.states.field.information())

    def _project(self, solved: Floats) -> Floats:
        return each(self.root.T, self.design.project(solved))

    def _expand(self, scores: Floats) -> Floats:
        return self.design.expand(each(self.root, scores))

    def _states_at(self, targets: Points) -> tuple[States, dict[int, Integers]]:
        return self.states, targets.at_times(self.design.times)

    def _loadings_at(self, sites: Points) -> Floats:
        return self.solver.features(self.params, sites) @ self.root

    def _within(self, request: Request) -> tuple[GivenScores, Floats | None]:
        """(2.8) and (2.9) of Tzeng and Huang. Only a target at a data site has any weights."""
        targets, residual, _, variance, shares = request
        weights, left = self.part.weights(targets, shares)
        errors, size = GivenScores(weights @ residual, 0.0, left), (len(targets), len(self.design.features))
        if not (variance and weights.nnz):
            return errors, None
        at_places = sparse.csr_array((weights.data, self.design.place[weights.indices], weights.indptr), size)
        return errors, at_places @ self.design.features @ self.root

    def pullback(self, weights: Floats) -> Sequence[Floats]:
        design, scores = self.design, _right(self._means.scores, weights)
        effects, cross = each(self.root, scores), _right(self.products.cross, weights)
        repeated = design.repeats[:, None, None] * self.scores.covariances
        root = as_rows(cross - self.scores.by_time(self.products.grams, effects)).T @ as_rows(scores)
        root -= (self.gram_root @ repeated).sum(axis=0)
        second = self.root @ repeated @ self.root.T
        for total, pattern in zip(second, design.patterns, strict=True):
            own = as_rows(effects[pattern.times])
            total += own.T @ own
        slopes = CrossSums(second / -2, _right(effects, weights.T), weights @ weights.T / -2)
        free = root if self.solver.basis else design.feature_pullback(self.part.precision, slopes)
        return [*self.part.from_precision(self.sums.pullback(slopes)), free]

    def inverse_diagonal(self) -> Floats:
        diagonal, loadings = self.part.inverse_diagonal(), self.design.features @ self.root
        for pattern, root in zip(self.design.patterns, self.scores.roots, strict=True):
            white = pattern.weigh(self.part.precision, loadings[pattern.place] @ root)
            diagonal[pattern.members] -= dots(white, white)[:, None]
        return diagonal


def _right(stack: Floats, matrix: Floats) -> Floats:
    """Each matrix of a stack times the matrix, as one product."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)
