"""`bayeskrig fill`: from a file with gaps to one without, with a check on values that were held out."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import xarray as xr
from cyclopts import Parameter

from bayeskrig.core import validation
from bayeskrig.core.errors import InputError
from bayeskrig.data import cf, checks
from bayeskrig.data.columns import Mask, listing, numbers, pick, plain_name
from bayeskrig.data.io.reading import NETCDF_SUFFIXES, ReadOptions, as_table, load_table, naming
from bayeskrig.data.io.reading.binary import reading
from bayeskrig.data.io.writing import check_destination, write_csv, write_predictions
from bayeskrig.kriging.bound import BoundModel, bound_of
from bayeskrig.model import Model
from bayeskrig.selection.holdouts import Holdout
from bayeskrig.terms.space_time import SpaceTime

# One part in so many is held out.
_FOLDS = 10


def fill(
    file: Path,
    /,
    *,
    out: Path | None = None,
    sites: Path | None = None,
    value: str | None = None,
    time: str | None = None,
    coords: tuple[str, str] | None = None,
    crs: str | None = None,
    transform: Literal["sqrt", "log", "log1p"] | None = None,
    sample: bool = False,
    prob: float = 0.95,
    missing: Annotated[tuple[str, ...], Parameter(negative=())] = (),
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> None:
    """Fill the gaps of a station record or of a series of images, and score that on held-out values.

    Parameters
    ----------
    file
        A netCDF file, or a table with a row for each site and time.
    out
        Where the result goes. By default it is FILE-filled.nc or FILE-filled.csv, in the current folder.
    sites
        A table of the stations' names and coordinates. FILE then has a column for each station.
    value
        The variable to fill, if the file has several.
    time
        The column of times, unless it is called time or date.
    coords
        The two coordinates, east first, unless they are lon and lat, or x and y.
    crs
        Their system, such as EPSG:32632. Longitude and latitude need none.
    transform
        The scale on which to model the values. Use sqrt or log for amounts that cannot be negative.
    sample
        Fill from the posterior, which takes longer than the point fit.
    prob
        The probability of the intervals.
    missing
        A code that marks a gap, such as -9999. It may be repeated.
    decimal
        The tables' decimal mark, if they leave it open.
    dayfirst
        Whether 01/02/2024 is the first of February.
    encoding
        The tables' code page, such as cp1250, unless they are Unicode.
    """
    validation.probability(prob)
    cube = file.suffix.lower() in NETCDF_SUFFIXES
    out = out or Path(f"{file.stem}-filled{'.nc' if cube else '.csv'}")
    check_destination(out, file, sites)
    # A column that cannot be read may be the one to fill, unless that is named.
    options = ReadOptions(None, encoding, decimal, dayfirst, missing, deferred=bool(value or sites))
    data = _cube(file, options) if cube else load_table(file, options)
    table = as_table(data)
    time, places = time or _time(table), load_table(sites, options) if sites else table
    coords = coords or _coordinates(places)
    if sites:
        headers = pd.Index([name for name in table if plain_name(name) != plain_name(time)])
        pick(places, coords)  # Its errors name the file already.
        with naming(sites):
            stations = _stations(places, headers, coords)
        data = table = _long(table, stations, time, value := value or "value")
    labels = {*data.coords} - {time, *coords} if isinstance(data, xr.Dataset) else ()
    value = value or _value(table.drop(columns=[*labels], errors="ignore"), time, coords)
    degrees = coords[0].lower().startswith("lon") and not table.attrs.get("crs")
    formula = f"{transform}(`{value}`) ~ 1" if transform else f"`{value}` ~ 1"
    crs = crs or ("EPSG:4326" if degrees else None)
    model = partial(Model, formula, coords=coords, time=time, crs=crs, field=SpaceTime())

    whole = bound_of(model(data))
    folds = min(_FOLDS, max(whole.covariance.domain.n_times, 2))
    held = Holdout.of(whole, "gaps", folds, False, np.random.default_rng(0)).fold == 0
    fit = model(table[~held]).sample(random_seed=0) if sample else model(table[~held]).fit()
    print(fit, end="\n\n")
    _score(fit.predict(table[held], target="observed", scale="data", prob=prob), whole, held, prob)

    filled = fit.condition(data).fill(prob=prob)
    if sites and out.suffix.lower() == ".csv":
        write_csv(pd.DataFrame(filled["median"].to_pandas())[stations.index].reset_index(), out)
        print(f"The table with its gaps filled by medians is in {out}.")
        out = out.with_stem(f"{out.stem}-intervals")
    write_predictions(filled, out)
    count = int((filled["median"].notnull() & ~filled["observed"]).sum())
    print(f"{count:,} values were filled. They are in {out}, with their {prob:.0%} intervals.")


def _cube(file: Path, options: ReadOptions) -> xr.Dataset:
    with naming(file) as path, reading("netCDF"):
        return cf.unpacked(xr.load_dataset(path), options.codes)


def _only[T](found: Sequence[T], what: str, table: pd.DataFrame) -> T:
    if len(found) != 1:
        raise InputError(f"name the {what} with --{what}. The file has {listing(found or table, 12)}.")
    return found[0]


def _time(table: pd.DataFrame) -> str:
    named = [name for name in table if str(name).lower() in ("time", "date", "datetime")]
    return _only(named or [name for name in table if table[name].dtype.kind == "M"], "time", table)


def _coordinates(table: pd.DataFrame) -> tuple[str, str]:
    lower = {str(name).lower(): name for name in table}
    usual = [(lower[x], lower[y]) for x, y in cf.USUAL_AXES if x in lower and y in lower]
    return tuple(table.attrs.get("coords") or _only(usual, "coords", table))


def _value(table: pd.DataFrame, time: str, coords: Sequence[str]) -> str:
    """The only column of decimals, unless it is constant at each site, as an elevation is."""
    found = [x for x in table if x not in (time, *coords) and table[x].dtype.kind == "f" and table[x].count()]
    constant = len(found) == 1 and not pick(table, [*coords, *found]).groupby([*coords]).std().any(axis=None)
    return _only([] if constant else found, "value", table)


def _stations(sites: pd.DataFrame, headers: pd.Index, coords: Sequence[str]) -> pd.DataFrame:
    """The row of `sites` for each header. The column that lists the most of them holds the names."""
    wanted, columns = headers.map(plain_name), (sites[name].map(plain_name) for name in sites)
    names = max(columns, key=lambda column: column.isin(wanted).sum())
    if len(absent := headers[~wanted.isin(names)]):
        raise InputError(f"there is no row for the columns {listing(absent)}. Add them, or drop those.")
    if (twice := names.duplicated() & names.isin(wanted)).any():
        raise InputError(f"the station {listing(sites[names.name][twice])} has several rows. Keep one.")
    found = sites.loc[pd.Series(sites.index, names)[wanted]]
    if (same := checks.require(pick(found, coords), coords).apply(numbers).duplicated(keep=False)).any():
        raise InputError(
            f"the stations {listing(headers[same])} share their coordinates. Move one by a few metres, or "
            "merge their columns."
        )
    return found.set_axis(headers)


def _long(wide: pd.DataFrame, stations: pd.DataFrame, time: str, value: str) -> pd.DataFrame:
    """A row for each time and station, under the number of its row in the file."""
    wide = pick(wide, [time, *stations.index])
    each = [pd.DataFrame({"site": x, time: wide[time], value: numbers(wide[x])}) for x in stations.index]
    return pd.concat(each).join(stations.drop(columns=["site", time, value], errors="ignore"), on="site")


def _score(found: xr.Dataset, whole: BoundModel, held: Mask, prob: float) -> None:
    truth, data = numbers(pick(whole.table, whole.responses).iloc[:, 0]), whole.observations
    series = pd.Series(np.where(held, np.nan, truth)[data.row], data.points.time).groupby(data.site)
    line = series.transform(lambda values: values.interpolate("index", limit_direction="both")).to_numpy()
    errors = {
        "SpaceTime()": found["median"].values - truth[held],
        "interpolation": (line - truth[data.row])[held[data.row]],
    }
    table = pd.DataFrame({name: pd.Series(np.abs(x)) for name, x in errors.items()})
    inside = (found["lower"].values <= truth[held]) & (truth[held] <= found["upper"].values)
    scores = {"mae": table.mean(), "rmse": (table**2).mean() ** 0.5, "coverage": [inside.mean(), np.nan]}
    print(f"Scores on {held.sum():,} values held out as gaps, with the coverage of {prob:.0%} intervals:")
    print(pd.DataFrame(scores).to_string(float_format="{:.4g}".format, na_rep=""))
    print("Interpolation is a straight line in time at each site.\n")
