"""Files that a release saved from formula models still open, and never as another design."""

import shutil

import pytest

import pymc_npp as npp
from pymc_npp.formula.planning import simulator
from tests.design.test_checkpoints import FIXTURES, Counting
from tests.formula import saved_formulas as saved

AS_THEN = {"default_priors": "weakly_informative"}


def copy_of(name, folder):
    return shutil.copy(FIXTURES / f"checkpoint_v4_{name}.sqlite", folder)


def test_a_released_survival_design_resumes_under_the_priors_that_it_had(tmp_path):
    path, idle = copy_of("planned_survival", tmp_path), Counting(limit=0)
    row = saved.survival_design(path, executor=idle, **AS_THEN).table.iloc[0]
    # As that release printed them.
    assert row[["success", "bias", "expected_events"]].tolist() == pytest.approx(
        [0.566667, -0.013984, 32.666667], abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [{}, {"dropout": 0.08, **AS_THEN}, {"looks": [0.6], **AS_THEN}], ids=str
)
def test_other_priors_or_another_plan_make_another_design(change, tmp_path):
    with pytest.raises(ValueError, match="another design"):
        saved.survival_design(copy_of("planned_survival", tmp_path), **change)


@pytest.mark.slow
def test_a_released_design_whose_function_was_not_shuffled(tmp_path):
    path = copy_of("planned_counts", tmp_path)
    with pytest.raises(ValueError, match="differs in the simulated data"):
        saved.counts_design(path)
    result = saved.counts_design(path, executor=Counting(limit=0), shuffle=False)
    assert result.table["success"].item() == pytest.approx(0.1)


def test_a_released_search_resumes(tmp_path):
    path = copy_of("search", tmp_path)
    found = saved.search(path, executor=Counting(limit=0))
    assert (found.size, found.threshold) == (120, 0.92)
    with pytest.raises(ValueError, match="another design"):
        saved.search(path, dropout=0.2)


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
