"""How running chains report their progress and learn that they are to stop.

Local ones share a small mapped file with their parent. Those on a cluster go through its scheduler.
"""

import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np


class ChainProgress:
    """One chain's view of the shared state: its count of draws goes out, and the cancel flag comes in."""

    def __init__(self, shared: "SharedProgress", index: int) -> None:
        self._shared, self._index, self.done = shared, index, 0
        self._stopped, self._due = False, 0.0

    def tick(self, draws: int = 1) -> None:
        self.done += draws

    @property
    def stopped(self) -> bool:
        if time.monotonic() >= self._due:
            self.report()
            self._stopped, self._due = self._shared.stopped(), time.monotonic() + self._shared.interval
        return self._stopped

    def report(self) -> None:
        self._shared.write(self._index, self.done)


class FileProgress:
    interval = 0.0

    def __init__(self, path: Path, size: int | None = None) -> None:
        self._path = path
        mode: Any = "r+" if size is None else "w+"
        self._cells = np.asarray(np.memmap(path, np.int64, mode, shape=size and size + 1))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path,)

    def write(self, index: int, done: int) -> None:
        self._cells[index] = done

    def total(self) -> int:
        return int(self._cells[:-1].sum())

    def stop(self) -> None:
        self._cells[-1] = 1

    def stopped(self) -> bool:
        return bool(self._cells[-1])


class ClusterProgress:
    # Seconds between calls to the scheduler.
    interval = 0.5

    def __init__(self, client: Any, size: int) -> None:
        from distributed import Event, Variable

        self._counts = [Variable(client=client) for _ in range(size)]
        # Set while the chains may run, so that stopping them leaves nothing on the scheduler.
        self._running = Event(client=client)
        self._running.set()
        for count in self._counts:
            count.set(0)

    def write(self, index: int, done: int) -> None:
        self._counts[index].set(done)

    def total(self) -> int:
        return sum(count.get() for count in self._counts)

    def stop(self) -> None:
        self._running.clear()

    def stopped(self) -> bool:
        return not self._running.is_set()

    def close(self) -> None:
        for count in self._counts:
            count.delete()


type SharedProgress = FileProgress | ClusterProgress


@contextmanager
def shared_progress(client: Any, size: int) -> Iterator[SharedProgress]:
    """A count and a cancel flag for each of `size` chains, which run on the client if there is one."""
    if client is None:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            yield FileProgress(Path(folder) / "progress", size)
    else:
        with closing(ClusterProgress(client, size)) as shared:
            yield shared
