"""Values at the centres of a regular grid, as a GeoTIFF."""

import warnings
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.errors import InputError
from bayeskrig.data.crs import describe, project
from bayeskrig.data.tables import require

# Files round their coordinates, so centres may be off the grid by this share of a cell.
_ROUNDING = 0.02
_MOST_CELLS_PER_POINT = 1000


class _Axis(NamedTuple):
    start: float
    step: float
    cell: Integers

    @property
    def size(self) -> int:
        return int(self.cell.max()) + 1


def geotiff_bytes(
    table: pd.DataFrame,
    axes: tuple[str, str],
    statistics: Sequence[Hashable],
    layers: Sequence[Hashable],
    crs: pyproj.CRS | None,
) -> bytes:
    """A north-up raster with a band for each statistic and each combination of the `layers` columns."""
    rasterio = require("rasterio", "writing a GeoTIFF")
    table = table[np.isfinite(table[list(axes)]).all(axis="columns")]
    x, y = _regular_axis(table[axes[0]]), _regular_axis(-table[axes[1]])
    if x.size * y.size > _MOST_CELLS_PER_POINT * len(table):
        raise _not_a_grid(f"{len(table)} points would lie scattered over {x.size} by {y.size} cells")
    bands = _bands(table, y.cell * x.size + x.cell, x.size * y.size, statistics, layers)
    transform = rasterio.Affine(x.step, 0, x.start - x.step / 2, 0, -y.step, y.step / 2 - y.start)
    shape = {"width": x.size, "height": y.size, "count": len(bands), "dtype": "float64"}
    place = {"crs": crs and crs.to_wkt(), "transform": transform}
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        # GDAL would put a CRS that the file's own keys cannot hold in a second file.
        rasterio.Env(GDAL_PAM_ENABLED="NO"),
        rasterio.MemoryFile() as memory,
    ):
        with memory.open(driver="GTiff", nodata=np.nan, compress="deflate", **shape, **place) as raster:
            raster.write(np.reshape(list(bands.values()), (-1, y.size, x.size)))
            raster.descriptions = tuple(bands)
        with memory.open() as raster:
            kept = raster.crs and raster.crs.to_wkt(version="WKT2_2019")
        if crs and not (kept and _agree(crs, kept, np.array([[x.start, -y.start]]), x.step)):
            raise InputError(f"a GeoTIFF cannot hold the CRS {describe(crs)}. Write .nc or .csv.")
        return memory.read()


def _agree(crs: pyproj.CRS, other: str, corner: Floats, step: float) -> bool:
    """Whether two systems put a point within half a cell of the same place."""
    return crs.is_engineering or np.allclose(project(corner, crs, other), corner, 0, step / 2)


def _regular_axis(column: pd.Series) -> _Axis:
    values, which = np.unique(column.to_numpy(float), return_inverse=True)
    if len(values) < 2:
        raise _not_a_grid(f"{column.name!r} has fewer than two values")
    gaps = np.diff(values)
    # Centres that were computed row by row differ in their last digits.
    usual = gaps[gaps > 1e-6 * gaps.max()]
    usual = usual[usual < 1.5 * usual.min()].mean()
    index = np.concatenate([[0], np.cumsum(np.rint(gaps / usual))]).astype(np.intp)
    step = (values[-1] - values[0]) / index[-1]
    if np.abs(values - values[0] - step * index).max() > _ROUNDING * step:
        raise _not_a_grid(f"the values of {column.name!r} are not evenly spaced")
    return _Axis(values[0], step, index[which])


def _bands(
    table: pd.DataFrame, cell: Integers, size: int, statistics: Sequence[Hashable], layers: Sequence[Hashable]
) -> dict[str, np.ndarray]:
    labels = [table[name].astype(str).to_numpy() for name in layers] or [np.full(len(table), "")]
    bands = {}
    for label, rows in table.groupby(labels, sort=False).indices.items():
        if len(np.unique(cell[rows])) < len(rows):
            raise _not_a_grid("some cells are predicted more than once")
        for statistic in statistics:
            band = bands[" ".join([str(statistic), *np.atleast_1d(label)]).strip()] = np.full(size, np.nan)
            band[cell[rows]] = table[statistic].to_numpy()[rows]
    return bands


def _not_a_grid(reason: str) -> InputError:
    return InputError(
        f"a GeoTIFF needs a regular grid, but {reason}. Predict on bk.grid(...), or write .gpkg or .csv."
    )
