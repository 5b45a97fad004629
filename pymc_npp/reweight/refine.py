"""Spend further draws where the error is largest."""

import numpy as np
from scipy import special

from pymc_npp.common import Array
from pymc_npp.proposals.fitting import fit_proposal, flattened
from pymc_npp.proposals.student import Proposal
from pymc_npp.reweight.pool import WeightedDraws
from pymc_npp.reweight.rungs import Rung, RungBuilder

FEWEST_DRAWS, _MOST_DRAWS = 512, 16_384


def refine(
    builder: RungBuilder,
    draws: WeightedDraws,
    checkpoints: Array,
    ess: Array,
    need: Array,
    max_draws: int,
    modes: int,
) -> None:
    """Add draws at the neediest a0, then at the neediest that it does not help, and so on."""
    waiting = np.flatnonzero(need > 1)
    waiting = waiting[np.argsort(-need[waiting])][:200]
    roots = np.sqrt([draws.weights_at(a0) for a0 in checkpoints[waiting]], dtype=np.float32)
    overlap = roots @ roots.T
    helped = np.zeros(len(waiting), dtype=bool)
    for position, index in enumerate(waiting):
        remaining = max_draws - builder.pool.size
        if helped[position] or remaining < FEWEST_DRAWS:
            continue
        helped |= overlap[position] > 0.7
        wanted = max(ess[index], 600) * min(need[index] - 0.5, 2.5) / 1.5
        count = 2 ** int(np.log2(np.clip(wanted, FEWEST_DRAWS, min(_MOST_DRAWS, remaining))))
        a0 = checkpoints[index]
        rung, usefulness = _most_useful_rung(builder, draws, a0, count)
        # One new proposal cannot serve separate modes, so there the old ones are preferred.
        if usefulness > (0.6 if modes == 1 else 0.1):
            builder.draw_from(rung.proposal, count)
        else:
            builder.add(a0, _first_guess(builder, draws, a0, rung), count)


def _most_useful_rung(
    builder: RungBuilder, draws: WeightedDraws, a0: Array, count: int
) -> tuple[Rung, float]:
    """Find the proposal whose further draws would cut the variance at a0 most.

    Returns it with that cut, as a share of the cut from draws of the target itself.
    """
    weights = draws.weights_at(a0)
    picked = builder.rng.choice(len(weights), size=256, p=weights**2 / (weights @ weights))
    points = draws.points[picked]
    log_pooled = builder.target.evaluate(points, None).log_base - draws.log_weights[picked]
    cuts = [
        special.expit(np.log(count) + rung.proposal.log_density(points) - log_pooled).mean()
        for rung in builder.rungs
    ]
    ideal = np.mean(1 - 1 / (1 + count * weights[picked]))
    return builder.rungs[int(np.argmax(cuts))], float(max(cuts) / ideal)


def _first_guess(builder: RungBuilder, draws: WeightedDraws, a0: Array, nearest: Rung) -> Proposal:
    """Fit the pool's own view of the target, or else take the nearest rung's proposal."""
    target = builder.target
    size = 1000 + 30 * target.dimension
    weights = flattened(draws.log_weights_at(a0), 10 * target.dimension)
    points = draws.points[builder.rng.choice(len(weights), size=size, p=weights)]
    try:
        gradients = target.evaluate(points, a0).gradient if target.structure.effects else None
        return fit_proposal(points, np.full(size, 1 / size), gradients, target.structure)[0]
    except np.linalg.LinAlgError:
        return nearest.proposal
