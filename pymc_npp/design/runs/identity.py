"""What makes two designs the same, so that one may resume the other's run.

Nothing here rests on what an upgrade may change. A model is known by its density at points that
the file keeps, a function by its source, and a sampling prior by its quantiles.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_npp.analysis.claims import read_claim
from pymc_npp.backend.graphs import interpret, substitute
from pymc_npp.common import LOG_LIKELIHOOD_FLOOR, Array, package_versions
from pymc_npp.design.data.reach import Reach
from pymc_npp.design.data.simulation import PILOTS
from pymc_npp.design.data.stages import Stage
from pymc_npp.design.plan.looks import Seen
from pymc_npp.design.plan.options import Options
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.posterior.analyst import Analyst
from pymc_npp.design.runs import earlier
from pymc_npp.design.runs.functions import digests
from pymc_npp.design.runs.tasks import Workload
from pymc_npp.reading.space import prior_densities
from pymc_npp.reading.variables import given_data

_SAME_A0 = 0.005  # the mean and sd of a prior are found by Monte Carlo
_SAME_QUANTILES = 0.08  # in sds: six errors of the difference between two sets of 20,000 draws


def sample_of_draws() -> str:
    """It changes if NumPy comes to draw other numbers from a seed."""
    [rng] = np.random.default_rng([1, 2]).spawn(1)
    draws: list[Any] = [
        rng.integers(99),
        rng.normal(),
        rng.gamma(2),
        rng.binomial(99, 0.3),
        rng.poisson(30),
    ]
    return f"{sum(draws) + rng.exponential() + rng.beta(2, 3) + rng.random():.6f}"


@dataclass(frozen=True)
class Identity:
    workload: Workload
    reaches: Sequence[Reach]  # of the model, and of those that are compared
    options: Options
    seen: Sequence[Seen]

    @cached_property
    def _pilot(self) -> list[Array]:
        return self.workload.simulator.trial(PILOTS, 0, 0).versions[-1]

    @cached_property
    def _shared(self) -> dict[str, Any]:
        """The parts that every version has in this form."""
        options, analyst = self.options, self.workload.analyst
        return {
            "random_seed": analyst.seed,
            "options": [options.quantity, options.interval, options.draws, options.method],
            "trial size": [list(array.shape) for array in self._pilot],
            "looks": earlier.digest(self.seen[:-1]) if len(self.seen) > 1 else None,
        }

    @cached_property
    def description(self) -> dict[str, Any]:
        """In JSON values."""
        analyst, simulator = self.workload.analyst, self.workload.simulator
        rule, claim = analyst.rule, self.options.claim
        hands = [hand(self._pilot) for _, hand in analyst.everyone]
        probes = [_probe(*each, data) for each, data in zip(self._models, hands, strict=True)]
        discountings = [each for analyst in self._analysts for each in analyst.discountings]
        rules = [each.rule and (each.rule.function or str(each.rule)) for each in discountings]
        return self._shared | {
            "software": [sample_of_draws(), package_versions()],
            "scenarios": [_described(scenario) for scenario in simulator.scenarios],
            "success": digests(rule.success),
            "futility": digests(rule.futility),
            "claim": digests(claim if callable(claim) else rule.claim and rule.claim.text),
            "simulate": digests(simulator.simulate),
            "a0 from the data": digests(rules),
            "models": probes,
            "a0": self._moments_of_a0(),
        }

    @property
    def _analysts(self) -> list[Analyst]:
        return [each for each, _ in self.workload.analyst.everyone]

    @property
    def _models(self) -> list[tuple[Reach, Stage]]:
        return [(r, each.stages[-1]) for r, each in zip(self.reaches, self._analysts, strict=True)]

    def _moments_of_a0(self) -> list[list[float]]:
        return [each.moments for analyst in self._analysts for each in analyst.discountings]

    def draws_alike(self, saved: Mapping[str, Any]) -> bool:
        """Whether the same design would draw the same data as it did."""
        if "software" not in saved:
            return sample_of_draws() == earlier.DRAWS
        return bool(saved["software"] == self.description["software"])

    def differences(self, saved: Mapping[str, Any]) -> list[str]:
        same = {part: saved.get(part) == value for part, value in self._shared.items()}
        try:
            same |= self._matches(saved) if "software" in saved else self._matches_earlier(saved)
        except (KeyError, TypeError):
            same["its form"] = False
        return [part for part, is_same in same.items() if not is_same]

    def _matches(self, saved: Mapping[str, Any]) -> dict[str, bool]:
        present = self.description
        same = {
            part: all(
                None in pair or len(set(pair)) == 1
                for pair in zip(saved[part], present[part], strict=True)
            )
            for part in ("success", "futility", "claim", "simulate", "a0 from the data")
        }
        same["scenarios"] = len(saved["scenarios"]) == len(present["scenarios"]) and all(
            old[:2] == new[:2] and _are_near(old[2:], new[2:], _SAME_QUANTILES * np.array(new[3]))
            for old, new in zip(saved["scenarios"], present["scenarios"], strict=True)
        )
        models = [
            _shapes(probe) == _shapes(ours)
            and _agree(np.array(probe["densities"]), _densities(*model, probe))
            for probe, ours, model in zip(
                saved["models"], present["models"], self._models, strict=False
            )
        ]
        priors = [
            _are_near(old, new, _SAME_A0 * (new[-1] > 0))
            for old, new in zip(saved["a0"], present["a0"], strict=False)
        ]
        same["model"] = models[0] and priors[0]
        same["compare"] = all(models[1:] + priors[1:]) and all(
            len(saved[part]) == len(present[part]) for part in ("models", "a0")
        )
        return same

    def _matches_earlier(self, saved: Mapping[str, Any]) -> dict[str, bool]:
        rule, scenarios = self.workload.analyst.rule, self.workload.simulator.scenarios
        parts: dict[str, Any] = {
            "success": rule.success[0] if len(self.seen) == 1 else rule.success,
            "simulate": self.options.simulate,
        }
        if not any(scenario.is_drawn for scenario in scenarios):
            parts["scenarios"] = [(str(each.label), each.values) for each in scenarios]
        same = {part: earlier.digest(value) in (None, saved[part]) for part, value in parts.items()}
        has_futility = any(each is not None for each in rule.futility)
        same["futility"] = has_futility == bool(saved.get("futility")) and (
            not has_futility or earlier.digest(rule.futility) in (None, saved["futility"])
        )
        claim = read_claim(self.options.claim, str(self.options.quantity))
        same["claim"] = (saved.get("claim") or [None])[0] == (claim and claim.text)
        # The sd of a prior for several sources was not always kept.
        means = [
            [each[:-1] for each in a0]
            for a0 in (saved.get("compare") or [], self._moments_of_a0()[1:])
        ]
        same["compare"] = _are_near(means[0], means[1], _SAME_A0) and len(self.reaches) == 1
        return same


def _described(scenario: Scenario) -> list[Any]:
    """Its label, a digest of all that is not drawn, and the median and spread of what is."""
    drawn = {n: v for n, v in scenario.values.items() if scenario.is_drawn and len(v) > 1}
    given = sorted((name, None if name in drawn else v) for name, v in scenario.values.items())
    columns = [drawn[name].reshape(scenario.size, -1) for name in sorted(drawn)]
    low, middle, high = np.quantile(
        np.hstack([np.zeros((scenario.size, 1)), *columns]), [0.16, 0.5, 0.84], axis=0
    )
    return [str(scenario.label), digests(given)[0], middle.tolist(), ((high - low) / 2).tolist()]


def _probe(reach: Reach, stage: Stage, data: Sequence[Array]) -> dict[str, Any]:
    steps = np.cos(np.outer(np.arange(1, 9), 1 + np.arange(len(stage.space.start))))
    points = np.vstack([stage.space.start + steps[:4], 0.1 * steps[4:]])
    parameters = stage.space.parameters
    values = stage.space.evaluator(parameters)(points)
    probe = {
        "points": {rv.name: v.tolist() for rv, v in zip(parameters, values, strict=True)},
        "data": [array.tolist() for array in data],
    }
    return probe | {"densities": _densities(reach, stage, probe).tolist()}


def _shapes(probe: Mapping[str, Any]) -> list[Any]:
    points = {name: np.shape(values) for name, values in probe["points"].items()}
    return [points, list(map(np.shape, probe["data"]))]


def _densities(reach: Reach, stage: Stage, probe: Mapping[str, Any]) -> Array:
    """The log prior, the current log likelihood and each source's, at each point."""
    borrowing, model, parameters = reach.borrowing, reach.model, stage.space.parameters
    prior = prior_densities(model, [p for p in parameters if p not in borrowing.discount_variables])
    prior += given_data(model, borrowing.potentials("prior"))
    current = [found.logp for found in reach.terms.values()]
    terms = [pt.add(0.0, pt.zeros(()), *(each.sum() for each in part)) for part in (prior, current)]
    terms += given_data(model, borrowing.history.log_likelihoods)
    inputs = {rv: rv.type() for rv in parameters}
    function = interpret([*inputs.values(), *reach.inputs], substitute(terms, dict(inputs)))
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


def _are_near(old: Any, new: Any, slack: Any) -> bool:
    try:
        return np.shape(old) == np.shape(new) and bool(np.allclose(old, new, 1e-9, slack))
    except ValueError:
        return False
