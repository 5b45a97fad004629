"""Follow the skew of a few coordinates, such as the log hazard of a piece with hardly any events.

Such a posterior is a prior that is cut off on one side. A normal proposal wastes its points beyond
the cut, and starves the other tail. So these coordinates come early in a triangular factor, and
each is drawn from the density itself along its own column, as a broken line through a few nodes.
"""

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.laplace import Normals, broken_line
from pymc_npp.design.posterior.problem import Problem

_HALF = np.array([0.3, 0.9, 1.5, 2.2, 3, 4, 5.5, 8])
_NODES = np.r_[-_HALF[::-1], _HALF]  # in sds
_TEMPERING = 0.95  # since the other coordinates move the cut a little
_UNEVEN = 1.0  # the difference in log density, two sds to either side, from which skew counts
_MOST_SKEWED = 4


def _heights(problem: Problem, normals: Normals, directions: Array, steps: Array) -> Array:
    """The log density by trial, direction and step. `directions` has one in each column."""
    count, dimension, lines = directions.shape
    points = normals.means.mT + (directions[..., None] * steps).reshape(count, dimension, -1)
    terms = problem.terms(normals.trials, points)
    heights = terms[:, 0] + (normals.a0[:, None] @ terms[:, 1:])[:, 0]
    return np.asarray(heights.reshape(count, lines, len(steps)))


@np.errstate(all="ignore")
def _unevenness(problem: Problem, normals: Normals) -> Array:
    """By trial and coordinate. As one coordinate moves, the others follow by regression."""
    root = normals.factors[:, 0]
    directions = root @ root.mT / np.linalg.norm(root, axis=2)[:, None]
    heights = _heights(problem, normals, directions, np.array([-2.0, 2.0]))
    return np.nan_to_num(np.abs(np.diff(heights)[..., 0]))


def count_skewed(problem: Problem, pilots: Normals) -> int:
    """How many coordinates of a trial to follow: one more than any pilot needs, or none."""
    most = int(np.count_nonzero(_unevenness(problem, pilots) > _UNEVEN, axis=1).max())
    return min(most + 1, _MOST_SKEWED, pilots.means.shape[2] - 1) if most else 0


def place_skewed(problem: Problem, normals: Normals, z: Array, axis: Array) -> tuple[Array, Array]:
    """Turn standard points into points and log |dz/dx|, as `Normals.place` does.

    `axis` is each trial's stratified direction, along which the quantity moves. It stays normal.
    """
    root, own = normals.factors[:, 0], slice(1, 1 + normals.skewed)
    order = np.argsort(-_unevenness(problem, normals))
    rows = np.hstack([np.nan_to_num(axis)[:, None], np.take_along_axis(root, order[..., None], 1)])
    # root = triangle @ turn.T, where each column leaves the earlier rows as they are.
    turn = np.linalg.qr(rows.mT).Q
    triangle, z = root @ turn, turn.mT @ z
    heights = _TEMPERING * _heights(problem, normals, triangle[..., own], _NODES)
    heights = np.moveaxis(np.nan_to_num(heights, nan=-1e300), 2, 0)
    line = broken_line(np.broadcast_to(_NODES[:, None, None], heights.shape), heights)
    scores = np.moveaxis(z[:, own], 2, 0).copy()
    values, log_density = line.transport(scores)
    z[:, own] = np.moveaxis(values, 0, 2)
    log_normal = -(np.square(scores) + np.log(2 * np.pi)).sum(axis=2) / 2
    log_jacobian = (log_density - log_normal).T - np.linalg.slogdet(normals.factors)[1]
    return triangle @ z + normals.means.mT, log_jacobian
