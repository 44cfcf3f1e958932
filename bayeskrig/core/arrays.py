"""The plain arrays that everything past the data layer works on."""

import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

type Floats = NDArray[np.float64]
type Integers = NDArray[np.intp]
type Selection = NDArray[np.intp] | NDArray[np.bool_] | slice

# The polygons whose nodes are evaluated at once.
_POLYGONS = 256


@dataclass(frozen=True, eq=False)
class Memoised:
    """It keeps what was computed from it alone, such as a basis matrix, while the parameters change."""

    memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def kept[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave when this key was first asked for."""
        if key not in self.memo:
            self.memo[key] = make()
        return self.memo[key]

    def latest[T](self, key: Hashable, make: Callable[[], T], *sources: object) -> T:
        """The same, but made again unless the `sources` are the very objects that they were last time."""
        before, found = self.memo.get(key, ((), None))
        if len(before) != len(sources) or not all(map(operator.is_, before, sources)):
            self.memo[key] = sources, (found := make())
        return found


@dataclass(frozen=True, eq=False)
class Nodes:
    """The rule of integration over one polygon: places as in `Points`, with `weights` that sum to one."""

    coords: Floats
    position: Floats
    plane: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Points(Memoised):
    """Places where one response is measured or predicted at one time: one entry per value.

    `coords` are the user's own numbers. Euclidean distances between `position`s are the model's distances:
    for longitude and latitude they are chords in km through a spherical Earth. `plane` serves what needs
    directions or a flat domain (anisotropy, splines): centred coordinates, or km east and north on an
    azimuthal equidistant map centred on the data. `time` numbers the times, and `clock` spaces them if a
    term has dynamics. `offset` and `trials` are those of the formula, if it has any, and `effects` holds
    what each of its random effects reads: a level's number, and the values that multiply its coefficients.
    If any entry is a mean over a polygon, `nodes` holds each one's `Nodes`, and None for a point.
    """

    coords: Floats
    position: Floats
    plane: Floats
    response: Integers
    time: Integers
    covariates: Mapping[str, Floats] = field(default_factory=dict)
    clock: Floats | None = None
    offset: Floats | None = None
    trials: Floats | None = None
    effects: Mapping[str, Floats] = field(default_factory=dict, kw_only=True)
    # If these points are a block to average over: weights that sum to one. No part of them keeps those.
    share: Floats | None = field(default=None, kw_only=True)
    nodes: NDArray[np.object_] | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.response)

    def __getitem__(self, index: Selection) -> Self:
        coords, position, plane = self.coords[index], self.position[index], self.plane[index]
        covariates = {name: values[index] for name, values in self.covariates.items()}
        rest = (None if x is None else x[index] for x in (self.clock, self.offset, self.trials))
        effects = {name: values[index] for name, values in self.effects.items()}
        response, time = self.response[index], self.time[index]
        nodes = None if self.nodes is None else self.nodes[index]
        arrays = coords, position, plane, response, time
        return type(self)(*arrays, covariates, *rest, effects=effects, nodes=nodes)

    def __getstate__(self) -> dict[str, Any]:
        return {**{f.name: getattr(self, f.name) for f in fields(self)}, "memo": {}}

    @property
    def shares(self) -> Floats:
        """Each point's weight in their average."""
        return np.full(len(self), 1 / len(self)) if self.share is None else self.share

    def forget(self) -> None:
        """Free what was computed from these points. It refers back to them, so would outlive them."""
        for tile in self.memo.get("tiles", ()):
            tile.forget()
        self.memo.clear()
        if "distinct" in vars(self):
            self.distinct[0].memo.clear()

    def tiles(self, size: int) -> list[Self]:
        """These points in consecutive parts of the size first asked for, each with a memo of its own."""
        return self.kept("tiles", lambda: [self[start : start + size] for start in range(0, len(self), size)])

    def join(self, other: Self) -> Self:
        """These points followed by the others, for their covariances."""
        names = ("coords", "position", "plane", "response", "time")
        arrays = [np.concatenate([getattr(self, name), getattr(other, name)]) for name in names]
        covariates = {k: np.concatenate([v, other.covariates[k]]) for k, v in self.covariates.items()}
        clock = None if self.clock is None or other.clock is None else np.r_[self.clock, other.clock]
        effects = {k: np.concatenate([v, other.effects[k]]) for k, v in self.effects.items() if other.effects}
        nodes = None
        if self.nodes is not None or other.nodes is not None:
            each = [np.full(len(x), None) if x.nodes is None else x.nodes for x in (self, other)]
            nodes = np.concatenate(each)
        return type(self)(*arrays, covariates, clock, effects=effects, nodes=nodes)  # type: ignore[call-arg, arg-type, misc]

    @property
    def is_polygon(self) -> NDArray[np.bool_]:
        return np.zeros(len(self), bool) if self.nodes is None else self.nodes.astype(bool)

    @cached_property
    def at_nodes(self) -> tuple[Self, sparse.csr_array]:
        """These points with each polygon replaced by its nodes, and the matrix of means over those."""
        own = zip(self.coords[:, None], self.position[:, None], self.plane[:, None], strict=True)
        given = [None] * len(self) if self.nodes is None else self.nodes
        each = [nodes or Nodes(*place, np.ones(1)) for nodes, place in zip(given, own, strict=True)]
        found: Any = {f.name: np.concatenate([getattr(x, f.name) for x in each]) for f in fields(Nodes)}
        counts, weights = [len(nodes.weights) for nodes in each], found.pop("weights")
        means = sparse.csr_array((weights, np.arange(len(weights)), np.cumsum([0, *counts])))
        return replace(self[np.repeat(np.arange(len(self)), counts)], **found, nodes=None), means

    def mean_of(self, function: Callable[[Self], Floats]) -> Floats:
        """A function with a row for each point, as its mean over each polygon."""
        if self.nodes is None:
            return function(self)
        parts = (self[start : start + _POLYGONS].at_nodes for start in range(0, len(self), _POLYGONS))
        return np.concatenate([means @ function(nodes) for nodes, means in parts])

    @cached_property
    def by_time(self) -> dict[int, Integers]:
        """The points of each distinct time, in the times' order."""
        return {int(self.time[rows[0]]): rows for rows in group(self.time) if len(rows)}

    @cached_property
    def slot(self) -> Integers:
        """The place of each point's time in `by_time`."""
        return np.unique(self.time, return_inverse=True)[1]

    def at_times(self, times: Integers) -> dict[int, Integers]:
        """The points of each of these times that has any, by the time's place among them."""
        return {k: self.by_time[time] for k, time in enumerate(times.tolist()) if time in self.by_time}

    @cached_property
    def distinct(self) -> tuple[Self, Integers]:
        """The points that differ in more than their time, and which of them each point is."""
        first, which = unique_rows(self.response, *self.position.T, *self.covariates.values())
        return replace(self[first], time=np.zeros(len(first), np.intp), clock=None), which


@dataclass(frozen=True, eq=False)
class CoefficientPrior:
    """β = `centre` + `basis` δ, where the entries of δ are independent normals with this `mean` and `sd`."""

    basis: Floats
    centre: Floats
    mean: Floats
    sd: Floats


@dataclass(frozen=True, eq=False)
class Observations:
    """The observed values in long form, on the scale of the formula's transform.

    `design` has a block of columns for each response. `site` numbers the distinct locations, and `row` is
    the position in the user's table: values of one row share their measurement error's correlation.
    `sd` holds known standard deviations of measurement error. Without a `prior` for the coefficients,
    `Regression` derives one from these values. `side` is -1 where the true value lies below the one given,
    1 where it lies above, and otherwise 0. Under an identity link, `values` are net of the offset.
    """

    points: Points
    values: Floats
    design: Floats
    site: Integers
    row: Integers
    sd: Floats | None = None
    prior: CoefficientPrior | None = None
    side: Floats | None = None

    def __len__(self) -> int:
        return len(self.values)

    def has_repeats(self) -> bool:
        """Whether some response is measured twice at one site and time."""
        return len(unique_rows(self.site, self.points.time, self.points.response)[0]) < len(self)

    def by_station(self) -> tuple[Integers, Integers]:
        """One observation of each site and response, and which of those each observation is."""
        return ranks(self.site * (self.points.response.max() + 1) + self.points.response)

    def __getitem__(self, index: Selection) -> Self:
        points, values, design = self.points[index], self.values[index], self.design[index]
        sd, side = (None if x is None else x[index] for x in (self.sd, self.side))
        return type(self)(points, values, design, self.site[index], self.row[index], sd, self.prior, side)

    def with_columns(self, columns: Floats) -> Self:
        """Observations at the same points, whose `Regression` has exactly these columns as its data."""
        width = columns.shape[1] - 1
        frame = CoefficientPrior(np.eye(width), np.zeros(width), np.zeros(width), np.ones(width))
        return replace(self, values=columns[:, 0], design=columns[:, 1:], prior=frame)


def dots(a: Floats, b: Floats) -> Floats:
    """The inner product of each row of `a` with the same row of `b`."""
    return np.einsum("ij,ij->i", a, b)


def monomials(points: Floats, degree: int) -> list[Floats]:
    """The distinct products of the columns: a block for each order from 1 to `degree`."""
    axes, blocks = np.ascontiguousarray(points.T), []
    products: dict[tuple[int, ...], Floats] = {(): np.ones(len(points))}
    for order in range(1, degree + 1):
        chosen = combinations_with_replacement(range(len(axes)), order)
        products = {factors: products[factors[:-1]] * axes[factors[-1]] for factors in chosen}
        blocks.append(np.reshape(list(products.values()), (len(products), len(points))).T)
    return blocks


def central(draws: Floats, prob: float, axis: int | tuple[int, ...] = 0) -> Floats:
    """The lower and the upper end of the central interval of some draws."""
    return np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=axis)


