"""The integral over a0 at each of some points, as a sum over nodes.

At a point whose historical log likelihoods are l, integrating a0 out leaves the factor

    M(l) = sum_k v_k exp(a0_k @ l)

where v_k is the weight of the node a0_k, divided by C there. A term's share of the sum is the
chance of its node, given the point.
"""

from functools import cached_property

import numpy as np

from pymc_npp.basics.types import Array

# The log of the smallest term, relative to the largest. It is below the rounding of a double, and
# keeps single floats clear of subnormal numbers, which are slow.
_LOWEST_EXPONENT = -40


class NodeSum:
    """M at each point, from the exponents ``log v_k + a0_k @ l``, which it overwrites.

    Their axes are (..., node, point). No sum runs across the leading ones, so a trial has the same
    digits in a batch as it has alone.
    """

    def __init__(self, exponents: Array) -> None:
        self._log_largest = exponents.max(axis=-2)
        exponents -= self._log_largest[..., None, :]
        # Each point's terms are divided by its largest.
        self.terms = np.exp(exponents.clip(_LOWEST_EXPONENT, 0, out=exponents), out=exponents)

    @cached_property
    def total(self) -> Array:
        """The sum of `terms`: (..., point)."""
        return self.terms.sum(axis=-2)

    @property
    def log_factor(self) -> Array:
        """log M: (..., point)."""
        return self._log_largest + np.log(self.total)

    @property
    def chances(self) -> Array:
        """Of each node, given each point: (..., node, point)."""
        return self.terms / self.total[..., None, :]

    def log_factor_and_means(self, columns: Array) -> tuple[Array, Array]:
        """Return log M, and the mean of each column given each point: (..., point, column).

        `columns` has a row for each node. One product of matrices gives all the sums.
        """
        ones = np.ones((len(columns), 1))
        sums = self.terms.mT @ np.concatenate([ones, columns], axis=1, dtype=self.terms.dtype)
        return self._log_largest + np.log(sums[..., 0], dtype=float), sums[..., 1:] / sums[..., :1]
