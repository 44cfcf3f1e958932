"""Many small regressions at once, compiled and without the GIL.

A block is the covariance [[K, c], [c', k]] of some neighbours followed by one value. Its packed lower
triangle is `values[entries[group, :, lane]]`. The regression has weights b = K⁻¹c and leaves the variance
k - c'b. Blocks are too small for LAPACK, so those of a group are factorised in step, one in each SIMD lane.

Rows of `LANES` numbers are handled as SIMD vectors. Numba cannot prove that two rows of one array are
distinct, so its own loops would keep the sum in memory.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.jit import compiled

LANES = 16

# Callers leave out the first argument, which type checkers do not know.
_inline: Any = intrinsic
type Values = Sequence[ir.Value]
# What Numba asks of an intrinsic: its signature, and what generates its code.
type Intrinsic = tuple[Signature, Callable[..., None]]
type Entries = NDArray[np.uint32]

# The diagonal is raised by this share. A neighbour that still has no variance of its own gets no weight.
_JITTER = 1e-10


def _rows(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> Values:
    """A pointer for each array and row number among the arguments."""
    vector = ir.VectorType(ir.DoubleType(), LANES).as_pointer()
    arrays = (context.make_array(kind)(context, builder, array) for kind, array in _arrays(signature, args))
    starts = (builder.bitcast(array.data, vector) for array in arrays)
    return [builder.gep(start, [row]) for start, row in zip(starts, args[1::2], strict=True)]


def _arrays(signature: Signature, args: Values) -> list[tuple[types.Array, ir.Value]]:
    return [pair for pair in zip(signature.args, args, strict=True) if isinstance(pair[0], types.Array)]


def _differences(
    builder: ir.IRBuilder, starts: Values, lefts: Values, right: ir.Value, count: ir.Value
) -> Values:
    """Each start, less Σ left[k] * right[k] over k below `count`."""
    totals = [cgutils.alloca_once_value(builder, builder.load(start, align=8)) for start in starts]
    with cgutils.for_range(builder, count) as loop:
        shared, *own = (builder.load(builder.gep(row, [loop.index]), align=8) for row in (right, *lefts))
        for total, factor in zip(totals, own, strict=True):
            product = builder.fmul(factor, shared, flags=["contract"])
            builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
    return list(map(builder.load, totals))


@_inline
def subtract_products(
    _: Type, out: Type, at: Type, a: Type, i: Type, b: Type, j: Type, count: Type
) -> Intrinsic:
    """out[at] -= Σ a[i + k] * b[j + k], over k below `count`."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
        target, left, right = _rows(context, builder, signature, args)
        builder.store(_differences(builder, [target], [left], right, args[-1])[0], target, align=8)

    return types.void(out, types.intp, a, types.intp, b, types.intp, types.intp), generate


@_inline
def eliminate_twice(
    _: Type, a: Type, i: Type, b: Type, j: Type, above: Type, at: Type, column: Type
) -> Intrinsic:
    """This column of the rows of a Cholesky factor that start at a[i] and b[j], from its row above[at]."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
        *rows, other = _rows(context, builder, signature, args)
        *targets, pivot = (builder.gep(row, [args[-1]]) for row in (*rows, other))
        for target, left in zip(targets, _differences(builder, targets, rows, other, args[-1]), strict=True):
            builder.store(builder.fmul(left, builder.load(pivot, align=8)), target, align=8)

    return types.void(a, types.intp, b, types.intp, above, types.intp, types.intp), generate


@_inline
def multiply(_: Type, out: Type, at: Type, a: Type, i: Type) -> Intrinsic:
    """out[at] *= a[i]."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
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
def _factorise(values: Floats, entries: Entries, root: Floats, pivots: Floats) -> None:
    """Cholesky factors of one group's blocks, with the diagonal inverted, and its squares."""
    places, flat, size = entries.reshape(-1), root.reshape(-1), len(pivots)
    for i in range(size):
        row = i * (i + 1) // 2
        # Two rows at a time, which then stay in the fastest cache and share their loads.
        if (size - i) % 2 == 0:
            for e in range(np.uintp(row * LANES), np.uintp((row + 2 * i + 3) * LANES)):
                flat[e] = values[places[e]]
            for j in range(i):
                eliminate_twice(root, row, root, row + i + 1, root, j * (j + 1) // 2, j)
        elif i:
            subtract_products(root, row + i - 1, root, row, root, row - i, i - 1)
            multiply(root, row + i - 1, root, row - 1)
        else:
            for e in range(LANES):
                flat[e] = values[places[e]]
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
def regress(values: Floats, entries: Entries, blocks: int, width: int) -> Floats:
    """For each block, the weights of its neighbours followed by the variance that is left."""
    found, size = np.empty((blocks, width)), width - 1
    root, pivots = _workspace(entries.shape[1]), _workspace(size + 1)
    weights = root[len(root) - size - 1 :]
    for start in range(0, blocks, LANES):
        _factorise(values, entries[start // LANES], root, pivots)
        _backward(root, weights, size)
        for lane in range(min(LANES, blocks - start)):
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
    for start in range(0, len(slopes), LANES):
        group, lanes = entries[start // LANES], min(LANES, len(slopes) - start)
        _factorise(values, group, root, pivots)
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
            _add_outer(gradient, group[:, lane], u, v)
    return gradient


@compiled
def _add_outer(gradient: Floats, entries: Entries, u: Floats, v: Floats) -> None:
    for i in range(len(u)):
        row, left, right = entries[i * (i + 1) // 2 :], u[i], v[i]
        for j in range(i):
            gradient[row[j]] += left * v[j] + right * u[j]
        gradient[row[i]] += left * right


@compiled
def masked(entries: Entries, block: Integers, present: Integers, width: int) -> Entries:
    """The entries of these blocks, each without the members whose bit in `present` is zero."""
    found = np.empty((-(-len(block) // LANES), entries.shape[1], LANES), np.uint32)
    kept, own = np.empty((width, LANES), np.uint32), np.empty(entries.shape[1:], np.uint32)
    latest = np.full(LANES, -1)
    for group in range(len(found)):
        for lane in range(LANES):
            at = min(group * LANES + lane, len(block) - 1)
            if latest[lane] != block[at]:
                latest[lane], own[:, lane] = block[at], entries[block[at] // LANES, :, block[at] % LANES]
            for i in range(width):
                kept[i, lane] = -(present[at] >> i & 1)
        for i in range(width):
            out, source = found[group, i * (i + 1) // 2 :], own[i * (i + 1) // 2 :]
            for j in range(i + 1):
                for lane in range(LANES):
                    out[j, lane] = source[j, lane] & kept[i, lane] & kept[j, lane]
    return found


@compiled
def distinct_pairs(members: Integers, order: Integers) -> tuple[Entries, Entries, Entries]:
    """The blocks' entries, which count from 1, and the two members of each distinct pair.

    Each row of `members` ascends, and `order` sorts them all. An absent member is -1, and its entries are 0.
    """
    width = members.shape[1]
    entries = np.zeros((-(-len(members) // LANES), width * (width + 1) // 2, LANES), np.uint32)
    first, second = np.empty(entries.size + 1, np.uint32), np.empty(entries.size + 1, np.uint32)
    # The latest pair with each second member. It is of the present first member if it is past `known`.
    latest, count, known, previous = np.zeros(members.size, np.intp), 0, 0, -1
    for position in order:
        block, i = divmod(position, width)
        a, row = members[block, i], entries[block // LANES, i * (i + 1) // 2 :, block % LANES]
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
