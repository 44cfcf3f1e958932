"""How many threads BLAS may use."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# Below this size threads cost more than they save, and far more on a busy machine.
_SMALL = 700


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def is_small(size: int) -> bool:
    """Whether work on matrices of this size runs on one thread, and so leaves the other cores idle."""
    return size < _SMALL


def blas_threads(size: int = 0) -> AbstractContextManager[Any]:
    """One thread for small matrices, and the user's own setting for large ones."""
    return _controller().limit(limits=1, user_api="blas") if is_small(size) else nullcontext()
