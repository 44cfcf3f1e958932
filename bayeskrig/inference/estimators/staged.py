"""The stages in which a sum of terms is fitted: each term's patterns, and then all else with those held.

A term that learns patterns has an estimator of its own, which needs Gaussian values at independent times.
Dynamics leave the covariance at one time as it is, so that estimator stays consistent (Chen and Huang, 4.4).
Other likelihoods give it working values. What it left out is then fitted by `_refit`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import cast

import numpy as np

from bayeskrig.core.arrays import Observations
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Parameter, ParameterSpace, Params
from bayeskrig.core.priors import Prior
from bayeskrig.inference.estimators.base import Estimate, Provisional, terms_for, without_state
from bayeskrig.inference.estimators.eof.estimator import penalized_likelihood
from bayeskrig.inference.estimators.laplace import ROUGH
from bayeskrig.inference.estimators.likelihood import maximum_likelihood
from bayeskrig.inference.estimators.nonstationary.estimator import empirical_bayes
from bayeskrig.inference.estimators.optimise import maximise
from bayeskrig.inference.estimators.regularized.estimator import closed_form
from bayeskrig.inference.estimators.shrinkage import shrunk_covariance
from bayeskrig.inference.estimators.working import working_values
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.kriging.effects import regression_moments
from bayeskrig.kriging.marginal.base import Marginal
from bayeskrig.kriging.marginal.latent import LatentGaussian
from bayeskrig.kriging.regression import Criterion
from bayeskrig.terms.autoregressive import Autoregressive, has_dynamics, without_dynamics
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.lagged.term import lagged_of
from bayeskrig.terms.nugget import Noise
from bayeskrig.terms.propagator import VAR1
from bayeskrig.terms.structure import Diagonal

type Estimator = Callable[[Covariance, Observations, np.random.Generator], Estimate]

# In the order of their turns. The closed form ignores the other terms, whereas the ECM fits beside them.
LEARNERS: dict[str, Estimator] = {
    "closed_form": closed_form,
    "ecm": penalized_likelihood,
    "shrinkage": shrunk_covariance,
}
# This one starts from the fit of all the others.
DRIFT = "empirical_bayes"

_LINKS = Provisional(
    "The times were first taken as independent; the autocorrelation was then fitted by REML."
)
_JOINT = Provisional("The patterns were fitted as if the times were independent, and then all else by REML.")
_WORKING = (
    "Patterns were learnt from working values. Laplace's approximation then gave their sizes and all else."
)
_EFFECTS = "The field was fitted to the values less a first estimate of the random effects, and then held."
# The search stops once a step gains this share of the first slope: about a hundredth in the log-likelihood.
_PRECISION = 1e-6


def in_stages(
    covariance: Covariance, observations: Observations, rng: np.random.Generator, plain: Estimator
) -> Estimate:
    """The estimate from Gaussian values. `plain` serves if no term has an estimator of its own."""
    if lagged_of(covariance):
        from bayeskrig.inference.estimators.lagged.estimator import fit_lagged

        return fit_lagged(covariance, observations, rng)
    if covariance.effects and any(term.estimator for term in covariance.terms):
        return _beside_effects(covariance, observations, rng, plain)
    if terms_for(covariance, DRIFT):
        return empirical_bayes(covariance, observations, lambda x: in_stages(x, observations, rng, plain))
    methods = [method for method in LEARNERS if terms_for(covariance, method)]
    if not methods:
        return plain(covariance, observations, rng)
    found = _in_turn(_independent(covariance), methods, observations, rng)
    return _with_dynamics(covariance, found, observations) if covariance.dynamic else found


def from_working_values(model: BoundModel, rng: np.random.Generator, plain: Estimator) -> Estimate:
    """The posterior's mode under Laplace's approximation, with the patterns that working values give."""
    covariance, own = model.covariance, model.covariance.noise
    data, error = working_values(LatentGaussian(covariance, model.observations, model.likelihoods))
    # An unknown error would be taken into the centre, which here has the likelihood's beside it.
    noise = Noise(error.tolist() if terms_for(covariance, "shrinkage") else None, sd=own.sd)
    first = in_stages(replace(covariance, noise=noise.bind(own.domain, own.name)), data, rng, plain)
    terms = tuple(without_state(term, "total", "magnification") for term in first.covariance.terms)
    marginal = model.marginal(settled := replace(first.covariance, terms=terms, noise=own))
    # The patterns are held, and each column of any loadings gets a factor.
    held = {p.name for p in _penalized(settled) if p.role in ("", "loadings")}
    loadings, prior = (p for p in _penalized(settled) if p.role == "loadings"), Prior("LogNormal", sigma=0.5)
    factors = [Parameter(p.name, prior, shape=p.shape[1:]) for p in loadings]
    space = ParameterSpace([*(p for p in settled.space.parameters if p.name not in held), *factors])
    known = first.params.keys() - held - {p.name for p in own.parameters()}
    start = space.start() | {p.name: first.params[p.name] for p in space.free if p.name in known}
    start = space.unpack(space.pack_within(start, *marginal.start_within))
    precision = 1e-9 if all(likelihood.concave for likelihood in model.likelihoods) else ROUGH
    first = replace(first, converged=True, notes=(_WORKING, *first.final_notes))
    return _refit(first, marginal, "marginal", space, start, precision, [p.name for p in factors])


def _beside_effects(
    covariance: Covariance, data: Observations, rng: np.random.Generator, plain: Estimator
) -> Estimate:
    """The patterns are learnt from the values less a first estimate of the formula's random effects."""
    known = (x for x in covariance.terms if not x.estimator)
    terms = tuple(x for x in known if x.structure.persistent or not isinstance(x.structure, Diagonal))
    noise = Noise(sd=covariance.noise.sd).bind(covariance.domain, "pilot")
    pilot = maximum_likelihood(replace(covariance, terms=terms, noise=noise), data, criterion="reml")
    kriging = Marginal(pilot.covariance, data).kriging(pilot.params, "reml")
    values = data.values - regression_moments(kriging, data.points, 0 * data.design).mean
    first = in_stages(covariance.of(covariance.terms), replace(data, values=values), rng, plain)
    settled = replace(first.covariance, effects=covariance.effects)
    own = {effect.key("variance") for effect in covariance.effects}
    space = ParameterSpace([p for p in settled.space.parameters if p.name in own])
    first = replace(first, notes=(*first.notes, _EFFECTS))
    return _refit(first, Marginal(settled, data), "reml", space, space.start(), _PRECISION)


