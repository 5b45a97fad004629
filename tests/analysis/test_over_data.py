"""Sensitivity to a pm.Data, against closed forms and against models built afresh."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.analysis import over_data
from pymc_npp.formula.sections.bias import _what_was_seen
from tests.formula.trials import model_of
from tests.tools import QUIET

SETTINGS = {"bias": 0.0, "scale": 1.0, "sd": 0.15}
GRID = (np.arange(4000) + 0.5) / 4000


def normal():
    """The settings enter the history, the prior and the current data."""
    with pm.Model() as model:
        bias, scale, sd = (pm.Data(name, value) for name, value in SETTINGS.items())
        mu = pm.Normal("mu", 0, scale)
        pm.Normal("old", mu + bias, 0.1, observed=0.5)
        pm.Normal("new", mu, sd, observed=0.3)
    return model


def exact(a0, weights=1.0, bias=0.0, scale=1.0, sd=0.15, best=False):
    """The mean of mu, and of a0."""
    precision = scale**-2 + a0 / 0.01
    mean = a0 * (0.5 - bias) / 0.01 / precision
    evidence = weights * stats.norm.pdf(0.3, mean, np.hypot(precision**-0.5, sd))
    evidence = evidence == evidence.max() if best else evidence
    means = (precision * mean + 0.3 / sd**2) / (precision + sd**-2)
    return np.average(means, weights=evidence), np.average(a0, weights=evidence)


DISCOUNTS = {
    "fixed": (0.5, {"a0": np.array([0.5])}),
    "uniform": (None, {"a0": GRID}),
    "robust": (npp.discounts.robust(0.8), {"a0": np.arange(2), "weights": np.array([0.2, 0.8])}),
    "empirical": (npp.discounts.empirical_bayes(), {"a0": GRID, "best": True}),
}


@pytest.mark.parametrize(
    "over, values, kind",
    [
        *(("bias", [0.8, -0.3, 0.2], kind) for kind in DISCOUNTS),
        ("scale", [0.05, 10], "uniform"),
        ("sd", [0.03, 0.5], "uniform"),
    ],
)
def test_the_closed_form_at_each_value(over, values, kind):
    a0, truth = DISCOUNTS[kind]
    model = npp.borrow(normal(), "old", a0=a0, **QUIET)
    table = npp.sensitivity(model, "mu", over=over, values=values, **QUIET).table
    means, discounts = np.transpose([exact(**truth, **{over: value}) for value in values])
    assert table.iloc[:, 0].tolist() == values
    assert (abs(table["mean"] - means) < 4 * table["mean_mcse"] + 0.002 * ("best" in truth)).all()
    assert kind == "fixed" or table["a0"].to_numpy() == pytest.approx(discounts, abs=0.02)
    assert model[over].get_value() == SETTINGS[over]


def test_a_single_arm_tips_where_the_closed_form_does():
    with pm.Model() as model:
        control, treatment = pm.Flat("control"), pm.Flat("treatment")
        pm.Deterministic("difference", treatment - control)
        pm.Normal("external", control + pm.Data("bias", 0.0), 0.1, observed=0.0)
        pm.Normal("arm", treatment, 0.1, observed=0.36)
    asked = {"claim": "> 0", "over": "bias", "values": [-1, 1], "a0": [0.2, 1]}
    curve = npp.sensitivity(npp.borrow(model, "external", a0=0.5), "difference", **asked, **QUIET)
    [point], [error] = curve.tipping_points, curve.tipping_mcse
    assert abs(point + 0.0751) < 4 * error < 0.03
    assert curve.where_it_holds.startswith("above -0.0") and "up to 1" in curve.where_it_holds
    grid = curve.surface
    assert (
        len(grid) == 4 and (abs(grid["mean"] - 0.36 - grid["bias"]) < 4 * grid["mean_mcse"]).all()
    )
    assert grid["sd"].to_numpy() == pytest.approx(0.1 * np.sqrt(1 + 1 / grid["a0"]), rel=0.05)
    assert npp.plots.sensitivity(curve)[-1].get_xlabel() == "bias"
    plt.close("all")


def stacked(bias, a0, tilt=None):
    rng, old = np.random.default_rng(3), np.arange(240) < 120
    treated, age = ~old * (np.arange(240) % 2), rng.normal(size=240)
    outcome = rng.binomial(1, special.expit(0.5 * age + 0.6 * treated))
    with pm.Model() as model:
        eta = (
            pm.Normal("level", 0, 2) + pm.Normal("effect", 0, 2) * treated + pm.Normal("age") * age
        )
        eta += 0 if tilt is None else pm.Data("tilt", tilt) * pm.Normal("extra") * age
        pm.Bernoulli("y", logit_p=eta + pm.Data("bias", bias) * old, observed=outcome)
    return npp.borrow(model, npp.rows("y", old), a0=a0, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("a0", [None, npp.discounts.by_conflict(lambda p: p > 0.1)])
def test_stacked_rows_agree_with_a_model_built_afresh(a0):
    row = npp.sensitivity(stacked(0.0, a0), "effect", over="bias", values=-1.2, **QUIET).table.iloc[
        0
    ]
    afresh = npp.sample_posterior(stacked(-1.2, a0), **QUIET).posterior
    assert row["mean"] == pytest.approx(afresh["effect"].values.mean(), abs=0.08 * row["sd"])
    assert row["a0"] == pytest.approx(afresh["a0"].values.mean() if a0 is None else 0, abs=0.02)


def test_a_model_that_does_not_borrow():
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 100), pm.Data("tau", 0.5)
        pm.Normal("y", pm.Normal("study", mu, tau, shape=2), 1, observed=[1.0, 3.0])
    table = npp.sensitivity(model, "mu", over="tau", values=[0.3, 3], **QUIET).table
    assert table["sd"].to_numpy() == pytest.approx(np.sqrt((1 + table["tau"] ** 2) / 2), rel=0.05)


def test_the_bound_of_a_prior_moves_too():
    with pm.Model() as model:
        p = pm.Uniform("p", 0, pm.Data("most", 1.0))
        pm.Binomial("old", 20, p, observed=6)
        pm.Binomial("new", 20, p, observed=10)
    model = npp.borrow(model, "old", **QUIET)
    [(mean, error)] = (
        npp.sensitivity(model, "p", over="most", values=0.4, **QUIET)
        .table[["mean", "mean_mcse"]]
        .to_numpy()
    )
    p = 0.4 * GRID[::4]
    prior = stats.binom.pmf(6, 20, p) ** GRID[::4, None]
    posterior = (prior / prior.sum(axis=1, keepdims=True)).sum(axis=0) * stats.binom.pmf(10, 20, p)
    assert abs(mean - np.average(p, weights=posterior)) < 4 * error


@pytest.mark.parametrize(
    "options, message",
    [
        ({"over": "mu"}, "scalar pm.Data are: 'bias', 'scale', 'sd', 'idle', 'whole'"),
        ({"values": None}, "needs values="),
        ({"values": [0, np.nan]}, "finite numbers"),
        ({"over": "idle"}, "Nothing that is asked depends on 'idle'"),
        ({"over": "whole"}, "holds whole numbers"),
        ({"over": "scale", "values": [-1]}, "At scale = -1"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with normal() as model:
        pm.Data("idle", 0.0)
        pm.Normal("more", model["mu"] + pm.Data("whole", np.array(0)), observed=0)
    options = {"over": "bias", "values": [0.5]} | options
    with pytest.raises(ValueError, match=message):
        npp.sensitivity(npp.borrow(model, "old", a0=0.5), "mu", **options, **QUIET)


def test_what_cannot_follow_the_value_is_refused():
    with pytest.raises(ValueError, match="switches a parameter of the history off"):
        npp.sensitivity(stacked(0.0, None, tilt=0.0), "effect", over="tilt", values=1, **QUIET)


def with_a_level_of_its_own(tie):
    """The history's level is the trial's, give or take `tie`."""
    with pm.Model() as model:
        control, effect = pm.Normal("control", 0, 100), pm.Normal("effect", 0, 100)
        pm.Normal("old", pm.Normal("level", control, tie) + pm.Data("bias", 0.0), 0.1, observed=0.0)
        pm.Normal("new", control + effect * np.array([0, 1]), 0.2, observed=[0.0, 3.0])
    return npp.borrow(model, "old", a0=0.5)


def test_a_bias_that_the_model_absorbs_is_no_evidence():
    asked = {"claim": "> 0", "over": "bias", "values": [-1, 1], **QUIET}
    free = npp.sensitivity(with_a_level_of_its_own(100), "effect", **asked)
    assert free.absorbed_by == ("level",)
    assert "no evidence" in free.conclusion and "tipping" not in free.conclusion
    assert "no evidence" in npp.plots.sensitivity(free)[0].get_legend().get_title().get_text()
    plt.close("all")
    # Here the prior passes the bias on, and the trial's controls have 0.04 / 0.07 of it.
    tied = npp.sensitivity(with_a_level_of_its_own(0.1), "effect", **asked)
    assert (abs(tied.table["mean"] - [3 - 4 / 7, 3 + 4 / 7]) < 4 * tied.table["mean_mcse"]).all()
    assert not tied.absorbed_by
    assert "each of the 7 values searched, from bias = -1 to 1" in tied.conclusion


def test_a_curve_that_is_flat_since_little_is_borrowed_is_evidence():
    model = npp.borrow(normal(), "old", a0=1e-4)
    assert not npp.sensitivity(model, "mu", over="bias", values=[-1, 1], **QUIET).absorbed_by


@pytest.mark.slow
def test_a_separate_baseline_absorbs_the_bias():
    model = model_of("piecewise", separate="baseline")
    curve = npp.sensitivity(model, "hazard_ratio", over="bias", values=[-1, 1], **QUIET)
    [level] = curve.absorbed_by
    assert level.startswith("Intercept_historical")


@pytest.mark.parametrize(
    "points, holds_at_first, words",
    [
        ([], True, "None of them would overturn the claim"),
        ([0.98], True, "from 0.333 to 0.98 would meet the criterion"),
        ([0.5, 2], False, "from 0.333 to 0.50 or from 2.00 to 3 would overturn the claim"),
        ([1.5, 2], True, "from 1.50 to 2.00 would overturn the claim"),
    ],
)
def test_a_report_claims_only_the_biases_that_it_saw(points, holds_at_first, words):
    curve = SimpleNamespace(
        analysed=np.log([1 / 3, 1, 3]),
        tipping_points=np.log(points),
        tipping_mcse=[0.03] * len(points),
        holds_at_first=holds_at_first,
    )
    text = _what_was_seen(curve, "an odds ratio", is_ratio=True)
    assert words in text and "3 biases, from 0.333 to 3" in text


def test_random_effects_that_could_all_move_absorb_nothing():
    """The history is balanced, so the curve is flat. But the prior holds its patients."""
    with pm.Model() as model:
        effect, arms = pm.Normal("effect", 0, 5), np.array([-0.5, 0.5] * 5)
        patients = pm.Normal("patients", 0, 1, shape=10)
        pm.Normal("old", patients + effect * arms + pm.Data("bias", 0.0), 1, observed=arms)
        pm.Normal("new", effect, 1, observed=1)
    borrowing = npp.borrow(model, "old", a0=1)
    curve = npp.sensitivity(borrowing, "effect", over="bias", values=[-1, 1], **QUIET)
    assert np.ptp(curve.table["mean"]) < 0.05 and not curve.absorbed_by


@pytest.mark.parametrize(
    "over, values, refits",
    [("bias", [-0.2, 0.1, 0.2, 3], 1), ("scale", [0.02, 0.9, 1.1, 30], 2)],
)
def test_one_pool_gives_c_wherever_it_reaches(over, values, refits, monkeypatch):
    """A shift of mu takes up a bias, until its prior resists. Nothing takes up a new scale."""
    fitted = []
    estimate = over_data.estimate_curve
    monkeypatch.setattr(over_data, "estimate_curve", lambda *a: fitted.append(1) or estimate(*a))
    model = npp.borrow(normal(), "old", **QUIET)
    table = npp.sensitivity(model, "mu", over=over, values=values, **QUIET).table
    means, discounts = np.transpose([exact(GRID, **{over: value}) for value in values])
    assert (abs(table["mean"] - means) < 4 * table["mean_mcse"]).all()
    assert (abs(table["a0"] - discounts) < 4 * table["a0_mcse"] + 1e-4).all()
    assert len(fitted) == refits
