"""Labelled predictions and joint conditional draws from a fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Integers, Points, band
from bayeskrig.core.errors import InputError, warn
from bayeskrig.core.memory import require, require_draws
from bayeskrig.core.parallel.tasks import each, with_progress
from bayeskrig.core.parallel.threads import blas_threads, is_small
from bayeskrig.data.hurdles import both_parts, sources
from bayeskrig.data.input_warnings import warn_of_far_thresholds
from bayeskrig.data.targets import Targets, encode_targets
from bayeskrig.families.base import Likelihood
from bayeskrig.families.compound import KnownMixture
from bayeskrig.families.mixture import FIELDS, Mixture
from bayeskrig.kriging import hurdles
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.ensemble import Ensemble
from bayeskrig.results import chunked
from bayeskrig.results.result import PointResult, Result
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, LowRank

type Piece = tuple[Points, Floats, Floats | None]
type Summary = Callable[[Mixture], Floats]

# Each holds the libraries and one piece, about 400 MB, and a map should stay within 2 GB.
_MOST_PROCESSES = 3
# Each process needs a copy of the data, which past this many values costs more than it saves.
_MOST_COPIED = 250_000
# Each set of parameters costs a factorisation over all the sites. Their sizes cubed add up to about this.
_BUDGET, _FEWEST_SETS = 3e11, 32
# Beyond this many sites, draws from this many neighbours cost less than a dense factor.
_MOST_EXACT, _NEIGHBOURS = 2000, 30


def encode(fit: Result, new: Any, target: str, polygons: bool = True) -> Targets:
    validation.one_of("target", target, ("latent", "observed"))
    targets = encode_targets(fit.encoder, new, need_sd=target == "observed", polygons=polygons)
    fit.model.check_polygons(targets.points)
    return targets


def by_response(
    fit: Result, points: Points, design: Floats, sd: Floats | None, target: str
) -> Iterator[tuple[int, Integers, Mixture]]:
    """The predictive distribution in pieces of one response: its index, the entries, and their mixture."""
    noisy = target == "observed"
    for chunk, mixture in hurdles.predict(fit.ensemble, fit.encoder, points, design, noisy, sd):
        response = points.response[chunk]
        for j in np.unique(response):
            chosen = np.flatnonzero(response == j)
            own, entries = mixture if len(chosen) == len(response) else mixture[chosen], chunk.start + chosen
            yield int(j), entries, completed(fit, own, points[entries], target)


def completed(fit: Result, mixture: Mixture, points: Points, target: str) -> Mixture:
    """The kriged mixture of one response with its offset, and with what a new value's likelihood needs."""
    if points.offset is not None:
        mixture = replace(mixture, mean=mixture.mean + points.offset)
    j, ensemble = int(points.response[0]), fit.ensemble
    likelihood = fit.model.likelihoods[j]
    if likelihood.gaussian or (target == "latent" and not likelihood.hurdle):
        return mixture
    known = fit.model.known([ensemble.draws[i] for i in ensemble.mixture_draws], points, j)
    known |= mixture.known if likelihood.hurdle and isinstance(mixture, KnownMixture) else {}
    return KnownMixture(mixture.mean, mixture.variance, mixture.lagrange, known)


def predict(fit: Result, new: Any, target: str, scale: str, prob: float) -> xr.Dataset:
    validation.probability(prob)
    if chunked.is_chunked(new):
        eager = partial(predict, fit.portable(), target=target, scale=scale, prob=prob)
        return chunked.by_blocks(eager, new, fit.encoder.columns)
    summaries = [partial(one.summarise, prob=prob) for one in fit.model.predictives(scale, target)]
    targets = encode(fit, new, target)
    warn_of_tails(values := reduced(fit, targets, target, summaries, len(FIELDS)), target)
    return labelled(fit, targets, values, target, scale, prob)


def warn_of_tails(values: Floats, target: str) -> None:
    """A mean far above all the intervals. Those of new values that are nearly always zero do not count."""
    mean, upper = (np.fmax.reduce(values[FIELDS.index(x)], initial=0.0) for x in ("mean", "upper"))
    if mean > 2 * upper and (upper or target == "latent"):
        warn(
            "a mean lies far above its interval, because the logarithm is very uncertain at some targets. "
            "Usually a covariate there is beyond the data, or for a hurdle beyond the values that are not "
            "zero. Leave those targets out, simplify the formula, or use the median."
        )


def labelled(
    fit: Result, targets: Targets, values: Floats, target: str, scale: str, prob: float
) -> xr.Dataset:
    """The `FIELDS`, from a row each, with what they are predictions of."""
    fields = {name: targets.label(row) for name, row in zip(FIELDS, values, strict=True)}
    if scale == "data" and targets.points.nodes is not None and fit.encoder.transformed:
        warn(
            "a polygon's mean is taken on the model's scale, so undoing the transform gives less than the "
            'mean in the data\'s units. For that, use predict_average(grid, by=polygons, scale="data").'
        )
    names = fit.encoder.responses
    attrs: dict[str, Any] = {"target": target, "scale": scale, "prob": prob, "responses": ", ".join(names)}
    likelihoods = fit.model.likelihoods[: len(names)]
    if any(one.link_name != "identity" for one in likelihoods):
        attrs["quantities"] = ", ".join(_quantity(one, target, scale) for one in likelihoods)
    units = {} if attrs.get("quantities", "").strip(", ") else fit.encoder.units_on(scale)
    return xr.Dataset({x: fields[x].assign_attrs(units) for x in fields}, attrs=fields["mean"].attrs | attrs)


