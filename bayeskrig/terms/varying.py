"""Regression coefficients that vary over space."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from bayeskrig.core.arrays import Floats, Points
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params, declare
from bayeskrig.core.priors import SCALED, Prior
from bayeskrig.terms import lkj
from bayeskrig.terms.base import Quantity, Term
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.stationary import Exponential, Kernel
from bayeskrig.terms.time_links import TimeLink


@dataclass(frozen=True, repr=False)
class Varying(Term):
    """Regression coefficients that vary over space.

    The term is Σ_k x_k(s) b_k(s), where the fields b_k have the separable covariance T ρ(h) (Lan, 32 and 33).
    They have mean zero, so keep the covariates in the formula too. Each time has its own fields, unless
    `Persistent` shares them. With dynamics on the kernel, they drift from one time to the next.

    Parameters
    ----------
    covariates
        Numeric columns, with "1" for the intercept. They are not centred, so the term vanishes where they are
        zero.
    kernel
        It gives ρ, and its `variance` is that of each coefficient.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse, field = bk.datasets.meuse(), bk.Varying("dist")
    >>> fit = bk.Model("log(zinc) ~ dist", meuse, coords=("x", "y"), field=field).fit()
    >>> fit.varying_coefficients(meuse)["mean"].sel(covariate="dist").shape
    (155,)
    """

    covariates: str | Sequence[str]
    kernel: Kernel = field(default_factory=Exponential)

    takes_polygons: ClassVar[bool] = True

    def __post_init__(self) -> None:
        names = (self.covariates,) if isinstance(self.covariates, str) else tuple(self.covariates)
        if not names or len(set(names)) < len(names) or not all(isinstance(name, str) for name in names):
            raise InputError(f"Varying takes distinct column names, but got {self.covariates!r}.")
        if not isinstance(self.kernel, Kernel):
            raise InputError(f"Varying takes a kernel, such as bk.Exponential(), but got {self.kernel!r}.")
        object.__setattr__(self, "covariates", names)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in self.covariates if name != "1")

    @property
    def time_link(self) -> TimeLink:
        return self.kernel.time_link

    def bind(self, domain: Domain, name: str) -> Self:
        if domain.n_responses > 1:
            raise InputError(f"Varying takes one response, but the model has {domain.n_responses}.")
        return super().bind(domain, name).with_state(kernel=self.kernel.bind(domain, name))

    @property
    def _dims(self) -> tuple[str, ...]:
        return (self.key("covariate"),) if len(self.covariates) > 1 else ()

    def coordinates(self) -> dict[str, Any]:
        names = tuple(self.covariates)
        return {self.key("covariate"): list(names), self.key("pair"): lkj.pair_labels(names)}

    def parameters(self) -> list[Parameter]:
        magnitude = np.squeeze([self.domain.magnitudes.get(name, 1.0) for name in self.covariates])
        scale = self.domain.variance[0] / magnitude**2
        default = Prior("Gamma", alpha=0.5, beta=0.5 / scale).marked(SCALED)
        each: dict[str, Any] = {"shape": scale.shape, "dims": self._dims, "start": 0.3 * scale / scale.size}
        variance = declare(self.key("variance"), self.kernel.variance, default, closed=True, **each)
        found = [variance, *self.kernel.shape_parameters()]
        if self._dims:
            prior = self.named_prior("correlation")
            found.append(lkj.correlation_parameter(self.key, len(self.covariates), prior))
        return found

    def matrix(self, params: Params) -> Array:
        """T, the covariance of the coefficients at one site."""
        variance = params[self.key("variance")]
        if self._dims:
            return lkj.covariance_matrix(variance, lkj.partials(self.key, params))
        return variance * np.ones((1, 1))

    def values(self, points: Points) -> Floats:
        """The covariates, in a column each."""
        ones = np.ones(len(points))
        return np.column_stack([ones if name == "1" else points.covariates[name] for name in self.covariates])

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        scale = pairs.inner(self.values(pairs.a) @ self.matrix(params), self.values(pairs.b))
        return scale * self.kernel.correlation(params, pairs)

    @property
    def coefficients(self) -> tuple[str, ...]:
        return tuple(self.covariates)

    def coefficient_covariance(self, params: Params, name: str) -> tuple[Callable[[Pairs], Floats], float]:
        """cov(b_k(s), z(u)) = ρ(s, u) (T x(u))_k."""
        row = self.matrix(params)[k := self.coefficients.index(name)]
        return lambda at: self.kernel.correlation(params, at) * (self.values(at.b) @ row)[at.j], row[k]

    def report(self, params: Params) -> dict[str, Quantity]:
        found = {self.key("variance"): Quantity(params[self.key("variance")], self._dims)}
        if self._dims:
            correlation = lkj.pair_correlations(self.matrix(params))
            found[self.key("correlation")] = Quantity(correlation, (self.key("pair"),))
        return found | self.kernel.report_shape(params)

    def align(self, draws: dict[str, Floats], reference: Mapping[str, Quantity]) -> dict[str, Floats]:
        return self.kernel.align(draws, reference)
