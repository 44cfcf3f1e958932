"""The two kinds of nugget: micro-scale variation, which is predicted, and measurement error, which is not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params, Setting
from bayeskrig.core.priors import Prior, as_prior, format_numbers
from bayeskrig.terms import lkj
from bayeskrig.terms.base import Component, Quantity, Term, state
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal


@dataclass(frozen=True, repr=False)
class _Nugget(Component):
    """A responses × responses matrix: a variance for each, and their correlations if `correlated`."""

    variance: Setting = None
    correlated: bool | Prior = False

    # The default prior's scale, and the starting variance, relative to the residuals'.
    _spread: ClassVar[float]
    _start: ClassVar[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "correlated", as_prior(self.correlated))
        if not isinstance(self.correlated, Prior | None) and self.correlated not in (True, False):
            raise InputError(
                f'correlated is {self.correlated!r}, but takes True, False or Prior("LKJCorr", eta=...). '
                "To fix the correlations, give the whole matrix as variance."
            )

    @property
    def structure(self) -> Diagonal:
        return Diagonal(self.matrix, not self.is_diagonal)

    @property
    def is_diagonal(self) -> bool:
        return not (self.correlated or np.ndim(self.variance) == 2) or self.domain.n_responses == 1  # type: ignore[arg-type]

    def parameters(self) -> list[Parameter]:
        return self.parameters_with(self._spread)

    def parameters_with(self, spread: float) -> list[Parameter]:
        """The parameters, with this scale for the variance's default prior."""
        setting, fixed = self.variance, None
        if np.ndim(setting) == 2:  # type: ignore[arg-type]
            matrix = lkj.checked_matrix(self.key("variance"), setting, self.domain.n_responses)
            setting, fixed = np.diag(matrix).tolist(), lkj.partial_correlations(matrix)
        name = self.key("variance")
        variance = self.domain.variance_parameter(name, setting, spread=spread, start=self._start)
        own = self.correlated if isinstance(self.correlated, Prior) else None
        prior = self.named_prior("correlation", own)
        if prior and (fixed is not None or self.is_diagonal):
            raise InputError(
                f"{self.key('correlation')} has a prior, but is not estimated. That needs several responses, "
                f"{type(self).__name__}(correlated=True), and no fixed matrix."
            )
        if self.is_diagonal:
            return [variance]
        if fixed is not None:
            shown = {self.key("correlation"): f"= {format_numbers(lkj.pair_correlations(matrix))}"}
            return [variance, Parameter(self.key("partial"), value=fixed, shape=fixed.shape, known_as=shown)]
        return [variance, lkj.correlation_parameter(self.key, self.domain.n_responses, prior)]

    def matrix(self, params: Params) -> Array:
        """The responses × responses covariance."""
        variance = params[self.key("variance")]
        if self.is_diagonal:
            return variance * np.eye(self.domain.n_responses)
        return lkj.covariance_matrix(variance, lkj.partials(self.key, params))

    def _only_variance(self, params: Params) -> Array:
        return params[self.key("variance")]

    def _where(self, params: Params, pairs: Pairs, key: str, marked: Callable[[], Array]) -> Array:
        """The matrix at the few pairs that are `marked` with a one, and zero at the others."""
        mask = pairs.kept(key, marked)
        if self.domain.n_responses == 1:
            return self._only_variance(params) * mask
        chosen = pairs.kept((key, "flat"), lambda: np.flatnonzero(np.broadcast_to(mask, pairs.shape)))
        return pairs.scatter(chosen, self.matrix(params))

    def report(self, params: Params) -> dict[str, Quantity]:
        variance = params[self.key("variance")]
        found = {self.key("variance"): Quantity(variance, ("response",) * np.ndim(variance))}
        if not self.is_diagonal:
            correlation = lkj.pair_correlations(self.matrix(params))
            found[self.key("correlation")] = Quantity(correlation, ("response_pair",))
        return found


@dataclass(frozen=True, repr=False)
class Microscale(_Nugget, Term):
    """White variation that belongs to the field: it is predicted at data sites, not filtered out.

    Only its sum with the measurement error is identified, unless that error is known or a site is measured
    twice at one time. The default prior therefore keeps its share small.

    Parameters
    ----------
    variance
        One for each response, or their whole matrix. A number fixes it, a `Prior` is its prior, and None
        takes one that is scaled to the data.
    correlated
        Whether the responses are correlated at a site. It may be their prior: `Prior("LKJCorr", eta=4)`, or
        for two responses any between -1 and 1.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> bk.Exponential() + bk.Microscale(0.01)
    Exponential() + Microscale(variance=0.01)
    """

    _spread: ClassVar[float] = 0.3
    _start: ClassVar[float] = 0.03
    takes_polygons: ClassVar[bool] = True

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        tolerance = self.domain.tolerance
        white = self._where(params, pairs, "same_site", lambda: (pairs.distance <= tolerance) * 1.0)
        return white if pairs.a.nodes is None else white * self.structure.reaches(pairs.a)[pairs.i]


