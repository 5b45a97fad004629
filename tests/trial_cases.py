"""Patient-level designs, for the tests and the benchmarks. Each has a history of the same size."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special


@dataclass
class TrialCase:
    model: pm.Model  # its history is "old", and its current data are pm.Data
    truth: dict
    simulate: Callable  # it returns every pm.Data that changes
    model_draws: bool = False  # whether the model could draw those by itself
    threshold: float | list = 0.975

    @property
    def options(self):
        simulate = None if self.model_draws else self.simulate
        rule = {"quantity": "effect", "claim": "> 0", "threshold": self.threshold}
        return rule | {"simulate": simulate}


def covariates(rng, rows, count):
    return np.column_stack([np.ones(rows), np.arange(rows) % 2, rng.normal(size=(rows, count - 2))])


def padded(beta, count):
    """Add small coefficients, up to `count` in all."""
    return np.r_[beta, 0.15 * np.cos(np.arange(len(beta), count or 0))]


def _case(draw, write, truth, model_draws=False):
    """`write(name, parameters, data)` adds a likelihood for data that `draw(truth, rng)` makes."""
    rng = np.random.default_rng(31)
    with pm.Model() as model:
        parameters = {
            name: pm.Normal(name, 0, 2.5 if name == "beta" else 1, shape=np.shape(value))
            for name, value in truth.items()
        }
        pm.Deterministic("effect", parameters["beta"][1])
        write("old", parameters, draw(truth, rng))
        write("new", parameters, {k: pm.Data(k, v) for k, v in draw(truth, rng).items()})
    return TrialCase(model, truth, draw, model_draws)


def logistic(rows=300, new_covariates=True, beta=(-0.5, 0.55, 0.3, -0.4, 0.2), count=None):
    beta = padded(beta, count)
    fixed = covariates(np.random.default_rng(30), rows, len(beta))

    def draw(truth, rng):
        x = covariates(rng, rows, len(beta)) if new_covariates else fixed
        y = (rng.random(rows) < special.expit(x @ truth["beta"])).astype(int)
        return {"x": x, "y": y} if new_covariates else {"y": y}

    def write(name, parameters, data):
        logit = pm.math.dot(data.get("x", fixed), parameters["beta"])
        pm.Bernoulli(name, logit_p=logit, observed=data["y"])

    return _case(draw, write, {"beta": np.array(beta)}, not new_covariates)


def negative_binomial(rows=300, count=None):
    """With `count` coefficients, each trial has new covariates."""
    beta = padded([0.3, 0.25, 0.2], count)
    fixed = covariates(np.random.default_rng(30), rows, len(beta))

    def draw(truth, rng):
        new = {"x": covariates(rng, rows, count)} if count else {}
        exposure, size = rng.uniform(0.5, 2, rows), np.exp(truth["log_size"])
        mean = exposure * np.exp(new.get("x", fixed) @ truth["beta"])
        return new | {"exposure": exposure, "y": rng.negative_binomial(size, size / (size + mean))}

    def write(name, parameters, data):
        mean = pm.math.exp(data.get("x", fixed) @ parameters["beta"]) * data["exposure"]
        size = pm.math.exp(parameters["log_size"])
        pm.NegativeBinomial(name, mu=mean, alpha=size, observed=data["y"])

    return _case(draw, write, {"beta": beta, "log_size": 0.7})


def weibull(rows=300, count=None):
    """With `count` coefficients, each trial has new covariates."""
    beta = padded([0.6, 0.25, 0.2, -0.1], count)
    fixed = covariates(np.random.default_rng(30), rows, len(beta))

    def draw(truth, rng):
        new = {"x": covariates(rng, rows, count)} if count else {}
        scale = np.exp(new.get("x", fixed) @ truth["beta"])
        time, end = scale * rng.weibull(np.exp(truth["log_shape"]), rows), rng.uniform(1, 4, rows)
        return new | {"end": end, "y": np.minimum(time, end)}

    def write(name, parameters, data):
        scale = pm.math.exp(data.get("x", fixed) @ parameters["beta"])
        dist = pm.Weibull.dist(pm.math.exp(parameters["log_shape"]), scale)
        pm.Censored(name, dist, lower=None, upper=data["end"], observed=data["y"])

    return _case(draw, write, {"beta": beta, "log_shape": 0.2})


def piecewise_exponential(rows=300, pieces=7):
    x, edges = covariates(np.random.default_rng(30), rows, 4)[:, [2, 1, 3]], np.arange(pieces) / 2

    def draw(truth, rng):
        hazard = np.exp(truth["log_hazard"] - (x @ truth["beta"])[:, None])
        waits = rng.exponential(1 / hazard)
        time = np.where(waits < 0.5, edges + waits, np.inf).min(axis=1)
        end = rng.uniform(2, pieces / 2 + 1, rows).clip(max=pieces / 2)
        exposure = (np.minimum(time, end)[:, None] - edges).clip(0, 0.5)
        events = (time < end)[:, None] & (np.floor(2 * time[:, None]) == np.arange(pieces))
        return {"exposure": exposure, "events": events.astype(float)}

    def write(name, parameters, data):
        eta, log_hazard = -pm.math.dot(x, parameters["beta"]), parameters["log_hazard"]
        rows = pm.math.dot(data["events"], log_hazard) + data["events"].sum(axis=1) * eta
        at_risk = pm.math.dot(data["exposure"], pm.math.exp(log_hazard))
        pm.Potential(name, rows - at_risk * pm.math.exp(eta))

    truth = {"beta": np.array([0.2, 0.3, -0.1]), "log_hazard": np.linspace(-1, -0.6, pieces)}
    return _case(draw, write, truth)


def repeated_measures(rows=160, count=5, dropout=False):
    """With `dropout`, a third of the patients leave before the last visit."""
    arm, steps = np.arange(rows) % 2, np.arange(count)
    covariance = 0.6 ** abs(steps - steps[:, None]) * np.outer(2 + steps / 4, 2 + steps / 4)
    last = np.where(dropout & (np.arange(rows) % 3 == 0), np.arange(rows) % (count - 1), count)

    def draw(truth, rng):
        y = truth["mean"][arm] + rng.multivariate_normal(0 * steps, covariance, rows)
        return {"new" if dropout else "y": np.where(steps > last[:, None], np.nan, y)}

    truth = {"mean": -steps * np.array([[0.7], [1.0]])}
    [old] = draw(truth, np.random.default_rng(31)).values()
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        mean = pm.Normal("mean", 0, 10, shape=(2, count))
        pm.Deterministic("effect", mean[0, -1] - mean[1, -1])
        factor, _, _ = pm.LKJCholeskyCov("factor", n=count, eta=2, sd_dist=pm.HalfNormal.dist(5))
        pm.MvNormal("old", mean[arm], chol=factor, observed=old)
        pm.MvNormal("new", mean[arm], chol=factor, observed=old if dropout else pm.Data("y", old))
    return TrialCase(model, truth, draw)


def site_effects(sites=15, rows=400, centred=False, spread=0.4):
    """A logistic trial at new sites. The history is of controls, and informs the intercept."""
    rng, site = np.random.default_rng(31), np.arange(rows) // 2 % sites
    treated = np.arange(rows) % 2

    def draw(truth, rng):
        logit = -0.5 + truth["effect"] * treated + rng.normal(0, spread, sites)[site]
        return {"y": (rng.random(rows) < special.expit(logit)).astype(int)}

    truth = {"effect": 0.55}
    with pm.Model() as model:
        mean, effect = pm.Normal("mean", 0, 2.5), pm.Normal("effect", 0, 2.5)
        tau = pm.HalfNormal("tau", 0.5)
        if centred:
            by_site = pm.Normal("by_site", mean, tau, shape=sites)
        else:
            by_site = mean + tau * pm.Normal("z", shape=sites)
        pm.Bernoulli("old", logit_p=mean, observed=rng.random(rows) < 0.38)
        y = pm.Data("y", draw(truth, rng)["y"])
        pm.Bernoulli("new", logit_p=by_site[site] + effect * treated, observed=y)
    return TrialCase(model, truth, draw)


def basket(patients=30):
    """Five cohorts. The claim is that the first has a response rate above 0.2."""

    def draw(truth, rng):
        return {"y": rng.binomial(patients, [0.35, 0.35, 0.3, 0.2, 0.2])}

    with pm.Model() as model:
        mean, tau = pm.Normal("mean", -1, 2), pm.HalfNormal("tau", 1)
        logit = mean + tau * pm.Normal("z", shape=5)
        pm.Deterministic("effect", pm.math.sigmoid(logit[0]) - 0.2)
        pm.Binomial("old", 40, logit_p=mean, observed=11)
        pm.Binomial("new", patients, logit_p=logit, observed=pm.Data("y", np.full(5, 8)))
    return TrialCase(model, {"mean": -0.62, "tau": 1, "z": np.zeros(5)}, draw)
