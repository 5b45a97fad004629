import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET, binomial_posterior

AWKWARD = "<b>$\\oops$</b>"


@pytest.fixture(scope="module")
def report(borrowing):
    return npp.report(borrowing, "p", claim="< 0.15", **QUIET)


@pytest.fixture(scope="module")
def written(normalizer):
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Deterministic("odds", p / (1 - p))
        a0 = npp.NormalizedPowerPrior("a0", normalizer, prior=pm.Beta.dist(2, 4))
        npp.power_likelihood("pilot", pm.Binomial.dist(n=100, p=p), observed=20, a0=a0)
        pm.Binomial("trial", n=200, p=p, observed=20)
    return model


def test_the_binomial_report(report):
    estimates = report.estimates
    assert estimates.loc["borrowing", ["mean", "sd"]].tolist() == pytest.approx(
        [0.11864, 0.02254], abs=3e-4
    )
    assert estimates.loc[["no borrowing", "pooling"], "mean"].tolist() == pytest.approx(
        [21 / 202, 41 / 302], abs=3e-4
    )
    a0 = np.linspace(0, 1, 1001)
    prior_probability = stats.beta.cdf(0.15, 1 + 20 * a0, 1 + 80 * a0).mean()
    assert estimates.loc["prior only", "probability"] == pytest.approx(prior_probability, abs=0.03)
    assert report.a0.iloc[0][["prior_mean", "mean", "sd"]].tolist() == pytest.approx(
        [0.5, 0.3928, 0.2667], abs=0.004
    )
    assert report.borrowed_size["variance_ratio"] == pytest.approx(-19.4, abs=5)
    assert report.borrowed_size["a0_times_n0"] == pytest.approx(39.28, abs=0.5)
    assert report.sensitivity.tipping_points == pytest.approx([0.2192], abs=0.03)
    assert report.evidence["estimate"].iloc[:2].tolist() == pytest.approx(
        [-5.3033, -5.0153], abs=0.03
    )
    # The likelihood-ratio test of 20/100 against 20/200 has p = 0.019.
    assert report.conflict["p_value"].item() == pytest.approx(0.019, abs=0.008)
    assert report.conflict["conflict"].item()
    assert report.normalizer_effect.max() < 0.005
    for phrase in ("It is negative because", "variance ratio", "a0 x n0", "Seeds: report", "pymc "):
        assert phrase in " ".join(repr(report).split())


def test_sensitivity_matches_the_conjugate_posterior(written):
    a0 = np.array([0, 0.01, 0.3, 1])
    result = npp.sensitivity(written, "p", a0=a0, claim=lambda p: p < 0.25, interval=0.9, **QUIET)
    exact, table = stats.beta(21 + 20 * a0, 181 + 80 * a0), result.table
    truths = {
        "mean": exact.mean(),
        "sd": exact.std(),
        "lower": exact.ppf(0.05),
        "upper": exact.ppf(0.95),
    }
    for column, truth in truths.items():
        assert (abs(table[column] - truth) < 5 * table[f"{column}_mcse"] + 1e-4).all()
        assert table[f"{column}_mcse"].max() < 1e-3
    assert result.tipping_points == ()
    assert "no tipping point" in repr(result)


def test_prior_draws_follow_the_power_prior(written):
    drawn = npp.sample_prior(written, 2000, **QUIET)
    a0, p, odds = (drawn.prior[name].to_numpy().ravel() for name in ("a0", "p", "odds"))
    assert stats.kstest(a0, stats.beta(2, 4).cdf).pvalue > 1e-4
    assert stats.kstest(stats.beta.cdf(p, 1 + 20 * a0, 1 + 80 * a0), "uniform").pvalue > 1e-4
    assert odds == pytest.approx(p / (1 - p))
    trial = drawn.prior_predictive["trial"].to_numpy().ravel()
    assert np.std((trial - 200 * p) / np.sqrt(200 * p * (1 - p))) == pytest.approx(1, abs=0.08)


