"""The inner loops. Those over time run along contiguous memory, so that they use SIMD."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.compiled_linalg import dot
from bayeskrig.core.jit import compiled

_fast = partial(compiled, fastmath={"reassoc", "contract"})


@_fast
def regress(
    rows: Floats, source: Integers, lag: Integers, runs: Integers, table: Floats, transposed: bool
) -> Floats:
    """The whitener, or its transpose, times a table. Each of the `runs` is a start, a length and a kind."""
    found = np.zeros_like(table)
    into, values, times = found.reshape(-1), table.reshape(-1), table.shape[1]
    for start, length, kind in runs:
        for i in range(len(source)):
            own = np.uintp(i * times + start)
            for k in range(len(lag)):
                weight = rows[kind, i, k]
                if weight == 0:
                    continue
                other = np.uintp(source[i, k] * times + start - lag[k])
                a, b = (other, own) if transposed else (own, other)
                for t in range(np.uintp(length)):
                    into[a + t] += weight * values[b + t]
    return found


@_fast
def propagate(rows: Floats, source: Integers, lag: Integers, kind: Integers, shocks: Floats) -> Floats:
    """The whitener's inverse, in place, for stations × times × draws."""
    for t in range(len(kind)):
        for i in range(len(source)):
            for k in range(len(lag) - 1):
                weight = rows[kind[t], i, k]
                if weight != 0:
                    for d in range(shocks.shape[2]):
                        shocks[i, t, d] -= weight * shocks[source[i, k], t - lag[k], d]
            shocks[i, t] /= rows[kind[t], i, -1]
    return shocks


@_fast
def solve_blanks(
    rows: Floats,
    source: Integers,
    lag: Integers,
    kind: Integers,
    weights: Floats,
    starts: Integers,
    x: Floats,
) -> None:
    """(A'A)⁻¹ in place, for the block of A at some whole times. Those have `starts` in x, and the rest -1."""
    times = np.flatnonzero(starts >= 0)
    for t in times[::-1]:
        for i in range(len(source) - 1, -1, -1):
            row = rows[kind[t], i]
            own = x[starts[t] + i] / row[-1]
            x[starts[t] + i] = own / weights[t]
            for k in range(len(lag) - 1):
                if row[k] != 0 and starts[t - lag[k]] >= 0:
                    x[starts[t - lag[k]] + source[i, k]] -= row[k] * own
    for t in times:
        for i in range(len(source)):
            row, own = rows[kind[t], i], x[starts[t] + i]
            for k in range(len(lag) - 1):
                if row[k] != 0 and starts[t - lag[k]] >= 0:
                    own -= row[k] * x[starts[t - lag[k]] + source[i, k]]
            x[starts[t] + i] = own / row[-1]


@_fast
def assemble(
    grams: Floats, kind: Integers, weights: Floats, time: Integers, station: Integers, starts: Integers
) -> Floats:
    """The precision among cells that ascend in time: each column from its diagonal to the end of its band.

    `grams` has B'B for each kind of time, by the lag and the station of its row and of its column.
    """
    band = np.zeros(starts[-1])
    for j in range(len(time)):
        for now in range(time[j], min(time[j] + grams.shape[1], len(kind))):
            gram, weight = grams[kind[now], now - time[j], station[j]], weights[now]
            for r in range(j, j + starts[j + 1] - starts[j]):
                if time[r] > now:
                    break
                band[starts[j] + r - j] += weight * gram[now - time[r], station[r]]
    return band


@_fast
def factorise(band: Floats, starts: Integers) -> None:
    """Cholesky's factor in place. The columns' ends must not descend."""
    for j in range(len(starts) - 1):
        a, size = np.uintp(starts[j]), np.uintp(starts[j + 1] - starts[j])
        if not band[a] > 0:
            raise np.linalg.LinAlgError("the precision of the gaps is not positive definite")
        scale = 1 / np.sqrt(band[a])
        for k in range(size):
            band[a + k] *= scale
        for r in range(np.uintp(1), size):
            b, weight, source = np.uintp(starts[j + np.intp(r)]), band[a + r], a + r
            for k in range(size - r):
                band[b + k] -= weight * band[source + k]


@_fast
def substitute(band: Floats, starts: Integers, columns: Floats, transposed: bool) -> Floats:
    """The factor's inverse, or that of its transpose, times some columns, in place."""
    size, width = len(columns), np.uintp(columns.shape[1])
    flat = columns.reshape(-1)
    for step in range(size):
        j = size - 1 - step if transposed else step
        below, own = band[starts[j] + 1 : starts[j + 1]], np.uintp(j) * width
        if not transposed:
            for c in range(width):
                flat[own + c] /= band[starts[j]]
        if width == 1 and transposed:
            flat[j] -= dot(below, flat[j + 1 : j + 1 + len(below)])
        elif width == 1:
            value, rest = flat[j], flat[j + 1 :]
            for r in range(len(below)):
                rest[r] -= below[r] * value
        else:
            for r in range(len(below)):
                other, weight = np.uintp(j + 1 + r) * width, below[r]
                a, b = (own, other) if transposed else (other, own)
                for c in range(width):
                    flat[a + c] -= weight * flat[b + c]
        if transposed:
            for c in range(width):
                flat[own + c] /= band[starts[j]]
    return columns


