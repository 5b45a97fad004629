"""The progress bar."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

# Takes the fraction done and a few words on the present step.
OnProgress = Callable[[float, str], None]

_SECONDS_BETWEEN_LINES = 30


def silent(fraction: float, step: str) -> None:
    """Report to nobody."""


@contextmanager
def progress_bar(title: str, enabled: bool) -> Iterator[OnProgress]:
    console = Console(stderr=True)
    # In a notebook, rich can draw a bar only as a widget.
    if not enabled or (console.is_jupyter and find_spec("ipywidgets") is None):
        yield silent
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[step]}", markup=False),
    )
    with Progress(*columns, console=console, redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task(title, total=1.0, step="compiling")
        logged_at = time.monotonic()
        logged_topic = ""

        def update(fraction: float, step: str) -> None:
            """A log file shows no bar until the end, so it gets a line now and then."""
            nonlocal logged_at, logged_topic
            bar.update(task, completed=fraction, step=step)
            now = time.monotonic()
            topic = step.rpartition(":")[0]
            is_due = now > logged_at + _SECONDS_BETWEEN_LINES or topic != logged_topic
            if is_due and not (console.is_terminal or console.is_jupyter):
                print(f"{title}, {fraction:.0%}: {step.rstrip(':')}", file=console.file, flush=True)
                logged_at, logged_topic = now, topic

        yield update
        bar.update(task, completed=1.0, step="")
