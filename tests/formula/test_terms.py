"""What a formula may hold, and all that works on the model that it makes."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_npp as npp
from pymc_npp.discounts import by_conflict, empirical_bayes, robust
from tests.formula.trials import ESTIMAND, model_of, patients, studies, summary
from tests.tools import QUIET, SEED, draw


def test_factors_interactions_splines_and_arms_agree_with_statsmodels():
    smf = pytest.importorskip("statsmodels.formula.api")
    data = patients(300, 1, arms=3).assign(
        arm=lambda f: f["arm"].map({0: "z", 1: "low", 2: "high"})
    )
    right = "factor(arm) + sex * I(years^2) + bs(age, df = 4) + I(age > 60 & site != 'a')"
    draws = npp.sample_posterior(
        model_of("gaussian", (data,), right, control="z"), **QUIET
    ).posterior
    theirs = (
        "C(arm, Treatment('z')) + sex * I(years**2) + bs(age, df=4) + I((age > 60) & (site != 'a'))"
    )
    fit = smf.ols(f"weight ~ {theirs}", data).fit()
    ours = {
        f"C(arm, Treatment('z'))[T.{a}]": draws["mean_difference"].sel(arm=a)
        for a in ("low", "high")
    }
    for name, values in (ours | {"sex[T.M]:I(years ** 2)": draws["sex:I(years^2)"]}).items():
        expected = [fit.params[name], fit.bse[name]]
        assert [values.mean(), values.std()] == pytest.approx(expected, abs=0.08 * fit.bse[name])


@pytest.mark.slow
def test_sites_agree_with_a_mixed_model():
    smf = pytest.importorskip("statsmodels.formula.api")
    rng, data = np.random.default_rng(SEED), patients(240, 1)
    data["site"] = data["id"] // 2 % 6 * 2 + (rng.random(240) < 0.2 + 0.6 * data["arm"])
    data["weight"] += rng.normal(0, 1, 12)[data["site"]]
    fit = smf.mixedlm("weight ~ arm", data, groups=data["site"]).fit()
    model = model_of("gaussian", (data[:120], data[120:]), "arm + (1 | site)", a0=1, vouch="site")
    expected = [fit.params["arm"], fit.bse["arm"]]
    for each in (model, model_of("gaussian", (data,), "arm + (1 | site)")):
        assert summary(each, "effect") == pytest.approx(expected, abs=0.2 * expected[1])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson", "weibull", "piecewise"])
def test_units_change_nothing(family):
    frames = studies(family)
    other = [
        f.assign(age=365 * f["age"], weight=1e3 * f["weight"], time=365 * f["time"]) for f in frames
    ]
    options = {"breaks": None} if family == "piecewise" else {}
    later = {"horizon": 730} if "rmst" in ESTIMAND[family] else {}
    first = summary(model_of(family, frames, "arm * age", **options), ESTIMAND[family])
    second = summary(model_of(family, other, "arm * age", **options, **later), ESTIMAND[family])
    unit = {"gaussian": 1e3, "poisson": 1}.get(family, 365)
    assert second / unit == pytest.approx(first, abs=0.1 * first[1])


@pytest.mark.parametrize("family", ["gaussian", "piecewise"])
def test_no_default_looks_at_the_current_outcomes(family):
    current, history = studies(family)
    changed = current.assign(weight=2 * current["weight"] + 1, time=current["time"] / 2, event=1)
    options = {"breaks": None} if family == "piecewise" else {}
    first, second = (model_of(family, (each, history), **options) for each in (current, changed))
    assert first.coords == second.coords
    for name in ("Intercept", "age", "effect"):
        assert draw(first[name], 3) == pytest.approx(draw(second[name], 3))


def test_a_separate_intercept_borrows_only_the_rest():
    current, old = patients(120, 1), patients(120, 2)
    frames = current, {"a/b": old.assign(weight=old["weight"] + 5), "c": patients(60, 3)}
    model = model_of(
        "gaussian", frames, "arm", separate="Intercept", priors={"arm": pm.Flat.dist()}, a0=1
    )
    changes = [
        f.groupby("arm")["weight"].mean().diff().iloc[1] for f in (current, *frames[1].values())
    ]
    effect, own, theirs = summary(model, "effect", "Intercept", "Intercept_a over b")
    assert effect[0] == pytest.approx(np.average(changes, weights=[2, 2, 1]), abs=0.1 * effect[1])
    assert theirs[0] - own[0] == pytest.approx(
        old["weight"].mean() + 5 - current["weight"].mean(), abs=0.02
    )
    names = model_of("weibull", separate=["baseline"]).named_vars
    assert {"Intercept_historical", "shape_historical"} <= set(
        names
    ) and "age_historical" not in names


@pytest.mark.slow
@pytest.mark.parametrize("a0", [None, robust(0.5), empirical_bayes(), by_conflict(abs)])
def test_every_discount_takes_it(a0):
    model = model_of("weibull", right="arm + age", a0=a0)
    curve = npp.sensitivity(model, "effect", values=[0, 1], **QUIET).table
    sd = summary(model, "effect")[1]
    assert 0.9 * curve["sd"].iloc[1] < sd < 1.25 * curve["sd"].iloc[0]
    assert npp.approximate_prior(model, "shape", **QUIET).distance < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("family", ["piecewise", "mmrm"])
def test_plain_pymc_takes_it(family):
    model = cloudpickle.loads(cloudpickle.dumps(model_of(family, right="arm + age")))
    assert family == "mmrm" or npp.cross_check(model, **QUIET).passed
    draws = pm.sample(model=model, chains=2, cores=1, nuts_sampler="nutpie", **QUIET).posterior
    mean, sd = summary(model, ESTIMAND[family])
    assert draws[ESTIMAND[family]].mean() == pytest.approx(mean, abs=0.2 * sd)
