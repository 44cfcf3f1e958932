"""Maps of predictions, and the axes, labels and colours that every plot shares."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.data import cf
from bayeskrig.data.columns import listing
from bayeskrig.data.crs import east_first, is_geographic
from bayeskrig.data.gridded import as_dataset
from bayeskrig.data.regions.polygons import GEOMETRY
from bayeskrig.data.regions.results import is_by_region
from bayeskrig.plot.choropleth import check_one_each, choropleth, flat, ranked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points are drawn as cells if they fill at least this share of the lattice through them.
_FULL_ENOUGH = 0.1


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """Text that matplotlib shows as it stands, where it would take dollar signs for mathematics."""
    return str(text).replace("$", r"\$")


def response_pair(argument: str, given: Any, known: Sequence[str]) -> tuple[str, str]:
    """Two responses from two names, from one, or by default the first."""
    given = known[0] if given is None else given
    first, second = given if isinstance(given, tuple | list) and len(given) == 2 else (given, given)
    for name in (first, second):
        validation.one_of(argument, name, known)
    return first, second


def diverging(limit: float, style: dict[str, Any]) -> dict[str, Any]:
    """The user's style, with colours about zero by default."""
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} | style


def curve(ax: "Axes", x: ArrayLike, middle: Floats, ends: Sequence[Floats], style: dict[str, Any]) -> None:
    """A line, in the band between any `ends`."""
    (line,) = ax.plot(x, middle, **style)
    if len(ends):
        ax.fill_between(x, ends[0], ends[1], color=line.get_color(), alpha=0.25, lw=0)


def paint(
    ax: "Axes", xy: Floats, values: Floats, names: Sequence[str], geographic: bool, label: str, **style: Any
) -> None:
    """Values as colours, with a colour bar: cells if the points form a grid, and dots otherwise."""
    known = np.isfinite(xy).all(axis=1)
    (x, y), values = xy[known].T, values[known]
    if geographic and np.ptp(x % 360) < np.ptp(x) - 1e-6:
        x = x % 360
    (columns, i), (rows, j) = (np.unique(axis, return_inverse=True) for axis in (x, y))
    filled = len(x) / (len(columns) * len(rows))
    if min(len(columns), len(rows)) > 1 and filled >= max(_FULL_ENOUGH, 2 / len(rows)):
        cells = np.full((len(rows), len(columns)), np.nan)
        cells[j, i] = values
        drawn: Any = ax.pcolormesh(columns, rows, cells, shading="nearest", rasterized=True, **style)
    else:
        drawn = ax.scatter(x, y, c=values, s=np.clip(8000 / len(x), 2, 60), edgecolors="0.4", lw=0.3, **style)
    # A degree of longitude is shorter than one of latitude.
    ax.set_aspect(1 / np.cos(np.radians((y.min() + y.max()) / 2)) if geographic else 1.0)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    ax.locator_params(nbins=5)
    ax.ticklabel_format(style="plain", useOffset=False)
    _colour_bar(ax, drawn, values, label)


def _colour_bar(ax: "Axes", drawn: Any, values: Floats, label: str) -> None:
    """Its end is pointed where values lie beyond it, and a logarithmic one is labelled in plain numbers."""
    from matplotlib import ticker

    low, high = drawn.get_clim()
    extend = ("neither", "min", "max", "both")[int(np.any(values < low)) + 2 * int(np.any(values > high))]
    beside = ax.inset_axes((1.03, 0, 0.04, 1))
    bar = ax.figure.colorbar(drawn, cax=beside, label=literal(label), extend=extend)
    if bar.ax.get_yscale() == "log":
        bar.locator = ticker.LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,))
        bar.formatter = ticker.StrMethodFormatter("{x:g}")
        bar.minorticks_off()


