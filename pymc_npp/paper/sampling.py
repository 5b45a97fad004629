"""Draw many nearly independent points, since the mixture's anchor rests on the rarest of them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_npp.basics.convergence import floored, normalized, weight_ess
from pymc_npp.basics.nuts import LogDensity, sample_nuts
from pymc_npp.basics.progress import OnProgress
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.fitting import fit_proposal
from pymc_npp.normalizer.proposals.student import Proposal
from pymc_npp.normalizer.target import Target

_NO_SOURCES = np.empty(0)
_FEWEST_NUTS_DRAWS = 500
_DRAWS_PER_NUTS_DRAW = 400
_ADAPTING_DRAWS = 16_384


def sample_chains(
    target: Target,
    density: LogDensity,
    chains: int,
    tune: int,
    draws: int,
    rng: np.random.Generator,
    report: OnProgress,
) -> Iterator[Array]:
    """Yield chains, in which each NUTS draw starts a run of independence Metropolis steps.

    `density` is the target at single points.
    Both moves keep the target, and the second is far cheaper because it is taken in batches.
    """
    starts = np.resize(target.starts, (chains, target.dimension))
    report(0, "tuning")
    points = sample_nuts(density, starts, tune=tune // 3, draws=tune // 3, rng=rng).points
    # The parameters' spread shrinks as a0 grows. In their own coordinates, NUTS stops short.
    for length in (tune // 3, min(draws, max(_FEWEST_NUTS_DRAWS, draws // _DRAWS_PER_NUTS_DRAW))):
        shape = _fit(target, points, rng)
        starts = shape.whiten(points[:, -1])[0]
        run = sample_nuts(shape.whitened(density), starts, tune=100, draws=length, rng=rng)
        points = np.array([shape.color(chain) for chain in run.points])
    proposal = _adapt(target, _fit(target, points, rng), rng).widened(1.1)
    for index, chain in enumerate(points):
        report(0.6 + 0.4 * index / chains, f"chain {index + 1} of {chains}")
        yield _metropolis(target, proposal, chain, -(-draws // len(chain)), rng)[:draws]


def _fit(target: Target, chains: Array, rng: np.random.Generator) -> Proposal:
    points = rng.permutation(chains.reshape(-1, target.dimension))
    gradients = target.evaluate(points, _NO_SOURCES).gradient
    weights = np.full(len(points), 1 / len(points))
    return fit_proposal(points, weights, gradients, target.structure)[0]


def _defensive(proposal: Proposal) -> Proposal:
    return replace(proposal.widened(1.3), df=3.0)


def _adapt(target: Target, proposal: Proposal, rng: np.random.Generator) -> Proposal:
    """Refit to weighted draws, which reach the corners that short chains miss."""
    wide = _defensive(proposal)
    points = rng.permutation(wide.draw(_ADAPTING_DRAWS, rng))
    weights = normalized(floored(target.log_density(points, _NO_SOURCES), wide.log_density(points)))
    if weight_ess(weights) < 30 * target.dimension:
        return proposal
    return fit_proposal(points, weights, None, target.structure)[0]


def _metropolis(
    target: Target, proposal: Proposal, starts: Array, length: int, rng: np.random.Generator
) -> Array:
    """Each draw takes two steps: one from the proposal, and one from a wider copy."""
    runs, points, log_density = [], starts, target.log_density(starts, _NO_SOURCES)
    kernels = (proposal, _defensive(proposal))
    for _ in range(length):
        for kernel in kernels:
            offered = rng.permutation(kernel.draw(len(points), rng))[: len(points)]
            offered_density = target.log_density(offered, _NO_SOURCES)
            with np.errstate(invalid="ignore"):
                gain = offered_density - log_density
                gain += kernel.log_density(points) - kernel.log_density(offered)
            accept = np.isfinite(gain) & (gain > -rng.exponential(size=len(points)))
            points = np.where(accept[:, None], offered, points)
            log_density = np.where(accept, offered_density, log_density)
        runs.append(points)
    return np.stack(runs, axis=1).reshape(-1, target.dimension)
