"""What the ways to measure C at an a0 have in common."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pymc_npp.common import Array

_BLOCK_PAIRS = 30_000


class Gauge(Protocol):
    def measure(self, a0: Array, moves: Array, origins: Array, pairs: Array) -> Array:
        """Return log C less that at the `origins` on the diagonal, and two variances.

        Each a0 has its number of mirrored `pairs` of draws. The first variance is its own, and
        the second is one that its neighbours share.
        """


def in_blocks(measure: Callable[[Array, int], Array], pairs: Array) -> Array:
    """Call `measure` with some rows that have as many pairs, and join its columns in order."""
    blocks = []
    for count in np.unique(pairs):
        rows = np.flatnonzero(pairs == count)
        blocks += np.array_split(rows, min(len(rows), 1 + len(rows) * count // _BLOCK_PAIRS))
    found = np.hstack([measure(rows, int(pairs[rows[0]])) for rows in blocks])
    return np.asarray(found[:, np.argsort(np.concatenate(blocks))])
