"""Sizes that no run could finish are refused before any draw is made."""

import numpy as np
import pytest

import pymc_npp as npp
from tests.tools import QUIET, SEED

OF_THE_DEFAULT = [
    ({"max_draws": 10**12}, r"max_draws must be at most 10,000,000.*raise tolerance"),
    ({"max_draws": 1e12, "tolerance": 1e-6}, "max_draws must be at most"),
    ({"tolerance": 1e-300}, r"tolerance must be at least 1e-07.*Leave it out"),
]
OF_THE_PAPER = [
    ({"draws": 10**12}, r"draws times chains must be at most 20,000,000.*fewer draws"),
    ({"draws": 10**6, "chains": 50}, "draws times chains must be at most"),
    ({"tune": 1e9}, r"tune times chains must be at most 200,000.*smaller tune"),
    ({"chains": 10**6}, r"chains must be at most 100,.*raise draws"),
]


@pytest.mark.parametrize("fit", [npp.fit_normalizer, npp.borrow])
@pytest.mark.parametrize(("options", "message"), OF_THE_DEFAULT)
def test_the_default_method(binomial, fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit(binomial.model, "pilot", **options, **QUIET)


@pytest.mark.parametrize(("options", "message"), OF_THE_PAPER)
def test_the_papers_method(binomial, options, message):
    with pytest.raises(ValueError, match=message):
        npp.borrow(binomial.model, "pilot", method="unpp", **options, **QUIET)
    with pytest.raises(ValueError, match=message):
        npp.sample_unpp(npp.unpp_model(binomial.model, "pilot", **QUIET), **options, **QUIET)


def test_bic_stops_long_before_a_huge_max_components():
    draws = np.random.default_rng(SEED).random(5000)
    fit = npp.fit_mixture(draws, max_components=10**12)
    assert fit.log_c(0.5) == npp.fit_mixture(draws).log_c(0.5)
