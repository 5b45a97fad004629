"""Each arm's level, landmarks, visits and subgroups: against sums and quadrature at one point."""

import numpy as np
import pandas as pd
import pytest
from pytensor.graph.replace import clone_replace
from scipy import integrate, optimize, special, stats

import pymc_npp as npp
from tests.formula.test_families import public
from tests.formula.trials import model_of, patients, studies, visits
from tests.tools import QUIET, evaluate

TRIAL = patients(90, 1, arms=3).assign(grade=lambda f: f["hits"])
POINT = {"Intercept": -1.9, "effect": [-0.4, 0.3], "age": 0.02, "arm:age": [0.004, -0.008]}
IS_MALE = (TRIAL["sex"] == "M").to_numpy()
STARTS = np.array([0, 1, 2.5])


def value(model, name, point):
    given = {model[k]: model[k].type.filter_variable(np.array(v, float)) for k, v in point.items()}
    return evaluate(clone_replace(model[name], given, rebuild_strict=False))


def predictors(point=POINT):
    """With a row for each arm."""
    slopes = point["age"] + np.r_[0, point["arm:age"]]
    return point["Intercept"] + np.r_[0, point["effect"]][:, None] + np.outer(slopes, TRIAL["age"])


def piecewise(time, logs):
    return np.clip(time - STARTS, 0, [1, 1.5, np.inf]) @ np.exp(logs).T


SHAPES, BASELINES = np.array([1.3, 0.8]), np.array([[0, 0.4, -0.3], [0, -0.5, 0.6]])
# The extras of a model with strata, and from them each patient's survival.
SURVIVAL = {
    "weibull": (
        {"shape": SHAPES},
        lambda eta, time: np.exp(-np.exp(eta) * time ** SHAPES[1 * IS_MALE]),
    ),
    "piecewise": (
        {"baseline": BASELINES[:, 1:]},
        lambda eta, time: np.exp(-np.exp(eta) * piecewise(time, BASELINES[1 * IS_MALE])),
    ),
    "lognormal": (
        {"sigma": SHAPES},
        lambda eta, time: stats.lognorm.sf(time, SHAPES[1 * IS_MALE], scale=np.exp(eta)),
    ),
}


@pytest.mark.parametrize("family", SURVIVAL)
def test_survival_by_arm_landmark_and_subgroup_in_strata(family):
    extras, survival = SURVIVAL[family]
    model = model_of(family, (TRIAL,), "arm * age + strata(sex)", horizon=[1.5, 3], by="site")
    point = POINT | extras | {"strata(sex)": 0.5}
    etas = predictors() + 0.5 * IS_MALE

    def alive(time, among=slice(None)):
        return survival(etas, time)[:, among].mean(axis=1)

    shares = np.column_stack([alive(1.5), alive(3)])
    lived = np.column_stack([integrate.quad_vec(alive, 0, t, points=[1])[0] for t in (1.5, 3)])
    medians = [optimize.brentq(lambda t, k=k: alive(t)[k] - 0.5, 1e-3, 99) for k in range(3)]
    assert value(model, "survival_by_arm", point) == pytest.approx(shares)
    assert value(model, "rmst_by_arm", point) == pytest.approx(lived, abs=1e-4)
    assert value(model, "rmst_difference", point) == pytest.approx(lived[1:] - lived[0], abs=1e-4)
    assert value(model, "median_by_arm", point) == pytest.approx(medians, rel=2e-4)
    in_site = np.array([alive(3, TRIAL["site"] == site) for site in "abcd"]).T
    found = value(model, "survival_difference_by_site", point)[..., 1]
    assert found == pytest.approx(in_site[1:] - in_site[0])
    dims = model.named_vars_to_dims
    assert tuple(dims["survival_by_arm"]) == ("arms", "horizon") and model.coords["arms"] == (
        0,
        1,
        2,
    )
    assert tuple(dims["survival_difference_by_site"]) == ("arm", "site_subgroup", "horizon")


