"""A checkpoint resumes as the same design, on any software, and as no other."""

import json
import shutil
import sqlite3
import types
from concurrent.futures import Executor, Future
from contextlib import closing

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_npp as npp
from pymc_npp.design.assembly import Design
from pymc_npp.design.data import simulation
from pymc_npp.design.runs import checkpoint, functions, identity
from tests import cases
from tests.design import saved_designs
from tests.design.saved_designs import binomial, counts, regression, staged, two_sources
from tests.tools import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


class Counting(Executor):
    """Runs batches at once, and is interrupted after a number of trials."""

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


def resumed(**options):
    return {"executor": Counting(limit=0), "random_seed": None} | options


def saved_estimates(path, column):
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute("SELECT trials, results FROM batches WHERE scenario = 0").fetchall()
    numbers = np.frombuffer(b"".join(row[0] for row in rows), "<i8")
    values = np.frombuffer(b"".join(row[1] for row in rows)).reshape(len(numbers), -1)
    return values[np.argsort(numbers), column].tolist()


@pytest.mark.parametrize(
    "version, design, a0",
    [
        (1, counts, None),
        pytest.param(1, regression, None, marks=pytest.mark.slow),
        pytest.param(1, regression, 0.5, marks=pytest.mark.slow),
        (2, counts, None),
        (2, counts, 0.5),
        pytest.param(2, regression, None, marks=pytest.mark.slow),
        pytest.param(2, regression, 0.5, marks=pytest.mark.slow),
    ],
)
def test_a_released_checkpoint_keeps_its_trials_and_takes_more(version, design, a0, tmp_path):
    name = f"checkpoint_v{version}_{design.__name__}_{'fixed' if a0 else 'random'}.sqlite"
    path, more = shutil.copy(FIXTURES / name, tmp_path), Counting()
    saved = saved_estimates(path, {1: 3, 2: 7}[version])
    result = design(a0, trials=len(saved) + 5, checkpoint=path, **resumed(executor=more))
    assert result.trials["estimate"][: len(saved)].tolist() == saved
    assert more.trials == 5 * len(result.table)
    assert len(saved_estimates(path, 0)) == len(saved) + 5


@pytest.mark.slow
def test_released_checkpoints_with_looks_and_of_exact_sums(tmp_path):
    for name, a0, method in [("staged_random", None, "auto"), ("exact_fixed", 0.5, "exact")]:
        path = shutil.copy(FIXTURES / f"checkpoint_v2_{name}.sqlite", tmp_path)
        saved = staged(a0, method=method, checkpoint=path, **resumed()).comparison["success"]
        assert saved.tolist() == pytest.approx(
            staged(a0, method=method).comparison["success"], abs=0.002
        )
        with pytest.raises(ValueError, match="differs in 'success'"):
            staged(a0, method=method, checkpoint=path, **resumed(threshold=[0.95, 0.91]))


OTHERS = {
    "scenarios": lambda: {"scenarios": {"low": {"p": 0.11}, "high": {"p": 0.2}}},
    "success": lambda: {"success": lambda posterior: (posterior["p"] < 0.17).mean() >= 0.91},
    "random_seed": lambda: {"random_seed": 6},
    "a0": lambda: {"model": binomial(0.5)},
    "prior of a0": lambda: {"model": binomial(pm.Beta.dist(1, 2))},
    "history": lambda: {"model": binomial(None, pilot=22)},
    "size": lambda: {"model": binomial(None, size=210)},
}


@pytest.fixture(scope="module")
def model():
    return binomial(None)


