"""The encoder: what a model learns from its training table in order to turn any table into arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats, Integers, Observations, Points
from bayeskrig.core.errors import InputError
from bayeskrig.data import checks, known, labels
from bayeskrig.data.cells import Grid, has_coincident_cells, repeated_cells
from bayeskrig.data.columns import Mask, find, listing, numbers, pick
from bayeskrig.data.coordinates import Chart, read_crs
from bayeskrig.data.design import DesignMatrix
from bayeskrig.data.effects import Grouping, Smooth
from bayeskrig.data.formula import Formula, parse
from bayeskrig.data.regions.record import Regions
from bayeskrig.data.support import with_nodes
from bayeskrig.data.tables import POLYGON, geometry_crs, with_coordinates
from bayeskrig.data.times import Clock
from bayeskrig.data.transforms import Transform, transform


@dataclass(frozen=True, eq=False)
class Encoder:
    """Column names, factor levels, times and the map of the training data, frozen.

    `covariates` are the columns that terms read as they are, and `sd` is empty or holds a column for each
    response. `clock` spaces the times, if a term needs that. Without `coords`, the numbers of the `regions`
    stand in for them. `grid` is the shape of data that came as an array. `hurdles` numbers the
    responses whose zeros have a model of their own. `units` are the responses', if an array stated them. With
    `coincident`, cells that are one place, as a row at a pole is, give one value at each time.
    """

    formulas: tuple[str, ...]
    regressions: tuple[DesignMatrix, ...]
    transforms: tuple[Transform, ...]
    coords: tuple[str, ...]
    crs: str | None
    chart: Chart
    time: str | None
    times: pd.Index | None
    covariates: tuple[str, ...]
    sd: tuple[str, ...]
    clock: Clock | None = None
    regions: tuple[Regions, ...] = ()
    grid: Grid | None = None
    hurdles: tuple[int, ...] = ()
    units: tuple[str, ...] = ()
    coincident: bool = False

    @classmethod
    def fit(
        cls,
        formula: str | Sequence[str],
        table: pd.DataFrame,
        *,
        coords: str | Sequence[str] | None,
        time: str | None = None,
        crs: Any = None,
        covariates: Sequence[str] = (),
        sd: str | Sequence[str] | None = None,
        links: Sequence[str] = (),
        regions: tuple[Regions, ...] = (),
    ) -> Self:
        """Learn from a training table, and refuse one that no model could be fitted to."""
        parsed = parse(formula)
        parsed = tuple(replace(one, link=link) for one, link in zip(parsed, links, strict=False)) or parsed
        coords = checks.column_names(coords, "coords")
        covariates = checks.column_names(covariates, "covariates")
        sd = checks.column_names(sd, "sd")
        sd = sd * len(parsed) if len(sd) == 1 else sd
        areal = tuple(one.column for one in regions)
        checks.check_roles(coords or areal, time, sd, [one.response for one in parsed])
        crs, geographic = read_crs(geometry_crs(table, coords) if crs is None else crs)
        shared = (*coords, *areal, *([time] if time else []), *covariates)
        own = [name for one in parsed for name in (one.response, *one.columns, *known.columns(one))]
        table = known.with_marks_read(with_coordinates(table, coords, crs, polygons=True), parsed)
        table = pick(table, dict.fromkeys([*own, *shared, *sd]))

        observed = [~np.isnan(numbers(table[one.response])) for one in parsed]
        kept = _rows(table, np.any(observed, axis=0))
        if len(kept) < checks.MIN_SITES:
            raise InputError(
                f"too few sites: the data have {len(kept)} rows with a value of "
                f"{listing(one.response for one in parsed)}. Kriging needs at least {checks.MIN_SITES} sites."
            )
        checks.require(kept, shared)
        places = kept if coords else pd.DataFrame({one.column: one.numbers(kept) for one in regions})
        chart = checks.read_chart(places, coords or areal, crs, geographic and bool(coords))
        transforms, regressions = [], []
        for j, (one, seen) in enumerate(zip(parsed, observed, strict=True)):
            column = _rows(table[one.response], seen)
            transforms.append(transform(one.transform, numbers(column)))
            known.check_informative(one, _rows(table, seen), checks.read_response(column, transforms[j]))
            regressions.append(DesignMatrix.fit(one, checks.require(_rows(table, seen), one.columns)))
        texts = (formula,) if isinstance(formula, str) else tuple(formula)
        times = labels.distinct(kept[time]) if time else None
        each = tuple(regressions), tuple(transforms)
        encoder = cls(texts, *each, coords, crs, chart, time, times, covariates, sd, regions=regions)
        return replace(encoder, coincident=chart.geographic and has_coincident_cells(kept, coords))

    @property
    def responses(self) -> tuple[str, ...]:
        return tuple(regression.formula.response for regression in self.regressions)

    @property
    def parsed(self) -> tuple[Formula, ...]:
        return tuple(regression.formula for regression in self.regressions)

    @property
    def parts(self) -> dict[str, DesignMatrix]:
        """The regression of each response that the solvers see: those given, then each hurdle's zeros."""
        given = dict(zip(self.responses, self.regressions, strict=True))
        return given | {f"{self.responses[j]}_nonzero": self.regressions[j] for j in self.hurdles}

    @property
    def for_field(self) -> Self:
        """The encoder of places at which to describe the field at one time. Each part is a response of it."""
        each = (replace(one, formula=replace(one.formula, response=name)) for name, one in self.parts.items())
        return replace(self, regressions=tuple(each), hurdles=(), time=None, times=None, clock=None)

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The names of the design's columns."""
        if len(self.parts) == 1:
            return self.regressions[0].names
        return tuple(f"{part}:{name}" for part, one in self.parts.items() for name in one.names)

    @property
    def effects(self) -> dict[str, tuple[int, Grouping | Smooth]]:
        """Each random effect and its response's number, by name. A tree would read a slash as a path."""
        prefixes = [f"{name}:" * (len(self.parts) > 1) for name in self.parts]
        each = ((j, effect) for j, one in enumerate(self.parts.values()) for effect in one.effects)
        return {(prefixes[j] + x.name).replace("/", " per "): (j, x) for j, x in each}

    def spread_effects(self, blocks: Sequence[Floats], response: Integers) -> dict[str, Floats]:
        """The `effects` of points, from a block for each with its own response's rows."""
        found = {}
        for (name, (j, _)), block in zip(self.effects.items(), blocks, strict=False):
            found[name] = np.zeros((len(response), block.shape[1]))
            found[name][response == j] = block
        return found

    def units_on(self, scale: str) -> dict[str, str]:
        """The attribute for values on this scale, if the responses have the same units there."""
        plain = scale == "data" or (scale == "model" and not self.transformed)
        return {"units": self.units[0]} if plain and len(set(self.units)) == 1 and self.units[0] else {}

    @property
    def transformed(self) -> bool:
        return any(one.name != "identity" for one in self.transforms)

    @property
    def geographic(self) -> bool:
        return self.chart.geographic

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the model reads."""
        regressors = [name for one in self.parsed for name in (*one.columns, *known.columns(one))]
        return tuple(dict.fromkeys([*self._shared, *self.responses, *regressors, *self.sd]))

    @property
    def _shared(self) -> tuple[str, ...]:
        return (*self.coords, *self.region_columns, *([self.time] if self.time else []), *self.covariates)

    @property
    def region_columns(self) -> tuple[str, ...]:
        return tuple(one.column for one in self.regions)

    @property
    def categorical(self) -> set[str]:
        """The columns that are read as labels."""
        return {*self.region_columns, *(name for one in self.regressions for name in one.categorical)}

    def region_numbers(self, table: pd.DataFrame) -> dict[str, Floats]:
        """They are among the `covariates` of points."""
        return {one.key: one.numbers(table) for one in self.regions}

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        """The model's `columns` as a plain table. Of several responses, those that are absent are NaN."""
        table = known.with_marks_read(with_coordinates(table, self.coords, self.crs, True), self.parsed)
        found = find(self.columns, table.columns)
        if any(name in found for name in self.responses):
            regressors = {name for one in self.regressions for name in one.formula.columns}
            needed = found.keys() | regressors
            absent = (one for one in self.parsed if one.response not in needed)
            names = (x for one in absent for x in (one.response, *known.columns(one)) if x not in needed)
            table = table.assign(**dict.fromkeys(names, np.nan))
        return pd.DataFrame(pick(table, [*self.columns, *[POLYGON] * (POLYGON in table)]))

    def with_times(self, table: pd.DataFrame) -> Self:
        """This encoder, with the times at which another table has observations, and with its new groups."""
        table = self.select(table)
        table = table[table[list(self.responses)].notna().any(axis="columns").to_numpy()]
        regressions = tuple(one.with_levels(table) for one in self.regressions)
        times = None if self.time is None else labels.distinct(table[self.time])
        return replace(self, regressions=regressions, times=times)

    def match_times(self, table: pd.DataFrame) -> tuple[Integers, pd.Index | None]:
        """Each row's number among the times, and those times: the fitted ones, followed by any others."""
        if self.times is None:
            return np.zeros(len(table), np.intp), None
        codes, unseen = labels.match(table[self.time], self.times)
        return codes, self.times.append(unseen) if len(unseen) else self.times

    def read_clock(self, times: pd.Index | None, codes: Integers) -> Floats | None:
        return None if self.clock is None or times is None else self.clock(times)[codes]

    def observations(self, table: pd.DataFrame) -> Observations:
        """The observed values of a table, by response and then by row."""
        table = self.select(table)
        observed = np.array([~np.isnan(numbers(table[name])) for name in self.responses])
        if not observed.any():
            raise InputError(f"the data have no value of {listing(self.responses)}. Give at least one.")
        for seen in observed if self.coincident else ():
            seen[repeated_cells(table, seen, self.coords, self.time)] = False
        each = [self._response(j, _rows(table, seen)) for j, seen in enumerate(observed)]
        values, blocks, encoded, *optional = zip(*each, strict=True)
        sd, offset, trials, side = (_joined(parts, values) for parts in optional)

        any_seen = observed.any(axis=0)
        kept = checks.require(_rows(table, any_seen), self._shared)
        row = np.concatenate([np.flatnonzero(seen) for seen in observed])
        response = np.repeat(np.arange(len(observed)), np.count_nonzero(observed, axis=1))
        entry = row if any_seen.all() else (np.cumsum(any_seen) - 1)[row]
        regions = self.region_numbers(kept)
        coords = checks.read_coordinates(kept, self.coords, self.crs, self.geographic)
        coords, nodes = with_nodes(kept, coords, self.chart)
        sites, site = self.chart.merge(coords if self.coords else np.column_stack([*regions.values()]))
        time, times = self.match_times(kept)
        covariates = {name: numbers(kept[name])[entry] for name in self.covariates}
        covariates |= {key: number[entry] for key, number in regions.items()}
        site, time = site[entry], time[entry]
        position, plane = self.chart.locate(sites)
        located = position.take(site, axis=0)
        places = sites.take(site, axis=0), located, located if plane is position else plane.take(site, axis=0)
        clock, effects = self.read_clock(times, time), self.spread_effects([*chain(*encoded)], response)
        arrays, nodes = (*places, response, time), None if nodes is None else nodes[entry]
        points = Points(*arrays, covariates, clock, offset, trials, effects=effects, nodes=nodes)
        design = side_by_side(list(blocks), response)
        return Observations(points, np.concatenate(values), design, site, row, sd, side=side)

    def recorded(self, data: Observations) -> Floats:
        """The values on the model's scale, with their offset."""
        net = np.array([one.link == "identity" for one in self.parsed])[data.points.response]
        return data.values if data.points.offset is None else data.values + net * data.points.offset

    def log_jacobian(self, data: Observations) -> Floats:
        """What takes each value's log density from the model's scale to the data's. A limit has none."""
        values, found = self.recorded(data), np.zeros(len(data))
        for j, one in enumerate(self.transforms):
            own = (data.points.response == j) & (data.side is None or data.side == 0)
            found[own] = one.log_jacobian(one.inverse(values[own]))
        return found

    def _response(self, j: int, table: pd.DataFrame) -> tuple[Any, ...]:
        """Values, design, effects, known errors, offset, trials and side of one response's observed rows."""
        regression = self.regressions[j]
        checks.require(table, (*regression.formula.columns, *self.sd[j : j + 1]))
        values = checks.read_response(table[self.responses[j]], self.transforms[j])
        design, encoded = regression.matrix(table), regression.encode_effects(table)
        regression.check_finite(design, table, encoded)
        formula, sd = regression.formula, checks.standard_deviations(table[self.sd[j]]) if self.sd else None
        offset, trials, side = known.of_observations(formula, table)
        values = values - offset if offset is not None and formula.link == "identity" else values
        return values, design, encoded, sd, offset, trials, side


def _joined(parts: Sequence[Floats | None], values: Sequence[Floats]) -> Floats | None:
    """The responses' arrays end to end, with zeros for a response that has none. None if none has."""
    if all(part is None for part in parts):
        return None
    return np.concatenate([0 * own if x is None else x for x, own in zip(parts, values, strict=True)])


def _rows[T: (pd.DataFrame, pd.Series)](table: T, chosen: Mask) -> T:
    """The chosen rows of a table or a column, with no copy if they are all of them."""
    return table if chosen.all() else table[chosen]


def side_by_side(blocks: list[Floats], response: Integers) -> Floats:
    """One design matrix in which each response has its own columns."""
    if len(blocks) == 1:
        return np.ascontiguousarray(blocks[0])
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    design = np.zeros((len(response), edges[-1]))
    for j, block in enumerate(blocks):
        design[response == j, edges[j] : edges[j + 1]] = block
    return design
