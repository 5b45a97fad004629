"""Small versions of the models that trials run. Any warning fails a test."""

import re

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.normalizer.proposals.conditional import normal_conditional, piecewise_conditional
from pymc_npp.normalizer.proposals.modes import climb
from pymc_npp.normalizer.reweight import budget
from tests import cases, patient_cases
from tests.tools import QUIET, SEED, largest_error, needs_shared

CASES = {
    "centred intercepts": lambda: patient_cases.random_intercepts(40),
    "non-centred intercepts": lambda: patient_cases.random_intercepts(40, centred=False),
    "intercepts and slopes": lambda: patient_cases.random_slopes(20),
    "logistic sites": lambda: patient_cases.logistic_sites(12, 10),
    "beta sites": patient_cases.beta_sites,
    "gamma sites": patient_cases.gamma_sites,
    "Emax with a cube": lambda: patient_cases.emax(hill=3),
    "dropout": lambda: patient_cases.repeated_measures(60, 2, dropout=True, size=40_000),
    "transplant studies": patient_cases.many_binomials,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_within_the_promised_error(name):
    case = CASES[name]()
    case.grid = case.grid[:: 1 + len(case.grid) // 12]
    normalizer = npp.fit_normalizer(case.model, case.historical, **QUIET)
    assert largest_error(normalizer, case) < (
        0.05 if normalizer.settings["tolerance"] > 0.005 else 0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("run", range(3))
def test_the_tail_where_the_sd_of_the_effects_collapses(run):
    # Below a0 = 0.4 the mass moves to sds near 0, whose exponential tail a proposal can miss.
    case, a0 = patient_cases.random_intercepts(150), [0.15, 0.2, 0.3, 0.4]
    normalizer = npp.fit_normalizer(case.model, "old", random_seed=SEED + run, progressbar=False)
    assert normalizer.log_c(a0) == pytest.approx(case.truth(a0), abs=0.05)


@pytest.mark.slow
@needs_shared
@pytest.mark.filterwarnings("ignore:.*a0 (in .0|= 0)[^ ]*(, 0.0| |$):pymc_npp.AccuracyWarning")
def test_the_published_cure_model_from_its_bad_default_start():
    case = patient_cases.cure_rate()
    assert (
        largest_error(npp.fit_normalizer(case.model, "old", tolerance=0.008, **QUIET), case) < 0.03
    )


@pytest.mark.slow
def test_an_lkj_prior_has_one_mode_in_a_report():
    arm, y = patient_cases.visits(80, 3, True, np.random.default_rng(0))
    with pm.Model() as model:
        factor, _, _ = pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.HalfNormal.dist(5))
        mean = pm.Normal("mean", 0, 10, shape=(2, 3))
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.MvNormal("y", mean[arm], chol=factor, observed=y)
    report = npp.report(
        npp.borrow(model, npp.rows("y", np.arange(80) < 40), a0=0.5), "mean[0, 0]", **QUIET
    )
    assert not report.problems and "would not hold its level" in report.conflict_note
    assert report.estimates.loc["pooling", "mean"] == pytest.approx(y[arm == 0, 0].mean(), abs=0.05)


def test_a_spent_budget_names_the_a0_min_that_works(monkeypatch):
    monkeypatch.setattr(budget, "_LEAST_EVALUATIONS", 0)
    case, options = cases.wide_regression(30), {"max_draws": 1000, **QUIET}
    with pytest.raises(ValueError, match=r"budget of 10,000 .* a0 in \[0, 0\.") as spent:
        npp.fit_normalizer(case.model, "old", **options)
    a0_min = float(re.search(r"a0_min=([\d.]*\d)", str(spent.value))[1])
    with pytest.warns(npp.AccuracyWarning, match="Raise max_draws"):
        rough = npp.fit_normalizer(case.model, "old", a0_min=a0_min, **options)
    assert rough.log_c(1) == pytest.approx(case.exact(1), abs=5 * rough.stderr(1))


@given(st.integers(0, 2**31))
def test_a_broken_line_integrates_any_log_gamma(seed):
    rng = np.random.default_rng(seed)
    shape, rate = np.exp(rng.uniform(-2, 6, (2, 3, 4)))
    with np.errstate(all="ignore"):
        conditional = piecewise_conditional(
            lambda u, rows: shape[rows] - rate[rows] * np.exp(u), 3, np.zeros(4), np.ones(4)
        )
        u, log_proposal = conditional.transport(rng.standard_normal((4000, 3, 4)))
        log_target = (shape * (u + np.log(rate)) - rate * np.exp(u) - special.gammaln(shape)).sum(
            -1
        )
    weights = np.exp(log_target - log_proposal)
    assert weights.mean(axis=0) == pytest.approx(1, abs=0.04) and weights.std(axis=0).max() < 0.6


@given(st.integers(0, 2**31), st.integers(1, 3))
def test_normal_sets_are_exact(seed, members):
    rng = np.random.default_rng(seed)
    root, mean = rng.normal(size=(members, members)), rng.normal(size=(2, 3 * members))
    precision = np.kron(np.eye(3), root @ root.T + np.eye(members))
    conditional = normal_conditional(
        lambda u, rows: (mean[rows] - u) @ precision, 2, np.ones(3 * members), members
    )
    u, log_density = conditional.transport(rng.standard_normal((5, *mean.shape)))
    assert log_density == pytest.approx(
        stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf(u - mean)
    )


def test_a_climb_comes_down_a_wall():
    def density(x):
        return (5 * x - np.exp(x * [1, 30])).sum(axis=1), 5 - [1, 30] * np.exp(x * [1, 30])

    modes, _ = climb(density, np.array([[200.0, 10.0], [-50.0, -3.0]]), iterations=200)
    assert modes == pytest.approx(np.tile([np.log(5), np.log(5 / 30) / 30], (2, 1)), abs=0.02)


def test_a_draw_that_one_source_rules_out_raises_no_alarm_about_another():
    doses, counts = {"low": 0.1, "high": 3.0}, np.array([1, 2, 1])
    with pm.Model() as model:
        slope = pm.Normal("slope", 0, 30)
        for name, dose in doses.items():
            pm.Poisson(name, pm.math.exp(slope * dose), observed=counts)
    normalizer = npp.fit_normalizer(model, {name: name for name in doses}, **QUIET)
    line, step = np.linspace(-200, 200, 40_001, retstep=True)
    rows = stats.poisson.logpmf(counts[:, None], np.exp(0.1 * line)).sum(axis=0)
    exact = special.logsumexp(stats.norm.logpdf(line, 0, 30) + 1e-4 * rows) + np.log(step)
    assert normalizer.log_c([1e-4, 0]) == pytest.approx(exact, abs=0.04)