@pytest.mark.parametrize("family", SURVIVAL)
def test_the_likelihood_in_strata(family):
    extras, survival = SURVIVAL[family]
    model = model_of(family, (TRIAL,), "arm * age + strata(sex)")
    eta = (predictors() + 0.5 * IS_MALE)[TRIAL["arm"], np.arange(len(TRIAL))]

    def alive(times):
        return np.array([survival(eta, time)[k] for k, time in enumerate(times)])

    times = TRIAL["time"].to_numpy()
    densities = (alive(times * (1 - 1e-6)) - alive(times * (1 + 1e-6))) / (2e-6 * times)
    expected = np.log(np.where(TRIAL["event"], densities, alive(times)))
    found = value(model, "current", POINT | extras | {"strata(sex)": 0.5})
    assert found == pytest.approx(expected, abs=1e-4)


def test_an_effect_that_changes_with_time():
    """The break at 2.5 is the baseline's alone, and the effect's is added to those."""
    model = model_of("piecewise", (TRIAL,), "arm + age", breaks=[2.5], effect_breaks=[1])
    effects = np.array([[0.1, -0.7], [-0.2, 0.4]])
    point = {"Intercept": -1.9, "age": 0.02, "effect": effects, "baseline": [0.4, -0.3]}
    logs = np.array([0, 0.4, -0.3]) + np.vstack([[0, 0], effects])[:, [0, 1, 1]]
    risks = np.exp(-1.9 + 0.02 * TRIAL["age"].to_numpy())
    alive = np.exp(-np.outer(piecewise(2, logs), risks)).mean(axis=1)
    assert value(model, "survival_by_arm", point) == pytest.approx(alive)
    assert value(model, "hazard_ratio", point) == pytest.approx(np.exp(effects))
    assert model.coords["period"] == ("0 to 1", "after 1")
    own = logs[TRIAL["arm"]]
    cumulative = [piecewise(time, each) for time, each in zip(TRIAL["time"], own, strict=True)]
    hazards = own[np.arange(len(own)), np.searchsorted(STARTS, TRIAL["time"]) - 1] + np.log(risks)
    expected = TRIAL["event"] * hazards - risks * cumulative
    assert value(model, "current", point) == pytest.approx(expected.to_numpy())


def test_a_median_beyond_an_arms_follow_up_is_not_reached():
    short = TRIAL.assign(time=TRIAL["time"].where(TRIAL["arm"] == 0, TRIAL["time"].clip(upper=2)))
    for right in ("arm", "arm + age"):
        model = model_of("weibull", (short,), right, horizon=None)
        point = {"Intercept": np.log(np.log(2) / 3), "effect": [0, 0.5], "shape": 1}
        found = value(model, "median_by_arm", point | ({"age": 0} if "age" in right else {}))
        assert found == pytest.approx([3, np.inf, 3 / np.exp(0.5)])


def test_risks_rates_and_means_by_arm_and_subgroup():
    trial = TRIAL.assign(site=TRIAL["site"].mask(TRIAL["id"] < 5))
    options = {"right": "arm * age", "by": ["site", "sex"]}
    etas = predictors()
    risks = special.expit(etas)
    model = model_of("bernoulli", (trial,), **options)
    assert value(model, "risk_by_arm", POINT) == pytest.approx(risks.mean(axis=1))
    for column, levels in {"site": "abcd", "sex": "FM"}.items():
        own = np.array([risks[:, trial[column] == level].mean(axis=1) for level in levels]).T
        assert value(model, f"risk_ratio_by_{column}", POINT) == pytest.approx(own[1:] / own[0])
    rates = value(model_of("poisson", (trial,), **options), "rate_by_arm", POINT)
    assert rates == pytest.approx(np.exp(etas).mean(axis=1))
    means = value(model_of("gaussian", (trial,), **options), "mean_by_arm", POINT)
    assert means == pytest.approx(etas.mean(axis=1))


def test_each_visit():
    long = visits(patients(60, 1))
    model = model_of("mmrm", (long,), "arm * age", by="sex")
    point = {"Intercept": 1, "week_": [0.2, 0.5], "effect": [1, 2, 3], "age": 0.1, "arm:age": 0.01}
    ages = long.drop_duplicates("id").set_index("sex")["age"]
    control = 1 + np.array([0, 0.2, 0.5]) + 0.1 * ages.mean()
    differences = np.array([1, 2, 3]) + 0.01 * ages.mean()
    assert value(model, "mean_difference_by_visit", point) == pytest.approx(differences)
    assert value(model, "mean_by_arm", point) == pytest.approx(
        np.array([control, control + differences])
    )
    expected = 3 + 0.01 * ages.groupby("sex").mean()
    assert value(model, "mean_difference_by_sex", point) == pytest.approx(expected.to_numpy())


