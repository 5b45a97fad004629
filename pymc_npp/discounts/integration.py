"""Draw the nodes of an integral over a continuous a0, for reports and simulated trials alike.

a0 has few dimensions, and its density is cheap once C is known. So importance sampling serves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from pymc_npp.basics.convergence import floored, normalized, weight_ess
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.types import Array
from pymc_npp.model.reading.discount import Integrator
from pymc_npp.normalizer.proposals.fitting import fit_proposal, flattened
from pymc_npp.normalizer.proposals.student import Margins, Proposal
from pymc_npp.normalizer.reweight.pool import Pool, Proposals
from pymc_npp.normalizer.target import Evaluation

_ADAPTED = 0.3  # the efficiency from which one more fit is enough
_MOST_FITS = 8
_FEW_SOURCES = 4
# The logit of a uniform a0 is logistic, and a Student's t with these is much like that.
_LOGISTIC_SCALE, _LOGISTIC_DF = 1.6, 8.0

OnArrays = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class ContinuousPrior:
    """An `Integrator`. The functions take rows of logits, and `start` is one such row."""

    log_prior: OnArrays
    to_a0: OnArrays
    start: Array

    def __call__(self, rng: np.random.Generator, size: int, guide: OnArrays | None) -> Nodes:
        return draw_nodes(self, rng, size, guide).nodes


@dataclass(frozen=True, eq=False)
class PartlyContinuous:
    """An `Integrator` that sums over some choices. `whole` has a coordinate for each instead."""

    summed: Integrator
    whole: ContinuousPrior

    def __call__(self, rng: np.random.Generator, size: int, guide: OnArrays | None) -> Nodes:
        return self.summed(rng, size, guide)


class DrawnNodes(NamedTuple):
    nodes: Nodes
    points: Array  # their logits
    proposals: Proposals


def draw_nodes(
    prior: ContinuousPrior, rng: np.random.Generator, size: int, guide: OnArrays | None
) -> DrawnNodes:
    """Place nodes of a prior where the prior times ``exp(guide(a0))`` has its mass."""
    log_prior, to_a0, start = prior.log_prior, prior.to_a0, prior.start

    def adapted(proposal: Any, count: int) -> Any:
        for _ in range(_MOST_FITS):
            points = proposal.draw(count, rng)
            log_density = log_prior(points)
            if guide is not None:
                log_density = log_density + guide(to_a0(points))
            log_weights = floored(log_density, proposal.log_density(points))
            weights = flattened(log_weights, count // 8)
            if isinstance(proposal, Proposal):
                proposal = fit_proposal(points, weights, None)[0]
            else:
                mean = weights @ points
                variance = weights @ (points - mean) ** 2
                proposal = Margins(mean, np.sqrt(variance * (1 - 2 / proposal.df)), proposal.df)
            if weight_ess(normalized(log_weights)) > _ADAPTED * len(points):
                break
        return proposal

    dimension = len(start)
    wide = Proposal(start, 2.5 * np.eye(dimension), df=3.0)
    fitted = adapted(wide, 1024)
    main_count = size * min(dimension, 2)
    parts: list[tuple[Proposal | Margins, int]] = [
        (fitted, main_count),
        (fitted.widened(2), size // 4),
        (wide, size // 4),
    ]
    if dimension > _FEW_SOURCES:
        # Many a0 are nearly independent, which one multivariate t follows badly.
        independent = Margins(start, np.full(dimension, _LOGISTIC_SCALE), _LOGISTIC_DF)
        parts.append((adapted(independent, 2048), main_count))
    pool = Pool(lambda x: Evaluation(log_prior(x), np.zeros((len(x), 1))), dimension, 1)
    for part, count in parts:
        pool.add_proposal(part, part.draw(count, rng))
    draws = pool.solve()
    # A draw's influence is largest in the column of the replicate that it belongs to.
    replicates = draws.influence.argmax(axis=1)
    nodes = Nodes(to_a0(draws.points), draws.log_weights, replicates)
    return DrawnNodes(nodes, draws.points, pool.proposals)


def order_statistics(densities: Array, grid: Array) -> Array:
    """The densities of the smallest a0, the next and so on, if all the sources have one prior."""
    below = cumulative_trapezoid(densities, grid, initial=0).clip(0, 1)
    rank = np.arange(len(densities))[:, None]
    return densities * stats.beta.pdf(below, rank + 1, len(densities) - rank)
