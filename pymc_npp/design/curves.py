"""The type I error and the power of one chosen design, at each of some drifts."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.progress import OnProgress
from pymc_npp.basics.types import Array
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.design.assembly import Design
from pymc_npp.design.data.outcomes import TooManyOutcomesError
from pymc_npp.design.data.simulation import PILOTS, PLAN
from pymc_npp.design.data.spread import Likelihood, Spread
from pymc_npp.design.drift import Drifted, Shifter, UntraceableError, likelihood_of
from pymc_npp.design.exact import Enumeration
from pymc_npp.design.plan.estimands import CONTROL_LEVEL
from pymc_npp.design.posterior.analyst import Precision
from pymc_npp.design.posterior.records import (
    at_stop,
    of_false_claims,
    with_threshold,
    without_futility,
)
from pymc_npp.design.reweighting import reweighted_rates, weights_by_scenario
from pymc_npp.design.runs.tasks import InTurn
from pymc_npp.design.samples import Sample, rate_error, simulated_sample
from pymc_npp.design.sizing import Blueprint, SizeSearch

_MOST_CHANCES = 4_000_000  # the outcomes of the search, times the scenarios that would weigh them
_FEWEST_EACH = 2  # trials under each scenario of a spread
_NEGLIGIBLE_FAILURE = 1e-3  # as a share of the trials
_BEYOND = np.array([0.05, 0.1, 0.15, 0.2])  # of the range: drifts past each edge that get trials
_GOLDEN = (5**0.5 - 1) / 2  # its multiples, less whole numbers, lie evenly

Rates = tuple[Array, Array]  # of success under each scenario, and their errors


class Tracer:
    """Tries the design that a search chose under other scenarios, at the same threshold."""

    def __init__(self, label: Any, search: SizeSearch) -> None:
        self._label, self._search, self._targets = label, search, search.targets
        self._blueprint, self.design = search.blueprint, search.candidate.design
        self._analysis = search.verdict.analysis
        if 0 < self._analysis < len(self.design.discounts):
            # Of the candidates for a0, only the chosen one is analysed.
            options = self._blueprint.options
            options = replace(options, discount=options.compare[self._analysis - 1], compare={})
            purpose = ("candidate", self._analysis)
            self._blueprint = replace(self._blueprint, options=options, purpose=purpose)
            self.design, self._analysis = self._blueprint.at(search.size, None), 0
        self._thresholds = None  # for each analysis, if the rule's own do not stand
        if self._targets.calibrates:
            self._thresholds = np.array([search.verdict.threshold] * self.design.analyst.count)

    @property
    def lets_go(self) -> bool:
        """Whether its discount responds to a conflict."""
        analyst = self.design.analyst
        factors = [*analyst.factors, *(other.factors[0] for other, _ in analyst.others)]
        return len(factors[self._analysis].nodes) > 1 or factors[self._analysis].rule is not None

    def at_pairs(self, points: Sequence[Drifted], report: OnProgress) -> pd.DataFrame:
        """Each of the user's scenarios gets trials of its own, unless outcomes can be summed."""
        design = self._for(points, "pairs").at(self._search.size, self.design)
        rates = self._summed(design, points, report) or self._one_by_one(design, points, report)
        levels = [each.get(CONTROL_LEVEL, np.nan) for each in design.protocol_terms]
        parts = zip(points, _split(np.array(levels), points), strict=True)
        return _table([point._replace(levels=own[:-1].tolist()) for point, own in parts], rates)

    def at_shifts(
        self,
        points: Sequence[Drifted],
        shifter: Shifter,
        share: float,
        part: int,
        report: OnProgress,
    ) -> pd.DataFrame:
        """Each scenario of the search gets this `share` of its trials. `part` numbers the calls."""
        listed, rates = self._search.candidate.listed, None
        if listed is not None and len(listed.outcomes.counts) * len(_flat(points)) <= _MOST_CHANCES:
            design = self._for(points, "sums").at(self._search.size, self.design)
            rates = self._summed(design, points, report)
        return _table(points, rates or self._reweighted(points, shifter, share, part, report))

    def _for(self, points: Sequence[Drifted], *kind: Any) -> Blueprint:
        """Other drifts, or another threshold, get tables of their own in a checkpoint."""
        marks = [f"{point.drift:.9g}" for point in points], self._search.verdict.threshold
        purpose = (*self._blueprint.purpose, *kind, *marks)
        return replace(self._blueprint, scenarios=_flat(points), purpose=purpose)

    def _aimed(self, precision: Precision) -> Precision:
        return precision.aimed_at(self._thresholds)

    def _successes(self, records: Array, is_null: bool, holds: Array | None) -> Array:
        """As in the search, a trial that failed counts against the design."""
        if is_null and not self._targets.binding:
            records = without_futility(records)
        if is_null and holds is not None:
            records = of_false_claims(records, holds, stops=not self._targets.calibrates)
        records = records[:, self._analysis]
        if self._thresholds is not None:
            records = with_threshold(records, self._thresholds[self._analysis])
        return np.nan_to_num(at_stop(records)[1]["success"], nan=float(is_null))

    def _warn_of_failures(self, share: float, errors: Sequence[dict[int, str]]) -> None:
        reasons = [each[self._analysis] for each in errors if self._analysis in each]
        if share > _NEGLIGIBLE_FAILURE and reasons:
            warn_accuracy(
                f"At some drift, {share:.1%} of the trials failed under the analysis "
                f"{self._label!r}. They count against it, so its risks are overstated there. "
                f"Narrow the limits of drift. The commonest reason: {mode(reasons)}"
            )

    def _of_samples(self, samples: Sequence[Sample], points: Sequence[Drifted]) -> Array:
        rates, failed = [], []
        for sample, is_null in zip(samples, _are_null(points), strict=True):
            rates.append(sample.weights @ self._successes(sample.records, is_null, sample.holds))
            failed.append(sample.weights[list(sample.errors)].sum())
        errors = [each for sample in samples for each in sample.errors.values()]
        self._warn_of_failures(max(failed), errors)
        return np.array(rates)

    def _summed(
        self, design: Design, points: Sequence[Drifted], report: OnProgress
    ) -> Rates | None:
        """None if the outcomes cannot be listed."""
        if self._search.candidate.listed is None:
            return None
        with suppress(TooManyOutcomesError):
            runner = design.runner(report, design.store is not None)
            listed = Enumeration(design, runner, self._targets.calibrates)
            records = listed.decide(self._thresholds, stops=self._search.candidate.stops)
            if self._thresholds is not None:
                records = with_threshold(records, self._thresholds[self._analysis])
            indices = range(len(design.scenarios))
            samples = [listed.sample(k, records, self._thresholds) for k in indices]
            errors = [np.asarray(each.exact_error)[self._analysis] for each in samples]
            left_out = [1 - each.weights.sum() for each in samples]
            return self._of_samples(samples, points), np.hypot(errors, left_out)
        return None

    def _one_by_one(self, design: Design, points: Sequence[Drifted], report: OnProgress) -> Rates:
        trials, stops = self._targets.trials, self._search.candidate.stops
        design.require_room_for(trials)
        # A checkpoint knows listed outcomes and simulated trials by the same numbers.
        store = self._for(points, "runs").part(self._search.size)
        runner = design.runner(report, store is not None, store)
        planned = [design.simulated(k, stops) for k in range(len(design.scenarios))]
        tasks = {k: replace(t, precision=self._aimed(t.precision)) for k, t in enumerate(planned)}
        finished = runner.collect(tasks, dict.fromkeys(tasks, np.arange(trials)))
        rates = self._of_samples([simulated_sample(design, v) for v in finished.values()], points)
        return rates, np.array([rate_error(rate, trials) for rate in rates.clip(0, 1)])

    @cached_property
    def _likelihood(self) -> Likelihood:
        return likelihood_of(self.design)

    def _reweighted(
        self,
        points: Sequence[Drifted],
        shifter: Shifter,
        share: float,
        part: int,
        report: OnProgress,
    ) -> Rates:
        design, drawn_at = self.design, list(points)
        if not self.lets_go:  # under a random a0, trials that far out are slow to analyse
            drawn_at += _beyond(points, shifter)
        scenarios = list(_flat(drawn_at).values())
        spread = Spread(self._likelihood, scenarios)

        def rng(stream: int, number: int) -> np.random.Generator:
            return np.random.default_rng([design.seed, stream, part, number])

        def pilot(number: int) -> Any:
            scenario = int((0.5 + _GOLDEN * number) % 1 * len(spread))
            return design.simulator.among(spread, scenario, rng(PILOTS, number))

        try:
            plans, precision = design.plans(pilot, lambda stage: rng(PLAN, stage))
        except ValueError as error:
            raise UntraceableError(f"its pilot trials could not be analysed ({error})") from error
        task = InTurn(
            -1 - part, plans, self._aimed(precision), self._search.candidate.stops, spread
        )
        each = max(math.ceil(share * self._targets.trials / len(drawn_at)), _FEWEST_EACH)
        numbers = np.arange(each * len(spread))
        store = self._for(points, "spread", part).part(self._search.size)
        finished = design.runner(report, store is not None, store).collect({0: task}, {0: numbers})[
            0
        ]
        records = finished.values["records"]
        weights = weights_by_scenario(finished.values["log_likelihoods"], numbers % len(spread))
        weights = weights[:, : len(_flat(points))]

        # A trial is judged as one of the scenario that it is reweighted to.
        judged = []
        bases = list(points[0].scenarios.values())
        for scenario in bases:
            holds = None
            if len(design.quantity) > 1:
                holds = np.tile(shifter.holds(scenario).all(axis=0), (len(records), 1))
            judged.append(self._successes(records, scenario is not bases[-1], holds))
        failed = weights[list(finished.errors)].sum(axis=0)
        self._warn_of_failures(failed.max(), list(finished.errors.values()))
        return reweighted_rates(weights, np.tile(np.transpose(judged), len(points)))


