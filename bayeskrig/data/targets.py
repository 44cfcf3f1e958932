"""Where to predict: labels taken off new data, and put back on the results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.core.arrays import Floats, Integers, Points, Selection
from bayeskrig.core.errors import InputError, collected_warnings, warn
from bayeskrig.core.memory import require
from bayeskrig.data import cf, input_warnings, known, labels, zones
from bayeskrig.data.checks import standard_deviations
from bayeskrig.data.columns import Mask, find, listing, matrix, missing, numbers, pick, rows
from bayeskrig.data.coordinates import off_the_globe
from bayeskrig.data.crs import as_text, same
from bayeskrig.data.encoder import Encoder, side_by_side
from bayeskrig.data.gridded import flatten
from bayeskrig.data.io.reading import as_grid, as_table
from bayeskrig.data.regions import results as by_region
from bayeskrig.data.support import with_nodes
from bayeskrig.data.tables import POLYGON, crs_of, own_axes, stated_crs, with_coordinates, with_degrees_placed

# A target's row, point and results take about this many.
_BYTES = 200.0


@dataclass(frozen=True, eq=False)
class Layout:
    """The dimensions and labels of a result."""

    sizes: dict[Any, int]
    coords: dict[Any, Any]
    attrs: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Targets:
    """One entry for each usable row, time and response of the new data, the response varying fastest.

    `row` is shared by the responses of one row and time, `source` is the entry's position in `table`, and
    `cell` its position in the flattened result. `times` labels `points.time`: the fitted times, then others.
    """

    points: Points
    design: Floats
    sd: Floats | None
    row: Integers
    source: Integers
    cell: Integers
    table: pd.DataFrame
    times: pd.Index | None
    layout: Layout

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, index: Selection) -> "Targets":
        each = {name: getattr(self, name) for name in ("points", "design", "sd", "row", "source", "cell")}
        return replace(self, **{name: x[index] for name, x in each.items() if x is not None})

    def label(self, values: Floats, dims: tuple[str, ...] = ()) -> xr.DataArray:
        """Values whose last axis runs over the entries, in the new data's shape; NaN at unusable rows."""
        values, sizes = np.asarray(values), self.layout.sizes
        leading, cells = values.shape[:-1], prod(sizes.values())
        if len(self) < cells:
            values, usable = np.full((*leading, cells), np.nan), values
            values[..., self.cell] = usable
        values = values.reshape((*leading, *sizes.values()))
        return xr.DataArray(values, dims=(*dims, *sizes), coords=self.layout.coords, attrs=self.layout.attrs)


