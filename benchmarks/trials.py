"""Simulated patient-level trials, beside refitting each one, and on Dask workers."""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_npp as npp
from benchmarks import protocols
from benchmarks.timing import QUIET, in_new_process, processor_time, sample, timed
from pymc_npp.discounts import by_conflict, empirical_bayes, robust
from tests import trial_cases
from tests.trial_cases import TrialCase

TRIALS, REFITS = 2000, 3
DESIGNS: dict[str, Callable[[], TrialCase]] = {
    "Logistic, 5 coefficients, fixed covariates": lambda: trial_cases.logistic(300, False),
    "Logistic, 5 coefficients, new covariates": trial_cases.logistic,
    "Negative binomial, 3 coefficients": trial_cases.negative_binomial,
    "Censored Weibull, 4 coefficients": trial_cases.weibull,
    "Piecewise exponential, 10 parameters": trial_cases.piecewise_exponential,
    "Logistic, 20 coefficients": lambda: trial_cases.logistic(400, count=20),
    "Negative binomial, 20 coefficients": lambda: trial_cases.negative_binomial(400, 20),
    "Censored Weibull, 20 coefficients": lambda: trial_cases.weibull(400, 20),
    "Repeated measures": trial_cases.repeated_measures,
    "The same with dropout": lambda: trial_cases.repeated_measures(dropout=True),
    "15 sites": trial_cases.site_effects,
    "40 sites": lambda: trial_cases.site_effects(40),
    "Basket of five cohorts": trial_cases.basket,
    "Planned logistic, 3 coefficients": protocols.logistic,
    "Planned Weibull, three looks by events": protocols.weibull,
}
WITH_A_FUNCTION = (
    "Logistic, 5 coefficients, new covariates",
    "Logistic, 20 coefficients",
    "Repeated measures",
)


def borrowing(case: TrialCase) -> pm.Model:
    roles = {"new": "current"} if case.model.potentials else None
    # C is not what is timed here, so a rough one will do.
    with warnings.catch_warnings(action="ignore", category=npp.AccuracyWarning):
        return npp.borrow(case.model, "old", potentials=roles, tolerance=0.03, **QUIET)


def succeeds(posterior: Any) -> bool:
    return np.mean(posterior["effect"].to_numpy() > 0) >= 0.975


def run(
    case: TrialCase, model: pm.Model, trials: int, clock: Any = timed, **changes: Any
) -> tuple[float, Any]:
    options = case.options | QUIET | changes
    return clock(
        lambda: npp.operating_characteristics(model, {"": case.truth}, trials=trials, **options)
    )


def refitter(case: TrialCase, model: pm.Model) -> Callable[[], bool]:
    """It draws one trial, and decides it by nutpie. The model is compiled beforehand."""
    compiled, rng = nutpie.compile_pymc_model(model), np.random.default_rng(1)

    def refit_one() -> bool:
        drawn = case.simulate(case.truth, rng)
        drawn = drawn[-1] if isinstance(drawn, list) else drawn
        # Outcomes with gaps are no pm.Data, so their refit is on the model's own.
        data = {k: value.astype(model[k].dtype) for k, value in drawn.items() if k != "new"}
        return succeeds(sample(compiled.with_data(**data) if data else compiled).posterior)

    return refit_one


