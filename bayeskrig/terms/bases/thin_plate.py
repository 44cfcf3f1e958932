"""Thin-plate splines: as radial functions at knots, and as eigenfunctions ordered by smoothness."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.terms.bases.base import Basis, ToPlane, covering_grid, locations, spread_out
from bayeskrig.terms.bases.splines import SplineBasis

# The most functions that cross-validation tries.
LARGEST = 200
# The most that a size chosen for the user has to a site. The rest of the sites measure the white variance.
FUNCTIONS_PER_SITE = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class ThinPlate(Basis):
    """A plane, and r² log(r²) / 16π of the distance r to each knot (Tzeng and Huang, section 4.3).

    Distances are in units of the knots' longer side. The radial function is r³ on a line and r in three
    dimensions.

    Parameters
    ----------
    knots
        In the data's coordinates.
    size
        In place of `knots`: their number along the longer side of a square grid over the data. 4 by default.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> data, field = bk.datasets.cosine_waves().data, bk.RandomEffects(bk.ThinPlate(size=3))
    >>> fit = bk.Model("z ~ 0", data, coords=("x", "y"), time="time", field=field).fit()
    >>> fit.method
    'closed_form'
    """

    knots: Any = None
    size: int | None = None

    def __post_init__(self) -> None:
        if self.knots is None:
            validation.count("size of ThinPlate", 4 if self.size is None else self.size, 2)
            return
        if self.size is not None:
            raise InputError("ThinPlate has both knots and a size. Give one of them.")
        object.__setattr__(self, "knots", _checked_knots(self.knots, "knots of ThinPlate"))

    def place(self, sites: Floats, project: ToPlane = np.asarray) -> Self:
        if self.knots is None:
            return type(self)(covering_grid(sites, (self.size or 4) - 1)[0])
        return type(self)(project(locations(self.knots, "knots of ThinPlate", sites.shape[1])))

    def __call__(self, sites: Floats) -> Floats:
        corner, side = self.anchors.min(axis=0), np.ptp(self.anchors, axis=0).max()
        scaled = (sites - corner) / side
        squared = cdist(scaled, (self.anchors - corner) / side, "sqeuclidean")
        if sites.shape[1] == 2:
            radial = special.xlogy(squared, squared) / (16 * np.pi)
        else:
            radial = squared ** (2 - sites.shape[1] / 2)
        return np.column_stack([np.ones(len(sites)), scaled, radial])

    @property
    def anchors(self) -> Floats:
        return self._placed(self.knots)


@dataclass(frozen=True, eq=False, repr=False)
class MultiResolution(Basis):
    """The smoothest thin-plate splines: the constant, the linear ones, then ever finer detail.

    They are the eigenfunctions of the thin-plate roughness, so a larger size only adds functions, and there
    is nothing to position.

    Parameters
    ----------
    size
        The number of functions. "cv" leaves it to cross-validation, up to 200.
    knots
        By default the sites, thinned evenly if there are more than 400 and than twice the size.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> data, field = bk.datasets.cosine_waves().data, bk.RandomEffects(bk.MultiResolution(10))
    >>> fit = bk.Model("z ~ 0", data, coords=("x", "y"), time="time", field=field).fit()
    >>> fit.method
    'closed_form'
    """

    size: int | str = "cv"
    knots: Any = None

    def __post_init__(self) -> None:
        if self.size != "cv":
            validation.count('size of MultiResolution (if not "cv")', self.size, 1)
        if self.knots is not None:
            object.__setattr__(self, "knots", _checked_knots(self.knots, "knots of MultiResolution"))

    def place(self, sites: Floats, project: ToPlane = np.asarray) -> Self:
        if self.knots is None:
            knots = sites[spread_out(sites, 2 * max(self._largest, LARGEST))]
        else:
            knots = project(locations(self.knots, "knots of MultiResolution", sites.shape[1]))
        if self.size != "cv" and self._largest > len(knots):
            raise InputError(
                f"{self!r} asks for more functions than its {len(knots)} sites or knots can tell apart. "
                'Lower the size, or leave it at "cv".'
            )
        return type(self)(self.size, knots)

    def __call__(self, sites: Floats) -> Floats:
        return self._splines(sites)

    @property
    def anchors(self) -> Floats:
        return self._placed(self.knots)

    @property
    def _largest(self) -> int:
        return LARGEST if self.size == "cv" else int(self.size)

    @cached_property
    def _splines(self) -> SplineBasis:
        return SplineBasis.at(self.anchors, self._largest)


def _checked_knots(given: Any, what: str) -> Floats:
    knots = locations(given, what)
    if len(np.unique(knots, axis=0)) < 2:
        raise InputError(f"{what} must hold at least 2 distinct locations, but is {given!r}.")
    return knots
