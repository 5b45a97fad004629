"""The marks by which a history and its a0 are found again, in any copy of a model."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

from pymc_npp.backend.graphs import Graph
from pymc_npp.common import Array
from pymc_npp.discounts import FromData
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.reading.variables import Model


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each source's a0 is `informative` with the chance `weights`, and otherwise `vague`."""

    weights: Array
    informative: Array  # NaN where it is random
    vague: Array
    switches: Array  # the sources that have both values
    normalizer: Normalizer | None = None

    @property
    def is_random(self) -> Array:
        return np.isnan(self.informative)

    @property
    def lowest(self) -> float:
        return float(np.nanmin([1, *self.informative, *self.vague[self.switches]]))

    def choices(self) -> Array:
        """A row of flags for each set of sources that may be informative."""
        options = [(True, False) if switches else (True,) for switches in self.switches]
        return np.array(list(itertools.product(*options)))

    def log_chances(self, choices: Array, weights: Array | None = None) -> Array:
        weights = self.weights if weights is None else weights
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.where(choices, weights, 1 - weights)).sum(axis=-1))


@dataclass(frozen=True)
class TermInfo:
    group: str | None  # the name of the a0 that discounts it; None for a number given by hand
    source: int
    label: Hashable | None  # None for a single source
    grouped: bool  # whether its patients may be added to other terms'
    roles: tuple[tuple[str, str], ...] = ()  # what the user said of other Potentials
    family: str = ""  # the name of its distribution
    rule: Mixture | FromData | None = None  # behind an a0 that is no plain number or prior


class PowerTerm(Op):
    """Passes on a0 * log likelihood, and keeps its factors and patients until compiled."""

    __props__ = ("info",)

    def __init__(self, info: TermInfo) -> None:
        self.info = info

    def make_node(self, product: Graph, a0: Graph, log_likelihood: Graph, patients: Graph) -> Graph:
        return Apply(self, [product, a0, log_likelihood, patients], [product.type()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0] = np.array(inputs[0])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [False], [False], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Graph]) -> list[Graph]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # its name before PyTensor 3


def _drop_marker(fgraph: Any, node: Any) -> list[Graph]:
    return [node.inputs[0]]


register_useless(
    register_canonicalize(node_rewriter([PowerTerm])(_drop_marker), name="npp_drop_marker"),
    name="npp_drop_marker",
)


@dataclass(frozen=True)
class FoundTerm:
    potential: Graph
    info: TermInfo
    a0: Graph
    log_likelihood: Graph  # by row
    patients: Graph  # NaN if unknown


def terms_in(potential: Graph) -> list[FoundTerm]:
    return [
        FoundTerm(potential, variable.owner.op.info, *variable.owner.inputs[1:])
        for variable in ancestors([potential])
        if variable.owner and isinstance(variable.owner.op, PowerTerm)
    ]


def find_terms(model: Model) -> list[FoundTerm]:
    return [term for potential in model.potentials for term in terms_in(potential)]


class Discount:
    """What a `NormalizedPowerPrior` knows beyond its graph. Every copy of the model shares it."""

    def __init__(
        self,
        normalizer: Normalizer,
        parts: Sequence[Graph],
        transform: Any,
        start: Array,
        ordered: bool,
    ) -> None:
        self.parts = parts  # of the prior: one distribution, or one for each source
        self.normalizer = normalizer
        self.transform = transform
        self.start = start
        self.ordered = ordered
        # Why the model may not be used yet, while its historical terms are only partly written.
        self.incomplete: str | None = None


def discount_of(rv: Graph) -> Discount | None:
    """Return what a variable knows as a `NormalizedPowerPrior`, if it is one."""
    inner_outputs = getattr(rv.owner.op, "inner_outputs", []) if rv.owner else []
    for variable in ancestors(list(inner_outputs)):
        found = getattr(variable.owner.op, "discount", None) if variable.owner else None
        if isinstance(found, Discount):
            return found
    return None