def encode_targets(
    encoder: Encoder, new: Any, *, need_design: bool = True, need_sd: bool = False, polygons: bool = False
) -> Targets:
    """Places to predict at. Without `need_design`, the design has no columns and needs no covariates."""
    shared = [*encoder.coords, *encoder.region_columns, *encoder.covariates]
    names = [*shared, *(encoder.sd if need_sd else ())]
    names += [name for one in encoder.regressions if need_design for name in one.formula.columns]
    names += [name for one in encoder.parsed if need_design for name in one.known_columns(need_sd)]
    names = [name for name in dict.fromkeys(names) if name != encoder.time]
    table, used, layout = _unlabel(encoder, new, names, polygons)
    repeats = len(used) // len(table)

    regions = encoder.region_numbers(used)
    coords = matrix(used, encoder.coords) if encoder.coords else np.column_stack([*regions.values()])
    located = np.ones(len(used), bool)
    _strike_missing(located, used, [*shared, *([encoder.time] if encoder.time else [])])
    if encoder.coords:
        located[located] = _check_reach(encoder, coords[located], used[located])
    time, times = encoder.match_times(used)
    if times is not None and encoder.clock is None and len(unseen := times[~times.isin(encoder.times)]):
        warn(
            f"nothing was observed at {encoder.time} {listing(unseen, 3)}, so predictions there rest on the "
            "regression and on what the model carries from one time to another."
        )
    usable = np.repeat(located[:, None], len(encoder.responses), axis=1)
    errors = encoder.sd if need_sd else ()
    for j, name in enumerate(errors):
        _strike_missing(usable[:, j], used, [name])
    fixed = known.of_targets(encoder.parsed, used, usable, need_sd) if need_design else (None, None)
    design, effects = _design(encoder, used, usable) if need_design else (np.empty((usable.sum(), 0)), {})

    cell = np.flatnonzero(usable)
    row, response = np.divmod(cell, len(encoder.responses))
    coords, nodes = with_nodes(used, coords, encoder.chart)
    coords, nodes = encoder.chart.snap(coords[row]), None if nodes is None else nodes[row]
    covariates = {name: numbers(used[name])[row] for name in encoder.covariates}
    covariates |= {key: number[row] for key, number in regions.items()}
    clock = encoder.read_clock(times, time[row])
    offset, trials = (None if x is None else x[usable] for x in fixed)
    arrays = coords, *encoder.chart.locate(coords), response, time[row]
    points = Points(*arrays, covariates, clock, offset, trials, effects=effects, nodes=nodes)
    sd = np.column_stack([standard_deviations(used[name]) for name in errors])[usable] if errors else None
    return Targets(points, design, sd, row, row // repeats, cell, table, times, layout)


def _unlabel(
    encoder: Encoder, new: Any, names: list[str], polygons: bool
) -> tuple[pd.DataFrame, pd.DataFrame, Layout]:
    """The new rows, their needed columns for each row and time, and the layout of the result."""
    time, grid = [encoder.time] if encoder.time else [], as_grid(new)
    if grid is None:
        given = as_table(new)
        sizes: dict[Any, int] = {"point": len(given)}
    else:
        given, sizes = flatten(grid, _grid_inputs(grid, encoder.coords, names + time))
    given = with_degrees_placed(given, encoder.coords, encoder.crs)
    table = with_coordinates(given, encoder.coords, encoder.crs, polygons)
    timed = list(find(time, table.columns))
    used = _near_longitudes(encoder, pick(table, names + timed + [POLYGON] * (polygons and POLYGON in table)))
    if not len(used):
        raise InputError("the new data have no rows. Give at least one place to predict at.")
    input_warnings.warn_of_codes(encoder, table, [name for name in names if name not in encoder.coords])
    crs, place = _place(encoder, given, table) if encoder.coords else (None, {})
    coords: dict[Any, Any]
    if grid is not None:
        coords = {k: v.variable for k, v in grid.coords.items() if set(v.dims) <= set(sizes)}
        for name, header in find([*place, *timed], grid.data_vars).items():
            coords[name] = grid[header].variable
        place = {str(find([name], coords).get(name, name)): x for name, x in place.items()}
    else:
        coords = {name: ("point", numbers(column)) for name, column in place.items()}
        coords |= {name: ("point", _times_given(encoder, used[name])) for name in timed if name != "point"}
    labelled, marks = by_region.labels(encoder, table, sizes)
    coords = labelled | coords
    if encoder.times is not None and not timed:
        sizes[encoder.time], coords[encoder.time] = len(encoder.times), zones.as_labels(encoder.times)
        what = f"predicting at {len(used):,} places and all {len(encoder.times):,} times"
        advice = f"Give the new data a column {encoder.time!r}, or predict in parts."
        require(_BYTES * prod(sizes.values()) * len(encoder.responses), what, advice)
        used = used.iloc[np.repeat(np.arange(len(used)), len(encoder.times))]
        used[encoder.time] = encoder.times[np.tile(np.arange(len(encoder.times)), len(table))]
    if len(encoder.responses) > 1:
        sizes["response"], coords["response"] = len(encoder.responses), list(encoder.responses)
    attrs = {"crs": crs, "coords": list(place), "time": encoder.time} | marks
    return table, used, Layout(sizes, coords, {key: value for key, value in attrs.items() if value})


def _grid_inputs(grid: xr.Dataset, coords: Sequence[str], names: Sequence[str]) -> list[str]:
    """The names to read from a grid. Its own axes stand in for coordinates that it has under other names."""
    absent = len(coords) > 1 and not find(coords[:2], grid.variables)
    place = cf.georeference(grid) if absent else {}
    return [*names, *place.get("coords", place.get("degrees", []))]


def _place(
    encoder: Encoder, given: pd.DataFrame, table: pd.DataFrame
) -> tuple[str | None, dict[str, pd.Series]]:
    """The result's CRS and coordinates. A raster's cells keep their own, in which they form a grid."""
    own, axes = dict(pick(table, encoder.coords).items()), own_axes(given)
    crs, headers = crs_of(given, encoder.coords)
    named = set(find(encoder.coords[:2], given.columns).values())
    if axes and headers and (not named or (crs is not None and named != set(axes))):
        crs, headers = stated_crs(given) or encoder.crs, axes
    elif not (axes and crs and encoder.crs and not same(crs, encoder.crs)):
        return encoder.crs or (crs and as_text(crs)), own
    return crs, {name: given[name] for name in headers} | {name: own[name] for name in encoder.coords[2:]}


def _near_longitudes(encoder: Encoder, used: pd.DataFrame) -> pd.DataFrame:
    """Longitudes counted as the training sites' are, from -180 or from 0, for a formula that reads them."""
    if not encoder.geographic or np.ptp(fitted := encoder.chart.sites[:, 0]) > 180:
        return used
    given = numbers(used[encoder.coords[0]])
    turns = np.round((np.where(np.abs(given) <= 360, given, fitted[0]) - fitted[0]) / 360)
    return used.assign(**{encoder.coords[0]: given - 360 * turns}) if turns.any() else used


def _times_given(encoder: Encoder, column: pd.Series) -> Any:
    """The labels as they came, except that dates get the zone in which they were read."""
    zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
    if encoder.times is not None and zones.is_local(encoder.times) and not zoned:
        with collected_warnings():  # They come when the times are matched.
            codes, unseen = labels.match(column, encoder.times)
        return encoder.times.append(unseen).take(codes, fill_value=pd.NaT)
    return pd.DatetimeIndex(column) if zoned else column.to_numpy()


def _strike_missing(usable: Mask, table: pd.DataFrame, names: Sequence[str]) -> None:
    for name in names:
        known.strike(usable, missing(table[name]), f"column {name!r} is missing or infinite", table)


def _check_reach(encoder: Encoder, coords: Floats, table: pd.DataFrame) -> Mask:
    """Warn of targets far from the data, and say which exist at all."""
    chart = encoder.chart
    impossible = off_the_globe(coords).any(axis=1) if chart.geographic else np.zeros(len(coords), bool)
    if (far := impossible | (chart.beyond(coords) > chart.extent)).any():
        spans = zip(encoder.coords, chart.sites.min(axis=0), chart.sites.max(axis=0), strict=True)
        warn(
            f"the targets in {rows(table, far)} lie far from the data, which have "
            f"{' and '.join(f'{name} from {low:.6g} to {high:.6g}' for name, low, high in spans)}. "
            "Check the units and the order of the coordinates."
            + (" Those that cannot be degrees get NaN." if impossible.any() else "")
        )
    return ~impossible


def _design(encoder: Encoder, table: pd.DataFrame, usable: Mask) -> tuple[Floats, dict[str, Floats]]:
    """X and the effects. Entries whose covariates are missing or not finite are struck from `usable`."""
    blocks, effects = [], list[Floats]()
    for j, regression in enumerate(encoder.regressions):
        _strike_missing(usable[:, j], table, regression.formula.columns)
        chosen = table[usable[:, j]]
        block, encoded = regression.matrix(chosen), regression.encode_effects(chosen)
        if faults := regression.not_finite(block, encoded):
            bad = np.any([*faults.values()], axis=0)
            warn(f"{listing(faults)} in the formula is not finite in {rows(chosen, bad)}, so they get NaN.")
            usable[usable[:, j].copy(), j], block, encoded = ~bad, block[~bad], [x[~bad] for x in encoded]
        blocks.append(block)
        effects += encoded
    response = np.nonzero(usable)[1]
    return side_by_side(blocks, response), encoder.spread_effects(effects, response)
