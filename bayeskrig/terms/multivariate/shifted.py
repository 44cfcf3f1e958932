"""The shifted-lag model."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import Any, Self

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.terms.base import Quantity, Search, Term
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.multivariate import base
from bayeskrig.terms.multivariate.base import Multivariate
from bayeskrig.terms.multivariate.conditional import Conditional
from bayeskrig.terms.multivariate.lmc import LMC
from bayeskrig.terms.pairs import CrossCovariance, Pairs


@dataclass(frozen=True, repr=False)
class Shifted(Multivariate):
    """A multivariate term whose responses are displaced from one another.

    Y_j(s) = W_j(s - lag_j), so that C_ij(h) = C_ij^W(h - lag_i + lag_j) (Cressie et al., section 6). The
    first response stays in place.

    Parameters
    ----------
    term
        W: a symmetric multivariate term, or a sum whose parts share the lags.
    lag
        A row for each later response, in the coordinates' units or in km east and north. A `Prior` or None
        estimates it.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> bk.Shifted(bk.Separable(), lag=[100, 0])
    Shifted(term=Separable(kernel=Exponential()), lag=[100, 0])
    """

    term: Term = field(default_factory=LMC)
    lag: Any = None

    def __post_init__(self) -> None:
        for term in self.term.summands if isinstance(self.term, Term) else [self.term]:
            if not isinstance(term, Multivariate) or isinstance(term, Shifted):
                raise InputError(
                    f"Shifted moves the cross-covariance of Separable, LMC, MultiMatern, Convolution or "
                    f"Conditional, but got {term!r}. For one kernel, write Shifted(Separable(kernel))."
                )
            if isinstance(term, Conditional) and term.interaction != "pointwise":
                raise InputError(f"{term!r} has lags of its own. Use it without Shifted.")
            if not term.correlated:
                raise InputError(f"{term!r} has independent responses, so a shift would change nothing.")

    def bind(self, domain: Domain, name: str) -> Self:
        bound, summands = super().bind(domain, name), self.term.summands
        names = [name] if len(summands) == 1 else [f"{name}_{t.label}{k}" for k, t in enumerate(summands, 1)]
        return bound.with_state(parts=tuple(t.bind(domain, n) for t, n in zip(summands, names, strict=True)))

    def coordinates(self) -> dict[str, Any]:
        return {"later_response": list(self.domain.responses[1:]), "axis": base.axis_labels(self.domain)}

    @property
    def _lag(self) -> Parameter:
        return base.lag_parameter(self.key("lag"), self.lag, self.domain, self.domain.n_responses - 1)

    def parameters(self) -> list[Parameter]:
        return [*(parameter for part in self.parts for parameter in part.parameters()), self._lag]

    def cross_covariance(self, params: Params) -> CrossCovariance:
        n_dims, parts = self.domain.n_dims, [part.cross_covariance(params) for part in self.parts]
        lag = np.concatenate([np.zeros(n_dims), params[self.key("lag")]]).reshape(-1, n_dims)

        def between(i: int, j: int, pairs: Pairs) -> Array | None:
            moved = pairs.planar if i == j else pairs.moved(lag[j] - lag[i])
            found = [value for part in parts if (value := part(i, j, moved)) is not None]
            return reduce(add, found) if found else None

        return between

    def searches(self) -> list[Search]:
        return [partial(self._trials, j) for j in range(1, self.domain.n_responses)] if self._lag.free else []

    def _trials(self, response: int, params: Params) -> Iterator[dict[str, Floats]]:
        """Other lags of one response, each with either sign of its tie to the first response."""
        key = self.key("lag")
        for sign in (1, -1):
            tied = {k: v for part in self.parts for k, v in part.tie(params, response, sign).items()}
            for lag in base.trial_lags(self._lag, params[key], response - 1, self.domain.n_dims):
                yield tied | {key: lag}

    def report(self, params: Params) -> dict[str, Quantity]:
        found = {name: value for part in self.parts for name, value in part.report(params).items()}
        lag = params[self.key("lag")].reshape(-1, self.domain.n_dims)
        return found | {self.key("lag"): Quantity(lag, ("later_response", "axis"))}
