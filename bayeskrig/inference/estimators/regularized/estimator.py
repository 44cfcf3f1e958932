"""`fit(method="closed_form")`: the regularized estimate, and iterations that carry it beyond the paper."""

from dataclasses import replace
from typing import cast

import numpy as np

from bayeskrig.core.arrays import Floats, Observations
from bayeskrig.core.errors import InputError, warn
from bayeskrig.inference.estimators.base import Estimate, Provisional, terms_for, without_state
from bayeskrig.inference.estimators.likelihood import maximum_likelihood
from bayeskrig.inference.estimators.regularized.problem import Choice, FrobeniusLoss, tabulate
from bayeskrig.inference.estimators.regularized.spectrum import Spectrum
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.regression import Regression
from bayeskrig.kriging.solvers.choice import solver_for
from bayeskrig.kriging.solvers.composed.low_rank import LowRankSolver
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.nugget import Microscale, Noise
from bayeskrig.terms.random_effects.empirical_bayes import Evidence
from bayeskrig.terms.random_effects.parameterisations import Eigenpairs
from bayeskrig.terms.random_effects.term import RandomEffects

_ROUNDS = 4
# Responses whose white variances differ by more than this factor are put on one scale.
_DISPARITY = 9.0
_SHORTFALL = Provisional(
    "microscale_variance includes the error of interpolation, as measured at held-out sites."
)
_ONE_TIME = "With one time, M is fitted to the very field that it predicts: take intervals from sample()."
_SPLIT = Provisional(
    "The data identify only the sum of microscale_variance and noise_variance: the split comes from "
    "the penalty."
)


def closed_form(covariance: Covariance, observations: Observations, rng: np.random.Generator) -> Estimate:
    """Minimise (3.5) of Tzeng and Huang, with what is open chosen by cross-validation."""
    term, microscale = _parts(covariance)
    noise = _known(covariance, covariance.noise)
    if noise is None and observations.sd is not None:
        noise = np.zeros(covariance.domain.n_responses)
    problem = FrobeniusLoss(term, observations, noise, _known(covariance, microscale), rng)
    own = _iterate(problem, microscale, covariance.noise)
    whole = covariance.with_term(own.covariance.terms[0]).with_term(own.covariance.terms[1])
    estimate = replace(own, covariance=whole, params=whole.space.start() | own.params | whole.space.fixed)
    plain = len(whole.terms) == 2 and whole.noise.is_diagonal and microscale.is_diagonal
    if plain and (observations.sd is None or whole.noise.key("variance") in whole.space.fixed):
        return estimate
    return _refine(estimate, *_parts(whole), observations)


def _parts(covariance: Covariance) -> tuple[RandomEffects, Microscale]:
    found = cast("list[RandomEffects]", terms_for(covariance, "closed_form"))
    if not found:
        raise InputError('method="closed_form" needs a RandomEffects with an unknown M. Use method="reml".')
    if len(found) > 1:
        raise InputError(
            "the field has two RandomEffects terms with an unknown M, which cannot be told apart. Use "
            "exactly one, with the functions of both."
        )
    return found[0], cast("Microscale", next(term for term in covariance.terms if term.label == "microscale"))


def _known(covariance: Covariance, nugget: Microscale | Noise) -> Floats | None:
    value = covariance.space.fixed.get(nugget.key("variance"))
    return None if value is None else np.atleast_1d(value)


def _iterate(problem: FrobeniusLoss, microscale: Microscale, noise: Noise) -> Estimate:
    """Alternate between the closed form and what it takes as given: β, weights and the responses' scales."""
    data, responses = problem.observations, problem.term.domain.n_responses
    regression = Regression(data)
    residuals, scale, assumed = regression.data[:, 0], np.ones(responses), np.zeros(responses)
    for turn in range(_ROUNDS):
        choices = problem.choices(residuals, scale, assumed)
        best = min(choices, key=lambda choice: choice.trial.error)
        estimate, used = _settle(problem, choices, best, scale, microscale, noise), scale
        if turn == 0 and (balanced := _balancing_scale(problem, best.trial.spectrum)) is not None:
            scale = balanced
            continue
        previous, assumed = residuals, best.trial.spectrum.at(0).microscale * scale**2
        if problem.large and (data.sd is None or turn):
            break
        change = 0.0
        if regression.rank:
            kriging = Kriging(LowRankSolver(estimate.covariance, data), estimate.params, "reml")
            residuals = regression.data @ kriging.coefficients.residual
            white = _parts(estimate.covariance)[0].white_variance
            change = np.mean((residuals - previous) ** 2 / white[data.points.response])
        if change < 1e-3 and (data.sd is None or turn):
            break
    _check_coverage(best)
    cv = tabulate(choices, best) if problem.tuned else None
    return replace(estimate, cv=cv, notes=_notes(problem, best, used))


def _balancing_scale(problem: FrobeniusLoss, spectrum: Spectrum) -> Floats | None:
    """One τ and one v² cannot serve responses in different units. A given τ is in the user's own."""
    moments = spectrum.moments
    white = np.maximum(moments.outside / np.maximum(moments.spare, 1), 1e-6 * problem.term.domain.variance)
    white = white if spectrum.known_noise is None else np.maximum(white, spectrum.known_noise)
    return np.sqrt(white) if problem.term.penalty == "cv" and white.max() > _DISPARITY * white.min() else None


