"""The default normalizer against closed forms and quadrature. Any warning fails a test."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET, SEED, largest_error

CASES = {
    "no events": (lambda: cases.binomial(y0=0), 0.02),
    "poisson": (cases.poisson, 0.02),
    "multinomial": (cases.multinomial, 0.02),
    "regression": (cases.regression, 0.02),
    "rising": (cases.rising, 0.02),
    "poisson regression": (cases.poisson_regression, 0.02),
    "vague beta": (lambda: cases.binomial(44, 535, prior=1e-4), 0.02),
    "vague gamma rate": (lambda: cases.poisson(0.001, 0.001), 0.02),
    "vague gamma precision": (cases.precision, 0.02),
    "moving support": (cases.moving_support, 0.05),
    "two levels": (lambda: cases.two_level(centred=False), 0.1),
    "funnel": (lambda: cases.two_level(centred=True, spread=0.1), 0.05),
    "random walk": (cases.random_walk, 0.03),
    "20 hazards": (cases.hazards, 0.05),
    "50 coefficients": (cases.wide_regression, 0.1),
}
SLOW = ("poisson regression", "two levels", "funnel", "random walk", "50 coefficients")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES]
)
def test_one_source(name):
    make, allowed = CASES[name]
    case = make()
    normalizer = npp.fit_normalizer(case.model, case.historical, **QUIET)
    assert largest_error(normalizer, case) < allowed
    assert normalizer.log_c(0) == pytest.approx(0, abs=1e-12)
    tiny = np.geomspace(1e-9, 1e-4, 30)
    slopes = np.diff(normalizer.log_c(tiny)) / np.diff(tiny)
    assert np.isfinite(slopes).all()
    assert (np.diff(slopes) > -1e-4 * np.abs(slopes[1:]) - 1e-4).all()


def test_binomial(binomial, normalizer):
    assert largest_error(normalizer, binomial) < 0.02
    assert normalizer.log_c([0.1, 0.5, 1]) == pytest.approx(
        [-1.43149, -3.11922, -4.61512], abs=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 6])
def test_several_regression_studies(count):
    case = cases.studies(count)
    assert largest_error(npp.fit_normalizer(case.model, case.historical, **QUIET), case) < 0.05


def test_vaccine_trials_get_the_joint_c(vaccine, joint_normalizer):
    assert largest_error(joint_normalizer, vaccine) < 0.05
    found = joint_normalizer.log_c([[1, 1, 1, 1], [0.5, 0, 1, 0.1]])
    assert found == pytest.approx([-17.4062, -7.7037], abs=0.03)


def test_two_modes_are_both_counted_and_reported():
    case = cases.two_modes()
    with pytest.warns(npp.AccuracyWarning, match="2 separate modes"):
        normalizer = npp.fit_normalizer(case.model, "old", **QUIET)
    assert largest_error(normalizer, case) < 0.05


def test_a_likelihood_that_rounds_to_zero_is_reported():
    y = np.arange(40) % 2
    with pm.Model() as model:
        pm.Bernoulli("old", pm.math.invprobit(pm.Normal("eta", 0, 20)), observed=y)
    with pytest.warns(npp.AccuracyWarning, match=r"rounds to 0 .* a0 in \[0.0001"):
        normalizer = npp.fit_normalizer(model, "old", **QUIET)
    eta = np.linspace(-5, 5, 2001)
    log_joint = 20 * (stats.norm.logcdf(eta) + stats.norm.logsf(eta)) + stats.norm.logpdf(
        eta, 0, 20
    )
    assert normalizer.log_c(1) == pytest.approx(special.logsumexp(log_joint, b=0.005), abs=0.02)


def test_a_tighter_tolerance_spends_more_and_gets_closer(binomial, normalizer):
    tight = npp.fit_normalizer(binomial.model, "pilot", tolerance=1e-4, **QUIET)
    assert tight.diagnostics["draws"] > normalizer.diagnostics["draws"]
    assert tight.diagnostics["max_stderr"] <= 1e-4
    assert largest_error(tight, binomial) < 6e-4


def test_an_unmet_tolerance_warns_at_the_fit_and_at_every_use(binomial):
    with pytest.warns(npp.AccuracyWarning, match=r"a0 in \[.*max_draws"):
        poor = npp.fit_normalizer(binomial.model, "pilot", tolerance=1e-7, max_draws=8000, **QUIET)
    assert poor.diagnostics["draws"] <= 8000
    assert "Warning: The standard error" in repr(poor)
    with pytest.warns(npp.AccuracyWarning, match="tolerance"):
        npp.borrow(binomial.model, "pilot", normalizer=poor)


def test_a_seed_repeats_the_fit(binomial, normalizer, capsys):
    again = npp.fit_normalizer(binomial.model, "pilot", random_seed=SEED)
    assert "Fitting C(a0)" in capsys.readouterr().err
    assert np.array_equal(again.log_c(cases.GRID), normalizer.log_c(cases.GRID))
    assert "All checks passed" in repr(again)


def normal_model(prior, y):
    with pm.Model() as model:
        pm.Normal("old", prior("mu"), 1, observed=y)
    return model


Y = np.random.default_rng(0).normal(1, 1, 20)


def test_an_improper_prior_needs_a0_min():
    model = normal_model(pm.Flat, Y)
    with pytest.raises(ValueError, match=r"'mu' is improper.*a0_min"):
        npp.borrow(model, "old")
    normalizer = npp.fit_normalizer(model, "old", a0_min=0.01, **QUIET)
    a0 = np.geomspace(0.01, 1, 9)
    exact = a0 * stats.norm.logpdf(Y, Y.mean()).sum() + 0.5 * np.log(2 * np.pi / (20 * a0))
    assert normalizer.log_c(a0) == pytest.approx(exact, abs=0.02)
    with pytest.raises(ValueError, match=r"\[0.01, 1\]"):
        normalizer.log_c(0.001)


def infinite_models():
    with pm.Model() as flat_sd:
        pm.Normal("old", 0, pm.HalfFlat("sd"), observed=Y)
    with pm.Model() as separated:
        pm.Bernoulli("old", logit_p=pm.Flat("eta"), observed=np.ones(10))
    hidden = normal_model(lambda name: pm.CustomDist(name, logp=lambda value: 0 * value), Y)
    return [(flat_sd, 0.01), (separated, 0.5), (hidden, None)]


@pytest.mark.parametrize("which", range(3))
def test_an_infinite_c_is_an_error(which):
    model, a0_min = infinite_models()[which]
    with pytest.raises(ValueError, match=r"C\(a0\) is infinite.*(a0_min|a proper prior)"):
        npp.fit_normalizer(model, "old", a0_min=a0_min, **QUIET)


def flat_regression(degrees):
    """A model, its exact log C, and the a0 at which the coefficients are a t with these degrees."""
    x = np.column_stack([np.ones(20), np.random.default_rng(1).normal(size=(20, 3))])
    with pm.Model() as model:
        pm.Normal("old", x @ pm.Flat("beta", shape=4), pm.HalfFlat("sd"), observed=Y)
    a0, squares = (5 + degrees) / 20, np.linalg.lstsq(x, Y)[1][0]
    over_beta = 2 * np.log(2 * np.pi / a0) - np.linalg.slogdet(x.T @ x)[1] / 2
    over_sd = special.gammaln(degrees / 2) - degrees / 2 * np.log(a0 * squares / 2) - np.log(2)
    return model, over_beta + over_sd - 10 * a0 * np.log(2 * np.pi), a0


def test_a_funnel_that_the_draws_cannot_follow_warns():
    # Given the sd, the tails are normal. Yet log C comes out up to 0.03 too low.
    model, _, a0_min = flat_regression(0.1)
    with pytest.warns(npp.AccuracyWarning) as caught:
        npp.fit_normalizer(model, "old", a0_min=a0_min, max_draws=30_000, **QUIET)
    assert any("tails of the power prior reach" in str(each.message) for each in caught)


@pytest.mark.parametrize("degrees", [0.5, 1])
def test_a_funnel_just_clear_of_that_warning_is_right(degrees):
    model, exact, a0_min = flat_regression(degrees)
    normalizer = npp.fit_normalizer(model, "old", a0_min=a0_min, **QUIET)
    assert normalizer.log_c(a0_min) == pytest.approx(exact, abs=4 * normalizer.stderr(a0_min))


def test_ordered_cutpoints_meet_the_tolerance_well_within_the_budget():
    """All the error here comes from C(0), the mass that the ordering leaves to the prior."""
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", 0, 1, shape=2, transform=ordered, initval=[-1.0, 1.0])
        pm.Normal("old", cuts.sum(), 1, observed=Y)
    normalizer = npp.fit_normalizer(model, "old", max_draws=200_000, **QUIET)
    exact = [cases.normal_log_c(Y, np.full(20, a0), 1, np.sqrt(2)) for a0 in cases.GRID]
    assert normalizer.log_c(cases.GRID) == pytest.approx(exact, abs=0.02)


def test_a_prior_potential_is_normalized_away():
    with normal_model(pm.Flat, Y) as model:
        pm.Potential("shrink", -(model["mu"] ** 2) / 8)
    normalizer = npp.fit_normalizer(model, "old", potentials={"shrink": "prior"}, **QUIET)
    exact = [cases.normal_log_c(Y, np.full(20, a0), 1, 2) for a0 in cases.GRID]
    assert normalizer.log_c(cases.GRID) == pytest.approx(exact, abs=0.02)