def test_ordered_categories():
    model = model_of("ordinal", (TRIAL,), "arm * age")
    cutpoints = np.array([-2, -0.5, 0, 1.2])
    point = POINT | {"cutpoints": cutpoints}
    below = special.expit(np.r_[-np.inf, cutpoints, np.inf][:, None, None] - predictors())
    chances = np.diff(below, axis=0)
    assert value(model, "share_by_arm", point) == pytest.approx(chances.mean(axis=2).T)
    own = chances[TRIAL["hits"], TRIAL["arm"], np.arange(len(TRIAL))]
    assert value(model, "current", point) == pytest.approx(np.log(own))
    ratios = np.exp((predictors()[1:] - predictors()[0]).mean(axis=1))
    assert value(model, "odds_ratio", point) == pytest.approx(ratios)


def test_effects_by_site_are_in_the_likelihood_and_in_their_subgroups():
    model = model_of("gaussian", (TRIAL,), "arm + (arm | site)")
    deviations = np.array([[0.1, -0.2, 0.3, 0], [0.5, 0.4, -0.6, 0.2]])
    levels = np.array([0.3, -0.1, 0, 0.2])
    point = {"Intercept": 3, "effect": [-0.4, 0.3], "site_effect": deviations}
    point |= {"site_intercept": levels}
    by_site = np.array([[-0.4], [0.3]]) + deviations
    assert value(model, "mean_difference_by_site", point) == pytest.approx(by_site)
    sites = pd.Categorical(TRIAL["site"]).codes
    assert value(model, "mean_difference", point) == pytest.approx(by_site[:, sites].mean(axis=1))
    means = 3 + levels[sites] + np.vstack([np.zeros(4), by_site])[TRIAL["arm"], sites]
    model.named_vars["mu"] = model["current"].owner.inputs[2]
    assert value(model, "mu", point) == pytest.approx(means)


def test_a_name_that_a_column_has_stays_the_columns():
    named = {"arms": TRIAL["arm"], "horizon": TRIAL["age"], "median_by_arm": TRIAL["weight"]}
    formula = "Surv(time, event) ~ arms + horizon + median_by_arm"
    options = {"family": "weibull", "treatment": "arms", "horizon": [1, 2]}
    model = npp.from_formula(formula, TRIAL.assign(**named), **options)
    assert model.coords["arms"] == (1, 2) and model["horizon"].ndim == 0
    assert tuple(model.named_vars_to_dims["survival_by_arm"]) == ("arms_", "horizon_")
    assert model["median_by_arm"].ndim == 0 and model["median_by_arm_"].ndim == 1


GRADES = np.array(["none", "mild", "bad", "worse", "worst"])
BY_NAME = TRIAL.assign(hits=GRADES[TRIAL["hits"]])
OLD = studies("ordinal")[1]
SHORT_PLAN = npp.planned(100, accrual=0.5, follow_up=1)


def ended(among):
    """With the follow-up of some patients cut off at time 1."""
    is_cut = among & (TRIAL["time"] > 1)
    return TRIAL.assign(time=TRIAL["time"].mask(is_cut, 1), event=TRIAL["event"].mask(is_cut, 0))


@pytest.mark.parametrize("levels", [[4, 3, 2, 1, 0], ["4", "3", "2", "1", "0"], [0, 1, 2, 3, 4, 5]])
def test_a_declared_order_holds_beside_a_study_of_plain_numbers(levels):
    codes = TRIAL["hits"].astype(type(levels[0]))
    ordered = TRIAL.assign(hits=pd.Categorical(codes, levels, ordered=True))
    for frames in (
        (ordered, OLD),
        (TRIAL, ordered.query("arm == 0").assign(id=lambda f: f["id"] + 999)),
    ):
        assert model_of("ordinal", frames, "arm").coords["category"] == tuple(map(str, levels))


