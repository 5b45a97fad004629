"""Walk from the largest a0 down to the smallest, in steps that overlap."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pymc_npp.basics.progress import OnProgress
from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.normalizer.proposals.adaptation import Rung
from pymc_npp.normalizer.proposals.student import Proposal
from pymc_npp.normalizer.reweight.budget import Budget
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.reweight.region import Region
from pymc_npp.normalizer.target import Target

_SMALLEST_RUNG = 1e-9
# A step in log a0 moves a0 @ l by this many of its sds, so that neighbours share 40% of their mass.
_SDS_PER_STEP = 1.7
_SMALLEST_STEP, _LARGEST_STEP = 0.01, 1.6
_PRIOR_IS_NEAR = 0.25  # the sd of a0 @ l below which one more step reaches a0 = 0
_MOST_RUNGS = 1000


@dataclass
class Search:
    """What the walk down has seen, for the checks."""

    modes: int = 1
    first_rhat: float = 1.0  # of the chains at the largest a0, if any were needed there
    rhats: list[float] = field(default_factory=list)  # of the chains in the pool
    divergent_shares: list[float] = field(default_factory=list)
    misfits: list[float] = field(default_factory=list)  # of their bridge equations


class Builder(Protocol):
    """Adds draws to a pool of its own."""

    target: Target
    rng: np.random.Generator
    rungs: list[Rung]
    search: Search
    proposed: Array  # the coordinates that the rungs' proposals cover

    @property
    def size(self) -> int: ...

    @property
    def serves_groups(self) -> bool:
        """Whether `improve` takes more than one row."""

    def add(self, a0: Array, guess: Proposal, count: int) -> Rung:
        """Adapt `guess` to the target at a0, and pool `count` draws."""

    def improve(self, a0: Array, count: int, draws: WeightedDraws) -> None:
        """Pool `count` draws that serve these rows of a0, of which the first is the neediest."""

    def solve(self) -> WeightedDraws: ...

    def unbridged(self) -> tuple[Array, WeightedDraws] | None:
        """The a0 of any chains in the pool, and the pool without them."""


@dataclass(frozen=True)
class Ladder:
    region: Region
    count: int  # of draws at each rung
    budget: Budget
    report: OnProgress

    def descend(self, builder: Builder, guess: Proposal) -> None:
        lower, upper = self.region.lower, self.region.upper
        rung = builder.add(upper, guess, self.count)
        level = 1.0  # a0 as a share of `upper`
        spread_above = np.inf
        for _ in range(_MOST_RUNGS):
            if np.array_equal(rung.a0, lower):
                return
            if self.budget.is_spent:
                break
            spread = spread_at(rung, rung.a0)
            step = float(np.clip(_SDS_PER_STEP / max(spread, 1e-9), _SMALLEST_STEP, _LARGEST_STEP))
            level *= np.exp(-step)
            # Near the prior the spread is small and shrinks with a0; elsewhere it holds steady.
            is_near_prior = spread < min(_PRIOR_IS_NEAR, spread_above / 2) or spread == 0
            if is_near_prior or level < _SMALLEST_RUNG:
                a0 = lower
            else:
                a0 = np.maximum(level * upper, lower)
            self.report(0.05 + 0.6 * min(1.0, -np.log10(level) / 6), f"a0 = {a0.max():.2g}")
            # The share of the precision that comes from the history, were all of it normal.
            informed = min(1.0, 2 * spread**2 / len(rung.proposal.mean))
            guess = rung.proposal.widened(np.exp(informed * step / 2))
            rung = builder.add(a0, guess, self.count)
            spread_above = spread
        raise self.budget.error(float(lower.max()), float(rung.a0.max()))


def spread_at(rung: Rung, direction: Array) -> float:
    """The sd of ``direction @ l``, which says how much a change in a0 changes the target."""
    possible = (rung.log_likelihood > LOG_LIKELIHOOD_FLOOR).all(axis=1)
    return float(np.std(rung.log_likelihood[possible] @ direction)) if possible.any() else 0.0
