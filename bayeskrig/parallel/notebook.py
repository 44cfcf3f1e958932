"""A progress bar for notebooks. Rich's needs ipywidgets there, and stays in the stored notebook."""

from html import escape
from typing import Any

from rich.progress import Progress, TaskID


class NotebookProgress(Progress):
    """Rich keeps the count, and the browser draws it. The bar vanishes when it stops."""

    def __init__(self) -> None:
        super().__init__(disable=True)
        self._shown = ""
        self._handle: Any = None

    def update(self, task_id: TaskID, **changes: Any) -> None:
        super().update(task_id, **changes)
        self.refresh()

    def advance(self, task_id: TaskID, advance: float = 1) -> None:
        self.update(task_id, advance=advance)

    def refresh(self) -> None:
        self._show("<br>".join(_bar(task.description, int(task.percentage)) for task in self.tasks))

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


def _bar(label: str, percent: int) -> str:
    return f'{escape(label)} <progress max="100" value="{percent}"></progress> {percent}%'