def test_a_bayes_factor_is_one_subtraction(binomial):
    pooled, alone = (
        npp.log_marginal_likelihood(npp.borrow(binomial.model, "pilot", a0=a0), **QUIET)
        for a0 in (1, 0)
    )
    exact = stats.betabinom.logpmf(20, 200, 21, 81) + np.log(201)
    assert alone.estimate == pytest.approx(-5.3033, abs=0.03)
    assert (pooled - alone).estimate == pytest.approx(
        exact, abs=5 * (pooled - alone).stderr + 0.003
    )


def test_posterior_prediction_does_not_double_the_current_data(binomial, normalizer):
    model = npp.borrow(binomial.model, "pilot", normalizer=normalizer)
    # This is what PyMC 5's sample_posterior_predictive does to a model.
    model.observed_RVs.extend(model.observed_RVs[:])
    evidence = npp.log_marginal_likelihood(model, **QUIET)
    assert evidence.estimate == pytest.approx(-5.0153, abs=0.03)
    binomial = cases.binomial()
    binomial.model.observed_RVs.extend(binomial.model.observed_RVs[:])
    again = npp.borrow(binomial.model, "pilot", normalizer=normalizer)
    assert [rv.name for rv in again.observed_RVs] == ["trial"]


def test_several_sources(vaccine, joint_normalizer):
    model = npp.borrow(vaccine.model, vaccine.historical, normalizer=joint_normalizer)
    report = npp.report(model, "p", **QUIET)
    assert report.a0["mean"].to_dict() == pytest.approx(
        {"a": 0.605, "b": 0.455, "c": 0.484, "d": 0.431}, abs=0.015
    )
    assert report.estimates.loc["borrowing", ["mean", "sd"]].tolist() == pytest.approx(
        [0.73447, 0.01369], abs=6e-4
    )
    assert report.conflict["conflict"][["a", "b", "c"]].tolist() == [False, True, False]

    alone = npp.sensitivity(model, "p", a0=[0, 1], source="d", **QUIET)
    y, n = np.transpose(list(cases.VACCINE.values()))
    a0 = np.array([[*alone.held.values(), level] for level in (0, 1)])
    assert alone.table["mean"].tolist() == pytest.approx((427 + a0 @ y) / (594 + a0 @ n), abs=6e-4)


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0, 0.6])
def test_the_conflict_check_on_a_regression(drift):
    """The current study repeats the history, drifted or not, and has a parameter of its own."""
    x, y = cases.simulate_regression(np.random.default_rng(0), 60, [1, 2], 1)
    with pm.Model(coords={"term": ["one", AWKWARD]}) as model:
        beta = pm.Normal("beta", 0, 10, dims="term")
        pm.Normal("old", x @ beta, 1, observed=y)
        pm.Normal("new", x @ beta, 1, observed=y + drift)
        pm.Normal("aside", pm.Normal("own"), 1, observed=[3.0, 4.0])
    report = npp.report(
        npp.borrow(model, {AWKWARD: "old"}, a0=0.5), f"beta[{AWKWARD}]", claim="> 0", **QUIET
    )
    found = report.conflict.iloc[0]
    assert found["statistic"] == pytest.approx(30 * drift**2, abs=0.8)
    assert found["df"] == pytest.approx(2, abs=0.6)
    assert found["conflict"] == bool(drift)
    assert np.isnan(report.borrowed_size["variance_ratio"]) and "pass n." in " ".join(
        repr(report).split()
    )
    assert report.borrowed_size["a0_times_n0"] == 30
    assert "<b>" not in report._repr_html_()


def test_the_effect_of_a_poor_normalizer_is_about_what_it_does(binomial):
    grid = np.linspace(0, 1, 2001)
    draws = np.interp(
        np.random.default_rng(0).random(1500),
        np.cumsum(special.softmax(binomial.truth(grid))),
        grid,
    )
    with pytest.warns(npp.AccuracyWarning):
        rough = npp.fit_mixture(draws, max_components=1, log_c1=binomial.exact(1))
        report = npp.report(
            npp.borrow(binomial.model, "pilot", normalizer=rough), "p", n=50, n0=10, **QUIET
        )
    moved = abs(binomial_posterior(rough.log_c)[0] - 0.3928)
    assert 0.02 < moved < report.normalizer_effect["the mean of a0"] < 10 * moved
    assert report.borrowed_size["a0_times_n0"] == pytest.approx(10 * report.a0["mean"].item())
    assert report.problems


