"""How well one sample size meets the targets, judged on as few trials as settle it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.basics.progress import OnProgress
from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.calibration import Weighted, calibrate, success_rate, until_settled
from pymc_npp.design.data.outcomes import TooManyOutcomesError
from pymc_npp.design.exact import Enumeration
from pymc_npp.design.posterior.records import (
    DOUBTFUL_ERRORS,
    STOPS,
    margins,
    of_false_claims,
    with_threshold,
    without_futility,
)
from pymc_npp.design.protocol import describe_design
from pymc_npp.design.results import OperatingCharacteristics, tabulate
from pymc_npp.design.runs.tasks import Simulated
from pymc_npp.design.samples import Sample, covering, rate_error, simulated_sample
from pymc_npp.design.spending import cumulative_errors, spend

_FIRST_TRIALS = 400
_GROWTH = 4  # times as many trials, while a verdict is in doubt
_CLEAR = 2.5  # Monte Carlo errors from a target, beyond which more trials would not change it
_CALIBRATION_MARGIN = 1.0  # errors by which a calibrated type I error aims below alpha
_CONFIRMATION_SLACK = 2.0  # errors by which fresh trials may exceed alpha
_ROUGH_OUTCOMES = 300  # in a systematic sample of those that are listed
_ROUGH_ERROR = 0.012  # of the power from such a sample; that of the type I error is half
_ROUGH_IF_CALIBRATED = 2.5  # times those errors, if the sample gives the threshold too


@dataclass(frozen=True)
class Targets:
    alpha: float
    power: float
    calibrates: bool
    binding: bool
    trials: int
    analyses: range  # those to choose among
    spending: Any = None
    sums_plans: bool = True  # False for a saved search that simulated a planned binary trial


class Verdict(NamedTuple):
    """For one a0. The type I error is that of the worst null scenario."""

    analysis: int
    threshold: Any  # NaN if it is not calibrated; with spending, a list
    type_one_error: float
    type_one_error_mcse: float
    power: float
    power_mcse: float
    trials: int
    meets: bool
    margin: float  # the error of a type I error that equals alpha, by which this one is tested

    def shortfall(self, targets: Targets) -> float:
        """How far both targets are missed, on the scale of power.

        Exceeding alpha by some share counts as much as that share of the type II error.
        """
        excess = (self.type_one_error / targets.alpha - 1) * (1 - targets.power)
        return max(targets.power - self.power, 0) + max(excess, 0)


class Candidate:
    """The design at one size. Its last scenario is the alternative, and the others are nulls."""

    def __init__(self, design: Design, targets: Targets, report: OnProgress) -> None:
        self.design, self._targets = design, targets
        self._runner = design.runner(report, design.store is not None)
        self._spent = None  # the share of alpha, up to each stage
        if targets.spending is not None:
            self._spent = cumulative_errors(targets.spending, targets.alpha, design) / targets.alpha
        self.listed = None  # the outcomes, if they can be listed
        self._is_rough = False  # whether only a sample of those was analysed
        self._used = 0  # simulated trials of each scenario
        # The runner keeps results by key, so trials that are analysed again need unused keys.
        self._keys = itertools.count(len(design.scenarios) + len(design.seen))
        # Calibration may take back a success, and futility may not bind. A trial is analysed past
        # any such stop, so that its later stages are known.
        is_final = {"success": not targets.calibrates, "futility": targets.binding}
        self.stops = tuple(stop for stop in STOPS if is_final[stop])
        # With looks, a plan seldom has few enough outcomes for their sum to be the quicker way.
        suits_sums = design.planned is None or (targets.sums_plans and len(design.seen) == 1)
        if design.options.method == "exact" or (design.options.method == "auto" and suits_sums):
            try:
                self.listed = Enumeration(design, self._runner, targets.calibrates)
            except TooManyOutcomesError:
                if design.options.method == "exact":
                    raise
        if self.listed is None:
            design.require_room_for(2 * targets.trials)  # the second half is for confirmation
        self._tasks: list[Simulated] = []
        self._samples: list[Sample] = []
        self._found: list[Weighted] = []  # the trials of the search
        self._earlier: list[tuple[str, Verdict]] = []  # the steps before a second calibration
        self.confirmation: Verdict | None = None
        if self.listed is None:
            self.verdicts = self._by_simulation()
        else:
            self.verdicts = self._by_enumeration(self.listed, roughly=True)

    @property
    def steps(self) -> list[tuple[str, Verdict]]:
        fresh = [("confirmation", self.confirmation)] if self.confirmation else []
        return [*self._earlier, *(("search", verdict) for verdict in self.verdicts), *fresh]

    @property
    def misses(self) -> list[Verdict]:
        """The verdicts that fell short. One that passed the search fell short on fresh trials."""
        return [verdict for _, verdict in self.steps if not verdict.meets]

    @property
    def sawtooth(self) -> float:
        """How far power may fall back as the size grows, because outcomes are discrete."""
        if self.listed is not None:
            return 2 * self.listed.likeliest_tie
        design = self.design
        are_floats = [
            found.data.dtype.startswith("float") for found in design.borrowing.observations
        ]
        # With no observed variable, only ties show that the outcomes are discrete.
        is_discrete = not any(are_floats) if are_floats else self._has_ties
        if not is_discrete:
            return 0.0
        size = np.nan_to_num(design.sizes[-1], nan=100)
        has_one_parameter = len(design.analyst.stages[-1].space.start) == 1
        return float(2 / np.sqrt(size) if has_one_parameter else max(0.01, 3 / size))

    @property
    def _has_ties(self) -> bool:
        return any(task.precision.settles_ties for task in self._tasks)

    def _binds(self, scenario: int) -> bool:
        """Unless futility is binding, the type I error ignores those stops."""
        return self._targets.binding or scenario == len(self.design.scenarios) - 1

    def _thresholds(
        self, found: Sequence[Weighted], rate: float, keeps_ties: bool = False
    ) -> Array:
        if not self._targets.calibrates:
            return np.full(self.design.analyst.count, np.nan)
        thresholds: list[Any] = []
        for analysis in range(self.design.analyst.count):
            *nulls, alternative = _of(found, analysis)
            if self._spent is None:
                lowest = calibrate(nulls, [alternative], rate, keeps_ties)
                thresholds.append(self._stated_if_alike(lowest, [*nulls, alternative]))
            else:
                thresholds.append(spend(nulls, [alternative], rate * self._spent, keeps_ties))
        return np.array(thresholds)

    def _stated_if_alike(self, calibrated: float, scenarios: Sequence[Weighted]) -> float:
        """Where other criteria decide every trial, the first keeps the threshold it was given."""
        rule = self.design.analyst.rule
        if len(rule.criteria) < 2:
            return calibrated
        stated = [bound for bound in rule.success if isinstance(bound, float)][-1]
        gaps = [success_rate(s, stated, 0) - success_rate(s, calibrated, 0) for s in scenarios]
        return calibrated if any(gaps) else stated

    @staticmethod
    def _rates(found: Sequence[Weighted], analysis: int, threshold: Any) -> tuple[float, float]:
        """The type I error and the power. In both, a failed trial counts against the design."""
        *nulls, alternative = _of(found, analysis)
        type_one_error = max(success_rate(null, threshold, failed=1) for null in nulls)
        return type_one_error, success_rate(alternative, threshold, failed=0)

    def _by_enumeration(self, listed: Enumeration, roughly: bool) -> list[Verdict]:
        """A systematic sample of the outcomes is enough to settle a size that is far off."""
        targets, masses = self._targets, listed.outcomes.masses
        roughly = roughly and listed.size > 3 * _ROUGH_OUTCOMES
        self._is_rough = roughly
        error, count = 0.0, 0
        if roughly:
            error = _ROUGH_ERROR * (_ROUGH_IF_CALIBRATED if targets.calibrates else 1)
            count = _ROUGH_OUTCOMES
            picks = [systematic(mass, _ROUGH_OUTCOMES, 0.5) for mass in masses]
            times_picked = [np.bincount(at, minlength=masses.shape[1]) for at in picks]
            masses = np.array(times_picked) / _ROUGH_OUTCOMES
        found: list[Weighted] = []

        def settle(thresholds: Array) -> Array:
            aims = thresholds if targets.calibrates else None
            records = listed.decide(aims, not roughly, self.stops, among=np.any(masses, axis=0))
            unbound = without_futility(records)
            found[:] = [(records if self._binds(k) else unbound, m) for k, m in enumerate(masses)]
            return thresholds if roughly else self._thresholds(found, targets.alpha)

        until_settled(np.full(self.design.analyst.count, np.nan), settle)
        thresholds = self._thresholds(found, targets.alpha, keeps_ties=not roughly)
        verdicts = []
        for analysis in targets.analyses:
            threshold = thresholds[analysis].tolist()
            type_one_error, power = self._rates(found, analysis, threshold)
            verdict = Verdict(
                analysis=analysis,
                threshold=threshold,
                type_one_error=type_one_error,
                type_one_error_mcse=error / 2,
                power=power,
                power_mcse=error,
                trials=count,
                meets=type_one_error <= targets.alpha and power >= targets.power,
                margin=error / 2,
            )
            verdicts.append(verdict)
        if roughly and any(abs(v.power - targets.power) <= _CLEAR * error for v in verdicts):
            return self._by_enumeration(listed, roughly=False)
        return verdicts

    def _simulate(self, numbers: Sequence[Array], thresholds: Array | None = None) -> list[Sample]:
        """Some trials of each scenario, with their precision spent on any thresholds."""
        design = self.design
        if not self._tasks:
            self._tasks = [design.simulated(k, self.stops) for k in range(len(design.scenarios))]
        tasks = dict(enumerate(self._tasks))
        if self._targets.calibrates:
            bounds = np.full(design.analyst.count, np.nan) if thresholds is None else thresholds
            aimed = [replace(t, precision=t.precision.aimed_at(bounds)) for t in self._tasks]
            if thresholds is None:
                tasks = dict(enumerate(aimed))
            else:
                tasks = {next(self._keys): task for task in aimed}
        finished = self._runner.collect(tasks, dict(zip(tasks, numbers, strict=True)))
        samples = [simulated_sample(design, each) for each in finished.values()]
        return [s._replace(is_binding=self._binds(k)) for k, s in enumerate(samples)]

    def _judged(self, samples: Sequence[Sample]) -> list[Weighted]:
        """Among several claims, only a false one is an error of a null scenario."""
        found = []
        for each in samples:
            records = each.judged
            if each.holds is not None and each is not samples[-1]:
                records = of_false_claims(records, each.holds, stops=not self._targets.calibrates)
            found.append((records, each.weights))
        return found

    @property
    def _aim(self) -> float:
        """The type I error to calibrate to, so that fresh trials should keep within alpha."""
        alpha = self._targets.alpha
        return float(alpha - _CALIBRATION_MARGIN * np.sqrt(alpha / self._targets.trials))

    def _calibrated(self, found: list[Weighted]) -> Array:
        """Where outcomes repeat, those near a threshold are settled, until it stays in a gap."""
        thresholds = self._thresholds(found, self._aim)
        settles = self._targets.calibrates and self._has_ties

        def settle(thresholds: Array) -> Array:
            bounds = thresholds.reshape(len(thresholds), -1)
            doubts = [margins(each, bounds) < DOUBTFUL_ERRORS for each, _ in found]
            numbers = [np.flatnonzero(each.any(axis=(1, 2))) for each in doubts]
            if any(map(len, numbers)):
                again = self._judged(self._simulate(numbers, thresholds))
                for (records, _), at, (settled, _) in zip(found, numbers, again, strict=True):
                    records[at] = settled
            return self._thresholds(found, self._aim)

        if settles:
            until_settled(thresholds, settle)
        return self._thresholds(found, self._aim, keeps_ties=settles)

    def _verdict(
        self, found: Sequence[Weighted], analysis: int, threshold: Any, is_fresh: bool
    ) -> Verdict:
        targets = self._targets
        count = len(found[0][1])
        margin = np.sqrt(targets.alpha * (1 - targets.alpha) / count)
        noise = 0.0
        if targets.calibrates and not is_fresh:
            # A calibrated threshold is itself in error, and passes that on to the power.
            ends = [self._thresholds(found, self._aim + e)[analysis] for e in (-margin, margin)]
            noise = np.ptp([self._rates(found, analysis, end)[1] for end in ends]) / 2
        type_one_error, power = self._rates(found, analysis, threshold)
        return Verdict(
            analysis=analysis,
            threshold=np.asarray(threshold).tolist(),
            type_one_error=type_one_error,
            type_one_error_mcse=rate_error(type_one_error, count),
            power=power,
            power_mcse=math.hypot(rate_error(power, count), noise),
            trials=count,
            meets=type_one_error <= targets.alpha and power >= targets.power,
            margin=margin,
        )

    def _is_settled(self, verdict: Verdict) -> bool:
        """Whether it clearly meets both targets, or clearly misses one."""
        targets = self._targets
        spare_power = (verdict.power - targets.power) / verdict.power_mcse
        spare_alpha = (targets.alpha - verdict.type_one_error) / verdict.margin
        spare = spare_power if targets.calibrates else min(spare_power, spare_alpha)
        return abs(spare) > _CLEAR

    def _may_jump(self, found: Sequence[Weighted], verdict: Verdict) -> bool:
        """Whether a lower threshold, which more trials may allow, would give the power it lacks.

        With discrete outcomes the power moves in steps, which an error from one margin can miss.
        """
        if not self._targets.calibrates or verdict.meets:
            return False
        lowest = self._thresholds(found, self._aim + _CLEAR * verdict.margin)[verdict.analysis]
        return self._rates(found, verdict.analysis, lowest)[1] >= self._targets.power

    def _by_simulation(self) -> list[Verdict]:
        targets = self._targets
        while True:
            self._used = min(max(_FIRST_TRIALS, _GROWTH * self._used), targets.trials)
            samples = self._simulate([np.arange(self._used)] * len(self.design.scenarios))
            found = self._judged(samples)
            thresholds = self._calibrated(found)
            verdicts = [self._verdict(found, k, thresholds[k], False) for k in targets.analyses]
            are_settled = all(
                self._is_settled(v) and not self._may_jump(found, v) for v in verdicts
            )
            if self._used == targets.trials or are_settled:
                self._chosen, self._found = thresholds, found
                return verdicts

    def confirm(self) -> Verdict | None:
        """Take the most powerful a0 that meets the targets, and try it on fresh trials."""
        targets = self._targets
        is_short = self.listed is None and self._used < targets.trials
        if is_short and any(v.meets for v in self.verdicts):
            self._used = targets.trials
            self.verdicts = self._by_simulation()
        is_near = any(
            v.power > targets.power and v.type_one_error < targets.alpha + _CLEAR * v.margin
            for v in self.verdicts
        )
        if self.listed is not None and self._is_rough and is_near:
            self.verdicts = self._by_enumeration(self.listed, roughly=False)
        if not self._passing:
            return None
        if self.listed is not None:
            return self._passing[0]
        confirmed = self._on_fresh_trials()
        if targets.calibrates and self.confirmation and self._exceeds_alpha(self.confirmation):
            # That is the threshold's fault, which a larger size would not mend.
            self._calibrate_again()
            return self._on_fresh_trials()
        return confirmed

    @property
    def _passing(self) -> list[Verdict]:
        return sorted((v for v in self.verdicts if v.meets), key=lambda v: -v.power)

    def _exceeds_alpha(self, fresh: Verdict) -> bool:
        return fresh.type_one_error > self._targets.alpha + _CONFIRMATION_SLACK * fresh.margin

    def _calibrate_again(self) -> None:
        """On the trials of the search and of its confirmation together."""
        self._earlier, self.confirmation = self.steps, None
        found = []
        for first, second in zip(self._found, self._judged(self._samples), strict=True):
            records, weights = map(np.concatenate, zip(first, second, strict=True))
            found.append((records, weights / 2))
        self._used, self._chosen = 2 * self._used, self._calibrated(found)
        self.verdicts = [
            self._verdict(found, k, self._chosen[k], False) for k in self._targets.analyses
        ]

    def _on_fresh_trials(self) -> Verdict | None:
        """The first that keeps near alpha there, and has the power over both runs together."""
        targets = self._targets
        if not self._passing:
            return None
        numbers = [self._used + np.arange(targets.trials)] * len(self._tasks)
        self._samples = self._simulate(numbers, self._chosen)
        found = self._judged(self._samples)
        for chosen in self._passing:
            fresh = self._verdict(found, chosen.analysis, chosen.threshold, is_fresh=True)
            has_power = chosen.power + fresh.power >= 2 * targets.power
            meets = has_power and not self._exceeds_alpha(fresh)
            self.confirmation = fresh._replace(meets=meets)
            if meets:
                return self.confirmation
        return None

    def characteristics(self, verdict: Verdict) -> OperatingCharacteristics:
        """The chosen analysis's tables: exact, or from the fresh trials."""
        design = self.design
        threshold = None if np.isnan(verdict.threshold).any() else np.array(verdict.threshold)

        def decided(records: Array) -> Array:
            return records if threshold is None else with_threshold(records, threshold)

        if self.listed is None:
            samples = [covering(s._replace(records=decided(s.records))) for s in self._samples]
        else:
            records = decided(self.listed.records())
            thresholds = None if threshold is None else np.array([threshold] * records.shape[1])
            samples = [
                self.listed.sample(k, records, thresholds)._replace(is_binding=self._binds(k))
                for k in range(len(design.scenarios))
            ]
        description = describe_design(design, threshold, verdict.analysis, self._targets.binding)
        return tabulate(design, [s.only(verdict.analysis) for s in samples], description)


def _of(found: Sequence[Weighted], analysis: int) -> list[Weighted]:
    return [(records[:, analysis], weights) for records, weights in found]
