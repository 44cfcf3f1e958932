"""The cells of a text file, and the table among the cells of a file or a sheet."""

import csv
import gzip
import io
import re
import statistics
import unicodedata
import zlib
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd

from bayeskrig.core.errors import InputError, warn
from bayeskrig.data.io.reading.cells import DATE, is_number

# Cells by the number of their row, as an editor or a spreadsheet shows it.
type Rows = dict[int, list[str]]

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
# Legacy code pages cannot be told apart for certain, so any but the Western one needs `encoding`.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# In order of preference: a comma may also be a decimal mark, and a space part of a name.
_SEPARATORS = "\t;|,"
# How archives begin, and the files of Office, R, HDF, netCDF, Parquet, PDF and SQLite.
_BINARY = rb"PK\x03|BZh\d|\xfd7z|\xd0\xcf\x11|RDX\d\n|X\n\0\0|\x89HDF|CDF[\1\2\5]|PAR1|%PDF|SQLite format"
_NOT_TEXT = "this is not a text table. Save it as CSV, xlsx, Parquet or netCDF, with that extension."


def find_table(rows: Rows) -> pd.DataFrame:
    """The cells below the header as text, indexed by their row in the file."""
    rows = {number: cells for number, row in rows.items() if any(cells := [tidy(cell) for cell in row])}
    if not rows:
        raise InputError("the file is empty.")
    start = _find_header(rows)
    header = rows[start][: _extent(rows[start])]
    # numpy.savetxt writes the header as a comment.
    header[0] = header[0].removeprefix("# ")
    body = _without_footer({number: row for number, row in rows.items() if number > start}, len(header))
    if body and set(body[under := min(body)]) <= {"", "-", "–", "[-]"}:  # Units, where no column has any.
        del body[under]
    if not body:
        raise InputError(f"there are no data below the header in row {start}.")
    _check_widths(body, len(header))
    padded = [(row + [""] * len(header))[: len(header)] for row in body.values()]
    return _name_columns(pd.DataFrame(padded, index=list(body), dtype="str"), header)


def tidy(cell: str) -> str:
    """A cell without padding, and with one spelling for each accented letter and space."""
    if not cell.isascii():
        cell = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", cell))
        cell = re.sub("[\u00a0\u2009\u202f]", " ", cell)
    return cell.strip()


