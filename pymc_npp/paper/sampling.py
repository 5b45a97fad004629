"""Step 2: draw a0 from the unnormalized power prior.

The mixture's anchor rests on the rarest draws, so they must be many and nearly independent.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pymc_npp.basics.convergence import floored, normalized, weight_ess
from pymc_npp.basics.nuts import LogDensity, sample_nuts
from pymc_npp.basics.progress import OnProgress, progress_bar
from pymc_npp.basics.types import Array, Model
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.space import Space
from pymc_npp.model.reading.targets import require_starts
from pymc_npp.model.reading.variables import needed_parameters
from pymc_npp.normalizer.proposals.fitting import fit_proposal
from pymc_npp.normalizer.proposals.student import Proposal
from pymc_npp.normalizer.target import Structure, Target
from pymc_npp.paper.model import UnppDraws
from pymc_npp.paper.scales import scale_named

_NO_SOURCES = np.empty(0)  # a0 is a parameter here, so the whole density is the target's base
_FEWEST_NUTS_DRAWS = 500
_DRAWS_PER_NUTS_DRAW = 400
_ADAPTING_DRAWS = 16_384


def run_unpp(
    model: Model, seed: int, progressbar: bool, draws: int, tune: int, chains: int
) -> UnppDraws:
    rng = np.random.default_rng(seed)
    space = Space(model, model.free_RVs)
    log_density = pt.add(space.log_prior(), *(potential.sum() for potential in model.potentials))
    density = Density(space, [log_density])
    target = density.target(1, require_starts(density, np.ones(1), rng), exact_prior=False)
    # a0 sets the spread of every other parameter, so it joins the pivots.
    a0_variable = model[scale_named(model.recipe.scale).variable]
    a0_coordinates = space.coordinates(needed_parameters(model, [a0_variable]))
    pivots = np.union1d(a0_coordinates, target.structure.pivots)
    target = replace(target, structure=Structure(pivots, pivots))
    evaluate = space.evaluator([a0_variable])
    with progress_bar("Sampling a0", progressbar) as report:
        runs = _sample_chains(target, density.at(np.ones(1)), chains, tune, draws, rng, report)
        return UnppDraws(np.array([evaluate(chain)[0] for chain in runs]), model.recipe, seed)


def _sample_chains(
    target: Target,
    density: LogDensity,
    chains: int,
    tune: int,
    draws: int,
    rng: np.random.Generator,
    report: OnProgress,
) -> Iterator[Array]:
    """Yield chains, in which each NUTS draw starts a run of independence Metropolis steps.

    Both moves keep the target, and the second is far cheaper because it is taken in batches.
    `density` is the target at single points, for NUTS.
    """
    starts = np.resize(target.starts, (chains, target.dimension))
    report(0, "tuning")
    points = sample_nuts(density, starts, tune=tune // 3, draws=tune // 3, rng=rng).points
    # The parameters' spread shrinks as a0 grows, and NUTS stops short in such a funnel. So it runs
    # twice more, each time in the coordinates of a proposal that was fitted to the run before.
    nuts_draws = min(draws, max(_FEWEST_NUTS_DRAWS, draws // _DRAWS_PER_NUTS_DRAW))
    for length in (tune // 3, nuts_draws):
        fitted = _fit(target, points, rng)
        starts = fitted.whiten(points[:, -1])[0]
        run = sample_nuts(fitted.whitened(density), starts, tune=100, draws=length, rng=rng)
        points = np.array([fitted.color(chain) for chain in run.points])
    proposal = _adapt(target, _fit(target, points, rng), rng).widened(1.1)
    for index, chain in enumerate(points):
        report(0.6 + 0.4 * index / chains, f"chain {index + 1} of {chains}")
        run_length = math.ceil(draws / len(chain))
        yield _metropolis(target, proposal, chain, run_length, rng)[:draws]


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
    runs = []
    points = starts
    log_density = target.log_density(starts, _NO_SOURCES)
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
