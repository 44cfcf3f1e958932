"""The mean squared error of the unbiased lognormal predictor."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayeskrig.data.arrays import Floats
from bayeskrig.fits import prediction
from bayeskrig.pairs import Pairs

if TYPE_CHECKING:
    from bayeskrig.fits.point import PointFit


def lognormal_mspe(trend: Floats, variance: Floats, kriging_variance: Floats, lagrange: Floats) -> Floats:
    """exp(2x'β + 2C) (1 + exp(-MSPE - x'm) (exp(-x'm) - 2)).

    This is (5.3) of Chen and Huang, which misprints both x'm as 2x'm.
    """
    return np.exp(2 * (trend + variance)) * (
        1 + np.exp(-kriging_variance - lagrange) * (np.exp(-lagrange) - 2)
    )


def mspe(fit: "PointFit", new: Any, target: str, scale: str) -> xr.DataArray:
    undo, targets = prediction.transforms(fit, scale, target), prediction.encode(fit, new, target)
    kriging, points = fit._ensemble.kriging(), targets.points
    trend, variance = (
        targets.design @ kriging.beta,
        kriging.covariance.field(kriging.params, Pairs.own(points)),
    )
    if target == "observed":
        variance = variance + kriging.covariance.noise.variances(kriging.params, points.response, targets.sd)
    values = np.empty(len(targets))
    for j, entries, mixture in prediction.by_response(fit, points, targets.design, targets.sd, target):
        rate = undo[j].rate
        if rate is None or mixture.lagrange is None:
            values[entries] = mixture.moments(undo[j])[1]
        else:
            second = rate**2 * np.array([variance[entries], mixture.variance[0], mixture.lagrange[0]])
            values[entries] = np.maximum(lognormal_mspe(rate * trend[entries], *second), 0)
    return targets.label(values).rename("mspe")