def _extent(row: list[str]) -> int:
    return max(index for index, cell in enumerate(row) if cell) + 1


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _find_header(rows: Rows) -> int:
    """The first row that is as full as the data; titles and export details are shorter."""
    numbers = list(islice(rows, 1000))
    usual = statistics.median_high(_filled(rows[number]) for number in numbers[len(numbers) // 2 :])
    # An index column, as R and pandas write it, has no name.
    first = next(i for i, n in enumerate(numbers) if _filled(rows[n]) + (not rows[n][0]) >= usual)
    row, *below = (rows[number] for number in numbers[first:])
    if not below or not _looks_like_data(row, below[0]) or _numbers_are_names(row, below):
        return numbers[first]
    if first == 0:
        raise InputError(
            f"row {numbers[0]} holds numbers, not column names. Add a header row, or if this is one, start "
            "its names with a letter."
        )
    return numbers[first - 1]


def _looks_like_data(row: list[str], below: list[str]) -> bool:
    above_numbers = [cell for cell, under in zip(row, below, strict=False) if cell and is_number(under)]
    return bool(above_numbers) and all(map(is_number, above_numbers))


def _numbers_are_names(row: list[str], below: list[list[str]]) -> bool:
    """Whether they are years, depths or stations' codes, after a column of labels.

    Then a word stands above a date, or they alone of all the rows are whole, or they alone are in order.
    """
    places = [k for k, cell in enumerate(row) if is_number(cell)]

    def traits(cells: list[str]) -> tuple[bool, bool, bool]:
        own = [cells[k] for k in places if k < len(cells)]
        values = pd.to_numeric([cell.replace(",", ".") for cell in own], errors="coerce")
        undated = not any(re.fullmatch(DATE, cell) for cell in cells)
        return undated, all(map(str.isdigit, own)), len(own) > 2 and bool((np.diff(values) > 0).all())

    if len(places) == len(row) or len({row[k] for k in places}) < len(places):
        return False
    return bool((np.array(traits(row)) & (np.mean([*map(traits, below[:100])], axis=0) < 0.1)).any())


def _without_footer(body: Rows, width: int) -> Rows:
    """Leave out totals and notes under the table, and say so."""
    while len(body) > 1:
        number, row = next(reversed(body.items()))
        label = next(filter(None, row))
        is_note = width > 2 and _filled(row) == 1 and " " in label
        is_total = _TOTAL.fullmatch(label) and sum(label in other for other in body.values()) == 1
        if not (is_note or is_total):
            break
        warn(f"row {number} ({label!r}) was left out as a total or a note. Delete it to silence this.")
        del body[number]
    return body


def _check_widths(body: Rows, width: int) -> None:
    for number, row in body.items():
        if any(row[width:]):
            raise InputError(
                f"row {number} has {_extent(row)} cells, but the header names {width} columns. "
                "Name every column, and put quotes around a value that holds the separator."
            )
    if short := [number for number, row in body.items() if len(row) < width]:
        warn(
            f"row {short[0]} has {len(body[short[0]])} cells, but the header names {width} columns; the last "
            f"ones were taken as missing ({len(short)} such rows). Check that no separator was lost."
        )


def _name_columns(cells: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    names = [" ".join(name.split()) or f"column {index + 1}" for index, name in enumerate(header)]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} columns are named {name!r}. Give each its own name, in one header row.")
    wanted = [bool(name) or (cells[index] != "").any() for index, name in enumerate(header)]
    return cells.set_axis(names, axis="columns").loc[:, wanted]


def read_rows(path: Path, encoding: str | None) -> tuple[Rows, str]:
    """The cells of each row, keyed by the line on which it starts, and their separator."""
    content = decode(_unpack(path.read_bytes()), encoding).replace("\0", "")
    content = re.sub(r"(?m)^```\w*", "", content.replace("\r\n", "\n").replace("\r", "\n"))
    if rows := _gslib(content):
        return rows, " "
    if declared := re.match(r'"?sep=(.)"?(?=\n)', content):
        content, separator = content[declared.end() :], declared[1]
    else:
        separator = _find_separator(content[:50_000])
    return _split(content, separator), separator


def _unpack(raw: bytes) -> bytes:
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (EOFError, zlib.error) as error:
        raise InputError("the compressed file is cut short or damaged. Copy it again.") from error
    if re.match(_BINARY, raw):
        raise InputError(_NOT_TEXT)
    return raw


def decode(raw: bytes, encoding: str | None = None) -> str:
    """The text of a file. A table has too few words for any `threshold` on how much it reads like prose."""
    if encoding:
        try:
            return raw.decode(encoding).removeprefix("\ufeff")
        except UnicodeDecodeError as error:
            line = len(raw[: error.start + 1].splitlines())
            raise InputError(f"row {line} is not valid {encoding}. Give the file's own encoding=.") from None
    # A table is mostly digits and separators, so the right reading has the fewest other characters.
    readings = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=np.inf)
    found = min(readings, key=lambda one: len(re.sub(r"[\t-~]+", "", str(one))), default=None)
    if found is None:
        raise InputError("the file is not text in Unicode or cp1252. Save it as UTF-8, or give encoding=.")
    content = str(found).removeprefix("\ufeff")
    if found.encoding == "cp1252" and (word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", content)):
        line = content.count("\n", 0, word.end()) + 1
        warn(
            f"the file is not UTF-8 (row {line}), so it was read as cp1252, which gives {word[0]!r}. If that "
            "is wrong, give encoding= or save the file as UTF-8."
        )
    return content


def _gslib(content: str) -> Rows | None:
    """The format of GSLIB and GeoEAS: a title, the number of columns, a line to name each, and the values."""
    if not (found := re.match(r".*\n[ \t]*([1-9][0-9]*)(?:[ \t][-+.0-9eE \t]*)?\n", content)):
        return None
    width, lines = int(found[1]), content.split("\n")
    names, body = lines[2 : 2 + width], [line.split() for line in lines[2 + width :]]
    named = all(re.match(r"\s*[^\W\d]", name) for name in names)
    if not (named and body and len(body[0]) == width and all(map(is_number, body[0]))):
        return None
    return dict(enumerate([names, *body], start=2 + width))


def _reader(content: str, separator: str, *, strict: bool = False) -> Any:
    return csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True, strict=strict)


def _find_separator(sample: str) -> str:
    """The separator that sets free the most numbers, or failing that splits the most rows."""

    def merit(separator: str) -> tuple[int, int]:
        rows = [row for row in islice(_reader(sample, separator), 200) if len(row) > 1]
        return sum(is_number(cell.strip()) for row in rows for cell in row), len(rows)

    best = max(_SEPARATORS, key=merit)
    return " " if merit(best)[0] == 0 < merit(" ")[0] and merit(best)[1] < merit(" ")[1] else best


def _split(content: str, separator: str) -> Rows:
    # Strict reading catches a quote that never closes, but would also refuse a space after one that does.
    if separator != " ":
        content = re.sub(rf'" +(?=[{re.escape(separator)}\n]|$)', '"', content)
    else:
        content = re.sub(r"(?m)^# ", "", content)
    reader, rows, line = _reader(content, separator, strict=True), {}, 1
    try:
        for row in reader:
            rows[line], line = row, reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {line} has a stray quotation mark ({error}). Close it or remove it.") from None
    return rows
