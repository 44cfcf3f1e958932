"""The compiled loop over the pairs of two polygons' nodes."""

from typing import Any

import numpy as np

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.jit import compiled


@compiled
def _cubic(t: float) -> tuple[float, float, float, float]:
    """Lagrange's weights at t, on knots at 0, 1, 2 and 3."""
    a, b, c = t - 1, t - 2, t - 3
    return a * b * c * (-1 / 6), t * b * c * 0.5, t * a * c * -0.5, t * a * b * (1 / 6)


@compiled
def lag_weights(
    places: Floats,
    shares: Floats,
    starts: Integers,
    first: Integers,
    second: Integers,
    radii: int,
    angles: int,
) -> tuple[Floats, Any, Integers]:
    """A sparse matrix by rows: an empty one, then one for each pair of sites, over radii × angles.

    The nodes of site k are the `places` from `starts[k]` on, and weigh their `shares`. Radius r is r⁴.
    """
    sums, ends = np.zeros((radii, angles)), np.zeros(len(first) + 2, np.intp)
    entries, columns, count = np.empty(sums.size), np.empty(sums.size, np.int32), 0
    for pair in range(len(first)):
        lowest, highest = radii, 0
        for u in range(starts[first[pair]], starts[first[pair] + 1]):
            for v in range(starts[second[pair]], starts[second[pair] + 1]):
                square, share = 0.0, shares[u] * shares[v]
                for axis in range(places.shape[1]):
                    square += (places[u, axis] - places[v, axis]) ** 2
                t = np.sqrt(np.sqrt(np.sqrt(square)))
                knot = max(int(t) - 1, 0)
                along, lowest, highest = _cubic(t - knot), min(lowest, knot), max(highest, knot + 4)
                if angles == 1:
                    for k in range(4):
                        sums[knot + k, 0] += share * along[k]
                    continue
                bearing = np.arctan2(places[u, 1] - places[v, 1], places[u, 0] - places[v, 0])
                t = angles * (2 + bearing / np.pi)
                for m, weight in enumerate(_cubic(t - int(t) + 1)):
                    turn = (int(t) - 1 + m) % angles
                    for k in range(4):
                        sums[knot + k, turn] += share * weight * along[k]
        if count + sums.size > len(entries):
            entries, columns = np.concatenate((entries, entries)), np.concatenate((columns, columns))
        for knot in range(lowest, highest):
            for turn in range(angles):
                if sums[knot, turn]:
                    entries[count], columns[count] = sums[knot, turn], knot * angles + turn
                    sums[knot, turn], count = 0.0, count + 1
        ends[pair + 2] = count
    return entries[:count].copy(), columns[:count].copy(), ends
