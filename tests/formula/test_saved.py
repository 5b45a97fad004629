"""Files that a release saved from formula models still open, and never as another design."""

import json
from functools import partial

import pytest

import pymc_npp as npp
from pymc_npp.design.runs import identity
from pymc_npp.formula.planning import simulator
from tests.design.test_checkpoints import (
    FIXTURES,
    Counting,
    assert_holds_the_trials_of,
    assert_is_refused,
    copy_of,
    execute,
    make_read_only,
    upgraded_once,
)
from tests.formula import saved_formulas as saved

AS_THEN = {"default_priors": "weakly_informative"}


@pytest.fixture
def without_drift(monkeypatch):
    """The trade-off has trials of its own, which no release saved."""
    monkeypatch.setattr(npp, "find_design", partial(npp.find_design, drift=False))


def test_a_released_survival_design_resumes_under_the_priors_that_it_had(tmp_path, monkeypatch):
    path = copy_of("v4_planned_survival", tmp_path)
    result = upgraded_once(partial(saved.survival_design, **AS_THEN), path, monkeypatch)
    # As that release printed them.
    assert result.table.iloc[0][["success", "bias", "expected_events"]].tolist() == pytest.approx(
        [0.566667, -0.013984, 32.666667], abs=1e-6
    )
    assert_holds_the_trials_of("v4_planned_survival", path, routes=(4, 14))


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [{}, {"dropout": 0.08, **AS_THEN}, {"looks": [0.6], **AS_THEN}], ids=str
)
def test_other_priors_or_another_plan_make_another_design(change, tmp_path):
    assert_is_refused(saved.survival_design, copy_of("v4_planned_survival", tmp_path), **change)


@pytest.mark.slow
def test_a_released_design_whose_function_was_not_shuffled(tmp_path, monkeypatch):
    path = copy_of("v4_planned_counts", tmp_path)
    assert_is_refused(saved.counts_design, path, "differs in the simulated data")
    result = upgraded_once(partial(saved.counts_design, shuffle=False), path, monkeypatch)
    assert result.table["success"].item() == pytest.approx(0.1)
    assert_holds_the_trials_of("v4_planned_counts", path)
    assert_is_refused(saved.counts_design, path, "differs in 'plan'")


@pytest.mark.slow
def test_on_other_software_an_old_plan_is_still_checked_by_its_trials(tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "sample_of_draws", lambda: "other")
    path = copy_of("v4_planned_counts", tmp_path)
    assert_is_refused(saved.counts_design, path, "differs in its plan", shuffle=False, dropout=0.3)
    upgraded_once(partial(saved.counts_design, shuffle=False), path, monkeypatch)


def test_a_released_search_resumes(tmp_path, monkeypatch, without_drift):
    path = copy_of("v4_search", tmp_path)
    assert_is_refused(saved.search, path, dropout=0.2)
    found = upgraded_once(saved.search, path, monkeypatch)
    assert (found.size, found.threshold) == (120, 0.92)
    for suffix in ("_20", "_120"):
        assert_holds_the_trials_of("v4_search", path, f"batches{suffix}")
    for suffix in ("", "_20", "_120"):
        assert execute(path, f"SELECT version FROM design{suffix}") == [(5,)]


@pytest.mark.slow
def test_a_released_search_gains_its_trade_off_and_keeps_its_trials(tmp_path):
    path = copy_of("v4_search", tmp_path)
    found = saved.search(path)
    assert (found.size, found.threshold) == (120, 0.92)
    assert found.trade_off.loc["model", "worst_type_i_error"] > 0.2
    for suffix in ("_20", "_120"):
        assert_holds_the_trials_of("v4_search", path, f"batches{suffix}")
    again = saved.search(path, executor=Counting(limit=0))
    assert again.by_drift.equals(found.by_drift) and again.trade_off.equals(found.trade_off)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No design")
@pytest.mark.parametrize("first", [120, 10])
def test_the_sizes_of_a_released_search_wait_for_their_upgrade(
    first, tmp_path, monkeypatch, without_drift
):
    """The search first visits only one size, which the file has or lacks."""
    path, find_design = copy_of("v4_search", tmp_path), npp.find_design
    waiting = [execute(path, f"SELECT * FROM {table}_20") for table in ("design", "batches")]
    with monkeypatch.context() as patch:
        patch.setattr(npp, "find_design", lambda build, _, **o: find_design(build, [first], **o))
        saved.search(path)
    assert execute(path, "PRAGMA user_version") == [(5,)]
    assert waiting == [execute(path, f"SELECT * FROM {t}_20") for t in ("design", "batches")]
    assert_is_refused(saved.search, path, dropout=0.2)
    found = saved.search(path, executor=Counting(limit=0))
    assert (found.size, found.threshold) == (120, 0.92)
    for suffix in ("_20", "_120"):
        assert_holds_the_trials_of("v4_search", path, f"batches{suffix}")


@pytest.mark.slow
def test_a_released_search_that_is_read_only_gives_its_answer(tmp_path, without_drift):
    path = copy_of("v4_search", tmp_path)
    make_read_only(path)
    before = path.read_bytes()
    found = saved.search(path, executor=Counting(limit=0))
    assert (found.size, found.threshold) == (120, 0.92)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_file_of_version_4_that_has_a_plans_values_is_checked_by_them(tmp_path, monkeypatch):
    """The last code to write version 4 kept those, and the points of each scenario."""
    design = partial(saved.counts_design, shuffle=False)
    path = copy_of("v4_planned_counts", tmp_path)
    design(path)
    [(text,)] = execute(path, "SELECT identity FROM design")
    present = json.loads(text)
    path = copy_of("v4_planned_counts", tmp_path)
    [(text,)] = execute(path, "SELECT identity FROM design")
    late = json.loads(text) | {part: present[part] for part in ("plan", "simulate")}
    points = present["scenarios"][0]["points"]
    late["scenarios"] = [[["hoped", "other last bits", None], {}, [], points]]
    execute(path, "UPDATE design SET identity = ?", json.dumps(late))
    assert_is_refused(design, path, "differs in 'plan'", dropout=1e-9)
    upgraded_once(design, path, monkeypatch)


@pytest.mark.parametrize("family, options", [("bernoulli", {}), ("gaussian", AS_THEN)])
def test_a_released_normalizer_fits_its_formula(family, options):
    normalizer = npp.Normalizer.load(FIXTURES / f"normalizer_v1_formula_{family}.json")
    formula = saved.NORMALIZERS[family]
    assert "a0" in saved.analysis(formula, family, normalizer=normalizer, **options).named_vars
    if options:
        with pytest.raises(ValueError, match="does not belong"):
            saved.analysis(formula, family, normalizer=normalizer)


@pytest.mark.slow
def test_a_plan_is_known_by_its_values_and_not_by_its_words(tmp_path, monkeypatch):
    path = tmp_path / "run.sqlite"
    first = saved.survival_design(path, a0=0.5)
    monkeypatch.setattr(simulator, "plan_sentences", lambda *given: ["In other words."])
    again = saved.survival_design(path, executor=Counting(limit=0), a0=0.5)
    assert again.trials.equals(first.trials)
    with pytest.raises(ValueError, match="differs in 'plan'"):
        saved.survival_design(path, dropout=0.0500001, a0=0.5)
