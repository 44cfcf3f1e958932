"""The labels and polygons of predictions by region."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.data.columns import pick
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.regions import polygons


def labels(
    encoder: Encoder, table: pd.DataFrame, sizes: Mapping[Any, int]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The coordinates and attributes that a model without `coords` gives a result with a value for each row.

    The polygons are the new data's own, or else those of the model's finest regions.
    """
    if encoder.coords:
        return {}, {}
    named, dims, shape = pick(table, encoder.region_columns), tuple(sizes), tuple(sizes.values())
    found: dict[str, Any] = {str(name): _plain(column) for name, column in named.items()}
    finest = max(encoder.regions, key=lambda one: len(one.labels))
    crs, own = finest.crs, polygons.polygons_of(table)
    if own is not None:
        found[polygons.GEOMETRY] = np.array(polygons.as_texts(own.to_numpy()), object)
        crs = polygons.crs_of(own)
    elif finest.shapes:
        found[polygons.GEOMETRY] = finest.shapes_of(named)
    crs = (crs or encoder.crs) if polygons.GEOMETRY in found else None
    coords = {name: (dims, values.reshape(shape)) for name, values in found.items()}
    return coords, {"region": finest.column, "crs": crs}


def _plain(column: pd.Series) -> Any:
    values = np.asarray(column)
    return column.astype(object).fillna("").to_numpy() if values.dtype == object else values


def is_by_region(result: xr.Dataset | xr.DataArray) -> bool:
    return isinstance(name := result.attrs.get("region"), str) and name in result.coords
