"""Models whose C(a0) is known from outside the package. The benchmarks use them too."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

SHARED = Path(__file__).resolve().parents[2] / "shared"
GRID = np.unique(np.concatenate([np.geomspace(1e-4, 1, 41), np.linspace(0.05, 1, 20)]))
VACCINE = {"a": (417, 576), "b": (90, 111), "c": (49, 62), "d": (376, 487)}


@dataclass
class Case:
    model: pm.Model
    historical: object
    exact: Callable  # log C at one a0
    grid: np.ndarray = None

    def __post_init__(self):
        self.grid = GRID if self.grid is None else self.grid

    def truth(self, grid=None):
        return np.array([self.exact(a0) for a0 in (self.grid if grid is None else grid)])


def log_choose(n, y):
    return special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)


def binomial_log_c(a0, y, n, prior=1.0):
    y, n = np.asarray(y), np.asarray(n)
    successes, failures = np.sum(a0 * y), np.sum(a0 * (n - y))
    constant = np.sum(a0 * log_choose(n, y)) - special.betaln(prior, prior)
    return constant + special.betaln(prior + successes, prior + failures)


def binomial(y0=20, n0=100, y=20, n=200, prior=1.0):
    """The paper's first example."""
    with pm.Model() as model:
        p = pm.Beta("p", prior, prior)
        pm.Binomial("pilot", n=n0, p=p, observed=y0)
        if y is not None:
            pm.Binomial("trial", n=n, p=p, observed=y)
    return Case(model, "pilot", lambda a0: binomial_log_c(a0, y0, n0, prior))


def vaccine(current=True):
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        for label, (y, n) in VACCINE.items():
            pm.Binomial(f"y_{label}", n=n, p=p, observed=y)
        if current:
            pm.Binomial("control", n=592, p=p, observed=426)
    y, n = np.transpose(list(VACCINE.values()))
    sources = {label: f"y_{label}" for label in VACCINE}
    return Case(model, sources, lambda a0: binomial_log_c(a0, y, n), cube(4))


def poisson(shape=2.0, rate=0.5):
    y = np.random.default_rng(1).poisson(3.0, 60)
    with pm.Model() as model:
        pm.Poisson("old", pm.Gamma("rate", shape, rate), observed=y)

    def exact(a0):
        posterior = shape + a0 * y.sum()
        return (
            shape * np.log(rate)
            - special.gammaln(shape)
            + special.gammaln(posterior)
            - posterior * np.log(rate + a0 * len(y))
            - a0 * special.gammaln(y + 1).sum()
        )

    return Case(model, "old", exact)


def hazards(pieces=20):
    """A piecewise exponential model: many rates, each skewed on the log scale."""
    rng = np.random.default_rng(11)
    exposure = np.linspace(60, 5, pieces)
    y = rng.poisson(0.15 * exposure)
    with pm.Model() as model:
        pm.Poisson("old", pm.Exponential("hazard", 2, shape=pieces) * exposure, observed=y)

    def exact(a0):
        constant = a0 * (y * np.log(exposure) - special.gammaln(y + 1)) + np.log(2)
        shape = 1 + a0 * y
        return np.sum(constant + special.gammaln(shape) - shape * np.log(2 + a0 * exposure))

    return Case(model, "old", exact)


def random_walk(steps=8):
    """A centred walk, which is a funnel in its steps. Given their sd all else is normal."""
    y = np.random.default_rng(12).normal(1, 0.5, steps)
    with pm.Model() as model:
        sd, start = pm.HalfNormal("sd", 0.5), pm.Normal.dist(0, 2)
        level = pm.GaussianRandomWalk("level", sigma=sd, init_dist=start, steps=steps - 1)
        pm.Normal("old", level, 0.5, observed=y)

    sds = np.linspace(0.001, 3.999, 2000)
    covariance = 4 + sds[:, None, None] ** 2 * np.minimum.outer(*[np.arange(steps)] * 2)

    def exact(a0):
        inflated = np.eye(steps) + 4 * a0 * covariance
        marginal = -np.linalg.slogdet(inflated)[1] / 2 - 2 * a0 * np.linalg.inv(inflated) @ y @ y
        log_prior = stats.halfnorm.logpdf(sds, scale=0.5)
        constant = a0 * steps * stats.norm.logpdf(0, scale=0.5)
        return constant + special.logsumexp(marginal + log_prior, b=0.002)

    return Case(model, "old", exact)


