"""The polygons of regions, and which of them touch."""

from typing import Any

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Integers
from bayeskrig.data.crs import as_text
from bayeskrig.data.tables import geometry_of, require

# The name of the polygons, as well-known text, among the coordinates of a prediction.
GEOMETRY = "geometry"
# Borders nearer than this share of the map's extent touch, as they would but for rounding.
_ROUNDING = 1e-9
# A gap below this share of a typical region's width, 10 m in 10 km, comes from digitising.
_SLIVER = 1e-3


def polygons_of(table: Any) -> Any:
    """A table's geometry if that is polygons, and otherwise None."""
    if (shapes := geometry_of(table)) is None:
        return None
    kinds = set(shapes.geom_type[~shapes.is_empty].dropna())
    return shapes if kinds and kinds <= {"Polygon", "MultiPolygon", "GeometryCollection"} else None


def crs_of(polygons: Any) -> str | None:
    return None if polygons is None or polygons.crs is None else as_text(polygons.crs)


def by_region(polygons: Any, region: Integers, count: int) -> Any:
    """One shape for each region, or None. Rows of a region may repeat its polygon, or each hold a part."""
    shapely = require("shapely", "reading polygons")
    shapes, found = polygons.to_numpy(), np.full(count, None)
    usable = (region >= 0) & ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    region, shapes = region[usable], shapes[usable]
    found[region] = shapes
    for number in np.unique(region[~shapely.equals_exact(shapes, found[region])]):
        found[number] = shapely.union_all(shapely.make_valid(pd.unique(shapes[region == number])))
    return found


def scattered(polygons: Any, region: Integers, shapes: Any) -> Any:
    """Which regions were joined from rows whose polygons do not touch."""
    shapely, most = require("shapely", "reading polygons"), np.zeros(len(shapes), int)
    np.maximum.at(most, region[region >= 0], shapely.get_num_geometries(polygons.to_numpy()[region >= 0]))
    return shapely.get_num_geometries(shapes) > most


def touching(shapes: Any) -> Integers:
    """The pairs that share a point, as in queen contiguity, or that overlap."""
    shapely = require("shapely", "finding the neighbours of polygons")
    west, south, east, north = shapely.total_bounds(shapes)
    reach = _ROUNDING * max(east - west, north - south)
    first, second = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=reach)
    return np.column_stack([first, second])[first < second]


def nearly_touching(shapes: Any, pairs: Integers) -> tuple[Integers, float]:
    """The pairs beside those given whose borders run along a sliver, and the widest of their gaps."""
    shapely = require("shapely", "finding the neighbours of polygons")
    reach = _SLIVER * np.sqrt(np.median(shapely.area(shapes)))
    near = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=reach).T
    near = near[(near[:, 0] < near[:, 1]) & ~np.isin(near @ [len(shapes), 1], pairs @ [len(shapes), 1])]
    first, second = shapes[near.T]
    # Corners that just miss each other share no length of border.
    along = shapely.length(shapely.intersection(shapely.boundary(first), shapely.buffer(second, reach)))
    sliver = along > 20 * reach
    return near[sliver], float(shapely.distance(first, second)[sliver].max(initial=0))


def as_texts(shapes: Any) -> list[str]:
    texts = require("shapely", "reading polygons").to_wkt(shapes, rounding_precision=-1, output_dimension=2)
    return [text or "" for text in texts]


def from_texts(texts: Any, purpose: str) -> Any:
    """Shapes, or None for empty text. Each distinct text is read once."""
    which, distinct = pd.factorize(np.asarray(texts, object).ravel(), use_na_sentinel=False)
    known = [text if isinstance(text, str) and text else None for text in distinct]
    return require("shapely", purpose).from_wkt(np.array(known, object))[which]
