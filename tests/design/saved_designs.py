"""The designs behind the checkpoints in tests/fixtures.

Each file was written by calling one of these, with its path, on the release that it is named for.
"""

import numpy as np
import pymc as pm

import pymc_npp as npp

SCENARIOS = {"low": {"p": 0.1}, "high": {"p": 0.2}}
QUIET = {"random_seed": 5, "progressbar": False}


def below(posterior):
    return (posterior["p"] < 0.17).mean() >= 0.9


def binomial(a0, pilot=20, size=200):
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Binomial("pilot", n=100, p=p, observed=pilot)
        pm.Binomial("trial", n=size, p=p, observed=20)
    return npp.borrow(model, "pilot", a0=a0, **QUIET)


def counts(a0, model=None, scenarios=SCENARIOS, **options):
    options = {"success": below, "quantity": "p", "trials": 60, **QUIET} | options
    return npp.operating_characteristics(model or binomial(a0), scenarios, **options)


def new_ages(truth, rng):
    return {"age": np.array([rng.normal() for _ in range(40)])}


def works(posterior):
    return all(np.mean(posterior["b"].values > bound) > 0.8 for bound in (0, 0.1))


def regression(a0, **options):
    with pm.Model() as model:
        a, b, sd = pm.Normal("a", 0, 3), pm.Normal("b", 0, 3), pm.HalfNormal("sd", 2)
        age = np.linspace(-2, 2, 40)
        pm.Normal("old", a + b * age, sd, observed=0.3 * age + np.cos(7 * age))
        pm.Normal("new", a + b * pm.Data("age", age), sd, observed=np.zeros(40))
    scenarios = {"belief": {"a": pm.Normal.dist(0, 0.2), "b": pm.Uniform.dist(0, 0.4), "sd": 0.8}}
    options = {"success": works, "quantity": "b", "simulate": new_ages, "trials": 40} | options
    model = npp.borrow(model, "old", a0=a0, **QUIET)
    return npp.operating_characteristics(model, scenarios, **QUIET | options)


def staged(a0, **options):
    with pm.Model() as model:
        pm.Binomial("y", [100, 20, 30], pm.Beta("p", 1, 1), observed=[20, 0, 0])
    model = npp.borrow(model, npp.rows("y", [True, False, False]), a0=a0, **QUIET)
    rule = {"quantity": "p", "claim": "< 0.2", "threshold": [0.95, 0.9], "futility": [0.3, None]}
    rule |= {"looks": [npp.rows("y", [True, False])], "compare": {"none": 0}, "trials": 60}
    return npp.operating_characteristics(model, SCENARIOS, **rule | QUIET | options)


def two_sources(old_events=30, **options):
    with pm.Model() as model:
        control, effect = pm.Normal("control", 0, 2), pm.Normal("effect", 0, 1)
        pm.Binomial("first", 90, logit_p=control, observed=old_events)
        pm.Binomial("second", 70, logit_p=control, observed=19)
        pm.Bernoulli("new", logit_p=control + effect * (np.arange(60) % 2), observed=np.zeros(60))
    model = npp.borrow(model, {"first": "first", "second": "second"}, **QUIET)
    rule = {"quantity": "effect", "claim": "> 0", "threshold": 0.975, "trials": 120}
    rule |= {"compare": {"best": npp.discounts.empirical_bayes()}}
    scenarios = {"gain": {"control": -0.8, "effect": 1.0}}
    return npp.operating_characteristics(model, scenarios, **rule | QUIET | options)
