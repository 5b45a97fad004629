"""Learn from pilot trials where to start each trial's fit, and what kind of proposal serves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.batch import Batch
from pymc_npp.design.posterior.factor import Factor
from pymc_npp.design.posterior.importance import Posterior, draw_points
from pymc_npp.design.posterior.inference import GOOD_EFFICIENCY, Plan
from pymc_npp.design.posterior.judging import ESTIMATE_ERROR
from pymc_npp.design.posterior.laplace import Normals, first_guess, fit, newton
from pymc_npp.design.posterior.modes import fit_modes, plan_search
from pymc_npp.design.posterior.problem import Problem

PILOT_TRIALS = 8
_PILOT_POINTS, _ROUNDED_POINTS, _FIRST_STEPS = 1024, 16, 100
_SLACK, _NEARLY = 3.0, 0.96
# The first sample costs about this many array entries, unless the model is large.
_FIRST_WORK, _WORK_OF_A_POINT, _FIRST_SIZES = 40_000, 200, (64, 4096)
_FEWEST_AT_A_MODE = 256
# A grid on a pivot costs time, so it must make a poor proposal this many times better.
_POOR_EFFICIENCY, _HOPELESS, _LEAST_GAIN = 0.4, 0.02, 1.5


def make_plan(
    problem: Problem,
    factors: Sequence[Factor],
    pivots: Array,
    interval: float,
    rng: np.random.Generator,
) -> Plan:
    """Its trials are the pilots, and the first factor guides. `pivots` may make a funnel."""
    own, pilots = factors[0].parts[0], np.arange(problem.count)
    starts = problem.starts(0, own.typical, rng)[[0, 1, -1]]
    for a0 in (p.nodes[0] for each in factors for p in each.parts if len(p.nodes) == 1):
        if not a0.all() and all(problem.is_improper(k, starts[0], a0) for k in pilots[:2].tolist()):
            raise ValueError(
                "Without borrowing the posterior is improper: the current data leave a flat prior "
                "without bounds. Keep every a0 above 0, or use a proper prior."
            )
    first = newton(problem, own, first_guess(starts, own.typical), _FIRST_STEPS).highest()
    fits, dimension = fit(problem, own, first.repeated(pilots)), starts.shape[1]
    near = fits.factors[:, 0] @ rng.normal(size=(dimension, _ROUNDED_POINTS)) + fits.means.mT
    problem = problem.using(single := problem.suits_single(pilots, near))
    batch = Batch(problem, [rng.bytes(16) for _ in pilots])

    def sampled(fits: Normals, df: float) -> Posterior:
        return Posterior(batch, draw_points(batch, fits, _PILOT_POINTS, 1, df), own)

    def efficiency(found: Posterior) -> float:
        """Costs add up, so the mean is harmonic."""
        return float(1 / np.mean(1 / np.fmax(found.efficiency, _HOPELESS / 2)))

    df = usual_df = 6.0 + 2 * dimension
    found = sampled(fits, df)
    pairs = zip(found.points.log_likelihood, found.weights, strict=True)
    history = np.hstack([each[:, systematic(weights, 16, rng.random())] for each, weights in pairs])
    factors = [each.focused(history, rng) for each in factors]
    own, best = factors[0].parts[0], efficiency(found)
    if best < GOOD_EFFICIENCY and (heavier := efficiency(sampled(fits, df / 3))) > best:
        best, df = heavier, df / 3
    # Scales come last among the pivots' hints, and are the likeliest cause of a funnel.
    for pivot in pivots[::-1].tolist() if dimension > 1 else ():
        if best > _POOR_EFFICIENCY:
            break
        origin = first.means[0] if best > _HOPELESS else starts
        start = fit(problem, own, first_guess(origin, own.typical, pivot))
        if efficiency(sampled(start, usual_df)) > _LEAST_GAIN * best:
            nested = fit(problem, own, start.repeated(pilots))
            if (gained := efficiency(sampled(nested, usual_df))) > _LEAST_GAIN * best:
                best, fits, df = gained, nested, usual_df

    # One Newton step often does nearly as well as several.
    start, slack = _typical(fits), 1.0
    if best > GOOD_EFFICIENCY and start.pivot is None:
        rough = fit(problem, own, start.repeated(pilots), _SLACK)
        slack = _SLACK if efficiency(sampled(rough, df)) > _NEARLY * best else 1.0
    work = problem.work(starts[0]) + _WORK_OF_A_POINT
    fewest = _FIRST_SIZES[0] * np.sqrt(max(0.05 / (1 - interval), 1))
    fewest *= 1 if start.pivot is None else 4  # since the fit costs more than the points
    # The first axis alone costs a tenth of the efficiency, and no error.
    needed = (1 / best - 1.1) / ESTIMATE_ERROR**2
    size = np.clip(max(_FIRST_WORK / work, needed), fewest, max(_FIRST_SIZES[1], fewest))
    plan = Plan(start, factors, 2 ** round(np.log2(size)), df, slack, best, single)

    # The search has a stream of its own, so a design with one mode draws as it would without it.
    [stream], double = rng.spawn(1), problem.using(single=False)
    search = plan_search(double, factors, fits, stream)
    scale = int(pivots[-1]) if dimension > 1 and len(pivots) else None
    may_hide_modes = best < _POOR_EFFICIENCY or fits.pivot is not None
    if search is None and may_hide_modes and scale not in (None, fits.pivot):
        # These fits may lie down the neck of a funnel, or hold the parameter that has the modes.
        held = first_guess(starts, own.typical, scale).repeated(pilots)
        search = plan_search(double, factors, newton(double, own, held), stream)
    if search is None:
        return plan
    best = efficiency(sampled(fit_modes(double, own, search, pilots)[0], usual_df / 2))
    if best < _HOPELESS:
        raise ValueError(
            "The posterior has separate modes, which are too far from normal to be weighed. Try "
            "non-centred random effects, ordered mixture components or tighter priors."
        )
    size = max(plan.size, _FEWEST_AT_A_MODE)
    return replace(plan, size=size, df=usual_df / 2, efficiency=best, single=False, search=search)


def _typical(fits: Normals) -> Normals:
    """The fit of middling volume, moved to the median of all."""
    volumes = np.linalg.slogdet(fits.central_factor.mT @ fits.central_factor)[1]
    middle = fits.take([np.argsort(volumes)[len(volumes) // 2]])
    if middle.pivot is not None:
        return middle
    return replace(middle, means=np.median(fits.means, axis=0, keepdims=True))
