"""What every layer shares: array types, the warning class, seeds and argument checks."""

import contextlib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextvars import ContextVar
from dataclasses import fields
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Graph = Any  # a PyTensor variable; the library's own types are too loose to help
Model = Any  # a pm.Model
Roles = Mapping[str, str]  # "prior" or "current", by the name of a Potential
Seed = int | np.random.Generator | None

DEFAULT_MAX_DRAWS = 500_000

# Stands in for a log likelihood of -inf, so that a0 = 0 times it is 0 and not NaN.
LOG_LIKELIHOOD_FLOOR = -1e15


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks. The message says where, and what to do."""


class ReadOnlyArrays:
    """Makes the array fields of a dataclass private, read-only copies."""

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                copy = np.array(value, dtype=float, order="C")
                copy.flags.writeable = False
                object.__setattr__(self, field.name, copy)


class FrozenDict(Mapping[str, Any]):
    """A read-only dict that, unlike a mapping proxy, can be pickled. Lists become tuples."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = {k: tuple(v) if isinstance(v, list) else v for k, v in items.items()}

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


# What the public call in progress has warned of, if there is one.
warned: ContextVar[set[str] | None] = ContextVar("warned", default=None)


def warn_accuracy(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn once in a call, pointing at the first caller outside this package."""
    if (known := warned.get()) is not None:
        if message in known:
            return
        known.add(message)
    ours = (Path(__file__).parent, Path(contextlib.__file__))
    frame, level = inspect.currentframe(), 1
    while frame is not None and any(map(Path(frame.f_code.co_filename).is_relative_to, ours)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def resolve_seed(random_seed: Seed) -> int:
    """Reduce any seed to an integer that can be recorded and that repeats the run."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return draw_seed(np.random.default_rng(random_seed))
    return whole_number("random_seed", random_seed, minimum=0)


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def as_count(value: Any) -> Any:
    """R passes whole numbers as floats."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return int(value) if is_whole else value


def whole_number(name: str, value: Any, minimum: int) -> int:
    if isinstance(value := as_count(value), bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def number_between(name: str, value: Any, low: float, high: float, ends: str = "()") -> float:
    """Check that a number lies in an interval whose ends are open "()" or closed "[]"."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value}.")
    return number


def require_distinct(labels: Collection[Any]) -> None:
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"The labels {listed(labels)} read alike. Make them differ as text.")


def require_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, Executor)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as Dask's client.get_executor()."
        )


def listed(items: Iterable[Any], most: int = 12) -> str:
    """Quote items for a message, cutting a long list short."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return (", ".join(shown[:most]) or "none") + more


def package_versions() -> dict[str, str]:
    names = ("pymc_npp", "pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy")
    versions = dict.fromkeys(names, "unknown")
    for name in names:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
