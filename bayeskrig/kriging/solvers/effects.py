"""A formula's random effects beside any solver: Σ = A + Z G Z', for a diagonal G.

The solver of A takes Z among the columns of its regression, and so krigs them as it does the data. Given
columns B, the effects have the covariance S S' = (G⁻¹ + Z'A⁻¹Z)⁻¹ and the mean u = S S' Z'A⁻¹B. A target with
the row z of the design gains h'u in its mean and |h'S|² in its variance, where h is z less the kriged Z. A
level that the data lack adds its prior variance.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers, Observations, Points, dots
from bayeskrig.core.autodiff import Array
from bayeskrig.core.memory import require
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Factor, Kriged, Shares, Solver
from bayeskrig.terms.covariance import Covariance


class EffectsSolver(Solver):
    """`part` is a solver for the covariance without its effects, at the same points."""

    def __init__(self, covariance: Covariance, observations: Observations, part: Solver) -> None:
        super().__init__(covariance, observations)
        self.levels = [effect.levels(observations.points) for effect in covariance.effects]
        blocks = self.designs(observations.points)
        self.sizes = [block.shape[1] for block in blocks]
        what = f"the design of {len(observations):,} values by {sum(self.sizes):,} random effects"
        advice = "For an effect of each site use bk.Persistent(bk.Microscale()), and of each time bk.Level()."
        require(8.0 * 8 * (len(observations) + sum(self.sizes)) * sum(self.sizes), what, advice)
        columns = np.hstack([self.regression.data, *(block.toarray() for block in blocks)])
        self.part = part.like(observations.with_columns(columns))
        self.name = f"{part.name} + random effects"
        self.width, self.threaded = self.part.width + 3 * sum(self.sizes), self.part.threaded

    def designs(self, points: Points) -> list[sparse.csr_array]:
        """Each effect's Z, with the columns of the observed levels."""
        each = zip(self.covariance.effects, self.levels, strict=True)
        key = EffectsSolver, self.observations.points
        return points.kept(key, lambda: [effect.design(points, levels) for effect, levels in each])

    def like(self, observations: Observations) -> "EffectsSolver":
        return EffectsSolver(self.covariance, observations, self.part)

    @property
    def joint_reach(self) -> int:
        return self.part.joint_reach + 3 * sum(self.sizes)

    def arrays(self, params: Params) -> Sequence[Array]:
        """The part's, and each effect's variance."""
        return [*self.part.arrays(params), *(effect.variance(params) for effect in self.covariance.effects)]

    def factorise(self, params: Params, arrays: Sequence[Floats]) -> "EffectsFactor":
        return EffectsFactor(self, self.part.factorise(params, arrays[: -len(self.sizes)]))

    def factor(self, params: Params) -> "EffectsFactor":
        return EffectsFactor(self, self.part.factor(params))


