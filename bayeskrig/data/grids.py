"""Regular grids of prediction points."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
from scipy.spatial import ConvexHull, QhullError

from bayeskrig.core import memory
from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.data.columns import matrix, pick
from bayeskrig.data.coordinates import check_degrees, read_crs, unwrapped
from bayeskrig.data.crs import east_first, project, same
from bayeskrig.data.io.reading import as_table, read_table
from bayeskrig.data.tables import geometry_crs, require, with_bounds, with_coordinates

_DEFAULT_CELLS = 10_000
_MOST_CELLS = 50_000_000
# An outline is projected in about this many straight pieces to a side.
_PIECES = 500
_LAYERS = 10


class _Region(NamedTuple):
    bounds: Floats  # the lower and the upper corner
    contains: Callable[[Floats], np.ndarray]


def grid(
    data: Any = None,
    *,
    coords: Sequence[str] = ("x", "y"),
    spacing: float | Sequence[float] | None = None,
    polygon: Any = None,
    crs: Any = None,
) -> pd.DataFrame:
    """Centres of the grid cells within the convex hull of the data's sites, or within a polygon.

    Parameters
    ----------
    data
        The sites, in any form that `Model` takes.
    coords
        The coordinate columns of `data`, and so of the result.
    spacing
        The size of a cell in the coordinates' units, one number or one for each coordinate. By default a
        round number that puts at least 10,000 cells in the bounding box. Cell edges are multiples of it.
    polygon
        In place of the hull: an array of vertices, a shapely geometry, a GeoDataFrame or a GIS file.
    crs
        The coordinates' CRS. A polygon that has another is projected to it, and with longitudes the hull
        takes the short way round the globe. The default is the one that the data or the polygon carry.

    Returns
    -------
    pandas.DataFrame
        A row for each cell, with any CRS in `attrs["crs"]`.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> bk.grid(polygon=[(0, 0), (2, 0), (2, 1), (0, 1)], spacing=1).to_numpy().tolist()
    [[0.5, 0.5], [1.5, 0.5]]
    """
    if data is None and polygon is None:
        raise InputError("a grid needs an extent. Give data, whose hull it covers, or polygon=.")
    names = [coords] if isinstance(coords, str) else list(coords)
    table = None if data is None else as_table(data)
    polygon = read_table(polygon) if isinstance(polygon, str | PathLike) else polygon
    crs = geometry_crs(table, names) if crs is None and table is not None else crs
    crs, geographic = read_crs(getattr(polygon, "crs", None) if crs is None else crs)
    if polygon is not None and len(names) != 2:
        raise InputError(f"a polygon has two coordinates, but coords={names}. Give the names of x and y.")
    if polygon is None:
        region = (_hull_on_globe if geographic else _hull)(_sites(table, names, crs, geographic))
    else:
        region = _polygon(polygon, crs, geographic)
    centres = _lattice(region.bounds, spacing)
    if geographic:
        centres = centres[(np.abs(centres[:, 1]) <= 90) & (centres[:, 0] < centres[0, 0] + 360 - 1e-9)]
    order = east_first(names) if hasattr(polygon, "__geo_interface__") else names
    result = pd.DataFrame(centres[region.contains(centres)], columns=order)[names]
    if result.empty:
        raise InputError(f"no cell's centre lies in the region with spacing={spacing}. Give a smaller one.")
    result.attrs = {} if crs is None else {"crs": crs, "coords": east_first(names[:2])}
    return with_bounds(result)


def _sites(table: pd.DataFrame, names: list[str], crs: str | None, geographic: bool) -> Floats:
    sites = matrix(table := pick(with_coordinates(table, names, crs), names), names)
    if geographic:
        check_degrees(sites, table, tuple(names), crs)
    sites = sites[np.isfinite(sites).all(axis=1)]
    if not len(sites):
        raise InputError(f"the data have no row with finite {names}, so they have no hull. Give polygon=.")
    return sites


def _hull_on_globe(sites: Floats) -> _Region:
    """The hull in degrees, the short way round, or that on a polar map if the sites surround a pole."""
    west = 0.0 if sites[:, 0].max() > 180 else -180.0
    sites = np.column_stack([unwrapped(sites[:, 0]), sites[:, 1:]])
    latitudes = sites[:, 1]
    surround = np.ptp(sites[:, 0]) > 180 or np.abs(latitudes).max() == 90
    if not surround or np.abs(np.sign(latitudes).sum()) < len(sites):
        return _hull(sites)
    pole = 90 * np.sign(latitudes[0])

    def mapped(points: Floats) -> Floats:
        radius, angle = np.abs(pole - points[:, 1]), np.radians(points[:, 0])
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2:]])

    bounds, cap = np.array([sites.min(axis=0), sites.max(axis=0)]), _hull(mapped(sites))
    bounds[:, 0], bounds[int(pole > 0), 1] = (west, west + 360), pole
    return _Region(bounds, lambda points: cap.contains(mapped(points)))


def _hull(sites: Floats) -> _Region:
    bounds = np.array([sites.min(axis=0), sites.max(axis=0)])
    flat = InputError("the sites lie on a line or at one place, so their hull is empty. Give polygon=.")
    if (bounds[0] == bounds[1]).any():
        raise flat
    if sites.shape[1] == 1:
        return _Region(bounds, lambda points: ((bounds[0] <= points) & (points <= bounds[1])).ravel())
    extent = bounds[1] - bounds[0]
    try:
        faces = ConvexHull((sites - bounds[0]) / extent).equations
    except QhullError:
        raise flat from None

    def contains(points: Floats) -> np.ndarray:
        scaled, inside = (points - bounds[0]) / extent, np.ones(len(points), bool)
        for face in faces:
            inside &= scaled @ face[:-1] + face[-1] <= 1e-12
        return inside

    return _Region(bounds, contains)


def _polygon(polygon: Any, crs: str | None, geographic: bool) -> _Region:
    """Cells are tested in the polygon's own CRS, in which its edges are straight."""
    if not hasattr(polygon, "__geo_interface__"):
        return _ring(polygon, geographic)
    shapely, own = require("shapely", "a grid over a GIS polygon"), getattr(polygon, "crs", None) or crs
    if hasattr(polygon, "union_all"):
        polygon = polygon.make_valid().union_all()
    if not polygon.area > 0:
        raise InputError(f"polygon is a {polygon.geom_type} with no area. Give polygons, or points as data.")
    bounds, moves = np.reshape(polygon.bounds, (2, 2)), own is not None and not same(own, crs)
    west = bounds[0, 0] if own is not None and pyproj.CRS(own).is_geographic else None

    def contains(points: Floats) -> np.ndarray:
        x, y = (project(points, crs, own) if moves else points).T
        return shapely.intersects_xy(polygon, x if west is None else x - 360 * np.floor((x - west) / 360), y)

    if not (moves or geographic):
        return _Region(bounds, contains)
    outline = shapely.get_coordinates(shapely.segmentize(polygon, np.ptp(bounds, axis=0).max() / _PIECES))
    outline = project(outline, own, crs)
    if not np.isfinite(outline).all():
        raise InputError(f"the polygon reaches beyond what crs={crs!r} can show. Check its own CRS.")
    if geographic:
        poles = np.array([[0.0, -90.0], [0.0, 90.0]])
        if west is None and len(inside := poles[contains(poles), 1]):
            outline = np.vstack([outline, *([(-180, latitude), (180, latitude)] for latitude in inside)])
        else:
            outline = np.column_stack([unwrapped(outline[:, 0]), outline[:, 1]])
    return _Region(np.array([outline.min(axis=0), outline.max(axis=0)]), contains)