def precision(shape=0.001, rate=0.001):
    """Normal data with a known mean, under the classic vague prior for the precision."""
    y = np.random.default_rng(2).normal(0, 2, 40)
    with pm.Model() as model:
        pm.Normal("old", 0, tau=pm.Gamma("tau", shape, rate), observed=y)

    def exact(a0):
        posterior = shape + a0 * len(y) / 2
        return (
            shape * np.log(rate)
            - special.gammaln(shape)
            + special.gammaln(posterior)
            - posterior * np.log(rate + a0 * y @ y / 2)
            - a0 * len(y) / 2 * np.log(2 * np.pi)
        )

    return Case(model, "old", exact)


def multinomial():
    y = np.array([40, 25, 9, 3, 0])
    with pm.Model() as model:
        pm.Multinomial("old", y.sum(), pm.Dirichlet("p", np.ones(5)), observed=y)

    def log_beta(alpha):
        return special.gammaln(alpha).sum() - special.gammaln(alpha.sum())

    constant = special.gammaln(y.sum() + 1) - special.gammaln(y + 1).sum()
    return Case(
        model, "old", lambda a0: a0 * constant + log_beta(1 + a0 * y) - log_beta(np.ones(5))
    )


def normal_log_c(y, weights, sd, prior_sd):
    """For Normal(mu, sd) rows with these powers, and mu ~ Normal(0, prior_sd)."""
    precision = weights.sum() / sd**2 + prior_sd**-2
    shift = weights @ y / sd**2
    constant = weights @ stats.norm.logpdf(y, 0, sd)
    return constant + shift**2 / (2 * precision) - 0.5 * np.log(precision * prior_sd**2)


def rising():
    """Precise measurements have a density above one, so C grows with a0."""
    y = np.random.default_rng(3).normal(0.02, 0.01, 30)
    with pm.Model() as model:
        pm.Normal("old", pm.Normal("mu", 0, 0.1), 0.01, observed=y)
    return Case(model, "old", lambda a0: normal_log_c(y, np.full(len(y), a0), 0.01, 0.1))


def regression_log_c(x, y, weights, spread=1000.0):
    """For beta ~ Normal(0, spread * s2) and s2 ~ InverseGamma(2, 2)."""
    precision = np.eye(x.shape[1]) / spread + (x.T * weights) @ x
    shift = x.T @ (weights * y)
    shape = 2 + weights.sum() / 2
    scale = 2 + (weights @ y**2 - shift @ np.linalg.solve(precision, shift)) / 2
    return (
        2 * np.log(2)
        + special.gammaln(shape)
        - shape * np.log(scale)
        - 0.5 * (np.linalg.slogdet(precision)[1] + x.shape[1] * np.log(spread))
        - weights.sum() / 2 * np.log(2 * np.pi)
    )


def regression_model(data, spread=1000.0):
    with pm.Model() as model:
        s2 = pm.InverseGamma("s2", 2, 2)
        width = next(iter(data.values()))[0].shape[1]
        beta = pm.Normal("beta", 0, pm.math.sqrt(spread * s2), shape=width)
        for name, (x, y) in data.items():
            pm.Normal(name, x @ beta, pm.math.sqrt(s2), observed=y)
    return model


def simulate_regression(rng, rows, beta, sd):
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, len(beta) - 1))])
    return x, x @ beta + sd * rng.normal(size=rows)


def regression():
    """The design of the paper's second example."""
    rng = np.random.default_rng(3151)
    x, y = simulate_regression(rng, 200, [0.5, 2, 0], np.sqrt(2))
    model = regression_model({"old": (x, y), "new": simulate_regression(rng, 600, [1, 2, -0.7], 1)})
    return Case(model, "old", lambda a0: regression_log_c(x, y, np.full(len(y), a0)))


def wide_regression(width=50, rows=400):
    rng = np.random.default_rng(4)
    x, y = simulate_regression(rng, rows, rng.normal(0, 0.5, width), 1)
    model = regression_model({"old": (x, y)}, spread=10.0)
    return Case(model, "old", lambda a0: regression_log_c(x, y, np.full(len(y), a0), 10.0))