def test_default_breaks_that_follow_an_early_horizon_are_refused_if_they_do_not_suit():
    data = public("survival", "myeloid")
    options = {"family": "piecewise", "treatment": "trt", "control": "A", "horizon": 180}
    with pytest.raises(ValueError, match="which follow the horizon"):
        npp.from_formula("Surv(futime, death) ~ trt", data, **options)


@pytest.mark.parametrize(
    "family, frames, right, options, message",
    [
        ("ordinal", (BY_NAME,), "arm", {}, "order of .* in 'hits' is unknown"),
        ("ordinal", (BY_NAME.astype({"hits": "category"}),), "arm", {}, "is unknown"),
        ("ordinal", (TRIAL.assign(hits=TRIAL["age"]),), "arm", {}, "whole number"),
        ("ordinal", (TRIAL.assign(hits=TRIAL["id"]),), "arm", {}, "has 90 categories"),
        ("ordinal", (TRIAL, OLD.assign(hits=OLD["hits"] + 1)), "arm", {}, "Code it alike"),
        ("bernoulli", (TRIAL,), "arm + strata(sex)", {}, "only a survival family"),
        ("weibull", (TRIAL,), "arm + strata(id)", {}, "makes 90 strata"),
        ("weibull", (TRIAL,), "arm + strata(sex) * age + strata(site)", {}, "Write one"),
        ("weibull", (TRIAL,), "arm + strata(arm)", {}, "inside no function"),
        ("weibull", (TRIAL,), "arm", {"horizon": [2, 60]}, "horizon 60 lies beyond"),
        ("weibull", (TRIAL,), "arm", {"horizon": range(1, 99)}, "from 1 to 20"),
        ("weibull", (TRIAL,), "arm", {"effect_breaks": [1]}, "no use for 'effect_breaks'"),
        (
            "piecewise",
            (TRIAL,),
            "arm",
            {"effect_breaks": [1, 30]},
            "no events in the period after 30",
        ),
        ("piecewise", (TRIAL,), "arm", {"effect_breaks": [2, 1]}, "effect_breaks must be rising"),
        ("gaussian", (TRIAL,), "arm + (age | site)", {}, "only the treatment's effect"),
        ("gaussian", (TRIAL,), "arm", {"by": "age"}, "would make 90 subgroups"),
        ("gaussian", (TRIAL,), "arm", {"by": "weight"}, "known at baseline"),
        ("gaussian", (TRIAL,), "arm", {"by": "stage"}, "no column 'stage'"),
        (
            "gaussian",
            (TRIAL.query("arm == 0 or site != 'b'"),),
            "arm * site",
            {"by": "site"},
            "subgroup 'b' has nobody in the arm 1",
        ),
        ("ordinal", (TRIAL.assign(hits=TRIAL["hits"].replace(4, 9)),), "arm", {}, "category 9"),
        ("weibull", (ended(TRIAL["arm"] == 1),), "arm", {}, "longest time of the arm 1, 1,"),
        ("weibull", (ended(IS_MALE),), "arm + strata(sex)", {}, "of the stratum 'M', 1,"),
        ("piecewise", (ended(TRIAL["arm"] == 0),), "arm", {"effect_breaks": [1]}, "arm 0 is fol"),
        ("piecewise", (SHORT_PLAN,), "arm", {"effect_breaks": [1.5]}, "ends by time 1.5"),
        ("weibull", (SHORT_PLAN,), "arm", {}, "longest time of the planned trial, 1.5"),
        (
            "mmrm",
            (visits(TRIAL).eval("late = week > 2"),),
            "arm",
            {"by": "late"},
            "changes between",
        ),
    ],
)
def test_what_cannot_be_answered_is_refused_by_name(family, frames, right, options, message):
    with pytest.raises(ValueError, match=message):
        model_of(family, frames, right, **options)


def test_a_horizon_beyond_the_follow_up_can_be_vouched_for():
    model = model_of("weibull", studies("weibull", 60), "arm", horizon=60, vouch="horizon")
    notes = npp.report(model, "effect", **QUIET).notes
    assert "horizon 60 lies beyond" in notes["Baseline"][-1]
