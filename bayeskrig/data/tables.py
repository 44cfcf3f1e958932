"""The place of a table's rows: its geometry or its columns, and the CRS that it carries.

A table carries a CRS in its geometry, in `attrs["crs"]` or in a column `crs`. Beside that, `attrs["coords"]`
names the columns that are in it, `attrs["bounds"]` holds their box, and `attrs["degrees"]` names any columns
of longitude and latitude.
"""

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError, warn
from bayeskrig.data.columns import find, listing, matrix, numbers, rows
from bayeskrig.data.coordinates import off_the_globe
from bayeskrig.data.crs import as_text, describe, east_first, from_attribute, is_geographic, project, same

# The column that holds the polygons, as well-known text, of the rows that are means over one.
POLYGON = "(polygon)"
_PLACE = ("crs", "coords", "bounds", "degrees", "degrees_crs")
# Columns repeat a geometry to within this share of its extent, as they do after rounding.
_ROUNDING = 1e-4


def stated_crs(table: pd.DataFrame) -> Any:
    """The CRS that a table carries, whichever columns are in it."""
    if (points := geometry_of(table)) is not None:
        return points.crs
    if stated := from_attribute(table.attrs.get("crs")):
        return stated
    if "crs" in table.columns and pd.api.types.is_string_dtype(table["crs"]):
        texts = (text for text in table["crs"].dropna().unique()[:10] if ":" in text or "[" in text)
        found = set(filter(None, map(as_text, texts)))
        if len(found) > 1:
            raise InputError(f"column 'crs' names several systems, {listing(sorted(found))}. Project to one.")
        return next(iter(found), None)
    return None


def own_axes(table: pd.DataFrame) -> list[str]:
    """The columns that a raster or an array has as x and y."""
    axes = np.atleast_1d(table.attrs.get("coords", [])).tolist()[:2]
    return axes if len(axes) == 2 and set(axes) <= set(table.columns) else []


