"""A run from start to end. Each stage is saved as it ends, so a later failure loses nothing."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayeskrig import datasets
from bayeskrig.cli import rasters
from bayeskrig.cli.file import Study
from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError, collected_warnings, warn
from bayeskrig.data import labels
from bayeskrig.data.columns import find, listing, matrix, missing, numbers, pick, suggestion
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.formula import parse
from bayeskrig.data.grids import grid
from bayeskrig.data.io.reading import ReadOptions, load_table
from bayeskrig.data.io.writing import write_csv, write_predictions
from bayeskrig.data.tables import with_coordinates
from bayeskrig.data.targets import encode_targets
from bayeskrig.fits import PointFit, Posterior
from bayeskrig.inference.estimators import method_for
from bayeskrig.kriging.bound import bound_of
from bayeskrig.kriging.cached import CachedEnsemble
from bayeskrig.model import Model
from bayeskrig.results.prediction import predict
from bayeskrig.results.result import Result, result_of
from bayeskrig.results.scoring import compare
from bayeskrig.results.storage.description import arguments, field
from bayeskrig.selection.choice import select
from bayeskrig.terms.areal.binding import replaced, with_regions
from bayeskrig.terms.areal.terms import Areal
from bayeskrig.terms.base import Term

type AnyFit = PointFit[Model] | Posterior[Model]
_DATASETS = ("catalonia", "colorado", "colorado_grid", "jura", "meuse", "meuse_grid", "nc_sids", "us_daily")
# A covariate is kriged from at most this many rows, so that the map stays a small part of a run.
_MOST_ROWS = 500


def run(study: Study, data: Path | None, out: Path) -> None:
    """Fit, sample, score and map. All the input is checked before the first of these."""
    from bayeskrig.plot.report import page

    study, table = rasters.with_covariates(*_with_data(study, data))
    (train, test), given = split(table, study), arguments(study.description)
    if "field" in given:  # With the regions of all the rows, so that held-out ones stay on the map.
        given["field"] = with_regions(_located(given["field"], study), table)[0]
    model = Model(data=train, **given)
    if test is not None:
        bound_of(model).observe(test)
    if study.select is None:
        method_for(bound_of(model), study.fit.get("method", "auto"))
    cells, notes = _cells(model, table, study)
    out.mkdir(parents=True, exist_ok=True)
    if study.select is not None:
        model = _selected(model, study.select, study, out)
        cells, notes = _cells(model, table, study) if cells is not None else (None, [])

    print(model, flush=True)
    point = model.fit(**study.fit)
    _keep(point, out, "point")
    best: AnyFit = point
    results = {point.method: (checked := _cached(point))}
    if study.sample is not None:
        _keep(best := model.sample(init=point, **study.sample), out, "posterior")
        checked = results["posterior"] = _cached(best)
    scores, mapped = None, None
    if test is not None:
        scores = _score(results, test, out)
        write_predictions(_held_out(checked, model, test), out / "held_out.csv")
    if cells is not None:
        print("", *notes, sep="\n", end="\n" * bool(notes))
        rasters.write_map(mapped := best.predict(cells, scale="data"), cells, study, out)
    for name, image in (drawn := page.draw(checked, test, mapped)).items():
        (out / f"{name}.png").write_bytes(image)
    page.write(checked, out / "report.html", scores, drawn, test)
    print(f"\nThe results are in {out}. Start with report.html.")


def _with_data(study: Study, data: Path | None) -> tuple[Study, pd.DataFrame]:
    """The table. Other data than the file's own need not have its split, nor lie on a bundled grid."""
    section, folder = (study.data | {"file": str(data)}, Path()) if data else (study.data, study.path.parent)
    if (table := read_source(section, folder)) is None:
        raise InputError(f"{study.path.name} names no data. Give --data FILE, or a file under [data].")
    if data is None:
        return study, table
    where = study.test.get("where", {})
    if absent := where.keys() - find(where, table.columns).keys():
        warn(f"{data.name} has no column {min(absent)!r}, so no rows are held out.")
        study = replace(study, test={})
    if study.map and "dataset" in study.map:
        study = replace(study, map={})
    return study, table


def _located(field: Term, study: Study) -> Term:
    """The field, with each file of neighbours found from the model file's folder."""

    def change(term: Areal) -> Term:
        named = isinstance(term.neighbours, str)
        return term.with_state(neighbours=study.locate(term.neighbours)) if named else term

    return replaced(field, change)


def _selected(model: Model, section: dict[str, Any], study: Study, out: Path) -> Model:
    given = enumerate(section.get("fields", ()), start=1)
    fields = [_located(field(one, f"[select] fields[{k}]"), study) for k, one in given]
    options = {key: section[key] for key in section.keys() - {"fields"}}
    selection = select(model, fields if "fields" in section else None, **options)
    write_csv(selection.table.reset_index(), out / "selection.csv")
    print(f"{selection}\n", flush=True)
    return selection.model


