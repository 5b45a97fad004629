"""The options of a design, as `operating_characteristics` takes them."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import number_between, require_executor
from pymc_npp.basics.types import Array, Roles, Seed
from pymc_npp.design.plan.limits import read_draws, require_few

# From true values to the data of a trial, or to a list with the data of each analysis.
Simulate = Callable[[dict[str, Array], np.random.Generator], Any]


@dataclass(frozen=True)
class Options:
    quantity: str | None = None
    claim: Any = None
    threshold: Any = None
    success: Any = None
    futility: Any = None
    looks: Sequence[Any] | None = None
    compare: Mapping[Hashable, Any] = field(default_factory=dict)
    discount: Any = None  # an a0 in place of the model's own, for one row of a trade-off
    simulate: Simulate | None = None
    n: Any = None
    interval: float = 0.95
    draws: int = 4000
    method: str = "auto"
    executor: Executor | None = None
    checkpoint: str | os.PathLike[str] | None = None
    name: str | None = None
    potentials: Roles | None = None
    random_seed: Seed = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **changes: Any) -> "Options":
        """Take those of a call's arguments that are options, unless they are None."""
        names = [each.name for each in fields(cls)]
        given = {name: arguments[name] for name in names if arguments.get(name) is not None}
        return cls(**given | changes)

    def __post_init__(self) -> None:
        if not (self.simulate is None or callable(self.simulate)):
            raise TypeError("simulate must be a function.")
        if self.method not in ("auto", "nuts", "exact"):
            raise ValueError(f"method must be 'auto', 'exact' or 'nuts', not {self.method!r}.")
        if not (self.quantity is None or isinstance(self.quantity, str)):
            raise TypeError(
                "quantity must be a name. For a function of the parameters, add a pm.Deterministic."
            )
        require_executor(self.executor)
        number_between("interval", self.interval, 0, 1)
        read_draws(self.draws)
        require_few("looks", self.looks)
        require_few("discounts or models to compare", self.compare)
