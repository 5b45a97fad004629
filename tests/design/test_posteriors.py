"""A trial's posterior is right, or its check fails and NUTS takes over."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.design.posterior.importance import Posterior
from tests import trial_cases
from tests.tools import QUIET, SEED

RULE = {"quantity": "t", "claim": "> 0", "threshold": 0.9}


def recorded(case, trials):
    """The trials of a case with a0 = 0.5, and the data of each."""
    seen, model = [], npp.borrow(case.model, "old", a0=0.5)

    def simulate(truth, rng):
        seen.append(case.simulate(truth, rng))
        return seen[-1]

    options = case.options | {"simulate": simulate, "trials": trials, **QUIET}
    result = npp.operating_characteristics(model, {"": case.truth}, **options)
    return model, result.trials, seen[-trials:]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        lambda: trial_cases.logistic(200, count=20),
        lambda: trial_cases.logistic(30, beta=(-1.0, 2.5, 3.0)),
        lambda: trial_cases.site_effects(8, 120),
        trial_cases.basket,
    ],
    ids=["20 coefficients", "near separation", "site effects", "basket"],
)
def test_trials_agree_with_long_runs_of_nutpie(case):
    model, trials, data = recorded(case(), 60)
    compiled = nutpie.compile_pymc_model(model)
    nearest = (trials["probability"] - 0.975).abs().nsmallest(4).index
    for row in trials.loc[[*nearest, 0, 1]].itertuples():
        given = {name: value.astype(model[name].dtype) for name, value in data[row.trial].items()}
        fit = nutpie.sample(
            compiled.with_data(**given),
            draws=10_000,
            chains=2,
            seed=SEED,
            progress_bar=False,
            target_accept=0.9,
        )
        draws = fit.posterior["effect"].to_numpy().ravel()
        probability, ends = np.mean(draws > 0), np.quantile(draws, [0.025, 0.975])
        assert row.estimate == pytest.approx(draws.mean(), abs=0.1 * draws.std())
        assert [row.lower, row.upper] == pytest.approx(ends, abs=0.3 * draws.std())
        assert row.probability == pytest.approx(probability, abs=0.008 if row.trial > 1 else 0.04)
        assert row.success == (probability >= 0.975) or abs(probability - 0.975) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_a_funnel_against_quadrature(centred):
    """Twelve normal site means, which integrate out in closed form given their sd."""
    seen, errors = [], np.linspace(0.5, 2, 12)
    with pm.Model() as model:
        t, tau = pm.Normal("t", 0, 5), pm.HalfNormal("tau", 2)
        sites = pm.Normal("u", t, tau, shape=12) if centred else t + tau * pm.Normal("u", shape=12)
        pm.Normal("old", t, 1, observed=0.3)
        pm.Normal("new", sites, errors, observed=np.zeros(12))

    def simulate(truth, rng):
        seen.append(rng.normal(truth["t"], np.hypot(errors, rng.choice([0, 1, 3]))))
        return {"new": seen[-1]}

    model, options = npp.borrow(model, "old", a0=0.5), {"simulate": simulate, **RULE, **QUIET}
    trials = npp.operating_characteristics(model, {"": {"t": 0.6}}, trials=60, **options).trials
    y, tau = np.array(seen[-60:]), np.linspace(0.005, 10, 1000)[:, None]
    weights = 1 / (errors**2 + tau**2)
    precision, total = 1 / 25 + 0.5 + weights.sum(axis=1), 0.15 + y @ weights.T
    evidence = (
        total**2 / precision - y**2 @ weights.T - np.log(precision) + np.log(weights).sum(axis=1)
    )
    shares = special.softmax(evidence / 2 - tau.T**2 / 8, axis=1)
    probability = (shares * stats.norm.cdf(total / precision**0.5)).sum(axis=1)
    assert trials["probability"].tolist() == pytest.approx(probability, abs=0.025)
    assert trials["estimate"].tolist() == pytest.approx(
        (shares * total / precision).sum(1), abs=0.04
    )
    assert (trials["success"] == (probability >= 0.9))[abs(probability - 0.9) > 0.005].all()
    assert trials["reweighted"].mean() > 0.95


@pytest.mark.slow
def test_few_points_leave_decisions_and_intervals_unbiased():
    """A regression of 12 coefficients with an unknown variance, whose posterior is Student's t."""
    rows, seen = 40, []
    x = trial_cases.covariates(np.random.default_rng(0), 20 * rows, 12)[:rows]
    with pm.Model() as model:
        beta, log_sd = pm.Flat("beta", shape=12), pm.Flat("log_sd")
        pm.Deterministic("t", beta[1])
        pm.Normal("old", beta[0], 1, observed=0.0)
        pm.Normal("new", x @ beta, pm.math.exp(log_sd), observed=np.zeros(rows))

    def simulate(truth, rng):
        seen.append(rng.normal(x @ truth["beta"]))
        return {"new": seen[-1]}

    options = {"simulate": simulate, "trials": 400, **RULE, **QUIET}
    truth = {"": {"beta": 0.45 * np.eye(12)[1]}}
    result = npp.operating_characteristics(npp.borrow(model, "old", a0=0), truth, **options)
    estimates, squares = np.linalg.lstsq(x, np.transpose(seen[-400:]))[:2]
    scale = np.sqrt(squares / (rows - 12) * np.linalg.inv(x.T @ x)[1, 1])
    exact, row = stats.t(rows - 12, estimates[1], scale), result.table.iloc[0]
    lower, upper = exact.interval(0.95)
    differs = result.trials["success"] != (exact.sf(0) >= 0.9)
    assert (abs(exact.sf(0) - 0.9)[differs] < 0.005).all()
    assert row["width"] == pytest.approx(np.mean(upper - lower), rel=0.006)
    assert row["bias"] == pytest.approx(estimates[1].mean() - 0.45, abs=row["bias_mcse"] / 4)
    covered = np.mean((lower < 0.45) & (upper > 0.45))
    assert row["coverage"] == pytest.approx(covered, abs=row["coverage_mcse"])


def test_a_trial_whose_weights_fail_their_check_goes_to_nuts(monkeypatch):
    monkeypatch.setattr(Posterior, "is_sound", property(lambda self: self.ess < 0))
    with pm.Model() as model:
        pm.Normal("old", pm.Normal("t"), 1, observed=0.0)
        pm.Normal("new", model["t"], 0.01, observed=0.0)
    model, options = npp.borrow(model, "old", a0=1), {"trials": 2, "draws": 1000, **RULE, **QUIET}
    result = npp.operating_characteristics(model, {"": {"t": 1}}, **options)
    assert result.table["by_nuts"].item() == 1
    assert result.table["width"].item() == pytest.approx(0.0392, rel=0.15)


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


@pytest.mark.extras
def test_a_likelihood_with_kinks():
    against_quadrature(
        lambda name, t, y: pm.Laplace(name, t, 1, observed=y),
        lambda t, rng: rng.laplace(t, 1, 30),
        stats.laplace.logpdf,
        0.2,
        2,
    )


@pytest.mark.slow
def test_a_likelihood_with_edges():
    against_quadrature(
        lambda name, t, y: pm.Uniform(name, -8, 3 + t, observed=y),
        lambda t, rng: rng.uniform(-8, 3 + t, 30),
        lambda y, t: np.where(y < 3 + t, -np.log(np.abs(11 + t) + 1e-9), -1e9),
        0.2,
        1,
    )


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


@pytest.mark.slow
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
    assert here.table["by_pool"].item() == 1
