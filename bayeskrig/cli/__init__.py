"""The command line: `bayeskrig run MODEL`, `bayeskrig predict FIT SITES` and `bayeskrig fill FILE`."""

import io
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Literal

import pandas as pd
from cyclopts import App, CycloptsError, Parameter

from bayeskrig.cli import rasters
from bayeskrig.cli import run as runner
from bayeskrig.cli.file import Study
from bayeskrig.cli.fill import fill
from bayeskrig.core import validation
from bayeskrig.core.errors import InputError
from bayeskrig.data.calendars import calendar_of
from bayeskrig.data.io.reading import is_raster, load_table
from bayeskrig.data.io.writing import check_destination, write_predictions
from bayeskrig.kriging.bound import bound_of
from bayeskrig.model import Model, load

app = App(
    name="bayeskrig",
    help="Bayesian kriging, from a model file to maps.",
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
app.command(fill)


@app.command
def run(model: str, /, *, data: Path | None = None, out: Path | None = None) -> None:
    """Fit a model, sample its posterior, score both on held-out rows, and write predictions and figures.

    Parameters
    ----------
    model
        A TOML file, or the name of a ready model, such as colorado, meuse or jura.
    data
        A table to use in place of the one that the model file names.
    out
        The folder for the results. The default is results/ and the model's name.
    """
    study = Study.read(model)
    runner.run(study, data, Path("results", study.path.stem) if out is None else out)


@app.command
def predict(
    fit: Path,
    sites: Path,
    /,
    *,
    out: Path = Path("predictions.csv"),
    raster: Annotated[list[str] | None, Parameter(negative=())] = None,
    target: Literal["latent", "observed"] = "latent",
    scale: Literal["model", "data"] = "data",
    prob: float = 0.95,
) -> None:
    """Predict from a saved fit.

    Parameters
    ----------
    fit
        A saved fit, such as the posterior.nc of a run.
    sites
        A table with the model's coordinates and covariates, or a GeoTIFF of covariates.
    out
        The file to write: .csv, .nc, .tif or .gpkg.
    raster
        A GeoTIFF with further covariates, as FILE or NAME=FILE. It may be repeated.
    target
        The field itself, or a fresh measurement of it.
    scale
        The scale of the formula's transform, or the data's own.
    prob
        The probability within the interval.
    """
    named = [("", one) if Path(one).is_file() else one.rpartition("=")[::2] for one in raster or []]
    further = [(Path(file), name or None) for name, file in named]
    check_destination(out, fit, sites, *dict(further))
    validation.probability(prob)
    saved, source = load(fit), sites if is_raster(sites) else None
    table = rasters.as_cells(_read_sites(sites, saved.model), further, saved.model, source)
    result = saved.predict(table, target=target, scale=scale, prob=prob)
    if source:
        write_predictions(rasters.on_grid(result, table, source), out)
    else:
        write_predictions(runner.with_identifiers(result, table, saved.model), out)
    print(f"Predictions at {result.sizes['point']:,} sites (target {target}, {scale} scale) are in {out}.")


def _read_sites(path: Path, model: Model) -> pd.DataFrame:
    """A model's calendar may have days that the usual one lacks, so such times are left as text."""
    table, times = load_table(path), bound_of(model).encoder.times
    if times is not None and calendar_of(times):
        table.attrs.get("unread", {}).pop(model.time, None)
    return table


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gets a line on standard error and a non-zero status."""
    with warnings.catch_warnings(), ExitStack() as restore:
        for stream in (sys.stdout, sys.stderr):
            # Output in a code page that lacks a character gets its escape, and the run goes on.
            if isinstance(stream, io.TextIOWrapper):
                restore.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="backslashreplace")
        warnings.showwarning = _show_warning
        try:
            app(arguments, exit_on_error=False, print_error=False)
        except (CycloptsError, InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1 if isinstance(error, OSError) else 2
        except KeyboardInterrupt:
            print("interrupted: the stages that had ended are saved.", file=sys.stderr)
            return 130
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
