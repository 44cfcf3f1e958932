"""Numbers that customarily stand for 'no data'."""

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import warn
from bayeskrig.data.columns import numbers

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
# The ends of the types that rasters are stored in, and the defaults of netCDF, CMIP, GrADS and Surfer.
_ENDS = [32767, 32768, 65535, 2**31, 2**32, 3.4028235e38, 3.4e38]
_CUSTOMARY = np.array([*_NINES, *_ENDS, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 9.99e8, 9.99e33, 1.70141e38])


def warn_of_codes(column: pd.Series, in_file: bool = False) -> bool:
    """Warn of each likely code in a column of numbers, and say whether there was one."""
    if column.dtype.kind not in "iuf":
        return False
    values = numbers(column)
    codes = likely_codes(values)
    for code in codes:
        rows = column.index[values == code]
        # The shortest text that gives this number again in the column's precision.
        shown = str(np.float32(code) if column.dtype == np.float32 else code)
        shown = str(int(code)) if code % 1 == 0 and abs(code) < 1e15 else shown
        way = f"give missing=[{shown}]" if in_file else "replace it by NaN"
        warn(
            f"column {column.name!r} holds {shown} in row {rows[0]} ({len(rows)} in all), far from its other "
            f"values. It was kept as a number; if it means 'no data', {way}."
        )
    return bool(codes)


def likely_codes(values: Floats) -> list[float]:
    """Customary codes that have the only minus sign, or lie a whole range beyond the rest."""
    values = values[np.isfinite(values)]
    if not len(values) or not _is_customary(np.array([values.min(), values.max()])).any():
        return []
    distinct = np.unique(values)
    customary = _is_customary(distinct)
    rest = distinct[~customary]
    if len(rest) < 2:
        return []
    low, high = rest[0], rest[-1]
    reach = high - low
    lowest, highest = low - reach, max(high + reach, 100)
    return [x for x in distinct[customary].tolist() if x < 0 <= low or not lowest <= x <= highest]


def _is_customary(values: Floats) -> np.ndarray:
    near = np.isclose(np.abs(values)[:, None], _CUSTOMARY, rtol=2e-7, atol=0).any(axis=1)
    return near | (values == np.finfo(float).min)
