"""Share array work among the cores, without BLAS's own threads spinning against ours."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # beyond this they wait for the GIL
_controller = cache(ThreadpoolController)
_alone = ContextVar("alone", default=False)


@contextmanager
def single_blas_thread() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def single_thread() -> Iterator[None]:
    """For a worker, whose neighbours need the other cores."""
    token = _alone.set(True)
    try:
        with single_blas_thread():
            yield
    finally:
        _alone.reset(token)


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Keyed by the process, since a forked child inherits no threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(min(cores or 1, _MOST_THREADS), initializer=lambda: _alone.set(True))


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """NumPy releases the GIL. Leaving early, as Ctrl-C does, cancels what is queued."""
    if len(items) < 2 or _alone.get():
        return [function(item) for item in items]
    return list(_threads(os.getpid()).map(function, items))
