"""exp(-x), which is most of a kernel's cost. NumPy's uses SIMD only on processors with AVX-512."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from math import factorial, log
from typing import Any

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array, Pullback, primitive_for

_compiling: ContextVar[bool] = ContextVar("compiling", default=False)
# log 2 as a sum, whose first part has so few bits that its multiples are exact (Cody and Waite, 1980).
_LOG_2 = 0.693359375, -2.121944400546905827679e-4
# Adding this rounds to a whole number, and leaves that number's biased exponent in the lowest bits.
_ROUNDER = 1.5 * 2**52 + 1023
# Beyond this the result would be subnormal, and is taken as zero.
_LARGEST = 708.0
# Taylor's series, which is exact to rounding within log 2 / 2 of zero.
_SERIES = tuple(1 / factorial(power) for power in range(13, -1, -1))


def decay(x: Array) -> Array:
    """exp(-x), for x of at least zero."""
    return _decay(x) if _compiling.get() else np.exp(-x)


@contextmanager
def compiled_decay() -> Iterator[None]:
    """Let `decay` use a loop that is several times as fast, in work that needs the compiler anyway."""
    token = _compiling.set(True)
    try:
        yield
    finally:
        _compiling.reset(token)


@primitive_for(lambda x: np.exp(-x))
def _decay(x: Floats) -> tuple[Floats, Pullback]:
    value = _compiled()(np.ravel(x)).reshape(np.shape(x))
    return value, lambda g: (-g * value,)


@cache
def _compiled() -> Any:
    from bayeskrig.core.jit import compiled

    return compiled(_each, fastmath={"contract"})


def _each(x: Floats) -> Floats:
    """2^k exp(r), for the whole k that leaves r nearest to zero."""
    found = np.empty(len(x))
    for i in range(len(x)):
        rounded = _ROUNDER - x[i] * (1 / log(2))
        k, total = rounded - _ROUNDER, 0.0
        r = -x[i] - k * _LOG_2[0] - k * _LOG_2[1]
        for coefficient in _SERIES:
            total = total * r + coefficient
        power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
        found[i] = 0.0 if x[i] > _LARGEST else total * power
    return found
