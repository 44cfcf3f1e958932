"""Workbooks, Parquet, netCDF and GIS files: formats that know their own encoding."""

import json
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.core import memory
from bayeskrig.core.errors import InputError, KrigingWarning, warn
from bayeskrig.core.interrupts import deferred_interrupt
from bayeskrig.data import cf
from bayeskrig.data.gridded import flatten
from bayeskrig.data.io.reading.cells import UNCALCULATED
from bayeskrig.data.io.reading.layout import Rows, tidy
from bayeskrig.data.tables import require


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Each library has its own exceptions for a damaged file."""
    try:
        yield
    except (InputError, KrigingWarning, MemoryError):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"this is not a readable {kind} file ({reason}). Export it again.") from error


def read_sheet(path: Path, sheet: str | None, decimal: str | None = None) -> Rows:
    """The cells of one sheet as text, because numbers and dates are often typed into text cells."""
    import openpyxl

    with reading("xlsx"), warnings.catch_warnings():
        # openpyxl warns of every style and extension that it skips.
        warnings.filterwarnings("ignore", module="openpyxl")
        with (
            closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(path, read_only=True)) as formulas,
        ):
            for page in (*values.worksheets, *formulas.worksheets):
                page.reset_dimensions()
            tables = [page.title for page in values.worksheets if sheet or _holds_table(page)]
            name = _choose(tables or [page.title for page in values.worksheets[:1]], sheet)
            pairs = zip(values[name].rows, formulas[name].rows, strict=True)
            rows = [list(map(partial(_cell_text, decimal or "."), *pair)) for pair in pairs]
    width = max(map(len, rows), default=0)
    return {number: row + [""] * (width - len(row)) for number, row in enumerate(rows, start=1)}


def _holds_table(page: Any) -> bool:
    """A sheet of notes has no two rows with several cells."""
    wide = (row for row in page.values if len(row) - row.count(None) > 1)
    return len(list(islice(wide, 2))) == 2


def _cell_text(decimal: str, cell: Any, source: Any) -> str:
    value = cell.value
    if value is None:
        return UNCALCULATED + source.coordinate if source.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float) and re.fullmatch(r"-?[0-9]+\.[0-9]{3}", str(value)):
        # A fourth decimal shows that the point does not separate thousands.
        return f"{value}0".replace(".", decimal)
    return str(value).replace(".", decimal) if isinstance(value, float) else str(value)


def _choose(names: list[str], wanted: str | None) -> str:
    if not names:
        raise InputError("the file is empty.")
    if wanted is None and len(names) > 1:
        warn(f"the file holds the tables {names}, and the first was read. Choose one with sheet=.")
    if wanted is not None and wanted not in names:
        raise InputError(f"sheet={wanted!r} is not among the file's tables, {names}.")
    return wanted or names[0]


def read_parquet(path: Path, encoding: str | None) -> pd.DataFrame:
    """A GeoDataFrame if the file is GeoParquet."""
    import pyarrow.parquet

    with reading("Parquet"):
        described = json.loads((pyarrow.parquet.read_schema(path).metadata or {}).get(b"geo", "{}"))
        if described and find_spec("geopandas"):
            table = require("geopandas", "reading GeoParquet").read_parquet(path)
        else:
            table = pd.read_parquet(path)
            if described:
                warn(f"the geometry and the CRS of {path.name} were not read. Install bayeskrig[gis].")
    table = numbered(table.reset_index(drop=not any(table.index.names)))
    return _decoded(table, encoding) if encoding else table


@deferred_interrupt()
def read_netcdf(
    path: Path, group: str | None, encoding: str | None, codes: Collection[float]
) -> pd.DataFrame:
    """One row for each combination of the dimensions, with the CRS in `attrs["crs"]`."""
    import h5py

    stored: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
    with reading("netCDF"), ExitStack() as opened:
        engine = "h5netcdf" if h5py.is_hdf5(path) else "scipy"
        options = {"engine": engine, "decode_coords": "all", **stored}
        dataset = opened.enter_context(xr.open_dataset(path, **options)) if group is None else xr.Dataset()
        if not dataset.variables and engine == "h5netcdf":
            tree = opened.enter_context(xr.open_datatree(path, **options))
            groups = [node.path[1:] or "/" for node in tree.subtree if node.data_vars]
            dataset = tree[_choose(groups, group and (group.strip("/") or "/"))].to_dataset()
        elif group is not None:
            raise InputError(f"sheet={group!r} names a group, but a classic netCDF file has none.")
        memory.require(3 * dataset.nbytes, "reading it", "Open it with xarray, and select a part.")
        dataset = dataset.load()
        bounds = {v.encoding.get(k) for v in dataset.variables.values() for k in ("bounds", "climatology")}
        dataset = cf.with_dates(dataset.drop_vars(bounds, errors="ignore"))
        dataset = cf.unpacked(dataset, codes, unwritten=True)
        scalars = [name for name, variable in dataset.variables.items() if variable.ndim == 0]
        table = flatten(dataset)[0].drop(columns=scalars)
    return _decoded(numbered(table), encoding or "UTF-8")


def _decoded(table: pd.DataFrame, encoding: str) -> pd.DataFrame:
    """Text that was stored as bytes."""
    for name in [x for x, kind in table.dtypes.items() if isinstance(kind, np.dtype) and kind.kind in "OS"]:
        try:
            table[name] = table[name].map(lambda x: x.decode(encoding) if isinstance(x, bytes) else x)
        except UnicodeDecodeError:
            raise InputError(f"column {name!r} is not valid {encoding}. Give its own encoding=.") from None
    return table


def read_vector(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """A GeoDataFrame, which keeps the geometry and the CRS. Only a shapefile can be in a code page."""
    geopandas = require("geopandas", f"reading {path.suffix} files")
    options = {"encoding": encoding} if encoding and path.suffix.lower() == ".shp" else {}
    with reading(path.suffix):
        name = _choose(list(geopandas.list_layers(path)["name"]), layer)
        return numbered(geopandas.read_file(path, layer=name, **options))


def numbered(table: pd.DataFrame) -> pd.DataFrame:
    """Tidy names, and rows counted from one as messages count them."""
    return table.rename(columns=lambda name: tidy(str(name))).set_axis(pd.RangeIndex(1, len(table) + 1))
