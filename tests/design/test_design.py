import os
import signal
from concurrent.futures import Executor, ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_npp as npp
from pymc_npp.normalizer.proposals.student import Proposal
from tests import cases
from tests.design.test_checkpoints import Counting
from tests.tools import QUIET

SCENARIOS = {"low": {"p": 0.1}, "high": {"p": 0.2}}


def below(posterior):
    return (posterior["p"] < 0.17).mean() >= 0.9


def run(model, scenarios=SCENARIOS, **options):
    defaults = {"success": below, "trials": 200, "quantity": "p", "draws": 1000, **QUIET}
    return npp.operating_characteristics(model, scenarios, **defaults | options)


@pytest.fixture(scope="module")
def fixed(binomial):
    return npp.borrow(binomial.model, "pilot", a0=0.5)


@pytest.fixture(scope="module")
def local(borrowing):
    return run(borrowing)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior, a0, expected",
    [
        (1, 0, [0.683, 0.056]),
        (1, 0.3, [0.848, 0.032]),
        (1, None, [0.870, 0.030]),
        (1e-4, 0.3, [0.838, 0.030]),
    ],
)
def test_the_stent_design(prior, a0, expected):
    model = npp.borrow(cases.stent(prior), cases.STENT_SOURCES, a0=a0, **QUIET)
    table = npp.operating_characteristics(
        model, cases.STENT_SCENARIOS, success=cases.stent_succeeds, trials=600, **QUIET
    ).table
    assert (
        abs(table["success"] - expected)
        < 3 * np.sqrt(np.multiply(expected, np.subtract(1, expected)) / 600)
    ).all()
    assert not table["failed"].any()


def test_every_column_matches_exact_enumeration(fixed):
    row = run(fixed, {"only": {"p": 0.13}}, trials=3000, draws=4000).table.iloc[0]
    y = np.arange(201)
    chance, posterior = stats.binom.pmf(y, 200, 0.13), stats.beta(11 + y, 241 - y)
    (lower, upper), miss = posterior.interval(0.95), posterior.mean() - 0.13
    assert row["success"] == pytest.approx(
        chance @ (posterior.cdf(0.17) >= 0.9), abs=4 * row["success_mcse"]
    )
    assert row["bias"] == pytest.approx(chance @ miss, abs=4 * row["bias_mcse"])
    assert row["coverage"] == pytest.approx(
        chance @ ((lower < 0.13) & (upper > 0.13)), abs=4 * row["coverage_mcse"]
    )
    assert row["rmse"] == pytest.approx(np.sqrt(chance @ miss**2), rel=0.06)
    assert row["width"] == pytest.approx(chance @ (upper - lower), rel=0.01)
    assert (row["a0"], row["true_p"]) == (0.5, 0.13)


def test_outcomes_held_as_data_are_simulated_too():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        pm.Normal("old", mu, 1, observed=np.zeros(50))
        pm.Normal("new", mu, 1, observed=pm.Data("y", np.zeros(50)))
    options = {"success": lambda posterior: True, "quantity": "mu", "trials": 30}
    table = run(npp.borrow(model, "old", a0=1), {"drift": {"mu": 2}}, **options).table
    assert table["bias"].item() == pytest.approx(-1, abs=0.06)


def test_identical_data_are_analysed_once_and_a_sampling_prior_is_drawn_from(fixed):
    calls = []

    def counting(posterior):
        calls.append(1)
        return below(posterior)

    trials = run(fixed, {"prior": {"p": [0.1, 0.15, 0.2]}}, success=counting, trials=600).trials
    assert trials["estimate"].nunique() < 80 and len(calls) < len(trials) / 2
    assert trials["truth"].value_counts().sort_index().tolist() == pytest.approx([200] * 3, abs=50)


@pytest.mark.slow
def test_reweighting_decides_as_nuts_does_on_new_covariates():
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [np.ones(200), rng.normal(size=200), np.r_[np.zeros(100), np.arange(100) % 2]]
    )
    with pm.Model(coords={"term": ["one", "age", "treatment"]}) as model:
        beta = pm.Normal("beta", 0, 2.5, dims="term")
        pm.Bernoulli("y", logit_p=pm.Data("x", x) @ beta, observed=rng.random(200) < 0.4)
    model = npp.borrow(model, npp.rows("y", np.arange(200) < 100), a0=0.5)

    def new_ages(truth, rng):
        return {"x": np.column_stack([x[:, 0], rng.normal(size=200), x[:, 2]])}

    def works(posterior):
        return (posterior["beta"].sel(term="treatment") > 0).mean() > 0.975

    options = {
        "success": works,
        "trials": 16,
        "quantity": "beta[treatment]",
        "simulate": new_ages,
        "draws": 2000,
    }
    fast, full = (
        run(model, {"": {"beta": [-0.4, 0.3, 0.8]}}, method=method, **options).trials
        for method in ("auto", "nuts")
    )
    assert fast["reweighted"].all() and not full["reweighted"].any()
    sd = (full["upper"] - full["lower"]) / 3.92
    assert (abs(fast["estimate"] - full["estimate"]) < 0.15 * sd).all()
    clear = abs(full["lower"]) > 0.3 * sd
    assert fast["success"][clear].equals(full["success"][clear])
    assert 0 < full["success"].sum() < 16


