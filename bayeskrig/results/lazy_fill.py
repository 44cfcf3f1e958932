"""Filling a cube that does not fit in memory, as Dask arrays with a chunk for each span of time."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError, collected_warnings
from bayeskrig.core.memory import require
from bayeskrig.core.parallel.tasks import Shared, as_worker, freeze
from bayeskrig.data.cells import Grid
from bayeskrig.data.columns import find
from bayeskrig.data.gridded import as_dataset
from bayeskrig.data.io.reading import as_table
from bayeskrig.results.fill import fill
from bayeskrig.results.result import Result

# The steps on each side of a chunk that a field with a memory also sees. Farther ones add next to nothing.
_OVERLAP = 6
# Smaller chunks are joined up to this many cells, so that the overlap is a small share of the work.
_CELLS, _BYTES = 300_000, 600.0


def fill_by_chunks(fit: Result, data: Any, where: Any, prob: float) -> xr.Dataset:
    import dask
    import dask.array

    validation.probability(prob)
    cube, encoder = as_dataset(data).unify_chunks(), fit.model.encoder
    grid = Grid.of(cube, encoder.coords, encoder.time)
    along = [dim for dim in grid.sizes if dim not in grid.dims] if grid else []
    if grid is None or len(along := [dim for dim in along if grid.sizes[dim] > 1] or along[:1]) != 1:
        raise InputError(
            f"a chunked cube needs a dimension of its own for the time, {encoder.time!r}. Load it first."
        )
    (dim,), overlap = along, _OVERLAP * bool(fit.ensemble.covariance.dynamic)
    read = {*find(encoder.columns, cube.variables).values()}
    cube = cube.drop_vars([name for name, x in cube.data_vars.items() if name not in read and dim in x.dims])
    size, times, step = prod(grid.shape), grid.sizes[dim], max(cube.chunksizes.get(dim, (1,)))
    step *= max(min(_CELLS // size, 8 * overlap) // step, 1)
    require(
        _BYTES * size * min(step + 2 * overlap, times),
        "a chunk of this cube",
        f"Give {dim!r} shorter chunks.",
    )
    with collected_warnings():
        like = _filled(fit, np.zeros(grid.shape, bool), prob, _blank(cube.isel({dim: slice(1)}), dim))
    dims, parts = like["mean"].dims, []
    work = dask.delayed(Shared, pure=True)(freeze(partial(_block, fit.portable(), where, prob, dim)))
    for start in range(0, times, step):
        first, stop = max(start - overlap, 0), min(start + step, times)
        block = dask.delayed(_call)(
            work, cube.isel({dim: slice(first, stop + overlap)}), start - first, stop - first
        )
        shape = len(like.data_vars), *(stop - start if x == dim else like.sizes[x] for x in dims)
        parts.append(dask.array.from_delayed(block, shape, float))
    stacked = dask.array.concatenate(parts, axis=1 + dims.index(dim))
    fields = {
        name: (dims, stacked[k].astype(x.dtype), x.attrs)
        for k, (name, x) in enumerate(like.data_vars.items())
    }
    timed = {
        name: cube[name].variable
        for name, x in like.coords.items()
        if dim in x.dims and name in cube.variables
    }
    return xr.Dataset(
        fields, {k: x.variable for k, x in like.coords.items() if dim not in x.dims} | timed, like.attrs
    )


def _blank(cube: xr.Dataset, dim: str) -> xr.Dataset:
    """The cube without its values over time, which shows the result's layout unread."""
    return cube.assign(
        {k: (x.dims, np.full(x.shape, np.nan), x.attrs) for k, x in cube.data_vars.items() if dim in x.dims}
    )


def _call(work: Shared, *arguments: Any) -> Floats:
    return work(*arguments)


def _block(fit: Result, where: Any, prob: float, dim: str, cube: xr.Dataset, start: int, stop: int) -> Floats:
    with as_worker():
        found = _filled(fit, where, prob, cube).isel({dim: slice(start, stop)})
    return np.array([x.values for x in found.data_vars.values()])


def _filled(fit: Result, where: Any, prob: float, cube: xr.Dataset) -> xr.Dataset:
    """Times without any value are predicted from the fit's own data."""
    table, grid = as_table(cube), Grid.of(cube, fit.encoder.coords, fit.encoder.time)
    if fit.encoder.select(table)[list(fit.encoder.responses)].notna().any(axis=None):
        return fill(fit.condition(table, grid), where, prob)
    return fill(replace(fit, encoder=replace(fit.encoder, grid=grid)), where, prob, table)
