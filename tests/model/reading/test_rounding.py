"""Single precision stands in for double only where the two agree."""

import numpy as np
import pymc as pm
from scipy import stats

from pymc_npp.model.graphs.single import LARGEST_ROUNDING
from pymc_npp.model.reading.history import read_history
from pymc_npp.model.reading.rounding import MANY_ROWS
from pymc_npp.model.reading.targets import make_density
from tests.tools import SEED


def log_likelihood(model, points):
    density = make_density(read_history(model, "y").power_prior())
    return density.rounded()(points[:, None], None, ())[0][:, 1]


def test_rounding_is_used_and_is_small():
    rng = np.random.default_rng(SEED)
    y, points = rng.normal(size=MANY_ROWS), rng.normal(0, 0.02, 300)
    with pm.Model() as model:
        pm.Logistic("y", pm.Normal("mu"), 1, observed=y)
    gaps = abs(log_likelihood(model, points) - stats.logistic.logpdf(y[:, None], points).sum(0))
    assert 1e-8 < gaps.max() < LARGEST_ROUNDING


def test_a_value_that_only_rounding_brings_into_the_support_is_ruled_out():
    y = np.linspace(0, 1 + 1e-10, MANY_ROWS)
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Normal("upper"), observed=y)
    inside, *outside = log_likelihood(model, np.r_[2, np.ones(300)])
    assert np.isclose(inside, -MANY_ROWS * np.log(2)) and np.isneginf(outside).all()
