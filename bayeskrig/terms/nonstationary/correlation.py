"""The correlation of Paciorek and Schervish (2006), from a local ellipse Σ(s) at each point.

With A = (Σ(s) + Σ(u)) / 2 and h = s - u, it is |Σ(s)|^¼ |Σ(u)|^¼ |A|^-½ ρ(√(h' A⁻¹ h)). That is positive
semi-definite for any ellipses, if ρ is a correlation function in every dimension.

A `between` function takes the values at the first and at the second point of each pair, and returns the
factor before ρ and the argument of ρ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayeskrig.core.autodiff import Array
from bayeskrig.terms.pairs import Pairs


class Local(NamedTuple):
    """The parameters at some points.

    `radius` is the geometric mean of the longest and the shortest range, and (`cosine`, `sine`) is the vector
    -log(ratio) (cos 2·angle, sin 2·angle) of `terms.anisotropy`.
    """

    variance: Array
    microscale: Array
    radius: Array
    cosine: Array
    sine: Array


def ellipse(local: Local) -> list[Array]:
    """The radius, then the east, north and mixed entries of Σ / 2."""
    radius, cosine, sine = local.radius, local.cosine, local.sine
    length = np.sqrt(cosine * cosine + sine * sine + 1e-12)
    long, short = radius * radius * np.exp(length) / 4, radius * radius * np.exp(-length) / 4
    mean, half = long + short, (long - short) / length
    return [radius, mean - half * cosine, mean + half * cosine, half * sine]


def between_ellipses(pairs: Pairs, first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, Array]:
    """On the plane, from the results of `ellipse`."""
    x, y = pairs.lag
    xx, yy, xy = pairs.kept(between_ellipses, lambda: (x * x, y * y, 2 * x * y))
    east, north, mixed = (a + b for a, b in zip(first[1:], second[1:], strict=True))
    inverse = 1 / np.sqrt(east * north - mixed * mixed)
    square = np.maximum(north * xx + east * yy - mixed * xy, 0.0)
    return first[0] * second[0] * inverse, np.sqrt(square) * inverse


def between_spheres(pairs: Pairs, first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, Array]:
    """For Σ = range² I, in the space where distances are measured: chords lie in three dimensions."""
    (a,), (b,) = first, second
    mean = a * a / 2 + b * b / 2
    return (a * b / mean) ** (pairs.a.position.shape[1] / 2), pairs.distance / np.sqrt(mean)
