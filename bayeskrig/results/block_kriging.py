"""Block kriging: weighted averages and totals over groups of targets.

A mean is always the weighted sum of the targets' own. Only the spread needs pairs of targets, so a large
block takes it from two independent samples of them. The covariance of the two samples' errors is an unbiased
estimate of the whole block's variance, where that of either alone would be too large.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.random import Generator

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Integers, Points, central
from bayeskrig.core.errors import InputError
from bayeskrig.data.blocks import Blocks
from bayeskrig.data.targets import Targets
from bayeskrig.data.transforms import Transform
from bayeskrig.families.mixture import FIELDS, Predictive
from bayeskrig.kriging.engine import Kriging, Moments
from bayeskrig.kriging.ensemble import Ensemble
from bayeskrig.results import prediction
from bayeskrig.results.result import Result

# The most targets of a block that are taken whole, and the most of several blocks that are simulated at once.
_WHOLE, _BATCH = 4000, 8000
# The draws of a few targets, and of many. They leave an error of about 2% in a Gaussian's standard deviation.
_DRAWS, _FEWER_DRAWS, _MANY = 2000, 1000, 2000


class Block(NamedTuple):
    """Some entries of the targets, with weights that sum to one."""

    entries: Integers
    shares: Floats

    def samples(self, importance: Floats, rng: Generator) -> list["Block"]:
        """Itself, or if it is too large, two stratified samples whose weighted sums estimate its own."""
        if len(self.entries) <= _WHOLE:
            return [self]
        chance, size = self.shares * importance[self.entries], 3 * _WHOLE // 8
        chance /= chance.sum()
        drawn = np.searchsorted(chance.cumsum()[:-1], (np.arange(size) + rng.random((2, size))) / size)
        each = (np.unique(one, return_counts=True) for one in drawn)
        return [Block(self.entries[k], self.shares[k] * times / (size * chance[k])) for k, times in each]


def predict_average(
    fit: Result,
    new: Any,
    by: Any,
    weights: Any,
    total: bool,
    target: str,
    scale: str,
    prob: float,
    rng: Generator,
) -> xr.Dataset:
    validation.probability(prob)
    if not isinstance(total, bool | np.bool_):
        raise InputError(f"total is {total!r}, but takes True or False.")
    undo, targets = fit.model.predictives(scale, target), prediction.encode(fit, new, target, polygons=False)
    layout = Blocks.of(fit.encoder, targets, new, by, weights)
    sums = np.array([layout.weights[entries].sum() for entries in layout.members.values()])
    blocks = [
        Block(x, layout.weights[x] / whole) for x, whole in zip(layout.members.values(), sums, strict=True)
    ]
    if all(one == Predictive() for one in undo) and not fit.encoder.hurdles:
        values = _gaussian(fit.ensemble, targets, blocks, target == "observed", prob, rng)
    else:
        values = _simulated(fit, targets, blocks, target, scale, prob, rng)
    prediction.warn_of_tails(values, target)
    found = layout.label(dict(zip(FIELDS, values * (sums if total else 1.0), strict=True)))
    return found.assign_attrs(scale=scale, prob=prob, target=target)


def _gaussian(
    ensemble: Ensemble, targets: Targets, blocks: list[Block], noisy: bool, prob: float, rng: Generator
) -> Floats:
    found, equal = [], np.ones(len(targets))
    for chunk in ensemble.chunks(len(blocks), len(ensemble.observations)):
        samples = [block.samples(equal, rng) for block in blocks[chunk]]
        for both in (each for each in samples if len(each) > 1):
            both.append(Block(*(np.concatenate(x) for x in zip(*both, strict=True))))
        points = [[replace(targets.points[x], share=w / w.sum()) for x, w in each] for each in samples]
        moments = partial(_moments, ensemble, targets, blocks[chunk], points, noisy)
        found.append(ensemble.mix(moments).summarise(Transform(), prob))
        for one in (one for each in points for one in each):
            one.forget()
    return np.concatenate(found, axis=1)


def _moments(
    ensemble: Ensemble,
    targets: Targets,
    blocks: list[Block],
    points: list[list[Points]],
    noisy: bool,
    kriging: Kriging,
) -> Moments:
    """`points` holds each block whole, or else its two samples and both of them together."""
    factor, offset = kriging.factor, targets.points.offset
    smooth, variance = factor.averages([each[-1] for each in points])
    for b, (block, each) in enumerate(zip(blocks, points, strict=True)):
        if len(each) > 1:
            variance[b], smooth[b] = 2 * variance[b] - factor.averages(each[:2])[1].mean(), 0.0
            for chunk in ensemble.chunks(len(block.entries)):
                smooth[b] += block.shares[chunk] @ factor.interpolate(
                    part := targets.points[block.entries[chunk]]
                )
                part.forget()
    found = kriging.combine(smooth, variance, np.array([w @ targets.design[x] for x, w in blocks]))
    if noisy:
        errors = kriging.covariance.noise.variances(kriging.params, targets.points.response, targets.sd)
        found = found._replace(variance=found.variance + [w**2 @ errors[x] for x, w in blocks])
    return found if offset is None else found._replace(mean=found.mean + [w @ offset[x] for x, w in blocks])


def _simulated(
    fit: Result, targets: Targets, blocks: list[Block], target: str, scale: str, prob: float, rng: Generator
) -> Floats:
    """A block of one target is its prediction. The others take their spread from joint draws."""
    undo, (alone, used) = fit.model.predictives(scale, target), np.zeros((2, len(targets)), bool)
    for block in blocks:
        (alone if len(block.entries) == 1 else used)[block.entries] = True
    whole, (mean, variance) = np.empty((len(FIELDS), len(targets))), np.zeros((2, len(targets)))
    summaries = [partial(one.summarise, prob=prob) for one in undo]
    whole[:, alone] = prediction.reduced(fit, targets[alone], target, summaries, len(FIELDS))
    mean[used], variance[used] = prediction.reduced(fit, targets[used], target, [x.moments for x in undo], 2)
    # Moments that come from a tail which the draws never reach must not steer or shift the samples.
    values, seen = whole[:, [block.entries[0] for block in blocks]], np.sqrt(variance / _DRAWS) < np.abs(mean)
    usual, spread = (np.fmin(x, x[seen].max()) if seen.any() else x for x in (mean, variance))
    importance = np.clip(np.sqrt(spread), 1e-100, 1e100)
    each = {b: x.samples(importance, rng) for b, x in enumerate(blocks) if len(x.entries) > 1}
    for batch in _batches(each, targets.points.time):
        entries = np.unique(np.concatenate([one.entries for b in batch for one in each[b]]))
        count = _DRAWS if len(entries) < _MANY else _FEWER_DRAWS
        draws = prediction.draw(fit, targets[entries], count, target, scale, rng, True)
        for b in batch:
            centre, level = (blocks[b].shares @ x[blocks[b].entries] for x in (mean, usual))
            sums = [draws[:, np.searchsorted(entries, x)] @ w + (level - w @ usual[x]) for x, w in each[b]]
            drawn = _pooled(sums)
            values[:, b] = centre, np.median(drawn), drawn.std(ddof=1), *central(drawn, prob)
    return values


def _batches(samples: dict[int, list[Block]], time: Integers) -> Iterator[list[int]]:
    """The blocks that are simulated together, with those of one time side by side."""
    batch, size = list[int](), 0
    for b in sorted(samples, key=lambda b: time[samples[b][0].entries[0]]):
        own = sum(len(one.entries) for one in samples[b])
        if batch and size + own > _BATCH:
            yield batch
            batch, size = [], 0
        batch.append(b)
        size += own
    yield from [batch] if batch else []


def _pooled(draws: Sequence[Floats]) -> Floats:
    """The draws of a whole block, or the mean of its samples' with their covariance for its variance."""
    if len(draws) == 1:
        return draws[0]
    # One vast draw of one sample would otherwise leave them no covariance.
    inner = np.clip(draws, *np.quantile(draws, [0.01, 0.99], axis=1, keepdims=True))
    share = np.clip(np.cov(inner)[0, 1] / max(inner.mean(axis=0).var(ddof=1), 1e-300), 0, 1)
    return inner.mean() + np.sqrt(share) * (np.mean(draws, axis=0) - inner.mean())
