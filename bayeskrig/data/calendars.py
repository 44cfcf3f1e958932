"""Dates in the calendars of the CF conventions, such as the 365-day and 360-day years of climate models."""

import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import cftime
import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError

STANDARD = ("standard", "gregorian", "proleptic_gregorian", "utc", "tai")
OTHERS = ("julian", "noleap", "365_day", "all_leap", "366_day", "360_day")
_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_ISO = re.compile(r"\s*(-?\d{4,})-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d)(\.\d+)?)?)?)?\s*")
# cftime lacks these units, or has them for one calendar only.
_MONTHS_IN = {"month": 1, "mon": 1, "year": 12, "yr": 12}
_DAYS_IN = {"week": 7, "common_year": 365, "leap_year": 366, "julian_year": 365.25}


def calendar_of(values: pd.Index | pd.Series | np.ndarray) -> str | None:
    """The calendar of an index, column or array of cftime dates, and None for anything else."""
    if values.dtype != object:
        return None
    first = next((value for value in np.ravel(values) if value is not None and value == value), None)
    return first.calendar if isinstance(first, cftime.datetime) else None


def in_calendar(values: Iterable[Any], calendar: str) -> pd.Index:
    """The dates or ISO texts with the same year, month, day and time in a calendar. Else a ValueError."""
    kind: Any = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return pd.Index([kind(*_fields(value)) for value in values], dtype=object)


def timestamps(values: Iterable[Any]) -> pd.DatetimeIndex:
    """The same years, months, days and times in the usual calendar. Else a ValueError."""
    return pd.DatetimeIndex([None if v is None else pd.Timestamp(*_fields(v)) for v in values]).as_unit("us")


def usual(values: pd.Index) -> pd.Index:
    """cftime dates as timestamps if their calendar is the usual one since 1583, and otherwise as they are."""
    calendars = {getattr(value, "calendar", "standard") for value in values}
    if len(calendars) > 1:
        raise InputError(f"the times mix the calendars {sorted(calendars)}. Convert them to one.")
    (calendar,) = calendars
    years = [getattr(value, "year", 0) for value in values]
    if calendar in STANDARD and 1582 < min(years) <= max(years) < 10_000:
        return timestamps(values)
    return in_calendar(values, calendar)


def _fields(value: Any) -> list[int]:
    if hasattr(value, "year"):
        return [getattr(value, name, 0) for name in _FIELDS]
    if not (found := _ISO.fullmatch(str(value))):
        raise ValueError(f"{value!r} is not written as year-month-day")
    year, month, day, *clock, fraction = found.groups()
    whole = [int(year), int(month), int(day or 1), *(int(part or 0) for part in clock)]
    return [*whole, round(1e6 * float(fraction or 0))]


def days_since(dates: pd.Index, origin: cftime.datetime) -> Floats:
    return np.array([(date - origin).total_seconds() / 86_400 for date in dates])


def decode(numbers: Floats, units: str, calendar: str) -> np.ndarray:
    """The dates that CF's "<unit> since <date>" stands for. A NaN gives a missing date.

    Months and years are the calendar's own, as the files that use them intend, and not UDUNITS' mean ones.
    """
    unit, origin = re.split(r"\s+since\s+", units.strip(), maxsplit=1, flags=re.IGNORECASE)
    unit, calendar = unit.lower(), "standard" if calendar in ("utc", "tai") else calendar
    origin = re.sub(r"^(-?\d+)(-\d+)?$", lambda parts: f"{parts[1]}{parts[2] or '-1'}-1", origin)
    # The year 0 of climatologies does not exist in every calendar.
    year_zero = True if re.match("0+-", origin) else None
    as_dates = partial(cftime.num2date, calendar=calendar, has_year_zero=year_zero)
    known = np.isfinite(numbers)
    found: Any
    distinct, which = np.unique(numbers[known], return_inverse=True)
    if (singular := unit.removesuffix("s")) in _MONTHS_IN:
        start = as_dates(0, f"days since {origin}")
        found = [_after_months(start, count) for count in distinct * _MONTHS_IN[singular]]
    elif singular in _DAYS_IN:
        found = as_dates(distinct * _DAYS_IN[singular], f"days since {origin}")
    else:
        found = as_dates(distinct, f"{unit} since {origin}")
    values = (usual(pd.Index(found, dtype=object)) if len(found) else timestamps([])).to_numpy()
    dates = np.full(numbers.shape, None, values.dtype)
    dates[known] = values[which]
    return dates


def _after_months(start: cftime.datetime, count: float) -> cftime.datetime:
    """A fraction is a share of that month. The 31st of a shorter month is its last day."""

    def whole(months: int) -> cftime.datetime:
        years, month = divmod(start.month - 1 + months, 12)
        first = start.replace(year=start.year + years, month=month + 1, day=1)
        return first.replace(day=min(start.day, first.daysinmonth))

    # Twelfths of a year are rounded, often to single precision.
    months, share = divmod(round(count) if abs(count - round(count)) < 5e-3 else float(count), 1)
    return whole(int(months)) + share * (whole(int(months) + 1) - whole(int(months)))
