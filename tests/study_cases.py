"""Models with many historical studies, each with a C that needs no product code."""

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


def _intervals(rng, rows):
    """Each patient's arm, whether and in which of seven intervals the event came, and exposure."""
    arm, starts = np.arange(rows) % 2, 0.4 * np.arange(7)
    time, end = rng.exponential(2 * np.exp(0.3 * arm)), rng.uniform(1, 4, rows)
    event, time = time < end, np.minimum(time, end)
    exposure = (time[:, None] - starts).clip(0, np.r_[[0.4] * 6, np.inf])
    return arm, event, np.searchsorted(starts, time) - 1, exposure


def vague_hazards(vague=1e-5):
    """Each of two studies has seven gamma hazards. They share only the effect."""
    rng = np.random.default_rng(0)
    studies = {"old": _intervals(rng, 260), "new": _intervals(rng, 400)}
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 10)
        for name, (arm, event, interval, exposure) in studies.items():
            hazard = pm.Gamma(f"{name}_hazard", vague, vague, shape=7)
            at_event = pm.math.log(hazard)[interval] + effect * arm
            cumulative = pm.math.dot(exposure, hazard) * pm.math.exp(effect * arm)
            pm.Potential(name, event * at_event - cumulative)

    def exact(a0):
        """The hazards integrate out, and quadrature does the effect."""
        arm, event, interval, exposure = studies["old"]
        grid, step = np.linspace(-60, 60, 24_001, retstep=True)
        shape = vague + a0 * np.bincount(interval, event)
        rate = vague + a0 * (
            np.exp(np.outer(grid, [0, 1])) @ [(1 - arm) @ exposure, arm @ exposure]
        )
        hazards = special.gammaln(shape) - shape * np.log(rate)
        hazards -= special.gammaln(vague) - vague * np.log(vague)
        heights = stats.norm.logpdf(grid, 0, 10) + a0 * (event @ arm) * grid + hazards.sum(axis=1)
        return special.logsumexp(heights) + np.log(step)

    return model, exact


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


def categories(count=20):
    """Counts in six categories. A few small studies together pull the mode further than any one."""
    rng = np.random.default_rng(3)
    y = np.array(
        [
            rng.multinomial(rng.integers(30, 400), rng.dirichlet([20, 10, 30, 5, 3, 20]))
            for _ in range(count)
        ]
    )
    with pm.Model() as model:
        p = pm.Dirichlet("p", np.ones(6))
        for index, counts in enumerate(y):
            pm.Multinomial(f"study{index}", counts.sum(), p, observed=counts)
    constants = special.gammaln(y.sum(axis=1) + 1) - special.gammaln(y + 1).sum(axis=1)

    def exact(a0):
        shapes = 1 + a0 @ y
        log_beta = special.gammaln(shapes).sum() - special.gammaln(shapes.sum())
        return a0 @ constants + log_beta + special.gammaln(6)

    together = np.isin(np.arange(count), [1, 8, 15])
    return _each_a_source(model, count, exact, np.vstack([cube(count), together]))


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


def flat_means(count=12, a0_min=0.05, smallest_error=0.1):
    """Two means with known errors and a flat prior, so that C is finite only above 0."""
    rng = np.random.default_rng(24)
    errors = rng.uniform(0.1, 0.4, (count, 2))
    errors[0] = smallest_error
    estimates = rng.normal([1, -1], np.hypot(0.4, errors))
    with pm.Model() as model:
        mean = pm.Flat("mean", shape=2)
        for index in range(count):
            pm.Normal(f"study{index}", mean, errors[index], observed=estimates[index])

    def exact(a0):
        precision = a0 @ errors**-2
        mode = a0 @ (estimates / errors**2) / precision
        height = a0 @ stats.norm.logpdf(estimates, mode, errors)
        return (height + np.log(2 * np.pi / precision) / 2).sum()

    return _each_a_source(model, count, exact, cube(count).clip(min=a0_min))


