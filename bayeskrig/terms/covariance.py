"""A model's whole covariance: its bound terms and its measurement error."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Parameter, ParameterSpace, Params
from bayeskrig.core.priors import Prior
from bayeskrig.terms import anisotropy
from bayeskrig.terms.base import Component, Quantity, Term
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.effects import Effect
from bayeskrig.terms.lkj import pair_labels
from bayeskrig.terms.nugget import Noise
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, Kronecker, Structure


@dataclass(frozen=True, eq=False)
class Processes(Structure):
    """A sum of independent `terms` that share their parameters, but have a link between times each."""

    terms: tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class Covariance:
    """The sum of independent terms, and the error with which it is measured.

    `neighbours` is how many the Vecchia approximation conditions on, or 0 for none: the exact covariance.
    `depth_scale` multiplies a third coordinate in the search for them. With a `shared_graph`, all the times
    take them from one search.
    `former_priors` holds those of a saved fit that are no longer the default, by name and today's default.
    `effects` are the formula's random effects, which count as part of the latent field.
    """

    terms: tuple[Term, ...]
    noise: Noise
    neighbours: int = 0
    former_priors: Mapping[tuple[str, Prior | None], Prior] | None = None
    depth_scale: float = 1.0
    effects: tuple[Effect, ...] = ()
    shared_graph: bool = False

    @classmethod
    def bind(cls, field: Term, noise: Noise, domain: Domain) -> "Covariance":
        """Name the terms (a second exponential is `exponential2`) and bind them to the data."""
        seen: Counter[str] = Counter()
        terms: list[Term] = []
        labels = {term.label for term in field.summands}
        implied = {t.label: t for term in field.summands for t in term.implied if t.label not in labels}
        for term in (*field.summands, *implied.values()):
            seen[term.label] += 1
            number = seen[term.label] if seen[term.label] > 1 else ""
            terms.extend(term.bind(domain, f"{term.label}{number}").summands)
        return cls(tuple(terms), noise.bind(domain, "noise"))

    @property
    def domain(self) -> Domain:
        return self.noise.domain

    @property
    def components(self) -> tuple[Component, ...]:
        return (*self.effects, *self.terms, self.noise)

    @cached_property
    def processes(self) -> tuple[Term, ...]:
        """The terms, taken apart where their processes differ in their links between times."""
        each = (form.terms if isinstance(form := x.structure, Processes) else (x,) for x in self.terms)
        return tuple(process for processes in each for process in processes)

    @cached_property
    def replicated(self) -> tuple[Term, ...]:
        """The terms that are drawn afresh at each time."""
        return tuple(x for x in self.processes if not (x.structure.persistent or x.structure.dynamic))

    @cached_property
    def dynamic(self) -> tuple[Term, ...]:
        return tuple(term for term in self.processes if term.structure.dynamic)

    @cached_property
    def persistent(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.structure.persistent)

    def of(self, terms: Iterable[Term]) -> "Covariance":
        """That of these terms alone, with the same error and without the effects."""
        same = list(map(id, terms := tuple(terms))) == list(map(id, self.terms))
        return self if same and not self.effects else replace(self, terms=terms, effects=())

    def without(self, *forms: type) -> tuple[Term, ...]:
        """The terms whose structure is none of these."""
        return tuple(term for term in self.processes if not isinstance(term.structure, forms))

    def averages_out(self, points: Points) -> bool:
        """Whether these points have polygons, over which a white term that is not zero vanishes."""
        forms = ((x.structure, self.space.fixed.get(x.key("variance"), 1.0)) for x in self.processes)
        white = (isinstance(form, Diagonal) and not form.per_polygon and np.any(size) for form, size in forms)
        return points.nodes is not None and any(white)

    @cached_property
    def time_parameters(self) -> list[Parameter]:
        return [parameter for term in self.dynamic for parameter in term.structure.times.parameters()]

    @cached_property
    def space(self) -> ParameterSpace:
        declared = [*(p for part in self.components for p in part.parameters()), *self.time_parameters]
        if named := self.domain.priors:
            declared = [p.under(named[p.name]) if p.name in named and p.free else p for p in declared]
        if former := self.former_priors:
            declared = [replace(p, prior=former.get((p.name, p.prior), p.prior)) for p in declared]
        held = {name: value for term in self.terms for name, value in term.held.items()}
        return ParameterSpace(
            replace(p, prior=None, value=held[p.name]) if p.name in held else p for p in declared
        )

    def with_priors(self, priors: Mapping[str, Prior]) -> "Covariance":
        """The covariance with these priors, by the parameters' names, wherever the terms declare others."""
        changed = [p for p in self.space.free if priors.get(p.name, p.prior) != p.prior]
        former = {(p.name, p.prior): priors[p.name].marked(p.prior.origin) for p in changed if p.prior}
        return replace(self, former_priors=former)  # type: ignore[arg-type]

    def with_depth_scale(self, params: Params | None = None) -> "Covariance":
        """The covariance whose neighbours suit these parameters' ranges for depth, or the data's shape."""
        scale = anisotropy.depth_scale(self.space.parameters, self.domain, params) if self.neighbours else 1.0
        return self if scale == self.depth_scale else replace(self, depth_scale=scale)

    def with_term(self, term: Term) -> "Covariance":
        """The covariance with the term of that name replaced."""
        return replace(self, terms=tuple(term if old.name == term.name else old for old in self.terms))

    def field(self, params: Params, pairs: Pairs) -> Array:
        """The covariance of the latent field for each pair of points, at their own times."""
        fresh = total(self.replicated, params, pairs)
        fresh = fresh if pairs.same_time is True else fresh * pairs.same_time
        for term in self.dynamic:
            fresh = fresh + term.structure.times.covariance(params, pairs, term.covariance(params, pairs))
        lasting: list[Term | Effect] = [*self.persistent, *self.effects]
        return fresh + total(lasting, params, pairs) if lasting else fresh

    def measured(self, params: Params, pairs: Pairs, row: Integers, sd: Floats | None) -> Array:
        """That of the terms plus the error, were all the points at one time. `row` and `sd` go to `Noise`."""
        return total(self.terms, params, pairs) + self.noise.covariance(params, pairs, row, sd)

    def for_sampling(self, params: Params) -> tuple["Covariance", dict[str, Any]]:
        """The covariance as the sampler sees it, and where to start, given a point fit."""
        parts, starts = zip(*(part.for_sampling(params) for part in self.components), strict=True)
        sampled = replace(self, terms=parts[len(self.effects) : -1], noise=parts[-1])
        known = dict(params) | {name: value for start in starts for name, value in start.items()}
        start = sampled.space.start()
        for name in start.keys() & known.keys() - sampled.space.fixed.keys():
            start[name] = known[name] if np.shape(known[name]) == np.shape(start[name]) else start[name]
        return sampled, start

    def report(self, params: Params) -> dict[str, Quantity]:
        found = {name: value for part in self.components for name, value in part.report(params).items()}
        links = (term.structure.times.report(params) for term in self.dynamic)
        return found | {name: Quantity(*fields) for link in links for name, fields in link.items()}

    def coordinates(self) -> Mapping[str, Any]:
        names = self.domain.responses
        shared = {"response": list(names), "other_response": list(names), "response_pair": pair_labels(names)}
        parts: list[Any] = [*self.components, *(term.structure.times for term in self.dynamic)]
        return shared | {dim: labels for part in parts for dim, labels in part.coordinates().items()}


def total(terms: Iterable[Term | Effect], params: Params, pairs: Pairs) -> Array:
    """The sum of some terms' covariances, were all the points at one time."""
    result = None
    for term in terms:
        part = term.covariance(params, pairs)
        result = part if result is None else result + part
    return np.zeros(pairs.shape) if result is None else result


def upper_total(terms: Sequence[Term], params: Params, points: Points) -> Floats:
    """A new matrix with the upper triangle of `total` among these points. Kernels fill no more than that."""
    if points.response.any() or not all(isinstance(term.structure, Kronecker | Diagonal) for term in terms):
        return np.array(total(terms, params, Pairs.outer(points)), order="C")
    return lapack.dtpttr(len(points), total(terms, params, Pairs.packed(points)), uplo="L")[0].T