def band(draws: Floats, prob: float) -> Floats:
    """The mean of some draws, followed by the ends of their central interval."""
    return np.array([draws.mean(axis=0), *central(draws, prob)])


def untied(densities: Floats) -> Floats:
    """Log densities by chain and draw, of which any that is constant is spread evenly over 1e-7.

    Pareto smoothing refuses equal weights, and takes the last digits of nearly equal ones for a heavy tail.
    """
    low, high = densities.min(axis=(0, 1)), densities.max(axis=(0, 1))
    flat = np.isfinite(low) & np.isclose(low, high, rtol=1e-5, atol=1e-5)
    if not flat.any() or densities.shape[:2] == (1, 1):
        return densities
    spread = np.arange(densities[..., 0].size).reshape(*densities.shape[:2], 1) * np.sqrt(2) % 1 - 0.5
    return np.where(flat, densities.mean(axis=(0, 1), dtype=float) + 1e-7 * spread, densities)


def unique_rows(*columns: NDArray[Any]) -> tuple[Integers, Integers]:
    """The first entry of each distinct combination, sorted by the columns in turn, and each entry's rank."""
    order = np.lexsort(columns[::-1])
    new = np.zeros(len(order), bool)
    new[:1] = True
    for column in columns:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    which = np.empty(len(order), np.intp)
    which[order] = np.cumsum(new) - 1
    return order[new], which


def farthest_first(distances: Callable[[int], Floats], first: int, count: int, ties: float = 0.0) -> Integers:
    """The start of a max-min order: each point is the farthest from those before it.

    `distances` gives one point's to all. Those within the share `ties` of the farthest go by their number.
    """
    order, gap = [first], np.inf + distances(first)
    while len(order) < count:
        gap = np.minimum(gap, distances(order[-1]))
        gap[order[-1]] = -1.0
        order.append(int(np.argmax(gap >= gap.max() * (1 - ties))))
    return np.array(order)


def group(labels: Integers) -> list[Integers]:
    """The positions of each distinct label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def ranks(labels: Integers) -> tuple[Integers, Integers]:
    """One position of each distinct label and each entry's rank, for small labels, without sorting."""
    labels = labels - lowest if (lowest := labels.min()) else labels
    position = np.full(labels.max() + 1, -1)
    position[labels] = np.arange(len(labels))
    used = position >= 0
    return (position, labels) if used.all() else (position[used], (np.cumsum(used) - 1)[labels])