def _ring(polygon: Any, geographic: bool) -> _Region:
    from matplotlib.path import Path

    try:
        vertices = np.asarray(polygon, float)
    except (TypeError, ValueError):
        vertices = np.empty(0)
    if vertices.shape[1:] != (2,) or len(vertices) < 3 or not np.isfinite(vertices).all():
        raise InputError("polygon must list three or more finite vertices as (x, y), or be a GIS polygon.")
    edges = np.abs(np.diff(vertices[:, 0], append=vertices[0, 0]))
    if geographic and ((edges > 180) & (edges < 360)).any():
        vertices = np.column_stack([unwrapped(vertices[:, 0]), vertices[:, 1]])
    return _Region(_hull(vertices).bounds, Path(vertices).contains_points)


def _lattice(bounds: Floats, spacing: float | Sequence[float] | None) -> Floats:
    """Centres of the cells that meet the bounding box, the first coordinate running fastest."""
    steps = _steps(bounds[1] - bounds[0], spacing)
    first, last = np.floor(bounds[0] / steps), np.ceil(bounds[1] / steps)
    if not (count := np.prod(last - first)) <= _MOST_CELLS:
        raise InputError(
            f"spacing={spacing} gives {count:.3g} cells, above the limit of {_MOST_CELLS:,}. It is in the "
            f"coordinates' own units, which span {(bounds[1] - bounds[0]).tolist()}."
        )
    memory.require(32 * count * len(steps), f"a grid of {count:,.0f} cells", "Give a wider spacing.")
    axes = [(np.arange(a, b) + 0.5) * step for a, b, step in zip(first, last, steps, strict=True)]
    return np.column_stack([mesh.ravel() for mesh in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])


def _round_step(extent: Floats, cells: float) -> float:
    exact = (extent.prod() / cells) ** (1 / len(extent))
    candidates = 10 ** np.floor(np.log10(exact)) * np.array([0.5, 1, 2, 2.5, 5])
    return float(candidates[candidates <= exact].max())


def _steps(extent: Floats, spacing: float | Sequence[float] | None) -> Floats:
    if spacing is None:
        steps = np.full(len(extent), _round_step(extent, _DEFAULT_CELLS))
        if len(extent) == 3 and (extent < 2 * steps).any():  # The depth is in another unit.
            steps[:2] = _round_step(extent[:2], _DEFAULT_CELLS / _LAYERS)
            steps[2] = _round_step(extent[2:], _LAYERS)
        return steps
    steps = np.atleast_1d(spacing)
    numeric = steps.dtype.kind in "iuf" and steps.shape in ((1,), extent.shape)
    if not (numeric and np.isfinite(steps).all() and (steps > 0).all()):
        raise InputError(f"spacing={spacing!r} must be a positive number, or one for each coordinate.")
    return np.broadcast_to(steps.astype(float), extent.shape)
