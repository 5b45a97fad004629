"""The two kinds of work that are handed out in batches: simulated trials, and listed outcomes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.data.simulation import TRIALS, Simulator, Trial
from pymc_npp.design.posterior.analyst import Analyst, Precision, describe
from pymc_npp.design.posterior.inference import Plan
from pymc_npp.design.posterior.records import CHECKSUM, FIRST_RECORD, TRUTH, Field


class Workload(NamedTuple):
    """What all the tasks of a design share."""

    simulator: Simulator
    analyst: Analyst


@dataclass(frozen=True)
class Task(ABC):
    scenario: int
    plans: Mapping[int, Plan]  # by stage
    precision: Precision
    stops: tuple[Field, ...]  # the decisions after which no later stage is analysed

    @abstractmethod
    def trial(self, workload: Workload, number: int) -> Trial: ...

    def recognized(self, workload: Workload, numbers: Array, rows: Array) -> Array:
        """Mark the saved rows that are still the trials of those numbers."""
        return np.ones(len(numbers), dtype=bool)

    def is_quick(self, workload: Workload) -> bool:
        return not workload.analyst.by_nuts and all(
            p.efficiency > 0.05 for p in self.plans.values()
        )

    def width(self, workload: Workload) -> int:
        return FIRST_RECORD + len(self.plans) * int(np.prod(workload.analyst.shape))

    def run(self, workload: Workload, numbers: Array) -> tuple[Array, dict[int, str]]:
        """Return a row for each trial. A failed one has NaN, and a reason."""
        rows, errors = np.full((len(numbers), self.width(workload)), np.nan), {}
        for row, number in zip(rows, numbers.tolist(), strict=True):
            try:
                trial = self.trial(workload, number)
            except Exception as error:  # the user's function may raise anything
                errors[number] = describe(error)
                continue
            if isinstance(found := self._records(workload.analyst, trial), str):
                errors[number] = found
            else:
                row[TRUTH], row[CHECKSUM] = trial.truth, trial.checksum
                row[FIRST_RECORD:] = found.ravel()
        return rows, errors

    def _records(self, analyst: Analyst, trial: Trial) -> Array | str:
        analyses, width = analyst.shape
        records = np.full((analyses, len(self.plans), width), np.nan)
        going = np.ones(analyses, dtype=bool)
        for column, (stage, plan) in enumerate(self.plans.items()):
            found = analyst.analyse(self.scenario, stage, plan, trial.data(stage), self.precision)
            if isinstance(found, str):
                return found
            records[:, column] = found
            going &= ~found[:, list(self.stops)].any(axis=1)
            if not going.any():
                break
        return records


@dataclass(frozen=True)
class Simulated(Task):
    def trial(self, workload: Workload, number: int) -> Trial:
        return workload.simulator.trial(TRIALS, self.scenario, number)


@dataclass(frozen=True)
class Listed(Task):
    outcomes: Sequence[Array]  # for each input, with the outcomes on its first axis

    def trial(self, workload: Workload, number: int) -> Trial:
        return Trial([[np.array(values[number]) for values in self.outcomes]], np.nan)

    def recognized(self, workload: Workload, numbers: Array, rows: Array) -> Array:
        """Other software may list the outcomes in another order."""
        count = len(self.outcomes[0])
        sums = [self.trial(workload, n).checksum if n < count else np.nan for n in numbers]
        return np.isclose(rows[:, CHECKSUM], sums, 1e-13, 0)