def beside_a_giant(count=12):
    """Two means under a normal prior, with standard errors from 0.003 to 50."""
    rng = np.random.default_rng(0)
    errors = np.r_[0.003, 5, 50, rng.uniform(0.1, 0.5, count - 3)][:, None] * np.ones(2)
    estimates = rng.normal(1, np.hypot(errors, 0.2))
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 10, shape=2)
        for index in range(count):
            pm.Normal(f"study{index}", mean, errors[index], observed=estimates[index])

    def exact(a0):
        precision = a0 @ errors**-2 + 0.01
        mode = a0 @ (estimates / errors**2) / precision
        height = a0 @ stats.norm.logpdf(estimates, mode, errors) + stats.norm.logpdf(mode, 0, 10)
        return (height + np.log(2 * np.pi / precision) / 2).sum()

    return _each_a_source(model, count, exact)


def dose_finding(count=30):
    """Studies of about 30 patients. The log of a slope that may be near 0 has a long tail."""
    rng, dose = np.random.default_rng(4), np.array([0, 1, 2, 4.0])
    sizes = rng.integers(3, 12, (count, 4))
    logits = rng.normal(-2.5, 0.8, (count, 1)) + dose * rng.lognormal(-0.5, 0.4, (count, 1))
    events = rng.binomial(sizes, special.expit(logits))
    with pm.Model() as model:
        curve = pm.Normal("intercept", -1, 2) + pm.LogNormal("slope", 0, 1) * dose
        for index, (n, y) in enumerate(zip(sizes, events, strict=True)):
            pm.Binomial(f"study{index}", n, logit_p=curve, observed=y)

    steps = np.linspace(-3.2, 3.2, 161)
    u, v = (axis.ravel() for axis in np.meshgrid(steps, steps))
    intercept, log_slope = np.sinh(u) - 2.3, 0.5 * np.sinh(v) - 0.5
    log_prior = stats.norm.logpdf(intercept, -1, 2) + stats.norm.logpdf(log_slope)
    log_prior += np.log(0.5 * np.cosh(u) * np.cosh(v) * (steps[1] - steps[0]) ** 2)
    eta = intercept[:, None] + np.exp(log_slope)[:, None] * dose
    terms = special.log_expit(eta) @ events.T + special.log_expit(-eta) @ (sizes - events).T
    terms += np.log(special.comb(sizes, events)).sum(axis=1)
    return _each_a_source(model, count, lambda a0: special.logsumexp(log_prior + terms @ a0))


def _two_locations(y, distribution, log_density):
    """Two independent locations, so that C is two sums over a line."""
    with pm.Model() as model:
        location = pm.Normal("location", 0, 2, shape=2)
        for index, rows in enumerate(y):
            distribution(f"study{index}", location, rows)
    line, step = np.linspace(-12, 12, 4801, retstep=True)
    log_likelihood = log_density(y[..., None] - line).sum(axis=1)

    def exact(a0):
        heights = np.tensordot(a0, log_likelihood, 1) + stats.norm.logpdf(line, 0, 2)
        return (special.logsumexp(heights, axis=1) + np.log(step)).sum()

    return _each_a_source(model, len(y), exact)


def kinked(count=10):
    """Laplace errors, whose likelihood has no curvature."""
    rng = np.random.default_rng(25)
    y = rng.laplace(rng.normal(0, 0.2, (count, 1, 2)), 1, (count, 7, 2))
    return _two_locations(
        y, lambda name, mu, rows: pm.Laplace(name, mu, 1, observed=rows), stats.laplace.logpdf
    )


def robust(count=10, outlier=2.5, rows=6):
    """Student-t errors. With one other study, the first has a mode to itself."""
    rng = np.random.default_rng(27)
    y = rng.normal(0, 0.3, (count, rows, 2))
    y[0, :, 0] += outlier
    return _two_locations(
        y,
        lambda name, mu, rows: pm.StudentT(name, nu=4, mu=mu, sigma=0.4, observed=rows),
        stats.t(4, scale=0.4).logpdf,
    )


