"""What every solver provides: the likelihood and kriging for one structure of Σ."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Integers, Observations, Points, dots
from bayeskrig.core.autodiff import Array, Pullback, primitive, untraced
from bayeskrig.core.memory import reuse_freed_matrices
from bayeskrig.core.parameters import Params, plain
from bayeskrig.kriging.regression import Criterion, Regression
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.pairs import Pairs

# Pairs of points whose covariances are held at once.
PAIRS = 2_000_000

# Kriged columns, with the variance of their error if it was asked for.
type Kriged = tuple[Floats, Floats | None]
# Each target's sparse weights, with the variance of its error.
type Weights = tuple[sparse.csr_array, Floats]
type Slopes = Callable[..., Sequence[Floats]]


class Share(NamedTuple):
    """Something within a term, such as a varying coefficient: its covariance with the term at one time."""

    cross: Callable[[Pairs], Floats]
    variance: float


# What is predicted in place of the field: the sum of some terms' shares, by the terms' names.
type Shares = Mapping[str, Share]


@primitive
def with_slopes(*inputs: Floats, value: float, slopes: Slopes) -> tuple[float, Pullback]:
    """A number whose gradient in each input is computed elsewhere, and only if it is asked for."""
    return value, lambda g: slopes() if g == 1 else [g * slope for slope in slopes()]


def summing(labels: Integers, count: int | None = None) -> sparse.csc_array:
    """The matrix that sums the rows of each label."""
    shape = labels.max() + 1 if count is None else count, len(labels)
    return sparse.csc_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)), shape)


def rows_of(columns: Integers, entries: Floats, width: int) -> sparse.csr_array:
    """The matrix with a row for each of these tables' rows. A column may be listed more than once."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array((entries.flatten(), columns.flatten(), starts), (len(columns), width))


class Factor(ABC):
    """Σ, the covariance of the observations, factorised at one set of parameters.

    `krige` and `gradient` take columns B as an `operand`. That is Σ⁻¹B, unless the factor `regresses` targets
    on the values themselves.
    """

    solver: "Solver"
    params: Params
    log_determinant: float
    regresses: ClassVar[bool] = False

    @abstractmethod
    def solve(self, columns: Floats) -> Floats:
        """Σ⁻¹ B, for a matrix with a row for each observation."""

    @abstractmethod
    def gradient(self, operand: Floats) -> Sequence[Floats]:
        """That of -(log|Σ| + tr(B'Σ⁻¹B)) / 2 in each of the solver's `arrays`.

        In Σ itself it is (U U' - Σ⁻¹) / 2, with U = Σ⁻¹ B.
        """

    @abstractmethod
    def inverse_diagonal(self) -> Floats:
        """The diagonal of Σ⁻¹."""

    def operand(self, columns: Floats) -> Floats:
        return columns if self.regresses else self.solve(columns)

    def finish(self, operand: Floats) -> Floats:
        """Σ⁻¹ B, from the operand of B."""
        return self.solve(operand) if self.regresses else operand

    @cached_property
    def solved(self) -> Floats:
        """Σ⁻¹ data."""
        return self.solve(self.solver.regression.data)

    @property
    def data(self) -> Floats:
        """The operand of the regression's data."""
        return self.solver.regression.data if self.regresses else self.solved

    def gram(self) -> Floats:
        """data' Σ⁻¹ data."""
        return self.solver.regression.data.T @ self.solved

    def pullback(self, weights: Floats) -> Sequence[Floats]:
        """The `gradient` for these combinations of the data's columns."""
        return self.gradient(self.data @ weights)

    def cross(self, targets: Points) -> Floats:
        """C, the field's covariance between the targets and the observations."""
        pairs = Pairs.outer(targets, self.solver.observations.points)
        return self.solver.covariance.field(self.params, pairs)

    def prior_variance(self, targets: Points) -> Floats:
        return self.solver.covariance.field(self.params, Pairs.own(targets))

    def krige(self, targets: Points, operand: Floats, variance: bool = True) -> Kriged:
        """C Σ⁻¹ B, and with `variance` the simple kriging variance."""
        cross = self.cross(targets)
        return cross @ operand, self.prior_variance(targets) - self._explained(cross) if variance else None

    def interpolate(self, targets: Points, columns: Floats | None = None) -> Floats:
        """C Σ⁻¹ B: simple kriging of some columns, or else of the regression's data, without variances."""
        return self.krige(targets, self.data if columns is None else self.operand(columns), False)[0]

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        """C Σ⁻¹ data, and the simple kriging variance."""
        smooth, variance = self.krige(targets, self.data)
        assert variance is not None
        return smooth, variance

    def joint(self, targets: Points, index: Integers) -> tuple[Floats, Floats]:
        """As `predict`, with the errors' covariance among each row of `index`: the targets of one place."""
        cross, pairs = self.cross(targets), Pairs(targets, targets, index[:, :, None], index[:, None, :])
        explained = cross[index] @ self.solve(cross.T).T[index].mT
        return cross @ self.solved, self.solver.covariance.field(self.params, pairs) - explained

    def functional(self, targets: Points, shares: Shares) -> tuple[Floats, Floats]:
        """As `predict`, for the sum of some terms' shares."""
        pairs = Pairs.outer(targets, self.solver.observations.points)
        links = {term.name: term.structure.times for term in self.solver.covariance.terms}
        cross = np.sum([links[x].covariance(self.params, pairs, shares[x].cross(pairs)) for x in shares], 0)
        return cross @ self.solved, sum(x.variance for x in shares.values()) - self._explained(cross)

    def averages(self, blocks: Sequence[Points]) -> tuple[Floats, Floats]:
        """As `predict`, for the field's weighted mean over each block of points."""
        cross = np.array([self._mean_covariance(block, self.solver.observations.points) for block in blocks])
        prior = np.array([self._mean_covariance(block, block) @ block.shares for block in blocks])
        return cross @ self.solved, prior - self._explained(cross)

    def _explained(self, cross: Floats) -> Floats:
        return dots(cross, self.solve(cross.T).T)

    def _mean_covariance(self, block: Points, others: Points) -> Floats:
        return weighted_covariance(self.solver.covariance, self.params, block, others, block.shares)


