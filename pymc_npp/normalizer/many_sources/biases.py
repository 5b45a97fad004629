"""The bias that the polynomials bring to log C, against the Laplace approximation on the model."""

from typing import NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.blended import (
    LARGEST_SHORTFALL,
    by_blocks,
    laplace_and_features,
    shortfall,
)
from pymc_npp.normalizer.curves.polynomials import Expansion, ModeFinder
from pymc_npp.normalizer.many_sources.frame import Frame
from pymc_npp.normalizer.target import Target

MOST_MONOMIALS = 66  # among the features: up to the second degree, with ten parameters

_STEP = 0.05  # of finite differences, in sds


def moves_to(mode: Expansion, finder: ModeFinder, frame: Frame) -> tuple[Array, Array]:
    """For each a0, the matrix that takes ``[1, *standard]`` to a point of its posterior.

    Also returns each posterior's skew: to first order, its mean lies that many sds from the mode.
    """
    covariance = np.linalg.inv(mode.precision)
    factor = np.linalg.cholesky(covariance).swapaxes(1, 2)
    skew = np.einsum("aij,aj->ai", factor, finder.polynomials.curvature_slope(mode, covariance)) / 2
    # The first order overshoots where the skew is large.
    center = frame.to_x(mode.z + np.einsum("ai,aij->aj", skew, factor) / 2)
    return np.concatenate([center[:, None], factor @ frame.axes], axis=1), skew


def _stencil(moves: Array, skew: Array) -> Array:
    """The mode, a step ahead along each of its axes, and a step behind."""
    size = skew.shape[1]
    steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    return moves[:, :1] + (steps - skew[:, None] / 2) @ moves[:, 1:]


def _measure_biases(target: Target, a0: Array, heights: Array, moves: Array, skew: Array) -> Array:
    """Laplace's log C on the model, less that on the polynomials, whose modes have `heights`.

    It is right to first order in their difference, and has no Monte Carlo noise.
    """
    values = target.log_densities(_stencil(moves, skew), a0)
    top, ahead, behind = np.hsplit(values.clip(min=-1e100), [1, 1 + target.dimension])
    slopes = (ahead - behind) / (2 * _STEP)
    curvatures = (2 * top - ahead - behind) / _STEP**2
    # The model's mode lies a little aside, where it is higher and has another curvature.
    by_axis = slopes * (slopes / 2 + skew) - np.log(curvatures.clip(min=0.01)) / 2
    return top[:, 0] - heights + by_axis.sum(axis=1)


class Audit(NamedTuple):
    """How the polynomials do at some a0. Every field has a row for each."""

    a0: Array
    modes: Array
    shortfalls: Array  # infinite where no mode was found; the rest of that row then means nothing
    laplace: Array  # log C on the polynomials
    features: Array  # on which the error of `laplace` is regressed
    moves: Array  # see `moves_to`
    skew: Array
    biases: Array  # Laplace's log C on the model, less `laplace`

    def joined(self, other: "Audit") -> "Audit":
        return Audit(*map(np.concatenate, zip(self, other, strict=True)))

    def take(self, rows: Array) -> "Audit":
        return Audit(*(values[rows] for values in self))

    def worst(self, count: int) -> "Audit":
        """The largest biases, among the a0 whose modes were reached."""
        rows = np.argsort(-np.abs(self.biases))
        return self.take(rows[self.shortfalls[rows] <= LARGEST_SHORTFALL][:count])


def audit(target: Target, frame: Frame, finder: ModeFinder, a0: Array, shares: Array) -> Audit:
    def describe(rows: Array) -> tuple[Array, ...]:
        mode = finder.mode(rows)
        shortfalls = shortfall(mode)
        # Where there is no mode, any precision that can be inverted will do.
        mode.precision[np.isinf(shortfalls)] = np.eye(target.dimension)
        laplace, features = laplace_and_features(mode, rows, shares, MOST_MONOMIALS)
        moves, skew = moves_to(mode, finder, frame)
        return mode.value, mode.z, shortfalls, laplace, features, moves, skew

    blocks = zip(*by_blocks(describe, a0, finder), strict=True)
    heights, modes, shortfalls, laplace, features, moves, skew = map(np.concatenate, blocks)
    biases = _measure_biases(target, a0, heights, moves, skew)
    return Audit(a0, modes, shortfalls, laplace, features, moves, skew, biases)
