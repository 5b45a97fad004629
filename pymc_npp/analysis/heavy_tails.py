"""Can weighted draws support a mean, or a variance?

Either is a sum with a term for each draw. Its Monte Carlo error exists only if the terms have a
variance, which is so if their Pareto tail index is below 1/2. Otherwise the sum and its error both
tend to come out far too small, since the draws that would make up most of it were never drawn.
"""

import numpy as np

from pymc_npp.basics.convergence import MATERIAL_WEIGHT, pareto_k
from pymc_npp.basics.types import Array

_LARGEST_PARETO_K = 0.5
_LARGEST_SHARE = 0.1  # of the sum, in one term
# A draw is far from the median beyond so many widths of the central 95%: five sds, if normal.
_FAR = 1.25


def supported_moments(distances: Array, weights: Array, width: float) -> int:
    """2 if the draws support a mean and a variance, 1 if only a mean, and otherwise 0.

    `distances` are from the median, and `width` is that of the central 95% of the draws.
    """
    # Uneven weights alone are no fault of the quantity, and the pool's own checks judge those.
    is_far = distances > _FAR * width
    if _has_light_tail(weights * distances**2, is_far):
        return 2
    # A tail that is too heavy for a variance can look light enough for a mean, and hide most of
    # it further out. So here a fitted index is not trusted, and no far draw may matter at all.
    return 1 if _heaviest_share(weights * distances, is_far) <= MATERIAL_WEIGHT else 0


def _heaviest_share(terms: Array, among: Array) -> float:
    """The share of the sum in the largest of the terms that `among` flags."""
    total = terms.sum()
    if not np.isfinite(total):
        return np.inf
    return float(terms[among].max(initial=0) / total) if total else 0.0


def _has_light_tail(terms: Array, is_far: Array) -> bool:
    share = _heaviest_share(terms, is_far)
    if share <= MATERIAL_WEIGHT:
        return True
    if share > _LARGEST_SHARE:
        return False
    # A tail cannot be fitted to ties. With few distinct terms, as for a count, k is infinite.
    k = pareto_k(np.log(np.unique(terms[terms > 0])))
    is_heavy = np.isfinite(k) and k > _LARGEST_PARETO_K
    return not is_heavy
