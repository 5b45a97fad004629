"""Absurd sizes are refused before any work, with the limit and a remedy."""

import pymc as pm
import pytest

import pymc_npp as npp

ANALYSES = [npp.sample_prior, npp.sample_posterior, npp.log_marginal_likelihood, npp.cross_check]
OF_A_QUANTITY = [npp.report, npp.sensitivity, npp.approximate_prior]


@pytest.mark.parametrize("function", ANALYSES + OF_A_QUANTITY)
def test_max_draws(borrowing, function):
    quantity = ["p"] if function in OF_A_QUANTITY else []
    with pytest.raises(ValueError, match=r"max_draws must be at most 10,000,000.*lower it"):
        function(borrowing, *quantity, max_draws=1e12)


@pytest.mark.parametrize(
    "function, options, message",
    [
        (npp.sample_prior, {"draws": 1e9}, "draws must be at most 1,000,000"),
        (npp.sample_posterior, {"draws": 10**12}, "draws must be at most 1,000,000"),
        (npp.report, {"precision": 1e-12}, "at least 1e-05 and below 1"),
        (npp.sensitivity, {"precision": 1e9}, "at least 1e-05 and below 1"),
        (npp.sensitivity, {"values": range(10**12)}, "values must be at most 2,000"),
        (npp.sensitivity, {"over": "x", "values": range(10**9)}, "values must be at most 500"),
        (npp.sensitivity, {"over": "x", "a0": [0.5] * 999}, "a0 must be at most 200"),
        (npp.approximate_prior, {"max_components": 1e9}, "at most 20"),
    ],
)
def test_other_sizes(borrowing, function, options, message):
    quantity = ["p"] if function in OF_A_QUANTITY else []
    with pytest.raises(ValueError, match=message):
        function(borrowing, *quantity, **options)


def test_draws_of_a_large_variable():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Deterministic("fitted", pm.math.ones(99_999) * mu)
        pm.Normal("y", mu, observed=0.0)
    with pytest.raises(ValueError, match=r"at most 5,000 draws.*'fitted'"):
        npp.sample_posterior(model, 100_000)
