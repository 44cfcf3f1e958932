"""A model's `priors`: those given by the name of a coefficient or of a parameter."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from numbers import Real
from typing import Any

import numpy as np

from bayeskrig.core.arrays import CoefficientPrior, Floats
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import REAL, Parameter, check_prior
from bayeskrig.core.priors import Prior, as_prior
from bayeskrig.data.columns import suggestion
from bayeskrig.terms.base import Component
from bayeskrig.terms.covariance import Covariance


def checked(priors: Any) -> dict[str, Any]:
    if not isinstance(priors, Mapping | None):
        raise InputError(f'priors is {priors!r}, but takes priors by name: {{"Intercept": bk.Prior(...)}}.')
    found = {name: as_prior(prior) for name, prior in (priors or {}).items()}
    for name, prior in found.items():
        if not (isinstance(name, str) and isinstance(prior, Prior | Real)) or isinstance(prior, bool):
            raise InputError(
                f"priors gives {name!r} the value {prior!r}, but takes a name and a bk.Prior or a number."
            )
    return found


def in_terms(value: Any) -> Iterator[Prior]:
    """The priors that the user wrote into terms, at any depth."""
    if isinstance(value, Component):
        value = [getattr(value, field.name) for field in fields(value) if field.init]
    if isinstance(value, Prior):
        yield value
    for item in value if type(value) in (list, tuple) else ():
        yield from in_terms(item)


def statements(covariance: Covariance) -> Iterator[tuple[str, Prior | str]]:
    """Each quantity that users know, with its prior or words for it. A fixed one's begin with "=" """
    declared, listed = {p.name: p for p in covariance.space.parameters}, set()
    for part in covariance.components:
        yield from part.assumptions().items()
        own = [p.name for p in part.parameters()]
        listed.update(own)
        yield from _of_parameters([declared[name] for name in own])
    yield from _of_parameters([p for name, p in declared.items() if name not in listed])


def _of_parameters(parameters: Sequence[Parameter]) -> Iterator[tuple[str, Prior | str]]:
    for p in parameters:
        own = {p.name: p.prior or str(p).removeprefix(f"{p.name} ")}
        yield from (own if p.known_as is None else p.known_as).items()


def unused(covariance: Covariance, coefficients: Sequence[str]) -> list[str]:
    """The names among the priors that mean nothing to this model."""
    taken = {name for name, prior in statements(covariance) if isinstance(prior, Prior)}
    taken |= {p.name for p in covariance.space.parameters if not p.free and p.known_as is None}
    taken |= {"eof_eigenvalue"} if "eof_variance" in taken else set()
    others = (name for name in covariance.domain.priors if name not in taken)
    return [name for name in others if not _columns(name, coefficients)]


def check_names(covariance: Covariance, coefficients: Sequence[str]) -> None:
    stated, priors = dict(statements(covariance)), covariance.domain.priors
    own = [p for part in covariance.components for p in part.parameters()] + covariance.time_parameters
    for parameter in (p for p in own if p.name in priors):
        parameter.under(priors[parameter.name])
    for name in unused(covariance, coefficients):
        if name in stated:
            raise InputError(f"priors names {name!r}, which cannot have one here: it is {stated[name]}.")
        known = [*dict.fromkeys(map(_term, coefficients)), *stated]
        raise InputError(f"priors names {name!r}, which the model does not have. {suggestion(name, known)}")


def _term(coefficient: str) -> str:
    return re.sub(r"\[[^\]]*\](?=:|$)", "", coefficient)


def _columns(name: str, coefficients: Sequence[str]) -> list[int]:
    """Those that a name stands for: a coefficient, a term of one or of every response, or "beta" for all."""
    name = re.sub(r"^beta\[(.*)\]$", r"\1", name)
    # With several responses, every coefficient's name starts with that of its response.
    several = all(":" in one for one in coefficients) and len({one.split(":")[0] for one in coefficients}) > 1
    found = []
    for j, coefficient in enumerate(coefficients):
        forms = [coefficient, coefficient.partition(":")[2]] if several else [coefficient]
        if "".join(name.split()) in {"".join(x.split()) for form in forms for x in (form, _term(form))}:
            found.append(j)
    return found or (list(range(len(coefficients))) if name == "beta" else [])


def of_coefficients(priors: Mapping[str, Prior], coefficients: Sequence[str]) -> dict[int, Prior]:
    """The prior of each coefficient that has one. A name for fewer coefficients overrides one for more."""
    found = {}
    for name in sorted(priors, key=lambda name: -len(_columns(name, coefficients))):
        if columns := _columns(name, coefficients):
            if not isinstance(prior := priors[name], Prior):
                raise InputError(
                    f"the coefficient {name!r} takes a prior, not {prior!r}. To fix it, use offset()."
                )
            check_prior(name, prior, REAL, (len(columns),))
            for k, j in enumerate(columns):
                own = ((key, np.broadcast_to(x, len(columns))[k]) for key, x in prior.parameters.items())
                found[j] = Prior(prior.distribution, **dict(own)) if np.ndim(prior.median) else prior
    return dict(sorted(found.items()))


def gaussian(default: CoefficientPrior, given: Mapping[int, Prior]) -> CoefficientPrior:
    """The default prior of the other coefficients, times those given. One that is not normal is matched.

    The basis turns so that the entries of δ are independent again.
    """
    if not given:
        return default
    mean, root = moments(default)
    rest = np.setdiff1d(np.arange(len(mean)), list(given))
    whole = np.zeros_like(root)
    whole[np.ix_(rest, rest)] = square(root[rest])
    for j, prior in given.items():
        spread = (prior.quantile(0.8413447460685429) - prior.quantile(0.15865525393145707)) / 2
        mean[j], whole[j, j] = (prior.median, spread) if prior.proper else (mean[j], np.linalg.norm(root[j]))
    turn, sd, _ = np.linalg.svd(np.linalg.solve(default.basis, whole))
    shift = turn.T @ np.linalg.solve(default.basis, mean - default.centre)
    return replace(default, basis=default.basis @ turn, mean=shift, sd=sd)


def square(root: Floats) -> Floats:
    """A triangular root of the same matrix."""
    return np.linalg.qr(root.T, mode="r").T


def moments(prior: CoefficientPrior) -> tuple[Floats, Floats]:
    """The mean of β, and a root of its covariance."""
    return prior.centre + prior.basis @ prior.mean, prior.basis * prior.sd
