"""The blocks of an average or a total: which targets each one holds, and their weights."""

from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.core.arrays import Floats, Integers, group, unique_rows
from bayeskrig.core.errors import InputError, warn
from bayeskrig.data.cells import Grid
from bayeskrig.data.columns import aligned, find, matrix, numbers, pick, rows
from bayeskrig.data.coordinates import EARTH_RADIUS
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.io.reading import as_grid
from bayeskrig.data.targets import Targets

# Places form a grid if they fill this share of the crossings of their longitudes and latitudes.
_LEAST_FILL = 0.1


@dataclass(frozen=True, eq=False)
class Blocks:
    """The labels of the result's `axes`, and the `members` at each of its flat places that has any.

    Those are entries of the targets, all of one response. `weights` has one for every entry.
    """

    axes: dict[Any, Any]
    members: dict[int, Integers]
    weights: Floats

    @classmethod
    def of(cls, encoder: Encoder, targets: Targets, new: Any, by: Any, weights: Any) -> Self:
        read, layout = _NewRows(encoder, targets, as_grid(new)), targets.layout
        weights, names = read.weights(weights), read.names(by)
        labels, each = read.inside(by) if hasattr(by, "geometry") else read.groups(by, names)
        each = [entries[weights[entries] > 0] for entries in each]
        empty = [label for label, entries in zip(labels, each, strict=True) if not len(entries)]
        if len(empty) == len(labels):
            raise InputError(
                "no usable point of the new data lies in any block. Check `by`, its coordinates, and any "
                "weights."
            )
        if empty:
            warn(f"{len(empty)} blocks, the first being {empty[0]!s}, hold no usable point, so they get NaN.")
        # The time and the response are not averaged over, if they are dimensions.
        dims = layout.sizes.keys() & layout.coords.keys() - {*names}
        kept = {dim: layout.coords[dim] for dim in (encoder.time, "response") if dim in dims}
        place, inner = targets.points.response, prod(map(len, kept.values()))
        if encoder.time in kept:
            place = place + read.time_position() * len(encoder.responses)
        members = {
            b * inner + place[entries[part[0]]]: entries[part]
            for b, entries in enumerate(each)
            if len(entries)
            for part in group(place[entries])
        }
        return cls({"block": labels} | kept, members, weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def label(self, fields: dict[str, Floats]) -> xr.Dataset:
        """A dataset, from a value of each field for each of the `members`."""
        values, labels = np.full((len(fields), prod(self.shape)), np.nan), self.axes["block"]
        values[:, list(self.members)] = list(fields.values())
        each = zip(fields, values.reshape(-1, *self.shape), strict=True)
        found = xr.Dataset({name: (tuple(self.axes), x) for name, x in each})
        several = isinstance(labels, pd.MultiIndex)
        block = xr.Coordinates.from_pandas_multiindex(labels, "block") if several else {"block": labels}
        return found.assign_coords({k: x for k, x in self.axes.items() if k != "block"}).assign_coords(block)


@dataclass(frozen=True, eq=False)
class _NewRows:
    """Reads `by` and `weights` against the new data, which may have come as a `grid`."""

    encoder: Encoder
    targets: Targets
    grid: xr.Dataset | None

    @property
    def sizes(self) -> dict[Any, int]:
        """The dimensions over which the new rows run."""
        if self.grid is None:
            return {"point": len(self.targets.table)}
        return {dim: n for dim, n in self.targets.layout.sizes.items() if dim in self.grid.sizes}

    def time_position(self) -> Integers:
        sizes = self.targets.layout.sizes
        position = np.unravel_index(self.targets.cell, tuple(sizes.values()))
        return position[list(sizes).index(self.encoder.time)]

    def column(self, given: Any, argument: str) -> pd.Series:
        """A value for each new row, from a column's name or an array."""
        table, sizes = self.targets.table, self.sizes
        if isinstance(given, str) and (self.grid is None or given not in self.grid.variables):
            return pick(table, [given])[given]
        given = aligned(given, table) if self.grid is None else given
        try:
            if isinstance(given, str | xr.DataArray) and self.grid is not None:
                array = self.grid[given] if isinstance(given, str) else given
                given = xr.align(self.grid, array, join="left")[1].variable.set_dims(sizes).values
            if np.shape(given) not in ((len(table),), tuple(sizes.values())):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{argument} must be a column's name, or have a value for each of the {len(table)} new rows."
            ) from None
        return pd.Series(np.ravel(given), table.index, name=argument)

    def names(self, by: Any) -> list[str]:
        """The columns that `by` names. A text for each row is its label, unless all are columns."""
        if not (isinstance(by, list | tuple) and all(isinstance(name, str) for name in by)):
            return [by] if isinstance(by, str) else []
        known = {*find(by, self.targets.table.columns), self.encoder.time}
        return [*dict.fromkeys(by)] if len(by) != len(self.targets.table) or known >= set(by) else []

    def groups(self, by: Any, names: list[str]) -> tuple[Any, list[Integers]]:
        """The labels of the blocks, and the entries in each."""
        if by is None or (isinstance(by, list | tuple) and not by):
            return np.array(["all"], object), [np.arange(len(self.targets))]
        codes, levels = zip(*map(self._codes, names or [by]), strict=True)
        labelled = np.flatnonzero(np.min(codes, axis=0) >= 0)
        first, code = unique_rows(*(x[labelled] for x in codes))
        members = [labelled[part] for part in group(code)][: len(first)]
        if len(levels) > 1:
            return pd.MultiIndex(levels, [x[labelled[first]] for x in codes], names=names), members
        present = dict(zip(codes[0][labelled[first]], members, strict=True))
        return np.asarray(levels[0]), [present.get(b, labelled[:0]) for b in range(len(levels[0]))]

    def _codes(self, given: Any) -> tuple[Integers, Any]:
        """Each entry's number among the sorted labels, and those."""
        targets, time = self.targets, self.encoder.time
        if isinstance(given, str) and given == time and time in targets.layout.sizes.keys() - self.sizes:
            return self.time_position(), targets.layout.coords[time]
        codes, levels = pd.factorize(self.column(given, "by"), sort=True)
        return codes[targets.source], levels

    def inside(self, by: Any) -> tuple[Any, list[Integers]]:
        import shapely

        polygons, coords = by.geometry, self.targets.points.coords
        if polygons.crs is not None and self.encoder.crs is not None:
            polygons = polygons.to_crs(self.encoder.crs)
        if coords.shape[1] < 2:
            raise InputError(
                "polygons need two coordinates, but the model has one. Group by a column instead."
            )
        x, y = coords[:, :2].T
        return by.index.to_numpy(), [np.flatnonzero(shapely.intersects_xy(one, x, y)) for one in polygons]

    def weights(self, given: Any) -> Floats:
        """That of each entry."""
        table, source = self.targets.table, self.targets.source
        if given is None:
            return self._areas()[source] if self.encoder.geographic else np.ones(len(source))
        single = np.ndim(given) == 0 and not isinstance(given, str)
        values = numbers(column := self.column(np.full(len(table), given) if single else given, "weights"))
        if (bad := np.isin(np.arange(len(table)), source) & ~(np.isfinite(values) & (values >= 0))).any():
            raise InputError(
                f"the weights hold {values[bad][0]:g} in {rows(column, bad)}. Use numbers from 0 up, where 0 "
                "leaves a place out."
            )
        return values[source]

    def _areas(self) -> Floats:
        """Each new row's area in km² if they are the cells of a grid, and otherwise ones."""
        degrees = matrix(self.targets.table, self.encoder.coords[:2])
        known, areas = np.isfinite(degrees).all(axis=1), np.ones(len(degrees))
        (east, x), (north, y) = (np.unique(axis, return_inverse=True) for axis in degrees[known].round(7).T)
        count, dims = len(unique_rows(x, y)[0]), tuple(dim for dim in self.sizes if dim != self.encoder.time)
        if count >= max(2 * len(east), 2 * len(north), _LEAST_FILL * len(east) * len(north)):
            edges = np.clip(north + np.outer([-0.5, 0.5], _widths(north)), -90, 90)
            areas[known] = np.radians(_widths(east))[x] * np.ptp(np.sin(np.radians(edges)), axis=0)[y]
            return EARTH_RADIUS**2 * areas
        if len(dims) == 2 == len(self.encoder.coords):
            cells = Grid(self.sizes, dims, {})
            areas = np.radians(EARTH_RADIUS) ** 2 * cells.areas(degrees[cells.first_rows], True)
            return areas[cells.cell_of(np.arange(len(degrees)))]
        return areas


def _widths(centres: Floats) -> Floats:
    """Those of the cells along an axis. Gaps that are whole numbers of the least one are missing cells."""
    gaps = np.diff(centres)
    steps = gaps / gaps.min()
    regular = np.allclose(steps, steps.round(), 2e-3, 0)
    return np.full(len(centres), gaps.min()) if regular else np.gradient(centres)
