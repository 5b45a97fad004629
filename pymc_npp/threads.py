"""Share array work among the cores, without BLAS's own threads spinning against ours."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Other = TypeVar("Other")

_MOST_THREADS = 4  # beyond this they wait for the GIL
# NumPy copies a broadcast operand whose rows are much shorter than its buffer. At the default of
# 8,192 that triples the time of an operation on some hundreds of points.
_BUFFER = 512
_TURN = 0.0003  # seconds that a thread may keep the GIL from a waiting one; 0.005 by default
_controller = cache(ThreadpoolController)
_alone = ContextVar("alone", default=False)
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


@contextmanager
def single_blas_thread() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        before = np.setbufsize(_BUFFER)
        try:
            yield
        finally:
            np.setbufsize(before)


@contextmanager
def single_thread() -> Iterator[None]:
    """For a worker, whose neighbours need the other cores."""
    token = _alone.set(True)
    try:
        with single_blas_thread():
            yield
    finally:
        _alone.reset(token)


def _start_thread() -> None:
    _alone.set(True)
    np.setbufsize(_BUFFER)


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Keyed by the process, since a forked child inherits no threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(min(cores or 1, _MOST_THREADS), initializer=_start_thread)


def is_alone() -> bool:
    """Whether the other cores are taken."""
    return _alone.get()


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """NumPy releases the GIL. Leaving early, as Ctrl-C does, cancels what is queued."""
    if (abandoned := _abandoned.get()) and abandoned.is_set():
        raise CancelledError
    if len(items) < 2 or is_alone():
        return [function(item) for item in items]
    return list(_threads(os.getpid()).map(function, items))


def side_by_side(first: Callable[[], Result], second: Callable[[], Other]) -> tuple[Result, Other]:
    """Let the serial steps of two jobs overlap. They must share no state, such as a generator.

    If the first fails, as at Ctrl-C, the second stops at its next `parallel_map`.
    """
    if is_alone():
        return first(), second()
    context, abandoned = copy_context(), threading.Event()
    context.run(_abandoned.set, abandoned)
    usual_turn = sys.getswitchinterval()
    with ThreadPoolExecutor(1) as thread:
        try:
            # One job's Python steps would stall the other's threads between their array steps.
            sys.setswitchinterval(min(_TURN, usual_turn))
            later = thread.submit(context.run, second)
            return first(), later.result()
        finally:
            abandoned.set()
            sys.setswitchinterval(usual_turn)
