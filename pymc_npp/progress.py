"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

# Takes the fraction done and a few words on the present step.
OnProgress = Callable[[float, str], None]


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
        yield lambda fraction, step: bar.update(task, completed=fraction, step=step)
        bar.update(task, completed=1.0, step="")
