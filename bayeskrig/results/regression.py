"""Checks of the regression: one covariate's curve, and the residuals."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayeskrig.core import validation
from bayeskrig.core.errors import InputError
from bayeskrig.data import labels
from bayeskrig.data.columns import numbers, suggestion
from bayeskrig.data.effects import Grouping
from bayeskrig.data.hurdles import both_parts
from bayeskrig.data.targets import encode_targets
from bayeskrig.families.mixture import FIELDS
from bayeskrig.inference.trace import is_foreign
from bayeskrig.kriging.drawn import FOREIGN
from bayeskrig.kriging.effects import regression_moments
from bayeskrig.kriging.hurdles import each_left_out, joined
from bayeskrig.results import prediction, scoring
from bayeskrig.results.result import PosteriorResult, Result

CURVE = 100


def covariates(fit: Result) -> list[str]:
    """The columns that the formulas read on their right."""
    return list(dict.fromkeys(name for formula in fit.encoder.parsed for name in formula.columns))


def effect(fit: Result, covariate: str, at: Any, scale: str, prob: float) -> xr.Dataset:
    validation.probability(prob)
    if covariate not in (known := covariates(fit)):
        hint = suggestion(str(covariate), known) if known else "It has none."
        raise InputError(f"{covariate!r} is no covariate of the formula. {hint}")
    encoder, table = replace(fit.encoder, time=None, times=None), _typical(fit, covariate, at)
    targets = encode_targets(encoder, table)
    # Any other group is at the mean of its levels, which is zero.
    both, design = both_parts(encoder, points := targets.points, targets.design)
    effects, formulas = dict(both.effects), [one.formula for one in encoder.parts.values()]
    for name, (j, x) in encoder.effects.items():
        if isinstance(x, Grouping) and covariate not in formulas[j].columns_of(" ".join(x.factors)):
            effects[name] = 0 * effects[name]
    both = replace(both, effects=effects)
    mixture = fit.ensemble.mix(partial(regression_moments, points=both, design=design))
    mixture = joined(mixture, encoder, points) if encoder.hurdles else mixture
    values = prediction.summarised(fit, mixture, points, "latent", scale, prob)
    found = prediction.labelled(fit, targets, values, "latent", scale, prob).reset_coords(drop=True)
    name = f"{covariate}_value" if covariate in (*FIELDS, "response") else covariate
    found.attrs = {key: found.attrs[key] for key in found.attrs.keys() - {"coords", "crs", "region"}}
    return found.rename(point=name).assign_coords({name: table[covariate].to_numpy()})


def _typical(fit: Result, covariate: str, at: Any) -> pd.DataFrame:
    """A row for each value of the covariate, with each other one at its median or its commonest level."""
    encoder = fit.model.encoder
    data = encoder.select(fit.model.table).iloc[np.unique(fit.model.observations.row)]

    def is_number(name: str) -> bool:
        return name not in encoder.categorical and data[name].dtype.kind in "iuf"

    if at is None and is_number(covariate) and data[covariate].nunique() > 2:
        at = np.linspace(np.nanmin(x := numbers(data[covariate])), np.nanmax(x), CURVE)
    at = labels.distinct(data[covariate]) if at is None else at
    if np.ndim(at) > 1 or not np.size(at):
        raise InputError(f"at must be one or more values of {covariate!r}, in a list.")
    row = {}
    for name in (x for x in encoder.columns if x not in encoder.responses or x in covariates(fit)):
        column = data[name].dropna()
        row[name] = column.quantile(0.5, "lower") if is_number(name) else column.mode().iloc[0]
    return pd.DataFrame(row | {covariate: np.atleast_1d(at)})


def residuals(fit: Result) -> xr.DataArray:
    """Dunn and Smyth's (1996), from each value's distribution given all the others."""
    point, encoder, data = fit.point, fit.model.encoder, fit.model.recorded
    if isinstance(fit, PosteriorResult) and is_foreign(fit.idata):
        raise InputError(FOREIGN)
    predicted, variance = each_left_out(point.fitted.kriging(), encoder, data)[:, : len(data)]
    response = data.points.response
    if fit.model.gaussian:
        values = (data.values - predicted) / np.sqrt(variance)
    else:
        values = -ndtri(scoring.tail_probabilities(point, None)[0])
    table = encoder.select(fit.model.table).iloc[data.row]
    place = [*encoder.coords, *encoder.region_columns, *([encoder.time] if encoder.time else [])]
    coords: dict[str, Any] = {"row": data.row, "predicted": predicted + encoder.recorded(data) - data.values}
    coords |= {"response": np.array(encoder.responses)[response]} if len(encoder.responses) > 1 else {}
    coords |= {name: table[name].to_numpy() for name in place}
    attrs = {"coords": list(encoder.coords), "crs": encoder.crs, "time": encoder.time}
    coords = {name: ("observation", x) for name, x in coords.items()}
    return xr.DataArray(values, coords, "observation", "residual", {k: x for k, x in attrs.items() if x})
