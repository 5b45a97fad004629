"""Published histories as users type them: the clean result, or an error that names the study."""

import numpy as np
import pandas as pd
import pytest

import pymc_npp as npp
from pymc_npp.published import arms, estimate
from tests.formula.trials import model_of, patients, studies
from tests.published.summaries import curve_of
from tests.published.test_likelihoods import history_at_the_point

OLD = patients(120, 2, arms=1)
CURVE = curve_of(OLD["time"], OLD["event"])
COUNTS = {"n": 80, "events": 30}


def test_an_interval_gives_the_standard_error():
    assert estimate(hazard_ratio=0.5, interval=(0.39, 0.65)).figures.se == pytest.approx(
        0.13032, 1e-4
    )
    ninety = estimate(mean_difference=-2, interval=[-0.355, -3.645], level=0.9, n=200.0)
    assert ninety.figures == pytest.approx((-2, 1, 200), abs=1e-3)
    # Rounding, and an exact method with few events, leave an interval lopsided.
    assert estimate(hazard_ratio=0.2, interval=(0.1, 0.3)).figures.se > 0
    assert estimate(odds_ratio=0.30, interval=(0.05, 1.21)).figures.se > 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"hazard_ratio": 0.72, "interval": (0.58, 1.90)}, "0.72 .* does not lie midway"),
        ({"hazard_ratio": 0.72, "interval": (0.75, 0.95)}, "does not lie midway"),
        ({"effect": 0.5, "interval": (0.25, 1.01)}, "does not lie midway"),
        ({"hazard_ratio": 0.72, "interval": (0.58, 0.89), "se": 0.3}, "0.109 .* but se is 0.3"),
        ({"hazard_ratio": -0.3, "se": 0.1}, "hazard_ratio must lie in"),
        ({"hazard_ratio": 0.7}, "Pass interval= or se="),
        ({"risk_ratio": 0.7, "se": 0.1}, "published.arms"),
        ({"effect": 0.1, "odds_ratio": 1.1, "se": 0.1}, "one of"),
        ({"effect": 0.1, "interval": (0, 0.2), "level": 95}, "level must lie in"),
    ],
)
def test_an_estimate_that_does_not_hang_together_is_refused(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate(**given)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"n": 20, "events": 23}, "23 events in 20 patients"),
        ({"n": 20, "events": 0.35}, "events must be a whole number"),
        ({"n": 20, "responders": 3}, "needs n with mean and sd"),
        ({"n": 20, "mean": 3, "se": 0.2}, "needs n with mean and sd"),
        ({"n": 20, "mean": 3, "sd": 0}, "sd must lie in"),
        ({"n": 1e12, "events": 3}, "at most 10,000,000"),
    ],
)
def test_a_row_that_is_no_arm_is_refused_by_its_study(row, message):
    with pytest.raises((ValueError, TypeError), match=f"'Alpha'.*{message}"):
        arms(pd.DataFrame([row | {"paper": "Alpha"}]), study="paper")


@pytest.mark.parametrize(
    ("family", "history", "message"),
    [
        ("bernoulli", estimate(hazard_ratio=0.7, se=0.1), "family lacks. Give its odds_ratio"),
        ("gaussian", estimate(odds_ratio=0.7, se=0.1), "Give its mean_difference"),
        ("gaussian", estimate(effect=0.01, se=0.002, n=400), "sd is .* times as large"),
        ("bernoulli", estimate(effect=0.1, se=0.1, arm=0), "one treated arm"),
        ("bernoulli", CURVE, "needs a survival family"),
        ("weibull", arms(COUNTS | {"exposure": 100}), "only a constant hazard"),
        ("gaussian", arms(COUNTS), "no 'mean', 'sd'"),
        ("gaussian", arms({"n": 100, "mean": 3, "sd": 0.08}), "sd is .* times as large"),
        ("poisson", arms(COUNTS), "no 'exposure'"),
        ("poisson", arms(COUNTS | {"exposure": 960}), "rate of events is .* times as large"),
        ("bernoulli", arms({"n": 20, "events": 30, "exposure": 9}), "30 events in 20 patients"),
        ("mmrm", arms({"n": 50, "mean": 3, "sd": 1}), "Give the table the column 'week'"),
        ("mmrm", arms({"week": [6, 12], "n": 50, "mean": 3, "sd": 1}), "two visits"),
        ("bernoulli", arms(COUNTS | {"age": 12}), "age = 12, which in the trial is from"),
        ("bernoulli", arms(COUNTS | {"sex[M]": 45}), "a share between 0 and 1"),
        ("bernoulli", arms(COUNTS | {"sex[M]": 0.7, "sex[F]": 0.7}), "No reweighting"),
        ("bernoulli", arms(COUNTS | {"sex": 0.45}), r"Give a level's share, as 'sex\["),
        ("bernoulli", arms(COUNTS | {"sex[male]": 0.45}), "no patient of the trial has"),
        ("bernoulli", arms(COUNTS | {"Mean age": 58}), "'Mean age' is no covariate"),
        ("bernoulli", arms(COUNTS | {"meanage": 58}), "'meanage' is no covariate"),
        ("bernoulli", arms(COUNTS | {"pct_female": 0.4}), "'pct_female' is no covariate"),
        ("bernoulli", arms(COUNTS | {"age": "58 (9)"}), "Give one number"),
        ("bernoulli", arms(COUNTS | {"age": patients(120, 1)["age"].max() - 0.1}), "is worth 1"),
        ("weibull", curve_of(OLD["time"], OLD["event"], means={"male": 0.4}), "no covariate"),
        ("weibull", curve_of(12 * OLD["time"], OLD["event"], 12), "hazard is .* times as large"),
        ("weibull", [CURVE, curve_of(OLD["time"], OLD["event"])], "of the same arm"),
        ("bernoulli", arms(COUNTS | {"arm": [0, 2]}), "arm 2 .* has no patients"),
        ("bernoulli", arms(COUNTS | {"arm": [0, None]}), "Give each row an arm"),
        ("bernoulli", arms(COUNTS | {"TRT": ["placebo", "drug"]}), "count as controls"),
        ("bernoulli", [arms(COUNTS | {"arm": [0, 1]}), estimate(effect=0, se=1)], "count twice"),
        ("bernoulli", [OLD, OLD], "several studies as a dict"),
        ("bernoulli", {"Beta": arms(COUNTS)}, "there is a dict"),
    ],
)
def test_what_cannot_be_the_trials_history_is_refused_by_its_study(family, history, message):
    with pytest.raises((ValueError, TypeError), match=message) as error:
        model_of(family, (studies(family)[0], {"Alpha": history}))
    assert "'Alpha'" in str(error.value)


