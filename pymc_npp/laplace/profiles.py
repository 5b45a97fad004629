"""Measure C as `Transport` does, for models whose parameters are nearly independent.

There one source may leave a parameter to its prior while another pins it down, so posteriors do
differ in shape. But each is close to the product of its profiles along the axes.
"""

from dataclasses import dataclass

import numpy as np

from pymc_npp.common import Array
from pymc_npp.convergence import floored
from pymc_npp.laplace.gauge import in_blocks
from pymc_npp.proposals.conditional import Piecewise
from pymc_npp.reading.target import Target

_REACHES = np.array([0.9, 1.8, 2.9, 4.5, 8.0])  # in Laplace's sds
_LAST_FALL, _LEAST_SLOPE = 40.0, 0.1  # of the exponential tail beyond them
_DIAGONAL_PAIRS = 2048


@dataclass(frozen=True)
class Profiles:
    target: Target
    diagonal: Array
    moves: Array  # to the diagonal
    rng: np.random.Generator

    def measure(self, a0: Array, moves: Array, origins: Array, pairs: Array) -> Array:
        """See `Gauge`."""
        used, positions = np.unique(origins, return_inverse=True)
        log_c, variance = self._integrate(a0, moves, pairs)
        known, shared = self._integrate(
            self.diagonal[used], self.moves[used], np.full(len(used), _DIAGONAL_PAIRS)
        )
        return np.array([log_c - known[positions], variance, shared[positions]])

    def _integrate(self, a0: Array, moves: Array, pairs: Array) -> Array:
        return in_blocks(lambda rows, count: self._block(a0[rows], moves[rows], count), pairs)

    def _block(self, a0: Array, moves: Array, pairs: int) -> Array:
        center, turned = moves[:, :1], moves[:, 1:]
        axes = np.asarray(np.linalg.qr(turned, mode="r"))
        z = self.rng.standard_normal((pairs, len(a0), self.target.dimension))
        standard, log_proposed = self._profiles(a0, center, axes).transport(np.vstack([z, -z]))
        log_target = self.target.log_densities(center + standard.swapaxes(0, 1) @ axes, a0)
        log_weights = floored(log_target, log_proposed.T - np.linalg.slogdet(axes)[1][:, None])
        top = log_weights.max(axis=1, keepdims=True)
        weights = np.exp(log_weights - top).reshape(len(a0), 2, pairs).mean(axis=1)
        mean = weights.mean(axis=1)
        return np.array([top[:, 0] + np.log(mean), weights.var(axis=1, ddof=1) / mean**2 / pairs])

    def _profiles(self, a0: Array, center: Array, axes: Array) -> Piecewise:
        size, reaches = self.target.dimension, np.r_[-_REACHES[::-1], 0, _REACHES]
        points = center + (reaches[:, None, None] * np.eye(size)).reshape(-1, size) @ axes
        heights = self.target.log_densities(points, a0).reshape(len(a0), -1, size).swapaxes(0, 1)
        heights = (heights - heights.max(axis=0)).clip(min=-2 * _LAST_FALL)
        slopes = (heights[[1, -2]] - heights[[0, -1]]) / (_REACHES[-1] - _REACHES[-2])
        # Half the last slope, so that the tail is no lighter than the truth.
        ends = _REACHES[-1] + _LAST_FALL / np.maximum(slopes / 2, _LEAST_SLOPE)
        nodes = np.vstack(
            [-ends[:1], np.broadcast_to(reaches[:, None, None], heights.shape), ends[1:]]
        )
        return Piecewise.through(
            nodes, np.vstack([heights[:1] - _LAST_FALL, heights, heights[-1:] - _LAST_FALL])
        )
