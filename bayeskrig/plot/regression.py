"""Checks of the regression: one covariate's curve, and the residuals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import betaincinv, ndtri

from bayeskrig.core import validation
from bayeskrig.core.errors import InputError
from bayeskrig.data.columns import pick
from bayeskrig.plot.maps import axes, curve, diverging, literal, paint, subject_of
from bayeskrig.results import regression
from bayeskrig.results.result import AnyFit, Result, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most levels that are named on an axis, and the most groups behind a running mean.
_NAMED, _BINS = 30, 20


def effect(
    fit: AnyFit,
    covariate: str,
    *,
    response: str | None = None,
    scale: str = "model",
    prob: float = 0.95,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """What `fit.effect` gives: a curve with its band above the data's values, or an interval for each level.

    Parameters
    ----------
    fit
        A point fit or a posterior.
    covariate
        A column that the formula reads.
    response
        Which of several. The default is the first.
    scale, prob
        As for `fit.effect`.
    ax
        The matplotlib axes to draw on. The default is a new figure.
    **style
        Keywords for matplotlib, such as `color`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import bayeskrig as bk
    >>> fit = bk.Model("log(zinc) ~ s(dist)", bk.datasets.meuse(), coords=("x", "y")).fit()
    >>> ax = bk.plot.effect(fit, "dist")
    """
    fit, ax = result_of(fit), axes(ax)
    found, response = regression.effect(fit, covariate, None, scale, prob), _response(fit, response)
    found = found.sel(response=response) if "response" in found.dims else found
    x = found.indexes[found["median"].dims[0]]
    middle, lower, upper = (found[name].values for name in ("median", "lower", "upper"))
    if x.dtype.kind == "f" and len(x) == regression.CURVE:
        curve(ax, x, middle, [lower, upper], style)
        seen = fit.encoder.select(fit.model.table)[covariate].dropna().unique()[:2000]
        ax.plot(seen, np.full(len(seen), 0.02), "|", color="0.3", ms=5, transform=ax.get_xaxis_transform())
    else:
        (line,) = ax.plot(np.arange(len(x)), middle, "o", **style)
        ax.vlines(np.arange(len(x)), lower, upper, color=line.get_color(), alpha=0.6)
        ax.set_xticks(np.arange(len(x))[:: len(x) // _NAMED + 1], map(literal, x[:: len(x) // _NAMED + 1]))
        ax.tick_params("x", rotation=90 * (sum(len(str(level)) for level in x) > 40))
    ax.set(xlabel=literal(covariate), ylabel=literal(subject_of(found)))
    return ax


def _response(fit: Result, response: str | None) -> str:
    validation.one_of("response", response := response or fit.model.responses[0], fit.model.responses)
    return response


def residuals(
    fit: AnyFit,
    against: str = "normal",
    *,
    response: str | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """What `fit.residuals` gives, which should look like independent standard normal values.

    Parameters
    ----------
    fit
        A point fit or a posterior.
    against
        `"normal"` draws them against normal quantiles, in the band that holds each with probability 0.95.
        `"map"` draws their mean at each site. `"predicted"`, or any column of the data, draws them against
        that, with a running mean.
    response
        Which of several. The default is the first.
    ax
        The matplotlib axes to draw on. The default is a new figure.
    **style
        Keywords for matplotlib, such as `color`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import bayeskrig as bk
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", bk.datasets.meuse(), coords=("x", "y")).fit()
    >>> ax = bk.plot.residuals(fit, "elev")
    """
    fit = result_of(fit)
    return draw_residuals(fit, regression.residuals(fit), against, _response(fit, response), axes(ax), style)


def draw_residuals(
    fit: Result, found: xr.DataArray, against: str, response: str, ax: "Axes", style: dict[str, Any]
) -> "Axes":
    found = found[found["response"] == response] if len(fit.model.responses) > 1 else found
    values, names, label = found.values, list(fit.encoder.coords[:2]), f"residual of {response}"
    if against == "map":
        if len(names) < 2:
            raise InputError("a map needs two coordinates. Draw the residuals against a column instead.")
        # The sum over the root of the count is standard normal at every site.
        sites = found.to_dataframe().groupby(names)["residual"].agg(["sum", "size"]).reset_index()
        xy, scores = sites[names].to_numpy(float), (sites["sum"] / np.sqrt(sites["size"])).to_numpy()
        paint(ax, xy, scores, names, fit.encoder.geographic, label, **diverging(3, style))
        return ax
    if against == "normal":
        rank, count, values = np.arange(len(values)) + 1, len(values), np.sort(values)
        x = pd.Series(ndtri((rank - 0.5) / count))
        ax.fill_between(x, *ndtri(betaincinv(rank, rank[::-1], [[0.025], [0.975]])), color="0.85", lw=0)
    else:
        table = found.to_dataframe() if against in found.coords else fit.model.table.iloc[found["row"].values]
        x = pick(table, [against])[against].reset_index(drop=True)
        x = x if x.dtype.kind in "iufM" else x.astype(str).fillna("")
        ax.axhline(0, color="0.6", lw=0.8)
    dots: dict[str, Any] = {"ms": 4, "alpha": float(np.clip(300 / len(x), 0.1, 0.8)), "rasterized": True}
    ax.plot(x, values, ".", **dots | style)
    if against != "normal" and x.dtype.kind in "iufM":
        part = np.ceil(x.rank(pct=True) * np.clip(len(x) // 25, 2, _BINS))
        ax.plot(x.groupby(part).mean(), pd.Series(values).groupby(part).mean(), color="C1")
    ax.set(xlabel=literal({"normal": "normal quantile"}.get(against, against)), ylabel=literal(label))
    return ax
