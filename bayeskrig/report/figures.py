"""The figures of a run and of its report. They are drawn without pyplot, so no display is needed."""

from collections.abc import Iterator

import xarray as xr
from matplotlib.figure import Figure

from bayeskrig import plot
from bayeskrig.fits.point import PointFit
from bayeskrig.fits.posterior import Posterior
from bayeskrig.plot.canvas import literal
from bayeskrig.plot.estimates import count_eigenfunctions

_MOST_EIGENFUNCTIONS = 6


def figures(fit: PointFit | Posterior, mapped: xr.Dataset | None) -> Iterator[tuple[str, Figure]]:
    """Each figure that suits this fit, with its name."""
    if mapped is not None and len(fit.model.coords) < 3:
        yield "map", _maps(fit, mapped)
    if count := min(count_eigenfunctions(fit), _MOST_EIGENFUNCTIONS):
        yield "eigenfunctions", _eigenfunctions(fit, count)
    if isinstance(fit, Posterior):
        figure = Figure((9, 1.4 + 0.26 * len(fit.summary())), layout="constrained")
        plot.parameters(fit, ax=figure.subplots())
        yield "parameters", figure


def _maps(fit: PointFit | Posterior, mapped: xr.Dataset) -> Figure:
    responses, time = fit.model.responses, fit.model.time
    figure = Figure((12, 4.4 * len(responses)), layout="compressed")
    for row, response in zip(figure.subplots(len(responses), 2, squeeze=False), responses, strict=True):
        one = mapped.sel(response=response) if len(responses) > 1 else mapped
        plot.predictions(one, "mean", ax=row[0])
        plot.predictions(one, "width", ax=row[1])
    when = f", {time} {mapped[time].to_series().astype(str).iloc[0]}" if time else ""
    figure.suptitle(literal(("Posterior" if isinstance(fit, Posterior) else "Point fit") + when))
    return figure


def _eigenfunctions(fit: PointFit | Posterior, count: int) -> Figure:
    """A row for each: a map if there are two coordinates, then a profile along each coordinate."""
    views = [None] * (len(fit.model.coords) == 2) + list(fit.model.coords)
    figure = Figure((5 * len(views), 3.6 * count), layout="constrained")
    for component, row in enumerate(figure.subplots(count, len(views), squeeze=False), start=1):
        for ax, along in zip(row, views, strict=True):
            plot.eigenfunction(fit, component, along=along, ax=ax)
    return figure
