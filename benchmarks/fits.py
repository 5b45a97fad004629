"""The time that `fit_normalizer` takes, beside an ordinary fit and beside other ways to get C."""

import json
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_npp as npp
from benchmarks.timing import QUIET, beside_one_fit, timed
from pymc_npp.model.reading.history import read_history
from tests import cases, patient_cases, study_cases

PATIENT_MODELS = {
    "Emax curve": patient_cases.emax,
    "10 centred beta effects": patient_cases.beta_sites,
    "10 centred gamma effects": patient_cases.gamma_sites,
    "40 logistic sites": patient_cases.logistic_sites,
    "150 random intercepts": patient_cases.random_intercepts,
    "1,000 random intercepts": lambda: patient_cases.random_intercepts(1000),
    "100 intercepts and slopes": patient_cases.random_slopes,
    "150 coefficients": lambda: cases.wide_regression(150, 1000),
    "Repeated measures": patient_cases.repeated_measures,
    "The same with dropout": lambda: patient_cases.repeated_measures(dropout=True),
    "11 transplant studies": patient_cases.many_binomials,
    "30 binomial studies": lambda: patient_cases.many_binomials(30),
    "30 regression studies": lambda: cases.studies(30, drift=0.0),
    "30 that disagree": lambda: cases.studies(30),
    "The same, with more covariates": lambda: cases.studies(30, width=9),
    "30 logistic studies": study_cases.logistic,
    "The same, far apart, with wide priors": lambda: study_cases.logistic(drift=0.25, prior_sd=5),
    "30 logistic studies with few events": lambda: study_cases.logistic(drift=0.15, shift=-1.5),
    "30 Poisson regressions, wide priors": study_cases.counts,
    "30 survival curves": study_cases.hazards,
    "30 studies of different arms": lambda: study_cases.arms(treatments=9),
}
WITH_SHARED_DATA = {"ACTG logistic": cases.actg, "Cure rate": patient_cases.cure_rate}


def _measure(name: str, case: cases.Case) -> dict[str, Any]:
    fits, cores = [], []

    def fit(seed: int) -> None:
        options, start = {"random_seed": seed, "progressbar": False}, time.process_time()
        seconds, found = timed(lambda: npp.fit_normalizer(case.model, case.historical, **options))
        fits.append(found)
        cores.append((time.process_time() - start) / seconds)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", npp.AccuracyWarning)
        own, baseline = beside_one_fit(fit, case.model)
    truth = case.truth()
    errors = np.abs([each.log_c(case.grid) - truth for each in fits])
    stderrs = np.array([each.stderr(case.grid) for each in fits])
    return {
        "Model": name,
        "Parameters": len(read_history(case.model, case.historical).power_prior().space.start),
        "Largest error": f"{errors.max():.2g}",
        "Covered": f"{np.mean(errors <= 2 * stderrs + 1e-9):.0%}",
        "Warnings": sum(len(each.problems) for each in fits),
        "Seconds": f"{own:.1f}",
        "Cores": f"{np.median(cores):.1f}",
        "Fits": f"{own / baseline:.1f}",
    }


def patients() -> pd.DataFrame:
    models = (WITH_SHARED_DATA if cases.SHARED.is_dir() else {}) | PATIENT_MODELS
    return pd.DataFrame(_measure(name, make()) for name, make in models.items())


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


def other_ways() -> pd.DataFrame:
    if not cases.SHARED.is_dir():
        raise SystemExit("This section needs the ACTG data in ../shared.")
    model = cases.actg().model
    own, fit = beside_one_fit(
        lambda seed: npp.fit_normalizer(model, "old", random_seed=seed, progressbar=False), model
    )
    times = {"`fit_normalizer`": own, "One nutpie fit": fit}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", npp.AccuracyWarning)
        times['`method="unpp"`'], _ = timed(
            lambda: npp.fit_normalizer(model, "old", method="unpp", **QUIET)
        )
    if grid := _grid_in_r():
        times["Grid of 21: Stan and bridge sampling"] = grid["compile"] + grid["run"]
    return pd.DataFrame(
        {"ACTG": name, "Seconds": f"{seconds:.1f}", "Times the default": f"{seconds / own:.3g}"}
        for name, seconds in times.items()
    )
