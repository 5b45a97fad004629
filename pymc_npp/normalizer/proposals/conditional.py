"""Proposals for many effects that are independent given the other parameters.

Each is built, for every value of those parameters, from the gradient of the log density alone.
One gradient serves all the effects, so the cost is linear in their number, and it does not
matter whether the model centres them.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from pymc_npp.basics import linear_algebra
from pymc_npp.basics.types import Array

# From effects, of shape (row, effect), and the point that each row belongs to, to the gradient.
Slopes = Callable[[Array, Array], Array]

# Nodes lie where the log density has fallen as far as a normal's does at this many sds.
_NODE_FALLS = np.array([0.65, 1.3, 2.1, 3.1, 4.5]) ** 2 / 2
_LAST_FALL = 40.0  # of the exponential tail beyond them
_MOST_SEARCH_STEPS = 40  # toward a mode
_MOST_RETREATS = 6  # of a step that went far beyond its node
_MODE_TOLERANCE = 0.1  # in log density
_RESOLUTION = 1e-11  # the smallest sd, relative to the mean


class Conditional(Protocol):
    def transport(self, z: Array) -> tuple[Array, Array]:
        """Map standard normals of shape (draw, point, effect) to effects and their log density."""


class Normal(NamedTuple):
    """Exact where the effects are normal, alone or in small sets such as intercept and slope."""

    mean: Array  # (set, member, 1, point)
    factor: Array  # (set, member, member, point): the Cholesky factor of the precision

    def transport(self, z: Array) -> tuple[Array, Array]:
        sets, members = self.factor.shape[:2]
        log_scale = np.log(np.einsum("siip->sip", self.factor)).sum(axis=(0, 1))
        squares = np.einsum("dpe,dpe->dp", z, z)
        log_density = log_scale - (squares + z.shape[2] * np.log(2 * np.pi)) / 2
        if members == 1:
            effects = z.transpose(2, 0, 1) / self.factor[:, 0]
            effects += self.mean[:, 0]
            return effects.transpose(1, 2, 0), log_density
        arranged = z.transpose(2, 0, 1).reshape(sets, members, *z.shape[:2])
        offsets = linear_algebra.solve_triangular(self.factor.swapaxes(1, 2), arranged, lower=False)
        return (self.mean + offsets).reshape(-1, *z.shape[:2]).transpose(1, 2, 0), log_density


def normal_conditional(slopes: Slopes, count: int, center: Array, members: int) -> Normal:
    """The gradient is linear, so a step in each member gives the precision. Sets are adjacent."""
    steps = np.tile(np.eye(members + 1, members, k=-1), len(center) // members)
    rows = np.tile(np.arange(count), members + 1)
    found = slopes(np.repeat((center + steps).T, count, axis=1).T, rows)
    found = np.ascontiguousarray(found.T).reshape(-1, members, members + 1, count)
    slope = found[:, :, :1]  # at the centre
    precision = slope - found[:, :, 1:]
    if members == 1:
        factor, shift = np.sqrt(precision), slope / precision
    else:
        factor = linear_algebra.cholesky(precision)
        shift = linear_algebra.solve_cholesky(factor, slope, lower=True)
    mean = center.reshape(-1, members, 1, 1) + shift
    # Deep in a funnel an effect rounds to its mean, and its weight would be nonsense.
    is_lost = np.abs(factor) * (np.abs(mean) + np.abs(shift)) > 1 / _RESOLUTION
    return Normal(mean, np.where(is_lost.any(axis=(0, 1, 2)), np.nan, factor))


class Piecewise(NamedTuple):
    """Each effect's log density is a broken line, which follows any skew and any tail."""

    nodes: Array  # (node, point, effect), rising
    heights: Array  # the normalized log density there
    cumulative: Array  # the probability below each node

    @classmethod
    def through(cls, nodes: Array, heights: Array) -> "Piecewise":
        """Join these unnormalized log densities by lines."""
        rise = np.diff(heights, axis=0) + 1e-9
        masses = np.diff(nodes, axis=0) * np.exp(heights[:-1]) * np.expm1(rise) / rise
        cumulative = np.concatenate([np.zeros_like(masses[:1]), np.cumsum(masses, axis=0)])
        return cls(nodes, heights - np.log(cumulative[-1]), cumulative / cumulative[-1])

    def transport(self, z: Array) -> tuple[Array, Array]:
        level = special.ndtr(z)
        piece = np.zeros(z.shape, dtype=np.int8)
        for bound in self.cumulative[1:-1]:
            piece += level > bound
        # Flat positions of the nodes at the two ends of each draw's piece.
        per_node = z[0].size
        start = piece.astype(np.intp) * per_node + np.arange(per_node).reshape(z.shape[1:])
        end = start + per_node
        left, right = self.nodes.take(start), self.nodes.take(end)
        low, high = self.heights.take(start), self.heights.take(end)
        below, above = self.cumulative.take(start), self.cumulative.take(end)
        # Within a piece the density is exponential, so its distribution function has an inverse.
        rise = high - low + 1e-9
        climbed = np.log1p(((level - below) / (above - below)).clip(0, 1) * np.expm1(rise))
        return left + (right - left) * climbed / rise, (low + climbed).sum(axis=-1)