def _regressions(rng, x, study, prior_sd, model, row_terms):
    """C by importance sampling, to about 0.005.

    `row_terms` yields, from some rows and their linear predictors, their log likelihoods with the
    first derivatives and minus the second.
    """
    count, width = study.max() + 1, x.shape[1]

    def exact(a0):
        rows = np.flatnonzero(a0[study])
        weights, design, center = a0[study[rows]], x[rows], np.zeros(width)
        for _ in range(12):
            _, slope, curvature = row_terms(rows, design @ center)
            precision = (design.T * weights * curvature) @ design + np.eye(width) / prior_sd**2
            center += np.linalg.solve(precision, (weights * slope) @ design - center / prior_sd**2)
        shape, is_wide = np.linalg.inv(precision), weights.sum() < 300
        sizes = (4000, 4000, 200_000) if weights.sum() < 40 else (4000, 40_000)
        for size in sizes if is_wide else (4000,):
            proposal = stats.multivariate_t(center, shape, df=12 if is_wide else 60, seed=rng)
            draws = proposal.rvs(size // 2)
            draws = np.vstack([draws, 2 * center - draws])
            parts = np.split(draws, size // 100)
            heights = [next(row_terms(rows, part @ design.T)) @ weights for part in parts]
            log_weights = np.concatenate(heights) - proposal.logpdf(draws)
            log_weights += stats.norm.logpdf(draws, 0, prior_sd).sum(axis=1)
            chances = special.softmax(log_weights)
            center, shape = chances @ draws, np.cov(draws.T, aweights=chances)
        return special.logsumexp(log_weights) - np.log(size)

    few = rng.random((60, count)).argsort(axis=1) < np.geomspace(1, count, 60)[:, None].round()
    scales = np.where(np.arange(60) % 3, 1, 0.03 ** rng.random(60))[:, None]
    return _each_a_source(
        model, count, exact, few * np.minimum(rng.uniform(0, 2, few.shape), 1) * scales
    )


def _patients(rng, count, coefficients, drift):
    """Each row's study, its covariates, and its true linear predictor."""
    study = np.repeat(np.arange(count), rng.integers(80, 240, count))
    x = np.column_stack([np.ones(len(study)), rng.normal(size=(len(study), len(coefficients) - 1))])
    slopes = rng.normal(coefficients, drift, (count, len(coefficients)))
    return study, x, (x * slopes[study]).sum(axis=1)


def logistic(count=30, width=10, drift=0.1, prior_sd=2.5, shift=0.0):
    """Patient-level logistic regressions. `shift` is added to every true logit."""
    rng = np.random.default_rng(26)
    study, x, truth = _patients(rng, count, np.resize([-0.6, 0.4, 0, 0.2], width), drift)
    y = rng.random(len(study)) < special.expit(truth + shift)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, prior_sd, shape=width)
        for index in range(count):
            rows = study == index
            pm.Bernoulli(f"study{index}", logit_p=x[rows] @ beta, observed=y[rows])

    def row_terms(rows, eta):
        yield special.log_expit(np.where(y[rows], 1, -1) * eta)
        yield y[rows] - special.expit(eta)
        yield special.expit(eta) * special.expit(-eta)

    return _regressions(rng, x, study, prior_sd, model, row_terms)


def counts(count=30, width=10, drift=0.1, prior_sd=5.0):
    """Patient-level Poisson regressions, with each patient's time at risk."""
    rng = np.random.default_rng(28)
    study, x, truth = _patients(rng, count, np.resize([-0.3, 0.2, 0, 0.1], width), drift)
    exposure = rng.uniform(0.5, 1.5, len(study))
    y = rng.poisson(exposure * np.exp(truth))
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, prior_sd, shape=width)
        for index in range(count):
            rows = study == index
            mean = exposure[rows] * pm.math.exp(x[rows] @ beta)
            pm.Poisson(f"study{index}", mean, observed=y[rows])
    constants = y * np.log(exposure) - special.gammaln(y + 1)

    def row_terms(rows, eta):
        mean = exposure[rows] * np.exp(eta)
        yield constants[rows] + y[rows] * eta - mean
        yield y[rows] - mean
        yield mean

    return _regressions(rng, x, study, prior_sd, model, row_terms)
