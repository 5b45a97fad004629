"""One trial's posterior by NUTS, for when importance sampling fails or is not wanted."""

import itertools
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
_LARGEST_RHAT, _MOST_DIVERGENT = 1.05, 0.05


def by_chains(
    batch: Batch, trial: int, factor: Factor, guesses: Sequence[Proposal], draws: int
) -> Points:
    """The chains start at each guess at a mode, and move where the first guess is spherical."""
    problem, rng = batch.problem, batch.generator(trial)
    density, guess = _marginal_density(problem, trial, factor), guesses[0]
    tries = np.stack([rng.permutation(each.draw(128, rng)) for each in (guess, guesses[-1])], 1)
    usable = (x for x in np.concatenate(tries) if is_finite(density, x))
    starts = np.array(list(itertools.islice(usable, _CHAINS)))
    if len(starts) < _CHAINS:
        starts = problem.starts(trial, factor.prior_mean, rng)
    # Each chain is cut into batches, whose means give the errors.
    each = -(-draws // REPLICATES) * REPLICATES // _CHAINS
    starts = guess.whiten(starts[:_CHAINS])[0]
    for tune in (150, 1000):
        chains = sample_nuts(guess.whitened(density), starts, tune=tune, draws=each, rng=rng)
        has_mixed = largest_rhat(chains.points) <= _LARGEST_RHAT
        if has_mixed and chains.divergent_share <= _MOST_DIVERGENT:
            values = guess.color(chains.points.reshape(_CHAINS * each, -1))
            trials, ones = np.array([trial]), np.ones((1, len(values)))
            history = problem.terms_alone(trial, values)[None, 1:]
            quantity = problem.quantity(trials, points := values.T[None])
            return Points(trials, points, 0 * ones, history, ones, quantity, Route.NUTS, REPLICATES)
    raise RuntimeError("NUTS did not converge: its R-hat or its divergences were too high.")


def _marginal_density(problem: Problem, trial: int, factor: Factor) -> LogDensity:
    if len(factor.nodes) == 1:
        return problem.at(trial, factor.nodes[0])

    def density(x: Array) -> tuple[float, Array]:
        terms = problem.terms_alone(trial, x[None])[:, 0]
        log_factor, a0 = factor.exactly(terms[1:])
        return terms[0] + log_factor, problem.at(trial, a0)(x)[1]

    return density
