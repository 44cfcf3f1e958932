"""What every basis offers, and the checks and layouts that they share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from bayeskrig.core.arrays import Floats, Integers, farthest_first
from bayeskrig.core.errors import InputError

type ToPlane = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False, repr=False)
class Basis(ABC):
    """A family of functions of location. What the user leaves open is settled once, from the data's sites."""

    @abstractmethod
    def place(self, sites: Floats, project: ToPlane = np.asarray) -> Self:
        """The basis with nothing left open. `project` takes the user's coordinates to those of `sites`."""

    @abstractmethod
    def __call__(self, sites: Floats) -> Floats:
        """The value of each function (columns) at each site (rows)."""

    @property
    @abstractmethod
    def anchors(self) -> Floats:
        """Locations that between them tell the functions apart, whether or not there are data."""

    def __repr__(self) -> str:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        shown = [f"{name}={_brief(value)}" for name, value in given.items() if value is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _placed[T](self, value: T | None) -> T:
        if value is None:
            raise InputError(f"{self!r} has no position yet. Fit a model with it, or call place(sites).")
        return value


def _brief(value: Any) -> str:
    if isinstance(value, tuple) and isinstance(value[0], np.ndarray):
        return f"<{' by '.join(str(len(axis)) for axis in value)}>"
    return f"<{len(value)}>" if isinstance(value, np.ndarray) else repr(value)


def numbers(value: Any, what: str) -> Floats:
    """A read-only array of finite numbers."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, in rows of one length, but is {value!r}.") from None
    if array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{what} must be one or more finite numbers, but is {value!r}.")
    array.flags.writeable = False
    return array


def locations(value: Any, what: str, dimension: int | None = None) -> Floats:
    """Locations in rows. A flat list is a list of locations on a line."""
    array = numbers(value, what)
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if array.ndim > 2 or array.shape[1] != (dimension or array.shape[1]):
        raise InputError(
            f"{what} has shape {array.shape}. Give one row per location, "
            f"with one column per coordinate{f' ({dimension} here)' if dimension else ''}."
        )
    return array


def lattice(*axes: Floats) -> Floats:
    """Every combination of one value from each axis, the last varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def covering_grid(sites: Floats, steps: int) -> tuple[Floats, float]:
    """A square grid over the sites' bounding box, with `steps` steps along its longest side; its step."""
    low, high = sites.min(axis=0), sites.max(axis=0)
    step = float((high - low).max()) / steps
    if step == 0:
        raise InputError("a basis needs at least 2 distinct sites, but all the data are at one.")
    counts = np.ceil((high - low) / step - 1e-6).astype(int) + 1
    middle = (low + high) / 2
    axes = (m + step * (np.arange(n) - (n - 1) / 2) for m, n in zip(middle, counts, strict=True))
    return lattice(*axes), step


def spread_out(sites: Floats, size: int) -> Integers:
    """At most `size` of the distinct `sites`, each as far as possible from those before it."""
    if len(sites) <= size:
        return np.arange(len(sites))
    pool = np.arange(len(sites))
    if len(pool) > 20 * size:
        pool = np.sort(np.random.default_rng(0).choice(len(sites), 20 * size, replace=False))
    scaled = (sites[pool] - sites[pool].min(axis=0)) / np.ptp(sites[pool], axis=0).max()
    # On a grid many sites tie. Rounding error must not be what chooses among them.
    chosen = farthest_first(lambda k: np.square(scaled - scaled[k]).sum(axis=1), 0, size, ties=1e-6)
    return np.sort(pool[chosen])
