"""The scores of a low-rank term, given the data, as arrays of components by times."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.regression import Coefficients
from bayeskrig.kriging.simulation import draw_field
from bayeskrig.kriging.solvers.composed.solver import ComposedFactor
from bayeskrig.terms.base import Quantity, Term
from bayeskrig.terms.structure import LowRank


def reported_scores(
    kriging: Kriging, rng: np.random.Generator, drawn: Mapping[str, Floats] | None = None
) -> dict[str, Quantity]:
    """One exact draw of the scores of each term that reports them.

    A sampler may have `drawn` some terms' standard scores at the observed times. They are by name.
    """
    found = {}
    for term in kriging.covariance.terms:
        if isinstance(structure := term.structure, LowRank) and structure.to_scores:
            own = (drawn or {}).get(term.name)
            scores = draw_scores(term, kriging, rng) if own is None else _completed(term, kriging, own, rng)
            found[term.key("score")] = Quantity(scores, ("component", "time"), tabulated=False)
    return found


def _completed(term: Term, kriging: Kriging, drawn: Floats, rng: np.random.Generator) -> Floats:
    """Independent scores at a time without data keep their prior."""
    (_, to_scores, times), observed = _parts(term, kriging), kriging.solver.observations.points.by_time
    standard = rng.standard_normal((len(drawn), times))
    standard[:, list(observed)] = drawn
    return to_scores @ standard


def _parts(term: Term, kriging: Kriging) -> tuple[LowRank, Floats, int]:
    """The term's structure, the map from standard scores to reported ones, and the number of times."""
    form, points = term.structure, kriging.solver.observations.points
    assert isinstance(form, LowRank)
    assert form.to_scores is not None
    return form, form.to_scores(kriging.params), max(term.domain.n_times, int(points.time.max()) + 1)


def score_moments(term: Term, kriging: Kriging) -> tuple[Floats, Floats]:
    """Their mean and variance: Chen and Huang's (3.2) and (3.3), with the coefficients' uncertainty added."""
    points, params = kriging.solver.observations.points, kriging.params
    form, to_scores, times = _parts(term, kriging)
    factor, dynamic = kriging.factor, kriging.covariance.dynamic
    if isinstance(factor, ComposedFactor) and factor.solver.scored == dynamic == (term,):
        return _smoothed(to_scores, kriging.coefficients, *factor.smoothed())
    mean, loadings = np.zeros((len(to_scores), times)), form.loadings(params, points)
    variance = mean + (to_scores**2).sum(axis=1, keepdims=True)
    spread = kriging.factor.solved @ kriging.coefficients.spread
    for time in points.by_time:
        # The covariance of each observation with the scores of this time.
        impulse = np.zeros((times, *to_scores.T.shape))
        impulse[time] = to_scores.T
        correlated = term.structure.times.correlate(params, points, impulse)
        padded = np.einsum("ik,ikj->ij", loadings, correlated[points.time])
        mean[:, time] = padded.T @ kriging.weights
        variance[:, time] -= (padded * kriging.factor.solve(padded)).sum(axis=0)
        variance[:, time] += ((padded.T @ spread) ** 2).sum(axis=1)
    return mean, np.maximum(variance, 0.0)


def _smoothed(
    to_scores: Floats, coefficients: Coefficients, means: Floats, covariances: Floats
) -> tuple[Floats, Floats]:
    """The same from a solver that holds the standard scores' moments."""
    means = to_scores @ means
    variance = (to_scores @ covariances * to_scores).sum(axis=2)
    variance += ((means @ coefficients.spread) ** 2).sum(axis=2)
    return (means @ coefficients.residual).T, variance.T


def draw_scores(term: Term, kriging: Kriging, rng: np.random.Generator) -> Floats:
    """One joint draw: a draw from the prior, corrected by kriging its difference from the data."""
    data, params, covariance = kriging.solver.observations, kriging.params, kriging.solver.covariance
    form, to_scores, times = _parts(term, kriging)
    points, link, loadings = data.points, form.times, form.loadings(params, data.points)
    others = replace(covariance, terms=tuple(other for other in covariance.terms if other.name != term.name))
    standard = link.accumulate(params, points, rng.standard_normal((times, loadings.shape[1])))
    drawn = draw_field(others, params, points, 1, rng)
    drawn += covariance.noise.draw(params, points.response, data.row, data.sd, 1, rng)
    drawn += (loadings * standard[points.time]).sum(axis=1, keepdims=True)
    residuals = kriging.regression.data @ np.vstack([[1.0], -kriging.draw_shifts(1, rng)])
    information = np.zeros_like(standard)
    np.add.at(information, points.time, loadings * kriging.factor.solve(residuals - drawn))
    return to_scores @ (standard + link.correlate(params, points, information)).T