def _in_turn(
    covariance: Covariance, methods: Sequence[str], observations: Observations, rng: np.random.Generator
) -> Estimate:
    """The last method fits the whole sum, with the patterns that the earlier ones learnt without its term."""
    *earlier, last = methods
    if not earlier:
        return LEARNERS[last](covariance, observations, rng)
    others = tuple(term for term in covariance.terms if term.estimator != last)
    first = _in_turn(replace(covariance, terms=others), earlier, observations, rng)
    # The errors at held-out sites were those of the earlier terms alone.
    terms = (without_state(term, "magnification") for term in first.covariance.terms)
    found = LEARNERS[last](reduce(Covariance.with_term, terms, covariance), observations, rng)
    names = " and ".join(term.name for term in others if term.estimator)
    note = f"The patterns of {names} were learnt first, and then held."
    count = found.covariance.space.size + found.uncounted + first.uncounted
    cv = first.cv if found.cv is None else found.cv
    return replace(found, n_parameters=count, cv=cv, notes=(*first.final_notes, note, *found.notes))


def _penalized(covariance: Covariance) -> list[Parameter]:
    """The closed form's patterns are no parameters. Another estimator's are, and need its own penalty."""
    return [p for t in covariance.terms if t.estimator not in (None, "closed_form") for p in t.parameters()]


