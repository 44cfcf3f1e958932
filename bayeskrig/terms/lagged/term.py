"""The bound form of `RandomEffects(around=kernel)` with lags or with many stations, and of `Volatile`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import UNIT, Parameter, Params, declare
from bayeskrig.core.priors import FITTED, Prior
from bayeskrig.data.times import SLACK
from bayeskrig.terms.base import Quantity, Sum, Term, state
from bayeskrig.terms.covariance import Covariance, total
from bayeskrig.terms.lagged import volatility
from bayeskrig.terms.lagged.network import Network
from bayeskrig.terms.lagged.prior import RegressionPrior
from bayeskrig.terms.lagged.regressors import Kernels, Regressors
from bayeskrig.terms.nugget import Microscale
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.time_links import AR1, Stationary, TimeLink

if TYPE_CHECKING:
    from bayeskrig.terms.lagged.regressions import Autocovariance

# A network of more stations is treated as a grid.
LARGE = 500
# A table of more cells settles the parameters of its scales, and is sampled more thriftily.
LONG = 100_000
# A fit reports this many eigenfunctions.
_LEADING = 10


@dataclass(frozen=True, repr=False)
class Lagged(Term):
    """A field in which each station's value is a regression on its `Regressors`: a sparse autoregression.

    The regressions have the prior of `wishart`, around those of the `centre`. Each of its terms has an
    autocorrelation of its own if there are `lags`, except for the `error`. With an infinite `strength`
    nothing is learnt. If the field is `volatile`, the innovations of each time share a scale.
    """

    centre: tuple[Term, ...]
    lags: int | str
    strength: float | None
    volatile: bool = False
    # A measurement error that counts as field, since nothing tells the two apart.
    error: Microscale | None = None
    stations: Network = state()
    # The clock's units in a step, and the steps of the fitted table.
    step: float = state(1.0)
    fitted_steps: Integers = state()
    # The least scale, and h at the steps that have few values or none, with NaN at the others.
    floor: float = state(0.0)
    pauses: Floats = state()
    # The factor for variances of prediction that gave held-out values their coverage.
    dispersion: float = state(1.0)
    # The variance among different values of one station and time.
    scatter: float = state(0.0)
    # The parameters that a posterior keeps at their estimates. It is None in a point fit.
    estimates: dict[str, Any] | None = state()

    estimator: ClassVar[str] = "shrinkage"

    def __repr__(self) -> str:
        lags, centre = f", lags={self.lags!r}" * bool(self.lags), repr(Sum(self.centre))
        own = centre if self.strength == np.inf and not lags else f"RandomEffects(around={centre}{lags})"
        return f"Volatile({own})" if self.volatile else own

    @property
    def time_link(self) -> TimeLink:
        return Regressed(self) if self.lags else TimeLink()

    @property
    def held(self) -> Params:
        return self.estimates or {}

    @property
    def learns(self) -> bool:
        return self.strength != np.inf

    @cached_property
    def kernels(self) -> Kernels:
        linked = [(term, self._link(term) if self.lags else None) for term in self.centre]
        return [*linked, (self.error, None)] if self.error else linked

    def _link(self, term: Term) -> Stationary:
        if isinstance(own := term.time_link, AR1):
            return own
        prior = Prior("Uniform", lower=0, upper=1)
        return AR1(declare(term.key("autocorrelation"), None, prior, within=UNIT, closed=True))

    @cached_property
    def regressors(self) -> Regressors:
        return self.stations.regressors(int(self.lags))

    @cached_property
    def prior(self) -> RegressionPrior:
        assert self.strength is not None
        return RegressionPrior(self.regressors.source[:, :-1], self.strength, self.domain.n_times)

    @property
    def departure_names(self) -> tuple[str, str]:
        return self.key("weights"), self.key("ratios")

    @property
    def n_eigenfunctions(self) -> int:
        return min(_LEADING, len(self.domain.sites))

    def centre_parameters(self) -> list[Parameter]:
        # The nuggets hold the stations' own variation, so their priors need not keep them small.
        own = (
            x.parameters_with(1.0) if isinstance(x, Microscale) else x.parameters() for x, _ in self.kernels
        )
        links = (link.parameters() for _, link in self.kernels if link)
        return [parameter for parameters in (*own, *links) for parameter in parameters]

    def parameters(self) -> list[Parameter]:
        return self.centre_parameters() + volatility.parameters() * self.volatile + self._many_parameters

    @cached_property
    def _many_parameters(self) -> list[Parameter]:
        if self.stations is None:
            return []
        # The density of the scales is that of `Volatility`, which the sampler and the graph add.
        found = [
            Parameter(volatility.LOG_SCALES, Prior("Normal"), shape=self.fitted_steps.shape, known_as={})
        ]
        if not (self.learns and self.strength):
            return found * self.volatile
        prior, (weights, ratios) = self.prior, self.departure_names
        gamma = Prior("InverseGamma", alpha=prior.alpha, beta=prior.beta)
        return [
            *found * self.volatile,
            Parameter(weights, Prior("Normal"), shape=(int(prior.present.sum()),), known_as={}),
            Parameter(ratios, gamma, shape=prior.alpha.shape, start=np.ones(len(prior.alpha)), known_as={}),
        ]

    def assumptions(self) -> dict[str, Prior | str]:
        number = "a cross-validated number of" if self.strength is None else f"{self.strength:g}"
        words = f"inverse Wishart around the kernel, which is worth {number} times ({FITTED})"
        return {self.key("M"): words} if self.learns else {}

    def coordinates(self) -> dict[str, Any]:
        return {dim: labels for term, _ in self.kernels for dim, labels in term.coordinates().items()}

    def report(self, params: Params) -> dict[str, Quantity]:
        found = {name: value for term, _ in self.kernels for name, value in term.report(params).items()}
        names = [p.name for _, link in self.kernels if link for p in link.parameters()]
        found |= {name: Quantity(params[name]) for name in (*names, *volatility.NAMES * self.volatile)}
        if not (self.learns and self.stations):
            return found
        own = {"lags": float(self.lags), "strength": self.strength}
        own["variance_ratio"] = np.mean(params[self.key("ratios")])
        return found | {self.key(name): Quantity(value) for name, value in own.items()}

    def align(self, draws: dict[str, Floats], reference: Mapping[str, Quantity]) -> dict[str, Floats]:
        return {name: value for term in self.centre for name, value in term.align(draws, reference).items()}

    def for_sampling(self, params: Params) -> tuple[Self, dict[str, Any]]:
        """The centre is the prior of what is learnt, so it stays as it was fitted, as the strength does."""
        held = [p.name for p in self.centre_parameters() if p.free and self.learns]
        if len(self.stations) > LARGE:
            # So many stations leave these little doubt, and a step for them would cost a pass over all.
            held += [name for name in params if name.startswith("persistent_")]
        if len(self.stations) * len(self.fitted_steps) > LONG:
            held += volatility.NAMES * self.volatile
        return self.with_state(estimates={name: params[name] for name in held}), {}

    def steps(self, points: Points) -> Integers:
        """The step of each point's time. Without lags, the times follow one another in their order."""
        if not self.lags or points.clock is None:
            return points.time
        steps = points.clock / self.step
        if (off := np.abs(steps - np.round(steps)) > SLACK).any():
            raise InputError(
                f"a field with lags needs times that are whole steps apart, but one lies {steps[off][0]:.6g} "
                'steps from the first. Round the times to the step, or use a kernel with dynamics="ar1".'
            )
        return np.round(steps).astype(np.intp)

    def rows(self, params: Params, stations: Network | None = None) -> Floats:
        """The whitener's for each number of lags, at its own stations or at those of a larger network."""
        centre = (stations or self.stations).regressions(self.kernels, int(self.lags), params)
        if not (self.learns and self.strength):
            return centre.rows
        return centre.departed(self.prior, *(params[name] for name in self.departure_names))

    def log_scales(self, params: Params) -> Array:
        """h at the fitted steps: centred where there are values, and the point fit's in the `pauses`."""
        h = params[volatility.LOG_SCALES]
        if self.pauses is None:
            return h
        measured = np.isnan(self.pauses) * 1.0
        return measured * (h - h @ measured / measured.sum()) + np.nan_to_num(self.pauses)

    def scales(self, params: Params, steps: Integers) -> Floats:
        """The factor for the variance at each of these steps, which ascend."""
        if not self.volatile:
            return np.ones(len(steps))
        known, h = params.get(volatility.GIVEN) or (self.fitted_steps, self.log_scales(params))
        if not np.array_equal(known, steps):
            both = np.union1d(known, steps)
            h = volatility.Volatility.at(params).extended(h, np.searchsorted(both, known), len(both))
            h = h[np.searchsorted(both, steps)]
        return np.exp(h)

    def autocovariance(self, params: Params) -> "Autocovariance":
        from bayeskrig.terms.lagged.regressions import Autocovariance

        return self.stations.points.latest(
            Autocovariance, lambda: Autocovariance(self.regressors, self.rows(params)[-1]), params
        )

    def covariance(self, params: Params, pairs: Pairs, lag: int = 0) -> Array:
        """At the mean scale. A new site is kriged from the stations, and the centre adds the rest."""
        if self.stations is None:
            return total([term for term, _ in self.kernels], params, pairs)
        (a, first), (b, second), tolerance = pairs.a.distinct, pairs.b.distinct, self.domain.tolerance
        (left, new), (right, other) = (
            self.stations.interpolation(x, self.kernels, params, tolerance) for x in (a, b)
        )
        found = left @ (right @ self.autocovariance(params).at(lag).T).T
        if new.any() and other.any():
            a, b = (x.join(self.stations.points) for x in (a, b))
            centre = sum(
                term.covariance(params, Pairs.outer(a, b))
                * (link.at_lag(params, np.array(lag)) if link else lag == 0)
                for term, link in self.kernels
            )
            left, right = (np.hstack([np.eye(x.shape[0]), -x.toarray()]) for x in (left, right))
            found = found + left @ centre @ right.T
        scale = np.mean(np.exp(self.log_scales(params))) if self.volatile else 1.0
        return scale * found[first[pairs.i], second[pairs.j]]


@dataclass(frozen=True)
class Regressed(TimeLink):
    """The link between the times of a field with lags."""

    term: Lagged = field(compare=False)

    dynamic: ClassVar[bool] = True

    def covariance(self, params: Params, pairs: Pairs, at_one_time: Array) -> Array:
        if pairs.same_time is True:
            return at_one_time
        term, swapped = self.term, Pairs(pairs.b, pairs.a, pairs.j, pairs.i)
        lags = term.steps(pairs.a)[pairs.i] - term.steps(pairs.b)[pairs.j]
        each = (
            (lags == k) * term.covariance(params, pairs if k >= 0 else swapped, abs(k))
            for k in np.unique(lags)
        )
        return sum(each)


def lagged_of(covariance: Covariance) -> Any:
    """The covariance's `Lagged` term, or None."""
    return next((term for term in covariance.terms if isinstance(term, Lagged)), None)
