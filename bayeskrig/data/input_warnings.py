"""Warnings about input that can be used, but probably does not mean what the model takes it to."""

from collections.abc import Collection, Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats, Observations
from bayeskrig.core.errors import warn
from bayeskrig.data import checks, known, labels, missing_codes, repeats
from bayeskrig.data.columns import find, listing, pick, rows
from bayeskrig.data.coordinates import off_the_globe
from bayeskrig.data.effects import Grouping
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.formula import Evaluator
from bayeskrig.data.regions.polygons import polygons_of

_LONGITUDES, _LATITUDES = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
# The share of zeros that no Gaussian error can stand for.
_MANY_ZEROS = 0.3


def checked_observations(encoder: Encoder, table: pd.DataFrame) -> Observations:
    """A table's observations, with the warnings that any table of them can draw."""
    table = known.with_marks_read(table, encoder.parsed)
    warn_of_codes(encoder, table)
    known.warn_of_absent_limits(encoder.parsed, table)
    repeats.warn_of_repeats(encoder, table, observations := encoder.observations(table))
    return observations


def warn_of_one_sided_levels(
    encoder: Encoder, table: pd.DataFrame, data: Observations, stated: Collection[str]
) -> None:
    """Levels whose values all lie at one end, so that no data bound their coefficient on that side.

    A prior that is `stated` for a coefficient of the term bounds it.
    """
    for j, regression in enumerate(encoder.regressions):
        formula, own = regression.formula, data.points.response == j
        if not formula.factors or (formula.link == "identity" and not formula.status):
            continue
        values, ends = data.values[own], {}
        if formula.link != "identity":
            ends["zero"] = values == 0
        if formula.link not in ("identity", "log"):
            trials = data.points.trials[own] if formula.trials and data.points.trials is not None else 1
            ends["positive"] = values == trials
        if formula.status and data.side is not None:
            ends = {"below its limit": data.side[own] < 0, "above its limit": data.side[own] > 0}
        part = pick(table, formula.columns)
        part = part if own.all() and len(own) == len(part) else part.iloc[data.row[own]]
        evaluate = Evaluator(formula, part, regression.learned)
        for term in filter(None, formula.terms):
            if any(formula.label(term[0]) in name for name in stated):
                continue
            columns = [evaluate(factor)[0] for factor in term]
            # A number with two values, such as a flag, is a factor in all but name.
            if not all(f in regression.levels or _is_flag(x) for f, x in zip(term, columns, strict=True)):
                continue
            level = reduce(lambda a, b: a * (b.max() + 1) + b, (pd.factorize(x)[0] for x in columns))
            for end, reached in ends.items():
                if (stuck := (np.bincount(level, ~reached) == 0)[level]).any():
                    first = [np.asarray(x)[stuck.argmax()] for x in columns]
                    warn(
                        f"{formula.response!r} is {end} wherever {formula.label(':'.join(term))!r} is "
                        f"{listing(first)} ({rows(part, level == level[stuck.argmax()])}). Only the prior "
                        "bounds that level's coefficient, so its predicted mean may be far off. Merge the "
                        "level with another, or give the term a prior."
                    )


def warn_of_zeros(encoder: Encoder, data: Observations) -> None:
    """Amounts that are often zero, under a family that gives zero no probability of its own."""
    for j, formula in enumerate(encoder.parsed):
        if formula.link != "identity" or formula.status:
            continue
        values = encoder.recorded(data)[data.points.response == j]
        share = np.count_nonzero(values == 0) / len(values)
        if share > _MANY_ZEROS and values.min() == 0 and np.ptp(values[values > 0]) > 0:
            warn(
                f"{share:.0%} of the values of {formula.response!r} are zero, which a Gaussian model takes "
                f"for ordinary measurements, so its means and totals may be far off. {checks.FOR_ZEROS}"
            )


def _is_flag(values: Any) -> bool:
    return np.ndim(values) == 1 and len(pd.unique(values[:1000])) <= 2 == len(pd.unique(values))


