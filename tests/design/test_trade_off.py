"""What borrowing saves and risks, against quadrature and against separate runs."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.design.reweighting import reweighted_rates, weights_by_scenario
from pymc_npp.design.risks import doubles_at, rising_edges
from tests.design.test_checkpoints import Counting, execute
from tests.formula.trials import model_of, studies
from tests.tools import QUIET, SEED

REGISTRY = pd.DataFrame({"cured": [1] * 45 + [0] * 105})
LEVEL, GAIN = special.logit(0.3), special.logit(0.7) - special.logit(0.3)
NULL, HOPED = ({"Intercept": LEVEL, "effect": effect} for effect in (0.0, GAIN))
RULE = {"quantity": "effect", "claim": "> 0"} | QUIET
GOAL = {"null": NULL, "alternative": HOPED, "alpha": 0.025, "power": 0.8} | RULE


def binary(size, a0=0.5, history=REGISTRY, **plan):
    options = {"family": "bernoulli", "treatment": "arm", "priors": pm.Normal.dist(0, 2.5)}
    options |= {} if history is None else {"a0": a0} | QUIET
    return npp.from_formula("cured ~ arm", npp.planned(size, **plan), history, **options)


@cache
def probabilities(controls, treated, a0, vague=0):
    """P(effect > 0) for each pair of counts, by the midpoint rule. `vague` is a prior weight."""
    level, effect = np.arange(-9, 9, 0.02), np.arange(-12, 12, 0.02) + 0.01
    initial = stats.norm.pdf(level, 0, 2.5)
    prior = initial * stats.binom.pmf(45, 150, special.expit(level)) ** a0
    prior = (1 - vague) * prior / prior.sum() + vague * initial / initial.sum()
    first = prior * stats.binom.pmf(
        np.arange(controls + 1)[:, None], controls, special.expit(level)
    )
    # The treated arm's logit lies on a grid of the same step.
    logits = level[0] + effect[0] + 0.02 * np.arange(len(level) + len(effect) - 1)
    second = stats.binom.pmf(np.arange(treated + 1)[:, None], treated, special.expit(logits))
    weights = stats.norm.pdf(effect, 0, 2.5)
    above, whole = (
        first @ np.array([np.correlate(row, each) for row in second]).T
        for each in (weights * (effect > 0), weights)
    )
    return above / whole


def enumerated(size, a0, threshold, level, effect, vague=0):
    counts = np.arange(size // 2 + 1)
    wins = probabilities(size // 2, size // 2, a0, vague) >= threshold
    control, treated = (
        stats.binom.pmf(counts, size // 2, special.expit(level + e)) for e in (0, effect)
    )
    return control @ wins @ treated


def assert_is_enumerated(found, discounts, slack=1e-4):
    for label, a0 in discounts.items():
        size, threshold = found.trade_off.loc[label, ["size", "threshold"]]
        curve = found.by_drift.query("analysis == @label")
        for name, effect in (("type_i_error", 0), ("power", GAIN)):
            truth = [
                enumerated(int(size), a0, threshold, LEVEL + d, effect) for d in curve["drift"]
            ]
            assert (abs(curve[name] - truth) < 4 * curve[f"{name}_mcse"] + slack).all()


def test_a_binary_trade_off_is_that_of_enumeration(tmp_path):
    found = npp.find_design(binary, [30, 50], **GOAL)
    table = found.trade_off
    assert table["size"].to_dict() == {"no borrowing": 50, "model": 30}
    assert table["saved"].tolist() == [0, 20] and "saves 20 patients" in found.conclusion
    assert_is_enumerated(found, {"no borrowing": 0, "model": 0.5})
    own = table.loc["model"]
    at = partial(enumerated, 30, 0.5, found.threshold, effect=0)
    assert at(LEVEL + own["doubles_at"]) == pytest.approx(0.05, abs=0.001)
    assert at(LEVEL + own["worst_drift"]) == pytest.approx(own["worst_type_i_error"], abs=1e-3)
    assert found.by_drift["control_level"].to_numpy() == pytest.approx(
        special.expit(LEVEL + found.by_drift["drift"])
    )
    rate = special.expit(LEVEL + own["doubles_at"])
    assert f"twice its target, if the control rate is {rate:.0%}" in found.conclusion
    assert "still rising" in found.conclusion
    found.save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    order = ["What borrowing saves", "<table>", "against drift", "Decision rule", "control level"]
    assert sorted(order, key=page.index) == order


@pytest.mark.slow
def test_a_saving_does_not_rest_on_a_lax_threshold_in_silence():
    assert enumerated(50, 0, 0.96, LEVEL, 0) > 0.025 > enumerated(50, 0.5, 0.96, LEVEL, 0)
    with pytest.warns(UserWarning, match="size 50 has the power, and misses only by its type I"):
        found = npp.find_design(binary, [50, 60, 70], threshold=0.96, drift=(0.5, 1), **GOAL)
    assert np.isnan(found.trade_off["saved"]).all() and "saves" not in found.conclusion
    # The range begins beyond the drift at which the error doubles.
    at_edge = enumerated(50, 0.5, 0.96, LEVEL + 0.5, 0)
    assert f"It is already {at_edge:.3f}" in found.conclusion


@pytest.mark.slow
def test_an_unlucky_threshold_is_calibrated_again_at_the_same_size():
    """With this seed, fresh trials reject the first threshold. The t test has a power of 0.87."""
    plan = partial(npp.planned, allocation=(1, 2))
    table = npp.published.arms({"n": 260, "mean": 81.1, "sd": 4.74})
    options = {"family": "gaussian", "treatment": "arm", "a0": 0}

    def build(size):
        return npp.from_formula("y ~ arm", plan(size), table, **options)

    null, hoped = (npp.like_history(build(240), mean_difference=gap) for gap in (0, 2))
    goal = GOAL | {"null": null, "alternative": hoped, "random_seed": 1}
    found = npp.find_design(build, [240, 400], drift=False, trials=2000, **goal)
    steps = found.table.query("size == 240")
    assert found.size == 240 and steps["meets"].tolist() == [True, False, True, True]
    assert steps["trials"].tolist() == [2000, 2000, 4000, 2000]
    assert found.threshold == pytest.approx(0.978, abs=0.005)


def test_exact_sums_take_a_planned_binary_trial_with_a_look():
    model = binary(24, accrual=12, follow_up=2)
    rule = RULE | {"looks": [0.5], "threshold": [0.99, 0.95], "method": "exact"}
    found = npp.operating_characteristics(model, {"s": HOPED}, **rule)
    early, late = probabilities(6, 6, 0.5) >= 0.99, probabilities(12, 12, 0.5) >= 0.95
    stage = np.outer(*(stats.binom.pmf(np.arange(7), 6, risk) for risk in (0.3, 0.7)))
    later = [[(stage * late[i : i + 7, j : j + 7]).sum() for j in range(7)] for i in range(7)]
    row, stops = found.table.loc["s"], (stage * early).sum()
    assert row["success[1]"] == pytest.approx(stops, abs=2e-4)
    assert row["success"] == pytest.approx((stage * np.where(early, 1, later)).sum(), abs=2e-4)
    # The twelfth of 24 enters at 12 * 12 / 25, and the others enter at a rate of about 2.
    entries = np.sort(np.random.default_rng(SEED).uniform(0, 12, (20_000, 24)))
    entered = (entries <= entries[:, [11]] + 2).sum(axis=1).mean()
    assert found.looks.iloc[0].tolist() == pytest.approx([entered, 6, 7.76], abs=0.05)
    assert row[["true_control_level", "true_risk_difference"]].tolist() == [0.3, 0.4]


@pytest.mark.slow
def test_reweighted_trials_agree_with_enumeration():
    """So little dropout changes no trial, but it rules out exact sums."""
    build = partial(binary, dropout=1e-12)
    found = npp.find_design(build, [70], drift=(-1, 1.5), trials=600, **GOAL)
    assert found.table["trials"].all() and found.by_drift["drift"].iloc[[0, -1]].tolist() == [
        -1,
        1.5,
    ]
    assert_is_enumerated(found, {"no borrowing": 0, "model": 0.5})
    # The errors are not so wide that anything would pass.
    assert found.by_drift.query("analysis == 'no borrowing'")["type_i_error_mcse"].median() < 0.012


@pytest.mark.slow
def test_the_range_shows_the_worst_case_of_a_discount_that_lets_go():
    build = partial(binary, a0=npp.discounts.robust(1 - 1e-12))
    found = npp.find_design(build, [60], **GOAL)
    curve, own = found.by_drift.query("analysis == 'model'"), found.trade_off.loc["model"]
    assert curve["drift"].max() > -curve["drift"].min() and "still rising" not in found.conclusion
    everywhere = np.arange(-8, 8, 0.05)
    truth = [enumerated(60, 1, found.threshold, LEVEL + d, 0, vague=1e-12) for d in everywhere]
    assert own["worst_type_i_error"] == pytest.approx(max(truth), abs=0.002)
    assert own["worst_drift"] == pytest.approx(everywhere[np.argmax(truth)], abs=0.25)


@pytest.mark.slow
def test_a_null_at_a_margin_stays_at_that_margin():
    """A shift alone would take a difference of risks past the margin, where success is no error."""
    null, hoped = (
        npp.like_history(binary(60), risk_difference=gap, control_level=0.3) for gap in (-0.2, 0.1)
    )
    rule = {"quantity": "risk_difference", "claim": "> -0.2"}
    goal = GOAL | rule | {"null": null, "alternative": hoped, "power": 0.5}
    with pytest.raises(ValueError, match="at a drift of -1 no effect keeps the quantity"):
        npp.find_design(binary, [60], drift=(-1, 1), **goal)
    found = npp.find_design(binary, [60], **goal)
    curve = found.by_drift.query("analysis == 'model'")
    assert curve["control_level"].min() > 0.2
    row = curve.iloc[(curve["drift"] - 0.7).abs().argmin()]
    there = npp.like_history(binary(60), risk_difference=-0.2, control_level=row["control_level"])
    direct = npp.operating_characteristics(
        binary(60), {"s": there}, threshold=found.threshold, method="exact", **rule, **QUIET
    )
    assert row["type_i_error"] == pytest.approx(direct.table["success"].item(), abs=0.003)


def survival(events):
    plan = npp.planned(120, allocation=(1, 2), accrual=2, events=events, dropout=0.05)
    return model_of("weibull", (plan, studies("weibull")[1]), "arm + age", horizon=None)


@pytest.mark.slow
def test_a_survival_curve_agrees_with_separate_runs():
    """Each trial draws its own slope, and may stop for futility, which does not bind."""
    model, slope = survival(60), np.linspace(0.01, 0.05, 9)
    null, hoped = (npp.like_history(model, effect=effect, age=slope) for effect in (0, -0.8))
    rule = {"quantity": "hazard_ratio", "claim": "< 1", "looks": [0.5], "trials": 400} | QUIET
    goal = {"null": null, "alternative": hoped, "alpha": 0.05, "power": 0.6, "binding": False}
    found = npp.find_design(survival, [60], drift=(-0.6, 0.6), futility=[0.6, None], **goal, **rule)
    curve = found.by_drift.query("analysis == 'model'").set_index("drift")
    for name, scenario, drift, stops in [
        ("type_i_error", null, -0.4, {}),
        ("power", hoped, 0.6, {"futility": [0.6, None]}),
    ]:
        moved = {"s": scenario | {"Intercept": scenario["Intercept"] + drift}}
        direct = npp.operating_characteristics(
            model, moved, threshold=found.threshold, **stops, **rule
        ).table.iloc[0]
        error = np.hypot(direct["success_mcse"], curve.loc[drift, f"{name}_mcse"])
        assert abs(curve.loc[drift, name] - direct["success"]) < 4 * error < 0.3
    assert "if the control median is" in found.conclusion


@pytest.mark.slow
def test_workers_and_a_checkpoint_cover_the_whole_trade_off(tmp_path):
    path = tmp_path / "search.sqlite"
    null, hoped = (npp.like_history(survival(60), hazard_ratio=ratio) for ratio in (1, 0.35))
    goal = {"null": null, "alternative": hoped, "alpha": 0.1, "power": 0.6, "trials": 100}
    search = partial(
        npp.find_design, survival, [60], quantity="effect", claim="< 0", **goal, **QUIET
    )
    with pytest.raises(KeyboardInterrupt):
        search(checkpoint=path, executor=Counting(limit=850))  # within the first curve
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        resumed = search(checkpoint=path, executor=pool)
    pd.testing.assert_frame_equal(resumed.by_drift, search().by_drift)
    # Other limits have trials of their own, and the searches need none.
    counting = Counting()
    other = search(checkpoint=path, executor=counting, drift=(0, 0.1))
    beyond_the_edges = 2 * 8  # of the two curves
    assert counting.trials == 2 * (len(other.by_drift) + beyond_the_edges) * 2


@pytest.mark.slow
def test_a_saved_search_that_simulated_a_binary_trial_goes_on_simulating(tmp_path):
    path = tmp_path / "search.sqlite"
    search = partial(
        npp.find_design, binary, [40], checkpoint=path, drift=False, trials=200, **GOAL
    )
    with pytest.raises(TypeError, match="a pair of limits"):
        search(drift=1)  # which leaves the search's targets, and no trial
    execute(path, "UPDATE design SET identity = json_remove(identity, '$.\"sums plans\"')")
    assert search().table["trials"].all()


def by_hand(size, a0=0.5):
    with pm.Model() as model:
        level, effect = pm.Normal("Intercept", 0, 2.5), pm.Normal("effect", 0, 2.5)
        pm.Binomial("old", 150, logit_p=level, observed=45)
        pm.Binomial("new", size // 2, logit_p=level + effect * np.arange(2), observed=[0, 0])
    return npp.borrow(model, "old", a0=a0)


def pairs(*drifts):
    return {d: [each | {"Intercept": LEVEL + d} for each in (NULL, HOPED)] for d in drifts}


@pytest.mark.slow
@pytest.mark.parametrize("simulate", [None, lambda truth, rng: {}], ids=["summed", "simulated"])
def test_any_model_takes_pairs_of_scenarios_and_other_models(simulate):
    options = {"compare": {"less": partial(by_hand, a0=0.1)}, "drift": pairs(0.6, 0), "trials": 200}
    found = npp.find_design(by_hand, [70], simulate=simulate, **options, **GOAL)
    assert_is_enumerated(found, {"no borrowing": 0, "model": 0.5, "less": 0.1})
    assert found.trade_off.loc["model", "worst_drift"] == 0.6
    assert "at a drift of 0.6" in found.conclusion and "list smaller sizes" in found.conclusion


@pytest.mark.slow
def test_a_single_arm_has_no_size_without_borrowing():
    found = npp.find_design(partial(binary, allocation=(0, 1)), [20], a0=[0.2, 0.6], **GOAL)
    assert np.isnan(found.trade_off.loc["no borrowing", "size"])
    assert "has no controls" in found.conclusion and "none" in repr(found)
    at_zero = found.by_drift.query("drift == 0")["power"].item()
    assert at_zero == pytest.approx(found.characteristics.table["success"].iloc[-1], abs=1e-3)


@pytest.mark.parametrize(
    "build, options, message",
    [
        (partial(binary, history=None), {"drift": (-1, 1)}, "no history to drift from"),
        (by_hand, {"drift": (-1, 1)}, "not drawn by a plan.*dict from each drift"),
        (by_hand, {"drift": (1, -1)}, "must rise"),
        (by_hand, {"drift": {0.5: NULL}}, "needs a pair of scenarios"),
        (by_hand, {"drift": {0.5: (NULL, {"efect": 1})}}, "at the drift 0.5' names 'efect'"),
        (by_hand, {"compare": {"wrong": 1.5}}, "a0"),
        (by_hand, {"compare": {"model": 0.2}}, "a row 'model' of its own"),
        (by_hand, {"compare": {"other": pm.Model()}}, "a function from the size to that model"),
        (partial(binary, dropout=0.1), {"method": "exact"}, "dropout makes the size"),
    ],
)
def test_what_cannot_be_traced_is_refused_before_any_trial(build, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        npp.find_design(build, [20, 50], executor=Counting(limit=0), **options, **GOAL)


def test_reweighted_rates_have_the_errors_that_they_state():
    """Normal means, of which each is drawn from 40 times."""
    rng, means = np.random.default_rng(SEED), np.linspace(0, 3, 7)
    scores = []
    for _ in range(300):
        under = np.arange(280) % 7
        x = rng.normal(means[under])[:, None]
        weights = weights_by_scenario(stats.norm.logpdf(x, means), under)
        rates, errors = reweighted_rates(weights, x > 1.96)
        scores.append((rates - special.ndtr(means - 1.96)) / errors)
    assert np.abs(np.mean(scores, axis=0)).max() < 0.3
    assert (np.std(scores, axis=0) < 1.15).all() and (np.std(scores, axis=0) > 0.35).all()


def test_the_risks_of_a_curve():
    drifts = np.linspace(-1, 1, 11)

    def curve(rates):
        return pd.DataFrame({"drift": drifts, "type_i_error": rates, "type_i_error_mcse": 0.002})

    falling, flat = curve(special.ndtr(-1.96 - drifts)), curve(0.025 + 0.001 * drifts)
    peaked = curve(0.02 + 0.1 * np.exp(-np.square((drifts - 0.6) / 0.3)))
    assert doubles_at(falling, 0.025) == pytest.approx(special.ndtri(0.95) - 1.96)
    assert np.isnan(doubles_at(flat, 0.025)) and 0.2 < doubles_at(peaked, 0.025) < 0.4
    noisy = flat.assign(type_i_error=np.r_[0.06, flat["type_i_error"][1:]], type_i_error_mcse=0.02)
    assert np.isnan(doubles_at(noisy, 0.025))
    assert [rising_edges(each) for each in (falling, flat, peaked)] == [[-1], [], []]
