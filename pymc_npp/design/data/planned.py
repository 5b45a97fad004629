"""Draw the trials of a model that has a plan of its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Model
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.model.graphs.numpy_graph import Program
from pymc_npp.model.graphs.running import interpret
from pymc_npp.model.graphs.tools import reached, substitute
from pymc_npp.model.reading.annotations import (
    ModelledPlan,
    PlannedCounts,
    TrialPlan,
    annotations_of,
)

TALLIES = ("size", "events", "duration", "short_of_events")


class Tallied(dict[str, Array]):
    """The data of one analysis, with its `TALLIES`."""

    tallies: list[float]


def read_shares(looks: Any) -> tuple[float, ...]:
    try:
        shares = np.atleast_1d(np.array([] if looks is None else looks, dtype=float))
    except (TypeError, ValueError):
        shares = np.array([np.nan])
    are_rising = shares.ndim == 1 and (np.diff(np.r_[0, shares, 1]) > 0).all()
    if not are_rising:
        raise ValueError(
            "For a planned model, looks must be rising shares between 0 and 1, such as "
            f"[0.4, 0.7], not {looks!r}. The final analysis needs no entry."
        )
    return tuple(shares.tolist())


class PlannedTrials:
    """A design's `simulate`. It holds no model, so that it can be pickled."""

    def __init__(
        self, model: Model, plan: TrialPlan, scenarios: Sequence[Scenario], looks: Any
    ) -> None:
        self.plan = plan
        self.shares = read_shares(looks)
        self.sentences, self.timings = plan.describe(self.shares)
        # A plan need not have these three.
        self.values = getattr(plan, "identity", None)
        self.has_looks_by_entry = getattr(plan, "has_looks_by_entry", False)
        self.always_reaches_its_events = getattr(plan, "always_reaches_its_events", False)
        self.names = [name for name, _ in annotations_of(model).parameters]
        self.counts: PlannedCounts | str
        self.counts = "the plan does not say what they are"  # or else why there are none
        self.condensing = None
        if isinstance(plan, ModelledPlan):
            self.counts, self.condensing = plan.counted(self.shares), plan.condensing()
        # By the names in a scenario, a function from its true values to the plan's parameters.
        self._programs: dict[tuple[str, ...], Program] = {}
        for scenario in scenarios:
            if tuple(scenario.values) in self._programs:
                continue
            given = {variable: variable.type() for variable in scenario.variables(model)}
            among = [*given, *model.free_RVs]
            needs = {name: set(reached([model[name]], among)) for name in self.names}
            if missing := [name for name in needs if not needs[name] <= set(given)]:
                raise ValueError(
                    f"Scenario {scenario.label!r} has no true value for {listed(missing)}. Add it, "
                    "or start from npp.like_history(model, ...)."
                )
            graphs = substitute([model[name] for name in self.names], dict(given))
            self._programs[tuple(scenario.values)] = interpret(list(given.values()), graphs)

    def __call__(self, truth: Mapping[str, Array], rng: np.random.Generator) -> list[Tallied]:
        return self.under(self.parameters(truth), rng)

    def parameters(self, truth: Mapping[str, Array]) -> dict[str, Array]:
        """Those that the plan takes, from the true values of a scenario."""
        program = self._programs[tuple(truth)]
        return dict(zip(self.names, program(*truth.values()), strict=True))

    def under(self, values: Mapping[str, Array], rng: np.random.Generator) -> list[Tallied]:
        analyses = []
        for data, tallies in self.plan.simulate(values, rng, self.shares):
            tallied = Tallied(data)
            tallied.tallies = [float(tallies.get(name, np.nan)) for name in TALLIES]
            analyses.append(tallied)
        return analyses
