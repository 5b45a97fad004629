"""Each analysis of a design answers for itself, and its figures say one thing."""

import re

import numpy as np
import pymc as pm
import pytest

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET

RULE = {"quantity": "p", "claim": "< 0.15", "threshold": 0.9}


def test_an_entry_that_fails_loses_only_its_own_trials(binomial):
    def picky(p_value):
        if 0.052 < p_value < 0.074:
            raise ArithmeticError("no a0 here")
        return 0.5

    model, scenarios = npp.borrow(binomial.model, "pilot", a0=0.5), {"s": {"p": 0.12}}
    options = RULE | QUIET | {"trials": 200.0, "random_seed": 1.0}
    alone = npp.operating_characteristics(model, scenarios, **options)
    compare = {"picky": npp.discounts.by_conflict(picky)}
    with pytest.warns(npp.AccuracyWarning, match="analysis 'picky'.*no a0 here"):
        found = npp.operating_characteristics(model, scenarios, compare=compare, **options)
    assert found.table[["success", "failed"]].equals(alone.table[["success", "failed"]])
    assert found.comparison["failed"].tolist()[0] == 0 < found.comparison["failed"].tolist()[1]
    assert found.comparison["difference"].tolist() == [0, 0]


def test_a_tie_in_a_compared_analysis_is_named():
    with pm.Model() as model:
        first, second = pm.Beta("first", 1, 1), pm.Beta("second", 1, 1)
        pm.Deterministic("difference", second - first)
        pm.Binomial("old", 20, first, observed=3)
        pm.Binomial("new", 4, pm.math.stack([first, second]), observed=[0, 0])
    # Without borrowing, equal counts have a probability of exactly one half.
    rule = {"quantity": "difference", "claim": "> 0", "threshold": 0.5, "method": "exact"}
    scenarios, pooled = {"s": {"first": 0.5, "second": 0.5}}, npp.borrow(model, "old", a0=1)
    with pytest.warns(npp.AccuracyWarning, match="analysis 'none'.*too close"):
        npp.operating_characteristics(pooled, scenarios, compare={"none": 0}, **rule, **QUIET)


def test_a_compared_model_with_other_totals_or_limits_is_refused(binomial):
    def censored(limit):
        with pm.Model() as model:
            time = pm.Exponential.dist(pm.Beta("p", 1, 1))
            pm.Censored("time", time, None, limit, observed=np.ones(9))
        return model

    pairs = {"totals": (binomial.model, cases.binomial(n=400).model)}
    for what, (own, other) in (pairs | {"upper limits": (censored(2), censored(3))}).items():
        with pytest.raises(ValueError, match=f"has other {what}"):
            options = RULE | QUIET | {"compare": {"other": other}, "trials": 10}
            npp.operating_characteristics(own, {"": {"p": 0.1}}, **options)


@pytest.mark.slow
def test_futility_that_does_not_bind_still_stops_trials(tmp_path):
    def build(size):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu", 0, 100), (2 / size) ** 0.5, observed=[0.0, 0.0])
        return model

    def simulate(truth, rng, size):
        return {"y": rng.normal(truth["mu"], (2 / size) ** 0.5, 2)}

    found = npp.find_design(
        build,
        [100.0],
        null={"mu": 0},
        alternative={"mu": 0.35},
        quantity="mu",
        claim="> 0",
        alpha=0.2,
        power=0.8,
        threshold=[None, 0.85],
        futility=[0.5, None],
        looks=[npp.rows("y", [True, False])],
        binding=False,
        simulate=simulate,
        trials=600,
        **QUIET,
    )
    null, row = found.characteristics.table.loc["null"], found.table.iloc[-1]
    assert null["futility"] == pytest.approx(0.5, abs=0.09)
    assert null["success"] == pytest.approx(0.15, abs=0.06)
    assert [null["success"], null["success_mcse"]] == pytest.approx(
        row[["type_one_error", "type_one_error_mcse"]].tolist()
    )
    found.save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    [figure] = re.findall(r"type I error ([\d.]+ ± [\d.]+)", found.conclusion)
    assert page.count(figure) >= 4 and "def simulate" in page and "not binding" in page
