"""The size of the stent trial of Chen et al. (2011), and what borrowing costs under drift."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_npp as npp

SOURCES = {"first": "first", "second": "second"}
RULE = {"quantity": "difference", "claim": "< 0.041", "threshold": 0.95, "random_seed": 1}


def trial(size):
    """Three patients get the new stent for each control. The outcomes are placeholders."""
    with pm.Model() as model:
        control, test = pm.Beta("control", 1, 1), pm.Beta("test", 1, 1)
        pm.Deterministic("difference", test - control)
        pm.Binomial("first", 535, control, observed=44)
        pm.Binomial("second", 304, control, observed=33)
        pm.Binomial("control_events", size // 4, control, observed=0)
        pm.Binomial("test_events", size - size // 4, test, observed=0)
    return model


# C depends on the history alone, so one fit serves every sample size.
normalizer = npp.fit_normalizer(trial(1000), SOURCES, random_seed=1)


def build(size):
    return npp.borrow(trial(size), SOURCES, normalizer=normalizer)


null, equal = {"control": 0.092, "test": 0.133}, {"control": 0.092, "test": 0.092}
found = npp.find_design(
    build, range(400, 2000, 40), null=null, alternative=equal, alpha=0.05, power=0.8, **RULE
)
print(found)
found.save("stent.html", title="A non-inferiority trial of a stent")

drifts = {p: {"control": p, "test": p + 0.041} for p in np.linspace(0.06, 0.12, 25).round(4)}
drift = npp.operating_characteristics(
    build(found.size), drifts, method="exact", compare={"no borrowing": 0}, **RULE
)

figure, axes = plt.subplot_mosaic("AC;BC", figsize=(10, 4.2), layout="constrained")
npp.plots.design_search(found, axes=[axes["A"], axes["B"]])
npp.plots.operating_characteristics(drift.comparison, "scenario", by="analysis", ax=axes["C"])
axes["C"].set(xlabel="true control rate (the history has 0.092)", ylabel="type I error")
figure.savefig("stent.png", dpi=110)
