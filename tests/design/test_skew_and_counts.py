"""The quick ways for skewed posteriors and for counts give the right numbers."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_npp as npp
from pymc_npp.design.assembly import Design
from pymc_npp.design.plan.options import Options
from tests.tools import QUIET, SEED


def test_a_skewed_nuisance_is_followed_and_leaves_the_posterior_right():
    """A count that is nearly always 0 cuts off a wide prior, on which the effect leans."""
    with pm.Model() as model:
        rare, effect = pm.Normal("rare", 0, 3), pm.Normal("effect", 0, 2)
        pm.Poisson("count", pm.math.exp(rare), observed=0)
        pm.Normal("y", effect + 0.1 * rare, 1, observed=0)
    options = Options(quantity="effect", claim="> 0", random_seed=SEED)
    design = Design(model, {"s": {"rare": -3, "effect": 1}}, options)
    task = design.simulated(0, ())
    assert task.plans[0].start.skewed and task.plans[0].efficiency > 0.8
    records = task.run(design.workload, np.arange(200))[0]["records"].ravel()
    count, y = np.array([task.trial(design.workload, k).data(0) for k in range(200)]).T[..., None]
    grid = np.linspace(-16, 5, 800)
    weights = stats.norm.pdf(grid, 0, 3) * stats.poisson.pmf(count, np.exp(grid))
    weights *= stats.norm.pdf(y, 0.1 * grid, 5**0.5)
    means = np.average(0.8 * (y - 0.1 * grid), 1, weights)
    misses = (records["estimate"] - means) / records["sd"]
    assert abs(misses.mean()) < 0.006 and misses.std() < 0.03


@pytest.mark.slow
def test_negative_binomial_terms_in_single_precision():
    """Each trial has its own counts, and some points have an alpha beyond PyMC's Poisson limit."""
    rng = np.random.default_rng(SEED)
    x, old = rng.normal(size=200), rng.poisson(3, 200)
    with pm.Model() as model:
        slope, alpha = pm.Flat("slope"), pm.math.exp(pm.Flat("log_alpha"))
        for name in ("old", "new"):
            pm.NegativeBinomial(name, pm.math.exp(1 + slope * x), alpha, observed=old)
    scenarios = {"s": {"slope": 0.3, "log_alpha": 1}}
    options = Options(quantity="slope", claim="> 0", random_seed=SEED)
    design = Design(npp.borrow(model, "old", a0=0.5, **QUIET), scenarios, options)
    sets = [[rng.poisson(mean, 200)] for mean in (1, 5, 400)]
    points = rng.normal([[0.3], [1]], 0.3, (3, 2, 64))
    points[0, 1, 0] = 24
    terms = design.analyst.stages[0].given(sets).using(True).terms(np.arange(3), points)
    for [new], (slopes, logs), found in zip(sets, points, terms, strict=True):
        means, sizes = np.exp(1 + np.outer(x, slopes)), np.exp(logs)
        for counts, own in zip((new[:, None], old[:, None]), found, strict=True):
            usual = stats.nbinom.logpmf(counts, sizes, sizes / (sizes + means))
            expected = np.where(sizes > 1e10, stats.poisson.logpmf(counts, means), usual)
            assert own == pytest.approx(expected.sum(axis=0), abs=0.01)
