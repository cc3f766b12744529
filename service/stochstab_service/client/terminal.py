"""What the client shows. Answers go to standard output, and all else to standard error."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text

from stochstab.errors import spelled_out


def plain(text: object, style: str = "") -> Text:
    """Return text that is shown as it stands: never markup, and with control characters spelled out."""
    return Text(spelled_out(str(text)), style)


class Terminal:
    """The client's two output streams."""

    def __init__(self) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        self._answers = Console(markup=False, emoji=False, highlight=False)
        self._messages = Console(markup=False, emoji=False, highlight=False, stderr=True)
        self.shows_progress = sys.stderr.isatty() and self._messages.is_interactive

    def show(self, parts: Iterable[RenderableType]) -> None:
        """Print an answer, with a blank line between its parts."""
        for index, part in enumerate(parts):
            if index:
                self._answers.line()
            self._answers.print(part)

    def note(self, text: str) -> None:
        """Say what is happening."""
        self._say(plain(text, "dim"))

    def warn(self, text: str) -> None:
        """Pass on a warning."""
        self._say(Text.assemble(("warning: ", "yellow"), plain(text)))

    def error(self, lines: Sequence[str]) -> None:
        """Say why there is no answer."""
        for index, line in enumerate(lines):
            self._say(Text.assemble(("       " if index else "error: ", "bold red"), plain(line)))

    def _say(self, text: Text) -> None:
        # A line stays whole in a log, to be searched, and when it has an address, to be copied.
        self._messages.print(text, soft_wrap=not sys.stderr.isatty() or "://" in text.plain)

    @contextmanager
    def progress(self, kind: str) -> Iterator[Callable[[dict[str, Any]], None]]:
        """Show a bar for the length of a block, and give the function that moves it to a job's state."""
        if not self.shows_progress:
            yield lambda _: None
            return
        bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            _TimeLeft(compact=True),
            console=self._messages,
            transient=True,
            redirect_stdout=False,
            speed_estimate_period=120,
        )
        task = bar.add_task(kind, total=None)

        def watch(job: dict[str, Any]) -> None:
            total = 1 if job["status"] == "running" else None
            bar.update(task, description=f"{kind}: {job['status']}", total=total, completed=job["progress"])

        with bar:
            yield watch


class _TimeLeft(TimeRemainingColumn):
    """The time left, once there is an estimate of it."""

    def render(self, task: Any) -> Text:
        return super().render(task).append(" left") if task.time_remaining else Text()
