"""Studies that may differ, against quadrature and the figures that RBesT and tipmap print."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.published import arms, estimate
from tests.formula.trials import model_of, patients, studies, summary
from tests.tools import QUIET

SPONDYLITIS = arms(
    {
        "study": list("ABCDEFGH"),
        "n": [107, 44, 51, 39, 139, 20, 78, 35],
        "events": [23, 12, 19, 9, 39, 6, 9, 10],
    },
    study="study",
)
TRIAL = pd.DataFrame({"arm": [0, 1], "hits": [1, 14], "misses": [5, 9]})
RBEST = {
    "priors": {"Intercept": pm.Normal.dist(0, 2)},
    "between": {"Intercept": pm.HalfNormal.dist(1)},
}


def spondylitis(data=TRIAL, **options):
    options = {"family": "binomial", "treatment": "arm"} | RBEST | options
    return npp.from_formula("cbind(hits, misses) ~ arm", data, SPONDYLITIS, **options, **QUIET)


def prior_of(model):
    return npp.sample_prior(model, 10_000, **QUIET).prior


def rate(draws):
    return special.expit(draws["Intercept"])


def test_the_map_prior_for_ankylosing_spondylitis():
    model = spondylitis()
    prior = prior_of(model)
    assert prior["between_Intercept"].mean() == pytest.approx(0.380, abs=0.009)
    assert [rate(prior).mean(), rate(prior).std()] == pytest.approx([0.2583, 0.0874], abs=0.004)
    assert np.quantile(rate(prior), [0.025, 0.975]) == pytest.approx([0.111, 0.471], abs=0.016)
    assert npp.approximate_prior(model, rate, **QUIET).ess == pytest.approx(37, abs=4)


@pytest.mark.slow
def test_one_robust_a0_serves_all_the_studies():
    model = spondylitis(a0=npp.discounts.robust(0.8))
    prior = prior_of(model)
    assert prior["a0"].ndim == 2 and prior["a0"].mean() == pytest.approx(0.8, abs=0.015)
    # The vague part is symmetric about a half.
    assert rate(prior).mean() == pytest.approx(0.8 * 0.2583 + 0.2 * 0.5, abs=0.008)
    written = npp.approximate_prior(model, rate, **QUIET)
    assert written.rbest.startswith("mixbeta(") and written.distance < 0.02
    by_study = spondylitis(a0=dict.fromkeys(SPONDYLITIS, 0.5) | {"A": 0})
    assert npp.model.reading.power_model.read_borrowing(by_study).labels == tuple("ABCDEFGH")


def normal_hierarchy(means, errors, prior_sd, scale):
    """The mean of the sd between studies, and the mean and sd of a new study, by quadrature."""
    sds = (np.arange(4000) + 0.5) * scale / 800
    variances = np.add.outer(sds**2, np.square(errors))
    precision = (1 / variances).sum(axis=1) + prior_sd**-2
    centre = (means / variances).sum(axis=1) / precision
    misfit = (np.square(means) / variances).sum(axis=1) - precision * centre**2
    log_evidence = -(np.log(variances).sum(axis=1) + np.log(precision) + misfit) / 2
    weights = special.softmax(log_evidence + stats.norm.logpdf(sds, 0, scale))
    mean = weights @ centre
    return weights @ sds, mean, np.sqrt(weights @ (sds**2 + 1 / precision + (centre - mean) ** 2))


def test_crohns_disease():
    means, sizes = np.array([-51, -49, -36, -47, -90, -54]), np.array([74, 166, 328, 20, 25, 58])
    truth = normal_hierarchy(means, 88 / np.sqrt(sizes), 88, 44)
    assert truth == pytest.approx([14.3, -50.0, 19.3], rel=0.03)
    history = arms({"study": range(6), "n": sizes, "mean": means, "sd": 88}, study="study")
    # The default sd between studies is RBesT's: half-normal, with half a patient's sd.
    options = {"priors": {"Intercept": pm.Normal.dist(0, 88)}, "between": "Intercept"}
    model = npp.from_formula("y ~ 1", npp.planned(30), history, family="gaussian", **options)
    prior = prior_of(model)
    found = prior["between_Intercept"].mean(), prior["Intercept"].mean(), prior["Intercept"].std()
    assert found == pytest.approx(truth, rel=0.05)


@pytest.mark.slow
def test_three_adult_trials():
    effects, errors = np.array([1.16, 1.43, 1.59]), np.array([0.46, 0.35, 0.28])
    truth = normal_hierarchy(effects, errors, 5.42, 5.42 / 16)
    assert truth == pytest.approx([0.205, 1.43, 0.356], rel=0.03)
    history = {k: estimate(mean_difference=effects[k], se=errors[k]) for k in range(3)}
    model = npp.from_formula(
        "y ~ arm",
        npp.planned(30),
        history,
        family="gaussian",
        treatment="arm",
        priors={"effect": pm.Normal.dist(0, 5.42)},
        between={"effect": pm.HalfNormal.dist(5.42 / 16)},
    )
    prior = prior_of(model)
    found = prior["between_effect"].mean(), prior["effect"].mean(), prior["effect"].std()
    assert found == pytest.approx(truth, rel=0.04)


@pytest.mark.slow
def test_a_known_sd_runs_from_pooling_to_no_borrowing():
    trial, old = studies("gaussian", 200)
    frames = trial, old.assign(weight=old["weight"] + 0.3)
    model = model_of("gaussian", frames, between={"Intercept": 0.1}, a0=1)
    curve = npp.sensitivity(model, "effect", over="between_Intercept", values=[0, 50], **QUIET)
    ends = [summary(model_of("gaussian", frames, a0=a0), "effect") for a0 in (1, 0)]
    np.testing.assert_allclose(curve.table[["mean", "sd"]], ends, atol=0.012)


def test_the_report_shows_each_study_beside_the_prior_for_the_new_one():
    report = npp.report(spondylitis(), "risk_difference", **QUIET)
    _, table, _, sds = report.notes["Differences between studies"]
    assert table.index.tolist() == [*"ABCDEFGH", "the prior for a new study"]
    new = table.iloc[-1]
    assert abs(new["lower"] - 0.111) < 4 * new["lower_mcse"] < 0.03
    assert abs(new["upper"] - 0.471) < 4 * new["upper_mcse"] < 0.08
    assert 9 / 78 < table["median"]["G"] < new["median"] < table["median"]["C"] < 19 / 51
    assert sds["median"].tolist() == pytest.approx([0.35, 0.35], abs=0.05)
    assert len(npp.plots.picture(report, "studies")[0].get_yticklabels()) == 9
    assert report.borrowed_size["a0_times_n0"] == 513


def test_a_scenario_is_at_the_common_mean():
    model = spondylitis(npp.planned(60))
    scenario = npp.like_history(model, effect=0)
    assert scenario == pytest.approx({"effect": 0, "Intercept": -1.10}, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": "age"}, "pass separate='age'"),
        ({"between": "site"}, "between names 'site', which this model lacks"),
        ({"between": "arm"}, "'effect', on which no history bears"),
        ({"between": "Intercept", "separate": "Intercept"}, "'Intercept' is separate"),
        ({"between": "Intercept", "separate": "age"}, "'age' is separate"),
        ({"between": {"Intercept": -1}}, "sd between studies of 'Intercept' must lie in"),
        ({"between": {"Intercept": pm.Normal.dist(0, 1)}}, "must keep it positive"),
        ({"between": 0.5}, "Give a name"),
    ],
)
def test_what_cannot_differ_between_studies_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model_of("bernoulli", **options)


def test_several_studies_in_one_table_are_not_taken_for_one():
    table = arms({"n": [107, 44], "events": [23, 12]})
    with pytest.raises(ValueError, match="with study="):
        model_of("bernoulli", (patients(60, 1), table), between="Intercept")


@pytest.mark.parametrize(
    ("responders", "low", "high"),
    [pytest.param(16, 0.7, 1, marks=pytest.mark.slow), (28, 0.03, 0.12)],
)
def test_conflict_is_judged_by_the_prior_for_a_new_study(responders, low, high):
    """Among 60 controls, its predictive chances of so far a count are about 0.9 and 0.08."""
    trial = pd.DataFrame({"arm": [0, 1], "hits": [responders, 30], "misses": [60 - responders, 30]})
    model = spondylitis(trial, a0=npp.discounts.by_conflict(lambda p: p))
    [p_value] = npp.model.reading.power_model.read_borrowing(model).fixed
    assert low < p_value < high


def test_several_studies_in_one_frame_are_not_taken_for_one():
    trial, old = studies("bernoulli")
    with pytest.raises(ValueError, match="between would take them for one study"):
        model_of("bernoulli", (trial, old.assign(STUDYID=old["site"])), between="Intercept")


def test_controls_that_differ_are_not_pooled_under_effects_that_may():
    table = {"study": list("AABB"), "arm": [0, 1, 0, 1], "n": 2000, "events": [20, 10, 200, 100]}
    frames = patients(100, 1), arms(table, study="study")
    with pytest.raises(ValueError, match="Add separate='Intercept'"):
        model_of("bernoulli", frames, "arm", between="effect")
    model = model_of("bernoulli", frames, "arm", between="effect", separate="Intercept", a0=1)
    assert summary(model, "effect_common")[0] == pytest.approx(-0.7, abs=0.2)
