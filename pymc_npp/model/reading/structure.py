"""Find the parts of a model that make funnels. These are hints: a wrong one only costs time."""

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.elementwise import scalar_kind
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.coordinates import transform_of
from pymc_npp.model.reading.space import Space
from pymc_npp.normalizer.target import Group, Structure

_MOST_PIVOTS = 8
_LARGEST_PIVOT = 6  # a longer variable is a set of effects, not of scales


def find_structure(space: Space) -> Structure:
    bounded = [rv for rv in space.parameters if space.model.rvs_to_transforms[rv] is not None]
    parents = _parents(space, space.parameters)
    candidates = dict.fromkeys([*parents, *bounded, *_logs(space)])
    scales = [_scales(space, rv) for rv in candidates]
    pivots = [index for each in scales if len(each) <= _LARGEST_PIVOT for index in each]
    groups = []
    for rv in space.parameters:
        if rv not in parents:
            has_bounded_parent = any(parent in bounded for parent in _parents(space, [rv]))
            groups.append(Group(space.coordinates([rv]), has_bounded_parent))
    return Structure(np.array(pivots[:_MOST_PIVOTS], dtype=int), space.transformed, tuple(groups))


def _parents(space: Space, variables: list[Graph]) -> list[Graph]:
    return reached([value for rv in variables for value in rv.owner.inputs], space.parameters)


def _logs(space: Space) -> list[Graph]:
    """Single parameters that the model exponentiates, as it does a hand-written log sd."""
    graphs = ancestors([*space.model.basic_RVs, *space.model.potentials])
    singles = [g for g in graphs if scalar_kind(g) == "Exp" and all(g.type.broadcastable)]
    return [rv for rv in reached(singles, space.parameters) if len(space.coordinates([rv])) == 1]


def _scales(space: Space, rv: Graph) -> Array:
    """The coordinates of a parameter, or of a Cholesky factor only those of its sds."""
    is_sd = getattr(transform_of(space.model, rv), "is_sd", slice(None))
    return space.coordinates([rv])[is_sd]
