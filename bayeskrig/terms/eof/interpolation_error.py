"""What the sites cannot tell of an eigenfunction: its departure, between them, from their spline.

Read as a prior, the roughness penalty describes a random function, of which the spline through the sites is
only the conditional mean. The rest vanishes at the sites, so the likelihood and the sampler never see it, and
each posterior draw takes it from the prior. Without it, intervals are too narrow wherever a pattern curves.
"""

import numpy as np
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Points
from bayeskrig.terms.bases.splines import SplineBasis

# Beyond this many sites the basis is cut short, and what lies between them is smaller than what is cut.
MOST_SITES = 200
_KNOTS_PER_SITE, _MOST_KNOTS = 4, 400
# How far the added knots reach beyond the sites, as a share of their extent.
_MARGIN = 0.1


def functions(splines: SplineBasis, sites: Points) -> SplineBasis:
    """Splines of unit roughness that vanish at the sites, with more knots among and around them."""

    def make() -> SplineBasis:
        knots, size = splines.knots, min(_KNOTS_PER_SITE * len(splines.knots), _MOST_KNOTS)
        cube = _even(size, knots.shape[1]) * (1 + 2 * _MARGIN) - _MARGIN
        return splines.vanishing(knots.min(axis=0) + np.ptp(knots, axis=0) * cube)

    return sites.kept("between", make)


def basis(splines: SplineBasis, sites: Points, points: Points, tolerance: float) -> Floats | None:
    """The `functions` at the distinct points, or None if these are all sites."""

    def make() -> Floats | None:
        own = points.distinct[0]
        away = (KDTree(sites.plane).query(own.plane)[0] > tolerance).any()
        return own.mean_of(lambda at: functions(splines, sites)(at.plane)) if away else None

    return points.kept(("between", splines), make)


def scale(weights: Floats, splines: SplineBasis) -> Floats:
    """For each column of weights, the standard deviation of its weights on the `functions`.

    Its spectrum goes on at the level of its rougher half. The smoothing would be a poor guide: where the data
    fix every weight, cross-validation cannot tell one small value from another.
    """
    rough = slice((splines.linear + len(weights)) // 2, len(weights))
    return np.sqrt((splines.roughness[rough, None] * weights[rough] ** 2).mean(axis=0))


def _even(count: int, dimension: int) -> Floats:
    """Points that fill the unit cube evenly, whatever their number: multiples of irrational steps."""
    steps = np.sqrt([2.0, 3.0, 5.0])[: dimension - 1]
    return np.column_stack([(np.arange(count) + 0.5) / count, np.outer(np.arange(count), steps) % 1])
