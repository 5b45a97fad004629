"""Find the parts of a model that make funnels. These are hints: a wrong one only costs time."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_npp.backend.graphs import Graph, reached
from pymc_npp.backend.shortcuts import scalar_kind
from pymc_npp.common import Array
from pymc_npp.reading.coordinates import transform_of
from pymc_npp.reading.normal_priors import (
    NormalPrior,
    independent_normal,
    joint_normal,
    nearly_normal,
)
from pymc_npp.reading.space import Space
from pymc_npp.reading.target import Effects, Structure

_MOST_PIVOTS = 8
_MOST_PARENTS = 60


def find_structure(space: Space, likelihoods: Sequence[Graph]) -> Structure:
    return Structure(_pivots(space), space.transformed, _effects(space, likelihoods))


def _parents(space: Space, variables: list[Graph]) -> list[Graph]:
    return reached([value for rv in variables for value in rv.owner.inputs], space.parameters)


def _pivots(space: Space) -> Array:
    """The coordinates of a few small variables that may set the spread of others."""
    bounded = [rv for rv in space.parameters if space.model.rvs_to_transforms[rv] is not None]
    candidates = dict.fromkeys([*_parents(space, space.parameters), *bounded])
    groups = [_scales(space, rv) for rv in candidates]
    small = [index for group in groups if len(group) <= 4 for index in group]
    return np.array(small[:_MOST_PIVOTS], dtype=int)


def _scales(space: Space, rv: Graph) -> Array:
    """Its coordinates; of a Cholesky factor only the diagonal, which scales the other entries."""
    is_sd = getattr(transform_of(space.model, rv), "is_sd", slice(None))
    return np.asarray(space.coordinates([rv])[is_sd])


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
    """The lowest level of variables whose spread, or multiplier, is itself a parameter."""
    found = ancestors(likelihoods, blockers=space.parameters)
    products = [variable.owner for variable in found if scalar_kind(variable) == "Mul"]
    priors: dict[Graph, NormalPrior] = {}
    for rv in reversed(space.parameters):
        if rv not in _parents(space, list(priors)) and (prior := _as_effect(space, rv, products)):
            priors[rv] = prior
    own = space.coordinates(list(priors))
    parents = np.setdiff1d(np.arange(len(space.start)), own)
    if not len(own) or not 0 < len(parents) <= _MOST_PARENTS:
        return None

    def evaluate(x: Array) -> Array:
        return np.hstack([prior.describe(x) for prior in priors.values()])

    # They are usually linear in x; if not, this is their secant at the initial point.
    at_start = evaluate(space.start)
    steps = np.eye(len(space.start))[parents]
    slopes = np.array([evaluate(space.start + step) for step in steps]) - at_start
    slopes[np.abs(slopes) < 1e-9] = 0
    intercept = at_start - np.tensordot(space.start[parents], slopes, 1)
    location, log_scale, log_multiplier = np.concatenate([intercept[None], slopes]).swapaxes(0, 1)
    if not np.isfinite([location, log_scale, log_multiplier]).all():
        return None
    basis = None
    for rv, prior in priors.items():
        if prior.axes is not None:
            basis = np.eye(len(space.start)) if basis is None else basis
            basis[np.ix_(*[space.coordinates([rv])] * 2)] = prior.axes
    return Effects(own, parents, location, log_scale, log_multiplier, basis)


def _as_effect(space: Space, rv: Graph, products: list[Graph]) -> NormalPrior | None:
    is_plain = space.model.rvs_to_transforms[rv] is None
    if not _is_normal_in_x(space, rv):
        parents = space.coordinates(_parents(space, [rv]))
        if len(space.coordinates([rv])) < 2 or not np.isin(parents, space.transformed).any():
            return None
        if not getattr(rv.owner.op, "ndim_supp", 0):
            return nearly_normal(space, rv)
        return joint_normal(space, rv, parents) if is_plain else None
    if reached([rv.owner.op.dist_params(rv.owner)[1]], space.parameters):
        return independent_normal(space, rv, pt.ones(()))
    multiplier = _multiplier(space, rv, products) if is_plain else None
    return None if multiplier is None else independent_normal(space, rv, multiplier)
