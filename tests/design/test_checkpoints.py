"""A checkpoint resumes as the same design, on any software, and as no other."""

import json
import shutil
import sqlite3
import types
from concurrent.futures import Executor, Future
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_npp as npp
from pymc_npp.design.assembly import Design
from pymc_npp.design.data import simulation
from pymc_npp.design.posterior.records import Route, record_type, trial_type
from pymc_npp.design.runs import checkpoint, functions, identity, runner
from pymc_npp.design.runs.upgrade.rows import with_present_routes
from pymc_npp.design.runs.upgrade.tables import Upgrade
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


def execute(path, statement, *values):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement, values).fetchall()


def copy_of(name, folder):
    return Path(shutil.copy(FIXTURES / f"checkpoint_{name}.sqlite", folder))


def make_read_only(path):
    """A write version above 2 makes SQLite treat a file so, even for root."""
    path.write_bytes(path.read_bytes()[:18] + b"\x03" + path.read_bytes()[19:])


def saved_estimates(path, column):
    rows = execute(path, "SELECT trials, results FROM batches WHERE scenario = 0")
    numbers = np.frombuffer(b"".join(row[0] for row in rows), "<i8")
    values = np.frombuffer(b"".join(row[1] for row in rows)).reshape(len(numbers), -1)
    return values[np.argsort(numbers), column].tolist()


def batches_in(path, table):
    """The task, the numbers and the errors of each batch, and all its rows as plain floats."""
    batches = execute(path, f"SELECT scenario, trials, errors, results FROM {table}")
    numbers = np.frombuffer(b"".join(batch[1] for batch in batches), "<i8")
    values = np.frombuffer(b"".join(batch[3] for batch in batches))
    return [batch[:3] for batch in batches], values.reshape(len(numbers), -1)


def assert_holds_the_trials_of(name, path, table="batches", routes=(4,)):
    """`routes` are the columns of a row that hold one."""
    old_batches, old = batches_in(FIXTURES / f"checkpoint_{name}.sqlite", table)
    new_batches, new = batches_in(path, table)
    assert new_batches == old_batches
    if name.startswith("v1"):
        success, reweighted, truth, estimate, lower, upper, a0 = old.T
        zero, gap = np.zeros(len(old)), np.full(len(old), np.nan)
        route = np.where(reweighted, Route.POOL, Route.NUTS)
        record = [success, zero, route, gap, gap, estimate, gap, lower, upper, a0]
        expected = np.column_stack([truth, gap, *record])
    else:
        expected = old.copy()
        expected[:, routes] -= 1  # no fixture has a trial of low rank
    np.testing.assert_array_equal(new, expected)


