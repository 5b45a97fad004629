"""Widen the stated error, until it holds at the rare a0 where the formula was seen to miss most.

The survey fits the variance that is usual. Where only a few sources count, and their mode lies far
out, the error can be several times that.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_npp.basics.types import Array

# A miss may be this many standard errors. Some of the many a0 that were not seen miss by more.
_ERRORS_ALLOWED = 2.5


class Misses(NamedTuple):
    """How far the formula is from log C at some a0, beyond what noise explains."""

    a0: Array
    terms: Array  # the `variance_terms` there
    sizes: Array

    def joined(self, other: "Misses") -> "Misses":
        return Misses(*map(np.concatenate, zip(self, other, strict=True)))


def widened(misfit: Array, misses: Misses, usual_terms: Array) -> Array:
    """Add to `misfit`, the weights of the variance terms, so that the error covers each miss.

    Of the additions that would do, this one adds least at the a0 that have `usual_terms`.
    """
    lacking = (misses.sizes / _ERRORS_ALLOWED) ** 2 - misses.terms @ misfit
    if not (lacking > 0).any():
        return misfit
    # The solver's tolerances are absolute, and variances are tiny.
    unit = lacking.max()
    costs = np.sqrt(np.mean(usual_terms**2, axis=0))
    # The constant term stays, since misses among few sources say nothing of a0 where many count.
    bounds = [(0, 0)] + [(0, None)] * (len(misfit) - 1)
    added = optimize.linprog(costs, A_ub=-misses.terms, b_ub=-lacking / unit, bounds=bounds).x
    return misfit + unit * added.clip(min=0)
