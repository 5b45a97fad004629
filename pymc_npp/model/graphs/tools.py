"""Small tools for PyTensor graphs. None of them changes the graph it is given."""

import copy
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.pytensorf import find_rng_nodes
from pytensor.compile import SharedVariable, optdb
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.numpy_graph import Program
from pymc_npp.model.graphs.tails import cancelled_complements, exact_differences

_CHECKS_TO_INFINITY = "local_check_parameter_to_ninf_switch"
_UNWANTED = (
    "local_pow_to_nested_squaring",  # fuses a cube into an operation with no gradient
    "local_usmm",  # makes PyTensor 2 warn of a missing BLAS, which these graphs do not use
)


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


def value_of(graph: Graph) -> Array:
    if isinstance(graph, Constant):
        return np.asarray(graph.data)
    return np.asarray(interpret([], [graph])()[0])


def interpret(inputs: Sequence[Graph], outputs: Sequence[Graph]) -> Program:
    """Make a function without compiling. It sees any pm.Data as it is now.

    Random generators that are not inputs are given a fixed state, which leaves the user's alone.
    """
    outputs = frozen(outputs)
    stages = [_CHECKS_TO_INFINITY]
    if any(map(is_rng, ancestors(outputs))):
        stages.append("fast_compile")  # so that a shape is found without a draw
    outputs = _rewritten(outputs, stages)
    states = {v: v.type.make_constant(np.random.default_rng(0)) for v in shared_inputs(outputs)}
    return Program(inputs, substitute(outputs, states))


def stabilized(graphs: Sequence[Graph]) -> list[Graph]:
    """Apply the rewrites that keep terms such as log(sigmoid(x)) finite. Inputs must be roots."""
    stages = ["ShapeOpt", "canonicalize", "stabilize", "specialize", _CHECKS_TO_INFINITY]
    return _rewritten(substitute(graphs, exact_differences(graphs)), stages)


def _rewritten(graphs: Sequence[Graph], include: list[str]) -> list[Graph]:
    copies = substitute(graphs, {}, copy_all=True)
    # To name a rewrite before PyTensor has registered it would break that registration.
    exclude = [name for name in _UNWANTED if name in optdb["specialize"]]
    include = [*include, "inline_ofg_expansion"]
    return list(rewrite_graph(copies, include=include, exclude=exclude, clone=False))


def gradient_of(
    total: Callable[[Sequence[Graph]], Graph], forms: Sequence[Sequence[Graph]], x: Graph
) -> Graph:
    """Differentiate a function of some terms, in the first of their forms that allows it."""
    for form in forms:
        try:
            return pt.grad(total(form), x, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError) as error:
            cause = error
    detail = f" ({cause})" if str(cause) else ""
    raise ValueError(
        "A gradient is needed, and part of the model has none, such as a wrapped Python function"
        f"{detail}. Write that part with pytensor.tensor, or give its Op a gradient. borrow with a "
        "fixed a0 takes the model as it is."
    ) from cause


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


class Forward:
    """Draws some variables given others. A draw depends on its generator, not on earlier draws."""

    def __init__(self, given: Sequence[Graph], outputs: Sequence[Graph]) -> None:
        placeholders = {variable: variable.type() for variable in given}
        graphs = substitute(outputs, dict(placeholders))
        generators = {rng: rng.type() for rng in find_rng_nodes(graphs)}
        self._generator_count = len(generators)
        inputs = [*placeholders.values(), *generators.values()]
        self._function = interpret(inputs, substitute(graphs, generators))

    def draw(self, values: Sequence[Array], rng: np.random.Generator) -> list[Array]:
        generators = rng.spawn(self._generator_count) if self._generator_count else []
        return list(self._function(*values, *generators))
