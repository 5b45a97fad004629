"""A distribution in words."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pymc_npp.basics.types import Graph
from pymc_npp.model.graphs.tools import frozen, is_rng, reached, shared_inputs, value_of
from pymc_npp.model.reading.priors import display_name, family, family_of

_MOST_VALUES_SHOWN = 8
# PyMC keeps the last parameter of these as a scale, and users write it as a rate.
_TAKE_A_RATE = ("Gamma", "Exponential")


def _argument(graph: Graph, known: Sequence[Graph], inverted: bool) -> str:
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
    values = 1 / values if inverted else values
    values = values[:1] if len(np.unique(values)) == 1 else values
    if len(values) > _MOST_VALUES_SHOWN:
        return "..."
    return f"{values[0]:.4g}" if len(values) == 1 else f"[{', '.join(f'{v:.4g}' for v in values)}]"


def distribution_text(dist: Graph, known: Sequence[Graph] = ()) -> str:
    """`known` are the variables of its model, which are given by name."""
    op, inputs, bounds = dist.owner.op, [v for v in dist.owner.inputs if not is_rng(v)], ""
    if family(dist) == "Truncated":
        *inputs, lower, upper = inputs
        ends = (_argument(end, known, False) for end in (lower, upper))
        op, bounds = op.base_rv_op, f" truncated to [{', '.join(ends)}]"
    has_size = "[size]" in (getattr(op, "extended_signature", None) or "")
    inputs = inputs[1:] if has_size or isinstance(op, RandomVariable) else inputs
    inputs = [v for v in inputs if hasattr(v.type, "dtype")]
    rate = family_of(op) in _TAKE_A_RATE
    texts = [_argument(v, known, rate and v is inputs[-1]) for v in inputs]
    return f"{display_name(op)}({', '.join(texts[family_of(op) == 'HalfNormal' :])}){bounds}"
