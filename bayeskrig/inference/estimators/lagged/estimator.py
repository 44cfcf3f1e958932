"""The point estimate of a field with lags.

Some values are held out in the shape of the data's own gaps. They choose the strength, which falls from
round to round of EM until they are predicted worse, and they set the width of the intervals. The last rounds
see all the values.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.special import stdtrit

from bayeskrig.core.arrays import Floats, Integers, Observations
from bayeskrig.core.parallel.tasks import with_progress
from bayeskrig.data.columns import Mask
from bayeskrig.families.mixture import Mixture, gaussian_crps
from bayeskrig.inference.estimators.base import Estimate
from bayeskrig.inference.estimators.lagged.em import StochasticEM
from bayeskrig.inference.estimators.lagged.network import settled
from bayeskrig.inference.folds import gap_folds
from bayeskrig.kriging.regression import Regression
from bayeskrig.kriging.solvers.table.layout import Table
from bayeskrig.kriging.solvers.table.solver import DRAWS
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.lagged.term import LARGE, Lagged, lagged_of
from bayeskrig.terms.lagged.volatility import LOG_SCALES

# The rounds of EM at each strength, and with all the values at the end.
_ROUNDS = 2
# The strengths that are tried, as multiples of the number of regressors.
_STRENGTHS = (64.0, 16.0, 4.0, 1.0, 0.25)
# With few times, the first to be tried leaves the model nearly its kernel.
_FEW_TIMES, _HARDLY_ANY = 30, 1024.0
# The share of the values that is held out, from a small table and from a large one.
_HELD, _FEWER_HELD, _MANY = 0.15, 0.08, 20_000
# The cells that are enough for the kernels and the strength.
_ENOUGH_CELLS = 1_500_000
# The blocks among which they are chosen.
_BLOCKS = 60
# The draws behind the variances of held-out values, and the values that the model's own widths count as.
_DRAWS, _TRUST = 8, 1000


def fit_lagged(covariance: Covariance, observations: Observations, rng: Generator) -> Estimate:
    covariance, notes = settled(covariance, observations)
    term, observations = lagged_of(covariance), replace(observations, prior=Regression(observations).prior)
    part = _best_span(term, observations)
    table = Table(term, part)
    held, size = _held_out(table, rng), len(term.regressors.lag)
    test, gaps = _Test(part[held], table.cell[held]), 1 - np.sum(~held) / table.size
    em = StochasticEM(covariance.with_term(term.with_state(fitted_steps=table.steps)), part[~held], rng)
    del table, part
    # Each round leaves about the gaps' share of the error.
    rounds = int(np.clip(1 + np.log(0.03) / np.log(np.clip(gaps, 0.01, 0.99)), 3, 6))
    for count in with_progress(range(rounds), rounds, "Fitting the kernel"):
        em.fit_kernels(first=not count)
    scores = _choose_strength(em, test) if term.strength is None and held.any() else None
    if scores is None:
        em.learn(term.strength or _STRENGTHS[1] * size, _ROUNDS)
    dispersion = test.dispersion(em) if held.any() else 1.0
    em.observe(observations, term.fitted_steps)
    em.learn(em.term.strength, _ROUNDS, last=True)
    pauses = np.where(em.table.well_measured, np.nan, em.params.get(LOG_SCALES, 0.0))
    covariance = em.covariance.with_term(term := em.term.with_state(dispersion=dispersion, pauses=pauses))
    if abs(np.log(dispersion)) > 0.1:
        notes += (f"Intervals are {dispersion**0.5:.2f} times the model's own, as held-out gaps called for.",)
    count = sum(prod(p.shape) for p in covariance.space.free if p.known_as != {})
    if term.learns:
        count += (term.prior.present.sum(axis=1) + 1) @ (
            1 / (1 + term.prior.strengths / len(term.fitted_steps))
        )
    return Estimate(covariance, covariance.space.fixed | em.params, True, float(count), scores, notes=notes)


def _best_span(term: Lagged, observations: Observations) -> Observations:
    """Those of a huge table's fullest span of time, which is enough for all but the last rounds."""
    length = max(_ENOUGH_CELLS // len(term.stations), _FEW_TIMES)
    if len(term.fitted_steps) < 2 * length:
        return observations
    time = np.searchsorted(term.fitted_steps, term.steps(observations.points))
    before = np.r_[0, np.bincount(time).cumsum()]
    start = np.argmax(before[length:] - before[:-length])
    return observations[(start <= time) & (time < start + length)]


@dataclass(frozen=True, eq=False)
class _Test:
    """The held-out observations, and their cells."""

    data: Observations
    cell: Integers

    def errors(self, em: StochasticEM) -> Floats:
        return self.data.values - self.data.design @ em.beta - em.mean[self.cell]

    def variances(self, em: StochasticEM, draws: int = 0) -> Floats:
        """Exact where the gaps have a banded factor, and otherwise from so many new draws."""
        gaps, data = em.factor.gaps, self.data
        found = gaps.variances(
            lambda: np.array([*with_progress(gaps.draws(draws, em.rng), draws, "Calibrating")])
        )
        return gaps.spread(found)[self.cell] + em.covariance.noise.variances(
            em.params, data.points.response, data.sd
        )

    def score(self, em: StochasticEM) -> float:
        """In units of each response's sd: the CRPS, or the absolute error where variances are dear."""
        errors, sd = self.errors(em), np.sqrt(em.term.domain.variance)[self.data.points.response]
        if not em.solver.unknowns.banded:
            return float(np.mean(np.abs(errors) / sd))
        variance = self.variances(em)
        variance *= np.quantile(errors**2 / variance, 0.6827)
        return float(np.mean(gaussian_crps(Mixture(0 * errors[None], variance[None] + 1e-300), errors) / sd))

    def dispersion(self, em: StochasticEM) -> float:
        """The factor for the variances at which 95% intervals cover 95%, nearer 1 if values are few."""
        halves = np.array([self.variances(em, _DRAWS // 2) for _ in range(2)])
        squares = self.errors(em) ** 2
        half, whole = (np.log(np.quantile(squares / x, 0.95)) / 2 for x in (halves, halves.mean(axis=0)))
        # Noise in the variances lengthens the tails, and a prediction has more draws. Student's t gives how
        # the effect falls with their number. The halves give its size, which depends on the tails.
        fewer, here, there = np.log(stdtrit([_DRAWS // 2, _DRAWS, DRAWS], 0.975))
        ratio = np.exp(whole - (half - whole) * (here - there) / (fewer - here)) / 1.96
        return float(max(ratio, 0.5) ** (2 * len(self.data) / (len(self.data) + _TRUST)))


def _choose_strength(em: StochasticEM, test: _Test) -> pd.DataFrame:
    """Lower it while the held-out values gain, and leave EM at the best."""
    scores = dict[float, float]()
    shares = (_HARDLY_ANY,) * (em.term.domain.n_times < _FEW_TIMES) + _STRENGTHS
    for share in with_progress(shares, len(shares), "Choosing the strength"):
        before = em.term, em.params
        em.learn(strength := share * len(em.term.regressors.lag), _ROUNDS if scores else 1)
        scores[strength] = test.score(em)
        if scores[strength] > min(scores.values()):
            em.term, em.params = before
            em.fill()
            break
    table = pd.DataFrame(
        {"strength": [*scores], "crps" if em.solver.unknowns.banded else "mae": [*scores.values()]}
    )
    return table.assign(chosen=table["strength"] == em.term.strength)


def _held_out(table: Table, rng: Generator) -> Mask:
    """The observations that lie in the gaps of other times, in some blocks. Without gaps, they are runs.

    A block is a span of time. A short series of images is also cut into regions, lest one day stand for all.
    """
    measured, (station, time) = table.counts > 0, np.divmod(table.cell, table.shape[1])
    (size, times), position = table.shape, table.stations.position
    share = _HELD if len(station) < _MANY or times < _BLOCKS else _FEWER_HELD
    missing = ~measured & measured.any(axis=0)
    laid = np.roll(missing, rng.integers(times // 4, 3 * times // 4 + 1), axis=1)[station, time]
    regions = max(_BLOCKS // times, 1) if size > LARGE else 1
    region = KDTree(position[rng.choice(size, regions, replace=False)]).query(position)[1]
    block = rng.permutation(_BLOCKS * regions)[time * _BLOCKS // times * regions + region[station]]
    held = laid & (block <= np.searchsorted(np.bincount(block, laid).cumsum(), share * len(station)))
    if held.mean() < share / 4:
        held = gap_folds(station, time, round(1 / share), rng) == 0
    # In a network, every station keeps at least half of its values.
    return held & ((np.bincount(station, held) <= np.bincount(station) / 2) | (size > LARGE))[station]