def _measure(name: str, in_full: bool = True) -> dict[str, Any]:
    case = DESIGNS[name]()
    refit_one = refitter(case, model := borrowing(case))
    # Refits come before and after, since a shared machine's speed drifts.
    times = [processor_time(refit_one)[0]]
    stated, result = run(case, model, TRIALS, processor_time)
    refit = np.median(times + [processor_time(refit_one)[0] for _ in range(REFITS - 1)])
    refit *= result.trials["analysis"].mean() if "analysis" in result.trials else 1
    row = {
        "Trial": name,
        "ms a trial": f"{1e3 * stated / TRIALS:.1f}",
        "Refit, ms": f"{1e3 * refit:.0f}",
        "Times faster": f"{refit * TRIALS / stated:.0f}",
        "By NUTS": f"{result.table['by_nuts'].item():.1%}",
    }
    if name in WITH_A_FUNCTION and in_full:
        rule = {"claim": None, "threshold": None, "success": succeeds}
        function = run(case, model, TRIALS // 4, processor_time, **rule)[0]
        rule_alone = run(case, model, TRIALS // 4, processor_time)[0]
        row["Cost of a `success` function"] = f"{function / rule_alone:.1f}"
    if isinstance(case, protocols.PlannedCase) and in_full:
        planned, scenario, options = case.from_formula()
        formula = processor_time(
            lambda: npp.operating_characteristics(planned, scenario, trials=TRIALS, **options)
        )[0]
        row["Cost of `from_formula`"] = f"{formula / stated:.1f}"
    return row


def speed() -> pd.DataFrame:
    """A processor with AVX-512 gets a second column, for one without."""
    table = pd.DataFrame(map(_measure, DESIGNS))
    found = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    if wide := [name for name in found if "AVX512" in name or name == "X86_V4"]:
        with mock.patch.dict(os.environ, NPY_DISABLE_CPU_FEATURES=" ".join(wide)):
            without = [in_new_process(partial(_measure, in_full=False), k)[0] for k in DESIGNS]
        table.insert(4, "Without AVX-512", [row["Times faster"] for row in without])
    return table


def discounts(trials: int = TRIALS) -> pd.DataFrame:
    case = trial_cases.logistic()
    model = borrowing(case)
    run(case, model, 100)  # the first call in a process is slower
    sceptical, trusting = pm.Beta.dist(1, 3), pm.Beta.dist(3, 1)
    others = {
        "Nothing": [],
        "Beta(1, 3), Beta(3, 1), 0.3 and 0.5": [sceptical, trusting, 0.3, 0.5],
        "0, 1, `robust(0.5)` and Beta(1, 3)": [0, 1, robust(0.5), sceptical],
        "0, 1, `robust(0.5)` and `empirical_bayes()`": [0, 1, robust(0.5), empirical_bayes()],
        "0, 1, `robust(0.5)` and test-then-pool": [
            0,
            1,
            robust(0.5),
            by_conflict(lambda p: p > 0.1),
        ],
    }
    times = [
        run(case, model, trials, processor_time, compare=dict(enumerate(each)))[0]
        for each in others.values()
    ]
    return pd.DataFrame(
        {
            "Compared with a uniform a0": name,
            "ms a trial": f"{1e3 * seconds / trials:.1f}",
            "Times one discount": f"{seconds / times[0]:.1f}",
        }
        for name, seconds in zip(others, times, strict=True)
    )


def search() -> pd.DataFrame:
    """`find_design` at one size and default settings, which analyses 40,000 trials."""

    def build(size: int) -> pm.Model:
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("effect", 0, 10), 1, observed=pm.Data("new", np.zeros(size)))
        return model

    compiled, rows = nutpie.compile_pymc_model(build(120)), []
    refit = np.median([processor_time(lambda: sample(compiled))[0] for _ in range(REFITS)])
    goal = {"null": {"effect": 0}, "alternative": {"effect": 0.3}, "alpha": 0.025, "power": 0.8}
    for count in (2, 3):
        looks = [npp.rows("y", np.arange(120) * count // 120 == k) for k in range(count - 1)]
        rule = {"quantity": "effect", "claim": "> 0", "looks": looks, **QUIET}
        seconds = processor_time(partial(npp.find_design, build, [120], **goal, **rule))[0]
        rows.append([count, f"{seconds:.0f}", f"{seconds / refit:.0f}"])
    return pd.DataFrame(rows, columns=["Analyses", "Seconds", "In refits of one trial"])


def workers(trials: int = 10_000) -> pd.DataFrame:
    import dask
    from dask.distributed import Client

    # As docs/reference.md advises.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    case = trial_cases.weibull()
    model = borrowing(case)
    alone, expected = run(case, model, trials)
    start = time.perf_counter()
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        client.run(lambda: npp.__version__)
        setup = time.perf_counter() - start
        shared, found = run(case, model, trials, executor=client.get_executor())
    pd.testing.assert_frame_equal(found.table, expected.table)
    # A run's time is a fixed part, which the caller does alone, plus so much for each trial.
    each = (alone - run(case, model, trials // 10)[0]) / (0.9 * trials)
    fixed = alone - each * trials
    in_workers = (shared - fixed) * 2
    rows = {
        "One process, s": f"{alone:.0f}",
        "Two workers, s": f"{shared:.0f}",
        "Times faster": f"{alone / shared:.2f}",
        "Planning, in the caller, s": f"{fixed:.1f}",
        "Starting a worker, s": f"{setup:.1f}",
    }
    for many in (trials, 1_000_000):
        projected = fixed + setup + in_workers * many / trials / 100
        rows[f"Times faster on 100 workers, projected for {many:,} trials"] = (
            f"{(fixed + each * many) / projected:.0f}"
        )
    return pd.DataFrame(rows.items(), columns=[f"{trials:,} Weibull trials", "Figure"])
