"""Judge a pool of draws, and say over which a0 it is in doubt."""

import re
from typing import NamedTuple

import numpy as np

from pymc_npp.common import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.convergence import MATERIAL_WEIGHT, log_sum_exp, normalized, pareto_k
from pymc_npp.reweight.draws import Estimates, WeightedDraws
from pymc_npp.reweight.ladder import Builder, Search

LEAST_ESS = 100
LARGEST_PARETO_K = 0.7
LARGEST_RHAT = 1.1
_MOST_DIVERGENT = 0.01
_MOST_TAILS = 12
# The 90th percentile of a distance over its median: 2.4 for a normal, and 6.3 for a Cauchy.
_WIDEST_TAIL = 8.0
_REPARAMETERIZE = (
    "Try another parameterization (non-centred random effects, ordered mixture components, "
    "standardized covariates) or tighter priors"
)


class Checks(NamedTuple):
    figures: dict[str, float]
    problems: tuple[str, ...]


def describe_range(a0: Array) -> str:
    if a0.shape[1] > 4:
        return f"a0 whose largest entry is in [{a0.max(axis=1).min():.2g}, {a0.max():.2g}]"
    spans = [
        f"{low:.2g}" if f"{low:.2g}" == f"{high:.2g}" else f"[{low:.2g}, {high:.2g}]"
        for low, high in zip(a0.min(axis=0), a0.max(axis=0), strict=True)
    ]
    return f"a0 {'in' if any('[' in span for span in spans) else '='} {' x '.join(spans)}"


def lies_below(problem: str, least: float) -> bool:
    """Whether the range that a message gives lies above 0 and below `least`.

    It is read from the text, which is all that a saved normalizer keeps.
    """
    span = re.search(r"a0 (?:whose largest entry is )?(?:in|=) ((?:[-\d.e\[\], ]|x )+)", problem)
    ends = re.findall(r"\d[\d.]*(?:e-\d+)?", span[1]) if span else []
    return bool(ends) and 0 < max(float(end.rstrip(".")) for end in ends) < least


def cause_of(problem: str) -> str:
    return " ".join(re.findall(r"[A-Za-z]{2,}", problem)[:4])


class Assessment(NamedTuple):
    """A pool, and how well it serves some a0."""

    raw: WeightedDraws  # before anything known about C(0) was imposed
    draws: WeightedDraws
    a0: Array
    estimates: Estimates
    pareto_k: Array


def tail_indices(draws: WeightedDraws, a0: Array, estimates: Estimates) -> Array:
    """Pareto k at the a0 with the heaviest draws, where a heavy tail shows; else 0."""
    k = np.zeros(len(a0))
    heavy = np.argsort(-estimates.heaviest)[:_MOST_TAILS]
    heavy = heavy[estimates.heaviest[heavy] >= MATERIAL_WEIGHT]
    k[heavy] = [pareto_k(row + draws.log_weights) for row in a0[heavy] @ draws.log_likelihood.T]
    return k


def check_pool(builder: Builder, found: Assessment, tolerance: float, sums_to_one: bool) -> Checks:
    raw, draws, a0, estimates, k = found
    stderr, ess = estimates.stderr, estimates.ess
    modes, first_rhat = builder.search.modes, builder.search.first_rhat
    figures = {
        "draws": builder.size,
        "rungs": len(builder.rungs),
        "bridged_rungs": len(builder.search.rhats),
        "modes": modes,
        "max_stderr": float(stderr.max()),
        "min_ess": float(ess.min()),
        "max_pareto_k": float(min(k.max(), 99)),
        "max_rhat": float(min(max([first_rhat, *builder.search.rhats]), 99)),
    }

    problems = []
    if (stderr > tolerance).any():
        problems.append(
            f"The standard error of log C reaches {stderr.max():.2g} for "
            f"{describe_range(a0[stderr > tolerance])}, above the tolerance of {tolerance:.2g}, "
            f"after {builder.size:,} draws. Raise max_draws."
        )
    if (ess < LEAST_ESS).any():
        problems.append(
            f"The draws overlap poorly with the target for {describe_range(a0[ess < LEAST_ESS])} "
            f"(effective sample size {ess.min():.0f}), so the error there may be understated. "
            f"Raise max_draws. {_REPARAMETERIZE}."
        )
    heavy = k > LARGEST_PARETO_K
    if heavy.any():
        problems.append(
            f"A few draws dominate the weights for {describe_range(a0[heavy])} (Pareto "
            f"k {k[heavy].max():.2f}), so log C may be too low there. {_REPARAMETERIZE}."
        )
    if modes > 1:
        problems.append(
            f"For a0 near {builder.rungs[0].a0.max():.2g} the target has at least {modes} separate "
            f"modes or regions. Those found are "
            f"counted, but any other makes log C too low. {_REPARAMETERIZE}."
        )
    elif first_rhat > LARGEST_RHAT:
        problems.append(
            f"The chains did not mix for a0 = {builder.rungs[0].a0.max():.2g} (R-hat "
            f"{first_rhat:.2f}), so part of the target may be missed, and log C too low near "
            f"there. {_REPARAMETERIZE}."
        )
    if unbridged := builder.unbridged():
        problems += _check_chains(builder.search, raw, *unbridged)
    problems += _check_rounding(builder, draws, a0, estimates, tolerance)
    if not builder.target.surely_finite:
        problems += _check_reach(builder, draws)
    if sums_to_one:
        log_total = float(log_sum_exp(raw.log_weights))
        error = raw.estimate(np.zeros((1, a0.shape[1]))).stderr[0]
        figures["log_weight_sum"] = log_total
        if abs(log_total) > max(4.5 * error, 0.02):
            problems.append(
                f"The weights sum to {np.exp(log_total):.3g}, not 1 (standard error {error:.2g}), "
                "so part of the prior was missed, or it is not normalized; log C is in doubt, "
                f"most of all for a0 near 0. {_REPARAMETERIZE}, or set a0_min."
            )
    return Checks(figures, tuple(problems))


