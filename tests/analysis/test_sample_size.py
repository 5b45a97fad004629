"""A count of patients is right, or unknown."""

import re

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from tests.tools import QUIET

pytestmark = pytest.mark.extras


def sizes(model, historical, quantity, a0=1, **options):
    found = npp.report(npp.borrow(model, historical, a0=a0, **QUIET), quantity, **options, **QUIET)
    return found.borrowed_size, " ".join(repr(found).split())


@pytest.mark.slow
@pytest.mark.parametrize("form", ["separate", "stacked", "contrast"])
def test_the_treated_arm_is_not_counted_for_the_control_rate(form):
    with pm.Model() as model:
        control = pm.Beta("control", 1, 1)
        if form == "contrast":
            treated = pm.math.sigmoid(pm.math.logit(control) + pm.Normal("effect", 0, 3))
        else:
            treated = pm.Beta("treated", 1, 1)
        if form == "separate":
            pm.Binomial("old", 100, control, observed=30)
            pm.Binomial("controls", 100, control, observed=30)
            pm.Binomial("treated_arm", 300, treated, observed=120)
        else:
            rates = pm.math.stack([control, control, treated])
            pm.Binomial("y", [100, 100, 300], rates, observed=[30, 30, 120])
    historical = "old" if form == "separate" else npp.rows("y", [True, False, False])
    found, text = sizes(model, historical, "control")
    assert found.tolist() == pytest.approx([98, 100], abs=8)
    assert "n = 100" in text


@pytest.mark.slow
@pytest.mark.parametrize("equal", [False, True])
def test_published_means_are_not_patients(equal):
    patients = np.full(6, 100) if equal else np.array([74, 166, 328, 20, 25, 58])
    with pm.Model() as model:
        mu = pm.Normal("mu", -50, 100)
        pm.Normal("old", mu, 88 / np.sqrt(patients), observed=[-51, -49, -36, -47, -90, -54])
        pm.Normal("new", mu, 88 / np.sqrt(20), observed=-50)
    found, text = sizes(model, "old", "mu", a0=0.5)
    assert found.isna().all() and "pass n0" in text
    assert sizes(model, "old", "mu", a0=0.5, n0=671)[0]["a0_times_n0"] == 335.5


def test_visits_are_not_patients():
    y = np.random.default_rng(0).normal(size=(2, 24))
    with pm.Model() as model:
        mu = pm.Normal("mu")
        level = pm.Normal("level", mu, 1, shape=12)
        pm.Normal("old", level[np.arange(24) // 2], 1, observed=y[0])
        pm.Normal("new", mu, 1, observed=y[1])
    found, text = sizes(model, "old", "mu")
    assert np.isnan(found["a0_times_n0"]) and "n = 24" in text


def test_the_count_follows_the_data_of_a_fixed_a0():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Binomial("old", pm.Data("n0", 100), p, observed=30)
        pm.Binomial("new", 100, p, observed=30)
    result = npp.borrow(model, "old", a0=0.5)
    pm.set_data({"n0": 140}, model=result)
    assert npp.report(result, "p", **QUIET).borrowed_size["a0_times_n0"] == 70


def test_the_sizes_have_errors_and_only_their_digits():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        pm.Normal("old", mu, 4000**-0.5, observed=0.0)
        pm.Normal("new", mu, 4000**-0.5, observed=0.02)
    report = npp.report(npp.borrow(model, "old", **QUIET), "mu", n=4000, n0=4000, **QUIET)
    a0 = (np.arange(20_000) + 0.5) / 20_000
    prior = 0.01 + 4000 * a0
    weights = special.softmax(stats.norm.logpdf(0.02, 0, np.sqrt(1 / prior + 1 / 4000)))
    means = 80 / (prior + 4000)
    variance = weights @ (1 / (prior + 4000) + (means - weights @ means) ** 2)
    truths = [4000 * (1 / 4000.01 / variance - 1), 4000 * weights @ a0]
    errors = report.borrowed_size_mcse
    assert (abs(report.borrowed_size - truths) < 4 * errors).all() and (errors < [100, 10]).all()
    assert re.match(r"By the variance ratio: \d+ ± \d0?\. ", report.size_notes[0])


def test_patients_censored_at_0_are_counted():
    years = np.random.default_rng(0).exponential(size=(2, 30)) * (np.arange(30) >= 3)
    with pm.Model() as model:
        rate = pm.LogNormal("rate")
        for name, times in zip(["old", "new"], years, strict=True):
            pm.Potential(name, (times > 0) * pm.math.log(rate) - rate * times)
        npp.annotate(patients=["old", "new"], potentials={"new": "current"})
    found, text = sizes(model, "old", "rate")
    assert found["a0_times_n0"] == 30 and "n = 30 current patients" in text


def test_a_ratio_counts_the_patients_by_its_log():
    """The history halves the variance of the log, and triples the ratio."""
    rng = np.random.default_rng(1)
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 10)
        pm.Deterministic("ratio", pm.math.exp(effect))
        pm.Normal("old", effect, 1, observed=rng.normal(2.2, 1, 100))
        pm.Normal("new", effect, 1, observed=rng.normal(0, 1, 100))
    borrowing = npp.borrow(model, "old", a0=1)
    report = npp.report(borrowing, "ratio", **QUIET)
    assert report.borrowed_size["variance_ratio"] == pytest.approx(100, abs=12)
    options = {"quantity": "ratio", "claim": "> 1", "compare": {"none": 0}, "trials": 30}
    design = npp.operating_characteristics(borrowing, {"null": {"effect": 0}}, **options, **QUIET)
    assert design.table["borrowed_mean"].item() == pytest.approx(100, abs=12)
