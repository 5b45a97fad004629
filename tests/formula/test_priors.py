"""With no borrowing, a default prior leaves the likelihood's answer, whatever the history is."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymc_npp as npp
from tests.formula.trials import model_of, patients, summary, visits
from tests.tools import QUIET, SEED


def scores(count):
    """Shuffled quantiles of a normal, with a mean of 0 and an sd of 1."""
    values = np.random.default_rng([SEED, count]).permutation(
        stats.norm.ppf((np.arange(count) + 0.5) / count)
    )
    return values / values.std(ddof=1)


OLD = pd.DataFrame({"y": 1 + 0.5 * scores(100)})
SEPARATE = {"separate": ["Intercept", "sigma"], "a0": 0.5}


@pytest.mark.parametrize(
    "level, sds, effect, old, options",
    [
        (1, (0.5, 8), 14, OLD, {}),
        (-36, (0.4, 0.4), -0.85, OLD, SEPARATE),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (-36, (0.4, 0.4), -0.85, OLD, {}),
                (1e4, (50, 50), 1500, OLD, {}),
                (1, (5e-4, 5e-4), 1e-3, OLD, {}),
                (1, (50, 50), 30, OLD, {"separate": "sigma"}),
                (1, (0.5, 8), 15, OLD.assign(arm=np.arange(100) % 2), {}),
            ]
        ),
    ],
)
def test_two_means_get_students_interval(level, sds, effect, old, options):
    y = np.r_[level + sds[0] * scores(12), level + effect + sds[1] * scores(12)]
    trial = pd.DataFrame({"arm": np.repeat([0, 1], 12), "y": y})
    options = {"family": "gaussian", "treatment": "arm", "a0": 0} | options
    mean, sd = summary(npp.from_formula("y ~ arm", trial, old, **options), "mean_difference")
    expected = stats.t(22, effect, np.hypot(*sds) / np.sqrt(12)).std()
    assert mean == pytest.approx(effect, abs=0.12 * expected)
    assert sd == pytest.approx(expected, rel=0.08)


def test_the_row_without_borrowing_is_the_same_under_a_random_a0():
    trial = pd.DataFrame(
        {"arm": np.repeat([0, 1], 12), "y": np.r_[1 + scores(12) / 2, 15 + 8 * scores(12)]}
    )
    model = npp.from_formula("y ~ arm", trial, OLD, family="gaussian", treatment="arm", **QUIET)
    row = npp.report(model, "mean_difference", **QUIET).estimates.loc["no borrowing"]
    expected = stats.t(22, 14, np.hypot(0.5, 8) / np.sqrt(12)).interval(0.95)
    assert row[["lower", "upper"]].tolist() == pytest.approx(expected, abs=0.35)


@pytest.mark.slow
def test_repeated_measures_far_from_their_history():
    frames = [visits(patients(60, seed)) for seed in (1, 2)]
    frames[0]["score"] = 500 + 20 * frames[0]["score"] + 600 * frames[0]["arm"]
    alone = summary(model_of("mmrm", frames[:1], "arm + age"), "mean_difference")
    beside = summary(model_of("mmrm", frames, "arm + age", a0=0), "mean_difference")
    assert beside == pytest.approx(alone, abs=0.15 * alone[1])


def heights(family, frame, point):
    """The log likelihood of an intercept, an effect and the log of any shape."""
    eta, y = point[0] + point[1] * frame["arm"], frame["y"]
    if family == "bernoulli":
        return np.sum(y * eta + special.log_expit(-eta))
    if family == "poisson":
        return np.sum(y * eta - np.exp(eta))
    if family == "negativebinomial":
        alpha = np.exp(point[2])
        return stats.nbinom.logpmf(y, alpha, alpha / (alpha + np.exp(eta))).sum()
    shape = np.exp(point[2]) if family == "weibull" else 1
    return np.sum(np.log(shape) + eta + (shape - 1) * np.log(y) - np.exp(eta) * y**shape)


def outcomes(family, eta, rng):
    if family == "bernoulli":
        return 1 * (rng.random(len(eta)) < special.expit(eta))
    if family in ("poisson", "negativebinomial"):
        return rng.poisson(
            np.exp(eta) * (rng.gamma(3, 1 / 3, len(eta)) if family != "poisson" else 1)
        )
    return rng.exponential(size=len(eta)) / np.exp(eta)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, level, effect, old_level",
    [
        ("bernoulli", -3, 6, 3),
        ("poisson", 1, 10, -4),
        ("negativebinomial", 0, 8, -3),
        ("piecewise", 3, -9, -4),
        ("weibull", 3, -12, -4),
    ],
)
def test_a_huge_effect_far_from_the_history_is_that_of_the_likelihood(
    family, level, effect, old_level
):
    rng, arm = np.random.default_rng(SEED), np.arange(600 if family == "bernoulli" else 120) % 2
    trial = pd.DataFrame({"arm": arm, "y": outcomes(family, level + effect * arm, rng), "event": 1})
    old = pd.DataFrame({"y": outcomes(family, np.full(200, old_level), rng), "event": 1})
    left = "Surv(y, event)" if family in ("weibull", "piecewise") else "y"
    options = {"breaks": []} if family == "piecewise" else {}
    model = npp.from_formula(
        f"{left} ~ arm", trial, old, family=family, treatment="arm", a0=0, **options
    )
    start = [level, effect, 0.5]
    best = optimize.minimize(lambda at: -heights(family, trial, at), start, method="Nelder-Mead").x
    mean, sd = summary(model, "effect")
    assert mean == pytest.approx(best[1], abs=0.3 * sd)


def test_a_covariate_that_varies_far_less_than_in_the_history_keeps_its_slope():
    smf, rng = pytest.importorskip("statsmodels.formula.api"), np.random.default_rng(SEED)
    trial = pd.DataFrame({"x": scores(300) / 30})
    trial["y"] = outcomes("bernoulli", 30 * trial["x"], rng)
    old = pd.DataFrame({"x": 3 * scores(100), "y": np.arange(100) % 2})
    fit = smf.logit("y ~ x", trial).fit(disp=0)
    model = npp.from_formula("y ~ x", trial, old, family="bernoulli", a0=0)
    assert summary(model, "x")[0] == pytest.approx(fit.params["x"], abs=0.2 * fit.bse["x"])


def test_a_report_at_a0_of_0_says_why_its_other_rows_are_in_doubt():
    trial = pd.DataFrame({"arm": np.repeat([0, 1], 12), "y": 100 * scores(24)})
    model = npp.from_formula("y ~ arm", trial, OLD, family="gaussian", treatment="arm", a0=0)
    problems = npp.report(model, "effect", **QUIET).problems
    assert any("times as large in the current data" in problem for problem in problems)
