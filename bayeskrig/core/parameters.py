"""Parameters declared as data, and the unconstrained vector that optimisers and samplers move."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.autodiff import Array, untraced, value_and_gradient
from bayeskrig.core.errors import InputError
from bayeskrig.core.priors import Prior, as_prior, format_numbers

type Params = Mapping[str, Array]
# Gives the model-wide name of a term's parameter.
type Key = Callable[[str], str]
# What a user gives for a parameter: a fixed value, a prior, or nothing.
type Setting = float | Sequence[float] | Prior | None

REAL, POSITIVE, UNIT = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Parameter:
    """One named array of a model: fixed at `value`, or free within the support of its `prior`.

    `start` is where a search begins; the default is the prior's median.
    """

    name: str
    prior: Prior | None = None
    value: Any = None
    shape: tuple[int, ...] = ()
    dims: tuple[str, ...] = ()
    start: Any = None
    # Whether it is a variance whose root has a half-normal prior, so that zero is an ordinary value.
    half_normal: bool = False
    # Entries whose start is typical of the posterior though its mode is not, as in a non-centred product.
    typical: Any = False
    # For a standard normal prior: a standard deviation that replaces its own, from earlier parameters.
    spread: Callable[[Params], Array] | None = None
    # What code outside its term may know of it. "range" is a distance, at several of which a search starts,
    # and "variance" a term's overall size. Others are "depth_range", "angle", "ratio", "stretch",
    # "correlation", "slope" and "autocorrelation".
    role: str = ""
    # The values that it may take, if they are more than the default prior's.
    within: tuple[Any, Any] | None = None
    # Whether the prior is the user's own.
    given: bool = False
    # If users know it by other quantities: their priors, or words for them, by name.
    known_as: Mapping[str, Prior | str] | None = None
    # The name of the parameter that completes it: a horizontal range's depth range, or an angle's ratio.
    partner: str = ""
    # For a range: the multiple of it beyond which the correlation is negligible. An exponential's is 5e-5.
    cutoff: float = 10.0

    @property
    def free(self) -> bool:
        return self.prior is not None

    def __str__(self) -> str:
        return f"{self.name} ~ {self.prior}" if self.free else f"{self.name} = {format_numbers(self.value)}"

    def room(self, value: float) -> float:
        """How far a free number may move either way, as the scale of a finite difference."""
        assert self.prior is not None
        lower, upper = self.within or self.prior.support
        room = float(min(value - lower, upper - value))
        return max(room, 1e-10 * abs(value)) if np.isfinite(room) else max(abs(value), 1.0)

    def under(self, setting: Prior | float) -> "Parameter":
        """With a prior, or a fixed value, that the user gave by name."""
        if self.prior is None or (self.given and self.prior != setting):
            raise InputError(f"{self.name} is set both in its term, as {self}, and in priors. Leave one out.")
        within, closed = self.within or self.prior.support, self.half_normal
        named = declare(self.name, setting, self.prior, within=within, closed=closed, shape=self.shape)
        kept = ("dims", "start", "role", "partner", "cutoff")
        return replace(named, **{name: getattr(self, name) for name in kept})


def plain(params: Params) -> dict[str, Array]:
    """The parameters' values, through which no gradient flows."""
    return {name: untraced(value) for name, value in params.items()}


def declare(
    name: str,
    setting: Setting,
    default: Prior,
    *,
    within: tuple[float, float] = POSITIVE,
    closed: bool = False,
    shape: tuple[int, ...] = (),
    dims: tuple[str, ...] = (),
    start: Any = None,
    role: str | None = None,
) -> Parameter:
    """A parameter from what the user gave.

    `closed` lets a fixed value lie on the lower bound. The default `role` is the last word of the name.
    """
    role, setting = name.rpartition("_")[2] if role is None else role, as_prior(setting)
    if setting is None:
        half_normal = closed and default.distribution == "Gamma" and default.parameters["alpha"] == 0.5
        return Parameter(name, default, None, shape, dims, start, half_normal, role=role, within=within)
    if isinstance(setting, Prior):
        check_prior(name, setting, within, shape)
        return Parameter(name, setting, None, shape, dims, start, role=role, within=within, given=True)
    try:
        value = np.broadcast_to(np.squeeze(np.asarray(setting, float)), shape).copy()[()]
    except (TypeError, ValueError):
        wanted = f"a number or a list of {shape[0]}" if shape else "a number"
        raise InputError(f"{name} is {setting!r}, but takes {wanted}, a bk.Prior or None.") from None
    above = value >= within[0] if closed else value > within[0]
    if not np.all(np.isfinite(value) & above & (value <= within[1])):
        raise InputError(f"{name} is {setting!r}, but must be {_describe(within)}.")
    return Parameter(name, None, value, shape, dims, role=role)


