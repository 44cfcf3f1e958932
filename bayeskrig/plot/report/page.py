"""What is known about a fit, as a page. Figures are drawn without pyplot, so no display is needed."""

import base64
import io
from collections.abc import Iterator
from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from bayeskrig.core.errors import InputError, collected_warnings
from bayeskrig.data.grids import grid
from bayeskrig.data.io.reading import as_table
from bayeskrig.data.io.writing import write_atomically
from bayeskrig.inference import diagnostics
from bayeskrig.inference.trace import is_foreign
from bayeskrig.plot.estimates import draw_eigenfunction, parameters
from bayeskrig.plot.maps import literal, predictions
from bayeskrig.plot.patterns import modes
from bayeskrig.plot.regression import draw_residuals, effect
from bayeskrig.plot.variograms import variogram
from bayeskrig.results import display, eigenfunctions, prediction, regression, scoring
from bayeskrig.results.baseline import plain_kernel
from bayeskrig.results.modes import reports_scores
from bayeskrig.results.result import PosteriorResult, Result
from bayeskrig.results.scoring import compare
from bayeskrig.results.summary import summary

_MOST_SITES = 20_000
_MOST_EIGENFUNCTIONS, _MOST_EFFECTS = 6, 9
_PLAIN = "plain kernel"


def report(fit: Result, path: str | PathLike[str], test: Any, new: Any) -> None:
    table, time = None if test is None else as_table(test), fit.encoder.time
    fits = {fit.point.method: fit.point} | ({"posterior": fit} if isinstance(fit, PosteriorResult) else {})
    scores = None if table is None else compare(fits, table)
    mapped = prediction.predict(fit, _default_cells(fit) if new is None else new, "latent", "data", 0.95)
    write(fit, path, scores, draw(fit, table, mapped.isel({time: -1}, missing_dims="ignore")), table)


def draw(fit: Result, test: pd.DataFrame | None, mapped: xr.Dataset | None) -> dict[str, bytes]:
    """Each figure that suits the fit, as a PNG."""
    return {name: _png(figure) for name, figure in _figures(fit, test, mapped)}


def write(
    fit: Result,
    path: str | PathLike[str],
    scores: pd.DataFrame | None,
    drawn: dict[str, bytes],
    test: pd.DataFrame | None,
) -> None:
    """`scores` are the fit's on `test`."""
    point, table, gains = fit.point, summary(fit), list[str]()
    if scores is not None and test is not None and (plain := plain_kernel(fit)):
        scores, gains = _beside(plain, scores, test)
    loader = PackageLoader("bayeskrig", "plot/report")
    environment = Environment(loader=loader, autoescape=True, trim_blocks=True)
    page = environment.get_template("page.html").render(
        title=", ".join(fit.model.responses),
        model=display.model_text(fit.model),
        method=display.method_name(point),
        solver=point.ensemble.solver.kind,
        sampler=display.sampling(fit) if isinstance(fit, PosteriorResult) else None,
        problems=_problems(fit),
        discarded=display.discarded(fit) if isinstance(fit, PosteriorResult) else [],
        notes=[*point.estimate.notes, *table.attrs.get("notes", ())],
        parameters=display.cells(table),
        scores=None if scores is None else display.cells(scores),
        gains=gains,
        figures={name: base64.b64encode(image).decode() for name, image in drawn.items()},
    )
    write_atomically(path, page.encode())


