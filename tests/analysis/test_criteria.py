"""Several criteria that must all hold, in a report and along a curve, against closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

import pymc_npp as npp
from tests.analysis.test_over_data import normal
from tests.tools import QUIET

# More borrowing raises mu, which meets the first and then fails the second.
CRITERIA = {"> 0.2": 0.95, "< 0.5": 0.83}


def chances(a0, bias=0.0):
    precision = 1 + a0 / 0.01 + 1 / 0.15**2
    mean = (a0 * (0.5 - bias) / 0.01 + 0.3 / 0.15**2) / precision
    below = stats.norm.cdf([0.2, 0.5], mean, precision**-0.5)
    return np.array([1 - below[0], below[1]])


def assert_tips(curve, probabilities, low, high):
    exact = [
        optimize.brentq(lambda at, k=k, level=level: probabilities(at)[k] - level, low, high)
        for k, level in enumerate(CRITERIA.values())
    ]
    assert (
        abs(np.array(curve.tipping_points) - sorted(exact)) < 4 * np.array(curve.tipping_mcse)
    ).all()
    assert not curve.holds_at_first and curve.where_it_holds.startswith("between")


def test_a_report_needs_them_all():
    report = npp.report(npp.borrow(normal(), "old", a0=1), "mu", claim=CRITERIA, **QUIET)
    row = report.estimates.loc["borrowing"]
    for column, exact in zip(["probability", "probability_2"], chances(1), strict=True):
        assert abs(row[column] - exact) < 4 * row[f"{column}_mcse"]
    assert row["probability"] > 0.95 and report.conclusion.startswith("The criterion is not met:")
    assert_tips(report.sensitivity, chances, 0, 1)
    assert "P(mu > 0.2) rises" in report.sensitivity.conclusion
    assert "P(mu < 0.5) falls" in report.sensitivity.conclusion


def test_a_curve_over_a_bias_needs_them_all():
    model = npp.borrow(normal(), "old", a0=1)
    curve = npp.sensitivity(model, "mu", claim=CRITERIA, over="bias", values=[-0.2, 0.4], **QUIET)
    assert_tips(curve, lambda bias: chances(1, bias), -0.2, 0.4)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"claim": CRITERIA, "threshold": 0.9}, "Leave out threshold"),
        ({"claim": {"> 0": 97.5}}, "threshold of 'mu > 0'"),
        ({"claim": {"> 0": [0.99, 0.9]}}, "threshold of 'mu > 0'"),
    ],
)
def test_unclear_criteria_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        npp.report(npp.borrow(normal(), "old", a0=1), "mu", **options)
