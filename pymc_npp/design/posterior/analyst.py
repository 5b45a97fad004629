"""Analyse one data set at one stage, in every way that the design compares."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.data.simulation import ANALYSIS
from pymc_npp.design.data.stages import Data, Stage
from pymc_npp.design.plan.rules import Rule, as_bool
from pymc_npp.design.posterior.chains import by_chains
from pymc_npp.design.posterior.discounting import Discounting, fixed_discounting
from pymc_npp.design.posterior.importance import Posterior, draw_points
from pymc_npp.design.posterior.inference import Inference, Plan
from pymc_npp.design.posterior.judging import Judge, draws_of
from pymc_npp.design.posterior.planning import PILOT_TRIALS, make_plan
from pymc_npp.design.posterior.records import Field, Route
from pymc_npp.proposals.student import Proposal

_REMEMBERED = 50_000
_PROBES, _TRUSTED = 4, 0.3
NO_HISTORY = fixed_discounting(np.empty(0))


class Precision(NamedTuple):
    """What the points of an analysis are spent on."""

    thresholds: tuple[float, ...] | None = None  # for each analysis, in place of the rule's
    settles_ties: bool = False

    def of(self, analyses: slice) -> "Precision":
        return self._replace(thresholds=self.thresholds and self.thresholds[analyses])


@dataclass
class Analyst:
    """A result depends on this, on the plan, on the precision and on the data alone."""

    stages: Sequence[Stage]
    joint_stages: Sequence[Stage]  # with a0 as a parameter, for method="nuts"
    discountings: Sequence[Discounting]  # the model's own, and then those to compare
    rule: Rule
    interval: float
    draws: int
    by_nuts: bool
    seed: int
    own_a0: Array  # the model's, or NaN if it is random
    # Other models, each with what turns a trial's data into its own. Their records come last.
    others: Sequence[tuple["Analyst", Callable[[Data], Data]]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._results: OrderedDict[Any, Array | str] = OrderedDict()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_results": OrderedDict()}

    @property
    def shape(self) -> tuple[int, int]:
        """Of the records of one stage."""
        return len(self.discountings) + len(self.others), len(Field) + len(self.own_a0)

    @property
    def everyone(self) -> list[tuple["Analyst", Callable[[Data], Data]]]:
        return [(self, list), *self.others]

    def plan(self, stage: int, pilots: Sequence[Data], rng: np.random.Generator) -> Plan:
        """The first few pilots are analysed. All of them show whether data repeat."""
        model = self.stages[stage]
        problems = [model.given(data) for data in pilots[:PILOT_TRIALS]]
        plan = make_plan(problems, self.discountings, model.structure.pivots, self.interval, rng)
        others = [each.plan(stage, list(map(hand, pilots)), rng) for each, hand in self.others]
        plan = replace(plan, others=others)
        if len(pilots) <= PILOT_TRIALS:
            return plan
        probed = plan
        # Points from a fit that broke down might not tell likelihoods apart.
        if model.needs_only_likelihood and plan.efficiency > _TRUSTED:
            z = rng.normal(size=(_PROBES, plan.start.factors.shape[2]))
            probed = replace(plan, probes=plan.start.place(z, rng.normal(size=_PROBES))[0])
        examples = {self._signature(stage, probed, data): data for data in pilots}
        return replace(probed, examples=examples) if len(examples) < len(pilots) else plan

    def _signature(self, stage: int, plan: Plan, data: Data) -> bytes:
        """Equal for equal data and, where those repeat, for data with proportional likelihoods."""
        model = self.stages[stage]
        if plan.probes is not None:
            heights = model.likelihood.evaluate(plan.probes, None, data)[0][:, 0]
            if np.isfinite(heights).all():
                return (np.diff(heights).round(7) + 0).tobytes()
        return _digest(model, data)

    def analyse(
        self, scenario: int, stage: int, plan: Plan, data: Data, precision: Precision
    ) -> Array | str:
        """Return the records, or the reason for a failure."""
        found = self._analyse_own(scenario, stage, plan, data, precision)
        for (other, hand), its_plan in zip(self.others, plan.others, strict=True):
            if isinstance(found, str):
                break
            its_precision = precision.of(slice(len(found), None))
            more = other.analyse(scenario, stage, its_plan, hand(data), its_precision)
            if isinstance(more, str):
                return more
            # Another model's a0 is none of this one's.
            found = np.vstack([found, np.append(more[0, : len(Field)], self.own_a0 * np.nan)])
        return found

    def _analyse_own(
        self, scenario: int, stage: int, plan: Plan, data: Data, precision: Precision
    ) -> Array | str:
        """The random numbers follow from the signature, so that outcomes which tie decide alike."""
        signature = self._signature(stage, plan, data)
        data = plan.examples.get(signature, data)
        key = (scenario, stage, precision, _digest(self.stages[stage], data))
        if key not in self._results:
            rng = np.random.default_rng([self.seed, ANALYSIS, stage, int.from_bytes(signature)])
            try:
                found = self.posteriors(stage, plan, data, precision, rng)
                self._results[key] = np.array([record for record, _ in found])
            except Exception as error:  # the user's rule may raise anything
                self._results[key] = describe(error)
            if len(self._results) > _REMEMBERED:
                self._results.popitem(last=False)
        self._results.move_to_end(key)
        return self._results[key]

    def try_rule(self, stage: int, plan: Plan, data: Data, rng: np.random.Generator) -> None:
        """Raise whatever the rule's functions would, on draws that are only plausible."""
        for (other, hand), its_plan in zip(self.others, plan.others, strict=True):
            other.try_rule(stage, its_plan, hand(data), rng)
        problem = self.stages[stage].given(data)
        for discounting in plan.discountings:
            Inference(problem, plan, rng).by_conflict(discounting)
        points = draw_points(problem, plan.start, plan.size, 1, plan.df, Route.POOL, rng)
        posterior = Posterior(points, plan.discountings[0], rng)
        for function in filter(None, self.rule.functions(stage)):
            as_bool(function(draws_of(posterior, self.draws, rng)))

    def posteriors(
        self, stage: int, plan: Plan, data: Data, precision: Precision, rng: np.random.Generator
    ) -> list[tuple[Array, Posterior]]:
        inference, found = Inference(self.stages[stage].given(data), plan, rng), []
        for index, discounting in enumerate(plan.discountings):
            threshold = precision.thresholds and precision.thresholds[index]
            judge = Judge(
                self.rule,
                stage,
                self.interval,
                self.draws,
                threshold or None,
                precision.settles_ties,
            )
            if not self.by_nuts:
                record, posterior = inference.analyse(discounting, judge)
            elif index or not self.joint_stages:
                record, posterior = inference.by_chains(discounting, judge, insists=False)
            else:
                posterior = self._as_written(stage, data, inference.guess(discounting), rng)
                record = judge(posterior, rng)[0]
            if len(record) < self.shape[1]:
                holds_a0 = np.isnan(self.own_a0).any()
                a0 = posterior.weights @ posterior.points.variables[-1] if holds_a0 else self.own_a0
                record = np.append(record, a0)
            found.append((record, posterior))
        return found

    def _as_written(
        self, stage: int, data: Data, guess: Proposal, rng: np.random.Generator
    ) -> Posterior:
        """NUTS on the model with its a0, which shares no approximation with the other route."""
        joint = self.joint_stages[stage]
        shared = joint.space.coordinates(self.stages[stage].space.parameters)
        mean, factor = joint.space.start.copy(), 1.5 * np.eye(len(joint.space.start))
        mean[shared], factor[np.ix_(shared, shared)] = guess.mean, guess.factor
        points = by_chains(
            joint.given(data), NO_HISTORY, [Proposal(mean, factor, 6.0)], self.draws, rng
        )
        return Posterior(points, NO_HISTORY, rng)


def _digest(stage: Stage, data: Data) -> bytes:
    return hashlib.sha256(b"".join(data[index].tobytes() for index in stage.used)).digest()[:16]


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:300]
