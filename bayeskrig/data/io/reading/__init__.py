"""Tables from files, as people really save them, and from other libraries' frames and arrays."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.core.errors import InputError, warn
from bayeskrig.data.coordinates import read_crs
from bayeskrig.data.gridded import as_dataset, flatten
from bayeskrig.data.io.reading import binary, rasters
from bayeskrig.data.io.reading.cells import ReadOptions, parse_cells
from bayeskrig.data.io.reading.layout import find_table, read_rows
from bayeskrig.data.io.reading.typed import mark_missing, respell
from bayeskrig.data.tables import own_axes

__all__ = ["ReadOptions", "as_grid", "as_table", "is_raster", "load_table", "naming", "read_table"]

_PARQUET_SUFFIXES = {".parquet", ".pq", ".geoparquet"}
NETCDF_SUFFIXES = {".nc", ".nc4", ".cdf", ".netcdf"}
_VECTOR_SUFFIXES = {".gpkg", ".geojson", ".json", ".shp", ".fgb"}
_SHEET_SUFFIXES = {".xlsx", ".xlsm"}


def read_table(
    path: str | PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Collection[str | float] = (),
    text: Collection[str] = (),
    at: Any = None,
    coords: Sequence[str] = ("x", "y"),
    crs: Any = None,
) -> pd.DataFrame:
    """Read CSV, TSV, GSLIB, xlsx, Parquet or netCDF, or with the `gis` extra a raster or a vector format.

    The encoding, separator, header row, decimal mark and date order are found from the file. Where it
    leaves one open, the message names the cell and the keyword that settles it.

    Parameters
    ----------
    path
        The file. Its extension tells the format.
    sheet
        The sheet of a workbook, the layer of a GIS file or the group of a netCDF file. The default is the
        first that holds a table.
    encoding
        The code page, such as "cp1250", of text in a file that does not state its own.
    decimal
        "." or ",".
    dayfirst
        Whether 01/02/2024 is the first of February.
    missing
        Further spellings of a missing value, such as `[-9999, "n.d."]`.
    text
        Columns to keep as text, such as station codes.
    at
        For a raster: sites, in any form that `Model` takes. The result is then their table, with the value
        of each band in the cell that holds each site.
    coords, crs
        The coordinate columns of `at`, and their CRS if the sites carry none and it is not the raster's.

    Returns
    -------
    pandas.DataFrame
        It carries the file's CRS, in its geometry or in `attrs["crs"]`. A raster gives a row for each cell,
        with the columns `x`, `y` and its bands.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bayeskrig as bk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "soil.csv")).write_text("x;y;ph\\n1;2;6,5\\n3;4;n.d.\\n")
    ...     bk.read_table(path, missing=["n.d."])["ph"].tolist()
    [6.5, nan]
    """
    if at is None and crs is not None:
        raise InputError("crs= is that of the sites in at=. To give a table its CRS, pass crs= to bk.Model.")
    options = ReadOptions(sheet, encoding, decimal, dayfirst, missing, text, deferred=False)
    table = load_table(path, options) if at is None else _read_at(path, as_table(at), coords, crs, options)
    return table.reset_index(drop=True) if table.attrs.pop("from_file", None) else table


def load_table(path: str | PathLike[str], options: ReadOptions | None = None) -> pd.DataFrame:
    """`read_table` for a model: rows keep their numbers in the file, and by default errors are deferred."""
    with naming(path) as file:
        table = _read(file, options := options or ReadOptions())
        numeric = table.select_dtypes(["integer", "floating"], exclude="timedelta")
        axes = own_axes(table) if is_raster(file) else []
        table = mark_missing(table, options.codes, [name for name in numeric if name not in axes])
    for name, message in table.attrs.get("unread", {}).items():
        table.attrs["unread"][name] = _named(file, message)
    table.attrs["from_file"] = True
    return table


def _named(file: Path, message: str) -> str:
    hint = " The keywords are those of bk.read_table." if re.search(r"[Gg]ive .*\w=", message) else ""
    return f"{file.name}: {message}{hint}"


@contextmanager
def naming(path: str | PathLike[str]) -> Iterator[Path]:
    """The file, whose name then starts every message."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"path is a {type(path).__name__}, but must be the name of a file.")
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"there is no file '{file}'. Relative paths start from '{Path.cwd()}'.")
    try:
        yield file
    except InputError as error:
        raise InputError(_named(file, str(error))) from error.__cause__
    except OSError as error:
        raise InputError(f"'{file}' cannot be read: {error.strerror or error}.") from error


