"""Time and memory as a task grows tenfold."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_npp as npp
from benchmarks import trials
from benchmarks.timing import QUIET, in_new_process, timed
from tests import cases, patient_cases, trial_cases


def _registry(count: int) -> pm.Model:
    """A logistic history of so many rows, and a trial of 400."""
    rng, studies = np.random.default_rng(0), {}
    for name, rows in (("old", count), ("new", 400)):
        x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 4))])
        studies[name] = x, rng.random(rows) < special.expit(x @ [-1, 0.5, 0.3, -0.4, 0])
    return cases.logistic_model(studies, list("abcde"))


def _fit_rows(count: int) -> float:
    return timed(partial(npp.fit_normalizer, _registry(count), "old", **QUIET))[0]


def _report_rows(count: int) -> float:
    model = npp.borrow(_registry(count), "old", **QUIET)
    return timed(lambda: npp.report(model, "beta[b]", claim="> 0", **QUIET))[0]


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
        ("C of a logistic regression, {:,} rows", _fit_rows, (2000, 20_000, 200_000)),
        ("A report on {:,} rows", _report_rows, (20_000, 200_000)),
        ("C of {:,} random intercepts", _fit_intercepts, (100, 1000)),
        ("{:,} logistic trials", _simulate, (1000, 10_000, 100_000)),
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