class EffectsFactor(Factor):
    solver: EffectsSolver
    regresses = True

    def __init__(self, solver: EffectsSolver, part: Factor) -> None:
        self.solver, self.part, self.params = solver, part, part.params
        # The columns of the part's data that are the regression's, and those that are Z.
        self._own, self._z = slice(solver.regression.rank + 1), slice(solver.regression.rank + 1, None)
        variances = [effect.variance(self.params) for effect in solver.covariance.effects]
        self._gram, sd = part.gram(), np.sqrt(np.repeat(variances, solver.sizes))
        root = linalg.cholesky(sd[:, None] * self._gram[self._z, self._z] * sd + np.eye(len(sd)))
        self.log_determinant = part.log_determinant + linalg.log_determinant(root)
        self.root = sd[:, None] * linalg.invert_triangle(root).T

    def _mean(self, information: Floats) -> Floats:
        return self.root @ (self.root.T @ information)

    @cached_property
    def means(self) -> Floats:
        """u for each column of the regression's data."""
        return self._mean(self._gram[self._z, self._own])

    @cached_property
    def _weighted(self) -> Floats:
        """A⁻¹Z."""
        return self.part.solved[:, self._z]

    def gram(self) -> Floats:
        return self._gram[self._own, self._own] - self._gram[self._own, self._z] @ self.means

    def solve(self, columns: Floats) -> Floats:
        return self.part.solve(columns) - self._weighted @ self._mean(self._weighted.T @ columns)

    def inverse_diagonal(self) -> Floats:
        return self.part.inverse_diagonal() - np.square(self._weighted @ self.root).sum(axis=1)

    def pullback(self, weights: Floats) -> Sequence[Floats]:
        mean, rest = self.means @ weights, np.zeros((len(weights), len(self.root)))
        found = self.part.pullback(np.block([[weights, rest], [-mean, self.root]]))
        return [*found, *self._in_variances(self._gram[self._z, self._own] @ weights)]

    def gradient(self, operand: Floats) -> Sequence[Floats]:
        information, design = self._weighted.T @ operand, self.part.solver.regression.data[:, self._z]
        columns = np.hstack([operand - design @ self._mean(information), design @ self.root])
        return [*self.part.gradient(self.part.operand(columns)), *self._in_variances(information)]

    def _in_variances(self, information: Floats) -> Floats:
        """Half of |z'Σ⁻¹B|² - z'Σ⁻¹z, summed over each effect's columns z, from Z'A⁻¹B."""
        square = self._gram[self._z, self._z]
        left, explained = information - square @ self._mean(information), square @ self.root
        each = (dots(left, left) - square.diagonal() + dots(explained, explained)) / 2
        return np.add.reduceat(each, np.cumsum([0, *self.solver.sizes[:-1]]))

    def _design(self, targets: Points) -> sparse.csr_array:
        return sparse.hstack(self.solver.designs(targets), "csr")

    def _completed(self, kriged: Floats, design: Floats | sparse.csr_array | float) -> tuple[Floats, Floats]:
        """The kriged data and h'S, from the part's kriging of its own data."""
        missed = design - kriged[:, self._z]
        return kriged[:, self._own] + missed @ self.means, missed @ self.root

    def _unseen(self, points: Points) -> sparse.csr_array:
        """The loadings of these points on the levels that the data lack."""
        found = [sparse.csr_array((len(points), 0))]
        for effect, levels in zip(self.solver.covariance.effects, self.solver.levels, strict=True):
            if len(new := np.setdiff1d(effect.levels(points), levels)):
                found.append(effect.design(points, new) * np.sqrt(effect.variance(self.params)))
        return sparse.hstack(found, "csr")

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        kriged, variance = self.part.predict(targets)
        smooth, spread = self._completed(kriged, self._design(targets))
        return smooth, variance + dots(spread, spread) + self._unseen(targets).power(2).sum(axis=1)

    def krige(self, targets: Points, operand: Floats, variance: bool = True) -> Kriged:
        mean, design = self._mean(self._weighted.T @ operand), self.part.solver.regression.data[:, self._z]
        smooth = self.part.interpolate(targets, operand - design @ mean) + self._design(targets) @ mean
        return smooth, self.predict(targets)[1] if variance else None

    def joint(self, targets: Points, index: Integers) -> tuple[Floats, Floats]:
        """The targets of one place are of different responses, which share no effect."""
        kriged, covariance = self.part.joint(targets, index)
        smooth, spread = self._completed(kriged, self._design(targets))
        unseen = self._unseen(targets).power(2).sum(axis=1)[index][:, :, None] * np.eye(index.shape[1])
        return smooth, covariance + spread[index] @ spread[index].mT + unseen

    def functional(self, targets: Points, shares: Shares) -> tuple[Floats, Floats]:
        kriged, variance = self.part.functional(targets, shares)
        smooth, spread = self._completed(kriged, 0.0)
        return smooth, variance + dots(spread, spread)

    def averages(self, blocks: Sequence[Points]) -> tuple[Floats, Floats]:
        kriged, variance = self.part.averages(blocks)
        smooth, spread = self._completed(kriged, np.array([x.shares @ self._design(x) for x in blocks]))
        unseen = [np.square(block.shares @ self._unseen(block)).sum() for block in blocks]
        return smooth, variance + dots(spread, spread) + unseen
