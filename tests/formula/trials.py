"""One made-up trial and its history, with an outcome of every kind."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_npp as npp
from pymc_npp.formula.reading import read_trial
from pymc_npp.formula.request import read_request
from pymc_npp.formula.studies.frames import Studies, StudyFrame
from tests.tools import QUIET, SEED

LEFT = {
    "gaussian": "weight",
    "bernoulli": "cured",
    "binomial": "cbind(hits, misses)",
    "ordinal": "hits",
    "poisson": "count",
    "negativebinomial": "count",
    "weibull": "Surv(time, event)",
    "piecewise": "Surv(time, event)",
    "lognormal": "Surv(time, event)",
    "mmrm": "score",
}
ESTIMAND = dict.fromkeys(["gaussian", "mmrm"], "mean_difference")
ESTIMAND |= dict.fromkeys(["bernoulli", "binomial"], "risk_difference")
ESTIMAND |= dict.fromkeys(["poisson", "negativebinomial"], "rate_ratio")
ESTIMAND |= dict.fromkeys(["weibull", "piecewise", "lognormal"], "rmst_difference")
ESTIMAND["ordinal"] = "odds_ratio"


def some_quick(families, *quick):
    return [pytest.param(each, marks=[pytest.mark.slow] * (each not in quick)) for each in families]


def patients(count, seed, arms=2):
    rng = np.random.default_rng([SEED, seed])
    arm, age, sex = np.arange(count) % arms, rng.normal(60, 10, count), rng.choice([*"FM"], count)
    eta = -0.5 * (arm > 0) + 0.03 * (age - 60) + 0.3 * (sex == "M")
    time, end = 2 * (rng.exponential(size=count) / np.exp(eta)) ** 0.8, rng.uniform(2, 5, count)
    hits, years = rng.binomial(4, special.expit(eta)), rng.uniform(0.5, 2, count)
    columns = {"id": np.arange(count), "arm": arm, "age": age, "sex": sex, "years": years}
    columns |= {"site": rng.choice([*"abcd"], count), "weight": rng.normal(3 + eta, 0.8)}
    columns |= {"cured": rng.binomial(1, special.expit(eta)), "hits": hits, "misses": 4 - hits}
    columns |= {"count": rng.poisson(years * np.exp(0.5 + eta) * rng.gamma(5, 0.2, count))}
    return pd.DataFrame(columns | {"time": np.minimum(time, end), "event": 1 * (time < end)})


def visits(frame):
    """Three visits each, with some missed and some dropouts."""
    rng = np.random.default_rng([SEED, len(frame)])
    long = frame.merge(pd.DataFrame({"week": [2, 6, 12]}), how="cross")
    long["score"] = long["weight"] + rng.normal(0, 0.3 + long["week"] / 20) + long["week"] / 10
    return long[(rng.random(len(long)) > 0.15) | (long["id"] < 2)].reset_index(drop=True)


def studies(family, count=120):
    frames = patients(count, 1), patients(count, 2, arms=1).drop(columns="arm")
    return tuple(map(visits, frames)) if family == "mmrm" else frames


def options_of(family):
    own = {"weibull": {"horizon": 2}, "mmrm": {"subject": "id", "visit": "week"}}
    own["lognormal"] = own["weibull"]
    own["piecewise"] = {"horizon": 2, "breaks": [1, 2.5]}
    return {"family": family, "treatment": "arm"} | own.get(family, {})


def model_of(family, frames=None, right="arm + age + sex", **options):
    offset = " + offset(log(years))" * (LEFT[family] == "count")
    formula = f"{LEFT[family]} ~ {right}{offset}"
    frames = frames or studies(family)
    options = options_of(family) | ({"a0": 0.5} if len(frames) > 1 else {}) | options
    return npp.from_formula(formula, *frames, **options, **QUIET)


def summary(model, *names):
    draws = npp.sample_posterior(model, 2000, **QUIET).posterior
    return np.array([[draws[name].mean(), draws[name].std()] for name in names]).squeeze()


def read(formula, data, historical=None, family="gaussian", **options):
    """The rows and the design matrix, as `from_formula` reads them."""
    given = dict.fromkeys(["treatment", "control", "separate", "vouch", "horizon", "breaks"])
    given |= {"subject": None, "visit": None, "default_priors": "vague", "borrows": True}
    studies = Studies.histories(historical).led_by(StudyFrame.of(data, "the current data"))
    return read_trial(read_request(formula, family, **given | options), studies)
