"""All that this folder knows of a model: one trial's posterior, as functions of arrays."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import xarray as xr

from pymc_npp.backend.sampler import LogDensity
from pymc_npp.common import Array


class Problem(Protocol):
    """The log density is ``terms[0] + a0 @ terms[1:]``, on unconstrained points."""

    def terms(self, points: Array) -> Array:
        """A row for all but the history, and one for each source. A floor keeps them finite."""

    def slopes(self, points: Array, a0: Array) -> tuple[Array, Array]:
        """The terms, with the points first, and the gradient of the log density."""

    def at(self, a0: Array) -> LogDensity:
        """The log density and its gradient, quick for one point."""

    def starts(self, a0: Array, rng: np.random.Generator) -> Array:
        """Some points at which the density is finite."""

    def is_improper(self, point: Array, a0: Array) -> bool:
        """Whether the density is seen not to fall along some line."""

    def conflict(self, point: Array, spread: Array) -> list[float]:
        """The p-value of each source's conflict check, searched for from a typical point."""

    def quantity(self, points: Array) -> Array | None: ...

    def variables(self, points: Array) -> list[Array]:
        """What a rule may see."""

    def dataset(self, variables: list[Array], a0: Callable[[], Array]) -> xr.Dataset:
        """Label draws of the variables, with draws of a0 if it is random."""

    def work(self, point: Array) -> int:
        """The array entries that one point costs."""
