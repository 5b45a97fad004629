"""Some rows of a graph, or of a random variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import ViewOp
from pytensor.graph.basic import Constant
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot
from pytensor.tensor.shape import SpecifyShape

from pymc_npp.basics.internals import logprob_rules
from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.tools import substitute


def take_rows(graph: Graph, index: Array, known: dict[Graph, Graph] | None = None) -> Graph:
    """Return ``graph[index]``, with the indexing moved as close to the data as it will go.

    The other rows then cost nothing, and neither their parameter checks nor their NaN
    gradients reach these. `known` gives the rows of some variables outright.
    """
    return _RowTaker(index, known or {}).take(graph)


class _RowTaker:
    def __init__(self, index: Array, known: dict[Graph, Graph]) -> None:
        self._count = len(index)
        contiguous = index[-1] - index[0] + 1 == len(index)
        self._index = slice(int(index[0]), int(index[-1]) + 1) if contiguous else index
        self._taken = dict(known)

    def take(self, graph: Graph) -> Graph:
        if graph.type.broadcastable[0]:
            return graph
        if graph not in self._taken:
            lifted = self._lift(graph) if graph.owner is not None else None
            if lifted is None and isinstance(graph, Constant):
                lifted = pt.constant(graph.data[self._index])
            self._taken[graph] = graph[self._index] if lifted is None else lifted
        return self._taken[graph]

    def _lift(self, graph: Graph) -> Graph | None:
        """Take the rows of the inputs instead, or return None if the operation mixes rows."""
        op = graph.owner.op
        first, *rest = graph.owner.inputs
        if len(graph.owner.outputs) > 1:
            return None
        if isinstance(op, Elemwise) or (isinstance(op, Blockwise) and op.batch_ndim(graph.owner)):
            return op(*map(self.take, graph.owner.inputs))
        if isinstance(op, ViewOp | SpecifyShape):
            return self.take(first)
        if isinstance(op, CheckParameterValue):
            return op(self.take(first), *map(self._restrict, rest))
        if isinstance(op, Alloc):
            value = self.take(first) if first.ndim == graph.ndim else first
            return pt.alloc(value, self._count, *rest[1:])
        if _keeps_first_axis(op, first):
            return op(self.take(first), *rest)
        if is_lookup(op, rest):
            return first[self.take(rest[0])]
        return None

    def _restrict(self, condition: Graph) -> Graph:
        """Narrow a check over all rows to the rows taken."""
        if condition.owner is None:
            return condition
        op, inputs = condition.owner.op, condition.owner.inputs
        if isinstance(op, All) and condition.ndim == 0 and self._has_rows(inputs[0]):
            return pt.all(self.take(inputs[0]))
        is_scalar_logic = isinstance(op, Elemwise) and condition.ndim == 0
        if is_scalar_logic or isinstance(op, All | MakeVector | ScalarFromTensor):
            return op(*map(self._restrict, inputs))
        return condition

    def _has_rows(self, graph: Graph) -> bool:
        """Whether a graph's first axis is surely that of the rows."""
        if graph in self._taken:
            return True
        if graph.owner is None or graph.ndim == 0:
            return False
        op, inputs = graph.owner.op, graph.owner.inputs
        if isinstance(op, Elemwise):
            return any(map(self._has_rows, inputs))
        return _keeps_first_axis(op, inputs[0]) and self._has_rows(inputs[0])


def _keeps_first_axis(op: Any, first: Graph) -> bool:
    if isinstance(op, DimShuffle):
        return bool(op.new_order) and op.new_order[0] == 0
    if isinstance(op, CAReduce):
        return op.axis is not None and 0 not in op.axis
    return isinstance(getattr(op, "core_op", op), Dot) and first.ndim == 2


def is_lookup(op: Any, indices: Sequence[Graph]) -> bool:
    """Whether this is ``table[integers]`` on the first axis."""
    return (
        type(op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1")
        and len(indices) == len(getattr(op, "idx_list", indices)) == 1
        and getattr(indices[0].type, "ndim", 0) == 1
        and np.issubdtype(indices[0].dtype, np.integer)
    )


class RowsRV(SymbolicRandomVariable):
    """Some of the independent rows of any distribution."""

    default_output = 0
    _print_name = ("Rows", "\\operatorname{Rows}")


def rows_of(dist: Graph, index: Array, data: Graph) -> Graph:
    """Restrict a distribution to some rows. `data` holds a valid value for all of them."""
    inputs = [dist, pt.constant(index), data]
    inner = [variable.type() for variable in inputs]
    ndim_supp = getattr(dist.owner.op, "ndim_supp", 0)
    return RowsRV(inputs=inner, outputs=[inner[0][inner[1]]], ndim_supp=ndim_supp)(*inputs)


@logprob_rules.register(RowsRV)
def _rows_logp(
    op: RowsRV, values: Sequence[Graph], dist: Graph, index: Graph, data: Graph, **kwargs: Any
) -> Graph:
    [value] = values
    whole = dist.type()
    logp = take_rows(pm.logp(dist, whole), value_of(index), {whole: value})
    return substitute([logp], {whole: pt.set_subtensor(data[index], value)})[0]