def warn_of_codes(encoder: Encoder, table: pd.DataFrame, names: Iterable[str] | None = None) -> None:
    """Likely codes for 'no data' in the model's columns, unless reading their file has shown them."""
    names = [x for x in (encoder.columns if names is None else names) if x not in encoder.categorical]
    for header in find(names, table.columns).values():
        if header not in table.attrs.get("doubted", ()):
            missing_codes.warn_of_codes(table[header])


def warn_of_unused_polygons(encoder: Encoder, table: pd.DataFrame, data: Observations) -> None:
    gaussian = all(one.link == "identity" for one in encoder.parsed)
    if gaussian and not encoder.regions and data.points.nodes is None and polygons_of(table) is not None:
        warn(
            f"the rows have polygons, but were taken as points at their columns {listing(encoder.coords)}. "
            "Drop those columns if the values are means over the polygons, and otherwise the geometry."
        )


def warn_of_spellings(encoder: Encoder) -> None:
    """Levels of a factor, and labels of times, that are probably one."""
    found = {one.formula.label(f): levels for one in encoder.regressions for f, levels in one.levels.items()}
    found |= {name: x.levels for name, (_, x) in encoder.effects.items() if isinstance(x, Grouping)}
    found |= {} if encoder.times is None else {str(encoder.time): encoder.times}
    for name, levels in found.items():
        if groups := labels.spelt_alike(levels):
            shown = "; ".join(listing(group, 10) for group in groups[:10])
            warn(
                f"{name!r} has levels that differ only in case, spacing, punctuation or character width: "
                f"{shown}. They were kept apart. If they are one, spell them alike."
            )


def warn_of_degrees(encoder: Encoder, table: pd.DataFrame | None = None) -> None:
    """Longitude and latitude without a `crs`, where that stretches distances by a twentieth or more."""
    names = [name.lower() for name in encoder.coords[:2]]
    if encoder.crs is not None and names == ["y", "x"]:
        warn(
            f"with a crs the first coordinate points east, so coords={encoder.coords} puts y "
            "there in maps and projections. If it points north, give it second."
        )
    if encoder.crs is not None or len(names) != 2:
        return
    marked = [name.lower() for name in ([] if table is None else table.attrs.get("degrees", []))]
    longitudes, latitudes = _LONGITUDES | {*marked[:1]}, _LATITUDES | {*marked[1:]}
    order = slice(None, None, -1 if names[0] in latitudes else 1)
    (east, north), sites = names[order], encoder.chart.sites[:, :2][:, order]
    if east not in longitudes or north not in latitudes or off_the_globe(sites).any():
        return
    if (ratio := np.cos(np.radians(np.abs(sites[:, 1]).mean()))) < 0.95:
        warn(
            f"coords={encoder.coords} are taken as flat, though a degree east is {ratio:.2f} of a degree "
            'north there. For distances in km, give crs="EPSG:4326", with the longitude first.'
        )


def warn_of_large_errors(encoder: Encoder, observations: Observations) -> None:
    """Known errors that would alone scatter the values far more than they are scattered."""
    if observations.sd is None:
        return
    for j, (column, transform) in enumerate(zip(encoder.sd, encoder.transforms, strict=True)):
        own = observations.points.response == j
        typical, spread = np.median(observations.sd[own]), observations.values[own].std()
        if typical > 3 * spread and own.sum() >= 10:
            scale = "in the response's units" if transform.name == "identity" else f"after {transform.name}()"
            warn(
                f"the known errors {column!r} are typically {typical:.3g}, but the modelled values "
                f"have a standard deviation of only {spread:.3g}. Give standard deviations {scale}."
            )


def warn_of_far_thresholds(encoder: Encoder, observations: Observations, limits: Floats) -> None:
    """Thresholds on the model's scale that lie far above the transformed values, as the data's own would."""
    for j, (limit, transform) in enumerate(zip(limits, encoder.transforms, strict=True)):
        values = observations.values[observations.points.response == j]
        far = len(values) > 1 and np.inf > limit > values.max() + np.ptp(values)
        if far and transform.name != "identity":
            warn(
                f"the threshold {limit:g} is taken on the scale of {transform.name}({encoder.responses[j]}), "
                f'where the data reach {values.max():.3g}. If it is in the data\'s units, pass scale="data".'
            )
