"""Criteria that must all hold, against gsbDesign, RBesT and closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from tests.tools import QUIET

GSB = {"quantity": "delta", "claim": {"> 0": 0.975, "> 50": 0.5}, "futility": {"< 40": 0.9}} | QUIET
FIRST = [npp.rows(name, [True, False]) for name in ("controls", "treated")]


def two_stages(controls=10):
    """Each stage is one mean for each arm."""
    with pm.Model() as model:
        level, delta = pm.Normal("level", 0, 1e4), pm.Normal("delta", 0, 1e4)
        pm.Normal("old", level, 88 / 20**0.5, observed=49)
        pm.Normal("controls", level, 88 / controls**0.5, observed=[0, 0])
        pm.Normal("treated", level + delta, 88 / (2 * controls) ** 0.5, observed=[0, 0])
    return npp.borrow(model, "old", a0=1)


def is_near(rate, expected, trials, slack=0.0005):
    return abs(rate - expected) < 4 * np.sqrt(expected * (1 - expected) / trials) + slack


def test_the_two_stage_design_of_gsbdesign(tmp_path):
    published = {0: [0.012, 0.621, 0.013, 0.838], 40: [0.334, 0.063, 0.425, 0.101]}
    scenarios = {delta: {"level": 50, "delta": delta} for delta in published}
    found = npp.operating_characteristics(
        two_stages(), scenarios, looks=[FIRST], n=[30, 60], trials=1200, **GSB
    )
    rates = found.table[["success[1]", "futility[1]", "success", "futility"]]
    assert is_near(rates.to_numpy(), np.array([*published.values()]), 1200).all()
    trials = found.trials
    holds = (trials["probability"] >= 0.975) & (trials["probability[delta > 50]"] >= 0.5)
    assert (trials["success"] == holds).all() and (trials["probability"][~holds] > 0.975).any()
    rules = found.description.analyses.loc[1]
    assert rules["success if"] == "P(delta > 0) ≥ 0.975 and P(delta > 50) ≥ 0.5"
    assert rules["futility if"] == "P(delta < 40) ≥ 0.9"


@pytest.mark.slow
def test_the_predictive_probability_of_rbest():
    with pm.Model() as model:
        active, placebo = (pm.Normal(name, np.log(20), 0.47) for name in ("active", "placebo"))
        pm.Deterministic("difference", active - placebo)
        pm.Normal("seen", pm.math.stack([active, placebo]), [0.193, 0.207], observed=[2.96, 3.03])
        errors = 0.7282 / np.sqrt([9, 7])
        pm.Normal("rest", pm.math.stack([active, placebo]), errors, observed=[0, 0])
    rule = {"quantity": "difference", "claim": {"< 0": 0.9, "< -0.357": 0.5}}
    found = npp.predictive_probability(model, "seen", trials=10_000, **rule, **QUIET)
    assert abs(found.estimate - 0.0241) < 4 * found.stderr


def one_mean(size):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("delta", 0, 100), size**-0.5, observed=0)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("relevant, size", [(0.1, 60), (0.32, 120)])
def test_a_search_calibrates_the_first_criterion_alone(relevant, size):
    """The mean must pass 1.96 errors, and `relevant`. Under the second alone, the first idles."""
    goal = {"null": {"delta": 0}, "alternative": {"delta": 0.41}, "alpha": 0.025, "power": 0.8}
    claim = {"> 0": 0.9, f"> {relevant}": 0.5}
    found = npp.find_design(
        one_mean, [30, 60, 120], quantity="delta", claim=claim, trials=3000, **goal, **QUIET
    )
    assert found.size == size
    assert found.threshold == (0.9 if size == 120 else pytest.approx(0.978, abs=0.011))
    bound = max(special.ndtri(found.threshold), relevant * size**0.5)
    expected = special.ndtr(np.array([0, 0.41]) * size**0.5 - bound)
    assert is_near(found.characteristics.table["success"], expected, 3000).all()


@pytest.mark.slow
def test_a_search_with_two_stages_keeps_a_look_that_cannot_succeed():
    goal = {"null": {"level": 50, "delta": 0}, "alternative": {"level": 50, "delta": 70}}
    goal |= {"alpha": 0.025, "power": 0.8, "trials": 500, "looks": [FIRST]}
    rule = GSB | {"claim": {"> 0": [None, 0.975], "> 30": 0.5}, "futility": {"< 40": [0.9, None]}}
    found = npp.find_design(two_stages, [10], **goal, **rule)
    table = found.characteristics.table
    assert found.threshold[0] is None and not table[["success[1]", "futility[2]"]].any(axis=None)
    assert is_near(table.loc["null", "futility[1]"], 0.621, 500)


def test_exact_sums_take_criteria():
    with pm.Model() as model:
        pm.Binomial("y", 40, pm.Beta("p", 1, 1), observed=0)
    rule = {"quantity": "p", "claim": {"> 0.2": 0.9, "> 0.35": 0.55}, "method": "exact"}
    futility = {"< 0.3": 0.7, "> 0.05": 0.95}
    found = npp.operating_characteristics(
        model, {"s": {"p": 0.3}}, futility=futility, **rule, **QUIET
    )
    y = np.arange(41)
    above, chances = stats.beta(1 + y, 41 - y).sf, stats.binom.pmf(y, 40, 0.3)
    wins = (above(0.2) >= 0.9) & (above(0.35) >= 0.55)
    losses = (above(0.3) <= 0.3) & (above(0.05) >= 0.95)
    rates = found.table.loc["s", ["success", "futility"]].tolist()
    assert rates == pytest.approx([chances @ wins, chances @ losses], abs=1e-4)


@pytest.mark.slow
def test_each_element_of_a_vector_must_meet_every_criterion(tmp_path):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("delta", 0, 100, shape=2), 1, observed=[0, 0])
    options = {"quantity": "delta", "trials": 1000, "checkpoint": tmp_path / "run"} | QUIET
    scenarios = {"s": {"delta": [0, 2]}}
    found = npp.operating_characteristics(
        model, scenarios, claim={"> 0": 0.8, "> 1.5": 0.5}, **options
    )
    assert is_near(found.claims["success"], special.ndtr([-1.5, 0.5]), 1000).all()
    with pytest.raises(ValueError, match="differs in 'claim'"):
        npp.operating_characteristics(model, scenarios, claim={"> 0": 0.8, "> 1.5": 0.6}, **options)


@pytest.mark.parametrize(
    "rule, message",
    [
        ({"claim": {}}, "claim is empty"),
        ({"claim": {"> 0": 97.5}}, r"threshold of 'delta > 0' must lie in \[0, 1\]"),
        ({"claim": {"> 0": 0.9}, "threshold": 0.9}, "has its own thresholds"),
        ({"claim": {"> 0": 0.9, "> 1": [0.5, 0.5]}}, "has 2 entries, but the design has 1"),
        ({"claim": {"above 0": 0.9}}, "must be a comparison"),
        ({"claim": "> 0", "futility": [{"< 0": 0.9}]}, "one dict for all the analyses"),
    ],
)
def test_bad_criteria_name_their_cause(rule, message):
    with pytest.raises((ValueError, TypeError), match=message):
        npp.operating_characteristics(
            one_mean(1), {"s": {"delta": 0}}, quantity="delta", trials=10, **rule, **QUIET
        )
