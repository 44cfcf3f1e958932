"""Many small regressions at once, compiled and without the GIL.

A block is the covariance [[K, c], [c', k]] of some neighbours followed by one value. Its packed lower
triangle is `values[entries[block]]`. The regression has weights b = K⁻¹c and leaves the variance k - c'b.
Blocks are too small for LAPACK, so several are factorised in step, one in each SIMD lane.

Rows of `LANES` numbers are handled as SIMD vectors. Numba cannot prove that two rows of one array are
distinct, so its own loops would keep the sum in memory.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.jit import compiled

LANES = 16

# Callers leave out the first argument, which type checkers do not know.
_inline: Any = intrinsic
type Entries = NDArray[np.uint32]

# The diagonal is raised by this share. A neighbour that still has no variance of its own gets no weight.
_JITTER = 1e-10


def _rows(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """A pointer for each array and row number among the arguments."""
    vector = ir.VectorType(ir.DoubleType(), LANES).as_pointer()
    arrays = (context.make_array(kind)(context, builder, array) for kind, array in _arrays(signature, args))
    starts = (builder.bitcast(array.data, vector) for array in arrays)
    return [builder.gep(start, [row]) for start, row in zip(starts, args[1::2], strict=True)]


def _arrays(signature: Any, args: Any) -> list[tuple[Any, Any]]:
    return [pair for pair in zip(signature.args, args, strict=True) if isinstance(pair[0], types.Array)]


@_inline
def subtract_products(_: Any, out: Any, at: Any, a: Any, i: Any, b: Any, j: Any, count: Any) -> Any:
    """out[at] -= Σ a[i + k] * b[j + k], over k below `count`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, *factors = _rows(context, builder, signature, args)
        total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
        with cgutils.for_range(builder, args[-1]) as loop:
            left, right = (builder.load(builder.gep(row, [loop.index]), align=8) for row in factors)
            product = builder.fmul(left, right, flags=["contract"])
            builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), target, align=8)

    return types.void(out, types.intp, a, types.intp, b, types.intp, types.intp), generate


