"""Find the value of one parameter that gives some estimands their wanted values."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy import optimize

from pymc_npp.basics.types import Array

_STEPS = 2.0 ** np.arange(-1, 60)  # from 0, since the parameter may be in any unit
_ROUNDING = 1e-10  # as a share of an estimand's size
_AGREEMENT = 1e-3  # likewise, so that a figure which was typed to four digits agrees


class OutOfReachError(ValueError):
    """No value of the parameter gives the first estimand. Its `args` are the least and the most."""


def agree(found: Array, wanted: Array, size: Array) -> Array:
    return np.abs(found - wanted) <= _AGREEMENT * np.abs(wanted) + 100 * _ROUNDING * size


def size_of(at_zero: Array, wanted: Array) -> Array:
    return np.maximum(np.abs(wanted), np.abs(np.nan_to_num(at_zero, posinf=0, neginf=0)))


@np.errstate(all="ignore")
def solve(estimands: Callable[[Array], Array], wanted: Array, shape: tuple[int, ...]) -> Array:
    """The elements of the parameter are equal along as many axes as the estimands allow.

    If no value gives them all, it is one that gives the first. Each must be monotone.
    """
    size = size_of(estimands(np.zeros(shape)), wanted)
    common = _root(lambda x: estimands(np.full(shape, x))[0], wanted[0], size[0])
    level = np.full(shape, common)
    if agree(estimands(level), wanted, _ROUNDING * size).all():
        return level
    for count in range(1, len(shape) + 1):
        for axes in combinations(range(len(shape)), count):
            free = tuple(length if axis in axes else 1 for axis, length in enumerate(shape))
            if np.prod(free) > len(wanted):
                continue

            def gaps(change: Array, free: tuple[int, ...] = free) -> Array:
                return (estimands(level + change.reshape(free)) - wanted) / size.max()

            start = np.zeros(np.prod(free))
            if not np.isfinite(gaps(start)).all():
                continue
            best = optimize.least_squares(gaps, start, x_scale="jac", gtol=None, xtol=1e-13).x
            found = level + best.reshape(free)
            if agree(estimands(found), wanted, size).all():
                return np.asarray(found)
    return level


def _root(function: Callable[[float], float], wanted: float, size: float) -> float:
    """A value that is only approached, as a ratio of 0 is, is out of reach."""
    margin = _ROUNDING * size
    seen = [function(0.0)]
    side = seen[0] - wanted
    if abs(side) <= 1e-4 * margin:
        return 0.0
    for step in _STEPS:
        for end in (step, -step):
            seen.append(function(end))
            if np.sign(side) * (seen[-1] - wanted) < -margin:
                root = optimize.brentq(
                    lambda x: np.arctan((function(x) - wanted) / size),
                    0,
                    end,
                    xtol=1e-20,
                    disp=False,
                )
                return float(root)
    raise OutOfReachError(np.nanmin(seen), np.nanmax(seen))
