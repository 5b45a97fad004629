"""Find the parts of a model that make funnels. These are hints: a wrong one only costs time."""

import numpy as np
import pytensor.tensor as pt

from pymc_npp.common import Array
from pymc_npp.model.graphs import Graph, interpret, reached, stabilized
from pymc_npp.model.space import Space
from pymc_npp.target import Effects, Structure

_MOST_PIVOTS = 8
_MOST_PARENTS = 60


def find_structure(space: Space) -> Structure:
    return Structure(_pivots(space), _effects(space))


def _parents(space: Space, variables: list[Graph]) -> list[Graph]:
    return reached([value for rv in variables for value in rv.owner.inputs], space.parameters)


def _pivots(space: Space) -> Array:
    """The coordinates of a few small variables that may set the spread of others."""
    bounded = [rv for rv in space.parameters if space.model.rvs_to_transforms[rv] is not None]
    candidates = dict.fromkeys([*_parents(space, space.parameters), *bounded])
    return space.coordinates([rv for rv in candidates if len(space.coordinates([rv])) <= 4])[
        :_MOST_PIVOTS
    ]


def _is_normal_in_x(space: Space, rv: Graph) -> bool:
    transform = getattr(space.model.rvs_to_transforms[rv], "name", None)
    return (getattr(rv.owner.op, "name", None), transform) in (
        ("normal", None),
        ("lognormal", "log"),
    )


def _effects(space: Space) -> Effects | None:
    """The lowest level of normal variables whose sd is itself a parameter."""
    chosen: list[Graph] = []
    for rv in reversed(space.parameters):
        if (
            _is_normal_in_x(space, rv)
            and reached([rv.owner.op.dist_params(rv.owner)[1]], space.parameters)
            and rv not in _parents(space, chosen)
        ):
            chosen.append(rv)
    parents = space.coordinates(_parents(space, chosen))
    if not 0 < len(parents) <= _MOST_PARENTS:
        return None
    priors = [pt.broadcast_arrays(*rv.owner.op.dist_params(rv.owner), rv) for rv in chosen]
    mu, sigma = (pt.concatenate([prior[k].ravel() for prior in priors]) for k in (0, 1))
    evaluate = interpret([space.x], stabilized(space.express([mu, pt.log(sigma)])))
    # Both are usually linear in x; if not, this is their secant at the initial point.
    at_start = np.array(evaluate(space.start))
    slopes = (
        np.array([evaluate(space.start + step) for step in np.eye(len(space.start))[parents]])
        - at_start
    )
    intercept = at_start - np.tensordot(space.start[parents], slopes, 1)
    location, log_scale = np.concatenate([intercept[None], slopes]).swapaxes(0, 1)
    if not np.isfinite([location, log_scale]).all():
        return None
    return Effects(space.coordinates(chosen), parents, location, log_scale)
