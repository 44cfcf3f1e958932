"""Σ + V under Vecchia's approximation of f itself, whose precision A'A is then the same for every V.

Pseudo-observations can be so noisy that a few neighbours say little of them, but f's neighbours do screen it.
With W the inverse of the errors' variances, everything follows from P = A'A + W. Its incomplete Cholesky
factor on the pattern of A gives the determinant, and preconditions conjugate gradients (Schäfer, Katzfuss and
Owhadi, 2021). Takahashi's recursion on that pattern is the exact gradient of this determinant.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Observations
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params
from bayeskrig.core.sparse.ldl import LDL, Pattern, symmetric_operator
from bayeskrig.kriging.marginal.systems import Inverse, System, gradient_through
from bayeskrig.kriging.solvers.base import rows_of
from bayeskrig.kriging.solvers.vecchia.solver import VecchiaSolver
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.nugget import PinnedNoise

# The white share of f's variance that tells repeated sites apart.
_JITTER = 1e-7


class LatentVecchia:
    """The conditioning sets of f without its errors, and the pattern of A."""

    def __init__(self, covariance: Covariance, data: Observations) -> None:
        self.covariance, self.response, domain = covariance, data.points.response, covariance.domain
        jitter = PinnedNoise().with_state(pinned=tuple(_JITTER * domain.variance)).bind(domain, "jitter")
        # Points of its own keep this layout apart from that of the pseudo-observations, which predicts.
        bare = replace(data, points=replace(data.points), sd=None)
        self.solver = solver = VecchiaSolver(replace(covariance, noise=jitter), bare)
        self.members, self.least = solver.members, domain.least_variance[self.response]
        own, free = self.members[:, -1].repeat(self.members.shape[1]), np.full(len(data), -1)
        self.pattern = Pattern(own, self.members.ravel(), free, solver.graph.order[::-1])

    def errors(self, params: Params) -> Array:
        return self.covariance.noise.variances(params, self.response, None)

    def arrays(self, params: Params) -> list[Array]:
        return [*self.solver.arrays(params), self.errors(params)]


class VecchiaSystem(System):
    def __init__(self, layout: LatentVecchia, params: Params) -> None:
        self.layout, self.params, self.field = layout, params, layout.solver.factor(params)
        self.whitener = rows_of(layout.members, self.field.whitener(), len(layout.members))
        self.squares = layout.pattern.squares(self.whitener)
        # Newton's steps change V little, so they share a preconditioner, and each starts from the last.
        self.preconditioner: LDL | None = None
        self.latest: dict[int, Floats] = {}

    def factor(self, known: Floats) -> "VecchiaInverse":
        errors = np.maximum(known + self.layout.errors(self.params), self.layout.least)
        return VecchiaInverse(self, 1 / errors)

    def gradient(self, known: Floats, factor: Inverse, plus: Floats, minus: Floats) -> dict[str, Array]:
        assert isinstance(factor, VecchiaInverse)
        layout, columns = self.layout, np.column_stack([plus, minus])
        smooth, signs = factor.smooth(columns), np.r_[np.ones(plus.shape[1]), -1.0]
        halves = factor.root.times_covariance(self.whitener, smooth[:, :0]).reshape(layout.members.shape)
        squares = (factor.weights[:, None] * (columns - smooth)) ** 2 @ signs
        slopes = [*self.field.gradient(smooth, signs, -halves), (squares - factor.inverse_diagonal()) / 2]
        return gradient_through(layout.arrays, lambda *_: slopes, layout.covariance, self.params)


class VecchiaInverse:
    """(K + W⁻¹)⁻¹ = W - W P⁻¹ W. `weights` is W."""

    def __init__(self, system: VecchiaSystem, weights: Floats) -> None:
        self.system, self.weights = system, weights

    @cached_property
    def root(self) -> LDL:
        system, pattern = self.system, self.system.layout.pattern
        added = pattern.squares(sparse.diags_array(np.sqrt(self.weights), format="csr"))
        system.preconditioner = root = pattern.factor_squares(system.squares + added)
        return root

    @property
    def log_determinant(self) -> float:
        both = self.root.log_determinant + self.system.field.log_determinant
        return both - float(np.log(self.weights).sum())

    def inverse_diagonal(self) -> Floats:
        return self.weights * (1 - np.clip(self.weights * self.root.variances, 0, 1 - 1e-12))

    def solve(self, columns: Floats) -> Floats:
        return self.weights[:, None] * (columns - self.smooth(columns))

    def smooth(self, columns: Floats) -> Floats:
        """P⁻¹ W B."""
        system, width = self.system, columns.shape[1]
        rows, transposed = system.whitener, system.whitener.T
        precision = symmetric_operator(len(columns), lambda x: transposed @ (rows @ x) + self.weights * x)
        root, start = system.preconditioner or self.root, system.latest.get(width)
        system.latest[width] = root.iterate(precision, self.weights[:, None] * columns, start)
        return system.latest[width]