@_fast
def inverse_diagonal(band: Floats, starts: Integers) -> Floats:
    """That of the matrix with this factor, from its inverse within the band (Takahashi et al., 1973)."""
    inverse = np.zeros(len(band))
    for j in range(len(starts) - 2, -1, -1):
        pivot, found = band[starts[j]], inverse[starts[j] + 1 : starts[j + 1]]
        below = band[starts[j] + 1 : starts[j + 1]] / pivot
        for r in range(len(below)):
            column, rest = inverse[starts[j + 1 + r] :][: len(below) - r], found[r:]
            total = dot(column[1:], below[r + 1 :])
            for k in range(len(column)):
                rest[k] -= below[r] * column[k]
            found[r] -= total
        inverse[starts[j]] = 1 / pivot**2 - dot(below, found)
    return inverse[starts[:-1]]


@_fast
def incomplete_factor(
    rows: Floats, weights: Floats, source: Integers, added: Floats, unknown: Floats
) -> NDArray[np.float32]:
    """V, on the pattern `source`, with V'V near B'WB + `added` among the `unknown` values of each lane.

    The `rows` of B end in the diagonal, and those of V in its inverse. Half of an entry outside the
    pattern is added to the diagonal, without which a smooth field breaks down (Ajiz and Jennings, 1984).
    """
    (size, width), lanes = source.shape, unknown.shape[1]
    pending, place, slot = np.zeros((size, width, lanes)), np.full(size, -1), np.empty(width, np.intp)
    factor, own = np.empty((size, width, lanes), np.float32), np.empty((width, lanes))
    for j in range(size - 1, -1, -1):
        row, w = rows[j], weights[j]
        for t in range(lanes):
            own[-1, t] = unknown[j, t] / np.sqrt(w[t] * row[-1] ** 2 + added[j, t] + abs(pending[j, -1, t]))
        for a in range(width - 1):
            i, product = source[j, a], row[a] * row[-1]
            for t in range(lanes):
                own[a, t] = (pending[j, a, t] + w[t] * product) * own[-1, t] * unknown[i, t] * (i >= 0)
            place[i] = a
        factor[j] = own
        for a in range(width - 1):
            i, slot[:] = source[j, a], -1
            for k in range(width * (i >= 0)):
                if source[i, k] >= 0 and place[source[i, k]] >= 0:
                    slot[place[source[i, k]]] = k
            for b in range(width - 1):
                h, k, product = source[j, b], slot[b], row[a] * row[b]
                if k >= 0:
                    for t in range(lanes):
                        pending[i, k, t] += w[t] * product - own[a, t] * own[b, t]
                elif 0 <= h < i:
                    for t in range(lanes):
                        lost = abs(w[t] * product - own[a, t] * own[b, t]) * unknown[i, t] * unknown[h, t] / 2
                        pending[i, -1, t] += lost
                        pending[h, -1, t] += lost
        place[source[j]] = -1
    return factor


@_fast
def compress(factor: Floats, source: Integers, unknown: Floats) -> tuple[NDArray[Any], ...]:
    """The rows of an `incomplete_factor` for the unknowns, lane after lane: ends, columns and entries."""
    size, width, lanes = factor.shape
    index, ends = np.zeros((size, lanes), np.uint32), np.zeros(int(unknown.sum()) + 1, np.uintp)
    columns, entries = np.empty(len(ends) * width, np.uint32), np.empty(len(ends) * width, np.float32)
    row = count = 0
    for t in range(lanes):
        for j in range(size):
            if unknown[j, t]:
                index[j, t] = row
                for k in range(width):
                    columns[count], entries[count] = index[source[j, k], t], factor[j, k, t]
                    count += factor[j, k, t] != 0
                row += 1
                ends[row] = count
    return ends, columns[:count].copy(), entries[:count].copy()


@_fast
def precondition(ends: Integers, columns: Integers, entries: Floats, values: Floats) -> None:
    """(V'V)⁻¹ times some values, in place. Each row of V ends in the inverse of its diagonal."""
    one = np.uintp(1)
    for j in range(len(values) - 1, -1, -1):
        own = values[j] = values[j] * entries[ends[j + 1] - one]
        for k in range(ends[j], ends[j + 1] - one):
            values[columns[k]] -= entries[k] * own
    for j in range(len(values)):
        total = 0.0
        for k in range(ends[j], ends[j + 1] - one):
            total += entries[k] * values[columns[k]]
        values[j] = (values[j] - total) * entries[ends[j + 1] - one]
