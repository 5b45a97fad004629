"""Planned trials of 400 patients, each from a formula and written by hand."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_npp as npp
from benchmarks.timing import QUIET
from tests.trial_cases import TrialCase

SIZE, EFFECT = 400, 0.4
ARM = np.arange(SIZE) % 2


@dataclass
class PlannedCase(TrialCase):
    arguments: dict[str, Any] = field(default_factory=dict)  # of from_formula
    looks: list[float] | None = None

    def from_formula(self) -> tuple[pm.Model, Any, dict[str, Any]]:
        with warnings.catch_warnings(action="ignore", category=npp.AccuracyWarning):
            model = npp.from_formula(**self.arguments, treatment="arm", tolerance=0.03, **QUIET)
        options = self.options | QUIET | {"simulate": None, "looks": self.looks}
        return model, {"": npp.like_history(model, effect=EFFECT)}, options


def _predictors(old: pd.DataFrame) -> list[Any]:
    base, slope, effect = (pm.Normal(name, 0, 5) for name in ("Intercept", "slope", "effect"))
    x = pm.Data("x", np.column_stack([ARM, old["age"]]))
    return [base + slope * old["age"].to_numpy(), base + x @ pm.math.stack([effect, slope])]


def _covariates(old: pd.DataFrame, truth: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    x = np.column_stack([ARM, rng.choice(old["age"].to_numpy(), SIZE)])
    return x, truth["Intercept"] + x @ [truth["effect"], truth["slope"]]


def logistic() -> PlannedCase:
    rng, truth = np.random.default_rng(32), {"Intercept": -0.5, "slope": 0.3, "effect": EFFECT}
    old = pd.DataFrame({"age": rng.normal(size=SIZE)})
    old["y"] = 1 * (rng.random(SIZE) < special.expit(-0.5 + 0.3 * old["age"]))

    def draw(truth: Any, rng: np.random.Generator) -> dict[str, Any]:
        x, eta = _covariates(old, truth, rng)
        return {"x": x, "y": 1 * (rng.logistic(size=SIZE) < eta)}

    with pm.Model() as model:
        before, now = _predictors(old)
        pm.Bernoulli("old", logit_p=before, observed=old["y"])
        pm.Bernoulli("new", logit_p=now, observed=pm.Data("y", old["y"]))
    arguments = {"formula": "y ~ arm + age", "data": npp.planned(SIZE), "family": "bernoulli"}
    return PlannedCase(model, truth, draw, arguments=arguments | {"historical": old})


def weibull() -> PlannedCase:
    """Two years of accrual, and analyses at 80, 140 and 200 events."""
    rng = np.random.default_rng(32)
    truth = {"Intercept": -1.0, "slope": 0.3, "effect": EFFECT, "shape": 1.2}
    old, end = pd.DataFrame({"age": rng.normal(size=SIZE)}), rng.uniform(1, 4, SIZE)
    time = (rng.exponential(size=SIZE) / np.exp(-1 + 0.3 * old["age"])) ** (1 / 1.2)
    old = old.assign(time=np.minimum(time, end), event=1.0 * (time < end))

    def draw(truth: Any, rng: np.random.Generator) -> list[dict[str, Any]]:
        (x, eta), entry = _covariates(old, truth, rng), rng.uniform(0, 2, SIZE)
        dates = entry + (rng.exponential(size=SIZE) / np.exp(eta)) ** (1 / truth["shape"])
        return [
            {
                "x": x,
                "time": np.where(entry < date, np.minimum(dates, date) - entry, 1),
                "event": 1.0 * (dates <= date),
                "entered": 1.0 * (entry < date),
            }
            for date in np.sort(dates)[[79, 139, 199]]
        ]

    with pm.Model() as model:
        (before, now), shape = _predictors(old), pm.LogNormal("shape", 0, 0.75)

        def heights(eta: Any, time: Any, event: Any) -> Any:
            log_cumulative = eta + shape * (log_time := pm.math.log(time))
            log_hazard = log_cumulative + pm.math.log(shape) - log_time
            return event * log_hazard - pm.math.exp(log_cumulative)

        pm.Potential("old", heights(before, old["time"].to_numpy(), old["event"].to_numpy()))
        time, event, entered = (pm.Data(k, np.ones(SIZE)) for k in ("time", "event", "entered"))
        pm.Potential("new", entered * heights(now, time, event))
    arguments = {
        "formula": "Surv(time, event) ~ arm + age",
        "data": npp.planned(SIZE, accrual=2, events=200),
        "historical": old,
        "family": "weibull",
    }
    return PlannedCase(model, truth, draw, False, [0.9996, 0.9927, 0.977], arguments, [0.4, 0.7])
