"""Stationary kernels: variance × ρ(h / range)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array, is_constant
from bayeskrig.core.decay import decay
from bayeskrig.core.parameters import REAL, UNIT, Parameter, Params, Setting, declare
from bayeskrig.core.priors import Prior
from bayeskrig.terms import anisotropy
from bayeskrig.terms.autoregressive import Dynamic
from bayeskrig.terms.base import Quantity
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.matern import matern
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Kronecker, Structure
from bayeskrig.terms.support import mean_correlation


@dataclass(frozen=True, repr=False)
class Kernel(Dynamic):
    """A stationary term. With several responses, each has an independent field and they share the range.

    Terms built on a kernel use its `correlation`, with `shape_parameters` and `report_shape`.

    Unless it is isotropic, a third coordinate has the range `depth_range`, in its own unit.

    With `dynamics="ar1"`, times d steps apart have the correlation `autocorrelation`^d.
    """

    _: KW_ONLY
    anisotropic: bool = False
    angle: Setting = None
    ratio: Setting = None
    depth_range: Setting = None

    # The range, in units of the distance at which the correlation falls to 1/e. It scales the default prior.
    reach: ClassVar[float] = 1.0
    # Whether ρ is a scale mixture of Gaussians, and so valid in every dimension, as `Nonstationary` needs.
    scale_mixture: ClassVar[bool] = False
    # Whether ρ is zero beyond the range.
    compact: ClassVar[bool] = False

    if TYPE_CHECKING:
        # Subclasses declare these two, to put them in their own place among the arguments.
        @property
        def variance(self) -> Setting: ...
        @property
        def range(self) -> Setting: ...

    @property
    def _explicit(self) -> bool:
        return self.angle is not None or self.ratio is not None

    @property
    def isotropic(self) -> bool:
        return not (self.anisotropic or self._explicit or self.depth_range is not None)

    @property
    def _deep(self) -> bool:
        return not self.isotropic and self.domain.n_dims == 3

    @property
    def _elliptic(self) -> bool:
        """Whether directions differ in the plane. Beside a depth, `ratio=1` says that they do not."""
        circle = self._deep and self.angle is None and isinstance(self.ratio, Real) and self.ratio == 1
        return (self.anisotropic or self._explicit) and not circle

    def bind(self, domain: Domain, name: str) -> Self:
        if self.anisotropic and domain.priors.keys() & {f"{name}_angle", f"{name}_ratio"}:
            named = super().bind(domain, name).named_prior
            self = self.with_state(angle=named("angle", self.angle), ratio=named("ratio", self.ratio))
        if not self.isotropic:
            anisotropy.check_axes(self, domain, self.depth_range is not None)
        return super().bind(domain, name)

    def parameters(self) -> list[Parameter]:
        return [self.domain.variance_parameter(self.key("variance"), self.variance), *self.shape_parameters()]

    def shape_parameters(self) -> list[Parameter]:
        """The parameters of the correlation function."""
        found = [self._range("range", self.domain)]
        if self._deep:
            across = replace(self._range("range", self.domain.horizontal), partner=self.key("depth_range"))
            found = [across, self._range("depth_range", self.domain.vertical)]
        if not self._elliptic:
            return found
        angles = Prior("Uniform", lower=0, upper=180)
        if self._explicit:
            angle = declare(self.key("angle"), self.angle, angles, within=REAL)
            ratio = declare(self.key("ratio"), self.ratio, Prior("Beta", alpha=2, beta=1), within=UNIT)
            return [*found, replace(angle, partner=ratio.name), ratio]
        prior, start = Prior("Normal", sigma=0.7), np.full(2, 0.05)
        stretch = Parameter(self.key("stretch"), prior, None, (2,), ("stretch",), start, role="stretch")
        known: dict[str, Prior | str] = {self.key("angle"): angles, self.key("ratio"): "exp(-Rayleigh(0.7))"}
        return [*found, replace(stretch, known_as=known)]

    def _range(self, name: str, axes: Domain) -> Parameter:
        prior, start = axes.range_prior(self.reach), self.reach * axes.extent / 8
        found = declare(self.key(name), getattr(self, name), prior, start=start, role=name)
        return replace(found, cutoff=1.0) if self.compact else found

    @property
    def structure(self) -> Structure:
        return Kronecker(self._sill, self.correlation, times=self.time_link)

    def _sill(self, params: Params) -> Array:
        return np.diag(np.reshape(params[self.key("variance")], (-1,)))

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        return pairs.within(params[self.key("variance")]) * self.correlation(params, pairs)

    @property
    def takes_polygons(self) -> bool:  # type: ignore[override]
        return type(self).covariance is Kernel.covariance and type(self).correlation is Kernel.correlation

    def correlation(self, params: Params, pairs: Pairs) -> Array:
        if pairs.a.nodes is None and pairs.b.nodes is None:
            return self._at_points(params, pairs)
        return mean_correlation(partial(self._at_points, params), pairs, self.domain.extent, self.isotropic)

    def _at_points(self, params: Params, pairs: Pairs) -> Array:
        if self.isotropic:

            def at(distance: Array) -> Array:
                return self.profile(params, distance / params[self.key("range")])

            plain = all(map(is_constant, [pairs.distance, *params.values()]))
            return pairs.of_distance(at) if plain else at(pairs.distance)
        if not self._deep:
            square = anisotropy.stretched_square(pairs, *self.ellipse(params), params[self.key("range")])
            return self.profile(params, np.sqrt(square))
        if self._elliptic:
            across = anisotropy.stretched_square(pairs, *self.ellipse(params))
        else:
            across = anisotropy.horizontal_square(pairs, chords=self.scale_mixture)
        ranges = params[self.key("range")], params[self.key("depth_range")]
        return self.profile(params, anisotropy.with_depth(pairs, across, *ranges))

    def profile(self, params: Params, x: Array) -> Array:
        """ρ at distances in units of the range."""
        raise NotImplementedError

    def ellipse(self, params: Params) -> tuple[Array, Array, Array]:
        """The ratio of its ranges in the plane, and the cosine and sine of twice their angle."""
        if self._explicit:
            return anisotropy.from_angle(params[self.key("angle")], params[self.key("ratio")])
        return anisotropy.from_vector(params[self.key("stretch")])

    def report(self, params: Params) -> dict[str, Quantity]:
        variance = params[self.key("variance")]
        found = {self.key("variance"): Quantity(variance, ("response",) * np.ndim(variance))}
        return found | self.report_shape(params)

    def report_shape(self, params: Params) -> dict[str, Quantity]:
        found = {"range": params[self.key("range")]}
        if self._deep:
            found["depth_range"] = params[self.key("depth_range")]
        if self._elliptic:
            ratio, cosine, sine = self.ellipse(params)
            found |= {"angle": np.degrees(np.arctan2(sine, cosine)) / 2 % 180, "ratio": ratio}
        return {self.key(name): Quantity(value) for name, value in found.items()}

    def align(self, draws: dict[str, Floats], reference: Mapping[str, Quantity]) -> dict[str, Floats]:
        key = self.key("angle")
        return {key: anisotropy.unwrap(draws[key], reference[key].value)} if self._elliptic else {}


@dataclass(frozen=True, repr=False)
class Exponential(Kernel):
    """The exponential kernel, variance · exp(-h / range).

    The correlation falls to 0.05 at three ranges. With several responses, each has an independent field.

    Parameters
    ----------
    variance
        The partial sill. A number fixes it, a `Prior` is its prior, and None takes one that is scaled to the
        data.
    range
        In the coordinates' units, or in km for longitude and latitude. It is given as `variance` is.
    dynamics
        `"ar1"` correlates times that are d steps apart by the d-th power of `autocorrelation`. By default
        they are independent.
    autocorrelation
        The correlation at a lag of one step: a number or a `Prior`. By default it is uniform.
    anisotropic
        Whether the range depends on the direction, and a third coordinate has its own.
    angle, ratio
        The direction of the longest range, in degrees clockwise from north, and the shortest range over the
        longest. Giving either makes the kernel anisotropic.
    depth_range
        The range along a third coordinate, in its own unit.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse, field = bk.datasets.meuse(), bk.Exponential(range=300)
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y"), field=field).fit()
    >>> round(float(fit.params["exponential_variance"]), 1)
    0.2
    """

    variance: Setting = None
    range: Setting = None

    scale_mixture: ClassVar[bool] = True

    def profile(self, params: Params, x: Array) -> Array:
        return decay(x)


@dataclass(frozen=True, repr=False)
class Gaussian(Kernel):
    """The Gaussian kernel, variance · exp(-(h / range)²), of an infinitely smooth field.

    Parameters
    ----------
    variance
        The partial sill. A number fixes it, a `Prior` is its prior, and None takes one that is scaled to the
        data.
    range
        In the coordinates' units, or in km for longitude and latitude. It is given as `variance` is.
    dynamics
        `"ar1"` correlates times that are d steps apart by the d-th power of `autocorrelation`. By default
        they are independent.
    autocorrelation
        The correlation at a lag of one step: a number or a `Prior`. By default it is uniform.
    anisotropic
        Whether the range depends on the direction, and a third coordinate has its own.
    angle, ratio
        The direction of the longest range, in degrees clockwise from north, and the shortest range over the
        longest. Giving either makes the kernel anisotropic.
    depth_range
        The range along a third coordinate, in its own unit.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse, field = bk.datasets.meuse(), bk.Gaussian()
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y"), field=field).fit()
    >>> fit.converged
    True
    """

    variance: Setting = None
    range: Setting = None

    scale_mixture: ClassVar[bool] = True

    def profile(self, params: Params, x: Array) -> Array:
        return decay(x * x)


@dataclass(frozen=True, repr=False)
class Spherical(Kernel):
    """The spherical kernel, which reaches zero at `range`.

    It is variance · (1 - 1.5 x + 0.5 x³) for x = h / range below 1.

    Parameters
    ----------
    variance
        The partial sill. A number fixes it, a `Prior` is its prior, and None takes one that is scaled to the
        data.
    range
        In the coordinates' units, or in km for longitude and latitude. It is given as `variance` is.
    dynamics
        `"ar1"` correlates times that are d steps apart by the d-th power of `autocorrelation`. By default
        they are independent.
    autocorrelation
        The correlation at a lag of one step: a number or a `Prior`. By default it is uniform.
    anisotropic
        Whether the range depends on the direction, and a third coordinate has its own.
    angle, ratio
        The direction of the longest range, in degrees clockwise from north, and the shortest range over the
        longest. Giving either makes the kernel anisotropic.
    depth_range
        The range along a third coordinate, in its own unit.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse, field = bk.datasets.meuse(), bk.Spherical()
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y"), field=field).fit()
    >>> fit.converged
    True
    """

    variance: Setting = None
    range: Setting = None

    reach: ClassVar[float] = 2.2
    compact: ClassVar[bool] = True

    def profile(self, params: Params, x: Array) -> Array:
        x = np.minimum(x, 1.0)
        return 1 - x * (1.5 - 0.5 * x * x)


@dataclass(frozen=True, repr=False)
class Matern(Kernel):
    """The Matérn kernel, of a field with any smoothness.

    It is variance · 2^(1-ν) x^ν K_ν(x) / Γ(ν), for x = h / range, as in gstat and fields.

    Parameters
    ----------
    nu
        The smoothness: a number, a `Prior`, or None to estimate it. 0.5 is the exponential, and 0.5, 1.5 and
        2.5 are the fastest.
    variance
        The partial sill. A number fixes it, a `Prior` is its prior, and None takes one that is scaled to the
        data.
    range
        In the coordinates' units, or in km for longitude and latitude. It is given as `variance` is.
    dynamics
        `"ar1"` correlates times that are d steps apart by the d-th power of `autocorrelation`. By default
        they are independent.
    autocorrelation
        The correlation at a lag of one step: a number or a `Prior`. By default it is uniform.
    anisotropic
        Whether the range depends on the direction, and a third coordinate has its own.
    angle, ratio
        The direction of the longest range, in degrees clockwise from north, and the shortest range over the
        longest. Giving either makes the kernel anisotropic.
    depth_range
        The range along a third coordinate, in its own unit.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse, field = bk.datasets.meuse(), bk.Matern(nu=1.5)
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y"), field=field).fit()
    >>> fit.converged
    True
    """

    nu: Setting = None
    variance: Setting = None
    range: Setting = None

    scale_mixture: ClassVar[bool] = True

    @property
    def reach(self) -> float:  # type: ignore[override]
        nu = self.nu if isinstance(self.nu, int | float) and self.nu > 0 else 1.0
        return float((2 * nu) ** -0.65)

    def shape_parameters(self) -> list[Parameter]:
        nu = declare(self.key("nu"), self.nu, Prior("LogNormal", sigma=0.6))
        return [*super().shape_parameters(), nu]

    def profile(self, params: Params, x: Array) -> Array:
        return matern(x, params[self.key("nu")])

    def report_shape(self, params: Params) -> dict[str, Quantity]:
        return super().report_shape(params) | {self.key("nu"): Quantity(params[self.key("nu")])}