def _cells(model: Model, table: pd.DataFrame, study: Study) -> tuple[pd.DataFrame | None, list[str]]:
    """The map's cells and the notes on them. A map that nobody asked for does not stop the run."""
    if study.map is None:
        return None, []
    try:
        cells, notes = map_cells(model, table, study)
        encode_targets(bound_of(model).encoder, cells, polygons=True)
    except InputError as error:
        if study.map:
            raise
        warn(f"there will be no map, unless [map] names a file of cells: {error}")
        return None, []
    return cells, notes


def _keep(fit: AnyFit, out: Path, name: str) -> None:
    fit.save(out / f"{name}.nc")
    write_csv(fit.summary().reset_index(names="parameter"), out / "parameters.csv")
    print(f"\n{fit}", flush=True)


def _cached(fit: AnyFit) -> Result:
    """The scores, the table of held-out rows and the report all ask for the same targets."""
    return replace(result := result_of(fit), ensemble=CachedEnsemble.of(result.ensemble))


def _score(fits: Mapping[str, Result], test: pd.DataFrame, out: Path) -> pd.DataFrame:
    scales = ("model", "data") if next(iter(fits.values())).encoder.transformed else ("data",)
    scores = pd.concat({scale: compare(fits, test, scale=scale) for scale in scales}, names=["scale"])
    scores.insert(0, "aspe", scores["rmse"] ** 2)
    write_csv(scores.reset_index(), out / "comparison.csv")
    shown = scores.to_string(float_format="{:.4f}".format)
    print(f"\nHeld-out comparison on {len(test):,} rows\n{shown}", flush=True)
    return scores


def _held_out(fit: Result, model: Model, test: pd.DataFrame) -> xr.Dataset:
    """Predictions of the held-out measurements, beside the measurements."""
    observed = matrix(fit.encoder.select(test), fit.model.responses)
    seen = ~np.isnan(observed).all(axis=1)
    predicted = predict(fit, test[seen], "observed", "data", 0.95)
    predicted["observed"] = predicted["mean"].copy(data=observed[seen].reshape(predicted["mean"].shape))
    return with_identifiers(predicted, test[seen], model)


def read_source(section: Mapping[str, Any], folder: Path) -> pd.DataFrame | None:
    """The table that a section names, if any. A file's path starts from the model file's folder."""
    if "file" in section:
        options = {key: section[key] for key in section.keys() - {"file", "dataset", "time", "rasters"}}
        return load_table(folder / Path(section["file"]).expanduser(), ReadOptions(**options))
    if "dataset" not in section:
        return None
    if (name := section["dataset"]) not in _DATASETS:
        raise InputError(f"there is no dataset {name!r}. {suggestion(name, _DATASETS)}")
    return getattr(datasets, name)()


def split(table: pd.DataFrame, study: Study) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The training rows and the held-out ones. Responses that are not held out stay in training."""
    if not study.test:
        return table, None
    where = study.test.get("where", {})
    held = np.ones(len(table), bool)
    for name, column in pick(table, where).items():
        wanted = pd.Series(where[name] if isinstance(where[name], list) else [where[name]], name=name)
        if wanted.map(lambda value: isinstance(value, dict | list)).any():
            raise InputError(f"[test] compares {name!r} with {where[name]!r}. Give one or more plain values.")
        known = labels.distinct(column)
        held &= np.isin(labels.match(column, known)[0], labels.match(wanted, known)[0])
    if held.all() or not held.any():
        raise InputError(f"[test] where = {where} holds out {'every' if held.any() else 'no'} row.")
    if "responses" not in study.test:
        return table[~held], table[held]
    formulas = {one.response: one for one in parse(study.description.get("formula", ""))}
    for name in map(str, study.test["responses"]):
        if name not in formulas:
            raise InputError(f"[test] holds out {name!r}, which is no response. {suggestion(name, formulas)}")
    train, test = table.copy(), table[held].copy()
    for name, one in formulas.items():
        for header in find([name, one.status or name], table.columns).values():
            if name in study.test["responses"]:
                train[header] = train[header].mask(held)
            else:
                test[header] = np.nan
    return train, test


def with_identifiers(result: xr.Dataset, sites: pd.DataFrame, model: Model) -> xr.Dataset:
    """Predictions labelled with the sites' other columns of text or whole numbers, such as station codes."""
    taken = {*result.variables, *result.dims, "crs", "fid", "geometry", "spatial_ref"}
    taken |= set(find(bound_of(model).encoder.columns, sites.columns).values())
    for name, column in sites.items():
        # netCDF allows few signs in a name.
        if str(name).lower() not in taken and name not in taken and re.fullmatch(r"\w[\w .-]*", str(name)):
            if isinstance(column.dtype, pd.StringDtype):
                result = result.assign_coords({name: ("point", column.to_numpy(object, na_value=""))})
            elif column.dtype.kind in "iu" and not column.hasnans:
                result = result.assign_coords({name: ("point", column.to_numpy(int))})
    return result


