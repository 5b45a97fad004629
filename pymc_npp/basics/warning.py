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
    if (known := warned.get()) is not None:
        if message in known:
            return
        known.add(message)
    ours = (Path(__file__).parents[1], Path(contextlib.__file__))
    frame, level = inspect.currentframe(), 1
    while frame is not None and any(map(Path(frame.f_code.co_filename).is_relative_to, ours)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
