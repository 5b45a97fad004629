"""All that this folder knows of a model: the posteriors of some trials, as functions of arrays."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import xarray as xr

from pymc_npp.basics.nuts import LogDensity
from pymc_npp.basics.types import Array

# A log density below this stands for a density of 0.
IMPOSSIBLE = -1e14


class Problem(Protocol):
    """A trial's log density is ``terms[0] + a0 @ terms[1:]``, on unconstrained points.

    With `trials`, points and results are (trial, entry, point). With one `trial`, a point is a row.
    """

    @property
    def count(self) -> int:
        """The number of trials."""

    def using(self, single: bool, claim: int = 0) -> "Problem":
        """The same, in single precision or not, and for one element of the quantity."""

    def suits_single(self, trials: Array, points: Array) -> bool:
        """Whether single precision is accurate enough at these points."""

    def terms(self, trials: Array, points: Array) -> Array:
        """The log density without the history, then each source's. A floor keeps them finite."""

    def slopes(self, trials: Array, points: Array, a0: Array) -> tuple[Array, Array]:
        """The terms and the gradient of the log density, perhaps roughly. a0 is (trial, source)."""

    def quantity(self, trials: Array, points: Array) -> Array | None: ...

    def terms_alone(self, trial: int, points: Array) -> Array:
        """The terms of one trial, with a row for each term."""

    def at(self, trial: int, a0: Array) -> LogDensity:
        """The log density and its gradient, quick for one point."""

    def starts(self, trial: int, a0: Array, rng: np.random.Generator) -> Array:
        """Some points at which the density is finite."""

    def prior_draws(self) -> Array:
        """A few draws of the prior, always the same; or none, if it cannot be drawn from."""

    def is_improper(self, trial: int, point: Array, a0: Array) -> bool:
        """Whether the density is seen not to fall along some line."""

    def conflict(self, trial: int, point: Array, spread: Array) -> list[float]:
        """The p-value of each source's conflict check, searched for from a typical point."""

    def variables(self, trial: int, points: Array) -> list[Array]:
        """What a rule may see."""

    def dataset(self, variables: list[Array], a0: Callable[[], Array]) -> xr.Dataset:
        """Label draws of the variables, with draws of a0 if it is random."""

    def work(self, point: Array) -> int:
        """The array entries that one point costs."""
