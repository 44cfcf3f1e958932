"""Refuse at once what cannot fit in memory, and reuse what does."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from bayeskrig.core.errors import InputError

_PROC, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# A process that has imported NumPy and SciPy has room for this many bytes, so the system is not asked.
_NEGLIGIBLE = 10**6
FIT_A_PART = (
    "Fit the model to a part, such as some of the times. Then open the whole in chunks of time, and call "
    "fit.condition(cube).fill()."
)


@cache
def reuse_freed_matrices() -> None:
    """Spare each log density the page faults of its temporaries, which can double its cost.

    glibc returns freed memory to the system once it exceeds twice the largest block yet freed, of those up
    to 32 MB. So free one such block. It is never touched, and other allocators take no notice.
    """
    np.empty(32_000_000, np.uint8)


def physical_memory() -> int:
    """Bytes of memory, or 16 GB where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16 * 10**9


@cache
def _container_limit() -> float:
    """The least limit of this process's control groups and their parents, in version 1 or 2 of Linux's."""
    limits = [np.inf]
    with suppress(OSError):
        for _, kind, name in (line.split(":", 2) for line in (_PROC / "cgroup").read_text().splitlines()):
            for group in (Path(name[1:]), *Path(name[1:]).parents):
                with suppress(OSError, ValueError):
                    file = _CGROUPS / kind / group / ("memory.limit_in_bytes" if kind else "memory.max")
                    limits.append(int(file.read_text()))
    return min(limits)


def _process_limit() -> float:
    """What `ulimit -v` and `ulimit -d` leave of the address space."""
    limits = [np.inf]
    with suppress(ImportError, OSError):
        import resource

        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit)
                limits[-1] -= int((_PROC / "statm").read_text().split()[field]) * resource.getpagesize()
    return min(limits)


def require(needed: float, what: str, advice: str) -> None:
    """Raise unless this many bytes fit within the limits of the machine, the container and the process."""
    if needed <= _NEGLIGIBLE:
        return
    limits = {"machine": physical_memory(), "container": _container_limit(), "process": _process_limit()}
    holder = min(limits, key=limits.__getitem__)
    if needed > limits[holder]:
        has = f"this {holder} has {_in_words(limits[holder])}"
        raise InputError(f"{what} needs about {_in_words(needed)}, but {has}. {advice}")


def _in_words(size: float) -> str:
    return f"{size / 1e6:.0f} MB" if size < 1e9 else f"{size / 1e9:,.{int(size < 1e10)}f} GB"


def require_matrices(size: int, count: float, advice: str = "") -> None:
    """Raise unless `count` matrices of size × size fit in memory."""
    advice = advice or ('Use field=bk.RandomEffects(), or solver="vecchia". Neither forms such a matrix.')
    require(8.0 * count * int(size) ** 2, f"the exact covariance of {size:,} values", advice)


def require_neighbourhoods(count: int, size: int) -> None:
    """Raise unless `count` of the Vecchia approximation's blocks of size × size fit in memory."""
    what = f"the Vecchia approximation of {count:,} values"
    require(count * (5.0 * size**2 + 50 * size), what, "Use field=bk.RandomEffects(), or fewer points.")


def require_draws(draws: int, size: int, overhead: int = 1000) -> None:
    """Raise unless draws of `size` numbers fit three times over, each with `overhead` bytes of objects."""
    what = f"a sample of {draws:,} draws" + f" of {size:,} values" * (size > 1)
    require(float(draws) * (24 * size + overhead), what, "Ask for fewer draws, or work on parts of the data.")
