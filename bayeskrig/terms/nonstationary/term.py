"""The term: a kernel, and a smooth field for the logarithm of each of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import ClassVar, Self

import numpy as np

from bayeskrig.core.arrays import Floats, Points
from bayeskrig.core.autodiff import Array, value_and_gradient
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.core.priors import FITTED, Prior
from bayeskrig.data.coordinates import EARTH_RADIUS
from bayeskrig.terms.base import Quantity, Term, state
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.nonstationary import correlation
from bayeskrig.terms.nonstationary.basis import DriftBasis, SiteIndex
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.stationary import Exponential, Kernel
from bayeskrig.terms.time_links import TimeLink

_VARY = ("variance", "range", "anisotropy")
# Each drift, with the amount that is its prior's standard deviation. "cosine" and "sine" make up the vector
# of `terms.anisotropy`, and "site" is each site's own departure in the log of its micro-scale variance.
_DRIFTS = {
    "variance": "variance",
    "range": "range",
    "cosine": "anisotropy",
    "sine": "anisotropy",
    "site": "site",
}
# Learning the amounts factorises a matrix with a row for each site's departure about a hundred times.
_MOST_SITES = 1000
# A factor of e³ = 20 for each standard deviation. Beyond it, one site's ellipse is lost in another's.
LARGEST_AMOUNT = 3.0


@dataclass(frozen=True, repr=False)
class Nonstationary(Term):
    """A kernel whose variance, range and anisotropy drift smoothly over space (Paciorek and Schervish).

    The logarithm of each is the kernel's own plus a smooth field, whose standard deviation is the `amount`.
    Where the data show no drift, the amounts are zero and the term is the kernel. With replicates, each site
    may also have a micro-scale variance of its own, so that a noisy station is not taken for a rough region.

    Parameters
    ----------
    kernel
        An `Exponential`, `Matern` or `Gaussian`. Its arguments and priors hold for the centre of the drift.
    vary
        What may drift. Anisotropy does only with two coordinates, and within a hemisphere.
    amount
        Fixes the standard deviation of every drift. By default each is learnt from the data.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse, field = bk.datasets.meuse(), bk.Nonstationary(bk.Exponential(), vary=("variance", "range"))
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y"), field=field).fit()
    >>> fit.local_parameters(meuse)["mean"].sel(parameter="nonstationary_range").shape
    (155,)
    """

    kernel: Kernel = field(default_factory=Exponential)
    vary: str | Sequence[str] = _VARY
    _: KW_ONLY
    amount: float | None = None
    basis: DriftBasis = state()
    # None if the sites have no departures of their own.
    sites: SiteIndex | None = state()
    # The amounts that are not zero.
    amounts: Mapping[str, float] = state()

    estimator: ClassVar[str | None] = "empirical_bayes"

    def __post_init__(self) -> None:
        if not (isinstance(self.kernel, Kernel) and self.kernel.scale_mixture):
            raise InputError(
                f"Nonstationary got {self.kernel!r}, but takes one kernel that is valid in every dimension: "
                "bk.Exponential(), bk.Matern() or bk.Gaussian(). Add any other term beside it."
            )
        vary = tuple(self.vary) if isinstance(self.vary, list | tuple | set) else (self.vary,)
        if not vary or not all(isinstance(name, str) and name in _VARY for name in vary):
            raise InputError(f"vary is {self.vary!r}, but takes one or more of {_VARY}.")
        object.__setattr__(self, "vary", tuple(name for name in _VARY if name in vary))
        number = isinstance(self.amount, Real) and not isinstance(self.amount, bool)
        if self.amount is not None and not (number and 0 <= self.amount <= LARGEST_AMOUNT):
            raise InputError(
                f"amount is {self.amount!r}, but is the standard deviation of a logarithm. "
                f"Give a number from 0 to {LARGEST_AMOUNT:g}, such as 0.3, or leave it out to learn it."
            )

    def bind(self, domain: Domain, name: str) -> Self:
        if domain.n_responses > 1:
            raise InputError(
                f"Nonstationary takes one response, but the model has {domain.n_responses}. "
                "Fit each on its own, or use a multivariate term such as bk.LMC()."
            )
        if "anisotropy" in self.vary and self.vary != _VARY and not _has_directions(domain):
            found = f"the model has {domain.n_dims}" if domain.n_dims != 2 else "the sites span more"
            raise InputError(
                f"{self!r} needs two coordinates within a hemisphere, but {found}. "
                'Leave "anisotropy" out of vary.'
            )
        if domain.n_dims == 3 and not self.kernel.isotropic:
            raise InputError(
                f"{self!r} cannot give depth its own range. Fit {self.kernel!r} alone, multiply the depths "
                "by its range over its depth_range, and give Nonstationary an isotropic kernel."
            )
        own = domain.n_times > 1 and len(domain.sites) <= _MOST_SITES
        term = super().bind(domain, name)
        term = term.with_state(
            kernel=self.kernel.bind(domain, name),
            basis=DriftBasis.over(domain),
            sites=SiteIndex(domain.sites.position, domain.tolerance) if own else None,
        )
        return term.with_state(amounts=dict.fromkeys(term.candidates, self.amount) if self.amount else {})

    @property
    def time_link(self) -> TimeLink:
        return self.kernel.time_link

    @property
    def candidates(self) -> list[str]:
        """The amounts that these data allow."""
        smooth = [name for name in self.vary if name != "anisotropy" or _has_directions(self.domain)]
        return smooth if self.sites is None else [*smooth, "site"]

    @property
    def drifts(self) -> dict[str, str]:
        """The drifts that it has, each with the name of its amount."""
        return {drift: amount for drift, amount in _DRIFTS.items() if amount in self.amounts}

    def weights_key(self, drift: str) -> str:
        """The name of a drift's standard normal weights."""
        return self.key(f"{drift}_weights")

    def parameters(self) -> list[Parameter]:
        found = self.kernel.parameters()
        if "site" in self.amounts:
            found.append(self.domain.variance_parameter(self.key("microscale"), None, spread=1.0, start=0.02))
        return found + [self._weights(drift) for drift in self.drifts]

    def _weights(self, drift: str) -> Parameter:
        size = self._functions(drift, self.domain.sites[:1]).shape[1]
        dim = "site" if drift == "site" else f"{_DRIFTS[drift]}_function"
        name, dims = self.weights_key(drift), (self.key(dim),)
        return Parameter(name, Prior("Normal"), shape=(size,), dims=dims, known_as={})

    def assumptions(self) -> dict[str, Prior | str]:
        amount = f"learnt ({FITTED})" if self.amount is None else f"{self.amount:g}"
        words = f"smooth Gaussian fields in the logarithms, whose standard deviation is {amount}"
        return {self.key("drift"): words}

    def _functions(self, drift: str, points: Points) -> Floats:
        """They are centred, but anisotropy has a constant too, which is as doubtful as its drift."""
        if drift == "site":
            assert self.sites is not None
            return (self.sites(points)[:, None] == np.arange(self.sites.size)) - 1 / self.sites.size
        smooth = self.basis(points)
        return np.column_stack([np.ones(len(points)), smooth]) if _DRIFTS[drift] == "anisotropy" else smooth

    def design(self, drift: str, points: Points) -> Floats:
        """The matrix that takes a drift's weights to its values at some of the sites."""
        return self.amounts[_DRIFTS[drift]] * self._functions(drift, points)

    def _values(self, params: Params, points: Points) -> dict[str, Array]:
        """Each drift at the points. A place without data has the mean of the sites' micro-scale variances."""
        found = dict.fromkeys(_DRIFTS, np.zeros(len(points)))
        for drift, amount in self.drifts.items():
            weights = self.amounts[amount] * params[self.weights_key(drift)]
            if drift == "site":
                assert self.sites is not None
                weights = weights - np.mean(weights)
                elsewhere = np.log(np.mean(np.exp(weights))) * np.ones(1)
                found[drift] = np.concatenate([weights, elsewhere])[self.sites(points)]
            else:
                found[drift] = self._functions(drift, points) @ weights
        return found

    @property
    def _elliptic(self) -> bool:
        return "anisotropy" in self.amounts or not self.kernel.isotropic

    def _stretch(self, params: Params) -> tuple[Array, Array, Array]:
        """The kernel's own ratio, and its vector of anisotropy."""
        if self.kernel.isotropic:
            return 1.0, 0.0, 0.0
        ratio, cosine, sine = self.kernel.ellipse(params)
        return ratio, -np.log(ratio) * cosine, -np.log(ratio) * sine

    def _local(self, params: Params, drifts: Mapping[str, Array]) -> correlation.Local:
        ratio, cosine, sine = self._stretch(params)
        microscale = params[self.key("microscale")] if "site" in self.amounts else 0.0
        return correlation.Local(
            params[self.key("variance")] * np.exp(drifts["variance"]),
            microscale * np.exp(drifts["variance"] + drifts["site"]),
            params[self.key("range")] * np.sqrt(ratio) * np.exp(drifts["range"]),
            cosine + drifts["cosine"],
            sine + drifts["sine"],
        )

    def _factors(self, params: Params, drifts: Mapping[str, Array]) -> list[Array]:
        """What `_between` needs of each point."""
        local = self._local(params, drifts)
        shape = correlation.ellipse(local) if self._elliptic else [local.radius]
        return [np.sqrt(local.variance), local.microscale / 2, *shape]

    def _between(self, params: Params, pairs: Pairs, first: list[Array], second: list[Array]) -> Array:
        form = correlation.between_ellipses if self._elliptic else correlation.between_spheres
        overlap, distance = form(pairs, first[2:], second[2:])
        smooth = first[0] * second[0] * overlap * self.kernel.profile(params, distance)
        if "site" not in self.amounts:
            return smooth
        return smooth + (first[1] + second[1]) * (pairs.distance <= self.domain.tolerance)

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        if not self.amounts:
            return self.kernel.covariance(params, pairs)
        first = self._factors(params, self._values(params, pairs.a))
        second = first if pairs.b is pairs.a else self._factors(params, self._values(params, pairs.b))
        return self._between(params, pairs, [x[pairs.i] for x in first], [x[pairs.j] for x in second])

    def slopes(self, params: Params, points: Points) -> dict[str, Floats]:
        """For each drift, the derivative of the points' covariance matrix in its value at the row's point."""
        pairs, values = Pairs.outer(points), self._values(params, points)
        second = [x[pairs.j] for x in self._factors(params, values)]
        rows = {drift: value[pairs.i] for drift, value in values.items()}

        def total(free: dict[str, Array]) -> Array:
            return self._between(params, pairs, self._factors(params, rows | free), second).sum()

        return value_and_gradient(total, {k: np.broadcast_to(rows[k], pairs.shape) for k in self.drifts})[1]

    def local_parameters(self, params: Params, points: Points) -> dict[str, Floats]:
        """The stationary kernel that it resembles around each point, by the names of its parameters."""
        local = self._local(params, self._values(params, points))
        length = np.hypot(local.cosine, local.sine)
        found = {"variance": local.variance, "range": local.radius * np.exp(length / 2)}
        if "anisotropy" in self.candidates or not self.kernel.isotropic:
            angle = np.degrees(np.arctan2(local.sine, local.cosine)) / 2 % 180
            found |= {"angle": angle, "ratio": np.exp(-length)}
        if self.sites is not None:
            found["microscale"] = local.microscale
        return {self.key(name): value for name, value in found.items()}

    def report(self, params: Params) -> dict[str, Quantity]:
        """What the data gave no amount is reported as zero, so that the names do not depend on the fit."""
        found = self.kernel.report(params)
        if self.sites is not None:
            found[self.key("microscale")] = Quantity(params.get(self.key("microscale"), 0.0))
        for name in self.candidates:
            found[self.key(f"{name}_amount")] = Quantity(self.amounts.get(name, 0.0))
        for p in (self._weights(drift) for drift, amount in _DRIFTS.items() if amount in self.candidates):
            found[p.name] = Quantity(params.get(p.name, np.zeros(p.shape)), p.dims, tabulated=False)
        return found

    def align(self, draws: dict[str, Floats], reference: Mapping[str, Quantity]) -> dict[str, Floats]:
        return self.kernel.align(draws, reference)


def _has_directions(domain: Domain) -> bool:
    """Directions are those of the plane, which beyond a hemisphere stretches the globe by more than half."""
    plane = domain.sites.plane
    if domain.n_dims != 2 or domain.sites.position.shape == plane.shape:
        return domain.n_dims == 2
    return bool(np.hypot(*plane.T).max() <= EARTH_RADIUS * np.pi / 2)
