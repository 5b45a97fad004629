"""The prior as a mixture, and the report's other views of a0."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.results.mixture import ConjugateMixture
from tests import cases
from tests.patient_cases import many_binomials
from tests.tools import QUIET, evaluate


@pytest.fixture(scope="module")
def prior(borrowing):
    return npp.approximate_prior(borrowing, "p", **QUIET)


def test_the_papers_binomial_prior(prior):
    a0, x = (np.arange(1000) + 0.5) / 1000, np.linspace(0.01, 0.9, 90)
    exact = stats.beta.cdf(x[:, None], 1 + 20 * a0, 1 + 80 * a0).mean(axis=1)
    weight, a, b = prior.components.to_numpy().T
    assert stats.beta.cdf(x[:, None], a, b) @ weight == pytest.approx(exact, abs=0.008)
    assert prior.ess == pytest.approx(38.6, rel=0.05)
    assert np.exp(evaluate(pm.logp(prior.dist(), 0.2))) == pytest.approx(
        stats.beta.pdf(0.2, a, b) @ weight
    )
    written = re.findall(r"[\d.]+(?:e-\d+)?", prior.rbest.removeprefix("mixbeta(c("))
    assert [*map(float, written)] == pytest.approx(prior.components.to_numpy().ravel(), rel=1e-4)


def test_the_elir_of_rbests_mixture():
    parts = np.array([[0.6167, 0.3833], [19.19, 3.528], [57.78, 9.374]])
    assert ConjugateMixture("beta", *parts).elir() == pytest.approx(36.8, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["beta", "gamma", "normal"])
def test_the_sample_size_is_predictively_consistent(prior, family):
    """After n patients, it is on average n larger."""
    n, y = 25, np.arange(26 if family == "beta" else 400)[:, None]
    weights, a, b = prior.components.to_numpy().T
    if family == "beta":
        chances, after = stats.betabinom.pmf(y, n, a, b), (a + y, b + n - y)
    elif family == "gamma":
        weights, a, b = np.array([[0.7, 0.3], [30, 3], [20, 1.5]])
        chances, after = stats.nbinom.pmf(y, a, b / (b + n)), (a + y, b + n + 0 * y)
    else:
        weights, a, b, y = *np.array([[0.7, 0.3], [0, 0.5], [0.2, 1]]), (y - 200) / 30
        chances = stats.norm.pdf(y, a, np.sqrt(b**2 + 1 / n)) / 30
        after = (a / b**2 + n * y) / (b**-2 + n), (b**-2 + n + 0 * y) ** -0.5
    joint = chances * weights + 1e-300
    rows = [k for k, row in enumerate(joint) if row.sum() > 1e-7]
    mean = sum(
        joint[k].sum()
        * ConjugateMixture(family, joint[k] / joint[k].sum(), after[0][k], after[1][k]).elir()
        for k in rows
    )
    assert mean - n == pytest.approx(ConjugateMixture(family, weights, a, b).elir(), rel=0.01)


def test_a_normal_or_gamma_prior_asks_for_one_patient():
    with pm.Model() as model:
        pm.Normal("old", pm.Normal("mu", 0, 100), 88 / np.sqrt(40), observed=49)
    model = npp.borrow(model, "old", a0=0.5)
    with pytest.raises(ValueError, match="sd="):
        _ = npp.approximate_prior(model, "mu", **QUIET).ess
    found = npp.approximate_prior(model, "mu", sd=88, **QUIET)
    assert len(found.components) == 1 and found.ess == pytest.approx(20.77, rel=0.03)
    assert found.rbest.startswith("mixnorm(c(1, 4") and found.rbest.endswith("sigma = 88)")
    with pytest.raises(ValueError, match="family must be one of 'normal'"):
        npp.approximate_prior(model, "mu", family="beta")

    model = npp.borrow(cases.poisson().model, "old", a0=0.5)
    assert "exposure=" in repr(npp.approximate_prior(model, "rate", **QUIET))
    assert npp.approximate_prior(model, "rate", exposure=2, **QUIET).ess == pytest.approx(
        15.25, rel=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("current, error, favoured", [(0.09, 0.05, 0.210), (0.44, 0.04, 0.0487)])
def test_the_published_estimate_of_pawel_et_al(current, error, favoured):
    with pm.Model() as model:
        effect = pm.Flat("effect")
        pm.Normal("old", effect, 0.05, observed=0.21)
        pm.Normal("new", effect, error, observed=current)
    report = npp.report(npp.borrow(model, "old", a0_min=1e-4, **QUIET), "effect", **QUIET)
    assert report.favoured_a0 == pytest.approx(favoured, rel=0.1)
    if current == 0.09:
        assert report.a0["mean"].item() == pytest.approx(0.4785, abs=0.005)
        assert report.estimates.loc["borrowing", "mean"] == pytest.approx(0.1259, abs=0.002)


@pytest.mark.parametrize("own", [None, 0.5])
def test_other_priors_and_predictions(binomial, own):
    report = npp.report(npp.borrow(binomial.model, "pilot", a0=own, **QUIET), "p", **QUIET)
    a0 = (np.arange(2000) + 0.5) / 2000
    evidence = special.betaln(21 + 20 * a0, 181 + 80 * a0) - special.betaln(
        1 + 20 * a0, 1 + 80 * a0
    )
    for shapes in ((1, 3), (1, 1), (3, 1)):
        weights = special.softmax(evidence + stats.beta.logpdf(a0, *shapes))
        row = report.other_priors.loc[f"Beta{shapes}"]
        assert row["a0"] == pytest.approx(weights @ a0, abs=0.005)
        assert row["mean"] == pytest.approx(weights @ ((21 + 20 * a0) / (202 + 100 * a0)), abs=5e-4)
    assert report.favoured_a0 == pytest.approx(a0[evidence.argmax()], abs=0.02)
    expected = [20, 200 * report.estimates.loc["borrowing", "mean"]]
    assert report.predictions.loc["trial", ["observed", "predicted"]].tolist() == pytest.approx(
        expected, abs=1.4
    )


@pytest.mark.slow
def test_thirty_sources_are_fitted_and_stay_readable():
    case = many_binomials(30)
    normalizer = npp.fit_normalizer(case.model, case.historical, **QUIET)
    assert np.abs(normalizer.log_c(case.grid) - case.truth()).max() < 0.04
    report = npp.report(
        npp.borrow(case.model, case.historical, normalizer=normalizer), "p", **QUIET
    )
    assert report.a0["prior_mean"].tolist() == pytest.approx([0.5] * 30, abs=0.02)
    assert report.evidence.loc["borrowing", "stderr"] < 0.02
    assert max(map(len, repr(report).splitlines())) <= 100
    assert len(npp.plots.discount(report).get_yticklabels()) == 30
    assert len(npp.plots.sensitivity(report)[-1].get_legend().get_texts()) == 1
    plt.close("all")
