"""Finding a table's columns by name, reading them as numbers, and saying where they are wrong."""

import difflib
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError

type Mask = NDArray[np.bool_]

# How laboratories mark a value below a limit that they do not state.
NON_DETECT = r"(?i:[<>≤≥][^0-9]*|n\.?d\.?|b\.?d\.?l?\.?|lo[dq]|not detected)"


def listing(items: Iterable[Any], limit: int = 5) -> str:
    """The first few items in words, text in quotes."""
    items = list(items)
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items[:limit]]
    return ", ".join(shown) + (f" and {len(items) - limit} more" if len(items) > limit else "")


def suggestion(name: str, known: Iterable[Any]) -> str:
    """A sentence with the known name nearest to a mistyped one or, failing that, the choices."""
    names = {plain_name(other): str(other) for other in known}
    if nearest := difflib.get_close_matches(plain_name(name), names, n=1):
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"The choices are {listing(names.values(), 20)}." if names else "There are none."


def rows(where: pd.Series | pd.DataFrame, chosen: Mask) -> str:
    """The chosen rows in words, by the table's own labels."""
    labels = where.index[chosen].unique()
    return f"row{'s' if len(labels) > 1 else ''} {listing(labels)}"


def plain_name(name: object) -> str:
    """Without the differences of case and spacing by which names are not told apart."""
    return "_".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def find(names: Collection[str], available: Iterable[Any]) -> dict[str, Any]:
    """The header that each name stands for: itself, or the only one that differs just in case and spaces."""
    headers = list(available)
    found = {}
    for name in names:
        matches = [header for header in headers if header == name]
        matches = matches or [h for h in headers if h not in names and plain_name(h) == plain_name(name)]
        if len(matches) > 1:
            raise InputError(f"several columns could be {name!r}: {listing(matches)}. Rename all but one.")
        if matches:
            found[name] = matches[0]
    return found


def pick(table: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """The named columns alone, under those names."""
    found = find(names, table.columns)
    for name in names:
        if name not in found:
            others = [header for header in table.columns if header not in found.values()]
            hint = suggestion(name, others) if others else "Add it."
            raise InputError(f"the data have no column {name!r}, which the model needs. {hint}")
        check_read(table, found[name])
    return table[list(found.values())].set_axis(list(found), axis="columns")


def aligned(given: Any, table: pd.DataFrame) -> Any:
    """A Series that has the table's own row labels, in the table's order. Anything else goes by position."""
    same = isinstance(given, pd.Series) and len(given) == len(table) and table.index.is_unique
    return given.loc[table.index] if same and table.index.isin(given.index).all() else given


def numbers(column: pd.Series) -> Floats:
    """A column as floats, with NaN where it is missing."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "Mmc":
        raise InputError(
            f"column {column.name!r} holds {column.dtype} where real numbers are needed. "
            "Convert it, for example to days since a start."
        )
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (stray := np.isnan(values) & column.notna().to_numpy()).any():
        raise InputError(
            f"column {column.name!r} must hold numbers, but holds {listing(column[stray].unique(), 3)} in "
            f"{rows(column, stray)}. Correct those cells, or empty them if the values are missing."
            + stray_hint(column[stray], column)
        )
    return values


def matrix(table: pd.DataFrame, names: Iterable[Hashable]) -> Floats:
    """The `numbers` of these columns, side by side."""
    return np.column_stack([numbers(table[name]) for name in names])


def stray_hint(stray: pd.Series, column: pd.Series) -> str:
    """A sentence for an error about a column's cells that are no numbers, if they look like anything else."""
    text = stray.astype(str).str.strip()
    if text.str.fullmatch(NON_DETECT).any():
        return " A non-detect needs its limit: write it as <0.5, and the response within censored()."
    if text.str.match("[<>≤≥]").any():
        return (
            f' For detection limits, keep the text and write the formula as "censored({stray.name}) ~ ...".'
        )
    return " If that row holds units, delete it." * stray.index.equals(column.index[:1])


def check_read(table: pd.DataFrame, header: Hashable) -> None:
    """Raise the error that reading a file has kept for this column, unless it was mended since."""
    if header in table.attrs.get("unread", ()) and table[header].dtype == "str":
        raise InputError(table.attrs["unread"][header])


def missing(column: pd.Series) -> Mask:
    """Where a column of any kind is missing or infinite."""
    if column.dtype.kind in "biuf":
        return ~np.isfinite(numbers(column))
    return column.isna().to_numpy()
