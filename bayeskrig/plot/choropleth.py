"""Predictions by region: coloured polygons or, without any, the regions in rank order."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.core.errors import InputError
from bayeskrig.data.crs import is_geographic
from bayeskrig.data.regions.polygons import GEOMETRY, from_texts
from bayeskrig.data.tables import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

# Beyond this many regions, their names would overlap and their borders would hide their colours.
_MOST_NAMED, _MOST_OUTLINED = 60, 2000


def check_one_each(values: xr.DataArray, region: xr.DataArray) -> None:
    """Refuse values that would paint over each other."""
    columns = {"region": region, GEOMETRY: values[GEOMETRY], "value": values}
    table = pd.DataFrame({name: flat(one, values) for name, one in columns.items()}).dropna()
    table = table[table[GEOMETRY] != ""].drop_duplicates([GEOMETRY, "value"])
    for label in table["region"][table[GEOMETRY].duplicated()][:1]:
        raise InputError(f"the region {label!r} has several values, but a map shows one. Choose its row.")


def flat(part: xr.DataArray, values: xr.DataArray) -> np.ndarray:
    """A coordinate's entry for each of the values, in their order."""
    return part.variable.set_dims(dict(values.sizes)).values.ravel()


def choropleth(ax: "Axes", values: xr.DataArray, crs: Any, **style: Any) -> Any:
    """Fill each polygon with its value's colour, and grey if it has none. Returns the collection."""
    from matplotlib import cbook, colormaps
    from matplotlib.collections import PathCollection

    shapely = require("shapely", "drawing polygons")
    shapes = from_texts(flat(values[GEOMETRY], values), "drawing polygons")
    known = ~shapely.is_missing(shapes)
    shapes, numbers = shapely.orient_polygons(shapes[known]), values.values.ravel()[known]
    limits = [style.pop(end, None) for end in ("vmin", "vmax")]
    style["cmap"] = colormaps.get_cmap(style["cmap"]).with_extremes(bad="0.85")
    outline: dict[str, Any] = {"edgecolor": "white", "linewidth": 0.3 * (len(shapes) <= _MOST_OUTLINED)}
    paths = [_path(shapely, shape) for shape in shapes]
    drawn = PathCollection(paths, array=numbers, **outline | cbook.normalize_kwargs(style, PathCollection))
    drawn.set_clim(*limits)
    ax.add_collection(drawn)
    west, south, east, north = shapely.total_bounds(shapes)
    ax.update_datalim([(west, south), (east, north)])
    ax.autoscale_view()
    # A degree of longitude is shorter than one of latitude.
    ax.set_aspect(1 / np.cos(np.radians((south + north) / 2)) if crs and is_geographic(crs) else 1.0)
    ax.set_axis_off()
    return drawn


def _path(shapely: Any, shape: Any) -> "Path":
    """Holes run the other way round, and so stay empty."""
    from matplotlib.path import Path

    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shape)))
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))


def ranked(ax: "Axes", names: np.ndarray, numbers: np.ndarray, ends: list[np.ndarray], **style: Any) -> None:
    """A dot for each region from the lowest up, with any interval."""
    order = np.argsort(numbers)[: np.count_nonzero(~np.isnan(numbers))]
    place = np.arange(len(order))
    (dots,) = ax.plot(place, numbers[order], ".", **style)
    if ends:
        ax.vlines(place, ends[0][order], ends[1][order], color=dots.get_color(), alpha=0.4)
    if len(order) <= _MOST_NAMED:
        ax.set_xticks(place, map(str, names[order]), rotation=90, fontsize="x-small", parse_math=False)
