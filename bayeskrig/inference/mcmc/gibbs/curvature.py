"""The shape of a density about its mode: its Hessian, and the bend of its ridge.

Data often fix some function of the parameters far better than the parameters themselves, such as the variance
of a + b x at the typical x. The posterior is then a thin, curved ridge, and a step of any useful length in a
straight line leaves it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from bayeskrig.core.arrays import Floats

type Density = Callable[[Floats], float]

# The step of the Hessian's finite differences.
_DIFFERENCE = 5e-3
# The most axes that a ridge may run along, and the points of it that are found beyond one a coefficient.
_MOST_AXES, _SPARE_POINTS = 4, 20
# A ridge that strays less than this from a straight line, in its own widths, is not worth following.
_STRAIGHT = 0.3


def hessian(function: Density, at: Floats) -> Floats:
    steps, middle = _DIFFERENCE * np.eye(len(at)), function(at)

    def second(step: Floats) -> float:
        return (function(at + step) + function(at - step) - 2 * middle) / _DIFFERENCE**2

    own, found = [second(step) for step in steps], np.empty_like(steps)
    for i, j in combinations_with_replacement(range(len(at)), 2):
        found[i, j] = found[j, i] = own[i] if i == j else (second(steps[i] + steps[j]) - own[i] - own[j]) / 2
    return np.nan_to_num(found, posinf=0, neginf=0)


@dataclass(frozen=True, eq=False)
class Bend:
    """How far a ridge lies from the plane of its wide axes, as a function of the place along those.

    The offset leaves that place as it is. So adding it keeps volumes, and subtracting it undoes that.
    """

    mode: Floats
    along: Floats
    coefficients: Floats

    def __call__(self, point: Floats) -> Floats:
        return _features(self.along @ (point - self.mode)) @ self.coefficients

    @classmethod
    def of(cls, density: Density, mode: Floats, axes: Floats, rng: np.random.Generator) -> "Bend | None":
        """By regression on the crest at some places. The `axes` are Laplace's, with the widest first."""
        if len(mode) < 2:
            return None
        # The ridge runs along the axes before the greatest fall in width.
        wide = 1 + int(np.argmin(np.diff(np.log(np.linalg.norm(axes, axis=0)))[:_MOST_AXES]))
        along, narrow, size = np.linalg.inv(axes)[:wide], axes[:, wide:].T, len(_features(np.zeros(wide)))
        count, top = size + _SPARE_POINTS, density(mode)
        bend = cls(mode, along, np.zeros((size, len(mode))))
        # Each round reaches further, from where the last one has put the crest.
        for reach in (0.8, 1.5):
            places = reach * rng.standard_normal((count, wide))
            straight = mode + places @ axes[:, :wide].T
            found = [_crest(density, point + bend(point), narrow) for point in straight]
            crests, heights = map(np.array, zip(*found, strict=True))
            weights = np.exp(np.minimum(heights - top, 0) / 4)[:, None]
            design = weights * np.array(list(map(_features, places)))
            gram = design.T @ design + 1e-3 * np.eye(design.shape[1])
            bend = cls(mode, along, np.linalg.solve(gram, design.T @ (weights * (crests - straight))))
            squares = np.square(np.linalg.solve(axes, (design @ bend.coefficients).T)).sum()
            if squares < (_STRAIGHT * reach**2) ** 2 * np.square(weights).sum():
                return None
        return bend


def _features(place: Floats) -> Floats:
    """The coordinates and their products, which may level off to a line as the logarithm of a sum does."""
    products = np.outer(place, place)[np.tri(len(place), dtype=bool)]
    return np.concatenate([place, products, products / np.sqrt(1 + place @ place / 4)])


def _crest(density: Density, point: Floats, narrow: Floats) -> tuple[Floats, float]:
    """The highest point across the ridge, by a parabola along each narrow axis, and the density there."""
    middle = density(point)
    for axis in narrow:
        above, below = density(point + axis), density(point - axis)
        if np.isfinite([above, middle, below]).all():
            point = point + axis * (above - below) / 2 / max(2 * middle - above - below, 0.25)
            middle = density(point)
    return point, middle
