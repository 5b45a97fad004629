import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_npp as npp
from pymc_npp.discounts import by_conflict, empirical_bayes, robust
from tests.tools import QUIET


def test_both_modes_of_a_robust_mixture_in_conflict_are_drawn():
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 1000)
        pm.Normal("old", mean, 0.01, observed=0.0)
        pm.Normal("new", mean, 1, observed=3.8)
    with pytest.warns(npp.AccuracyWarning, match="separate modes"):
        model = npp.borrow(model, "old", a0=robust(0.5), **QUIET)
    draws = npp.sample_posterior(model, **QUIET).posterior
    assert set(draws.data_vars) == {"mean", "a0"}
    mean, a0 = draws["mean"].values.ravel(), draws["a0"].values.ravel()
    odds = stats.norm.pdf(3.8, 0, np.hypot(1, 0.01)) / stats.norm.pdf(3.8, 0, 1000)
    assert a0.mean() == pytest.approx(odds / (1 + odds), abs=0.025)
    assert stats.kstest(mean[a0 == 1], stats.norm(3.8e-4, 0.01).cdf).pvalue > 1e-4
    assert stats.kstest(mean[a0 == 0], stats.norm(3.8, 1).cdf).pvalue > 1e-4


def test_a0_and_the_parameter_are_drawn_together(borrowing):
    draws = npp.sample_posterior(borrowing, **QUIET).posterior
    a0, p = draws["a0"].values.ravel(), draws["p"].values.ravel()
    assert [a0.mean(), a0.std()] == pytest.approx([0.3928, 0.2667], abs=0.02)
    assert stats.kstest(stats.beta.cdf(p, 21 + 20 * a0, 181 + 80 * a0), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    "discount, a0", [(0.5, 0.5), (empirical_bayes(), 0.1175), (by_conflict(abs), 0.0191), (None, 1)]
)
def test_a_fixed_a0_and_a_plain_model(binomial, discount, a0):
    model = binomial.model
    model = model if discount is None else npp.borrow(model, "pilot", a0=discount, **QUIET)
    p = npp.sample_posterior(model, 2000.0, **QUIET).posterior["p"].values.ravel()
    assert stats.kstest(p, stats.beta(21 + 20 * a0, 181 + 80 * a0).cdf).pvalue > 1e-4


def test_every_variable_has_its_dims_and_arviz_takes_them():
    with pm.Model(coords={"arm": ["control", "treated"], "row": range(300)}) as model:
        p = pm.Beta("p", 1, 1, dims="arm")
        pm.Deterministic("fitted", p[np.arange(300) % 2], dims="row")
        pm.Normal("unused", p[0], 0.01)
        for name in "ab":
            pm.Binomial(name, 100, p[0], observed=20)
        new = pm.Binomial("new", 50, p, observed=[12, 20], dims="arm")
        pm.Deterministic("residual", new - 50 * p, dims="arm")
    result = npp.sample_posterior(npp.borrow(model, {"a": "a", "b": "b"}, **QUIET), 500, **QUIET)
    draws = result.posterior
    assert draws["a0"].dims == ("chain", "draw", "a0_source") and draws["fitted"].shape[2] == 300
    assert (draws["residual"] + 50 * draws["p"]).sel(arm="treated").values == pytest.approx(20)
    assert abs(draws["unused"] - draws["p"].sel(arm="control")).max() < 0.06
    assert "p[treated]" in az.summary(result, var_names=["p", "a0"]).index
    az.plot_forest(result, var_names=["p"])
    az.plot_trace(result, var_names=["a0"])
    assert plt.get_fignums()
    plt.close("all")


@pytest.mark.parametrize("group, shapes", [("posterior", (31, 221)), ("prior", (11, 41))])
def test_the_pool_grows_with_the_draws(binomial, group, shapes):
    model = npp.borrow(binomial.model, "pilot", a0=0.5)
    count = 20_000 if group == "posterior" else 5000
    draws = getattr(npp, f"sample_{group}")(model, count, max_draws=1024, **QUIET)[group]
    p = draws["p"].values.ravel()
    assert draws.attrs["pool_ess"] >= count and len(np.unique(p)) > 0.9 * count
    assert stats.kstest(p, stats.beta(*shapes).cdf).pvalue > 1e-4


def test_draws_that_the_pool_cannot_serve_say_their_worth(borrowing, monkeypatch):
    monkeypatch.setattr("pymc_npp.analysis.sampling._POOL_PER_DRAW", 0)
    with pytest.warns(npp.AccuracyWarning) as given:
        draws = npp.sample_posterior(borrowing, 4000, max_draws=3000, **QUIET).posterior
    worth = f"4,000 draws are worth at most {draws.attrs['pool_ess']:,.0f}"
    assert any(worth in str(each.message) for each in given)