@pytest.mark.slow
def test_new_censoring_times_reach_the_simulation_and_the_likelihood():
    with pm.Model() as model:
        exponential = pm.Exponential.dist(pm.Gamma("rate", 1, 1))
        pm.Exponential("old", model["rate"], observed=np.ones(10))
        pm.Censored(
            "new",
            exponential,
            lower=None,
            upper=pm.Data("end", np.full(200, 9.0)),
            observed=np.ones(200),
        )
    row = run(
        npp.borrow(model, "old", a0=0.5),
        {"drawn": {"rate": pm.Uniform.dist(0.8, 1.2)}},
        success=lambda posterior: True,
        quantity="rate",
        simulate=lambda truth, rng: {"end": rng.uniform(0.2, 1, 200)},
        trials=40,
    ).table.iloc[0]
    # About 87 of the 200 patients have an event.
    assert row["width"] == pytest.approx(3.92 / np.sqrt(93), rel=0.1)
    assert abs(row["bias"]) < 4 * row["bias_mcse"]


def test_failed_trials_are_counted_and_reported(fixed):
    def sometimes(posterior):
        if posterior["p"].mean() > 0.16:
            raise ZeroDivisionError("no verdict")
        return True

    def spread(truth, rng):
        return {"trial": rng.binomial(200, truth["p"])}

    with pytest.warns(
        npp.AccuracyWarning, match=r"of 400 trials failed in scenario 'x'.*no verdict"
    ):
        result = run(fixed, {"x": {"p": 0.12}}, success=sometimes, simulate=spread, trials=400)
    assert result.table["failed"].item() == result.trials["error"].notna().sum() > 0
    assert result.trials["success"].isna().sum() == result.table["failed"].item()


def test_the_table_is_the_same_however_the_work_is_split(borrowing, local):
    with ThreadPoolExecutor(3) as pool:
        split = run(borrowing, dict(reversed(SCENARIOS.items())), executor=pool)
    pd.testing.assert_frame_equal(split.table.loc[list(SCENARIOS)], local.table, check_exact=True)


@pytest.mark.slow
def test_rounding_in_compiled_code_does_not_change_a_trial(borrowing, monkeypatch):
    options = {"trials": 3, "method": "nuts", "draws": 1000}
    first = run(borrowing, **options)
    exact = Proposal.whitened

    def whitened(self, density):
        return exact(self, lambda x: tuple(part * (1 + 1e-15) for part in density(x)))

    monkeypatch.setattr(Proposal, "whitened", whitened)
    pd.testing.assert_frame_equal(run(borrowing, **options).trials, first.trials, check_exact=True)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(borrowing, local):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim = next(iter(cluster.workers.values())).pid
        inner, finished = client.get_executor(), []

        def lose_a_worker(future):
            finished.append(future)
            if len(finished) == 5:
                os.kill(victim, signal.SIGKILL)

        class Watched(Executor):
            def submit(self, *arguments):
                future = inner.submit(*arguments)
                future.add_done_callback(lose_a_worker)
                return future

        remote = run(borrowing, executor=Watched())
        assert next(iter(cluster.workers.values())).pid != victim
    pd.testing.assert_frame_equal(remote.table, local.table, check_exact=True)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"scenarios": {"x": {"q": 0.1}}}, ValueError, "names 'q'"),
        ({"scenarios": {"x": {"p": 0.1, "a0": 0.5}}}, ValueError, "names 'a0'"),
        ({"scenarios": {"x": {}}}, ValueError, "no true value for 'p'"),
        ({"scenarios": {"x": {"p": 1.2}}}, ValueError, "outside the support"),
        ({"scenarios": {"x": {"p": [0.1, -0.1]}}}, ValueError, "outside the support"),
        ({"scenarios": {"x": {"p": [[0.1]]}}}, ValueError, "shape"),
        ({"success": lambda posterior: posterior["p"].mean()}, TypeError, "one bool"),
        ({"success": lambda posterior: posterior["p"] < 0.1}, TypeError, "one bool"),
        ({"simulate": lambda truth, rng: {"pilot": 3}}, ValueError, "not current data"),
        ({"simulate": lambda truth, rng: {"trial": [1, 2]}}, ValueError, "shape"),
        ({"quantity": "q"}, ValueError, "'q'"),
        ({"trials": 0}, ValueError, "trials"),
    ],
)
def test_bad_designs_fail_before_any_trial(borrowing, options, error, message):
    with pytest.raises(error, match=message):
        run(borrowing, executor=Counting(limit=0), **options)


def test_the_plot_has_a_line_for_each_design(local):
    table = pd.concat([local.table.assign(design=label) for label in ("_a", "$b")])
    ax = npp.plots.operating_characteristics(table, "true_p", by="design")
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 2
    assert ax.lines[0].get_ydata().tolist() == local.table["success"].tolist()
    plt.close("all")