@dataclass(frozen=True, repr=False)
class Noise(_Nugget):
    """Measurement error Σ, independent between the rows of the data.

    Parameters
    ----------
    variance
        One for each response, or their whole matrix. A number fixes it, a `Prior` is its prior, and None
        takes one that is scaled to the data.
    correlated
        Whether the responses are correlated within a row. It may be their prior: `Prior("LKJCorr", eta=4)`,
        or for two responses any between -1 and 1.
    sd
        A column of known standard deviations, or one for each response, on the scale of the formula's
        transform. `variance` then defaults to zero, and adds to them if given.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse, noise = bk.datasets.meuse(), bk.Noise(0.0)
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y"), noise=noise).fit()
    >>> bool(fit.predict(meuse)["sd"].max() < 1e-3)  # exact data are interpolated
    True
    """

    sd: str | Sequence[str] | None = None

    _spread: ClassVar[float] = 1.0
    _start: ClassVar[float] = 0.25

    def bind(self, domain: Domain, name: str) -> Self:
        if self.sd is None or self.variance is not None:
            return super().bind(domain, name)
        if self.correlated:
            raise InputError("Noise(sd=...) gives independent errors. Add a variance for a correlated part.")
        return super().bind(domain, name).with_state(variance=0.0)

    def covariance(self, params: Params, pairs: Pairs, row: Integers, sd: Floats | None) -> Array:
        """The errors' covariance for pairs within one set of points, given each point's row and known sd."""
        shared = self._where(params, pairs, "same_row", lambda: (row[pairs.i] == row[pairs.j]) * 1.0)
        return shared if sd is None else shared + (pairs.i == pairs.j) * sd[pairs.i] ** 2

    def declared(self, j: int) -> dict[str, Parameter]:
        """The parameters of one response's likelihood that it holds, by the likelihood's names for them."""
        return {}

    def variances(self, params: Params, response: Integers, sd: Floats | None) -> Array:
        """The variance of each point's error."""
        variance = params[self.key("variance")]
        each = variance[response] if np.ndim(variance) else variance * np.ones(len(response))
        return each if sd is None else each + sd**2

    def draw(
        self,
        params: Params,
        response: Integers,
        row: Integers,
        sd: Floats | None,
        draws: int,
        rng: np.random.Generator,
    ) -> Floats:
        """Errors in a column for each draw, independent between rows, with known deviations `sd` added."""
        errors = self.structure.draw(params, response, row, draws, rng)
        return errors if sd is None else errors + sd[:, None] * rng.standard_normal(errors.shape)


@dataclass(frozen=True, repr=False)
class PinnedNoise(Noise):
    """Independent errors, of which likelihoods fix some. `variance` describes the others alone."""

    # Each response's fixed variance, or None.
    pinned: tuple[float | None, ...] = state(())

    @property
    def _open(self) -> list[int]:
        return [j for j, variance in enumerate(self.pinned) if variance is None]

    def parameters(self) -> list[Parameter]:
        if not self._open:
            return []
        names = tuple(self.coordinates()["continuous_response"])
        others = replace(self.domain, responses=names, variance=self.domain.variance[self._open])
        (variance,) = Noise(variance=self.variance).bind(others, self.name).parameters()
        return [replace(variance, dims=("continuous_response",) * len(variance.shape))]

    def coordinates(self) -> dict[str, Any]:
        return {"continuous_response": [self.domain.responses[j] for j in self._open]}

    def report(self, params: Params) -> dict[str, Quantity]:
        values = {self.key("variance"): params[self.key("variance")]} if self._open else {}
        return {name: Quantity(x, ("continuous_response",) * np.ndim(x)) for name, x in values.items()}

    def matrix(self, params: Params) -> Array:
        return np.diag(self._each(params))

    def variances(self, params: Params, response: Integers, sd: Floats | None) -> Array:
        return self._each(params)[response] + (0.0 if sd is None else sd**2)

    def _only_variance(self, params: Params) -> Array:
        return self.pinned[0]

    def _each(self, params: Params) -> Array:
        fixed = np.array([variance or 0.0 for variance in self.pinned])
        if not self._open:
            return fixed
        return fixed + np.eye(len(fixed))[:, self._open] @ np.reshape(params[self.key("variance")], (-1,))
