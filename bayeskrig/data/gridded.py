"""Labelled arrays as flat tables."""

import re
from collections.abc import Collection
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.core.memory import FIT_A_PART, require
from bayeskrig.data import cf
from bayeskrig.data.columns import find
from bayeskrig.data.tables import with_bounds

# The least that a fit takes: its table, and for most cells the points and their copies in a solver.
_BYTES_A_CELL = 200.0


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A Dataset of the values that are meant. An array without a name is called "value"."""
    if isinstance(data, xr.DataArray):
        place = {key: data.attrs[key] for key in ("crs", "coords") if key in data.attrs}
        data = data.to_dataset(name=data.name or "value").assign_attrs(place)
    return cf.unpacked(_named_bands(data))


def _named_bands(dataset: xr.Dataset) -> xr.Dataset:
    """The bands of a raster that rioxarray has opened, under their descriptions in the file."""
    for name, array in dict(dataset.data_vars).items():
        described = np.atleast_1d(array.attrs.get("long_name", [])).tolist()
        unnamed = re.fullmatch(r"value|band_data|band_\d+", str(name)) and "spatial_ref" in array.coords
        if not unnamed or len(set(described) - {None, *dataset.variables}) != array.sizes.get("band", 1):
            continue
        for k, description in enumerate(described):
            band = array.isel(band=k, drop=True) if "band" in array.dims else array
            each = {"scale_factor": "scales", "add_offset": "offsets", "_FillValue": "nodatavals"}
            own = {key: array.attrs[plural][k] for key, plural in each.items() if plural in array.attrs}
            dataset = dataset.assign({description: band.assign_attrs(own)})
        dataset = dataset.drop_vars([name] * (len(described) > 1))
    return dataset


def flatten(dataset: xr.Dataset, names: Collection[str] = ()) -> tuple[pd.DataFrame, dict[Any, int]]:
    """A row for each cell of the dimensions that the named variables span, and the sizes of those.

    Without names, the dimensions are those of the largest variable and of the one-dimensional coordinates
    when there are no others, so cell bounds and the like do not multiply the rows. The table's `attrs` say
    what the dataset's do of its CRS.
    """
    variables, sizes = dataset.variables, table_sizes(dataset, names)
    cells = prod(sizes.values())
    width = len(sizes) + sum(set(variable.dims) <= set(sizes) for variable in dataset.data_vars.values())
    require(16 * cells * width, f"a table of {cells:,} cells", "Select a part, or predict on Dask's chunks.")
    own = {name: x for name, x in variables.items() if name not in stacked_dims(dataset)}
    own |= {dim: xr.Variable([dim], np.arange(n)) for dim, n in sizes.items() if dim not in variables}
    columns = {name: _column(x, sizes) for name, x in own.items() if set(x.dims) <= set(sizes)}
    table = pd.DataFrame(columns, copy=False)
    table.attrs = cf.georeference(dataset)
    # Each dimension, with the variables that could stand for it in a model.
    table.attrs["dims"] = {d: [d, *(k for k, v in variables.items() if v.dims == (d,))] for d in sizes}
    if any(" since " in str(variable.encoding.get("units")) for variable in variables.values()):
        table.attrs["utc"] = True
    return with_bounds(table), sizes


def require_model_of(data: object) -> None:
    """Refuse an array that a model could not hold, before any of it is read."""
    if isinstance(data, xr.Dataset | xr.DataArray):
        dataset = data.to_dataset(name="value") if isinstance(data, xr.DataArray) else data
        cells = prod(table_sizes(dataset).values())
        require(_BYTES_A_CELL * cells, f"a model's table of {cells:,} cells", FIT_A_PART)


def table_sizes(dataset: xr.Dataset, names: Collection[str] = ()) -> dict[Any, int]:
    """The dimensions over which the rows of `flatten` run, the last fastest."""
    variables = dataset.variables
    by_size = sorted(dataset.data_vars, key=lambda name: (-variables[name].size, -variables[name].ndim))
    spanning = list(find(names, variables).values()) or [v for v in by_size[:1] if variables[v].ndim]
    spanned = {dim for name in spanning or variables for dim in variables[name].dims}
    order = [dim for name in (*by_size, *variables) for dim in variables[name].dims if dim in spanned]
    return {dim: dataset.sizes[dim] for dim in order}


def stacked_dims(dataset: xr.Dataset) -> list[Any]:
    return [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]


def _column(variable: xr.Variable, sizes: dict[Any, int]) -> Any:
    """Times keep their zone, which xarray's `values` would drop."""
    zoned = getattr(variable.dtype, "tz", None)
    plain = pd.DatetimeIndex(variable.data).tz_convert(None).to_numpy() if zoned else variable.values
    spread = xr.Variable(variable.dims, plain).set_dims(sizes).transpose(*sizes)
    values = np.array(spread.values).ravel()
    zone = zoned or (values.dtype.kind == "M" and variable.attrs.get("time_zone"))
    return pd.to_datetime(values, utc=True).tz_convert(zone) if zone else values
