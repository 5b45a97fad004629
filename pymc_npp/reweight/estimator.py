"""Estimate C(a0) by reweighting: explore, then compress."""

import numpy as np

from pymc_npp.normalizer.curves import ExponentialMixture
from pymc_npp.progress import OnProgress, silent
from pymc_npp.reading.target import Target
from pymc_npp.reweight.checks import Checks, describe_range
from pymc_npp.reweight.compress import compress
from pymc_npp.reweight.engine import Explorer, Goal
from pymc_npp.reweight.pool import WeightedDraws
from pymc_npp.reweight.region import Region


def estimate_curve(
    target: Target,
    region: Region,
    goal: Goal,
    rng: np.random.Generator,
    normalized_prior: bool = True,
    report: OnProgress = silent,
) -> tuple[ExponentialMixture, Checks, WeightedDraws]:
    """Fit log C over a region. If the region holds a0 = 0, log C is 0 there."""
    from_zero = not region.lower.any()
    anchor = WeightedDraws.calibrated if normalized_prior else WeightedDraws.rescaled
    explorer = Explorer(
        target,
        region,
        goal,
        rng,
        anchor=anchor if from_zero else None,
        sums_to_one=from_zero and normalized_prior,
        report=report,
    )
    checkpoints = region.checkpoints(region.resolution, 1, rng)
    draws = explorer.cover(np.vstack([checkpoints, explorer.along_ladder(2)]))
    checks = explorer.check()
    report(0.96, "compressing")
    allowed = goal.tolerance * (0.05 if region.sources == 1 else 0.5 if region.sources < 5 else 1.5)
    curve, added = compress(draws, region, allowed, rng, explorer.along_ladder(5), from_zero)

    problems = list(checks.problems)
    if added > max(3 * goal.tolerance, 0.01):
        problems.append(
            f"Shortening the mixture moved log C by up to {added:.2g}, somewhere in "
            f"{describe_range(np.array([region.lower, region.upper]))}. Merge similar sources."
        )
    figures = {**checks.figures, "terms": len(curve.rates), "compression_error": added}
    return curve, Checks(figures, tuple(problems)), draws