def _quantity(likelihood: Likelihood, target: str, scale: str) -> str:
    """What a response's predictions are, if they are not in its own units."""
    if likelihood.link_name == "identity" or (target == "observed" and scale != "link"):
        return ""
    usual = "rate" if likelihood.link_name == "log" else "probability"
    return "linear predictor" if scale == "link" else likelihood.quantity or usual


def exceedance(fit: Result, new: Any, threshold: Any, target: str, scale: str) -> xr.DataArray:
    if chunked.is_chunked(new):
        eager = partial(exceedance, fit.portable(), threshold=threshold, target=target, scale=scale)
        blocks = chunked.by_blocks(lambda grid: eager(grid).to_dataset(), new, fit.encoder.columns)
        return blocks["exceedance"]
    given = _thresholds(threshold, fit.encoder.responses)
    if scale == "model":
        warn_of_far_thresholds(fit.encoder, fit.model.observations, given)
    limits = zip(fit.model.predictives(scale, target), given, strict=True)
    summaries, targets = [partial(one.above, limit=limit) for one, limit in limits], encode(fit, new, target)
    return targets.label(reduced(fit, targets, target, summaries, 1)[0]).rename("exceedance")


def reduced(fit: Result, targets: Targets, target: str, summaries: Sequence[Summary], rows: int) -> Floats:
    """Each response's summary of the predictive distribution. The pieces are the same wherever they run."""
    solver, sd, values = fit.ensemble.solver, targets.sd, np.empty((rows, len(targets)))
    chunks = list(fit.ensemble.chunks(len(targets)))
    pieces = [(targets.points[c], targets.design[c], None if sd is None else sd[c]) for c in chunks]
    # Large matrices and the Vecchia kernels use every core as it is.
    small = is_small(solver.width) and len(solver.observations) <= _MOST_COPIED
    most = _MOST_PROCESSES if solver.kind == "exact" and small else 1
    work = partial(_piece, fit.portable(), target, summaries, rows)
    for found, chunk in zip(each(work, pieces, "Predicting", most), chunks, strict=True):
        values[:, chunk] = found
    return values


def summarised(fit: Result, mixture: Mixture, points: Points, target: str, scale: str, prob: float) -> Floats:
    """The `FIELDS` of a kriged mixture, whose points may be of several responses."""
    undo, values = fit.model.predictives(scale, target), np.empty((len(FIELDS), len(points)))
    for j in np.unique(points.response):
        own = points.response == j
        values[:, own] = undo[j].summarise(completed(fit, mixture[own], points[own], target), prob)
    return values


def _piece(fit: Result, target: str, summaries: Sequence[Summary], rows: int, piece: Piece) -> Floats:
    values = np.empty((rows, len(piece[0])))
    for j, entries, mixture in by_response(fit, *piece, target):
        values[:, entries] = summaries[j](mixture)
    return values


def _thresholds(threshold: Any, responses: tuple[str, ...]) -> Floats:
    try:
        given = [threshold[name] for name in responses] if isinstance(threshold, Mapping) else threshold
        limits = np.broadcast_to(np.asarray(given, float), len(responses))
    except (KeyError, TypeError, ValueError):
        limits = np.array([np.nan])
    if np.isnan(limits).any():
        names = ", ".join(responses)
        raise InputError(f"threshold is {threshold!r}. Give a number, or one for each of {names}.")
    return limits


def covariance(fit: Result, a: Any, b: Any, prob: float | None) -> xr.DataArray:
    if prob is not None:
        validation.probability(prob)
    left, right = (encode_targets(fit.encoder.for_field, x, need_design=False, polygons=True) for x in (a, b))
    fit.model.check_polygons(left.points.join(right.points))
    what = f"the covariance of {len(left):,} by {len(right):,} values"
    require(24.0 * len(left) * len(right) * (3 if prob else 1), what, "Ask for it in parts.")
    ensemble, blocks = fit.ensemble, []
    sets = ensemble.spaced()
    for chunk in ensemble.chunks(len(left), len(right) * (len(sets) if prob else 1)):
        points = left.points[chunk]
        pairs = Pairs.outer(points, right.points)
        drawn = (ensemble.covariance.field(ensemble.draws[i], pairs) for i in sets)
        blocks.append(sum(drawn) / len(sets) if prob is None else band(np.array(list(drawn)), prob))
        points.forget()
    return _label_pairs(np.concatenate(blocks, axis=-2), left, right)


