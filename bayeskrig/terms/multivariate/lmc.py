"""The linear model of coregionalization, and its separable, or intrinsic, case."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, ClassVar, Self

import numpy as np

from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params, Setting
from bayeskrig.terms.areal.terms import Areal
from bayeskrig.terms.base import Quantity, Sum, Term
from bayeskrig.terms.covariance import Processes
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.multivariate.base import Mixing, Multivariate, coregionalize, kernel_setting
from bayeskrig.terms.pairs import CrossCovariance, Pairs
from bayeskrig.terms.persistent import Persistent
from bayeskrig.terms.stationary import Exponential, Kernel
from bayeskrig.terms.structure import Kronecker, Precision, Process, Structure
from bayeskrig.terms.time_links import TimeLink


@dataclass(frozen=True, repr=False, init=False)
class Separable(Multivariate):
    """C(h) = T ρ(h): every response has the same correlation in space (Lan, 10).

    A sum of these terms is the nested model (Lan, 27). With `Leroux` for the kernel, it is the multivariate
    conditional autoregression with one ρ.

    Parameters
    ----------
    kernel
        A kernel, `BYM2` or `Leroux`. Its `variance` is the diagonal of T.
    covariance
        T. A matrix fixes it, and "diagonal" leaves out the correlations, as in Sain's multiKrig.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> data, field = bk.datasets.meuse()[::3], bk.Separable(bk.Spherical())
    >>> fit = bk.Model("log(zinc) + log(lead) ~ 1", data, coords=("x", "y"), field=field).fit()
    >>> fit.params["separable_variance"].shape
    (2,)
    """

    kernel: Kernel | Areal = field(default_factory=Exponential)
    matrix: Any = field(default=None, metadata={"argument": "covariance"})

    takes_polygons: ClassVar[bool] = True

    def __init__(self, kernel: Kernel | Areal | None = None, covariance: Any = None) -> None:
        if not isinstance(kernel, Kernel | Areal | None):
            raise InputError(f"Separable takes one kernel, such as bk.Exponential(), but got {kernel!r}.")
        vars(self).update(kernel=kernel or Exponential(), matrix=_matrix_setting("Separable", covariance))

    def bind(self, domain: Domain, name: str) -> Self:
        return _without_sd(super().bind(domain, name).with_state(parts=(self.kernel.bind(domain, name),)))

    @property
    def mixing(self) -> Mixing:
        return Mixing(self, self.kernel.variance, self.matrix)

    @property
    def time_link(self) -> TimeLink:
        return (self.parts or (self.kernel,))[0].time_link

    @property
    def structure(self) -> Structure:
        if isinstance(self.kernel, Areal):
            return Precision(partial(_processes, self), times=self.time_link)
        return Kronecker(self.mixing.matrix, self.parts[0].correlation, times=self.time_link)

    def parameters(self) -> list[Parameter]:
        return [*self.mixing.parameters(), *self.parts[0].shape_parameters()]

    def cross_covariance(self, params: Params) -> CrossCovariance:
        mixing, correlation = self.mixing, cache(partial(self.parts[0].correlation, params))
        matrix = mixing.matrix(params)
        return lambda i, j, pairs: matrix[i, j] * correlation(pairs) if mixing.correlated or i == j else None

    def report(self, params: Params) -> dict[str, Quantity]:
        found = self.report_matrix(self.mixing.matrix(params))
        return found | self.parts[0].report_shape(params)


@dataclass(frozen=True, repr=False, init=False)
class LMC(Multivariate):
    """Y = A w, for independent processes w_k of variance 1 with a kernel each: C(h) = Σ a_k a_k' ρ_k(h).

    A is the lower triangular root of T = C(0) (Lan, 25), which identifies it. So the first response is made
    of the first process alone, the second of the first two, and so on, in the order of the formula.

    Parameters
    ----------
    kernels
        One kernel for all the processes, each with its own range, or a list with one for each response.
        `BYM2` and `Leroux` serve as kernels. A process with `dynamics` has an autocorrelation of its own.
    covariance
        A matrix that fixes T, or "diagonal" for independent responses.
    variance
        The diagonal of T: numbers, a `Prior`, or None for a prior that is scaled to the data.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> data, field = bk.datasets.meuse()[::3], bk.LMC([bk.Spherical(), bk.Exponential()])
    >>> fit = bk.Model("log(zinc) + log(lead) ~ 1", data, coords=("x", "y"), field=field).fit()
    >>> [name for name in fit.params if name.endswith("range")]
    ['lmc_1_range', 'lmc_2_range']
    """

    kernels: Kernel | Areal | Sequence[Kernel | Areal] | None = None
    matrix: Any = field(default=None, metadata={"argument": "covariance"})
    variance: Setting = None

    takes_polygons: ClassVar[bool] = True

    def __init__(
        self,
        kernels: Kernel | Areal | Sequence[Kernel | Areal] | None = None,
        covariance: Any = None,
        variance: Setting = None,
    ) -> None:
        each: list[Any] = [*kernels] if isinstance(kernels, list | tuple) else [kernels]
        if not any(isinstance(one, Areal) for one in each):
            kernels = kernel_setting("LMC", kernels)
        elif not isinstance(kernels, Areal):
            kernel_setting("LMC", [one for one in each if not isinstance(one, Areal)])
            kernels = tuple(each)
        vars(self).update(kernels=kernels, matrix=_matrix_setting("LMC", covariance), variance=variance)

    def bind(self, domain: Domain, name: str) -> Self:
        bound = super().bind(domain, name).bind_kernels(self.kernels, domain)  # type: ignore[arg-type]
        for kernel in bound.parts:
            if kernel.variance is not None and not np.array_equal(kernel.variance, 1):
                raise InputError(
                    f"the processes of an LMC have variance 1, but got {kernel!r}. Give the responses' "
                    "variances as LMC(variance=...), or their whole matrix as LMC(covariance=...)."
                )
        return _without_sd(bound)

    @property
    def mixing(self) -> Mixing:
        return Mixing(self, self.variance, self.matrix)

    @property
    def time_link(self) -> TimeLink:
        links = [kernel.time_link for kernel in self.parts or self.children]
        return next((link for link in links if link.dynamic), TimeLink())

    @property
    def structure(self) -> Structure:
        if (link := self.time_link).dynamic:
            each = (_LMCProcess(self, k).bind(self.domain, part.name) for k, part in enumerate(self.parts))
            return Processes(tuple(each), times=link)
        if self.parts and all(isinstance(part, Areal) for part in self.parts):
            return Precision(partial(_processes, self), times=self.time_link)
        return super().structure

    def parameters(self) -> list[Parameter]:
        return [*self.mixing.parameters(), *(p for kernel in self.parts for p in kernel.shape_parameters())]

    def cross_covariance(self, params: Params) -> CrossCovariance:
        mixing = self.mixing
        if not mixing.correlated:
            variance = params[self.key("variance")]
            own = [partial(kernel.correlation, params) for kernel in self.parts]
            return lambda i, j, pairs: variance[i] * own[i](pairs) if i == j else None
        root = mixing.root(params)
        return coregionalize(self.parts, params, root[:, None] * root)

    def report(self, params: Params) -> dict[str, Quantity]:
        shapes = {name: value for kernel in self.parts for name, value in kernel.report_shape(params).items()}
        return self.report_matrix(self.mixing.matrix(params)) | shapes


@dataclass(frozen=True, repr=False)
class _LMCProcess(Term):
    """One process of an LMC with dynamics, which enters the responses by its column of A."""

    whole: LMC
    number: int

    @property
    def structure(self) -> Structure:
        kernel, k = self.whole.parts[self.number], self.number
        if isinstance(kernel, Areal):
            return Precision(partial(_processes, self.whole, only=k), times=kernel.time_link)
        return Structure(times=kernel.time_link)

    def parameters(self) -> list[Parameter]:
        return self.whole.parameters()

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        column, kernel = self.whole.mixing.root(params)[:, self.number], self.whole.parts[self.number]
        return pairs.between(np.outer(column, column)) * kernel.correlation(params, pairs)


def _processes(term: Separable | LMC, params: Params, only: int | None = None) -> list[Process]:
    """Process k enters the responses by column k of A."""
    mixing, size = term.mixing, term.domain.n_responses
    root, parts = mixing.root(params), term.parts * (size // len(term.parts))
    reach = np.triu(np.ones((size, size))) if mixing.correlated else np.eye(size)
    chosen = range(size) if only is None else [only]
    return [one for k in chosen for one in parts[k].processes(params, root[:, k], reach[k])]


def _without_sd[T: Multivariate](term: T) -> T:
    if any(isinstance(part, Areal) and part.sd is not None for part in term.parts):
        raise InputError(
            f"{term!r} takes the responses' variances, and no sd. A half-normal sd of scale s is the "
            'variance Prior("Gamma", alpha=0.5, beta=0.5 / s**2).'
        )
    return term


@dataclass(frozen=True, repr=False, init=False)
class TwoParts(LMC):
    """A copy of one kernel for each part of a hurdle. They are independent, and do not share its range."""

    def __repr__(self) -> str:
        return repr(self.kernels)

    @property
    def label(self) -> str:
        return self.children[0].label

    def bind(self, domain: Domain, name: str) -> Self:
        parts = tuple(self.children[0].bind(domain, one) for one in (name, f"{name}_nonzero"))
        return Multivariate.bind(self, domain, name).with_state(parts=parts)


def for_each_part(field: Term) -> Term:
    """The field with its plain kernels doubled. Other terms treat the parts as they do any two responses."""
    if isinstance(field, Sum):
        return Sum(tuple(map(for_each_part, field.terms)))
    if isinstance(field, Persistent):
        return Persistent(for_each_part(field.term))
    return TwoParts(field, "diagonal", field.variance) if isinstance(field, Kernel) else field


def _matrix_setting(term: str, given: Any) -> Any:
    """A `covariance` argument in a form that can be compared, hashed and stored."""
    if given is None or (isinstance(given, str) and given == "diagonal"):
        return given
    try:
        return tuple(tuple(float(entry) for entry in row) for row in np.asarray(given, float))
    except (TypeError, ValueError):
        raise InputError(
            f"the covariance of {term} is {given!r}, but takes a matrix with a row for each response, "
            '"diagonal" or None. A prior on the variances goes in `variance`, and one on the correlations in '
            "the model's `priors`."
        ) from None
