"""The point estimate of `RandomEffects(around=kernel)`.

The kernel and the other terms are fitted by REML, as if M were the kernel's. EM then moves M towards the
data. How far is decided by predicting held-out runs of times: real times are neither independent nor
Gaussian, so the marginal likelihood would trust them too much.

M is learnt from the residuals of the kernel's regression, which is then fitted again given M, as in feasible
generalised least squares. Fitted together, coefficients and field can cancel at huge values, which lends each
station a seasonal cycle or a mean of its own.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats, Integers, Observations
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Params
from bayeskrig.families.mixture import Mixture, gaussian_crps
from bayeskrig.inference.estimators.base import Estimate
from bayeskrig.inference.estimators.likelihood import maximum_likelihood
from bayeskrig.inference.folds import gap_folds, split
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.regression import Coefficients
from bayeskrig.kriging.solvers.base import Solver
from bayeskrig.kriging.solvers.choice import has_steady_field, panel_solver
from bayeskrig.kriging.solvers.panel import PanelSolver
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.nugget import Microscale, Noise
from bayeskrig.terms.random_effects.around import Around, around_of, count_stations
from bayeskrig.terms.random_effects.stations import Stations
from bayeskrig.terms.structure import Diagonal

if TYPE_CHECKING:
    from bayeskrig.terms.random_effects.conjugate import Update

# The strengths that are tried, until one predicts worse than the last. The score is flat within a step.
_STRENGTHS = (400.0, 160.0, 64.0, 25.0, 10.0, 4.0)
_FOLDS = 5
# Further folds are skipped once this many values are held out: they would not change the choice.
_ENOUGH = 3000
# EM stops once a typical station's variance moves by less than this share of its standard error.
_TOLERANCE, _MOST_STEPS = 0.1, 200


def shrunk_covariance(
    covariance: Covariance, observations: Observations, rng: np.random.Generator
) -> Estimate:
    term = around_of(covariance)
    if term is None:
        raise InputError(
            'method="shrinkage" needs RandomEffects(around=...) and several times. Leave the method out.'
        )
    # The centre goes first in the search, so that the order of a sum cannot swap it for a kernel like it.
    others = (old for old in covariance.terms if old.name != term.name)
    kernel = maximum_likelihood(covariance.of([*term.centre, *others]), observations, criterion="reml")
    if count_stations(observations) == len(observations):
        note = f"No site is measured twice, so {term!r} is its kernel."
        return replace(kernel, notes=(*kernel.notes, note))
    if not has_steady_field(covariance, observations):
        raise InputError(
            f"{term!r} cannot be added to a persistent term whose covariates change over time. "
            "Leave one of them out, or give that term a covariate that is constant at each site."
        )
    covariance, params, notes = _with_stations(covariance, term, kernel.params, observations)
    strength, table = term.strength, None
    if strength is None:
        strength, table = _cross_validate(covariance, kernel, params, observations, rng)
    if strength == np.inf:
        note = f"No learnt covariance clearly predicted held-out times better, so {term!r} is its kernel."
        return replace(kernel, cv=table, notes=(*kernel.notes, note))
    covariance = _at_strength(covariance, strength)
    params, update, converged = _em(panel_solver(covariance, observations), params)
    size, converged = kernel.covariance.space.size + update.degrees_of_freedom, kernel.converged and converged
    return Estimate(covariance, params, converged, size, table, notes=kernel.notes + notes)


def kernel_coefficients(solver: Solver, params: Params) -> Coefficients:
    """The regression if M were its centre."""
    return Kriging(solver, dict(params) | around_of(solver.covariance).no_departure, "reml").coefficients


def _at_strength(covariance: Covariance, strength: float) -> Covariance:
    return covariance.with_term(around_of(covariance).with_state(strength=strength))


def _with_stations(
    covariance: Covariance, term: Around, params: Params, observations: Observations
) -> tuple[Covariance, dict[str, Array], tuple[str, ...]]:
    """Settle the stations, and move an unknown measurement error into the centre if nothing identifies it."""
    points, noise, domain = observations.points, covariance.noise, covariance.domain
    # With 60 times, twenty neighbours did no better than ten. More times support more, at a cubic cost.
    neighbours = min(max(10 * domain.n_responses, domain.n_times // 6), 40)
    term = term.with_state(stations=Stations.of(points, neighbours))
    repeated = observations.has_repeats()
    stated = noise.variance is not None or noise.sd is not None or noise.key("variance") in domain.priors
    if repeated or stated or any(isinstance(part.structure, Diagonal) for part in term.centre):
        return covariance.with_term(term), dict(params), ()
    nugget = Microscale(correlated=noise.correlated).bind(domain, term.key("microscale"))
    covariance = replace(covariance, noise=Noise(0.0).bind(domain, noise.name))
    covariance = covariance.with_term(term.with_state(centre=(*term.centre, nugget)))
    moved = {old.name: new.name for new, old in zip(nugget.parameters(), noise.parameters(), strict=True)}
    params = {moved.get(name, name): value for name, value in params.items()}
    note = (
        "The data cannot tell a station's own variation from its measurement error, so both count as field, "
        f"in {nugget.key('variance')}. To filter an error out, give its Noise(variance=...)."
    )
    return covariance, params | {p.name: p.value for p in covariance.noise.parameters()}, (note,)


def _em(solver: Solver, params: Params) -> tuple[dict[str, Array], "Update", bool]:
    """The weights and ratios of M, from those in `params` or else from the centre, with all else held.

    With them come the last `Update`, and whether EM converged.
    """
    from bayeskrig.terms.random_effects.conjugate import Centre, Replicates, Update

    term, times = around_of(solver.covariance), len(solver.observations.points.by_time)
    centre, ratios = Centre(term.prior, term.upper_centre(params)), term.departure_names[1]
    entries, residual = _entries(solver, term), kernel_coefficients(solver, params).residual
    params = term.no_departure | dict(params)
    for _ in range(_MOST_STEPS):
        gradient, matrix = solver.factor(params).pullback(residual[:, None])[0], term.factors(params).matrix
        gradient = np.bincount(entries, gradient.ravel(), matrix.size).reshape(matrix.shape)
        # Fisher's identity gives the expected sum of squares of the field at the stations.
        scatter = times * matrix + 2 * matrix @ gradient @ matrix
        update = Update(centre, Replicates(term.prior, linalg.square_root(scatter), times))
        previous, params = params[ratios], params | term.departure(update.estimate())
        if np.mean(np.log(params[ratios] / previous) ** 2) < _TOLERANCE**2 * 2 / times:
            return params, update, True
    return params, update, False


def _entries(solver: Solver, term: Around) -> Integers:
    """The entry of M behind each entry of the solver's covariance within times."""
    part = cast("PanelSolver", getattr(solver, "part", solver))
    station = term.station_of((panel := part.panel).points)
    blocks = [station] if part.tabled else [station[panel.cell[rows]] for rows in panel.members]
    return np.concatenate([np.add.outer(block * len(term.stations), block).ravel() for block in blocks])


