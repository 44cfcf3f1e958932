"""The encoder: what a model learns from its training table in order to turn any table into arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeskrig.data import labels
from bayeskrig.data.arrays import Floats, Observations, Points
from bayeskrig.data.columns import find, listing, missing, numbers, pick, rows
from bayeskrig.data.coordinates import Space, check_degrees, read_crs
from bayeskrig.data.formula import parse
from bayeskrig.data.regression import Regression
from bayeskrig.data.tables import as_table, geometry_crs, with_coordinates
from bayeskrig.data.targets import Targets, encode_targets, side_by_side, standard_deviations
from bayeskrig.data.transforms import Transform, transform
from bayeskrig.errors import InputError

__all__ = ["Encoder", "as_table"]

MIN_SITES = 3


@dataclass(frozen=True, eq=False)
class Encoder:
    """Column names, factor levels, times and the map of the training data, frozen.

    `covariates` are the columns that terms read as they are, and `sd` is empty or holds a column for each
    response. If `binary`, the first response is 0 or 1.
    """

    formulas: tuple[str, ...]
    regressions: tuple[Regression, ...]
    transforms: tuple[Transform, ...]
    coords: tuple[str, ...]
    crs: str | None
    space: Space
    time: str | None
    times: pd.Index | None
    covariates: tuple[str, ...]
    sd: tuple[str, ...]
    binary: bool

    @classmethod
    def fit(
        cls,
        formula: str | Sequence[str],
        table: pd.DataFrame,
        *,
        coords: str | Sequence[str],
        time: str | None = None,
        crs: Any = None,
        covariates: Sequence[str] = (),
        sd: str | Sequence[str] | None = None,
        binary: bool = False,
    ) -> Self:
        """Learn from a training table, and refuse one that no model could be fitted to."""
        parsed = parse(formula)
        coords, covariates, sd = _names(coords, "coords"), _names(covariates, "covariates"), _names(sd, "sd")
        sd = sd * len(parsed) if len(sd) == 1 else sd
        _check_roles(coords, time, sd, [one.response for one in parsed])
        crs, geographic = read_crs(geometry_crs(table, coords) if crs is None else crs)
        shared = (*coords, *([time] if time else []), *covariates)
        own = [name for one in parsed for name in (one.response, *one.columns)]
        table = pick(with_coordinates(table, coords, crs), dict.fromkeys([*own, *shared, *sd]))

        observed = [~np.isnan(numbers(table[one.response])) for one in parsed]
        kept = table[np.any(observed, axis=0)]
        if len(kept) < MIN_SITES:
            raise InputError(
                f"too few sites: the data have {len(kept)} rows with a value of "
                f"{listing(one.response for one in parsed)}. Kriging needs at least {MIN_SITES} sites."
            )
        _require(kept, shared)
        space = _space(kept, coords, crs, geographic)
        transforms, regressions = [], []
        for j, (one, seen) in enumerate(zip(parsed, observed, strict=True)):
            column = table[one.response][seen]
            transforms.append(transform(one.transform, numbers(column)))
            _check_variation(column, _values(column, transforms[j], binary and j == 0), binary and j == 0)
            regressions.append(Regression.fit(one, _require(table[seen], one.columns)))
        texts = (formula,) if isinstance(formula, str) else tuple(formula)
        times = labels.distinct(kept[time]) if time else None
        return cls(
            texts,
            tuple(regressions),
            tuple(transforms),
            coords,
            crs,
            space,
            time,
            times,
            covariates,
            sd,
            binary,
        )

    @property
    def responses(self) -> tuple[str, ...]:
        return tuple(regression.formula.response for regression in self.regressions)

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The names of the design's columns."""
        if len(self.regressions) == 1:
            return self.regressions[0].names
        return tuple(f"{one.formula.response}:{name}" for one in self.regressions for name in one.names)

    @property
    def geographic(self) -> bool:
        return self.space.geographic

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the model reads."""
        regressors = [name for regression in self.regressions for name in regression.formula.columns]
        return tuple(dict.fromkeys([*self._shared, *self.responses, *regressors, *self.sd]))

    @property
    def _shared(self) -> tuple[str, ...]:
        return (*self.coords, *([self.time] if self.time else []), *self.covariates)

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        """The model's `columns` as a plain table. Of several responses, those that are absent are NaN."""
        table = with_coordinates(table, self.coords, self.crs)
        found = find(self.columns, table.columns)
        if any(name in found for name in self.responses):
            regressors = {name for one in self.regressions for name in one.formula.columns}
            absent = [name for name in self.responses if name not in found and name not in regressors]
            table = table.assign(**dict.fromkeys(absent, np.nan))
        return pd.DataFrame(pick(table, self.columns))

    def with_times(self, table: pd.DataFrame) -> Self:
        """This encoder, with the times at which another table has observations."""
        if self.time is None:
            return self
        table = self.select(table)
        seen = table[list(self.responses)].notna().any(axis="columns").to_numpy()
        return replace(self, times=labels.distinct(table[self.time][seen]))

    def observations(self, table: pd.DataFrame) -> Observations:
        """The observed values of a table, by response and then by row."""
        table = self.select(table)
        observed = np.array([~np.isnan(numbers(table[name])) for name in self.responses])
        if not observed.any():
            raise InputError(f"the data have no value of {listing(self.responses)}. Give at least one.")
        values, blocks, sd = zip(
            *(self._response(j, table[seen]) for j, seen in enumerate(observed)), strict=True
        )

        any_seen = observed.any(axis=0)
        kept = _require(table[any_seen], self._shared)
        response, row = np.nonzero(observed)
        entry = (np.cumsum(any_seen) - 1)[row]
        sites, site = self.space.merge(_coordinates(kept, self.coords, self.crs, self.geographic))
        time = (
            np.zeros(len(kept), np.intp)
            if self.times is None
            else labels.match(kept[self.time], self.times)[0]
        )
        covariates = {name: numbers(kept[name])[entry] for name in self.covariates}
        places = (array[site[entry]] for array in (sites, *self.space.locate(sites)))
        points = Points(*places, response, time[entry], covariates)  # type: ignore[call-arg]
        design = side_by_side(list(blocks), response)
        return Observations(
            points, np.concatenate(values), design, site[entry], row, np.concatenate(sd) if self.sd else None
        )

    def targets(self, new: Any, *, need_design: bool = True, need_sd: bool = False) -> Targets:
        """Places to predict at. Without `need_design`, the design has no columns and needs no covariates."""
        return encode_targets(self, new, need_design, need_sd)

    def _response(self, j: int, table: pd.DataFrame) -> tuple[Floats, Floats, Floats | None]:
        """Values, design and known errors of one response, from the rows where it is observed."""
        regression = self.regressions[j]
        _require(table, (*regression.formula.columns, *self.sd[j : j + 1]))
        values = _values(table[self.responses[j]], self.transforms[j], self.binary and j == 0)
        design = regression.matrix(table)
        regression.check_finite(design, table)
        return values, design, standard_deviations(table[self.sd[j]]) if self.sd else None


