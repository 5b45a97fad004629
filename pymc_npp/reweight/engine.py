"""Build a pool of weighted draws, and add to it wherever its error is largest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_npp.common import Array, number_between, whole_number
from pymc_npp.progress import OnProgress, silent
from pymc_npp.reading.target import Target
from pymc_npp.reweight.checks import LARGEST_PARETO_K, Checks, check_pool, tail_indices
from pymc_npp.reweight.ladder import descend_from_every_mode
from pymc_npp.reweight.pool import WeightedDraws
from pymc_npp.reweight.refine import FEWEST_DRAWS, refine
from pymc_npp.reweight.region import Region
from pymc_npp.reweight.rungs import RungBuilder
from pymc_npp.threads import single_blas_thread

DEFAULT_MAX_DRAWS = 500_000


@dataclass(frozen=True)
class Goal:
    """When to stop: the standard error and effective draws wanted, and the budget."""

    tolerance: float
    max_draws: int = DEFAULT_MAX_DRAWS
    least_ess: float = 400

    def __post_init__(self) -> None:
        number_between("tolerance", self.tolerance, 0, np.inf)
        whole_number("max_draws", self.max_draws, minimum=1000)


def default_tolerance(dimension: int, sources: int) -> float:
    smallest = 0.004 if sources == 1 else 0.01
    return round(float(np.interp(dimension, [10, 25], [smallest, 0.015])), 4)


def _traced_to_origin(need: Array, own_error: Array) -> Array:
    """Dividing by C(0), the first entry, passes its error on. Only draws there can cut that."""
    inherited = own_error <= own_error[0]
    traced = np.where(inherited, 0.0, need)
    traced[0] = need[inherited].max()
    return traced


class Explorer:
    """Walks down a region's diagonal at once, and then covers the a0 that it is asked to.

    `anchor` applies what is known about C(0), and `sums_to_one` says that the base is a
    normalized density.
    """

    @single_blas_thread()
    def __init__(
        self,
        target: Target,
        region: Region,
        goal: Goal,
        rng: np.random.Generator,
        *,
        anchor: Callable[[WeightedDraws], WeightedDraws] | None = None,
        sums_to_one: bool = False,
        report: OnProgress = silent,
    ) -> None:
        self.region = region
        self._goal, self._anchor, self._sums_to_one, self._report = (
            goal,
            anchor,
            sums_to_one,
            report,
        )
        self._builder = RungBuilder(target, region.sources, rng)
        self._checkpoints = np.empty((0, region.sources))
        count = min(1024, max(FEWEST_DRAWS, goal.max_draws // 50))
        self._search = descend_from_every_mode(
            self._builder, region.lower, region.upper, count, report
        )

    @single_blas_thread()
    def cover(self, a0: Array) -> WeightedDraws:
        """Meet the goal at these a0, and still at those covered before, as the budget allows."""
        builder, goal = self._builder, self._goal
        a0 = self._checkpoints = np.unique(np.vstack([self._checkpoints, a0]), axis=0)
        while True:
            raw = builder.pool.solve()
            draws = self._anchor(raw) if self._anchor else raw
            estimates = draws.estimate(a0)
            # How many times the present draws each a0 needs.
            need = (estimates.stderr / goal.tolerance) ** 2
            if self._anchor and not self._sums_to_one:
                need = _traced_to_origin(need, raw.estimate(a0).stderr)
            need = np.maximum(need, goal.least_ess / estimates.ess)
            heavy = tail_indices(draws, a0, estimates.ess) > LARGEST_PARETO_K
            need[heavy] = need[heavy].clip(min=2)
            self._report(
                0.65 + 0.3 / max(1.0, need.max()),
                f"error {estimates.stderr.max():.2g}, aiming at {goal.tolerance:.2g}",
            )
            if need.max() <= 1 or builder.pool.size + FEWEST_DRAWS > goal.max_draws:
                self._latest = raw, draws, a0, estimates
                return draws
            refine(builder, draws, a0, estimates.ess, need, goal.max_draws, self._search[0])

    def check(self) -> Checks:
        """Judge the draws that `cover` last returned."""
        if not len(self._checkpoints):
            self.cover(self.region.upper[None])
        return check_pool(
            self._builder, *self._latest, self._goal.tolerance, self._sums_to_one, *self._search
        )
