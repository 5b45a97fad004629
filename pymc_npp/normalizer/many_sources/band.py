"""Split the box of a0 by level, ``a0 @ shares``: the part of the history's information kept."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.blended import BLEND_RATIO, evenness, laplace_share
from pymc_npp.normalizer.curves.polynomials import ModeFinder
from pymc_npp.normalizer.reweight.region import Region

# How many a0 are drawn for each that is wanted, so as to choose those whose modes lie far out.
_CANDIDATES, _CANDIDATES_OF_FEW = 5, 8
_RATIOS = 4  # tried for each pair of sources, in each order
_LARGEST_SMALL_SET = 5
_LEVEL_RATIO = 1.8  # between neighbours on the diagonal


def _some_sources(count: int, shares: Array, rng: np.random.Generator) -> Array:
    """Random a0, at each of which some of the sources count, wholly or in part.

    Posteriors of few sources lie furthest out, so their number is uniform in the log.
    """
    shape = (count, len(shares))
    ranks = rng.permuted(np.broadcast_to(np.arange(1, len(shares) + 1), shape), axis=1)
    active = ranks <= (len(shares) + 1) ** rng.random((count, 1))
    # In a row, all the active sources are discounted, or about half of them, or none.
    is_discounted = rng.random(shape) >= rng.choice([0, 0.5, 1], (count, 1))
    row, source = np.nonzero(active & is_discounted)
    a0 = active.astype(float)
    a0[row, source] = (1 - rng.random(len(row))) ** rng.choice([1, 4, 10], count)[row]
    # In half of the rows no source outweighs a chosen one, or a large study would hide the others.
    chosen = shares[ranks.argmin(axis=1)]
    most = np.where(rng.random(count) < 0.5, chosen, 1)
    return a0 * np.minimum(most[:, None] / shares, 1)


def _sets_of(sizes: Array, sources: int, rng: np.random.Generator) -> Array:
    """For each of a column of sizes, an a0 that is 1 for that many random sources, and else 0."""
    return (rng.random((len(sizes), sources)).argsort(axis=1) < sizes).astype(float)


@dataclass(frozen=True)
class Band:
    """Those a0 in a region whose level is at least `lowest`."""

    region: Region
    shares: Array
    lowest: float

    def draw(self, count: int, finder: ModeFinder, rng: np.random.Generator) -> Array:
        """Random a0. A tenth are chosen for far modes, where polynomials are least sure."""
        many = self._draw(_CANDIDATES * count, rng)
        # The a0 with the lowest and the highest mode on each axis, then the next lowest, and so on.
        order = np.argsort(finder.start(many), axis=0)
        ranked = np.hstack([order, order[::-1]])[:count].ravel()
        distinct = ranked[np.sort(np.unique(ranked, return_index=True)[1])]
        extreme = many[distinct[: count // 10]]
        return rng.permutation(np.vstack([extreme, many[: count - len(extreme)]]))

    def few_and_far(self, count: int, finder: ModeFinder, rng: np.random.Generator) -> Array:
        """Random a0 that favour the furthest modes, where polynomials have least to learn from."""
        return self._far(count, self._draw(_CANDIDATES_OF_FEW * count, rng), finder, rng)

    def hardest(self, count: int, finder: ModeFinder, rng: np.random.Generator) -> Array:
        """Every pair of sources, and about `count` small sets whose modes lie far out.

        A bias grows with a0, so most are on corners, which `draw` seldom hits.
        """
        sources = len(self.shares)
        each = np.eye(sources)
        # A row for each ordered pair of different sources.
        first, second = each[np.array(np.nonzero(1 - each))]
        # Between two sources the mode follows a curve, and a bias may lie anywhere along it.
        steps = (np.arange(_RATIOS)[:, None] + rng.random((_RATIOS, len(first)))) / _RATIOS
        uneven = np.concatenate(first + steps[..., None] ** 2 * second)
        sizes = 3 + rng.poisson(1.3, (2 * count, 1))
        sets = _sets_of(sizes, sources, rng)
        sets[: count // 2] *= np.minimum(rng.uniform(0, 2, (count // 2, sources)), 1)
        return np.vstack(
            [
                self._within(np.unique(first + second, axis=0)),
                self._far(count // 3, self._within(uneven), finder, rng),
                self._far(count // 2, self._within(sets), finder, rng),
                self.few_and_far(count // 6, finder, rng),
            ]
        )

    def small_sets(self, count: int, finder: ModeFinder, rng: np.random.Generator) -> Array:
        """About `count` a0 at which only a few sources count, most with modes that lie far out."""
        sizes = rng.integers(2, _LARGEST_SMALL_SET + 1, (_CANDIDATES_OF_FEW * count, 1))
        corners = self._within(_sets_of(sizes, len(self.shares), rng))
        # At a lower level, the same sets have the posteriors that are least like a normal.
        depths = rng.random((len(corners), 1))
        lowered = corners * (self.lowest / (corners @ self.shares))[:, None] ** depths
        lowered = self._within(lowered)
        parts = [
            corners[: count // 8],
            lowered[: count // 8],
            self._far(count // 4, corners, finder, rng),
            self._far(count // 4, lowered, finder, rng),
            self.few_and_far(count // 4, finder, rng),
        ]
        return np.unique(np.vstack(parts), axis=0)

    def _within(self, a0: Array) -> Array:
        a0 = np.maximum(a0, self.region.lower)
        return a0[a0 @ self.shares >= self.lowest]

    def _far(self, count: int, a0: Array, finder: ModeFinder, rng: np.random.Generator) -> Array:
        """Pick some of these a0, favouring far modes that lie between a few sources."""
        a0 = np.unique(a0, axis=0)
        distance = np.linalg.norm(finder.start(a0), axis=1)
        level = a0 @ self.shares
        favour = evenness(a0, self.shares) * distance**4 * np.sqrt(1 + level * len(self.shares))
        chances = (favour + 1e-9) / (favour + 1e-9).sum()
        return rng.choice(a0, min(count, len(a0)), replace=False, p=chances)

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        found = np.empty((0, self.region.sources))
        while len(found) < count:
            a0 = _some_sources(count - len(found) + count // 8, self.shares, rng)
            # Half stay as they are, and half are spread down to the lowest level.
            room = np.minimum(self.lowest / (a0 @ self.shares), 1)
            a0 *= (room ** rng.uniform(-1, 1, len(a0)).clip(min=0))[:, None]
            found = np.vstack([found, self._within(a0)])
        return found[:count]

    @property
    def alone(self) -> Array:
        """Each source by itself, at every level of the diagonal that it can reach."""
        heights = np.minimum(self.diagonal[:, :1] / self.shares, 1)
        a0 = self.region.inside(np.concatenate(heights[..., None] * np.eye(len(self.shares))))
        return a0[a0 @ self.shares >= self.lowest * (1 - 1e-9)]

    @property
    def diagonal(self) -> Array:
        """Equal a0 for all the sources, from the lowest level to 1."""
        lowest = max(self.lowest, self.region.lower.max())
        levels = np.geomspace(lowest, 1, 2 + int(-np.log(lowest) / np.log(_LEVEL_RATIO)))
        return np.outer(levels, self.region.upper)


@dataclass(frozen=True)
class NearZero(Region):
    """The a0 that a blend leaves mostly to its mixture, and the lowest corner of the box."""

    shares: Array = field(kw_only=True)
    lowest: float = field(kw_only=True)  # the level at which the blend begins
    most_terms: ClassVar[int] = 44_000  # a sampler seldom comes here

    @property
    def highest(self) -> float:
        """The highest level, which is the middle of the blend.

        Beyond it, the mixture's share of log C falls faster than its error grows.
        """
        return self.lowest * (1 + BLEND_RATIO) / 2

    @property
    def slack(self) -> float:
        """Less than a whole region's, since terms cost little where a sampler seldom comes.

        That also leaves room for some pair of sources to miss by twice as much as any a0 checked.
        """
        return min(super().slack, 1.2)

    def mixture_share(self, a0: Array) -> Array:
        # Laplace's method is corrected against the diagonal, so errors there count in full.
        is_on_diagonal = np.ptp(a0, axis=1) == 0
        return np.where(is_on_diagonal, 1, 1 - laplace_share(a0 @ self.shares, self.lowest))

    def scatter(self, count: int, smallest: float, rng: np.random.Generator) -> Array:
        a0 = _some_sources(count, self.shares, rng)
        a0 *= np.minimum(self.highest / (a0 @ self.shares), 1)[:, None]
        # The higher the level, the more the sources differ.
        a0 *= (np.minimum(smallest / a0.max(axis=1), 1) ** (rng.random(count) ** 3))[:, None]
        return self.inside(np.where(a0 < smallest / 10, 0, np.maximum(a0, smallest)))

    def checkpoints(self, smallest: float, density: int, rng: np.random.Generator) -> Array:
        alone = np.minimum(self.highest / self.shares, 1)
        depths = np.linspace(0, 1, 1 + 4 * density)[:, None] ** 1.5
        axes = (alone * np.minimum(smallest / alone, 1) ** depths)[..., None] * np.eye(self.sources)
        scattered = self.scatter(170 + 80 * density, smallest, rng)
        return self.inside(np.vstack([self.diagonal(16 * density, smallest), scattered, *axes]))

    def subsets(self, rng: np.random.Generator) -> Array:
        """No further sets of sources are needed, since the posteriors here overlap."""
        return np.empty((0, self.sources))

    def inside(self, a0: Array) -> Array:
        """Move these a0 toward the lowest corner, until their level is at most `highest`."""
        above = np.clip(a0, self.lower, self.upper) - self.lower
        room = max(self.highest - self.lower @ self.shares, 0)
        kept = np.minimum(room / (above @ self.shares + 1e-300), 1)
        return super().inside(self.lower + kept[:, None] * above)
