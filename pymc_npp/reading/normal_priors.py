"""Describe a prior by the means and sds of independent normal coordinates, as functions of x."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from pymc_npp.backend.graphs import Graph, interpret, stabilized
from pymc_npp.common import Array
from pymc_npp.reading.space import Space

_LARGEST_JOINT = 200


class NormalPrior(NamedTuple):
    describe: Callable[[Array], Array]  # gives three rows: mean, log sd and log multiplier
    axes: Array | None = None  # in rows, where the variable's own coordinates are correlated


def independent_normal(space: Space, rv: Graph, multiplier: Graph) -> NormalPrior:
    """Describe the product of a normal variable and a multiplier."""
    parts = pt.broadcast_arrays(*rv.owner.op.dist_params(rv.owner), multiplier, rv)
    mu, sigma, factor = (part.ravel() for part in parts[:3])
    graphs = [mu * factor, pt.log(sigma * factor), pt.log(factor)]
    evaluate = interpret([space.x], space.express(graphs))
    return NormalPrior(lambda x: np.array(evaluate(x)))


def _prior_slope(space: Space, rv: Graph) -> Callable[[Array, Array], Array]:
    """The gradient of one variable's log prior, with other values put in its place in x."""
    own = space.coordinates([rv])
    [log_prior] = stabilized(space.express([space.log_prior([rv])]))
    gradient = interpret([space.x], [pt.grad(log_prior, space.x, disconnected_inputs="ignore")])

    def slope(x: Array, values: Array) -> Array:
        point = x.copy()
        point[own] = values
        return np.asarray(gradient(point)[0][own])

    return slope


def nearly_normal(space: Space, rv: Graph) -> NormalPrior:
    """Stand in for Student-t, gamma or beta effects with a normal of the same mode and width."""
    slope, start = _prior_slope(space, rv), space.start[space.coordinates([rv])]

    def describe(x: Array) -> Array:
        mode = _bisect(lambda values: slope(x, values) > 0, start)
        log_sd = _bisect(lambda t: slope(x, mode + np.exp(t)) * np.exp(t) > -1, 0 * start)
        return np.array([mode, log_sd, 0 * start])

    return NormalPrior(describe)


def _bisect(is_below: Callable[[Array], Array], guess: Array) -> Array:
    """Find where each entry's test turns false, within 16 of the guess."""
    for step in 8 / 2.0 ** np.arange(44):
        guess = guess + np.where(is_below(guess), step, -step)
    return guess


def joint_normal(space: Space, rv: Graph, parents: Array) -> NormalPrior | None:
    """Read a prior such as a random walk off its gradient, or return None if it is not normal.

    The axes diagonalize its precision at two values of the parents, and so at all values if one
    sd scales it or a part of it.
    """
    own = space.coordinates([rv])
    if len(own) > _LARGEST_JOINT:
        return None
    slope = _prior_slope(space, rv)

    def quadratic(x: Array) -> tuple[Array, Array]:
        found = np.array([slope(x, row) for row in np.eye(len(own) + 1, len(own), k=-1)])
        return found[0], found[0] - found[1:]

    moved = space.start.copy()
    moved[parents] += np.linspace(0.3, 0.7, len(parents))
    shift, precision = quadratic(space.start)
    far = 3 * np.cos(np.arange(len(own)))
    if not np.allclose(slope(space.start, far), shift - far @ precision, rtol=1e-4, atol=1e-6):
        return None
    try:
        axes = linalg.eigh(quadratic(moved)[1], precision)[1].T
    except (np.linalg.LinAlgError, ValueError):
        return None
    axes *= np.exp(-np.linalg.slogdet(axes)[1] / len(own))

    def describe(x: Array) -> Array:
        shift, precision = quadratic(x)
        along = np.einsum("ij,ij->i", axes @ precision, axes)
        with np.errstate(all="ignore"):
            return np.array([axes @ shift / along, -np.log(along) / 2, np.zeros(len(own))])

    return NormalPrior(describe, axes)