@_inline
def multiply(_: Any, out: Any, at: Any, a: Any, i: Any) -> Any:
    """out[at] *= a[i]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, factor = _rows(context, builder, signature, args)
        product = builder.fmul(builder.load(target, align=8), builder.load(factor, align=8))
        builder.store(product, target, align=8)

    return types.void(out, types.intp, a, types.intp), generate


@compiled
def _workspace(rows: int) -> Floats:
    """Rows that start on a cache line."""
    spare = np.zeros(rows * LANES + 8)
    skip = -np.intp(spare.ctypes.data // 8) % 8
    return spare[skip : skip + rows * LANES].reshape(rows, LANES)


@compiled
def _factorise(values: Floats, entries: Entries, start: int, root: Floats, pivots: Floats) -> None:
    """Cholesky factors of the blocks from `start` on, with the diagonal inverted, and its squares."""
    for i in range(len(pivots)):
        row = i * (i + 1) // 2
        # A row at a time, which then stays in the fastest cache.
        for lane in range(min(LANES, len(entries) - start)):
            own = entries[start + lane]
            for e in range(np.uintp(row), np.uintp(row + i + 1)):
                root[e, lane] = values[own[e]]
        for j in range(i):
            other = j * (j + 1) // 2
            subtract_products(root, row + j, root, row, root, other, j)
            multiply(root, row + j, root, other + j)
        for lane in range(LANES):
            pivots[i, lane] = _JITTER * root[row + i, lane]
        subtract_products(root, row + i, root, row, root, row, i)
        for lane in range(LANES):
            floor, pivot = pivots[i, lane] / 2, pivots[i, lane] + root[row + i, lane]
            pivots[i, lane] = floor if pivot < floor else pivot
            root[row + i, lane] = 1 / np.sqrt(pivot) if pivot > floor else 0.0


@compiled
def _forward(root: Floats, x: Floats, size: int) -> None:
    for i in range(size):
        row = i * (i + 1) // 2
        subtract_products(x, i, root, row, x, 0, i)
        multiply(x, i, root, row + i)


@compiled
def _backward(root: Floats, x: Floats, size: int) -> None:
    for i in range(size - 1, -1, -1):
        row = i * (i + 1) // 2
        multiply(x, i, root, row + i)
        for j in range(i):
            subtract_products(x, j, root, row + j, x, i, 1)


@compiled
def regress(values: Floats, entries: Entries, size: int) -> Floats:
    """For each block, the weights of its `size` neighbours followed by the variance that is left."""
    found = np.empty((len(entries), size + 1))
    root, pivots = _workspace(entries.shape[1]), _workspace(size + 1)
    weights = root[len(root) - size - 1 :]
    for start in range(0, len(entries), LANES):
        _factorise(values, entries, start, root, pivots)
        _backward(root, weights, size)
        for lane in range(min(LANES, len(entries) - start)):
            for j in range(size):
                found[start + lane, j] = weights[j, lane]
            found[start + lane, size] = pivots[size, lane]
    return found


@compiled
def pull_back(values: Floats, entries: Entries, slopes: Floats) -> Floats:
    """The gradient in `values`, from the gradient (g, h) in the result of `regress`.

    With v = (-b, 1) and u = h v + (K⁻¹g, 0), the gradient in a block is u v'.
    """
    size, gradient = slopes.shape[1] - 1, np.zeros(len(values))
    root, pivots, solved = _workspace(entries.shape[1]), _workspace(size + 1), _workspace(size)
    weights, u, v = root[len(root) - size - 1 :], np.empty(size + 1), np.empty(size + 1)
    for start in range(0, len(entries), LANES):
        _factorise(values, entries, start, root, pivots)
        lanes = min(LANES, len(entries) - start)
        for lane in range(lanes):
            for j in range(size):
                solved[j, lane] = slopes[start + lane, j]
        _forward(root, solved, size)
        _backward(root, solved, size)
        _backward(root, weights, size)
        for lane in range(lanes):
            u[size], v[size] = slopes[start + lane, size], 1.0
            for j in range(size):
                v[j] = -weights[j, lane]
                u[j] = u[size] * v[j] + solved[j, lane]
            _add_outer(gradient, entries[start + lane], u, v)
    return gradient


@compiled
def _add_outer(gradient: Floats, entries: Entries, u: Floats, v: Floats) -> None:
    for i in range(len(u)):
        row, left, right = entries[i * (i + 1) // 2 :], u[i], v[i]
        for j in range(i):
            gradient[row[j]] += left * v[j] + right * u[j]
        gradient[row[i]] += left * right


@compiled
def distinct_pairs(members: Integers, order: Integers) -> tuple[Entries, Entries, Entries]:
    """The blocks' entries, which count from 1, and the two members of each distinct pair.

    Each row of `members` ascends, and `order` sorts them all. An absent member is -1, and its entries are 0.
    """
    width = members.shape[1]
    entries = np.zeros((len(members), width * (width + 1) // 2), np.uint32)
    first, second = np.empty(entries.size + 1, np.uint32), np.empty(entries.size + 1, np.uint32)
    # The latest pair with each second member. It is of the present first member if it is past `known`.
    latest, count, known, previous = np.zeros(members.size, np.intp), 0, 0, -1
    for position in order:
        block, i = divmod(position, width)
        a, row = members[block, i], entries[block, i * (i + 1) // 2 :]
        if a != previous:
            known, previous = count, a
        for j in range(i + 1):
            b = members[block, j]
            if b >= 0:
                # Without a branch, which no processor could predict.
                first[count], second[count], new = a, b, latest[b] <= known
                count += new
                row[j] = latest[b] = max(latest[b], count * new)
    return entries, first[:count].copy(), second[:count].copy()
