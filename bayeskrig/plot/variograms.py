"""The empirical variogram, under the curve that a fit implies."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeskrig.core import validation
from bayeskrig.core.arrays import central
from bayeskrig.core.errors import InputError
from bayeskrig.inference.variogram.empirical import Classes
from bayeskrig.kriging.bound import BoundModel, HasModel, bound_of
from bayeskrig.plot.maps import axes, literal, response_pair
from bayeskrig.results.result import AnyFit, HasResult, PosteriorResult, Result, result_of
from bayeskrig.results.variogram import model_curves
from bayeskrig.results.variogram import variogram as empirical_variogram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DISTANCES = 50
# What the vertical axis shows, for one response and for two.
_QUANTITIES = {
    "cross": ("semivariance", "cross-semivariance"),
    "pseudo": ("semivariance", "pseudo cross-semivariance"),
    "covariance": ("covariance", "cross-covariance"),
}


def variogram(
    source: AnyFit | HasModel | pd.DataFrame,
    response: str | tuple[str, str] | None = None,
    *,
    prob: float = 0.95,
    ax: "Axes | None" = None,
    **settings: Any,
) -> "Axes":
    """One variogram as dots that grow with their pairs. A fit adds its curve, and a posterior its band.

    Parameters
    ----------
    source
        A fit, a model, or a table from `bk.variogram`.
    response
        One name or, for a cross-variogram, two. The default is the first response.
    prob
        The mass of a posterior's credible band.
    ax
        The matplotlib axes to draw on. The default is a new figure.
    **settings
        Keywords for `bk.variogram`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse = bk.datasets.meuse()
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
    >>> ax = bk.plot.variogram(fit, bins=10)
    """
    validation.probability(prob)
    if not isinstance(source, pd.DataFrame) and not isinstance(response, tuple | list):
        # This kind has the same direct variograms, and no warning about sites that responses do not share.
        settings = {"kind": "pseudo"} | settings
    fit = result_of(source) if isinstance(source, HasResult | Result) else None
    model = fit.model if fit else bound_of(source) if isinstance(source, HasModel) else None
    if fit and not fit.model.gaussian:
        raise InputError(
            "this fit describes a latent field, whose variogram is not the outcomes'. "
            "Pass the model for the outcomes' variogram, or use fit.covariance for the latent field."
        )
    table = empirical_variogram(model, **settings) if model else _table(source, settings)
    rows, names = _chosen(table, response)
    kind, ax = table.attrs.get("kind", "covariance" if "covariance" in table else "cross"), axes(ax)
    groups = rows.groupby("direction", sort=False) if "direction" in rows else [(None, rows)]
    for number, (direction, part) in enumerate(groups):
        label = "data" if direction is None else f"{direction:g}°"
        sizes = 8 + 50 * part["pairs"] / rows["pairs"].max()
        values = part["covariance" if kind == "covariance" else "gamma"]
        ax.scatter(part["distance"], values, sizes, f"C{number}", label=label, zorder=3, clip_on=False)
        if fit:
            distances = rows["distance"].max() * np.linspace(0.01, 1.02, _DISTANCES) ** 2
            classes = Classes(distances, () if direction is None else (direction,), table.attrs["tolerance"])
            _overlay(ax, fit, names, kind, classes, prob, number)
    unit = " (km)" if model and model.encoder.geographic else ""
    crossed = names[0] != names[1]
    quantity = f"{_QUANTITIES[kind][crossed]} of" + ("\n" if crossed else " ") + _subject(model, names)
    ax.set(xlabel=f"distance{unit}", ylabel=literal(quantity), xlim=(0, None))
    if ax.dataLim.y0 >= 0:
        ax.set_ylim(bottom=0)
    ax.legend(loc="upper right" if kind == "covariance" else "lower right", frameon=False)
    return ax


def _subject(model: BoundModel | None, names: tuple[str, str]) -> str:
    """The responses, inside their transforms where those are known."""
    each = zip(model.responses, model.encoder.transforms, strict=True) if model else ()
    shown = {name: f"{one.name}({name})" for name, one in each if one.name != "identity"}
    return " and ".join(shown.get(name, name) for name in dict.fromkeys(names))


def _table(source: object, settings: dict[str, Any]) -> pd.DataFrame:
    needed = {"response", "other_response", "distance", "pairs"}
    if not isinstance(source, pd.DataFrame) or not needed <= set(source):
        raise InputError(
            f"this plot takes a fit, a model or a table from bk.variogram, but got a {type(source).__name__}."
        )
    if settings:
        raise InputError(f"the table is already computed. Pass {', '.join(settings)} to bk.variogram.")
    return source


def _chosen(table: pd.DataFrame, response: Any) -> tuple[pd.DataFrame, tuple[str, str]]:
    """The rows of a pair of responses. A function that does not depend on their order is listed once."""
    names = response_pair("response", response, [*dict.fromkeys([*table.response, *table.other_response])])
    for first, second in (names, names[::-1]):
        rows = table[(table["response"] == first) & (table["other_response"] == second)]
        if len(rows):
            return rows, (first, second)
    raise InputError(
        f"no pair of {names[0]!r} and {names[1]!r} falls in a lag class. Give a larger max_distance."
    )


def _overlay(
    ax: "Axes", fit: Result, names: tuple[str, str], kind: str, classes: Classes, prob: float, number: int
) -> None:
    ensemble, colour, hidden = fit.fitted, f"C{number}", "_" * (number > 0)
    j, k = map(fit.model.responses.index, names)
    curves = model_curves(ensemble, (j, k), kind, classes)
    if not isinstance(fit, PosteriorResult):
        ax.plot(classes.edges, curves[0], colour, label=f"{hidden}fitted")
        return
    median, (lower, upper) = np.median(curves, axis=0), central(curves, prob)
    ax.plot(classes.edges, median, colour, label=f"{hidden}posterior median")
    label = f"{hidden}{100 * prob:g}% band"
    ax.fill_between(classes.edges, lower, upper, color=colour, alpha=0.18, lw=0, label=label)
