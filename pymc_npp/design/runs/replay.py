"""Run some saved trials again, to see a change in the design that its identity cannot show.

A later release may analyse a trial with other random numbers, so only differences far beyond
Monte Carlo error count.
"""

import numpy as np
from scipy import stats

from pymc_npp.common import Array
from pymc_npp.design.plan.rules import Decide, as_bool
from pymc_npp.design.posterior.analyst import Precision
from pymc_npp.design.posterior.importance import Posterior
from pymc_npp.design.posterior.judging import draws_of
from pymc_npp.design.posterior.records import CHECKSUM, FIRST_RECORD, TRUTH, Field
from pymc_npp.design.runs.tasks import Task, Workload

_REPLAYS, _REPLAYS_BY_NUTS = 48, 8
# A saved decision is contradicted only if none of this many small sets of draws gives it.
_TRIES, _SHARE_OF_DRAWS = 24, 12
# In sds for the estimate: for one trial, ten errors of a poor NUTS run, and on average, one.
_LARGEST_SHIFT, _LARGEST_MEAN_SHIFT = 0.35, 0.05
_LARGEST_A0_SHIFT, _LARGEST_MEAN_A0_SHIFT = 0.12, 0.02
_FALSE_ALARMS = 1e-5


def _telling(records: Array, count: int) -> Array:
    """Positions spread over all trials, and over those that lie nearest to the other decision."""
    order = np.argsort(records[:, Field.ESTIMATE], kind="stable")
    success = records[order, Field.SUCCESS]
    change = np.flatnonzero(success[1:] != success[:-1])
    groups = [order, order[success == 1], order[success == 0], order[np.r_[change, change + 1]]]
    spread = [g[np.linspace(0, len(g) - 1, count // 4).astype(int)] for g in groups if len(g)]
    return np.unique(np.concatenate(spread))


def contradiction(
    workload: Workload, task: Task, numbers: Array, rows: Array, draws_alike: bool
) -> str | None:
    """Name the part of the design that gives other results than were saved, if one does.

    Unless the software `draws_alike`, other data are no sign of another design.
    """
    analyst = workload.analyst
    analyses, width = analyst.shape
    records = rows[:, FIRST_RECORD:].reshape(len(rows), analyses, -1, width)
    good = np.flatnonzero(~np.isnan(records[:, 0, 0, Field.SUCCESS]))
    count = _REPLAYS_BY_NUTS if analyst.by_nuts else _REPLAYS
    pairs, fresh = list[tuple[Array, Array]](), list[float]()
    for position in good[_telling(records[good, 0, 0], count)] if len(good) else ():
        trial, rng = task.trial(workload, int(numbers[position])), np.random.default_rng(position)
        saved = rows[position, [TRUTH, CHECKSUM]]
        is_same = np.isclose(saved, [trial.truth, trial.checksum], 1e-6, 1e-9) | np.isnan(saved)
        if draws_alike and not is_same.all():
            return "the simulated data"
        is_repeat = draws_alike or (is_same.all() and not np.isnan(saved[1]))
        for (stage, plan), old in zip(
            task.plans.items(), records[position].swapaxes(0, 1), strict=True
        ):
            if np.isnan(old[0, Field.SUCCESS]):
                break
            try:
                found = analyst.posteriors(stage, plan, trial.data(stage), Precision(), rng)
            except RuntimeError:
                break
            if not is_repeat:
                fresh.append(found[0][0][Field.ESTIMATE])
                break
            pairs += zip(old, (record for record, _ in found), strict=False)
            for field, function in enumerate(analyst.rule.functions(stage)):
                if function is None or found[0][0][field] == old[0, field]:
                    continue
                if bool(old[0, field]) not in _rough(workload, function, found[0][1], rng):
                    return f"the decisions of {Field(field).name.lower()}"
    saved = records[good, 0, 0, Field.ESTIMATE]
    is_other = fresh and stats.ks_2samp(fresh, saved).pvalue < _FALSE_ALARMS
    return "the simulated data or the model" if is_other or _have_moved(pairs) else None


def _rough(
    workload: Workload, function: Decide, posterior: Posterior, rng: np.random.Generator
) -> set[bool]:
    draws = workload.analyst.draws
    whole = draws_of(posterior, draws, rng)
    picks = rng.integers(draws, size=(_TRIES, draws // _SHARE_OF_DRAWS))
    return {as_bool(function(whole.isel(draw=picked))) for picked in picks}


def _have_moved(pairs: list[tuple[Array, Array]]) -> bool:
    if not pairs:
        return False
    old, new = np.array(pairs).swapaxes(0, 1)
    # By the interval, since a heavy tail can leave the mean and the sd unsettled.
    ends = [Field.LOWER, Field.UPPER]
    sd = np.maximum(np.ptp(new[:, ends], axis=1), np.ptp(old[:, ends], axis=1)) / 4 + 1e-300
    shifts = (new - old)[:, [Field.ESTIMATE, *ends]] / sd[:, None]
    a0 = (new - old)[:, len(Field) :]
    if (abs(shifts).min(axis=1) > _LARGEST_SHIFT).any() or (abs(a0) > _LARGEST_A0_SHIFT).any():
        return True
    # A small change in the model moves every trial the same way.
    columns = np.column_stack([shifts[:, 0], (shifts[:, 2] - shifts[:, 1]) / 4, a0])
    limits = np.r_[[_LARGEST_MEAN_SHIFT] * 2, [_LARGEST_MEAN_A0_SHIFT] * a0.shape[1]]
    errors = columns.std(axis=0) / np.sqrt(len(columns))
    return len(columns) >= 8 and bool((abs(columns.mean(axis=0)) > limits + 4 * errors).any())