def weighted_covariance(
    covariance: Covariance, params: Params, points: Points, others: Points, weights: Floats
) -> Floats:
    """The covariance of the field's weighted sum over some points with its value at each of the others."""
    total, step = np.zeros(len(others)), max(PAIRS // len(others), 1)
    for start in range(0, len(points), step):
        part = points[start : start + step]
        total += weights[start : start + step] @ covariance.field(params, Pairs.outer(part, others))
        part.forget()
    return total


class Solver(ABC):
    """A covariance and observations, laid out once for many sets of parameters."""

    # How it solves, in the words of a printed fit.
    name: str
    # Numbers in the largest array of one chunk of targets.
    chunk = 3_000_000
    # The numbers that kriging holds for each target, which sets the size of a chunk.
    width: int
    # Whether one log density keeps every core busy, so that processes would only copy the solver.
    threaded = False

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        reuse_freed_matrices()
        self.covariance, self.observations = covariance, observations
        self.regression = Regression(observations)

    @property
    def kind(self) -> str:
        return "vecchia" if self.covariance.neighbours else "exact"

    @property
    def reach(self) -> int:
        """The same as `width`, for `Factor.joint` and `Factor.functional`."""
        return self.width if self.covariance.neighbours else len(self.observations)

    @property
    def joint_reach(self) -> int:
        """That for `Factor.joint` alone, which may be less."""
        return self.reach

    @property
    def components(self) -> int:
        """Draws that a prediction mixes over. The Monte Carlo error is a twentieth of what they add.

        Under Vecchia's approximation each costs a pass over the data, and with more data they differ less.
        """
        return int(np.clip(4e6 // len(self.observations), 40, 400)) if self.covariance.neighbours else 400

    @abstractmethod
    def arrays(self, params: Params) -> Sequence[Array]:
        """The arrays that make up Σ, differentiable in the parameters."""

    @abstractmethod
    def factorise(self, params: Params, arrays: Sequence[Floats]) -> Factor: ...

    def factor(self, params: Params) -> Factor:
        return self.factorise(params, self.arrays(params))

    def like(self, observations: Observations) -> "Solver":
        """The same kind of solver for other values, known errors or design at the same points."""
        return type(self)(self.covariance, observations)

    def log_likelihood(self, params: Params, criterion: Criterion) -> Array:
        """The log-likelihood without the coefficients, differentiable in the parameters."""
        arrays = self.arrays(params)
        factor = self.factorise(plain(params), [*map(untraced, arrays)])
        found = self.regression.integrate(factor.gram(), factor.log_determinant, criterion)

        def slopes() -> Sequence[Floats]:
            residual = found.residual[:, None]
            return factor.pullback(residual if criterion == "ml" else np.hstack([residual, found.spread]))

        return with_slopes(*arrays, value=found.log_likelihood, slopes=slopes)

    def log_density(self, params: Params, residual: Array) -> Array:
        """log N(residual; 0, Σ) for any residual, differentiable in it and in the parameters."""
        arrays, nothing = self.arrays(params), np.empty((len(residual), 0))
        data = replace(self.observations, values=untraced(residual), design=nothing, prior=None)
        factor = self.like(data).factorise(plain(params), [*map(untraced, arrays)])
        value = -(factor.log_determinant + factor.gram()[0, 0] + len(residual) * np.log(2 * np.pi)) / 2

        def slopes() -> Sequence[Floats]:
            return [-factor.solved[:, 0], *factor.pullback(np.ones((1, 1)))]

        return with_slopes(residual, *arrays, value=value, slopes=slopes)
