"""A hurdle response as two: its amounts, and whether each value is other than zero.

Tables and results have the one response. The solvers see the second part as a further response, after all
the others, with its own copy of the design and the random effects, and without the offset.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats, Integers, Observations, Points
from bayeskrig.core.errors import InputError
from bayeskrig.data.columns import listing, rows
from bayeskrig.data.effects import Smooth
from bayeskrig.data.encoder import Encoder


def sources(encoder: Encoder, response: Integers) -> Integers:
    """The entries of these responses, followed by those of the hurdles again."""
    return np.r_[np.arange(len(response)), np.flatnonzero(np.isin(response, encoder.hurdles))]


def both_parts(encoder: Encoder, points: Points, design: Floats) -> tuple[Points, Floats]:
    """The points and their design, with an entry for each of their `sources`."""
    if not encoder.hurdles:
        return points, design
    source = sources(encoder, points.response)
    both, second = points[source], np.arange(len(source)) >= len(points)
    part = len(encoder.responses) + np.searchsorted(encoder.hurdles, both.response)
    offset = None if both.offset is None else both.offset * ~second
    owner = np.repeat(np.arange(len(encoder.responses)), [len(one.names) for one in encoder.regressions])
    copied = design[source][:, np.isin(owner, encoder.hurdles)] * second[:, None]
    effects, each = {name: x * ~second[:, None] for name, x in both.effects.items()}, encoder.effects
    amounts = [name for name, (j, _) in each.items() if j in encoder.hurdles and name in effects]
    for name, copy in zip(amounts, [*each][len(effects) :], strict=False):
        effects[copy] = both.effects[name] * second[:, None]
    both = replace(both, response=np.where(second, part, both.response), offset=offset, effects=effects)
    design = np.hstack([design[source] * ~second[:, None], copied])
    # Where all values are zero, nothing holds the amounts' smooth, and exp(m + v / 2) would explode.
    for name in amounts:
        j, smooth = each[name]
        if isinstance(smooth, Smooth):
            own, formula = both.response == j, encoder.parsed[j]
            line = encoder.coefficients.index(f"{formula.response}:{formula.label(smooth.factor)}")
            design[own, line] = np.clip(design[own, line], *smooth.nonzero)
            effects[name][own] = smooth.at(design[own, line])
    return both, design


def all_parts(encoder: Encoder, data: Observations) -> Observations:
    """Both parts of every value, the amount behind a zero included."""
    if not encoder.hurdles:
        return data
    points, design = both_parts(encoder, data.points, data.design)
    whole = data[sources(encoder, data.points.response)]
    values = np.r_[data.values, whole.values[len(data) :] != 0]
    return replace(whole, points=points, design=design, values=values)


def is_seen(encoder: Encoder, data: Observations) -> np.ndarray:
    """Which of `all_parts` were observed: a zero has no amount."""
    hurdle = np.isin(data.points.response, encoder.hurdles)
    return np.r_[~hurdle | (data.values != 0), hurdle[hurdle]]


def seen_parts(encoder: Encoder, data: Observations) -> Observations:
    """What a fit is made to."""
    return all_parts(encoder, data)[is_seen(encoder, data)] if encoder.hurdles else data


def summed(encoder: Encoder, data: Observations, pointwise: Floats) -> Floats:
    """Each value's log density, from those of its `seen_parts` along the last axis."""
    if not encoder.hurdles:
        return pointwise
    found = np.zeros((len(data), *pointwise.shape[-2::-1]), pointwise.dtype)
    np.add.at(found, sources(encoder, data.points.response)[is_seen(encoder, data)], pointwise.T)
    return found.T


def check(encoder: Encoder, data: Observations, table: pd.DataFrame) -> None:
    """Refuse training values that leave a part with nothing to estimate from."""
    for j in encoder.hurdles:
        own, name, regression = data[data.points.response == j], encoder.responses[j], encoder.regressions[j]
        positive, where = own.values > 0, table.iloc[own.row]
        if positive.all():
            raise InputError(
                f"the hurdle response {name!r} has no zeros ({rows(where, positive)}), so their chance "
                'cannot be estimated. Take a family without a hurdle, such as "gamma" or "poisson".'
            )
        if np.ptp(own.values[positive]) == 0:
            raise InputError(
                f"the hurdle response {name!r} is {own.values.max():g} wherever it is not zero "
                f'({rows(where, positive)}), so its amounts do not vary. Take family="bernoulli".'
            )
        design = own.design[:, own.design.any(axis=0)]
        design = design / np.linalg.norm(design, axis=0)
        _, sizes, directions = np.linalg.svd(np.linalg.qr(design[positive], mode="r"))
        if len(sizes) < design.shape[1] or sizes.min(initial=1.0) < 1e-11:
            lost = directions[-1]
            names = listing(np.array(regression.names)[np.abs(lost) > 1e-6])
            raise InputError(
                f"{name!r} is zero in {rows(where, np.abs(design @ lost) > 1e-9)}, and its other values "
                f"cannot estimate the amounts' coefficient {names}. Merge a level that has only zeros, "
                'shorten the formula, or take family="tweedie".'
            )
