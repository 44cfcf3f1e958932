"""What only several responses have: joint errors at a place, collocated cokriging, and regression."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Integers, band, dots, unique_rows
from bayeskrig.core.errors import InputError, warn
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.data import known
from bayeskrig.data.checks import read_response
from bayeskrig.data.columns import find, listing, numbers
from bayeskrig.data.targets import Targets, encode_targets
from bayeskrig.families.mixture import FIELDS
from bayeskrig.kriging.engine import Kriging, Moments
from bayeskrig.results.prediction import encode, labelled, summarised
from bayeskrig.results.result import Result
from bayeskrig.terms.pairs import Pairs


class _Joint(NamedTuple):
    """The responses' mean and covariance at each place, and the two factors of x'm, as in `Moments`."""

    mean: Floats
    covariance: Floats
    design: Floats
    unexplained: Floats


class _Places:
    """Some of the targets, as a table of places × responses. Unusable entries are `absent`."""

    def __init__(self, targets: Targets, entries: Integers, size: int) -> None:
        self.entries, self.points, self.design = entries, targets.points[entries], targets.design[entries]
        self.at = np.unique(targets.row[entries], return_inverse=True)[1], self.points.response
        self.index = np.full((self.at[0].max() + 1, size), -1)
        self.index[self.at] = np.arange(len(entries))
        self.absent = self.index < 0
        self.pairs = Pairs(self.points, self.points, self.index[:, :, None], self.index[:, None, :])
        self.known = 0.0 if targets.sd is None else targets.sd[entries][self.index, None] ** 2 * np.eye(size)

    def joint(self, kriging: Kriging) -> _Joint:
        """C(s, s) - c' Σ⁻¹ c, plus what the unknown coefficients add."""
        coefficients, index = kriging.coefficients, self.index
        smooth, covariance = kriging.factor.joint(self.points, index)
        unexplained = kriging.unexplained(smooth, self.design)[index]
        mean = self.design @ kriging.beta + smooth @ coefficients.residual
        design = self.design @ kriging.regression.basis
        covariance = covariance + unexplained @ unexplained.mT
        return _Joint(mean[index], covariance, (design @ coefficients.root)[index], unexplained)

    def noise(self, kriging: Kriging) -> Floats:
        return kriging.covariance.noise.matrix(kriging.params) + self.known


def _places(fit: Result, targets: Targets, call: str) -> Iterator[_Places]:
    size = len(fit.encoder.responses)
    if fit.encoder.hurdles and size > 1:
        raise InputError(f"{call} needs one latent value per response, but a hurdle has two. Use predict.")
    if size < 2:
        raise InputError(f"{call} needs several responses, but the model has one. Use predict.")
    starts = np.r_[np.unique(targets.row, return_index=True)[1], len(targets)]
    for chunk in fit.ensemble.chunks(len(starts) - 1, size * fit.ensemble.solver.joint_reach):
        entries = np.arange(starts[chunk.start], starts[min(chunk.stop, len(starts) - 1)])
        yield (places := _Places(targets, entries, size))
        places.points.forget()


def error_covariance(fit: Result, new: Any, target: str) -> xr.DataArray:
    """Over a posterior's draws: the mean of the covariances plus the covariance of the means."""
    targets, ensemble = encode(fit, new, target, polygons=False), fit.ensemble
    values = np.empty((len(targets), len(fit.encoder.responses)))
    with blas_threads(fit.ensemble.solver.width):
        for places in _places(fit, targets, "error_covariance"):
            means, total = [], np.zeros(places.pairs.shape)
            for kriging in map(ensemble.kriging, ensemble.mixture_draws):
                joint = places.joint(kriging)
                means.append(joint.mean)
                total += joint.covariance + (places.noise(kriging) if target == "observed" else 0.0)
            centred = means - np.mean(means, axis=0)
            total += np.einsum("dpi,dpj->pij", centred, centred)
            values[places.entries] = np.where(places.absent[:, None], np.nan, total / len(means))[places.at]
    result = targets.label(values.T, ("other_response",)).transpose(..., "response", "other_response")
    return result.assign_coords(other_response=list(fit.encoder.responses)).rename("error_covariance")


def predict_collocated(fit: Result, new: Any, target: str, scale: str, prob: float) -> xr.Dataset:
    validation.probability(prob)
    validation.one_of("target", target, ("latent", "observed"))
    targets = encode_targets(fit.encoder, new, need_sd=True)
    values, measured = np.empty((len(FIELDS), len(targets))), None
    with blas_threads(fit.ensemble.solver.width):
        for places in _places(fit, targets, "predict_collocated"):
            measured = _measured(fit, targets) if measured is None else measured
            own = np.where(places.absent, np.nan, measured[places.entries][places.index])
            mixture = fit.ensemble.mix(partial(_update, places, own, target == "observed"))
            values[:, places.entries] = summarised(fit, mixture, places.points, target, scale, prob)
    return labelled(fit, targets, values, target, scale, prob)


