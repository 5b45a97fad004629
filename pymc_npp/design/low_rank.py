"""Predict a function at every point of a pool from its values at a few anchors.

Over a pool, the log densities of all trials lie close to a space of low rank. An SVD of pilot
trials gives a basis, and a pivoted QR the anchors (Drmač and Gugercin, 2016).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_npp.common import Array

# The largest weighted sd of the error in the log weights.
# No probability moves by more than half of it.
TOLERANCE = 0.01
_CHECKS, _BLOCK = 32, 512
_SMALLEST_RANK, _GROWTH = 4, 1.3


class LowRank(NamedTuple):
    anchors: Array
    interpolation: Array  # (block, anchor, point): small and in single precision, for the cache
    check_cumulative: Array  # of the chance that a point is used as a check

    def sample(self, rng: np.random.Generator) -> Array:
        """The anchors, and then some points that check this trial."""
        checks = np.searchsorted(
            self.check_cumulative, (np.arange(_CHECKS) + rng.random()) / _CHECKS
        )
        return np.concatenate([self.anchors, checks.clip(max=len(self.check_cumulative) - 1)])

    def predict(self, values: Array) -> Array:
        """From rows of values at the points of `sample`, to rows over the whole pool."""
        known = values[:, : len(self.anchors)]
        level = known[:, :1]
        blocks = (known - level).astype(np.float32) @ self.interpolation
        return np.asarray(blocks.swapaxes(0, 1).reshape(len(known), -1) + level)

    def holds(self, sample: Array, errors: Array, weights: Array) -> bool:
        """Judge the errors in the log weights at the checks, by the weight that each stands for."""
        checks, errors = sample[len(self.anchors) :], errors[len(self.anchors) :]
        chance = self.check_cumulative[checks] - self.check_cumulative[checks - 1] * (checks > 0)
        # A point counts by its true weight, if that is more than the predicted one.
        shares = weights[checks] * np.exp(errors.clip(0, 50)) / chance + 1e-300
        shares /= shares.sum()
        return bool(shares @ (errors - shares @ errors) ** 2 <= TOLERANCE**2)


def interpolations(rows: Array, weights: Array, smallest: int) -> Iterator[LowRank]:
    """Yield fits of growing rank to rows of values, which matter most where `weights` are high."""
    emphasis = (weights / weights.max()) ** 0.25 + 1e-3
    centered = np.vstack([np.full(len(weights), 10.0), rows - (rows @ weights)[:, None]])
    scaled = centered * emphasis
    strengths, combinations = linalg.eigh(scaled @ scaled.T)
    most = int((strengths > 1e-13 * strengths[-1]).sum())
    basis = (combinations[:, ::-1][:, :most] / np.sqrt(strengths[::-1][:most])).T @ centered
    rank = min(max(_SMALLEST_RANK, smallest), most)
    while True:
        anchors = linalg.qr(basis[:rank] * emphasis, mode="r", pivoting=True)[1][:rank]
        interpolation = np.linalg.solve(basis[:rank, anchors], basis[:rank])
        blocks = interpolation.reshape(rank, -1, np.gcd(_BLOCK, len(weights))).swapaxes(0, 1)
        yield LowRank(anchors, blocks.astype(np.float32, order="C"), np.cumsum(weights))
        if rank == most:
            return
        rank = min(int(_GROWTH * rank) + 1, most)
