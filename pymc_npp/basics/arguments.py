"""Check a user's arguments, and quote them in a message."""

import numbers
from collections.abc import Collection, Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pymc_npp.basics.types import Seed


def resolve_seed(random_seed: Seed) -> int:
    """Reduce any seed to an integer that can be recorded and that repeats the run."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return draw_seed(np.random.default_rng(random_seed))
    return whole_number("random_seed", random_seed, minimum=0)


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def as_count(value: Any) -> Any:
    """Take 5.0 as 5, since R passes whole numbers as floats. Anything else is left as it is."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return int(value) if is_whole else value


def whole_number(name: str, value: Any, minimum: int) -> int:
    value = as_count(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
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
