"""Draw the data of one trial."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.backend.forward import Forward
from pymc_npp.backend.graphs import Graph
from pymc_npp.common import Array
from pymc_npp.design.scenarios import Scenario, require_complete
from pymc_npp.design.trial_data import TrialData
from pymc_npp.reading.power_model import Borrowing

# It returns the data of the trial, or a list with those of each analysis.
Simulate = Callable[[dict[str, Array], np.random.Generator], Any]

# Separate streams of random numbers under one seed.
TRIALS, PILOTS, POOL, ANALYSIS = range(4)


class Trial(NamedTuple):
    versions: list[list[Array]]  # of the data: one, or one for each analysis
    truth: float

    def data(self, stage: int) -> list[Array]:
        return self.versions[min(stage, len(self.versions) - 1)]

    @property
    def checksum(self) -> float:
        """It changes with the data, and hardly at all with rounding."""
        values = np.concatenate([array.ravel() for array in self.versions[-1]]).astype(float)
        return float(np.arctan(values) @ np.linspace(1, 2, len(values)))


class Simulator:
    """Attributes
    ----------
    versions : int or None
        The number of data sets that `simulate` returns, if it returns a list.
    held : dict
        From the position of some data to entries that were really seen, and their values.
    """

    def __init__(
        self,
        borrowing: Borrowing,
        scenarios: Sequence[Scenario],
        simulate: Simulate | None,
        quantity: Sequence[Graph],
        seed: int,
    ) -> None:
        self.scenarios, self.simulate, self.seed = scenarios, simulate, seed
        self.held: dict[int, tuple[Any, Array]] = {}
        model = borrowing.model
        if simulate is None and borrowing.potentials("current"):
            raise ValueError(
                "Current data in a Potential cannot be drawn from the model. Pass simulate=, and "
                "return their pm.Data from it."
            )
        first = self._first_return()
        self.versions = len(first) if isinstance(first, list | tuple) else None
        self.data = TrialData(borrowing, list(first[0] if self.versions else first))
        if self.versions and self.data.simulated:
            raise ValueError(
                "simulate returns the data of each analysis, so it must return every outcome. "
                f"Add {self.data.simulated[0].name!r}."
            )
        self._has_quantity = bool(quantity)
        self._forward: dict[tuple[str, ...], Forward] = {}
        for scenario in scenarios:
            given = [model.named_vars[name] for name in scenario.full_names]
            outputs = [*self.data.outcome_graphs(given), *quantity]
            require_complete(model, scenario, outputs)
            if scenario.full_names not in self._forward:
                inputs = [*given, *self.data.supplied.values()]
                self._forward[scenario.full_names] = Forward(inputs, outputs)

    def rng(self, stream: int, scenario: int, index: int) -> np.random.Generator:
        """Keyed by the label, so that a scenario's trials do not depend on the others."""
        label = str(self.scenarios[scenario].label).encode()
        return np.random.default_rng([self.seed, stream, index, len(label), *label])

    def _first_return(self) -> Any:
        returned: Any = {}
        for number, scenario in enumerate(self.scenarios if self.simulate else ()):
            assert self.simulate is not None
            rng = self.rng(PILOTS, number, 0)
            try:
                returned = self.simulate(scenario.draw(rng), rng)
            except KeyError as error:
                raise ValueError(
                    f"simulate asks for {error}, which scenario {scenario.label!r} lacks. Add it."
                ) from error
            parts = returned if isinstance(returned, list | tuple) and returned else [returned]
            if not all(isinstance(part, Mapping) for part in parts):
                raise TypeError(
                    "simulate must return a dict from the names of current data to arrays, or a "
                    "list with one for each analysis."
                )
        return returned

    def trial(self, stream: int, scenario: int, index: int) -> Trial:
        """The data are in the order of `data.inputs`."""
        rng = self.rng(stream, scenario, index)
        truth = self.scenarios[scenario].draw(rng)
        supplied: list[list[Array]] = [[]]
        if self.simulate is not None:
            returned = self.simulate({name: value.copy() for name, value in truth.items()}, rng)
            if self.versions and len(returned) != self.versions:
                raise ValueError(f"simulate must return {self.versions} data sets every time.")
            supplied = list(map(self.data.checked, returned if self.versions else [returned]))
        forward = self._forward[self.scenarios[scenario].full_names]
        drawn = forward.draw([*truth.values(), *supplied[-1]], rng)
        true_value = float(drawn.pop()) if self._has_quantity else np.nan
        versions = [
            [
                np.array(values, dtype=variable.dtype, order="C")
                for values, variable in zip([*part, *drawn], self.data.inputs, strict=True)
            ]
            for part in supplied
        ]
        for position, (entries, values) in self.held.items():
            versions[-1][position][entries] = values[entries]
        return Trial(versions, true_value)
