"""Predictions to files that spreadsheets and GIS programs open."""

import io
import os
import shutil
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from bayeskrig.core.errors import InputError
from bayeskrig.data import calendars, cf
from bayeskrig.data.coordinates import unwrapped
from bayeskrig.data.crs import describe, east_first
from bayeskrig.data.gridded import flatten, stacked_dims
from bayeskrig.data.io.geotiff import geotiff_bytes
from bayeskrig.data.io.netcdf import netcdf_bytes
from bayeskrig.data.regions.polygons import GEOMETRY, from_texts
from bayeskrig.data.regions.results import is_by_region
from bayeskrig.data.tables import require


def write_predictions(predictions: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> None:
    """Write what a fit's `predict` or `exceedance` returned, with its CRS. The extension picks the format.

    .csv and .gpkg hold one row for each point, time and response. .nc keeps the dimensions. .tif needs
    points on a regular grid, and holds one band for each statistic, time and response. .gpkg and .tif need
    the `gis` extra. Regions go into .gpkg as their polygons.
    An earlier file is replaced only once the new one is complete.

    Parameters
    ----------
    predictions
        A Dataset or a DataArray. If it has been reprojected, its grid mapping gives the CRS.
    path
        The file to write.

    Examples
    --------
    >>> import tempfile
    >>> import bayeskrig as bk
    >>> fit = bk.Model("log(zinc) ~ 1", bk.datasets.meuse(), coords=("x", "y"), crs="EPSG:28992").fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bk.write_predictions(fit.predict(bk.datasets.meuse_grid()), f"{folder}/zinc.csv")
    """
    suffix = check_destination(path)
    if isinstance(predictions, xr.DataArray):
        predictions = predictions.to_dataset(name=predictions.name or "value").assign_attrs(predictions.attrs)
    if not isinstance(predictions, xr.Dataset):
        raise InputError(f"predictions is a {type(predictions).__name__}. Give the Dataset from predict().")
    place = cf.georeference(predictions)
    plain = predictions.reset_index(stacked_dims(predictions)).drop_vars(cf.grid_mappings(predictions))
    plain = plain.assign_attrs(coords=_coordinate_names(plain, place))
    write_atomically(path, _WRITERS[suffix](plain, pyproj.CRS(place["crs"]) if "crs" in place else None))
    if suffix != ".csv":
        # GDAL would take an earlier file's CRS, statistics and overviews from these, and so deletes them too.
        for ending in (".aux.xml", ".ovr"):
            Path(f"{Path(path).expanduser()}{ending}").unlink(missing_ok=True)


def check_destination(path: str | PathLike[str], *inputs: Path | None) -> str:
    """The extension, if predictions can be written to this path without replacing a command's inputs."""
    if Path(path).resolve() in (one.resolve() for one in inputs if one):
        raise InputError(f"the result would replace the input '{path}'. Give --out another name.")
    if (suffix := Path(path).suffix.lower()) not in _WRITERS:
        raise InputError(f"cannot tell a format from '{path}'. End the name in one of {list(_WRITERS)}.")
    _target(path)
    return suffix


def write_csv(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a table without its index, so that a spreadsheet shows its text as text."""
    write_atomically(path, _csv_bytes(table))


def _csv_bytes(table: pd.DataFrame) -> bytes:
    table = table.copy()
    for name in table.select_dtypes(["object", "str", "category"]):
        table[name] = table[name].map(_inert)
    content = table.rename(columns=_inert).to_csv(index=False, lineterminator="\r\n")
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII does not need.
    return content.encode("ascii" if content.isascii() else "utf-8-sig")


def _inert(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _long_table(predictions: xr.Dataset) -> pd.DataFrame:
    """One row for each value, with its labels before its statistics."""
    unlabelled = [dim for dim in predictions.dims if dim not in predictions.coords]
    labels = [name for name in (*predictions.coords, *unlabelled) if name != "point"]
    table = flatten(predictions, [str(name) for name in predictions.variables])[0]
    table = table[[*labels, *predictions.data_vars]].infer_objects()
    for name in labels:
        if isinstance(kind := table[name].dtype, pd.PeriodDtype) and kind not in ("period[D]", "period[M]"):
            table[name] = table[name].dt.to_timestamp()  # Few programs read 2021Q2.
        if calendar := calendars.calendar_of(table[name]):
            table[name], table[_unused("calendar", table)] = table[name].astype("str"), calendar
    return table


def _unused(name: str, table: pd.DataFrame) -> str:
    taken = {str(column).lower() for column in table.columns}
    return next(one for k in range(len(taken) + 1) if (one := name + "_" * k).lower() not in taken)


def _coordinate_names(predictions: xr.Dataset, place: dict[str, Any]) -> list[str]:
    """East, north and any depth. Reprojecting may have renamed the first two."""
    named, known = np.atleast_1d(predictions.attrs.get("coords", [])).tolist(), set(predictions.coords)
    choices = (named[:2], place.get("coords", []), *cf.USUAL_AXES)
    found = next((list(names) for names in choices if names and set(names) <= known), [])
    return east_first([*found, *(name for name in named[2:] if name in known)])


def _has_polygons(predictions: xr.Dataset) -> bool:
    return is_by_region(predictions) and GEOMETRY in predictions.coords


def _map_axes(predictions: xr.Dataset) -> list[str]:
    if is_by_region(predictions):
        raise InputError(
            "predictions by region go into .csv or .nc, or into .gpkg if they have polygons. For those, "
            "fit or predict with a GeoDataFrame."
        )
    if len(names := predictions.attrs["coords"]) < 2:
        raise InputError(
            f"a map needs two coordinates, but the predictions name {names or 'none'}. Write .csv or .nc, or "
            "set predictions.attrs['coords'] to the names of x and y."
        )
    return names


def _csv(predictions: xr.Dataset, crs: pyproj.CRS | None) -> bytes:
    if _has_polygons(predictions):  # They would overflow a spreadsheet's cells.
        predictions, crs = predictions.drop_vars(GEOMETRY), None
    table = _long_table(predictions)
    if crs is not None:  # A spreadsheet would take PROJ's leading + for a formula.
        table[_unused("crs", table)] = crs.to_wkt() if (text := crs.to_string()).startswith("+") else text
    return _csv_bytes(table)


def _geotiff(predictions: xr.Dataset, crs: pyproj.CRS | None) -> bytes:
    x, y, *depth = _map_axes(predictions)
    table = _long_table(predictions)
    if crs is not None and crs.is_geographic:
        table[x] = unwrapped(table[x].to_numpy(float))
    spatial = {"point", *predictions[x].dims, *predictions[y].dims}
    layers = [name for name in predictions.dims if name not in spatial]
    layers += [name for name in (*depth, predictions.attrs.get("time")) if name in table]
    return geotiff_bytes(table, (x, y), list(predictions.data_vars), list(dict.fromkeys(layers)), crs)


def _geopackage(predictions: xr.Dataset, crs: pyproj.CRS | None) -> bytes:
    geopandas = require("geopandas", "writing a GeoPackage")
    table = _long_table(predictions)
    if _has_polygons(predictions):
        points = from_texts(table.pop(GEOMETRY), "writing polygons")
    else:
        points = geopandas.points_from_xy(*(table[name] for name in _map_axes(predictions)))
    for name, column in dict(table.items()).items():
        if isinstance(column.dtype, pd.PeriodDtype):
            table[name] = column.dt.to_timestamp()
        elif isinstance(column.dtype, pd.DatetimeTZDtype):
            table[name] = column.dt.tz_convert("UTC")
        elif column.dtype.kind == "m":
            table[name] = column.astype("str")
        if name not in predictions.data_vars:  # SQLite takes no notice of case.
            table = table.rename(columns={name: _unused(str(name), table.drop(columns=name))})
    shape, buffer = _unused("geometry", table), io.BytesIO()
    layer = geopandas.GeoDataFrame(table.assign(**{shape: points}), geometry=shape, crs=crs)
    options = {"FID": _unused("fid", table), "GEOMETRY_NAME": _unused("geom", table)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            layer.to_file(buffer, driver="GPKG", layer="predictions", **options)
        except pyproj.exceptions.CRSError:
            raise InputError(
                f"a GeoPackage cannot hold the CRS {describe(crs)}. Write .nc or .csv."
            ) from None
    return buffer.getvalue()


_WRITERS: dict[str, Callable[[xr.Dataset, pyproj.CRS | None], bytes | memoryview]] = {
    ".csv": _csv,
    ".nc": netcdf_bytes,
    ".tif": _geotiff,
    ".tiff": _geotiff,
    ".gpkg": _geopackage,
}


def _target(path: str | PathLike[str]) -> Path:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write '{path}': there is no folder '{target.parent}'. Create it first.")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write '{path}': it is a folder or a device. Give the name of a file.")
    return target


def write_atomically(path: str | PathLike[str], content: bytes | memoryview) -> None:
    """Write beside `path` and rename, so that a crash or a full disk leaves the earlier file whole.

    Callers build the content in memory, because HDF5 and GDAL do not report every failed write.
    """
    target = _target(path)
    partial = target.with_name(f".{uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
