"""Share array work among the cores, without BLAS's own threads spinning against ours."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from pymc_npp.basics.process import SharedSetting

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # beyond this they wait for the GIL
_controller = cache(ThreadpoolController)
single_blas_thread = SharedSetting(lambda: _controller().limit(limits=1, user_api="blas")).held
_alone = ContextVar("alone", default=False)


@contextmanager
def single_thread() -> Iterator[None]:
    """Keep all work in this thread: for a worker, whose neighbours need the other cores."""
    token = _alone.set(True)
    try:
        with single_blas_thread():
            yield
    finally:
        _alone.reset(token)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """The helper threads of one process. A forked child inherits none, so it gets its own."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, initializer=_alone.set, initargs=(True,))


def is_alone() -> bool:
    """Whether this thread must work alone, because the other cores are taken."""
    return _alone.get()


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map in threads, which overlap where NumPy releases the GIL.

    The caller works too, so a helper that wakes late delays nothing.
    """
    if len(items) < 2 or is_alone():
        return [function(item) for item in items]
    waiting = deque(enumerate(items))
    results: dict[int, Result] = {}

    def work() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others take no more

    helper_count = min(_cores(), len(items)) - 1
    helpers = [_helpers(os.getpid()).submit(work) for _ in range(helper_count)]
    # While the caller takes its share, it starts no threads of its own.
    context = copy_context()
    context.run(_alone.set, True)
    context.run(work)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(items))]
