"""A prior counts as normalized only if it is known to be."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.priors import NORMALIZED, WRAPPERS, Mass, family, mass_of
from pymc_npp.model.reading.space import Space
from pymc_npp.normalizer.proposals.student import Proposal
from tests import cases
from tests.model.graphs.distributions import DISTRIBUTIONS, RING, add
from tests.tools import QUIET, SEED

Y = np.random.default_rng(0).normal(0.5, 1, 12)
Interval = pm.distributions.transforms.Interval


def unnormalized(**options):
    return pm.CustomDist.dist(logp=lambda value: -(value**2), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Wishart")
def test_whatever_is_called_normalized_integrates_to_one():
    checked = set()
    for name in DISTRIBUTIONS:
        with pm.Model() as model:
            add(name, "v", np.float64(0.3), np.float64(1.4))
        [rv] = model.free_RVs
        if rv.dtype != "float64" or mass_of(model, rv) is not Mass.ONE:
            continue
        space = Space(model, [rv])
        wide = Proposal(space.start, 1.5 * np.eye(len(space.start)), df=1.0)
        points = wide.draw(2**16, np.random.default_rng(SEED))
        log_prior = Density(space, [space.log_prior()]).evaluate(points)[0][:, 0]
        weights = np.exp(log_prior - wide.log_density(points))
        assert weights.mean() == pytest.approx(1, abs=5 * stats.sem(weights) + 1e-3), name
        checked.add(family(rv))
    assert checked == NORMALIZED | WRAPPERS | {"Truncated"}


@pytest.mark.parametrize(
    "make, mass",
    [
        (lambda: pm.CAR("v", np.zeros(4), RING, 0.5, 1.0), Mass.UNKNOWN),
        (lambda: pm.Mixture("v", [0.5, 0.5], [unnormalized(), pm.Normal.dist()]), Mass.UNKNOWN),
        (lambda: pm.Mixture("v", [0.5, 0.5], unnormalized(size=2)), Mass.UNKNOWN),
        (lambda: pm.Censored("v", pm.Normal.dist(), lower=0, upper=None), Mass.UNKNOWN),
        (lambda: pm.HurdleGamma("v", 0.5, 2, 1), Mass.UNKNOWN),
        (lambda: pm.GaussianRandomWalk("v", init_dist=unnormalized(), steps=3), Mass.UNKNOWN),
        (lambda: pm.Normal("v", transform=Interval(0, 3)), Mass.UNKNOWN),
        (lambda: pm.Flat("v", transform=Interval(0, 3)), Mass.UNKNOWN),
        (lambda: pm.GaussianRandomWalk("v", init_dist=pm.Flat.dist(), steps=3), Mass.INFINITE),
        (lambda: pm.Normal("v", pm.Flat("parent") + 1), Mass.ONE),
    ],
)
def test_wrappers_are_looked_into(make, mass):
    with pm.Model() as model:
        rv = make()
    assert mass_of(model, rv) is mass


def test_a_car_prior_gives_the_evidence_of_its_normal():
    ring = np.roll(np.eye(6, dtype=int), 1, axis=0) + np.roll(np.eye(6, dtype=int), -1, axis=0)
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("old", mu, 1, observed=Y[:6])
        pm.Normal("new", mu + pm.CAR("v", np.zeros(6), ring, 0.5, 1.0), 1, observed=Y[6:])
    found = npp.log_marginal_likelihood(npp.borrow(model, "old", a0=0.5), **QUIET)
    covariance = np.eye(6) + np.linalg.inv(2 * np.eye(6) - 0.5 * ring) + 1 / 4
    exact = stats.multivariate_normal(np.full(6, Y[:6].sum() / 8), covariance).logpdf(Y[6:])
    assert found.estimate == pytest.approx(exact, abs=0.05)


def test_a_child_of_a_flat_parameter_is_proper():
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("old", mu, 1, observed=Y[:6])
        pm.Normal("new", pm.Normal("theta", mu, 1), 1, observed=Y[6:])
    found = npp.log_marginal_likelihood(npp.borrow(model, "old", a0=0.5), **QUIET)
    exact = stats.multivariate_normal(np.full(6, Y[:6].mean()), np.eye(6) + 4 / 3).logpdf(Y[6:])
    assert found.estimate == pytest.approx(exact, abs=0.05)


def test_a_von_mises_prior_is_integrated_over_one_turn():
    with pm.Model() as model:
        pm.VonMises("old", pm.VonMises("angle", 0, 1), 2, observed=Y)
    angle = np.linspace(-np.pi, np.pi, 2001)
    rows = stats.vonmises.logpdf(Y[:, None], 2, angle).sum(axis=0)
    case = cases.by_quadrature(model, angle, stats.vonmises.logpdf(angle, 1), rows)
    fitted = npp.fit_normalizer(model, "old", **QUIET)
    assert fitted.log_c(case.grid) == pytest.approx(case.truth(), abs=0.02)


def flat_in_the_log_variance(to_sd):
    y = np.random.default_rng(0).normal(size=62)
    with pm.Model() as model:
        pm.Normal("old", pm.Flat("mu"), to_sd(pm.Flat("log_variance") / 2), observed=y)

    def exact(a0):
        half = (62 * a0 - 1) / 2
        return (
            special.gammaln(half) - half * np.log(np.pi * a0 * 62 * y.var()) - np.log(62 * a0) / 2
        )

    return model, exact


def test_a_funnel_in_a_hand_written_log_scale():
    model, exact = flat_in_the_log_variance(pm.math.exp)
    a0 = np.array([2 / 62, 3 / 62, 0.5, 1])
    fitted = npp.fit_normalizer(model, "old", a0_min=a0[0], **QUIET)
    assert fitted.log_c(a0) == pytest.approx(exact(a0), abs=0.02)


# The second form hides the funnel from the hints.
@pytest.mark.parametrize("to_sd", [pm.math.exp, lambda log_sd: np.e**log_sd])
@pytest.mark.filterwarnings("ignore::pymc_npp.AccuracyWarning")
def test_a_c_that_is_barely_finite_is_right_or_in_doubt_but_not_called_infinite(to_sd):
    model, exact = flat_in_the_log_variance(to_sd)
    try:
        fitted = npp.fit_normalizer(model, "old", a0_min=1.1 / 62, max_draws=100_000, **QUIET)
    except ValueError as error:
        assert "could not be computed" in str(error) and "Raise a0_min" in str(error)
    else:
        assert fitted.problems or fitted.log_c(1.1 / 62) == pytest.approx(exact(1.1 / 62), abs=0.03)
