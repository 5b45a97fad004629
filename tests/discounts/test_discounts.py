"""Other discounts, against closed forms for beta and normal priors."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.discounts import by_conflict, empirical_bayes, robust
from pymc_npp.discounts.from_data import FromData
from pymc_npp.model.reading.power_model import read_borrowing
from tests import cases
from tests.tools import PYTHON, QUIET, SEED, logp_function


def near(value, row, column):
    return pytest.approx(value, abs=4.5 * row[f"{column}_mcse"] + 1e-4)


@pytest.fixture(scope="module")
def mixed(binomial, normalizer):
    return npp.borrow(binomial.model, "pilot", a0=robust(0.8), normalizer=normalizer)


@pytest.mark.parametrize(
    ("options", "weight", "mean", "probability", "evidence"),
    [
        ({}, 0.7044, 0.12636, 0.8317, -5.6942),
        ({"vague": 0.01}, 0.6372, 0.12440, 0.8451, -5.5940),
        ({"informative": pm.Uniform.dist()}, 0.8422, 0.11633, 0.9230, -5.0666),
    ],
)
def test_the_report_of_a_robust_mixture(
    binomial, normalizer, options, weight, mean, probability, evidence
):
    model = npp.borrow(binomial.model, "pilot", a0=robust(0.8, **options), normalizer=normalizer)
    found = npp.report(model, "p", claim="< 0.15", **QUIET)
    row = found.estimates.loc["borrowing"]
    assert found.a0["posterior_weight"].item() == pytest.approx(weight, abs=0.01)
    assert row["mean"] == pytest.approx(mean, abs=6e-4)
    assert row["probability"] == pytest.approx(probability, abs=0.008)
    assert npp.log_marginal_likelihood(model, **QUIET).estimate == pytest.approx(evidence, abs=0.03)
    assert "with probability 0.8" in found._repr_html_()


def test_the_density_of_a_robust_mixture_is_the_mixture_of_betas(mixed):
    density = logp_function(mixed)
    for p in (0.05, 0.12, 0.3):
        prior = 0.8 * stats.beta.pdf(p, 21, 81) + 0.2
        expected = np.log(prior) + stats.binom.logpmf(20, 200, p)
        assert density(p=p, a0_uniform=0.5) == pytest.approx(expected, abs=0.02)


def test_pm_sample_draws_the_discount(mixed):
    options = {"chains": 2, "cores": 1, "draws": 3000, "nuts_sampler": "pymc"}
    draws = pm.sample(model=mixed, **options, **QUIET).posterior
    assert set(np.unique(draws["a0"])) == {0, 1}
    assert draws["a0"].mean() == pytest.approx(0.7044, abs=0.04)
    assert draws["p"].mean() == pytest.approx(0.12636, abs=0.002)


def test_separate_modes_are_warned_of_and_weighed_by_the_report():
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 1000)
        pm.Normal("old", mean, 0.01, observed=0.0)
        pm.Normal("new", mean, 1, observed=3.8)
    with pytest.warns(npp.AccuracyWarning, match="separate modes"):
        model = npp.borrow(model, "old", a0=robust(0.5), **QUIET)
    odds = stats.norm.pdf(3.8, 0, np.hypot(1, 0.01)) / stats.norm.pdf(3.8, 0, np.hypot(1, 1000))
    found = npp.report(model, "mean", **QUIET).a0["posterior_weight"].item()
    assert found == pytest.approx(odds / (1 + odds), abs=0.02)


def test_prior_draws_and_the_written_prior_of_a_mixture(mixed):
    draws = npp.sample_prior(mixed, draws=8000, **QUIET).prior
    assert draws["a0"].mean() == pytest.approx(0.8, abs=0.02)
    cdf = lambda p: 0.8 * stats.beta.cdf(p, 21, 81) + 0.2 * p  # noqa: E731
    assert stats.kstest(draws["p"].values.ravel(), cdf).statistic < 0.03
    written = npp.approximate_prior(mixed, "p", **QUIET)
    values = pm.draw(written.dist(), 8000, random_seed=SEED, mode=PYTHON)
    assert stats.kstest(values, cdf).statistic < 0.04


def test_the_tipping_point_of_the_weight(mixed):
    found = npp.sensitivity(mixed, "p", claim="< 0.15", over="weight", a0=[0, 0.8, 1], **QUIET)
    assert found.tipping_points == pytest.approx([0.1968], abs=4.5 * found.tipping_mcse[0] + 0.004)
    assert found.table["posterior_weight"].tolist() == pytest.approx([0, 0.7044, 1], abs=0.01)
    assert npp.plots.sensitivity(found)[-1].get_xlabel().count("weight")


@pytest.mark.slow
@pytest.mark.parametrize(("threshold", "weight"), [(0.8, 0.0509), (0.9, 0.2735), (0.975, 0.7083)])
def test_the_example_of_tipmap(threshold, weight):
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 5.42)
        adults = pm.NormalMixture.dist(
            [0.7717324, 0.2282676], [1.4522222, 1.3625788], [0.2508704, 0.5793548]
        )
        pm.Potential("adults", pm.logp(adults, effect) - pm.logp(pm.Normal.dist(0, 5.42), effect))
        pm.Normal("children", effect, 1.4, observed=1.02)
    model = npp.borrow(model, "adults", a0=robust(0.5), **QUIET)
    found = npp.sensitivity(
        model, "effect", claim="> 0", threshold=threshold, over="weight", **QUIET
    )
    assert found.tipping_points == pytest.approx([weight], abs=4.5 * found.tipping_mcse[0] + 0.004)


@pytest.mark.slow
def test_each_of_four_sources_has_its_own_weight(vaccine, joint_normalizer):
    model = npp.borrow(
        vaccine.model, vaccine.historical, a0=robust(0.5), normalizer=joint_normalizer
    )
    found = npp.report(model, "p", **QUIET)
    expected = [0.8687, 0.4112, 0.4849, 0.3635]
    assert found.a0["posterior_weight"].tolist() == pytest.approx(expected, abs=0.015)
    assert found.estimates.loc["borrowing", "mean"] == pytest.approx(0.73142, abs=8e-4)


def test_a_fixed_and_a_random_a0_in_one_dict():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        for name, n, y in [("first", 50, 5), ("second", 100, 20), ("trial", 200, 20)]:
            pm.Binomial(name, n, p, observed=y)
    a0 = {"a": 0.5, "b": pm.Beta.dist(2, 2)}
    model = npp.borrow(model, {"a": "first", "b": "second"}, a0=a0, **QUIET)
    grid = (np.arange(1000) + 0.5) / 1000
    alpha, beta = 3.5 + 20 * grid, 23.5 + 80 * grid
    weights = special.softmax(stats.betabinom.logpmf(20, 200, alpha, beta) + np.log(grid - grid**2))
    found = npp.report(model, "p", **QUIET)
    assert found.a0["mean"].tolist() == pytest.approx([0.5, weights @ grid], abs=0.01)
    mean = weights @ ((alpha + 20) / (alpha + beta + 200))
    assert found.estimates.loc["borrowing", "mean"] == pytest.approx(mean, abs=6e-4)


@pytest.mark.parametrize(
    ("rule", "a0", "slack"),
    [(empirical_bayes(), 0.1175, 0.01), (by_conflict(lambda p: p), 0.0191, 1e-4)],
)
def test_an_a0_from_the_data(binomial, rule, a0, slack):
    model = npp.borrow(binomial.model, "pilot", a0=rule, **QUIET)
    found = npp.report(model, "p", **QUIET)
    chosen, row = found.a0["mean"].item(), found.estimates.loc["borrowing"]
    assert chosen == pytest.approx(a0, abs=slack)
    assert row["mean"] == near((21 + 20 * chosen) / (202 + 100 * chosen), row, "mean")
    assert str(rule) in found._repr_html_()


def test_bad_discounts_are_refused(binomial, borrowing):
    with pytest.raises(ValueError, match="weight"):
        robust(1.2)
    with pytest.raises(ValueError, match=r"must return a number in \[0, 1\]"):
        by_conflict(lambda p: 2 * p)
    with pytest.raises(ValueError, match="needs current data"):
        npp.borrow(cases.binomial(y=None).model, "pilot", a0=by_conflict(abs), **QUIET)
    with pytest.raises(ValueError, match="needs a robust mixture"):
        npp.sensitivity(borrowing, "p", over="weight", **QUIET)
    with pytest.raises(ValueError, match="ordered"):
        npp.borrow(binomial.model, "pilot", a0=robust(0.5), ordered=True)


def test_empirical_bayes_finds_the_top_of_a_flat_ridge():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        for name, y, n in [("a", 1760, 5000), ("b", 72, 300), ("c", 16, 100), ("new", 104, 400)]:
            pm.Binomial(name, n, p, observed=y)
    sources = {name: name for name in "abc"}
    found = read_borrowing(npp.borrow(model, sources, a0=empirical_bayes(), **QUIET)).fixed
    assert found == pytest.approx([0.037, 1, 1], abs=0.003)


@pytest.mark.parametrize("weight", [0, 1])
def test_a_sure_mixture_has_the_same_columns(binomial, normalizer, weight):
    model = npp.borrow(binomial.model, "pilot", a0=robust(weight), normalizer=normalizer)
    found = npp.report(model, "p", **QUIET).a0.iloc[0]
    assert found[["posterior_weight", "posterior_vague_weight"]].tolist() == [weight, 1 - weight]


class Stepped(FromData):
    """A rule that no file of the package knows."""

    def __str__(self):
        return "by steps"

    def choose(self, evidence):
        return np.where(np.array(evidence.p_values()) < 0.05, 0.25, 0.75)


def test_a_new_kind_of_discount_is_one_class(binomial, tmp_path):
    model = npp.borrow(binomial.model, "pilot", a0=Stepped(), **QUIET)
    assert "fixed at 0.25, by steps" in npp.report(model, "p", **QUIET)._repr_html_()
    options = {"quantity": "p", "claim": "< 0.3", "trials": 20, "checkpoint": tmp_path / "c"}
    found = npp.operating_characteristics(model, {"": {"p": 0.15}}, **options, **QUIET)
    assert set(found.trials["a0"]) <= {0.25, 0.75} and found.table["a0"].item() > 0.4
