"""Ratios are given by their medians, and no figure is stated that the draws cannot support."""

import re
from itertools import repeat

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_npp as npp
from pymc_npp.analysis.point_estimate import is_ratio
from pymc_npp.analysis.quantity import read_quantity
from pymc_npp.analysis.weighted import WeightedSummary, Weighting
from pymc_npp.basics.resampling import REPLICATES, replicate_influence
from tests.tools import QUIET, SEED

LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975}


def summary_of(values, interval=0.95):
    count = len(values)
    equal = Weighting(np.full(count, 1 / count), replicate_influence(np.arange(count) % REPLICATES))
    return WeightedSummary(values, [], interval).row(equal)


@pytest.mark.parametrize(
    "law, stated",
    [
        (stats.norm(0, 1e8), ["mean", "sd"]),
        (stats.lognorm(0.25), ["mean", "sd"]),
        (stats.bernoulli(0.01), ["mean", "sd"]),
        (stats.lognorm(4), []),
        (stats.cauchy(), []),
    ],
)
def test_a_moment_is_right_or_absent(law, stated):
    row = summary_of(law.rvs(4000, random_state=SEED))
    for name, truth in {"mean": law.mean(), "sd": law.std(), "median": law.median()}.items():
        if name in [*stated, "median"]:
            assert abs(row[name] - truth) <= 4 * row[f"{name}_mcse"]
        else:
            assert np.isnan([row[name], row[f"{name}_mcse"]]).all()


def test_a_quantile_that_the_draws_cannot_place_is_absent():
    normal = np.random.default_rng(SEED).normal(size=4000)
    assert np.isnan(summary_of(normal, interval=1 - 1e-9)["upper"])
    # Half of these overflow and half underflow, and the true median is 1.
    overflowing = np.where(normal > np.quantile(normal, 0.495), np.inf, 0)
    assert np.isnan(summary_of(overflowing)["median"])
    assert np.isnan(summary_of(np.where(normal > 1, np.nan, normal))["median"])


def few_events_by_quadrature():
    """The true mean and quantiles of the risk ratio, in each row of the estimates."""
    control = np.linspace(-32, 22, 800)[:, None]
    treated = np.linspace(-45, 35, 3201)
    prior = stats.norm.pdf(control, special.logit(3.5 / 101), 5)
    a0 = ((np.arange(2000) + 0.5) / 2000) ** 3
    old = 3 * special.log_expit(control) + 97 * special.log_expit(-control)
    powers = prior * np.exp(a0 * old)
    mixed = (powers / powers.sum(axis=0)) @ a0[:, None] ** (2 / 3)
    effect = stats.norm.pdf(treated - control, 0, 5)
    new = special.expit(-control) ** 20 * stats.binom.pmf(9, 40, special.expit(treated)) * effect
    risk = special.expit(control).ravel()

    def figures(weights):
        weights = weights / weights.sum()
        below = np.cumsum(weights, axis=1) - weights / 2

        def excess(log_ratio, level):
            bounds = special.logit(np.minimum(np.exp(log_ratio) * risk, 1))
            return sum(map(np.interp, bounds, repeat(treated), below)) - level

        found = {k: np.exp(optimize.brentq(excess, -20, 20, (p,))) for k, p in LEVELS.items()}
        return found | {"mean": 1 / risk @ weights @ special.expit(treated)}

    return {
        "prior only": figures(mixed * effect),
        "no borrowing": figures(prior * new),
        "borrowing": figures(mixed * new),
        "pooling": figures(prior * np.exp(old) * new),
    }


@pytest.fixture(scope="module")
def few_events():
    trial = pd.DataFrame({"arm": [0, 1], "y": [0, 9], "n": [20, 40]})
    history = pd.DataFrame({"y": [3], "n": [100]})
    options = {"family": "binomial", "treatment": "arm", **QUIET}
    model = npp.from_formula("cbind(y, n - y) ~ arm", trial, history, **options)
    return npp.report(model, "risk_ratio", **QUIET)


