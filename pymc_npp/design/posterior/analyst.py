"""Analyse data sets at one stage, in every way that the design compares."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.data.stages import Data, Stage
from pymc_npp.design.plan.rules import Rule, as_bool
from pymc_npp.design.posterior.batch import Batch, describe
from pymc_npp.design.posterior.chains import by_chains
from pymc_npp.design.posterior.factor import Factor, fixed_factor
from pymc_npp.design.posterior.importance import Posterior, draw_points
from pymc_npp.design.posterior.inference import Inference, Plan
from pymc_npp.design.posterior.judging import Judge, draws_of
from pymc_npp.design.posterior.planning import PILOT_TRIALS, make_plan
from pymc_npp.design.posterior.records import of_any_claim, record_type
from pymc_npp.normalizer.proposals.student import Proposal

Reasons = dict[tuple[int, int], str]  # by data set and analysis

_REMEMBERED = 50_000  # data sets whose records are kept, in case they repeat
_PROBES = 4  # points at which likelihoods are compared
_TRUSTED_EFFICIENCY = 0.3  # of a fit that may place those points
NO_HISTORY = fixed_factor(np.empty(0))


class Precision(NamedTuple):
    """Near which thresholds a probability must be precise, and whether every doubt is pursued."""

    # In place of the rule's: for each analysis, one threshold or one for each stage.
    thresholds: tuple[tuple[float, ...], ...] | None = None
    settles_ties: bool = False

    def aimed_at(self, thresholds: Array | None) -> "Precision":
        if thresholds is None:
            return self._replace(thresholds=None)
        rows = thresholds.reshape(len(thresholds), -1).tolist()
        return self._replace(thresholds=tuple(map(tuple, rows)))

    def threshold(self, analysis: int, stage: int) -> float | None:
        if self.thresholds is None:
            return None
        by_stage = self.thresholds[analysis]
        return by_stage[min(stage, len(by_stage) - 1)]

    def of(self, analysis: int) -> "Precision":
        """For one analysis alone."""
        if self.thresholds is None:
            return self
        return self._replace(thresholds=(self.thresholds[analysis],))


@dataclass
class Analyst:
    """Makes records, which depend only on these fields, the plan, the precision and the data."""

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
        self._results: dict[Any, dict[bytes, Array]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_results": {}}

    @property
    def count(self) -> int:
        """The number of analyses."""
        return len(self.factors) + len(self.others)

    def blank(self, *shape: int) -> Array:
        kind = record_type(len(self.own_a0), self.stages[0].claims, len(self.rule.recorded))
        return np.full(shape, np.nan, kind)

    @property
    def everyone(self) -> list[tuple["Analyst", Callable[[Data], Data]]]:
        """This analyst and the others, each with what turns a trial's data into its own."""
        return [(self, list), *self.others]

    def plan(self, stage: int, pilots: Sequence[Data], rng: np.random.Generator) -> Plan:
        """The first few pilots are analysed. All of them show whether data repeat."""
        model = self.stages[stage]
        # A pilot may fail as any trial may. If all do, that is the error to show.
        pilots = [data for data in pilots if model.accepts(data)] or pilots
        problem = model.given(pilots[:PILOT_TRIALS])
        plan = make_plan(problem, self.factors, model.structure.pivots, self.interval, rng)
        others = [
            other.plan(stage, [convert(data) for data in pilots], rng)
            for other, convert in self.others
        ]
        plan = replace(plan, others=others)
        if len(pilots) <= PILOT_TRIALS:
            return plan
        probed = plan
        # Points from a fit that broke down might not tell likelihoods apart.
        if model.needs_only_likelihood and plan.efficiency > _TRUSTED_EFFICIENCY:
            z = rng.normal(size=(1, 1 + plan.start.factors.shape[3], _PROBES))
            probed = replace(plan, probes=plan.start.place(z[:, 1:], z[:, 0])[0][0])
        examples = dict(zip(self._signatures(stage, probed, pilots), pilots, strict=True))
        have_repeats = len(examples) < len(pilots)
        return replace(probed, examples=examples) if have_repeats else plan

    def _signatures(self, stage: int, plan: Plan, sets: Sequence[Data]) -> list[bytes]:
        """Equal for equal data and, where those repeat, for data with proportional likelihoods."""
        model = self.stages[stage]
        if plan.probes is None:
            return [_digest(model, data) for data in sets]
        with np.errstate(invalid="ignore"):
            # Adding 0 turns -0.0 into 0.0, whose bytes differ.
            steps = np.diff(model.given(sets).likelihood(plan.probes)).round(7) + 0
        return [
            each.tobytes() if is_finite else _digest(model, data)
            for each, is_finite, data in zip(steps, np.isfinite(steps).all(1), sets, strict=True)
        ]

    def analyse(
        self, scenario: int, stage: int, plan: Plan, sets: Sequence[Data], precision: Precision
    ) -> tuple[Array, Reasons]:
        """Return records by data set and analysis. One that failed has NaN, and a reason."""
        records = self.blank(len(sets), self.count)
        own = len(self.factors)
        analyse = partial(self._analyse_own, scenario, stage, plan, precision)
        records[:, :own], reasons = self._apart(analyse, sets)
        # A compared model has sources of its own, so its a0 is not copied, and stays NaN.
        names = [name for name in records.dtype.names or () if name != "a0"]
        for index, (other, convert) in enumerate(self.others):
            column, its_plan = own + index, plan.others[index]
            analyse = partial(
                other._analyse_own, scenario, stage, its_plan, precision.of(column), convert=convert
            )
            found, why = other._apart(analyse, sets)
            records[names][:, column] = found[names][:, 0]
            reasons |= {(row, column): reason for (row, _), reason in why.items()}
        return records, reasons

    def _apart(
        self, analyse: Callable[[Sequence[Data]], tuple[Array, Reasons]], sets: Sequence[Data]
    ) -> tuple[Array, Reasons]:
        """Halve a batch that raises, until the data sets at fault stand alone."""
        try:
            return analyse(sets)
        except Exception as error:  # the user's model or claim may raise anything
            if len(sets) == 1:
                why = {(0, analysis): describe(error) for analysis in range(len(self.factors))}
                return self.blank(1, len(self.factors)), why
        half = len(sets) // 2
        first, reasons = self._apart(analyse, sets[:half])
        rest, later = self._apart(analyse, sets[half:])
        moved = {(half + row, analysis): reason for (row, analysis), reason in later.items()}
        return np.vstack([first, rest]), reasons | moved

    def _analyse_own(
        self,
        scenario: int,
        stage: int,
        plan: Plan,
        precision: Precision,
        sets: Sequence[Data],
        convert: Callable[[Data], Data] = list,
    ) -> tuple[Array, Reasons]:
        """The random numbers follow from the signature, so that outcomes which tie decide alike."""
        sets = list(map(convert, sets))
        keys = self._signatures(stage, plan, sets)
        if plan.examples:
            sets = [plan.examples.get(key, data) for key, data in zip(keys, sets, strict=True)]
        digests = keys if plan.probes is None else [_digest(self.stages[stage], d) for d in sets]
        if sum(map(len, self._results.values())) > _REMEMBERED:
            self._results.clear()
        known = self._results.setdefault((scenario, stage, precision), {})
        # One row for each digest that is not known.
        new = list({digest: k for k, digest in enumerate(digests) if digest not in known}.values())
        most = plan.most_trials(plan.first_size(any(self.rule.functions(stage))))
        batches = np.array_split(new, math.ceil(len(new) / most)) if new else []
        failed: defaultdict[bytes, dict[int, str]] = defaultdict(dict)
        fresh: dict[bytes, Array] = {}
        for rows in batches:
            found, why = self._infer(
                stage, plan, precision, [sets[k] for k in rows], [keys[k] for k in rows]
            )
            fresh.update(zip([digests[k] for k in rows], found, strict=True))
            for (row, analysis), reason in why.items():
                failed[digests[rows[row]]][analysis] = reason
        records = self.blank(len(sets), len(self.factors))
        for row, digest in enumerate(digests):
            records[row] = fresh[digest] if digest in fresh else known[digest]
        # A failure is not remembered, since its cause may pass.
        known |= {digest: found for digest, found in fresh.items() if digest not in failed}
        reasons = {
            (row, analysis): reason
            for row, digest in enumerate(digests)
            for analysis, reason in failed[digest].items()
        }
        return records, reasons

    def _infer(
        self, stage: int, plan: Plan, precision: Precision, sets: list[Data], keys: list[bytes]
    ) -> tuple[Array, Reasons]:
        """Analyse one batch, for every claim and under every discount."""
        model = self.stages[stage]
        problem = model.given(sets)
        shape = len(sets), len(self.factors), model.claims
        records = np.full(shape, np.nan, record_type(len(self.own_a0), 1, len(self.rule.recorded)))
        reasons = Reasons()
        for claim in range(model.claims):
            seeds = [f"{self.seed} {stage} {claim} ".encode() + key for key in keys]
            inference = Inference(Batch(problem.using(plan.single, claim), seeds), plan)
            for index, factor in enumerate(plan.factors):
                judge = Judge(
                    self.rule,
                    self.own_a0,
                    stage,
                    self.interval,
                    self.draws,
                    threshold=precision.threshold(index, stage),
                    settles_ties=precision.settles_ties,
                )
                # Only the model's own discount has a joint form, and a chain stays at one mode.
                if index == 0 and self.joint_stages and plan.search is None:
                    joint = Batch(self.joint_stages[stage].given(sets).using(False, claim), seeds)
                    found, why = self._as_written(joint, partial(inference.guess, factor), judge)
                else:
                    found, why = inference.analyse(factor, judge, self.by_nuts)
                records[:, index, claim] = found
                reasons |= {(row, index): reason for row, reason in why.items()}
        return of_any_claim(records), reasons

    def try_rule(self, stage: int, plan: Plan, data: Data, rng: np.random.Generator) -> None:
        """Raise whatever the rule's functions would, on draws that are only plausible."""
        for (other, convert), its_plan in zip(self.others, plan.others, strict=True):
            other.try_rule(stage, its_plan, convert(data), rng)
        batch = Batch(self.stages[stage].given([data]), [rng.bytes(16)], raises=True)
        factors = [Inference(batch, plan).by_conflict(each)[0][0] for each in plan.factors]
        points = draw_points(batch, plan.start.repeated(np.arange(1)), plan.size, 1, plan.df)
        posterior = Posterior(batch, points, factors[0])
        for function in filter(None, self.rule.functions(stage)):
            as_bool(function(*draws_of(posterior, 0, self.draws, [slice(0, plan.size)])))

    def _as_written(
        self, batch: Batch, guess_for: Callable[[int], Proposal], judge: Judge
    ) -> tuple[Array, dict[int, str]]:
        """NUTS on the model with its a0, which shares no approximation with the other route."""
        space = self.joint_stages[judge.stage].space
        records = judge.blank(batch.problem.count)
        shared = space.coordinates(self.stages[judge.stage].space.parameters)
        for trial in range(len(records)):
            with batch.isolating(trial):
                guess = guess_for(trial)
                mean, root = space.start.copy(), 1.5 * np.eye(len(space.start))
                mean[shared] = guess.mean
                root[np.ix_(shared, shared)] = guess.factor
                guesses = [Proposal(mean, root, 6.0)]
                points = by_chains(batch, trial, NO_HISTORY, guesses, self.draws)
                records[[trial]] = judge(Posterior(batch, points, NO_HISTORY))[0]
        records[list(batch.reasons)] = np.nan
        return records, batch.reasons


def _digest(stage: Stage, data: Data) -> bytes:
    return hashlib.sha256(b"".join(data[index].tobytes() for index in stage.used)).digest()[:16]
