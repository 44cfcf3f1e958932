"""A fit's parameters as a table."""

from collections import defaultdict
from collections.abc import Mapping
from math import isqrt
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, central
from bayeskrig.core.priors import format_numbers
from bayeskrig.inference import diagnostics
from bayeskrig.results.result import PointResult, PosteriorResult, Result
from bayeskrig.terms.base import Caveat
from bayeskrig.terms.structure import Diagonal


def summary(result: Result, prob: float = 0.95) -> pd.DataFrame:
    table = _posterior(result, prob) if isinstance(result, PosteriorResult) else _point(result.point)
    table.attrs["notes"] = (*_without_patterns(result), *table.attrs.get("notes", ()))
    return table


def _without_patterns(result: Result) -> list[str]:
    """A note for each term that learns patterns, if the point fit found none."""
    terms, sampled = result.point.fitted.covariance.terms, {t.name: t for t in result.fitted.covariance.terms}
    spatial = [t for t in terms if not (t.structure.persistent or isinstance(t.structure, Diagonal))]
    notes = []
    for term in (term for term in terms if term.n_eigenfunctions == 0):
        if sampled[term.name].n_eigenfunctions:
            notes.append(
                f"The point fit's {term.name} term has rank 0. Take patterns from this posterior's modes()."
            )
            continue
        ways = ["modes() gives those of the whole field"] * any(t.n_eigenfunctions != 0 for t in spatial)
        ways += ["sample() estimates some" if term.penalty_path else "a stated rank, as in EOF(3), fits some"]
        notes.append(f"The {term.name} term has rank 0, so it has no patterns: {', and '.join(ways)}.")
    return notes


def params(result: PointResult) -> dict[str, Any]:
    found = {name: np.array(quantity.value)[()] for name, quantity in result.quantities.items()}
    for effect in result.fitted.covariance.effects:
        found[effect.name] = pd.Series(found[effect.name], effect.labels, name=effect.name)
    return found | {"beta": pd.Series(found["beta"], result.encoder.coefficients, name="beta")}


def _point(result: PointResult) -> pd.DataFrame:
    labels = {"coefficient": result.encoder.coefficients, **result.ensemble.covariance.coordinates()}
    shown = {name: q for name, q in result.quantities.items() if q.tabulated}
    index = [entry for name, q in shown.items() for entry in flatten(name, q.value, q.dims, labels)]
    table = pd.DataFrame({"estimate": np.concatenate([np.ravel(q.value) for q in shown.values()])}, index)
    errors = result.fitted.kriging().beta_sd
    return table.assign(sd=np.concatenate([errors, np.full(len(table) - len(errors), np.nan)]))


def _posterior(result: PosteriorResult, prob: float) -> pd.DataFrame:
    validation.probability(prob)
    posterior, tables, rows = result.idata["posterior"].to_dataset(), [], {}
    labels = {dim: posterior[dim].values for dim in posterior.dims}
    for name, draws in posterior.data_vars.items():
        if draws.attrs.get("tabulated", 1):
            dims = tuple(map(str, draws.dims[2:]))
            index = rows[str(name)] = flatten(str(name), draws.values[0, 0], dims, labels)
            tables.append(pd.DataFrame(_statistics(draws.values.reshape(*draws.shape[:2], -1), prob), index))
    table = pd.concat(tables)
    table.insert(0, "point", _point(result.point)["estimate"].reindex(table.index))
    marks, notes = _marked(result, table, rows)
    table.attrs = {"marks": marks, "notes": (*notes, *diagnostics.confounded(result.fitted))}
    table.attrs["notes"] += diagnostics.notes(result.idata)
    return table


def _marked(
    result: PosteriorResult, table: pd.DataFrame, rows: Mapping[str, list[str]]
) -> tuple[dict[str, str], list[str]]:
    """The mark of each row whose columns do not compare plainly, and a note for each mark.

    Where the point fit's is another quantity, it leaves the table for the note.
    """
    theirs = {part.name: part for part in result.point.fitted.covariance.components}
    grouped = defaultdict[Caveat, list[str]](list)
    for part in (part for part in result.fitted.covariance.components if part.name in theirs):
        for name, caveat in part.caveats(theirs[part.name]).items():
            grouped[caveat] += [name] * (name in result.idata["posterior"])
    marks, notes = dict[str, str](), list[str]()
    for caveat, names in ((caveat, names) for caveat, names in grouped.items() if names):
        mark, own = "*" * (len(notes) + 1), [row for name in names for row in rows.get(name, ())]
        marks |= dict.fromkeys(own, mark)
        notes.append(f"{mark} {', '.join(names)}: {caveat.reason}")
        if caveat.another:
            notes[-1] += f" It is {format_numbers(table.loc[own, 'point'].to_numpy().squeeze())}."
            table.loc[own, "point"] = np.nan
    return marks, notes


def var_names(idata: xr.DataTree) -> list[str]:
    """As many of the tabulated variables as ArviZ will draw in pairs: the noise first, and β last."""
    from arviz_base import rcParams

    each = idata["posterior"].to_dataset().data_vars
    sizes = {str(name): x[0, 0].size for name, x in each.items() if x.attrs.get("tabulated", 1)}
    room, chosen = isqrt(rcParams["plot.max_subplots"] or sum(sizes.values()) ** 2), []
    for name in sorted(sizes, key=lambda name: (name == "beta", name != "noise_variance")):
        if sizes[name] <= room:
            room -= sizes[name]
            chosen.append(name)
    return [name for name in sizes if name in chosen] or sorted(sizes, key=sizes.__getitem__)[:1]


def flatten(name: str, value: Any, dims: tuple[str, ...], labels: Any) -> list[str]:
    """A label for each entry of a quantity, as ArviZ writes them: `beta[Intercept]`."""
    if not dims:
        return [name]
    axes = [labels.get(dim, range(size)) for dim, size in zip(dims, np.shape(value), strict=True)]
    entries = np.ndindex(np.shape(value))
    return [f"{name}[{', '.join(str(axis[i]) for axis, i in zip(axes, at, strict=True))}]" for at in entries]


def _statistics(draws: Floats, prob: float) -> dict[str, Floats]:
    lower, upper = central(draws, prob, axis=(0, 1))
    ess, r_hat = diagnostics.mixing(draws)
    spread = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
    return spread | {"lower": lower, "upper": upper, "ess_bulk": ess, "r_hat": r_hat}
