"""A robust mixture's posterior at every prior weight."""

from collections.abc import Callable, Hashable

import numpy as np
from scipy import special

from pymc_npp.analysis.study import Study
from pymc_npp.analysis.weighted import Weighting
from pymc_npp.convergence import normalized
from pymc_npp.reweight.draws import WeightedDraws

_NODES = 1024


def along_weight(
    study: Study, source: Hashable | None
) -> tuple[WeightedDraws, Callable[[float], tuple[Weighting, float]]]:
    """Return draws, and a function from the weight to their weighting and the posterior weight.

    The posterior is a mixture over how many of the moving sources are informative.
    """
    discount, normalizer = study.borrowing.discount, study.borrowing.normalizer
    moving = np.array([source in (None, label) for label in discount.labels or [None]])
    own = discount.weights
    if own is None or normalizer is None or not (moving := moving & ~np.isnan(own)).any():
        raise ValueError(
            "over='weight' needs a robust mixture. Borrow with a0=npp.discounts.robust(weight)."
        )
    even = discount.with_weights(np.where(moving, 0.5, own))
    nodes, total = even.integrator()(study.rng, int(_NODES * study.effort), None), moving.sum()
    counts, informative = np.asarray(nodes.informative)[:, moving].sum(axis=1), np.arange(total + 1)
    groups = [nodes.take(counts == count) for count in informative]
    draws = study.posterior.cover(np.vstack([*(g.mean for g in groups), nodes.typical(16)]))
    curve = normalizer.curve
    parts = [
        Weighting.over(draws, g, curve.log_c(g.values), curve.errors(g.values)) for g in groups
    ]
    by_count = np.array([part.weights for part in parts])
    influence = np.stack([part.influence for part in parts], axis=1)

    def weigh(weight: float) -> tuple[Weighting, float]:
        log_prior = special.xlogy(informative, weight) + special.xlogy(
            total - informative, 1 - weight
        )
        shares = normalized(log_prior + [part.log_total for part in parts])
        weights = shares @ by_count
        origin = (shares[:, None] * by_count / (weights + 1e-300)).T.astype(influence.dtype)
        return Weighting(weights, (origin[:, None] @ influence)[:, 0]), shares @ informative / total

    return draws, weigh
