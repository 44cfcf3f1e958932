"""GeoTIFF covariates on the command line: their values at sites and cells, and maps on their grid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.cli.file import Study
from bayeskrig.core.errors import InputError, collected_warnings, warn
from bayeskrig.data import checks
from bayeskrig.data.columns import find, listing, pick
from bayeskrig.data.coordinates import read_crs
from bayeskrig.data.formula import parse
from bayeskrig.data.io.reading import as_grid, is_raster, read_table
from bayeskrig.data.io.writing import write_predictions
from bayeskrig.data.regions.polygons import GEOMETRY
from bayeskrig.data.tables import geometry_crs, with_coordinates
from bayeskrig.kriging.bound import bound_of
from bayeskrig.model import Model

# Each file, and the name that its one band takes if not its own.
type Rasters = Sequence[tuple[Path, str | None]]


def listed(study: Study) -> Rasters:
    given = study.data.get("rasters", [])
    named = given.items() if isinstance(given, Mapping) else [(None, file) for file in given]
    return [(study.locate(file), name) for name, file in named]


def map_raster(study: Study) -> Path | None:
    file = (study.map or {}).get("file")
    return study.locate(file) if file and is_raster(file) else None


def with_covariates(study: Study, table: pd.DataFrame) -> tuple[Study, pd.DataFrame]:
    """The data with the values of the rasters, of which the first is also the map's grid by default.

    The map's own raster supplies what the formula needs and the data still lack.
    """
    rasters, model = listed(study), study.description
    if not (rasters or map_raster(study)) or not {"formula", "coords"} <= model.keys():
        return study, table
    coords = checks.column_names(model["coords"], "coords")
    crs = read_crs(model.get("crs") or geometry_crs(table, coords))[0]
    table = with_bands(table, rasters, coords, crs)
    needed = {name for one in parse(model["formula"]) for name in one.names} - {*coords}
    if (own := map_raster(study)) and len(find(needed, table.columns)) < len(needed):
        table = with_bands(table, [(own, None)], coords, crs)
    if rasters and study.map is not None and not study.map.keys() & {"file", "dataset", "spacing"}:
        study = replace(study, map=study.map | {"file": str(rasters[0][0].resolve())})
    return study, table


def with_bands(table: pd.DataFrame, rasters: Rasters, coords: Sequence[str], crs: str | None) -> pd.DataFrame:
    """The table with those bands that it has no column for."""
    for path, name in rasters:
        sites = pd.DataFrame(pick(with_coordinates(table, coords, crs), coords[:2]))
        bands = read_table(path, at=sites, coords=coords, crs=crs).iloc[:, 2:]
        if name is not None and bands.shape[1] > 1:
            raise InputError(f"{path.name} has the bands {listing(bands)}, so it cannot be named {name!r}.")
        found = {name or str(band): column.to_numpy() for band, column in bands.items()}
        table = table.assign(**{band: x for band, x in found.items() if not find([band], table.columns)})
    return table


def as_cells(table: pd.DataFrame, rasters: Rasters, model: Model, source: Path | None) -> pd.DataFrame:
    """The places to predict at, with the rasters' bands. Of a `source` raster, only the cells with data."""
    if source is None:
        return with_bands(table, rasters, model.coords, model.crs)
    columns, bands = bound_of(model).encoder.columns, table.columns.difference(["x", "y", "row", "column"])
    with collected_warnings():  # Rasters that cover different areas are usual.
        table = with_bands(table, rasters, model.coords, model.crs or table.attrs.get("crs"))
    used = [header for name, header in find(columns, table.columns).items() if name not in model.responses]
    if not set(used) - {"x", "y"}:
        if len(columns) > len({*model.coords, *model.responses, model.time} - {None}):
            warn(f"the model uses none of the bands of {source.name}, which are {listing(bands)}.")
        used = list(bands)
    if (table := table.dropna(subset=used)).empty:
        raise InputError(f"no cell of {source.name} has a value of {listing(used)} at once.")
    return table


def on_grid(result: xr.Dataset, cells: pd.DataFrame, source: Path) -> xr.Dataset:
    """Predictions at some cells of a raster, which count from one, on its whole grid and in its CRS."""
    grid: Any = as_grid(source)
    band = next(iter(grid.data_vars.values()))
    fields = {}
    for name, field in result.transpose("point", ...).data_vars.items():
        values = np.full((band.size, *field.shape[1:]), np.nan)
        values[cells.index - 1] = field.values
        fields[name] = (*band.dims, *field.dims[1:]), values.reshape(*band.shape, *field.shape[1:])
    coords = {name: one for name, one in result.coords.items() if "point" not in one.dims}
    return xr.Dataset(fields, coords | dict(grid.coords), result.attrs | grid.attrs)


def write_map(mapped: xr.Dataset, cells: pd.DataFrame, study: Study, out: Path) -> None:
    """`predictions.csv`, and `predictions.tif` if the cells are a raster's or `.gpkg` for polygons."""
    write_predictions(mapped, out / "predictions.csv")
    if GEOMETRY in mapped.coords:
        write_predictions(mapped, out / "predictions.gpkg")
    if (source := map_raster(study)) and (raster := on_grid(mapped, cells, source))["x"].ndim == 1:
        write_predictions(raster, out / "predictions.tif")
