"""One trial's posterior by NUTS, for when importance sampling fails or is not wanted."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from pymc_npp.basics.convergence import largest_rhat
from pymc_npp.basics.nuts import LogDensity, is_finite, sample_nuts
from pymc_npp.basics.resampling import REPLICATES
from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.batch import Batch
from pymc_npp.design.posterior.factor import Factor
from pymc_npp.design.posterior.importance import Points
from pymc_npp.design.posterior.problem import Problem
from pymc_npp.design.posterior.records import Route
from pymc_npp.normalizer.proposals.student import Proposal

_CHAINS = 4
_TUNING_STEPS = (150, 1000)  # the second, if the first run fails its checks
_LARGEST_RHAT = 1.05
_MOST_DIVERGENT = 0.05  # of the draws


def by_chains(
    batch: Batch, trial: int, factor: Factor, guesses: Sequence[Proposal], draws: int
) -> Points:
    """The chains start at each guess at a mode, and move where the first guess is spherical."""
    problem = batch.problem
    rng = batch.generator(trial)
    density = _marginal_density(problem, trial, factor)
    guess = guesses[0]
    # Draws from the first guess and from the last, in turn.
    tries = np.stack([rng.permutation(each.draw(128, rng)) for each in (guess, guesses[-1])], 1)
    usable = (x for x in np.concatenate(tries) if is_finite(density, x))
    starts = np.array(list(itertools.islice(usable, _CHAINS)))
    if len(starts) < _CHAINS:
        starts = problem.starts(trial, factor.prior_mean, rng)
    # The chains are cut into equal batches, which serve as the replicates.
    length = math.ceil(draws / REPLICATES) * REPLICATES // _CHAINS
    starts = guess.whiten(starts[:_CHAINS])[0]
    for tune in _TUNING_STEPS:
        chains = sample_nuts(guess.whitened(density), starts, tune=tune, draws=length, rng=rng)
        has_mixed = largest_rhat(chains.points) <= _LARGEST_RHAT
        if has_mixed and chains.divergent_share <= _MOST_DIVERGENT:
            values = guess.color(chains.points.reshape(_CHAINS * length, -1))
            return _equally_weighted(problem, trial, values)
    raise RuntimeError("NUTS did not converge: its R-hat or its divergences were too high.")


def _equally_weighted(problem: Problem, trial: int, draws: Array) -> Points:
    trials, values = np.array([trial]), draws.T[None]
    return Points(
        trials=trials,
        values=values,
        log_base=np.zeros((1, len(draws))),
        log_likelihood=problem.terms_alone(trial, draws)[None, 1:],
        trend=np.ones((1, len(draws))),
        quantity=problem.quantity(trials, values),
        route=Route.NUTS,
        runs=REPLICATES,
    )


def _marginal_density(problem: Problem, trial: int, factor: Factor) -> LogDensity:
    """With a0 integrated out. The gradient is that at the mean of a0, given the point."""
    if len(factor.nodes) == 1:
        return problem.at(trial, factor.nodes[0])

    def density(x: Array) -> tuple[float, Array]:
        terms = problem.terms_alone(trial, x[None])[:, 0]
        log_factor, a0 = factor.exactly(terms[1:])
        return terms[0] + log_factor, problem.at(trial, a0)(x)[1]

    return density
