"""The compiled steps for one column of the loadings. The symbols are those of `loadings`.

With F = [B, X], the `products` are F'C⁻¹[F, Y], where C is A plus the patterns that are integrated out.
"""

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.compiled_linalg import dot, draw_in_place, upper_cholesky
from bayeskrig.core.jit import compiled

# Below this, a score's variance given the data is rounding error.
_LEAST_VARIANCE = 1e-14
# A new column lands beyond its conditional mean, by this share of the old one's distance (Adler, 1981).
# That lengthens the steps of a pattern that its scores hold back.
_OVERSHOOT = 0.7


@compiled
def _exchange(products: Floats, column: Floats, sign: float) -> tuple[Floats, float]:
    """Add a column of Λ to C, or with a `sign` of -1 take it out, by Sherman and Morrison's formula.

    The results are λ'B'C⁻¹[F, Y] and 1 ± λ'B'C⁻¹Bλ, as they were.
    """
    row = np.zeros(products.shape[1])
    for i in range(len(column)):
        for j in range(len(row)):
            row[j] += column[i] * products[i, j]
    pivot = max(1 + sign * dot(column, row), _LEAST_VARIANCE)
    for i in range(len(products)):
        weight = sign * row[i] / pivot
        for j in range(len(row)):
            products[i, j] -= weight * row[j]
    return row, pivot


@compiled
def take_out(products: Floats, column: Floats, change: Floats, profiles: Floats, noise: Floats) -> Floats:
    """A draw of the scores of a column of Λ, given δ. The column is then no part of C."""
    row, variance = _exchange(products, column, -1.0)
    scores = row[len(products) :]
    for t in range(len(scores)):
        scores[t] += np.sqrt(variance) * noise[t]
        for i in range(len(change)):
            scores[t] -= row[len(column) + i] * change[i] * profiles[i, t]
    return scores


@compiled
def put_back(products: Floats, column: Floats) -> None:
    _exchange(products, column, 1.0)


@compiled
def draw_column(
    products: Floats,
    values: Floats,
    scores: Floats,
    prior: tuple[Floats, Floats, Floats],
    first: int,
    pinned: bool,
    noise: Floats,
) -> None:
    """Redraw the `values`, a column of G followed by δ, given that column's scaled scores.

    The column is zero above its `first` entry, which is fixed if it is `pinned`. `prior` is δ's `Levels`.
    """
    (profiles, level_precision, level_information), width = prior, len(values)
    size, start = width - len(profiles), first + pinned
    free, count, square = size - start, width - start, dot(scores, scores)
    precision, drawn = np.empty((count, count)), np.empty(count)
    for i in range(count):
        row, own = products[start + i, start:], scores if i < free else profiles[i - free]
        overlap = square if i < free else dot(own, scores)
        drawn[i] = dot(row[count:], own) - pinned * overlap * products[first, start + i] * values[first]
        for j in range(free):
            precision[i, j] = overlap * row[j]
        if i < free:
            precision[i, i] += 1
        else:
            drawn[i] += level_information[i - free]
            for j in range(i + 1):
                precision[j, i] = precision[i, j] if j < free else level_precision[j - free, i - free]
                if j >= free:
                    precision[j, i] += row[j] * dot(own, profiles[j - free])
    # The step for a pinned diagonal has integrated δ out, so there is no old value to start from.
    overshoot, shock = 0.0 if pinned else _OVERSHOOT, np.empty(count)
    for i in range(count):
        shock[i] = np.sqrt((1 - overshoot) / (1 + overshoot)) * noise[i]
    draw_in_place(upper_cholesky(precision), drawn, shock)
    for i in range(count):
        values[start + i] = (1 + overshoot) * drawn[i] - overshoot * values[start + i]