def piecewise_conditional(slopes: Slopes, count: int, center: Array, spread: Array) -> Piecewise:
    """Find each effect's mode from the rough guesses `center` and `spread`, and walk away from it.

    Only gradients are known, so the fall in log density over each step is by the trapezoid rule.
    """
    mode, slope, width = _find_modes(slopes, count, center, spread)
    # The two sides are walked together, as twice as many points.
    points = np.tile(np.arange(count), 2)
    side = np.repeat([-1.0, 1.0], count)[:, None]
    mode = np.vstack([mode, mode])
    step = np.vstack([width, width])
    descent = -side * np.vstack([slope, slope])  # how fast the log density falls outward
    curvature = step**-2
    # A mode that was lost is NaN, and makes all its nodes NaN.
    at_mode = np.where(np.isfinite(mode), 0.0, np.nan)
    distances, falls = [at_mode], [at_mode]
    for wanted in _NODE_FALLS:
        # Solve gap = steep * step + curvature * step ** 2 / 2 for the step.
        gap = np.maximum(wanted - falls[-1], 0.1)
        steep = np.maximum(descent, 0)
        step = np.minimum(2 * gap / (steep + np.sqrt(steep**2 + 2 * curvature * gap)), 6 * step)
        descent_ahead = np.empty(step.shape)
        rows = np.arange(len(step))
        for retreat in range(_MOST_RETREATS + 1):
            there = mode[rows] + side[rows] * (distances[-1][rows] + step[rows])
            descent_ahead[rows] = -side[rows] * slopes(there, points[rows])
            fall = step * (descent + descent_ahead) / 2
            too_far = ~(np.abs(fall) < 3 * gap + 0.3) & np.isfinite(mode)
            rows = np.flatnonzero(too_far.any(axis=1))
            if not len(rows) or retreat == _MOST_RETREATS:
                break
            step = np.where(too_far, step / 3, step)
        # A step that still goes too far has met a wall. A steep slope stands in for that.
        fall = np.where(too_far, 3 * gap, fall)
        descent_ahead = np.where(too_far, 6 * gap / step, descent_ahead)
        curvature = np.maximum((descent_ahead - descent) / step, 0)
        descent = descent_ahead
        distances.append(distances[-1] + step)
        falls.append(falls[-1] + fall)
    distances.append(distances[-1] + _LAST_FALL / np.maximum(descent / 2, 0.3 / distances[-1]))
    falls.append(falls[-1] + _LAST_FALL)

    def joined(sides: Array) -> Array:
        """The left side from its far end inward, and then the mode and the right side."""
        return np.concatenate([sides[:0:-1, :count], sides[:, count:]])

    return Piecewise.through(joined(mode + side * np.array(distances)), joined(-np.array(falls)))


def _find_modes(
    slopes: Slopes, count: int, center: Array, spread: Array
) -> tuple[Array, Array, Array]:
    """Bracket each zero of the gradient, and close in. Returns points, gradients and rough sds."""
    shape = (count, len(center))
    at = np.tile(center, (count, 1))
    stride = np.tile(spread, (count, 1))
    # The ends of each bracket, and the size of the gradient at each.
    low, high = np.full(shape, -np.inf), np.full(shape, np.inf)
    rising, falling = np.full(shape, np.inf), np.full(shape, np.inf)
    rows = np.arange(count)
    for iteration in range(_MOST_SEARCH_STEPS):
        here = at[rows]
        slope = slopes(at[rows], rows)
        # Where the gradient overflows, the way back is toward the guess.
        slope = np.where(np.isnan(slope), np.sign(center - here) * 1e300, slope).clip(-1e300, 1e300)
        up = slope > 0
        low[rows] = np.where(up, here, low[rows])
        rising[rows] = np.where(up, slope, rising[rows])
        high[rows] = np.where(up, high[rows], here)
        falling[rows] = np.where(up, falling[rows], -slope)
        length = high[rows] - low[rows]
        share = rising[rows] / (rising[rows] + falling[rows])
        # Every other secant is held away from the ends, or a wall would stall it.
        if iteration > 2 and iteration % 2 == 1:
            share = share.clip(0.3, 0.7)
        outward = here + np.where(up, stride[rows], -stride[rows])
        done = length * np.minimum(rising[rows], falling[rows]) < _MODE_TOLERANCE
        at[rows] = np.select([done, np.isinf(length)], [here, outward], low[rows] + share * length)
        stride[rows] *= 4
        rows = rows[~done.all(axis=1) & np.isfinite(here).all(axis=1)]
        if not len(rows):
            break
    is_low_flatter = rising < falling
    width = np.sqrt((high - low) / (rising + falling))
    mode = np.where(is_low_flatter, low, high)
    mode[width < _RESOLUTION * np.abs(mode)] = np.nan
    return mode, np.where(is_low_flatter, rising, -falling), width
