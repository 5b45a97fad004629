"""What lets trials share their arrays, and yet leaves each with the result that it has alone.

The trial is the first axis of every array, and no sum runs across it. Each trial has its own
random numbers, and its own reason for a failure.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.problem import Problem


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:300]


@dataclass(frozen=True)
class ByTrial:
    """A record whose arrays all have the trial as their first axis."""

    trials: Array  # positions in the batch, rising

    def __post_init__(self) -> None:
        # The order in which NumPy sums follows the layout.
        for name, array in self._arrays().items():
            object.__setattr__(self, name, np.ascontiguousarray(array))

    def _arrays(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def take(self, rows: Any) -> Self:
        return replace(self, **{name: array[rows] for name, array in self._arrays().items()})

    def of(self, trials: Array) -> Self:
        """Keep these trials, which must be among its own."""
        is_same = len(trials) == len(self.trials)
        return self if is_same else self.take(np.searchsorted(self.trials, trials))

    def joined(self, other: Self) -> Self:
        both = {k: np.concatenate([v, getattr(other, k)]) for k, v in self._arrays().items()}
        return replace(self, **both).take(np.argsort(both["trials"]))


class Batch:
    """A trial's random numbers follow from its key, and from how often it has asked for some."""

    def __init__(self, problem: Problem, keys: Sequence[bytes], raises: bool = False) -> None:
        self.problem, self._keys, self._raises = problem, keys, raises
        self._uses = [0] * len(keys)
        self.reasons: dict[int, str] = {}  # why each failed trial did

    def _bytes(self, trial: int, count: int) -> bytes:
        self._uses[trial] += 1
        return hashlib.shake_128(self._keys[trial] + self._uses[trial].to_bytes(4)).digest(count)

    def bits(self, trials: Array, *shape: int) -> Array:
        """Uniform 16-bit integers."""
        count = 2 * int(np.prod(shape))
        text = b"".join([self._bytes(trial, count) for trial in trials.tolist()])
        return np.frombuffer(text, "<u2").reshape(len(trials), *shape)

    def generator(self, trial: int) -> np.random.Generator:
        return np.random.default_rng(int.from_bytes(self._bytes(trial, 16)))

    @contextmanager
    def isolating(self, trial: int) -> Iterator[None]:
        """Turn an exception into the reason why one trial failed, unless the batch `raises`."""
        try:
            yield
        except Exception as error:  # the user's functions may raise anything
            if self._raises:
                raise
            self.reasons[trial] = describe(error)
