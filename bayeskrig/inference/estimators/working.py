"""Working values, which let an estimator for Gaussian values learn patterns from others.

Each is a value's score, scaled to be f plus an error. It depends on its own row alone, so cross-validation
stays honest.
"""

from dataclasses import replace

import numpy as np

from bayeskrig.core.arrays import Floats, Observations
from bayeskrig.kriging.marginal.latent import LatentGaussian, Likelihoods

_ROUNDS = 15


def working_values(latent: LatentGaussian) -> tuple[Observations, Floats]:
    """The observations with working values, and about the variance of each response's errors.

    They come from EM for a regression plus white variation. A limit gives way to the mean beyond it.
    """
    data, index, params = latent.observations, latent.index, latent.covariance.space.start()
    response, variance = data.points.response, latent.covariance.domain.variance
    censored = np.zeros(len(data), bool) if data.side is None else data.side != 0
    likelihoods = Likelihoods(latent, params, latent.errors(params) * ~censored[index])
    values, count = latent.values(likelihoods.start()), np.bincount(response)
    scaled = np.bincount(response[index], ~censored[index], len(count)) > 0
    for _ in range(_ROUNDS):
        mean = data.design @ np.linalg.lstsq(data.design, values)[0]
        tilted = likelihoods.tilted(mean[index], variance[latent.response], mean[index])
        moved = latent.values(tilted.mean) - mean
        left = np.bincount(latent.response, tilted.variance, len(count))
        # The share of f's variance that a value explains, by which its posterior mean is shrunk.
        share = np.where(scaled, np.maximum(1 - left / count / variance, 0.02), 1.0)
        values = mean + moved / share[response]
        variance = (np.bincount(response, moved**2) + left) / count
    return replace(data, values=values, side=None), variance * np.where(scaled, 1 / share - 1, 0.25)
