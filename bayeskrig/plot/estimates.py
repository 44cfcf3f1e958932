"""What a fit has learnt: its parameters, eigenfunctions, eigenvalues and covariance function."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.plot.maps import axes, curve, diverging, literal, paint, response_pair
from bayeskrig.results import eigenfunctions, prediction
from bayeskrig.results.display import number
from bayeskrig.results.result import AnyFit, HasResult, PosteriorResult, Result, result_of
from bayeskrig.results.summary import summary
from bayeskrig.terms.bases.base import lattice, numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def parameters(posterior: AnyFit, *, prob: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Each parameter's point estimate against its posterior mean and credible interval.

    The rows share an axis of posterior standard deviations from the posterior mean. The values in the
    user's units stand on the right.

    Parameters
    ----------
    posterior
        What `sample` returned.
    prob
        The mass of the central interval.
    ax
        The matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import bayeskrig as bk
    >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))
    >>> posterior = model.sample(random_seed=1, progressbar=False)
    >>> ax = bk.plot.parameters(posterior)
    """
    if not (isinstance(posterior, HasResult | Result) and isinstance(result_of(posterior), PosteriorResult)):
        raise InputError(f"this plot takes the result of sample(), but got a {type(posterior).__name__}.")
    table = summary(result_of(posterior), prob)
    table = table[table["sd"] > 1e-12 * table["mean"].abs()]
    scaled = table[["lower", "upper", "point"]].sub(table["mean"], axis=0).div(table["sd"], axis=0)
    ax, rows = axes(ax), np.arange(len(table))
    ax.hlines(rows, scaled["lower"], scaled["upper"], lw=3, alpha=0.5, label=f"{100 * prob:g}% interval")
    ax.plot(np.zeros(len(rows)), rows, "o", color="C0", ms=4, label="posterior mean")
    ax.plot(scaled["point"], rows, "D", color="C1", ms=4, label="point estimate")
    ax.set_yticks(rows, map(literal, table.index))
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel="posterior standard deviations from the posterior mean")
    shown = table[["mean", "lower", "upper"]].map(number, figures=3)
    values = [f"{row.mean} [{row.lower}, {row.upper}]" for row in shown.itertuples()]
    ax.secondary_yaxis("right").set_ticks(rows, values)
    _legend_above(ax)
    return ax


def eigenfunction(
    fit: AnyFit,
    component: int = 1,
    *,
    along: str | None = None,
    response: str | None = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A pattern of `EOF` or `RandomEffects` at the data's sites: a map, or a profile along one coordinate.

    Parameters
    ----------
    fit
        A point fit or a posterior.
    component
        Which one, counted from 1.
    along
        The coordinate of a profile, which has a posterior's bands and the point estimate. With one coordinate
        it is always a profile.
    response
        Which of several. The default is the first.
    prob
        The mass of a posterior's credible band.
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
    >>> data, field = bk.datasets.cosine_waves().data, bk.EOF(1, smoothing=0.1)
    >>> fit = bk.Model("z ~ 0", data, coords=("x", "y"), time="time", field=field).fit()
    >>> ax = bk.plot.eigenfunction(fit)
    """
    validation.probability(prob)
    fit = result_of(fit)
    learns = any(term.n_eigenfunctions is not None for term in fit.model.covariance.terms)
    count = eigenfunctions.decomposition(fit).count if learns else 0
    if component not in range(1, count + 1):
        raise InputError(
            f"component={component!r} was asked for, but the fit has {count} eigenfunctions. They come from "
            "an EOF or RandomEffects term, and are numbered from 1. bk.plot.modes draws those of any field."
        )
    parts = [*fit.encoder.parts]
    own = slice(parts.index(response_pair("response", response, parts)[0]), None, len(parts))
    rows = eigenfunctions.at_sites(fit, prob)[:, component - 1, own]
    if along is not None:
        validation.one_of("along", along, fit.encoder.coords)
    return draw_eigenfunction(axes(ax), fit, rows, component, along, prob, **style)


def draw_eigenfunction(
    ax: "Axes", fit: Result, rows: Floats, component: int, along: str | None, prob: float, **style: Any
) -> "Axes":
    """`rows` are the point estimate at the sites, then any posterior's mean and the ends of its band."""
    names, sites = fit.encoder.coords, fit.model.covariance.domain.sites.coords
    point, shown, label = rows[0], rows[min(len(rows) - 1, 1)], f"eigenfunction {component}"
    if along is None and len(names) == 2:
        paint(ax, sites, shown, names, fit.encoder.geographic, label, **diverging(np.abs(shown).max(), style))
        return ax
    x = sites[:, names.index(along := along or names[0])]
    order = np.argsort(x)
    # Only along a lone coordinate do neighbouring sites lie on one curve.
    mark = "-" if len(names) == 1 else "."
    if len(rows) > 1:
        lower, upper = rows[2:, order]
        band = ax.fill_between if len(names) == 1 else ax.vlines
        band(x[order], lower, upper, color="C0", alpha=0.35, label=f"{100 * prob:g}% interval")
        style = {"color": "C0", "label": "posterior mean"} | style
        ax.plot(x[order], shown[order], mark, **style)
        style = {}
    dots: dict[str, Any] = {"color": "C1", "ms": 3, "label": "point estimate"}
    ax.plot(x[order], point[order], mark, **dots | style)
    ax.axhline(0, color="0.7", lw=0.8, zorder=0)
    ax.set(xlabel=literal(along), ylabel=label)
    _legend_above(ax)
    return ax


def _legend_above(ax: "Axes") -> None:
    tight: dict[str, Any] = {"frameon": False, "columnspacing": 1, "handletextpad": 0.3}
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, **tight)


