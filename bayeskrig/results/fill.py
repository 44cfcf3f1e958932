"""The data in their own shape and units, with the gaps filled."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.errors import InputError
from bayeskrig.core.memory import FIT_A_PART, require
from bayeskrig.data import zones
from bayeskrig.data.cells import Grid
from bayeskrig.data.columns import Mask, numbers
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.times import with_absent_steps
from bayeskrig.families.mixture import FIELDS
from bayeskrig.results import prediction
from bayeskrig.results.result import Result

# What a cell takes while it is filled.
_BYTES = 250.0


@dataclass(frozen=True, eq=False)
class Cells:
    """A row of the model's columns for each cell of the result, and the `site` of each among the `sites`."""

    rows: pd.DataFrame
    site: Integers
    sites: Floats
    sizes: dict[str, int]
    dims: tuple[str, ...]
    coords: dict[str, Any]

    @classmethod
    def of_grid(cls, encoder: Encoder, table: pd.DataFrame, grid: Grid) -> Self:
        rows = encoder.select(table)
        coords: dict[Any, Any] = {
            name: (along, np.asarray(x), attrs) for name, (along, x, attrs) in grid.coords.items()
        }
        for axis, dim in enumerate(grid.sizes):
            along = np.arange(grid.sizes[dim]) * int(np.prod([*grid.sizes.values()][axis + 1 :]))
            for name in {dim, encoder.time} & {*table.columns} if dim not in grid.dims else ():
                labels = pd.Index(table[name].iloc[along]).rename(None)
                # The times are constant along a further dimension, such as a single level.
                if name == dim or name not in coords or labels.nunique() > 1:
                    coords[name] = dim, labels
        sites = _coordinates(encoder, rows.iloc[grid.first_rows])
        return cls(rows, grid.cell_of(np.arange(len(rows))), sites, grid.sizes, grid.dims, coords)

    @classmethod
    def of_table(cls, encoder: Encoder, table: pd.DataFrame) -> Self:
        """Every site at every time. A cell without a row takes what its site or its time settles."""
        rows = encoder.select(table)
        time, times = encoder.match_times(rows)
        kept = np.isfinite(places := _coordinates(encoder, rows)).all(axis=1) & (time >= 0)
        sites, site = encoder.chart.merge(places[kept])
        rows, sizes, coords = rows[kept].reset_index(drop=True), {"site": len(sites)}, dict[str, Any]()
        if times is not None:
            whole = with_absent_steps(times[np.unique(time[kept])])
            time, sizes = whole.get_indexer(times)[time], {str(encoder.time): len(whole)} | sizes
            coords[str(encoder.time)] = zones.as_labels(whole)
        count, time = int(np.prod([*sizes.values()])), time[kept]
        require(_BYTES * count, f"a table of {count:,} cells", FIT_A_PART)
        cell, (every_time, every_site) = time * len(sites) + site, np.divmod(np.arange(count), len(sites))
        values = {name: pd.Series(numbers(rows[name])).groupby(cell).mean() for name in encoder.responses}
        found = rows.groupby(cell).first().assign(**values).reindex(range(count))
        for name in rows.columns.difference(encoder.responses):
            for own, every in ((site, every_site), (time, every_time)):
                if (settled := _settled(rows[name], own)) is not None:
                    found[name] = settled.reindex(every).array
        found = found.assign(**dict(zip(encoder.coords, sites[every_site].T, strict=False)))
        if times is not None:
            found[encoder.time] = whole[every_time]
        coords |= {name: ("site", sites[:, k]) for k, name in enumerate(encoder.coords)}
        return cls(
            found, every_site, sites, sizes, ("site",), _site_names(encoder, table[kept], site) | coords
        )

    def chosen(self, where: Any, default: Mask) -> Mask:
        """The sites to fill."""
        if where is None:
            return default
        shape = [self.sizes[dim] for dim in self.dims]
        like = xr.DataArray(default.reshape(shape), dims=self.dims)
        like = like.assign_coords({dim: self.coords[dim] for dim in self.dims if dim in self.coords})
        try:
            mask = where if isinstance(where, xr.DataArray) else like.copy(data=np.asarray(where))
            mask = (
                xr.align(like, mask, join="left", fill_value=False)[1]
                .broadcast_like(like)
                .transpose(*self.dims)
            )
            if mask.dtype == bool:
                return mask.to_numpy().ravel()
        except (TypeError, ValueError):
            pass
        raise InputError(f"where takes True or False for each site, with the dimensions {dict(like.sizes)}.")


