"""Judge a pool of draws, and say over which a0 it is in doubt."""

from typing import NamedTuple

import numpy as np

from pymc_npp.basics.convergence import MATERIAL_WEIGHT, log_sum_exp, normalized, pareto_k
from pymc_npp.basics.findings import Finding
from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.normalizer.reweight.draws import Estimates, WeightedDraws
from pymc_npp.normalizer.reweight.ladder import Builder, Search

LEAST_ESS = 100
LARGEST_PARETO_K = 0.7
LARGEST_RHAT = 1.1
_MOST_DIVERGENT = 0.01  # a share of a chain's transitions
_LARGEST_MISFIT = 1e-4  # of a bridge equation, which the solver takes a hundred times lower
_MOST_TAILS = 12  # a0 at which Pareto k is estimated
_LARGEST_FIGURE = 99  # keeps k and R-hat finite, as a saved file needs
_ROUNDING_DEPTH = 20  # an edge this far below the mode, in log likelihood, is due to rounding
# The 90th percentile of a distance over its median: 2.4 for a normal, and 6.3 for a Cauchy.
_WIDEST_TAIL = 8.0
# The same, before a funnel is straightened. Draws follow one for about 15 decades, and at this
# ratio 0.0003 of the mass lies further out.
_WIDEST_FUNNEL = 1000.0


class Checks(NamedTuple):
    figures: dict[str, float]
    findings: tuple[Finding, ...]


class Assessment(NamedTuple):
    """A pool, and how well it serves some a0."""

    raw: WeightedDraws  # before anything known about C(0) was imposed
    draws: WeightedDraws
    a0: Array
    estimates: Estimates
    pareto_k: Array


def tail_indices(draws: WeightedDraws, a0: Array, estimates: Estimates) -> Array:
    """Pareto k at each a0. It is fitted only where single draws weigh most, and is 0 elsewhere."""
    k = np.zeros(len(a0))
    heavy = np.argsort(-estimates.heaviest)[:_MOST_TAILS]
    heavy = heavy[estimates.heaviest[heavy] >= MATERIAL_WEIGHT]
    k[heavy] = [pareto_k(row + draws.log_weights) for row in a0[heavy] @ draws.log_likelihood.T]
    return k


def check_pool(builder: Builder, found: Assessment, tolerance: float, sums_to_one: bool) -> Checks:
    """`sums_to_one` says that the prior is normalized, so that the raw weights should sum to 1."""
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
        "max_pareto_k": float(min(k.max(), _LARGEST_FIGURE)),
        "max_rhat": float(min(max([first_rhat, *builder.search.rhats]), _LARGEST_FIGURE)),
    }

    top = builder.rungs[0].a0
    findings = []
    rough = stderr > tolerance
    if rough.any():
        sizes = {"stderr": stderr.max(), "tolerance": tolerance, "draws": builder.size}
        findings.append(Finding.at("tolerance", a0[rough], **sizes))
    if (ess < LEAST_ESS).any():
        findings.append(Finding.at("overlap", a0[ess < LEAST_ESS], ess=ess.min()))
    if (k > LARGEST_PARETO_K).any():
        findings.append(Finding.at("heavy weights", a0[k > LARGEST_PARETO_K], k=k.max()))
    if modes > 1:
        findings.append(Finding.at("modes", near=top.max(), modes=modes))
    elif first_rhat > LARGEST_RHAT:
        findings.append(Finding.at("mixing", top[None], rhat=first_rhat))
    unbridged = builder.unbridged()
    if unbridged is not None:
        findings += _check_chains(builder.search, raw, *unbridged)
    findings += _check_rounding(builder, draws, a0, estimates, tolerance)
    if not builder.target.surely_finite:
        findings += _check_tails(builder, draws)
    if sums_to_one:
        log_total = float(log_sum_exp(raw.log_weights))
        error = raw.estimate(np.zeros((1, a0.shape[1]))).stderr[0]
        figures["log_weight_sum"] = log_total
        if abs(log_total) > max(4.5 * error, 0.02):
            findings.append(Finding.at("sum of weights", total=np.exp(log_total), stderr=error))
    return Checks(figures, tuple(findings))


