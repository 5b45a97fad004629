"""What makes two designs the same, so that one may resume the other's run.

Nothing here rests on Monte Carlo, or on what an upgrade may change. A model, a prior for a0 and a
sampling prior are known by their densities at points that the file keeps, and a function by its
source.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array, Graph
from pymc_npp.basics.versions import package_versions
from pymc_npp.design.data.flow import DataFlow
from pymc_npp.design.data.planned import PlannedTrials
from pymc_npp.design.data.simulation import PILOTS
from pymc_npp.design.data.stages import Stage
from pymc_npp.design.plan.looks import Seen
from pymc_npp.design.plan.options import Options
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.runs import earlier
from pymc_npp.design.runs.earlier import are_near
from pymc_npp.design.runs.functions import are_alike, digests
from pymc_npp.design.runs.tasks import Workload
from pymc_npp.model.graphs.tools import interpret, substitute, summed, value_of
from pymc_npp.model.reading.discount import Discount
from pymc_npp.model.reading.space import prior_densities
from pymc_npp.model.reading.variables import given_data

VERSION = 4
_DRAWING = ("pymc", "pytensor", "numpy", "scipy")


def sample_of_draws() -> str:
    """It changes if NumPy comes to draw other numbers from a seed."""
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
    def _pilot(self) -> list[Array]:
        return self.workload.simulator.trial(PILOTS, 0, 0).versions[-1]

    @cached_property
    def _shared(self) -> dict[str, Any]:
        """The parts that every version has in this form."""
        options = self.options
        return {
            "random_seed": self.workload.analyst.seed,
            "options": [options.quantity, options.interval, options.draws, options.method],
            "trial size": [list(array.shape) for array in self._pilot],
            "looks": earlier.digest(self.seen[:-1]) if len(self.seen) > 1 else None,
        }

    def _functions(self, version: int) -> dict[str, Any]:
        analyst, claim = self.workload.analyst, self.options.claim
        simulate = self.workload.simulator.simulate
        rules = [factor.rule for each, _ in analyst.everyone for factor in each.factors]
        parts = {
            "success": analyst.rule.success,
            "futility": analyst.rule.futility,
            "claim": claim if callable(claim) else analyst.rule.claim and analyst.rule.claim.text,
            "simulate": simulate,
            "a0 from the data": [rule and rule.identity()[0] for rule in rules],
        }
        # A plan is known by its values, or else by its words. An upgrade may change its code.
        if isinstance(simulate, PlannedTrials) and self._has_plan_values:
            parts |= {"simulate": None, "plan": [simulate.values, simulate.shares]}
        elif isinstance(simulate, PlannedTrials):
            parts["simulate"] = [simulate.sentences, simulate.timings]
        return {part: digests(value, version) for part, value in parts.items()}

    @property
    def _has_plan_values(self) -> bool:
        simulate = self.workload.simulator.simulate
        return isinstance(simulate, PlannedTrials) and simulate.values is not None

    @cached_property
    def _models(self) -> list[tuple[DataFlow, Stage, Sequence[Array]]]:
        everyone = zip(self.flows, self.workload.analyst.everyone, strict=True)
        return [(flow, each.stages[-1], hand(self._pilot)) for flow, (each, hand) in everyone]

    @cached_property
    def description(self) -> dict[str, Any]:
        """In JSON values."""
        discounts = [*self.discounts, *(flow.borrowing.discount for flow in self.flows[1:])]
        marks = [each.identity() for each in discounts]
        return (self._shared | self._functions(VERSION)) | {
            "software": [sample_of_draws(), package_versions()],
            "scenarios": [_described(scenario) for scenario in self.scenarios],
            "models": [_probe(*model) for model in self._models],
            "a0": [[v for v in each if isinstance(v, float)] for each in marks],
            "kinds of a0": [[v for v in each if isinstance(v, bool | str)] for each in marks],
        }

    def draws_alike(self, saved: Mapping[str, Any]) -> bool:
        """Whether the same design would draw the same data as it did."""
        draws, versions = saved.get("software", (earlier.DRAWS, present := package_versions()))
        # Such a plan draws by NumPy alone, unless a scenario has a distribution.
        is_by_numpy = self._has_plan_values and not any(each.dists for each in self.scenarios)
        is_same_software = all(versions[k] == present[k] for k in _DRAWING)
        return draws == sample_of_draws() and (is_by_numpy or is_same_software)

    def differences(self, saved: Mapping[str, Any], version: int) -> list[str]:
        same = {part: saved.get(part) == value for part, value in self._shared.items()}
        try:
            if version < 3:
                same |= earlier.matches_1_or_2(saved, self, self.draws_alike(saved), self._pilot)
            else:
                same |= self._matches(saved, version)
        except (KeyError, TypeError, IndexError):
            same["its form"] = False
        return [part for part, is_same in same.items() if not is_same]

    def _matches(self, saved: Mapping[str, Any], version: int) -> dict[str, bool]:
        present, alike = self.description, self.draws_alike(saved)
        functions = self._functions(version)
        is_redrawn = self._has_plan_values and "plan" not in saved
        if is_redrawn:
            # Such a file has only a digest of the plan's words. Its trials are drawn again.
            del functions["plan"], functions["simulate"]
        same = {part: are_alike(saved[part], new) for part, new in functions.items()}
        models = [
            _shapes(old) == _shapes(new)
            and _agree(np.array(old["densities"]), _densities(flow, stage, old))
            for old, new, (flow, stage, _) in zip(
                saved["models"], present["models"], self._models, strict=False
            )
        ]
        pairs = zip(saved["scenarios"], self.scenarios, strict=False)
        if version == 3:
            scenarios = [earlier.is_scenario_3(*pair) for pair in pairs]
            priors = earlier.a0_matches_3(saved["a0"], self.workload.analyst)
        else:
            scenarios = [_is_scenario(*pair, alike, is_redrawn) for pair in pairs]
            olds, news = ([*zip(d["a0"], d["kinds of a0"], strict=True)] for d in (saved, present))
            both = zip(olds, news, strict=False)
            priors = [are_near(a[0], b[0], 0, 1e-6) and a[1] == b[1] for a, b in both]
            priors.append(len(olds) == len(news))
        same["scenarios"] = all(scenarios) and len(saved["scenarios"]) == len(self.scenarios)
        same["model"] = models[0] and priors[0]
        same["compare"] = all([*models[1:], *priors[1:], len(saved["models"]) == len(self.flows)])
        return same


def _described(scenario: Scenario) -> list[Any]:
    """What is given; the first draws of each distribution; its log density there; the points."""
    firsts = {name: scenario.values[name][:4].tolist() for name in sorted(scenario.dists)}
    heights = [_heights(scenario.dists[name], values) for name, values in firsts.items()]
    points = {name: v.tolist() for name, v in scenario.values.items() if len(v) == 1}
    return [[*earlier.given_in(scenario), scenario.claim_holds], firsts, heights, points]


def _heights(dist: Graph, values: list[Any]) -> list[float] | None:
    with contextlib.suppress(NotImplementedError, RuntimeError, ValueError):
        logps = [pm.logp(dist, np.array(value).astype(dist.dtype)).sum() for value in values]
        return np.nan_to_num(value_of(pt.stack(logps))).tolist()
    return None


def _is_scenario(old: list[Any], scenario: Scenario, draws_alike: bool, is_redrawn: bool) -> bool:
    """The last bits of `like_history` differ between machines, so points need only be near."""
    (label, digest, holds), firsts, _, points = _described(scenario)
    if old[0][0] != label or old[0][2] != holds:
        return False
    if old[0][1] != digest and not (is_redrawn and draws_alike):
        known = old[3] if len(old) > 3 else {}
        if {*known, *old[1]} != set(scenario.values) or known.keys() != points.keys():
            return False
        if not all(are_near(known[name], points[name], 1e-12) for name in points):
            return False

    def agrees(name: str, points: list[Any], heights: Any) -> bool:
        both = heights, _heights(scenario.dists[name], points)
        is_as_dense = None in both or are_near(*both, 1e-6)
        return is_as_dense and (not draws_alike or are_near(points, firsts[name]))

    return all(map(agrees, old[1], old[1].values(), old[2]))


def _probe(flow: DataFlow, stage: Stage, data: Sequence[Array]) -> dict[str, Any]:
    steps = np.cos(np.outer(np.arange(1, 9), 1 + np.arange(len(stage.space.start))))
    points = np.vstack([stage.space.start + steps[:4], 0.1 * steps[4:]])
    parameters = stage.space.parameters
    values = stage.space.evaluator(parameters)(points)
    probe = {
        "points": {rv.name: v.tolist() for rv, v in zip(parameters, values, strict=True)},
        "data": [array.tolist() for array in data],
    }
    return probe | {"densities": _densities(flow, stage, probe).tolist()}


def _shapes(probe: Mapping[str, Any]) -> list[Any]:
    points = {name: np.shape(values) for name, values in probe["points"].items()}
    return [points, list(map(np.shape, probe["data"]))]


def _densities(flow: DataFlow, stage: Stage, probe: Mapping[str, Any]) -> Array:
    """The log prior, the current log likelihood and each source's, at each point."""
    borrowing, model, parameters = flow.borrowing, flow.model, stage.space.parameters
    prior = prior_densities(model, [p for p in parameters if p not in borrowing.discount_variables])
    prior += given_data(model, borrowing.potentials("prior"))
    current = [found.logp for found in flow.terms.values()]
    terms = [summed(prior), summed(current), *given_data(model, borrowing.history.log_likelihoods)]
    inputs = {rv: rv.type() for rv in parameters}
    function = interpret([*inputs.values(), *flow.inputs], substitute(terms, dict(inputs)))
    points = zip(*(probe["points"][rv.name] for rv in parameters), strict=True)
    found = np.array([function(*point, *probe["data"]) for point in points], dtype=float)
    return np.where(found > LOG_LIKELIHOOD_FLOOR, found, np.nan)


def _agree(old: Array, new: Array) -> bool:
    """Up to a constant for each term, which a version of PyMC may add."""
    if old.shape != new.shape:
        return False
    for gaps, values in zip((old - new).T, new.T, strict=True):
        known = ~np.isnan(gaps)
        slack = 1e-4 + 1e-6 * np.abs(values[known])
        if known.any() and (abs(gaps[known] - gaps[known][slack.argmin()]) > 2 * slack).any():
            return False
    return True
