"""Patient-level models, each with a truth that needs none of the package's code."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, special, stats

from tests.cases import SHARED, Case, binomial_log_c, cube, log_choose

COARSE = np.array([1e-4, 1e-3, 0.004, 0.015, 0.04, 0.1, 0.2, 0.3, 0.45, 0.7, 1.0])
TRANSPLANT = [(6, 33), (8, 45), (17, 74), (28, 103), (26, 140), (8, 49), (22, 83), (8, 59)]
TRANSPLANT += [(6, 22), (16, 109), (53, 213)]


def over_plane(log_density, first, second, count=161):
    """Integrate over two coordinates, on a grid that closes in on the mass."""
    for _ in range(3):
        u, v = np.linspace(*first, count), np.linspace(*second, count)
        values = np.nan_to_num(log_density(u[:, None], v[None, :]), nan=-np.inf)
        rows, columns = np.nonzero(values > values.max() - 16)
        first = u[max(rows.min() - 1, 0)], u[min(rows.max() + 1, count - 1)]
        second = v[max(columns.min() - 1, 0)], v[min(columns.max() + 1, count - 1)]
    return special.logsumexp(values) + np.log((u[1] - u[0]) * (v[1] - v[0]))


def by_sampling(log_density, start, size=100_000):
    """Importance sampling, from a Student-t that is fitted by iteration."""
    rng = np.random.default_rng(0)
    mode = optimize.minimize(lambda x: -log_density(x[None])[0], start, method="BFGS")
    mean, shape = mode.x, 1.5 * mode.hess_inv
    for count in (*[size // 10] * 5, size):
        proposal = stats.multivariate_t(mean, shape, df=5)
        x = proposal.rvs(count, random_state=rng)
        with np.errstate(all="ignore"):
            values = np.concatenate(
                [log_density(part) for part in np.array_split(x, count // 2000)]
            )
        log_weights = np.nan_to_num(values, nan=-np.inf) - proposal.logpdf(x)
        weights = special.softmax(0.8 * log_weights)
        mean, shape = weights @ x, np.cov(x.T, aweights=weights)
    return special.logsumexp(log_weights) - np.log(size)


def log_half_normal(log_sd, scale):
    return stats.halfnorm.logpdf(np.exp(log_sd), scale=scale) + log_sd


def random_intercepts(patients=150, centred=True, visits=4):
    """Given the two sds all else is normal."""
    rng = np.random.default_rng(21)
    y = rng.normal(2, 1.2, patients)[:, None] + rng.normal(0, 1, (patients, visits))
    with pm.Model() as model:
        mu, tau, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("tau", 2), pm.HalfNormal("sigma", 2)
        if centred:
            level = pm.Normal("level", mu, tau, shape=patients)
        else:
            level = mu + tau * pm.Normal("z", shape=patients)
        pm.Normal("old", level[np.repeat(np.arange(patients), visits)], sigma, observed=y.ravel())
    means = y.mean(axis=1)
    within = ((y - means[:, None]) ** 2).sum()

    def exact(a0):
        def log_density(log_tau, log_sigma):
            noise = np.exp(2 * log_sigma) / (a0 * visits)
            variance = np.exp(2 * log_tau) + noise
            precision = patients / variance + 1 / 100
            return (
                -a0
                * (
                    y.size * (log_sigma + np.log(2 * np.pi) / 2)
                    + within / 2 / np.exp(2 * log_sigma)
                )
                - patients / 2 * np.log(variance / noise)
                - means @ means / (2 * variance)
                + (means.sum() / variance) ** 2 / (2 * precision)
                - np.log(100 * precision) / 2
                + log_half_normal(log_tau, 2)
                + log_half_normal(log_sigma, 2)
            )

        return over_plane(log_density, (-16, 3), (-8, 3), 301)

    return Case(model, "old", exact)


def logistic_sites(sites=40, each=20):
    rng = np.random.default_rng(22)
    y = rng.random((sites, each)) < special.expit(rng.normal(-0.8, 0.7, (sites, 1)))
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1), shape=sites)
        pm.Bernoulli("old", logit_p=effect[np.repeat(np.arange(sites), each)], observed=y.ravel())
    events, repeats = np.unique(y.sum(axis=1), return_counts=True)
    z, weights = special.roots_hermitenorm(60)

    def exact(a0):
        def log_density(mu, log_tau):
            eta = (mu[..., None] + np.exp(log_tau)[..., None] * z)[..., None]
            rows = np.exp(a0 * (events * eta - each * np.logaddexp(0, eta)))
            by_site = np.log(weights @ rows / weights.sum() + 1e-300)
            return by_site @ repeats + stats.norm.logpdf(mu, 0, 2) + log_half_normal(log_tau, 1)

        return over_plane(log_density, (-10, 10), (-14, 2), 71)

    return Case(model, "old", exact, COARSE)


def beta_sites(sites=10):
    rng = np.random.default_rng(23)
    n = rng.integers(30, 120, sites)
    y = rng.binomial(n, rng.beta(6, 14, sites))
    with pm.Model() as model:
        mean, size = pm.Beta("mean", 2, 2), pm.Gamma("size", 2, 0.1)
        rate = pm.Beta("rate", mean * size, (1 - mean) * size, shape=sites)
        pm.Binomial("old", n, rate, observed=y)

    def exact(a0):
        def log_density(logit, log_size):
            mean, size = special.expit(logit), np.exp(log_size)
            a, b = (mean * size)[..., None], ((1 - mean) * size)[..., None]
            by_site = special.betaln(a + a0 * y, b + a0 * (n - y)) - special.betaln(a, b)
            prior = np.log(6 * (mean * (1 - mean)) ** 2) + stats.gamma.logpdf(size, 2, scale=10)
            return by_site.sum(axis=-1) + prior + log_size

        return a0 * log_choose(n, y).sum() + over_plane(log_density, (-10, 10), (-8, 7))

    return Case(model, "old", exact)


def gamma_sites(sites=10):
    rng = np.random.default_rng(24)
    exposure = rng.uniform(10, 60, sites)
    y = rng.poisson(exposure * rng.gamma(4, 0.2, sites))
    with pm.Model() as model:
        rate = pm.Gamma("rate", pm.Gamma("shape", 2, 0.5), pm.Gamma("inverse", 2, 0.5), shape=sites)
        pm.Poisson("old", rate * exposure, observed=y)

    def exact(a0):
        def log_density(log_a, log_b):
            a, b = np.exp(log_a)[..., None], np.exp(log_b)[..., None]
            by_site = a * np.log(b) - special.gammaln(a) + special.gammaln(a + a0 * y)
            by_site = by_site - (a + a0 * y) * np.log(b + a0 * exposure)
            priors = [stats.gamma.logpdf(np.exp(v), 2, scale=2) + v for v in (log_a, log_b)]
            return by_site.sum(axis=-1) + priors[0] + priors[1]

        constant = a0 * (y * np.log(exposure) - special.gammaln(y + 1)).sum()
        return constant + over_plane(log_density, (-9, 5), (-9, 5))

    return Case(model, "old", exact)


def visits(patients, count, dropout, rng):
    """Correlated outcomes in two arms. With dropout, later visits are missing, and some between."""
    arm, time = np.arange(patients) % 2, np.arange(count)
    covariance = 0.6 ** abs(time[:, None] - time) * np.outer(2 + time / 3, 2 + time / 3)
    y = rng.multivariate_normal(0 * time, covariance, patients) - time * (0.5 + arm[:, None] / 2)
    if dropout:
        y[np.cumsum(rng.random(y.shape) < 0.1 * (time > 0), axis=1) > 0] = np.nan
        y[rng.random(y.shape) < 0.04 * (time > 0)] = np.nan
    return arm, y


def repeated_measures(patients=200, count=4, dropout=False, size=100_000):
    """Given the covariance the means are normal. The rest is importance sampling."""
    arm, y = visits(patients, count, dropout, np.random.default_rng(25))
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 10, shape=(2, count))
        factor, _, _ = pm.LKJCholeskyCov("factor", n=count, eta=2, sd_dist=pm.HalfNormal.dist(5))
        pm.MvNormal("old", mean[arm], chol=factor, observed=y)
    rows, columns = np.tril_indices(count, -1)
    # Under LKJ(2), the partial correlations are independent betas (Lewandowski et al., 2009).
    shapes = 2 + (count - 2 - columns) / 2

    def exact(a0):
        def log_density(x):
            partial = np.zeros((len(x), count, count))
            partial[:, rows, columns] = np.tanh(x[:, count:].clip(-7, 7))
            left = np.cumprod(np.sqrt(1 - partial**2), axis=2) / np.sqrt(1 - partial**2)
            factor = (partial + np.eye(count)) * left * np.exp(x[:, :count, None].clip(-12, 6))
            covariance = factor @ factor.transpose(0, 2, 1) + 1e-14 * np.eye(count)
            share = 2 * x[:, count:]
            total = -shapes * (np.logaddexp(0, share) + np.logaddexp(0, -share))
            total = (total - special.betaln(shapes, shapes) + np.log(2)).sum(axis=1)
            total += log_half_normal(x[:, :count], 5).sum(axis=1)
            for group in (y[arm == 0], y[arm == 1]):
                precision = np.tile(np.eye(count) / 100, (len(x), 1, 1))
                shift = np.zeros((len(x), count))
                for pattern in np.unique(~np.isnan(group), axis=0):
                    seen = np.flatnonzero(pattern)
                    part = group[(~np.isnan(group) == pattern).all(axis=1)][:, seen]
                    block = covariance[:, seen[:, None], seen]
                    inverse = np.linalg.pinv(block, hermitian=True, rcond=1e-300)
                    precision[:, seen[:, None], seen] += a0 * len(part) * inverse
                    shift[:, seen] += a0 * inverse @ part.sum(axis=0)
                    total -= a0 / 2 * np.einsum("pij,ij->p", inverse, part.T @ part)
                    total -= a0 / 2 * len(part) * np.linalg.slogdet(2 * np.pi * block)[1]
                solved = np.linalg.solve(precision, shift[..., None])[..., 0]
                total += ((shift * solved).sum(axis=1) - np.linalg.slogdet(100 * precision)[1]) / 2
            inside = (abs(x[:, count:]) < 4).all(axis=1) & (x[:, :count] > -6).all(axis=1)
            return np.where(inside, total, -1e6)

        return by_sampling(log_density, np.r_[np.ones(count), np.zeros(len(rows))], size)

    return Case(model, "old", exact, COARSE[[1, 3, 5, 7, 10]])


def emax(hill=1):
    dose = np.repeat([0.0, 0.5, 1, 2, 4, 8], 20)
    y = np.random.default_rng(26).normal(1 + 3 * dose**hill / (1.5**hill + dose**hill), 1)
    with pm.Model() as model:
        half = pm.LogNormal("ed50", 0.5, 1)
        curve = pm.Normal("e0", 0, 5) + pm.Normal("emax", 0, 5) * dose**hill / (
            half**hill + dose**hill
        )
        pm.Normal("old", curve, pm.HalfNormal("sigma", 2), observed=y)

    def exact(a0):
        def log_density(log_half, log_sigma):
            shape = dose**hill / (np.exp(hill * log_half) + dose**hill)
            x = np.stack([np.ones_like(shape), shape], axis=-1)
            power = a0 * np.exp(-2 * log_sigma)[..., None]
            precision = np.eye(2) / 25 + power[..., None] * (x.transpose(0, 2, 1) @ x)[:, None]
            shift = power * (y @ x)[:, None]
            fit = (shift * np.linalg.solve(precision, shift[..., None])[..., 0]).sum(axis=-1)
            total = (fit - np.linalg.slogdet(25 * precision)[1] - power[..., 0] * (y @ y)) / 2
            total -= a0 * len(y) * (log_sigma + np.log(2 * np.pi) / 2)
            return total + stats.norm.logpdf(log_half, 0.5) + log_half_normal(log_sigma, 2)

        return over_plane(log_density, (-6, 7), (-8, 3), 121)

    return Case(model, "old", exact)


def many_binomials(count=11):
    rng = np.random.default_rng(27)
    sizes = rng.integers(20, 250, max(count - 11, 0))
    more = zip(rng.binomial(sizes, rng.beta(20, 80, len(sizes))), sizes, strict=True)
    y, n = np.transpose([*TRANSPLANT, *more][:count])
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        for study in range(count):
            pm.Binomial(f"study {study}", n[study], p, observed=y[study])
        pm.Binomial("new", 50, p, observed=9)
    sources = {f"study {study}": f"study {study}" for study in range(count)}
    return Case(model, sources, lambda a0: binomial_log_c(a0, y, n), cube(count))


def cure_rate():
    """The model of Carvalho and Ibrahim (2021), with their published values and no initval."""
    data = pd.read_csv(SHARED / "data" / "E1673.csv")
    age = (data["age"] - data["age"].mean()) / data["age"].std()
    x = np.column_stack([np.ones(len(data)), age, data["gender"], data["PS"]])
    time, event = data["stime"].to_numpy(), data["censor"].to_numpy()
    with pm.Model() as model:
        eta, shape = x @ pm.Normal("beta", 0, 10, shape=4), pm.Gamma("shape", 1, 0.01)
        hazard = pm.math.exp(pm.Normal("scale", 0, 100)) * time**shape
        rows = event * (eta + pm.math.log(shape * hazard / time) - hazard)
        pm.Potential("old", rows - pm.math.exp(eta) * (1 - pm.math.exp(-hazard)))
    published = {1.0: -1398.209, 0.7: -987.628, 0.5: -713.598, 0.3: -439.023}
    return Case(model, "old", published.__getitem__, np.array(list(published)))


def random_slopes(patients=100):
    """An intercept and a slope for each patient. Given their two sds all else is normal."""
    rng, x = np.random.default_rng(28), np.column_stack([np.ones(4), np.arange(4.0)])
    y = rng.normal(0, [1, 0.4], (patients, 2)) @ x.T + rng.normal(size=(patients, 4))
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("sd", 1, shape=2), shape=(patients, 2))
        pm.Normal("old", effects @ x.T, 1, observed=y)

    def exact(a0):
        def log_density(first, second):
            log_sd = np.stack(np.broadcast_arrays(first, second), axis=-1)
            precision = np.exp(-2 * log_sd)[..., None] * np.eye(2) + a0 * x.T @ x
            fit = a0**2 * (np.linalg.inv(precision) * (x.T @ y.T @ y @ x)).sum(axis=(-1, -2))
            volume = np.linalg.slogdet(precision)[1] / 2 + log_sd.sum(axis=-1)
            return fit / 2 - patients * volume + log_half_normal(log_sd, 1).sum(axis=-1)

        return a0 * stats.norm.logpdf(y).sum() + over_plane(log_density, (-14, 2), (-14, 2))

    return Case(model, "old", exact, COARSE)
