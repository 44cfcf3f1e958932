"""Time zones: finding a column's, and reading a time that has none beside times that have one."""

from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from bayeskrig.core.errors import InputError, warn
from bayeskrig.data.columns import Mask

_OFFSET = r"[T ]\d\d[\d:.,]* ?(?:Z|[-+]\d\d(?::?\d\d)?)$"
# Hourly records often stamp a day's last hour 24:00, which is the next day's midnight.
END_OF_DAY = r"([T ])24:00((?::00(?:\.0*)?)?(?:[^:0-9].*)?)$"


def read_dates(values: pd.Index) -> tuple[pd.DatetimeIndex, Mask]:
    """Timestamps from dates or ISO text, NaT for the rest, and which of them state a zone.

    If any does, all are in the zone of the last that does, and the others were taken as UTC.
    """
    if isinstance(values, pd.DatetimeIndex):
        return values.as_unit("us"), np.full(len(values), values.tz is not None)
    text = values.astype(str).str.strip()
    early = text.str.replace(END_OF_DAY, r"\g<1>00:00\2", regex=True)
    dates = pd.to_datetime(early, format="ISO8601", errors="coerce", utc=True).as_unit("us")
    dates += (early != text).astype("m8[D]")
    zoned = np.asarray(text.str.contains(_OFFSET)) & dates.notna()
    return dates.tz_convert(pd.Timestamp(early[zoned][-1]).tz if zoned.any() else None), zoned


def name_of(zone: tzinfo) -> str:
    """A name by which pandas finds the zone again, whichever library made it."""
    import pyarrow as pa

    try:
        return str(pa.timestamp("us", zone).tz)
    except (TypeError, ValueError, pa.ArrowException):
        return "UTC"


def is_local(times: pd.Index) -> bool:
    """Whether they have a zone whose clocks differ from UTC's in some season."""
    zone = getattr(times.dtype, "tz", None)
    return zone is not None and any(pd.Timestamp(2020, month, 1, tz=zone).utcoffset() for month in (1, 7))


def in_utc(times: pd.Index) -> pd.Index:
    """Without a zone, as netCDF holds times."""
    return times if getattr(times, "tz", None) is None else times.tz_convert(None)


def as_labels(times: pd.Index) -> pd.Index | np.ndarray:
    """Times for a result's coordinate. Local ones keep their zone, so that they mean the same again."""
    return times if is_local(times) else in_utc(times).to_numpy()


def like(dates: pd.DatetimeIndex, zoned: Mask, known: pd.DatetimeIndex, name: object) -> pd.DatetimeIndex:
    """The result of `read_dates` in the zone of the known times, which also serves those that state none."""
    if known.tz is None:
        if is_local(dates):
            warn(
                f"column {name!r} has a time zone, but the fitted times have none, so they were taken as UTC "
                f"and {dates[0]} as {in_utc(dates)[0]}. If they are local, give both a zone, or neither."
            )
        return in_utc(dates)
    if zoned.all() or not is_local(known):
        return in_utc(dates).tz_localize(UTC).tz_convert(known.tz)
    plain, zone = in_utc(dates), name_of(known.tz)
    local = plain.tz_localize(known.tz, ambiguous="NaT", nonexistent="NaT")
    if (unclear := local.isna() & ~zoned).any():
        raise InputError(
            f"column {name!r} holds {plain[unclear][0]} without a zone, which the clocks of the fitted times "
            f"({zone}) skip or show twice. Add its offset, as in {plain[unclear][0]}+01:00."
        )
    warn(
        f"column {name!r} holds {plain[~zoned][0]} without a zone, so it was read in that of the fitted "
        f"times, {zone}. To silence this or to mean another, give the times their zone."
    )
    return local.where(~zoned, plain.tz_localize(UTC).tz_convert(known.tz))
