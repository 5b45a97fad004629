"""What a design's tables, pages and conclusions state, their own figures bear out."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_npp as npp
from pymc_npp.design.candidates import Targets, Verdict
from pymc_npp.design.conclusion import conclude_met
from pymc_npp.plots.designs import true_values
from tests.tools import QUIET

SEARCH = {"null": {"mu": 0}, "alternative": {"mu": 0.5}, "quantity": "mu", "claim": "> 0"}


def two_halves(size):
    """`size` patients in each half."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 100)
        pm.Normal("first", mu, observed=np.zeros(size))
        pm.Normal("second", mu, observed=np.zeros(size))
    return model


def two_arms(size=20):
    with pm.Model() as model:
        control, treated = pm.Beta("control", 1, 1), pm.Beta("treated", 1, 1)
        pm.Deterministic("ratio", treated / control)
        pm.Deterministic("gain", treated - control)
        pm.Binomial("y", size, pm.math.stack([control, treated]), observed=[0, 0])
    return model


def page_of(result, folder):
    result.save(folder / "page.html")
    return (folder / "page.html").read_text()


@pytest.mark.parametrize(
    ("error", "power", "doubt"),
    [(0.035, 0.83, "above the target of 0.025"), (0.02, 0.79, "below the target of 0.8")],
)
def test_no_promise_stands_beside_a_figure_that_misses_it(error, power, doubt):
    targets = Targets(0.025, 0.8, True, True, 400, range(1))
    verdict = Verdict(0, 0.98, error, 0.009, power, 0.02, 400, True, 0.008)
    text = conclude_met("size 40", verdict, targets)
    assert doubt in text and "more trials" in text
    assert "at most" not in text and "reaches" not in text


@pytest.mark.filterwarnings("ignore:No design meets")
def test_the_conclusion_of_a_search_agrees_with_its_figures():
    """The true type I error is the target, so fresh trials fall on either side of it."""
    options = SEARCH | {"alpha": 0.1, "power": 0.5, "threshold": 0.9, "trials": 100}
    for seed in range(8):
        found = npp.find_design(two_halves, [20], random_seed=seed, progressbar=False, **options)
        last = found.table.iloc[-1]
        assert f"type I error {last['type_one_error']:.2f}" in found.conclusion
        assert ("smallest design" in found.conclusion) == (last["type_one_error"] <= 0.1)


def test_a_search_names_the_unit_of_its_size_and_gives_a_certain_rate_no_error(tmp_path):
    options = SEARCH | {"alpha": 0.1, "power": 0.5, "threshold": 0.99, "trials": 100, **QUIET}
    found = npp.find_design(two_halves, [30], looks=["first"], **options)
    page = page_of(found, tmp_path)
    for text in (page, " ".join(repr(found).split())):
        assert "size 30 (60 patients in all)" in text and "size, as given to build" in text
    assert not found.characteristics.table[["futility", "futility_mcse"]].any(axis=None)
    [printed] = [line for line in repr(found.characteristics).splitlines() if "futility " in line]
    assert printed.split() == ["futility", "0", "0"]


def test_the_true_quantity_of_each_scenario(tmp_path):
    scenarios = {
        "null": {"control": 0.3, "treated": 0.3},
        "hoped": {"control": 0.4, "treated": 0.65},
        "belief": {"control": 0.5, "treated": pm.Beta.dist(8, 2)},
        "gain": npp.restrict({"control": 0.5, "treated": pm.Beta.dist(8, 2)}, "alternative"),
    }
    rule = {"quantity": "gain", "claim": "> 0", "threshold": 0.9, "trials": 100, **QUIET}
    found = npp.operating_characteristics(two_arms(), scenarios, **rule)
    values, errors = found.table["true_gain"], found.table["true_gain_mcse"]
    assert values.tolist()[:2] == [0, 0.25] and errors.tolist()[:2] == [0, 0]
    assert errors["belief"] == pytest.approx(stats.beta.std(8, 2) / 10, rel=0.35)
    assert values["belief"] == pytest.approx(0.3, abs=4 * errors["belief"])
    assert (found.table["false_success_mcse"] == 0).tolist() == [False, True, False, True]
    assert true_values(found) == ["true_control", "true_treated"]
    assert "true_gain" in repr(found) and "true gain" in page_of(found, tmp_path)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_ratio_with_few_events_has_no_bias_to_state(method, tmp_path):
    """With no events among the controls, the posterior mean of the ratio is infinite."""
    scenarios = {"few": {"control": 0.1, "treated": 0.3}, "many": {"control": 0.7, "treated": 0.7}}
    rule = {"quantity": "ratio", "claim": "> 1", "threshold": 0.9999, "trials": 300, **QUIET}
    found = npp.operating_characteristics(two_arms(), scenarios, method=method, **rule)
    few, many = found.table.loc["few"], found.table.loc["many"]
    assert few[["bias", "bias_mcse", "rmse", "rmse_mcse", "width", "width_mcse"]].isna().all()
    assert few["coverage"] > 0.85 and few["true_ratio"] == 3
    assert "not stated" in " ".join(repr(found).split()) and "not stated" in page_of(
        found, tmp_path
    )
    # Given y events, the mean of a rate is (y + 1) / 22, and that of its reciprocal 21 / y.
    y = np.arange(1, 21)
    exact = 15 / 22 * stats.binom.pmf(y, 20, 0.7) @ (21 / y) - 1
    assert many["bias"] == pytest.approx(exact, abs=4 * many["bias_mcse"] + 0.002)
    if method == "exact":
        has_no_mean = found.trials["estimate"].isna()
        assert has_no_mean[found.trials["outcome[0]"] == 0].all()
        assert not has_no_mean[found.trials["outcome[0]"] > 1].any()
