"""The package's warning class, and the way to raise one."""

import contextlib
import inspect
import warnings
from contextvars import ContextVar
from pathlib import Path


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks. The message says where, and what to do."""


# What the public call in progress has warned of, if there is one.
warned: ContextVar[set[str] | None] = ContextVar("warned", default=None)


def warn_accuracy(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn once in a call, pointing at the first caller outside this package."""
    known = warned.get()
    if known is not None:
        if message in known:
            return
        known.add(message)
    warnings.warn(message, category, stacklevel=_level_of_user())


def _level_of_user() -> int:
    """The stack level, as our caller counts it, of the first frame outside this package."""
    # contextlib stands between our own frames, wherever one is a context manager.
    ours = (Path(__file__).parents[1], Path(contextlib.__file__))
    frame = inspect.currentframe()
    level = 0
    while frame is not None:
        file = Path(frame.f_code.co_filename)
        if not any(file.is_relative_to(path) for path in ours):
            break
        frame = frame.f_back
        level += 1
    return level