@pytest.fixture(scope="module")
def current(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "current.sqlite"
    return path, counts(None, model, checkpoint=path)


@pytest.mark.slow
@pytest.mark.parametrize("change", OTHERS)
def test_another_design_is_refused_by_every_version(change, model, current, tmp_path):
    options = {"model": model} | resumed(**OTHERS[change]())
    earlier = [FIXTURES / f"checkpoint_v{version}_counts_random.sqlite" for version in (1, 2, 3)]
    for path in [*earlier, current[0]]:
        with pytest.raises(ValueError, match="another design"):
            counts(None, checkpoint=shutil.copy(path, tmp_path), **options)


@pytest.mark.slow
def test_software_that_draws_other_numbers_still_resumes(model, current, tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "_generator", lambda *key: np.random.default_rng([9, key[3]]))
    monkeypatch.setattr(identity, "sample_of_draws", lambda: "other")
    path = shutil.copy(current[0], tmp_path)
    assert counts(None, model, checkpoint=path, **resumed()).table.equals(current[1].table)
    with pytest.raises(ValueError, match="differs in 'model'"):
        counts(None, binomial(None, size=210), checkpoint=path, **resumed())
    path = shutil.copy(FIXTURES / "checkpoint_v2_counts_random.sqlite", tmp_path)
    assert counts(None, model, checkpoint=path, **resumed()).table["trials"].sum() == 120


@pytest.mark.slow
def test_the_identity_of_functions_is_the_same_on_every_python(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_v3_regression_random.sqlite", tmp_path)
    assert regression(None, checkpoint=path, **resumed()).table["trials"].item() == 40
    with pytest.raises(ValueError, match="differs in 'success'"):
        regression(None, checkpoint=path, **resumed(success=lambda d: saved_designs.works(d)))


@pytest.mark.slow
def test_of_two_runs_that_start_on_one_new_file_the_later_is_refused(model, tmp_path, monkeypatch):
    path, planned = tmp_path / "shared.sqlite", Design.simulated
    rule = {"success": None, "claim": "< 0.17", "checkpoint": path}

    def overtaken(self, *arguments):
        monkeypatch.setattr(Design, "simulated", planned)
        overtaken.first = counts(None, model, threshold=0.975, **rule)
        return planned(self, *arguments)

    monkeypatch.setattr(Design, "simulated", overtaken)
    with pytest.raises(ValueError, match="differs in 'success'"):
        counts(None, model, threshold=0.8, **rule)
    again = counts(None, model, threshold=0.975, **rule, **resumed())
    assert again.table.equals(overtaken.first.table)


def test_an_interrupted_run_resumes(model, current, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(KeyboardInterrupt) as stopped:
        counts(None, model, executor=Counting(limit=75))
    [path] = tmp_path.glob("*/trials.sqlite")
    assert stopped.value.__notes__ == [f"75 trials are kept. Resume with checkpoint={str(path)!r}."]
    rest = Counting()
    result = counts(None, model, checkpoint=path, **resumed(executor=rest))
    assert rest.trials == 45
    pd.testing.assert_frame_equal(result.table, current[1].table, check_exact=True)


def test_files_that_are_no_checkpoint_are_left_alone(current, tmp_path):
    model, path = binomial(0.5), shutil.copy(FIXTURES / "checkpoint_v1.sqlite", tmp_path)
    table = counts(0.5, model, trials=20, draws=1000, checkpoint=path, **resumed()).table
    assert table["trials"].tolist() == [20, 20]
    as_text, notes = tmp_path / "copied as text.sqlite", tmp_path / "notes.txt"
    as_text.write_bytes(current[0].read_bytes().replace(b"\n", b"\r\n"))
    notes.write_text("mine")
    for other in (as_text, notes):
        with pytest.raises(ValueError, match="cannot be used as a checkpoint"):
            counts(0.5, model, checkpoint=other)
    assert notes.read_text() == "mine"
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE design SET identity = ?", [json.dumps({})])
    with pytest.raises(ValueError, match="another design"):
        counts(0.5, model, checkpoint=path)
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 5")
    with pytest.raises(ValueError, match="Upgrade"):
        counts(0.5, model, checkpoint=path)


class Config:
    threshold = 0.975


class Bounds:
    def __init__(self):
        self.thresholds = [0.975]

    def __call__(self, posterior):
        return (posterior["p"] < 0.17).mean() >= self.thresholds[0]


SETTINGS = types.ModuleType("settings")
SETTINGS.threshold = 0.975


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", ["class", "object", "frozen distribution", "module", "module data"]
)
def test_a_change_that_the_code_does_not_show_is_refused(model, tmp_path, monkeypatch, change):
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
    first = counts(None, model, {"": {"p": 0.13}}, **options)
    assert counts(
        None, model, {"": {"p": 0.13}}, executor=Counting(limit=0), **options
    ).table.equals(first.table)
    if change == "class":
        monkeypatch.setattr(Config, "threshold", 0.6)
    elif change == "object":
        bounds.thresholds[0] = 0.6
    elif change == "frozen distribution":
        noise[0] = stats.expon(scale=0.05)
    else:
        monkeypatch.setattr(SETTINGS, "threshold", 0.6)
    with pytest.raises(ValueError, match="another design"):
        counts(None, model, {"": {"p": 0.13}}, **options)


def test_two_sources_with_an_empirical_bayes_comparison_resume(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_v3_two_sources.sqlite", tmp_path)
    saved = two_sources(checkpoint=path, **resumed())
    assert saved.trials["estimate"].tolist() == saved_estimates(path, 7)
    with pytest.raises(ValueError, match="differs in 'model'"):
        two_sources(31, checkpoint=path, **resumed())
    options = {"checkpoint": tmp_path / "new", "trials": 20}
    assert two_sources(**options).comparison.equals(two_sources(**options, **resumed()).comparison)


def floor(truth, rng):
    return {"trial": np.array(rng.binomial(200, truth["p"])).clip(min=0)}


def ceiling(truth, rng):
    return {"trial": np.array(rng.binomial(200, truth["p"])).clip(max=0)}


def without_source(text):
    return eval(compile(text, "<typed>", "eval"))


@pytest.mark.parametrize(
    "first, second",
    [
        (floor, ceiling),
        (
            lambda x: x[1:],
            lambda x: x[:1],
        ),
        (
            lambda a, b: a,
            lambda b, a: a,
        ),
        (without_source("lambda x: x > 1"), without_source("lambda x: x < 1")),
    ],
)
def test_functions_that_differ_have_other_digests(first, second):
    old, new = (functions.digests(each, identity.VERSION) for each in (first, second))
    assert functions.are_alike(old, old) and not functions.are_alike(old, new)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["a0", "sampling prior"])
def test_a_small_change_in_a_prior_is_refused(part, normalizer, tmp_path, monkeypatch):
    def run(shape):
        a0, belief = (
            pm.Beta.dist(shape if part == each else 2, 9) for each in ("a0", "sampling prior")
        )
        model = npp.borrow(cases.binomial().model, "pilot", a0=a0, normalizer=normalizer)
        return counts(None, model, {"": {"p": belief}}, trials=5, checkpoint=tmp_path / "c")

    run(2)
    monkeypatch.setattr(identity, "sample_of_draws", lambda: "other software")
    run(2)
    with pytest.raises(ValueError, match="another design"):
        run(2.001)


def test_a_trial_that_failed_is_tried_again(model, tmp_path):
    short = tmp_path / "memory is short"

    def simulate(truth, rng):
        events = rng.binomial(200, truth["p"])
        if events == 22 and short.exists():
            raise MemoryError
        return {"trial": events} if events < 999 else unbound

    options = {"simulate": simulate, "checkpoint": tmp_path / "c"}

    class Crowded(Counting):
        def submit(self, *arguments):
            short.touch()
            return super().submit(*arguments)

    with pytest.warns(npp.AccuracyWarning, match="MemoryError"):
        failed = counts(None, model, executor=Crowded(), **options).table["failed"].sum()
    short.unlink()
    again = Counting()
    assert not counts(None, model, executor=again, **options).table["failed"].any()
    assert again.trials == failed > 0
    unbound = None


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["moved", "read-only", "held open"])
def test_a_file_that_cannot_be_written_loses_no_trial(
    mishap, model, current, tmp_path, monkeypatch
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(checkpoint, "_PATIENCE", 0.05)
    path, readers = tmp_path / "c", []

    class Meddling(Counting):
        def submit(self, *arguments):
            if not self.trials and mishap == "moved":
                path.rename(tmp_path / "elsewhere")
            elif not self.trials and mishap == "read-only":
                # A write version above 2 makes SQLite treat it so, even for root.
                path.write_bytes(path.read_bytes()[:18] + b"\x03" + path.read_bytes()[19:])
            elif not self.trials:
                readers.append(sqlite3.connect(path, isolation_level=None))
                readers[0].executescript("BEGIN; SELECT * FROM design")
            return super().submit(*arguments)

    counts(None, model, checkpoint=path, trials=30)
    with pytest.raises(ValueError, match=f"{mishap}.* 63 trials are kept") as refused:
        counts(None, model, checkpoint=path, executor=Meddling())
    for reader in readers:
        reader.close()
    [kept] = tmp_path.glob("*/trials.sqlite")
    assert str(refused.value).endswith(f"Resume with checkpoint={str(kept)!r}.")
    assert path.exists() == (mishap != "moved")
    rest = Counting()
    assert counts(None, model, checkpoint=kept, executor=rest).table.equals(current[1].table)
    assert rest.trials == 57
