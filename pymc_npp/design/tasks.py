"""The two kinds of work that are handed out in batches: simulated trials, and listed outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.analyst import Analyst, describe
from pymc_npp.design.moving_pool import MovingPool
from pymc_npp.design.records import CHECKSUM, FIRST_RECORD, TRUTH, Field
from pymc_npp.design.simulation import ANALYSIS, TRIALS, Trial


class Task(Protocol):
    @property
    def stages(self) -> Sequence[int]: ...

    @property
    def pools(self) -> Sequence[MovingPool]: ...

    def trial(self, analyst: Analyst, number: int) -> Trial: ...

    def records(self, analyst: Analyst, number: int, trial: Trial) -> Array | str:
        """Of shape (analysis, stage, field); or the reason for a failure."""


@dataclass(frozen=True)
class Simulated:
    scenario: int
    pools: Sequence[MovingPool]
    stops: bool = True  # whether to leave out the stages after a success

    @property
    def stages(self) -> Sequence[int]:
        return range(len(self.pools))

    def trial(self, analyst: Analyst, number: int) -> Trial:
        return analyst.simulator.trial(TRIALS, self.scenario, number)

    def records(self, analyst: Analyst, number: int, trial: Trial) -> Array | str:
        records = np.full((analyst.analyses, len(self.pools), analyst.width), np.nan)
        going = np.ones(analyst.analyses, dtype=bool)
        for stage, pool in enumerate(self.pools):
            found = analyst.analyse_once(self.scenario, stage, pool, trial.data(stage))
            if isinstance(found, str):
                return found
            records[:, stage] = found
            going &= found[:, Field.FUTILITY] + self.stops * found[:, Field.SUCCESS] == 0
            if not going.any():
                break
        return records


@dataclass(frozen=True)
class Listed:
    stage: int
    pool: MovingPool
    outcomes: Sequence[Array]  # for each input, with the outcomes on its first axis
    sizes: Array  # (outcome, analysis): of the cloud that sharpens it, or 0

    @property
    def stages(self) -> Sequence[int]:
        return [self.stage]

    @property
    def pools(self) -> Sequence[MovingPool]:
        return [self.pool]

    def trial(self, analyst: Analyst, number: int) -> Trial:
        return Trial([[np.array(values[number]) for values in self.outcomes]], np.nan)

    def records(self, analyst: Analyst, number: int, trial: Trial) -> Array | str:
        rng = np.random.default_rng([analyst.simulator.seed, ANALYSIS, self.stage, number])
        found = analyst.analyse(self.stage, self.pool, trial.data(0), rng, self.sizes[number])
        return found if isinstance(found, str) else found[:, None]


def row_width(analyst: Analyst, task: Task) -> int:
    return FIRST_RECORD + analyst.analyses * len(task.stages) * analyst.width


def run_task(analyst: Analyst, task: Task, numbers: Array) -> tuple[Array, dict[int, str]]:
    rows, errors = np.full((len(numbers), row_width(analyst, task)), np.nan), {}
    for row, number in zip(rows, numbers.tolist(), strict=True):
        try:
            trial = task.trial(analyst, number)
        except Exception as error:  # the user's function may raise anything
            errors[number] = describe(error)
            continue
        if isinstance(found := task.records(analyst, number, trial), str):
            errors[number] = found
        else:
            row[TRUTH], row[CHECKSUM], row[FIRST_RECORD:] = (
                trial.truth,
                trial.checksum,
                found.ravel(),
            )
    return rows, errors
