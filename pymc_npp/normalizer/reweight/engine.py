"""Build a pool of weighted draws, and add to it wherever its error is largest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import number_between, whole_number
from pymc_npp.basics.progress import OnProgress, silent
from pymc_npp.basics.threads import single_blas_thread
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Array
from pymc_npp.normalizer.reweight.block_rungs import BlockRungBuilder
from pymc_npp.normalizer.reweight.blocks import find_block
from pymc_npp.normalizer.reweight.budget import Budget
from pymc_npp.normalizer.reweight.checks import (
    LARGEST_PARETO_K,
    Assessment,
    Checks,
    check_pool,
    tail_indices,
)
from pymc_npp.normalizer.reweight.draws import Estimates, WeightedDraws
from pymc_npp.normalizer.reweight.ladder import Builder, Ladder
from pymc_npp.normalizer.reweight.region import Region
from pymc_npp.normalizer.reweight.rungs import RungBuilder
from pymc_npp.normalizer.reweight.scouting import descend_from_every_mode
from pymc_npp.normalizer.target import Target

_FEWEST_DRAWS, _MOST_DRAWS = 512, 16_384  # from one proposal at a time
_RUNG_DRAWS = 1024  # at each rung of the first walk down, unless a rough pool will do
_MOST_WAITING = 200  # a0 that one round of refinement attends to
_FEW_SOURCES = 4  # with more, neighbouring a0 share a proposal
_LARGEST_GROUP = 24  # of a0 that share one
# Overlaps (Bhattacharyya's) between the targets at two a0.
_NEIGHBOURS = 0.3  # from here, they may share a proposal
_SERVED = 0.7  # from here, the draws for one serve the other


@dataclass(frozen=True)
class Goal:
    """When to stop: the standard error and effective draws wanted, and the budget."""

    tolerance: float
    max_draws: int = DEFAULT_MAX_DRAWS
    least_ess: float = 400
    rung_draws: int = _RUNG_DRAWS

    def __post_init__(self) -> None:
        number_between("tolerance", self.tolerance, 0, np.inf)
        whole_number("max_draws", self.max_draws, minimum=1000)


def default_tolerance(dimension: int, sources: int) -> float:
    """The standard error of log C to aim for. It is looser with more parameters, or sources."""
    smallest = 0.005 if sources == 1 else 0.01
    tolerances = [smallest, 0.011, 0.012, 0.028]
    return round(float(np.interp(dimension, [10, 11, 200, 1000], tolerances)), 4)


def _traced_to_origin(need: Array, own_error: Array) -> Array:
    """Move the need of each a0 whose error is mostly that of C(0) to a0 = 0, the first entry.

    Dividing by C(0) passes its error on to every a0, and only draws at 0 can cut that.
    """
    inherited = own_error <= own_error[0]
    traced = np.where(inherited, 0.0, need)
    traced[0] = need[inherited].max()
    return traced


def _walk_down(target: Target, ladder: Ladder, rng: np.random.Generator) -> Builder:
    """Make the first pool: by a block of effects if there is one and it has one mode."""
    top = ladder.region.upper
    ladder.report(0.02, "finding the mode")
    block = find_block(target, top, rng)
    if block is not None:
        by_block = BlockRungBuilder(target, block, rng)
        guess = by_block.first_proposal(top)
        if guess is not None:
            ladder.descend(by_block, guess)
            return by_block
    jointly = RungBuilder(target, ladder.region.lower, rng)
    descend_from_every_mode(jointly, ladder)
    return jointly


class Explorer:
    """Walks down a region's diagonal at once, and then covers the a0 that it is asked to.

    `anchor` applies what is known about C(0).
    """

    @single_blas_thread()
    def __init__(
        self,
        target: Target,
        region: Region,
        goal: Goal,
        rng: np.random.Generator,
        report: OnProgress = silent,
        anchor: Callable[[WeightedDraws], WeightedDraws] | None = None,
    ) -> None:
        self.region, self.goal, self.report = region, goal, report
        self._anchor = anchor
        self._sums_to_one = anchor is WeightedDraws.calibrated
        self.budget = Budget.for_draws(goal.max_draws)
        count = min(goal.rung_draws, max(_FEWEST_DRAWS, goal.max_draws // 50))
        ladder = Ladder(region, count, self.budget, report)
        self.target = self.budget.metered(target)
        self._builder = _walk_down(self.target, ladder, rng)
        self._ladder = np.unique([rung.a0 for rung in self._builder.rungs], axis=0)
        self._latest: Assessment | None = None

    @property
    def is_regular(self) -> bool:
        """Whether the walk met one mode, which proposals covered with no help from chains."""
        return self._builder.search.modes == 1 and not self._builder.search.rhats

    def change_goal(self, **changes: Any) -> None:
        """Change fields of the goal. The a0 covered so far are no longer held to it."""
        self.goal = replace(self.goal, **changes)
        self._latest = None

    def along_ladder(self, per_rung: int) -> Array:
        """Values of a0 that are close together wherever the target changes quickly."""
        shares = np.arange(per_rung)[:, None, None] / per_rung
        between = self._ladder[1:] + shares * (self._ladder[:-1] - self._ladder[1:])
        levels = np.vstack([self._ladder, *between])
        return levels[levels.max(axis=1) >= min(self.region.resolution, levels.max())]

    @single_blas_thread()
    def cover(
        self, a0: Array, mixture_share: Callable[[Array], Array] | None = None
    ) -> WeightedDraws:
        """Meet the goal at these a0, and still at those covered before, as the budget allows.

        `mixture_share` gives the part of the error at each a0 that counts.
        """
        known = np.empty((0, a0.shape[1])) if self._latest is None else self._latest.a0
        a0 = np.unique(np.vstack([known, a0]), axis=0)
        if self._latest is not None and len(a0) == len(known):
            return self._latest.draws
        watched = np.arange(len(a0))
        while True:
            found = self._latest = self._assess(a0[watched], mixture_share)
            need = self._need(found)
            error = found.estimates.stderr.max()
            self.report(0.65 + 0.3 / max(1.0, need.max()), f"error {error:.2g}")
            if need.max() > 1 and self._remaining() >= _FEWEST_DRAWS:
                self._refine(found, need)
                # More draws seldom spoil an a0 that is well served, so it waits for the last look.
                # The first a0 is always watched, since it may be the origin.
                watched = np.union1d(watched[need > 0.7], [0])
            elif len(watched) < len(a0):
                watched = np.arange(len(a0))
            else:
                return found.draws

    def check(self, least: float = 0) -> Checks:
        """Judge the draws that `cover` last returned, leaving out a0 between 0 and `least`."""
        if self._latest is None:
            self.cover(self.region.upper[None])
        assert self._latest is not None
        found = self._latest
        largest = found.a0.max(axis=1)
        kept = ~((largest > 0) & (largest < least))
        if kept.any():
            found = found._replace(
                a0=found.a0[kept],
                estimates=Estimates(*(column[kept] for column in found.estimates)),
                pareto_k=found.pareto_k[kept],
            )
        checks = check_pool(self._builder, found, self.goal.tolerance, self._sums_to_one)
        return Checks({**checks.figures, "evaluations": self.budget.spent}, checks.findings)

    def _remaining(self) -> int:
        return 0 if self.budget.is_spent else self.goal.max_draws - self._builder.size

    def _assess(self, a0: Array, mixture_share: Callable[[Array], Array] | None) -> Assessment:
        raw = self._builder.solve()
        draws = self._anchor(raw) if self._anchor else raw
        estimates = draws.estimate(a0)
        if mixture_share:
            estimates = estimates._replace(errors=estimates.errors * mixture_share(a0)[:, None])
        return Assessment(raw, draws, a0, estimates, tail_indices(draws, a0, estimates))

    def _need(self, found: Assessment) -> Array:
        """How many times the present draws each a0 needs."""
        need = (found.estimates.stderr / self.goal.tolerance) ** 2
        if self._anchor and not self._sums_to_one:
            need = _traced_to_origin(need, found.raw.estimate(found.a0).stderr)
        need = np.maximum(need, self.goal.least_ess / found.estimates.ess)
        return np.where(found.pareto_k > LARGEST_PARETO_K, need.clip(min=2), need)

    def _refine(self, found: Assessment, need: Array) -> None:
        """Add draws at the neediest a0, then at the neediest that those do not help, and so on."""
        waiting = np.argsort(-need)[: min(_MOST_WAITING, int((need > 1).sum()))]
        overlap = found.draws.overlaps(found.a0[waiting], self._builder.rng)
        # Ask for a little more than is lacking, but at most four times what an a0 has.
        growth = np.minimum(need - 0.5, 4)
        wanted = (np.maximum(found.estimates.ess, 600) * growth)[waiting]
        helped = np.zeros(len(waiting), dtype=bool)
        for position in range(len(waiting)):
            if helped[position] or self._remaining() < _FEWEST_DRAWS:
                continue
            group = np.array([position])
            if self.region.sources > _FEW_SOURCES and self._builder.serves_groups:
                # Many sources have too many posteriors for a proposal each.
                group = np.flatnonzero(~helped & (overlap[position] > _NEIGHBOURS))[:_LARGEST_GROUP]
            count = wanted[position] / np.mean(overlap[position, group] ** 2)
            count = np.clip(count, _FEWEST_DRAWS, min(_MOST_DRAWS, self._remaining()))
            power_of_two = 2 ** int(np.log2(count))
            self._builder.improve(found.a0[waiting[group]], power_of_two, found.draws)
            helped |= (overlap[group] > _SERVED).any(axis=0)