def _read(path: Path, options: ReadOptions) -> pd.DataFrame:
    suffix, sheet, encoding = path.suffix.lower(), options.sheet, options.encoding
    if suffix in NETCDF_SUFFIXES:
        return respell(binary.read_netcdf(path, sheet, encoding, options.codes), options)
    if suffix in _VECTOR_SUFFIXES:
        return respell(binary.read_vector(path, sheet, encoding), options)
    if suffix in _SHEET_SUFFIXES:
        return parse_cells(find_table(binary.read_sheet(path, sheet, options.decimal)), options, ".")
    if sheet is not None:
        warn(f"{path.name} holds just one table, so sheet={sheet!r} has no effect.")
    if suffix in _PARQUET_SUFFIXES:
        return respell(binary.read_parquet(path, encoding), options)
    if is_raster(path):
        return respell(binary.numbered(flatten(rasters.read_raster(path, options.codes))[0]), options)
    rows, separator = read_rows(path, encoding)
    return parse_cells(find_table(rows), options, usual_decimal=None if separator == ";" else ".")


def _read_at(
    path: str | PathLike[str], sites: pd.DataFrame, coords: Sequence[str], crs: object, options: ReadOptions
) -> pd.DataFrame:
    if not is_raster(path):
        raise InputError(f"at= reads the cells of a raster, such as a GeoTIFF, but '{path}' is none.")
    if isinstance(coords, str) or len(coords) < 2:
        raise InputError(f"a raster has two coordinates, but coords={coords!r}. Give the names of x and y.")
    with naming(path) as file:
        table = rasters.read_at(file, sites, list(coords), read_crs(crs)[0], options.codes)
        bands = list(table.columns[sites.shape[1] :])
        table = mark_missing(table, options.codes, bands)
        return table.assign(**respell(pd.DataFrame(table[bands]), options))


def is_raster(data: object) -> bool:
    return isinstance(data, str | PathLike) and rasters.driver_of(Path(data)) is not None


def as_grid(data: Any) -> xr.Dataset | None:
    """A Dataset from an xarray object or the path of a raster, and None from anything else."""
    if is_raster(data):
        with naming(data) as file:
            return rasters.read_raster(file)
    return as_dataset(data) if isinstance(data, xr.Dataset | xr.DataArray) else None


def as_table(data: Any) -> pd.DataFrame:
    """A private DataFrame from any data frame, a Dataset, a DataArray, a dict of columns or a path.

    Named levels of the index become columns. A GeoDataFrame stays one, until `with_coordinates` reads it.
    """
    if isinstance(data, str | PathLike):
        data = load_table(data)
    if isinstance(data, xr.Dataset | xr.DataArray):
        return flatten(as_dataset(data))[0]
    table = data.copy() if isinstance(data, pd.DataFrame) else _to_pandas(data)
    if isinstance(table.columns, pd.MultiIndex):
        table.columns = ["_".join(str(part) for part in parts if part != "") for parts in table.columns]
    for name in table.index.names:
        if name is not None and name not in table.columns:
            table[name] = table.index.get_level_values(name)
    # `read_table` gives times in UTC, and notes the zone that the file had.
    for name, zone in table.attrs.pop("zones", {}).items():
        if name in table.columns and table[name].dtype.kind == "M" and table[name].dt.tz is None:
            table[name] = table[name].dt.tz_localize("UTC").dt.tz_convert(zone)
    if table.index.nlevels > 1:
        table.attrs["dims"] = {name: [name] for name in table.index.names if name is not None}
    return table.rename_axis([None] * table.index.nlevels)


def _to_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series) and hasattr(data, "geometry"):
        return data.to_frame("geometry").copy()
    if isinstance(data, pd.Series) and any(data.index.names):
        return data.to_frame("value" if data.name is None else data.name).copy()
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data.ravel())
        except ValueError as error:
            raise InputError(f"the columns do not make a table: {error}.") from None
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if isinstance(frame, nw.DataFrame):
        if not frame.implementation.is_pandas_like():
            # Unlike an Enum's, the order of these levels is an accident of the rows.
            frame = frame.with_columns(nw.selectors.categorical().cast(nw.String))
        return frame.to_pandas().copy()
    if hasattr(data, "to_pandas") and isinstance(table := data.to_pandas(), pd.DataFrame):
        return table.copy()
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}".removeprefix("builtins.")
    raise InputError(
        f"the data must be a DataFrame (pandas, polars or the like), a GeoDataFrame, an xarray Dataset or "
        f"a path, not {kind}. Put the values in a table with named columns."
    )
