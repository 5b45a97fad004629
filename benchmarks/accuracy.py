"""Errors against closed forms and reference values."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_npp as npp
from tests import cases

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "accuracy.png"
SEEDS = range(3)


def _errors(case: cases.Case, seed: int, **options: object) -> tuple[np.ndarray, npp.Normalizer]:
    fit = npp.fit_normalizer(
        case.model, case.historical, random_seed=seed, progressbar=False, **options
    )
    return fit.log_c(case.grid) - case.truth(), fit


def _grid_errors(case: cases.Case) -> np.ndarray:
    """Interpolating 21 exact values; with reference values, the even points among them."""
    even = np.linspace(0, 1, 21)[1:]
    knots = case.grid[np.isclose(case.grid[:, None], even).any(axis=1)]
    return np.interp(case.grid, np.r_[0, knots], np.r_[0, case.truth(knots)]) - case.truth()


def methods() -> pd.DataFrame:
    compared = {"The paper's binomial": cases.binomial, "The paper's regression": cases.regression}
    others = {
        "Binomial, no events": lambda: cases.binomial(y0=0),
        "Poisson": cases.poisson,
        "Multinomial": cases.multinomial,
        "Rising C": cases.rising,
        "Poisson regression": cases.poisson_regression,
        "Gamma(0.001, 0.001) precision": cases.precision,
        "25 groups, centred": lambda: cases.two_level(centred=True),
        "25 groups, non-centred": lambda: cases.two_level(centred=False),
        "Centred random walk": cases.random_walk,
        "20 hazards": cases.hazards,
        "50 coefficients": cases.wide_regression,
        "Four vaccine trials": cases.vaccine,
        "3 regression studies": lambda: cases.studies(3),
        "6 regression studies": lambda: cases.studies(6),
    }
    if cases.SHARED.is_dir():
        compared["ACTG logistic"], others["ECOG Weibull"] = cases.actg, cases.ecog
    figure, axes = plt.subplots(
        1, len(compared), figsize=(11, 3.4), sharey=True, layout="constrained"
    )
    panels, rows = dict(zip(compared, axes, strict=True)), []
    for name, make in (compared | others).items():
        case = make()
        runs = [_errors(case, seed) for seed in SEEDS]
        errors = {"Default": max((error for error, _ in runs), key=lambda e: abs(e).max())}
        if name in compared:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", npp.AccuracyWarning)
                errors["Paper's method"] = _errors(case, 0, method="unpp")[0]
            errors["Grid of 21"] = _grid_errors(case)
            for label, error in errors.items():
                panels[name].loglog(case.grid, np.maximum(abs(error), 1e-4), label=label)
            panels[name].set(title=name, xlabel="a0")
        figures = {label: f"{abs(error).max():.2g}" for label, error in errors.items()}
        rows.append(
            {"Model": name, "Warnings": sum(len(fit.problems) for _, fit in runs), **figures}
        )
    axes[0].set_ylabel("absolute error in log C")
    axes[0].legend()
    figure.savefig(PICTURE, dpi=100)
    return pd.DataFrame(rows)[["Model", "Default", "Warnings", "Paper's method", "Grid of 21"]]


def coverage() -> pd.DataFrame:
    rows = []
    models = {
        "The paper's binomial": cases.binomial(),
        "Poisson": cases.poisson(),
        "Rising C": cases.rising(),
        "Multinomial": cases.multinomial(),
        "The paper's regression": cases.regression(),
        "25 groups, centred": cases.two_level(centred=True),
    }
    for name, case in models.items():
        runs = [_errors(case, seed) for seed in range(20)]
        covered = np.mean([abs(error) < 2 * fit.stderr(case.grid) for error, fit in runs])
        worst = max(abs(error).max() for error, _ in runs)
        rows.append({"Model": name, "Covered": f"{covered:.1%}", "Largest error": f"{worst:.2g}"})
    return pd.DataFrame(rows)


def stent() -> pd.DataFrame:
    rows = []
    exact = {
        (1, 0): (0.683, 0.056),
        (1, 0.3): (0.848, 0.032),
        (1, None): (0.870, 0.030),
        (1e-4, 0.3): (0.838, 0.030),
    }
    for (prior, a0), truths in exact.items():
        model = npp.borrow(
            cases.stent(prior), cases.STENT_SOURCES, a0=a0, random_seed=1, progressbar=False
        )
        table = npp.operating_characteristics(
            model,
            cases.STENT_SCENARIOS,
            success=cases.stent_succeeds,
            trials=10_000,
            random_seed=1,
            progressbar=False,
        ).table
        row = {"Priors": f"Beta({prior:g}, {prior:g})", "a0": "random" if a0 is None else str(a0)}
        for (label, found), truth in zip(table.iterrows(), truths, strict=True):
            row[f"{label} (exact)"] = (
                f"{found['success']:.3f} ± {found['success_mcse']:.3f} ({truth:.3f})"
            )
        rows.append(row)
    return pd.DataFrame(rows)
