"""Times and memory, each beside a baseline from the same run. Run nothing else meanwhile."""

import json
import multiprocessing
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from scipy import special

import pymc_npp as npp
from pymc_npp.reading.families import history_target
from pymc_npp.reading.history import read_history
from tests import cases

QUIET: dict[str, Any] = {"random_seed": 1, "progressbar": False}


def _timed(action: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def _median(action: Callable[[int], Any], repeats: int = 3) -> float:
    return float(np.median([_timed(lambda seed=seed: action(seed))[0] for seed in range(repeats)]))


def _fit_time(case: cases.Case, historical: Any = None) -> float:
    return _median(
        lambda seed: npp.fit_normalizer(
            case.model, historical or case.historical, random_seed=seed, progressbar=False
        )
    )


def _sample(compiled: Any, seed: int = 1) -> Any:
    return nutpie.sample(compiled, chains=4, seed=seed, progress_bar=False)


def _grid_in_r() -> dict[str, Any] | None:
    needs = "library(rstan); library(bridgesampling); library(jsonlite)"
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", needs], capture_output=True).returncode
    ):
        return None
    x, y = cases.actg_data()["old"]
    with tempfile.TemporaryDirectory() as folder:
        data, result = Path(folder, "data.json"), Path(folder, "result.json")
        data.write_text(
            json.dumps({"n": len(y), "k": x.shape[1], "x": x.tolist(), "y": y.tolist()})
        )
        subprocess.run(
            ["Rscript", Path(__file__).with_name("grid.R"), data, result],
            check=True,
            capture_output=True,
        )
        grid = json.loads(result.read_text())
    # The baseline counts only if it computes the same thing.
    np.testing.assert_allclose(grid["log_c"][-1], cases.reference("actg")["log_c"][-1], atol=0.05)
    return grid


def fit() -> pd.DataFrame:
    if not cases.SHARED.is_dir():
        raise SystemExit("This section needs the ACTG data in ../shared.")
    case = cases.actg()
    compiled = nutpie.compile_pymc_model(case.model)

    def prepare(seed: int) -> None:
        history = read_history(case.model, "old")
        history_target(history, history.power_prior(), np.random.default_rng(seed))

    total, setup = _fit_time(case), _median(prepare)
    times = {
        "`fit_normalizer`": (setup, total - setup),
        "One four-chain nutpie fit": (
            _median(lambda seed: nutpie.compile_pymc_model(case.model)),
            _median(lambda seed: _sample(compiled, seed)),
        ),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", npp.AccuracyWarning)
        paper = _timed(lambda: npp.fit_normalizer(case.model, "old", method="unpp", **QUIET))[0]
    times['`method="unpp"`'] = (setup, paper - setup)
    if grid := _grid_in_r():
        times["Grid of 21: Stan and bridge sampling"] = (grid["compile"], grid["run"])
    return pd.DataFrame(
        {
            "ACTG": name,
            "Compiling, s": f"{compiling:.1f}",
            "Running, s": f"{running:.1f}",
            "Times the default, in all": f"{(compiling + running) / total:.3g}",
            "Running only": f"{running / (total - setup):.3g}",
        }
        for name, (compiling, running) in times.items()
    )


def _gradient_time(model: pm.Model) -> float:
    compiled = nutpie.compile_pymc_model(model)
    x = np.full(compiled.n_dim, -0.3)
    function = compiled.logp_func.vm.jit_fn
    data = [variable.get_value() for variable in compiled.logp_func.get_shared()]
    return (
        min(_timed(lambda: [function(x, *data) for _ in range(2000)])[0] for _ in range(15)) / 2000
    )


def _refits(data: dict[str, Any]) -> None:
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=5)
        old = pm.Bernoulli.dist(logit_p=data["old"][0] @ beta)
        npp.power_likelihood("old", old, observed=data["old"][1], a0=pm.Data("a0", 1.0))
        pm.Bernoulli("new", logit_p=data["new"][0] @ beta, observed=data["new"][1])
    compiled = nutpie.compile_pymc_model(model)
    for a0 in np.linspace(0, 1, 21):
        _sample(compiled.with_data(a0=a0))


