"""A distribution in words."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pymc_npp.basics.types import Graph
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.tools import frozen, is_rng, reached, shared_inputs
from pymc_npp.model.reading.priors import display_name, family, family_of

_MOST_VALUES_SHOWN = 8
# PyMC keeps the last parameter of these as a scale, and users write it as a rate.
_TAKE_A_RATE = ("Gamma", "Exponential")


def _argument(graph: Graph, known: Sequence[Graph], inverted: bool = False) -> str:
    if parents := reached([graph], known):
        is_shuffled = graph.owner is not None and isinstance(graph.owner.op, DimShuffle)
        plain = graph in parents or (is_shuffled and graph.owner.inputs[0] in parents)
        names = ", ".join(rv.name for rv in parents)
        return names if plain and not inverted else f"f({names})"
    if graph.owner is not None and hasattr(graph.owner.op, "ndim_supp"):
        return distribution_text(graph, known)
    if not isinstance(graph, Constant) and any(map(is_rng, shared_inputs([graph]))):
        return "..."
    values = value_of(frozen([graph])[0]).astype(float).ravel()
    if inverted:
        values = 1 / values
    if len(np.unique(values)) == 1:
        return f"{values[0]:.4g}"
    if len(values) > _MOST_VALUES_SHOWN:
        return "..."
    return f"[{', '.join(f'{value:.4g}' for value in values)}]"


def distribution_text(dist: Graph, known: Sequence[Graph] = ()) -> str:
    """`known` are the variables of its model, which are given by name."""
    op = dist.owner.op
    inputs = [v for v in dist.owner.inputs if not is_rng(v)]
    bounds = ""
    if family(dist) == "Truncated":
        *inputs, lower, upper = inputs
        op = op.base_rv_op
        bounds = f" truncated to [{_argument(lower, known)}, {_argument(upper, known)}]"
    signature = getattr(op, "extended_signature", None) or ""
    if "[size]" in signature or isinstance(op, RandomVariable):
        inputs = inputs[1:]  # the size is no parameter
    inputs = [v for v in inputs if hasattr(v.type, "dtype")]
    takes_a_rate = family_of(op) in _TAKE_A_RATE
    texts = [_argument(v, known, inverted=takes_a_rate and v is inputs[-1]) for v in inputs]
    if family_of(op) == "HalfNormal":
        texts = texts[1:]  # PyTensor gives it a location, which users never write
    return f"{display_name(op)}({', '.join(texts)}){bounds}"
