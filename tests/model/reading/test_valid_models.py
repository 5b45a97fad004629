"""Models that are unusual, and valid."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_npp as npp
from tests import cases
from tests.model.graphs.distributions import S
from tests.tools import QUIET, draw, largest_error, logp

pytestmark = [
    pytest.mark.extras,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

RNG = np.random.default_rng(0)
X, Y, ROWS = RNG.normal(size=12), RNG.normal(0.5, 1, 12), RNG.normal(size=(12, 3))
OLD = np.arange(12) < 7
GRID = np.linspace(-8, 8, 8001)


@pytest.mark.parametrize(
    "write, exact",
    [
        (
            lambda t: pm.Normal("old", t**3 + t, 1, observed=Y),
            lambda t: stats.norm.logpdf(Y, t**3 + t),
        ),
        (
            lambda t: pm.SkewNormal("old", mu=0, sigma=pt.exp(t), alpha=1, observed=Y),
            lambda t: stats.skewnorm.logpdf(Y, 1, 0, np.exp(t)),
        ),
        (
            lambda t: pm.Normal("old", (X > -0.5) + ((X > 0.5) + t), 1, observed=Y),
            lambda t: stats.norm.logpdf(Y, t + (X > -0.5) + (X > 0.5)),
        ),
    ],
)
def test_one_parameter_against_quadrature(write, exact):
    with pm.Model() as model:
        write(pm.Normal("t"))
    case = cases.by_quadrature(model, GRID, stats.norm.logpdf(GRID), exact(GRID[:, None]).sum(1))
    assert largest_error(npp.fit_normalizer(model, "old", **QUIET), case) < 0.02


def test_a_precision_matrix_with_a_regression_mean():
    with pm.Model() as model:
        mean = X[:, None] * pm.Normal("beta", shape=3)
        pm.MvNormal("y", mean, tau=pm.Exponential("s", 1) * S, observed=ROWS)
    rows = stats.multivariate_normal(cov=np.linalg.inv(2 * S)).logpdf(ROWS - X[:, None])
    expected = 0.5 * rows.sum() + 3 * stats.norm.logpdf(1) - 2
    assert logp(npp.borrow(model, "y", a0=0.5), beta=np.ones(3), s=2.0) == pytest.approx(expected)


def test_the_other_rows_of_a_stacked_potential_are_current_data():
    with pm.Model() as model:
        pm.Potential("y", pm.logp(pm.Normal.dist(pm.Normal("mu"), 1), Y))
    for roles in (None, {"y": "current"}):
        stacked = npp.borrow(model, npp.rows("y", OLD), a0=0.5, potentials=roles)
    found = npp.report(stacked, "mu", **QUIET).estimates.loc["borrowing"]
    weights = np.where(OLD, 0.5, 1)
    assert found["mean"] == pytest.approx(weights @ Y / (1 + weights.sum()), abs=0.02)


def test_a_gap_in_a_historical_covariate_is_a_parameter_of_the_history():
    gaps = np.isin(np.arange(12), [2, 9])
    with pm.Model() as model:
        mu = pm.Normal("mu")
        x = pm.Normal("x", mu, 1, observed=np.where(gaps, np.nan, X))
        pm.Normal("y", x, 1, observed=Y)
    sources = [npp.rows("x", OLD), npp.rows("y", OLD)]
    normalizer = npp.fit_normalizer(model, sources, **QUIET)
    seen, a0 = OLD & ~gaps, 0.4
    integrand = stats.norm.logpdf(GRID) + a0 * stats.norm.logpdf(X[seen], GRID[:, None]).sum(1)
    integrand += stats.norm.logpdf(Y[2], GRID, np.sqrt(1 + 1 / a0))
    constant = (1 - a0) / 2 * np.log(2 * np.pi) - np.log(a0) / 2
    constant += a0 * stats.norm.logpdf(Y[seen], X[seen]).sum()
    exact = constant + np.log(np.trapezoid(np.exp(integrand), GRID))
    assert normalizer.log_c(a0) == pytest.approx(exact, abs=0.02)

    result = npp.borrow(model, sources, normalizer=normalizer)
    filled, powers = X.copy(), np.where(OLD, a0, 1)
    filled[gaps] = [0.3, -0.2]
    expected = stats.norm.logpdf(0.1) + stats.norm.logpdf(filled, 0.1) @ np.where(gaps, 1, powers)
    expected += stats.norm.logpdf(Y, filled) @ powers - normalizer.log_c(a0)
    assert logp(result, mu=0.1, x_unobserved=filled[gaps], a0=a0) == pytest.approx(expected)
    assert np.isfinite(npp.log_marginal_likelihood(result, **QUIET).estimate)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [None, 5])
@pytest.mark.parametrize("scale_by_row", [False, True])
def test_partly_missing_outcomes_are_marginalized(nu, scale_by_row):
    y = np.where(np.random.default_rng(1).random((12, 3)) < 0.35, np.nan, ROWS)
    y[[1, 10]] = np.nan
    stretch = 1 + scale_by_row * np.arange(12.0)
    with pm.Model() as model:
        mean = X[:, None] * pm.Normal("beta", shape=3)
        scale = pm.Exponential("s", 1) * (stretch[:, None, None] * S if scale_by_row else S)
        if nu is None:
            pm.MvNormal("y", mean, scale, observed=y)
        else:
            pm.MvStudentT("y", nu, mu=mean, scale=scale, observed=y)
    rows = np.zeros(12)
    for row, seen in enumerate(~np.isnan(y)):
        if seen.any():
            shape = 2 * stretch[row] * S[np.ix_(seen, seen)]
            rows[row] = stats.multivariate_t(shape=shape, df=nu or np.inf).logpdf(
                y[row, seen] - X[row]
            )
    point, prior = {"beta": np.ones(3), "s": 2.0}, 3 * stats.norm.logpdf(1) - 2
    assert logp(npp.borrow(model, "y", a0=0.3), **point) == pytest.approx(prior + 0.3 * rows.sum())
    stacked = npp.borrow(model, npp.rows("y", OLD), a0=0.3)
    assert logp(stacked, **point) == pytest.approx(prior + rows @ np.where(OLD, 0.3, 1))
    assert np.isfinite(draw(stacked["y"], 1)).all()


def test_a_likelihood_without_a_gradient_says_so():
    wrap = getattr(pytensor, "wrap_py", None) or pytensor.compile.ops.as_op
    with pm.Model() as model:
        mean = wrap(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda t: np.array(t))(pm.Normal("t"))
        pm.Normal("old", mean, 1, observed=Y)
    with pytest.raises(ValueError, match="gradient is needed"):
        npp.borrow(model, "old", **QUIET)
    assert np.isfinite(logp(npp.borrow(model, "old", a0=0.5), t=0.2))


def test_discrete_variables_summed_out_by_pymc_extras():
    extras = pytest.importorskip("pymc_extras")
    with pm.Model() as model:
        t = pm.Normal("t")
        pm.Normal("old", t * pm.Bernoulli("z", 0.3, shape=12), 1, observed=Y)
        pm.Normal("new", t, 1, observed=X)
    summed = extras.marginalize(model, ["z"])
    rows = np.log(0.3 * stats.norm.pdf(Y, GRID[:, None]) + 0.7 * stats.norm.pdf(Y))
    case = cases.by_quadrature(summed, GRID, stats.norm.logpdf(GRID), rows.sum(axis=1))
    normalizer = npp.fit_normalizer(summed, "old", **QUIET)
    assert largest_error(normalizer, case) < 0.02
    expected = stats.norm.logpdf(0) + 0.5 * rows[4000].sum() + stats.norm.logpdf(X).sum()
    result = npp.borrow(summed, "old", normalizer=normalizer)
    assert logp(result, t=0.0, a0=0.5) == pytest.approx(expected - normalizer.log_c(0.5))
