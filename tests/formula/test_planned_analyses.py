"""Planned trials with strata, a delayed effect, ordered categories and subgroups."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_npp as npp
from tests.formula.test_planned import near, planned, table_of
from tests.tools import SEED


def drawn(model, truth):
    """The data of one large trial, with the arm of each patient."""
    truth = {name: np.asarray(value, dtype=float) for name, value in truth.items()}
    [(data, _)] = model.npp_annotations.plan.simulate(truth, np.random.default_rng(SEED), [])
    return data, data["planned arm values"][:, 0] == 1


@pytest.mark.parametrize("family", ["piecewise", "weibull", "lognormal"])
def test_each_stratum_is_drawn_from_its_own_curve(family):
    plan = npp.planned(40_000, follow_up=50, covariates=pd.DataFrame({"stage": ["I", "II"]}))
    options = {"breaks": [1]} if family == "piecewise" else {}
    formula = "Surv(t, d) ~ arm + strata(stage)"
    model = npp.from_formula(formula, plan, family=family, treatment="arm", **options)
    truth = {"Intercept": -1, "effect": 0, "strata(stage)": 0.5}
    truth |= {"baseline": [[0.7], [-0.6]], "shape": [0.7, 1.4], "sigma": [0.7, 1.4]}
    data, _ = drawn(model, truth)
    levels, spreads = np.array([-1, -0.5]), np.array([0.7, 1.4])
    expected = {
        "piecewise": np.exp(-np.exp(levels) * (1 + np.exp([0.7, -0.6]))),
        "weibull": np.exp(-np.exp(levels) * 2**spreads),
        "lognormal": special.ndtr((levels - np.log(2)) / spreads),
    }[family]
    alive = pd.Series(data["planned outcome"] > 2).groupby(
        data["planned strata(stage) values"][:, 0]
    )
    assert alive.mean().to_numpy() == pytest.approx(expected, abs=0.012)


def delayed(size, **options):
    plan = npp.planned(size, **options)
    arguments = {"family": "piecewise", "treatment": "arm", "breaks": [], "effect_breaks": [6]}
    return npp.from_formula("Surv(t, d) ~ arm", plan, horizon=18, **arguments)


DELAYED = {"Intercept": np.log(0.06), "baseline": [0], "effect": [0, np.log(0.5)]}


def test_a_delayed_effect_parts_the_curves_late():
    data, is_treated = drawn(delayed(40_000, follow_up=50), DELAYED)
    for time, hazards in [(6, [0.36, 0.36]), (18, [1.08, 0.72])]:
        alive = [(data["planned outcome"][is_treated == arm] > time).mean() for arm in (0, 1)]
        assert alive == pytest.approx(np.exp(-np.array(hazards)), abs=0.012)


def test_the_power_for_a_delayed_effect_is_that_of_the_late_events():
    row = table_of(delayed(300, follow_up=24), DELAYED, 800, quantity="effect[after 6]")
    late = 150 * np.exp(-0.36) * -np.expm1(-18 * np.array([0.06, 0.03]))
    assert near(row, "success", special.ndtr(np.log(2) / np.sqrt(np.sum(1 / late)) - 1.96), 0.01)


def test_the_power_for_ordered_categories_is_whiteheads():
    formula = "factor(y, levels = c('worse', 'same', 'better', 'cured'), ordered = TRUE) ~ arm"
    model = npp.from_formula(formula, npp.planned(200), family="ordinal", treatment="arm")
    cutpoints = special.logit([0.2, 0.5, 0.8])
    row = table_of(model, {"Intercept": 0, "cutpoints": cutpoints, "effect": -0.7}, 800)
    below = special.expit(cutpoints + np.array([[0], [0.7]])).mean(axis=0)
    information = 200 / 12 * (1 - np.sum(np.diff(np.r_[0, below, 1]) ** 3))
    assert near(row, "success", special.ndtr(0.7 * np.sqrt(information) - 1.96), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, right, options, given, quantity",
    [
        ("piecewise", "arm + strata(sex)", {"effect_breaks": [1]}, {}, "rmst_difference"),
        (
            "bernoulli",
            "arm * sex + age",
            {"by": "sex"},
            {"arm:sex": 1},
            "risk_difference_by_sex[M]",
        ),
        ("mmrm", "arm + age", {}, {}, "mean_difference_by_visit[6]"),
    ],
)
def test_such_a_trial_recovers_its_estimand(family, right, options, given, quantity):
    model = planned(family, right, a0=0, **options)
    truth = npp.like_history(model, effect=-0.5, **given)
    row = table_of(model, truth, 300, quantity=quantity)
    assert near(row, "bias", 0, 0.15 * row["rmse"]) and not row["failed"]
    assert row["coverage"] == pytest.approx(0.95, abs=3.5 * np.sqrt(0.95 * 0.05 / 300))


def test_each_site_is_drawn_with_its_own_effect():
    model = planned("gaussian", "arm + (arm | site)", npp.planned(40_000), a0=0)
    deviations = np.array([0.2, 0, 0, -0.2])
    truth = npp.like_history(model, effect=-0.5, site_shared_effect=deviations)
    data, is_treated = drawn(model, truth)
    sites = data["planned site_shared_intercept values"].argmax(axis=1)
    means = pd.Series(data["planned outcome"]).groupby([is_treated, sites]).mean()
    assert (means[True] - means[False]).to_numpy() == pytest.approx(deviations - 0.5, abs=0.06)


def test_another_shape_in_strata_needs_their_levels():
    with pytest.raises(ValueError, match=r"Give 'Intercept', 'strata\(sex\)' too"):
        npp.like_history(planned("weibull", "arm + strata(sex)"), effect=0, shape=1)
