"""A design, and the data of its trials."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_npp.analysis.quantity import element
from pymc_npp.backend.forward import Forward
from pymc_npp.common import Array
from pymc_npp.design.scenarios import Scenario, require_complete
from pymc_npp.design.trials import TrialData, outcome_simulator
from pymc_npp.reading.history import Roles
from pymc_npp.reading.variables import Model
from pymc_npp.writing.matching import checked_borrowing

Simulate = Callable[[dict[str, Array], np.random.Generator], Mapping[str, Any]]

# Separate streams of random numbers under one seed.
TRIALS, PILOTS, POOL, ANALYSIS = range(4)


@dataclass(frozen=True, eq=False)
class Design:
    """Everything that a worker needs. It holds nothing compiled, so it pickles small."""

    model: Model
    name: str | None
    potentials: Roles | None
    scenarios: list[Scenario]
    success: Callable[[xr.Dataset], Any]
    simulate: Simulate | None
    quantity: str | None
    interval: float
    draws: int
    method: str
    seed: int

    def rng(self, stream: int, scenario: int, index: int) -> np.random.Generator:
        """Keyed by the label, so that a scenario's trials do not depend on the others."""
        label = str(self.scenarios[scenario].label).encode()
        return np.random.default_rng([self.seed, stream, index, len(label), *label])


class Simulator:
    def __init__(self, design: Design) -> None:
        self.design = design
        self.borrowing = checked_borrowing(design.model, design.name, design.potentials)
        model = self.borrowing.model
        self.data = TrialData(self.borrowing, self._supplied_names())
        if design.simulate is None and self.borrowing.potentials("current"):
            raise ValueError(
                "Current data in a Potential cannot be drawn from the model. Pass simulate=, and "
                "return their pm.Data from it."
            )
        self.quantity = [] if design.quantity is None else [element(design.model, design.quantity)]
        self._forward: dict[tuple[str, ...], Forward] = {}
        for scenario in design.scenarios:
            given = [model.named_vars[name] for name in scenario.full_names]
            require_complete(model, scenario, [*self.data.outcome_graphs(given), *self.quantity])
            if scenario.full_names not in self._forward:
                self._forward[scenario.full_names] = outcome_simulator(
                    self.data, given, self.quantity
                )

    def _supplied_names(self) -> list[str]:
        design = self.design
        if design.simulate is None:
            return []
        for number, scenario in enumerate(design.scenarios):
            rng = design.rng(PILOTS, number, 0)
            try:
                returned = design.simulate(scenario.draw(rng), rng)
            except KeyError as error:
                raise ValueError(
                    f"simulate asks for {error}, which scenario {scenario.label!r} lacks. Add it."
                ) from error
            if not isinstance(returned, Mapping):
                raise TypeError(
                    "simulate must return a dict from the names of current data to arrays."
                )
        return list(returned)

    def trial(self, stream: int, scenario: int, index: int) -> tuple[list[Array], float]:
        """Return a trial's data, in the order of `data.inputs`, and its true quantity."""
        design, rng = self.design, self.design.rng(stream, scenario, index)
        truth = design.scenarios[scenario].draw(rng)
        supplied = []
        if design.simulate is not None:
            supplied = self.data.checked(
                design.simulate({k: v.copy() for k, v in truth.items()}, rng)
            )
        forward = self._forward[design.scenarios[scenario].full_names]
        drawn = forward.draw([*truth.values(), *supplied], rng)
        true_value = float(drawn.pop()) if self.quantity else np.nan
        arrays = zip([*supplied, *drawn], self.data.inputs, strict=True)
        return [
            np.array(values, dtype=variable.dtype, order="C") for values, variable in arrays
        ], true_value
