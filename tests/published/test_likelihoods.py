"""Each published kind against its density written by hand, and against its own patients."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import pymc_npp as npp
from pymc_npp.formula.summaries.weights import entropy_balanced, thinned
from pymc_npp.model.reading.markers import find_terms
from tests.cases import SHARED
from tests.formula.test_families import (
    BY_VISIT,
    LOWER,
    POINT,
    WIDE,
    at,
    piecewise_cumulative,
    predictor,
)
from tests.formula.trials import LEFT, model_of, patients, some_quick, studies, summary
from tests.published.summaries import SUMMARIZED, curve_of, summary_of
from tests.tools import QUIET, needs_shared

MEANS = {"age": 64.0, "sex[M]": 0.3}


def history_at_the_point(family, history, right="arm + age + sex", point=None, **options):
    trial = studies(family)[0]
    model = model_of(family, (trial, history), right, priors=WIDE, a0=1, **options)
    point = POINT | (point or {})
    if family == "mmrm":
        point |= {"effect": BY_VISIT, "sigma_cholesky": LOWER[np.tril_indices(3)]}
    return sum(at(model, [term.log_likelihood.sum() for term in find_terms(model)], point))


def weights_by_root_finding(trial):
    values = np.column_stack([trial["age"] / 10, trial["sex"] == "M"]) - [6.4, 0.3]
    found = optimize.root(lambda m: special.softmax(values @ m) @ values, [0, 0])
    return special.softmax(values @ found.x)


@pytest.mark.parametrize("arm", [0, 1])
@pytest.mark.parametrize(
    "family", sorted(set(LEFT) - {"weibull", "piecewise", "lognormal", "ordinal"})
)
def test_a_table_is_the_models_average_over_the_reweighted_trial(family, arm):
    trial = studies(family)[0].drop_duplicates("id")
    weights, eta = weights_by_root_finding(trial), predictor(trial, arm)
    if family == "mmrm":
        eta = predictor(trial, 0) + 1.0 + arm * BY_VISIT[-1]
    rate = weights @ np.exp(eta)
    alpha = 80 * 3.0 * rate**2 / (weights @ np.exp(2 * eta))
    row = {"n": 80, "events": 30, "exposure": 90.0, "mean": 0.4, "sd": 1.2, "arm": arm}
    expected = {
        "gaussian": stats.norm.logpdf(0.4, weights @ eta, 1.2 / np.sqrt(80)),
        "bernoulli": stats.binom.logpmf(30, 80, weights @ special.expit(eta)),
        "poisson": stats.poisson.logpmf(30, 90 * rate),
        "negativebinomial": stats.nbinom.logpmf(30, alpha, alpha / (alpha + 90 * rate)),
    }[{"mmrm": "gaussian", "binomial": "bernoulli"}.get(family, family)]
    table = npp.published.arms(row | MEANS | {"week": 12})
    found = history_at_the_point(family, table, vouch="count")
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("family", ["weibull", "piecewise"])
def test_the_curve_of_a_mix_of_patients_leads_back_to_their_own_baseline(family):
    """Their hazards differ fifteenfold, so the curve itself has quite another shape."""
    trial = studies(family)[0]
    risks = np.exp(-5 + 0.07 * trial["age"] + 0.25 * (trial["sex"] == "M")).to_numpy()
    times = np.linspace(0, 4, 400)
    cumulative = times**1.3 if family == "weibull" else piecewise_cumulative(times)
    survival = weights_by_root_finding(trial) @ np.exp(-np.outer(risks, cumulative))
    curve = npp.published.curve(
        times, survival, at_risk={0: 3000, 4: round(3000 * survival[-1])}, means=MEANS
    )
    model = model_of(family, (trial, curve), a0=1, vouch="time")
    found = npp.like_history(model, effect=0, age=0.07, sex=0.25)
    name = "shape" if family == "weibull" else "baseline"
    assert found[name] == pytest.approx(POINT[name], abs=0.025)
    assert found["Intercept"] == pytest.approx(-5, abs=0.03)


def test_without_covariates_a_curve_is_its_patients():
    old = studies("weibull")[1]
    curve = curve_of(old["time"], old["event"])
    found, frame = (history_at_the_point("weibull", h, "arm") for h in (curve, curve.patients))
    assert found == pytest.approx(frame)


def test_a_constant_hazard_allows_for_those_at_high_risk_leaving_sooner():
    trial = studies("piecewise")[0]
    hazards = np.exp(-5 + 0.07 * trial["age"] + 0.25 * (trial["sex"] == "M"))
    risks = 1 - np.exp(-3 * hazards)
    events, exposure = round(1000 * risks.mean()), 1000 * (risks / hazards).mean()
    table = npp.published.arms({"n": 1000, "events": events, "exposure": exposure})
    heights = [
        history_at_the_point("piecewise", table, point={"Intercept": b, "age": 0.07}, breaks=[])
        for b in (-5.1, -5, -4.9)
    ]
    top = 0.1 * (heights[2] - heights[0]) / (2 * (2 * heights[1] - heights[0] - heights[2]))
    assert abs(top) < 0.02  # the mean hazard would put it at -0.2


@pytest.mark.parametrize("family", LEFT)
def test_an_estimate_is_of_the_mean_effect_over_the_trials_patients(family):
    mean_age = studies(family)[0].drop_duplicates("id")["age"].mean()
    effect = (BY_VISIT[-1] if family == "mmrm" else -0.4) + 0.01 * mean_age
    scale = npp.formula.families.FAMILIES[family].scale
    value = 0.3 if scale == "mean_difference" else np.exp(0.3)
    for stated in ({"effect": 0.3}, {scale: value}):
        history = npp.published.estimate(se=0.2, **stated)
        found = history_at_the_point(family, history, "arm * age", {"arm:age": 0.01})
        assert found == pytest.approx(stats.norm.logpdf(0.3, effect, 0.2))


def test_a_published_arm_is_from_other_sites():
    table = npp.published.arms({"n": 80, "events": 30})
    point = {"site_sd": 0.8, "site_intercept_standard": np.ones(4)}
    found = history_at_the_point("bernoulli", table, "arm + (1 | site)", point)
    risk = integrate.quad(lambda z: special.expit(-1.5 + 0.8 * z) * stats.norm.pdf(z), -9, 9)[0]
    assert found == pytest.approx(stats.binom.logpmf(30, 80, risk), abs=1e-3)


def test_each_bias_moves_what_it_names():
    table = npp.published.arms({"arm": [0, 1], "n": [50, 60], "events": [10, 20]})
    old = patients(60, 3)
    history = {"table": table, "patients": old, "paper": npp.published.estimate(effect=0, se=1)}
    model = model_of("bernoulli", (patients(80, 1), history), "arm", priors=WIDE)
    pm.set_data({"bias": 0.3, "effect_bias": 0.2}, model=model)
    risks = special.expit(-1.2 - 0.2 * np.arange(2))
    expected = [
        stats.binom.logpmf([10, 20], [50, 60], risks).sum(),
        stats.bernoulli.logpmf(old["cured"], risks[old["arm"]]).sum(),
        stats.norm.logpdf(0, -0.2),
    ]
    found = at(model, [term.log_likelihood.sum() for term in find_terms(model)], POINT)
    assert sum(found) == pytest.approx(sum(expected))


@given(st.integers(0, 1000), st.integers(1, 8))
def test_few_patients_stand_for_many_with_the_published_means(seed, width):
    rng = np.random.default_rng(seed)
    values = np.column_stack([rng.gamma(4, 0.5, (1500, width - 1)), rng.random(1500) < 0.4])
    means = values.mean(axis=0) + rng.uniform(-0.3, 0.3, width) * values.std(axis=0)
    shares = entropy_balanced(values, np.full(1500, 1 / 1500), means)
    points, kept = thinned(values, shares)
    assert len(points) <= 300 and kept @ points == pytest.approx(means, abs=1e-4)
    slopes = rng.normal(size=width)
    slopes /= (values @ slopes).std()
    for function, slack in ((special.expit, 0.02), (np.exp, 0.03)):
        exact = shares @ function((values - means) @ slopes - 1)
        assert kept @ function((points - means) @ slopes - 1) == pytest.approx(exact, rel=slack)


@pytest.mark.parametrize("family", some_quick(SUMMARIZED, "gaussian"))
def test_a_summary_of_older_patients_gives_nearly_their_posterior(family):
    trial, old = studies(family, 400)
    old = old[old["age"] > 57]
    (mean, sd), (own_mean, own_sd), (unadjusted, _) = (
        summary(
            model_of(family, (trial, history), a0=1),
            "effect" if family != "mmrm" else "mean_difference",
        )
        for history in (old, summary_of(family, old), summary_of(family, old, with_means=False))
    )
    assert own_mean == pytest.approx(mean, abs=0.45 * sd) and own_sd == pytest.approx(sd, rel=0.15)
    worse = -1 if family == "lognormal" else 1  # its predictor is of the time, not the hazard
    assert worse * (own_mean - unadjusted) > 0.2 * sd


def test_pawels_published_estimate():
    trial = pd.DataFrame({"arm": [0, 0, 1, 1], "y": [-0.05, 0.05, 0.04, 0.14]})
    known = {"sigma": pm.LogNormal.dist(np.log(0.05), 0.001), "effect": pm.Normal.dist(0, 100)}
    history = npp.published.estimate(effect=0.21, se=0.05)
    options = {"family": "gaussian", "treatment": "arm", "priors": known}
    model = npp.from_formula("y ~ arm", trial, history, **options, **QUIET)
    draws = npp.sample_posterior(model, **QUIET).posterior
    assert draws["a0"].mean() == pytest.approx(0.4785, abs=0.013)
    assert draws["effect"].mean() == pytest.approx(0.1259, abs=0.002)


def test_mepolizumab_in_adolescents():
    trial = pd.DataFrame({"arm": [0, 0, 1, 1], "y": [-0.703, 0.703, -1.098, 0.308]})
    sd = np.sqrt(12.4)
    known = {"sigma": pm.LogNormal.dist(np.log(0.703), 0.001), "effect": pm.Normal.dist(0, sd)}
    adults = npp.published.estimate(effect=-0.694, se=np.sqrt(0.017))
    options = {"family": "gaussian", "treatment": "arm", "a0": npp.discounts.robust(0.5)}
    model = npp.from_formula("y ~ arm", trial, adults, priors=known, **options, **QUIET)
    curve = npp.sensitivity(
        model,
        "effect",
        over="weight",
        values=[0, 0.5, 0.7, 1],
        claim="< 0",
        threshold=0.975,
        **QUIET,
    )
    printed = [[0.68, 0.18, 2.64], [0.51, 0.32, 1.44], [0.51, 0.37, 0.99], [0.50, 0.39, 0.65]]
    found = np.exp(curve.table[["median", "lower", "upper"]].to_numpy())
    np.testing.assert_allclose(found, printed, rtol=0.04, atol=0.005)
    assert curve.tipping_points == pytest.approx([0.7], abs=0.02)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_robust_mixture_lets_go_of_a_published_difference_in_any_unit(unit):
    trial = patients(400, 1).assign(weight=lambda frame: unit * (frame["weight"] + 100))
    for effect, is_kept in ((-0.5, True), (0.5, False)):
        history = npp.published.estimate(mean_difference=unit * effect, se=unit * 0.1)
        model = model_of("gaussian", (trial, history), "arm", a0=npp.discounts.robust(0.5))
        assert summary(model, "a0")[0] == pytest.approx(float(is_kept), abs=0.15)


@needs_shared
def test_the_curve_of_e1684s_controls_gives_the_posterior_of_those_patients():
    old, new = (pd.read_csv(SHARED / "data" / f"{name}.csv") for name in ("E1684", "E1690"))
    old = old.query("treatment == 0")
    options = {
        "family": "piecewise",
        "treatment": "treatment",
        "breaks": [0.25, 0.5, 1, 2],
        "a0": 1,
    }
    formula = "Surv(failtime, failcens) ~ treatment"
    real, rebuilt = (
        summary(npp.from_formula(formula, new, history, **options), "effect", "Intercept")
        for history in (old, curve_of(old["failtime"], old["failcens"]))
    )
    assert (abs(rebuilt[:, 0] - real[:, 0]) < 0.12 * real[:, 1]).all()
    np.testing.assert_allclose(rebuilt[:, 1], real[:, 1], rtol=0.07)