def test_arms_in_the_index_are_arms():
    old = patients(200, 3)
    table = old.groupby("arm").agg(n=("cured", "size"), events=("cured", "sum"))
    for indexed, plain in [(arms(table), arms(table.reset_index())), (old.set_index("arm"), old)]:
        assert history_at_the_point("bernoulli", indexed) == history_at_the_point(
            "bernoulli", plain
        )
    trial = old.assign(arm=old["arm"].map({0: "placebo", 1: "drug"}))
    with pytest.raises(ValueError, match="count as controls"):
        model_of("bernoulli", (trial, arms(table.set_axis(["placebo", "drug"]))), control="placebo")


def test_a_plan_takes_an_unnamed_curve_for_its_control():
    history = [CURVE, curve_of(OLD["time"], OLD["event"], arm=1)]
    model = model_of("weibull", (npp.planned(100, events=60), history), "arm")
    assert npp.like_history(model)["effect"] == pytest.approx(0, abs=0.02)


def test_an_exposure_needs_an_offset():
    options = {"family": "poisson", "treatment": "arm", "a0": 1}
    trial = patients(80, 1)
    with pytest.raises(ValueError, match=r"Add offset\(log\(time\)\)"):
        npp.from_formula(
            "count ~ arm", trial, arms({"n": 50, "events": 150, "exposure": 100}), **options
        )
    npp.from_formula("count ~ arm", trial, arms({"n": 50, "events": 75, "exposure": 50}), **options)


def test_every_way_of_giving_a_share_is_the_same():
    ways = [
        {"sex[M]": 0.3},
        {"sex[F]": 0.7, "age": np.nan, "year": 2011},
        {"sex[F]": 0.7, "sex[M]": 0.3},
        {'sex == "M"': 0.3},
        {"sexM": 0.3},
    ]
    found = [history_at_the_point("bernoulli", arms(COUNTS | way)) for way in ways]
    assert found == pytest.approx([found[0]] * len(ways), abs=1e-4)
    women = [
        history_at_the_point("bernoulli", arms(COUNTS | w)) for w in ({"sex": "F"}, {"sex[M]": 0})
    ]
    assert women[0] == pytest.approx(women[1], abs=1e-3) and abs(women[0] - found[0]) > 0.1


def test_arms_go_by_their_labels_and_not_by_their_order():
    trial = patients(90, 1, arms=3)
    trial["arm"] = trial["arm"].map({0: "placebo", 1: "low", 2: "high"})
    table = arms({"arm": ["low", "placebo"], "n": [4000, 4000], "events": [800, 2000]})
    history = {"table": table, "paper": estimate(odds_ratio=2, se=0.02, arm="high")}
    model = model_of("bernoulli", (trial, history), "arm", control="placebo", a0=1)
    effect = (
        npp.sample_posterior(model, 500, random_seed=1).posterior["effect"].mean(["chain", "draw"])
    )
    assert effect.sel(arm=["low", "high"]).values == pytest.approx(np.log([0.25, 2]), abs=0.04)


def test_balance_weighs_the_frames_beside_a_paper():
    trial, old = studies("bernoulli")
    history = {"paper": arms(COUNTS), "registry": old}
    with pytest.raises(TypeError, match="'paper', which is published"):
        npp.balance(trial, history, "age")
    balance = npp.balance(trial, {"registry": old}, "age")
    model = model_of("bernoulli", (trial, history), balance=balance)
    sizes = npp.model.reading.power_model.read_borrowing(model).historical_patients()
    assert sizes == pytest.approx([80, balance.weights.sum()])
