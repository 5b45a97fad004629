"""A robust mixture's posterior at every prior weight."""

from collections.abc import Callable, Hashable

import numpy as np
from scipy import special

from pymc_npp.analysis.study import Study
from pymc_npp.common import Array
from pymc_npp.convergence import normalized
from pymc_npp.reweight.draws import WeightedDraws

_NODES = 200


def along_weight(
    study: Study, source: Hashable | None
) -> tuple[WeightedDraws, Callable[[float], tuple[Array, float]]]:
    """Return draws, and a function from the weight to their weights and the posterior weight.

    The posterior is a mixture over how many of the moving sources are informative.
    """
    borrowing, mixture = study.borrowing, study.borrowing.mixture
    moving = np.array([source in (None, label) for label in borrowing.labels or [None]])
    if mixture is None or not (moving := moving & mixture.switches).any():
        raise ValueError(
            "over='weight' needs a robust mixture. Borrow with a0=npp.discounts.robust(weight)."
        )
    assert borrowing.normalizer is not None
    nodes, total = study.mixture_nodes(np.where(moving, 0.5, mixture.weights)), int(moving.sum())
    assert nodes.informative is not None
    counts = nodes.informative[:, moving].sum(axis=1)
    served = [nodes.values[counts == count].mean(axis=0) for count in range(total + 1)]
    draws = study.posterior.cover(np.vstack([*served, nodes.thinned(16).values]))
    log_ratios = draws.estimate(nodes.values).log_c - borrowing.normalizer.curve.log_c(nodes.values)
    log_weights = np.log(nodes.weights) + log_ratios
    log_masses, parts = np.empty(total + 1), []
    for count in range(total + 1):
        chosen = counts == count
        log_masses[count] = special.logsumexp(log_weights[chosen])
        part = type(nodes)(nodes.values[chosen], normalized(log_weights[chosen])).thinned(_NODES)
        parts.append(draws.mixed(part.values, part.weights))
    by_count, informative = np.array(parts), np.arange(total + 1)

    def weigh(weight: float) -> tuple[Array, float]:
        log_prior = special.xlogy(informative, weight) + special.xlogy(
            informative[::-1], 1 - weight
        )
        shares = normalized(log_masses + log_prior)
        return shares @ by_count, float(shares @ informative / total)

    return draws, weigh
