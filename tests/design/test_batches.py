"""A trial's result is the same in any batch, and single precision changes no figure."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import stats

import pymc_npp as npp
from pymc_npp.design.assembly import Design
from pymc_npp.design.plan.options import Options
from pymc_npp.discounts import robust
from tests import trial_cases
from tests.tools import QUIET, SEED

RULE = {"quantity": "effect", "claim": "> 0", "threshold": 0.975}


def compared_logistic():
    others = {"none": 0, "robust": robust(0.5), "sceptical": pm.Beta.dist(1, 3)}
    return trial_cases.logistic(60), None, {"compare": others}


def with_a_function():
    def success(posterior):
        return bool((posterior["effect"].to_numpy() > 0).mean() > 0.9)

    return trial_cases.weibull(50), 0.5, {"claim": None, "threshold": None, "success": success}


@pytest.mark.parametrize(
    "make",
    [
        compared_logistic,
        with_a_function,
        lambda: (trial_cases.basket(), 0.5, {}),
        pytest.param(
            lambda: (trial_cases.repeated_measures(30, 3), 0.5, {}), marks=pytest.mark.slow
        ),
    ],
    ids=["discounts", "function", "funnel", "matrices"],
)
def test_a_trial_alone_has_every_digit_that_it_has_in_a_batch(make):
    case, a0, changes = make()
    model = npp.borrow(case.model, "old", a0=a0, **QUIET)
    design = Design(model, {"": case.truth}, Options(**case.options | changes, random_seed=SEED))
    task, found = design.simulated(0, ()), []
    for batches in (
        [np.arange(24)],
        np.arange(24)[::-1].reshape(-1, 1),
        np.arange(24).reshape(3, 8).T,
    ):
        design.analyst._results.clear()
        rows = np.concatenate([task.run(design.workload, each)[0] for each in batches])
        found.append(rows[np.argsort(np.ravel(batches))])
    assert not np.isnan(found[0]["records"]["success"]).any()
    assert found[0].tobytes() == found[1].tobytes() == found[2].tobytes()


@pytest.mark.parametrize("fault", ["the model raises", "the quantity is NaN", "the rule raises"])
def test_a_trial_that_fails_leaves_the_others_as_they_were(fault):
    with pm.Model() as model:
        mean, flag = pm.Normal("mean"), pm.Data("flag", 0.0)
        pm.Normal("y", Assert("flagged")(mean, pt.neq(flag, 1)), observed=np.zeros(40))
        pm.Deterministic("effect", pt.switch(pt.eq(flag, 2), np.nan, mean))
        pm.Deterministic("seen", flag + 0 * mean)

    def success(posterior):
        if posterior["seen"].to_numpy()[0, 0] == 3:
            raise ZeroDivisionError("flagged")
        return bool(posterior["mean"].to_numpy().mean() > 0.3)

    def run(code):
        def simulate(truth, rng):
            return {"flag": code * (rng.random() < 0.03), "y": rng.normal(0.3, 1, 40)}

        options = {"simulate": simulate, "success": success, "quantity": "effect", "trials": 200}
        return npp.operating_characteristics(
            model, {"": {"mean": 0.3}}, random_seed=3, progressbar=False, **options
        ).trials

    code = ["the model raises", "the quantity is NaN", "the rule raises"].index(fault) + 1
    with pytest.warns(npp.AccuracyWarning, match="NaN or infinite" if code == 2 else "flagged"):
        found = run(code)
    good = found["estimate"].notna()
    assert 0 < (~good).sum() < 20
    assert found[good]["estimate"].tolist() == pytest.approx(run(0)[good]["estimate"], abs=1e-3)


def test_a_model_that_raises_under_one_discount_fails_that_analysis_alone():
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 10)
        pm.Normal("old", effect, 0.01, observed=-30.0)
        pm.Normal("y", Assert("too low")(effect, effect > -20), 0.1, observed=0.0)
    options = {"compare": {"pooled": 1}, "trials": 6, **RULE, **QUIET}
    with pytest.warns(npp.AccuracyWarning, match="too low"):
        result = npp.operating_characteristics(
            npp.borrow(model, "old", a0=0), {"": {"effect": 0.2}}, **options
        )
    assert result.comparison["failed"].tolist() == [0, 6]


@pytest.mark.parametrize("share_far", [0, 0.1, 1])
def test_data_beyond_single_precision_are_analysed_in_double(share_far):
    """A mean of a million, with a posterior sd of 0.1, in none, some or all of the trials."""
    seen = []
    with pm.Model() as model:
        effect, origin = pm.Normal("effect", 0, 10), pm.Data("origin", 0.0)
        pm.Normal("y", origin + effect, observed=np.zeros(100))

    def simulate(truth, rng):
        seen.append(rng.normal(truth["effect"], 1, 100))
        origin = 1e6 * (rng.random() < share_far)
        return {"origin": origin, "y": origin + seen[-1]}

    options = {"simulate": simulate, "trials": 100, **RULE, **QUIET}
    trials = npp.operating_characteristics(model, {"": {"effect": 0.2}}, **options).trials
    exact = stats.norm(np.sum(seen[-100:], axis=1) / 100.01, 100.01**-0.5)
    assert trials["estimate"].tolist() == pytest.approx(exact.mean(), abs=0.005)
    assert trials["probability"].tolist() == pytest.approx(exact.sf(0), abs=0.01)
    assert trials["reweighted"].all()
