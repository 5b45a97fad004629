"""Patient-level designs, for the tests and the benchmarks. Each has a history of the same size."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special

from tests.patient_cases import visits


@dataclass
class TrialCase:
    model: pm.Model  # its history is "old", and its current data are pm.Data
    truth: dict
    simulate: Callable  # it returns every pm.Data that changes
    model_draws: bool = False  # whether the model could draw those by itself

    @property
    def options(self):
        simulate = None if self.model_draws else self.simulate
        return {"quantity": "effect", "claim": "> 0", "threshold": 0.975, "simulate": simulate}


def covariates(rng, rows, count):
    return np.column_stack([np.ones(rows), np.arange(rows) % 2, rng.normal(size=(rows, count - 2))])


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


def logistic(rows=300, new_covariates=True, beta=(-0.5, 0.55, 0.3, -0.4, 0.2)):
    fixed = covariates(np.random.default_rng(30), rows, len(beta))

    def draw(truth, rng):
        x = covariates(rng, rows, len(beta)) if new_covariates else fixed
        y = (rng.random(rows) < special.expit(x @ truth["beta"])).astype(int)
        return {"x": x, "y": y} if new_covariates else {"y": y}

    def write(name, parameters, data):
        logit = pm.math.dot(data.get("x", fixed), parameters["beta"])
        pm.Bernoulli(name, logit_p=logit, observed=data["y"])

    return _case(draw, write, {"beta": np.array(beta)}, not new_covariates)


def negative_binomial(rows=300):
    x = covariates(np.random.default_rng(30), rows, 3)

    def draw(truth, rng):
        exposure, size = rng.uniform(0.5, 2, rows), np.exp(truth["log_size"])
        mean = exposure * np.exp(x @ truth["beta"])
        return {"exposure": exposure, "y": rng.negative_binomial(size, size / (size + mean))}

    def write(name, parameters, data):
        mean = pm.math.exp(x @ parameters["beta"]) * data["exposure"]
        size = pm.math.exp(parameters["log_size"])
        pm.NegativeBinomial(name, mu=mean, alpha=size, observed=data["y"])

    return _case(draw, write, {"beta": np.array([0.3, 0.25, 0.2]), "log_size": 0.7})


def weibull(rows=300):
    x = covariates(np.random.default_rng(30), rows, 4)

    def draw(truth, rng):
        time = np.exp(x @ truth["beta"]) * rng.weibull(np.exp(truth["log_shape"]), rows)
        end = rng.uniform(1, 4, rows)
        return {"end": end, "y": np.minimum(time, end)}

    def write(name, parameters, data):
        shape, scale = pm.math.exp(parameters["log_shape"]), pm.math.exp(x @ parameters["beta"])
        dist = pm.Weibull.dist(shape, scale)
        pm.Censored(name, dist, lower=None, upper=data["end"], observed=data["y"])

    return _case(draw, write, {"beta": np.array([0.6, 0.25, 0.2, -0.1]), "log_shape": 0.2})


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


def repeated_measures(rows=120, count=4):
    rng = np.random.default_rng(31)
    arm, old = visits(rows, count, False, rng)
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 10, shape=(2, count))
        pm.Deterministic("effect", mean[0, -1] - mean[1, -1])
        factor, _, _ = pm.LKJCholeskyCov("factor", n=count, eta=2, sd_dist=pm.HalfNormal.dist(5))
        pm.MvNormal("old", mean[arm], chol=factor, observed=old)
        pm.MvNormal("new", mean[arm], chol=factor, observed=pm.Data("y", old))
    truth = {"mean": -np.arange(count) * np.array([[0.5], [1.0]])}
    return TrialCase(model, truth, lambda truth, rng: {"y": visits(rows, count, False, rng)[1]})