def map_cells(model: Model, table: pd.DataFrame, study: Study) -> tuple[pd.DataFrame, list[str]]:
    """The cells of the map at one time, with every covariate, and a note on each that had to be filled in."""
    section, encoder = study.map or {}, bound_of(model).encoder
    known, cells = encoder.select(table), read_source(section, study.path.parent)
    if not encoder.coords:
        cells = _at_map_time(table if cells is None else cells, section, encoder)
        return cells.drop_duplicates(list(find(encoder.region_columns, cells.columns).values()) or None), []
    if cells is None:
        cells = grid(known, coords=model.coords, spacing=section.get("spacing"), crs=model.crs)
    cells = rasters.as_cells(cells, rasters.listed(study), model, rasters.map_raster(study))
    cells = with_coordinates(cells, model.coords, model.crs, polygons=True)
    headers = find(encoder.columns, cells.columns)
    cells = cells.rename(columns={header: name for name, header in headers.items()})
    pick(cells, model.coords)
    known, cells = _at_map_time(known, section, encoder), _at_map_time(cells, section, encoder)
    needed = [*encoder.covariates, *(name for one in encoder.regressions for name in one.formula.columns)]
    needed = [name for name in dict.fromkeys(needed) if name not in (*model.coords, model.time)]
    drift = [name for name in needed if name in cells and name not in encoder.categorical]
    filled = {name: _fill(name, model, known, cells, drift) for name in needed if name not in cells}
    notes = [f"The map's cells lack {name}, so it is {how}." for name, (_, how) in filled.items() if how]
    return cells.assign(**{name: values for name, (values, _) in filled.items()}), notes


def _at_map_time(table: pd.DataFrame, section: Mapping[str, Any], encoder: Encoder) -> pd.DataFrame:
    """The rows of the time to map, which is the last by default. A table without times gets that one."""
    if (times := encoder.times) is None or (name := encoder.time) is None:
        return table
    time = len(times) - 1
    if "time" in section:
        (time,), unseen = labels.match(pd.Series([str(section["time"])], name=name), times)
        if len(unseen):
            raise InputError(
                f"[map] has time = {section['time']}, but the data run from {times[0]} to {times[-1]} "
                "without it."
            )
    if header := find([name], table.columns).get(name):
        table = table[labels.match(table[header], times)[0] == time]
    return table.assign(**{header or name: times[time]})


def _fill(
    name: str, model: Model, known: pd.DataFrame, cells: pd.DataFrame, drift: list[str]
) -> tuple[Any, str]:
    """A covariate's values on the cells, from the data at the map's time, and how they were found."""
    known = known[~np.any([missing(known[column]) for column in (name, *model.coords, *drift)], axis=0)]
    if known.empty:
        raise InputError(f"the map needs {name!r}, which has no value at its time. Give [map] another time.")
    if known[name].nunique() == 1:
        return known[name].iloc[0], ""
    encoder = bound_of(model).encoder
    if name not in encoder.categorical and known[name].nunique() > 2:
        how = f"kriged with {listing(drift)}" if drift else "kriged"
        with suppress(InputError):  # Too few sites, or a collinear drift.
            return _krige(name, model, known, cells, drift), f"{how} and taken as exact"
    sites, targets = (encoder.chart.locate(matrix(table, model.coords))[0] for table in (known, cells))
    nearest = KDTree(sites).query(np.nan_to_num(targets))[1]
    return known[name].to_numpy()[nearest], "copied from the nearest site"


def _krige(name: str, model: Model, known: pd.DataFrame, cells: pd.DataFrame, drift: list[str]) -> Floats:
    formula = f"`{name}` ~ " + " + ".join(["1", *(f"`{other}`" for other in drift)])
    known = known.sample(min(len(known), _MOST_ROWS), random_state=0)
    # Doubts about this helper model would be mistaken for doubts about the user's.
    with collected_warnings():
        values = Model(formula, known, coords=model.coords, crs=model.crs).fit().predict(cells)["mean"].values
    # The formula may take a root or a logarithm of a covariate that is never negative.
    lowest = numbers(known[name]).min()
    return np.maximum(values, lowest / 2) if lowest >= 0 else values
