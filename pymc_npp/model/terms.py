"""The discounted historical term, marked so that it can be found again in any copy of a model."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

from pymc_npp.model.graphs import Graph, Model, reached, substitute


@dataclass(frozen=True)
class TermInfo:
    group: str | None  # the name of the a0 that discounts it; None for a number given by hand
    source: int
    label: Hashable | None  # None for a single source
    patients: float | None
    grouped: bool  # whether `patients` may be added to other terms' counts
    roles: tuple[tuple[str, str], ...] = ()  # what the user said of other Potentials


class PowerTerm(Op):
    """Passes on a0 * log likelihood, and keeps both factors in the graph until it is compiled."""

    __props__ = ("info",)

    def __init__(self, info: TermInfo) -> None:
        self.info = info

    def make_node(self, product: Graph, a0: Graph, log_likelihood: Graph) -> Graph:
        return Apply(self, [product, a0, log_likelihood], [product.type()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0] = np.array(inputs[0])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [False], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Graph]) -> list[Graph]:
        return [cotangents[0], DisconnectedType()(), DisconnectedType()()]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # its name before PyTensor 3


def _drop_marker(fgraph: Any, node: Any) -> list[Graph]:
    return [node.inputs[0]]


register_useless(
    register_canonicalize(node_rewriter([PowerTerm])(_drop_marker), name="npp_drop_marker"),
    name="npp_drop_marker",
)


def power_term(model: Model, a0: Graph, log_likelihood: Graph, info: TermInfo) -> Graph:
    """Return a0 * log likelihood: 0, with no gradient, at a0 = 0 even if the latter is -inf."""
    a0, total = pt.as_tensor(a0), log_likelihood.sum()
    if isinstance(a0, Constant):
        product = a0 * total if a0.data else pt.zeros((), dtype=total.dtype)
    else:
        product = pt.switch(pt.eq(a0, 0), 0, a0 * _shielded(model, total, a0))
    return PowerTerm(info)(product, a0, total)


def _shielded(model: Model, total: Graph, a0: Graph) -> Graph:
    """Stop the NaN of 0 * inf from reaching the parameters' gradients at a0 = 0."""
    parameters: Collection[Graph] = reached([total], model.free_RVs)
    if reached([a0], model.free_RVs):
        # A shield would hide log(sigmoid(x)) and the like from PyTensor's stabilizing rewrites.
        parameters = [rv for rv in parameters if model.rvs_to_transforms[rv] is None]
    memo = {rv: rv for rv in model.free_RVs}
    memo |= {
        rv: pt.switch(pt.eq(a0, 0), disconnected_grad(rv), rv)
        for rv in parameters
        if rv.dtype.startswith("float")
    }
    return substitute([total], memo)[0]


@dataclass(frozen=True)
class FoundTerm:
    potential: Graph
    info: TermInfo
    a0: Graph
    log_likelihood: Graph


def terms_in(potential: Graph) -> list[FoundTerm]:
    return [
        FoundTerm(potential, variable.owner.op.info, *variable.owner.inputs[1:])
        for variable in ancestors([potential])
        if variable.owner and isinstance(variable.owner.op, PowerTerm)
    ]


def find_terms(model: Model) -> list[FoundTerm]:
    return [term for potential in model.potentials for term in terms_in(potential)]
