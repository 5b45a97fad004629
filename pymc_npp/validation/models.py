"""The models on which the posterior is calibrated.

Each function writes a history, current data "new", and a number "focus" whose rank is tested. It
returns the historical sources.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from pymc_npp.basics.types import Array

Sources = str | dict[str, str]
_ROWS = 40


def _covariates(rng: np.random.Generator) -> Array:
    return np.column_stack([np.ones(_ROWS), np.arange(_ROWS) % 2, rng.normal(size=_ROWS)])


def _regression(rng: np.random.Generator, sd: float) -> dict[str, Any]:
    """The linear predictor of each study, whose coefficients have priors with this sd."""
    beta = pm.Normal("beta", 0, sd, shape=3)
    pm.Deterministic("focus", beta[1])
    return {name: pm.math.dot(_covariates(rng), beta) for name in ("old", "new")}


def _rate(rng: np.random.Generator) -> Sources:
    p = pm.Beta("focus", 1, 1)
    pm.Binomial("old", 100, p, observed=20)
    pm.Binomial("new", 200, p, observed=20)
    return "old"


def _linear(rng: np.random.Generator) -> Sources:
    means = _regression(rng, 3)
    sd = pm.LogNormal("sd", 0, 0.7)
    for name, mean in means.items():
        pm.Normal(name, mean, sd, observed=rng.normal(0.5, 1, _ROWS))
    return "old"


def _three_studies(rng: np.random.Generator) -> Sources:
    rate = pm.Gamma("focus", 1, 0.5)
    for name, years, events in [("a", 20, 31), ("b", 8, 20), ("c", 30, 40), ("new", 40, 60)]:
        pm.Poisson(name, rate * years, observed=events)
    return {name: name for name in "abc"}


def _logistic(rng: np.random.Generator) -> Sources:
    for name, logit in _regression(rng, 2).items():
        pm.Bernoulli(name, logit_p=logit, observed=rng.binomial(1, 0.35, _ROWS))
    return "old"


def _counts(rng: np.random.Generator) -> Sources:
    means = _regression(rng, 1)
    size = pm.LogNormal("size", 1, 0.5)
    for name, mean in means.items():
        pm.NegativeBinomial(name, pm.math.exp(mean), size, observed=rng.poisson(2, _ROWS))
    return "old"


def _survival(rng: np.random.Generator) -> Sources:
    scales = _regression(rng, 1)
    shape = pm.LogNormal("shape", 0, 0.3)
    for name, scale in scales.items():
        times = np.minimum(rng.weibull(1.2, _ROWS), 1.5)
        pm.Censored(name, pm.Weibull.dist(shape, pm.math.exp(scale)), None, 1.5, observed=times)
    return "old"


def _sites(rng: np.random.Generator) -> Sources:
    mean = pm.Normal("focus", 0, 1.5)
    spread = pm.HalfNormal("spread", 0.5)
    for name in ("old", "new"):
        logit = mean + spread * pm.Normal(f"{name}_sites", shape=6)
        pm.Binomial(name, 20, logit_p=logit, observed=rng.binomial(20, 0.3, 6))
    return "old"


def _random_intercepts(rng: np.random.Generator) -> Sources:
    slope = pm.Normal("focus", 0, 2)
    spread = pm.HalfNormal("spread", 1)
    sd = pm.LogNormal("sd", 0, 0.3)
    visits = np.linspace(-1, 1, 3)
    for name in ("old", "new"):
        mean = spread * pm.Normal(f"{name}_patients", shape=(10, 1)) + slope * visits
        outcomes = rng.normal(0, 0.7, (10, 1)) + rng.normal(0.5 * visits, 1, (10, 3))
        pm.Normal(name, mean, sd, observed=outcomes)
    return "old"


MODELS: dict[str, Callable[[np.random.Generator], Sources]] = {
    "A binomial rate": _rate,
    "Linear regression": _linear,
    "A Poisson rate from three studies": _three_studies,
    "Logistic regression": _logistic,
    "Negative binomial regression": _counts,
    "Censored Weibull regression": _survival,
    "Binomial sites with random effects": _sites,
    "Repeated visits with random intercepts": _random_intercepts,
}
