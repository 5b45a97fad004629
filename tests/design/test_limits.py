"""A design that could never end is refused before any trial runs."""

import numpy as np
import pymc as pm
import pytest

import pymc_npp as npp
from tests.tools import QUIET

RULE = {"quantity": "mu", "claim": "> 0", **QUIET}


def build(size=4):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=np.zeros(size))
    return model


def characteristics(scenarios=1, **options):
    truths = {label: {"mu": 0} for label in range(scenarios)}
    return npp.operating_characteristics(build(), truths, **RULE | {"trials": 10} | options)


def search(sizes=(4,), **options):
    targets = {"null": {"mu": 0}, "alternative": {"mu": 1}, "alpha": 0.05, "power": 0.8}
    return npp.find_design(build, sizes, **RULE | targets | options)


def prediction(**options):
    return npp.predictive_probability(build(), npp.rows("y", np.arange(4) < 2), **RULE | options)


@pytest.mark.parametrize("call", [characteristics, search, prediction])
def test_too_many_trials_or_draws(call):
    with pytest.raises(ValueError, match=r"trials is 1,000,000,000,000.*10,000,000. Pass fewer"):
        call(trials=1e12)
    with pytest.raises(ValueError, match=r"draws is 1,000,000,000.*1,000,000. Pass fewer"):
        call(draws=1e9)


@pytest.mark.parametrize(
    ("call", "options", "words"),
    [
        (search, {"sizes": range(10**9)}, "100,000 sizes.*larger step"),
        (search, {"sizes": range(10**30)}, "100,000 sizes"),
        (search, {"a0": np.linspace(0, 1, 5000)}, "200 discounts"),
        (search, {"null": [{"mu": 0}] * 5000}, "1,000 scenarios"),
        (search, {"looks": lambda size: ["y"] * 5000}, "500 looks"),
        (characteristics, {"scenarios": 5000}, "1,000 scenarios.*coarser grid"),
        (characteristics, {"looks": np.linspace(0.1, 0.9, 5000)}, "500 looks"),
        (characteristics, {"simulate": lambda *_: [{"y": np.zeros(4)}] * 2000}, "500 looks"),
        (characteristics, {"compare": dict.fromkeys(range(5000), 0)}, "200 discounts"),
        (characteristics, {"scenarios": 6, "trials": 10**7}, "60,000,000 analyses.*50,000,000"),
    ],
)
def test_too_long_a_list(call, options, words):
    with pytest.raises(ValueError, match=words):
        call(**options)
