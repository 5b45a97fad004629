"""Reports, discounts and designs take published histories, with no old patients at all."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymc_npp as npp
from pymc_npp.published import arms, estimate
from tests.formula.trials import ESTIMAND, LEFT, model_of, patients, some_quick, studies, summary
from tests.published.summaries import SUMMARIZED, curve_of, summary_of
from tests.tools import QUIET

TOTALS = pd.DataFrame({"arm": [0, 1], "hits": [12, 41], "misses": [38, 59]})


def test_a_table_gives_what_its_totals_give_in_a_frame():
    frame, table = pd.DataFrame({"hits": [42], "misses": [108]}), arms({"n": 150, "events": 42})
    for trial in (TOTALS, TOTALS[1:]):  # the second has external controls alone
        found = [summary(model_of("binomial", (trial, h), "arm"), "effect") for h in (frame, table)]
        np.testing.assert_allclose(*found, atol=0.02)


@pytest.mark.slow
def test_the_report_says_what_was_published_and_what_was_assumed(tmp_path):
    trial, old = studies("weibull")
    curve = curve_of(old["time"], old["event"], means={"age": 63})
    history = {"<Alpha>": curve, "Beta": estimate(hazard_ratio=0.6, interval=(0.45, 0.8), n=300)}
    model = model_of("weibull", (trial, history))
    report = npp.report(model, "hazard_ratio", claim="< 1", **QUIET)
    table, *_, picture = report.notes["Published histories"]
    assert table["patients"].tolist() == [120, 300]
    assert table["mean covariates"].iloc[0].endswith("in the trial); sex as in the trial")
    assert report.borrowed_size["a0_times_n0"] == 210
    given, rebuilt = npp.plots.picture(report, picture.name)[0].lines
    assert given.get_ydata()[-1] == pytest.approx(
        rebuilt.get_ydata()[-1], abs=curve.distance + 1e-9
    )
    texts = [part for part in report.notes["Hidden bias"] if isinstance(part, str)]
    assert [text[:16] for text in texts] == ["A hidden bias is", "A bias in the ef"]
    report.save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "&lt;Alpha&gt;" in page and "<Alpha>" not in page


def test_the_bias_in_an_effect_tips_where_the_normal_algebra_says():
    trial = patients(400, 1).assign(weight=lambda f: f["weight"] + 0.4 * f["arm"])
    by_arm = trial.groupby("arm")["weight"]
    own, variance = np.diff(by_arm.mean())[0], (by_arm.var() / by_arm.size()).sum()
    model = model_of("gaussian", (trial, estimate(mean_difference=-0.4, se=0.1)), "arm")
    assert "bias" not in model.named_vars
    precision = 1 / variance + 0.5 / 0.01
    # Here the posterior mean is 1.645 sds below 0.
    tips = (stats.norm.ppf(0.95) * np.sqrt(precision) + own / variance) / 50 - 0.4
    note = npp.report(model, "effect", claim="< 0", **QUIET).notes["Hidden bias"][0]
    assert float(note.split(" would overturn")[0].split()[-1]) == pytest.approx(tips, abs=0.025)


@pytest.mark.slow
@pytest.mark.parametrize(
    "a0",
    [
        None,
        npp.discounts.robust(0.5),
        npp.discounts.empirical_bayes(),
        npp.discounts.by_conflict(lambda p: p),
    ],
)
def test_every_discount_and_check_takes_a_table_with_covariates(a0):
    trial, old = studies("bernoulli", 200)
    model = model_of("bernoulli", (trial, summary_of("bernoulli", old)), a0=a0)
    report = npp.report(model, "risk_difference", cross_check=a0 is None, **QUIET)
    assert not report.problems and report.conflict["df"].item() == 1
    assert a0 is not None or report.cross_check.passed
    assert report.estimates["sd"]["borrowing"] < report.estimates["sd"]["no borrowing"]


def test_a_scenario_keeps_the_published_level_whatever_the_slopes():
    screened = patients(300, 1)
    table = arms({"n": 4000, "events": 800, "age": 64})
    model = model_of("bernoulli", (npp.planned(100, covariates=screened), table), "arm + age")
    scenario = npp.like_history(model, effect=0)
    assert scenario["age"] == 0 and scenario["Intercept"] == pytest.approx(
        special.logit(0.2), abs=0.01
    )
    gaps = screened["age"].to_numpy() - 64
    tilt = optimize.brentq(lambda m: special.softmax(m * gaps) @ gaps, -1, 1)
    steep = npp.like_history(model, effect=0, age=0.1)
    risks = special.expit(steep["Intercept"] + 0.1 * screened["age"].to_numpy())
    assert special.softmax(tilt * gaps) @ risks == pytest.approx(0.2, abs=0.002)


def test_a_scenario_takes_from_a_summary_only_what_it_shows():
    plan = npp.planned(100)
    table = arms({"n": [400, 400], "mean": [10, 11], "sd": [3, 4], "arm": [0, 1]})
    scenario = npp.like_history(model_of("gaussian", (plan, table), "arm"))
    assert scenario == pytest.approx({"Intercept": 10, "effect": 1, "sigma": 12.5**0.5}, abs=0.01)
    screened = patients(300, 1)
    model = model_of("gaussian", (npp.planned(100, covariates=screened), table), "arm + age")
    left = 12.5 - (0.2 * screened["age"]).var(ddof=0)
    assert npp.like_history(model, age=0.2)["sigma"] == pytest.approx(left**0.5)
    model = model_of("bernoulli", (plan, estimate(odds_ratio=2, se=0.1)), "arm")
    with pytest.raises(ValueError, match="does not show all of 'Intercept'"):
        npp.like_history(model)
    assert npp.like_history(model, Intercept=-1)["effect"] == pytest.approx(np.log(2), abs=0.01)
    counts = arms({"n": 100, "events": 80, "exposure": 100})
    model = model_of("negativebinomial", (npp.planned(100, follow_up=1), counts), "arm")
    with pytest.raises(ValueError, match="does not show all of 'alpha'"):
        npp.like_history(model, effect=0)


@pytest.mark.parametrize("family", some_quick(SUMMARIZED, "gaussian"))
def test_a_planned_trial_borrows_from_a_summary_alone(family):
    screened, old = studies(family, 300)
    end = {"follow_up": 2} if LEFT[family].startswith(("Surv", "count")) else {}
    plan = npp.planned(120, covariates=screened, **end)
    model = model_of(family, (plan, summary_of(family, old)), a0=1)
    given = {"negativebinomial": {"alpha": 5}, "mmrm": {"sigma_cholesky": [1, 0.5, 1, 0.5, 0.5, 1]}}
    null = npp.like_history(model, effect=0, age=0.03, **given.get(family, {}))
    rule = {"quantity": ESTIMAND[family], "claim": "< 1" if "count" in LEFT[family] else "< 0"}
    result = npp.operating_characteristics(
        model, {"null": null}, compare={"none": 0}, trials=200, **rule, **QUIET
    )
    borrowing, none = (result.comparison.loc["null", name] for name in ("model", "none"))
    # With no bias, the coverage is above its level and the error falls.
    assert borrowing["coverage"] > 0.92 and borrowing["rmse"] < 0.9 * none["rmse"]
