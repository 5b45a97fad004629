"""The default estimator of log C: importance sampling along a ladder of a0, then compression.

    C(a0) = sum_i w_i exp(a0 @ l_i)

In `reweight`, `engine` draws the points, `pool` gives their weights, and `compress` shortens the
sum. For many sources, Laplace's approximation is taken at every a0, as in Rue et al. (2009):

    log C(a0) = log p(mode) - (log det H) / 2 + correction(a0)

In `many_sources`, `surrogate` fits polynomials for log p, whose mode and negative Hessian H are
then cheap. `survey` measures the error by importance sampling, and `correction` regresses that on
a0. The result is a blend: the sum near a0 = 0, and Laplace's approximation beyond.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.findings import Finding
from pymc_npp.basics.progress import OnProgress, silent
from pymc_npp.basics.threads import single_blas_thread
from pymc_npp.normalizer.curves.blended import BlendedMixture, Curve
from pymc_npp.normalizer.curves.forms import ExponentialMixture
from pymc_npp.normalizer.many_sources.band import Band, NearZero
from pymc_npp.normalizer.many_sources.regularity import IrregularError
from pymc_npp.normalizer.many_sources.surrogate import Learner
from pymc_npp.normalizer.many_sources.survey import DRAWS_PER_DRAW, Survey
from pymc_npp.normalizer.reweight.budget import Budget
from pymc_npp.normalizer.reweight.checks import Checks
from pymc_npp.normalizer.reweight.compress import compress
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.reweight.engine import Explorer, Goal
from pymc_npp.normalizer.reweight.region import Region
from pymc_npp.normalizer.target import Target

_FEW_SOURCES = 2  # up to this many, a blend is never tried
_MANY_SOURCES = 9  # from this many, it is tried even if the sources agree
_FEW_PARAMETERS = 5  # with more, a mixture cannot serve many sources even if they agree
_LARGEST_DIMENSION = 16  # for a blend: beyond it, a cubic alone has too many terms
_MANY_POSTERIORS = 100  # more separate posteriors than this crowd a mixture
# Laplace's method takes over where one source's mode is this far from the rest's, in squared sds.
_APART = 1.0
_TYPICAL_DRAWS = 1000
_FIXED_COST = 1_100_000  # a blend's evaluations before any refinement, for a hard model
_POOR_BLEND = 4  # a standard error, in multiples of the tolerance


class FittedCurve(NamedTuple):
    curve: Curve
    checks: Checks
    draws: WeightedDraws


@single_blas_thread()
def estimate_curve(
    target: Target,
    region: Region,
    goal: Goal,
    rng: np.random.Generator,
    normalized_prior: bool = True,
    report: OnProgress = silent,
) -> FittedCurve:
    """Fit log C over a region. If the region holds a0 = 0, log C is 0 there."""
    anchor = None
    if not region.lower.any():
        anchor = WeightedDraws.calibrated if normalized_prior else WeightedDraws.rescaled
    explorer = Explorer(target, region, goal, rng, report, anchor)

    blend = None
    is_crowded = False
    is_small = 1 < target.dimension <= _LARGEST_DIMENSION
    room = explorer.budget.limit - explorer.budget.spent
    if region.sources > _FEW_SOURCES and is_small and room > _FIXED_COST and explorer.is_regular:
        # Lend evaluations to the blend, but keep two for each draw that the mixture may need.
        lent = min(_FIXED_COST + DRAWS_PER_DRAW * goal.max_draws, room - 2 * goal.max_draws)
        with suppress(IrregularError, np.linalg.LinAlgError), explorer.budget.lending(lent) as loan:
            learner = _begin_learning(explorer, loan.metered(target), rng)
            # How many posteriors of one source fit side by side, in the space that they all cover.
            spread = 1 + learner.disagreement / region.sources / target.dimension
            is_crowded = spread ** (target.dimension / 2) > _MANY_POSTERIORS
            if is_crowded or region.sources >= _MANY_SOURCES:
                blend = _estimate_blend(explorer, learner, loan, rng)
    if blend is None:
        return FittedCurve(*_estimate_mixture(explorer, region, rng))

    figures, findings = blend.checks
    figures["evaluations"] = explorer.budget.spent  # which now counts the loan
    if not findings:
        return blend
    # A mixture takes long to fail. Where it is likely to, it is tried only against a poor blend.
    mixture_would_fail = is_crowded or target.dimension > _FEW_PARAMETERS
    if mixture_would_fail and figures["max_stderr"] < _POOR_BLEND * goal.tolerance:
        return blend
    mixture = FittedCurve(*_estimate_mixture(explorer, region, rng))
    return min(blend, mixture, key=_doubt)


def _doubt(fitted: FittedCurve) -> tuple[bool, float]:
    """A key that sorts the better fit first: by whether it warns, and then by its largest error.

    The worst miss of its compression is taken to be three standard errors.
    """
    figures, findings = fitted.checks
    return bool(findings), max(figures["max_stderr"], figures["compression_error"] / 3)


def _begin_learning(explorer: Explorer, target: Target, rng: np.random.Generator) -> Learner:
    region = explorer.region
    one_source = np.maximum(region.upper / region.sources, region.lower)
    typical = explorer.cover(one_source[None]).sample(one_source, _TYPICAL_DRAWS, rng)
    [learner_rng] = rng.spawn(1)
    return Learner(target, typical, learner_rng)


def _estimate_blend(
    explorer: Explorer, learner: Learner, budget: Budget, rng: np.random.Generator
) -> FittedCurve:
    """`budget` is for the part that Laplace's method serves, and meters the learner."""
    region, goal = explorer.region, explorer.goal
    lowest = 1 / max(learner.disagreement / _APART, 2 * region.sources)
    band = Band(region, learner.shares, lowest)

    # Every other a0 in the band inherits the error on the diagonal.
    explorer.change_goal(tolerance=goal.tolerance / 3)
    diagonal_draws = explorer.cover(band.diagonal)
    explorer.change_goal(tolerance=goal.tolerance)
    [survey_rng] = rng.spawn(1)

    near_zero = NearZero(**vars(region), shares=band.shares, lowest=lowest)
    finder, worst = learner.learn(band)
    explorer.report(0.5, "correcting Laplace's method")
    survey = Survey(learner.target, diagonal_draws, finder, learner.frame, band, survey_rng)
    survey.refine(goal, budget)
    mixture, (figures, findings), draws = _estimate_mixture(explorer, near_zero, rng)
    survey.settle(draws)
    misfit, surveyed = survey.conclude(goal.tolerance, worst)
    curve = BlendedMixture(
        mixture, finder, band.shares, lowest, survey.fit.weights, survey.fit.influence, misfit
    )
    figures |= {name: max(figures[name], value) for name, value in surveyed.figures.items()}
    figures["polynomial_terms"] = len(finder.polynomials.powers)
    return FittedCurve(curve, Checks(figures, findings + surveyed.findings), draws)


def _estimate_mixture(
    explorer: Explorer, region: Region, rng: np.random.Generator
) -> tuple[ExponentialMixture, Checks, WeightedDraws]:
    """Fit log C over the explorer's region, or over a part of it."""
    tolerance = explorer.goal.tolerance
    checkpoints = region.checkpoints(region.resolution, density=1, rng=rng)
    explorer.cover(np.vstack([checkpoints, explorer.along_ladder(2)]), region.mixture_share)
    draws = explorer.cover(region.subsets(rng), region.mixture_share)
    checks = explorer.check()
    needed = region.inside(explorer.along_ladder(5))
    explorer.report(0.96, "compressing")
    allowed = tolerance * region.slack
    curve, added = compress(draws, region, allowed, rng, needed, pin_origin=not region.lower.any())
    findings = checks.findings
    if added > max(3 * tolerance, 0.01):
        findings += (Finding.at("shortening", checkpoints, shift=added),)
    figures = {**checks.figures, "terms": len(curve.rates), "compression_error": added}
    return curve, Checks(figures, findings), draws
