"""Earlier fits whose draws, and whose power priors, need neither a sampler nor this package."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr
from scipy import optimize, special, stats

from tests.tools import SEED


def posterior(coords=None, chains=4, **variables):
    """Each variable is its draws, or a pair of its dims and its draws."""
    data = {}
    for name, given in variables.items():
        dims, draws = given if isinstance(given, tuple) else (None, given)
        if dims is None:
            dims = [f"{name}_dim_{axis}" for axis in range(draws.ndim - 1)]
        data[name] = (("chain", "draw", *dims), draws.reshape(chains, -1, *draws.shape[1:]))
    return xr.Dataset(data, coords)


def beta_draws(count=4000, a=21, b=81):
    """Its quantiles, shuffled. They have no noise, so any error is that of the method."""
    levels = np.random.default_rng(SEED).permutation(count) + 0.5
    return stats.beta.ppf(levels / count, a, b)


def binomial(events=20, size=200, **options):
    with pm.Model() as model:
        pm.Binomial("trial", size, pm.Beta("p", 1, 1, **options), observed=events)
    return model


@dataclass
class Regression:
    """20 correlated coefficients with Normal(0, 2.5) priors, and few events to tell them by."""

    family: str
    old: tuple
    new: tuple

    @classmethod
    def simulate(cls, family, rows):
        rng = np.random.default_rng(20)
        beta = np.r_[-1.5, rng.normal(0, 0.35, 19)]
        mixing = np.linalg.cholesky(0.6 ** abs(np.subtract.outer(range(19), range(19))))

        def study():
            x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 19)) @ mixing.T])
            x[:, 1:4] = x[:, 1:4] > 1.4  # rare groups
            if family == "logistic":
                return x, rng.binomial(1, special.expit(x @ beta))
            return x, rng.poisson(np.exp(x @ beta))

        return cls(family, study(), study())

    def model(self):
        x, y = self.new
        with pm.Model() as model:
            eta = x @ pm.Normal("beta", 0, 2.5, shape=20)
            if self.family == "logistic":
                pm.Bernoulli("y", logit_p=eta, observed=y)
            else:
                pm.Poisson("y", pm.math.exp(eta), observed=y)
        return model

    def weighted(self, a0, current, rng, count=100_000):
        """Importance sampling on the data themselves: points, their weights, and the log mass."""
        x, y = (np.concatenate(pair) for pair in zip(self.old, self.new, strict=True))
        powers = np.repeat([a0, current], len(y) // 2)
        cumulant = np.exp if self.family == "poisson" else lambda eta: np.logaddexp(0, eta)

        def log_density(beta):
            eta = beta @ x.T
            return (y * eta - cumulant(eta)) @ powers + stats.norm.logpdf(beta, 0, 2.5).sum(-1)

        mean = optimize.minimize(lambda beta: -log_density(beta), np.zeros(20)).x
        rates = np.exp(x @ mean) if self.family == "poisson" else stats.logistic.pdf(x @ mean)
        shape = np.linalg.inv((x.T * powers * rates) @ x + np.eye(20) / 2.5**2)
        for size in (count // 5, count // 5, count):
            proposal = stats.multivariate_t(mean, shape, 15)
            points = proposal.rvs(size, rng)
            heights = np.concatenate([log_density(part) for part in np.array_split(points, 20)])
            log_weights = heights - proposal.logpdf(points)
            weights = special.softmax(log_weights)
            mean, shape = weights @ points, np.cov(points.T, aweights=weights)
        return points, weights, special.logsumexp(log_weights) - np.log(count)

    def draws(self, rng, count=4000):
        points, weights, _ = self.weighted(1, 0, rng, 40 * count)
        return points[rng.choice(len(points), count, p=weights)]

    def moments(self, a0, rng):
        points, weights, _ = self.weighted(a0, 1, rng)
        mean = weights @ points
        return mean, np.sqrt(weights @ (points - mean) ** 2)
