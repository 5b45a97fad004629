import os
import shutil
import signal
import sqlite3
import types
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_npp as npp
from pymc_npp.proposals.student import Proposal
from tests import cases
from tests.tools import QUIET, ROOT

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


@pytest.mark.either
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
    assert len(calls) == trials["estimate"].nunique() + 1 < 80
    assert trials["truth"].value_counts().sort_index().tolist() == pytest.approx([200] * 3, abs=50)


@pytest.mark.either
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


@pytest.mark.either
def test_rounding_in_compiled_code_does_not_change_a_trial(borrowing, monkeypatch):
    options = {"trials": 3, "method": "nuts", "draws": 1000}
    first = run(borrowing, **options)
    exact = Proposal.whitened

    def whitened(self, density):
        return exact(self, lambda x: tuple(part * (1 + 1e-15) for part in density(x)))

    monkeypatch.setattr(Proposal, "whitened", whitened)
    pd.testing.assert_frame_equal(run(borrowing, **options).trials, first.trials, check_exact=True)


@pytest.mark.either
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


class Counting(Executor):
    """Runs batches at once, and is interrupted after a number of them."""

    def __init__(self, limit=10**6):
        self.limit, self.trials = limit, 0

    def submit(self, function, key, payload, batch, attempt):
        future = Future()
        if self.trials < self.limit:
            self.trials += len(batch[1])
            future.set_result(function(key, payload, batch, attempt))
        else:
            future.set_exception(KeyboardInterrupt())
        return future


def test_an_interrupted_run_resumes_and_only_as_the_same_design(
    borrowing, fixed, local, tmp_path, monkeypatch
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(KeyboardInterrupt) as stopped:
        run(borrowing, executor=Counting(limit=250))
    [path] = tmp_path.glob("*/trials.sqlite")
    assert (
        f"250 trials are kept. Resume with checkpoint={str(path)!r}" in stopped.value.__notes__[0]
    )

    others = [
        ("scenarios", borrowing, {"scenarios": {"low": {"p": 0.11}, "high": {"p": 0.2}}}),
        (
            "success",
            borrowing,
            {"success": lambda posterior: (posterior["p"] < 0.17).mean() >= 0.91},
        ),
        ("random_seed", borrowing, {"random_seed": 10**6}),
        ("model", fixed, {}),
    ]
    for part, model, options in others:
        with pytest.raises(ValueError, match=f"another design: it differs in .*'{part}'"):
            run(model, checkpoint=path, **options)
    rest = Counting()
    resumed = run(borrowing, checkpoint=path, executor=rest, random_seed=None)
    assert rest.trials == 150
    pd.testing.assert_frame_equal(resumed.table, local.table, check_exact=True)


def test_checkpoints_of_version_1_open_and_others_are_left_alone(fixed, tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint_v1.sqlite", tmp_path)
    nothing = Counting(limit=0)
    trials = run(
        fixed, success=below, trials=20, checkpoint=path, executor=nothing, random_seed=None
    ).trials
    assert trials.groupby("scenario")["estimate"].mean().to_dict() == pytest.approx(
        {"low": 0.123, "high": 0.202}, abs=0.02
    )

    as_text = tmp_path / "copied as text.sqlite"
    as_text.write_bytes((tmp_path / "checkpoint_v1.sqlite").read_bytes().replace(b"\n", b"\r\n"))
    with pytest.raises(ValueError, match="cannot be used as a checkpoint"):
        run(fixed, success=below, trials=20, checkpoint=as_text, random_seed=None)
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(ValueError, match="Upgrade"):
        run(fixed, checkpoint=path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="cannot be used as a checkpoint"):
        run(fixed, checkpoint=tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"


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


class Config:
    threshold = 0.975


class Bounds:
    def __init__(self):
        self.thresholds = [0.975]

    def __call__(self, posterior):
        return (posterior["p"] < 0.17).mean() >= self.thresholds[0]


SETTINGS = types.ModuleType("settings")
SETTINGS.threshold = 0.975


@pytest.mark.parametrize(
    "change", ["class", "object", "frozen distribution", "module", "module data"]
)
def test_a_change_that_the_code_does_not_show_is_refused(fixed, tmp_path, monkeypatch, change):
    bounds, noise = Bounds(), [stats.expon(scale=0.001)]
    rules = {
        "class": lambda posterior: (posterior["p"] < 0.17).mean() >= Config.threshold,
        "module": lambda posterior: (posterior["p"] < 0.17).mean() >= SETTINGS.threshold,
    }

    def simulate(truth, rng):
        shift = noise[0].rvs(random_state=rng) + (0.975 - SETTINGS.threshold) / 9 * (
            change == "module data"
        )
        return {"trial": rng.binomial(200, truth["p"] + shift)}

    options = {
        "success": rules.get(change, bounds),
        "simulate": simulate,
        "checkpoint": tmp_path / "c",
    }
    first = run(fixed, {"": {"p": 0.13}}, **options)
    assert run(fixed, {"": {"p": 0.13}}, executor=Counting(limit=0), **options).table.equals(
        first.table
    )
    if change == "class":
        monkeypatch.setattr(Config, "threshold", 0.6)
    elif change == "object":
        bounds.thresholds[0] = 0.6
    elif change == "frozen distribution":
        noise[0] = stats.expon(scale=0.05)
    else:
        monkeypatch.setattr(SETTINGS, "threshold", 0.6)
    with pytest.raises(ValueError, match="another design"):
        run(fixed, {"": {"p": 0.13}}, **options)


def test_a_version_1_checkpoint_keeps_its_trials_and_takes_more(fixed, tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint_v1.sqlite", tmp_path)
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute("SELECT results FROM batches WHERE scenario = 0").fetchall()
    saved = np.frombuffer(b"".join(blob for (blob,) in rows)).reshape(20, -1)
    options = {"trials": 30, "checkpoint": path, "random_seed": None}
    longer = run(fixed, **options).trials
    assert longer["estimate"][:20].tolist() == saved[:, 3].tolist()
    again = run(fixed, executor=Counting(limit=0), **options).trials
    pd.testing.assert_frame_equal(again.drop(columns="route"), longer.drop(columns="route"))
