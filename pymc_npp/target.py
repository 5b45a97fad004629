"""The family of densities that the estimators work on, as plain callables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_npp.common import Array

LogDensity = Callable[[Array], tuple[float, Array]]


class Chains(NamedTuple):
    points: Array  # (chain, draw, dimension)
    divergent_share: float


class Sampler(Protocol):
    def __call__(
        self, density: LogDensity, starts: Array, *, tune: int, draws: int, rng: np.random.Generator
    ) -> Chains:
        """Run one Markov chain from each start."""


class Evaluation(NamedTuple):
    log_base: Array  # (point,)
    log_likelihood: Array  # (point, source), finite
    gradient: Array  # (point, dimension), of the log density at the a0 asked for

    def log_density(self, a0: Array) -> Array:
        return self.log_base + self.log_likelihood @ a0


@dataclass(frozen=True)
class Target:
    """``base(x) * exp(a0 @ l(x))`` on an unconstrained space; its integral is C(a0)."""

    evaluate: Callable[[Array, Array], Evaluation]  # of points and a0
    density_at: Callable[[Array], LogDensity]  # of a0
    sample: Sampler
    starts: Array  # dispersed points of finite density
    pivots: Array  # coordinates that may set the location or scale of others
    draw_base: Callable[[int, np.random.Generator], Array | None] | None = None
    surely_finite: bool = True  # whether C is known to be finite

    @property
    def dimension(self) -> int:
        return int(self.starts.shape[1])