def _label_pairs(values: Floats, left: Targets, right: Targets) -> xr.DataArray:
    leading = ("statistic",) * (values.ndim - 2)
    other = right.label(values, (*leading, "entry"))
    names = {*other.dims, *other.coords} - {*leading, "entry"}
    other = other.rename({name: f"other_{name}" for name in names}).transpose(..., "entry")
    result = left.label(other.values, tuple(map(str, other.dims[:-1]))).assign_coords(other.coords)
    places = [dim for dim in left.layout.sizes if dim != "response"]
    last = ("response", "other_response") if "response" in left.layout.sizes else ()
    result = result.transpose(*leading, *places, ..., *last).rename("covariance")
    return result.assign_coords(statistic=["mean", "lower", "upper"]) if leading else result


def lognormal_mspe(trend: Floats, variance: Floats, kriging_variance: Floats, lagrange: Floats) -> Floats:
    """exp(2x'β + 2C) (1 + exp(-MSPE - x'm) (exp(-x'm) - 2)).

    This is (5.3) of Chen and Huang, which misprints both x'm as 2x'm.
    """
    share = 1 + np.exp(-kriging_variance - lagrange) * (np.exp(-lagrange) - 2)
    return np.exp(2 * (trend + variance)) * share


def mspe(fit: PointResult, new: Any, target: str, scale: str) -> xr.DataArray:
    undo, targets = fit.model.predictives(scale, target), encode(fit, new, target)
    kriging, points = fit.ensemble.kriging(), targets.points
    trend = targets.design @ kriging.beta[: targets.design.shape[1]]
    trend += 0.0 if points.offset is None else points.offset
    variance = kriging.covariance.field(kriging.params, Pairs.own(points))
    if target == "observed":
        variance = variance + kriging.covariance.noise.variances(kriging.params, points.response, targets.sd)
    values = np.empty(len(targets))
    for j, entries, mixture in by_response(fit, points, targets.design, targets.sd, target):
        rate = undo[j].transform.rate
        if rate is None or mixture.lagrange is None:
            values[entries] = undo[j].summarise(mixture, 0.5)[FIELDS.index("sd")] ** 2
        else:
            second = rate**2 * np.array([variance[entries], mixture.variance[0], mixture.lagrange[0]])
            values[entries] = np.maximum(lognormal_mspe(rate * trend[entries], *second), 0)
    return targets.label(values).rename("mspe")


def simulate(fit: Result, new: Any, draws: int, target: str, scale: str, rng: Generator) -> xr.DataArray:
    values = draw(fit, targets := encode(fit, new, target), draws, target, scale, rng)
    return targets.label(values, ("draw",)).assign_coords(draw=np.arange(draws)).rename("simulation")


def draw(
    fit: Result, targets: Targets, draws: int, target: str, scale: str, rng: Generator, linear: bool = False
) -> Floats:
    """Draws × targets, shared out among sets of parameters. If the cost is to be `linear` in the targets,
    the prior's draws at many sites are Vecchia's. Kriging them stays as exact as the solver is."""
    require_draws(draws, len(targets), overhead=50)
    points, design = both_parts(fit.encoder, targets.points, targets.design)
    ensemble, values = fit.ensemble, np.empty((draws, len(points)))
    row = targets.row[sources(fit.encoder, targets.points.response)]
    both = replace(targets, points=points, design=design, row=row)
    fit.model.predictives(scale, target)
    if not len(targets):
        return values
    size = ensemble.solver.width + len(points.distinct[0])
    neighbours = _NEIGHBOURS * (linear and len(points.distinct[0]) > _MOST_EXACT)
    sets = _sets(ensemble, draws, size)
    block = (12_000_000 if linear else 2_000_000) // (len(targets) + len(ensemble.observations))
    shares = zip(sets, np.array_split(rng.permutation(draws), len(sets)), strict=True)
    source = np.empty(draws, np.intp)
    with blas_threads(size):
        for index, rows in with_progress(shares, len(sets), "Simulating"):
            kriging, source[rows] = ensemble.kriging(index), index
            for part in np.array_split(rows, -(-len(rows) // max(block, 50))):
                values[part] = _at_one_set(kriging, both, len(part), target == "observed", rng, neighbours).T
    points.forget()
    values += 0.0 if points.offset is None else points.offset
    params = [ensemble.draws[i] for i in source.tolist()]
    return fit.model.on_scale(values, params, targets.points, scale, target, rng)


def _sets(ensemble: Ensemble, draws: int, size: int) -> list[int]:
    """A set for each draw, or fewer that stand for them all where each is dear."""
    affordable = max(int(_BUDGET / size**3), _FEWEST_SETS)
    structured = not ensemble.covariance.without(LowRank, Diagonal)
    cheap = structured or draws <= affordable
    return ensemble.spaced(draws) if cheap else ensemble.representative(affordable)


def _at_one_set(
    kriging: Kriging, targets: Targets, draws: int, noisy: bool, rng: Generator, neighbours: int
) -> Floats:
    points, noise = targets.points, kriging.covariance.noise
    field = kriging.simulate(points, targets.design, draws, rng, neighbours)
    if noisy:
        field += noise.draw(kriging.params, points.response, targets.row, targets.sd, draws, rng)
    return field
