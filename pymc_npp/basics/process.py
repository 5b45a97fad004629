"""Leave the user's process as it was, even when calls overlap in their threads."""

import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

from pymc_npp.basics.arguments import as_count
from pymc_npp.basics.warning import warned

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_COUNTS = ("random_seed", "trials", "draws", "max_draws", "tune", "chains", "max_components")


class SharedSetting:
    """A setting of the whole process. The first to enter makes it, and the last undoes it."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting = setting
        self._users = 0
        self._lock = threading.Lock()
        self._undo = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._setting())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


@contextmanager
def _filters_kept() -> Iterator[None]:
    """Restore the warning filters. Libraries add some as they are imported, or as threads race."""
    filters = warnings.filters
    content = list(filters)
    try:
        yield
    finally:
        warnings.filters = filters
        filters[:] = content  # type: ignore[index]


_filters = SharedSetting(_filters_kept)


def public_call(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep the warning filters as they were, give each warning once, and take 5.0 as a count."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        options.update({name: as_count(options[name]) for name in _COUNTS if name in options})
        # A public call inside another shares its record of warnings.
        known = warned.get()
        token = warned.set(set() if known is None else known)
        try:
            with _filters.held():
                return function(*arguments, **options)
        finally:
            warned.reset(token)

    return call
