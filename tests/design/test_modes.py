"""Posteriors with separate modes, against the closed form for a mixture of normal priors."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.design.assembly import Design
from pymc_npp.design.plan.options import Options
from tests import trial_cases
from tests.tools import QUIET, SEED

RULE = {"quantity": "mu", "claim": "> 0", "threshold": 0.9, **QUIET}
CENTERS, WIDTH = np.array([-1.0, 1.0]), 0.05


def two_peaks():
    return pm.NormalMixture("mu", [0.5, 0.5], CENTERS, WIDTH)


def normal_trial(size=1):
    with pm.Model() as model:
        pm.Normal("y", two_peaks(), 1, observed=np.zeros(size))
    return model


def upper_share(mean, variance):
    """The posterior weight of the peak at 1, which is P(mu > 0), given a normal estimate of mu."""
    return special.expit(2 * mean / (variance + WIDTH**2))


def least_mean(variance):
    return special.logit(0.9) * (variance + WIDTH**2) / 2


def recorded(model, draw, trials, **options):
    """The result, and the outcomes of each trial."""
    seen = []

    def simulate(truth, rng):
        seen.append(draw(rng))
        return {"y": seen[-1]}

    options = RULE | {"simulate": simulate, "trials": trials} | options
    return npp.operating_characteristics(model, {"": {"mu": 1}}, **options), np.array(
        seen[-trials:]
    )


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_each_trial_weighs_both_modes(method):
    result, y = recorded(normal_trial(), lambda rng: rng.normal(0.5, 0.7, 1), 60, method=method)
    share = upper_share(y[:, 0], 1)
    means = (2 * share - 1 + WIDTH**2 * y[:, 0]) / (1 + WIDTH**2)
    assert result.trials["probability"].tolist() == pytest.approx(share, abs=0.003)
    assert result.trials["estimate"].tolist() == pytest.approx(means, abs=0.006)


def test_the_chance_of_success():
    row = npp.operating_characteristics(normal_trial(), {"": {"mu": 1}}, trials=400, **RULE).table
    exact = stats.norm.sf(least_mean(1), 1)
    assert round(exact, 2) == 0.46
    assert row["success"].item() == pytest.approx(exact, abs=4 * row["success_mcse"].item())


def test_exact_sums():
    with pm.Model() as model:
        pm.Binomial("y", 6, logit_p=two_peaks(), observed=0)
    found = npp.operating_characteristics(model, {"": {"mu": 1}}, method="exact", **RULE)
    # Four of six leave the lower peak a share of 0.12, and five a share of 0.02.
    exact = stats.binom.sf(4, 6, special.expit(1))
    assert found.table["success"].item() == pytest.approx(exact, abs=2e-4)


def test_the_smallest_design():
    """With 1, 4 and 9 patients the power is 0.46, 0.93 and 0.996."""
    targets = {"null": {"mu": -1}, "alternative": {"mu": 1}, "alpha": 0.1, "power": 0.8}
    found = npp.find_design(normal_trial, [1, 4], trials=200, **targets, **RULE)
    power = found.characteristics.table.loc["alternative"]
    assert found.size == 4
    exact = stats.norm.sf(least_mean(1 / 4), 1, 0.5)
    assert power["success"] == pytest.approx(exact, abs=4 * power["success_mcse"])


def test_the_predictive_probability():
    with pm.Model() as model:
        mu = two_peaks()
        pm.Normal("first", mu, 1, observed=0.3)
        pm.Normal("second", mu, 1, observed=0.0)
    with pytest.warns(npp.AccuracyWarning, match="Those found are counted"):
        found = npp.predictive_probability(model, "first", trials=400, **RULE)
    share, shrunk = upper_share(0.3, 1), 1 + WIDTH**2
    second = stats.norm((CENTERS + WIDTH**2 * 0.3) / shrunk, np.sqrt(1 + WIDTH**2 / shrunk))
    exact = second.sf(2 * least_mean(1 / 2) - 0.3) @ [1 - share, share]
    assert found.estimate == pytest.approx(exact, abs=4 * found.stderr)


def test_modes_that_only_a_compared_discount_has():
    """The history settles the sign of mu, and the trial sees only its square."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 2)
        pm.Normal("old", mu, 0.1, observed=1.0)
        pm.Normal("y", mu**2, 0.1, observed=0.0)
    options = {"compare": {"none": 0}, "trials": 20, **RULE}
    found = npp.operating_characteristics(
        npp.borrow(model, "old", a0=1), {"": {"mu": 1}}, **options
    )
    assert found.comparison["success"].tolist() == [1, 0]
    assert found.comparison["bias"].iloc[1] == pytest.approx(-1, abs=0.01)


