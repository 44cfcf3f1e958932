"""Kriging over many draws of the parameters: one for a point fit, or those of a posterior."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayeskrig.core.arrays import Floats, Observations, Points
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.core.parameters import Params
from bayeskrig.families.mixture import Mixture
from bayeskrig.kriging import herding
from bayeskrig.kriging.engine import Kriging, Moments
from bayeskrig.kriging.marginal.base import Marginal
from bayeskrig.kriging.regression import Coefficients, Criterion
from bayeskrig.kriging.skeleton import Skeleton
from bayeskrig.kriging.solvers.base import Solver
from bayeskrig.terms.covariance import Covariance

# With fewer observations, kriging at a draw costs less than mixing it in.
_FEWEST_VALUES = 80


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Draws of the parameters, and the marginal whose observations are kriged from.

    `source` is the ensemble that was conditioned. `chosen` are the `mixture_draws`, if they are settled.
    Unless it is `refined`, which a fit of format 1 is not, it has no `skeleton` and stratifies no deviates.
    """

    marginal: Marginal
    draws: Sequence[Params]
    criterion: Criterion
    source: "Ensemble | None" = None
    chosen: Sequence[int] | None = None
    refined: bool = True
    # What `carried_over` gave for each draw of the `source`.
    _carried: dict[int, tuple[Params, Coefficients]] = field(default_factory=dict, init=False, repr=False)

    @property
    def covariance(self) -> Covariance:
        return self.marginal.covariance

    @property
    def observations(self) -> Observations:
        return self.marginal.observations

    @property
    def solver(self) -> Solver:
        return self.marginal.solver

    @cached_property
    def _only(self) -> Kriging:
        return self._krige(0)

    def _krige(self, index: int, deviates: Params | None = None) -> Kriging:
        if self.source is None:
            return self.marginal.kriging({**self.draws[index], **(deviates or {})}, self.criterion)
        if index not in self._carried:
            rng = np.random.default_rng(index)
            self._carried[index] = self.marginal.carried_over(self.source.kriging(index), rng)
        params, coefficients = self._carried[index]
        return self.marginal.kriging({**params, **(deviates or {})}, coefficients)

    def kriging(self, index: int = 0, deviates: Params | None = None) -> Kriging:
        return self._only if len(self.draws) == 1 else self._krige(index, deviates)

    def spaced(self, count: int | None = None) -> list[int]:
        """At most this many draws, evenly spaced through the chains."""
        count = min(count or self.solver.components, len(self.draws))
        return [index * len(self.draws) // count for index in range(count)]

    def representative(self, count: int) -> list[int]:
        """At most this many draws that stand for all: chosen by herding if the parameters are few."""
        if count >= len(self.draws) or not 0 < self._size <= herding.MOST_PARAMETERS:
            return self.spaced(count)
        names = sorted(self.draws[0].keys() - self.covariance.space.fixed.keys())
        draws = [np.reshape([one[name] for one in self.draws], (len(self.draws), -1)) for name in names]
        return herding.herd(np.hstack(draws), count)

    @cached_property
    def mixture_draws(self) -> Sequence[int]:
        """The draws that a prediction mixes over."""
        if self.chosen is not None:
            return self.chosen
        most = self.solver.components
        if most < len(self.draws) and 0 < self._size <= herding.MOST_PARAMETERS:
            most = min(most, herding.needed(self._size, len(self.observations)))
        return self.representative(most)

    @cached_property
    def _deviates(self) -> dict[int, Params]:
        """The terms' `deviates` for each of the `mixture_draws`, spread evenly over their distribution."""
        counts = {term.key("deviates"): term.deviates for term in self.covariance.terms if term.deviates}
        if not (counts and self.refined):
            return {}
        rows = herding.stratified_normal(len(self.mixture_draws), sum(counts.values()))
        cuts = np.cumsum([*counts.values()])[:-1]
        each = (dict(zip(counts, np.split(row, cuts), strict=True)) for row in rows)
        return dict(zip(self.mixture_draws, each, strict=True))

    @cached_property
    def skeleton(self) -> Skeleton | None:
        """The few of the `mixture_draws` at which `predict` krigs, if the others follow from those."""
        thinned = len(self.mixture_draws) < len(self.draws) and 0 < self._size <= herding.MOST_PARAMETERS
        large = type(self.marginal) is Marginal and len(self.observations) >= _FEWEST_VALUES
        if self._deviates or not (self.refined and thinned and large):
            return None
        with blas_threads(self.solver.width):
            return Skeleton.of(map(self.kriging, self.mixture_draws), self.observations)

    @property
    def _size(self) -> int:
        """The numbers in which the draws differ."""
        return sum(np.size(x) for name, x in self.draws[0].items() if name not in self.covariance.space.fixed)

    def settled(self) -> "Ensemble":
        """The ensemble with its skeleton found, so that the workers that get copies do not each find it."""
        self.skeleton  # noqa: B018
        return self

    def conditioned(self, observations: Observations) -> "Ensemble":
        """The same parameters and coefficients, with other observations."""
        marginal = replace(self.marginal, observations=replace(observations, prior=self.observations.prior))
        return replace(self, marginal=marginal, source=self.source or self, chosen=None)

    def chunks(self, size: int, width: int | None = None) -> Iterator[slice]:
        # A target's covariance with a polygon takes weights on some twenty lags.
        width = (width or self.solver.width) * (1 if self.observations.points.nodes is None else 20)
        step = max(self.solver.chunk // max(width, len(self.mixture_draws)), 16)
        return (slice(start, start + step) for start in range(0, size, step))

    def mix(self, moments: Callable[[Kriging], Moments]) -> Mixture:
        """The mixture of some kriging results over the `mixture_draws`."""
        return self._mix(moments, map(self.kriging, self.mixture_draws))

    def _mix(self, moments: Callable[[Kriging], Moments], krigings: Iterator[Kriging]) -> Mixture:
        with blas_threads(self.solver.width):
            each = [*map(moments, krigings)]
        mean, variance, lagrange = map(np.array, zip(*each, strict=True))
        return Mixture(mean, variance, None if self.criterion == "marginal" else lagrange)

    def predict(
        self, points: Points, design: Floats, noisy: bool, sd: Floats | None
    ) -> Iterator[tuple[slice, Mixture]]:
        """The predictive distribution, one chunk of targets after another. `noisy` adds measurement error."""
        for chunk in self.chunks(len(points)):
            yield chunk, self._predict(points[chunk], design[chunk], noisy, None if sd is None else sd[chunk])

    def _predict(self, points: Points, design: Floats, noisy: bool, sd: Floats | None) -> Mixture:
        draws, skeleton = self.mixture_draws, self.skeleton

        def error(params: Params) -> Floats | float:
            return self.covariance.noise.variances(params, points.response, sd) if noisy else 0.0

        def moments(kriging: Kriging) -> Moments:
            latent = kriging.predict(points, design)
            return latent if skeleton else latent._replace(variance=latent.variance + error(kriging.params))

        kriged = draws if skeleton is None else [draws[k] for k in skeleton.nodes]
        mixture = self._mix(moments, (self.kriging(index, self._deviates.get(index)) for index in kriged))
        points.forget()
        if skeleton is None:
            return mixture
        with blas_threads():
            mean, variance = skeleton.interpolate(mixture.mean, mixture.variance)
        for row, index in zip(variance, draws, strict=True):
            row += error(self.draws[index])
        return Mixture(mean, variance)
