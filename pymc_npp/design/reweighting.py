"""One pool of draws that serves the posteriors of a whole scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from pymc_npp.common import Array
from pymc_npp.convergence import MATERIAL_WEIGHT, normalized, pareto_k, weight_ess
from pymc_npp.design.trials import TrialPosterior
from pymc_npp.proposals.fitting import fit_proposal, flattened
from pymc_npp.proposals.student import Proposal
from pymc_npp.reading.families import require_starts
from pymc_npp.reweight.checks import LARGEST_PARETO_K

PILOT_TRIALS = 24
_PILOT_DRAWS = 4096
_LARGEST_POOL = 65_536
# Up to this many data, the largest pool costs little more than the smallest.
_FEW_DATA = 16
_ONE = np.ones(1)


@dataclass(frozen=True)
class PoolPlan:
    proposal: Proposal
    size: int  # 0 if reweighting would seldom succeed
    is_cheap: bool = False


def rough_posterior(
    posterior: TrialPosterior, data: Sequence[Array], rng: np.random.Generator
) -> Array:
    """Return a few approximate draws: Laplace's, or a short chain's where there is no peak."""
    starts = require_starts(posterior.joint, np.ones(2), rng, data)
    target = posterior.joint.target(1, starts, False, data)
    [peak] = target.climb(_ONE, starts[:1])
    factor = target.normal_factor(_ONE, peak)
    if factor is not None and np.linalg.norm(target.density_at(_ONE)(peak)[1] @ factor) < 1:
        return Proposal(peak, factor, df=30.0).draw(128, rng)
    return target.sample(target.density_at(_ONE), starts[:1], tune=150, draws=128, rng=rng).points[
        0
    ]


def plan_pool(
    posterior: TrialPosterior,
    pilots: Sequence[Sequence[Array]],
    least_ess: float,
    rng: np.random.Generator,
) -> PoolPlan:
    """Fit a proposal to the posteriors of some pilot trials together, and size the pool."""
    rough = rng.permutation(
        np.vstack([rough_posterior(posterior, data, rng) for data in pilots[:8]])
    )
    proposal = fit_proposal(rough, np.full(len(rough), 1 / len(rough)), None)[0].widened(1.2)
    for _ in range(2):
        pool = DrawPool(posterior, PoolPlan(proposal, _PILOT_DRAWS), rng)
        log_weights = [pool.log_weights(data) for data in pilots]
        weights = np.mean([flattened(each, 20) for each in log_weights], axis=0)
        order = rng.permutation(len(weights))
        proposal = fit_proposal(pool.points[order], weights[order], None)[0].widened(1.05)
    # Pilots miss the rarer data sets, which heavier tails still serve.
    proposal = replace(proposal, df=min(proposal.df, 6.0))

    efficiency = np.array([weight_ess(normalized(each)) for each in log_weights]) / _PILOT_DRAWS
    if np.median(efficiency) * _LARGEST_POOL < least_ess:
        return PoolPlan(proposal, 0)
    if sum(map(np.size, pilots[0])) <= _FEW_DATA:
        return PoolPlan(proposal, _LARGEST_POOL, is_cheap=True)
    return PoolPlan(proposal, int(min(least_ess / np.quantile(efficiency, 0.1), _LARGEST_POOL)))


class DrawPool:
    def __init__(self, posterior: TrialPosterior, plan: PoolPlan, rng: np.random.Generator) -> None:
        self._posterior = posterior
        points = plan.proposal.draw(plan.size, rng)
        if len(posterior.informed):
            # Neighbours in this order are neighbours in space, so systematic resampling is precise.
            spread = points[:, posterior.informed]
            points = points[KDTree(spread / spread.std(axis=0), leafsize=2).indices]
        self.points = points
        self._log_base = posterior.fixed.evaluate(points)[0][:, 0] - plan.proposal.log_density(
            points
        )

    def log_weights(self, data: Sequence[Array]) -> Array:
        log_likelihood = self._posterior.likelihood.evaluate(self.points, None, data)[0][:, 0]
        return np.maximum(self._log_base + log_likelihood, -1e300)

    def resample(
        self, data: Sequence[Array], count: int, least_ess: float, rng: np.random.Generator
    ) -> Array | None:
        """Return posterior draws, or None if the weights cannot be trusted.

        Data that this pool serves poorly get a small pool of their own, fitted with its help.
        """
        points, log_weights = self.points, self.log_weights(data)
        if (weights := _sound_weights(log_weights, least_ess)) is None:
            order = rng.permutation(len(points))
            try:
                closer = fit_proposal(points[order], flattened(log_weights[order], 100), None)[0]
            except np.linalg.LinAlgError:
                return None
            own = DrawPool(self._posterior, PoolPlan(closer.widened(1.1), 2 * count), rng)
            points, log_weights = own.points, own.log_weights(data)
            if (weights := _sound_weights(log_weights, least_ess)) is None:
                return None
        cumulative = np.cumsum(weights)
        positions = (np.arange(count) + rng.random()) / count * cumulative[-1]
        return np.asarray(points[rng.permutation(np.searchsorted(cumulative, positions))])


def _sound_weights(log_weights: Array, least_ess: float) -> Array | None:
    weights = normalized(log_weights)
    if log_weights.max() <= -1e300 or weight_ess(weights) < least_ess:
        return None
    heavy = weights.max() >= MATERIAL_WEIGHT and pareto_k(log_weights) > LARGEST_PARETO_K
    return None if heavy else weights
