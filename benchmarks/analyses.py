"""The time that a report, a curve and a search take, each beside a baseline."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_npp as npp
from benchmarks.timing import QUIET, beside_one_fit, median_time, sample, timed
from tests import cases, patient_cases, study_cases

ROOT = Path(__file__).resolve().parents[1]
Row = tuple[str, float, str, float]


def _table(rows: list[Row]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Task": task,
            "Time": f"{own:.3g}",
            "Baseline": baseline,
            "Its time": f"{other:.3g}",
            "Ratio": f"{own / other:.2g}",
        }
        for task, own, baseline, other in rows
    )


def _gradient_time(model: pm.Model) -> float:
    compiled = nutpie.compile_pymc_model(model)
    x = np.full(compiled.n_dim, -0.3)
    function = compiled.logp_func.vm.jit_fn
    data = [variable.get_value() for variable in compiled.logp_func.get_shared()]
    return (
        min(timed(lambda: [function(x, *data) for _ in range(2000)])[0] for _ in range(15)) / 2000
    )


def _refits(data: dict[str, Any]) -> None:
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=5)
        old = pm.Bernoulli.dist(logit_p=data["old"][0] @ beta)
        npp.power_likelihood("old", old, observed=data["old"][1], a0=pm.Data("a0", 1.0))
        pm.Bernoulli("new", logit_p=data["new"][0] @ beta, observed=data["new"][1])
    compiled = nutpie.compile_pymc_model(model)
    for a0 in np.linspace(0, 1, 21):
        sample(compiled.with_data(a0=a0))


def _report(task: str, model: pm.Model, sources: Any, quantity: str, claim: str) -> Row:
    roles = {"new": "current"} if model.potentials else None
    borrowing = npp.borrow(model, sources, potentials=roles, **QUIET)
    own, fit = beside_one_fit(
        lambda seed: npp.report(
            borrowing, quantity, claim=claim, random_seed=seed, progressbar=False
        ),
        borrowing,
    )
    return task, own, "one fit of that model", fit


def _first_example_model() -> tuple[pm.Model, dict[str, str]]:
    vaccine = cases.vaccine()
    with vaccine.model as model:
        test = pm.Beta("test", 1, 1)
        pm.Deterministic("difference", test - model["p"])
        pm.Binomial("test arm", n=558, p=test, observed=415)
    return model, vaccine.historical


def _from_cold(*arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        environment = os.environ | caches | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
        options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
        return timed(lambda: subprocess.run([sys.executable, *arguments], **options))[0]


def reports() -> pd.DataFrame:
    many = patient_cases.many_binomials(20)
    wide = cases.studies(21, width=9, drift=0.1)
    wide.historical.pop("study20")  # the current study
    plain_fit = "from tests import cases; import pymc; pymc.sample(model=cases.vaccine().model)"
    rows = [
        _report(
            "`report` of the first example, s", *_first_example_model(), "difference", "> -0.03"
        ),
        _report("`report` with 20 sources, s", many.model, many.historical, "p", "< 0.25"),
        _report("The same for 20 regressions, s", wide.model, wide.historical, "s2", "< 2"),
        _report(
            "The same for 14 vague hazards, s",
            study_cases.vague_hazards()[0],
            "old",
            "effect",
            "< 0",
        ),
        (
            "The first example from a cold cache, s",
            _from_cold(str(ROOT / "examples" / "vaccine.py")),
            "a script that pools, with `pm.sample`",
            _from_cold("-c", plain_fit),
        ),
    ]
    if cases.SHARED.is_dir():
        model = cases.actg().model
        random, fixed = (npp.borrow(model, "old", a0=a0, **QUIET) for a0 in (None, 0.5))
        gradients = [1e6 * _gradient_time(each) for each in (random, fixed)]
        rows.append(("ACTG gradient, µs", gradients[0], "a0 fixed", gradients[1]))
        curve = median_time(
            lambda seed: npp.sensitivity(
                random, "beta[treatment]", random_seed=seed, progressbar=False
            )
        )
        refits = timed(lambda: _refits(cases.actg_data()))[0]
        rows.append(("ACTG sensitivity curve, s", curve, "21 refits, compiled once", refits))
    return _table(rows)


def designs() -> pd.DataFrame:
    normalizer = npp.fit_normalizer(cases.stent(), cases.STENT_SOURCES, **QUIET)
    rule = {"quantity": "difference", "claim": "< 0.041", "threshold": 0.95, **QUIET}
    alternative, null = cases.STENT_SCENARIOS.values()

    def build(treated: int) -> pm.Model:
        return npp.borrow(cases.stent(treated=treated), cases.STENT_SOURCES, normalizer=normalizer)

    def run(treated: int, scenarios: Any = cases.STENT_SCENARIOS, **options: Any) -> float:
        model = build(treated)
        return timed(lambda: npp.operating_characteristics(model, scenarios, **rule, **options))[0]

    targets = {"null": null, "alternative": alternative, "alpha": 0.05, "power": 0.8}
    search, found = timed(lambda: npp.find_design(build, range(300, 1500, 30), **targets, **rule))
    five = [found.size + 30 * step for step in range(-2, 3)]
    simulated, exact = (
        [run(size, **options) for size in five]
        for options in ({"trials": 10_000}, {"method": "exact"})
    )
    drifts = {p: {"control": p, "test": p + 0.041} for p in np.linspace(0.07, 0.11, 100)}
    others = {"none": 0, "fixed": 0.3, "sceptical": pm.Beta.dist(1, 3)}
    # These two are close, so they take turns, or the machine's drift would decide.
    turns = [[run(five[2], trials=10_000, compare=a0) for a0 in (others, None)] for _ in range(3)]
    compared, alone = np.median(turns, axis=0)
    task = "`find_design` among 40 sizes, s"
    return _table(
        [
            (task, search, "five sizes, 10,000 trials a scenario", sum(simulated)),
            (task, search, "five sizes, exact", sum(exact)),
            (
                "100 drifts, exact, s",
                run(five[2], drifts, method="exact"),
                "two scenarios",
                exact[2],
            ),
            ("`compare` with three other a0, s", compared, "without it", alone),
        ]
    )
