"""Draw forward through a model from given values of some of its variables."""

from collections.abc import Sequence

import numpy as np
from pymc.pytensorf import find_rng_nodes

from pymc_npp.backend.graphs import Graph, interpret, substitute
from pymc_npp.common import Array


class Forward:
    """Its draws depend on the generator passed to it, and on nothing drawn before."""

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
