"""How well one sample size meets the targets, judged on as few trials as settle it."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.exact import Enumeration
from pymc_npp.design.outcomes import TooManyOutcomesError
from pymc_npp.design.protocol import describe_design
from pymc_npp.design.records import Field, at_stop, highest_probability, with_threshold
from pymc_npp.design.results import (
    OperatingCharacteristics,
    Sample,
    covering,
    simulated_sample,
    tabulate,
)
from pymc_npp.design.specification import Design
from pymc_npp.design.tasks import Simulated
from pymc_npp.progress import OnProgress

_FIRST_TRIALS, _GROWTH = 400, 4
_CLEAR = 2.5  # Monte Carlo errors from a target, beyond which more trials would not change it
_CALIBRATION_MARGIN = 1.0  # errors by which a calibrated type I error aims below alpha
_CONFIRMATION_SLACK = 2.0  # errors by which fresh trials may exceed alpha
_ROUGH_OUTCOMES, _ROUGH_ERROR = 300, 0.012  # in a systematic sample, and the error of its power


@dataclass(frozen=True)
class Targets:
    alpha: float
    power: float
    calibrates: bool
    trials: int
    analyses: range  # those to choose among


class Verdict(NamedTuple):
    """For one a0. The type I error is that of the worst null scenario."""

    analysis: int
    threshold: float  # NaN if it is not calibrated
    type_one_error: float
    type_one_error_mcse: float
    power: float
    power_mcse: float
    trials: int
    meets: bool

    def shortfall(self, targets: Targets) -> float:
        """In power. A share of alpha counts as the same share of the type II error."""
        excess = (self.type_one_error / targets.alpha - 1) * (1 - targets.power)
        return max(targets.power - self.power, 0) + max(excess, 0)


def _lowest_threshold(highest: Array, weights: Array, rate: float) -> float:
    """Midway between the last trial that may succeed and the first that may not."""
    known = ~np.isnan(highest)
    order = np.argsort(-highest[known])
    ranked, reached = (
        highest[known][order],
        np.cumsum(weights[known][order]) + weights[~known].sum(),
    )
    first = int(np.searchsorted(reached, rate, side="right"))
    if first == len(ranked):
        return 1e-9
    above = ranked[ranked > ranked[first]]
    return float((ranked[first] + above[-1]) / 2 if len(above) else (ranked[first] + 1) / 2 + 1e-12)


class Candidate:
    """The last scenario is the alternative, and the others are the nulls."""

    def __init__(self, design: Design, targets: Targets, report: OnProgress) -> None:
        self.design, self._targets, self._runner = design, targets, design.runner(report)
        self._listed, self._tasks, self._used = None, dict[int, Simulated](), 0
        if design.options.method != "nuts":
            try:
                self._listed = Enumeration(design, self._runner)
            except TooManyOutcomesError:
                if design.options.method == "exact":
                    raise
        self._samples: list[Sample] = []
        self._is_rough = False
        self.confirmation: Verdict | None = None
        self.verdicts = (
            self._by_enumeration(self._listed, True) if self._listed else self._by_simulation()
        )

    @property
    def sawtooth(self) -> float:
        """How far power may fall back as the size grows, because outcomes are discrete."""
        if self._listed is not None:
            return 2 * float(self._listed.outcomes.masses[-1].max())
        design = self.design
        outcomes = [found.data for found in design.borrowing.observations if found.data is not None]
        if any(data.dtype.startswith("float") for data in outcomes):
            return 0.0
        size, parameters = (
            np.nan_to_num(design.sizes[-1], nan=100),
            len(design.analyst.stages[-1][0].space.start),
        )
        return float(0.8 / np.sqrt(size) if parameters == 1 else max(0.01, 3 / size))

    def _threshold(self, samples: list[Sample], analysis: int, rate: float) -> float:
        if not self._targets.calibrates:
            return np.nan
        return max(
            _lowest_threshold(highest_probability(s.records[:, analysis]), s.weights, rate)
            for s in samples[:-1]
        )

    @staticmethod
    def _rates(samples: list[Sample], analysis: int, threshold: float) -> tuple[float, float]:
        """A failed trial counts against the design, under the null and under the alternative."""
        rates = []
        for sample, unknown in zip(samples, [1] * (len(samples) - 1) + [0], strict=True):
            records = sample.records[:, analysis]
            records = records if np.isnan(threshold) else with_threshold(records, threshold)
            rates.append(
                sample.weights @ np.nan_to_num(at_stop(records)[1][:, Field.SUCCESS], nan=unknown)
            )
        return float(np.max(rates[:-1])), float(rates[-1])

    def _by_enumeration(self, listed: Enumeration, roughly: bool) -> list[Verdict]:
        """A systematic sample of the outcomes is enough to settle a size that is far off."""
        targets, masses = self._targets, listed.outcomes.masses
        self._is_rough = roughly = roughly and masses.shape[1] > 3 * _ROUGH_OUTCOMES
        if roughly:
            masses = np.diff(np.floor(np.cumsum(masses, axis=1) * _ROUGH_OUTCOMES + 0.5), prepend=0)
            masses /= _ROUGH_OUTCOMES
        thresholds, empty, among = None, np.empty(0), np.asarray(masses.any(axis=0))
        for sharpen in (False,) if roughly else (False, True, True):
            records = listed.decide(thresholds, sharpen, not targets.calibrates, among)
            samples = [Sample(records, mass, empty, empty, empty, empty, {}) for mass in masses]
            found = [self._threshold(samples, k, targets.alpha) for k in range(records.shape[1])]
            thresholds = np.array(found) if targets.calibrates else None
        verdicts = []
        for analysis in targets.analyses:
            size, power = self._rates(samples, analysis, found[analysis])
            error = roughly * _ROUGH_ERROR * (2.5 if targets.calibrates else 1)
            meets, count = (
                size <= targets.alpha and power >= targets.power,
                roughly * _ROUGH_OUTCOMES,
            )
            verdicts.append(
                Verdict(analysis, found[analysis], size, error / 2, power, error, count, meets)
            )
        if roughly and not all(
            abs(v.power - targets.power) > _CLEAR * v.power_mcse for v in verdicts
        ):
            return self._by_enumeration(listed, roughly=False)
        return verdicts

    def _simulate(self, numbers: Array) -> list[Sample]:
        design = self.design
        if not self._tasks:
            for index in range(len(design.scenarios)):
                pools = design.plan_scenario(index, self._targets.trials)
                self._tasks[index] = Simulated(index, pools, stops=not self._targets.calibrates)
        finished = self._runner.collect(self._tasks, dict.fromkeys(self._tasks, numbers))
        return [simulated_sample(design, each) for each in finished.values()]

    def _verdict(
        self, samples: list[Sample], analysis: int, threshold: float | None = None
    ) -> Verdict:
        targets, count = self._targets, len(samples[0].weights)
        margin, noise = np.sqrt(targets.alpha * (1 - targets.alpha) / count), 0.0
        if threshold is None:
            aim = targets.alpha - _CALIBRATION_MARGIN * np.sqrt(targets.alpha / targets.trials)
            threshold = self._threshold(samples, analysis, aim)
            # A calibrated threshold is itself in error, and passes that on to the power.
            ends = [self._threshold(samples, analysis, aim + sign * margin) for sign in (-1, 1)]
            noise = np.ptp([self._rates(samples, analysis, end)[1] for end in ends]) / 2
        size, power = self._rates(samples, analysis, threshold)
        error = float(np.sqrt((power * (1 - power) + 1 / count) / count + noise**2))
        meets = size <= targets.alpha and power >= targets.power
        return Verdict(analysis, threshold, size, float(margin), power, error, count, meets)

    def _is_settled(self, verdict: Verdict) -> bool:
        targets = self._targets
        spare_power = (verdict.power - targets.power) / verdict.power_mcse
        spare_size = (targets.alpha - verdict.type_one_error) / verdict.type_one_error_mcse
        return abs(min(spare_power, np.inf if targets.calibrates else spare_size)) > _CLEAR

    def _by_simulation(self) -> list[Verdict]:
        while True:
            self._used = min(max(_FIRST_TRIALS, _GROWTH * self._used), self._targets.trials)
            samples = self._simulate(np.arange(self._used))
            verdicts = [self._verdict(samples, analysis) for analysis in self._targets.analyses]
            if self._used == self._targets.trials or all(map(self._is_settled, verdicts)):
                return verdicts

    def confirm(self) -> Verdict | None:
        """Take the most powerful a0 that meets the targets, and try it on fresh trials."""
        targets = self._targets
        if (
            self._listed is None
            and self._used < targets.trials
            and any(v.meets for v in self.verdicts)
        ):
            self._used = targets.trials
            self.verdicts = self._by_simulation()
        promising = [v for v in self.verdicts if v.power > targets.power]
        near = any(
            v.type_one_error < targets.alpha + _CLEAR * v.type_one_error_mcse for v in promising
        )
        if self._listed is not None and self._is_rough and near:
            self.verdicts = self._by_enumeration(self._listed, roughly=False)
        passing = sorted((v for v in self.verdicts if v.meets), key=lambda v: -v.power)
        if self._listed is not None or not passing:
            return passing[0] if passing else None
        self._samples = self._simulate(targets.trials + np.arange(targets.trials))
        for chosen in passing:
            fresh = self._verdict(self._samples, chosen.analysis, chosen.threshold)
            holds = (
                fresh.type_one_error
                <= targets.alpha + _CONFIRMATION_SLACK * fresh.type_one_error_mcse
            )
            self.confirmation = fresh._replace(
                meets=holds and chosen.power + fresh.power >= 2 * targets.power
            )
            if self.confirmation.meets:
                return self.confirmation
        return None

    def characteristics(self, verdict: Verdict) -> OperatingCharacteristics:
        """The chosen analysis's tables: exact, or from the fresh trials."""
        design, threshold = self.design, None if np.isnan(verdict.threshold) else verdict.threshold

        def decided(records: Array) -> Array:
            return records if threshold is None else with_threshold(records, threshold)

        if self._listed is None:
            samples = [covering(s._replace(records=decided(s.records))) for s in self._samples]
        else:
            records = decided(self._listed.records())
            thresholds = None if threshold is None else np.full(records.shape[1], threshold)
            samples = [
                self._listed.sample(k, records, thresholds) for k in range(len(design.scenarios))
            ]
        only = [verdict.analysis]
        samples = [
            s._replace(
                records=s.records[:, only],
                covered=s.covered[:, only],
                exact_error=None if s.exact_error is None else s.exact_error[only],
            )
            for s in samples
        ]
        alone = copy.copy(design)
        alone.labels = []
        return tabulate(alone, samples, describe_design(design, threshold))
