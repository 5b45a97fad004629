"""Evenly spread picks and points, in independent replicates."""

import numpy as np
from scipy import special, stats

from pymc_npp.basics.types import Array

SOBOL_BITS = 30
# Every sample is made of this many independent parts; their spread gives the standard errors.
REPLICATES = 16
# A spread among so few is itself in error. Student's t widens it, so that two errors cover 95%.
_STUDENT_WIDENING = stats.t.ppf(0.975, REPLICATES - 1) / 1.96
# Turns the replicates' sums into components, whose root sum of squares is a standard error.
_ERROR_SCALE = _STUDENT_WIDENING / np.sqrt(REPLICATES * (REPLICATES - 1))
_INFLUENCE = ((REPLICATES * np.eye(REPLICATES) - 1) * _ERROR_SCALE).astype(np.float32)


def replicate_influence(replicate: Array) -> Array:
    """Return the influence of independent draws, given the replicate that each is in."""
    return _INFLUENCE.take(replicate, 0)


def chance_beyond(errors: Array) -> Array:
    """The chance that an estimate is off, to one side, by more than so many of its plain errors.

    A plain error is the root sum of squares of the replicates' centred sums, with no widening. By
    Student's t, it has one degree of freedom fewer than there are replicates.
    """
    df = REPLICATES - 1
    return special.stdtr(df, -errors * np.sqrt(df / REPLICATES))


def systematic(weights: Array, count: int, offset: float) -> Array:
    """Pick `count` positions in proportion to their weights. `offset` lies in [0, 1)."""
    cumulative = np.cumsum(weights)
    levels = (np.arange(count) + offset) * (cumulative[-1] / count)
    return np.searchsorted(cumulative, levels, side="right").clip(max=len(weights) - 1)


def defensive_picks(
    weights: Array, even_share: float, count: int, offset: float
) -> tuple[Array, Array]:
    """As `systematic`, but a share of the picks ignores the weights, and so reaches the tails.

    The weights sum to 1. Return the picks, and the chance that one pick gave to each position.
    """
    chances = (1 - even_share) * weights + even_share / len(weights)
    return systematic(chances, count, offset), chances


def shifted(net: Array, runs: int, rng: np.random.Generator) -> Array:
    """Independent uniform copies of Sobol points, by digital shifts: (run, point, axis)."""
    shifts = rng.integers(2**SOBOL_BITS, size=(runs, 1, net.shape[1]), dtype=np.int32)
    digits = (net * 2**SOBOL_BITS).astype(np.int32)
    return ((digits ^ shifts) + 0.5) / 2**SOBOL_BITS
