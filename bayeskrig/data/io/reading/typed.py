"""What the keywords of `read_table` do to columns that have their types already."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskrig.data import cf, missing_codes
from bayeskrig.data.io.reading.cells import ANY_NUMBER, DATE, ReadOptions, check_names, parse_cells
from bayeskrig.data.io.reading.layout import tidy


def respell(table: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """A table from a typed format, with the columns that a keyword concerns read as a text file's are."""
    check_names(table, options)
    listed, dated = [*map(str, options.missing)], [str(x) for x in options.missing if isinstance(x, str)]
    for name, column in dict(table.items()).items():
        if column.dtype.kind == "M" and dated:
            dates = pd.to_datetime(dated, format="ISO8601", errors="coerce", utc=True)
            table[name] = column = column.mask(pd.to_datetime(column, utc=True).isin(dates))
        if name in options.text:
            cells = _as_text(_without(column, options.codes))
            if cells.str.match("[<>≤≥]").any():  # Limits are spelt as in a text file.
                cells = parse_cells(cells.fillna("").to_frame(), replace(options, text=(name,)), ".")[name]
            table[name] = cells.mask(cells.isin(listed))
        elif _holds_text(column) and _is_concerned(cells := _as_text(column).fillna("").map(tidy), options):
            own = replace(options, text=())
            parsed = parse_cells(cells.to_frame(), own, usual_decimal=".")
            table[name] = parsed[name]
            table.attrs |= {key: table.attrs.get(key, {}) | note for key, note in parsed.attrs.items()}
    return table


def _holds_text(column: pd.Series) -> bool:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return column.dtype.kind in "OU" and pd.api.types.infer_dtype(values) == "string"


def _is_concerned(cells: pd.Series, options: ReadOptions) -> bool:
    kinds = [ANY_NUMBER] * (options.decimal is not None) + [DATE] * (options.dayfirst is not None)
    if cells.isin([*map(str, options.missing)]).any():
        return True
    return any(cells[cells != ""].str.fullmatch(kind).mean() >= 0.5 for kind in kinds)


def _as_text(column: pd.Series) -> pd.Series:
    """Whole numbers have no decimals, though a gap has made floats of them."""
    whole = column.dtype.kind == "f" and column.dropna().map(lambda x: x % 1 == 0 and abs(x) < 2**53).all()
    return (column.astype("Int64") if whole else column).astype("str")


def _without(column: pd.Series, codes: list[float]) -> pd.Series:
    if column.dtype.kind not in "iuf" or not codes:
        return column
    stored = np.dtype(getattr(column.dtype, "numpy_dtype", column.dtype))
    return column.mask(column.isin([cf.as_stored(code, stored) for code in codes]))


def mark_missing(table: pd.DataFrame, codes: list[float], names: list[str]) -> pd.DataFrame:
    """Blank the numbers that the user lists, and warn of others that look like such codes."""
    for name in names:
        table[name] = _without(table[name], codes)
        if missing_codes.warn_of_codes(table[name], in_file=True):
            table.attrs["doubted"] = [*table.attrs.get("doubted", []), name]
    return table
