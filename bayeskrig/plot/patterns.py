"""The modes of a fit: their patterns, scores and shares."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayeskrig.core.errors import InputError
from bayeskrig.plot.maps import diverging, literal, predictions
from bayeskrig.results.modes import modes as modes_of
from bayeskrig.results.result import AnyFit, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def modes(fit: AnyFit | xr.Dataset, *, figure: "Figure | None" = None, **style: Any) -> "Figure":
    """A row for each mode with its pattern and its scores, beside the modes' shares of the variance.

    Bands and bars are the intervals. On a map, a grey mark means that the interval there holds zero.

    Parameters
    ----------
    fit
        What `fit.modes(...)` returned, or a fit, for its first three modes.
    figure
        An empty matplotlib figure to draw on. The default is a new one.
    **style
        Keywords for matplotlib's maps, such as `cmap` and `vmax`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import bayeskrig as bk
    >>> data, field = bk.datasets.cosine_waves().data, bk.RandomEffects(bk.MultiResolution(10))
    >>> fit = bk.Model("z ~ 0", data, coords=("x", "y"), time="time", field=field).fit()
    >>> figure = bk.plot.modes(fit.modes(2))
    """
    found = fit if isinstance(fit, xr.Dataset) else modes_of(result_of(fit), 3, None, "area", None, 0.95)
    if not {"pattern", "score", "share"} <= set(found.data_vars):
        raise InputError("this plot takes a fit or the result of its modes(), but got another Dataset.")
    found = found if "mode" in found.dims else found.expand_dims("mode")
    each = [found.sel(response=x) for x in found["response"].values] if "response" in found.dims else [found]
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_size_inches(5 * len(each) + 6.7, 0.5 + 2.6 * found.sizes["mode"])
    figure.set_layout_engine("constrained")
    widths = [*[4.6] * len(each), 4.4, 1.7]
    grid = figure.add_gridspec(found.sizes["mode"], len(widths), width_ratios=widths)
    for row, number in enumerate(found["mode"].values):
        limit = float(np.abs(found["pattern"].sel(mode=number)).max())
        for column, one in enumerate(each):
            _pattern(figure.add_subplot(grid[row, column]), one.sel(mode=number), limit, style)
        _scores(figure.add_subplot(grid[row, -2]), found.sel(mode=number))
    _shares(figure.add_subplot(grid[:, -1]), found)
    return figure


def _pattern(ax: "Axes", mode: xr.Dataset, limit: float, style: dict[str, Any]) -> None:
    names = {"pattern": "mean", "pattern_lower": "lower", "pattern_upper": "upper"}
    band, places = mode[list(names)].rename(names), np.atleast_1d(mode.attrs.get("coords", [])).tolist()
    if len(places) == 1 or not (places or "geometry" in mode.coords):
        predictions(band, ax=ax).set_ylabel("pattern")
    else:
        predictions(mode["pattern"].assign_attrs(mode.attrs), ax=ax, **diverging(limit, style))
    if len(places) == 2:
        unsure = (band["lower"] < 0) & (band["upper"] > 0)
        x, y = (mode[name].broadcast_like(unsure).values[unsure.values] for name in places)
        # The map may count longitudes from 0, to keep a region across the date line in one piece.
        x = np.where(x < ax.get_xlim()[0], x + 360, x)
        ax.scatter(x, y, s=np.clip(600 / unsure.size, 0.4, 6), c="0.35", linewidths=0)
    response = f", {mode['response'].item()}" if "response" in mode.coords else ""
    ax.set_title(literal(f"Mode {mode['mode'].item()}{response}"), loc="left")


def _scores(ax: "Axes", mode: xr.Dataset) -> None:
    from matplotlib import dates

    (name,) = mode["score"].dims
    labels = mode[name].to_index()
    spaced = labels.dtype.kind in "iufM"
    x = labels if spaced else np.arange(len(labels))
    ax.axhline(0, color="0.7", lw=0.8)
    ax.fill_between(x, mode["score_lower"].values, mode["score_upper"].values, alpha=0.35, lw=0)
    ax.plot(x, mode["score"].values, lw=1)
    if labels.dtype.kind == "M":
        ax.xaxis.set_major_locator(dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if not spaced:
        shown = slice(None, None, -(-len(labels) // 4))
        ax.set_xticks(x[shown], [literal(label).removesuffix(" 00:00:00") for label in labels[shown]])
    ax.set(xlabel=literal(name), ylabel="score")


def _shares(ax: "Axes", found: xr.Dataset) -> None:
    rows = np.arange(found.sizes["mode"])
    share, lower, upper = (100 * found[f"share{end}"].values for end in ("", "_lower", "_upper"))
    ax.barh(rows, share, height=0.3, alpha=0.5)
    ax.hlines(rows, lower, upper, color="k")
    for row, *three in zip(rows, share, lower, upper, strict=True):
        text = "{:.1f}%\n({:.1f} to {:.1f})".format(*three)
        ax.text(0.04, row - 0.17, text, transform=ax.get_yaxis_transform(), va="bottom")
    ax.set(xlabel="% of the variance", xlim=(0, None), ylim=(len(rows) - 0.5, -0.5), yticks=[])
