"""Draw many nearly independent points, since the mixture's anchor rests on the rarest of them."""

from collections.abc import Iterator

import numpy as np

from pymc_npp.common import Array
from pymc_npp.progress import Report
from pymc_npp.proposals.fitting import fit_proposal
from pymc_npp.proposals.student import Proposal
from pymc_npp.target import Target

_NO_SOURCES = np.empty(0)
_FEWEST_NUTS_DRAWS = 500
_DRAWS_PER_NUTS_DRAW = 100
_STEPS_PER_DRAW = 2


def sample_chains(
    target: Target, chains: int, tune: int, draws: int, rng: np.random.Generator, report: Report
) -> Iterator[Array]:
    """Yield chains, in which each NUTS draw starts a run of independence Metropolis steps.

    Both moves keep the target, and the second is far cheaper because it is taken in batches.
    """
    density = target.density_at(_NO_SOURCES)
    starts = np.resize(target.starts, (chains, target.dimension))
    report(0, "tuning")
    points = target.sample(density, starts, tune=tune // 3, draws=tune // 3, rng=rng).points
    # The parameters' spread shrinks as a0 grows. In their own coordinates, NUTS stops short.
    for length in (tune // 3, min(draws, max(_FEWEST_NUTS_DRAWS, draws // _DRAWS_PER_NUTS_DRAW))):
        shape = _fit(target, points, rng)
        starts = shape.whiten(points[:, -1])[0]
        run = target.sample(shape.whitened(density), starts, tune=100, draws=length, rng=rng)
        points = np.array([shape.color(chain) for chain in run.points])
    proposal = _fit(target, points, rng).widened(1.1)
    for index, chain in enumerate(points):
        report(0.6 + 0.4 * index / chains, f"chain {index + 1} of {chains}")
        yield _metropolis(target, proposal, chain, -(-draws // len(chain)), rng)[:draws]


def _fit(target: Target, chains: Array, rng: np.random.Generator) -> Proposal:
    points = rng.permutation(chains.reshape(-1, target.dimension))
    gradients = target.evaluate(points, _NO_SOURCES).gradient
    return fit_proposal(points, np.full(len(points), 1 / len(points)), gradients, target.structure)[
        0
    ]


def _metropolis(
    target: Target, proposal: Proposal, starts: Array, length: int, rng: np.random.Generator
) -> Array:
    def log_ratio(points: Array) -> Array:
        return target.log_density(points, _NO_SOURCES) - proposal.log_density(points)

    runs = []
    with np.errstate(invalid="ignore"):
        points, ratio = starts, log_ratio(starts)
        for _ in range(length):
            for _ in range(_STEPS_PER_DRAW):
                offered = rng.permutation(proposal.draw(len(points), rng))[: len(points)]
                offered_ratio = log_ratio(offered)
                accept = np.isfinite(offered_ratio) & (
                    offered_ratio - ratio > -rng.exponential(size=len(points))
                )
                points, ratio = (
                    np.where(accept[:, None], offered, points),
                    np.where(accept, offered_ratio, ratio),
                )
            runs.append(points)
    return np.stack(runs, axis=1).reshape(-1, target.dimension)
