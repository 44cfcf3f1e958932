"""One function over many items, in order, with a progress bar if it takes long.

It runs here or on local processes. Dask is used only if the user has imported it and opened a client.
"""

import gc
import multiprocessing
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, lru_cache, partial
from html import escape
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, Task, TaskID

from bayeskrig.core import validation
from bayeskrig.core.errors import collected_warnings, warn
from bayeskrig.core.memory import reuse_freed_matrices
from bayeskrig.core.parallel.threads import blas_threads

# Starting processes takes a few seconds, which shorter work does not repay.
_WORTH_PROCESSES = 8.0

_WORKERS: dict[int, Executor] = {}
_nested: ContextVar[bool] = ContextVar("nested", default=False)
_cores: ContextVar[int | None] = ContextVar("cores", default=None)
# Work that is expected to take longer than this many seconds shows its progress.
PATIENCE = 5.0
# Work that is expected to take longer than this says so.
HOUR = 3600.0
_LESS = "For a quicker answer, interrupt it and give it fewer times, cells or candidates."
# A terminal has room for one bar, which is that of the work that asked first.
_BARS: list[Any] = []


def in_worker() -> bool:
    """Whether this is already one of several tasks, which must not wait for tasks of its own."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.get_worker() is not None
    return _nested.get()


@contextmanager
def as_worker() -> Iterator[None]:
    token = _nested.set(True)
    try:
        yield
    finally:
        _nested.reset(token)


@contextmanager
def at_most(cores: int | None) -> Iterator[None]:
    """Limit the local processes of all the work within. None leaves any outer limit as it is."""
    token = _cores.set(_cores.get() if cores is None else validation.count("cores", cores))
    try:
        yield
    finally:
        _cores.reset(token)


def active_client() -> Any:
    """The user's current `distributed.Client`, if there is one to hand work to."""
    if (distributed := sys.modules.get("distributed")) and not in_worker():
        with suppress(ValueError):
            client = distributed.Client.current()
            return client if client.status == "running" and not client.asynchronous else None
    return None


def processes(seconds: float, most: int) -> int:
    """How many local processes repay work that would take one core this long. A daemon may have none."""
    if seconds < _WORTH_PROCESSES or in_worker() or multiprocessing.current_process().daemon:
        return 1
    from joblib import cpu_count

    return min(cpu_count(), most, _cores.get() or most)


def freeze(value: Any) -> bytes:
    """Bytes from which each thread makes its own copy: fits cache as they go, so threads cannot share one."""
    import cloudpickle

    return cloudpickle.dumps(value)


def _workers(size: int) -> Executor:
    """Local processes, which serve later calls too. loky's shared executor is left to the user's joblib."""
    from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

    try:
        _WORKERS[size].submit(int)
    except (KeyError, BrokenProcessPool):
        # Ctrl-C reaches every process of a terminal's job, and the parent alone should act on it.
        ignore = signal.SIGINT, signal.SIG_IGN
        _WORKERS[size] = ProcessPoolExecutor(size, timeout=60, initializer=signal.signal, initargs=ignore)
    return _WORKERS[size]


@cache
def _set_up_process() -> None:
    """With psutil, loky takes a growth of 300 MB for a leak, and spends seconds on starting a new process.

    Without it, loky collects garbage between tasks, which is quick once the imports are exempt.
    """
    from joblib.externals.loky import process_executor

    vars(process_executor)["_USE_PSUTIL"] = False
    gc.freeze()


def start_processes(seconds: float, most: int) -> None:
    """Let the local processes that this much work will need do their imports meanwhile."""
    if active_client() is None and (size := processes(seconds, most)) > 1:
        for _ in range(size):
            _workers(size).submit(_set_up_process)


class Shared:
    """A function that travels as bytes. Each thread of a worker thaws it once, and keeps what it caches."""

    def __init__(self, frozen: bytes) -> None:
        self._frozen, self._copies = frozen, dict[int, Callable[..., Any]]()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._frozen,)

    def __call__(self, *arguments: Any) -> Any:
        if (thread := threading.get_ident()) not in self._copies:
            self._copies[thread] = pickle.loads(self._frozen)
        return self._copies[thread](*arguments)


@lru_cache(maxsize=1)
def _thawed(frozen: bytes) -> Any:
    return pickle.loads(frozen)


def _call_thawed(frozen: bytes, *arguments: Any) -> Any:
    """A local process keeps the latest function, and what that caches, for its next task."""
    _set_up_process()
    return _thawed(frozen)(*arguments)


class Pool:
    """Calls one function many times: on a client if given one, else on `size` processes, or on one thread."""

    def __init__(self, function: Callable[..., Any], client: Any = None, size: int = 1) -> None:
        self.client = client
        self._shared: Any = function
        self._executor: Executor
        if client is not None:
            # The result of a task, unlike scattered data, is made again if its worker is lost.
            self._shared = client.submit(Shared, freeze(function), pure=False)
            self._executor = client.get_executor(pure=False)
        elif size > 1:
            self._shared, self._executor = partial(_call_thawed, freeze(function)), _workers(size)
        else:
            self._executor = ThreadPoolExecutor(1)

    def submit(self, *arguments: Any) -> Future[Any]:
        if isinstance(self._executor, ThreadPoolExecutor):
            return self._executor.submit(self._shared, *arguments)
        return self._executor.submit(bayeskrig_task, self._shared, freeze(arguments), self.client is None)

    def map(self, items: Iterable[Any], *others: Any) -> Iterator[Any]:
        """The value for each item, in order. What has not begun is cancelled if the caller stops early."""
        if self.client is None:
            futures = deque(self.submit(item, *others) for item in items)
        else:
            # Dask queues tasks that arrive together. Sent singly, they pile up where the function is.
            frozen = [freeze((item, *others)) for item in items]
            shared = [self._shared] * len(frozen)
            futures = deque(self.client.map(bayeskrig_task, shared, frozen, one_thread=False, pure=False))
        try:
            while futures:
                yield futures[0].result()
                futures.popleft()
        finally:
            for future in futures:
                future.cancel()


