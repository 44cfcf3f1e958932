"""Σ + V at one set of parameters, for any variances V of the pseudo-observations.

This is all that Laplace's method and expectation propagation ask of a solver. So a solver serves every family
if it takes a known error `sd` for each observation, and has

- `factor(params)`, with `solve`, `log_determinant` and `inverse_diagonal`, and
- `arrays`, `factorise` and the factor's `pullback`, for gradients.

`like` builds it anew for each V, on the same `observations.points`. What depends on those alone, such as an
ordering or a symbolic factorisation, it should get through `points.kept`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array, untraced, value_and_gradient
from bayeskrig.core.parameters import Params
from bayeskrig.kriging.solvers.base import Slopes, Solver, with_slopes
from bayeskrig.kriging.solvers.dense import DenseFactor
from bayeskrig.terms.covariance import Covariance


class Inverse(Protocol):
    """The part of a solver's `Factor` that needs no data."""

    @property
    def log_determinant(self) -> float: ...

    def solve(self, columns: Floats) -> Floats: ...

    def inverse_diagonal(self) -> Floats: ...


class System:
    """Through a solver like this one. `known` has the variance that each observation's `sd` gives it."""

    def __init__(self, solver: Solver, params: Params) -> None:
        self.solver, self.params = solver, params

    def factor(self, known: Floats) -> Inverse:
        return self._solver(known, np.zeros((len(known), 1))).factor(self.params)

    def gradient(self, known: Floats, factor: Inverse, plus: Floats, minus: Floats) -> dict[str, Array]:
        """That of -(log|S| + tr(P'S⁻¹P) - m'S⁻¹m) / 2 in the free parameters, for S = Σ + V held in V."""
        solver = self._solver(known, np.column_stack([plus, minus]))

        def slopes(*arrays: Floats) -> list[Floats]:
            # A pullback has the determinant once, so twice one less another leaves it once, too.
            own, columns = solver.factorise(self.params, arrays), np.eye(plus.shape[1] + 1)
            first = [2 * x for x in own.pullback(columns[:, :-1] / np.sqrt(2))]
            return [a - b for a, b in zip(first, own.pullback(columns[:, -1:]), strict=True)]

        return gradient_through(solver.arrays, slopes, solver.covariance, self.params)

    def _solver(self, known: Floats, columns: Floats) -> Solver:
        """A solver whose `regression.data` are these columns."""
        return self.solver.like(replace(self.solver.observations.with_columns(columns), sd=np.sqrt(known)))


def gradient_through(
    arrays: Callable[[Params], Sequence[Array]], slopes: Slopes, covariance: Covariance, params: Params
) -> dict[str, Array]:
    """The gradient in the free parameters, from that in some arrays."""

    def end(free: Params) -> Array:
        found = arrays({**params, **free})
        return with_slopes(*found, value=0.0, slopes=lambda: slopes(*map(untraced, found)))

    return value_and_gradient(end, {p.name: params[p.name] for p in covariance.space.free})[1]


class DenseSystem(System):
    """The same for a dense solver without known errors, whose kernels are then evaluated once for every V."""

    @cached_property
    def matrix(self) -> Floats:
        return self.solver.arrays(self.params)[0]

    def factor(self, known: Floats) -> DenseFactor:
        matrix = self.matrix.copy()
        matrix.flat[:: len(known) + 1] += known
        return DenseFactor(self.solver, self.params, matrix)

    def gradient(self, known: Floats, factor: Inverse, plus: Floats, minus: Floats) -> dict[str, Array]:
        assert isinstance(factor, DenseFactor)
        upper = lapack.dlauum(factor.inverse_root, lower=True)[0]
        upper = blas.dsyrk(1.0, factor.solve(plus), beta=-1.0, c=upper, lower=True, overwrite_c=True)
        upper = blas.dsyr(-1.0, factor.solve(minus), a=upper, lower=True, overwrite_a=True).T
        # S is symmetric, so one triangle stands for both.
        upper.flat[:: len(upper) + 1] /= 2
        return gradient_through(self.solver.arrays, lambda _: [upper], self.solver.covariance, self.params)