def _cross_validate(
    covariance: Covariance,
    kernel: Estimate,
    params: Params,
    observations: Observations,
    rng: np.random.Generator,
) -> tuple[float, pd.DataFrame | None]:
    """The greatest strength whose CRPS is within a standard error of the best, and the table of scores."""
    station = around_of(covariance).station_of(observations.points)
    if not (splits := _splits(observations, station, rng)):
        return np.inf, None
    alone = [_crps(panel_solver(kernel.covariance, train), kernel.params, test) for train, test in splits]
    scores, fitted = {np.inf: np.concatenate(alone)}, [params] * len(splits)
    for strength in _STRENGTHS:
        solvers = [panel_solver(_at_strength(covariance, strength), train) for train, _ in splits]
        fitted = [_em(solver, start)[0] for solver, start in zip(solvers, fitted, strict=True)]
        lowest = min(map(np.mean, scores.values()))
        scores[strength] = np.concatenate(list(map(_crps, solvers, fitted, (test for _, test in splits))))
        if scores[strength].mean() > lowest:
            break
    table = _table(scores, np.concatenate([test.points.time for _, test in splits]))
    close = table["strength"][table["crps"] <= table["crps"].min() + table["se"]]
    return float(close.max()), table.assign(chosen=table["strength"] == close.max())


def _table(scores: dict[float, Floats], time: Integers) -> pd.DataFrame:
    """Mean scores, with the standard errors of their differences from the best, clustered by time."""
    best = min(scores.values(), key=np.mean)
    excess = [score - best - np.mean(score - best) for score in scores.values()]
    errors = [np.linalg.norm(np.bincount(time, each)) / len(time) for each in excess]
    return pd.DataFrame({"strength": list(scores), "crps": list(map(np.mean, scores.values())), "se": errors})


def _splits(
    observations: Observations, station: Integers, rng: np.random.Generator
) -> list[tuple[Observations, Observations]]:
    """Without runs of at most six times at each station, as long as that leaves several times."""
    fold, time = gap_folds(station, observations.points.slot, _FOLDS, rng, 6), observations.points.time
    masks = [held for k in range(_FOLDS) if (held := fold == k).any() and np.ptp(time[~held])]
    enough = np.searchsorted(np.cumsum([held.sum() for held in masks]), _ENOUGH) + 1
    return [split(observations, held) for held in masks[:enough]]


def _crps(solver: Solver, params: Params, test: Observations) -> Floats:
    """For each held-out value, in units of its response's residual standard deviation."""
    covariance, response = solver.covariance, test.points.response
    mean, variance, _ = Kriging(solver, params, "reml").predict(test.points, test.design)
    variance = variance + covariance.noise.variances(params, response, test.sd)
    normal = Mixture(mean[None], (variance + covariance.domain.least_variance[response])[None])
    return gaussian_crps(normal, test.values) / np.sqrt(covariance.domain.variance[response])
