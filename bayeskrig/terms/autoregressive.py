"""The arguments with which a term carries over from one time to the next."""

import dataclasses
from dataclasses import KW_ONLY, dataclass, replace
from math import isqrt
from typing import ClassVar, Self

import numpy as np

from bayeskrig.core.arrays import Floats, Points
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import UNIT, Parameter, Params, Setting, declare
from bayeskrig.core.priors import Prior
from bayeskrig.terms.base import Term
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.propagator import VAR1, coupling_parameter
from bayeskrig.terms.structure import LowRank
from bayeskrig.terms.time_links import AR1, TimeLink

# A propagator has no more entries than there are times. Past this side, it would be most of a sampler's work.
_MOST_PATTERNS = 10


@dataclass(frozen=True, repr=False)
class Dynamic(Term):
    """A term that is independent over time or, with `dynamics="ar1"`, has a lag-one `autocorrelation`."""

    _: KW_ONLY
    dynamics: str | None = None
    autocorrelation: Setting = None

    _kinds: ClassVar[tuple[str, ...]] = ("ar1",)

    def __post_init__(self) -> None:
        self._check_dynamics()

    def bind(self, domain: Domain, name: str) -> Self:
        # Again, because a user's subclass may have a __post_init__ of its own.
        self._check_dynamics()
        return super().bind(domain, name)

    def _check_dynamics(self) -> None:
        owner, kind = type(self).__name__, self.dynamics
        if kind is not None and not (isinstance(kind, str) and kind in self._kinds):
            taken = ", ".join(f'"{known}"' for known in self._kinds)
            hint = ' "var1" needs the scores of bk.EOF or bk.RandomEffects.' * (str(kind) == "var1")
            raise InputError(f"{owner} has dynamics={kind!r}, but takes {taken} or None.{hint}")
        if kind is None and self.autocorrelation is not None:
            raise InputError(f'{owner} has an autocorrelation but no dynamics. Add dynamics="ar1".')
        fixed = None if self.autocorrelation is None else self._autocorrelation(self.label).value
        if fixed == 1:
            raise InputError(
                f"{owner} has autocorrelation=1, but it must be below 1. For a field that never changes, "
                "use bk.Persistent."
            )
        if fixed == 0 and kind == "var1":
            raise InputError(f'{owner} has autocorrelation=0, but "var1" needs more. Or leave dynamics out.')

    @property
    def time_link(self) -> TimeLink:
        return super().time_link if self.dynamics is None else AR1(self._autocorrelation(self.name))

    def _autocorrelation(self, name: str) -> Parameter:
        prior = Prior("Uniform", lower=0, upper=1)
        return declare(f"{name}_autocorrelation", self.autocorrelation, prior, within=UNIT, closed=True)


@dataclass(frozen=True, repr=False)
class Autoregressive(Dynamic):
    """A term with scores, which may also have a propagator matrix: `dynamics="var1"`."""

    # From a point fit: the weights on the sites that give the amplitude of each pattern of the propagator.
    propagated: Floats | None = dataclasses.field(default=None, init=False, repr=False, compare=False)

    _kinds: ClassVar[tuple[str, ...]] = ("ar1", "var1")

    def bind(self, domain: Domain, name: str) -> Self:
        if self.dynamics == "var1" and domain.n_times < 4:
            raise InputError(
                f'dynamics="var1" needs at least 4 times, and gains from dozens, but the data have '
                f'{domain.n_times}. Use dynamics="ar1", or leave dynamics out.'
            )
        return super().bind(domain, name)

    @property
    def time_link(self) -> TimeLink:
        if self.dynamics != "var1":
            return super().time_link
        autocorrelation = self._autocorrelation(self.name)
        if self.propagated is None:
            return AR1(autocorrelation, pending=(coupling_parameter(self.name),))
        if len(self.propagated) < 2:
            return AR1(autocorrelation)
        return VAR1(autocorrelation, self.name, self.loadings, _anchors(self.domain), self.propagated)

    def with_propagator(self, params: Params) -> Self:
        """The term whose propagator acts on the leading principal components that it has at `params`."""
        if not isinstance(self.structure, LowRank):
            raise InputError(
                f'{self!r} has no finite set of scores for "var1" to act on. Use dynamics="ar1".'
            )
        anchors = _anchors(self.domain)
        sd = np.sqrt(self.domain.variance)[anchors.response]
        vectors, sizes, _ = np.linalg.svd(self.loadings(params, anchors) / sd[:, None], full_matrices=False)
        rank = np.count_nonzero(sizes > 1e-4 * np.sqrt(len(anchors)))
        patterns = vectors.T[: min(rank, isqrt(self.domain.n_times), _MOST_PATTERNS)]
        signs = np.sign(np.take_along_axis(patterns, np.abs(patterns).argmax(axis=1)[:, None], axis=1))
        # In the order that a saved fit restores, since a product's rounding depends on it.
        return self.with_state(propagated=np.ascontiguousarray(signs * patterns / sd))


def _anchors(domain: Domain) -> Points:
    """Every response at every site."""
    sites, count = domain.sites, domain.n_responses
    if count == 1:
        return sites
    response, site = np.divmod(np.arange(count * len(sites)), len(sites))
    return sites.kept(_anchors, lambda: replace(sites[site], response=response))


def has_dynamics(field: Term) -> bool:
    """Whether a term needs the spacing of the times. Dynamics that their holder would ignore are refused."""
    for term in field.summands:
        moving = [part for part in term.walk() if isinstance(part, Dynamic) and part.dynamics is not None]
        if moving and (not term.time_link.dynamic or (moving[0] is term and len(moving) > 1)):
            raise InputError(
                f"{term!r} cannot carry {moving[-1]!r} over time, so its dynamics would "
                "have no effect. Leave them out there, and add a kernel with dynamics to the field as a term "
                "of its own, or within bk.Separable or bk.LMC for several responses."
            )
    return any(term.time_link.dynamic for term in field.summands)


def without_dynamics(term: Term) -> Term:
    """A bound term with independent times, in itself and in the terms that it holds."""
    return term.map(lambda part: part.with_state(dynamics=None) if isinstance(part, Dynamic) else part)
