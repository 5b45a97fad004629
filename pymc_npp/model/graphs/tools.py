"""Search and rebuild PyTensor graphs. Nothing here changes the graph that it is given."""

import copy
from collections.abc import Collection, Iterable, Sequence

import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomType

from pymc_npp.basics.markers import WithTotal
from pymc_npp.basics.types import Graph


def substitute(
    graphs: Sequence[Graph], memo: dict[Graph, Graph], copy_all: bool = False
) -> list[Graph]:
    """Rebuild graphs with the replacements in `memo`, and record what was rebuilt there."""
    for node in toposort(graphs, blockers=list(memo)):
        if all(output in memo for output in node.outputs):
            continue
        if copy_all or any(memo.get(old, old) is not old for old in node.inputs):
            rebuilt = node.clone()
            rebuilt.inputs = [
                old.type.filter_variable(memo[old]) if old in memo else old for old in node.inputs
            ]
            for old, new in zip(node.outputs, rebuilt.outputs, strict=True):
                memo.setdefault(old, new)
    return [memo.get(graph, graph) for graph in graphs]


def reached(graphs: Iterable[Graph], among: Collection[Graph]) -> list[Graph]:
    """Return those of `among` that the graphs use, looking no further back than them."""
    found = set(ancestors(list(graphs), blockers=among))
    return [variable for variable in among if variable in found]


def summed(terms: Iterable[Graph]) -> Graph:
    """The total of all their entries, which is 0 if there are none."""
    return pt.add(0.0, pt.zeros(()), *(term.sum() for term in terms))


def with_quick_totals(graphs: Sequence[Graph]) -> list[Graph]:
    """Replace each sum of rows that came with a graph of their total."""
    totals = {}
    for node in toposort(graphs):
        rows = node.inputs[0].owner if isinstance(node.op, Sum) else None
        if rows is not None and isinstance(rows.op, WithTotal):
            totals[node.outputs[0]] = rows.inputs[1]
    return substitute(graphs, totals)


def is_rng(variable: Graph) -> bool:
    return isinstance(variable.type, RandomType)


def shared_inputs(graphs: Iterable[Graph], blockers: Collection[Graph] = ()) -> list[Graph]:
    found = ancestors(list(graphs), blockers=blockers)
    return [variable for variable in found if isinstance(variable, SharedVariable)]


def as_constant(shared: Graph) -> Graph:
    constant = shared.type.make_constant(shared.get_value())
    constant.tag.npp_data = shared.name
    return constant


def frozen_numbers(graphs: Iterable[Graph]) -> dict[Graph, str]:
    """The constants that stand for scalar pm.Data, with the names of those."""
    names = {v: getattr(v.tag, "npp_data", None) for v in ancestors(list(graphs))}
    return {constant: name for constant, name in names.items() if name and constant.ndim == 0}


def frozen(graphs: Sequence[Graph], blockers: Collection[Graph] = ()) -> list[Graph]:
    """Replace mutable data by its present values, except at and behind the blockers."""
    memo = {v: as_constant(v) for v in shared_inputs(graphs, blockers) if not is_rng(v)}
    return substitute(graphs, memo | {blocker: blocker for blocker in blockers})


def copy_shared(shared: Graph) -> Graph:
    duplicate = shared.clone()
    duplicate.container = copy.deepcopy(shared.container)
    return duplicate
