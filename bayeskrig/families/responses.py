"""The family of each response: what it asks of the formula and the noise, and the scale that it gives f."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bayeskrig.core import validation
from bayeskrig.core.arrays import Observations
from bayeskrig.core.errors import InputError
from bayeskrig.core.priors import Prior
from bayeskrig.data.formula import Formula
from bayeskrig.families.base import LIKELIHOODS, Likelihood
from bayeskrig.families.noise import FamilyNoise
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.multivariate.lmc import for_each_part
from bayeskrig.terms.nugget import Noise, PinnedNoise

# Under heavy tails, values this many robust standard deviations from the median set no prior's scale.
_GROSS = 4.0


def likelihoods_of(family: Any, count: int) -> tuple[Likelihood, ...]:
    """One name is the first response's, and the others are then Gaussian."""
    names = list(family) if isinstance(family, list | tuple) else [family, *["gaussian"] * (count - 1)]
    if len(names) != count:
        raise InputError(
            f"family lists {len(names)} names for {count} response{'s' * (count > 1)}. Give one for each, in "
            "the formula's order."
        )
    for name in names:
        validation.one_of("family", name, sorted(LIKELIHOODS))
    return tuple(LIKELIHOODS[name] for name in names)


def with_parts(likelihoods: Sequence[Likelihood]) -> tuple[Likelihood, ...]:
    """The responses' own, followed by that of each hurdle's zeros."""
    return (*likelihoods, *(LIKELIHOODS["bernoulli"] for one in likelihoods if one.hurdle))


def check(likelihoods: Sequence[Likelihood], formulas: Sequence[Formula], noise: Noise) -> None:
    """Refuse a formula or an error that does not go with its family."""
    for likelihood, formula in zip(likelihoods, formulas, strict=True):
        _check_formula(likelihood, formula)
    others = [(x, formula) for x, formula in zip(likelihoods, formulas, strict=True) if not x.gaussian]
    what = f'family="{others[0][0].name}"' if others else "censored()"
    tied = noise.correlated or np.ndim(noise.variance) == 2  # type: ignore[arg-type]
    for one in (formula for x, formula in others if x.hurdle):
        if (name := f"{one.response}_nonzero") in [formula.response for formula in formulas]:
            raise InputError(f"{name!r} names a part of the hurdle {one.response!r}. Rename that column.")
    if (tied and (others or any(one.status for one in formulas))) or (others and noise.sd is not None):
        raise InputError(
            f"{what} needs independent errors{' of one variance for each response' * bool(others)}, but got "
            f"{noise!r}. To link the responses within a site, add bk.Microscale(correlated=True)."
        )
    exact = isinstance(noise.variance, Real | Sequence) and not np.any(noise.variance) and noise.sd is None
    for formula in (one for one in formulas if one.status and exact):
        raise InputError(
            f"{formula.response!r} is censored, so it needs a measurement error, but got {noise!r}. Let "
            "Noise estimate its variance, or give a positive one."
        )
    if noise.variance is not None and len(others) == len(formulas):
        likelihood, response = others[0][0], f"the {others[0][0].kind} response {others[0][1].response!r}"
        if likelihood.thresholded:
            cause = f"the error behind {response} has variance 1, which sets the scale of the latent field."
        else:
            cause = f"{response} has no Gaussian measurement error. For a nugget, add bk.Microscale()."
        raise InputError(f"{cause} Leave noise out.")


def _check_formula(likelihood: Likelihood, formula: Formula) -> None:
    name, response = formula.response, f"the {likelihood.kind} response {formula.response!r}"
    if formula.transform != "identity" and likelihood.link_name != "identity":
        raise InputError(f"{response} cannot be inside {formula.transform}(). Give it alone.")
    if formula.trials and not likelihood.has_trials:
        raise InputError(f'p({name}, ...) needs family="binomial", but its family is "{likelihood.name}".')
    if likelihood.has_trials and not formula.trials:
        raise InputError(
            f'{response} needs its trials, as in "p({name}, trials) ~ 1". For zeros and ones, use '
            'family="bernoulli".'
        )
    if formula.status and not likelihood.gaussian:
        raise InputError(f"{response} cannot be censored: only a Gaussian one can, with any transform.")


def covariance(
    field: Term,
    noise: Noise,
    likelihoods: Sequence[Likelihood],
    data: Observations,
    names: tuple[str, ...],
    priors: Mapping[str, Prior],
) -> Covariance:
    """The terms bound to the data. The scale of a link is one, and sets its response's priors."""
    domain = Domain.of(without_outliers(data, likelihoods), names)
    variance = np.where([x.link_name == "identity" for x in likelihoods], domain.variance, 1.0)
    if not all(likelihood.gaussian for likelihood in likelihoods):
        each = zip(likelihoods, variance.tolist(), strict=True)
        pinned = tuple(x.error_variance and x.error_variance * scale for x, scale in each)
        if any(likelihood.parameters(1.0) for likelihood in likelihoods):
            families = tuple(likelihood.name for likelihood in likelihoods)
            sizes = np.bincount(data.points.response, np.abs(data.values)) / np.bincount(data.points.response)
            own = {"pinned": pinned, "families": families, "typical": tuple(sizes.tolist())}
            noise = FamilyNoise(noise.variance).with_state(**own)
        else:
            noise = PinnedNoise(noise.variance).with_state(pinned=pinned)
    domain = replace(domain, variance=variance, priors=priors)
    if len(names) != 2 or not likelihoods[0].hurdle:
        return Covariance.bind(field, noise, domain)
    try:
        return Covariance.bind(for_each_part(field), noise, domain)
    except InputError as error:
        raise InputError(
            f'{error} The two parts of a hurdle count as two responses; family="tweedie" has one.'
        ) from None


def without_outliers(data: Observations, likelihoods: Sequence[Likelihood]) -> Observations:
    """The data with the gross values of any heavy-tailed response drawn in."""
    values = data.values
    for j in (j for j, likelihood in enumerate(likelihoods) if not likelihood.concave):
        own = data.points.response == j
        centre = np.median(values[own])
        if reach := _GROSS * 1.4826 * np.median(np.abs(values[own] - centre)):
            values = np.where(own, np.clip(values, centre - reach, centre + reach), values)
    return data if values is data.values else replace(data, values=values)
