"""Follow the skew of a few coordinates, such as the log hazard of a piece with hardly any events.

Such a posterior is a prior that is cut off on one side. A normal proposal wastes its points beyond
the cut, and starves the other tail. So these coordinates come last in a triangular factor, and each
is drawn from the density itself along its own column, as a broken line through a few nodes.
"""

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.laplace import Normals, broken_line
from pymc_npp.design.posterior.problem import Problem

_HALF = np.array([0.3, 0.9, 1.5, 2.2, 3, 4, 5.5, 8])
_NODES = np.r_[-_HALF[::-1], _HALF]  # in sds
_TEMPERING = 0.9  # since the other coordinates move the cut a little
_UNEVEN = 1.2  # the difference in log density, two sds to either side, from which skew counts
_MOST_SKEWED = 6


def _heights(problem: Problem, normals: Normals, directions: Array, steps: Array) -> Array:
    """The log density by trial, direction and step. `directions` has one in each column."""
    count, dimension, lines = directions.shape
    points = normals.means.mT + (directions[..., None] * steps).reshape(count, dimension, -1)
    terms = problem.terms(normals.trials, points)
    heights = terms[:, 0] + (normals.a0[:, None] @ terms[:, 1:])[:, 0]
    return np.asarray(heights.reshape(count, lines, len(steps)))


@np.errstate(all="ignore")
def skewed_coordinates(problem: Problem, fits: Normals) -> tuple[int, ...]:
    """Those that are skewed in any of the pilots, given all the other coordinates."""
    sds = 1 / np.linalg.norm(np.linalg.pinv(fits.factors[:, 0]), axis=1)
    heights = _heights(problem, fits, sds[:, None] * np.eye(sds.shape[1]), np.array([-2.0, 2.0]))
    gaps = np.abs(np.diff(heights)[..., 0]).max(axis=0)
    worst = np.argsort(-gaps)[:_MOST_SKEWED]
    return tuple(sorted(worst[gaps[worst] > _UNEVEN].tolist()))


def place_skewed(problem: Problem, normals: Normals, z: Array) -> tuple[Array, Array]:
    """Turn standard points into points and log |dz/dx|, as `Normals.place` does."""
    root, last = normals.factors[:, 0], -len(normals.skewed)
    order = [*np.delete(np.arange(root.shape[1]), normals.skewed), *normals.skewed]
    # root = triangle @ turn.T, where the triangle's last columns move only the skewed coordinates.
    turn = np.linalg.qr(root[:, order].mT).Q
    triangle, z = root @ turn, turn.mT @ z
    heights = _TEMPERING * _heights(problem, normals, triangle[..., last:], _NODES)
    heights = np.moveaxis(np.nan_to_num(heights, nan=-1e300), 2, 0)
    line = broken_line(np.broadcast_to(_NODES[:, None, None], heights.shape), heights)
    scores = np.moveaxis(z[:, last:], 2, 0).copy()
    values, log_density = line.transport(scores)
    z[:, last:] = np.moveaxis(values, 0, 2)
    log_normal = -(np.square(scores) + np.log(2 * np.pi)).sum(axis=2) / 2
    log_jacobian = (log_density - log_normal).T - np.linalg.slogdet(normals.factors)[1]
    return triangle @ z + normals.means.mT, log_jacobian
