"""A persistent field with a dense covariance C over the cells of a panel.

With T its information from the data, its covariance given them is V = (I + C T)⁻¹ C. C is never inverted.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, dots
from bayeskrig.core.autodiff import Array
from bayeskrig.core.memory import require_matrices
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Factor, Solver
from bayeskrig.kriging.solvers.composed.field import Field, FieldFactor, GivenScores, Request, Scatter
from bayeskrig.kriging.solvers.panel import PanelFactor, PanelSolver
from bayeskrig.kriging.solvers.replicates import SharedPrecision, sum_over_times
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import total
from bayeskrig.terms.pairs import Pairs


class DenseField(Field):
    name = "dense persistent field"
    count = 1
    part: PanelSolver

    def __init__(self, terms: Sequence[Term], part: Solver) -> None:
        super().__init__(terms, part)
        require_matrices(self.part.panel.shape[0], 8 + 4 * (len(terms) + len(part.covariance.terms)))

    def arrays(self, params: Params) -> list[Array]:
        return [total(self.terms, params, Pairs.outer(self.part.panel.points))]

    def factorise(self, params: Params, part: Factor, arrays: Sequence[Floats]) -> "DenseFieldFactor":
        assert isinstance(part, PanelFactor)
        return DenseFieldFactor(self.terms, part, arrays[0], part.within.total)


class DenseFieldFactor(FieldFactor):
    part: PanelFactor

    def __init__(self, terms: Sequence[Term], part: PanelFactor, prior: Floats, precision: Floats) -> None:
        self.terms, self.part, self.prior, self.precision = terms, part, prior, precision
        self.panel, self.size = part.panel, len(prior)
        self.columns, self.entries = self.panel.cell[:, None], np.ones((len(self.panel.cell), 1))

    def less(self, explained: Floats) -> "DenseFieldFactor":
        """The field with this much less information, which unknown scores take from it."""
        return DenseFieldFactor(self.terms, self.part, self.prior, self.precision - explained)

    @cached_property
    def _given(self) -> tuple[Floats, float]:
        """V, and log|I + C T|."""
        identity = np.eye(len(self.prior))
        if (self.prior.diagonal() * self.precision.diagonal()).max() < 1e6:
            triangles, _, covariance, _ = lapack.dgesv(self.prior @ self.precision + identity, self.prior)
            return covariance, np.log(np.abs(triangles.diagonal())).sum()
        # Nearly exact data magnify the rounding error in V. With T = R R', the dearer symmetric form
        # R'⁻¹ (I - (I + R' C R)⁻¹) R⁻¹ keeps it small in just those directions.
        root = linalg.cholesky(self.precision)
        inner, back = linalg.cholesky(root.T @ self.prior @ root + identity), linalg.invert_triangle(root)
        return back.T @ (identity - linalg.invert(inner)) @ back, linalg.log_determinant(inner)

    @property
    def covariance(self) -> Floats:
        return self._given[0]

    @property
    def log_determinant(self) -> float:  # type: ignore[override]
        return self._given[1]

    def information(self, solved: Floats | None = None) -> Floats:
        if solved is None:
            return self.part.within.summed(self.part.filled)
        return sum_over_times(self.panel.spread(solved))

    def solve(self, information: Floats) -> Floats:
        return self.covariance @ information

    def remove(self, operand: Floats, mean: Floats) -> Floats:
        if isinstance(within := self.part.within, SharedPrecision) and not within.gaps:
            return operand - (within.full @ mean).take(self.panel.cell, axis=0)
        every_time = np.repeat(mean[:, None], self.panel.shape[1], axis=1)
        return operand - self.panel.gather(within.solve(every_time))

    def gradient(self, scatter: Scatter, solved: Floats, mean: Floats, shared: Array = 0) -> list[Floats]:
        summed, explained = self.information(solved), self.precision @ self.covariance @ self.precision
        own = (summed @ summed.T - self.precision + explained) / 2
        return [*self.part.gradient(*scatter, self.covariance), own]

    def inverse_diagonal(self) -> Floats:
        return self.part.inverse_diagonal(self.covariance)

    def krige(self, request: Request) -> GivenScores:
        """With p a site's covariance with the cells, q = p - V T p is what the data leave of it.

        A target with the weights w has the error u* - w'u, whose covariance with u is the deviation q - V w.
        """
        targets, operand, mean, variance, _ = request
        (sites, which), params = targets.distinct, self.part.params
        kriged, left, weights = self.part.weigh(targets, operand, variance)
        prior = total(self.terms, params, Pairs.outer(sites, self.panel.points))
        smooth = (prior @ self.information(operand[:, : mean.shape[1]]))[which]
        if left is None:
            return GivenScores(kriged, smooth, None)
        informed = prior @ self.precision
        remaining = prior - informed @ self.covariance
        left += (total(self.terms, params, Pairs.own(sites)) - dots(informed, remaining))[which]
        # Only scores, whose columns follow the residuals, need a row for each target.
        deviation = remaining[which] if operand.shape[1] > mean.shape[1] else None
        for some in weights:
            own = remaining[some.sites]
            moved = own - some.weights @ self.covariance
            left[some.rows] -= dots(some.weights, own + moved)[some.which]
            if deviation is not None:
                deviation[some.rows] = moved[some.which]
        return GivenScores(kriged, smooth, left, deviation)
