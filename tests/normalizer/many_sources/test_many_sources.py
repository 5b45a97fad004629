"""C for more sources than a mixture can serve. Any warning fails a test."""

from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytest

import pymc_npp as npp
from pymc_npp.basics.threads import single_thread
from pymc_npp.normalizer import estimator
from pymc_npp.normalizer.many_sources.misses import Misses, widened
from pymc_npp.normalizer.many_sources.surrogate import Learner
from pymc_npp.normalizer.reweight.region import Region
from tests import cases, study_cases
from tests.tools import QUIET, SEED

CASES = {
    "30 regressions that disagree": lambda: cases.studies(30),
    "ten parameters": lambda: cases.studies(12, 9),
    "ten hazards": study_cases.hazards,
    "few events": lambda: study_cases.hazards(12, 4, events=2.0),
    "different arms": lambda: study_cases.arms(16),
    "one table of unequal studies": lambda: study_cases.stacked(10),
    "six categories": study_cases.categories,
    "one giant study": lambda: study_cases.flat_means(a0_min=1e-4, smallest_error=0.003),
    "the same under a normal prior": study_cases.beside_a_giant,
    "a flat prior": study_cases.flat_means,
    "small dose-finding studies": study_cases.dose_finding,
}


def few_at_a_time(sources):
    """The posteriors that lie furthest apart, at every order of magnitude."""
    rng = np.random.default_rng(SEED)
    active = rng.random((400, sources)).argsort(axis=1) < rng.integers(1, 5, (400, 1))
    return active * 0.001 ** rng.random((400, 1)) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_within_the_promised_error(name):
    case = CASES[name]()
    lowest = case.grid.min()
    a0 = np.vstack([case.grid, few_at_a_time(case.grid.shape[1]).clip(min=lowest)])
    normalizer = npp.fit_normalizer(case.model, case.historical, a0_min=lowest, **QUIET)
    errors, stderr = normalizer.log_c(a0) - case.truth(a0), normalizer.stderr(a0)
    assert "polynomial_terms" in normalizer.diagnostics
    assert np.abs(errors).max() < 0.04
    # Neighbouring a0 share their errors, so one fit says only roughly how well they are stated.
    assert np.sqrt(np.mean(errors**2) / np.mean(stderr**2)) < 2
    assert stderr.max() < 0.025


@pytest.mark.slow
def test_the_stated_error_holds_where_a_few_small_studies_count():
    # Their posteriors are far from normal, and the survey's noise hides what that costs.
    case, rng = study_cases.dose_finding(), np.random.default_rng(SEED)
    a0 = (rng.random((1000, 30)).argsort(axis=1) < rng.integers(2, 5, (1000, 1))).astype(float)
    normalizer = npp.fit_normalizer(case.model, case.historical, **QUIET)
    in_errors = np.abs(normalizer.log_c(a0) - case.truth(a0)) / normalizer.stderr(a0)
    assert np.mean(in_errors < 2) > 0.85
    assert in_errors.max() < 5
    assert normalizer.stderr(np.full(30, 0.5)) < 0.005


def test_a_miss_widens_the_error_only_at_a0_like_its_own():
    # The terms at many sources, at two that agree, and at two whose mode lies far out.
    terms = np.array([[1, 0.03, 0, 0.01], [1, 0.5, 0.01, 0.1], [1, 0.5, 0.01, 4]])
    misfit, usual = np.array([1e-6, 1e-5, 0, 0]), np.repeat(terms, [50, 50, 1], axis=0)
    small, large = (Misses(np.ones((1, 2)), terms[2:], np.array([size])) for size in (0.005, 0.03))
    assert widened(misfit, small, usual) == pytest.approx(misfit)
    stderr = np.sqrt(terms @ widened(misfit, large, usual))
    assert stderr[2] == pytest.approx(0.03 / 2.5)
    assert (stderr[:2] < 1.3 * np.sqrt(terms[:2] @ misfit)).all()


@pytest.mark.slow
def test_the_corners_whose_modes_lie_furthest_out():
    # A few studies that all lack events in one interval pull its hazard far below any one's own.
    case, rng = study_cases.hazards(30, 10, 4.0, spread=0.4), np.random.default_rng(SEED)
    a0 = np.zeros((60, 30))
    for row in a0:
        row[rng.choice([1, 3, 8, 10, 11, 21, 24], rng.integers(3, 5), replace=False)] = 1
    a0[0] = np.isin(np.arange(30), [8, 10, 11, 21])
    normalizer = npp.fit_normalizer(case.model, case.historical, **QUIET)
    assert np.abs(normalizer.log_c(a0) - case.truth(a0)).max() < 0.04


@pytest.mark.slow
def test_pairs_of_the_logistic_studies_that_lie_furthest_out():
    case, a0 = study_cases.logistic(), np.eye(30)[15] + np.eye(30)[[5, 16, 18, 19, 21]]
    normalizer = npp.fit_normalizer(case.model, case.historical, **QUIET)
    errors = np.abs(normalizer.log_c(a0) - case.truth(a0))
    assert errors.max() < 0.025
    assert (errors < 3.5 * np.hypot(normalizer.stderr(a0), 0.003)).all()  # the truth has an error


@pytest.mark.slow
def test_a_search_that_still_finds_a_large_bias_warns(monkeypatch, nine_studies):
    learn = Learner.learn

    def with_a_bias(learner, band):
        finder, worst = learn(learner, band)
        worst.biases[(worst.a0 @ band.shares).argmax()] = -0.07
        return finder, worst

    monkeypatch.setattr(Learner, "learn", with_a_bias)
    monkeypatch.setattr(estimator, "_FEW_PARAMETERS", 0)  # or a plain sum would take over
    with pytest.warns(npp.AccuracyWarning, match="may miss log C by 0.07"):
        npp.fit_normalizer(nine_studies.model, nine_studies.historical, **QUIET)


