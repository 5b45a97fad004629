"""Scenarios that are given by an estimand and the control's level."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_npp as npp
from tests.formula.test_planned import planned
from tests.formula.trials import studies
from tests.tools import QUIET

AGES = studies("bernoulli")[1]["age"].to_numpy()


def test_a_risk_difference_holds_over_the_whole_population():
    """The plan has fewer patients than the history from which they are drawn."""
    model = planned("bernoulli", "arm * age", npp.planned(20))
    truth = npp.like_history(model, risk_difference=0.2, control_level=0.3, age=0.1)
    eta = truth["Intercept"] + 0.1 * AGES
    risks = [special.expit(eta + effect).mean() for effect in (0, truth["effect"])]
    assert risks == pytest.approx([0.3, 0.5]) and truth["arm:age"] == 0
    assert npp.like_history(model, risk_by_arm=[0.3, 0.5], age=0.1) == pytest.approx(truth)
    moved = npp.like_history(model, risk_ratio=1.2, drift=-1)
    eta = moved["Intercept"] + moved["age"] * AGES
    assert special.expit(eta + moved["effect"]).mean() == pytest.approx(
        1.2 * special.expit(eta).mean()
    )


@pytest.mark.slow
def test_a_median_and_a_landmark_fix_a_survival_trial():
    model = planned("weibull", horizon=[1, 2])
    truth = npp.like_history(model, survival_difference={2: 0.1}, control_level=1.5)

    def alive(time, effect):
        eta = truth["Intercept"] + truth["age"] * AGES + effect
        return np.exp(-np.exp(eta) * time ** truth["shape"]).mean()

    assert alive(1.5, 0) == pytest.approx(0.5, abs=1e-4)
    assert alive(2, truth["effect"]) - alive(2, 0) == pytest.approx(0.1)
    assert npp.like_history(model, hazard_ratio=1)["effect"] == 0
    with pytest.raises(ValueError, match=r"contradict.*only one element, as in \{2"):
        npp.like_history(model, survival_difference=0.1)
    rule = {"quantity": "hazard_ratio", "claim": "< 1", "trials": 10} | QUIET
    row = npp.operating_characteristics(model, {"s": truth}, **rule).table.iloc[0]
    assert row.filter(like="true_").iloc[:4].tolist() == pytest.approx(
        [1.5, np.exp(truth["effect"]), alive(1, truth["effect"]) - alive(1, 0), 0.1]
    )


@pytest.mark.slow
def test_an_effect_differs_only_where_its_estimand_does():
    plan = npp.planned(90, allocation={"none": 1, "low": 1, "high": 1})
    model = planned("mmrm", "arm", plan, control="none")
    truth = npp.like_history(model, mean_difference={"high": 2e4, "low": 1}, control_level=5)
    effects = pd.DataFrame(truth["effect"], model.coords["arm"])
    assert effects.loc[["low", "high"]].to_numpy() == pytest.approx(np.repeat([[1], [2e4]], 3, 1))
    delayed = planned("piecewise", "arm", effect_breaks=[1])
    assert npp.like_history(delayed, hazard_ratio=[1, 0.5])["effect"] == pytest.approx(
        np.log([1, 0.5]), abs=1e-8
    )


@pytest.mark.slow
def test_a_level_holds_on_average_over_new_sites():
    sites = pd.DataFrame({"site": [*"stuvwxyz"], "years": 1.0})
    model = planned("poisson", "arm + (1 | site)", npp.planned(40, covariates=sites))
    truth = npp.like_history(model, rate_ratio=0.5, control_level=2, site_sd=0.6)
    assert truth["Intercept"] == pytest.approx(np.log(2) - 0.18, abs=0.04)


@pytest.fixture(scope="module")
def plain():
    return npp.from_formula("y ~ arm", npp.planned(50), family="bernoulli", treatment="arm")


def test_a_model_with_no_history_takes_the_same_terms(plain):
    truth = npp.like_history(plain, risk_difference=0.2, odds_ratio=2.333, control_level=0.3)
    assert truth == pytest.approx({"Intercept": -np.log(7 / 3), "effect": np.log(7 / 3)})


@pytest.mark.parametrize(
    "values, message",
    [
        ({"risk_difference": 0.8}, "No effect can reach .* between -0.3 and 0.7"),
        ({"risk_difference": 0.7}, "No effect can reach"),
        ({"risk_ratio": 0}, "No effect can reach"),
        (
            {"risk_difference": 0.1, "control_level": 30},
            "No Intercept can reach .* between 0 and 1",
        ),
        ({"risk_difference": 0.2, "risk_ratio": 2}, "contradict each other.* 1.667"),
        ({"risk_difference": 0.2, "effect": 0.2}, "given effect and the risk_difference"),
        ({"effect": 0, "Intercept": 0}, "given Intercept and the control_level"),
        ({"risk_difference": np.nan}, "not finite"),
        ({"risk_difference": pm.Normal.dist()}, "must be a point"),
        ({"hazard_ratio": 0.7}, "'hazard_ratio' is not a parameter.*'risk_difference'"),
        ({"effect": 0, "drift": 0.1}, "no history to drift from"),
    ],
)
def test_what_no_scenario_can_be_is_refused(plain, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        npp.like_history(plain, **{"control_level": 0.3} | values)
