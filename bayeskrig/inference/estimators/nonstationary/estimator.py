"""Empirical Bayes: the amounts of drift by their marginal likelihood, and the drifts at their mode.

From the stationary fit, two steps alternate as in penalized quasi-likelihood (Breslow and Clayton, 1993): the
amounts are those of a quadratic approximation to the likelihood, and the weights climb the exact one.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bayeskrig.core.arrays import Observations
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params
from bayeskrig.inference.estimators.base import Estimate
from bayeskrig.inference.estimators.nonstationary.amounts import NEGLIGIBLE, best_amounts
from bayeskrig.inference.estimators.nonstationary.information import dispersion, drifting
from bayeskrig.inference.estimators.nonstationary.penalized import DriftLikelihood
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.solvers.choice import solver_for
from bayeskrig.terms.covariance import Covariance

# By the names of the term and of the amount.
type Amounts = Mapping[tuple[str, str], float]

# The amounts usually settle in two to four rounds. Steps of the weights in each round, and at the end.
_ROUNDS, _STEPS, _LAST_STEPS = 8, 15, 300
# The likelihood is quadratic only near the stationary fit, so the first round's amounts are at most this.
_FIRST_AMOUNT = 0.5
# Pearson's statistic averages over all pairs of sites, but drift is learnt from near ones. On six networks of
# 20 to 300 stations, its excess over 1 had to be about doubled for the drift to do no harm at new sites.
_EXCESS = 2.0


def empirical_bayes(
    covariance: Covariance, observations: Observations, estimator: Callable[[Covariance], Estimate]
) -> Estimate:
    """`estimator` fits the covariance that has each kernel in its term's place."""
    terms = drifting(covariance)
    for term in terms:
        covariance = covariance.with_term(term.kernel)
    stationary = estimator(covariance)
    covariance, temperature = stationary.covariance, 1.0
    if any(term.amount is None for term in terms):
        kriging = Kriging(solver_for(covariance, observations), stationary.params, "reml")
        temperature += _EXCESS * (dispersion(kriging) - 1)
    for term in terms:
        covariance = covariance.with_term(term)
    amounts, params = _learn(covariance, observations, stationary, temperature)
    note = f"In learning the drift, {temperature:.1f} times counted as one independent replicate."
    stationary = replace(stationary, notes=stationary.notes + (note,) * bool(temperature >= 1.5))
    if amounts:
        return _at_mode(covariance, observations, stationary, amounts, params)
    notes = (*stationary.notes, "No parameter drifts, so the covariance is the kernel's.")
    return replace(stationary, covariance=_with_amounts(covariance, {}), notes=notes)


def _learn(
    covariance: Covariance, observations: Observations, stationary: Estimate, temperature: float
) -> tuple[Amounts, dict[str, Array]]:
    """The amounts that are not negligible, and parameters near their mode, with unscaled weights.

    The likelihood is divided by the `temperature`. That has the same mode as dividing the weights' prior
    variance, so the amounts that are kept are divided by its root, and nothing else need know of it.
    """
    given = {(t.name, name): t.amount for t in drifting(covariance) for name in t.candidates if t.amount != 0}
    if not given:
        return {}, stationary.params
    covariance = _with_amounts(covariance, dict.fromkeys(given, 1.0))
    fit = DriftLikelihood(covariance, observations, stationary, _split_noise(covariance, stationary.params))
    fixed = np.array([given[name] or 0.0 for name in fit.names])
    found = np.full(len(fixed), 0.2)
    for round_ in range(_ROUNDS):
        curvature, previous = fit.curvature(), found
        if not fixed.all():
            score = fit.score(curvature) / temperature
            found = best_amounts(curvature / temperature, score, fit.group, found)
        found = found if round_ else np.minimum(found, _FIRST_AMOUNT)
        amounts = np.where(fixed, fixed, found / np.sqrt(temperature))
        kept = (fixed > 0) | (found >= NEGLIGIBLE)
        if not kept.any() or (round_ and np.allclose(found, previous, rtol=0.05, atol=0.01)):
            break
        fit.climb(curvature, amounts, _STEPS)
    return {fit.names[k]: float(amounts[k]) for k in np.flatnonzero(kept)}, fit.params


def _at_mode(
    covariance: Covariance, observations: Observations, stationary: Estimate, amounts: Amounts, start: Params
) -> Estimate:
    unscaled, start = _with_amounts(covariance, dict.fromkeys(amounts, 1.0)), dict(start)
    noise = covariance.noise.key("variance")
    for term in drifting(unscaled):
        if "site" not in term.amounts:
            start[noise] = start[noise] + start.get(term.key("microscale"), 0.0)
    fit = DriftLikelihood(unscaled, observations, stationary, start)
    curvature, values = fit.curvature(), np.array([amounts[name] for name in fit.names])
    converged = fit.climb(curvature, values, _LAST_STEPS) and stationary.converged
    covariance, params = _with_amounts(covariance, amounts), fit.params
    for term in drifting(covariance):
        for drift, amount in term.drifts.items():
            params[term.weights_key(drift)] = params[term.weights_key(drift)] / term.amounts[amount]
    count = covariance.space.size + stationary.uncounted - fit.shrunk_away(curvature, values)
    return replace(stationary, covariance=covariance, params=params, converged=converged, n_parameters=count)


def _split_noise(covariance: Covariance, params: Params) -> dict[str, Array]:
    """Sites can differ only in the micro-scale variance, so it starts with most of an estimated nugget."""
    noise = covariance.noise.key("variance")
    shares = [term.key("microscale") for term in drifting(covariance) if "site" in term.amounts]
    if not shares or noise in covariance.space.fixed:
        return dict(params)
    nugget = max(params[noise], 1e-3 * covariance.domain.variance[0])
    return {**params, noise: 0.3 * nugget} | dict.fromkeys(shares, 0.7 * nugget / len(shares))


def _with_amounts(covariance: Covariance, amounts: Amounts) -> Covariance:
    for term in drifting(covariance):
        own = {name: value for (owner, name), value in amounts.items() if owner == term.name}
        covariance = covariance.with_term(term.with_state(amounts=own))
    return covariance
