"""A history in strong conflict takes a0 where draws of its prior never go.

Each source is one normal mean at 0, so the posterior depends on a0 only through its sum. A sum of
uniform a0 has a B-spline as its density, which leaves a quadrature in one dimension.
"""

from functools import cache

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from scipy.interpolate import BSpline

import pymc_npp as npp
from pymc_npp.design.posterior import factor, inference
from tests.tools import QUIET

ERROR = 0.02  # of the trial's mean


@cache
def fitted(sources, error):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        history = {k: pm.Normal(f"old{k}", mu, error, observed=0.0).name for k in range(sources)}
        pm.Normal("y", mu, ERROR, observed=0.25)
    history = history if sources > 1 else "old0"
    return model, history, npp.fit_normalizer(model, history, **QUIET)


def borrowing(sources, error, a0=None):
    model, history, normalizer = fitted(sources, error)
    return npp.borrow(model, history, a0=a0, normalizer=normalizer)


def exact(y, bound, uniform, error, others=(0,)):
    """The probability and the mean. The other a0 sum to one of `others`, with equal chances."""
    total = uniform * np.exp(np.linspace(-25, -1e-6, 8000))
    log_prior = np.log(BSpline.basis_element(np.arange(uniform + 1))(total) * total + 1e-300)
    before = 1 / (0.01 + np.add.outer(others, total).ravel() / error**2)
    evidence = stats.norm.logpdf(y, 0, np.sqrt(before + ERROR**2))
    weights = special.softmax(np.tile(log_prior, len(others)) + evidence)
    after = 1 / (1 / before + ERROR**-2)
    means = after * y / ERROR**2
    return weights @ stats.norm.sf(bound, means, after**0.5), weights @ means


def design(model, y, bound, **options):
    """Trials that all observe y."""
    options = {"quantity": "mu", "claim": f"> {bound}", "threshold": 0.9, "trials": 2} | options
    options.setdefault("simulate", lambda truth, rng: {"y": y})
    return npp.operating_characteristics(model, {"": {"mu": y}}, **options, **QUIET)


def assert_near(found, expected):
    assert found[0] == pytest.approx(expected[0], abs=0.015)
    assert found[1] == pytest.approx(expected[1], abs=0.002)


def first(result):
    return result.trials[["probability", "estimate"]].iloc[0].tolist()


@pytest.mark.parametrize(
    "sources, bound", [(8, 0.19), pytest.param(20, 0.12, marks=pytest.mark.slow)]
)
def test_many_sources(sources, bound):
    found = design(borrowing(sources, 0.05), 0.25, bound)
    assert_near(first(found), exact(0.25, bound, sources, 0.05))


def test_one_very_large_source():
    for y in (0.11, 0.2):
        probability, mean = first(design(borrowing(1, 0.0001), y, 0.08))
        assert [probability, mean] == pytest.approx(exact(y, 0.08, 1, 0.0001), abs=0.001)


@pytest.mark.slow
def test_the_mode_that_leaves_large_sources_is_found():
    found = design(borrowing(8, 0.003), 0.27, 0.19)
    assert_near(first(found), exact(0.27, 0.19, 8, 0.003))


@pytest.mark.slow
def test_a_compared_prior_gets_nodes_as_the_models_own_does():
    model, history, normalizer = fitted(8, 0.05)
    model = npp.borrow(model, history, a0=pm.Beta.dist(50, 1), normalizer=normalizer)
    found = design(model, 0.25, 0.19, compare={"uniform": pm.Uniform.dist()})
    mean = 0.25 + found.comparison["bias"]["", "uniform"]
    assert mean == pytest.approx(exact(0.25, 0.19, 8, 0.05)[1], abs=0.002)


@pytest.mark.parametrize(
    "other, values",
    [(0.02, [0.02]), pytest.param(npp.discounts.robust(0.5), [0, 1], marks=pytest.mark.slow)],
    ids=["fixed", "robust"],
)
def test_beside_a_source_of_another_kind(other, values):
    model = borrowing(8, 0.05, [other, *[pm.Uniform.dist()] * 7])
    expected = exact(0.25, 0.19, 7, 0.05, values)
    assert_near(first(design(model, 0.25, 0.19)), expected)
    estimates = npp.report(model, "mu", claim="> 0.19", **QUIET).estimates
    assert_near(estimates.loc["borrowing", ["probability", "mean"]].tolist(), expected)


def one_stray_trial(**options):
    """Every pilot agrees with the history, and the last trial alone does not."""
    seen = []

    def counting(truth, rng):
        seen.append(rng.random())
        return {"y": 0.0}

    def straying(truth, rng):
        return {"y": 0.25 if rng.random() == seen[-1] else 0.0}

    model = borrowing(8, 0.05)
    design(model, 0.0, 0.19, simulate=counting, trials=4)
    return design(model, 0.0, 0.19, simulate=straying, trials=4, **options)


def test_a_trial_unlike_the_pilots_gets_nodes_of_its_own():
    found = one_stray_trial().trials[["probability", "estimate"]].iloc[-1].tolist()
    assert_near(found, exact(0.25, 0.19, 8, 0.05))


def test_a_trial_that_no_nodes_reach_fails(monkeypatch):
    follow = inference.follow
    monkeypatch.setattr(inference, "follow", lambda *args: follow(*args)._replace(is_served=False))
    with pytest.warns(npp.AccuracyWarning, match="1 of 4 trials failed.*Too few draws of a0"):
        one_stray_trial()


@pytest.mark.slow
def test_a_worker_can_add_nodes(monkeypatch):
    here, reaching = one_stray_trial(), factor.GrowingFactor.reaching

    def after_a_journey(self, history, rng):
        return reaching(cloudpickle.loads(cloudpickle.dumps(self)), history, rng)

    monkeypatch.setattr(factor.GrowingFactor, "reaching", after_a_journey)
    pd.testing.assert_frame_equal(one_stray_trial().trials, here.trials)
