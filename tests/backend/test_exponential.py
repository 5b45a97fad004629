"""The vectorized exponential, against the C library's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_npp.backend import exponential
from tests.tools import SEED

EDGES = [np.nan, np.inf, -np.inf, 0, 1e-300, 709.78, 709.79, -708.4, -745.1, -745.2, 1e300, -1e300]


@given(seed=st.integers(0, 1000), scale=st.floats(1e-9, 1000))
def test_it_is_right_to_the_last_bit_but_one(seed, scale):
    rng = np.random.default_rng(seed)
    x = rng.permutation(np.r_[EDGES, rng.normal(0, scale, rng.integers(200))])
    with np.errstate(all="ignore"):
        expected = np.exp(x)
    exponential.exponentiate_vector(x)
    np.testing.assert_allclose(x, expected, rtol=4.5e-16, atol=5e-324)


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x,
        lambda x: x.transpose(2, 1, 0),
        lambda x: x.transpose(1, 0, 2),
        lambda x: x[::-1, ::2],
        lambda x: x.astype("float32"),
    ],
)
def test_any_layout_keeps_its_order_and_only_out_is_overwritten(view, monkeypatch):
    monkeypatch.setattr(exponential, "_numpy_is_quick", lambda: False)
    x = view(np.random.default_rng(SEED).normal(size=(30, 40, 70)))
    before, expected = x.copy(), np.exp(x)
    np.testing.assert_allclose(exponential.exp(x), expected, rtol=1e-15, strict=True)
    np.testing.assert_array_equal(x, before)
    assert exponential.exp(x, out=x) is x
    np.testing.assert_allclose(x, expected, rtol=1e-15)
