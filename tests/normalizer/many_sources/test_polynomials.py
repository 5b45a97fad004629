import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_npp.normalizer.curves.polynomials import Polynomials
from pymc_npp.normalizer.many_sources.sparse import (
    fit_polynomials,
    grown,
    smoothed_design,
    up_to_degree,
    values_at,
    with_divisors,
)
from tests.tools import SEED

seeds, dimensions = st.integers(0, 1000), st.integers(1, 4)


def sparse_powers(dimension, rng):
    return with_divisors(
        np.vstack([up_to_degree(dimension, 2), rng.integers(3, size=(2, dimension))])
    )


def directly(polynomials, a0, z):
    return np.r_[a0, 1] @ polynomials.coefficients @ np.prod(z**polynomials.powers, axis=1)


@given(seed=seeds, dimension=dimensions)
def test_an_expansion_has_the_derivatives_of_its_polynomial(seed, dimension):
    rng = np.random.default_rng(seed)
    powers = sparse_powers(dimension, rng)
    polynomials = Polynomials(powers, rng.normal(size=(3, len(powers))))
    a0, z, covariance = (
        rng.random(2),
        rng.uniform(-1, 1, dimension),
        np.cov(rng.random((dimension, 9))),
    )
    covariance, expand = np.atleast_2d(covariance), polynomials.at(a0)

    def slope(function):
        return (
            np.array([function(z + h) - function(z - h) for h in 1e-5 * np.eye(dimension)]) / 2e-5
        )

    here = expand(z)
    assert here.value == pytest.approx(directly(polynomials, a0, z))
    assert here.gradient == pytest.approx(slope(lambda x: directly(polynomials, a0, x)), abs=1e-6)
    assert here.precision == pytest.approx(-slope(lambda x: expand(x).gradient), abs=1e-6)
    found = polynomials.curvature_slope(polynomials.at(a0[None])(z[None]), covariance[None])
    assert found[0] == pytest.approx(
        -slope(lambda x: (covariance * expand(x).precision).sum()), abs=1e-6
    )
    drift = rng.normal(size=dimension)
    design = smoothed_design(polynomials, z[None], drift[None], covariance[None])[:, 0]
    smoothed = here.value + drift @ here.gradient - (covariance * here.precision).sum() / 2
    assert np.r_[a0, 1] @ polynomials.coefficients @ design == pytest.approx(smoothed)


@given(seed=seeds, dimension=dimensions)
def test_growing_and_pruning_find_a_sparse_polynomial(seed, dimension):
    rng = np.random.default_rng(seed)
    powers, z = sparse_powers(dimension, rng), rng.normal(size=(1500, dimension))
    values = np.prod(z[:, None] ** powers, axis=2) @ rng.normal(size=(len(powers), 2))
    fit = fit_polynomials(z, values, np.ones(len(z)), up_to_degree(dimension, 2))
    for _ in range(7):
        fit = fit_polynomials(z, values, np.ones(len(z)), grown(fit.pruned(2 * len(powers))))
    assert fit.residual < 1e-5
    assert np.array_equal(fit.pruned(len(powers)), powers)


def test_a_high_degree_keeps_its_digits():
    z = np.random.default_rng(SEED).uniform(-3, 9, (2000, 1))
    values = np.logaddexp(0, z)
    fit = fit_polynomials(z, values, np.ones(len(z)), up_to_degree(1, 18))
    best = np.polynomial.Chebyshev.fit(z[:, 0], values[:, 0], 18)
    assert values_at(fit.polynomials, z) == pytest.approx(best(z), abs=1e-6)
