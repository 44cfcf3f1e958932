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


def blas_threads(size: int = 0) -> AbstractContextManager[Any]:
    """One thread for small matrices, and the user's own setting for large ones."""
    return _controller().limit(limits=1, user_api="blas") if size < _SMALL else nullcontext()