def cube(sources, count=300):
    """Corners, and points on the faces, near them and inside."""
    rng = np.random.default_rng(5)
    corners = (np.arange(2 ** min(sources, 8))[:, None] >> np.arange(sources)) & 1
    if sources > 8:
        chosen = rng.random(corners.shape) < rng.random((len(corners), 1))
        corners = np.vstack([np.eye(sources), 1 - np.eye(sources), chosen])
    inside = rng.random((count, sources))
    near = 1e-4 ** rng.random((count, sources))
    faces = np.choose(
        rng.integers(4, size=inside.shape), [0 * inside, 1 + 0 * inside, inside, near]
    )
    return np.vstack([corners, inside, near, faces])


def studies(count, width=3, drift=0.25):
    """Regression studies of different sizes, whose coefficients drift."""
    rng = np.random.default_rng(6)
    data = {
        f"study{index}": simulate_regression(
            rng,
            80 + 30 * (index % 6),
            rng.normal(np.resize([0.5, 2, 0], width), drift),
            rng.uniform(1, 1 + 2 * drift),
        )
        for index in range(count)
    }
    x, y = (np.concatenate(column) for column in zip(*data.values(), strict=True))
    sizes = [len(outcomes) for _, outcomes in data.values()]
    return Case(
        regression_model(data),
        {name: name for name in data},
        lambda a0: regression_log_c(x, y, np.repeat(a0, sizes)),
        cube(count),
    )


def poisson_regression():
    """Two groups, so that C is a double integral, taken on a grid that is fine near the mode."""
    rng = np.random.default_rng(7)
    x = np.repeat([0.0, 1.0], 50)
    y = rng.poisson(np.exp(1 + 0.4 * x))
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=2)
        pm.Poisson("old", pm.math.exp(beta[0] + beta[1] * x), observed=y)

    t = np.linspace(-8, 8, 1601)
    eta, log_step = 1.2 + 0.07 * np.sinh(t), np.log(0.07 * np.cosh(t) * (t[1] - t[0]))
    prior = stats.norm.logpdf(eta[:, None], 0, 10) + stats.norm.logpdf(eta - eta[:, None], 0, 10)
    first, second = (stats.poisson.logpmf(y[x == g, None], np.exp(eta)).sum(axis=0) for g in (0, 1))

    def exact(a0):
        return special.logsumexp(prior + (a0 * first + log_step)[:, None] + a0 * second + log_step)

    return Case(model, "old", exact)


def two_level(centred, groups=25, each=8, spread=0.7):
    """Normal random effects. Given their sd all else is normal, which leaves one integral."""
    rng = np.random.default_rng(8)
    y = rng.normal(1, spread, groups)[:, None] + rng.normal(size=(groups, each))
    group = np.repeat(np.arange(groups), each)
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 1)
        if centred:
            effect = pm.Normal("effect", mu, tau, shape=groups)
        else:
            effect = mu + tau * pm.Normal("z", shape=groups)
        pm.Normal("old", effect[group], 1, observed=y.ravel())

    means = y.mean(axis=1)
    within = stats.norm.logpdf(y, means[:, None], 1).sum()
    taus = np.linspace(0.001, 7.999, 4000)

    def exact(a0):
        noise = 1 / (a0 * each)
        variance = taus**2 + noise
        precision = groups / variance + 1 / 25
        marginal = (
            -groups / 2 * np.log(variance / noise)
            - means @ means / (2 * variance)
            + (means.sum() / variance) ** 2 / (2 * precision)
            - 0.5 * np.log(25 * precision)
        )
        return a0 * within + special.logsumexp(marginal + stats.halfnorm.logpdf(taus), b=0.002)

    return Case(model, "old", exact)


def by_quadrature(model, grid, log_prior, log_likelihood):
    step = np.gradient(grid)

    def exact(a0):
        return special.logsumexp(log_prior + a0 * log_likelihood, b=step)

    return Case(model, "old", exact)


