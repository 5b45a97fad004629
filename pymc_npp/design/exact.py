"""One table of decisions over all likely outcomes, which serves every scenario."""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_npp.basics.resampling import chance_beyond
from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.data.outcomes import Outcomes, PlannedOutcomes, TooManyOutcomesError
from pymc_npp.design.data.simulation import PLAN
from pymc_npp.design.posterior.analyst import Precision
from pymc_npp.design.posterior.planning import PILOT_TRIALS
from pymc_npp.design.posterior.records import (
    DOUBTFUL_ERRORS,
    LIKELY,
    SETTLED,
    STOPS,
    at_stop,
    has_ended,
    margins,
)
from pymc_npp.design.runs.dispatch import run_here
from pymc_npp.design.runs.runner import Runner
from pymc_npp.design.runs.tasks import Listed
from pymc_npp.design.samples import Sample

_MOST_ANALYSES = 40_000
_LEAST_MASS = 1e-9  # of an outcome that is kept in a scenario's sample


class Enumeration:
    """Lists a design's outcomes, and analyses each group of equivalent ones when it is needed."""

    def __init__(self, design: Design, runner: Runner, calibrates: bool = False) -> None:
        if design.options.simulate is not design.planned:
            raise TooManyOutcomesError("simulate draws them in a way that cannot be listed")
        if len(design.quantity) > 1:
            raise TooManyOutcomesError("it takes one claim, and the quantity is a vector")
        self._design, self._runner = design, runner
        given = design.flow, design.scenarios, design.quantity
        planned = design.planned
        self.outcomes = Outcomes(*given) if planned is None else PlannedOutcomes(*given, planned)
        stages = range(len(design.seen))
        found = [self._equivalent(stage, always=calibrates) for stage in stages]
        self._groups, examples = zip(*found, strict=True)
        self.size = sum(map(len, examples))
        self.likeliest_tie = float(np.bincount(self._groups[-1], self.outcomes.masses[-1]).max())
        if self.size > _MOST_ANALYSES:
            raise TooManyOutcomesError(f"there are too many outcomes: {self.size:,} to analyse")
        count = design.analyst.count
        self._records = [design.analyst.blank(len(each), count) for each in examples]
        self._errors: list[dict[int, dict[int, str]]] = [{} for _ in stages]
        # Every outcome is analysed once, however rare, so the pilots reach into the tails.
        rng = np.random.default_rng([design.seed, PLAN])
        flattened = self.outcomes.masses.mean(axis=0) ** 0.5
        picked = rng.choice(self.outcomes.counts, PILOT_TRIALS, p=flattened / flattened.sum())
        # A rule that is a function gives no distance from a bound, so its doubts are settled now.
        has_function = any(any(design.analyst.rule.functions(k)) for k in stages)
        # No probability is near NaN, so no points are spent until the thresholds are calibrated.
        thresholds = ((np.nan,),) * count if calibrates else None
        precision = Precision(thresholds, settles_ties=has_function)
        self._tasks = []
        for stage in stages:
            pilots = [design.simulator.of_counts(each, stage) for each in picked]
            plans = {stage: design.plan(stage, pilots, rng)}
            self._tasks.append(Listed(0, plans, precision, (), examples[stage]))

    def _equivalent(self, stage: int, always: bool) -> tuple[Array, Array]:
        """Group the outcomes whose likelihoods are proportional, as are those with equal totals.

        Returns each outcome's group, and an example of each group. Checkpoints keep their order.
        One or two counts at a single stage are left ungrouped, unless `always` is set.
        """
        counts, analyst = self.outcomes.counts, self._design.analyst
        if isinstance(self.outcomes, PlannedOutcomes):
            return _grouped(counts, self.outcomes.plan.totals(counts, stage))
        models = [(each.stages[stage], convert) for each, convert in analyst.everyone]
        is_small = len(self._design.seen) == 1 and counts.shape[1] <= 2 and not always
        if is_small or not all(model.needs_only_likelihood for model, _ in models):
            return np.arange(len(counts)), counts
        rng = np.random.default_rng(0)
        points = [m.space.start + rng.uniform(-1, 1, (3, len(m.space.start))) for m, _ in models]

        def signature(outcome: Array) -> Array:
            """Differences in log likelihood among a few points, which drop any constant."""
            data = self._design.simulator.of_counts(outcome, stage)
            heights = [
                model.likelihood.evaluate(at, None, convert(data))[0][:, 0]
                for (model, convert), at in zip(models, points, strict=True)
            ]
            return np.diff(heights).ravel()

        # If the counts are independent, each adds its own part to the signature.
        base = counts[0]
        checked = rng.integers(len(counts), size=8)
        total = np.tile(signature(base), (len(counts), 1))
        with np.errstate(invalid="ignore"):
            for entry, column in enumerate(counts.T):
                values, which = np.unique(column, return_inverse=True)
                changed = np.where(np.arange(len(base)) == entry, values[:, None], base)
                total += (np.array([signature(each) for each in changed]) - signature(base))[which]
        adds_up = np.allclose(total[checked], [signature(each) for each in counts[checked]])
        if not (np.isfinite(total).all() and adds_up):
            return np.arange(len(counts)), counts
        return _grouped(counts, (total - total[0]).round(8) + 0)  # adding 0 turns -0.0 into 0.0

    def decide(
        self,
        thresholds: Array | None = None,
        settles: bool = True,
        stops: tuple[str, ...] = STOPS,
        among: Array | bool = True,
    ) -> Array:
        """Return the records of every outcome. With `settles`, likely ones in doubt are settled.

        `thresholds`, by analysis and any stage, stand in for the rule's. Stages after one of the
        `stops`, and outcomes not flagged in `among`, may be left NaN.
        """
        going = np.ones((len(self.outcomes.counts), self._design.analyst.count), dtype=bool)
        going &= np.reshape(among, (-1, 1))
        for stage, (groups, task) in enumerate(zip(self._groups, self._tasks, strict=True)):
            records, reaching = self._records[stage], going.any(axis=1)
            by_scenario = [np.bincount(groups, each * reaching) for each in self.outcomes.masses]
            mass = np.max(by_scenario, axis=0)
            wanted = np.flatnonzero((mass > 0) & np.isnan(records["success"][:, 0]))
            found = self._runner.collect({stage: task}, {stage: wanted})[stage]
            records[wanted] = found.values["records"][..., 0]
            self._errors[stage].update(found.errors)
            if settles:
                in_doubt = self._margins(stage, thresholds) < DOUBTFUL_ERRORS
                self._settle(stage, in_doubt & (mass >= LIKELY)[:, None], thresholds)
            going &= ~has_ended(records[groups], stops)
        return self.records()

    def _settle(self, stage: int, wanted: Array, thresholds: Array | None) -> None:
        """`wanted` flags analyses, by group. Settling one keeps the others as they were."""
        precision = Precision(settles_ties=True).aimed_at(thresholds)
        task = replace(self._tasks[stage], precision=precision)
        groups, records = np.flatnonzero(wanted.any(axis=1)), self._records[stage]
        found = run_here(self._design.workload, task, (stage, groups)).values["records"][..., 0]
        better = wanted[groups] & ~np.isnan(found["success"])
        records[groups] = np.where(better, found, records[groups])

    def records(self) -> Array:
        """By outcome, analysis and stage."""
        stages = zip(self._records, self._groups, strict=True)
        return np.stack([records[groups] for records, groups in stages], axis=2)

    def _margins(self, stage: int, thresholds: Array | None) -> Array:
        win, loss = self._design.analyst.rule.bounds(stage)
        if thresholds is None:
            return margins(self._records[stage], win, loss)
        by_stage = thresholds.reshape(len(thresholds), -1)  # or with one column for all stages
        return margins(self._records[stage], by_stage[:, min(stage, by_stage.shape[1] - 1)], loss)

    def sample(self, scenario: int, records: Array, thresholds: Array | None = None) -> Sample:
        """Weigh the outcomes by their chances under one scenario."""
        counts, chances = self.outcomes.counts, self.outcomes.chances[scenario]
        masses, claim = self.outcomes.masses[scenario], self._design.analyst.rule.claim
        kept = np.flatnonzero(masses > _LEAST_MASS)
        records, truth = records[kept], chances.truth
        stage, final = at_stop(records)
        holds = np.full(len(truth), np.nan) if claim is None else claim.truly_holds(truth)
        # Given each outcome: the mean of the truth, of its square, and of whether the claim holds.
        moments = np.empty((len(kept), 3))
        covered = np.empty(final.shape[:2])
        by_draw = np.zeros((final.shape[1], len(truth)))  # success, at each draw of the truth
        for rows, block in chances.blocks(counts[kept]):
            total = block.sum(axis=1)
            moments[rows] = block @ np.column_stack([truth, truth**2, holds]) / total[:, None]
            by_draw += np.nan_to_num(final["success"][rows, :]).T @ block
            for analysis, ends in enumerate(final[rows].T):
                inside = (ends["lower"][:, None] <= truth) & (truth <= ends["upper"][:, None])
                covered[rows, analysis] = np.einsum("od,od->o", block, inside) / total
        variance = self._variance_by_doubt(kept, masses[kept], stage, thresholds)
        if self._design.scenarios[scenario].is_drawn:
            variance += by_draw.var(axis=1) / len(truth)
        errors = {
            int(position): reason
            for groups, reasons in zip(self._groups, self._errors, strict=True)
            for group, reason in reasons.items()
            for position in np.flatnonzero(groups[kept] == group)
        }
        mean, square, benefit = moments.T
        tallies = None
        if isinstance(self.outcomes, PlannedOutcomes):
            tallies = self.outcomes.tallies(counts[kept], len(self._groups))
        return Sample(
            records=records,
            weights=masses[kept],
            truth=mean,
            truth_variance=np.maximum(square - mean**2, 0),
            benefit=benefit,
            covered=covered,
            errors=errors,
            exact_error=np.sqrt(variance),
            counts=counts[kept],
            tallies=tallies,
        )

    def _variance_by_doubt(
        self, outcomes: Array, masses: Array, last_stages: Array, thresholds: Array | None
    ) -> Array:
        """The variance of each analysis's rate of success, from decisions that may be wrong.

        A group of outcomes adds its mass squared, times the chance that its probability is really
        on the other side of a bound. `last_stages` is (outcome, analysis).
        """
        variance = np.zeros(last_stages.shape[1])
        for stage, groups in enumerate(self._groups):
            wrong = _chance_of_wrong(self._records[stage], self._margins(stage, thresholds))
            for analysis in range(len(variance)):
                reaching = masses * (last_stages[:, analysis] >= stage)
                by_group = np.bincount(groups[outcomes], reaching, len(wrong))
                variance[analysis] += by_group**2 @ wrong[:, analysis]
        return variance


def _grouped(counts: Array, signatures: Array) -> tuple[Array, Array]:
    _, first, groups = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
    return groups.ravel(), counts[first]


def _chance_of_wrong(records: Array, errors_away: Array) -> Array:
    """The chance that each decision is wrong, if its bound is so many errors away.

    A settled probability's error comes from a few replicates, and so follows Student's t.
    """
    is_settled = records["error"] < SETTLED
    return np.where(is_settled, chance_beyond(errors_away), special.ndtr(-errors_away))
