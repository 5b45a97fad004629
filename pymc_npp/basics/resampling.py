"""Evenly spread picks and points, in independent replicates."""

import numpy as np
from scipy import stats

from pymc_npp.basics.types import Array

SOBOL_BITS = 30
# Every sample is made of this many independent parts; their spread gives the standard errors.
REPLICATES = 16
# Turns replicate deviations into components whose root sum of squares is a standard error,
# widened so that two of them cover 95% although they come from few replicates.
_ERROR_SCALE = stats.t.ppf(0.975, REPLICATES - 1) / 1.96 / np.sqrt(REPLICATES * (REPLICATES - 1))
_INFLUENCE = ((REPLICATES * np.eye(REPLICATES) - 1) * _ERROR_SCALE).astype(np.float32)


def replicate_influence(replicate: Array) -> Array:
    """Return the influence of independent draws, given the replicate that each is in."""
    return _INFLUENCE.take(replicate, 0)


def systematic(weights: Array, count: int, offset: float) -> Array:
    """Pick `count` positions in proportion to their weights. `offset` lies in [0, 1)."""
    cumulative = np.cumsum(weights)
    levels = (np.arange(count) + offset) * (cumulative[-1] / count)
    return np.searchsorted(cumulative, levels, side="right").clip(max=len(weights) - 1)


def shifted(net: Array, runs: int, rng: np.random.Generator) -> Array:
    """Independent uniform copies of Sobol points, by digital shifts: (run, point, axis)."""
    shifts = rng.integers(2**SOBOL_BITS, size=(runs, 1, net.shape[1]), dtype=np.int32)
    return (((net * 2**SOBOL_BITS).astype(np.int32) ^ shifts) + 0.5) / 2**SOBOL_BITS