def _propagates(term: Term) -> bool:
    return getattr(term, "dynamics", None) == "var1"


def _independent(covariance: Covariance) -> Covariance:
    """Beside a kernel the closed form would keep few patterns or none for a propagator.

    So it then goes without the kernels, and the refit shares the variance out.
    """
    terms = covariance.terms
    if any(map(_propagates, terms_for(covariance, "closed_form"))):
        terms = tuple(term for term in terms if term.estimator or isinstance(term.structure, Diagonal))
    terms = tuple(map(without_dynamics, terms))
    return replace(covariance, terms=terms) if covariance.dynamic else covariance


def _with_dynamics(given: Covariance, first: Estimate, observations: Observations) -> Estimate:
    """Fit the links between times. A term that learnt no patterns, or a propagator, frees all else too."""
    terms = tuple(x for term in given.terms for x in _linked(term, given, first))
    settled = replace(first.covariance, terms=terms)
    notes = first.notes + tuple(
        f'{term.name} has fewer than two patterns, so "var1" has none to turn into another. Give it a rank, '
        "or a basis and penalty=0."
        for term in filter(_propagates, settled.terms)
        if not isinstance(term.structure.times, VAR1)
    )
    joint = any(term.estimator is None or _propagates(term) for term in settled.dynamic)
    held = {p.name for p in _penalized(settled)}
    free = [p for p in settled.space.parameters if p.name not in held] if joint else settled.time_parameters
    space = ParameterSpace(free)
    first = replace(first, notes=notes + (_JOINT if joint else _LINKS,) * bool(space.size))
    precision = _PRECISION if joint else 1e-12
    return _refit(first, Marginal(settled, observations), "reml", space, space.start(), precision)


def _linked(term: Term, given: Covariance, first: Estimate) -> Sequence[Term]:
    """What the first stage made of a term, with that term's dynamics."""
    fitted = {own.name: own for own in first.covariance.terms}
    if term.estimator and term.name not in fitted:  # Nothing was learnt, and its kernels took its place.
        kernels = [own for own in fitted.values() if all(own.name != old.name for old in given.terms)]
        return [kernel.map(partial(_lend_dynamics, term, first.params)) for kernel in kernels]
    if term.estimator or _propagates(term):
        return [_lend_dynamics(term, first.params, fitted.get(term.name, term))]
    return [term if has_dynamics(term) else fitted.get(term.name, term)]


def _lend_dynamics(given: Term, params: Params, term: Term) -> Term:
    if not (has_dynamics(given) and hasattr(term, "dynamics")):
        return term
    term = term.with_state(**{name: getattr(given, name) for name in ("dynamics", "autocorrelation")})
    return cast("Autoregressive", term).with_propagator(params) if _propagates(term) else term


def _refit(
    first: Estimate,
    marginal: Marginal,
    criterion: Criterion,
    space: ParameterSpace,
    start: Params,
    precision: float,
    factors: Sequence[str] = (),
) -> Estimate:
    """Maximise over the `space`, with all other parameters held. The `factors` multiply their held values."""
    covariance = marginal.covariance
    held = {name: first.params.get(name, value) for name, value in covariance.space.start().items()}

    def completed(own: Params) -> dict[str, Array]:
        return held | dict(own) | {name: held[name] * own[name] for name in factors}

    def objective(own: Params) -> Array:
        params, times = completed(own), covariance.domain.n_times
        penalty = sum(term.structure.times.penalty(params, times) for term in covariance.dynamic)
        return marginal.log_likelihood(params, criterion) - penalty

    found = maximise(objective, space, start, prior=criterion == "marginal", precision=precision)
    converged, count = first.converged and found.converged, covariance.space.size + first.uncounted
    params = completed(found.params)
    return replace(first, covariance=covariance, params=params, converged=converged, n_parameters=count)
