"""Prediction on a chunked grid, as Dask arrays that are computed block by block when they are asked for."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.core.errors import collected_warnings
from bayeskrig.core.parallel.tasks import Shared, as_worker, freeze
from bayeskrig.data import cf
from bayeskrig.data.columns import find
from bayeskrig.data.gridded import as_dataset, stacked_dims

type Dims = tuple[Hashable, ...]
type Predict = Callable[[xr.Dataset], xr.Dataset]
type Variables = dict[Hashable, xr.Variable]


def is_chunked(new: object) -> bool:
    if isinstance(new, xr.DataArray):
        new = new.to_dataset(name=new.name or "value")
    return isinstance(new, xr.Dataset) and any(variable.chunks for variable in new.variables.values())


def by_blocks(predict: Predict, new: xr.Dataset | xr.DataArray, columns: Sequence[str]) -> xr.Dataset:
    """What `predict` gives on the whole grid, chunked as the grid is. `columns` are the names it may read."""
    grid = as_dataset(new).unify_chunks()
    with collected_warnings():
        sample = predict(_blank_corner(grid))
    dims = next(iter(sample.data_vars.values())).dims
    # The others are the model's times or responses.
    shared = [dim for dim in dims if dim in grid.sizes and sample.sizes[dim] == 1]
    chunks = {dim: grid.chunksizes.get(dim, (grid.sizes[dim],)) for dim in shared}
    added = {dim: sample.sizes[dim] for dim in dims if dim not in chunks}
    place = cf.georeference(grid)
    inputs = _inputs(grid, [*columns, *place.get("coords", place.get("degrees", []))], chunks)
    sizes = {"field": len(sample.data_vars)} | added
    stacked = _stacked(partial(_in_place, predict, place), inputs, dims, sizes)
    fields = {name: (dims, stacked[k], sample[name].attrs) for k, name in enumerate(sample.data_vars)}
    headers = find([str(name) for name in sample.coords], grid.variables)
    coords = {
        name: coordinate.variable if name in added else grid.variables[headers.get(str(name), name)]
        for name, coordinate in sample.coords.items()
        # A lazy result has none of a model's polygons.
        if name in added or headers.get(str(name), name) in grid.variables
    }
    return xr.Dataset(fields, coords, sample.attrs)


def _in_place(predict: Predict, place: dict[str, Any], block: xr.Dataset) -> xr.Dataset:
    """The prediction on a block, which is told the grid's CRS."""
    block = block.assign_attrs({key: place[key] for key in ("crs", "coords") if key in place})
    for name, units in zip(place.get("degrees", []), ("degrees_east", "degrees_north"), strict=False):
        if name in block.variables:
            block.variables[name].attrs["units"] = units
    return predict(block)


def _blank_corner(grid: xr.Dataset) -> xr.Dataset:
    """One cell without its chunked values, which shows the result's layout and any mistake unread."""
    corner = grid.isel({dim: slice(1) for dim in grid.sizes})
    lazy = {name: variable for name, variable in corner.variables.items() if variable.chunks}
    return corner.assign({name: (v.dims, np.full(v.shape, np.nan), v.attrs) for name, v in lazy.items()})


def _inputs(grid: xr.Dataset, columns: Sequence[str], chunks: dict[Hashable, tuple[int, ...]]) -> Variables:
    """The variables that are read, and every dimension's labels or numbers, in the result's chunks."""
    grid = grid.reset_index(stacked_dims(grid))
    variables = {name: grid[name].variable for name in (*chunks, *find(columns, grid.variables).values())}
    kept = {name: _plain(v) for name, v in variables.items() if set(v.dims) <= chunks.keys()}
    return {name: v.chunk({dim: chunks[dim] for dim in v.dims}) for name, v in kept.items()}


def _plain(variable: xr.Variable) -> xr.Variable:
    """Dask holds no time zone, so times that have one, or are UTC by the CF conventions, go as text."""
    zone = getattr(variable.dtype, "tz", None)
    if zone or (variable.dtype.kind == "M" and " since " in str(variable.encoding.get("units"))):
        times = pd.to_datetime((variable.data if zone else variable.values).ravel(), utc=True)
        texts = times.tz_convert(zone or "UTC").map(str, "ignore")
        return xr.Variable(variable.dims, texts.to_numpy(object).reshape(variable.shape))
    return variable.to_base_variable()


def _stacked(predict: Predict, inputs: Variables, dims: Dims, added: dict[Any, int]) -> Any:
    """The fields along a first axis, so that each block is kriged once for them all."""
    import dask
    import dask.array

    axis = {dim: number for number, dim in enumerate(("field", *dims))}
    pairs = [part for v in inputs.values() for part in (v.data, [axis[dim] for dim in v.dims])]
    return dask.array.blockwise(
        partial(_block, {name: variable.dims for name, variable in inputs.items()}, dims),
        list(axis.values()),
        dask.delayed(Shared, pure=True)(freeze(predict)),
        None,
        *pairs,
        new_axes={axis[dim]: size for dim, size in added.items()},
        token="bayeskrig-predict",
        meta=np.empty((0,) * len(axis)),
    )


def _block(layout: dict[Hashable, Dims], dims: Dims, predict: Shared, *blocks: Any) -> Any:
    grid = xr.Dataset({name: (own, block) for (name, own), block in zip(layout.items(), blocks, strict=True)})
    with as_worker():
        result = predict(grid)
    return np.array([field.transpose(*dims).values for field in result.data_vars.values()])
