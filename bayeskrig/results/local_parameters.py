"""Maps of the parameters that drift over space."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Points, central
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Params
from bayeskrig.data.targets import encode_targets
from bayeskrig.families.mixture import FIELDS
from bayeskrig.results.result import Result
from bayeskrig.terms.anisotropy import unwrap
from bayeskrig.terms.base import Term

# The most draws that are summarised, and the places whose draws are held at once.
_DRAWS, _CHUNK = 1000, 2000


def local_parameters(result: Result, new: Any, prob: float) -> xr.Dataset:
    validation.probability(prob)
    ensemble = result.ensemble
    encoder = replace(result.encoder, covariates=(), time=None, times=None, clock=None)
    terms, chosen = ensemble.covariance.terms, [ensemble.draws[index] for index in ensemble.spaced(_DRAWS)]
    if not (names := list(_at(terms, chosen[0], ensemble.covariance.domain.sites[:1]))):
        raise InputError(
            f"the field {' + '.join(map(repr, terms))} has no Nonstationary term, so no "
            "parameter varies. Fit one such as bk.Nonstationary(bk.Exponential())."
        )
    targets = encode_targets(encoder, new, need_design=False)
    values = np.empty((len(FIELDS), len(names), len(targets)))
    for start in range(0, len(targets), _CHUNK):
        points = targets.points[start : start + _CHUNK]
        found = [_at(terms, params, points) for params in chosen]
        for k, name in enumerate(names):
            draws = np.array([each[name] for each in found])
            axial = any(name == term.key("angle") for term in terms)
            values[:, k, start : start + _CHUNK] = _summary(_centred(draws) if axial else draws, prob)
    fields = {name: targets.label(rows, ("parameter",)) for name, rows in zip(FIELDS, values, strict=True)}
    return xr.Dataset(fields, {"parameter": names}, attrs=fields["mean"].attrs | {"prob": prob})


def _at(terms: tuple[Term, ...], params: Params, points: Points) -> dict[str, Floats]:
    return {name: value for term in terms for name, value in term.local_parameters(params, points).items()}


def _centred(angles: Floats) -> Floats:
    """Each place's directions within 90° of their circular mean."""
    centre: Any = np.angle(np.exp(2j * np.radians(angles)).mean(axis=0), deg=True) / 2 % 180
    return unwrap(angles, centre)


def _summary(draws: Floats, prob: float) -> list[Floats]:
    spread = [draws.std(axis=0), *central(draws, prob)] if len(draws) > 1 else [np.nan * draws[0]] * 3
    return [draws.mean(axis=0), np.median(draws, axis=0), *spread]
