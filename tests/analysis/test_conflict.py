import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from tests.tools import QUIET, SEED


def conflict(model, quantity):
    return npp.report(npp.borrow(model, "old", a0=0.5), quantity, **QUIET).conflict.iloc[0]


def binomial_deviance(old, new, n, m):
    def height(y, n):
        return special.xlogy(y, y / n) + special.xlogy(n - y, 1 - y / n)

    return 2 * (height(old, n) + height(new, m) - height(old + new, n + m))


def statistic(old, new, n=100, m=100):
    """The deviance, but at most Pearson's statistic where a study has no events, or only those."""
    p = (old + new) / (n + m)
    pearson = (old / n - new / m) ** 2 / (p * (1 - p) * (1 / n + 1 / m) + 1e-300)
    deviance = binomial_deviance(old, new, n, m)
    return np.where((old % n == 0) | (new % m == 0), np.minimum(deviance, pearson), deviance)


@pytest.mark.slow
@pytest.mark.parametrize("prior_sd", [0.2, 1, 10])
@pytest.mark.parametrize("old, new", [(1, 10), (0, 7), (27, 34)])
def test_the_prior_plays_no_part(prior_sd, old, new):
    with pm.Model() as model:
        t = pm.Normal("t", 0, prior_sd)
        pm.Binomial("old", 100, logit_p=t, observed=old)
        pm.Binomial("new", 100, logit_p=t, observed=new)
    found = conflict(model, "t")
    assert found[["statistic", "df"]].tolist() == pytest.approx(
        [float(statistic(old, new)), 1], abs=0.01
    )
    assert found["conflict"] == (old < 20)


@pytest.mark.parametrize("n, m", [(100, 100), (100, 20), (100, 10), (30, 30), (300, 50)])
def test_that_statistic_holds_its_level_with_few_events(n, m):
    old, new = np.ogrid[: n + 1, : m + 1]
    rejects = stats.chi2.sf(statistic(old, new, n, m), 1) < 0.05
    for rate in (0.02, 0.05, 0.1, 0.15, 0.3):
        level = (stats.binom.pmf(old, n, rate) * stats.binom.pmf(new, m, rate))[rejects].sum()
        assert level < 0.065 and (level > 0.035 or rate < 0.3)


def test_no_events_in_a_small_trial_are_no_conflict():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Binomial("old", 100, p, observed=10)
        pm.Binomial("new", 20, p, observed=0)
    exact = stats.chi2_contingency([[10, 90], [0, 20]], correction=False).pvalue
    assert conflict(model, "p")["p_value"] == pytest.approx(exact, abs=0.005)


def regression_statistic(x, y, old):
    def height(rows):
        return -rows.sum() / 2 * np.log(np.linalg.lstsq(x[rows], y[rows])[1][0] / rows.sum())

    inflation = 1 + (x.shape[1] + 1) / 2 * (1 / old.sum() + 1 / (~old).sum() - 1 / len(y))
    return 2 * (height(old) + height(~old) - height(old | ~old)) / inflation


@pytest.mark.slow
@pytest.mark.parametrize("prior_sd", [0.3, 10])
def test_the_level_holds_with_many_coefficients_on_few_rows(prior_sd):
    rng, old = np.random.default_rng(SEED), np.arange(300) < 200
    x, outcomes = rng.normal(size=(300, 10)), rng.normal(size=(3000, 300))
    statistics = np.array([regression_statistic(x, y, old) for y in outcomes])
    assert (stats.chi2.sf(statistics, 11) < 0.05).mean() == pytest.approx(0.05, abs=0.018)
    with pm.Model() as model:
        mean, sd = x @ pm.Normal("beta", 0, prior_sd, shape=10), pm.HalfNormal("sd", 2)
        pm.Normal("y", mean, sd, observed=outcomes[0])
    found = npp.report(npp.borrow(model, npp.rows("y", old), a0=0.5), "sd", **QUIET).conflict
    assert found[["statistic", "df"]].iloc[0].tolist() == pytest.approx([statistics[0], 11], 1e-3)


@pytest.mark.slow
def test_one_row_may_share_several_parameters():
    counts = np.array([[30, 50, 20], [45, 35, 20]])
    with pm.Model() as model:
        p = pm.Dirichlet("p", [20, 5, 5])
        pm.Multinomial("old", 100, p, observed=counts[0])
        pm.Multinomial("new", 100, p, observed=counts[1])
    exact = stats.chi2_contingency(counts, lambda_="log-likelihood")
    assert conflict(model, "p[0]")[["p_value", "df"]].tolist() == pytest.approx([exact[1], 2], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("drift", [0, 1.5])
def test_studies_with_random_effects_are_compared_by_their_parent(centred, drift):
    y = np.linspace(-1, 1, 6)
    with pm.Model() as model:
        mu = pm.Normal("mu", 2, 1)
        z = pm.Normal("z", mu if centred else 0, 0.6, shape=12)
        site = z if centred else mu + z
        pm.Normal("old", site[:6], 0.8, observed=y)
        pm.Normal("new", site[6:], 0.8, observed=y + drift)
    found = conflict(model, "mu")
    assert found[["statistic", "df"]].tolist() == pytest.approx([3 * drift**2, 1], rel=0.1, abs=0.1)
