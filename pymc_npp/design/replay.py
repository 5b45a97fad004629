"""Run some saved trials again, to see a change in the design that no digest can.

A later release may analyse a trial with other random numbers, so only differences far beyond
Monte Carlo error count.
"""

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.analyst import Analyst, rough_decisions
from pymc_npp.design.records import CHECKSUM, FIRST_RECORD, TRUTH, Field
from pymc_npp.design.tasks import Task

_REPLAYS, _REPLAYS_BY_NUTS = 48, 8
# A saved decision is contradicted only if none of this many parts of the draws gives it.
_PARTS = 16
_LARGEST_SHIFT = 0.35  # of an estimate, in sds: ten errors of a poor NUTS run
_LARGEST_A0_SHIFT = 0.12


def _telling(records: Array, count: int) -> Array:
    """Positions spread over all trials, and over those that lie nearest to the other decision."""
    order = np.argsort(records[:, Field.ESTIMATE], kind="stable")
    success = records[order, Field.SUCCESS]
    change = np.flatnonzero(success[1:] != success[:-1])
    groups = [order, order[success == 1], order[success == 0], order[np.r_[change, change + 1]]]
    spread = [g[np.linspace(0, len(g) - 1, count // 4).astype(int)] for g in groups if len(g)]
    return np.unique(np.concatenate(spread))


def contradiction(analyst: Analyst, task: Task, numbers: Array, rows: Array) -> str | None:
    """Name the part of the design that gives other results than were saved, if one does."""
    records = rows[:, FIRST_RECORD:].reshape(len(rows), analyst.analyses, -1, analyst.width)[:, 0]
    good = np.flatnonzero(~np.isnan(records[:, 0, Field.SUCCESS]))
    count = _REPLAYS_BY_NUTS if analyst.settings.method == "nuts" else _REPLAYS
    for position in good[_telling(records[good, 0], count)] if len(good) else ():
        trial = task.trial(analyst, int(numbers[position]))
        saved = rows[position, [TRUTH, CHECKSUM]]
        if (~np.isclose(saved, [trial.truth, trial.checksum], 1e-6, 1e-9) & ~np.isnan(saved)).any():
            return "the simulated data"
        for stage, pool, old in zip(task.stages, task.pools, records[position], strict=True):
            if np.isnan(old[Field.SUCCESS]):
                break
            rng = np.random.default_rng(position)
            try:
                posterior = analyst.inference(stage, pool, trial.data(stage)).posterior(0, rng)
            except RuntimeError:
                continue
            new = analyst.record(stage, posterior, rng)
            # By the interval, since a heavy tail can leave the mean and the sd unsettled.
            ends = [Field.LOWER, Field.UPPER]
            width = max(np.ptp(new[ends]), np.ptp(old[ends]))
            shift = min(abs(new - old)[Field.ESTIMATE], abs(new - old)[ends].min())
            if (
                shift > _LARGEST_SHIFT * width / 4
                or abs(new - old)[len(Field) :].max() > _LARGEST_A0_SHIFT
            ):
                return "the simulated data or the model"
            for field, function in enumerate(analyst.rule.functions(stage)):
                if function is not None and new[field] != old[field]:
                    draws = analyst.draws_of(posterior, analyst.settings.draws, rng)
                    dataset = posterior.points.stage.layout.dataset(draws)
                    if bool(old[field]) not in rough_decisions(function, dataset, _PARTS):
                        return f"the decisions of {Field(field).name.lower()}"
    return None
