"""Check that Newton's steps reach a mode, and that it is the only one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.blended import by_blocks, shortfall
from pymc_npp.normalizer.curves.polynomials import ModeFinder, with_one

_MOST_STEPS = 6
_CONVERGED = 1e-6  # a shortfall of the mode
# A point is a rival if its log density is within the first of these of the mode's, and the log
# density halfway between the two is lower by the second.
_RIVAL_DEPTH, _VALLEY = 8.0, 0.1
_MOST_RIVALS = 2000  # that are looked at


class IrregularError(Exception):
    """The model is not smooth or unimodal enough for Laplace's method."""


def with_enough_steps(finder: ModeFinder, a0: Array) -> ModeFinder:
    """Give the finder the fewest steps that reach the modes of these a0."""

    def block(rows: Array) -> Array:
        path = replace(finder, steps=_MOST_STEPS).path(rows)
        return np.column_stack([shortfall(here) for here in path])

    shortfalls = np.concatenate(by_blocks(block, a0, finder))
    # A few modes may lie just outside the box, where they converge no further.
    most, worst = np.quantile(shortfalls.clip(max=1), [0.98, 1], axis=0)
    enough = (most < _CONVERGED) & (worst < 10 * _CONVERGED + worst[-1])
    return replace(finder, steps=int(enough.argmax()) if enough.any() else _MOST_STEPS)


def is_lost(shortfalls: Array) -> Array:
    return ~(shortfalls < 1000 * _CONVERGED)


def has_rival_mode(
    values_at: Callable[[Array], Array],
    a0: Array,
    modes: Array,
    own_modes: Array,
    rng: np.random.Generator,
) -> bool:
    """Whether, at some a0, a source's own mode is a second mode of the posterior.

    That happens where sources with heavy tails disagree. `values_at` gives the sources' log
    likelihoods, and then the log prior.
    """
    powers = with_one(a0)
    tops = (values_at(modes) * powers).sum(axis=1)
    heights = powers @ values_at(own_modes).T  # (a0, source)
    rivals = np.argwhere((heights > tops[:, None] - _RIVAL_DEPTH) & (a0 > 0))
    if not len(rivals):
        return False
    row, source = rng.permutation(rivals)[:_MOST_RIVALS].T
    midway = (values_at((modes[row] + own_modes[source]) / 2) * powers[row]).sum(axis=1)
    return bool((midway < heights[row, source] - _VALLEY).any())