@np.errstate(all="ignore")
def _check_tails(builder: Builder, draws: WeightedDraws) -> list[Finding]:
    """Where C is barely finite, its mass spreads over more decades than any proposal covers.

    The weights do not show it, since every heavy draw is answered by a wider proposal.
    """
    lowest = min((rung.a0 for rung in builder.rungs), key=np.sum)
    weights = draws.weights_at(lowest)
    points = draws.points[systematic(weights, 2000, 0.5)][:, builder.proposed]
    straightened = []
    for rung in builder.rungs:
        if np.array_equal(rung.a0, lowest):
            chart = rung.proposal.chart
            straightened.append(chart.straighten(points)[0] if chart else points)
    if min(map(_tail_ratio, straightened)) > _WIDEST_TAIL or _tail_ratio(points) > _WIDEST_FUNNEL:
        return [Finding.at("tails", lowest[None])]
    return []


def _tail_ratio(points: Array) -> float:
    """The 90th percentile of the distance from the centre over its median, on the worst axis."""
    far, middle = np.quantile(np.abs(points - np.median(points, axis=0)), [0.9, 0.5], axis=0)
    return float(np.nan_to_num(far / middle, nan=np.inf).max())


def _check_rounding(
    builder: Builder, draws: WeightedDraws, a0: Array, estimates: Estimates, tolerance: float
) -> list[Finding]:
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
    rays = draws.points[chosen[draw]] - draws.points[mode]
    top = draws.log_likelihood[mode, source]
    # Bisect each ray. `edge` is the last log likelihood before it is ruled out.
    near, far = np.zeros(len(rays)), np.ones(len(rays))
    edge = top.copy()
    for _ in range(12):
        middle = (near + far) / 2
        found = builder.target.evaluate(draws.points[mode] + middle[:, None] * rays, None)
        own = found.log_likelihood[np.arange(len(rays)), source]
        inside = own > LOG_LIKELIHOOD_FLOOR
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        edge[inside] = own[inside]
    if np.median(edge - top) > -_ROUNDING_DEPTH:
        return []
    # Continue each log likelihood by a line past its edge, to see how much of C was lost.
    continued = draws.log_likelihood[chosen]
    continued[draw, source] = np.maximum(top + (edge - top) / far, LOG_LIKELIHOOD_FLOOR)
    # Where the a0 of those sources is 0, a draw is counted already.
    exponents = np.where(a0 @ ~possible[chosen].T > 0, a0 @ continued.T, -np.inf)
    log_mass = log_sum_exp(draws.log_weights[lost]) - np.log(len(chosen))
    missed = log_mass + log_sum_exp(exponents, axis=1) - estimates.log_c
    doubtful = missed > np.log(max(tolerance, 0.02))
    return [Finding.at("rounding", a0[doubtful])] if doubtful.any() else []


def _check_chains(
    search: Search, raw: WeightedDraws, a0: Array, unbridged: WeightedDraws
) -> list[Finding]:
    """`a0` are those of the chains in the pool, and `unbridged` is the pool without the chains."""
    findings = []
    rhats = np.array(search.rhats)
    if (rhats > LARGEST_RHAT).any():
        findings.append(Finding.at("mixing", a0[rhats > LARGEST_RHAT], rhat=rhats.max()))
    unsolved = ~(np.array(search.misfits) <= _LARGEST_MISFIT)
    if unsolved.any():
        findings.append(Finding.at("unsolved", a0[unsolved]))
    bridged, plain = raw.estimate(a0), unbridged.estimate(a0)
    # A chain that skips part of the target pulls log C below plain importance sampling.
    gap = plain.log_c - bridged.log_c
    disagree = gap > np.maximum(4 * np.linalg.norm(plain.errors - bridged.errors, axis=1), 0.04)
    diverged = np.array(search.divergent_shares) > _MOST_DIVERGENT
    doubtful = disagree | (diverged & (plain.ess < LEAST_ESS))
    if doubtful.any():
        findings.append(Finding.at("bridge", a0[doubtful]))
    return findings