@pytest.mark.slow
def test_logistic_studies_that_lie_far_apart():
    case = study_cases.logistic(9, 7, drift=0.4, prior_sd=5)
    normalizer = npp.fit_normalizer(case.model, case.historical, **QUIET)
    assert "polynomial_terms" in normalizer.diagnostics
    assert np.abs(normalizer.log_c(case.grid[1::4]) - case.truth(case.grid[1::4])).max() < 0.04


@pytest.mark.slow
def test_counts_under_wide_priors_need_a_long_mixture_and_still_fit_a_file(tmp_path):
    # At tiny a0, each set of studies rules out its own part of the prior.
    case = study_cases.counts()
    normalizer, a0 = npp.fit_normalizer(case.model, case.historical, **QUIET), case.grid[::6]
    assert np.abs(normalizer.log_c(a0) - case.truth(a0)).max() < 0.04
    assert normalizer.diagnostics["terms"] > Region.most_terms
    normalizer.save(tmp_path / "c.json")
    loaded = npp.Normalizer.load(tmp_path / "c.json")
    assert loaded.log_c(a0 / 1000) == pytest.approx(normalizer.log_c(a0 / 1000), abs=1e-9)


def test_nine_regressions_against_their_closed_form(nine_studies, blended):
    a0 = np.vstack([nine_studies.grid, few_at_a_time(9)])
    errors = blended.log_c(a0) - nine_studies.truth(a0)
    assert "polynomial_terms" in blended.diagnostics
    assert np.abs(errors).max() < 0.04
    assert np.sqrt(np.mean(errors**2)) < 0.01


def test_log_c_is_0_at_0_and_has_no_step(blended):
    assert blended.log_c(np.zeros(9)) == pytest.approx(0, abs=1e-12)
    levels = np.linspace(0.5, 2.5, 400) * blended.curve.lowest
    assert np.abs(np.diff(blended.log_c(np.outer(levels, np.ones(9))), 2)).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("make", [study_cases.kinked, study_cases.robust])
def test_kinks_or_separate_modes_get_a_mixture(make):
    case = make()
    normalizer = npp.fit_normalizer(case.model, case.historical, **QUIET)
    assert len(normalizer.terms) == normalizer.diagnostics["terms"]
    assert np.abs(normalizer.log_c(case.grid[::4]) - case.truth(case.grid[::4])).max() < 0.04


@pytest.mark.slow
def test_a_small_budget_is_kept_and_owned_up_to():
    case = study_cases.hazards(12, 6, events=1.0)
    with pytest.warns(npp.AccuracyWarning):
        normalizer = npp.fit_normalizer(
            case.model, case.historical, tolerance=0.002, max_draws=100_000, **QUIET
        )
    assert normalizer.diagnostics["evaluations"] < 1.2 * (200_000 + 10 * 100_000)
    assert any("Laplace" in problem for problem in normalizer.problems)
    errors = normalizer.log_c(case.grid) - case.truth()
    assert np.mean(np.abs(errors) <= 3 * normalizer.stderr(case.grid)) > 0.85


@pytest.mark.slow
def test_nuts_and_the_report_find_the_exact_posterior(nine_studies, blended):
    # With no current data, the posterior of each a0 is its prior, but only if C is right.
    model = npp.borrow(
        nine_studies.model, nine_studies.historical, a0=pm.Beta.dist(2, 2), normalizer=blended
    )
    a0 = pm.sample(model=model, chains=2, cores=1, **QUIET).posterior["a0"].values.reshape(-1, 9)
    assert a0.mean(axis=0) == pytest.approx([0.5] * 9, abs=0.03)
    assert a0.std(axis=0) == pytest.approx([0.05**0.5] * 9, abs=0.02)
    assert npp.report(model, "s2", **QUIET).a0["mean"].tolist() == pytest.approx(
        [0.5] * 9, abs=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("threads", [nullcontext, single_thread])
def test_a_seed_repeats_a_blend(nine_studies, blended, threads):
    with threads():
        again = npp.fit_normalizer(nine_studies.model, nine_studies.historical, **QUIET)
    assert again.diagnostics["evaluations"] == blended.diagnostics["evaluations"]
    assert again.log_c(nine_studies.grid) == pytest.approx(
        blended.log_c(nine_studies.grid), abs=1e-9
    )


@pytest.mark.slow
def test_two_parameters_that_need_polynomials_of_high_degree():
    case = study_cases.logistic(30, 2, drift=0.9, prior_sd=5)
    normalizer, a0 = npp.fit_normalizer(case.model, case.historical, **QUIET), case.grid[13:27]
    assert "polynomial_terms" in normalizer.diagnostics
    assert np.abs(normalizer.log_c(a0) - case.truth(a0)).max() < 0.04


@pytest.mark.slow
def test_a_plain_sum_serves_the_sets_of_sources_between_its_checkpoints():
    case, rng = study_cases.hazards(24, 1, 60.0, spread=0.8), np.random.default_rng(SEED)
    a0 = (rng.random((2000, 24)).argsort(axis=1) < rng.integers(2, 24, (2000, 1))).astype(float)
    normalizer = npp.fit_normalizer(case.model, case.historical, **QUIET)
    assert np.quantile(normalizer.stderr(a0), 0.99) < 1.2 * normalizer.settings["tolerance"]
    assert np.abs(normalizer.log_c(a0) - case.truth(a0)).max() < 0.04
