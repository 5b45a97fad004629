"""Improve a proposal from its own weighted draws (population Monte Carlo; Cappé et al., 2004)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.convergence import floored, log_sum_exp, normalized, weight_ess
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.fitting import fit_proposal, flattened
from pymc_npp.normalizer.proposals.student import Proposal
from pymc_npp.normalizer.target import Evaluation, Structure

# Efficiency is effective draws per draw.
GOOD_EFFICIENCY = 0.45
_EXCELLENT = 0.7  # no refit could gain much
_PREDICTABLE = 0.3  # from here on, one pilot can judge the refit made from it
_LEAST_GAIN = 1.1  # a smaller ratio between two efficiencies counts as no change
_LEAST_SHARE_OF_PILOT = 1 / 8  # weights are flattened until this much of a pilot counts


class Rung(NamedTuple):
    """A proposal that was adapted to the target at one a0."""

    a0: Array
    proposal: Proposal
    efficiency: float
    sample: Array  # roughly from the target
    log_likelihood: Array  # of the sample


def adapt(
    evaluate: Callable[[Array], Evaluation],
    a0: Array,
    proposal: Proposal,
    structure: Structure,
    size: int,
    rng: np.random.Generator,
    rounds: int = 4,
    passable: float = 0.1,
) -> Rung:
    """Draw a pilot of `size` points, and refit the proposal to it, up to `rounds` times.

    An efficiency above `passable` is accepted once it stops improving. No pilot is kept for the
    estimate of C, which it would bias.
    """
    best = None
    for _ in range(rounds):
        points = proposal.draw(size, rng)
        values = evaluate(points)
        log_density = values.log_density(a0)
        log_weights = floored(log_density, proposal.log_density(points))
        weights = normalized(log_weights)
        has_mass = log_weights.max() > -1e300
        efficiency = weight_ess(weights) / len(points) if has_mass else 0.0
        picked = rng.choice(len(points), size=size, p=weights)
        rung = Rung(a0, proposal, efficiency, points[picked], values.log_likelihood[picked])
        stalled = best is not None and passable < efficiency < _LEAST_GAIN * best.efficiency
        if best is None or efficiency > best.efficiency:
            best = rung
        if stalled or efficiency == 0:
            break
        try:
            tamed = flattened(log_weights, _LEAST_SHARE_OF_PILOT * len(points))
            proposal, half_fit = fit_proposal(points, tamed, values.gradient, structure)
        except np.linalg.LinAlgError:
            break
        if efficiency > _PREDICTABLE:
            held = slice(len(points) // 2, None)
            log_target = log_density - (log_sum_exp(log_weights) - np.log(len(points)))
            predicted = efficiency_of(half_fit, points[held], log_target[held], weights[held])
            if predicted > max(GOOD_EFFICIENCY, efficiency / _LEAST_GAIN):
                return rung._replace(proposal=proposal, efficiency=predicted)
        if efficiency > _EXCELLENT:
            break
    assert best is not None
    return best


def efficiency_of(proposal: Proposal, points: Array, log_target: Array, weights: Array) -> float:
    """Return 1 / E_p[p / q], from weighted draws of the normalized target p."""
    used = weights > 1e-12
    if not used.any():
        return 0.0
    log_ratio = log_target[used] - proposal.log_density(points[used])
    log_mean = log_sum_exp(log_ratio + np.log(weights[used] / weights[used].sum()))
    return float(np.exp(-max(log_mean, 0.0)))
