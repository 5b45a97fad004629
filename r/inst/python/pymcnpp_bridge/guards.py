"""Keep Python from calling R at moments when R cannot bear it."""

import ctypes
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

_Handler = ctypes.c_void_p
_get_c_handler = ctypes.PYFUNCTYPE(_Handler, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_c_handler = ctypes.PYFUNCTYPE(_Handler, ctypes.c_int, _Handler)(
    ("PyOS_setsig", ctypes.pythonapi)
)


def _handle_interrupts_by(handler: Any) -> Any:
    """Return the handler that was there. The one in C, which tells R too, stays."""
    in_c = _get_c_handler(signal.SIGINT)
    earlier = signal.signal(signal.SIGINT, handler)
    _set_c_handler(signal.SIGINT, in_c)
    return earlier


@contextmanager
def interrupts_without_r() -> Iterator[None]:
    """The handler of reticulate 1.28 runs R code, which crashes R if it sees the interrupt too."""
    earlier = _handle_interrupts_by(signal.default_int_handler)
    try:
        yield
    finally:
        _handle_interrupts_by(earlier)


class _NoTerminal:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def isatty(self) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def progress_from_one_thread() -> Iterator[None]:
    """RStudio sends Python's stderr through R, which only the main thread may call.

    In a terminal, a thread of its own redraws the bar. Elsewhere the main one writes lines.
    """
    if sys.stderr is sys.__stderr__:
        yield
        return
    stream: Any = _NoTerminal(sys.stderr)
    with redirect_stderr(stream):
        yield
