"""Models with many historical studies, each with a closed form for C."""

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_npp as npp
from tests.cases import Case, cube, regression_log_c


def _each_a_source(model, count, exact, grid=None):
    names = [f"study{index}" for index in range(count)]
    return Case(
        model, dict(zip(names, names, strict=True)), exact, cube(count) if grid is None else grid
    )


def hazards(count=30, intervals=10, events=12.0, spread=0.2):
    """A piecewise exponential survival curve, from each study's events and time at risk."""
    rng = np.random.default_rng(21)
    exposure = rng.uniform(0.4, 1.6, (count, 1)) * np.linspace(1.5, 0.5, intervals) * events / 0.2
    deaths = rng.poisson(exposure * 0.2 * rng.lognormal(0, spread, exposure.shape))
    with pm.Model() as model:
        hazard = pm.Gamma("hazard", 1, 1, shape=intervals)
        for index in range(count):
            pm.Poisson(f"study{index}", hazard * exposure[index], observed=deaths[index])
    constants = (deaths * np.log(exposure) - special.gammaln(deaths + 1)).sum(axis=1)

    def exact(a0):
        shape = 1 + a0 @ deaths
        return a0 @ constants + (special.gammaln(shape) - shape * np.log1p(a0 @ exposure)).sum()

    return _each_a_source(model, count, exact)


def arms(count=30, treatments=3, rate=0.3):
    """Every study has controls, and most have one other arm, so none informs all the rates."""
    rng = np.random.default_rng(22)
    sizes = np.zeros((count, treatments + 1), dtype=int)
    sizes[:, 0] = rng.integers(30, 200, count)
    sizes[np.arange(count), np.arange(count) % (treatments + 1)] = sizes[:, 0]
    events = rng.binomial(sizes, special.expit(rng.normal(special.logit(rate), 0.3, sizes.shape)))
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=treatments + 1)
        for index, (n, y) in enumerate(zip(sizes, events, strict=True)):
            pm.Binomial(f"study{index}", n[n > 0], p[np.flatnonzero(n)], observed=y[n > 0])
    constants = np.log(special.comb(sizes, events)).sum(axis=1)

    def exact(a0):
        return a0 @ constants + special.betaln(1 + a0 @ events, 1 + a0 @ (sizes - events)).sum()

    return _each_a_source(model, count, exact)


def stacked(count=20):
    """One table of patients, with covariates as recorded, from studies of 12 to 600 rows."""
    rng = np.random.default_rng(23)
    study = np.repeat(np.arange(count), np.geomspace(12, 600, count).astype(int))
    age = rng.normal(60 + rng.normal(0, 4, count)[study], 8)
    x = np.column_stack(
        [np.ones(len(age)), age, rng.random(len(age)) < 0.5, rng.normal(27, 4, len(age))]
    )
    y = x @ [20, 0.4, -3, 0.5] + rng.normal(0, 1.5, count)[study] + rng.normal(0, 6, len(age))
    with pm.Model() as model:
        s2 = pm.InverseGamma("s2", 2, 2)
        beta = pm.Normal("beta", 0, pm.math.sqrt(1000 * s2), shape=4)
        pm.Normal("y", x @ beta, pm.math.sqrt(s2), observed=y)
    sources = {f"study{index}": npp.rows("y", study == index) for index in range(count)}
    return Case(model, sources, lambda a0: regression_log_c(x, y, a0[study]), cube(count))


def flat_means(count=12, a0_min=0.05):
    """Two means with known errors and a flat prior, so that C is finite only above 0."""
    rng = np.random.default_rng(24)
    errors = rng.uniform(0.1, 0.4, (count, 2))
    estimates = rng.normal([1, -1], np.hypot(0.4, errors))
    with pm.Model() as model:
        mean = pm.Flat("mean", shape=2)
        for index in range(count):
            pm.Normal(f"study{index}", mean, errors[index], observed=estimates[index])

    def exact(a0):
        precision = a0 @ errors**-2
        peak = a0 @ (estimates / errors**2) / precision
        height = a0 @ stats.norm.logpdf(estimates, peak, errors)
        return (height + np.log(2 * np.pi / precision) / 2).sum()

    return _each_a_source(model, count, exact, cube(count).clip(min=a0_min))


def kinked(count=10):
    """Laplace errors about two medians, which have no curvature. C is two sums over a line."""
    rng = np.random.default_rng(25)
    y = rng.laplace(rng.normal(0, 0.2, (count, 1, 2)), 1, (count, 7, 2))
    with pm.Model() as model:
        median = pm.Normal("median", 0, 2, shape=2)
        for index in range(count):
            pm.Laplace(f"study{index}", median, 1, observed=y[index])
    line, step = np.linspace(-12, 12, 4801, retstep=True)
    log_likelihood = stats.laplace.logpdf(y[..., None], line).sum(axis=1)

    def exact(a0):
        heights = np.tensordot(a0, log_likelihood, 1) + stats.norm.logpdf(line, 0, 2)
        return (special.logsumexp(heights, axis=1) + np.log(step)).sum()

    return _each_a_source(model, count, exact)
