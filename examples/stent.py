"""Power and type I error of the stent trial of Chen et al. (2011), with and without borrowing.

Usage: python stent.py [trials for each scenario]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_npp as npp

TRIALS = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
MARGIN = 0.041
SOURCES = {"first": "first", "second": "second"}


def design(size):
    """Three patients get the new stent for each control. The outcomes are placeholders."""
    with pm.Model() as model:
        control, test = pm.Beta("control", 1, 1), pm.Beta("test", 1, 1)
        pm.Deterministic("difference", test - control)
        pm.Binomial("first", 535, control, observed=44)
        pm.Binomial("second", 304, control, observed=33)
        pm.Binomial("control_events", size // 4, control, observed=0)
        pm.Binomial("test_events", size - size // 4, test, observed=0)
    return model


def non_inferior(posterior):
    return (posterior["difference"] < MARGIN).mean() >= 0.95


# C depends on the history alone, so one fit serves every sample size.
normalizer = npp.fit_normalizer(design(1000), SOURCES, random_seed=1)


def compare(size, scenarios):
    for label, options in {
        "borrowing": {"normalizer": normalizer},
        "no borrowing": {"a0": 0},
    }.items():
        model = npp.borrow(design(size), SOURCES, **options)
        result = npp.operating_characteristics(
            model,
            scenarios,
            success=non_inferior,
            trials=TRIALS,
            quantity="difference",
            random_seed=1,
        )
        yield result.table.assign(design=label, size=size)


equal = {"equal rates": {"control": 0.092, "test": 0.092}}
power = pd.concat(table for size in (600, 1000, 1400) for table in compare(size, equal))
drifts = {rate: {"control": rate, "test": rate + MARGIN} for rate in (0.06, 0.076, 0.092, 0.11)}
type_one = pd.concat(compare(1000, drifts))
print(power[["design", "size", "success", "success_mcse"]].round(3), end="\n\n")
print(type_one[["design", "success", "success_mcse", "bias", "coverage"]].round(3))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
npp.plots.operating_characteristics(power, "size", by="design", ax=left)
npp.plots.operating_characteristics(type_one, "true_control", by="design", ax=right)
left.set(xlabel="patients", ylabel="power")
right.set(xlabel="true control rate (the history has 0.092)", ylabel="type I error")
right.axhline(0.05, color="0.5", ls="--", lw=1)
figure.savefig("stent.png", dpi=110)
