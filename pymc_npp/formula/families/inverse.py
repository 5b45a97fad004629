"""Undo an average over patients, inside a graph."""

from collections.abc import Callable

import pytensor.tensor as pt

from pymc_npp.basics.types import Graph

_STEPS = 3  # a rough solution serves, and a larger graph is slow to prepare
_LEAST_SLOPE = 0.2


def inverted(average: Callable[[Graph], Graph], target: Graph, start: Graph) -> Graph:
    """Nearly solve ``average(x) = target`` elementwise, by secants. Its slope is in (0, 1]."""
    before, gap_before = start, average(start) - target
    x = before - gap_before
    for _ in range(_STEPS - 1):
        gap = average(x) - target
        step = x - before
        # Once the steps vanish, the slope goes to 1.
        slope = ((gap - gap_before) * step + 1e-12) / (pt.sqr(step) + 1e-12)
        before, gap_before = x, gap
        x = x - gap / pt.maximum(slope, _LEAST_SLOPE)
    return x
