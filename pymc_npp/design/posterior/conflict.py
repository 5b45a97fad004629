"""Give the a0 of several sources nodes where a posterior needs them.

A sum over nodes that miss a0's posterior is too low, which holds the parameters back toward the
history. Their sample cannot show that. So the nodes are checked, and they and the fit take turns
until the fit stays where the nodes are.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.batch import Batch
from pymc_npp.design.posterior.factor import Factor, GrowingFactor, fixed_factor
from pymc_npp.design.posterior.importance import Posterior, draw_points
from pymc_npp.design.posterior.laplace import Normals, fit, newton
from pymc_npp.design.posterior.modes import NEGLIGIBLE

_POINTS = 1024  # of the sample at each turn
_TYPICAL_POINTS = 32  # of a posterior, at which the nodes are checked
_MOST_TURNS = 8
_DOUBTFUL_EFFICIENCY = 0.3  # missing nodes make the weights less even than this
_HARDLY_ANY_A0 = 1e-8
_STEPS_AWAY = 50  # of Newton's method, from a fit that borrows to one that hardly does
_SAME_PLACE = 3.0  # in sds

Refit = Callable[[Factor, Normals], Normals]


class Followed(NamedTuple):
    factor: GrowingFactor
    fits: Normals
    history: Array  # l at typical points: (trial, source, point)
    is_served: bool


def typical_history(
    posterior: Posterior, count: int, offsets: Array, rows: Array | slice = slice(None)
) -> Array:
    """l at `count` posterior draws of some trials: (trial, source, draw)."""
    trials = zip(
        posterior.points.log_likelihood[rows], posterior.weights[rows], offsets, strict=True
    )
    return np.array([each[:, systematic(weights, count, at)] for each, weights, at in trials])


def lack_nodes(posterior: Posterior, factor: Factor, among: Array) -> Array:
    """Flag the trials whose a0 lies where the factor has too few nodes.

    With anchors, a trial's samples do not follow its nodes, and it keeps those of the pilots.
    """
    lacking = np.zeros(len(posterior.ess), dtype=bool)
    if isinstance(factor, GrowingFactor) and not factor.anchors:
        is_doubtful = (posterior.ess > 0) & (posterior.efficiency < _DOUBTFUL_EFFICIENCY)
        rows = np.flatnonzero(among & is_doubtful)
        history = typical_history(posterior, _TYPICAL_POINTS, np.full(len(rows), 0.5), rows)
        lacking[rows] = [not factor.serves(each) for each in history]
    return lacking


def follow(
    batch: Batch,
    factor: GrowingFactor,
    fits: Normals,
    refit: Refit,
    df: float,
    rng: np.random.Generator,
) -> Followed:
    """Move the nodes to the posteriors, and the fits after them, until a fresh sample is served."""

    def typical() -> Array:
        posterior = Posterior(batch, draw_points(batch, fits, _POINTS, 1, df), factor)
        return typical_history(posterior, _TYPICAL_POINTS, rng.random(len(fits.trials)))

    history = typical()
    for _ in range(_MOST_TURNS):
        factor = factor.reaching(history, rng)
        fits = refit(factor, fits)
        history = typical()
        if all(map(factor.serves, history)):
            return Followed(factor, fits, history, is_served=True)
    return Followed(factor, fits, history, is_served=False)


def for_pilots(
    batch: Batch, factor: GrowingFactor, fits: Normals, df: float, rng: np.random.Generator
) -> GrowingFactor:
    """Return a factor for trials like these.

    A large history in conflict makes two modes, and steps from the one that trusts it never reach
    the other. So the pilots are also followed from where they would be without the history.
    """
    refit = partial(fit, batch.problem)
    near = follow(batch, factor, refit(factor, fits), refit, df, rng)
    factor, history = near.factor, near.history
    with suppress(Exception):  # so far out, the user's model may raise anything
        far = _from_afar(batch, near, df, rng)
        if far is not None:
            gains = far.fits.log_masses[:, 0] - near.fits.log_masses[:, 0]
            matters = _are_apart(near.fits, far.fits) & (gains > -NEGLIGIBLE)
            if matters.any():
                factor, history = far.factor, np.vstack([history, far.history[matters]])
    return factor.reaching(history, rng)


def _from_afar(
    batch: Batch, near: Followed, df: float, rng: np.random.Generator
) -> Followed | None:
    """None if the history hardly moves the pilots."""
    problem, a0 = batch.problem, near.factor.nodes.min(axis=0).clip(min=_HARDLY_ANY_A0)
    start = replace(near.fits, a0=np.tile(a0, (len(near.fits.trials), 1)))
    alone = newton(problem, fixed_factor(a0), start, _STEPS_AWAY)
    if not _are_apart(near.fits, alone).any():
        return None
    factor = near.factor.reaching(problem.terms(alone.trials, alone.means.mT)[:, 1:], rng)
    refit = partial(fit, problem)
    return follow(batch, factor, refit(factor, alone), refit, df, rng)


def _are_apart(fits: Normals, others: Normals) -> Array:
    """For each trial, whether the other mean is far from its fit in some coordinate."""
    return (np.abs(others.means - fits.means)[:, 0] > _SAME_PLACE * fits.spread).any(axis=1)