def _stent_by_nutpie(normalizer: npp.Normalizer, trials: int = 200) -> float:
    """Seconds for each trial, with the model compiled once and as many draws as ours."""
    with pm.Model() as model:
        control, test = pm.Beta("control", 1, 1), pm.Beta("test", 1, 1)
        pm.Deterministic("difference", test - control)
        pm.Binomial("history", [535, 304], control, observed=[44, 33])
        pm.Binomial(
            "events", [250, 750], pm.math.stack([control, test]), observed=pm.Data("y", [23, 69])
        )
    sources = npp.rows_by("history", list(cases.STENT_SOURCES), current=[])
    compiled = nutpie.compile_pymc_model(npp.borrow(model, sources, normalizer=normalizer))
    outcomes = np.random.default_rng(1).binomial([250, 750], 0.092, (trials, 2))
    return (
        _timed(
            lambda: [
                cases.stent_succeeds(_sample(compiled.with_data(y=y)).posterior) for y in outcomes
            ]
        )[0]
        / trials
    )


def use() -> pd.DataFrame:
    vaccine, rows = cases.vaccine(), []
    rows.append(
        (
            "Fitting four vaccine sources, s",
            _fit_time(vaccine),
            "one source",
            _fit_time(vaccine, "y_a"),
        )
    )
    if cases.SHARED.is_dir():
        model = cases.actg().model
        random, fixed = (npp.borrow(model, "old", a0=a0, **QUIET) for a0 in (None, 0.5))
        rows.append(
            (
                "ACTG gradient, µs",
                1e6 * _gradient_time(random),
                "a0 fixed",
                1e6 * _gradient_time(fixed),
            )
        )
        curve = _median(
            lambda seed: npp.sensitivity(
                random, "beta[treatment]", random_seed=seed, progressbar=False
            )
        )
        refits = _timed(lambda: _refits(cases.actg_data()))[0]
        rows.append(("ACTG sensitivity curve, s", curve, "21 refits, compiled once", refits))
    normalizer = npp.fit_normalizer(cases.stent(), cases.STENT_SOURCES, **QUIET)
    stent = npp.borrow(cases.stent(), cases.STENT_SOURCES, normalizer=normalizer)
    power = {"power": cases.STENT_SCENARIOS["power"]}
    simulated = _timed(
        lambda: npp.operating_characteristics(
            stent, power, success=cases.stent_succeeds, trials=10_000, **QUIET
        )
    )[0]
    rows.append(
        (
            "One of 10,000 stent trials, ms",
            simulated / 10,
            "nutpie, compiled once",
            1e3 * _stent_by_nutpie(normalizer),
        )
    )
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


def _peak_megabytes() -> float:
    """Read from Linux's /proc, since a child's `ru_maxrss` starts at its parent's."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if "VmHWM" in line), np.nan)


def _fit_rows(count: int) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(count), rng.normal(size=(count, 4))])
    y = rng.random(count) < special.expit(x @ [-1, 0.5, 0.3, -0.4, 0])
    model = cases.logistic_model({"old": (x, y)}, list("abcde"))
    return _timed(lambda: npp.fit_normalizer(model, "old", **QUIET))[0], _peak_megabytes()


def _simulate(trials: int) -> tuple[float, float]:
    model = npp.borrow(cases.binomial().model, "pilot", a0=0.5)
    seconds, _ = _timed(
        lambda: npp.operating_characteristics(
            model,
            {"": {"p": 0.1}},
            success=lambda draws: draws["p"].mean() < 0.13,
            trials=trials,
            **QUIET,
        )
    )
    return seconds, _peak_megabytes()


def rows() -> pd.DataFrame:
    """Each size runs in a new process, so that its peak memory is its own."""
    table = []
    for label, task, sizes in (
        ("Logistic regression, {:,} rows", _fit_rows, (2000, 20_000, 200_000)),
        ("{:,} simulated trials", _simulate, (5000, 50_000)),
    ):
        before = None
        for size in sizes:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, peak = pool.submit(task, size).result()
            growth = f"{seconds / before:.1f}" if before else ""
            table.append(
                {
                    "Task": label.format(size),
                    "Seconds": f"{seconds:.1f}",
                    "Times the row above": growth,
                    "Peak MB": f"{peak:.0f}",
                }
            )
            before = seconds
    return pd.DataFrame(table)
