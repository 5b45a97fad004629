"""How far a point lies beyond the draws that a density was fitted to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.borrowing.earlier.fitting.hills import Hills

# A fall in one direction of many counts for less, since the draws beside it say something of it.
# With half, the shifts in regressions of 20 parameters are about as large as the true errors.
_IN_ONE_DIRECTION = 0.5


@dataclass(frozen=True, eq=False)
class Reach:
    density: Hills
    lowest: float  # log q at the outermost draw
    count: int  # of the draws

    @np.errstate(all="ignore")
    def depth_towards(self, points: Array, weights: Array) -> Callable[[Array], Array]:
        """Make a function that gives the fall of log q beyond the draws, or 0 among them.

        With many parameters, a point can be as likely as the draws, and yet lie far beyond them
        all in its own direction. So the fall in the direction of these weighted points counts too.
        """
        scores, nearest = self._scores(points)
        is_usable = np.isfinite(scores).all(axis=1) & (weights > 0)
        directions = np.zeros((len(self.density.hills), points.shape[1]))
        np.add.at(directions, nearest[is_usable], weights[is_usable, None] * scores[is_usable])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
        # Where the furthest of a hill's draws lies, in any one direction.
        furthest = stats.norm.isf(0.5 / (1 + self.count * self.density.shares))

        @np.errstate(all="ignore")
        def depth(at: Array) -> Array:
            scores, nearest = self._scores(at)
            along = np.maximum((scores * directions[nearest]).sum(axis=1), furthest[nearest])
            in_direction = _IN_ONE_DIRECTION * (along**2 - furthest[nearest] ** 2) / 2
            found = np.maximum(self.lowest - self.density.log_density(at), in_direction)
            return np.fmin(found, -LOG_LIKELIHOOD_FLOOR)  # which also takes the place of NaN

        return depth

    def _scores(self, points: Array) -> tuple[Array, Array]:
        """Each point as a standard normal of the hill that is highest there, and that hill."""
        nearest = np.argmax(self.density.log_parts(points), axis=0)
        scores = np.array([hill.to_normal(points)[0] for hill in self.density.hills])
        return scores[nearest, np.arange(len(points))], nearest
