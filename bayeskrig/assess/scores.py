"""Proper scores of a predictive mixture. Lower is better, for every one of them."""

import numpy as np
from scipy.special import erf, log_ndtr, logsumexp, ndtri

from bayeskrig.data.arrays import Floats
from bayeskrig.data.transforms import Transform
from bayeskrig.fits.mixture import Mixture

COLUMNS = ("rmse", "mae", "crps", "log_score", "interval_score", "coverage")
_NODES = 2000


def pointwise(mixture: Mixture, values: Floats, transform: Transform, prob: float) -> Floats:
    """The terms of each of the `COLUMNS`, in a row each. `values` are on the model's scale."""
    mean, _, _, lower, upper = mixture.summarise(transform, prob)
    actual = values if transform.name == "identity" else _raw(transform, values)
    outside = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    scorer = _binary if transform.name == "outcome" else _continuous
    crps, log_score = scorer(mixture, values, actual, transform)
    interval = upper - lower + 2 / (1 - prob) * outside
    return np.array([(mean - actual) ** 2, np.abs(mean - actual), crps, log_score, interval, outside == 0])


def _continuous(
    mixture: Mixture, values: Floats, actual: Floats, transform: Transform
) -> tuple[Floats, Floats]:
    """The CRPS and the log score."""
    log_score = -mixture.log_density(values) - transform.log_jacobian(actual)
    if transform.name == "sqrt":
        # Under a square root, zero has a probability of its own.
        with np.errstate(divide="ignore"):
            log_score = np.where(values > 0, log_score, -np.log1p(-mixture.above(np.zeros(len(values)))))
    crps = (
        _gaussian_crps(mixture, values) if transform.name == "identity" else _crps(mixture, actual, transform)
    )
    return crps, log_score


def _binary(mixture: Mixture, values: Floats, actual: Floats, transform: Transform) -> tuple[Floats, Floats]:
    """For an outcome, which is 1 where the mixture is positive, the CRPS is Brier's score."""
    each = log_ndtr((2 * actual - 1) * mixture.mean / mixture.sd)
    log_probability = logsumexp(each, axis=0) - np.log(len(each))
    return np.expm1(log_probability) ** 2, -log_probability


def _raw(transform: Transform, values: Floats) -> Floats:
    """The measurements themselves, which may lie below the floor that predictions keep to."""
    return np.expm1(values) if transform.name == "log1p" else transform.inverse(values)


def _mean_absolute(mean: Floats, variance: Floats) -> Floats:
    """E|X| of a Gaussian."""
    scale = np.sqrt(2 * np.maximum(variance, 1e-300))
    score = np.clip(mean / scale, -40, 40)
    return mean * erf(score) + scale * np.exp(-(score**2)) / np.sqrt(np.pi)


def _gaussian_crps(mixture: Mixture, values: Floats) -> Floats:
    """E|X - y| - E|X - X'| / 2 (Grimit et al., 2006), with X' from a few partners of each component."""
    mean, variance = mixture.mean, mixture.variance
    count = len(mean)
    shifts = np.unique(np.linspace(1, count - 1, 6).astype(int)) if count > 1 else [0]
    others = np.mean(
        [
            _mean_absolute(mean - np.roll(mean, k, 0), variance + np.roll(variance, k, 0)).mean(axis=0)
            for k in shifts
        ],
        axis=0,
    )
    own = _mean_absolute(0 * mean, 2 * variance).mean(axis=0)
    return _mean_absolute(mean - values, variance).mean(axis=0) - (own + (count - 1) * others) / count / 2


def _crps(mixture: Mixture, actual: Floats, transform: Transform) -> Floats:
    """The pinball loss averaged over a stratified sample of each distribution."""
    levels = (np.arange(_NODES) + 0.5)[:, None] / _NODES
    component = np.random.default_rng(0).permutation(_NODES) % len(mixture.mean)
    result = np.empty(len(actual))
    for start in range(0, len(actual), 1000):
        part = slice(start, start + 1000)
        sample = mixture.mean[component, part] + ndtri(levels) * mixture.sd[component, part]
        excess = transform.inverse(np.sort(sample, axis=0)) - actual[part]
        result[part] = 2 * np.mean(excess * ((excess > 0) - levels), axis=0)
    return result
