"""The box of a0 values that a fit must cover, and the points at which it is checked."""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_npp.basics.types import Array

MAX_SOURCES = 32
# With more sources, corners, edges and scattered points are sampled as for this many.
_FULLY_CHECKED = 6
_SUBSETS_PER_SOURCE = 120


def resolution_for(rows: int) -> float:
    """The smallest a0 that is held to the tolerance: 1e-4, or a tenth of one row if less."""
    return min(1e-4, 0.1 / max(rows, 1))


@dataclass(frozen=True)
class Region:
    """The box from `lower` to `upper`. Between 0 and `resolution`, no accuracy is promised."""

    lower: Array
    upper: Array
    resolution: float = 1e-4
    most_terms: ClassVar[int] = 16_000  # of the fitted mixture; each costs time in every gradient

    @property
    def sources(self) -> int:
        return len(self.lower)

    @property
    def slack(self) -> float:
        """The error that shortening the mixture may add, as a multiple of the tolerance."""
        if self.sources == 1:
            return 0.05
        return 0.5 if self.sources < 5 else 2

    def diagonal(self, count: int, smallest: float) -> Array:
        """Points from 0 to `upper`, spaced evenly both in the log and, more sparsely, in a0."""
        levels = np.r_[np.geomspace(smallest, 1, count), np.linspace(0, 1, count // 4 + 2)]
        return self.inside(levels[:, None] * self.upper)

    def scatter(self, count: int, smallest: float, rng: np.random.Generator) -> Array:
        """Points on faces, near faces and inside, at every order of magnitude."""
        shape = (count, self.sources)
        choices = [np.ones(shape), rng.random(shape), smallest ** (rng.random(shape) ** 2)]
        levels = np.choose(rng.choice(3, size=shape, p=[0.2, 0.5, 0.3]), choices)
        # Low-dimensional faces are the extremes, so every count of idle sources is as likely.
        idle = rng.integers(max(self.sources - 1, 1), size=(count, 1))
        levels *= rng.random(shape).argsort(axis=1) >= idle
        # The rest of the points are scaled down toward the origin.
        is_whole = rng.random((count, 1)) < 0.6
        depth = rng.random((count, 1)) ** 2
        levels *= np.where(is_whole, 1, smallest**depth)
        return self.inside(np.where(levels > 0, np.maximum(levels, smallest), 0) * self.upper)

    def checkpoints(self, smallest: float, density: int, rng: np.random.Generator) -> Array:
        """Spread points over the box; their number grows with `density`."""
        if self.sources == 1:
            return self.diagonal(36 * density, smallest)
        checked = min(self.sources, _FULLY_CHECKED)
        identity = np.eye(self.sources)
        if self.sources == checked:
            corners = np.array(list(itertools.product([0.0, 1.0], repeat=self.sources)))
        else:
            corners = self._some_corners(2**checked * density, rng)
        levels = np.geomspace(smallest, 1, 10 * density * checked // self.sources + 2)
        axes = (levels[:, None, None] * identity).reshape(-1, self.sources)
        pairs = rng.permutation(list(itertools.permutations(range(self.sources), 2)))[: checked**2]
        shares = np.linspace(0, 1, 2 + density)[1:-1, None, None] ** 2
        edges = (identity[pairs[:, 0]] + shares * identity[pairs[:, 1]]).reshape(-1, self.sources)
        parts = [
            self.diagonal(16 * density, smallest),
            np.vstack([corners, axes, edges]) * self.upper,
            self.scatter(70 * density * checked, smallest, rng),
        ]
        return self.inside(np.vstack(parts))

    def subsets(self, rng: np.random.Generator) -> Array:
        """Further sets of sources, where those are too many for `checkpoints` to hold them all."""
        count = _SUBSETS_PER_SOURCE * self.sources if self.sources > _FULLY_CHECKED else 0
        active = self._some_corners(count, rng)
        return self.inside(active * np.minimum(rng.uniform(0, 2.5, active.shape), 1) * self.upper)

    def _some_corners(self, count: int, rng: np.random.Generator) -> Array:
        """Random corners of the unit box, as masks of the sources that count.

        Posteriors of few sources lie furthest out, so their number is uniform in the log.
        """
        sizes = self.sources ** rng.random((count, 1))
        return rng.random((count, self.sources)).argsort(axis=1) < sizes

    def mixture_share(self, a0: Array) -> Array:
        """How much of an error in the mixture at each a0 reaches log C."""
        return np.ones(len(a0))

    def inside(self, a0: Array) -> Array:
        """Move these a0 into the region, and drop repeats."""
        return np.unique(np.clip(a0, self.lower, self.upper), axis=0)