def _describe(within: tuple[float, float]) -> str:
    lower, upper = float(np.min(within[0])), float(np.max(within[1]))
    return {REAL: "finite", POSITIVE: "positive"}.get((lower, upper), f"between {lower:g} and {upper:g}")


def check_prior(name: str, prior: Prior, within: tuple[Any, Any], shape: tuple[int, ...]) -> None:
    """Refuse a prior of the wrong kind, size or support."""
    if prior.on_matrix:
        raise InputError(f"{name} takes the prior of a number, but {prior} is that of a matrix.")
    if np.shape(prior.median) not in ((), shape):
        raise InputError(f"the prior of {name} has {np.size(prior.median)} entries, but needs {prod(shape)}.")
    lower, upper = prior.support
    if np.any(lower < within[0] - 1e-12) or np.any(upper > within[1] + 1e-12):
        raise InputError(
            f"{name} must be {_describe(within)}, but its prior {prior} allows other values. "
            "Use a prior on that interval, such as LogNormal, HalfNormal, Beta or Uniform, or "
            "truncate it with lower= and upper=."
        )


class _Coordinate:
    """The map from unconstrained numbers to one free parameter; zero is near the prior's median."""

    def __init__(self, parameter: Parameter, offset: int) -> None:
        assert parameter.prior is not None
        self.name, self.prior, self.shape = parameter.name, parameter.prior, parameter.shape
        self.index = slice(offset, offset + prod(self.shape)) if self.shape else offset
        lower, upper, median = np.broadcast_arrays(*self.prior.support, self.prior.median)
        # How many finite bounds each entry has.
        self.bounds = np.isfinite(lower).astype(int) + np.isfinite(upper)
        self._kinds = np.unique(self.bounds).tolist()
        self.origin = np.select([np.isfinite(lower), np.isfinite(upper)], [lower, upper], median)[()]
        unit = np.choose(self.bounds, [self.prior.quantile(0.8413), median, upper])
        self.scale = unit - self.origin

    def constrain(self, vector: Floats) -> Sequence[Any]:
        """The value, its derivative, and the slope of the log of that derivative."""
        u = vector[..., self.index].reshape(vector.shape[:-1] + self.shape)[()]
        if len(self._kinds) == 1:
            return self._mapped(u, self._kinds[0])
        each = [self._mapped(np.where(self.bounds == kind, u, 0.0), kind) for kind in range(3)]
        return [np.choose(self.bounds, parts) for parts in zip(*each, strict=True)]

    def _mapped(self, u: Any, bounds: int) -> tuple[Any, Any, Any]:
        if bounds == 2:
            share = expit(u)
            return self.origin + self.scale * share, self.scale * share * (1 - share), 1 - 2 * share
        if bounds == 1:
            step = self.scale * np.exp(u)
            return self.origin + step, step, 1.0
        return self.origin + self.scale * u, self.scale + 0 * u, 0.0

    def unconstrain(self, value: Any) -> Floats:
        z = np.broadcast_to((value - self.origin) / self.scale, self.shape)
        choices = z, np.log(np.maximum(z, 1e-12)), logit(np.clip(z, 1e-9, 1 - 1e-9))
        return np.ravel(np.choose(self.bounds, choices))


