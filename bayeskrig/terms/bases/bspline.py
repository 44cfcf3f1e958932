"""Cubic B-splines and their tensor products."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import interpolate

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.terms.bases.base import Basis, ToPlane, lattice, numbers

_DEGREE = 3


@dataclass(frozen=True, eq=False, repr=False)
class BSpline(Basis):
    """Cubic B-splines on a line, and their products in two or three dimensions.

    Beyond the ends each function stays constant.

    Parameters
    ----------
    size
        The functions along each coordinate, or a list of those, on equally spaced knots. 5 by default.
    knots
        In place of `size`: a list, ends included, or one for each coordinate. m knots make m + 2 functions.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> import numpy as np
    >>> bk.BSpline(knots=[0, 1])(np.array([[0.5]]))
    array([[0.125, 0.375, 0.375, 0.125]])
    """

    size: Any = None
    knots: Any = None

    def __post_init__(self) -> None:
        if self.knots is not None and self.size is not None:
            raise InputError("BSpline has both a size and knots. Give one of them.")
        if self.knots is not None:
            nested = np.iterable(self.knots) and any(np.iterable(axis) for axis in self.knots)
            axes = self.knots if nested else [self.knots]
            object.__setattr__(self, "knots", tuple(_checked_knots(axis) for axis in axes))
        elif self.size is not None:
            for size in self.size if np.iterable(self.size) else [self.size]:
                validation.count("size of BSpline", size, _DEGREE + 1)

    def place(self, sites: Floats, project: ToPlane = np.asarray) -> Self:
        dimension = sites.shape[1]
        given = self.knots or np.atleast_1d(5 if self.size is None else self.size).tolist()
        if len(given) not in (1, dimension):
            raise InputError(f"{self!r} describes {len(given)} coordinates, but the data have {dimension}.")
        given = given * (dimension // len(given))
        if self.knots:
            return type(self)(knots=given)
        if (np.ptp(sites, axis=0) == 0).any():
            raise InputError("a coordinate is the same at every site, so BSpline has no range. Leave it out.")
        ranges = zip(sites.min(axis=0), sites.max(axis=0), given, strict=True)
        return type(self)(knots=[np.linspace(low, high, size - 2) for low, high, size in ranges])

    def __call__(self, sites: Floats) -> Floats:
        values = np.ones((len(sites), 1))
        for knots, coordinate in zip(self._placed(self.knots), sites.T, strict=True):
            spline = interpolate.BSpline(np.pad(knots, _DEGREE, "edge"), np.eye(len(knots) + 2), _DEGREE)
            along = spline(np.clip(coordinate, knots[0], knots[-1]))
            values = (values[:, :, None] * along[:, None, :]).reshape(-1, values.shape[1] * along.shape[1])
        return values

    @property
    def anchors(self) -> Floats:
        """Greville's abscissae: the mean of the three inner knots of each function."""
        window = np.full(_DEGREE, 1 / _DEGREE)
        padded = (np.pad(knots, 2, "edge") for knots in self._placed(self.knots))
        return lattice(*(np.convolve(knots, window, "valid") for knots in padded))


def _checked_knots(given: Any) -> Floats:
    """The distinct knots. The ends may be repeated, as papers print them."""
    knots = numbers(given, "knots of BSpline").ravel()
    inner = knots[(knots > knots[0]) & (knots < knots[-1])]
    if knots[0] == knots[-1] or (np.diff(knots) < 0).any() or (np.diff(inner) == 0).any():
        raise InputError(f"knots of BSpline are {given!r}. Give two or more, increasing, ends included.")
    return np.unique(knots)
