"""Time and memory as a task grows tenfold."""

import numpy as np
import pandas as pd
from scipy import special

import pymc_npp as npp
from benchmarks import trials
from benchmarks.timing import QUIET, in_new_process, timed
from tests import cases, patient_cases, trial_cases


def _fit_rows(count: int) -> float:
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(count), rng.normal(size=(count, 4))])
    y = rng.random(count) < special.expit(x @ [-1, 0.5, 0.3, -0.4, 0])
    model = cases.logistic_model({"old": (x, y)}, list("abcde"))
    return timed(lambda: npp.fit_normalizer(model, "old", **QUIET))[0]


def _fit_intercepts(count: int) -> float:
    model = patient_cases.random_intercepts(count).model
    return timed(lambda: npp.fit_normalizer(model, "old", **QUIET))[0]


def _simulate(count: int, rows: int = 300) -> float:
    case = trial_cases.logistic(rows)
    return trials.run(case, trials.borrowing(case), count)[0]


def _simulate_rows(rows: int) -> float:
    return _simulate(2000, rows)


def growth() -> pd.DataFrame:
    table = []
    for label, task, sizes in (
        ("C of a logistic regression, {:,} rows", _fit_rows, (2000, 20_000)),
        ("C of {:,} random intercepts", _fit_intercepts, (100, 1000)),
        ("{:,} logistic trials", _simulate, (100, 1000, 10_000)),
        ("2,000 logistic trials of {:,} rows", _simulate_rows, (300, 3000)),
    ):
        before = None
        for size in sizes:
            seconds, peak = in_new_process(task, size)
            table.append(
                {
                    "Task": label.format(size),
                    "Seconds": f"{seconds:.1f}",
                    "Times the row above": f"{seconds / before:.1f}" if before else "",
                    "Peak MB": f"{peak:.0f}",
                }
            )
            before = seconds
    return pd.DataFrame(table)
