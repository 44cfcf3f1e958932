"""The predictive distribution, and its proper scores.

It is an equal mixture of Gaussians, one for each draw of the parameters, carried to the scale asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import erf, log_ndtr, logsumexp, ndtr, ndtri

from bayeskrig.core.arrays import Floats, Selection
from bayeskrig.data.transforms import Transform

FIELDS = ("mean", "median", "sd", "lower", "upper")
SCORES = ("rmse", "mae", "crps", "log_score", "interval_score", "coverage")
# A stratified sample of a distribution has this many values, and is held for this many targets at once.
_STRATA, _TARGETS = 2000, 1000
# Numbers that are summarised at once: few enough to stay in the processor's cache.
_TILE = 40_000
# Halley's error is the cube of its last step.
_LAST_STEP = 4e-3


@dataclass(frozen=True, eq=False)
class Mixture:
    """Means and variances as components × targets. `lagrange` is x'm for a point fit, and otherwise zero."""

    mean: Floats
    variance: Floats
    lagrange: Floats | None = None

    def __getitem__(self, targets: Selection) -> "Mixture":
        lagrange = None if self.lagrange is None else self.lagrange[:, targets]
        return Mixture(self.mean[:, targets], self.variance[:, targets], lagrange)

    @cached_property
    def sd(self) -> Floats:
        return np.maximum(np.sqrt(self.variance), 1e-150)

    def moments(self, transform: Transform) -> tuple[Floats, Floats]:
        """Mean and variance after undoing a transform.

        Under a logarithm, a point fit's mean is the unbiased predictor (5.2) of Chen and Huang. Far
        from the data's covariates that falls towards zero, so it is kept from falling below the median.
        """
        means, variances = transform.moments(self.mean, self.variance)
        variance = variances.mean(axis=0) + means.var(axis=0)
        if self.lagrange is not None and transform.rate is not None:
            means, _ = transform.moments(self.mean + transform.rate * self.lagrange, self.variance)
            means = np.maximum(means, transform.inverse(self.mean))
        return means.mean(axis=0), variance

    def above(self, values: Floats) -> Floats:
        """The probability of exceeding each value."""
        return ndtr((self.mean - values) / self.sd).mean(axis=0)

    def log_density(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            each = -(((values - self.mean) / self.sd) ** 2) / 2 - np.log(self.sd)
        return logsumexp(each, axis=0) - np.log(len(each) * np.sqrt(2 * np.pi))

    def quantile(self, probability: float) -> Floats:
        """By Halley's method, kept inside the components' own quantiles by bisection."""
        own = self.mean + ndtri(probability) * self.sd
        if len(own) == 1:
            return own[0]
        low, high = own.min(axis=0), own.max(axis=0)
        x = np.clip(self._approximate(ndtri(probability)), low, high)
        active, mean, sd = np.arange(len(x)), self.mean, self.sd
        for _ in range(100):
            now = x[active]
            excess, step, reach = _halley((now - mean) / sd, sd, probability)
            low[active], high[active] = np.where(excess < 0, (now, high[active]), (low[active], now))
            inside = (now - step >= low[active]) & (now - step <= high[active])
            x[active] = np.where(inside, now - step, (low[active] + high[active]) / 2)
            moving = np.abs(x[active] - now) > np.where(
                inside, _LAST_STEP * reach, 1e-9 * self._shape[1][active]
            )
            if not moving.any():
                break
            active, mean, sd = active[moving], mean[:, moving], sd[:, moving]
        return x

    @cached_property
    def _shape(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The mean, standard deviation, skewness and excess kurtosis."""
        offset = self.mean - (centre := self.mean.mean(axis=0))
        spread = np.maximum(np.sqrt(((square := offset * offset) + self.variance).mean(axis=0)), 1e-60)
        third = (offset * (square + 3 * self.variance)).mean(axis=0)
        fourth = (square * (square + 6 * self.variance) + 3 * self.variance**2).mean(axis=0)
        return centre, spread, third / spread**3, fourth / spread**4 - 3

    def _approximate(self, z: float) -> Floats:
        """Cornish and Fisher's expansion of the quantile that is z for a standard normal."""
        centre, spread, skewness, kurtosis = self._shape
        return centre + spread * (
            z + np.clip(skewness * (z * z - 1) / 6 + kurtosis * (z**3 - 3 * z) / 24, -1, 1)
        )

    def summarise(self, transform: Transform, prob: float) -> Floats:
        """The `FIELDS`, in a row each."""
        count, step = self.mean.shape[1], max(_TILE // len(self.mean), 200)
        if count > step:
            return np.hstack([self[k : k + step].summarise(transform, prob) for k in range(0, count, step)])
        mean, variance = self.moments(transform)
        levels = 0.5, (1 - prob) / 2, (1 + prob) / 2
        median, lower, upper = (transform.inverse(self.quantile(level)) for level in levels)
        return np.array([mean, median, np.sqrt(variance), lower, upper])


def _halley(score: Floats, sd: Floats, probability: float) -> tuple[Floats, Floats, Floats]:
    """The excess of probability, the step that removes it, and the width of the nearby components."""
    np.clip(score, -37, 37, out=score)
    excess, densities = ndtr(score).mean(axis=0) - probability, np.exp(-0.5 * score * score) / sd
    density = np.maximum(densities.sum(axis=0), 1e-300)
    densities /= density
    rates = densities / sd
    with np.errstate(over="ignore"):
        newton = np.clip(excess * len(sd) * np.sqrt(2 * np.pi) / density, -1e100, 1e100)
    bend = np.clip(newton * np.einsum("ij,ij->j", rates, score) / 2, -0.5, 0.5)
    return excess, newton / (1 + bend), 1 / np.maximum(rates.sum(axis=0), 1 / sd.max(axis=0))


@dataclass(frozen=True)
class Predictive:
    """What a mixture of Gaussians on the model's scale becomes once a transform is undone."""

    transform: Transform = field(default_factory=Transform)

    def summarise(self, mixture: Mixture, prob: float) -> Floats:
        """The `FIELDS`, in a row each."""
        return mixture.summarise(self.transform, prob)

    def moments(self, mixture: Mixture) -> Floats:
        """The mean and the variance, in a row each."""
        return np.array(mixture.moments(self.transform))

    def above(self, mixture: Mixture, limit: float) -> Floats:
        """The probability of exceeding a limit. One below all that the transform gives back always is."""
        lowest = self.transform.inverse(np.array(-np.inf))
        return mixture.above(np.array(-np.inf) if limit < lowest else self.transform.forward(np.array(limit)))

    def draw(self, values: Floats, rng: np.random.Generator) -> Floats:
        """Draws on this scale, from draws of the mixture."""
        return self.transform.inverse(values)

    def scores(self, mixture: Mixture, values: Floats, prob: float) -> Floats:
        """The terms of each of the `SCORES`, in a row each. `values` are on the model's scale."""
        mean, _, _, lower, upper = self.summarise(mixture, prob)
        actual, crps, log_score = self.proper_scores(mixture, values)
        outside = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
        interval = upper - lower + 2 / (1 - prob) * outside
        error = mean - actual
        return np.array([error**2, np.abs(error), crps, log_score, interval, outside == 0])

    def proper_scores(self, mixture: Mixture, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The values on this scale, their CRPS, and their log score."""
        transform = self.transform
        # A measurement may lie below the floor that predictions keep to.
        actual = np.expm1(values) if transform.name == "log1p" else transform.inverse(values)
        log_score = -mixture.log_density(values) - transform.log_jacobian(actual)
        if transform.name == "identity":
            return actual, gaussian_crps(mixture, values), log_score
        if transform.name == "sqrt":
            # Under a square root, zero has a probability of its own.
            zero = logsumexp(log_ndtr(-mixture.mean / mixture.sd), axis=0, b=1 / len(mixture.mean))
            log_score = np.where(values > 0, log_score, -zero)
        crps = [sample_crps(transform.inverse(sample), actual[part]) for part, sample in stratified(mixture)]
        return actual, np.concatenate(crps), log_score


def levels(count: int) -> Floats:
    """The middles of equal strata of probability, in a column."""
    return (np.arange(count)[:, None] + 0.5) / count


def stratified(mixture: Mixture) -> Iterator[tuple[slice, Floats]]:
    """Some of the targets after another, with a stratified sample of each one's distribution in a column."""
    component = np.random.default_rng(0).permutation(_STRATA) % len(mixture.mean)
    for start in range(0, mixture.mean.shape[1], _TARGETS):
        part = slice(start, start + _TARGETS)
        yield part, mixture.mean[component, part] + ndtri(levels(_STRATA)) * mixture.sd[component, part]


def sample_crps(sample: Floats, actual: Floats) -> Floats:
    """The pinball loss, averaged over the quantiles of a sample in each column."""
    excess = np.sort(sample, axis=0) - actual
    return 2 * np.mean(excess * ((excess > 0) - levels(len(sample))), axis=0)


def _mean_absolute(mean: Floats, variance: Floats) -> Floats:
    """E|X| of a Gaussian."""
    scale = np.sqrt(2 * np.maximum(variance, 1e-300))
    score = np.clip(mean / scale, -40, 40)
    return mean * erf(score) + scale * np.exp(-(score**2)) / np.sqrt(np.pi)


def gaussian_crps(mixture: Mixture, values: Floats) -> Floats:
    """E|X - y| - E|X - X'| / 2 (Grimit et al., 2006), with X' from a few partners of each component."""
    mean, variance = mixture.mean, mixture.variance
    count = len(mean)
    shifts = np.unique(np.linspace(1, count - 1, 6).astype(int)) if count > 1 else [0]
    pairs = ((mean - np.roll(mean, k, 0), variance + np.roll(variance, k, 0)) for k in shifts)
    others = np.mean([_mean_absolute(*pair).mean(axis=0) for pair in pairs], axis=0)
    own = _mean_absolute(0 * mean, 2 * variance).mean(axis=0)
    return _mean_absolute(mean - values, variance).mean(axis=0) - (own + (count - 1) * others) / count / 2