def _settle(
    problem: FrobeniusLoss,
    choices: list[Choice],
    best: Choice,
    scale: Floats,
    microscale: Microscale,
    noise: Noise,
) -> Estimate:
    """The chosen trial as a covariance of its own, in the user's units."""
    spectrum, domain = best.trial.spectrum, problem.term.domain
    fit = spectrum.at(best.trial.penalty)
    shortfall, magnification = best.trial.calibration or (0.0, None)
    term = problem.term.using(best.bases, best.gram if problem.observations.sd is None else None)
    factor = scale[best.bases.owner, None] * fit.factor
    eigenvalues, turn = np.linalg.eigh(factor.T @ term.gram @ factor)
    kept = np.flatnonzero(eigenvalues > 0)[::-1]
    parameterisation = Eigenpairs(factor @ turn[:, kept] / np.sqrt(eigenvalues[kept]), eigenvalues[kept])
    white = np.maximum((spectrum.at(0).white + shortfall) * scale**2, 1e-8 * domain.variance)
    term = term.with_state(
        parameterisation=parameterisation.leading(len(kept)),
        chosen_penalty=best.trial.penalty,
        white_variance=white,
        path=spectrum.path(term.shown),
    )
    term = term.with_state(evidence=_evidence(term, choices, best, scale))
    if hasattr(microscale, "magnification"):  # A Microscale of the user's own takes nothing from the fit.
        microscale = microscale.with_state(
            total=_per_response(white), separable=_separable(problem), magnification=magnification
        )
    covariance = Covariance((term, microscale), noise)
    params = covariance.space.start()
    params[microscale.key("variance")] = _per_response((fit.microscale + shortfall) * scale**2)
    params[noise.key("variance")] = _per_response(fit.noise * scale**2)
    size, rank = len(spectrum.eigenvalues), len(kept)
    white_count = len(scale) if problem.noise is None else int(problem.microscale is None)
    freedom = size * rank - rank * (rank - 1) / 2 + white_count
    return Estimate(covariance, params | covariance.space.fixed, n_parameters=freedom)


def _evidence(term: RandomEffects, choices: list[Choice], best: Choice, scale: Floats) -> Evidence:
    """From the widest trial of the chosen kind, for the posterior's bases."""
    alike = (c for c in choices if (c.candidate, c.trial.bins) == (best.candidate, best.trial.bins))
    widest = max(alike, key=lambda choice: len(choice.gram))
    moments, owner = widest.trial.spectrum.moments, widest.bases.owner
    cross = widest.gram @ moments.orthonormaliser * (scale / term.white_variance)[owner, None]
    information = widest.gram / term.white_variance[owner, None]
    evidence = Evidence(information, cross @ moments.projected @ cross.T, term.domain.n_times)
    return evidence.within(widest.bases.shared(term.sampled_bases()))


def _separable(problem: FrobeniusLoss) -> bool:
    """Whether the data can tell v² from σ²."""
    known = problem.noise is not None or problem.microscale is not None
    return known or all(placement.repeated for placement in problem.placements)


def _check_coverage(best: Choice) -> None:
    empty = np.flatnonzero(np.diag(best.gram) == 0)
    if len(empty):
        warn(
            f"no site lies under {len(empty)} of the {len(best.gram)} basis functions (the first is number "
            f"{empty[0] + 1}). The closed form gives them no variance, so intervals there are too "
            "narrow. Leave them out, or use sample()."
        )


def _notes(problem: FrobeniusLoss, best: Choice, scale: Floats) -> tuple[str, ...]:
    data, bins, calibration = problem.observations, best.trial.bins, best.trial.calibration
    alternated, rescaled = data.design.shape[1] and not problem.large, (scale != 1).any()
    gaps, short = not problem.complete, calibration and calibration.shortfall.any()
    notes = {
        "The closed form was alternated with generalised least squares for β.": alternated,
        "The data have gaps, so the sample covariance is its expectation under the EM algorithm.": gaps,
        "Values were weighted by their known errors, and the weights iterated with v².": data.sd is not None,
        "Each response was divided by its white standard deviation, and τ is in those units.": rescaled,
        _SHORTFALL: short,
        f"M was estimated from {bins} bins a side; prediction uses every value.": bins,
        _ONE_TIME: problem.times == 1,
        _SPLIT: not _separable(problem),
    }
    return tuple(note for note, applies in notes.items() if applies)


def _per_response(values: Floats) -> Floats:
    """A variance as parameters hold it: a scalar if there is one response."""
    return values if len(values) > 1 else values[0]


def _refine(start: Estimate, term: RandomEffects, white: Term, observations: Observations) -> Estimate:
    """REML for the term's eigenvalues and all else, with the closed form's eigenvectors.

    It serves what the closed form cannot fit as it stands: a sum with other terms, or correlated errors.
    Those eigenvectors also pick up what belongs to the other terms. So if there are any, the rank rises from
    zero for as long as AIC, which charges for the entries of each eigenvector, improves.
    """
    pairs, noise = cast("Eigenpairs", term.parameterisation), start.covariance.noise
    total = _per_response(term.white_variance)
    params = {white.key("variance"): total / 100, noise.key("variance"): total / 2}
    # The folds' errors were those of the closed form alone.
    whole, best, least = start.covariance.with_term(without_state(white, "magnification")), start, np.inf
    for rank in range(0 if len(whole.terms) > 2 else pairs.rank, pairs.rank + 1):
        covariance = whole.with_term(term.with_state(parameterisation=pairs.leading(rank)))
        first = covariance.space.start() | params | covariance.space.fixed
        found = maximum_likelihood(covariance, observations, criterion="reml", start=first)
        freedom = covariance.space.size + len(term.gram) * rank - rank * (rank + 1) / 2
        loss = freedom - float(solver_for(covariance, observations).log_likelihood(found.params, "reml"))
        if loss >= least:
            break
        note = f"The closed form gave {rank} eigenvectors of M, and REML their variances and all else."
        notes = (*start.notes, Provisional(note))
        best, least = replace(found, n_parameters=freedom, cv=start.cv, notes=notes), loss
    return best
