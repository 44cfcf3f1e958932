"""Local bisquare functions at several resolutions."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.terms.bases.base import Basis, ToPlane, covering_grid, locations, numbers

# Radius over the spacing of the centres, as in Cressie and Johannesson (2008).
_OVERLAP = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class Bisquare(Basis):
    """Bumps f_k(s) = (1 - ‖s - c_k‖² / r_k²)² within r_k of c_k: equation (4.2) of Tzeng and Huang.

    Parameters
    ----------
    centres
        The c_k, in the data's coordinates.
    radius
        One for all or one each, in km for longitude and latitude. The default is 1.5 times the distance to
        the nearest other centre.
    levels
        In place of `centres`: this many square grids, of 1, 3, 6, 12, ... steps along the data's longer side,
        less the centres that are far from every site. The default is two.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> import numpy as np
    >>> bk.Bisquare(centres=[0.0, 1.0], radius=2.0)(np.array([[1.0]]))
    array([[0.5625, 1.    ]])
    """

    centres: Any = None
    radius: Any = None
    levels: int | None = None

    def __post_init__(self) -> None:
        if self.centres is None:
            if self.radius is not None:
                raise InputError("Bisquare has a radius but no centres. Give both, or give levels.")
            validation.count("levels of Bisquare", 2 if self.levels is None else self.levels, 1)
            return
        if self.levels is not None:
            raise InputError("Bisquare has both centres and levels. Give one of them.")
        object.__setattr__(self, "centres", locations(self.centres, "centres of Bisquare"))
        if self.radius is not None:
            object.__setattr__(self, "radius", _checked_radius(self.radius, len(self.centres)))

    def place(self, sites: Floats, project: ToPlane = np.asarray) -> Self:
        if self.centres is None:
            return type(self)(*_resolutions(sites, self.levels or 2))
        centres = project(locations(self.centres, "centres of Bisquare", sites.shape[1]))
        return type(self)(centres, _default_radius(centres) if self.radius is None else self.radius)

    def __call__(self, sites: Floats) -> Floats:
        values = cdist(sites, self.anchors, "sqeuclidean")
        values /= -np.square(_default_radius(self.anchors) if self.radius is None else self.radius)
        values += 1
        return np.square(np.maximum(values, 0, out=values), out=values)

    @property
    def anchors(self) -> Floats:
        return self._placed(self.centres)


def _checked_radius(given: Any, centres: int) -> Floats:
    radius = numbers(given, "radius of Bisquare").ravel()
    if len(radius) not in (1, centres) or (radius <= 0).any():
        raise InputError(
            f"radius of Bisquare is {given!r}. Give a positive number, or one for each of the {centres}."
        )
    return np.broadcast_to(radius, centres)


def _default_radius(centres: Floats) -> Floats:
    spacing = KDTree(centres).query(centres, k=2)[0][:, 1]
    if not (np.isfinite(spacing) & (spacing > 0)).all():
        raise InputError(
            "Bisquare cannot infer a radius from one centre, or from repeated ones. Give radius."
        )
    return _OVERLAP * spacing


def _resolutions(sites: Floats, levels: int) -> tuple[Floats, Floats]:
    """A function that barely touches the data would get a wild coefficient, so it is left out."""
    tree = KDTree(sites, balanced_tree=False, compact_nodes=False)
    centres, radii = [], []
    for level in range(levels):
        grid, step = covering_grid(sites, 3 * 2 ** (level - 1) if level else 1)
        centres.append(grid[tree.query(grid)[0] < 0.9 * step])
        radii.append(np.full(len(centres[-1]), _OVERLAP * step))
    return np.concatenate(centres), np.concatenate(radii)
