"""Kriging at many draws, interpolated from kriging at a few.

With few parameters, predictions change from draw to draw in only a few ways, so each draw's are nearly a
combination of those at a skeleton of draws (Cheng et al., 2005). The combinations are learnt at probes:
observations kriged from all the data, from all the others, and from none. Those belong to the fit, so a
target's result does not depend on which others are asked for.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from bayeskrig.core.arrays import Floats, Integers, Observations
from bayeskrig.kriging.engine import Kriging

# At every probe, the draws' means and deviations err by less than this share of the deviation, in root mean
# square. The errors sum to zero, so an interval's ends err far less.
TOLERANCE = 0.03
_PROBES = 100


@dataclass(frozen=True, eq=False)
class Skeleton:
    """The positions of its draws among all, and each draw's weights on their means and their deviations."""

    nodes: Integers
    weights: Floats

    @classmethod
    def of(cls, krigings: Iterable[Kriging], data: Observations) -> Self | None:
        """The smallest that is accurate, or None if that would not halve the work."""
        # Sorted by place, so that the order of the user's rows plays no part.
        order = np.lexsort([*data.points.coords.T, data.points.time, data.points.response])
        rows = order[np.linspace(0, len(data) - 1, min(_PROBES, len(data))).astype(int)]
        probes = data[rows]
        found = np.swapaxes([_probe(kriging, rows, probes) for kriging in krigings], 0, 1)
        # Exact data leave a deviation that is nothing but rounding error.
        unit = found[1].mean(axis=0) + 1e-4 * found[1].mean()
        found = (found - found.mean(axis=1, keepdims=True)) / unit
        if not np.isfinite(found).all():
            return None
        # A last, heavy column makes each draw's weights sum to one.
        found = np.pad(found, ((0, 0), (0, 0), (0, 1)), constant_values=1e6)
        ranked = linalg.qr(np.hstack(list(found)).T, mode="r", pivoting=True)[1]
        for nodes in (ranked[:count] for count in range(2, min(len(ranked), len(rows)) // 2)):
            weights = found @ np.linalg.pinv(found[:, nodes], 1e-11)
            if np.square(weights @ found[:, nodes] - found).mean(axis=1).max() < TOLERANCE**2:
                return cls(nodes, weights / weights.sum(axis=2, keepdims=True))
        return None

    def interpolate(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Means and variances as draws × targets, from those as nodes × targets."""
        return self.weights[0] @ mean, np.square(self.weights[1] @ np.sqrt(variance))


def _probe(kriging: Kriging, rows: Integers, probes: Observations) -> tuple[Floats, Floats]:
    """The field's means and standard deviations."""
    points, design = probes.points, probes.design
    noise = kriging.covariance.noise.variances(kriging.params, points.response, probes.sd)
    error, variance = (each[rows] for each in kriging.leave_one_out())
    nothing = np.zeros((len(rows), design.shape[1] + 1))
    near = kriging.predict(points, design)
    far = kriging.combine(nothing, kriging.factor.prior_variance(points), design)
    variances = np.concatenate([near.variance, np.maximum(variance - noise, 0), far.variance])
    return np.concatenate([near.mean, probes.values - error, far.mean]), np.sqrt(variances)
