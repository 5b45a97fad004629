"""Turn the historical part of a model into a target for the estimators."""

from collections.abc import Sequence

import numpy as np

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.history import History, PowerPrior
from pymc_npp.normalizer.target import Target


class NotFiniteError(ValueError):
    """A log density, or its gradient, is not finite where a fit needs it."""


def require_finite_fit(
    target: Target, prior: PowerPrior, draws: Array, figures: Sequence[float], is_doubtful: bool
) -> None:
    """Raise if a fit has a NaN in it, or if its doubts come with a gradient of NaN."""
    has_nan = np.isnan(figures).any()
    if is_doubtful or has_nan:
        found = target.evaluate(draws, np.ones(len(prior.log_likelihoods)))
        broken = np.flatnonzero(np.isnan(found.gradient).any(axis=0))
        if len(broken) or has_nan:
            names = listed(prior.space.names_of(broken) or [rv.name for rv in prior.parameters])
            raise NotFiniteError(
                f"The fit met NaN in the log density of {names}, or in its gradient, so it has no "
                "result. See model.debug(), and look for logs of 0 and for powers of 0."
            )


def require_informed(target: Target, prior: PowerPrior) -> None:
    """Raise if an element of a flat prior has no part in the history."""
    flat = prior.space.coordinates([rv for rv in prior.parameters if rv.name in prior.improper])
    if not len(flat):
        return
    found = target.evaluate(target.starts, np.ones(len(prior.log_likelihoods)))
    # An idle element has the gradient of its Jacobian alone: 0 if it is flat, and 1 if half-flat.
    slopes = found.gradient[:, flat]
    is_constant = np.ptp(slopes, axis=0) == 0
    is_whole_number = slopes[0] == np.round(slopes[0])
    idle = flat[is_constant & is_whole_number]
    if len(idle):
        # Make sure of it, by a long step along each.
        moved = target.evaluate(target.starts[:1] + 1e3 * np.eye(target.dimension)[idle], None)
        idle = idle[(moved.log_likelihood == found.log_likelihood[0]).all(axis=1)]
    if len(idle):
        raise ValueError(
            f"{listed(prior.space.names_of(idle))} has a flat prior, and the history does "
            "not inform it, so C(a0) is infinite at every a0. Make it a variable of its own, or "
            "give it a proper prior."
        )


def require_starts(
    density: Density, powers: Array, rng: np.random.Generator, data: Sequence[Array] = ()
) -> Array:
    starts = density.find_starts(powers, rng, data)
    if not len(starts):
        raise NotFiniteError(
            "The log density or its gradient is not finite at any starting point tried. Look for "
            "NaN in the covariates and for times of 0, see model.debug(), or give an initval."
        )
    return starts


def require_parameters(history: History, prior: PowerPrior) -> None:
    if not prior.parameters:
        names = listed(dict.fromkeys(piece.observation.name for piece in history.pieces))
        raise ValueError(f"{names} depends on no parameter, so there is nothing to borrow.")


def make_density(
    prior: PowerPrior, current: Graph | None = None, data: Sequence[Graph] = ()
) -> Density:
    """The density whose terms are the log prior, any current log likelihood, and each source's."""
    log_prior = prior.space.log_prior() + prior.potential_prior()
    terms = [log_prior, *([] if current is None else [current]), *prior.log_likelihoods]
    return Density(prior.space, terms, dict.fromkeys(data, ()))


def make_target(
    prior: PowerPrior,
    rng: np.random.Generator,
    density: Density | None = None,
    rounds: bool = False,
) -> Target:
    """Make the family of power priors, or of posteriors if `density` has the current data."""
    density = density or make_density(prior)
    starts = require_starts(density, np.ones(density.size), rng)
    base_terms = density.size - len(prior.log_likelihoods)
    return density.target(base_terms, starts, prior.is_normalized, rounds=rounds)