def _beside(plain: Result, scores: pd.DataFrame, test: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The scores with a plain kernel's after them, and the last fit's gain for each response in words."""
    if "scale" in scores.index.names:
        scales = scores.index.unique("scale")
        each = {scale: compare({_PLAIN: plain}, test, scale=scale) for scale in scales}
        theirs = pd.concat(each, names=["scale"]).assign(aspe=lambda table: table["rmse"] ** 2)
        both = pd.concat([scores, theirs[scores.columns]]).loc[scales]
        first = both.loc[scales[0]]
    else:
        first = both = pd.concat([scores, compare({_PLAIN: plain}, test)])
    crps, several = first["crps"], first.index.nlevels > 1
    crps = crps.unstack("fit") if several else crps.to_frame(plain.model.responses[0]).T
    ratios = crps[first.index.unique("fit")[-2]] / crps[_PLAIN]
    words = {name: f"{abs(x - 1):.1%} {'below' if x < 1 else 'above'}" for name, x in ratios.items()}
    return both, [f"For {name}, the model's CRPS is {gain} a plain kernel's." for name, gain in words.items()]


def _default_cells(fit: Result) -> pd.DataFrame:
    """A grid if the model needs only coordinates, and otherwise the data's own rows at their last time."""
    model, encoder = fit.model, fit.encoder
    table = encoder.select(model.table if fit.conditioned_on is None else fit.conditioned_on)
    needed = [name for name in encoder.columns if name not in (*model.responses, *encoder.sd)]
    table = table[needed].dropna()
    last = {} if encoder.time is None else {encoder.time: table[encoder.time].max()}
    if len(encoder.coords) == 2 and set(needed) <= {*encoder.coords, *last}:
        with suppress(InputError):  # Sites on one line have no hull.
            return grid(table, coords=encoder.coords, crs=encoder.crs).assign(**last)
    table = table[table[encoder.time] == last[encoder.time]] if encoder.time else table
    if not encoder.coords:
        return table.drop_duplicates(list(encoder.region_columns))
    return table[:: len(table) // _MOST_SITES + 1]


def _problems(fit: Result) -> list[str]:
    with collected_warnings() as messages:
        scoring.warn_if_doubtful(fit.point)
    found = [message[0].upper() + message[1:] for message in messages]
    return found + (diagnostics.problems(fit.idata) if isinstance(fit, PosteriorResult) else [])


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, bbox_inches="tight")
    return buffer.getvalue()


def _figures(
    fit: Result, test: pd.DataFrame | None, mapped: xr.Dataset | None
) -> Iterator[tuple[str, Figure]]:
    """Each figure that suits this fit, with its name."""
    if mapped is not None and len(fit.encoder.coords) < 3:
        yield "map", _maps(fit, mapped)
    learnt = [term for term in eigenfunctions.learnt_terms(fit) if term.n_eigenfunctions]
    if learnt and reports_scores(learnt[0]):
        yield "eigenfunctions", _eigenfunctions(fit)
    elif learnt and fit.model.covariance.domain.n_times > 1 and len(fit.encoder.coords) < 3:
        yield "modes", modes(fit, figure=Figure())
    if regression.covariates(fit):
        yield "effects", _effects(fit)
    if isinstance(fit, PosteriorResult):
        figure = Figure((9, 1.4 + 0.26 * len(summary(fit))), layout="constrained")
        parameters(fit, ax=figure.subplots())
        yield "parameters", figure
        if is_foreign(fit.idata):  # Checks of the model's own likelihood say nothing of draws from another.
            return
    if fit.model.gaussian and fit.encoder.coords and fit.model.observations.points.nodes is None:
        yield "variogram", _variograms(fit)
    yield "calibration", _calibration(fit, test)
    yield "residuals", _residuals(fit)


def _maps(fit: Result, mapped: xr.Dataset) -> Figure:
    responses, time = fit.model.responses, fit.encoder.time
    figure = Figure((12, 4.4 * len(responses)), layout="compressed")
    for row, response in zip(figure.subplots(len(responses), 2, squeeze=False), responses, strict=True):
        one = mapped.sel(response=response) if len(responses) > 1 else mapped
        predictions(one, "mean", ax=row[0])
        predictions(one, "width", ax=row[1])
    when = f", {time} {mapped[time].to_series().astype(str).iloc[0]}" if time else ""
    figure.suptitle(literal(("Posterior" if isinstance(fit, PosteriorResult) else "Point fit") + when))
    return figure


def _effects(fit: Result) -> Figure:
    shown = [(name, one.response) for one in fit.encoder.parsed for name in one.columns][:_MOST_EFFECTS]
    height, width = -(-len(shown) // 3), min(len(shown), 3)
    figure = Figure((4 * width, 3.2 * height), layout="constrained")
    for number, (name, response) in enumerate(shown, start=1):
        with collected_warnings():  # A function may not be defined between the data's values.
            effect(fit, name, response=response, ax=figure.add_subplot(height, width, number))
    return figure


def _residuals(fit: Result) -> Figure:
    responses, encoder, found = fit.model.responses, fit.encoder, regression.residuals(fit)
    views = ["normal", "predicted", *["map"] * (len(encoder.coords) > 1), *filter(None, [encoder.time])]
    figure = Figure((4 * len(views), 3.4 * len(responses)), layout="constrained")
    panels = figure.subplots(len(responses), len(views), squeeze=False)
    for row, response in zip(panels, responses, strict=True):
        for ax, view in zip(row, views, strict=True):
            draw_residuals(fit, found, view, response, ax, {})
    return figure


def _eigenfunctions(fit: Result) -> Figure:
    """A row for each: a map if there are two coordinates, then a profile along each coordinate."""
    found = eigenfunctions.at_sites(fit, 0.95)
    count = min(found.shape[1], _MOST_EIGENFUNCTIONS)
    views = [None] * (len(fit.encoder.coords) == 2) + list(fit.encoder.coords)
    figure = Figure((5 * len(views), 3.6 * count), layout="constrained")
    for component, row in enumerate(figure.subplots(count, len(views), squeeze=False), start=1):
        for ax, along in zip(row, views, strict=True):
            draw_eigenfunction(ax, fit, found[:, component - 1], component, along, 0.95)
    return figure


def _variograms(fit: Result) -> Figure:
    responses = fit.model.responses
    figure = Figure((5.5 * len(responses), 3.8), layout="constrained")
    for ax, response in zip(figure.subplots(1, len(responses), squeeze=False)[0], responses, strict=True):
        try:
            variogram(fit, response, ax=ax)
        except InputError:  # A response with a few scattered sites has no close pairs.
            ax.set(title=literal(f"{response}: too few pairs"), xticks=[], yticks=[])
    return figure


def _calibration(fit: Result, test: pd.DataFrame | None) -> Figure:
    tails, response = scoring.tail_probabilities(fit, test)
    figure = Figure((4.6, 4.4), layout="constrained")
    ax, levels = figure.subplots(), np.linspace(0, 1, 41)
    ax.plot([0, 1], [0, 1], color="0.6", linestyle="--")
    inside = np.abs(2 * tails - 1) <= levels[:, None]
    lines = [ax.plot(levels, inside[:, response == j].mean(axis=1))[0] for j in np.unique(response)]
    ax.legend(lines, [literal(fit.model.responses[j]) for j in np.unique(response)])
    title = "Leave-one-out, at the point estimate" if test is None else "Held-out observations"
    ax.set(xlabel="Probability of the interval", ylabel="Share of values inside it", title=title, aspect=1)
    return figure
