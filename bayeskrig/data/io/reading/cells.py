"""Deciding whether a column of cells holds numbers, dates or text."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from bayeskrig.core.errors import InputError, warn
from bayeskrig.data import calendars, zones
from bayeskrig.data.columns import NON_DETECT, listing, stray_hint

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]{0,6}\.?"
_CLOCK = r"(?:[T ][0-9]{1,2}:[0-9]{2}(?::[0-9.]+)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+][0-9:]{2,5}))?)?"
_YEAR = "[12][0-9]{3}"
_YEAR_FIRST = rf"{_YEAR}[-/.][0-9]{{1,2}}[-/.][0-9]{{1,2}}{_CLOCK}|{_YEAR}[-/](?:0?[1-9]|1[0-2])"
_YEAR_LAST = rf"([0-9]{{1,2}})([-/.])([0-9]{{1,2}})[-/.](?:{_YEAR}|[0-9]{{2}}){_CLOCK}"
# Excel shows a month as Jan-93.
_SHORT_MONTH = rf"{_MONTH}-[0-9]{{2}}"
_NAMED = (
    rf"(?:[0-9]{{1,2}}\.?[- ]?{_MONTH}[- ]?|{_MONTH} [0-9]{{1,2}},? )(?:{_YEAR}|[0-9]{{2}}){_CLOCK}"
    rf"|(?:{_MONTH}[- ]|[0-9]{{1,2}}/){_YEAR}"
)
DATE = f"(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED}|{_SHORT_MONTH})"
_SIGN = "[<>≤≥]=? *"
_LIMIT = f"{_SIGN}[-+−.,0-9]"
# What a workbook's cell is read as, before its address, if its formula has no value.
UNCALCULATED = "#formula in "
_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null"]
# Among words, these could be the level of a factor.
_MISSING_VALUE = r"(?i)-+|[.?–—]|#?n/?a|n\.a\.|-?nan|null|none|missing|no ?data|#nv"


def to_dates(cells: pd.Series, dayfirst: bool | None) -> tuple[pd.Series, str | None]:
    """The times in cells that match `DATE`, and the last zone stated. Those with a zone are given in UTC."""
    distinct = cells.drop_duplicates()
    if dayfirst is None:
        dayfirst = _day_comes_first(distinct)
    times = {}
    for row, cell in distinct.items():
        try:
            times[cell] = _parse(cell, dayfirst)
        except (ValueError, OverflowError):
            raise InputError(
                f"column {cells.name!r} holds {cell!r} in row {row}, which is no date in the order of the "
                f"others. Correct it, or give text=[{cells.name!r}] if these are not dates."
            ) from None
    if len(short := distinct[~distinct.str.contains(_YEAR)]):
        warn(
            f"column {cells.name!r} has two-digit years: {short.iloc[0]!r} in row {short.index[0]} was read "
            f"as {times[short.iloc[0]]:%Y-%m-%d}. If that is wrong, write the years in full."
        )
    zoned = {cell: time for cell, time in times.items() if time.tzinfo}
    if zoned and len(plain := distinct[~distinct.isin(list(zoned))]):
        warn(f"{_locate(plain)}, which was taken as UTC, since other rows have a time zone. Give all one.")
    times |= {cell: time.astimezone(UTC).replace(tzinfo=None) for cell, time in zoned.items()}
    offsets = [offset for time in sorted(zoned.values()) if (offset := time.utcoffset())]
    zone = zones.name_of(timezone(offsets[-1]) if offsets else UTC)
    return cells.map(times).astype("datetime64[us]"), zone if zoned else None


def _day_comes_first(cells: pd.Series) -> bool:
    """Settled by a number above 12, or by dots, with which nobody writes the month first."""
    parts = {row: match for row, cell in cells.items() if (match := re.fullmatch(_YEAR_LAST, cell))}
    for match in parts.values():
        if max(int(match[1]), int(match[3])) > 12:
            return int(match[1]) > 12
    for row, match in parts.items():
        if match[2] != "." and int(match[1]) != int(match[3]):
            raise InputError(
                f"column {cells.name!r} holds {match[0]!r} in row {row}, and no row shows whether the day or "
                "the month comes first. Give dayfirst=True or False, or write dates as 2024-01-31."
            )
    return True


def _parse(cell: str, dayfirst: bool) -> datetime:
    if (midnight := re.sub(zones.END_OF_DAY, r"\g<1>00:00\2", cell)) != cell:
        return _parse(midnight, dayfirst) + timedelta(days=1)
    numeric = re.fullmatch(_YEAR_LAST, cell)
    cell = f"1-{cell}" if re.fullmatch(_SHORT_MONTH, cell) else cell
    time = parser.parse(cell, default=datetime(2000, 1, 1), dayfirst=dayfirst and numeric is not None)
    # dateutil swaps day and month unasked when that makes a date valid.
    if numeric and time.day != int(numeric[1 if dayfirst else 3]):
        raise ValueError(cell)
    if not re.search(_YEAR, cell):
        # dateutil's century depends on today's date; POSIX's does not.
        time = time.replace(year=1969 + (time.year - 1969) % 100)
    return time


@dataclass
class ReadOptions:
    """The keywords of `read_table`.

    With `deferred`, a column that cannot be read stays text, and its error waits in the table's
    `attrs["unread"]` until a model picks that column.
    """

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: Collection[str | float] = ()
    text: Collection[str] = ()
    deferred: bool = True

    def __post_init__(self) -> None:
        self.missing, self.text = _as_tuple(self.missing), _as_tuple(self.text)
        if not isinstance(self.sheet, str | None):
            raise InputError(f"sheet={self.sheet!r} is no name. Give that of a sheet or a layer, in quotes.")
        try:
            b"0000".decode("utf-8" if self.encoding is None else self.encoding, errors="ignore")
        except (LookupError, TypeError, ValueError):
            raise InputError(f"encoding={self.encoding!r} is unknown. Examples: 'cp1250', 'gbk'.") from None
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal={self.decimal!r} is no decimal mark. Give '.' or ','.")
        if not isinstance(self.dayfirst, bool | np.bool_ | None) and self.dayfirst not in (0, 1):
            raise InputError(f"dayfirst={self.dayfirst!r} must be True or False.")
        for wrong in (code for code in self.missing if not isinstance(code, str | Real | None)):
            raise InputError(f"missing= takes numbers and text, not {wrong!r}.")

    @property
    def codes(self) -> list[float]:
        """The missing values that are numbers."""
        spelt = [str(code).replace(self.decimal or ".", ".") for code in self.missing]
        return [float(x) for x in spelt if re.fullmatch(r"(?i)[-+]?([0-9]+\.?[0-9]*(e[-+]?[0-9]+)?|inf)", x)]


def _as_tuple(values: Any) -> tuple[Any, ...]:
    return tuple(values) if pd.api.types.is_list_like(values) else () if values is None else (values,)


def check_names(table: pd.DataFrame, options: ReadOptions) -> None:
    if absent := [name for name in options.text if name not in table]:
        raise InputError(f"text= names {absent[0]!r}, but the columns are {list(table)}.")


def parse_cells(cells: pd.DataFrame, options: ReadOptions, usual_decimal: str | None) -> pd.DataFrame:
    """Give each column its type. `usual_decimal` is the mark to assume if no cell shows it."""
    check_names(cells, options)
    blank, unread = [*_MISSING, *map(str, options.missing)], dict[str, str]()
    cells = _without_units(cells, blank)

    @contextmanager
    def reading(name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not options.deferred:
                raise
            unread[name] = str(error)

    columns = {name: column[~column.isin(blank)] for name, column in cells.items()}
    values, signs, marks = {}, {}, {}
    for name, column in columns.items():
        column, kept = column[~column.str.fullmatch(_MISSING_VALUE)], name in options.text
        if (kept or options.deferred) and column.str.match(_LIMIT).any():
            bare = column.str.replace(f"^{_SIGN}({ANY_NUMBER})$", r"\1", regex=True)
            if not kept or bare.str.fullmatch(ANY_NUMBER).all():
                signs[name], column = column.str.extract(f"^({_SIGN})")[0].fillna(""), bare
        if not kept or name in signs:
            with reading(name):
                if _holds_numbers(column):
                    marks[name] = _possible_marks(column, options.decimal)
                values[name] = column
    shown = {possible[0] for possible in marks.values() if len(possible) == 1}
    stated, calendar = {}, _calendar(cells)
    for name, column in values.items():
        with reading(name):
            if name in marks:
                plain = _plain(column, _choose_mark(column, marks[name], shown, usual_decimal))
                found = plain.astype("int64" if plain.str.fullmatch("-?[0-9]{1,18}").all() else "float64")
                # Limits stay text, spelt as `censored` reads them.
                columns[name] = (signs[name] + plain)[~found.isin(options.codes)] if name in signs else found
            elif _holds_dates(column):
                if calendar and (dates := _in_calendar(column, calendar)) is not None:
                    columns[name] = dates
                else:
                    columns[name], stated[name] = to_dates(column, options.dayfirst)
    table = pd.DataFrame({name: column.reindex(cells.index) for name, column in columns.items()})
    notes = {"zones": {name: zone for name, zone in stated.items() if zone}, "unread": unread}
    table.attrs = {key: note for key, note in notes.items() if note}
    return table


def _without_units(cells: pd.DataFrame, blank: list[str]) -> pd.DataFrame:
    """Leave out a first row that has no number above several columns of them, but words found only there."""
    value = f"{_DECORATED}|{DATE}"
    if len(cells) < 3 or cells.iloc[0].str.fullmatch(ANY_NUMBER).any():
        return cells
    above = cells.iloc[0][[column[1:20].str.fullmatch(value).mean() >= 0.5 for _, column in cells.items()]]
    words = above[~(above.isin(blank) | above.str.fullmatch(_MISSING_VALUE))]
    measured = words.str.fullmatch(f"{value}|{NON_DETECT}") | (cells[words.index][1:] == words).any()
    if len(above) < 2 or words.empty or measured.any():
        return cells
    warn(
        f"row {cells.index[0]} ({listing(words)}) was left out as a row of units. Delete it to silence this."
    )
    return _without_units(cells[1:], blank)


def _calendar(cells: pd.DataFrame) -> str | None:
    """The model calendar that a column `calendar` names in every row, as `write_predictions` does."""
    named = set(cells.get("calendar", ()))
    return named.pop() if len(named) == 1 and named <= {*calendars.OTHERS} else None


def _in_calendar(cells: pd.Series, calendar: str) -> pd.Series | None:
    which, distinct = pd.factorize(cells)
    try:
        return pd.Series(calendars.in_calendar(distinct, calendar).to_numpy()[which], cells.index, object)
    except ValueError:
        return None


def _holds_numbers(cells: pd.Series) -> bool:
    if cells.empty:
        return True
    for cell in cells[cells.str.startswith(UNCALCULATED)][:1]:
        raise InputError(
            f"cell {cell.removeprefix(UNCALCULATED)} holds a formula that was never calculated. "
            "Open the workbook in a spreadsheet program and save it."
        )
    # Leading zeros, and more digits than an integer can keep, mark labels.
    labels = cells.str.fullmatch("0[0-9]+|[0-9]{19,}")
    if labels.any() and not cells.str.fullmatch(r"-[0-9]+|-?[0-9]*[.,][0-9]+").any():
        return False
    numbers = cells.str.fullmatch(ANY_NUMBER)
    if numbers.all():
        return True
    # A word such as "bdl" may fill most cells of a number column, but is only one of its values.
    meant = cells.str.fullmatch(_DECORATED)
    if meant.mean() < 0.5 and meant[~cells.duplicated()].mean() <= 0.5:
        return False
    stray = cells[~numbers]
    if cells.str.fullmatch("[0-9A-Z_-]*[0-9][0-9A-Z_-]*").all() and not stray.str.endswith("-").any():
        warn(
            f"{_locate(stray)} among whole numbers, so the column was read as text. If it holds codes, "
            f"text=[{cells.name!r}] silences this; otherwise correct the cell."
        )
        return False
    raise _stray_error(stray, cells, "number")


def _holds_dates(cells: pd.Series) -> bool:
    dates = cells.str.fullmatch(DATE)
    if 0.5 <= dates.mean() < 1:
        raise _stray_error(cells[~dates], cells, "date")
    return bool(dates.all())


def _possible_marks(cells: pd.Series, decimal: str | None) -> list[str]:
    """The decimal marks with which every cell is a number."""
    fits = {mark: cells.str.fullmatch(NUMBER[mark]) for mark in decimal or ".,"}
    if possible := [mark for mark, fit in fits.items() if fit.all()]:
        return possible
    mark = max(fits, key=lambda mark: fits[mark].sum())
    raise InputError(
        f"{_locate(cells[~fits[mark]])}, but its decimal mark is {mark!r}. Use one mark in the whole column."
    )


def _choose_mark(cells: pd.Series, possible: list[str], shown: set[str], usual: str | None) -> str:
    """1.234 and 1,234 can be read both ways, so the marks `shown` by the other columns decide."""
    doubtful = cells[cells.str.contains("[.,]")]
    if len(possible) == 1 or doubtful.empty:
        return possible[0]
    written = "." if doubtful.str.contains(".", regex=False).any() else ","
    if shown == {written} or (not shown and written == usual):
        return written
    if len(shown) != 1:
        raise InputError(
            f"{_locate(doubtful)}, where {written!r} could mark decimals or thousands. "
            "Give decimal='.' or decimal=','."
        )
    (mark,) = shown
    warn(
        f"{_locate(doubtful)}. Other columns have the decimal mark {mark!r}, so {written!r} was taken to "
        f"separate thousands. decimal={mark!r} silences this."
    )
    return mark


def _locate(cells: pd.Series) -> str:
    return f"column {cells.name!r} holds {cells.iloc[0][:60]!r} in row {cells.index[0]}"


def _stray_error(stray: pd.Series, cells: pd.Series, kind: str) -> InputError:
    return InputError(
        f"{_locate(stray)}, which is not a {kind} ({len(stray)} such cells). Correct it, give "
        f"missing=[{stray.iloc[0][:60]!r}] if it means 'no data', or text=[{stray.name!r}] to keep text."
        + stray_hint(stray, cells)
    )


def _pattern(decimal: str, thousands: str) -> str:
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+" for mark in (thousands, " ", "['’]"))
    digits = rf"(?:(?:{grouped}|[0-9]+)(?:{decimal}[0-9]*)?|{decimal}[0-9]+)"
    return rf"[-+−–]?(?:{digits}(?:[eE][-+−]?[0-9]+)?|[iI]nf(?:inity)?)"


# What a number looks like, by its decimal mark.
NUMBER = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
ANY_NUMBER = f"(?:{NUMBER['.']}|{NUMBER[',']})"
# A number that was meant, with a bound, a unit, a currency or an accountant's sign.
_DECORATED = (
    rf"(?:[<>≤≥~$€£] ?)?{ANY_NUMBER}(?:-| ?[%°].*| [a-zµμ][a-zA-Z/²³23]{{0,5}})?|\({ANY_NUMBER}\)"
    r"|-?[0-9]+[.,][0-9]+ ?[a-zA-Zµμ/]+"
)


def is_number(cell: str) -> bool:
    return re.fullmatch(ANY_NUMBER, cell) is not None


def _plain(cells: pd.Series, decimal: str) -> pd.Series:
    """Cells that match `NUMBER[decimal]`, as Python writes numbers."""
    thousands = "," if decimal == "." else "."
    plain = cells.str.replace(f"[{thousands} '’+]", "", regex=True).str.replace("[−–]", "-", regex=True)
    return plain.str.replace(decimal, ".")
