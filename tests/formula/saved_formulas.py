"""The formula models behind the files in tests/fixtures.

Each file was written by calling one of these, with its path, on the release that has checkpoints of
version 4. Their data use no random numbers, so they are the same on any software.
"""

import numpy as np
import pandas as pd

import pymc_npp as npp

QUIET = {"random_seed": 5, "progressbar": False}
RULE = {"quantity": "effect", "claim": "< 0"} | QUIET


def history(count=90):
    row = np.arange(count)
    age, noise = 60 + 10 * np.cos(1.7 * row), (0.618 * row + 0.3) % 1
    time = -np.log(noise) * np.exp(0.7 - 0.03 * (age - 60))
    columns = {"age": age, "sex": np.where(row % 3, "F", "M"), "years": 1 + row % 2}
    columns |= {"time": time.clip(max=4), "event": 1 * (time < 4), "cured": 1 * (time < 1)}
    return pd.DataFrame(columns | {"score": 3 + 0.05 * age + noise, "count": time.astype(int)})


def formula_model(formula, family, data, **options):
    return npp.from_formula(formula, data, history(), family=family, treatment="arm", **options)


def survival_design(checkpoint, dropout=0.05, looks=(0.5,), executor=None, **options):
    plan = npp.planned(80, allocation=(1, 2), accrual=2, events=40, dropout=dropout)
    formula = "Surv(time, event) ~ arm + age + sex"
    model = formula_model(formula, "weibull", plan, **QUIET | options)
    truth = {"Intercept": -2.5, "effect": -0.5, "age": 0.03, "sex": 0.1, "shape": 1.1}
    run = {"trials": 30, "looks": list(looks), "checkpoint": checkpoint, "executor": executor}
    return npp.operating_characteristics(model, {"hoped": truth}, **RULE | run)


def new_patients(count, rng):
    return pd.DataFrame({"age": rng.normal(60, 8, count), "years": 1.0})


def counts_design(checkpoint, executor=None, **plan):
    data = npp.planned(60, covariates=new_patients, **plan)
    model = formula_model("count ~ arm * age + offset(log(years))", "poisson", data, a0=0.5)
    truth = {"Intercept": 1.0, "effect": -0.5, "age": -0.02, "arm:age": 0.0}
    run = {"trials": 30, "checkpoint": checkpoint, "executor": executor}
    return npp.operating_characteristics(model, {"hoped": truth}, **RULE | run)


def search(checkpoint, executor=None, dropout=0.1):
    def build(size):
        plan = npp.planned(size, dropout=dropout)
        return formula_model("cured ~ arm + age", "bernoulli", plan, a0=0.5)

    null, hoped = ({"Intercept": -2.2, "age": 0.03, "effect": effect} for effect in (0, -1.5))
    goal = {"null": null, "alternative": hoped, "alpha": 0.1, "power": 0.8, "trials": 100}
    run = {"checkpoint": checkpoint, "executor": executor}
    return npp.find_design(build, [20, 120], **RULE | goal | run)


def analysis(formula, family, **options):
    trial = history(150)[90:].drop(columns="years").assign(arm=np.arange(60) % 2)
    return formula_model(formula, family, trial, **options)


NORMALIZERS = {
    "bernoulli": "cured ~ arm + sex + ns(age, 2)",
    "gaussian": "score ~ arm + age",
}
