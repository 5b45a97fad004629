"""Turn the historical part of a model into a target for the estimators."""

from collections.abc import Sequence

import numpy as np

from pymc_npp.backend.graphs import Graph
from pymc_npp.common import Array, collector_paused, listed
from pymc_npp.reading.bad_rows import require_possible_rows
from pymc_npp.reading.density import Density
from pymc_npp.reading.history import History, PowerPrior
from pymc_npp.reading.target import Target


class NoStartError(ValueError):
    pass


def require_starts(
    density: Density, powers: Array, rng: np.random.Generator, data: Sequence[Array] = ()
) -> Array:
    starts = density.find_starts(powers, rng, data)
    if not len(starts):
        raise NoStartError(
            "The log density or its gradient is not finite at any starting point tried. Look for "
            "NaN in the covariates and for times of 0, see model.debug(), or give an initval."
        )
    return starts


def require_parameters(history: History, prior: PowerPrior) -> None:
    if not prior.parameters:
        names = listed(dict.fromkeys(piece.observation.name for piece in history.pieces))
        raise ValueError(f"{names} depends on no parameter, so there is nothing to borrow.")


def make_density(prior: PowerPrior, current: Graph | None = None) -> Density:
    """Its terms are the log prior, any current log likelihood, and then each source's."""
    log_prior = prior.space.log_prior() + prior.potential_prior()
    terms = [log_prior, *([] if current is None else [current]), *prior.log_likelihoods]
    return Density(prior.space, terms)


@collector_paused()
def make_target(
    prior: PowerPrior, rng: np.random.Generator, density: Density | None = None
) -> Target:
    """Make the family of power priors, or of posteriors if `density` has the current data."""
    density = density or make_density(prior)
    starts = require_starts(density, np.ones(density.size), rng)
    return density.target(density.size - len(prior.log_likelihoods), starts, prior.is_normalized)


def history_target(history: History, prior: PowerPrior, rng: np.random.Generator) -> Target:
    try:
        return make_target(prior, rng)
    except NoStartError:
        require_possible_rows(history)
        raise
