"""What the cross-check finds on the benchmarks' models, what it costs, and its false alarms."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pymc_npp as npp
from benchmarks import fits, trials
from benchmarks.timing import QUIET, beside_one_fit
from pymc_npp.analysis.checked import AnalysisCheck
from pymc_npp.analysis.study import studying
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS
from pymc_npp.model.reading.power_model import read_borrowing
from tests import cases, trial_cases

NORMALIZERS, RUNS_OF_EACH = 2, 50


def _borrowing(case: Any, **options: Any) -> Any:
    if isinstance(case, trial_cases.TrialCase):
        roles = {"new": "current"} if case.model.potentials else None
        return npp.borrow(case.model, "old", potentials=roles, **QUIET | options)
    return npp.borrow(case.model, case.historical, **QUIET | options)


def _counted(table: pd.DataFrame) -> dict[str, int]:
    counts = table["verdict"].value_counts()
    return {v.capitalize(): counts.get(v, 0) for v in ("pass", "inconclusive", "fail")}


def checked(name: str, make: Callable[[], Any]) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        found = npp.cross_check(_borrowing(make()), **QUIET)
    slopes = found.table.filter(regex="^slope.* = 1$", axis=0)["detectable"]
    return {"Model": name} | {
        **_counted(found.table),
        "Detectable tilt": f"{slopes.max():.2f}".replace("nan", ""),
    }


def on_every_model() -> pd.DataFrame:
    models = {"The paper's binomial": cases.binomial, "Four vaccine trials": cases.vaccine}
    models |= (fits.WITH_SHARED_DATA if cases.SHARED.is_dir() else {}) | fits.PATIENT_MODELS
    # A planned trial has no outcomes to analyse. `on_every_design` checks its simulated trials.
    designs = {name: make for name, make in trials.DESIGNS.items() if "Planned" not in name}
    models |= {f"Design: {name}": make for name, make in designs.items()}
    return pd.DataFrame(checked(name, make) for name, make in models.items())


def on_every_design() -> pd.DataFrame:
    rows = []
    for name, make in trials.DESIGNS.items():
        with warnings.catch_warnings(action="ignore"):
            found = trials.run(case := make(), trials.borrowing(case), 200, cross_check=True)[1]
        rows.append({"Design": name} | _counted(found.cross_check.table))
    return pd.DataFrame(rows)


def cost() -> pd.DataFrame:
    rows = []
    for name, make in [
        ("The paper's binomial", cases.binomial),
        ("Weibull regression", trial_cases.weibull),
    ]:
        model = _borrowing(make())
        npp.cross_check(model, **QUIET)  # so that PyTensor's cache is warm for both
        own, fit = beside_one_fit(
            lambda seed, model=model: npp.cross_check(model, **QUIET), model, 1
        )
        rows.append({"Model": name, "Seconds": f"{own:.0f}", "Fits": f"{own / fit:.1f}"})
    return pd.DataFrame(rows)


def _verdicts(make: Callable[[], Any], seed: int) -> list[set[str]]:
    """Many checks of one fit, which share their compiled models and nothing else."""
    borrowing = read_borrowing(_borrowing(make(), random_seed=seed))
    check, found = AnalysisCheck(borrowing), []
    for run in seed * RUNS_OF_EACH + np.arange(RUNS_OF_EACH):
        with studying(borrowing, "", DEFAULT_MAX_DRAWS, int(run), False, check.graphs) as study:
            found.append(set(check.table(study, None)["verdict"]))
    return found


def false_alarms() -> pd.DataFrame:
    rows = []
    for name, make in {
        "The paper's binomial": cases.binomial,
        "Four vaccine trials": cases.vaccine,
        "Logistic regression, 80 rows": lambda: trial_cases.logistic(80, beta=(-0.5, 0.5, 0.3)),
    }.items():
        found = [each for seed in range(NORMALIZERS) for each in _verdicts(make, seed)]
        failed, unsure = (sum(v in each for each in found) for v in ("fail", "inconclusive"))
        rows.append({"Model": name, "Runs": len(found), "Failed": failed, "Inconclusive": unsure})
    return pd.DataFrame(rows)