def bayeskrig_task(function: Callable[..., Any], arguments: bytes, one_thread: bool) -> Any:
    """One call, in a worker. Dask shows the task under this name."""
    reuse_freed_matrices()
    with as_worker(), blas_threads() if one_thread else nullcontext():
        return function(*pickle.loads(arguments))


def pool_for(function: Callable[..., Any], seconds: float, most: int) -> Pool:
    """For rounds of work that would take one core about this long. Short work stays in this process."""
    if seconds >= _WORTH_PROCESSES:
        start_processes(seconds, most)
        return _elsewhere(function, active_client(), processes(seconds, most)) or Pool(function)
    return Pool(function)


def each[T, R](function: Callable[[T], R], items: Sequence[T], label: str, most: int) -> Iterator[R]:
    """The function's value for each item, wherever it was computed.

    Several items go to the user's Dask client if there is one. Otherwise the first is timed here, and the
    others go to at most `most` local processes if that repays starting them.
    """
    return with_progress(_results(function, items, most), len(items), label)


def with_progress[R](results: Iterable[R], total: int, label: str, guessed: bool = False) -> Generator[R]:
    """The same results, under a progress bar once they look like taking long.

    If the `total` is `guessed`, the bar waits until they have taken long, and the total grows as needed.
    """
    begun, bar, first = time.perf_counter(), None, 0.0
    try:
        for done, result in enumerate(results, start=1):
            elapsed, total = time.perf_counter() - begun, max(total, done + guessed * (done // 4 + 1))
            # The first may include compilation, and the second the start of any workers.
            first = elapsed if done < 3 else first
            if done == 3:
                warn_of_hours((elapsed - first) * total, label.lower(), _LESS)
            long = elapsed > 3 * PATIENCE and done > 2 if guessed else elapsed * total / done > PATIENCE
            if bar is None and done < total and long and not (in_worker() or _BARS):
                _BARS.append(bar := progress_bar())
                task = bar.add_task(label, total=total, completed=done)
                bar.start()
            elif bar is not None:
                bar.update(task, completed=done, total=total)
            yield result
    finally:
        if bar is not None:
            _BARS.remove(bar)
            bar.stop()


def warn_of_hours(seconds: float, what: str, advice: str) -> None:
    if seconds > HOUR:
        warn(f"{what} will take roughly {seconds / 3600:.{int(seconds < 36000)}f} hours. {advice}")


def progress_bar(shown: bool = True) -> Any:
    console = Console(stderr=True)
    if shown and console.is_jupyter:
        return NotebookProgress()
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    return Progress(*columns, console=console, disable=not shown, speed_estimate_period=HOUR)


def _results[T, R](function: Callable[[T], R], items: Sequence[T], most: int) -> Iterator[R]:
    if len(items) > 1 and (client := active_client()) is not None:
        yield from _remotely(Pool(partial(_with_warnings, function), client), items)
    elif items:
        begun = time.perf_counter()
        yield function(items[0])
        rest = items[1:]
        seconds = (time.perf_counter() - begun) * len(rest)
        pool = _elsewhere(partial(_with_warnings, function), None, processes(seconds, min(most, len(rest))))
        yield from map(function, rest) if pool is None else _remotely(pool, rest)


def _elsewhere(function: Callable[..., Any], client: Any, size: int) -> Pool | None:
    """None also for work that cannot leave this process, such as a basis that holds an open file."""
    try:
        return Pool(function, client, size) if size > 1 or client is not None else None
    except (pickle.PicklingError, TypeError):
        return None


def _remotely(pool: Pool, items: Sequence[Any]) -> Iterator[Any]:
    for result, messages in pool.map(items):
        for message in messages:
            warn(message)
        yield result


def _with_warnings[T, R](function: Callable[[T], R], item: T) -> tuple[R, list[str]]:
    with collected_warnings() as messages:
        return function(item), messages


class NotebookProgress(Progress):
    """Rich keeps the count, and the browser draws it. The bar vanishes when it stops."""

    def __init__(self) -> None:
        super().__init__(disable=True, speed_estimate_period=HOUR)
        self._shown = ""
        self._handle: Any = None

    def update(self, task_id: TaskID, **changes: Any) -> None:
        super().update(task_id, **changes)
        self.refresh()

    def advance(self, task_id: TaskID, advance: float = 1) -> None:
        self.update(task_id, advance=advance)

    def refresh(self) -> None:
        self._show("<br>".join(map(_bar, self.tasks)))

    def stop(self) -> None:
        self._show("")

    def _show(self, html: str) -> None:
        from IPython.display import display

        if html == self._shown:
            return
        self._shown, bundle = html, {"text/html": html, "text/plain": ""}
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)


def _bar(task: Task) -> str:
    percent, minutes = int(task.percentage), round((task.time_remaining or 0) / 60)
    left = f", about {minutes} min left" * bool(minutes)
    return f'{escape(task.description)} <progress max="100" value="{percent}"></progress> {percent}%{left}'
