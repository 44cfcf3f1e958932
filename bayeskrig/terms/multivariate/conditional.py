"""The conditional approach: each response is regressed on the fields of those before it."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial, reduce
from itertools import product
from operator import add
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array, is_constant
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import REAL, Parameter, Params, Setting, declare
from bayeskrig.core.priors import SCALED, Prior
from bayeskrig.terms.base import Quantity, Search
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.multivariate import base
from bayeskrig.terms.multivariate.base import Multivariate, coregionalize, kernel_setting, one_variance
from bayeskrig.terms.multivariate.smoothed_kernel import blurred
from bayeskrig.terms.pairs import CrossCovariance, Pairs
from bayeskrig.terms.stationary import Exponential, Gaussian, Kernel, Matern


class _Route(NamedTuple):
    """One chain of regressions from a source e_k to a response. Slopes multiply; lags and blurs add."""

    slope: Array
    lag: Array
    blur: Array


@dataclass(frozen=True, repr=False)
class Conditional(Multivariate):
    """Each response regressed on the fields of those before it, in the formula's order.

    Y_j(s) = Σ_(i<j) ∫ b_ij(s, v) Y_i(v) dv + e_j(s), with independent fields e_j.

    Parameters
    ----------
    kernels
        Those of the e_j: one for all, each with its own parameters, or a list.
    interaction
        "pointwise" is slope · Y_i(s) (Lan, 20 to 22). "gaussian" is the slope times the average of Y_i under
        a normal density centred on s - lag (Cressie et al., 5 to 10).
    slope, width, lag
        For each pair of responses: (1, 2), (1, 3), (2, 3) and so on. `width` is the density's standard
        deviation. Numbers fix them, and a `Prior` or None estimates them.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> data, field = bk.datasets.meuse()[::3], bk.Conditional()
    >>> fit = bk.Model("log(zinc) + log(lead) ~ 1", data, coords=("x", "y"), field=field).fit()
    >>> bool(fit.params["conditional_slope"][0] > 0)
    True
    """

    kernels: Kernel | Sequence[Kernel] | None = None
    interaction: Literal["pointwise", "gaussian"] = "pointwise"
    _: KW_ONLY
    slope: Setting = None
    width: Setting = None
    lag: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "kernels", kernel_setting("Conditional", self.kernels))
        if not isinstance(self.interaction, str) or self.interaction not in ("pointwise", "gaussian"):
            raise InputError(f'interaction is {self.interaction!r}, but takes "pointwise" or "gaussian".')
        if self._pointwise and not (self.width is None and self.lag is None):
            raise InputError('a pointwise Conditional has no width or lag. Add interaction="gaussian".')

    @property
    def _pointwise(self) -> bool:
        return self.interaction == "pointwise"

    def bind(self, domain: Domain, name: str) -> Self:
        bound = super().bind(domain, name).bind_kernels(self.kernels, domain)
        sharp = self._pointwise or np.array_equal(np.unique(np.array(self.width)), [0])
        for kernel in () if sharp else bound.parts[:-1]:
            if not (isinstance(kernel, Exponential | Matern | Gaussian) and kernel.isotropic):
                raise InputError(
                    f"a Gaussian interaction cannot average {kernel!r}. Give every response but the last an "
                    "isotropic Exponential, Matern or Gaussian, or set width=0."
                )
        return bound

    def coordinates(self) -> dict[str, Any]:
        return {} if self._pointwise else {"axis": base.axis_labels(self.domain)}

    def parameters(self) -> list[Parameter]:
        found = []
        for response, kernel in enumerate(self.parts):
            found += [one_variance(kernel, response, 0.4 if response else 0.6), *kernel.shape_parameters()]
        return found + self._links()

    def _links(self) -> list[Parameter]:
        """The slopes, and then the widths and the lags if there are any."""
        domain = self.domain
        later, earlier = np.tril_indices(domain.n_responses, -1)
        each = partial(declare, shape=later.shape, dims=("response_pair",))
        slopes = Prior("Normal", sigma=2 * np.sqrt(domain.variance[later] / domain.variance[earlier]))
        slope = each(self.key("slope"), self.slope, slopes.marked(SCALED), within=REAL)
        if self._pointwise:
            return [slope]
        widths = Prior("LogNormal", mu=np.log(domain.extent / 30), sigma=0.7).marked(SCALED)
        width = each(self.key("width"), self.width, widths, closed=True)
        return [slope, width, base.lag_parameter(self.key("lag"), self.lag, domain, len(later))]

    def _paths(self, params: Params) -> list[list[list[_Route]]]:
        """For each response, and each source up to its own, the chains that lead from one to the other."""
        slope, n_dims = params[self.key("slope")], self.domain.n_dims
        lag, blur = params[self.key("lag")].reshape(-1, n_dims), params[self.key("width")] ** 2
        paths: list[list[list[_Route]]] = []
        for j in range(self.domain.n_responses):
            paths.append([[] for _ in range(j)] + [[_Route(1.0, np.zeros(n_dims), 0.0)]])
            for i in range(j):
                link = j * (j - 1) // 2 + i
                for source, chains in enumerate(paths[i]):
                    paths[j][source] += [
                        _Route(c.slope * slope[link], c.lag + lag[link], c.blur + blur[link]) for c in chains
                    ]
        return paths

    def cross_covariance(self, params: Params) -> CrossCovariance:
        return self._at_a_point(params) if self._pointwise else self._over_an_area(params)

    def _at_a_point(self, params: Params) -> CrossCovariance:
        """Y = (I - B)⁻¹ e, for the triangular matrix B of the slopes."""
        size, slope = self.domain.n_responses, params[self.key("slope")]
        place = np.zeros((size, size), np.intp)
        place[np.tril_indices(size, -1)] = np.arange(len(slope))
        effect = np.linalg.solve(np.eye(size) - slope[place] * np.tri(size, k=-1), np.eye(size))
        variance = np.stack([params[kernel.key("variance")] for kernel in self.parts])
        return coregionalize(self.parts, params, effect[:, None] * effect * variance)

    def _over_an_area(self, params: Params) -> CrossCovariance:
        paths = self._paths(params)

        def shares(i: int, j: int, pairs: Pairs) -> Iterator[Array]:
            for kernel, left, right in zip(self.parts, paths[i], paths[j], strict=False):
                for a, b in product(left, right):
                    moved, blur = pairs.planar if a is b else pairs.moved(b.lag - a.lag), a.blur + b.blur
                    weight = params[kernel.key("variance")] * a.slope * b.slope
                    if not is_constant(blur) or blur > 0:
                        yield weight * blurred(kernel, params, moved.distance, blur)
                    else:
                        yield weight * kernel.correlation(params, moved)

        return lambda i, j, pairs: reduce(add, shares(i, j, pairs))

    def tie(self, params: Params, response: int, sign: float, earlier: int = 0) -> dict[str, Floats]:
        slope, variance = params[self.key("slope")].copy(), self.domain.variance
        link = response * (response - 1) // 2 + earlier
        slope[link] = sign * np.sqrt(variance[response] / variance[earlier]) / 2
        return {self.key("slope"): slope}

    def searches(self) -> list[Search]:
        if self._pointwise or not self._links()[2].free:
            return []
        return [partial(self._trials, j, i) for j in range(self.domain.n_responses) for i in range(j)]

    def _trials(self, response: int, earlier: int, params: Params) -> Iterator[dict[str, Floats]]:
        """Other lags of one pair, each with either sign of its slope."""
        _, width, lag = self._links()
        link, widths = response * (response - 1) // 2 + earlier, params[width.name].copy()
        if width.prior is not None:
            widths[link] = np.broadcast_to(width.prior.median, widths.shape)[link]
        for sign in (1, -1):
            tied = self.tie(params, response, sign, earlier) | {width.name: widths}
            for trial in base.trial_lags(lag, params[lag.name], link, self.domain.n_dims):
                yield tied | {lag.name: trial}

    def report(self, params: Params) -> dict[str, Quantity]:
        found = {name: value for kernel in self.parts for name, value in kernel.report(params).items()}
        found[self.key("slope")] = Quantity(params[self.key("slope")], ("response_pair",))
        if self._pointwise:
            return found
        lag = params[self.key("lag")].reshape(-1, self.domain.n_dims)
        found[self.key("width")] = Quantity(params[self.key("width")], ("response_pair",))
        return found | {self.key("lag"): Quantity(lag, ("response_pair", "axis"))}