def assert_is_refused(call, path, message="another design", **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        call(checkpoint=path, **options)
    assert path.read_bytes() == before


def upgraded_once(call, path, monkeypatch):
    """Resume twice, with no new trial. The second time needs no upgrade, and writes nothing."""
    first = call(checkpoint=path, executor=Counting(limit=0))
    # Every earlier release refuses a number above its own.
    assert execute(path, "PRAGMA user_version") == [(5,)]
    upgraded = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(runner, "Upgrade", None)
        second = call(checkpoint=path, executor=Counting(limit=0))
    pd.testing.assert_frame_equal(second.table, first.table, check_exact=True)
    assert path.read_bytes() == upgraded
    return first


def released(name, design, routes=(4,), is_quick=False):
    return pytest.param(name, design, routes, id=name, marks=() if is_quick else pytest.mark.slow)


# Those of version 4 are of formulas, and are tested with them.
RELEASED = [
    released("v1", partial(counts, 0.5, trials=20, draws=1000), is_quick=True),
    released("v1_counts_random", partial(counts, None)),
    released("v1_regression_fixed", partial(regression, 0.5)),
    released("v1_regression_random", partial(regression, None)),
    released("v2_counts_fixed", partial(counts, 0.5), is_quick=True),
    released("v2_counts_random", partial(counts, None)),
    released("v2_exact_fixed", partial(staged, 0.5, method="exact"), (4, 14)),
    released("v2_regression_fixed", partial(regression, 0.5)),
    released("v2_regression_random", partial(regression, None)),
    released("v2_staged_random", partial(staged, None), (4, 14, 24, 34)),
    released("v3_counts_random", partial(counts, None), is_quick=True),
    released("v3_regression_random", partial(regression, None)),
    released("v3_two_sources", two_sources, (4, 15, 26)),
]


def test_every_fixture_is_tried():
    names = {path.stem.removeprefix("checkpoint_") for path in FIXTURES.glob("*.sqlite")}
    of_formulas = {"v4_planned_counts", "v4_planned_survival", "v4_search"}
    assert names == {each.id for each in RELEASED} | of_formulas


@pytest.mark.parametrize("name, design, routes", RELEASED)
def test_a_released_checkpoint_is_upgraded_once(name, design, routes, tmp_path, monkeypatch):
    path, design = copy_of(name, tmp_path), partial(design, random_seed=None)
    assert_is_refused(design, path, "differs in 'options'", interval=0.9)
    result = upgraded_once(design, path, monkeypatch)
    assert_holds_the_trials_of(name, path, routes=routes)
    assert result.table["reweighted"].tolist() == [1] * len(result.table)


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
    path = copy_of(f"v{version}_{design.__name__}_{'fixed' if a0 else 'random'}", tmp_path)
    saved, more = saved_estimates(path, {1: 3, 2: 7}[version]), Counting()
    result = design(a0, trials=len(saved) + 5, checkpoint=path, **resumed(executor=more))
    assert result.trials["estimate"][: len(saved)].tolist() == saved
    assert more.trials == 5 * len(result.table)
    assert len(saved_estimates(path, 0)) == len(saved) + 5


@pytest.mark.slow
def test_released_checkpoints_with_looks_and_of_exact_sums(tmp_path):
    for name, a0, method in [("staged_random", None, "auto"), ("exact_fixed", 0.5, "exact")]:
        path, design = copy_of(f"v2_{name}", tmp_path), partial(staged, a0, method=method)
        other = resumed(threshold=[0.95, 0.91])
        assert_is_refused(design, path, "differs in 'success'", **other)
        saved = design(checkpoint=path, **resumed()).comparison["success"]
        assert saved.tolist() == pytest.approx(design().comparison["success"], abs=0.002)
        assert_is_refused(design, path, "differs in 'success'", **other)


@pytest.fixture(scope="module")
def fixed():
    """The design of the file that `old` copies."""
    return partial(counts, 0.5, binomial(0.5))


@pytest.fixture
def old(tmp_path):
    return copy_of("v2_counts_fixed", tmp_path)


def change_first_batch(path, column, values, errors="{}"):
    """It has the trials 0, 1 and 2 of the first scenario."""
    [(results,)] = execute(path, "SELECT results FROM batches WHERE rowid = 1")
    rows = np.frombuffer(results).reshape(3, -1).copy()
    rows[:, column] = values
    update = "UPDATE batches SET results = ?, errors = ? WHERE rowid = 1"
    execute(path, update, rows.tobytes(), errors)


@pytest.mark.parametrize(
    "name, column, codes, routes",
    [
        ("v2_counts_fixed", 4, [0, 2, 3], ["pool", "own_pool", "nuts"]),
        ("v1_counts_random", 1, [1, 0, 1], ["pool", "nuts", "pool"]),
    ],
)
def test_a_saved_route_keeps_its_meaning(name, column, codes, routes, fixed, model, tmp_path):
    path = copy_of(name, tmp_path)
    [(numbers,)] = execute(path, "SELECT trials FROM batches WHERE rowid = 1 AND scenario = 0")
    change_first_batch(path, column, codes)
    design = fixed if name.endswith("fixed") else partial(counts, None, model)
    result = design(checkpoint=path, **resumed())
    assert result.trials["route"][np.frombuffer(numbers, "<i8")].tolist() == routes
    assert list(result.trials["route"].cat.categories) == ["pool", "own_pool", "nuts"]
    assert result.table.loc["low", "reweighted"] == pytest.approx(59 / 60)
    assert list(result.table.filter(regex="^by_")) == ["by_pool", "by_own_pool", "by_nuts"]


def test_the_route_of_each_of_several_claims_keeps_its_meaning():
    rows = np.full(5, np.nan, trial_type(record_type(1, claims=2), 1, 1, 0))
    records, codes = rows["records"][:, 0, 0], np.array([0, 1, 2, 3, np.nan])
    records["route"], records["claims"]["route"] = codes, codes[:, None]
    upgraded = with_present_routes(rows)["records"][:, 0, 0]
    for routes in (upgraded["route"], *upgraded["claims"]["route"].T):
        np.testing.assert_array_equal(routes, [0, 0, Route.OWN_POOL, Route.NUTS, np.nan])


def test_an_old_trial_that_failed_is_kept_and_tried_again(fixed, old):
    [(numbers,)] = execute(old, "SELECT trials FROM batches WHERE rowid = 1")
    errors = json.dumps({int(np.frombuffer(numbers, "<i8")[0]): "MemoryError"})
    execute(old, "UPDATE batches SET errors = ? WHERE rowid = 1", errors)
    again = Counting()
    assert not fixed(checkpoint=old, executor=again).table["failed"].any()
    assert again.trials == 1
    assert execute(old, "SELECT trials, errors FROM batches WHERE rowid = 1") == [(numbers, errors)]


def test_old_trials_of_other_data_are_refused_before_any_is_rewritten(fixed, old):
    change_first_batch(old, 1, 0.0)  # the checksum
    assert_is_refused(fixed, old, "differs in the simulated data")


@pytest.mark.parametrize("failure", [KeyboardInterrupt, sqlite3.OperationalError])
def test_an_upgrade_that_fails_half_way_leaves_the_file_as_it_was(failure, fixed, old, monkeypatch):
    before, insert = old.read_bytes(), checkpoint.Checkpoint.insert

    def half(self, database, batches):
        insert(self, database, batches[: len(batches) // 2])
        raise failure

    monkeypatch.setattr(checkpoint.Checkpoint, "insert", half)
    with pytest.raises(KeyboardInterrupt if failure is KeyboardInterrupt else ValueError):
        fixed(checkpoint=old)
    assert old.read_bytes() == before
    assert list(old.parent.iterdir()) == [old]


def test_a_read_only_old_file_gives_its_trials_and_takes_no_more(fixed, old, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    saved = saved_estimates(old, 7)
    make_read_only(old)
    trials = fixed(checkpoint=old, **resumed()).trials
    assert trials["estimate"][:60].tolist() == saved and set(trials["route"]) == {"pool"}
    assert_is_refused(fixed, old, "is read-only. 121 trials are kept", trials=61)
    [kept], rest = tmp_path.glob("*/trials.sqlite"), Counting()
    trials = fixed(checkpoint=kept, trials=61, executor=rest).trials
    assert trials["estimate"][:60].tolist() == saved and rest.trials == 1


@pytest.mark.parametrize("step", ["finish", "_require_same_draws"])
def test_of_two_runs_that_open_one_old_file_only_one_upgrades_it(step, fixed, old, monkeypatch):
    original = getattr(Upgrade, step)

    def overtaken(self, *arguments):
        monkeypatch.setattr(Upgrade, step, original)
        overtaken.first = fixed(checkpoint=old, trials=62)
        return original(self, *arguments)

    monkeypatch.setattr(Upgrade, step, overtaken)
    second = fixed(checkpoint=old, trials=62, **resumed())
    pd.testing.assert_frame_equal(second.trials, overtaken.first.trials)
    assert len(saved_estimates(old, 7)) == 62


def test_an_earlier_release_that_still_runs_adds_no_old_rows(fixed, old, monkeypatch):
    [batch] = execute(old, "SELECT * FROM batches WHERE rowid = 40")
    execute(old, "DELETE FROM batches WHERE rowid = 40")

    def add_as_then(*_):
        execute(old, "INSERT INTO batches VALUES (?, ?, ?, ?)", *batch)

    # What it adds before the rewrite is upgraded with the rest.
    monkeypatch.setattr(Upgrade, "_require_same_draws", add_as_then)
    fixed(checkpoint=old, **resumed())
    assert_holds_the_trials_of("v2_counts_fixed", old)
    with pytest.raises(sqlite3.OperationalError, match="5 columns"):
        add_as_then()


def test_an_upgraded_file_remembers_that_other_software_drew_its_trials(fixed, old, monkeypatch):
    monkeypatch.setattr(simulation, "_generator", lambda *key: np.random.default_rng([9, key[3]]))
    monkeypatch.setattr(identity, "sample_of_draws", lambda: "other")
    upgraded_once(fixed, old, monkeypatch)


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
        assert_is_refused(partial(counts, None), Path(shutil.copy(path, tmp_path)), **options)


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
    path = copy_of("v3_regression_random", tmp_path)
    design, other = partial(regression, None), resumed(success=lambda d: saved_designs.works(d))
    assert_is_refused(design, path, "differs in 'success'", **other)
    assert design(checkpoint=path, **resumed()).table["trials"].item() == 40
    assert_is_refused(design, path, "differs in 'success'", **other)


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
    for file in (path, copy_of("v2_counts_fixed", tmp_path)):
        execute(file, "UPDATE design SET identity = ?", json.dumps({}))
        with pytest.raises(ValueError, match="another design"):
            counts(0.5, model, checkpoint=file)
    execute(path, "PRAGMA user_version = 6")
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
    path = copy_of("v3_two_sources", tmp_path)
    assert_is_refused(partial(two_sources, 31), path, "differs in 'model'", **resumed())
    estimates = saved_estimates(path, 7)
    assert two_sources(checkpoint=path, **resumed()).trials["estimate"].tolist() == estimates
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
    old, new = functions.digests(first), functions.digests(second)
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
                make_read_only(path)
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