def two_modes():
    y = np.random.default_rng(9).normal(4, 1, 40)
    with pm.Model() as model:
        pm.Normal("old", pm.Normal("theta", 1, 2) ** 2, 1, observed=y)
    grid = np.linspace(-15, 15, 30001)
    log_likelihood = stats.norm.logpdf(y[:, None], grid**2).sum(axis=0)
    return by_quadrature(model, grid, stats.norm.logpdf(grid, 1, 2), log_likelihood)


def moving_support():
    y = np.random.default_rng(10).uniform(0, 5, 30)
    with pm.Model() as model:
        pm.Uniform("old", 0, pm.LogNormal("top", 1, 1), observed=y)
    grid = y.max() * np.geomspace(1, 1e3, 100001)
    return by_quadrature(model, grid, stats.lognorm.logpdf(grid, 1, scale=np.e), -30 * np.log(grid))


def reference(name):
    return json.loads((SHARED / "reference" / f"{name}.json").read_text())


def _from_reference(model, name):
    values = reference(name)
    table = dict(zip(values["a0"], values["log_c"], strict=True))
    return Case(model, "old", table.__getitem__, np.array(values["a0"]))


def actg_data():
    old, new = (pd.read_csv(SHARED / "data" / f"actg0{trial}.csv") for trial in (19, 36))
    for column in ("age", "cd4"):
        mean, sd = new[column].mean(), new[column].std()
        old[column], new[column] = (old[column] - mean) / sd, (new[column] - mean) / sd
    columns = ["age", "race", "treatment", "cd4"]
    return {
        name: (np.column_stack([np.ones(len(data)), data[columns]]), data["outcome"].to_numpy())
        for name, data in (("old", old), ("new", new))
    }


def logistic_model(data, terms):
    with pm.Model(coords={"term": terms}) as model:
        beta = pm.Normal("beta", 0, 10, dims="term")
        for name, (x, y) in data.items():
            pm.Bernoulli(name, logit_p=x @ beta, observed=y)
    return model


def actg():
    terms = ["intercept", "age", "race", "treatment", "cd4"]
    return _from_reference(logistic_model(actg_data(), terms), "actg")


def ecog(keep_zero_times=False):
    with pm.Model(coords={"term": ["intercept", "treatment", "sex", "age", "node_bin"]}) as model:
        beta = pm.Normal("beta", 0, 2.5, dims="term")
        shape = pm.math.exp(pm.Normal("log_shape", 0, 0.5))
        for name, trial in (("old", "E1684"), ("new", "E1690")):
            data = pd.read_csv(SHARED / "data" / f"{trial}.csv")
            data = data if keep_zero_times else data[data["failtime"] > 0]
            x = np.column_stack(
                [np.ones(len(data)), data.treatment, data.sex, (data.age - 50) / 10, data.node_bin]
            )
            time = data["failtime"].to_numpy()
            weibull = pm.Weibull.dist(shape, pm.math.exp(x @ beta))
            limit = np.where(data["failcens"] == 1, np.inf, time)
            pm.Censored(name, weibull, lower=None, upper=limit, observed=time)
    return _from_reference(model, "ecog")


STENT_SCENARIOS = {
    "power": {"control": 0.092, "test": 0.092},
    "type I error": {"control": 0.092, "test": 0.133},
}
STENT_SOURCES = {"first": "first", "second": "second"}


def stent(prior=1.0, treated=750):
    with pm.Model() as model:
        control, test = pm.Beta("control", prior, prior), pm.Beta("test", prior, prior)
        pm.Deterministic("difference", test - control)
        pm.Binomial("first", 535, control, observed=44)
        pm.Binomial("second", 304, control, observed=33)
        pm.Binomial("control_events", treated // 3, control, observed=23)
        pm.Binomial("test_events", treated, test, observed=69)
    return model


def stent_succeeds(posterior):
    return np.mean(posterior["difference"].to_numpy() < 0.041) >= 0.95


def bounded(lower, upper):
    """A prior whose support is cut by its transform."""
    spread = np.linspace(-1.5, 1.5, 20)
    with pm.Model() as model:
        interval = pm.distributions.transforms.Interval(lower, upper)
        t = pm.Normal("t", 0, 1, transform=interval, initval=0.5)
        pm.Normal("old", t, 1, observed=spread - 0.6)
        pm.Normal("new", t, 1, observed=spread + 0.4)
    return model
