"""What makes two designs the same, so that one may resume the other's run.

Nothing here rests on Monte Carlo, or on what new software may change. A model, a prior for a0 and a
sampling prior are known by their densities at points that the file keeps, and a function by its
source.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.basics.versions import package_versions
from pymc_npp.design.data.flow import DataFlow
from pymc_npp.design.data.planned import PlannedTrials
from pymc_npp.design.data.simulation import PILOTS
from pymc_npp.design.plan.looks import Seen
from pymc_npp.design.plan.options import Options
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.runs.functions import are_alike, digests
from pymc_npp.design.runs.probes import (
    ProbedModel,
    ProbeValues,
    are_near,
    matches_scenario,
    probe_scenario,
)
from pymc_npp.design.runs.tasks import Workload
from pymc_npp.model.reading.discount import Discount

# The key of the software that drew the first trials. In an upgraded file, that is older than the
# "software" that wrote the description.
TRIAL_SOFTWARE = "software of the trials"

_LIBRARIES_THAT_DRAW = ("pymc", "pytensor", "numpy", "scipy")


def sample_of_draws() -> str:
    """A number that changes if NumPy comes to draw other numbers from a seed."""
    [rng] = np.random.default_rng([1, 2]).spawn(1)
    draws: list[Any] = [rng.integers(99), rng.normal(), rng.gamma(2)]
    draws += [rng.binomial(99, 0.3), rng.poisson(30)]
    return f"{sum(draws) + rng.exponential() + rng.beta(2, 3) + rng.random():.6f}"


@dataclass(frozen=True)
class Identity:
    workload: Workload
    flows: Sequence[DataFlow]  # of the model, and of those that are compared
    options: Options
    seen: Sequence[Seen]
    scenarios: Sequence[Scenario]
    discounts: Sequence[Discount]

    @cached_property
    def pilot(self) -> list[Array]:
        return self.workload.simulator.trial(PILOTS, 0, 0).versions[-1]

    @property
    def planned(self) -> PlannedTrials | None:
        simulate = self.workload.simulator.simulate
        return simulate if isinstance(simulate, PlannedTrials) else None

    @property
    def has_plan_values(self) -> bool:
        return self.planned is not None and self.planned.values is not None

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The parts that must be equal."""
        options, looks = self.options, self.seen[:-1]
        return {
            "random_seed": self.workload.analyst.seed,
            "options": [options.quantity, options.interval, options.draws, options.method],
            "trial size": [list(array.shape) for array in self.pilot],
            "looks": digests(looks).values if looks else None,
        }

    @property
    def digested(self) -> dict[str, Any]:
        """The parts that may hold functions, and so are known by their digests."""
        analyst, planned = self.workload.analyst, self.planned
        claim = self.options.claim
        if analyst.rule.recorded:
            claim = [claim, self.options.futility]
        elif not callable(claim):
            claim = analyst.rule.claim and analyst.rule.claim.text
        # A plan is known by its values, or else by its words, since a release may change its code.
        plan: list[Any] | None
        if planned is None:
            plan = None
        elif planned.values is None:
            plan = [planned.sentences, planned.timings]
        else:
            plan = [planned.values, planned.shares]
        a0_rules = [factor.rule for each, _ in analyst.everyone for factor in each.factors]
        return {
            "success": analyst.rule.success,
            "futility": analyst.rule.futility,
            "claim": claim,
            "simulate": self.workload.simulator.simulate if planned is None else None,
            "a0 from the data": [rule and rule.identity()[0] for rule in a0_rules],
            "plan": plan,
        }

    @cached_property
    def _models(self) -> list[ProbedModel]:
        everyone = zip(self.flows, self.workload.analyst.everyone, strict=True)
        return [
            ProbedModel(flow, analyst.stages[-1], handover(self.pilot))
            for flow, (analyst, handover) in everyone
        ]

    @cached_property
    def description(self) -> dict[str, Any]:
        """All that a checkpoint keeps of the design, in JSON values."""
        discounts = [*self.discounts, *(flow.borrowing.discount for flow in self.flows[1:])]
        marks = [discount.identity() for discount in discounts]
        software = [sample_of_draws(), package_versions()]
        return {
            **self.settings,
            **{part: digests(value) for part, value in self.digested.items()},
            "software": software,
            TRIAL_SOFTWARE: software,
            "scenarios": [probe_scenario(scenario) for scenario in self.scenarios],
            "models": [model.probe() for model in self._models],
            "a0": [[v for v in each if isinstance(v, float)] for each in marks],
            "kinds of a0": [[v for v in each if isinstance(v, bool | str)] for each in marks],
        }

    def draws_alike(self, software: Sequence[Any]) -> bool:
        """Whether this design draws the same data here as under some saved software."""
        draws, versions = software
        if draws != sample_of_draws():
            return False
        if self.has_plan_values and not any(scenario.dists for scenario in self.scenarios):
            return True  # such a plan draws by NumPy alone
        present = package_versions()
        return all(versions[name] == present[name] for name in _LIBRARIES_THAT_DRAW)

    def differences(self, saved: Mapping[str, Any]) -> list[str]:
        """Name the parts in which a saved description is not of this design."""
        return differing_parts(saved, self.settings, lambda: self._matches(saved))

    def _matches(self, saved: Mapping[str, Any]) -> dict[str, bool]:
        same = {part: are_alike(saved[part], self.description[part]) for part in self.digested}
        draws_alike = self.draws_alike(saved["software"])
        same["scenarios"] = self.matches_scenarios(saved["scenarios"], draws_alike)
        return same | self.matches_analyses(saved["models"], self.matches_discounts(saved))

    def matches_scenarios(self, probes: Sequence[ProbeValues], draws_alike: bool) -> bool:
        if len(probes) != len(self.scenarios):
            return False
        pairs = zip(probes, self.scenarios, strict=True)
        return all(matches_scenario(probe, scenario, draws_alike) for probe, scenario in pairs)

    def matches_discounts(self, saved: Mapping[str, Any]) -> list[bool]:
        """Whether each discount is the same, and last whether there are as many."""
        present = self.description
        numbers = zip(saved["a0"], present["a0"], strict=False)
        kinds = zip(saved["kinds of a0"], present["kinds of a0"], strict=False)
        same = [
            are_near(old, new, share=1e-6) and old_kind == new_kind
            for (old, new), (old_kind, new_kind) in zip(numbers, kinds, strict=True)
        ]
        return [*same, len(saved["a0"]) == len(present["a0"])]

    def matches_analyses(
        self, probes: Sequence[ProbeValues], same_discounts: Sequence[bool]
    ) -> dict[str, bool]:
        """The first model and discount are the design's own, and the others are compared."""
        triples = zip(self._models, probes, self.description["models"], strict=False)
        same_models = [model.matches(saved, own) for model, saved, own in triples]
        are_as_many = len(probes) == len(self.flows)
        return {
            "model": same_models[0] and same_discounts[0],
            "compare": are_as_many and all(same_models[1:]) and all(same_discounts[1:]),
        }


def differing_parts(
    saved: Mapping[str, Any],
    settings: Mapping[str, Any],
    match_the_rest: Callable[[], Mapping[str, bool]],
) -> list[str]:
    """Name the settings that are not as saved, and the other parts that do not match."""
    same = {part: saved.get(part) == value for part, value in settings.items()}
    try:
        same |= match_the_rest()
    except (KeyError, TypeError, IndexError):
        same["its form"] = False
    return [part for part, is_same in same.items() if not is_same]