def with_bounds(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with the box by which it shows later whether its coordinates have been converted."""
    if (axes := own_axes(table)) and all(table[name].dtype.kind in "iuf" for name in axes):
        table.attrs["bounds"] = [[float(table[name].min()), float(table[name].max())] for name in axes]
    return table


def with_degrees_placed(table: pd.DataFrame, coords: Sequence[str], crs: str | None) -> pd.DataFrame:
    """CF's longitudes and latitudes need no grid mapping. If they stand for `coords`, they are on WGS 84."""
    degrees, given = table.attrs.get("degrees", []), set(find(coords[:2], table.columns).values())
    usable = crs and degrees and set(degrees) <= set(table.columns) and stated_crs(table) is None
    if usable and (not given or (given == set(degrees) and not is_geographic(crs))):
        table.attrs |= {"crs": "EPSG:4326", "coords": degrees}
    return table


def geometry_crs(table: pd.DataFrame, coords: Sequence[str]) -> Any:
    """The CRS that a table carries for these coordinates. One that they are not in draws a warning."""
    if (stated := stated_crs(table)) is None or not coords:
        return None
    crs, headers = crs_of(table, coords)
    given = list(find(coords[:2], table.columns).values())
    if crs is not None and given and given != headers and (is_geographic(crs) or east_first(given) == given):
        warn(
            f"the data's CRS, {describe(crs)}, was not used, because it needs the eastward coordinate first. "
            f"Give coords={(*headers, *coords[2:])}."
        )
        return None
    if crs is None and len(given) == 2:
        warn(
            f"the data have the CRS {describe(stated)}, but the columns {listing(given)} are not their "
            "coordinates in it, so the model has none. Give crs= for those columns."
        )
    return crs


def crs_of(table: pd.DataFrame, coords: Sequence[str]) -> tuple[Any, list[Any]]:
    """The CRS in which a table holds the first two coordinates, and their columns, east first.

    If it has no such columns, they are its own axes, or none if its geometry is to supply them.
    """
    headers = east_first(list(find(coords[:2], table.columns).values()))
    crs, points, axes = stated_crs(table), geometry_of(table), own_axes(table)
    if points is not None and not headers:
        return crs, []
    if len(coords) < 2 or len(headers := headers or axes) < 2 or crs is None:
        return None, headers
    if points is not None:
        found = [pair for pair in (headers, headers[::-1]) if _on_geometry(matrix(table, pair), points)]
        return (crs, found[0]) if found else (None, headers)
    if set(headers) != set(axes) and set(headers) == set(table.attrs.get("degrees", ())):
        return table.attrs.get("degrees_crs") or as_text(crs, geodetic=True), table.attrs["degrees"]
    if axes and set(headers) != set(axes):
        return None, headers
    return crs if _plausible(matrix(table, axes or headers), crs, table) else None, axes or headers


def _on_geometry(pair: Floats, geometry: Any) -> bool:
    """Whether each row's coordinates lie in the box round its geometry, as a point's or a centroid's do."""
    low, high = np.split(geometry.bounds.to_numpy(), 2, axis=1)
    known = np.isfinite(pair + low).all(axis=1)
    if not known.any():
        return False
    slack = _ROUNDING * (high[known].max(axis=0) - low[known].min(axis=0)).max() + 1e-7 * np.abs(low)
    return bool(((low - slack <= pair) & (pair <= high + slack))[known].all())


def _plausible(pair: Floats, crs: Any, table: pd.DataFrame) -> bool:
    """pandas keeps `attrs` when a column is converted, so a CRS there may be stale."""
    pair = pair[np.isfinite(pair).all(axis=1)]
    if is_geographic(crs):
        return not (len(pair) and off_the_globe(pair).any(axis=1).mean() > 0.5)
    if "bounds" not in table.attrs or not len(pair):
        return True
    low, high = np.transpose(table.attrs["bounds"])
    return bool((np.abs(pair - (low + high) / 2) <= (high - low).max() + 1e-9).all(axis=1).any())


def with_coordinates(
    table: pd.DataFrame, coords: Sequence[str], crs: str | None, polygons: bool = False
) -> pd.DataFrame:
    """The table with its coordinates as the columns `coords`, projected to `crs` from any that it carries.

    If it lacks those columns, its points or its own axes supply them. With `polygons`, a row that has a
    polygon and no coordinates gets its centroid, and the polygon in the column `POLYGON`.
    """
    table = _located(table, coords, crs) if coords else table
    if (shapes := geometry_of(table)) is None or not (found := find(coords[:2], table.columns)):
        return table
    kinds = shapes.geom_type
    other = (kinds.notna() & (kinds != "Point") & table[[*found.values()]].isna().all(axis=1)).to_numpy()
    if not other.any():
        return table
    if (bad := other & ~(kinds.isin(["Polygon", "MultiPolygon"]).to_numpy() & polygons)).any():
        way = " and polygons. Use a buffer" if polygons else ". Use centroids, or predict for means"
        raise InputError(
            f"the geometry is a {kinds[bad].iloc[0]} in {rows(table, bad)}, but this takes points{way}."
        )
    if len(coords) != 2:
        raise InputError(f"the polygons in {rows(table, other)} need two coordinates, but coords={coords}.")
    shapely = require("shapely", "reading polygons")
    shapes = (shapes if crs is None or shapes.crs is None else shapes.to_crs(crs)).to_numpy()
    if (bad := other & shapely.is_empty(shapes)).any():
        raise InputError(f"the polygon is empty in {rows(table, bad)}, so it has no mean. Leave it out.")
    if (bad := other & ~shapely.is_valid(shapes)).any():
        reason = shapely.is_valid_reason(shapes[bad][0])
        raise InputError(f"the polygon is invalid in {rows(table, bad)}: {reason}. Use make_valid() on it.")
    shapes = np.where(other, shapely.normalize(shapes), None)
    table = table.assign(**{POLYGON: shapely.to_wkt(shapes, -1, output_dimension=2)})
    for name, axis in zip(east_first(coords), (shapely.get_x, shapely.get_y), strict=True):
        if name in found:
            table[found[name]] = np.where(other, axis(shapely.centroid(shapes)), numbers(table[found[name]]))
    return table


def _located(table: pd.DataFrame, coords: Sequence[str], crs: str | None) -> pd.DataFrame:
    own, headers = crs_of(table, coords)
    points, found = geometry_of(table), find(coords[:2], table.columns)
    if points is not None and not found:
        return _from_points(table, points, coords, crs)
    moves = own is not None and crs is not None and not same(own, crs)
    if own is None and crs is not None and len(found) == 2:
        _warn_of_other_place(table, headers, crs)
    if len(headers) < 2 or not (moves or (not found and len(coords) > 1)):
        return table
    pair = project(matrix(table, headers), own, crs) if moves else matrix(table, headers)
    names = headers if found else east_first(coords[:2])
    table = table.assign(**dict(zip(names, pair.T, strict=True)))
    if points is not None:
        return table.to_crs(crs)
    kept = {key: value for key, value in table.attrs.items() if key not in _PLACE}
    table.attrs = kept | {"crs": crs or own, "coords": list(names)}
    return table


def _warn_of_other_place(table: pd.DataFrame, headers: list[Any], crs: str) -> None:
    """The columns are taken to be in the model's CRS, which the table's own may confirm or contradict."""
    stated, points = stated_crs(table), geometry_of(table)
    if stated is None or same(stated, crs):
        return
    if points is not None and _on_geometry(matrix(table, headers), points.to_crs(crs)):
        return
    if points is None and (axes := own_axes(table)) and set(axes) != set(headers):
        return
    warn(
        f"the table has the CRS {describe(stated)}, but its columns {listing(headers)} are not in it, so "
        f"they were taken to be in {describe(crs)}. If they are not, correct them or the table's CRS."
    )


def _from_points(table: pd.DataFrame, points: Any, coords: Sequence[str], crs: str | None) -> pd.DataFrame:
    """A row of any other shape gets NaN."""
    if crs is not None and points.crs is not None:
        table = table.to_crs(crs)
        points = geometry_of(table)
    points = points.where(points.geom_type == "Point")
    named = zip(east_first(coords), "xyz", strict=False)
    axes = {name: axis for name, axis in named if not find([name], table.columns)}
    return table.assign(**{name: getattr(points, axis).to_numpy() for name, axis in axes.items()})


def geometry_of(table: pd.DataFrame) -> Any:
    """A GeoDataFrame's active geometry, and None for any other table."""
    name = getattr(table, "active_geometry_name", None)
    return table[name] if isinstance(name, str) and name in table.columns else None


def require(module: str, purpose: str) -> ModuleType:
    """Import a library of the `gis` extra, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module}. Install the extra: bayeskrig[gis].") from error
