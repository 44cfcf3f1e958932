"""Times as numbers, for terms that carry something from one time to the next."""

from dataclasses import dataclass, replace
from operator import add
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError, collected_warnings, warn
from bayeskrig.data import calendars
from bayeskrig.data.columns import listing

_DAYS_IN_MONTH = 365.25 / 12
# Month ends, mid-month stamps and first working days all stay within this many days of one another.
_SLACK = 3.5
# Times that are coded as digits: their format, and that of the number.
_CODINGS = {"%Y%m%d%H%M%S"[: n - 2]: f"{{:0{n}.0f}}" for n in (6, 8, 10, 12, 14)}
_CODINGS |= {"%Y%j": "{:07.0f}", "%Y.%m": "{:07.2f}", "%y%m%d": "{:06.0f}", "%H%M": "{:04.0f}"}
# So many times show a coding.
_ENOUGH = 1000
# The share of a step by which a time may miss it. A day on which the clocks change is 4% off.
SLACK = 0.1
# With more steps than this for each time, the times are occasions and no series.
_SPARSEST = 10


@dataclass(frozen=True)
class Clock:
    """Counts time in steps from the first fitted time. A step is the median gap between the fitted times.

    Dates that keep to one part of the month, `day`, are counted in months, so that February is as long as
    March and one year as long as another.
    """

    origin: Any
    day: float | None = None
    step: float = 1.0

    @classmethod
    def of(cls, times: pd.Index | None, name: str | None) -> Self:
        _check(times, name)
        assert times is not None
        clock = cls(times.min(), _usual_day(times))
        gaps = np.sort(np.diff(np.sort(clock(times))))
        return replace(clock, step=float(gaps[(len(gaps) - 1) // 2]))

    @staticmethod
    def suits(times: pd.Index | None) -> bool:
        """Whether these are enough times, and of a kind that has a spacing."""
        return times is not None and len(times) > 2 and _are_spaced(times)

    def __call__(self, times: pd.Index) -> Floats:
        if self.day is not None:
            months = _month(times) - 12 * self.origin.year - self.origin.month
            offset = _day(times) - self.day
            elapsed = months + np.where(np.abs(offset) <= _SLACK, 0, offset / _DAYS_IN_MONTH)
        elif calendars.calendar_of(times):
            elapsed = calendars.days_since(times, self.origin)
        else:
            elapsed = (times - self.origin) / (pd.Timedelta(days=1) if times.dtype.kind in "Mm" else 1)
        return np.asarray(elapsed, float) / self.step

    def __str__(self) -> str:
        if not (hasattr(self.origin, "year") or isinstance(self.origin, pd.Timedelta)):
            return f"{self.step:.6g}"
        return f"{self.step:.6g} {'day' if self.day is None else 'month'}{'s' * (self.step != 1)}"


def with_absent_steps(times: pd.Index) -> pd.Index:
    """These times in order. If they keep to a step, and few of the steps are absent, those are added."""
    if not Clock.suits(times):
        return times
    with collected_warnings():
        clock = Clock.of(times := times.sort_values(), None)
    steps = np.round(read := clock(times)).astype(int)
    if np.abs(read - steps).max() > SLACK or steps[-1] > _SPARSEST * len(times):
        return times
    absent = np.setdiff1d(np.arange(steps[-1]), steps)
    before = np.searchsorted(steps, absent) - 1
    ahead = (absent - steps[before]) * clock.step
    if times.dtype.kind == "M" and (clock.day or clock.step % 1 == 0):
        # Days and months follow the wall clock.
        unit, end = "months" if clock.day else "days", {"day": 31} if times.is_month_end.all() else {}
        added = [*map(add, times[before], (pd.DateOffset(**{unit: round(x)} | end) for x in ahead))]
    elif times.dtype.kind in "iuf":
        added = (times[before] + ahead).astype(times.dtype)
    elif clock.day:
        added = []
    else:
        added = np.array(times[before], object) + pd.to_timedelta(ahead, "D").round("ms").to_pytimedelta()
    return times.append(pd.Index(added, dtype=times.dtype)).sort_values()


def _month(dates: pd.Index) -> Floats:
    return np.array([12 * date.year + date.month for date in dates])


def _day(dates: pd.Index) -> Floats:
    seconds = [3600 * date.hour + 60 * date.minute + date.second + date.microsecond / 1e6 for date in dates]
    return np.array([date.day for date in dates]) + np.array(seconds) / 86_400


def _usual_day(times: pd.Index) -> float | None:
    dated = times.dtype.kind == "M" or calendars.calendar_of(times)
    if not dated or len(np.unique(_month(times))) < len(times):
        return None
    days = _day(times)
    return float(days.min() + days.max()) / 2 if np.ptp(days) <= _SLACK else None


def _are_spaced(times: pd.Index) -> bool:
    return times.dtype.kind in "iufMm" or bool(calendars.calendar_of(times))


def _check(times: pd.Index | None, name: str | None) -> None:
    if times is None or len(times) < 3:
        raise InputError(
            f"dynamics need at least 3 times, but the data have {1 if times is None else len(times)}. "
            "Name the column of times with time=..., or leave dynamics out."
        )
    if not _are_spaced(times):
        raise InputError(
            f"dynamics need to know how far apart the times are, but column {name!r} holds "
            f"{listing(times, 3)}. Give numbers, or dates as year-month-day."
        )
    if pattern := _date_pattern(times):
        warn(
            f"column {name!r} holds {listing(times, 3)}, which are spaced as plain numbers. If they are "
            f"dates, convert them with pd.to_datetime(..., format={pattern!r})."
        )


def _date_pattern(times: pd.Index) -> str | None:
    """The format, if numbers look like 199712, 1997123124, 1997.12 or the like."""
    if times.dtype.kind not in "iuf" or times.min() < 0:
        return None
    values = times.sort_values()[:_ENOUGH]
    for pattern, spelling in _CODINGS.items():
        text = values.map(spelling.format)
        if not np.array_equal(text.astype(float), values):
            continue
        # Hours may run from 1 to 24.
        text = text.str.replace(r"^(\d{8})24", r"\g<1>23", regex=True) if "%d%H" in pattern else text
        dates = pd.to_datetime(text, format=pattern, errors="coerce")
        if dates.hasnans or len(text[-1]) != len(spelling.format(0)) or not 1800 < dates[0].year < 2200:
            continue
        # Other numbers pass for these codes by chance, so the dates must also be the more evenly spaced.
        gaps = np.diff(values), np.diff(Clock(dates.min(), _usual_day(dates))(dates.sort_values()))
        even = [np.isclose(gap, np.median(gap)).sum() for gap in gaps]
        if pattern.startswith("%Y%m") or even[1] > even[0]:
            return pattern
    return None
