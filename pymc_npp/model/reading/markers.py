"""The marks by which a history and its a0 are found again, in any copy of a model."""

from collections.abc import Hashable
from dataclasses import dataclass

from pytensor.graph.traversal import ancestors

from pymc_npp.basics.markers import Marker
from pymc_npp.basics.types import Graph, Model
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.discount import Discount


@dataclass(frozen=True)
class TermInfo:
    """What a historical term records of itself."""

    group: str | None  # the name of the a0 that discounts it; None for a number given by hand
    source: int
    label: Hashable | None  # None for a single source
    grouped: bool  # whether its patients may be added to other terms'
    roles: tuple[tuple[str, str], ...] = ()  # what the user said of other Potentials
    family: str = ""  # the name of its distribution
    discount: Discount | None = None  # as `borrow` read it
    is_summed: bool = False  # whether the first term holds the whole history, with a0 summed out
    unweighted: float | None = None  # its patients, if they have weights
    folded: tuple[str, ...] = ()  # scalar pm.Data that were simplified out of its graph


class PowerTerm(Marker):
    """Takes a0 * log likelihood, and then those two factors and the patients."""

    __props__ = ("info",)

    def __init__(self, info: TermInfo) -> None:
        self.info = info


@dataclass(frozen=True)
class FoundTerm:
    potential: Graph
    info: TermInfo
    a0: Graph
    log_likelihood: Graph  # by row
    patients: Graph  # NaN if unknown

    def is_random(self, model: Model) -> bool:
        return self.info.is_summed or bool(reached([self.a0], model.free_RVs))


def terms_in(potential: Graph) -> list[FoundTerm]:
    return [
        FoundTerm(potential, variable.owner.op.info, *variable.owner.inputs[1:])
        for variable in ancestors([potential])
        if variable.owner and isinstance(variable.owner.op, PowerTerm)
    ]


def find_terms(model: Model) -> list[FoundTerm]:
    return [term for potential in model.potentials for term in terms_in(potential)]


def discount_of(rv: Graph) -> Discount | None:
    """Return the discount of a `NormalizedPowerPrior`, or None for any other variable."""
    inner_outputs = getattr(rv.owner.op, "inner_outputs", []) if rv.owner else []
    for variable in ancestors(list(inner_outputs)):
        found = getattr(variable.owner.op, "discount", None) if variable.owner else None
        if isinstance(found, Discount):
            return found
    return None
