"""The one kriging engine: everything that follows from the data at one set of parameters."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeskrig.core.arrays import Floats, Nodes, Points, dots
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.regression import Coefficients, Criterion
from bayeskrig.kriging.simulation import draw_field
from bayeskrig.kriging.solvers.base import Solver
from bayeskrig.terms.covariance import total
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal


class Moments(NamedTuple):
    """The kriging mean and variance, and x'm, which the unbiased lognormal predictor needs."""

    mean: Floats
    variance: Floats
    lagrange: Floats


class Kriging:
    """Universal kriging (Chen and Huang, 2.10 and 2.11), which is simple kriging if there is no design.

    The coefficients are integrated out: over a flat prior for a point fit, and over their own for a draw.
    Given `Coefficients` from other data, it keeps those.
    """

    def __init__(self, solver: Solver, params: Params, criterion: Criterion | Coefficients) -> None:
        self.solver, self.params = solver, params
        self.covariance, self.regression = solver.covariance, solver.regression
        self.factor = factor = solver.factor(params)
        if not isinstance(criterion, Coefficients):
            criterion = self.regression.integrate(factor.gram(), factor.log_determinant, criterion)
        self.coefficients = criterion

    @property
    def beta(self) -> Floats:
        return self.regression.beta(self.coefficients.shift)

    @property
    def beta_sd(self) -> Floats:
        return np.linalg.norm(self.regression.basis @ self.coefficients.root, axis=1)

    def draw_shifts(self, draws: int, rng: np.random.Generator) -> Floats:
        """Draws of the coefficients' shift from least squares, in a column each."""
        coefficients = self.coefficients
        standard = rng.standard_normal((len(coefficients.shift), draws))
        return coefficients.shift[:, None] + coefficients.root @ standard

    @cached_property
    def weights(self) -> Floats:
        """Σ⁻¹ (z - X β)."""
        return self.factor.solved @ self.coefficients.residual

    def predict(self, points: Points, design: Floats) -> Moments:
        """The latent field at some points, each on its own."""
        if points.nodes is not None and self.covariance.neighbours:
            return self.combine(*self._by_nodes(points), design)
        return self.combine(*self.factor.predict(points), design)

    def _by_nodes(self, points: Points) -> tuple[Floats, Floats]:
        """Neighbours are those of points, so a polygon is a block of its nodes, less their white variance."""
        smooth, variance = self.factor.predict(replace(points, nodes=None))
        chosen = np.flatnonzero(points.is_polygon)
        if len(chosen):
            each = points.kept(Nodes, lambda: [points[k : k + 1].at_nodes for k in chosen])
            blocks = points.kept(Kriging, lambda: [replace(nodes, share=means.data) for nodes, means in each])
            smooth[chosen], variance[chosen] = self.factor.averages(blocks)
            white = [term for term in self.covariance.terms if isinstance(term.structure, Diagonal)]
            at_points = total(white, self.params, Pairs.own(replace(points[chosen], nodes=None)))
            variance[chosen] -= at_points * [means.data @ means.data for _, means in each]
        return smooth, variance

    def combine(self, smooth: Floats, variance: Floats, design: Floats) -> Moments:
        """Universal kriging of any linear functionals, from C Σ⁻¹ data and the simple kriging variance."""
        coefficients = self.coefficients
        unexplained = self.unexplained(smooth, design)
        lagrange = -dots(design @ (self.regression.basis @ coefficients.root), unexplained)
        variance = np.maximum(variance, 0) + dots(unexplained, unexplained)
        return Moments(design @ self.beta + smooth @ coefficients.residual, variance, lagrange)

    def unexplained(self, smooth: Floats, design: Floats) -> Floats:
        """U, such that not knowing the coefficients adds U U' to the errors' covariance."""
        return (design @ self.regression.basis - smooth[:, 1:]) @ self.coefficients.root

    def simulate(
        self, points: Points, design: Floats, draws: int, rng: np.random.Generator, neighbours: int = 0
    ) -> Floats:
        """Joint draws of the latent field, in a column each, by kriging the error of a prior draw.

        With `neighbours`, that draw is Vecchia's whatever the solver, unless there are polygons.
        """
        if points.nodes is not None and self.covariance.neighbours:
            nodes, means = points.at_nodes
            return means @ self.simulate(nodes, np.repeat(design, np.diff(means.indptr), axis=0), draws, rng)
        data, regression = self.solver.observations, self.regression
        joined = points.kept(("joined", data), lambda: points.join(data.points))
        prior = self.covariance
        if neighbours and not prior.neighbours and joined.nodes is None:
            prior = replace(prior, neighbours=neighbours).with_depth_scale(self.params)
        field = draw_field(prior, self.params, joined, draws, rng)
        errors = self.solver.covariance.noise
        noise = errors.draw(self.params, data.points.response, data.row, data.sd, draws, rng)
        shifts = self.draw_shifts(draws, rng)
        error = regression.data[:, :1] - regression.data[:, 1:] @ shifts - field[len(points) :] - noise
        correction = self.factor.interpolate(points, error)
        trend = design @ (regression.least_squares[:, None] + regression.basis @ shifts)
        return trend + field[: len(points)] + correction

    @cached_property
    def _inverse_diagonal(self) -> Floats:
        return self.factor.inverse_diagonal()

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Each observation's error, and its variance, when kriged from all the others (Dubrule, 1983)."""
        spread, diagonal = self.factor.solved @ self.coefficients.spread, self._inverse_diagonal
        # An observation that alone determines a coefficient has next to no precision left.
        precision = np.maximum(diagonal - dots(spread, spread), 1e-12 * diagonal)
        return self.weights / precision, 1 / precision

    def pointwise_log_likelihood(self) -> Floats:
        """log p(z_i | all the other observations)."""
        error, variance = self.leave_one_out()
        return -(np.log(2 * np.pi * variance) + error**2 / variance) / 2
