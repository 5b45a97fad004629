"""What a trade-off costs beside one search, and two kinds of trial that can be slow."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import pymc_npp as npp
from benchmarks import protocols
from benchmarks.timing import QUIET, processor_time
from benchmarks.trials import TRIALS, borrowing, refitter, run, succeeds
from pymc_npp.design.curves import Tracer
from pymc_npp.design.sizing import SizeSearch
from tests import trial_cases
from tests.cases import SHARED

RULE = {"quantity": "hazard_ratio", "claim": "< 1"} | QUIET


def _clocked(method: Callable[..., Any], seconds: dict[Any, float]) -> Callable[..., Any]:
    """Add each call's time to that of its object."""

    def timed(self: Any, *arguments: Any) -> Any:
        spent, result = processor_time(partial(method, self, *arguments))
        seconds[self] += spent
        return result

    return timed


def cost(trials: int = TRIALS) -> pd.DataFrame:
    """One call is clocked in its parts. The model's own search is all that `drift=False` runs."""
    arguments = protocols.weibull().arguments | {"treatment": "arm"} | QUIET

    def build(events: int, **options: Any) -> Any:
        plan = npp.planned(protocols.SIZE, allocation=(1, 2), accrual=2, events=events)
        return npp.from_formula(**arguments | {"data": plan} | options)

    with warnings.catch_warnings(action="ignore", category=npp.AccuracyWarning):
        model = build(200, tolerance=0.03)
    null, hoped = (npp.like_history(model, hazard_ratio=ratio) for ratio in (1, 0.7))
    searches: dict[Any, float] = defaultdict(float)
    curves: dict[Any, float] = defaultdict(float)
    with (
        mock.patch.object(SizeSearch, "run", _clocked(SizeSearch.run, searches)),
        mock.patch.object(Tracer, "at_shifts", _clocked(Tracer.at_shifts, curves)),
    ):
        whole, found = processor_time(
            lambda: npp.find_design(
                partial(build, normalizer=npp.normalizer_of(model)),
                range(100, 341, 10),
                null=null,
                alternative=hoped,
                alpha=0.025,
                power=0.8,
                compare={"fixed": 0.5},
                trials=trials,
                **RULE,
            )
        )
    chosen = build(found.size, normalizer=npp.normalizer_of(model))
    options = RULE | {"threshold": found.threshold, "trials": trials}
    single, _ = processor_time(
        lambda: npp.operating_characteristics(chosen, {"": hoped}, **options)
    )
    search, curve = next(iter(searches.values())), list(curves.values())[1]
    rows = [
        ["The model's curve over drift", curve, "one scenario", single],
        ["The table for three discounts", whole, "the model's search alone", search],
    ]
    return _ratios(rows)


def _ratios(rows: list[list[Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {"Task": task, "Seconds": f"{own:.1f}", "Baseline": name, "Ratio": f"{own / other:.1f}"}
        for task, own, name, other in rows
    )


def counts(trials: int = TRIALS) -> pd.DataFrame:
    """A negative binomial regression with 400 rows, 5 parameters and new covariates."""
    case = trial_cases.negative_binomial(400, 4)
    model = borrowing(case)
    refit = refitter(case, model)
    rules = {"Stated": {}, "A function": {"claim": None, "threshold": None, "success": succeeds}}
    refits, seconds = [processor_time(refit)[0]], {}
    for name, rule in rules.items():
        seconds[name] = run(case, model, trials, processor_time, **rule)[0] / trials
        refits.append(processor_time(refit)[0])
    return pd.DataFrame(
        {
            "Rule": name,
            "ms a trial": f"{1e3 * each:.1f}",
            "Refit, ms": f"{1e3 * np.median(refits):.0f}",
            "Times faster": f"{np.median(refits) / each:.0f}",
        }
        for name, each in seconds.items()
    )


def small_a0(trials: int = TRIALS // 2) -> pd.DataFrame:
    """E1684 is the history. A short trial has few events, or none, in the last pieces."""
    if not SHARED.is_dir():
        return pd.DataFrame({"Task": ["This needs E1684, in a folder `shared` beside the clone"]})
    history = pd.read_csv(SHARED / "data" / "E1684.csv").query("failtime > 0")
    formula = "Surv(failtime, failcens) ~ treatment + sex + age + node_bin"
    rows = []
    for events in (200, 120):
        seconds = []
        for a0 in (0.003, 0.5):
            plan = npp.planned(400, accrual=2, events=events)
            options = {"family": "piecewise", "treatment": "treatment", "a0": a0}
            model = npp.from_formula(formula, plan, history, **options)
            scenarios = {"": npp.like_history(model, hazard_ratio=0.7)}
            design = partial(
                npp.operating_characteristics, model, scenarios, threshold=0.975, **RULE
            )
            design(trials=1)  # the first call in a process is slower
            seconds.append(processor_time(partial(design, trials=trials))[0])
        rows.append([f"a0 = 0.003, {events} events", seconds[0], "a0 = 0.5", seconds[1]])
    return _ratios(rows)
