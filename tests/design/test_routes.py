"""Each cheap way of analysing a trial is right, or steps aside."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.design import specification
from tests import trial_cases
from tests.tools import QUIET, SEED

RULE = {"quantity": "t", "claim": "> 0", "threshold": 0.9}


@pytest.mark.either
@pytest.mark.parametrize("name", ["logistic", "weibull"])
def test_interpolation_agrees_with_the_full_evaluation(name, monkeypatch):
    case = getattr(trial_cases, name)(rows=120)
    model = npp.borrow(case.model, "old", tolerance=0.02, **QUIET)

    def run():
        options = {"trials": 310, "draws": 3000, **case.options, **QUIET}
        return npp.operating_characteristics(model, {"": case.truth}, **options).trials

    quick = run()
    monkeypatch.setattr(specification, "with_low_rank", lambda stage, pool, *rest: pool)
    full = run()
    same_points = (quick["route"] == "low_rank") & (full["route"] == "pool")
    assert same_points.mean() > 0.6
    # A trial that was moved twice has other points, and differs by Monte Carlo error.
    gaps = (quick["probability"] - full["probability"]).abs()
    assert gaps[same_points].quantile(0.9) < 0.005 and gaps.max() < 0.03


def against_quadrature(write, draw, log_likelihood, prior, prior_sd, trials=160):
    """One parameter t, with 30 rows of history at a0 = 0.5 and 30 current ones."""
    old, seen = draw(0.2, np.random.default_rng(0)), []
    with pm.Model() as model:
        t = pm.Normal("t", 0, prior_sd)
        write("old", t, old)
        write("new", t, old)

    def simulate(truth, rng):
        seen.append(draw(truth["t"], rng))
        return {"new": seen[-1]}

    result = npp.operating_characteristics(
        npp.borrow(model, "old", a0=0.5),
        {"": {"t": prior}},
        trials=trials,
        simulate=simulate,
        **RULE,
        **QUIET,
    )
    grid = np.linspace(-14, 14, 14_000)
    base = stats.norm.logpdf(grid, 0, prior_sd) + 0.5 * log_likelihood(old[:, None], grid).sum(0)
    weights = special.softmax(
        [base + log_likelihood(y[:, None], grid).sum(0) for y in seen[-trials:]], 1
    )
    mean = weights @ grid
    sd = np.sqrt(weights @ grid**2 - mean**2)
    assert not result.table["failed"].any()
    assert (abs(result.trials["estimate"] - mean) < 0.08 * sd + 0.002).all()
    assert result.trials["probability"].tolist() == pytest.approx(weights @ (grid > 0), abs=0.025)
    return result.table.iloc[0]


@pytest.mark.extras
def test_a_likelihood_with_kinks():
    against_quadrature(
        lambda name, t, y: pm.Laplace(name, t, 1, observed=y),
        lambda t, rng: rng.laplace(t, 1, 30),
        stats.laplace.logpdf,
        0.2,
        2,
    )


def test_a_likelihood_with_edges_is_not_interpolated():
    row = against_quadrature(
        lambda name, t, y: pm.Uniform(name, -8, 3 + t, observed=y),
        lambda t, rng: rng.uniform(-8, 3 + t, 30),
        lambda y, t: np.where(y < 3 + t, -np.log(np.abs(11 + t) + 1e-9), -1e9),
        0.2,
        1,
    )
    assert row["by_low_rank"] == 0


def test_sparse_data_near_separation():
    x = np.linspace(-1, 1, 30)
    against_quadrature(
        lambda name, t, y: pm.Bernoulli(name, logit_p=8 * t * x, observed=y),
        lambda t, rng: (rng.random(30) < special.expit(8 * (1 + t) * x)).astype(int),
        lambda y, t: -np.logaddexp(0, (1 - 2 * y) * 8 * t * x[:, None]),
        0.3,
        2,
    )


def test_a_sampling_prior_far_wider_than_a_posterior():
    against_quadrature(
        lambda name, t, y: pm.Poisson(name, pm.math.exp(t), observed=y),
        lambda t, rng: rng.poisson(np.exp(t), 30),
        lambda y, t: y * t - np.exp(t),
        np.random.default_rng(SEED).uniform(-3, 4, 500),
        3,
    )


@pytest.mark.either
def test_spawned_workers_know_a_custom_logp():
    with pm.Model() as model:
        t = pm.Normal("t")
        pm.Normal("old", t, 1, observed=np.zeros(5))
        pm.CustomDist(
            "new",
            t,
            logp=lambda y, t: -((y - t) ** 2) / 2,
            random=lambda t, rng, size: rng.normal(t, 1, size),
            observed=np.zeros(20),
        )
    model, options = npp.borrow(model, "old", **QUIET), {"trials": 160, **RULE, **QUIET}
    here = npp.operating_characteristics(model, {"": {"t": 0.4}}, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = npp.operating_characteristics(model, {"": {"t": 0.4}}, executor=pool, **options)
    pd.testing.assert_frame_equal(there.trials, here.trials, check_exact=True)
    assert here.table["by_low_rank"].item() > 0.9