def _update(places: _Places, own: Floats, noisy: bool, kriging: Kriging) -> Moments:
    """Condition each place's joint distribution on the values measured there, one response after another."""
    joint, noise, size = places.joint(kriging), places.noise(kriging), own.shape[1]
    # The measurements come first, and the latent values after them.
    covariance = np.tile(joint.covariance, (1, 2, 2))
    covariance[:, :size, :size] += noise
    mean, unexplained = np.tile(joint.mean, 2), np.tile(joint.unexplained, (1, 2, 1))
    for j in range(size):
        variance = covariance[:, j, j]
        # A value that the data already determine has nothing to add.
        news = ~np.isnan(own[:, j]) & (variance > 1e-12 * kriging.covariance.domain.variance[j])
        gain = covariance[:, j] / np.where(news, variance, np.inf)[:, None]
        mean = mean + gain * np.nan_to_num(own[:, j] - mean[:, j])[:, None]
        unexplained = unexplained - gain[:, :, None] * unexplained[:, j, None]
        covariance = covariance - gain[:, :, None] * covariance[:, j, None]
    place, entry = places.at[0], places.at[1] + (0 if noisy else size)
    lagrange = -dots(joint.design[places.at], unexplained[place, entry])
    return Moments(mean[place, entry], np.maximum(covariance[place, entry, entry], 0), lagrange)


def _measured(fit: Result, targets: Targets) -> Floats:
    """For each entry, its value in the new data on the model's scale, or NaN."""
    encoder, points, values = fit.encoder, targets.points, np.full(len(targets), np.nan)
    if encoder.time in targets.layout.sizes and not find([str(encoder.time)], targets.table.columns):
        raise InputError(f"collocated values belong to one time, so the new data need {encoder.time!r}.")
    for name, header in find(encoder.responses, targets.table.columns).items():
        j, column = encoder.responses.index(name), targets.table[header]
        seen = (points.response == j) & ~np.isnan(numbers(column))[targets.source]
        if not (likelihood := fit.model.likelihoods[j]).gaussian and seen.any():
            raise InputError(
                f"the new data hold the {likelihood.kind} response {name!r}, but only continuous values "
                "can be collocated. Drop that column, or add the rows to the data with condition."
            )
        values[seen] = read_response(column.iloc[targets.source[seen]], encoder.transforms[j])
    values -= 0.0 if points.offset is None else points.offset
    known.check_uncensored(encoder.parsed, targets.table)
    if np.isnan(values).all():
        raise InputError(
            f"the new data hold no value of {listing(encoder.responses)}. Give those that were measured at "
            "the targets, or use predict."
        )
    _warn_of_repeats(fit, targets, values)
    return values


def _warn_of_repeats(fit: Result, targets: Targets, values: Floats) -> None:
    data, seen = fit.ensemble.observations, ~np.isnan(values)
    both = data.points.join(targets.points[seen])
    _, which = unique_rows(both.response, both.time, np.r_[data.values, values[seen]], *both.coords.T)
    if count := np.isin(which[len(data) :], which[: len(data)]).sum():
        warn(f"{count} collocated values are in the fit's data already, so they count twice. Use predict.")


def spatial_regression(fit: Result, response: str, new: Any, prob: float | None) -> xr.DataArray:
    names, ensemble = fit.encoder.responses, fit.ensemble
    validation.one_of("response", response, names)
    if prob is not None:
        validation.probability(prob)
    targets, j, rng = encode_targets(fit.encoder, new), names.index(response), np.random.default_rng(0)
    values = np.empty((3, len(names) + 1, len(targets)))
    with blas_threads(fit.ensemble.solver.width):
        for places in _places(fit, targets, "spatial_regression"):
            each = map(ensemble.kriging, ensemble.spaced())
            draws = np.array([_regress(places, j, kriging, ensemble.criterion, rng) for kriging in each])
            values[..., places.entries] = band(draws, prob or 0)[..., places.at[0]]
    terms = ["Intercept", *(name for name in names if name != response), "residual_variance"]
    result = targets.label(values, ("statistic", "term")).isel(response=j, drop=True).transpose(..., "term")
    result = result.assign_coords(statistic=["mean", "lower", "upper"], term=terms).rename("regression")
    return result.isel(statistic=0, drop=True) if prob is None else result


def _regress(places: _Places, j: int, kriging: Kriging, criterion: str, rng: np.random.Generator) -> Floats:
    """β_0 = μ_y - β_1' μ_x, β_1 = T_xx⁻¹ T_xy and σ² = T_yy - T_yx β_1 (Lan, 14), as terms × places."""
    shift = kriging.draw_shifts(1, rng)[:, 0] if criterion == "marginal" else kriging.coefficients.shift
    beta = kriging.regression.beta(shift)
    mean = (places.design @ beta)[places.index]
    matrix = kriging.covariance.field(kriging.params, places.pairs)
    others = np.flatnonzero(np.arange(mean.shape[1]) != j)
    sd = np.sqrt(np.maximum(np.diagonal(matrix, axis1=1, axis2=2)[:, others], 1e-300))
    correlation = matrix[:, others[:, None], others] / sd[:, :, None] / sd[:, None]
    slopes = np.einsum("pij,pj->pi", np.linalg.pinv(correlation), matrix[:, j, others] / sd) / sd
    intercept = mean[:, j] - (slopes * mean[:, others]).sum(axis=1)
    variance = np.maximum(matrix[:, j, j] - (slopes * matrix[:, j, others]).sum(axis=1), 0)
    return np.where(places.absent.any(axis=1), np.nan, [intercept, *slopes.T, variance])