@np.errstate(all="ignore")
def _check_reach(builder: Builder, draws: WeightedDraws) -> list[str]:
    """Where C is barely finite, its mass spreads over more decades than any proposal covers.

    The weights do not show it, since every heavy draw is answered by a wider proposal.
    """
    lowest = min((rung.a0 for rung in builder.rungs), key=np.sum)
    weights = draws.weights_at(lowest)
    points = draws.points[np.searchsorted(np.cumsum(weights), (np.arange(2000) + 0.5) / 2000)]
    ratios = []
    for rung in builder.rungs:
        if np.array_equal(rung.a0, lowest):
            proposed = points[:, builder.proposed]
            z = rung.proposal.chart.straighten(proposed)[0] if rung.proposal.chart else proposed
            far, middle = np.quantile(np.abs(z - np.median(z, axis=0)), [0.9, 0.5], axis=0)
            ratios.append(np.nan_to_num(far / middle, nan=np.inf).max())
    if min(ratios) <= _WIDEST_TAIL:
        return []
    return [
        f"The tails of the power prior reach so far for {describe_range(lowest[None])} that log C "
        "may be too low there, or C infinite. Raise a0_min, or give every parameter a proper prior."
    ]


def _check_rounding(
    builder: Builder, draws: WeightedDraws, a0: Array, estimates: Estimates, tolerance: float
) -> list[str]:
    """Look for draws whose likelihood is 0 only because a formula rounded it to that.

    The true edge of a support bounds the posterior, whereas rounding sets in far below the mode.
    """
    possible = draws.log_likelihood > LOG_LIKELIHOOD_FLOOR
    lost = np.flatnonzero(~possible.all(axis=1))
    if not len(lost) or log_sum_exp(draws.log_weights[lost]) < estimates.log_c.min() - 8:
        return []
    chosen = builder.rng.choice(lost, size=64, p=normalized(draws.log_weights[lost]))
    mode = draws.log_weights_at(a0.max(axis=0)).argmax()
    # Each source has its own edge, on the way from the mode to a draw that it rules out.
    draw, source = np.nonzero(~possible[chosen])
    rays, top = draws.points[chosen[draw]] - draws.points[mode], draws.log_likelihood[mode, source]
    near, far, edge = np.zeros(len(rays)), np.ones(len(rays)), top.copy()
    for _ in range(12):
        middle = (near + far) / 2
        found = builder.target.evaluate(draws.points[mode] + middle[:, None] * rays, None)
        own = found.log_likelihood[np.arange(len(rays)), source]
        inside = own > LOG_LIKELIHOOD_FLOOR
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        edge[inside] = own[inside]
    if np.median(edge - top) > -20:
        return []
    continued = draws.log_likelihood[chosen]
    continued[draw, source] = np.maximum(top + (edge - top) / far, LOG_LIKELIHOOD_FLOOR)
    # Where the a0 of those sources is 0, a draw is counted already.
    exponents = np.where(a0 @ ~possible[chosen].T > 0, a0 @ continued.T, -np.inf)
    log_mass = log_sum_exp(draws.log_weights[lost]) - np.log(len(chosen))
    missed = log_mass + log_sum_exp(exponents, axis=1) - estimates.log_c
    doubtful = missed > np.log(max(tolerance, 0.02))
    if not doubtful.any():
        return []
    return [
        "The historical likelihood rounds to 0 over a part of the prior that matters for "
        f"{describe_range(a0[doubtful])}, so log C may be too low there. Write it on the log or "
        "logit scale, tighten the priors, or set a0_min above that range."
    ]


def _check_chains(
    search: Search, raw: WeightedDraws, a0: Array, unbridged: WeightedDraws
) -> list[str]:
    problems, rhats = [], np.array(search.rhats)
    if (rhats > LARGEST_RHAT).any():
        problems.append(
            f"The chains did not mix for {describe_range(a0[rhats > LARGEST_RHAT])} (R-hat "
            f"{rhats.max():.2f}), so log C may be biased there. {_REPARAMETERIZE}."
        )
    bridged, plain = raw.estimate(a0), unbridged.estimate(a0)
    # A chain that skips part of the target pulls log C below plain importance sampling.
    gap = plain.log_c - bridged.log_c
    disagree = gap > np.maximum(4 * np.linalg.norm(plain.errors - bridged.errors, axis=1), 0.04)
    diverged = np.array(search.divergent_shares) > _MOST_DIVERGENT
    doubtful = disagree | (diverged & (plain.ess < LEAST_ESS))
    if doubtful.any():
        problems.append(
            f"The chains seem to miss part of the target for {describe_range(a0[doubtful])}: the "
            f"proposals contradict it, or overlap too little to clear its divergences. log C may "
            f"be too low there. {_REPARAMETERIZE}."
        )
    return problems
