"""`RandomEffects(around=kernel)`: the stations' covariance M, shrunk towards a kernel's."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Integers, Observations, Points, unique_rows
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.core.priors import FITTED, Prior
from bayeskrig.terms.autoregressive import Dynamic
from bayeskrig.terms.base import Quantity, Sum, Term, state
from bayeskrig.terms.covariance import Covariance, total, upper_total
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.lagged.term import Lagged
from bayeskrig.terms.nugget import Microscale
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.random_effects import wishart
from bayeskrig.terms.random_effects.stations import Stations
from bayeskrig.terms.structure import Structure

# Each step of a fit factorises several matrices of this size, in about a second.
MOST_STATIONS = 2000
# The share by which the stations' variances are raised, so that a smooth kernel can be inverted.
_JITTER = 1e-8
# M has full rank. A fit reports this many of its eigenfunctions.
_LEADING = 10
# The cost of a fit grows as their square.
_MOST_LAGS = 12
# A new site's variance follows that of the stations within about `_REACH` spacings, and the network's mean
# counts as `_NETWORK` stations beside them. Both are from held-out sites of six monitoring networks.
_REACH, _NETWORK = 2.0, 1.0
# The more the stations differ, the less is known of a new site's variance, which a power mean allows for.
# With the plain mean, 95% intervals at those sites covered a point less than the kernel's.
_POWER = 1.5


def check_lags(lags: Any) -> None:
    if (
        not (isinstance(lags, str) and lags == "auto")
        and validation.count('lags (if not "auto")', lags, 0) > _MOST_LAGS
    ):
        raise InputError(
            f"lags is {lags}, but at most {_MOST_LAGS} are served. Put a daily cycle in the formula."
        )


def check_around(given: Any) -> None:
    """Refuse the arguments of a `RandomEffects` that do not go with its `around`, or without one."""
    around, strength = given.around, given.strength
    if not (isinstance(strength, Real) and strength is not True and float(strength) > 0) and not (
        isinstance(strength, str) and strength == "cv"
    ):
        raise InputError(f'strength is {strength!r}, but must be "cv" or a positive number of times.')
    check_lags(given.lags)
    if given.lags and (around is None or given.dynamics):
        raise InputError(
            "lags needs around=, and takes the place of dynamics. Write RandomEffects(around=..., lags=...)."
        )
    if around is None:
        if strength != "cv":
            raise InputError("RandomEffects has a strength but no kernel. Add around=bk.Exponential().")
        return
    if not isinstance(around, Term):
        raise InputError(f"around takes a term, such as bk.Exponential(), but got {around!r}.")
    shared = "around", "strength", "lags", "microscale", "dynamics", "autocorrelation"
    for field in (f for f in fields(given) if f.init and f.name not in shared):
        value = getattr(given, field.name)
        if type(value) is not type(field.default) or value != field.default:
            raise InputError(
                f"RandomEffects has both around and {field.metadata.get('argument', field.name)}, which is "
                "for a basis. Give one."
            )
    for term in around.summands:
        if any(part.time_link.dynamic for part in term.walk()):
            raise InputError(
                f"around has {term!r}, but the dynamics belong to the whole covariance that is learnt. "
                'Write RandomEffects(around=..., dynamics="ar1").'
            )
        if term.estimator or term.columns or term.persistent:
            raise InputError(
                f"around cannot take {term!r}: it needs a kernel or a multivariate term that depends on "
                "location alone, is independent over time and is fitted by REML, such as bk.Exponential()."
            )


def check_network(covariance: Covariance, observations: Observations) -> None:
    """Refuse the models and the data that an `Around` cannot be part of."""
    if (term := around_of(covariance)) is None:
        return
    for other in (t for t in covariance.terms if t is not term and t.estimator):
        raise InputError(
            f"{term!r} cannot be added to {other!r}: its covariance at the stations can take any form, so "
            "the data cannot tell the other's patterns from its own. Keep one of the two."
        )
    count = count_stations(observations)
    if count < len(observations) and (count > MOST_STATIONS or covariance.neighbours):
        raise InputError(
            f"{term!r} needs the exact solver and at most {MOST_STATIONS:,} stations (responses × sites), "
            f"and the data have {count:,}. Leave solver out, or use {Sum(term.centre)!r} itself."
        )


def count_stations(observations: Observations) -> int:
    return len(observations.by_station()[0])


def around_of(covariance: Covariance) -> Any:
    """The term that is shrunk towards a kernel, or None."""
    return next((term for term in covariance.terms if isinstance(term, Around)), None)


def bind_around(given: Any, domain: Domain, name: str) -> Any:
    """The term for these data: the kernel itself, if there is one time or its strength is infinite."""
    around, strength, microscale = given.around, given.strength, given.microscale
    dynamics = {"dynamics": given.dynamics, "autocorrelation": given.autocorrelation}
    seen: Counter[str] = Counter()
    centre = []
    for term in (*around.summands, *([] if microscale is None else [Microscale(microscale)])):
        seen[term.label] += 1
        number = seen[term.label] if seen[term.label] > 1 else ""
        centre.append(term.bind(domain, f"{name}_{term.label}{number}"))
    if given.lags and domain.n_times > 1:
        return Lagged(tuple(centre), given.lags, None if strength == "cv" else float(strength)).bind(
            domain, name
        )
    if domain.n_times == 1 or strength == np.inf:
        return Sum(tuple(centre)).map(lambda x: x.with_state(**dynamics) if isinstance(x, Dynamic) else x)
    return Around(tuple(centre), None if strength == "cv" else float(strength), **dynamics).bind(domain, name)


@dataclass(frozen=True, repr=False)
class Around(Dynamic):
    """A field whose covariance M at the stations has an inverse Wishart prior around the `centre`'s, Σ.

    The basis is the centre's kriging weights f(s) = Σ⁻¹ k(s), and what they leave stays with the centre:

        C(s, s') = f(s)' M f(s') + r(s) r(s') (k(s, s') - f(s)' Σ f(s')).

    r² is the centre's squared error in kriging the stations near s from the others, under M, over what it
    expects itself. So C is k if M is Σ. Until a fit has settled the `stations`, the term is its centre.
    """

    centre: tuple[Term, ...]
    strength: float | None
    stations: Stations = state()

    estimator: ClassVar[str] = "shrinkage"

    def __repr__(self) -> str:
        dynamics = f", dynamics={self.dynamics!r}" * bool(self.dynamics)
        return f"RandomEffects(around={Sum(self.centre)!r}{dynamics})"

    @cached_property
    def prior(self) -> wishart.InverseWishart:
        assert self.strength is not None
        return wishart.InverseWishart(self.stations.neighbours, self.strength)

    @property
    def n_eigenfunctions(self) -> int:
        return min(_LEADING, len(self.domain.sites))

    @cached_property
    def structure(self) -> Structure:
        if self.stations is None or self.strength is None:
            return super().structure
        centre = tuple(parameter.name for parameter in self.centre_parameters())
        return wishart.StationCovariance(
            self.prior, self.station_of, self.upper_centre, centre, self.no_departure, times=self.time_link
        )

    def centre_parameters(self) -> list[Parameter]:
        # The nugget here holds the stations' own variation, so its prior need not keep it small.
        each = (t.parameters_with(1.0) if isinstance(t, Microscale) else t.parameters() for t in self.centre)
        return [parameter for parameters in each for parameter in parameters]

    def parameters(self) -> list[Parameter]:
        return self.centre_parameters() + ([] if self.stations is None else self._departure_parameters)

    @cached_property
    def _departure_parameters(self) -> list[Parameter]:
        prior, (weights, ratios) = self.prior, self.departure_names
        gamma = Prior("InverseGamma", alpha=prior.alpha, beta=prior.beta)
        return [
            Parameter(weights, Prior("Normal"), shape=(int(prior.present.sum()),), known_as={}),
            Parameter(ratios, gamma, shape=prior.alpha.shape, start=np.ones(len(prior.alpha)), known_as={}),
        ]

    @property
    def departure_names(self) -> tuple[str, str]:
        """The parameters by which M departs from Σ: the weights and the ratios of `InverseWishart`."""
        return self.key("weights"), self.key("ratios")

    def departure(self, values: tuple[Floats, Floats]) -> dict[str, Floats]:
        return dict(zip(self.departure_names, values, strict=True))

    @property
    def no_departure(self) -> dict[str, Floats]:
        return self.departure((np.zeros(self.prior.present.sum()), np.ones(len(self.stations))))

    def assumptions(self) -> dict[str, Prior | str]:
        worth = f"times ({FITTED})" if self.strength is None else "times"
        number = "a cross-validated number of" if self.strength is None else f"{self.strength:g}"
        return {self.key("M"): f"inverse Wishart around the kernel, which is worth {number} {worth}"}

    def coordinates(self) -> dict[str, Any]:
        return {dim: labels for term in self.centre for dim, labels in term.coordinates().items()}

    def report(self, params: Params) -> dict[str, Quantity]:
        found = {name: value for term in self.centre for name, value in term.report(params).items()}
        return found | {self.key("strength"): Quantity(self.strength)}

    def align(self, draws: dict[str, Floats], reference: Mapping[str, Quantity]) -> dict[str, Floats]:
        return {name: value for term in self.centre for name, value in term.align(draws, reference).items()}

    def centre_matrix(self, params: Params) -> Array:
        """Σ."""
        matrix = total(self.centre, params, Pairs.outer(self.stations.points))
        return matrix + np.diag(_JITTER * np.diag(matrix))

    def upper_centre(self, params: Params) -> Floats:
        """The upper triangle of Σ, for plain values."""
        matrix = upper_total(self.centre, params, self.stations.points)
        matrix.flat[:: len(matrix) + 1] *= 1 + _JITTER
        return matrix

    def station_of(self, points: Points) -> Integers:
        return self.stations.find(points, self.domain.tolerance)

    def factors(self, params: Params) -> "Matrices":
        """Kriging asks for several covariances at one set of parameters, so the last factors are kept."""
        return self.stations.points.latest(Matrices, lambda: Matrices(self, params), self, *params.values())

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        if self.stations is None:
            return total(self.centre, params, pairs)
        factors, (a, first), (b, second) = self.factors(params), pairs.a.distinct, pairs.b.distinct
        first, second = first[pairs.i], second[pairs.j]
        if pairs.is_outer or len(a) * len(b) <= len(self.stations) * max(len(a), len(b)):
            return factors.covariance(Pairs.outer(a, b))[first, second]

        def make() -> tuple[Pairs, Integers]:
            i, j = (index.ravel() for index in np.broadcast_arrays(first, second))
            kept, which = unique_rows(i, j)
            return Pairs(a, b, i[kept], j[kept]), which.reshape(pairs.shape)

        distinct, which = pairs.kept(self.stations, make)
        return factors.covariance(distinct)[which]

    def local_weights(self, points: Points) -> Floats:
        """For each point, weights that average over its response's stations, the nearest above all."""

        def make() -> Floats:
            pairs = Pairs.outer(points, self.stations.points)
            same = np.equal(*pairs.responses)
            weights = np.exp(-((pairs.distance / (_REACH * self.domain.spacing)) ** 2))
            weights = same * (weights + _NETWORK / same.sum(axis=1, keepdims=True))
            return weights / weights.sum(axis=1, keepdims=True)

        return points.kept((self.stations, "local"), make)


class Matrices:
    """The matrices of an `Around` at one set of parameters. `root` times its transpose is M."""

    def __init__(self, term: Around, params: Params) -> None:
        self.term, self.params = term, dict(params)
        centre = term.centre_matrix(params)
        self.whitener = wishart.whitener(centre)
        departure = (params[name] for name in term.departure_names)
        self.root = wishart.invert_triangle(term.prior.precision_root(centre, self.whitener, *departure))

    @cached_property
    def matrix(self) -> Array:
        return self.root @ self.root.T

    @cached_property
    def _solved(self) -> Array:
        """Σ⁻¹ times the root."""
        return self.whitener.T @ (self.whitener @ self.root)

    @cached_property
    def _error_ratios(self) -> Array:
        """(Σ⁻¹ M Σ⁻¹)_ii / Σ⁻¹_ii: the leave-one-out error variance of each station, over Σ's own."""
        return (self._solved**2).sum(axis=1) / (self.whitener**2).sum(axis=0)

    def covariance(self, pairs: Pairs) -> Array:
        """C for pairs of distinct points."""
        term, sides = self.term, dict.fromkeys((pairs.a, pairs.b))
        new = [points for points in sides if (term.station_of(points) < 0).any()]
        if not new:
            return self.matrix[term.station_of(pairs.a)[pairs.i], term.station_of(pairs.b)[pairs.j]]
        cross = {x: total(term.centre, self.params, Pairs.outer(x, term.stations.points)) for x in new}
        loadings = {points: self._loadings(points, cross.get(points)) for points in sides}
        spanned = pairs.inner(loadings[pairs.a], loadings[pairs.b])
        if len(new) < len(sides):
            return spanned
        white = {points: cross[points] @ self.whitener.T for points in sides}
        left = total(term.centre, self.params, pairs) - pairs.inner(white[pairs.a], white[pairs.b])
        return spanned + left * self._scale(pairs.a)[pairs.i] * self._scale(pairs.b)[pairs.j]

    def _loadings(self, points: Points, cross: Array | None) -> Array:
        index = self.term.station_of(points)
        if cross is None:
            return self.root[index]
        kriged = cross @ self._solved
        return kriged if (index < 0).all() else np.where(index[:, None] < 0, kriged, self.root[index])

    def _scale(self, points: Points) -> Array:
        """r, which is zero at a station."""
        ratios = (self.term.local_weights(points) @ self._error_ratios**_POWER) ** (1 / _POWER)
        return np.sqrt(ratios) * (self.term.station_of(points) < 0)
