"""Learn from pilot trials where to start each trial's fit, and what kind of proposal serves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.batch import Batch
from pymc_npp.design.posterior.conflict import for_pilots, typical_history
from pymc_npp.design.posterior.factor import Factor, GrowingFactor
from pymc_npp.design.posterior.importance import Posterior, draw_points
from pymc_npp.design.posterior.inference import GOOD_EFFICIENCY, Plan
from pymc_npp.design.posterior.judging import ESTIMATE_ERROR
from pymc_npp.design.posterior.laplace import Normals, first_guess, fit, newton
from pymc_npp.design.posterior.modes import fit_modes, plan_search
from pymc_npp.design.posterior.problem import Problem
from pymc_npp.design.posterior.skew import count_skewed

PILOT_TRIALS = 8
_PILOT_POINTS = 1024  # on which a proposal is tried
_ROUNDED_POINTS = 16  # of each pilot, at which single precision is tried
_TYPICAL_POINTS = 16  # of each pilot, whose historical log likelihoods focus the nodes of a0
_FIRST_STEPS = 100  # of Newton's method, from the first guess
# A fit with this much slack is used if it keeps this share of the efficiency.
_SLACK, _EFFICIENCY_KEPT = 3.0, 0.96
# The first sample costs about this many array entries, unless the model is large.
_FIRST_WORK = 40_000
_WORK_OF_A_POINT = 200  # beside the model's own
_FEWEST_FIRST, _MOST_FIRST = 64, 4096  # points
_FEWEST_AT_A_MODE = 256
_POOR_EFFICIENCY, _HOPELESS_EFFICIENCY = 0.4, 0.02
# A grid on a pivot costs time, so it must make a poor proposal this many times better.
_LEAST_GAIN = 1.5
_LEAST_GAIN_BY_SKEW = 1.03


class ImproperError(ValueError):
    """The trial has no posterior without its history."""


def make_plan(
    problem: Problem,
    factors: Sequence[Factor],
    pivots: Array,
    interval: float,
    rng: np.random.Generator,
) -> Plan:
    """The problem's trials are the pilots. They are analysed under the first factor.

    `pivots` are the coordinates that may make a funnel, with the scales last.
    """
    own = factors[0].parts[0]
    pilots = np.arange(problem.count)
    starts = problem.starts(0, own.typical, rng)[[0, 1, -1]]
    dimension = starts.shape[1]
    _require_proper(problem, factors, starts[0])
    first = newton(problem, own, first_guess(starts, own.typical), _FIRST_STEPS).highest()
    fits = fit(problem, own, first.repeated(pilots))

    near = fits.factors[:, 0] @ rng.normal(size=(dimension, _ROUNDED_POINTS)) + fits.means.mT
    single = problem.suits_single(pilots, near)
    problem = problem.using(single)
    batch = Batch(problem, [rng.bytes(16) for _ in pilots])

    df = usual_df = 6.0 + 2 * dimension
    factors = [
        for_pilots(batch, each, fits, df, rng) if isinstance(each, GrowingFactor) else each
        for each in factors
    ]
    if isinstance(own, GrowingFactor):
        own = factors[0]
        fits = fit(problem, own, fits)
    found = _pilot_sample(batch, fits, df, own)
    best = _mean_efficiency(found)
    history = np.hstack(list(typical_history(found, _TYPICAL_POINTS, rng.random(len(pilots)))))
    factors = [
        each if isinstance(each, GrowingFactor) else each.focused(history, rng) for each in factors
    ]
    own = factors[0].parts[0]

    def efficiency(fits: Normals, df: float) -> float:
        return _mean_efficiency(_pilot_sample(batch, fits, df, own))

    if best < GOOD_EFFICIENCY:
        with_heavier_tails = efficiency(fits, df / 3)
        if with_heavier_tails > best:
            best, df = with_heavier_tails, df / 3
    # Scales are the likeliest cause of a funnel, so they are tried first.
    for pivot in pivots[::-1].tolist():
        if dimension == 1 or best > _POOR_EFFICIENCY:
            break
        origin = first.means[0] if best > _HOPELESS_EFFICIENCY else starts
        start = fit(problem, own, first_guess(origin, own.typical, pivot))
        if efficiency(start, usual_df) > _LEAST_GAIN * best:
            nested = fit(problem, own, start.repeated(pilots))
            with_pivot = efficiency(nested, usual_df)
            if with_pivot > _LEAST_GAIN * best:
                best, fits, df = with_pivot, nested, usual_df
    if fits.pivot is not None and not single:
        # A normal fit to a funnel has points so far out that their rounding says nothing.
        points = draw_points(batch, fits, _ROUNDED_POINTS, 1, df).values
        single = problem.suits_single(pilots, points)

    if fits.pivot is None and (skewed := count_skewed(problem, fits)):
        with_skew = efficiency(replace(fits, skewed=skewed), usual_df)
        if with_skew > _LEAST_GAIN_BY_SKEW * best:
            best, fits, df = with_skew, replace(fits, skewed=skewed), usual_df

    start = _typical(fits)
    slack = 1.0
    if best > GOOD_EFFICIENCY and start.pivot is None:
        # One Newton step often does nearly as well as several.
        rough = fit(problem, own, start.repeated(pilots), _SLACK)
        if efficiency(rough, df) > _EFFICIENCY_KEPT * best:
            slack = _SLACK
    size = _first_size(problem.work(starts[0]), best, interval, has_pivot=start.pivot is not None)
    plan = Plan(start, factors, size, df, slack, best, single)

    # The search has a stream of its own, so a design with one mode draws as it would without it.
    [stream] = rng.spawn(1)
    double = problem.using(single=False)
    search = plan_search(double, factors, fits, stream)
    scale = int(pivots[-1]) if dimension > 1 and len(pivots) else None
    may_hide_modes = best < _POOR_EFFICIENCY or fits.pivot is not None
    if search is None and may_hide_modes and scale not in (None, fits.pivot):
        # These fits may lie down the neck of a funnel, or hold the parameter that has the modes.
        held = first_guess(starts, own.typical, scale).repeated(pilots)
        search = plan_search(double, factors, newton(double, own, held), stream)
    if search is None:
        return plan
    best = efficiency(fit_modes(double, own, search, pilots)[0], usual_df / 2)
    if best < _HOPELESS_EFFICIENCY:
        raise ValueError(
            "The posterior has separate modes, which are too far from normal to be weighed. Try "
            "non-centred random effects, ordered mixture components or tighter priors."
        )
    size = max(plan.size, _FEWEST_AT_A_MODE)
    return replace(plan, size=size, df=usual_df / 2, efficiency=best, single=False, search=search)


def _require_proper(problem: Problem, factors: Sequence[Factor], point: Array) -> None:
    """Refuse a fixed a0 that leaves out a source, if that makes the first two pilots improper."""
    fixed = [part.nodes[0] for each in factors for part in each.parts if len(part.nodes) == 1]
    pilots = range(min(problem.count, 2))
    for a0 in fixed:
        leaves_out = not (a0.size and a0.all())
        if leaves_out and all(problem.is_improper(pilot, point, a0) for pilot in pilots):
            raise ImproperError(
                "Without borrowing the posterior is improper: the current data leave a flat prior "
                "without bounds. Keep every a0 above 0, or use a proper prior."
            )


def _pilot_sample(batch: Batch, fits: Normals, df: float, factor: Factor) -> Posterior:
    return Posterior(batch, draw_points(batch, fits, _PILOT_POINTS, 1, df), factor)


def _mean_efficiency(posterior: Posterior) -> float:
    """The harmonic mean, since a trial's cost is the inverse of its efficiency."""
    return float(1 / np.mean(1 / np.fmax(posterior.efficiency, _HOPELESS_EFFICIENCY / 2)))


def _first_size(work: int, efficiency: float, interval: float, has_pivot: bool) -> int:
    """The points of a trial's first sample, as a power of two. Each costs the model `work`."""
    # An interval wider than 95% has its ends further out in the tails.
    fewest = _FEWEST_FIRST * np.sqrt(max(0.05 / (1 - interval), 1))
    if has_pivot:
        fewest *= 4  # since the fit costs more than the points
    affordable = _FIRST_WORK / (work + _WORK_OF_A_POINT)
    # The first axis alone costs a tenth of the efficiency, and no error.
    needed = (1 / efficiency - 1.1) / ESTIMATE_ERROR**2
    size = np.clip(max(affordable, needed), fewest, max(_MOST_FIRST, fewest))
    return int(2 ** round(np.log2(size)))


def _typical(fits: Normals) -> Normals:
    """The fit of middling volume, moved to the median of all."""
    volumes = np.linalg.slogdet(fits.central_factor.mT @ fits.central_factor)[1]
    middle = fits.take([np.argsort(volumes)[len(volumes) // 2]])
    if middle.pivot is not None:
        return middle
    return replace(middle, means=np.median(fits.means, axis=0, keepdims=True))