def predictions(
    result: xr.Dataset | xr.DataArray, statistic: str = "mean", *, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """A map of what `predict` returned or, with one coordinate, a curve with its interval.

    Parameters
    ----------
    result
        What `predict` returned, or a DataArray such as that of `exceedance`. Choose one time and response
        first, with `.sel`. Regions that have polygons are drawn as a choropleth.
    statistic
        One of its variables, or `"width"` for the interval's.
    ax
        The matplotlib axes to draw on. The default is a new figure.
    **style
        Keywords for matplotlib, such as `cmap` and `vmax`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse = bk.datasets.meuse()
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
    >>> ax = bk.plot.predictions(fit.predict(bk.datasets.meuse_grid()), "width")
    """
    values, label = _chosen(result, statistic)
    place = cf.georeference(as_dataset(result))
    crs, region = place.get("crs"), result.attrs["region"] if is_by_region(result) else None
    named = np.atleast_1d(result.attrs.get("coords", [])).tolist()
    named = east_first([*place.get("coords", named[:2]), *named[2:]])
    names = [region] if region else _axes_of(values, named)
    _check_one_layer(values, names, result.attrs.get("time"))
    central = isinstance(result, xr.Dataset) and statistic in ("mean", "median")
    ends = [result[end].values.ravel() for end in ("lower", "upper") if central]
    colours: dict[str, Any] = {"cmap": "magma" if statistic in ("sd", "width") else "viridis"}
    colours |= ({"vmin": 0, "vmax": 1} if values.name == "exceedance" and "norm" not in style else {}) | style
    numbers, coords = values.values.ravel(), [flat(values[name], values) for name in names]
    if region and GEOMETRY in values.coords:
        check_one_each(values, values[region])
        _colour_bar(ax := axes(ax), choropleth(ax, values, crs, **colours), numbers, label)
    elif region:
        ranked(ax := axes(ax), coords[0], numbers, ends, **style)
        ax.set(xlabel=literal(f"{region}, in rank order"), ylabel=literal(label))
    elif len(names) == 1:
        order = np.argsort(coords[0])
        curve(ax := axes(ax), coords[0][order], numbers[order], [end[order] for end in ends], style)
        ax.set(xlabel=literal(names[0]), ylabel=literal(label))
    else:
        geographic = bool(crs) and is_geographic(crs)
        paint(ax := axes(ax), np.column_stack(coords), numbers, names, geographic, label, **colours)
    return ax


def _chosen(result: object, statistic: str) -> tuple[xr.DataArray, str]:
    """The values to draw, and their label."""
    if isinstance(result, xr.DataArray):
        return result, "probability of exceedance" if result.name == "exceedance" else str(result.name or "")
    if not isinstance(result, xr.Dataset):
        raise InputError(f"a map takes the result of predict(), but got a {type(result).__name__}.")
    validation.one_of("statistic", statistic, (*map(str, result.data_vars), "width"))
    interval = f"{100 * result.attrs.get('prob', 0.95):g}% interval"
    labels = {end: f"{end} end of {interval}" for end in ("lower", "upper")}
    labels["width"] = f"width of {interval}"
    values = result["upper"] - result["lower"] if statistic == "width" else result[statistic]
    label, subject = labels.get(statistic, statistic), subject_of(result)
    return values, f"{subject}: {label}" if subject else label


def subject_of(result: xr.Dataset) -> str:
    """What a result is a prediction of."""
    subject = result.attrs.get("responses", "")
    for name in ("response", "covariate"):
        subject = result[name].values.ravel()[0] if name in result.coords else subject
    subject = f"coefficient of {subject}" if "covariate" in result.coords else subject
    scale = " (model scale)" if result.attrs.get("scale") == "model" else ""
    names, quantities = (result.attrs.get(key, "").split(", ") for key in ("responses", "quantities"))
    if quantity := dict(zip(names, quantities, strict=False)).get(subject):
        subject, scale = f"{quantity} of {subject}", ""
    return f"{subject}{scale}" if subject else ""


def _axes_of(values: xr.DataArray, coords: list[str]) -> list[str]:
    """The one or two coordinates to draw along."""
    names = [name for name in coords if name in values.coords]
    varying = [name for name in names if values[name].to_series().nunique() > 1] if len(names) > 2 else names
    varying = [name for name in varying if values[name].ndim]
    if not 1 <= len(varying) <= 2:
        raise InputError(
            f"a map needs one or two coordinates that vary, but got {listing(varying) or 'none'}. "
            "Give the result of predict(), and take one slice of it if there are three."
        )
    return varying


def _check_one_layer(values: xr.DataArray, places: list[str], time: str | None) -> None:
    spatial = {dim for name in places for dim in values[name].dims}
    for name in (*(dim for dim in values.dims if dim not in spatial), time):
        if (name in values.dims or name in values.coords) and len(np.unique(values[name])) > 1:
            way = f".sel({name}=...)" if name in values.dims else f"rows of one {name} in the new data"
            raise InputError(f"the values vary over {name!r}, but a map shows one. Choose it with {way}.")
