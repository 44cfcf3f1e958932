"""Times and factor levels: their order, and matching them however a second table spells them."""

import re
import unicodedata
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Integers
from bayeskrig.core.errors import InputError, collected_warnings
from bayeskrig.data import calendars, zones
from bayeskrig.data.columns import listing

_ISO_DATE = re.compile(r"\s*\d{4}-\d\d")


def distinct(column: pd.Series) -> pd.Index:
    """A column's values in order: a categorical's own order, else ascending, with "t2" before "t10"."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _standard(column.cat.remove_unused_categories().cat.categories).unique()
    values = _standard(pd.Index(column.dropna().unique())).unique()
    ordered = values.dtype.kind in "biufMm" or calendars.calendar_of(values)
    return values.sort_values() if ordered else pd.Index(sorted(values, key=_natural))


def match(column: pd.Series, known: pd.Index) -> tuple[Integers, pd.Index]:
    """Each value's position among the known ones followed by the unknown ones, and those unknown ones.

    A missing value gets -1. The number 1, the text "1" and 1.0 are one value, as are a date and its ISO text,
    and the same day of the same month in two calendars.
    """
    codes, values = pd.factorize(column)
    if not len(values):
        return codes.astype(np.intp), known[:0]
    values = pd.Index(np.asarray(values))
    if column.attrs.get("utc") and values.dtype.kind == "M" and values.tz is None:
        values = values.tz_localize("UTC")  # As CF defines the times of a netCDF file.
    values = _like(values, known, column.name)
    unseen = distinct(pd.Series(values[~values.isin(known)]))
    positions = (known.append(unseen) if len(unseen) else known).get_indexer(values)
    return np.where(codes < 0, -1, positions[codes]).astype(np.intp), unseen


def spelt_alike(levels: pd.Index) -> list[list[str]]:
    """Groups of text levels that differ only in case, spacing, punctuation or the width of characters."""
    groups = defaultdict(list)
    for level in levels if levels.dtype.kind == "O" else ():
        if isinstance(level, str):
            groups[_bare(level)].append(level)
    return [group for bare, group in groups.items() if bare and len(group) > 1]


def _bare(text: str) -> str:
    """The letters, digits and symbols. What stands between digits or makes a number negative counts too."""
    text = unicodedata.normalize("NFKC", text).casefold()
    text = re.sub(r"(?<=\d)[-.,:/_ ]+(?=\d)|^\s*[-.](?=\d)", "|", text)
    return "".join(sign for sign in text if unicodedata.category(sign)[0] not in "PZC")


def _standard(values: pd.Index) -> pd.Index:
    """Numbers as they are, dates as timestamps unless their calendar is a model's, and the rest as text."""
    values = values.infer_objects()
    if calendars.calendar_of(values):
        return calendars.usual(values)
    if values.dtype.kind in "biufm":
        values = pd.Index(values.to_numpy())
        whole = values.dtype.kind == "f" and all(v.is_integer() and abs(v) < 2**53 for v in values)
        return values.astype(np.int64) if whole else values
    if (found := _dates(values)) is None:
        return values.astype(str)
    dates, zoned = found
    # Those without a zone are read as they will be when they are matched.
    with collected_warnings():
        return zones.like(dates, zoned, dates, None) if zoned.any() else dates


def _dates(values: pd.Index) -> tuple[pd.DatetimeIndex, Any] | None:
    """The values as `zones.read_dates` gives them, if all are dates."""
    values = values.infer_objects()
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pd.Index(values.tolist())
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if values.dtype.kind == "M" or all(_ISO_DATE.match(str(value)) for value in values):
        found = zones.read_dates(values)
        return None if found[0].hasnans else found
    return None


def _like(values: pd.Index, known: pd.Index, name: object) -> pd.Index:
    """The values in the type of the known ones."""
    calendar, own = calendars.calendar_of(known), calendars.calendar_of(values)
    if (calendar and values.dtype.kind not in "biufm") or (own and known.dtype.kind == "M"):
        values = _same_days(values, calendar, name)
    if calendar:
        if calendars.calendar_of(values):
            return values
    elif known.dtype.kind in "biuf" and values.dtype.kind not in "Mm":
        converted = pd.to_numeric(values, errors="coerce")
        if not converted.hasnans:
            truth = known.dtype.kind == "b" and converted.isin([0, 1]).all()
            return converted.astype(bool) if truth else _standard(converted)
    elif known.dtype.kind == "M":
        if found := _dates(values):
            return zones.like(*found, known, name)
    elif known.dtype.kind in "biufm":
        if (converted := _standard(values)).dtype.kind == known.dtype.kind:
            return converted
    else:
        return (_standard(values) if values.dtype.kind in "iuf" else values).astype(str)
    raise InputError(
        f"column {name!r} holds {listing(values, 3)}, but the model was fitted to values such as "
        f"{listing(known[:2])}. Write them the same way, and dates as year-month-day."
    )


def _same_days(values: pd.Index, calendar: str | None, name: object) -> pd.Index:
    """The dates in a model's calendar, or with none in the usual one."""
    if not calendars.calendar_of(values) and (found := _dates(values)):
        values = zones.in_utc(found[0])
    try:
        return calendars.in_calendar(values, calendar) if calendar else calendars.timestamps(values)
    except ValueError as error:
        raise InputError(
            f"column {name!r} holds {listing(values, 3)}, and not all are dates in the calendar of the "
            f"fitted times, {calendar or 'standard'} ({error}). Leave the others out."
        ) from None


def _natural(text: str) -> tuple[list[Any], str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d{1,18})", text))], text
