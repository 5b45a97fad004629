"""Find the parts of a model that make funnels. These are hints: a wrong one only costs time."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_npp.common import Array
from pymc_npp.model.graphs import Graph, interpret, reached
from pymc_npp.model.shortcuts import scalar_kind
from pymc_npp.model.space import Space
from pymc_npp.target import Effects, Structure

_MOST_PIVOTS = 8
_MOST_PARENTS = 60


def find_structure(space: Space, likelihoods: Sequence[Graph]) -> Structure:
    return Structure(_pivots(space), _effects(space, likelihoods))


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


def _multiplier(space: Space, rv: Graph, products: list[Graph]) -> Graph | None:
    """Find the sd in a non-centred effect, such as ``sd * z`` or ``z[group] * sd``."""
    bounded = [v for v in space.parameters if space.model.rvs_to_transforms[v] is not None]
    for node in products:
        own = [value for value in node.inputs if reached([value], space.parameters) == [rv]]
        for factor in node.inputs if own else ():
            found = reached([factor], space.parameters)
            is_scale = found and rv not in found and set(found) <= set(bounded)
            if is_scale and all(factor.type.broadcastable):
                return factor.squeeze()
    return None


def _effects(space: Space, likelihoods: Sequence[Graph]) -> Effects | None:
    """The lowest level of normal variables whose sd, or multiplier, is itself a parameter."""
    found = ancestors(likelihoods, blockers=space.parameters)
    products = [variable.owner for variable in found if scalar_kind(variable) == "Mul"]
    multipliers: dict[Graph, Graph] = {}
    for rv in reversed(space.parameters):
        if not _is_normal_in_x(space, rv) or rv in _parents(space, list(multipliers)):
            continue
        if reached([rv.owner.op.dist_params(rv.owner)[1]], space.parameters):
            multipliers[rv] = pt.ones(())
        elif (
            space.model.rvs_to_transforms[rv] is None
            and (multiplier := _multiplier(space, rv, products)) is not None
        ):
            multipliers[rv] = multiplier
    own = space.coordinates(list(multipliers))
    parents = np.setdiff1d(np.arange(len(space.start)), own)
    if not len(own) or not 0 < len(parents) <= _MOST_PARENTS:
        return None

    parts = [
        pt.broadcast_arrays(*rv.owner.op.dist_params(rv.owner), m, rv)
        for rv, m in multipliers.items()
    ]
    mu, sigma, multiplier = (pt.concatenate([part[k].ravel() for part in parts]) for k in range(3))
    graphs = [mu * multiplier, pt.log(sigma * multiplier), pt.log(multiplier)]
    evaluate = interpret([space.x], space.express(graphs))
    # They are usually linear in x; if not, this is their secant at the initial point.
    at_start = np.array(evaluate(space.start))
    steps = np.eye(len(space.start))[parents]
    slopes = np.array([evaluate(space.start + step) for step in steps]) - at_start
    slopes[np.abs(slopes) < 1e-9] = 0
    intercept = at_start - np.tensordot(space.start[parents], slopes, 1)
    coefficients = np.concatenate([intercept[None], slopes]).swapaxes(0, 1)
    return Effects(own, parents, *coefficients) if np.isfinite(coefficients).all() else None
