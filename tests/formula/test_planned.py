"""Planned trials, against the textbook formulas and against the same trials analysed as real."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.design.assembly import Design
from pymc_npp.design.plan.options import Options
from pymc_npp.design.spending import cumulative_errors
from tests.formula.trials import ESTIMAND, LEFT, model_of, patients, some_quick, studies
from tests.tools import QUIET, SEED

SURVIVAL = {"accrual": 2, "events": 60, "dropout": 0.05}
FEWER = {"quantity": "effect", "claim": "< 0", "threshold": 0.975} | QUIET


def plan_of(family, size=100, **options):
    return npp.planned(size, **(SURVIVAL if "Surv" in LEFT[family] else {"dropout": 0.2}) | options)


def planned(family, right="arm + age", plan=None, **options):
    return model_of(family, (plan or plan_of(family), studies(family)[1]), right, **options)


def table_of(model, scenario, trials=200, **options):
    result = npp.operating_characteristics(model, {"s": scenario}, trials=trials, **FEWER | options)
    return result.table.iloc[0]


def near(row, name, expected, slack=0.0):
    return abs(row[name] - expected) < 4 * row[f"{name}_mcse"] + slack


@pytest.mark.parametrize("family", some_quick(LEFT, "piecewise"))
def test_every_family_recovers_its_estimand(family):
    """With no borrowing, a wrong simulator or likelihood shows as bias or as poor coverage."""
    model = planned(family, "arm * sex + age", a0=0)
    truth = npp.like_history(model, effect=-0.5, **{"arm:sex": 0.3})
    # The posterior mean of an odds ratio is biased upwards, so its logarithm is held to the truth.
    quantity = "effect" if family == "ordinal" else ESTIMAND[family]
    row = table_of(model, truth, 600, quantity=quantity)
    assert near(row, "bias", 0, 0.15 * row["rmse"])
    assert row["coverage"] == pytest.approx(0.95, abs=3.5 * np.sqrt(0.95 * 0.05 / 600))
    assert row["expected_size"] <= 100 and not row["failed"]


@pytest.mark.slow
def test_schoenfelds_formula():
    plan = npp.planned(400, accrual=2, events=247, dropout=0.02)
    model = npp.from_formula("Surv(t, d) ~ arm", plan, family="weibull", treatment="arm")
    row = table_of(model, {"Intercept": -1, "shape": 1.2, "effect": np.log(0.7)}, 2000)
    assert near(row, "success", 0.8) and row["expected_events"] == 247
    assert row["short_of_events_mcse"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_the_usual_formulas_for_means_and_proportions(family):
    plan = npp.planned(300, allocation=(1, 2), dropout=0.1)
    model = npp.from_formula("y ~ arm", plan, family=family, treatment="arm")
    truth = {"Intercept": 0, "effect": -0.6} | ({"sigma": 2} if family == "gaussian" else {})
    risk = special.expit(-0.6)
    z = 0.3 / np.sqrt(1 / 90 + 1 / 180)
    z = z if family == "gaussian" else 0.6 / np.sqrt(4 / 90 + 1 / (180 * risk * (1 - risk)))
    assert near(table_of(model, truth, 2000), "success", special.ndtr(z - 1.96), 0.01)


def exponential(plan):
    return npp.from_formula(
        "Surv(t, d) ~ arm", plan, family="piecewise", breaks=[], treatment="arm"
    )


def test_entry_dropout_and_the_end_give_the_expected_events():
    plan = npp.planned(200, accrual={0: 50, 1: 150}, follow_up=1, dropout=0.2)
    rule = FEWER | {"looks": [0.25], "threshold": [None, 0.975], "trials": 100}
    result = npp.operating_characteristics(
        exponential(plan), {"s": {"Intercept": -1, "effect": 0}}, **rule
    )
    entries, rate = np.interp(np.arange(200) + 0.5, [0, 50, 200], [0, 1, 2]), np.exp(-1)
    events = (rate / (rate + 0.2) * -np.expm1(-(rate + 0.2) * (3 - entries))).sum()
    row = result.table.iloc[0]
    assert near(row, "expected_events", events, 0.3) and near(row, "expected_duration", 3, 0.01)
    assert result.looks.iloc[0][["size", "duration"]].tolist() == pytest.approx(
        [50, 0.98], abs=0.04
    )


def test_a_trial_that_never_reaches_its_events_is_counted():
    model = exponential(npp.planned(40, events=20, dropout=1))
    with pytest.warns(npp.AccuracyWarning, match="of 200 trials never reached their events"):
        row = table_of(model, {"Intercept": 0, "effect": 0})
    assert near(row, "short_of_events", stats.binom.cdf(19, 40, 0.5))


def test_a_trial_that_must_reach_its_events_has_no_error_in_that():
    row = table_of(exponential(npp.planned(40, events=20)), {"Intercept": 0, "effect": 0}, 20)
    assert row["short_of_events"] == row["short_of_events_mcse"] == 0


def test_a_stop_counts_those_who_entered_while_it_waited():
    model = planned("gaussian", "arm", npp.planned(100, accrual=10, follow_up=2))
    row = table_of(model, npp.like_history(model, effect=-5), 50, looks=[0.5])
    assert row["success[1]"] == 1 and near(row, "expected_size", 70, 0.5)


def test_like_history_is_the_fit_to_the_history():
    smf = pytest.importorskip("statsmodels.formula.api")
    fit = smf.ols("weight ~ age", studies("gaussian")[1]).fit()
    truth = npp.like_history(planned("gaussian", separate="Intercept"), effect=1, drift=0.5)
    assert truth["age"] == pytest.approx(fit.params["age"], abs=0.03 * fit.bse["age"])
    assert truth["Intercept"] == pytest.approx(
        fit.params["Intercept"] + 0.5, abs=0.03 * fit.bse["Intercept"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("source", ["frame", "function"])
def test_covariates_and_new_sites_come_from_a_frame_or_a_function(source):
    def older(count, rng):
        sites = rng.choice([*"xyz"], count)
        return pd.DataFrame({"age": rng.normal(80, 1, count), "site": sites, "years": 1.0})

    given = older if source == "function" else older(500, np.random.default_rng(SEED))
    model = planned("poisson", "arm + age + (1 | site)", npp.planned(60, covariates=given))
    truth = npp.like_history(model, effect=0, Intercept=-2, age=0.03, site_sd=0.3)
    assert near(table_of(model, truth, 60), "expected_events", 60 * np.exp(0.4 + 0.045))


@pytest.mark.slow
def test_compare_workers_checkpoints_and_the_cross_check(tmp_path):
    model, other = planned("weibull", a0=None), planned("piecewise", "arm", a0=0)
    scenarios = {"s": npp.like_history(model, effect=-0.5)}
    options = FEWER | {"looks": [0.5], "trials": 40, "compare": {"none": 0, "other": other}}
    first = npp.operating_characteristics(model, scenarios, cross_check=True, **options)
    assert first.cross_check.passed and len(first.comparison) == 3
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for executor in (pool, None):
            again = npp.operating_characteristics(
                model, scenarios, executor=executor, checkpoint=tmp_path / "run", **options
            )
            pd.testing.assert_frame_equal(again.comparison, first.comparison)
    with pytest.raises(ValueError, match="differs in"):
        npp.operating_characteristics(
            model, scenarios, checkpoint=tmp_path / "run", **options | {"looks": [0.6]}
        )
    with pytest.raises(ValueError, match=r"trials have no 'planned log\(age\) values'"):
        table_of(model, scenarios["s"], compare={"x": planned("weibull", "arm + log(age)")})


@pytest.mark.slow
def test_a_search_by_events_says_what_it_found(tmp_path):
    def build(events):
        return planned("weibull", plan=plan_of("weibull", 200, events=events))

    null, hoped = (npp.like_history(build(50), effect=effect) for effect in (0, -0.6))
    goal = {"null": null, "alternative": hoped, "alpha": 0.05, "power": 0.8, "trials": 300}
    rule = {"quantity": "hazard_ratio", "claim": "< 1", "looks": [0.5], "spending": "pocock"}
    found = npp.find_design(build, [20, 100], drift=False, **goal, **rule, **QUIET)
    found.save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert found.size == 100 and "100 events, a duration of" in found.conclusion
    assert all(text in page for text in ("enrols 200 patients", "at 50 events", "hazard of 0.05"))


@pytest.mark.slow
def test_a_survival_trial_under_way():
    """With half the information in, and flat priors, the chance is Phi(z * sqrt(2) - 1.96)."""
    seen = patients(500, 1).assign(
        event=lambda f: f["time"] < 0.55, time=lambda f: f["time"].clip(upper=0.55)
    )
    events = int(seen["event"].sum())
    model = model_of("weibull", (npp.planned(600, accrual=1, events=2 * events),), "arm")
    now = npp.sample_posterior(
        model_of("weibull", (seen,), "arm", horizon=None), **QUIET
    ).posterior["effect"]
    rule = FEWER | {"claim": "< -0.1", "trials": 1000}
    found = npp.predictive_probability(model, seen, **rule)
    expected = special.ndtr(np.sqrt(2) * float((-0.1 - now.mean()) / now.std()) - 1.96)
    assert abs(found.estimate - expected) < 4 * found.stderr + 0.03
    closed = model_of("weibull", (npp.planned(500, follow_up=1),), "arm", horizon=None)
    rule = FEWER | {"claim": f"< {float(now.mean() + 3 * now.std())}", "trials": 50}
    assert (
        npp.predictive_probability(closed, seen, at_risk=np.zeros(500, bool), **rule).estimate == 1
    )


@pytest.mark.parametrize(
    "family, options, message",
    [
        ("weibull", {"events": 101}, "100 patients cannot have 101 events"),
        ("weibull", {"events": None}, "needs an end"),
        ("gaussian", {"events": 10}, "Only a survival trial"),
        ("gaussian", {"allocation": (1, 1, 1)}, "does not match the arms 0, 1"),
        ("gaussian", {"allocation": {0: 1, 2: 1}}, "does not match the arms"),
        ("gaussian", {"allocation": (1, 0)}, "leaves the arm 1 empty"),
        ("gaussian", {"accrual": {1: 5}}, "rising times from 0"),
        ("gaussian", {"covariates": pd.DataFrame({"x": [1]})}, "no column 'age' in the covariates"),
    ],
)
def test_a_bad_plan_names_its_cause(family, options, message):
    with pytest.raises(ValueError, match=message):
        model_of(family, (plan_of(family, **options), patients(60, 2)), "arm + age")


def test_bad_looks_and_scenarios_are_refused_before_any_trial():
    model = planned("weibull")
    truth = npp.like_history(model, effect=0)
    for looks in ([0.7, 0.4], [0.5, 1.0], ["current"]):
        with pytest.raises(ValueError, match="rising shares"):
            table_of(model, truth, looks=looks)
    with pytest.raises(ValueError, match=r"no true value for .*'Intercept'.*like_history"):
        table_of(model, {"effect": 0})
    with pytest.raises(ValueError, match="'efect' is not a parameter"):
        npp.like_history(model, efect=0)
    with pytest.raises(ValueError, match="does not show all of 'effect'"):
        npp.like_history(model)


def test_like_history_does_not_guess_what_stacked_rows_leave_out():
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 10) + pm.Normal("effect") * np.array([0, 0, 1])
        pm.Normal("y", mean, 0.1, observed=[2, 0, 0])
    model = npp.borrow(model, npp.rows("y", [True, False, False]), a0=0.5)
    assert npp.like_history(model, effect=1) == pytest.approx({"level": 2, "effect": 1}, abs=0.005)
    with pytest.raises(ValueError, match="does not show all of 'effect'"):
        npp.like_history(model)


@pytest.mark.slow
def test_named_arms_make_a_claim_each():
    plan = npp.planned(150, allocation={"high": 1, "none": 2, "low": 2})
    model = planned("bernoulli", plan=plan, control="none", a0=0)
    scenarios = {"s": npp.like_history(model, effect={"low": 0, "high": 3})}
    rule = FEWER | {"quantity": "risk_difference", "claim": "> 0", "trials": 100}
    claims = npp.operating_characteristics(model, scenarios, **rule).claims.loc["s"]
    assert claims["holds"].to_dict() == {"high": 1, "low": 0}
    assert claims["success"]["high"] > 0.9 > 0.12 > claims["success"]["low"]


def test_a_baseline_on_both_sides_is_still_drawn_anew():
    history, options = studies("gaussian")[1], {"family": "gaussian", "treatment": "arm", "a0": 0}
    model = npp.from_formula("I(weight - age) ~ arm + age", npp.planned(50), history, **options)
    assert len(np.unique(model["planned age values"].get_value())) == 50
    with pytest.raises(ValueError, match=r"the history.*negative"):
        model_of("weibull", (plan_of("weibull"), history.assign(time=-history["time"])))


def test_counts_are_taken_over_the_plans_follow_up():
    history = studies("poisson")[1].assign(years=2.0, count=np.arange(120) % 5)
    model = model_of("poisson", (npp.planned(200, follow_up=0.25), history), "arm", a0=0)
    row = table_of(model, {"Intercept": 0, "effect": -0.5}, 400)
    expected = 25 * np.exp([0, -0.5])
    assert near(row, "expected_events", expected.sum())
    assert near(row, "success", special.ndtr(0.5 / np.sqrt(np.sum(1 / expected)) - 1.96), 0.03)
    for plan, right in [
        (npp.planned(200, follow_up=0.25, covariates=history), "offset(log(years))"),
        (npp.planned(200, follow_up=0.25), "offset(log(years / 2))"),
    ]:
        with pytest.raises(ValueError, match=r"follows each patient for 0\.25.*vouch='years'"):
            npp.from_formula(f"count ~ {right}", plan, history, family="poisson", a0=0)


def test_an_effect_that_is_given_holds_for_every_patient():
    history = patients(200, 2).assign(weight=lambda f: f["weight"] + 0.1 * f["arm"] * f["age"])
    model = model_of("gaussian", (npp.planned(100), history), "arm * age", a0=0)
    assert npp.like_history(model)["arm:age"] == pytest.approx(0.1, abs=0.03)
    assert npp.like_history(model, effect=0, **{"arm:age": 0.2})["arm:age"] == 0.2
    null = npp.like_history(model, effect=0)
    assert near(table_of(model, null, quantity="mean_difference", claim="> 0"), "success", 0.025)


def test_a_function_that_alternates_is_not_confounded_with_the_arm():
    plan = npp.planned(100, covariates=lambda count, rng: {"sex": np.resize(["F", "M"], count)})
    model = npp.from_formula("y ~ arm + sex", plan, family="gaussian", treatment="arm")
    row = table_of(model, {"Intercept": 0, "effect": -0.6, "sex": 1, "sigma": 1})
    assert near(row, "success", stats.nct.cdf(-1.985, 97, -3), 0.01)


def test_rates_of_accrual_may_be_a_series():
    plan = npp.planned(100, accrual=pd.Series({0: 5, 12: 20}))
    assert plan.accrual[0].tolist() == [0, 12, 14]


def test_a_scenario_may_not_name_what_only_the_history_has():
    model = planned("gaussian", separate="sigma")
    with pytest.raises(ValueError, match="'sigma_historical', which belongs to the history alone"):
        table_of(model, npp.like_history(model, effect=0) | {"sigma_historical": 3})


def test_a_trial_under_way_must_say_its_arms_and_who_is_at_risk():
    model = planned("weibull", control="Placebo")
    seen = patients(40, 1).assign(arm=lambda f: f["arm"].map({0: "Placebo", 1: "Drug"}))
    plan = model.npp_annotations.plan
    with pytest.raises(ValueError, match="times as large"):
        plan.under_way(seen.assign(time=12 * seen["time"]), True)
    with pytest.raises(ValueError, match=r"plan has dropout.*at_risk="):
        npp.predictive_probability(model, seen, **FEWER)
    for arms in ("placebo", "Usual care", seen["arm"].str.lower()):
        with pytest.raises(ValueError, match="but the plan has 'Placebo', 'treated'"):
            npp.predictive_probability(model, seen.assign(arm=arms), at_risk=True, **FEWER)
    data, _ = plan.under_way(seen, True)
    assert data["planned arm values"][:40, 0].tolist() == [0, 1] * 20


def test_a_patient_with_no_outcome_yet_is_awaited_only_if_at_risk():
    model = planned("bernoulli", "arm", npp.planned(40, dropout=1e-9))
    seen = patients(30, 1).assign(cured=lambda f: f["cured"].where(f["id"] < 10))
    # The flags are matched to the rows by their index.
    flags = (seen["id"] < 20).map({True: "Y", False: ""})[::-1]
    _, plan = model.npp_annotations.plan.under_way(seen, flags)
    [(data, _)] = plan.simulate(
        dict.fromkeys(["Intercept", "effect"], np.zeros(())), np.random.default_rng(SEED), []
    )
    assert data["planned presence"].tolist() == [1] * 20 + [0] * 10 + [1] * 10
    assert data["planned outcome"][:10].tolist() == seen["cured"][:10].tolist()


def test_an_awaited_count_gets_the_whole_exposure_and_a_partial_one_is_refused():
    plan = planned("poisson", "arm", npp.planned(40, follow_up=2)).npp_annotations.plan
    seen = patients(20, 1).assign(years=lambda f: np.where(f["id"] < 10, 2, 0.1))
    data, _ = plan.under_way(seen.assign(count=seen["count"].where(seen["id"] < 10)), None)
    assert np.exp(data["planned offset"]) == pytest.approx(2)
    seen["count"] = seen["count"].where(seen["id"] < 10, 0)
    for at_risk, message in [(None, "Say who is still followed"), (True, "cannot be continued")]:
        with pytest.raises(ValueError, match=message):
            plan.under_way(seen, at_risk)
    assert np.exp(plan.under_way(seen, False)[0]["planned offset"]).min() == pytest.approx(0.1)


def test_another_slope_or_shape_leaves_the_historys_level():
    history = studies("weibull")[1].assign(time=lambda f: 365 * f["time"])
    model = model_of("weibull", (plan_of("weibull"), history), "arm + age", horizon=None)

    def expected_events(truth):
        eta = truth["Intercept"] + truth["age"] * history["age"]
        return (np.exp(eta) * history["time"] ** truth["shape"]).sum()

    other = npp.like_history(model, effect=0, shape=1, age=0.01)
    assert expected_events(other) == pytest.approx(history["event"].sum(), rel=0.1)
    assert npp.like_history(model, effect=0, shape=1, Intercept=-5)["Intercept"] == -5


@pytest.mark.parametrize("family, mean", [("bernoulli", special.expit), ("poisson", np.exp)])
def test_another_slope_leaves_the_historys_mean_outcome(family, mean):
    model, ages = planned(family), studies(family)[1]["age"]
    levels = [
        mean(truth["Intercept"] + truth["age"] * ages).mean()
        for truth in (
            npp.like_history(model, effect=0, **k) for k in ({}, {"age": 0}, {"age": 0.2})
        )
    ]
    assert levels[1:] == pytest.approx(levels[:1] * 2, rel=1e-6)


def test_a_compared_model_may_not_have_another_plan():
    model, longer = (exponential(npp.planned(40, events=events)) for events in (10, 30))
    with pytest.raises(ValueError, match="its plan differs in 'end'"):
        table_of(model, {"Intercept": 0, "effect": 0}, compare={"longer": longer})


def test_a_plan_takes_no_random_intercept_for_patients():
    with pytest.raises(ValueError, match="taken for sites"):
        planned("gaussian", "arm + (1 | id)")


def test_a_survival_trial_spends_its_error_by_its_events():
    model = exponential(npp.planned(200, accrual=2, follow_up=3))
    options = Options(quantity="effect", claim="< 0", looks=[0.75], random_seed=SEED)
    design = Design(model, {"null": {"Intercept": -1.5, "effect": 0}}, options)
    entries, rate = np.linspace(0, 2, 200), np.exp(-1.5)
    events = [-np.expm1(-rate * (date - entries).clip(min=0)).sum() for date in (1.5, 5)]
    expected = 0.025 * np.log1p((np.e - 1) * events[0] / events[1])
    assert cumulative_errors("pocock", 0.025, design) == pytest.approx([expected, 0.025], rel=0.04)


def test_a_plan_that_is_too_large_is_refused_by_its_limit():
    with pytest.raises(ValueError, match="at most 200,000 patients"):
        npp.planned(1e9)
    sites = pd.DataFrame({"site": np.arange(5000)})
    with pytest.raises(ValueError, match="over the limit of 50,000,000"):
        model_of("bernoulli", (npp.planned(10_000, covariates=sites),), "arm + (1 | site)")
