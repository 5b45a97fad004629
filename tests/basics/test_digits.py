"""A printed number has the digits that its error supports: no more, and never too few."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_npp.basics.digits import shown, shown_figure, shown_table, with_error

SIZES = st.builds(
    lambda digits, power: digits * 10.0**power, st.floats(1, 10), st.integers(-40, 40)
)


@pytest.mark.parametrize(
    "arguments, text",
    [
        ((140.1312, 0.18, 0.002), "140.131"),
        ((140.1312, 0.18, 0.03), "140.13"),
        ((140.1312, 0.18, 0.4), "140.1"),
        ((140.1312, 0.18, 1e-9), "140.131"),
        ((0.92312, np.nan, 0.003), "0.923"),
        ((123456.7, 2500, 40), "123460"),
        ((-0.00001, 1, 0.01), "0.00"),
        ((3.14159e-12, 1e-13), "3.142e-12"),
        ((2.6123, 1e5, 0.04), "2.61"),
        ((-1.9612e8, 1e8, 4e6), "-1.96e+08"),
        ((3e5, 1e8, 2e6), "0"),
    ],
)
def test_digits(arguments, text):
    assert shown(*arguments) == text


@settings(max_examples=300)
@given(SIZES, st.sampled_from([-1, 1]), st.floats(-9, 3), st.one_of(st.just(np.nan), SIZES))
def test_a_figure_has_the_digits_of_its_error(size, sign, log_relative_error, spread):
    value, error = sign * size, size * 10**log_relative_error
    text, margin = with_error(value, error, spread).split(" ± ")
    assert text == shown(value, spread, error)
    # Nothing stands below the first digit of the error, in the figure or in its margin.
    first_digit = Decimal(repr(error)).adjusted()
    for number in map(Decimal, (text, margin)):
        assert not number or number.normalize().as_tuple().exponent >= first_digit
    if "." in text:
        assert Decimal(text).as_tuple().exponent >= first_digit
    # Rounding costs at most half an error, or else the figure keeps three digits.
    assert abs(float(text) - value) <= 1.001 * max(error / 2, size / 200)
    assert float(margin) >= error / 1.501


def test_a_table_rounds_each_figure_by_its_own_error_and_bounds_what_would_be_lost():
    figures = {"mean": np.nan, "sd": np.nan, "median": 11.83, "lower": 0.002614, "upper": 3e85}
    errors = {"median_mcse": 0.2, "lower_mcse": 0.0001, "upper_mcse": 2e88}
    [cells] = shown_table(pd.DataFrame([figures | errors]), "?", with_errors=True).to_numpy()
    assert cells.tolist() == ["?", "?", "11.8 ± 0.2", "0.0026 ± 0.0001", "below 9e+88"]


def test_a_probability_that_is_all_but_certain_is_a_bound():
    def text(value, error):
        return shown_figure({"probability": value, "probability_mcse": error}, "probability", "-")

    assert text(1 - 2e-13, 1e-13) == "above 0.999999" and text(4e-9, 3e-9) == "below 0.000001"
    assert text(0.99992, 0.00002) == "0.99992"