def test_few_events_against_quadrature(few_events):
    for name, truths in few_events_by_quadrature().items():
        row = few_events.estimates.loc[name]
        for figure, truth in truths.items():
            is_withheld = figure == "mean" and name != "pooling" and np.isnan(row["mean"])
            assert is_withheld or abs(row[figure] - truth) < 5 * row[f"{figure}_mcse"], name
    assert few_events.estimates.loc[["no borrowing", "borrowing"], "sd"].isna().all()
    pattern = r"posterior median, is (\S+), with a 95% interval from (\S+) to (\S+)\. "
    printed = map(float, re.search(pattern, few_events.conclusion).groups())
    assert list(printed) == pytest.approx([11.8, 2.6, 270], rel=0.15)


def test_all_that_shows_a_ratio_gives_its_median(few_events, tmp_path):
    assert "the median of risk_ratio" in few_events.error_note
    few_events.save(tmp_path / "page.html")
    page = re.sub(r'"data:[^"]*', "", (tmp_path / "page.html").read_text())
    for text in (page, " ".join(repr(few_events).split())):
        assert "tails reach too far" in text and not re.search(r"\bnan\b", text, re.IGNORECASE)
    ax = npp.plots.forest(few_events)
    medians = few_events.estimates["median"].iloc[1:].tolist()
    assert ax.collections[-1].get_offsets()[:, 0].tolist() == pytest.approx(medians)
    assert "median" in ax.get_xlabel() and ax.get_xscale() == "log"
    assert npp.plots.sensitivity(few_events)[0].lines[0].get_label() == "median"
    plt.close("all")


def test_a_ratio_is_known_by_its_name_or_its_form():
    with pm.Model() as model:
        p, b = pm.Beta("p", 1, 1, shape=2), pm.Normal("b", shape=2)
        pm.LogNormal("HR")
        pm.Deterministic("win_ratio", 2 + b)
        pm.Deterministic("quotient", p[1] / p[0])
        pm.Deterministic("factor", pm.math.exp(b))
        pm.Deterministic("color", b[0] / 2)
    for name in ("HR", "win_ratio[1]", "quotient", "factor[0]"):
        assert is_ratio(model, read_quantity(model, name)), name
    for other in ("p[0]", "color", lambda draws: draws["HR"] - 1):
        assert not is_ratio(model, read_quantity(model, other)), other


def nearly_flat():
    with pm.Model() as model:
        control, effect = pm.Normal("control", 0, 1e8), pm.Normal("effect", 0, 1e8)
        pm.Deterministic("fold", pm.math.exp(effect))
        pm.Normal("old", control, 0.1, observed=0.0)
        pm.Normal("new", control + effect * np.array([0, 1]), 0.2, observed=[0.0, 0.5])
    return npp.borrow(model, "old", a0=0.5)


def test_a_nearly_flat_prior_leaves_a_ratio_no_figure_of_its_own(tmp_path):
    report = npp.report(nearly_flat(), "fold", **QUIET)
    assert report.estimates.loc["prior only", ["mean", "sd"]].isna().all()
    row = report.estimates.loc["borrowing"]
    assert abs(row["median"] - np.exp(0.5)) < 4 * row["median_mcse"] < 0.04
    report.save(tmp_path / "page.html")


def test_a_quantity_with_no_mean_falls_back_on_its_median_and_its_precision():
    def inverse(draws):
        return 1 / draws["effect"]

    curve = npp.sensitivity(nearly_flat(), inverse, a0=[0], precision=0.004, **QUIET)
    row, effect = curve.table.iloc[0], stats.norm(0.5, 0.08**0.5)
    assert curve.point_estimate == "median" and np.isnan(row["mean"])
    truth = 1 / effect.isf(0.5 - effect.cdf(0))
    assert abs(row["median"] - truth) < 4 * row["median_mcse"]
    assert row["median_mcse"] <= 0.004 * (row["median"] - row["lower"]) / 2
