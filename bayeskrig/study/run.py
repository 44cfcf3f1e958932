"""A run from start to end. Each stage is saved as it ends, so a later failure loses nothing."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd
import xarray as xr

from bayeskrig import options
from bayeskrig.assess.comparison import compare
from bayeskrig.data.columns import find
from bayeskrig.data.writing import write_csv, write_predictions
from bayeskrig.description import build
from bayeskrig.errors import InputError, warn
from bayeskrig.fits.point import PointFit
from bayeskrig.fits.posterior import Posterior
from bayeskrig.fits.storage import save
from bayeskrig.study import tables
from bayeskrig.study.file import Study

type AnyFit = PointFit | Posterior


def run(study: Study, data: Path | None, out: Path) -> None:
    """Fit, sample, score and map. All the input is checked before the first of these."""
    study, table = _with_data(study, data)
    train, test = tables.split(table, study)
    model = build(study.description, train)
    print(model, flush=True)
    if test is not None:
        model._encoder.observations(test)
    for name in (study.sample or {}).keys() - {"random_seed", "target_accept"}:
        options.count(name, (study.sample or {})[name])
    cells, notes = (None, []) if study.map is None else tables.map_cells(model, table, study)
    if cells is not None:
        model._encoder.targets(cells)
    out.mkdir(parents=True, exist_ok=True)

    point = model.fit(**study.fit)
    _keep(point, out, "point")
    fits: dict[str, AnyFit] = {point.method: point}
    if study.sample is not None:
        fits["posterior"] = model.sample(init=point, **study.sample)
        _keep(fits["posterior"], out, "posterior")
    best = fits.get("posterior", point)
    if test is not None:
        _score(fits, test, out)
        write_predictions(_held_out(best, test), out / "predictions.csv")
    mapped = None if cells is None else best.predict(cells, scale="data")
    if mapped is not None:
        print("", *notes, sep="\n", end="\n" * bool(notes))
        write_predictions(mapped, out / "map.csv")
    _draw(best, mapped, out)
    print(f"\nThe results are in {out}.")


def _with_data(study: Study, data: Path | None) -> tuple[Study, pd.DataFrame]:
    """The table. Other data than the file's own need not have its split, nor lie on a bundled grid."""
    if data is None:
        table = tables.read_source(study.data, study.path.parent)
        if table is None:
            raise InputError(
                f"{study.path.name} names no data. Give --data FILE, or a [data] section with a file."
            )
        return study, table
    table = tables.read_source(study.data | {"file": str(data)}, Path())
    assert table is not None
    where = study.test.get("where", {})
    if absent := where.keys() - find(where, table.columns).keys():
        warn(f"{data.name} has no column {min(absent)!r}, so no rows are held out.")
        study = replace(study, test={})
    if study.map and "dataset" in study.map:
        study = replace(study, map={})
    return study, table


def _keep(fit: AnyFit, out: Path, name: str) -> None:
    save(fit, out / f"{name}.nc")
    write_csv(fit.summary().reset_index(names="parameter"), out / "parameters.csv")
    # A posterior's table repeats the point estimates, but only after the wait.
    print(f"\n{fit}", flush=True)


def _score(fits: Mapping[str, AnyFit], test: pd.DataFrame, out: Path) -> None:
    transformed = any(one.name != "identity" for fit in fits.values() for one in fit._encoder.transforms)
    scales = ("model", "data") if transformed else ("data",)
    scores = pd.concat({scale: compare(fits, test, scale=scale) for scale in scales}, names=["scale"])
    write_csv(scores.reset_index(), out / "comparison.csv")
    print(
        f"\nHeld-out comparison on {len(test):,} rows\n{scores.to_string(float_format='{:.4f}'.format)}",
        flush=True,
    )


def _held_out(fit: AnyFit, test: pd.DataFrame) -> xr.Dataset:
    """Predictions of the held-out measurements, beside the measurements."""
    known = fit._encoder.select(test)
    known = known[known[list(fit.model.responses)].notna().any(axis="columns")]
    predicted = fit.predict(known, target="observed", scale="data")
    observed = known[list(fit.model.responses)].to_numpy(float, na_value=float("nan"))
    return predicted.assign(observed=(predicted["mean"].dims, observed.reshape(predicted["mean"].shape)))


def _draw(fit: AnyFit, mapped: xr.Dataset | None, out: Path) -> None:
    from bayeskrig.study.figures import figures

    for name, figure in figures(fit, mapped):
        figure.savefig(out / f"{name}.png", dpi=130, bbox_inches="tight")
