"""Learn from pilot trials where to start each trial's fit, and what kind of proposal serves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.posterior.discounting import Discounting
from pymc_npp.design.posterior.importance import Posterior, draw_points
from pymc_npp.design.posterior.inference import Plan
from pymc_npp.design.posterior.laplace import Normals, fit, newton
from pymc_npp.design.posterior.problem import Problem
from pymc_npp.design.posterior.records import Route

PILOT_TRIALS = 8
_PILOT_POINTS, _PILOTS_FOR_A_PIVOT, _FIRST_STEPS = 1024, 3, 200
# The first sample costs about this many array entries, unless the model is large.
_SLACK, _NEARLY = 3.0, 0.96
_FIRST_WORK, _WORK_OF_A_POINT, _FIRST_SIZES = 300_000, 60, (64, 4096)
# A grid on a pivot costs time, so it must make a poor proposal this many times better.
_GOOD_EFFICIENCY, _LEAST_GAIN, _HOPELESS = 0.6, 1.3, 0.02


def make_plan(
    pilots: Sequence[Problem],
    discountings: Sequence[Discounting],
    pivots: Array,
    interval: float,
    rng: np.random.Generator,
) -> Plan:
    """The first of the discountings guides the plan. `pivots` may make a funnel."""
    own = discountings[0]
    first = _first_fit(pilots[0], own, rng)
    fits = [fit(pilot, own, first) for pilot in pilots]
    dimension = first.means.shape[1]

    def sampled(fits: Sequence[Normals], df: float) -> list[Posterior]:
        return [
            Posterior(draw_points(pilot, each, _PILOT_POINTS, 1, df, Route.POOL, rng), own, rng)
            for pilot, each in zip(pilots, fits, strict=False)
        ]

    def efficiency(found: Sequence[Posterior]) -> float:
        """Costs add up, so the mean is harmonic."""
        return float(1 / np.mean([1 / max(each.efficiency, _HOPELESS / 2) for each in found]))

    df = 6.0 + 2 * dimension
    found = sampled(fits, df)
    history = np.hstack([each.points.log_likelihood[:, each.resample(16, rng)] for each in found])
    discountings = [each.focused(history, rng) for each in discountings]
    own = discountings[0]
    best = efficiency(sampled(fits, df))
    if best < _GOOD_EFFICIENCY and (heavier := efficiency(sampled(fits, df / 3))) > best:
        best, df = heavier, df / 3
    plain, bar = fits, best * _LEAST_GAIN
    for pivot in pivots.tolist() if best < _GOOD_EFFICIENCY and dimension > 1 else ():
        start = fit(pilots[0], own, plain[0].sliced(pivot))
        nested = [fit(pilot, own, start) for pilot in pilots[:_PILOTS_FOR_A_PIVOT]]
        if (gained := efficiency(sampled(nested, 6.0 + 2 * dimension))) > bar:
            best = bar = gained
            fits, df = nested, 6.0 + 2 * dimension

    # One Newton step often does nearly as well as several.
    start, slack = _typical(fits), 1.0
    if best > _GOOD_EFFICIENCY:
        rough = [fit(pilot, own, start, _SLACK) for pilot in pilots]
        slack = _SLACK if efficiency(sampled(rough, df)) > _NEARLY * best else 1.0
    work = pilots[0].work(first.means[0]) + _WORK_OF_A_POINT
    fewest = _FIRST_SIZES[0] * np.sqrt(max(0.05 / (1 - interval), 1))
    fewest = max(fewest, 500 / max(best, 0.25) * (best < _GOOD_EFFICIENCY))
    size = 2 ** round(np.log2(np.clip(_FIRST_WORK / work, fewest, max(_FIRST_SIZES[1], fewest))))
    return Plan(start, discountings, size, df, slack, best > _HOPELESS)


def _first_fit(problem: Problem, discounting: Discounting, rng: np.random.Generator) -> Normals:
    starts = problem.starts(discounting.typical, rng)[[0, 1, -1]]
    factors = np.tile(0.1 * np.eye(starts.shape[1]), (len(starts), 1, 1))
    start = Normals(starts, factors, discounting.typical, np.zeros(len(starts)))
    found = newton(problem, discounting, start, _FIRST_STEPS)
    best = [int(np.nan_to_num(found.log_masses, nan=-np.inf).argmax())]
    return Normals(found.means[best], found.factors[best], found.a0, found.log_masses[best])


def _typical(fits: Sequence[Normals]) -> Normals:
    """The fit of middling volume, moved to the median of all."""
    volumes = [np.linalg.slogdet(each.central_factor.T @ each.central_factor)[1] for each in fits]
    middle = fits[int(np.argsort(volumes)[len(fits) // 2])]
    if middle.pivot is not None:
        return middle
    return replace(middle, means=np.median([each.means for each in fits], axis=0))