def _beyond(points: Sequence[Drifted], shifter: Shifter) -> list[Drifted]:
    """A rate at an edge needs trials from both sides of it, as any other does."""
    low, high = points[0].drift, points[-1].drift
    reach = (high - low) * _BEYOND
    try:
        return shifter.at([*(low - reach), *(high + reach)], insists=False)
    except UntraceableError:  # no null is possible so far out
        return []


def _flat(points: Sequence[Drifted]) -> dict[Any, Any]:
    return {label: each for point in points for label, each in point.scenarios.items()}


def _are_null(points: Sequence[Drifted]) -> list[bool]:
    return [k < len(p.scenarios) for p in points for k in range(1, len(p.scenarios) + 1)]


def _split(values: Array, points: Sequence[Drifted]) -> list[Array]:
    return np.split(values, np.cumsum([len(point.scenarios) for point in points])[:-1])


def _table(points: Sequence[Drifted], found: Rates) -> pd.DataFrame:
    """At each drift, the type I error and the level are those of the worst null."""
    rows = []
    for point, rates, errors in zip(points, *(_split(x, points) for x in found), strict=True):
        worst = rates[:-1].argmax()
        rows.append(
            {
                "drift": point.drift,
                "type_i_error": rates[worst],
                "type_i_error_mcse": errors[worst],
                "power": rates[-1],
                "power_mcse": errors[-1],
                CONTROL_LEVEL: point.levels[worst] if len(point.levels) else np.nan,
            }
        )
    return pd.DataFrame(rows)
