"""One cloud of points that is moved onto each trial's posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree
from scipy.stats import qmc

from pymc_npp.common import Array
from pymc_npp.design.a0_weights import Discounting
from pymc_npp.design.low_rank import LowRank
from pymc_npp.design.stages import Data, Stage

_TAIL_DEGREES = 9.0
_MOST_NEWTON_STEPS = 25
# In sds for each coordinate. A Newton step this short leaves about a fifth of itself to go.
_NEAR_ENOUGH = 1.3
_FIRST_STRIDE = 4.0  # sds in each coordinate


class Cloud(NamedTuple):
    offsets: Array  # (coordinate, point)
    log_density: Array
    order: Array  # along the first axis


def _student_quantiles(uniform: Array) -> Array:
    """By way of a table, since SciPy's takes a microsecond for each."""
    z = np.linspace(-6.5, 6.5, 1301)
    return np.interp(special.ndtri(uniform), z, special.stdtrit(_TAIL_DEGREES, special.ndtr(z)))


@lru_cache(maxsize=4)
def _standard_cloud(dimension: int, power: int, seed: int) -> Cloud:
    uniform = qmc.Sobol(dimension, seed=seed).random_base2(power)
    z = _student_quantiles(uniform.clip(1e-10, 1 - 1e-10))
    # Neighbours in this order are neighbours in space, so that systematic resampling is precise.
    z = z[KDTree(z * np.r_[3.0, np.ones(dimension - 1)], leafsize=2).indices]
    log_density = -(_TAIL_DEGREES + 1) / 2 * np.log1p(z**2 / _TAIL_DEGREES).sum(axis=1)
    return Cloud(z.T.copy(), log_density, np.argsort(z[:, 0]))


def make_cloud(
    mean: Array, covariance: Array, direction: Array | None, size: int, seed: int
) -> Cloud:
    """Sobol points with Student-t margins, whose first axis runs along a gradient `direction`.

    A tail probability of the quantity then has almost no Monte Carlo error. That matters, because
    every trial would share it.
    """
    dimension, factor = len(mean), np.linalg.cholesky(covariance)
    if direction is not None and np.isfinite(direction).all() and direction.any():
        factor = factor @ np.linalg.qr(np.column_stack([direction @ factor, np.eye(dimension)]))[0]
    standard = _standard_cloud(dimension, int(np.ceil(np.log2(size))), seed)
    return standard._replace(offsets=mean[:, None] + factor @ standard.offsets)


@dataclass(frozen=True)
class MovingPool:
    start: Array  # where the search for a trial's centre begins
    covariance: Array  # of one posterior
    discountings: Sequence[Discounting]  # the model's own, and then those to compare
    typical_a0: Sequence[Array]
    cloud: Cloud | None = None  # None if it would seldom serve
    low_rank: LowRank | None = None

    @cached_property
    def factor(self) -> Array:
        return np.linalg.cholesky(self.covariance)

    def center(self, stage: Stage, data: Data, analysis: int) -> Array:
        """Go most of the way to the peak, by Newton steps with the typical curvature."""
        point, a0 = self.start, self.typical_a0[analysis]
        previous, damping, stride = None, 1.0, _FIRST_STRIDE * np.sqrt(len(self.start))
        for _ in range(_MOST_NEWTON_STEPS):
            [terms], gradients = stage.density.evaluate(point[None], stage.powers(a0), data)
            assert gradients is not None
            step = gradients[0] @ self.factor
            if not np.isfinite(step).all():
                break
            if previous is not None and step @ previous < -0.5 * previous @ previous:
                damping, stride = damping / 2, stride / 2
            length = np.sqrt(step @ step)
            point = point + self.factor @ step * min(damping, stride / (length + 1e-300))
            if length * damping < _NEAR_ENOUGH * np.sqrt(len(point)):
                break
            previous, stride = step, 1.5 * stride
            if stage.sources and np.isfinite(terms).all():
                a0 = self.discountings[analysis].exactly(terms[1:])[1]
        return point