def _names(names: Any, role: str) -> tuple[str, ...]:
    if names is None:
        return ()
    found = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(name, str) for name in found):
        raise InputError(f"{role} takes names of columns, not {listing(found, 3)}.")
    return tuple(map(str, found))


def _check_roles(coords: tuple[str, ...], time: Any, sd: tuple[str, ...], responses: list[str]) -> None:
    if not 1 <= len(coords) <= 3 or len(set(coords)) < len(coords):
        raise InputError(f"coords takes one to three different columns, not {coords}.")
    if time is not None and (not isinstance(time, str) or time in coords):
        raise InputError(f"time takes the name of one column that is not a coordinate, not {time!r}.")
    if len(sd) not in (0, len(responses)):
        raise InputError(f"sd names {len(sd)} columns for {len(responses)} responses. Give one, or one each.")
    for name in {*coords, time} & {*responses}:
        raise InputError(f"{name!r} is a response, so it cannot also be a coordinate or the time.")


def _require(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    for name in names:
        if (absent := missing(table[name])).any():
            raise InputError(
                f"column {name!r} is missing or infinite in {rows(table, absent)}, where a response is "
                "observed. Fill in the values, or leave those rows out."
            )
    return table


def _coordinates(table: pd.DataFrame, names: tuple[str, ...], crs: str | None, geographic: bool) -> Floats:
    table = _require(pd.DataFrame({name: numbers(table[name]) for name in names}, index=table.index), names)
    coords = table.to_numpy()
    if geographic:
        check_degrees(coords, table, names, crs)
    return coords


def _space(table: pd.DataFrame, names: tuple[str, ...], crs: str | None, geographic: bool) -> Space:
    space = Space.around(_coordinates(table, names, crs, geographic), geographic)
    count = 1 if space.extent < 1e-11 * np.abs(space.sites).max() else len(space.sites)
    if count < MIN_SITES:
        raise InputError(
            f"too few sites: {listing(names)} put all {len(table)} rows at "
            f"{'one site' if count == 1 else 'two sites'}. Kriging needs at least {MIN_SITES}."
        )
    return space


def _values(column: pd.Series, scale: Transform, binary: bool) -> Floats:
    """A response's observed values on the model's scale."""
    raw = numbers(column)
    if binary and scale.name != "identity":
        raise InputError(
            f"the binary response {column.name!r} cannot be inside {scale.name}(). Give it alone."
        )
    if binary and (bad := ~np.isin(raw, (0, 1))).any():
        raise InputError(
            f"the binary response {column.name!r} holds {raw[bad][0]} in {rows(column, bad)}. Use 0 and 1."
        )
    if (bad := np.isinf(raw)).any():
        raise InputError(
            f"the response {column.name!r} is infinite in {rows(column, bad)}. Correct or empty it."
        )
    values = scale.forward(raw)
    if (bad := ~np.isfinite(values)).any():
        way = "log1p or sqrt, which allow zeros" if (raw >= 0).all() else "no transform for negative values"
        raise InputError(
            f"column {column.name!r} holds {raw[bad][0]} in {rows(column, bad)}, which has no {scale.name}. "
            f"Use {way}, or empty the cells if they mark missing values."
        )
    return values


def _check_variation(column: pd.Series, values: Floats, binary: bool) -> None:
    if len(values) < 2:
        raise InputError(f"the response {column.name!r} has too few values ({len(values)}). Leave it out.")
    if np.ptp(values) <= 1e-14 * np.abs(values).max():
        raise InputError(
            f"the response {column.name!r} {'has only one class' if binary else 'is constant'} (always "
            f"{column.iloc[0]}), so there is no variation to model. Check that it is the right column."
        )
