"""Operations that say something of a graph, and are dropped when it is compiled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

from pymc_npp.basics.types import Graph


class Marker(Op):
    """Passes on its first input, and keeps the others."""

    def make_node(self, *inputs: Graph) -> Graph:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0] = np.array(inputs[0])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[position == 0] for position in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Graph]) -> list[Graph]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # its name before PyTensor 3


class WithTotal(Marker):
    """Takes the log likelihood of each row, and a quicker graph of their sum."""

    __props__ = ()


def _drop_marker(fgraph: Any, node: Any) -> list[Graph]:
    return [node.inputs[0]]


register_useless(
    register_canonicalize(node_rewriter([Marker])(_drop_marker), name="npp_drop_marker"),
    name="npp_drop_marker",
)
