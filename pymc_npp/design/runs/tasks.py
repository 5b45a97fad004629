"""The kinds of work that are handed out in batches: simulated trials, and listed outcomes."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.data.simulation import SPREAD, TRIALS, Simulator, Trial
from pymc_npp.design.data.spread import Spread
from pymc_npp.design.posterior.analyst import Analyst, Precision
from pymc_npp.design.posterior.batch import describe
from pymc_npp.design.posterior.inference import Plan
from pymc_npp.design.posterior.records import has_ended, trial_type

_MOST_BYTES = 8_000_000  # of the data of the trials that are analysed together
_FIRST_TRIALS = 32  # whose data are drawn again, and compared with those that were saved
_QUICK_EFFICIENCY = 0.05  # a plan that is less efficient makes slow trials


class Workload(NamedTuple):
    """What all the tasks of a design share."""

    simulator: Simulator
    analyst: Analyst


@dataclass(frozen=True)
class Task(ABC):
    scenario: int
    plans: Mapping[int, Plan]  # by stage
    precision: Precision
    stops: tuple[str, ...]  # the decisions after which no later stage is analysed

    @abstractmethod
    def trial(self, workload: Workload, number: int) -> Trial: ...

    def recognized(self, workload: Workload, numbers: Array, rows: Array) -> Array:
        """Mark the saved rows that are still the trials of those numbers."""
        return np.ones(len(numbers), dtype=bool)

    def draws_the_same(self, workload: Workload, numbers: Array, rows: Array) -> bool:
        """Whether the first saved trials come out the same again. A saved NaN matches anything."""
        rows = rows[:_FIRST_TRIALS]
        trials = [self.trial(workload, number) for number in numbers[:_FIRST_TRIALS].tolist()]
        found = np.reshape([(np.sum(trial.truth), trial.checksum) for trial in trials], (-1, 2))
        saved = np.column_stack([[np.sum(truth) for truth in rows["truth"]], rows["checksum"]])
        if trials and trials[0].tallies is not None:
            # The checksum is of the last analysis alone, and the tallies show the looks.
            found = np.hstack([found, [np.ravel(trial.tallies) for trial in trials]])
            saved = np.hstack([saved, rows["tallies"].reshape(len(trials), -1)])
        return bool((np.isclose(saved, found, rtol=1e-6, atol=1e-9) | np.isnan(saved)).all())

    def is_quick(self, workload: Workload) -> bool:
        is_efficient = all(plan.efficiency > _QUICK_EFFICIENCY for plan in self.plans.values())
        return is_efficient and not workload.analyst.by_nuts

    def row_type(self, workload: Workload) -> np.dtype[np.void]:
        simulator, analyst = workload
        return trial_type(analyst.blank().dtype, analyst.count, len(self.plans), simulator.tallies)

    def run(self, workload: Workload, numbers: Array) -> tuple[Array, dict[int, dict[int, str]]]:
        """Return a row for each trial, and the reason for each analysis that failed."""
        analyst = workload.analyst
        rows = np.full(len(numbers), np.nan, self.row_type(workload))
        errors: defaultdict[int, dict[int, str]] = defaultdict(dict)
        waiting: dict[int, Trial] = {}
        for row, number in enumerate(numbers.tolist()):
            try:
                trial = self.trial(workload, number)
            except Exception as error:  # the user's function may raise anything
                errors[number] = dict.fromkeys(range(analyst.count), describe(error))
                continue
            waiting[row] = trial
            rows["truth"][row] = trial.truth
            rows["checksum"][row] = trial.checksum
            if trial.tallies is not None:
                rows["tallies"][row] = trial.tallies
            if trial.log_likelihoods is not None:
                rows["log_likelihoods"][row] = trial.log_likelihoods
            if len(waiting) * sum(array.nbytes for array in trial.versions[-1]) > _MOST_BYTES:
                self._analyse(analyst, waiting, numbers, rows, errors)
                waiting = {}
        self._analyse(analyst, waiting, numbers, rows, errors)
        return rows, dict(errors)

    def _analyse(
        self,
        analyst: Analyst,
        trials: Mapping[int, Trial],
        numbers: Array,
        rows: Array,
        errors: Mapping[int, dict[int, str]],
    ) -> None:
        """Fill in the records of some rows, stage by stage, until all their analyses have ended."""
        open_rows = np.array(list(trials), dtype=int)
        is_going = np.ones((len(trials), analyst.count), dtype=bool)  # by open row and analysis
        for column, (stage, plan) in enumerate(self.plans.items()):
            if not len(open_rows):
                break
            data = [trials[row].data(stage) for row in open_rows.tolist()]
            records, failures = analyst.analyse(self.scenario, stage, plan, data, self.precision)
            rows["records"][open_rows, :, column] = records
            for (position, analysis), reason in failures.items():
                if is_going[position, analysis]:
                    errors[int(numbers[open_rows[position]])][analysis] = reason
            is_going &= ~has_ended(records, self.stops)
            stays_open = is_going.any(axis=1)
            open_rows, is_going = open_rows[stays_open], is_going[stays_open]


@dataclass(frozen=True)
class Simulated(Task):
    def trial(self, workload: Workload, number: int) -> Trial:
        return workload.simulator.trial(TRIALS, self.scenario, number)


@dataclass(frozen=True)
class InTurn(Task):
    """Trials under each scenario of a spread in turn. `scenario` is negative, and names it."""

    spread: Spread

    def trial(self, workload: Workload, number: int) -> Trial:
        rng = np.random.default_rng([workload.simulator.seed, SPREAD, -self.scenario, number])
        return workload.simulator.among(self.spread, number % len(self.spread), rng)

    def row_type(self, workload: Workload) -> np.dtype[np.void]:
        usual = super().row_type(workload)
        fields = [(name, usual[name]) for name in usual.names or ()]
        return np.dtype([*fields, ("log_likelihoods", "<f8", (len(self.spread),))])


@dataclass(frozen=True)
class Listed(Task):
    counts: Array  # with a row for each outcome

    def trial(self, workload: Workload, number: int) -> Trial:
        [stage] = self.plans
        return Trial([workload.simulator.of_counts(self.counts[number], stage)], np.nan)

    def recognized(self, workload: Workload, numbers: Array, rows: Array) -> Array:
        """Other software may list the outcomes in another order."""
        count = len(self.counts)
        sums = [self.trial(workload, n).checksum if n < count else np.nan for n in numbers]
        return np.isclose(rows["checksum"], sums, rtol=1e-13, atol=0)
