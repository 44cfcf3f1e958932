"""Reading the model's columns from observed rows, and refusing what cannot be fitted."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.data.columns import listing, missing, numbers, rows
from bayeskrig.data.coordinates import Chart, check_degrees
from bayeskrig.data.transforms import Transform

FOR_ZEROS = (
    'For amounts with zeros, take family="tweedie", "hurdle_gamma" or "hurdle_lognormal" without a '
    'transform, and for counts "negativebinomial" or "hurdle_negativebinomial".'
)
MIN_SITES = 3
# Results use these names, beside those of the coordinates and the time.
_RESERVED = {"point", "response", "draw", "mean", "median", "sd", "lower", "upper"}


def column_names(names: object, role: str) -> tuple[str, ...]:
    if names is None:
        return ()
    found = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(name, str) for name in found):
        raise InputError(f"{role} takes names of columns, not {listing(found, 3)}.")
    return tuple(map(str, found))


def check_roles(coords: tuple[str, ...], time: str | None, sd: tuple[str, ...], responses: list[str]) -> None:
    if not 1 <= len(coords) <= 3 or len(set(coords)) < len(coords):
        raise InputError(f"coords takes one to three different columns, not {coords}.")
    if time is not None and (not isinstance(time, str) or time in coords):
        raise InputError(f"time takes the name of one column that is not a coordinate, not {time!r}.")
    if len(sd) not in (0, len(responses)):
        raise InputError(f"sd names {len(sd)} columns for {len(responses)} responses. Give one, or one each.")
    for name in {*coords, time} & _RESERVED:
        raise InputError(f"predictions use the name {name!r} themselves. Rename that column.")
    for name in {*coords, time} & {*responses}:
        raise InputError(f"{name!r} is a response, so it cannot also be a coordinate or the time.")


def require(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    for name in names:
        if (absent := missing(table[name])).any():
            raise InputError(
                f"column {name!r} is missing or infinite in {rows(table, absent)}, where a response is "
                "observed. Fill in the values, or leave those rows out."
            )
    return table


def read_coordinates(
    table: pd.DataFrame, names: tuple[str, ...], crs: str | None, geographic: bool
) -> Floats:
    table = require(pd.DataFrame({name: numbers(table[name]) for name in names}, index=table.index), names)
    coords = table.to_numpy()
    if geographic:
        check_degrees(coords, table, names, crs)
    return coords


def read_chart(table: pd.DataFrame, names: tuple[str, ...], crs: str | None, geographic: bool) -> Chart:
    chart = Chart.around(read_coordinates(table, names, crs, geographic), geographic)
    count = 1 if chart.extent < 1e-11 * np.abs(chart.sites).max() else len(chart.sites)
    if count < MIN_SITES:
        raise InputError(
            f"too few sites: {listing(names)} put all {len(table)} rows at "
            f"{'one site' if count == 1 else 'two sites'}. Kriging needs at least {MIN_SITES}."
        )
    return chart


def read_response(column: pd.Series, scale: Transform) -> Floats:
    """A response's observed values on the model's scale."""
    raw = numbers(column)
    if (bad := np.isinf(raw)).any():
        raise InputError(
            f"the response {column.name!r} is infinite in {rows(column, bad)}. Correct or empty it."
        )
    values = scale.forward(raw)
    if (bad := ~np.isfinite(values)).any():
        zeros = (raw >= 0).all()
        way = "log1p or sqrt, which allow zeros" if zeros else "no transform for negative values"
        raise InputError(
            f"column {column.name!r} holds {raw[bad][0]} in {rows(column, bad)}, which has no {scale.name}. "
            f"Use {way}, or empty the cells if they mark missing values.{f' {FOR_ZEROS}' if zeros else ''}"
        )
    return values


def check_variation(column: pd.Series, values: Floats) -> None:
    if len(values) < 2:
        raise InputError(f"the response {column.name!r} has too few values ({len(values)}). Leave it out.")
    if np.ptp(values) <= 1e-14 * np.abs(values).max():
        lack = "it has only one class" if values[0] in (0, 1) else "there is no variation to model"
        raise InputError(
            f"the response {column.name!r} is constant (always {column.iloc[0]}), so {lack}. "
            "Check that it is the right column."
        )


def standard_deviations(column: pd.Series) -> Floats:
    sd = numbers(column)
    if (sd < 0).any():
        raise InputError(f"the standard deviation {column.name!r} is negative in {rows(column, sd < 0)}.")
    return sd
