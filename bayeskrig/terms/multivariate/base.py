"""What the multivariate terms share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import product
from operator import add
from typing import Any, Self

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import REAL, Parameter, Params, Setting, declare
from bayeskrig.core.priors import SCALED, Prior
from bayeskrig.terms import lkj
from bayeskrig.terms.base import Quantity, Term, state
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.pairs import CrossCovariance, Pairs
from bayeskrig.terms.stationary import Exponential, Kernel

# Trial values along each axis, by the number of axes.
_TRIALS = {1: 40, 2: 10, 3: 5}


@dataclass(frozen=True, repr=False)
class Multivariate(Term):
    """A stationary term for several responses, stated as C_ij(h) = cov(Y_i(s + h), Y_j(s)).

    `parts` are the bound kernels or terms that it is built from.
    """

    parts: tuple[Any, ...] = state(())

    def bind(self, domain: Domain, name: str) -> Self:
        if domain.n_responses < 2:
            raise InputError(
                f"{self!r} ties several responses together, but the formula has only "
                f"{domain.responses[0]!r}. Write them as 'a + b ~ ...', or use a plain kernel."
            )
        return super().bind(domain, name)

    @property
    def correlated(self) -> bool:
        """Whether different responses may covary."""
        return getattr(self, "matrix", None) != "diagonal"

    def cross_covariance(self, params: Params) -> CrossCovariance:
        """C_ij as a function of i, j and the pairs of sites."""
        raise NotImplementedError

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        return pairs.by_response(self.cross_covariance(params))

    def tie(self, params: Params, response: int, sign: float) -> dict[str, Floats]:
        """Parameters that give a response a clear correlation, of this sign, with the first."""
        key = self.key("partial")
        if key not in params:
            return {}
        partial = np.clip(params[key], 0.1, 0.9)
        partial[response * (response - 1) // 2] = 0.5 + 0.3 * sign
        return {key: partial}

    def align(self, draws: dict[str, Floats], reference: Mapping[str, Quantity]) -> dict[str, Floats]:
        return {name: new for part in self.parts for name, new in part.align(draws, reference).items()}

    def report_matrix(self, matrix: Floats) -> dict[str, Quantity]:
        """C(0) as variances and correlations."""
        found = {self.key("variance"): Quantity(1.0 * np.diag(matrix), ("response",))}
        if self.correlated:
            correlation = lkj.pair_correlations(matrix)
            found[self.key("correlation")] = Quantity(correlation, ("response_pair",))
        return found

    def range_parameter(self, setting: Setting, reach: float = 1.0) -> Parameter:
        """A range for each response."""
        domain, shape = self.domain, (self.domain.n_responses,)
        prior, start = domain.range_prior(reach), reach * domain.extent / 8
        return declare(self.key("range"), setting, prior, shape=shape, dims=("response",), start=start)

    def bind_kernels(self, kernels: Kernel | Sequence[Kernel] | None, domain: Domain) -> Self:
        """Give it a kernel for each response, numbered from 1."""
        count = domain.n_responses
        given = kernels if isinstance(kernels, Sequence) else [kernels or Exponential()] * count
        if len(given) != count:
            raise InputError(
                f"{type(self).__name__} takes a kernel for each of the {count} responses, but got "
                f"{len(given)}. For any number of scales, add up Separable terms."
            )
        return self.with_state(parts=tuple(k.bind(domain, self.key(str(n))) for n, k in enumerate(given, 1)))


class Mixing:
    """T, the responses' covariance at one site: free under an LKJ prior, "diagonal", or a fixed matrix."""

    def __init__(self, term: Term, variance: Setting, given: Any = None) -> None:
        self.term, self.variance, self.given = term, variance, given
        self.size, self.correlated = term.domain.n_responses, not isinstance(given, str)
        self.fixed = None
        if self.correlated and given is not None:
            if variance is not None:
                raise InputError(f"{term!r} has both a covariance matrix and a variance. Give one of them.")
            self.fixed = _semidefinite_root(term.key("covariance"), given, self.size)

    def parameters(self) -> list[Parameter]:
        key, domain = self.term.key, self.term.domain
        setting = self.variance if self.fixed is None else np.diag(self.given).tolist()
        variance = domain.variance_parameter(key("variance"), setting)
        if self.fixed is not None or not self.correlated:
            return [variance]
        return [variance, lkj.correlation_parameter(key, self.size, self.term.named_prior("correlation"))]

    def root(self, params: Params) -> Array:
        """The lower triangular A with A A' = T."""
        if self.fixed is not None:
            return self.fixed
        sd = np.sqrt(params[self.term.key("variance")])
        if not self.correlated:
            return np.diag(sd)
        return sd[:, None] * lkj.correlation_root(lkj.partials(self.term.key, params), self.size)

    def matrix(self, params: Params) -> Array:
        root = self.root(params)
        return root @ root.T


