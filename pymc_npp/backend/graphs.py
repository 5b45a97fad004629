"""Small tools for PyTensor graphs. None of them changes the graph it is given."""

import copy
import os
import threading
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.pytensorf import compile as compile_pymc
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_npp.backend.numpy_graph import numpy_function, runs_in_numpy
from pymc_npp.backend.tails import cancelled_complements
from pymc_npp.common import Array

Graph = Any  # a PyTensor variable; the library's own types are too loose to help

_INTERPRETED = Mode(linker="py", optimizer=RewriteDatabaseQuery(include=["fast_compile"]))
_MOST_THREADS = 4
_BATCH_ELEMENTS = 250_000  # small enough to stay in the cache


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


def is_rng(variable: Graph) -> bool:
    return isinstance(variable.type, RandomType)


def shared_inputs(graphs: Iterable[Graph], blockers: Collection[Graph] = ()) -> list[Graph]:
    found = ancestors(list(graphs), blockers=blockers)
    return [variable for variable in found if isinstance(variable, SharedVariable)]


def as_constant(shared: Graph) -> Graph:
    return shared.type.make_constant(shared.get_value())


def frozen(graphs: Sequence[Graph], blockers: Collection[Graph] = ()) -> list[Graph]:
    """Replace mutable data by its present values, except at and behind the blockers."""
    memo = {v: as_constant(v) for v in shared_inputs(graphs, blockers) if not is_rng(v)}
    return substitute(graphs, memo | {blocker: blocker for blocker in blockers})


def copy_shared(shared: Graph) -> Graph:
    duplicate = shared.clone()
    duplicate.container = copy.deepcopy(shared.container)
    return duplicate


def value_of(graph: Graph) -> Array:
    if isinstance(graph, Constant):
        return np.asarray(graph.data)
    return np.asarray(interpret([], [graph])()[0])


def interpret(
    inputs: Sequence[Graph], outputs: Sequence[Graph], **options: Any
) -> Callable[..., Any]:
    """Make a function without compiling. It sees any pm.Data as it is now."""
    if not any(map(is_rng, ancestors(outputs))):
        plain = _rewritten(frozen(outputs), ["local_check_parameter_to_ninf_switch"])
        if runs_in_numpy(plain):
            return numpy_function(inputs, plain)
    # Random generators are copied, so that drawing leaves the user's untouched.
    outputs = substitute(outputs, {v: copy_shared(v) for v in shared_inputs(outputs) if is_rng(v)})
    with pm.Model(model=None):  # shields from an enclosing model's check_bounds=False
        function = compile_pymc(
            list(inputs),
            outputs,
            mode=_INTERPRETED,
            on_unused_input="ignore",
            allow_input_downcast=True,
            **options,
        )

    lock = threading.Lock()

    def quiet(*values: Any) -> Any:
        with lock, np.errstate(all="ignore"):
            return function(*values)

    return quiet


def stabilized(graphs: Sequence[Graph]) -> list[Graph]:
    """Apply the rewrites that keep, for one, log(sigmoid(x)) finite. Inputs must be roots."""
    stages = [
        "ShapeOpt",
        "canonicalize",
        "stabilize",
        "specialize",
        "local_check_parameter_to_ninf_switch",
    ]
    return _rewritten(graphs, stages)


def _rewritten(graphs: Sequence[Graph], include: list[str]) -> list[Graph]:
    copies = substitute(graphs, {}, copy_all=True)
    return list(rewrite_graph(copies, include=[*include, "inline_ofg_expansion"], clone=False))


def batched(x: Graph, outputs: Sequence[Graph]) -> tuple[Graph, list[Graph]]:
    """Give the input, and every output, a leading axis."""
    batch = x.type.clone(shape=(None, *x.type.shape))()
    results = vectorize_graph(list(outputs), {x: batch})
    return batch, [
        pt.broadcast_to(result, (batch.shape[0], *result.shape))
        if result.ndim == output.ndim
        else result
        for result, output in zip(results, outputs, strict=True)
    ]


def in_chunks(function: Callable[..., Any], points: Array, width: int, *rest: Any) -> list[Array]:
    """Apply a batched function so that points x `width` is never held at once."""
    step = max(1, _BATCH_ELEMENTS // max(width, 1))
    chunks = [points[start : start + step] for start in range(0, len(points), step)]
    if len(chunks) < 4:
        parts = [function(chunk, *rest) for chunk in chunks]
    else:
        # NumPy releases the GIL. Leaving `map` early, as Ctrl-C does, cancels what is queued.
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            parts = list(pool.map(lambda chunk: function(chunk, *rest), chunks))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def widest_constant(graphs: Sequence[Graph]) -> int:
    """Guess the size of the largest intermediate array from the data in the graphs."""
    sizes = [np.size(v.data) for v in ancestors(graphs) if isinstance(v, Constant)]
    return int(max(sizes, default=1))


def log_density(rv: Graph, value: Graph, parents: Collection[Graph]) -> Graph:
    """Return the elementwise log density of `rv` at `value`, in terms of its `parents`.

    PyMC would clone the parents and data of some distributions, so they are hidden from it.
    """
    siblings = [out for out in rv.owner.outputs if out is not rv and out in parents]
    data = [v for v in shared_inputs(rv.owner.inputs, blockers=parents) if not is_rng(v)]
    hidden = {parent: parent.type() for parent in [*reached(rv.owner.inputs, parents), *data]}
    detached = substitute([rv, *siblings], dict(hidden))
    values = [variable.type() for variable in detached]
    terms = conditional_logp(dict(zip(detached, values, strict=True)), warn_rvs=False)
    restore = {placeholder: parent for parent, placeholder in hidden.items()}
    restore |= dict(zip(values, [value, *siblings], strict=True))
    term = terms[values[0]]
    return substitute(substitute([term], cancelled_complements(term)), restore)[0]
