"""Find the modes of a density from many starts at once, and Laplace's normal at one."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.student import Proposal
from pymc_npp.normalizer.target import BatchDensity

# The multiples of each step that are tried together. The longest crosses steep walls quickly.
_STRIDES = np.array([6.0, 1.0, 0.2, 0.02])
_MEMORY = 12
_LONGEST_STEP = 10.0  # beyond the distance from the origin
# A start is given up after this many steps in a row that gain too little.
_MOST_STALLS = 3
_MOST_RESCALINGS = 3
# In sds: how far Newton's step may still go from a point that counts as a mode.
_LARGEST_SHORTFALL = 0.3


class _Step(NamedTuple):
    """What L-BFGS remembers of one step, with a row for each start."""

    moved: Array  # the change in the point
    turned: Array  # the fall in the gradient
    weight: Array  # 1 / (moved @ turned), or 0 to forget the step


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", first, second))[:, None]


def _usable(density: BatchDensity, points: Array) -> tuple[Array, Array]:
    values, gradients = density(points)
    finite = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    return np.where(finite, values, -np.inf), np.where(finite[:, None], gradients, 0)


def _direction(gradients: Array, history: deque[_Step], scale: Array) -> Array:
    """The gradients times the inverse curvature that the history implies (two-loop recursion)."""
    step = gradients.copy()
    factors = []
    for moved, turned, weight in reversed(history):
        factors.append(weight * _dot(moved, step))
        step -= factors[-1] * turned
    step *= scale
    for moved, turned, weight in history:
        step += moved * (factors.pop() - weight * _dot(turned, step))
    return step


@np.errstate(all="ignore")
def climb(
    density: BatchDensity, starts: Array, iterations: int = 100, least_gain: float = 1e-4
) -> tuple[Array, Array]:
    """Go uphill by L-BFGS (Nocedal, 1980). Returns points and heights, in the starts' order.

    SciPy's takes one start at a time, and gives up at a point that is not finite.
    """
    points = np.array(starts, dtype=float)
    heights, gradients = _usable(density, points)
    scale = 1 / (1e-8 + np.abs(gradients).max(axis=1, keepdims=True))
    history: deque[_Step] = deque(maxlen=_MEMORY)
    stalls = np.where(np.isfinite(heights), 0, _MOST_STALLS)
    for _ in range(iterations):
        active = np.flatnonzero(stalls < _MOST_STALLS)
        if not len(active):
            break
        step = _direction(gradients, history, scale)
        reach = _LONGEST_STEP + np.abs(points).max(axis=1, keepdims=True)
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / reach, 1)

        # Try every stride, and move to the best one where it is higher.
        tried = points[active] + _STRIDES[:, None, None] * step[active]
        found, slopes = _usable(density, tried.reshape(-1, points.shape[1]))
        strides = found.reshape(len(_STRIDES), -1).argmax(axis=0)
        best = strides * len(active) + np.arange(len(active))
        gain = found[best] - heights[active]
        stalls[active] = np.where(gain > least_gain, 0, stalls[active] + 1)
        won, best = active[gain > 0], best[gain > 0]
        moved, turned = np.zeros((2, *points.shape))
        moved[won] = tried.reshape(slopes.shape)[best] - points[won]
        turned[won] = gradients[won] - slopes[best]
        points = points + moved
        heights[won] = found[best]
        gradients[won] = slopes[best]

        curvature = _dot(moved, turned)
        steepness = _dot(turned, turned)
        sound = (curvature > 1e-300) & np.isfinite(steepness)
        history.append(_Step(moved, turned, np.where(sound, 1 / curvature, 0)))
        scale = np.where(sound, curvature / steepness, 6 * scale)
        # After a failure, or a leap up a wall, what was learnt of the curvature misleads.
        leapt = gain > 1e3 + 10 * np.abs(heights[active])
        lost = active[~(gain > 0) | leapt]
        for earlier in history:
            earlier.weight[lost] = 0
        shortened = 0.02 ** stalls[lost, None]
        scale[lost] = shortened / (1e-8 + np.abs(gradients[lost]).max(axis=1, keepdims=True))
    return points, heights


@np.errstate(all="ignore")
def laplace_proposal(
    density: BatchDensity, mode: Array, df: float, step: float = 1e-5, strict: bool = False
) -> Proposal | None:
    """A Student-t with the density's curvature at the mode, from finite differences.

    None if the density is not concave there or, if `strict`, still rises, as in a funnel.
    """
    steps = step * np.eye(len(mode))
    gradients = density(np.vstack([mode - steps, mode + steps]))[1]
    if not np.isfinite(gradients).all():
        return None
    behind, ahead = np.split(gradients, 2)
    precision = (behind - ahead) / (2 * step)
    try:
        factor = np.linalg.cholesky(np.linalg.inv((precision + precision.T) / 2))
    except np.linalg.LinAlgError:
        return None
    if strict and np.linalg.norm(gradients.mean(axis=0) @ factor) > _LARGEST_SHORTFALL:
        return None
    return Proposal(mode, factor, df)


@np.errstate(all="ignore")
def climbed_on(density: BatchDensity, point: Array, step: float) -> Array:
    """Go on from where a climb ended, if that is no mode, in units of each coordinate's own sd.

    A climb stalls on a coordinate whose sd is huge, as an intercept's is while random ones make up
    the level.
    """
    for _ in range(_MOST_RESCALINGS):
        if laplace_proposal(density, point, np.inf, step, strict=True) is not None:
            break
        steps = step * np.eye(len(point))
        behind, ahead = np.split(density(np.vstack([point - steps, point + steps]))[1], 2)
        sds = np.sqrt(2 * step / abs(np.diag(behind - ahead)))
        sds = np.where(np.isfinite(sds), sds, 1.0)

        def rescaled(z: Array, start: Array = point, sds: Array = sds) -> tuple[Array, Array]:
            heights, gradients = density(start + sds * z)
            return heights, sds * gradients

        [z], _ = climb(rescaled, np.zeros((1, len(point))), least_gain=0.01)
        point = point + sds * z
    return point
