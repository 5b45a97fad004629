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
from pymc_npp.design.posterior.factor import Factor, fixed_factor
from pymc_npp.design.posterior.importance import Posterior, draw_points
from pymc_npp.design.posterior.inference import Inference, Plan
from pymc_npp.design.posterior.judging import Judge, draws_of
from pymc_npp.design.posterior.planning import PILOT_TRIALS, make_plan
from pymc_npp.design.posterior.records import Route, of_any_claim, record_type
from pymc_npp.proposals.student import Proposal

_REMEMBERED = 50_000
_PROBES, _TRUSTED = 4, 0.3
NO_HISTORY = fixed_factor(np.empty(0))


class Precision(NamedTuple):
    """What the points of an analysis are spent on."""

    # In place of the rule's: for each analysis, one threshold or one for each stage.
    thresholds: tuple[tuple[float, ...], ...] | None = None
    settles_ties: bool = False

    def aimed_at(self, thresholds: Array | None) -> "Precision":
        if thresholds is None:
            return self._replace(thresholds=None)
        return self._replace(
            thresholds=tuple(map(tuple, thresholds.reshape(len(thresholds), -1).tolist()))
        )

    def threshold(self, analysis: int, stage: int) -> float | None:
        return None if self.thresholds is None else self.thresholds[analysis][: stage + 1][-1]

    def of(self, analysis: int) -> "Precision":
        return self._replace(thresholds=self.thresholds and (self.thresholds[analysis],))


@dataclass
class Analyst:
    """A result depends on this, on the plan, on the precision and on the data alone."""

    stages: Sequence[Stage]
    joint_stages: Sequence[Stage]  # with a0 as a parameter, for method="nuts"
    factors: Sequence[Factor]  # the model's own, and then those to compare
    rule: Rule
    interval: float
    draws: int
    by_nuts: bool
    seed: int
    own_a0: Array  # the model's, or NaN if it is random
    # Other models, each with what turns a trial's data into its own. Their records come last.
    others: Sequence[tuple["Analyst", Callable[[Data], Data]]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._results: OrderedDict[Any, Array] = OrderedDict()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_results": OrderedDict()}

    @property
    def count(self) -> int:
        """Of the analyses."""
        return len(self.factors) + len(self.others)

    def blank(self, *shape: int) -> Array:
        return np.full(shape, np.nan, record_type(len(self.own_a0), self.stages[0].claims))

    @property
    def everyone(self) -> list[tuple["Analyst", Callable[[Data], Data]]]:
        return [(self, list), *self.others]

    def plan(self, stage: int, pilots: Sequence[Data], rng: np.random.Generator) -> Plan:
        """The first few pilots are analysed. All of them show whether data repeat."""
        model = self.stages[stage]
        problems = [model.given(data) for data in pilots[:PILOT_TRIALS]]
        plan = make_plan(problems, self.factors, model.structure.pivots, self.interval, rng)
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
    ) -> tuple[Array, dict[int, str]]:
        """Return a record for each analysis. One that failed has NaN, and a reason."""
        records, own = self.blank(self.count), len(self.factors)
        records[:own], reasons = self._analyse_own(scenario, stage, plan, data, precision)
        for at, ((other, hand), its_plan) in enumerate(
            zip(self.others, plan.others, strict=True), own
        ):
            try:
                found, why = other.analyse(scenario, stage, its_plan, hand(data), precision.of(at))
            except ValueError as error:
                found, why = other.blank(1), {0: describe(error)}
            # Another model's a0 is none of this one's.
            names = [name for name in records.dtype.names or () if name != "a0"]
            records[names][at] = found[names][0]
            reasons |= {at: why[0]} if why else {}
        return records, reasons

    def _analyse_own(
        self, scenario: int, stage: int, plan: Plan, data: Data, precision: Precision
    ) -> tuple[Array, dict[int, str]]:
        """The random numbers follow from the signature, so that outcomes which tie decide alike."""
        signature = self._signature(stage, plan, data)
        data = plan.examples.get(signature, data)
        if (
            key := (scenario, stage, precision, _digest(self.stages[stage], data))
        ) in self._results:
            self._results.move_to_end(key)
            return self._results[key], {}
        rng = np.random.default_rng([self.seed, ANALYSIS, stage, int.from_bytes(signature)])
        model, reasons = self.stages[stage], {}
        inferences = [Inference(model.given(data, k), plan, rng) for k in range(model.claims)]
        each = np.full((len(self.factors), model.claims), np.nan, record_type(len(self.own_a0)))
        for index, claim in np.ndindex(each.shape):
            factor, inference = plan.factors[index], inferences[claim]
            threshold = precision.threshold(index, stage)
            judge = Judge(
                self.rule, stage, self.interval, self.draws, threshold, precision.settles_ties
            )
            try:
                if not self.by_nuts:
                    record, posterior = inference.analyse(factor, judge)
                elif index or not self.joint_stages:
                    record, posterior = inference.by_chains(factor, judge, insists=False)
                else:
                    posterior = self._as_written(stage, data, claim, inference.guess(factor), rng)
                    record = judge(posterior, rng)[0]
                each[index, claim] = (*record.values(), self._mean_a0(posterior))
            except Exception as error:  # the user's rule may raise anything
                reasons[index] = describe(error)
        records = of_any_claim(each)
        # The cause of a failure may pass.
        if not reasons:
            self._results[key] = records
        if len(self._results) > _REMEMBERED:
            self._results.popitem(last=False)
        return records, reasons

    def _mean_a0(self, posterior: Posterior) -> Array:
        if len(posterior.a0):
            return posterior.a0
        is_parameter = np.isnan(self.own_a0).any()
        return posterior.weights @ posterior.points.variables[-1] if is_parameter else self.own_a0

    def try_rule(self, stage: int, plan: Plan, data: Data, rng: np.random.Generator) -> None:
        """Raise whatever the rule's functions would, on draws that are only plausible."""
        for (other, hand), its_plan in zip(self.others, plan.others, strict=True):
            other.try_rule(stage, its_plan, hand(data), rng)
        problem = self.stages[stage].given(data)
        for factor in plan.factors:
            Inference(problem, plan, rng).by_conflict(factor)
        points = draw_points(problem, plan.start, plan.size, 1, plan.df, Route.POOL, rng)
        posterior = Posterior(points, plan.factors[0], rng)
        for function in filter(None, self.rule.functions(stage)):
            as_bool(function(draws_of(posterior, self.draws, rng)))

    def _as_written(
        self, stage: int, data: Data, claim: int, guess: Proposal, rng: np.random.Generator
    ) -> Posterior:
        """NUTS on the model with its a0, which shares no approximation with the other route."""
        joint = self.joint_stages[stage]
        shared = joint.space.coordinates(self.stages[stage].space.parameters)
        mean, root = joint.space.start.copy(), 1.5 * np.eye(len(joint.space.start))
        mean[shared], root[np.ix_(shared, shared)] = guess.mean, guess.factor
        points = by_chains(
            joint.given(data, claim), NO_HISTORY, [Proposal(mean, root, 6.0)], self.draws, rng
        )
        return Posterior(points, NO_HISTORY, rng)


def _digest(stage: Stage, data: Data) -> bytes:
    return hashlib.sha256(b"".join(data[index].tobytes() for index in stage.used)).digest()[:16]


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:300]
