"""Measure what the polynomials cost in log C."""

from typing import NamedTuple

import numpy as np

from pymc_npp.common import Array
from pymc_npp.laplace.frame import Frame
from pymc_npp.laplace.moves import Mover
from pymc_npp.normalizer.blended import (
    LARGEST_SHORTFALL,
    by_blocks,
    laplace_and_features,
    shortfall,
)
from pymc_npp.normalizer.polynomials import PeakFinder
from pymc_npp.reading.target import Target

MOST_MONOMIALS = 66  # among the features: up to the second degree, with ten parameters

_STEP = 0.05  # of finite differences, in sds


def _stencil(moves: Array, skew: Array) -> Array:
    """The peak, a step ahead along each of its axes, and a step behind."""
    size = skew.shape[1]
    steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    return np.asarray(moves[:, :1] + (steps - skew[:, None] / 2) @ moves[:, 1:])


def _measure_flaws(target: Target, a0: Array, heights: Array, moves: Array, skew: Array) -> Array:
    """Laplace's log C on the model, less that on the polynomials, whose peaks have `heights`.

    It is right to first order in their difference, and has no Monte Carlo noise.
    """
    values = target.log_densities(_stencil(moves, skew), a0)
    top, ahead, behind = np.hsplit(values.clip(min=-1e100), [1, 1 + target.dimension])
    slopes, curvatures = (ahead - behind) / (2 * _STEP), (2 * top - ahead - behind) / _STEP**2
    # The model's peak lies a little aside, where it is higher and has another curvature.
    by_axis = slopes * (slopes / 2 + skew) - np.log(curvatures.clip(min=0.01)) / 2
    return np.asarray(top[:, 0] - heights + by_axis.sum(axis=1))


class Audit(NamedTuple):
    a0: Array
    peaks: Array
    shortfalls: Array  # where one is infinite, the rest means nothing
    laplace: Array  # log C on the polynomials
    features: Array  # that its error depends on
    moves: Array
    skew: Array
    flaws: Array

    def joined(self, other: "Audit") -> "Audit":
        return Audit(*map(np.concatenate, zip(self, other, strict=True)))

    def worst(self, count: int) -> "Audit":
        """The largest flaws, among the a0 whose peaks were reached."""
        rows = np.argsort(-np.abs(self.flaws))
        rows = rows[self.shortfalls[rows] <= LARGEST_SHORTFALL][:count]
        return Audit(*(values[rows] for values in self))


def audit(target: Target, frame: Frame, finder: PeakFinder, a0: Array, shares: Array) -> Audit:
    mover = Mover(finder, frame)

    def describe(rows: Array) -> tuple[Array, ...]:
        peak = finder.peak(rows)
        shortfalls = shortfall(peak)
        peak.precision[np.isinf(shortfalls)] = np.eye(target.dimension)
        laplace = laplace_and_features(peak, rows, shares, MOST_MONOMIALS)
        return peak.value, peak.z, shortfalls, *laplace, *mover(peak)

    blocks = zip(*by_blocks(describe, a0, finder), strict=True)
    heights, peaks, shortfalls, laplace, features, moves, skew = map(np.concatenate, blocks)
    flaws = _measure_flaws(target, a0, heights, moves, skew)
    return Audit(a0, peaks, shortfalls, laplace, features, moves, skew, flaws)
