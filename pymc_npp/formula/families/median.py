"""The time by which half of some unlike patients have had an event, inside a graph."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pymc_npp.basics.types import Graph

# Each round finds which of so many steps holds the median. A line is drawn across the last one.
_ROUNDS, _STEPS = 3, 6


def marginal_median(survival: Callable[[Graph], Graph], own_logs: Graph, longest: float) -> Graph:
    """`survival` is the patients' mean at some times, and `own_logs` the log of each one's median.

    A median beyond the `longest` follow-up is not reached, and is given as infinite.
    """
    if own_logs.type.shape == (1,):
        log_median = own_logs[0]
    else:
        high = pt.minimum(own_logs.max(), np.log(1.01 * longest))
        log_median = _halfway(survival, pt.minimum(own_logs.min(), high), high)
    return pt.switch(log_median > np.log(longest), np.inf, pt.exp(log_median))


def _halfway(survival: Callable[[Graph], Graph], low: Graph, high: Graph) -> Graph:
    """The log time, between two others, at which `survival` falls through a half."""
    step = (high - low) / _STEPS
    for _ in range(_ROUNDS - 1):
        low += step * (survival(pt.exp(low + step * np.arange(1, _STEPS))) > 0.5).sum()
        step /= _STEPS
    shares = survival(pt.exp(low + step * np.arange(_STEPS + 1)))
    passed = (shares[:-1] - 0.5) / pt.maximum(shares[:-1] - shares[1:], 1e-300)
    return low + step * passed.clip(0, 1).sum()