def test_a_historical_mixture_under_a_flat_prior_among_many_coefficients():
    x = np.random.default_rng(0).normal(size=(30, 9))
    with pm.Model() as model:
        mu, beta = pm.Flat("mu"), pm.Flat("beta", shape=8)
        pm.Potential("old", pm.logp(pm.NormalMixture.dist([0.5, 0.5], CENTERS, WIDTH), mu))
        pm.Normal("y", mu * x[:, 0] + x[:, 1:] @ beta, 5, observed=np.zeros(30))
    result, y = recorded(npp.borrow(model, "old", a0=1), lambda rng: rng.normal(x[:, 0], 5), 30)
    share = upper_share(np.linalg.lstsq(x, y.T)[0][0], 25 * np.linalg.inv(x.T @ x)[0, 0])
    assert result.trials["probability"].tolist() == pytest.approx(share, abs=0.02)


def test_modes_that_move_with_the_data():
    with pm.Model() as model:
        pm.StudentT("y", mu=pm.Normal("mu", 0, 20), nu=4, sigma=0.05, observed=np.zeros(2))
    result, y = recorded(model, lambda rng: rng.normal([-10, 10], 8), 30)
    grid = np.linspace(-60, 60, 24_000)
    heights = stats.t.logpdf(y[..., None], 4, grid, 0.05).sum(axis=1) - grid**2 / 800
    exact = special.softmax(heights, axis=1) @ (grid > 0)
    assert result.trials["probability"].tolist() == pytest.approx(exact, abs=0.01)


def random_sites(centred):
    with pm.Model() as model:
        mu, tau = two_peaks(), pm.HalfNormal("tau", 2)
        sites = pm.Normal("u", mu, tau, shape=8) if centred else mu + tau * pm.Normal("u", shape=8)
        pm.Normal("y", sites, 2, observed=np.zeros(8))
    return model


def test_two_modes_with_random_effects():
    result, y = recorded(random_sites(centred=False), lambda rng: rng.normal(0.5, 2.5, 8), 12)
    tau = np.linspace(0.005, 10, 1000)
    covariances = (4 + tau[:, None, None] ** 2) * np.eye(8) + WIDTH**2
    heights = [
        [stats.multivariate_normal.logpdf(y - center, cov=each) for each in covariances]
        for center in CENTERS
    ]
    masses = special.logsumexp(np.array(heights) - tau[:, None] ** 2 / 8, axis=1)
    exact = special.softmax(masses, axis=0)[1]
    assert result.trials["probability"].tolist() == pytest.approx(exact, abs=0.04)


def test_two_modes_in_a_funnel_are_refused():
    with pytest.raises(ValueError, match=r"separate modes.*non-centred random effects"):
        recorded(random_sites(centred=True), lambda rng: rng.normal(0.5, 2.5, 8), 12)


def test_too_many_modes_are_refused():
    with pm.Model() as model:
        mu = pm.NormalMixture("mu", np.ones(15) / 15, np.arange(15) - 7, WIDTH)
        pm.Normal("y", mu, 10, observed=0.0)
    with pytest.raises(ValueError, match=r"separate modes, and a design can weigh 8"):
        npp.operating_characteristics(model, {"": {"mu": 1}}, trials=10, **RULE)


def test_a_trial_with_two_modes_has_the_same_digits_in_any_batch():
    options = Options(quantity="mu", claim="> 0", random_seed=SEED)
    design = Design(normal_trial(), {"": {"mu": 1}}, options)
    task = design.simulated(0, ())
    together = task.run(design.workload, np.arange(6))[0]
    design.analyst._results.clear()
    alone = np.concatenate([task.run(design.workload, np.array([k]))[0] for k in range(6)])
    assert together.tobytes() == alone.tobytes()


@pytest.mark.parametrize("case", [lambda: trial_cases.logistic(30), trial_cases.basket])
def test_a_design_with_one_mode_is_not_searched_trial_by_trial(case):
    case = case()
    model = npp.borrow(case.model, "old", a0=0.5)
    design = Design(model, {"": case.truth}, Options(**case.options, random_seed=SEED))
    assert design.simulated(0, ()).plans[0].search is None


def test_a_parameter_that_only_the_history_tells_is_not_taken_for_several_modes():
    """Without borrowing it is far wider than in the pooled fit, whose sds the climbs go by."""
    with pm.Model() as model:
        early, late = pm.Normal("early", 0, 2.5), pm.Normal("late", 0, 25)
        pm.Poisson("old", 4000 * pm.math.exp([early, early + late]), observed=[4000, 4400])
        pm.Poisson("new", 50 * pm.math.exp(early), observed=0)
    rule = {"quantity": "early", "claim": "< 0", "compare": {"none": 0}, "trials": 400}
    result = npp.operating_characteristics(
        npp.borrow(model, "old", a0=1), {"null": {"early": 0}}, **rule, **QUIET
    )
    assert result.comparison["success"]["null", "none"] == pytest.approx(0.05, abs=0.035)
