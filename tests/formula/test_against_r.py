"""What an analysis plan asks for agrees with R's survival, MASS and lme4 on public data.

A posterior mean is not a maximum, and the default priors are not flat, so small differences remain.
"""

import numpy as np
import pandas as pd
import pytest

import pymc_npp as npp
from tests.formula.test_families import public
from tests.tools import QUIET

LEFT = "Surv(time, status) ~ trt + karno"


def veteran():
    return public("survival", "veteran").eval("trt = trt - 1")


def posterior(formula, data, family, treatment, **options):
    model = npp.from_formula(formula, data, family=family, treatment=treatment, **options)
    return npp.sample_posterior(model, 4000, **QUIET).posterior


def assert_agrees(draws, estimates, errors, slack=0.15, spread=0.08):
    means, sds = (
        np.ravel(each) for each in (draws.mean(["chain", "draw"]), draws.std(["chain", "draw"]))
    )
    assert (abs(means - estimates) < slack * np.array(errors)).all(), means
    assert sds == pytest.approx(np.ravel(errors), rel=spread)


def test_strata():
    # glm(status ~ trt + karno + piece * celltype + offset(log(length)), poisson), after survSplit.
    # Without the strata the effect is 0.14. coxph gives 0.233 (0.201).
    found = posterior(
        f"{LEFT} + strata(celltype)", veteran(), "piecewise", "trt", breaks=[30, 90, 200]
    )
    assert_agrees(found["effect"], 0.2188, 0.1989)


def test_an_effect_by_period():
    # glm(status ~ trt:late + karno + piece + offset(log(length)), poisson)
    options = {"breaks": [30, 200], "effect_breaks": [90]}
    found = posterior(LEFT, veteran(), "piecewise", "trt", **options)
    assert_agrees(found["effect"], [0.3758, -0.2186], [0.2381, 0.2893])


def test_accelerated_failure_times():
    # survreg(dist = "lognormal")
    found = posterior(LEFT, veteran(), "lognormal", "trt")
    assert_agrees(np.log(found["time_ratio"]), -0.1197, 0.1938)
    assert_agrees(found["karno"], 0.04026, 0.004892)


@pytest.mark.slow
def test_accelerated_failure_times_in_strata():
    # survreg(. ~ . + celltype + strata(celltype), dist = "lognormal"). Its scales, being maxima,
    # are a little smaller, and so are its errors.
    found = posterior(f"{LEFT} + strata(celltype)", veteran(), "lognormal", "trt")
    assert_agrees(found["effect"], -0.1339, 0.1694, spread=0.12)
    sigma = found["sigma"].sel(stratum=["squamous", "smallcell", "adeno", "large"])
    scales, errors = [0.3619, 0.0928, -0.2166, -0.3853], [0.1273, 0.1079, 0.1391, 0.1385]
    assert_agrees(np.log(sigma), scales, errors, slack=0.6, spread=0.15)


@pytest.mark.parametrize("unreached", [[], pytest.param([0, 2, 5], marks=pytest.mark.slow)])
def test_proportional_odds(unreached):
    # MASS::polr(Improved ~ Treatment + Sex + Age), and the mean of its predictions under each arm.
    data = public("vcd", "Arthritis").fillna("None")
    levels = ["None", "Some", "Marked"]
    for position in unreached:
        levels.insert(position, f"unreached {position}")
    data["Improved"] = pd.Categorical(data["Improved"], levels, ordered=True)
    found = posterior(
        "Improved ~ Treatment + Sex + Age", data, "ordinal", "Treatment", control="Placebo"
    )
    assert_agrees(np.log(found["odds_ratio"]), 1.7453, 0.4759, slack=0.25)
    shares = found["share_by_arm"].mean(["chain", "draw"]).sel(category=["None", "Some", "Marked"])
    expected = [[0.6815, 0.1497, 0.1689], [0.3125, 0.1884, 0.4991]]
    assert shares.to_numpy() == pytest.approx(np.array(expected), abs=0.03 if unreached else 0.012)


def test_medians_and_landmarks():
    # survfit(Surv(rfstime, status) ~ hormon, gbsg). With an effect in every piece, nothing but the
    # pieces is assumed.
    breaks = [250, 450, 730, 1100, 1450, 1825]
    options = {"breaks": breaks, "effect_breaks": breaks, "horizon": [730, 1825]}
    data = public("survival", "gbsg")
    found = posterior("Surv(rfstime, status) ~ hormon", data, "piecewise", "hormon", **options)
    shares, errors = [0.725, 0.437, 0.785, 0.581], [0.0219, 0.0297, 0.0270, 0.0362]
    assert_agrees(found["survival_by_arm"], shares, errors, slack=0.25)
    assert_agrees(found["rmst_by_arm"].sel(horizon=1825), [1264, 1413], [30.7, 37.9], slack=0.25)
    # Kaplan-Meier's medians are 1528 (1296 to 1814), and 2018 (1918 to not reached).
    low, middle, high = np.quantile(
        found["median_by_arm"][0], [0.025, 0.5, 0.975], 0, method="lower"
    )
    assert (low[0], middle[0], high[0]) == pytest.approx((1296, 1528, 1814), rel=0.04)
    assert 1918 < middle[1] < 2400 and high[1] == np.inf


def test_subgroups():
    # coxph(Surv(rfstime, status) ~ factor(meno) / hormon + log(nodes), gbsg)
    formula = "Surv(rfstime, status) ~ hormon * meno + log(nodes)"
    options = {"breaks": [250, 450, 730, 1100, 1450], "by": "meno"}
    found = posterior(formula, public("survival", "gbsg"), "piecewise", "hormon", **options)
    assert_agrees(np.log(found["hazard_ratio_by_meno"]), [-0.5566, -0.3743], [0.2376, 0.1523], 0.2)


def test_random_intercepts_do_not_stand_in_for_a_level_that_is_far_from_zero():
    # lme4::lmer(Reaction ~ late + (1 | Subject)) has an sd of 36.85 between subjects.
    data = public("lme4", "sleepstudy").eval("late = Days >= 5")
    data["Reaction"] = 1000 * (data["Reaction"] + 2000)
    found = posterior("Reaction ~ late + (1 | Subject)", data, "gaussian", "late")
    assert_agrees(found["effect"] / 1000, 53.755, 5.085)
    assert float(found["Subject_sd"].median()) == pytest.approx(36_850, rel=0.08)


def test_effects_that_shrink_together():
    # lme4::lmer(Reaction ~ late + (late | Subject)), whose sd of 31.2 and correlation of 0.46 are
    # maxima. A subject's effect has a posterior sd of about 15.
    data = public("lme4", "sleepstudy").eval("late = Days >= 5")
    found = posterior("Reaction ~ late + (late | Subject)", data, "gaussian", "late")
    assert_agrees(found["effect"], 53.755, 8.621)
    assert float(found["Subject_effect_sd"].median()) == pytest.approx(31.2, abs=2.5)
    assert float(found["Subject_correlation"].median()) == pytest.approx(0.46, abs=0.1)
    own = found["mean_difference_by_Subject"].mean(["chain", "draw"])[:9]
    assert own.to_numpy() == pytest.approx(
        [96.2, 9.1, 20.5, 33.9, 34.9, 61.5, 58.3, 58.1, 1.8], abs=4.5
    )
