"""The family of densities that the estimators work on, as plain callables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.types import Array

# From points to their log densities and gradients.
BatchDensity = Callable[[Array], tuple[Array, Array]]


class Evaluation(NamedTuple):
    log_base: Array  # (point,)
    log_likelihood: Array  # (point, source), finite
    gradient: Array = np.empty(0)  # (point, dimension), of the log density; empty unless asked for

    def log_density(self, a0: Array) -> Array:
        return self.log_base + self.log_likelihood @ a0


class Group(NamedTuple):
    """A variable on which no other's prior depends."""

    coordinates: Array
    is_effect: bool  # whether its prior has a bounded parameter, as a random effect has an sd


class Structure(NamedTuple):
    """Hints on where a funnel or skew may be."""

    pivots: Array  # coordinates that may set the location or scale of others
    bounded: Array  # logs, logits and the like
    groups: tuple[Group, ...] = ()


NO_STRUCTURE = Structure(np.empty(0, dtype=int), np.empty(0, dtype=int))


@dataclass(frozen=True)
class Target:
    """``base(x) * exp(a0 @ l(x))`` on an unconstrained space; its integral is C(a0)."""

    # Takes points, and an a0 if the gradient at that a0 is wanted.
    evaluate: Callable[[Array, Array | None], Evaluation]
    starts: Array  # dispersed points of finite density
    structure: Structure = NO_STRUCTURE
    # Takes a count, and returns that many exact draws of the base, or None if it cannot.
    draw_base: Callable[[int, np.random.Generator], Array | None] | None = None
    surely_finite: bool = True  # whether C is known to be finite
    # A quicker way to `log_densities`, where a0 has many zeros.
    at_own_a0: Callable[[Array, Array], Array] | None = None

    @property
    def dimension(self) -> int:
        return int(self.starts.shape[1])

    def log_density(self, points: Array, a0: Array) -> Array:
        return self.evaluate(points, None).log_density(a0)

    def log_densities(self, points: Array, a0: Array) -> Array:
        """Log densities of points of shape (group, point, dimension), with an a0 for each group."""
        if self.at_own_a0 is not None:
            return self.at_own_a0(points, a0)
        log_base, log_likelihood, _ = self.evaluate(np.concatenate(points), None)
        by_group = log_likelihood.reshape(*points.shape[:2], -1) @ a0[..., None]
        return log_base.reshape(points.shape[:2]) + by_group[..., 0]

    def at(self, a0: Array) -> BatchDensity:
        def density(points: Array) -> tuple[Array, Array]:
            values = self.evaluate(points, a0)
            return values.log_density(a0), values.gradient

        return density
