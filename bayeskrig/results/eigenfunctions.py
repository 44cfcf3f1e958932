"""The eigenfunctions and scores of the term whose covariance is learnt, with their bands."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, band
from bayeskrig.core.errors import InputError
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.data.targets import Targets, encode_targets
from bayeskrig.data.zones import as_labels
from bayeskrig.families.mixture import Mixture
from bayeskrig.kriging.scores import score_moments
from bayeskrig.results.modes import DRAWS, Decomposition, reports_scores
from bayeskrig.results.result import PosteriorResult, Result
from bayeskrig.results.sites import Places
from bayeskrig.terms.base import Term
from bayeskrig.terms.structure import LowRank

_FIELDS = ("mean", "lower", "upper")


def eigenfunctions(fit: Result, new: Any, prob: float) -> xr.Dataset:
    validation.probability(prob)
    grid = fit.model.encoder.grid if fit.model.encoder.time else None
    places = Places(fit.model, grid if grid and len(grid.dims) > 1 else None)
    # No such term reads a covariate.
    encoder = replace(places.encoder, covariates=())
    targets = None if new is None else encode_targets(encoder, new, need_design=False)
    found, labels = decomposition(fit, targets), targets or places
    values = found.patterns(prob) if found.count else np.empty((3, 0, len(targets or places.targets)))
    fields = {name: labels.label(rows, ("component",)) for name, rows in zip(_FIELDS, values, strict=True)}
    return xr.Dataset(fields, _components(found), attrs=fields["mean"].attrs | {"prob": prob})


def scores(fit: Result, prob: float) -> xr.Dataset:
    validation.probability(prob)
    found, time, times = decomposition(fit), fit.encoder.time, fit.encoder.times
    if not found.count:
        values = np.empty((len(_FIELDS), 0, 1 if times is None else len(times)))
    elif found.reference is None:
        values = found.scores(prob)
    elif isinstance(fit, PosteriorResult) and fit.conditioned_on is None:
        draws = fit.idata["posterior"][learnt_terms(fit)[0].key("score")]
        values = band(np.concatenate(np.asarray(draws)), prob)
    else:
        values = _kriged_scores(learnt_terms(fit)[0], found, prob)
    dims, labels = (("component",), {}) if times is None else (("component", time), {time: as_labels(times)})
    values = values[..., 0] if times is None else values
    fields = {name: (dims, rows) for name, rows in zip(_FIELDS, values, strict=True)}
    return xr.Dataset(fields, _components(found) | labels, attrs={"prob": prob})


def at_sites(fit: Result, prob: float) -> Floats:
    """The point fit's eigenfunctions, NaN beyond its rank, and then any posterior's mean and band."""
    own, point = decomposition(fit), decomposition(fit.point)
    first = np.full((1, own.count, len(own.sites.points)), np.nan)
    if point.count:
        first[0, : point.count] = point.estimated_patterns[: own.count]
    return np.vstack([first, own.patterns(prob)]) if isinstance(fit, PosteriorResult) else first


def learnt_terms(fit: Result) -> list[Term]:
    """Those with eigenfunctions to report. Any that reports scores comes first."""
    terms = [term for term in fit.fitted.covariance.terms if term.n_eigenfunctions is not None]
    return sorted(terms, key=lambda term: (not term.n_eigenfunctions, not reports_scores(term)))


def decomposition(fit: Result, targets: Targets | None = None) -> Decomposition:
    """If the term reports its eigenfunctions, these agree with them: in sign, and over all the draws."""
    places, written = Places(fit.model), {term.name: term for term in fit.model.covariance.terms}
    terms = learnt_terms(fit) or [term for term in written.values() if term.n_eigenfunctions is not None]
    if not terms:
        raise InputError(
            "the model's field has no bk.EOF() term, nor a bk.RandomEffects() with patterns to learn, "
            "so it has no eigenfunctions or scores. fit.modes() gives those of any covariance over time."
        )
    term, fitted = terms[0], [term.name for term in fit.fitted.covariance.terms]
    # A fit may have put other terms in its place, as when M is shrunk all the way to a kernel.
    names = [term.name] if term.name in fitted else [name for name in fitted if name not in written]
    found = Decomposition(fit, names, places, places.sites(None), term.n_eigenfunctions or 0, targets)
    if (reported := fit.point.quantities.get(term.key("eigenfunction"))) is None:
        return found
    return replace(found, reference=reported.value.T, most=max(len(fit.fitted.draws), DRAWS))


def _components(found: Decomposition) -> dict[str, np.ndarray]:
    return {"component": np.arange(1, found.count + 1)}


def _kriged_scores(term: Term, found: Decomposition, prob: float) -> Floats:
    ensemble, structure, means, variances = found.fit.ensemble, term.structure, [], []
    assert isinstance(structure, LowRank)
    assert structure.to_scores is not None
    times = len(ensemble.observations.points.by_time)
    with blas_threads(ensemble.solver.width):
        for kriging in map(ensemble.kriging, ensemble.spaced(100)):
            mean, variance = (moment[:, :times] for moment in score_moments(term, kriging))
            # The loadings are the eigenfunctions times the map to their scores, whose rows are orthogonal.
            loadings = structure.loadings(kriging.params, found.sites.points)
            own = loadings @ structure.to_scores(kriging.params).T
            means.append(np.ravel(mean.T * np.copysign(1.0, (own * found.reference).sum(axis=0)), order="F"))
            variances.append(variance.ravel())
    mixture = Mixture(np.array(means), np.array(variances), None)
    ends = [mixture.quantile((1 + side * prob) / 2) for side in (-1, 1)]
    return np.reshape([np.mean(means, axis=0), *ends], (len(_FIELDS), found.count, -1))
