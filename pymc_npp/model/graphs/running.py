"""Run graphs without compiling them, after the rewrites that keep them finite."""

from collections.abc import Sequence

import numpy as np
from pymc.pytensorf import find_rng_nodes
from pytensor.compile import optdb
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.numpy_graph import Program
from pymc_npp.model.graphs.tails import exact_differences
from pymc_npp.model.graphs.tools import frozen, is_rng, shared_inputs, substitute

_CHECKS_TO_INFINITY = "local_check_parameter_to_ninf_switch"
_UNWANTED = (
    "local_pow_to_nested_squaring",  # fuses a cube into an operation with no gradient
    "local_usmm",  # makes PyTensor 2 warn of a missing BLAS, which these graphs do not use
)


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
