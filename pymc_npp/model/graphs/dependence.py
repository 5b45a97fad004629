"""Find which entries of an array a graph reads.

Each operation is replaced by a linear one with the same pattern of dependence, whose gradient then
marks the entries. An operation of unknown pattern is taken to read everything.
"""

from collections.abc import Collection
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i

from pymc_npp.basics.types import Graph
from pymc_npp.model.graphs.subset import is_lookup
from pymc_npp.model.graphs.tools import substitute

# Operations that only move entries, with the positions of the inputs that they take them from.
_MOVES = {
    **dict.fromkeys(("DimShuffle", "Reshape", "SpecifyShape", "ViewOp", "Alloc"), slice(1)),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), slice(1)),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), slice(2)),
    "MakeVector": slice(None),
    "Join": slice(None),
}


def entries_read(graph: Graph, variable: Graph, blockers: Collection[Graph] = ()) -> Graph:
    """Return a mask with the shape of `variable`. Nothing behind the blockers counts."""
    marks = variable.type.clone(dtype="float64")()
    traces = {variable: marks}
    _trace([graph], traces, [variable, *blockers])
    if graph not in traces:
        return pt.zeros(variable.shape, dtype=bool)
    gradient = pt.grad(traces[graph].sum(), marks, disconnected_inputs="ignore")
    return substitute([gradient > 0], {marks: pt.zeros(variable.shape, dtype="float64")})[0]


def moved_from(graph: Graph) -> Graph | None:
    """The root of which a graph is only some entries, perhaps in another order or type."""
    while (node := graph.owner) is not None:
        kind = type(getattr(node.op, "scalar_op", node.op)).__name__
        if kind not in ("Cast", "Identity") and _MOVES.get(kind) != slice(1):
            return None
        graph = node.inputs[0]
    return graph


def _trace(graphs: list[Graph], traces: dict[Graph, Graph], blockers: Collection[Graph]) -> None:
    """Add to `traces` a linear stand-in for each variable that reads one of those already there."""
    for node in toposort(graphs, blockers=blockers):
        if not any(v in traces for v in node.inputs) or isinstance(node.op, Shape | Shape_i):
            continue
        first = node.inputs[0]
        if isinstance(node.op, OpFromGraph):
            inner = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
            outputs = substitute(node.op.inner_outputs, inner)
            _trace(outputs, traces, [*blockers, *node.inputs])
            pairs = zip(node.outputs, outputs, strict=True)
            traces |= {outer: traces[output] for outer, output in pairs if output in traces}
        elif isinstance(node.op, CheckAndRaise):
            if first in traces:
                traces |= dict.fromkeys(node.outputs, traces[first])
        else:
            traces |= {output: _linear(node, output, traces) for output in node.outputs}


def _linear(node: Any, output: Graph, traces: dict[Graph, Graph]) -> Graph:
    """A linear graph whose entries depend on the same entries as those of `output` do."""
    op = node.op
    name = type(op).__name__
    traced = [traces[v] for v in node.inputs if v in traces]
    is_array = isinstance(output, pt.TensorVariable)
    blank = pt.zeros(output.shape if is_array else (), dtype="float64")

    def spread(rows: list[Graph], axes: int) -> Graph:
        """Each entry of the output reads all that its first few axes select."""
        sums = [each.sum(axis=tuple(range(axes, each.ndim))) for each in rows]
        return blank + pt.shape_padright(pt.add(0.0, *sums), blank.ndim - axes)

    if name in _MOVES:
        # Join's first input is its axis, in some versions.
        moved = [v for v in node.inputs[_MOVES[name]] if v.ndim or name != "Join"]
        if all(v in moved for v in node.inputs if v in traces):
            parts = {v: traces.get(v, pt.zeros_like(v, dtype="float64")) for v in moved}
            if name == "MakeVector":
                return pt.stack([parts[v] for v in node.inputs])
            return op(*(parts.get(v, v) for v in node.inputs))
        if is_lookup(op, node.inputs[1:]) and node.inputs[0] not in traces:
            return spread(traced, 1)
    if isinstance(op, Elemwise):
        return pt.add(blank, *traced)
    if isinstance(op, CAReduce):
        return traced[0].sum(axis=op.axis)
    if isinstance(getattr(op, "core_op", op), Dot):
        left, right = node.inputs
        products = []
        if left in traces:
            products.append(op(traces[left], pt.ones_like(right, dtype="float64")))
        if right in traces:
            products.append(op(pt.ones_like(left, dtype="float64"), traces[right]))
        return pt.add(blank, *products)
    return spread(traced, op.batch_ndim(node) if isinstance(op, Blockwise) else 0)
