"""A progress bar for notebooks. Rich's needs ipywidgets there, and stays in the stored notebook."""

from html import escape
from typing import Any, Self


class NotebookProgress:
    """The part of `rich.progress.Progress` that serves one task. The bar vanishes when it stops."""

    def __init__(self) -> None:
        self._label, self._total, self._shown = "", 1, ""
        self._handle: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def add_task(self, label: str, total: int, completed: int = 0) -> int:
        from IPython.display import display

        self._label, self._total = label, total
        self._handle = display(_bundle(""), raw=True, display_id=True)
        self.update(0, completed)
        return 0

    def start(self) -> None:
        """Nothing is left to do: the bar appears with its task."""

    def update(self, task: int, completed: int) -> None:
        percent = 100 * completed // self._total
        self._show(f'{escape(self._label)} <progress max="100" value="{percent}"></progress> {percent}%')

    def stop(self) -> None:
        self._show("")

    def _show(self, html: str) -> None:
        if html != self._shown:
            self._shown = html
            self._handle.update(_bundle(html), raw=True)


def _bundle(html: str) -> dict[str, str]:
    return {"text/html": html, "text/plain": ""}
