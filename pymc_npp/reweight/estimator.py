"""C as a mixture: importance sampling along a ladder of a0, and then compression.

    C(a0) = sum_i w_i exp(a0 @ l_i)

`engine` draws the points, from proposals adapted as in Cappé et al. (2004). `pool` gives their
weights, and `compress` shortens the sum to a mixture of exponentials.
"""

import numpy as np

from pymc_npp.findings import Finding
from pymc_npp.normalizer.curves import ExponentialMixture
from pymc_npp.reweight.checks import Checks
from pymc_npp.reweight.compress import compress
from pymc_npp.reweight.draws import WeightedDraws
from pymc_npp.reweight.engine import Explorer
from pymc_npp.reweight.region import Region


def estimate_mixture(
    explorer: Explorer, region: Region, rng: np.random.Generator
) -> tuple[ExponentialMixture, Checks, WeightedDraws]:
    """Fit log C over the explorer's region, or over a part of it."""
    checkpoints, tolerance = region.checkpoints(region.resolution, 1, rng), explorer.goal.tolerance
    explorer.cover(np.vstack([checkpoints, explorer.along_ladder(2)]), region.mixture_share)
    draws = explorer.cover(region.subsets(rng), region.mixture_share)
    checks, needed = explorer.check(), region.inside(explorer.along_ladder(5))
    explorer.report(0.96, "compressing")
    allowed = tolerance * region.slack
    curve, added = compress(draws, region, allowed, rng, needed, not region.lower.any())
    findings = checks.findings
    if added > max(3 * tolerance, 0.01):
        findings += (Finding.at("shortening", checkpoints, shift=added),)
    figures = {**checks.figures, "terms": len(curve.rates), "compression_error": added}
    return curve, Checks(figures, findings), draws
