"""What a normalizer remembers of the prior and likelihood that it was fitted to."""

from dataclasses import dataclass
from typing import NamedTuple

from pymc_npp.basics.frozen import ReadOnlyArrays
from pymc_npp.basics.types import Array


class Parameter(NamedTuple):
    name: str
    size: int
    constraint: str  # a transform that cuts the support, or ""


@dataclass(frozen=True, eq=False)
class Fingerprint(ReadOnlyArrays):
    parameters: tuple[Parameter, ...]
    term_counts: tuple[int, ...]  # how many variables make up each source
    roles: tuple[tuple[str, str], ...]  # of the Potentials that touch the parameters
    points: Array  # (point, value): the parameters, flattened and joined
    log_prior: Array  # (point,)
    log_likelihood: Array  # (point, source), at the first points only
    # (point,): the sum of the unconstrained values of the parameters with a constraint, which
    # moves with their bounds. None if there are no such parameters, and in early files.
    support: Array | None = None
