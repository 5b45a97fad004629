"""One table of decisions over all likely outcomes, which serves every scenario."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_npp.common import Array
from pymc_npp.design.outcomes import Outcomes, TooManyOutcomesError
from pymc_npp.design.planning import PILOT_TRIALS
from pymc_npp.design.records import FIRST_RECORD, Field, at_stop
from pymc_npp.design.results import Sample
from pymc_npp.design.runner import Runner
from pymc_npp.design.simulation import POOL
from pymc_npp.design.specification import Design
from pymc_npp.design.tasks import Listed

_MOST_ANALYSES = 40_000
# A borderline outcome is analysed again on so many points, if it has at least this mass.
_SHARPENINGS = ((2**15, 1e-4), (2**18, 1e-3))
# Errors are figured as if the points were independent, which is several times too large.
_DOUBTFUL_ERRORS, _QUASI_GAIN = 1.2, 3.0


class Enumeration:
    def __init__(self, design: Design, runner: Runner) -> None:
        self._design, self._runner, self.outcomes = design, runner, Outcomes(design)
        stages = range(len(design.seen))
        self._groups, self._examples = zip(*map(self._equivalent, stages), strict=True)
        if (count := sum(map(len, self._examples))) > _MOST_ANALYSES:
            raise TooManyOutcomesError(
                f"there are too many outcomes: {count:,} would need analysing"
            )
        shape = design.analyst.analyses, design.analyst.width
        self._records = [np.full((len(each), *shape), np.nan) for each in self._examples]
        self._levels = [np.full((len(each), shape[0]), -1) for each in self._examples]
        self._calls = 0
        self._errors: list[dict[int, str]] = [{} for _ in stages]
        # Every outcome is analysed once, however rare, so the pilots reach into the tails.
        rng, mass = (
            np.random.default_rng([design.seed, POOL]),
            np.sqrt(self.outcomes.masses.mean(axis=0)),
        )
        pilots = self.outcomes.as_data(
            rng.choice(self.outcomes.counts, PILOT_TRIALS, p=mass / mass.sum())
        )
        self._pools = [
            design.plan(stage, [[np.array(v[k]) for v in pilots] for k in range(PILOT_TRIALS)], rng)
            for stage in stages
        ]

    def _equivalent(self, stage: int) -> tuple[Array, Array]:
        """Group the outcomes whose likelihoods are proportional, as are those with equal totals.

        Returns each outcome's group, and an example of each group.
        """
        counts, apart = self.outcomes.counts, self._design.analyst.stages[stage][0]
        if len(self._design.seen) == 1 and counts.shape[1] <= 2:
            return np.arange(len(counts)), counts
        points = apart.space.start + np.random.default_rng(0).uniform(
            -1, 1, (3, len(apart.space.start))
        )

        def signature(outcome: Array) -> Array:
            data = [np.array(values[0]) for values in self.outcomes.as_data(outcome[None])]
            return np.diff(apart.likelihood.evaluate(points, None, data)[0][:, 0])

        # The counts are independent, so each adds its own part to the signature.
        total, base = np.zeros((len(counts), 2)), counts[0]
        for entry, column in enumerate(counts.T):
            values, which = np.unique(column, return_inverse=True)
            changed = np.where(np.arange(len(base)) == entry, values[:, None], base)
            with np.errstate(invalid="ignore"):
                total += (np.array([signature(each) for each in changed]) - signature(base))[which]
        if not np.isfinite(total).all():
            return np.arange(len(counts)), counts
        _, first, groups = np.unique(
            total.round(8) + 0, axis=0, return_index=True, return_inverse=True
        )
        return groups.ravel(), counts[first]

    def _analyse(self, stage: int, level: int, wanted: Array) -> None:
        """`wanted` flags analyses, by group. Sharpening one keeps the others as they were."""
        wanted = wanted & (self._levels[stage] < level)
        groups = np.flatnonzero(wanted.any(axis=1))
        if not len(groups):
            return
        sizes = wanted * (_SHARPENINGS[level - 1][0] if level else 0)
        task = Listed(
            stage, self._pools[stage], self.outcomes.as_data(self._examples[stage]), sizes
        )
        # A group may be sharpened again, for another analysis, under the next key.
        self._calls += 1
        key = stage if not level else len(self._pools) + self._calls
        found = self._runner.collect({key: task}, {key: groups})[key]
        records = found.values[:, FIRST_RECORD:].reshape(self._records[stage][groups].shape)
        self._records[stage][wanted] = records[wanted[groups]]
        self._levels[stage][wanted] = level
        self._errors[stage].update(found.errors)

    def _mass_by_group(self, stage: int, reaching: Array) -> Array:
        groups = self._groups[stage]
        return np.asarray(
            np.max([np.bincount(groups, mass * reaching) for mass in self.outcomes.masses], 0)
        )

    def decide(
        self,
        thresholds: Array | None = None,
        sharpen: bool = True,
        stops: bool = True,
        among: Array | bool = True,
    ) -> Array:
        """Return the records of every outcome, with borderline ones analysed more precisely.

        `thresholds`, one for each analysis, stand in for the rule's. Without `stops`, the stages
        after a success are analysed too. Outcomes not flagged in `among` may be left NaN.
        """
        going = np.ones((len(self.outcomes.counts), self._design.analyst.analyses), dtype=bool)
        going &= np.reshape(among, (-1, 1))
        for stage, groups in enumerate(self._groups):
            mass = self._mass_by_group(stage, np.asarray(going.any(axis=1)))
            self._analyse(stage, 0, (mass > 0)[:, None])
            for level, (_, least) in enumerate(_SHARPENINGS if sharpen else (), 1):
                margins = self._margins(stage, thresholds)
                self._analyse(stage, level, (margins < _DOUBTFUL_ERRORS) & (mass > least)[:, None])
            found = self._records[stage][groups]
            going &= found[..., Field.FUTILITY] + stops * found[..., Field.SUCCESS] == 0
        return self.records()

    def records(self) -> Array:
        return np.stack(
            [r[groups] for r, groups in zip(self._records, self._groups, strict=True)], axis=2
        )

    def _margins(self, stage: int, thresholds: Array | None) -> Array:
        """How many of its errors each decision is from going the other way."""
        records, bounds = self._records[stage], self._design.analyst.rule.bounds(stage)
        probability, error = records[..., Field.PROBABILITY], records[..., Field.ERROR]
        edges: Sequence[float | Array | None] = (
            bounds if thresholds is None else [thresholds, bounds[1]]
        )
        margins = np.where(error == 1, 0.5, np.inf)
        for edge in edges:
            if edge is not None:
                margins = np.fmin(margins, np.abs(probability - edge) / (error + 1e-12))
        return margins

    def sample(self, scenario: int, records: Array, thresholds: Array | None = None) -> Sample:
        """Weigh the outcomes by their chances under one scenario."""
        counts, chances = self.outcomes.counts, self.outcomes.chances[scenario]
        masses, claim = self.outcomes.masses[scenario], self._design.analyst.rule.claim
        kept = np.flatnonzero(masses > 1e-9)
        records, truth = records[kept], chances.truth
        stage, final = at_stop(records)
        holds = np.full(len(truth), np.nan) if claim is None else claim.holds(truth)
        moments, covered = np.empty((len(kept), 3)), np.empty(final.shape[:2])
        by_draw = np.zeros((final.shape[1], len(truth)))
        for rows, block in chances.blocks(counts[kept]):
            total = block.sum(axis=1)
            moments[rows] = block @ np.column_stack([truth, truth**2, holds]) / total[:, None]
            by_draw += np.nan_to_num(final[rows, :, Field.SUCCESS]).T @ block
            for analysis, ends in enumerate(
                final[rows][..., [Field.LOWER, Field.UPPER]].swapaxes(0, 1)
            ):
                inside = (ends[:, :1] <= truth) & (truth <= ends[:, 1:])
                covered[rows, analysis] = np.einsum("od,od->o", block, inside) / total
        variance = np.zeros(final.shape[1])
        for index, groups in enumerate(self._groups):
            wrong = special.ndtr(-_QUASI_GAIN * self._margins(index, thresholds))
            for analysis in range(len(variance)):
                mass = np.bincount(
                    groups[kept], masses[kept] * (stage[:, analysis] >= index), len(wrong)
                )
                variance[analysis] += mass**2 @ wrong[:, analysis]
        if self._design.scenarios[scenario].is_drawn:
            variance += by_draw.var(axis=1) / len(truth)
        errors = {
            int(position): reason
            for groups, reasons in zip(self._groups, self._errors, strict=True)
            for group, reason in reasons.items()
            for position in np.flatnonzero(groups[kept] == group)
        }
        spread = np.maximum(moments[:, 1] - moments[:, 0] ** 2, 0)
        return Sample(
            records,
            masses[kept],
            moments[:, 0],
            spread,
            moments[:, 2],
            covered,
            errors,
            np.sqrt(variance),
            counts[kept],
        )
