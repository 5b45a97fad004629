"""How often the conflict check finds a conflict between two samples of one process."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_npp as npp
from pymc_npp.analysis.conflict import LEVEL, check_conflict
from pymc_npp.analysis.likelihood_ratio import LikelihoodRatio, Test
from pymc_npp.analysis.study import studying
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.observed import observation
from pymc_npp.model.reading.power_model import read_borrowing
from pymc_npp.model.reading.space import Space

OLD_ROWS, SAMPLES, SAMPLES_OF_SITES = 300, 500, 100
SIZES = [(2, 50), (5, 50), (10, 50), (10, 100), (20, 100), (20, 300), (40, 50), (40, 600)]
FOLLOW_UP = 2.0


def _weibull(name: str, eta: Any, extra: Any, y: Any) -> None:
    dist = pm.Weibull.dist(pm.math.exp(extra), pm.math.exp(eta))
    pm.Censored(name, dist, lower=None, upper=FOLLOW_UP, observed=y)


# How each draws its outcomes from a linear predictor, and how the model writes them.
FAMILIES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "Normal": (
        lambda rng, eta: rng.normal(eta),
        lambda name, eta, extra, y: pm.Normal(name, eta, pm.math.exp(extra), observed=y),
    ),
    "Logistic": (
        lambda rng, eta: rng.binomial(1, special.expit(eta)),
        lambda name, eta, extra, y: pm.Bernoulli(name, logit_p=eta, observed=y),
    ),
    "Poisson": (
        lambda rng, eta: rng.poisson(np.exp(eta)),
        lambda name, eta, extra, y: pm.Poisson(name, pm.math.exp(eta), observed=y),
    ),
    "Censored Weibull": (
        lambda rng, eta: np.minimum(np.exp(eta) * rng.weibull(1, len(eta)), FOLLOW_UP),
        _weibull,
    ),
}


def _shown(p_values: list[float], samples: int) -> str:
    if len(p_values) < samples / 20:
        return "unknown"
    given = f" of {len(p_values)}" * (len(p_values) < 0.98 * samples)
    return f"{np.mean(np.array(p_values) < LEVEL):.1%}{given}"


def regression(family: str, count: int, rows: int) -> str:
    """Both studies are drawn afresh each time, and go through one compiled test."""
    (draw, write), rng = FAMILIES[family], np.random.default_rng(1)
    beta, sizes = np.r_[0.2, 0.6 * np.cos(np.arange(1, count)) / count**0.5], (rows, OLD_ROWS)

    def sample() -> list[Any]:
        designs = [np.column_stack([np.ones(n), rng.normal(size=(n, count - 1))]) for n in sizes]
        return [part for x in designs for part in (x, draw(rng, x @ beta))]

    with pm.Model() as model:
        coefficients = pm.Normal("beta", 0, 2.5, shape=count)
        extra = pm.Normal("extra") if family in ("Normal", "Censored Weibull") else None
        data = [pm.Data(f"data_{k}", values) for k, values in enumerate(sample())]
        write("new", data[0] @ coefficients, extra, data[1])
        write("old", data[2] @ coefficients, extra, data[3])
    space, terms = (
        Space(model, model.free_RVs),
        [observation(model, n).logp for n in ("new", "old")],
    )
    shapes = {each: each.get_value().shape for each in data}
    density, size = Density(space, [space.log_prior(), *terms], shapes), len(space.start)
    check = LikelihoodRatio(
        density, space.evaluator(terms, data), [0, 1], np.array(sizes, float), True, size
    )
    start, spread = np.resize(np.append(beta, 0), size) + 0.01, np.full(size, 0.07)
    cases = (
        [v.astype(d.dtype) for v, d in zip(sample(), data, strict=True)] for _ in range(SAMPLES)
    )
    tests: list[Any] = []
    for case in cases:
        tests += check.tests(start, spread, case)
        if len(tests) == SAMPLES // 10 and not any(isinstance(test, Test) for test in tests):
            break
    return _shown([test.p_value for test in tests if isinstance(test, Test)], SAMPLES)


def random_effects() -> str:
    """Two studies of 12 sites each, which share the mean and the spread of their sites."""
    rng, p_values = np.random.default_rng(1), []
    for seed in range(SAMPLES_OF_SITES):
        with pm.Model() as model:
            mean, spread = pm.Normal("mean", 0, 5), pm.HalfNormal("spread", 1)
            for name in ("old", "new"):
                sites = mean + spread * pm.Normal(f"{name}_z", shape=12)
                pm.Normal(name, sites, 0.3, observed=rng.normal(0.3, np.hypot(0.5, 0.3), 12))
        borrowing = read_borrowing(npp.borrow(model, "old", a0=1))
        with (
            warnings.catch_warnings(action="ignore"),
            studying(borrowing, "", 10**5, seed, False) as study,
        ):
            table = check_conflict(study)[0]
        p_values += [] if table is None else table["p_value"].tolist()
    return _shown(p_values, SAMPLES_OF_SITES)


def levels() -> pd.DataFrame:
    rows: list[dict[str, Any]] = [
        {"Coefficients": count, "Current rows": size}
        | {family: regression(family, count, size) for family in FAMILIES}
        for count, size in SIZES
    ]
    rows.append({"Coefficients": "Random effects", "Current rows": 12, "Normal": random_effects()})
    return pd.DataFrame(rows)