def test_improper_priors():
    old, new = np.random.default_rng(0).normal(size=(2, 10))
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("old", mu, 1, observed=old)
        pm.Normal("new", mu, 1, observed=new)
    with pytest.raises(ValueError, match=r"'mu' is improper.*undefined"):
        npp.log_marginal_likelihood(npp.borrow(model, "old", a0=0))
    found = npp.log_marginal_likelihood(npp.borrow(model, "old", a0_min=0.1, **QUIET), **QUIET)
    predictive = [
        stats.multivariate_normal(np.full(10, old.mean()), np.eye(10) + 1 / (10 * a0)).pdf(new)
        for a0 in np.linspace(0.1045, 0.9955, 100)
    ]
    assert found.estimate == pytest.approx(np.log(np.mean(predictive)), abs=0.03)
    with model:
        pm.Normal("aside", pm.Flat("own"), 1, observed=0.0)
    for ask in (npp.log_marginal_likelihood, npp.sample_prior):
        with pytest.raises(ValueError, match="'own' is improper"):
            ask(npp.borrow(model, "old", a0=0.5))


@pytest.mark.parametrize("sd", [0.001, 100.0])
def test_the_marginal_likelihood_may_be_far_from_one(sd):
    old, new = np.random.default_rng(0).normal(0, sd, (2, 40))
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 3 * sd)
        pm.Normal("old", mu, sd, observed=old)
        pm.Normal("new", mu, sd, observed=new)
    y = np.r_[old, new]
    evidence = [
        cases.normal_log_c(y, np.repeat([a0, 1], 40), sd, 3 * sd)
        - cases.normal_log_c(y, np.repeat([a0, 0], 40), sd, 3 * sd)
        for a0 in (np.arange(500) + 0.5) / 500
    ]
    found = npp.log_marginal_likelihood(npp.borrow(model, "old", **QUIET), **QUIET)
    assert found.estimate == pytest.approx(special.logsumexp(evidence, b=1 / 500), abs=0.03)


def test_the_constant_of_a_prior_potential_cancels():
    with cases.binomial().model as model:
        pm.Potential("constant", 0 * model["p"] + 3)
    result = npp.borrow(model, "pilot", potentials={"constant": "prior"}, **QUIET)
    assert npp.log_marginal_likelihood(result, **QUIET).estimate == pytest.approx(-5.0153, abs=0.03)


@pytest.mark.parametrize(
    "quantity, options, error, message",
    [
        ("q", {}, ValueError, "'q' is not a parameter.*'p'"),
        ("p[3]", {}, ValueError, "one element"),
        ("a0", {}, ValueError, "depends on 'a0'"),
        (lambda draws: draws["q"], {}, ValueError, "can use: 'p'"),
        (lambda draws: draws["p"].mean(), {}, ValueError, "one number for each draw"),
        ("p", {"claim": "small"}, ValueError, "comparison"),
        ("p", {"claim": lambda p: p}, TypeError, "True or False"),
        ("p", {"a0": [0, 2]}, ValueError, r"\[0, 1\]"),
        ("p", {"source": "x"}, ValueError, "no source"),
        ("p", {"threshold": 95}, ValueError, "threshold"),
    ],
)
def test_bad_questions(borrowing, quantity, options, error, message):
    with pytest.raises(error, match=message):
        npp.sensitivity(borrowing, quantity, **options)


def test_a_model_that_does_not_borrow(binomial):
    for ask in (
        npp.sample_prior,
        npp.log_marginal_likelihood,
        lambda model: npp.report(model, "p"),
    ):
        with pytest.raises(ValueError, match="does not borrow"):
            ask(binomial.model)
