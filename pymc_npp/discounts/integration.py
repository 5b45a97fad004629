"""Integrate over a0, which has few dimensions and a density that is cheap once C is known."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from pymc_npp.basics.convergence import floored, normalized, weight_ess
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.fitting import fit_proposal, flattened
from pymc_npp.normalizer.proposals.student import Margins, Proposal
from pymc_npp.normalizer.reweight.pool import Pool
from pymc_npp.normalizer.target import Evaluation

_ADAPTED = 0.3  # the efficiency from which one more fit is enough
_FEW_SOURCES = 4
_LIKE_LOGISTIC = 8.0  # degrees of freedom

Function = Callable[[Array], Array]


def integrate(
    log_prior: Function,
    to_a0: Function,
    start: Array,
    rng: np.random.Generator,
    size: int,
    guide: Function | None,
) -> Nodes:
    """Sample a prior of unconstrained points, adaptively, where it times exp(guide) has mass."""

    def adapted(proposal: Any, count: int) -> Any:
        for _ in range(8):
            points = proposal.draw(count, rng)
            log_density = log_prior(points) + (guide(to_a0(points)) if guide else 0)
            log_weights = floored(log_density, proposal.log_density(points))
            weights = flattened(log_weights, count // 8)
            if isinstance(proposal, Proposal):
                proposal = fit_proposal(points, weights, None)[0]
            else:
                variance = weights @ (points - (mean := weights @ points)) ** 2
                proposal = Margins(mean, np.sqrt(variance * (1 - 2 / proposal.df)), proposal.df)
            if weight_ess(normalized(log_weights)) > _ADAPTED * len(points):
                break
        return proposal

    dimension, wide = len(start), Proposal(start, 2.5 * np.eye(len(start)), df=3.0)
    fitted = adapted(wide, 1024)
    most = size * min(dimension, 2)
    parts: list[tuple[Proposal | Margins, int]] = [(fitted, most), (fitted.widened(2), size // 4)]
    parts.append((wide, size // 4))
    if dimension > _FEW_SOURCES:
        # Many a0 are nearly independent, which one multivariate t follows badly.
        parts.append((adapted(Margins(start, np.full(dimension, 1.6), _LIKE_LOGISTIC), 2048), most))
    pool = Pool(lambda x: Evaluation(log_prior(x), np.zeros((len(x), 1))), dimension, 1)
    for part, count in parts:
        pool.add_proposal(part, part.draw(count, rng))
    draws = pool.solve()
    return Nodes(to_a0(draws.points), draws.log_weights, draws.influence.argmax(axis=1))


def order_statistics(densities: Array, grid: Array) -> Array:
    """From equal densities, with a row for each source, those of the sorted draws."""
    below = cumulative_trapezoid(densities, grid, initial=0).clip(0, 1)
    rank = np.arange(len(densities))[:, None]
    return densities * stats.beta.pdf(below, rank + 1, len(densities) - rank)
