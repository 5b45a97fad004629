"""Build a pool of weighted draws, and add to it wherever its error is largest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_npp.common import Array, number_between, whole_number
from pymc_npp.progress import Report, silent
from pymc_npp.reweight.checks import LARGEST_PARETO_K, Checks, check_pool, tail_indices
from pymc_npp.reweight.ladder import descend_from_every_mode
from pymc_npp.reweight.pool import Estimates, WeightedDraws
from pymc_npp.reweight.proposal import Proposal, fit_proposal, flattened
from pymc_npp.reweight.region import Region
from pymc_npp.reweight.rungs import RungBuilder
from pymc_npp.target import Target

DEFAULT_MAX_DRAWS = 500_000
_FEWEST_DRAWS, _MOST_DRAWS = 512, 16_384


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
    return round(float(np.interp(dimension, [10, 25], [smallest, 0.025])), 4)


@dataclass(frozen=True)
class Exploration:
    draws: WeightedDraws
    checks: Checks


def explore(
    target: Target,
    region: Region,
    goal: Goal,
    rng: np.random.Generator,
    *,
    anchor: Callable[[WeightedDraws], WeightedDraws] | None = None,
    sums_to_one: bool = False,
    also_at: Array | None = None,
    report: Report = silent,
) -> Exploration:
    """Cover the region with weighted draws.

    `anchor` applies what is known about C(0), `sums_to_one` says that the base is a normalized
    density, and `also_at` adds a0 values at which the goal must be met.
    """
    builder = RungBuilder(target, region.sources, rng)
    first_count = min(1024, max(_FEWEST_DRAWS, goal.max_draws // 50))
    modes, rhat = descend_from_every_mode(builder, region.lower, region.upper, first_count, report)
    checkpoints = region.checkpoints(region.resolution, 1, rng)
    if also_at is not None:
        checkpoints = np.unique(np.vstack([checkpoints, also_at]), axis=0)

    while True:
        raw = builder.pool.solve()
        draws = anchor(raw) if anchor else raw
        estimates = draws.estimate(checkpoints)
        # How many times the present draws each a0 needs.
        need = np.maximum((estimates.stderr / goal.tolerance) ** 2, goal.least_ess / estimates.ess)
        tails = tail_indices(draws, checkpoints, estimates.ess)
        need[tails > LARGEST_PARETO_K] = need[tails > LARGEST_PARETO_K].clip(min=2)
        report(
            0.65 + 0.3 / max(1.0, need.max()),
            f"error {estimates.stderr.max():.2g}, aiming at {goal.tolerance:.2g}",
        )
        if need.max() <= 1 or builder.pool.size + _FEWEST_DRAWS > goal.max_draws:
            break
        _refine(builder, draws, checkpoints, estimates, need, goal.max_draws)

    checks = check_pool(
        builder, raw, draws, checkpoints, estimates, goal.tolerance, sums_to_one, modes, rhat
    )
    return Exploration(draws, checks)


def _refine(
    builder: RungBuilder,
    draws: WeightedDraws,
    checkpoints: Array,
    estimates: Estimates,
    need: Array,
    max_draws: int,
) -> None:
    """Add a rung at the neediest a0, then at the neediest that it does not help, and so on."""
    waiting = np.flatnonzero(need > 1)
    waiting = waiting[np.argsort(-need[waiting])][:200]
    roots = np.sqrt([draws.weights_at(a0) for a0 in checkpoints[waiting]], dtype=np.float32)
    overlap = roots @ roots.T
    helped = np.zeros(len(waiting), dtype=bool)
    for position, index in enumerate(waiting):
        remaining = max_draws - builder.pool.size
        if helped[position] or remaining < _FEWEST_DRAWS:
            continue
        helped |= overlap[position] > 0.7
        wanted = max(estimates.ess[index], 600) * min(need[index] - 0.5, 2.5) / 1.5
        count = 2 ** int(np.log2(np.clip(wanted, _FEWEST_DRAWS, min(_MOST_DRAWS, remaining))))
        a0 = checkpoints[index]
        builder.add(a0, _first_guess(builder, draws, a0), count)


def _first_guess(builder: RungBuilder, draws: WeightedDraws, a0: Array) -> Proposal:
    """Fit the pool's own view of the target, or else take the nearest rung's proposal."""
    size = 1000 + 30 * builder.target.dimension
    weights = flattened(draws.log_weights_at(a0), 10 * builder.target.dimension)
    points = draws.points[builder.rng.choice(len(weights), size=size, p=weights)]
    try:
        return fit_proposal(points, np.full(size, 1 / size), None, builder.target.pivots)[0]
    except np.linalg.LinAlgError:
        distances = [np.abs(np.log((r.a0 + 1e-9) / (a0 + 1e-9))).sum() for r in builder.rungs]
        return builder.rungs[int(np.argmin(distances))].proposal
