"""Simulated patient-level trials, beside refitting each one, and on Dask workers."""

import time
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_npp as npp
from benchmarks.timing import QUIET, sample, timed
from tests import trial_cases
from tests.trial_cases import TrialCase

TRIALS, REFITS = 10_000, 3
DESIGNS = {
    "Logistic, fixed covariates": lambda: trial_cases.logistic(new_covariates=False),
    "Logistic, new covariates": trial_cases.logistic,
    "Negative binomial with exposure": trial_cases.negative_binomial,
    "Censored Weibull": trial_cases.weibull,
    "Piecewise exponential, 10 parameters": trial_cases.piecewise_exponential,
}


def borrowing(case: TrialCase) -> pm.Model:
    roles = {"new": "current"} if case.model.potentials else None
    return npp.borrow(case.model, "old", potentials=roles, **QUIET)


def succeeds(posterior: Any) -> bool:
    return np.mean(posterior["effect"].to_numpy() > 0) >= 0.975


def run(case: TrialCase, model: pm.Model, trials: int, **changes: Any) -> tuple[float, Any]:
    options = case.options | QUIET | changes
    return timed(
        lambda: npp.operating_characteristics(model, {"": case.truth}, trials=trials, **options)
    )


def _measure(name: str, case: TrialCase, trials: int) -> dict[str, Any]:
    model, rng = borrowing(case), np.random.default_rng(1)
    compiled = nutpie.compile_pymc_model(model)

    def refit_one() -> bool:
        drawn = case.simulate(case.truth, rng)
        data = {name: value.astype(model[name].dtype) for name, value in drawn.items()}
        return succeeds(sample(compiled.with_data(**data)).posterior)

    def refits() -> list[float]:
        return [timed(refit_one)[0] for _ in range(REFITS)]

    # Refits come before, between and after, since a shared machine's speed drifts.
    times = refits()
    stated, result = run(case, model, trials)
    times += refits()
    function, _ = run(case, model, trials, claim=None, threshold=None, success=succeeds)
    refit = np.median(times + refits())
    return {
        "Trial": name,
        "ms a trial": f"{1e3 * stated / trials:.1f}",
        "Refit, ms": f"{1e3 * refit:.0f}",
        "Times faster": f"{refit * trials / stated:.0f}",
        "With a `success` function": f"{refit * trials / function:.0f}",
        "By low rank": f"{result.table['by_low_rank'].item():.0%}",
    }


def speed() -> pd.DataFrame:
    rows = [_measure(name, make(), TRIALS) for name, make in DESIGNS.items()]
    rows.append(_measure("Repeated measures, 300 trials", trial_cases.repeated_measures(), 300))
    return pd.DataFrame(rows)


def workers(trials: int = 30_000) -> pd.DataFrame:
    from dask.distributed import Client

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
