"""Geometric anisotropy in the plane, with gstat's conventions, and a range of its own for depth.

`angle` is the direction of the longest range, in degrees clockwise from the second axis (north). `ratio` is
the shortest range over the longest. When both are left to the data, the free parameter is the vector
-log(ratio) (cos 2·angle, sin 2·angle), which has no seam at 180° and no corner at isotropy.
A third coordinate has the range `depth_range`, in its own unit.
"""

from collections.abc import Iterable

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.pairs import Pairs


def stretched_square(pairs: Pairs, ratio: Array, cosine: Array, sine: Array, unit: Array = 1.0) -> Array:
    """The squared distance with the short axis stretched. `cosine` and `sine` are those of twice the angle.

    It is a sum of two squares, by the Cholesky factor of the quadratic form, whose determinant is ratio⁻².
    """
    (east, north), excess = pairs.lag[:2], (1 / ratio**2 - 1) / 2
    root = np.sqrt(1 + excess * (1 + cosine))
    first = root / unit * east - excess * sine / (root * unit) * north
    second = 1 / (ratio * root * unit) * north
    return first * first + second * second


def horizontal_square(pairs: Pairs, chords: bool) -> Array:
    """The squared distance without the depth. On the globe it is that of `chords`, or that on the map."""
    east, north, depth = pairs.lag
    if chords and pairs.a.position.shape[1] > 3:
        return np.maximum(pairs.distance**2 - depth**2, 0.0)
    return east**2 + north**2


def with_depth(pairs: Pairs, horizontal: Array, reach: Array, depth_reach: Array) -> Array:
    """The distance in ranges, from the `horizontal` one squared."""
    return np.sqrt(horizontal / reach**2 + pairs.lag[2] ** 2 / depth_reach**2)


def check_axes(term: object, domain: Domain, depth_given: bool) -> None:
    """Refuse directions or depths that the data do not have."""
    if domain.n_dims < 2 + depth_given:
        needs = "has a depth_range, which needs three" if depth_given else "is anisotropic, which needs two"
        raise InputError(f"{term!r} {needs} coordinates, but the model has {domain.n_dims}. Leave that out.")
    if domain.n_dims == 3 and min(len(domain.horizontal.sites), len(domain.vertical.sites)) < 2:
        shared, kept = ("depth", "first two") if len(domain.vertical.sites) < 2 else ("place", "third")
        raise InputError(
            f"{term!r} has a range for depth and one across, but all the sites are at one {shared}. "
            f"Keep only the {kept} of the coords."
        )


def depth_scale(parameters: Iterable[Parameter], domain: Domain, params: Params | None = None) -> float:
    """The horizontal distance that counts as one unit of depth in a search for neighbours.

    It is one without a `depth_range`. Otherwise it makes the data as deep as they are wide, or with `params`
    it is the ratio of the ranges (Katzfuss, Guinness and Lawrence, 2022). That is rounded to a power of two
    times the former, so that the neighbours do not depend on the units or on an optimiser's last digits.
    """
    declared = {p.name: p for p in parameters}
    deep = [p for p in declared.values() if p.role == "range" and p.partner]
    if not deep or domain.n_dims < 3:
        return 1.0
    cube = domain.horizontal.extent / domain.vertical.extent
    known = {name: p.value for name, p in declared.items() if not p.free} if params is None else params
    ranges = [(known.get(p.name), known.get(p.partner)) for p in deep]
    powers = [np.log2(across / down / cube) for across, down in ranges if across and down]
    return float(cube * 2 ** np.clip(np.round(np.mean(powers or 0)), -10, 10))


def from_vector(stretch: Array) -> tuple[Array, Array, Array]:
    """The ratio, and the cosine and sine of twice the angle."""
    length = np.sqrt((stretch * stretch).sum() + 1e-24)
    return np.exp(-length), stretch[0] / length, stretch[1] / length


def from_angle(angle: Array, ratio: Array) -> tuple[Array, Array, Array]:
    doubled = angle * (np.pi / 90)
    return ratio, np.cos(doubled), np.sin(doubled)


def unwrap(angles: Floats, centre: float) -> Floats:
    """Axial directions within 90° of a centre, so that an interval around north stays in one piece."""
    return (angles - centre + 90) % 180 - 90 + centre
