"""Rasters, which GDAL reads: their bands on their grid, or under a table's sites."""

import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.core import memory
from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError, warn
from bayeskrig.data import cf
from bayeskrig.data.columns import find, listing, matrix, pick, rows
from bayeskrig.data.crs import as_text, describe, east_first, is_geographic, project
from bayeskrig.data.io.reading.binary import reading
from bayeskrig.data.io.reading.layout import tidy
from bayeskrig.data.tables import geometry_crs, require, with_coordinates

# GDAL's drivers, by a file's extension or, where tables and other grids share that, by how it starts.
_SUFFIXES = {
    ".tif": "GTiff",
    ".tiff": "GTiff",
    ".img": "HFA",
    ".bil": "EHdr",
    ".flt": "EHdr",
    ".sdat": "SAGA",
}
_STARTS = {
    rb"(?i)\s*n(cols|rows)\s+\d+\s": "AAIGrid",
    rb"north:\s*[-\d]": "GRASSASCIIGrid",
    rb"DSAA\s": "GSAG",
    rb"DSBB": "GSBG",
    rb"DSRB": "GS7BG",
}


def driver_of(path: Path) -> str | None:
    """None if the file is no raster."""
    try:
        with path.expanduser().open("rb") as file:
            start = file.read(100)
    except OSError:  # Its reader will say why.
        start = b"ncols 1 " * (path.suffix.lower() == ".asc")
    known = (driver for pattern, driver in _STARTS.items() if re.match(pattern, start))
    return _SUFFIXES.get(path.suffix.lower()) or next(known, None)


def read_raster(path: Path, codes: Collection[float] = ()) -> xr.Dataset:
    """A variable for each band, over the centres `x` and `y` of the cells."""
    with _opened(path) as raster:
        bands, place = _bands(raster, path, codes), raster.transform
        across, down = np.arange(raster.width) + 0.5, np.arange(raster.height) + 0.5
        crs = _crs(raster)
    coords: dict[str, Any] = {"y": place.f + place.e * down, "x": place.c + place.a * across}
    if place.b or place.d:  # The grid is rotated.
        bands, dims = bands.rename(y="row", x="column"), ("row", "column")
        coords["x"] = dims, place.a * across + place.b * down[:, None] + place.c
        coords["y"] = dims, place.d * across + place.e * down[:, None] + place.f
    return bands.assign_coords(coords).assign_attrs(coords=["x", "y"], **({"crs": crs} if crs else {}))


def read_at(
    path: Path, sites: pd.DataFrame, coords: Sequence[str], crs: Any, codes: Collection[float]
) -> pd.DataFrame:
    """The sites, with the value of each band in the cell that holds each. Only that part is read."""
    crs = geometry_crs(sites, coords) if crs is None else crs
    located = pick(with_coordinates(sites, coords, crs), east_first(coords[:2]))
    with _opened(path) as raster:
        cell = _cells(raster, matrix(located, located.columns), crs)
        inside = ((cell >= 0) & (cell < raster.shape)).all(axis=1)
        if not inside.any():
            system = describe(own) if (own := _crs(raster)) else "no CRS"
            raise InputError(
                f"no site lies on the raster, which covers {tuple(raster.bounds)} in {system}. Check the "
                "order of the sites' coords, and give their crs."
            )
        index = cell[inside].astype(int)
        low, high = index.min(axis=0), index.max(axis=0) + 1
        bands = _bands(raster, path, codes, tuple(zip(low.tolist(), high.tolist(), strict=True)))
    if taken := find([str(name) for name in bands.data_vars], sites.columns):
        raise InputError(f"the sites have a column {listing(taken)} already, as the raster does. Drop it.")
    values = np.full((len(bands.data_vars), len(sites)), np.nan)
    values[:, inside] = [band.values[tuple((index - low).T)] for band in bands.data_vars.values()]
    if (absent := np.isnan(values).any(axis=0)).any():
        warn(f"{path.name} has no value at the sites in {rows(sites, absent)}, so they get NaN.")
    return sites.assign(**dict(zip(map(str, bands.data_vars), values, strict=True)))


def _cells(raster: Any, points: Floats, crs: Any) -> Floats:
    """The row and the column of each point. Sites without a CRS are taken to be in the raster's."""
    own = _crs(raster)
    x, y = (project(points, crs, own) if crs and own else points).T
    with np.errstate(invalid="ignore"):
        if own and is_geographic(own):
            west = min(raster.bounds.left, raster.bounds.right)
            x = np.where((west <= x) & (x < west + 360), x, (x - west) % 360 + west)
        a, b, c, d, e, f = (~raster.transform)[:6]
        return np.floor([d * x + e * y + f, a * x + b * y + c]).T


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    driver = driver_of(path)
    kind = {"GTiff": "GeoTIFF", "AAIGrid": "ESRI ASCII grid"}.get(str(driver), f"{driver} raster")
    rasterio = require("rasterio", f"reading this {kind}")
    # Text has more digits than GDAL's default of single precision.
    with reading(kind), rasterio.Env(AAIGRID_DATATYPE="Float64", GRASSASCIIGRID_DATATYPE="Float64"):
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            raster = rasterio.open(path, driver=driver)
        with raster:
            if raster.transform.is_identity and raster.crs is None:
                raise InputError("the image does not say where its cells lie. Georeference it in a GIS.")
            yield raster


def _crs(raster: Any) -> str | None:
    return as_text(raster.crs.to_wkt(version="WKT2_2019")) if raster.crs else None


def _bands(raster: Any, path: Path, codes: Collection[float], window: Any = None) -> xr.Dataset:
    """GDAL's mask covers a nodata value, a mask band and an alpha band."""
    kept = [k for k, colour in enumerate(raster.colorinterp) if colour.name != "alpha"]
    usual = [path.stem if len(kept) == 1 else f"band_{k + 1}" for k in kept]
    names = [tidy(raster.descriptions[k] or name) for k, name in zip(kept, usual, strict=True)]
    if len({*names, "x", "y"}) < len(names) + 2:
        names = [f"band_{k + 1}" for k in kept]
    cells = np.prod(np.ptp(window, axis=1) if window else raster.shape, dtype=float)
    memory.require(cells * (8 * len(kept) + 16), f"reading {cells:,.0f} cells", "Crop or coarsen the raster.")
    bands = {}
    for name, k in zip(names, kept, strict=True):
        stored = raster.read(k + 1, window=window, masked=True)
        attrs = {key: tag for key, tag in raster.tags(k + 1).items() if key in cf.MISSING}
        attrs |= {"scale_factor": raster.scales[k], "add_offset": raster.offsets[k]}
        band = cf.unpacked(xr.Dataset({"band": (("y", "x"), stored.data, attrs)}), codes)["band"]
        masked = np.ma.getmaskarray(stored)
        bands[name] = (("y", "x"), np.where(masked, np.nan, band.values) if masked.any() else band.values)
    return xr.Dataset(bands)
