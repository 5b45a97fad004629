"""The paper's method."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET, SEED, binomial_posterior, evaluate, largest_error, logp_function


def exact_draws(case, count=200_000, log_weight=lambda a0: 0):
    grid = np.unique(np.r_[0, np.geomspace(1e-9, 1, 1500), np.linspace(0, 1, 1500)])
    log_density = case.truth(grid) + log_weight(grid)
    density = np.exp(log_density - log_density.max())
    cdf = np.r_[0, np.cumsum((density[1:] + density[:-1]) * np.diff(grid))]
    return np.interp(np.random.default_rng(SEED).random(count), cdf / cdf[-1], grid)


OTHER_FORMS = [{"scale": "log"}, {"scale": "logit"}, {"weight": "c1", "tau": 0.6}]


def assert_matches_the_paper(normalizer, binomial):
    assert largest_error(normalizer, binomial) < 0.15
    a0, p = binomial_posterior(normalizer.log_c)
    assert a0 == pytest.approx(0.3928, abs=0.015)
    assert p == pytest.approx(0.11864, abs=0.001)
    assert normalizer.log_c(0) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param(options, marks=pytest.mark.slow) for options in OTHER_FORMS)],
    ids=str,
)
def test_the_papers_binomial(binomial, options):
    normalizer = npp.fit_normalizer(binomial.model, "pilot", method="unpp", **options, **QUIET)
    assert_matches_the_paper(normalizer, binomial)
    npp.borrow(binomial.model, "pilot", normalizer=normalizer)
    with pytest.raises(ValueError, match="historical data"):
        npp.borrow(cases.binomial(y0=21).model, "pilot", normalizer=normalizer)


@pytest.mark.parametrize(
    "scale, to_scale", [("identity", np.asarray), ("log", np.log), ("logit", special.logit)]
)
def test_plain_draws_on_each_scale(binomial, scale, to_scale):
    assert_matches_the_paper(
        npp.fit_mixture(to_scale(exact_draws(binomial)), scale=scale), binomial
    )


def test_any_weight_is_cancelled(binomial):
    draws = exact_draws(binomial, log_weight=lambda a0: np.log(1 + 30 * a0**2))
    assert_matches_the_paper(npp.fit_mixture(draws, weight=lambda a0: 1 + 30 * a0**2), binomial)


@pytest.mark.parametrize(
    "scale, point, log_jacobian",
    [
        ("identity", {"a0": 0.3}, 0),
        ("log", {"minus_log_a0": -np.log(0.3)}, np.log(0.3)),
        ("logit", {"logit_a0": special.logit(0.3)}, np.log(0.3 * 0.7)),
    ],
)
def test_the_derived_model_has_the_history_its_jacobian_and_its_weight(
    normalizer, scale, point, log_jacobian
):
    with cases.binomial().model as model:
        pm.Normal("other", pm.Normal("only_current"), 1, observed=0.2)
    options = {"weight": "c1", "log_c1": -4.6, "tau": 0.7, "pilot": normalizer}
    derived = npp.unpp_model(model, "pilot", scale=scale, **options, **QUIET)
    assert [rv.name for rv in derived.basic_RVs] == ["p", *point]
    history = cases.log_choose(100, 20) + 20 * np.log(0.2) + 80 * np.log(0.8)
    weight = 0.7 * 0.3 * 4.6 - 0.3 * normalizer.log_c(0.3)
    assert logp_function(derived)(p=0.2, **point) == pytest.approx(
        0.3 * history + log_jacobian + weight
    )


@pytest.mark.slow
def test_the_papers_regression():
    case = cases.regression()
    draws = npp.sample_unpp(npp.unpp_model(case.model, "old", **QUIET), **QUIET)
    assert draws.a0.max() < 0.1
    with pytest.warns(npp.AccuracyWarning, match="mixture alone"):
        alone = npp.fit_mixture(draws, extrapolate=False)
    assert largest_error(alone, case) > 10
    assert alone.log_c(1e-4) == pytest.approx(case.exact(1e-4), abs=0.25)

    with pytest.warns(npp.AccuracyWarning, match="straight line"):
        joined = npp.fit_mixture(draws)
    assert largest_error(joined, case) < 4
    assert joined.log_c(1) == pytest.approx(case.exact(1), abs=0.2)
    assert joined.diagnostics["breakpoint"] == draws.a0.max()
    assert (
        np.abs(joined.log_c(case.grid) - case.truth()) < 2 * joined.stderr(case.grid) + 0.1
    ).all()


@pytest.fixture(scope="module")
def steep():
    case = cases.regression()
    return case, exact_draws(case, 20_000)


@pytest.mark.parametrize(
    "options", [{"breakpoint": "max"}, {"breakpoint_fraction": 0.9}, {"breakpoint": 0.002}]
)
def test_the_line_joins_the_mixture_at_the_breakpoint(steep, options):
    case, draws = steep
    with pytest.warns(npp.AccuracyWarning):
        fit = npp.fit_mixture(draws, log_c1=case.exact(1), **options)
    join = fit.diagnostics["breakpoint"]
    expected = options.get("breakpoint_fraction", 1) * draws.max()
    assert join == (0.002 if options.get("breakpoint") == 0.002 else expected)
    assert fit.log_c(join + 1e-10) == pytest.approx(fit.log_c(join - 1e-10), abs=1e-5)
    assert fit.log_c((join + 1) / 2) == pytest.approx((fit.log_c(join) + case.exact(1)) / 2)
    assert evaluate(fit.expression(cases.GRID)) == pytest.approx(fit.log_c(cases.GRID))


@pytest.mark.slow
def test_a_rising_c_is_extrapolated_to_the_left():
    case = cases.rising()
    with pytest.warns(npp.AccuracyWarning, match="straight line"):
        fit = npp.fit_normalizer(case.model, "old", method="unpp", draws=5000, **QUIET)
    assert fit.diagnostics["breakpoint"] > 0.7
    assert fit.log_c([0, 0.98, 1]) == pytest.approx([0, case.exact(0.98), case.exact(1)], abs=0.1)
    assert largest_error(fit, case) < 4
    assert (np.abs(fit.log_c(case.grid) - case.truth()) < 2 * fit.stderr(case.grid) + 0.05).all()


GOOD = np.random.default_rng(0).random(500)


@pytest.mark.parametrize(
    "draws, options, message",
    [
        ([], {}, "empty"),
        ([0.1, np.nan], {}, "not finite"),
        (GOOD + 1, {}, "scale that they are on"),
        (GOOD, {"scale": "log"}, "scale that they are on"),
        (GOOD, {"scale": "probit"}, "scale must be"),
        (np.full(500, 0.3), {}, "distinct"),
        (GOOD, {"breakpoint": "max"}, "log_c1"),
        (GOOD / 2, {"breakpoint": 0.9, "log_c1": -1}, "outside the draws"),
        (GOOD, {"tau": 0.5}, "pilot"),
        (GOOD, {"weight": lambda a0: a0 - 0.5}, "positive"),
    ],
)
def test_bad_draws_and_options(draws, options, message):
    with pytest.raises(ValueError, match=message):
        npp.fit_mixture(draws, **options)


def test_draws_that_did_not_mix_warn():
    with pytest.warns(npp.AccuracyWarning) as caught:
        npp.fit_mixture(np.sort(GOOD).reshape(2, -1))
    assert any("did not mix" in str(warning.message) for warning in caught)
