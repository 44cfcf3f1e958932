"""Folds of sites, each with the basis and the sums that a fit without those sites would have."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.inference.estimators.regularized.incomplete import expected_moments
from bayeskrig.inference.estimators.regularized.spectrum import ClosedForm, SampleMoments, orthonormaliser
from bayeskrig.inference.estimators.regularized.sums import Sums
from bayeskrig.inference.folds import site_folds

# A fold cannot estimate a combination of functions whose sum of squares has less than this share at its
# training sites. The error of its coefficient is magnified more than ninefold at the held-out sites.
_LEAST_SHARE = 0.1


def assign_folds(sites: int, dimensions: int, folds: int, rng: np.random.Generator) -> Integers:
    """Random folds of nearly equal size, for distinct sites in sorted order.

    The two ends of a line are never held out, so that no fold is judged on extrapolation (section 4.2).
    """
    ends = int(dimensions == 1)
    return site_folds(sites, folds, ends + rng.permutation(max(sites - 2 * ends, 0)).argsort())


class Binned(NamedTuple):
    """F'F, F'S*F, and each response's trace and number of bins."""

    gram: Floats
    second: Floats
    traces: Floats
    counts: Floats


@dataclass(frozen=True, eq=False)
class Split:
    """The sums at the training sites and at the held-out ones, and the former's bins if there are any."""

    training: Sums
    test: Sums
    binned: Binned | None = None

    @property
    def sizes(self) -> Integers:
        """The number of functions of each response."""
        return np.bincount(self.training.owner)

    def select(self, columns: Integers) -> Self:
        """The split for some of the functions."""
        kept, binned = np.ix_(columns, columns), self.binned
        binned = binned and binned._replace(gram=binned.gram[kept], second=binned.second[kept])
        return type(self)(self.training.select(columns), self.test.select(columns), binned)

    def estimable(self) -> Self:
        """The split for the combinations of functions that the training sites can estimate."""
        owner, whole = self.training.owner, self.training.gram + self.test.gram
        owns = [np.ix_(owner == response, owner == response) for response in range(len(self.sizes))]
        blocks = [_supported(self.training.gram[own], whole[own]) for own in owns]
        weights, binned = linalg.block_diag(*blocks), self.binned
        if weights.shape[1] in (0, len(owner)):
            return self
        owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        if binned:
            gram, second = (weights.T @ matrix @ weights for matrix in (binned.gram, binned.second))
            binned = binned._replace(gram=gram, second=second)
        return type(self)(self.training.within(weights, owner), self.test.within(weights, owner), binned)

    def moments(self, known_noise: Floats | None) -> SampleMoments:
        sums = self.training
        if self.binned:
            return SampleMoments.of(self.binned.gram, sums.owner, *self.binned[1:])
        return sums.moments() if sums.complete else expected_moments(sums, known_noise)

    def squared_errors(self, fit: ClosedForm) -> Floats:
        """Each response's sum of squared kriging errors at the held-out sites."""
        return self.test.squared_errors(self.training.effects(fit))

    def expected_errors(self, fit: ClosedForm) -> Floats:
        """What the fit expects those sums to be: its kriging variances (2.9), with the measurement error."""
        test, precision = self.test, self.training.scores(fit.factor, fit.white)[1]
        each = ((fit.factor @ np.linalg.inv(precision)) * (test.grams @ fit.factor)).sum(axis=2).mean(axis=0)
        return fit.white * test.values + test.times * np.bincount(test.owner, each, len(test.values))


class Calibration(NamedTuple):
    """Each response's kriging variances at held-out sites, against its errors there.

    `shortfall` is by how much the mean squared error exceeds the mean variance, and `magnification` is that
    variance over the white one.
    """

    shortfall: Floats
    magnification: Floats

    @classmethod
    def of(cls, folds: Sequence[Split], fits: Sequence[ClosedForm]) -> Self:
        each = zip(folds, fits, strict=True)
        sums = [(x.squared_errors(fit), x.expected_errors(fit), fit.white * x.test.values) for x, fit in each]
        found, expected, white = np.sum(sums, axis=0) / sum(fold.test.values for fold in folds)
        ratio = np.divide(expected, white, out=np.ones(len(white)), where=white > 1e-9 * found)
        return cls(np.maximum(found - expected, 0), ratio)


def _supported(training: Floats, whole: Floats) -> Floats:
    """Coefficients that are orthogonal to the inestimable ones, from F'F at the training sites and at all."""
    weights = orthonormaliser(whole, np.zeros(len(whole), np.intp))[0]
    shares, vectors = np.linalg.eigh(weights.T @ training @ weights)
    if not (unseen := shares < _LEAST_SHARE).any():
        return np.eye(len(whole))
    norms = np.sqrt(np.where(np.diag(whole) > 0, np.diag(whole), 1))[:, None]
    return linalg.null_space((norms * weights @ vectors[:, unseen]).T) / norms