def coregionalize(kernels: Sequence[Kernel], params: Params, weights: Array) -> CrossCovariance:
    """C_ij = Σ_k weights_ijk ρ_k, where process k reaches response k and those after it."""
    correlation = cache(lambda k, pairs: kernels[k].correlation(params, pairs))

    def between(i: int, j: int, pairs: Pairs) -> Array:
        return reduce(add, (weights[i, j, k] * correlation(k, pairs) for k in range(min(i, j) + 1)))

    return between


def kernel_setting(term: str, given: Any) -> Kernel | tuple[Kernel, ...] | None:
    """A `kernels` argument: nothing, one kernel for every response, or a kernel for each."""
    if given is None or isinstance(given, Kernel):
        return given
    if isinstance(given, Sequence) and all(isinstance(kernel, Kernel) for kernel in given):
        return tuple(given)
    raise InputError(f"{term} takes a kernel, such as bk.Exponential(), or a list of them, not {given!r}.")


def one_variance(kernel: Kernel, response: int, share: float) -> Parameter:
    """The variance of a kernel that belongs to one response."""
    domain = kernel.domain
    own = replace(domain, responses=domain.responses[response:][:1], variance=domain.variance[response:][:1])
    return own.variance_parameter(kernel.key("variance"), kernel.variance, start=share)


def _semidefinite_root(name: str, given: Any, size: int) -> Floats:
    """The Cholesky factor of a fixed matrix, with a column of zeros wherever it loses rank."""
    matrix = np.array(given)
    if matrix.shape != (size, size):
        raise InputError(f"{name} has the shape {matrix.shape}, but must be {size} × {size}.")
    root, sd = np.zeros((size, size)), np.sqrt(np.abs(np.diag(matrix)))
    with np.errstate(invalid="ignore"):
        for k in range(size):
            rest = matrix[k:, k] - root[k:] @ root[k]
            if rest[0] > 1e-14 * matrix[k, k] > 0:
                root[k:, k] = rest / np.sqrt(rest[0])
        valid = np.all(np.abs(root @ root.T - matrix) <= 1e-6 * np.outer(sd, sd))
    if not valid:
        raise InputError(f"{name} must be symmetric and positive semi-definite, but is {matrix.tolist()}.")
    return root


def lag_parameter(name: str, setting: Any, domain: Domain, count: int) -> Parameter:
    """`count` vectors, one after another. A lag rarely exceeds a fifth of the region."""
    shape = (count, domain.n_dims)
    if not isinstance(setting, Prior | None):
        try:
            given = np.asarray(setting, float)
            fits = given.size == count * domain.n_dims and (given.ndim < 2 or given.shape == shape)
            setting = (given if fits else np.broadcast_to(given, shape)).ravel().tolist()
        except (TypeError, ValueError):
            raise InputError(
                f"{name} is {setting!r}, but takes {count} × {domain.n_dims} numbers (a row for each lag and "
                "a column for each coordinate), a bk.Prior or None."
            ) from None
    default, flat = Prior("Normal", sigma=domain.extent / 10).marked(SCALED), (count * domain.n_dims,)
    # Rough kernels have a cusp at a lag of zero, where a search could not start.
    start = np.repeat(np.arange(1, count + 1), domain.n_dims) * domain.spacing / 10
    return declare(name, setting, default, within=REAL, shape=flat, dims=(f"{name}_entry",), start=start)


def trial_lags(parameter: Parameter, current: Floats, which: int, n_dims: int) -> Iterator[Floats]:
    """The lags, with one of them moved over a grid that covers 95% of its prior along each axis."""
    assert parameter.prior is not None
    own = slice(which * n_dims, (which + 1) * n_dims)
    low, high = (np.broadcast_to(parameter.prior.quantile(q), parameter.shape)[own] for q in (0.025, 0.975))
    for lag in product(*np.linspace(low, high, _TRIALS[n_dims]).T):
        trial = current.copy()
        trial[own] = lag
        yield trial


def axis_labels(domain: Domain) -> list[str]:
    geographic = domain.sites.position.shape[1] > domain.n_dims
    return (["east", "north", "z"] if geographic else ["x", "y", "z"])[: domain.n_dims]
