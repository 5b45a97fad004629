"""A search reuses the first size's work on a0 only if the history is the same."""

import pymc as pm
import pytest
from scipy import stats

import pymc_npp as npp
from pymc_npp.design.assembly import Design
from pymc_npp.design.plan.options import Options
from tests.tools import QUIET


def design(old, error, like=None):
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("old", mu, 1, observed=old)
        pm.Normal("new", mu, error, observed=0.0)
    options = Options(quantity="mu", claim="> 0", threshold=0.9, compare={"": pm.Beta.dist(1, 1)})
    model = npp.borrow(model, "old", a0=0.5, **QUIET)
    return Design(model, {"": {"mu": 0}}, options, like=like)


def test_c_is_fitted_again_for_other_outcomes_and_only_then():
    first = design(0.0, 1.0)
    assert design(0.0, 0.5, like=first).factors is first.factors
    normalizer = design(2.0, 0.5, like=first).discounts[1].normalizer
    assert normalizer.log_c(1) == pytest.approx(stats.norm.logpdf(2, 0, 2**0.5), abs=0.03)
