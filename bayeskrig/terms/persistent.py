"""A field that stays the same at every time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.terms.base import Quantity, Search, Sum, Term
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.nugget import Microscale
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.stationary import Exponential
from bayeskrig.terms.structure import Structure


@dataclass(frozen=True, repr=False)
class Persistent(Term):
    """One realisation of `term` that serves every time: a site's lasting bias.

    `Persistent(Exponential())` is a smooth bias that carries over to nearby sites, and
    `Persistent(Microscale())` is each site's own.

    Parameters
    ----------
    term
        A kernel, `Microscale`, `Varying` or an areal term, or a sum of them.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> bk.Exponential() + bk.Persistent() + bk.Persistent(bk.Microscale())
    Exponential() + Persistent(Exponential()) + Persistent(Microscale())
    """

    term: Term = field(default_factory=Exponential)

    persistent: ClassVar[bool] = True
    takes_polygons: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.term, Term):
            raise InputError(f"Persistent takes a term, such as bk.Exponential(), but got {self.term!r}.")
        for term in self.term.summands:
            if term.estimator is not None or term.persistent:
                raise InputError(
                    f"{term!r} cannot be persistent: its covariance is learnt from independent replicates. "
                    "Use a stationary kernel, Microscale or Varying."
                )

    def __repr__(self) -> str:
        return f"Persistent({self.term!r})"

    @property
    def label(self) -> str:
        return f"persistent_{self.term.label}"

    @property
    def summands(self) -> tuple[Term, ...]:
        return tuple(map(Persistent, self.term.summands)) if isinstance(self.term, Sum) else (self,)

    @property
    def structure(self) -> Structure:
        return replace(self.term.structure, times=self.time_link)

    def bind(self, domain: Domain, name: str) -> Self:
        if domain.n_times < 2:
            raise InputError(
                f"{self!r} needs several times, but the data have one. Give the model a time column, "
                f"or use {self.term!r} itself."
            )
        return super().bind(domain, name).with_state(term=self.term.bind(domain, name))

    def parameters(self) -> list[Parameter]:
        # Replicates tell a lasting nugget from the error, so its prior need not keep it small.
        return self.term.parameters_with(1.0) if isinstance(self.term, Microscale) else self.term.parameters()

    def coordinates(self) -> dict[str, Any]:
        return self.term.coordinates()

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        return self.term.covariance(params, pairs)

    def searches(self) -> list[Search]:
        return self.term.searches()

    def report(self, params: Params) -> dict[str, Quantity]:
        return self.term.report(params)

    def align(self, draws: dict[str, Floats], reference: Mapping[str, Quantity]) -> dict[str, Floats]:
        return self.term.align(draws, reference)