def eigenvalue_path(fit: AnyFit, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The leading eigenvalues (d_k - τ - v²)₊ of the closed form against the penalty τ, which is marked.

    Parameters
    ----------
    fit
        A fit with `RandomEffects`.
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
    >>> data, field = bk.datasets.cosine_waves().data, bk.RandomEffects(bk.MultiResolution(10))
    >>> fit = bk.Model("z ~ 0", data, coords=("x", "y"), time="time", field=field).fit()
    >>> ax = bk.plot.eigenvalue_path(fit)
    """
    fit = result_of(fit)
    terms = fit.point.estimate.covariance.terms
    if (found := next((term.penalty_path for term in terms if term.penalty_path), None)) is None:
        raise InputError(f"an eigenvalue path needs RandomEffects with a basis, not {fit.model.field!r}.")
    ax, (path, chosen) = axes(ax), found
    penalties = path[:, 0]
    for order, values in enumerate(path[:, 1:].T, start=1):
        if values.any():
            labelled: dict[str, Any] = {"label": f"k = {order}"} | style
            ax.plot(penalties, values, **labelled)
    ax.axvline(max(chosen, penalties[0]), color="0.3", ls="--", label=f"τ = {chosen:.3g}")
    ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(100 * penalties[0])))
    ax.set(xscale="log", xlabel="penalty τ", ylabel="eigenvalue of FMF′", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def covariance(
    fit: AnyFit,
    at: Any = None,
    *,
    responses: str | tuple[str, str] | None = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """The covariance of every place with one place.

    Two coordinates give a map. One gives a curve, or without `at` the whole surface over both locations.

    Parameters
    ----------
    fit
        A point fit or a posterior.
    at
        That place's coordinates. On a map, the default is the middle of the data.
    responses
        One name, or two for a cross-covariance. The default is the first response.
    prob
        The mass of a posterior's credible band.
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
    >>> ax = bk.plot.covariance(fit, at=(180000, 331000))
    """
    fit = result_of(fit)
    names, sites = list(fit.encoder.coords), fit.model.covariance.domain.sites.coords
    if len(names) not in (1, 2):
        raise InputError(
            f"a covariance is drawn over one or two coordinates, but the model has {len(names)}. "
            "Use fit.covariance."
        )
    pair = response_pair("responses", responses, [*fit.encoder.parts])
    grid = lattice(*np.linspace(sites.min(axis=0), sites.max(axis=0), 101 if len(names) == 1 else 51).T)
    surface = at is None and len(names) == 1
    others = grid if surface else _anchor(at, sites)
    banded = isinstance(fit, PosteriorResult) and len(names) == 1 and not surface
    a, b = pd.DataFrame(grid, columns=names), pd.DataFrame(others, columns=names)
    found = prediction.covariance(fit, a, b, prob if banded else None)
    chosen = {"response": pair[0], "other_response": pair[1]} if "response" in found.dims else {}
    values = found.sel(chosen).values
    ax, label = axes(ax), f"covariance of {' with '.join(dict.fromkeys(pair))}"
    if len(names) == 1 and not surface:
        middle, *ends = np.atleast_2d(values[..., 0])
        curve(ax, grid[:, 0], middle, ends, style)
        ax.set(xlabel=literal(names[0]), ylabel=literal(label))
        return ax
    style = diverging(np.quantile(np.abs(values), 0.98) or 1.0, style)
    if surface:
        sides = [f"{names[0]} of {response}" for response in pair]
        paint(ax, lattice(grid[:, 0], grid[:, 0]), values.ravel(), sides, False, label, **style)
    else:
        paint(ax, grid, values[:, 0], names, fit.model.encoder.geographic, label, **style)
        ax.plot(*others[0], "k+")
    return ax


def _anchor(at: Any, sites: Floats) -> Floats:
    anchor = sites.mean(axis=0) if at is None else numbers(at, "at").ravel()
    if len(anchor) != sites.shape[1]:
        raise InputError(f"at is {at!r}, but must be one location with {sites.shape[1]} coordinates.")
    return anchor[None]
