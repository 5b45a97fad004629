"""With no history, each family's posterior agrees with R's fit to public data.

The figures and the calls that give them are in `IN_R`. A posterior mean is not a maximum, and the
default priors are not flat, so small differences remain.
"""

import pytest

import pymc_npp as npp
from tests.formula.test_families import IN_R, PUBLIC, public
from tests.tools import QUIET


def assert_agrees(model, name, estimate, error):
    draws = npp.sample_posterior(model, 4000, **QUIET).posterior[name]
    assert float(draws.mean()) == pytest.approx(estimate, abs=0.15 * error)
    assert float(draws.std()) == pytest.approx(error, rel=0.08)


@pytest.mark.parametrize("family", PUBLIC)
def test_each_family_agrees_with_r(family):
    package, name, formula, treatment, control = PUBLIC[family]
    data = public(package, name)
    data = data.assign(heavy=data.get("alcgp") == "120+", far=data.get("District") == 4)
    options = {"breaks": [500, 1000, 1500]} if family == "piecewise" else {}
    model = npp.from_formula(
        formula, data, family=family, treatment=treatment, control=control, **options
    )
    assert_agrees(model, "effect", *IN_R[family])


def test_repeated_measures_with_dropout_agree_with_r():
    wide = public("HSAUR", "BtheB").reset_index()
    long = wide.melt(
        ["index", "treatment", "bdi.pre"], [f"bdi.{k}m" for k in (2, 4, 6, 8)], "visit", "bdi"
    )
    options = {"treatment": "treatment", "control": "TAU", "subject": "index", "visit": "visit"}
    model = npp.from_formula("bdi ~ treatment * visit + bdi.pre", long, family="mmrm", **options)
    assert_agrees(model, "mean_difference", *IN_R["mmrm"])


def test_a_random_intercept_agrees_with_r():
    options = {"family": "gaussian", "treatment": "Sex", "control": "Male"}
    data = public("nlme", "Orthodont")
    model = npp.from_formula("distance ~ Sex + age + (1 | Subject)", data, **options)
    # nlme::lme(distance ~ Sex + age, Orthodont, ~ 1 | Subject). Without the intercepts the error
    # would be 0.4449.
    assert_agrees(model, "effect", -2.3210, 0.7614)