def _coordinates(encoder: Encoder, rows: pd.DataFrame) -> Floats:
    return np.column_stack(
        [numbers(rows[x]) for x in encoder.coords] or [*encoder.region_numbers(rows).values()]
    )


def _settled(column: pd.Series, group: Integers) -> pd.Series | None:
    """The value of each group, if none has two."""
    each = column.groupby(group)
    return each.first() if (each.nunique() <= 1).all() else None


def _site_names(encoder: Encoder, table: pd.DataFrame, site: Integers) -> dict[str, Any]:
    """The first column that tells the sites apart, with text before numbers, labels them."""
    others = [x for x in table.columns if x not in encoder.columns or x in encoder.region_columns]
    for name in sorted(
        (x for x in others if table[x].dtype.kind in "Oiu"), key=lambda x: table[x].dtype.kind
    ):
        names = (
            _settled(table[name].reset_index(drop=True), site) if table[name].dtype != "geometry" else None
        )
        if names is not None and names.is_unique and not names.hasnans:
            return {"site": ("site", names.to_numpy(), {"long_name": str(name)})}
    return {"site": np.arange(site.max() + 1)}


def fill(fit: Result, where: Any, prob: float, table: pd.DataFrame | None = None) -> xr.Dataset:
    """The fit's own data, or a `table` that has no value at all."""
    validation.probability(prob)
    encoder, names = fit.encoder, fit.encoder.responses
    table = next(x for x in (table, fit.conditioned_on, fit.model.table) if x is not None)
    if fit.ensemble.observations.points.nodes is not None:
        raise InputError("fill() needs data at points, but some rows are polygons. Use predict().")
    cells = Cells.of_grid(encoder, table, encoder.grid) if encoder.grid else Cells.of_table(encoder, table)
    values = np.column_stack([numbers(cells.rows[name]) for name in names])
    observed = ~np.isnan(values)
    measured = _fitted(fit, cells.sites) | (
        np.bincount(cells.site, observed.any(axis=1), len(cells.sites)) > 0
    )
    rows = np.flatnonzero(cells.chosen(where, measured)[cells.site] & ~observed.all(axis=1))
    found = np.array([0 * np.abs(values) if name == "sd" else values for name in FIELDS])
    if len(rows):
        # A known error belongs to a measurement, so a gap has none.
        target = "latent" if encoder.sd else "observed"
        result = prediction.predict(fit, _with_attrs(cells.rows.iloc[rows], table), target, "data", prob)
        kriged = np.array([result[name].values.reshape(len(rows), -1) for name in FIELDS])
        found[:, rows] = np.where(observed[rows], found[:, rows], kriged)
    sizes, coords = dict(cells.sizes), dict(cells.coords)
    if len(names) > 1:
        sizes["response"], coords["response"] = len(names), list(names)
    shaped = partial(np.reshape, shape=tuple(sizes.values()))
    fields = {
        name: (tuple(sizes), shaped(x), encoder.units_on("data"))
        for name, x in zip(FIELDS, found, strict=True)
    }
    attrs = {
        "responses": ", ".join(names),
        "scale": "data",
        "prob": prob,
        "time": encoder.time,
        "crs": encoder.crs,
    }
    attrs["coords"] = [name for name in encoder.coords if name in coords]
    fields["observed"] = tuple(sizes), shaped(observed), {}
    return xr.Dataset(fields, coords, {key: value for key, value in attrs.items() if value})


def _with_attrs(rows: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """The rows, whose coordinates are the model's own by now, with their times read as the table's are."""
    rows = rows.copy(deep=False)
    rows.attrs = {key: value for key, value in table.attrs.items() if key == "utc"}
    return rows


def _fitted(fit: Result, sites: Floats) -> Mask:
    """Which of these are sites of the training data."""
    domain, found = fit.model.covariance.domain, np.isfinite(sites).all(axis=1)
    position = fit.encoder.chart.locate(sites[found])[0]
    found[found] = KDTree(domain.sites.position).query(position)[0] <= domain.tolerance
    return found