class ParameterSpace:
    """A model's free parameters as one unconstrained vector, free of the data's units."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self.parameters = tuple(parameters)
        self.fixed = {p.name: p.value for p in self.parameters if not p.free}
        self._coordinates: list[_Coordinate] = []
        self.size = 0
        for parameter in self.parameters:
            if parameter.free:
                self._coordinates.append(_Coordinate(parameter, self.size))
                self.size += prod(parameter.shape)

    @property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.free]

    def named(self, role: str) -> list[str]:
        """The names of the free parameters that have this role."""
        return [parameter.name for parameter in self.free if parameter.role == role]

    @cached_property
    def bounded(self) -> NDArray[np.bool_]:
        """Which entries of the vector are logarithms or logits."""
        flags = [np.broadcast_to(c.bounds > 0, c.shape).ravel() for c in self._coordinates]
        return np.concatenate([np.zeros(0, bool), *flags])

    @cached_property
    def half_normal(self) -> Integers:
        """The entries that are logarithms of variances with a half-normal root."""
        return np.flatnonzero([p.half_normal for p in self.free for _ in range(prod(p.shape))])

    @cached_property
    def typical(self) -> NDArray[np.bool_]:
        """Which entries a search for the mode should leave at their start."""
        flags = [np.broadcast_to(p.typical, p.shape).ravel() for p in self.free]
        return np.concatenate([np.zeros(0, bool), *flags])

    def start(self) -> dict[str, Any]:
        """The declared starting values, or the prior's median where they lie outside its support."""
        params = dict(self.fixed)
        for p in self.parameters:
            if p.prior is not None:
                lower, upper = p.prior.support
                usable = p.start is not None and np.all((lower < p.start) & (p.start < upper))
                params[p.name] = np.broadcast_to(p.start if usable else p.prior.median, p.shape).copy()[()]
        return params

    def pack(self, params: Params) -> Floats:
        return np.concatenate([[], *(c.unconstrain(params[c.name]) for c in self._coordinates)])

    def pack_within(self, params: Params, lowest: float, highest: float) -> Floats:
        """`pack`, with the logarithms and logits held between two limits."""
        vector = self.pack(params)
        return np.where(self.bounded, np.clip(vector, lowest, highest), vector)

    def unpack(self, vector: Floats) -> dict[str, Any]:
        return self.fixed | {c.name: c.constrain(vector)[0] for c in self._coordinates}

    def unpack_with_prior(self, vector: Floats) -> tuple[dict[str, Any], float]:
        """The parameters, and the log prior density of the vector."""
        values, total = self._constrained(vector)
        return (params := self.fixed | values), total + self._hierarchy(params)

    def unpack_each(self, vectors: Floats) -> tuple[list[dict[str, Any]], Floats]:
        """`unpack_with_prior` for each row, at little more than the cost of one."""
        values, totals = self._constrained(vectors)
        each = [self.fixed | {name: x[row] for name, x in values.items()} for row in range(len(vectors))]
        return each, totals + np.array([self._hierarchy(params) for params in each])

    def _constrained(self, vectors: Floats) -> tuple[dict[str, Any], Any]:
        """The free parameters along the last axis, and their log prior density without any `spread`."""
        values, totals = {}, 0.0
        for coordinate in self._coordinates:
            values[coordinate.name], derivative, _ = coordinate.constrain(vectors)
            density = coordinate.prior.log_density(values[coordinate.name])[0] + np.log(abs(derivative))
            totals += density.reshape(*vectors.shape[:-1], -1).sum(axis=-1) if coordinate.shape else density
        return values, totals

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """One set of parameters from the prior."""
        params = self.fixed | {c.name: c.prior.draw(c.name, rng, c.shape) for c in self._coordinates}
        return params | {p.name: params[p.name] * p.spread(params) for p in self.parameters if p.spread}

    def log_priors(self, params: Params) -> dict[str, float]:
        """The log prior density of each free parameter in its own units, unless it has a `spread`."""
        own = (p for p in self.free if not p.spread)
        return {p.name: np.sum(p.prior.log_density(params[p.name])[0]) for p in own if p.prior}

    def _hierarchy(self, params: Params) -> Array:
        """What each `spread` adds to the log density of its standard normal prior."""
        spreads = [(params[p.name], p.spread(params)) for p in self.parameters if p.spread]
        return sum((x**2 * (1 - sd**-2) / 2 - np.log(sd)).sum() for x, sd in spreads)

    def differentiate(
        self, function: Callable[[Params], Array], vector: Floats, *, prior: bool = False
    ) -> tuple[float, Floats]:
        """A function of the parameters, and its gradient in the vector.

        With `prior`, the log prior density of the vector is added, the change of variables included.
        """
        maps = {c.name: c.constrain(vector) for c in self._coordinates}
        free = {name: value for name, (value, _, _) in maps.items()}

        def whole(traced: Params) -> Array:
            params = self.fixed | dict(traced)
            return function(params) + self._hierarchy(params) if prior else function(params)

        total, slopes = value_and_gradient(whole, free)
        gradient = np.empty(self.size)
        for coordinate in self._coordinates:
            value, derivative, bend = maps[coordinate.name]
            slope = slopes[coordinate.name] * derivative
            if prior:
                density, prior_slope = coordinate.prior.log_density(value)
                total += (density + np.log(abs(derivative))).sum()
                slope = slope + prior_slope * derivative + bend
            gradient[coordinate.index] = slope.ravel() if coordinate.shape else slope
        return total, gradient
