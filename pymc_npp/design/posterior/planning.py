"""Learn from pilot trials where to start each trial's fit, and what kind of proposal serves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.posterior.factor import Factor
from pymc_npp.design.posterior.importance import Posterior, draw_points
from pymc_npp.design.posterior.inference import GOOD_EFFICIENCY, Plan
from pymc_npp.design.posterior.judging import ESTIMATE_ERROR
from pymc_npp.design.posterior.laplace import Normals, first_guess, fit, newton
from pymc_npp.design.posterior.problem import Problem
from pymc_npp.design.posterior.records import Route

PILOT_TRIALS = 8
_PILOT_POINTS, _FIRST_STEPS = 1024, 100
_SLACK, _NEARLY = 3.0, 0.96
# The first sample costs about this many array entries, unless the model is large.
_FIRST_WORK, _WORK_OF_A_POINT, _FIRST_SIZES = 300_000, 60, (64, 4096)
# A grid on a pivot costs time, so it must make a poor proposal this many times better.
_POOR_EFFICIENCY, _HOPELESS, _LEAST_GAIN = 0.4, 0.02, 1.5


def make_plan(
    pilots: Sequence[Problem],
    factors: Sequence[Factor],
    pivots: Array,
    interval: float,
    rng: np.random.Generator,
) -> Plan:
    """The first of the factors guides the plan. `pivots` may make a funnel."""
    own = factors[0].parts[0]
    starts = pilots[0].starts(own.typical, rng)[[0, 1, -1]]
    for a0 in (p.nodes[0] for each in factors for p in each.parts if len(p.nodes) == 1):
        if not a0.all() and all(pilot.is_improper(starts[0], a0) for pilot in pilots[:2]):
            raise ValueError(
                "Without borrowing the posterior is improper: the current data leave a flat prior "
                "without bounds. Keep every a0 above 0, or use a proper prior."
            )
    first = _highest(newton(pilots[0], own, first_guess(starts, own.typical), _FIRST_STEPS))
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

    df = usual_df = 6.0 + 2 * dimension
    found = sampled(fits, df)
    history = np.hstack([each.points.log_likelihood[:, each.resample(16, rng)] for each in found])
    factors = [each.focused(history, rng) for each in factors]
    own = factors[0].parts[0]
    best = efficiency(found)
    if best < GOOD_EFFICIENCY and (heavier := efficiency(sampled(fits, df / 3))) > best:
        best, df = heavier, df / 3
    # Scales come last among the pivots' hints, and are the likeliest cause of a funnel.
    for pivot in pivots[::-1].tolist() if dimension > 1 else ():
        if best > _POOR_EFFICIENCY:
            break
        origin = first.means if best > _HOPELESS else starts
        start = fit(pilots[0], own, first_guess(origin, own.typical, pivot))
        if efficiency(sampled([start], usual_df)) > _LEAST_GAIN * best:
            nested = [fit(pilot, own, start) for pilot in pilots]
            if (gained := efficiency(sampled(nested, usual_df))) > _LEAST_GAIN * best:
                best, fits, df = gained, nested, usual_df

    # One Newton step often does nearly as well as several.
    start, slack = _typical(fits), 1.0
    if best > GOOD_EFFICIENCY and start.pivot is None:
        rough = [fit(pilot, own, start, _SLACK) for pilot in pilots]
        slack = _SLACK if efficiency(sampled(rough, df)) > _NEARLY * best else 1.0
    work = pilots[0].work(first.means[0]) + _WORK_OF_A_POINT
    fewest = _FIRST_SIZES[0] * np.sqrt(max(0.05 / (1 - interval), 1))
    fewest *= 1 if start.pivot is None else 4  # since the fit costs more than the points
    # The first axis alone costs a tenth of the efficiency, and no error.
    needed = (1 / best - 1.1) / ESTIMATE_ERROR**2
    size = np.clip(max(_FIRST_WORK / work, needed), fewest, max(_FIRST_SIZES[1], fewest))
    return Plan(start, factors, 2 ** round(np.log2(size)), df, slack, best)


def _highest(found: Normals) -> Normals:
    best = [int(np.nan_to_num(found.log_masses, nan=-np.inf).argmax())]
    return Normals(found.means[best], found.factors[best], found.a0, found.log_masses[best])


def _typical(fits: Sequence[Normals]) -> Normals:
    """The fit of middling volume, moved to the median of all."""
    volumes = [np.linalg.slogdet(each.central_factor.T @ each.central_factor)[1] for each in fits]
    middle = fits[int(np.argsort(volumes)[len(fits) // 2])]
    if middle.pivot is not None:
        return middle
    return replace(middle, means=np.median([each.means for each in fits], axis=0))
