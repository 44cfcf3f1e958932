"""One site's series, with its gaps filled."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayeskrig.core.errors import InputError
from bayeskrig.data.columns import listing
from bayeskrig.plot.maps import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def series(filled: xr.Dataset, site: Any = None, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """A site's measured values over time, and the median and the band of those that `fit.fill` has added.

    Parameters
    ----------
    filled
        The result of `fit.fill`, or a part of it. Of several responses, select one first.
    site
        The site's label. For a grid, a mapping such as `{"lon": 200, "lat": 0}`, whose nearest cell is taken.
    ax
        The matplotlib axes to draw on. The default is a new figure.
    **style
        Keywords for matplotlib's line of the filled values, such as `color`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import bayeskrig as bk
    >>> data = bk.datasets.cosine_waves().data.sample(frac=0.8, random_state=0)
    >>> fit = bk.Model("z ~ 1", data, coords=("x", "y"), time="time").fit()
    >>> ax = bk.plot.series(fit.fill(), 0)
    """
    if not (isinstance(filled, xr.Dataset) and {"observed", filled.attrs.get("time")} <= {*filled.variables}):
        raise InputError("series takes the result of fill(), for a model with times.")
    try:
        one = filled.sel(site, method="nearest") if isinstance(site, Mapping) else filled
        one = one if site is None or isinstance(site, Mapping) else one.sel(site=site)
    except (KeyError, ValueError):
        known = f"Its sites are {listing(filled['site'].values)}." if "site" in filled.dims else ""
        hint = known or "Give a mapping of its coordinates."
        raise InputError(f"the result has no site {site!r}. {hint}") from None
    time = one[filled.attrs["time"]]
    if others := [str(dim) for dim in one["median"].dims if dim not in time.dims]:
        raise InputError(f"a series has one site and response, but this has several along {listing(others)}.")
    ax, x, median, observed = axes(ax), time.to_index(), one["median"].values, one["observed"].values
    # A filled stretch reaches to the measurement on each side.
    joined = np.convolve(~observed, np.ones(3), "full")[1:-1] > 0
    style = {"label": "filled", "color": "C1"} | style
    (line,) = ax.plot(x, np.where(joined, median, np.nan), **style)
    label, colour = f"{filled.attrs['prob']:.0%} interval", line.get_color()
    ax.fill_between(x, one["lower"], one["upper"], joined, color=colour, alpha=0.25, lw=0, label=label)
    ax.plot(x, np.where(observed, median, np.nan), ".-", color="0.2", lw=1, ms=2, label="measured")
    name, units = one.coords.get("response", filled.attrs["responses"]), one["median"].attrs.get("units")
    ax.set(xlabel=literal(time.name), ylabel=literal(f"{np.asarray(name)}" + f" ({units})" * bool(units)))
    ax.set_title(literal(one["site"].item()) if "site" in one.coords else "")
    ax.legend()
    ax.tick_params("x", rotation=30 * (x.dtype.kind == "M"))
    return ax
