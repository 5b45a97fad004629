"""Refuse to evaluate a model whose history was replaced after C(a0) was fitted to it.

`pm.do` swaps a pm.Data for another variable, and so meets no guard on its values. The history's
term therefore names those data in its graph. When that is compiled, the check either vanishes or
becomes an error.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, Op, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.writing.guard import KeepsNormalizer


class HeldData(Op):
    """Passes on its first input, as long as the guard allows the value of its second."""

    __props__ = ("data_name", "guard")

    def __init__(self, data_name: str, guard: KeepsNormalizer) -> None:
        self.data_name = data_name
        self.guard = guard

    def __str__(self) -> str:
        return f"HeldData{{{self.data_name}}}"

    @property
    def problem(self) -> str:
        return (
            f"{self.data_name!r} was replaced after C(a0) was fitted to it, so the result would be "
            "wrong. Change it in the original model, and borrow again."
        )

    def allows(self, data: Graph) -> bool:
        if isinstance(data, Constant | SharedVariable):
            return self.guard.allows(value_of(data))
        # Our own functions put an input with no name in the place of data.
        return data.owner is None and data.name is None

    def make_node(self, term: Graph, data: Graph) -> Graph:
        return Apply(self, [term, data], [term.type()])

    def perform(self, node: Any, inputs: Sequence[Array], outputs: Any) -> None:
        term, data = inputs
        if not self.guard.allows(data):
            raise ValueError(self.problem)
        outputs[0][0] = np.array(term)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Graph]) -> list[Graph]:
        return [cotangents[0], DisconnectedType()()]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # its name before PyTensor 3


def _settle_check(fgraph: Any, node: Any) -> list[Graph]:
    term, data = node.inputs
    if node.op.allows(data):
        return [term]
    # Some samplers hide the words of an error in the density.
    warn_accuracy(node.op.problem, UserWarning)
    return [CheckAndRaise(ValueError, node.op.problem)(term, pt.constant(False))]


register_useless(
    register_canonicalize(node_rewriter([HeldData])(_settle_check), name="npp_held_data"),
    name="npp_held_data",
)


def holding(term: Graph, model: Model, guards: Mapping[str, KeepsNormalizer]) -> Graph:
    """The same term, tied to the model's pm.Data of these names."""
    for name, guard in guards.items():
        term = HeldData(name, guard)(term, model.named_vars[name])
    return term


def require_held(model: Model) -> None:
    for variable in ancestors(model.potentials):
        node = variable.owner
        if node and isinstance(node.op, HeldData) and not node.op.allows(node.inputs[1]):
            raise ValueError(node.op.problem)
