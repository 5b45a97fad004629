"""Models as users write them, compared at fixed points with their density written out."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET, draw, logp, logp_function

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

Y = np.array([0.3, 1.2, 0.8, 2.0, 0.1, 1.5, 0.9])
X = np.array([0.5, -1.0, 0.2, 1.0, 0.0, -0.3, 0.7])
OLD = np.array([True, False, True, True, False, False, True])
PRIOR = stats.norm.logpdf(0.4)


def names(variables):
    return [variable.name for variable in variables]


def test_the_density_is_the_normalized_power_prior(binomial, normalizer, borrowing):
    expected = stats.binom.logpmf(20, [100, 200], 0.15) @ [0.4, 1] - binomial.exact(0.4)
    assert logp(borrowing, p=0.15, a0=0.4) == pytest.approx(expected, abs=0.01)
    assert names(borrowing.observed_RVs) == ["trial"]
    assert names(binomial.model.basic_RVs) == ["p", "pilot", "trial"]
    assert not binomial.model.potentials
    assert not set(borrowing.named_vars.values()) & set(binomial.model.named_vars.values())

    with pm.Model() as written:
        p = pm.Beta("p", 1, 1)
        a0 = npp.NormalizedPowerPrior("a0", normalizer)
        npp.power_likelihood("pilot", pm.Binomial.dist(n=100, p=p), observed=20, a0=a0)
        pm.Binomial("trial", n=200, p=p, observed=20)
    assert logp(written, p=0.15, a0=0.4) == pytest.approx(logp(borrowing, p=0.15, a0=0.4))


LIKELIHOODS = {
    "normal": (lambda mu: pm.Normal("y", mu, 1, observed=Y), stats.norm.logpdf(Y, 0.4 * X)),
    "censored": (
        lambda mu: pm.Censored(
            "y", pm.Normal.dist(mu, 1), lower=None, upper=1.5, observed=Y.clip(max=1.5)
        ),
        np.where(Y < 1.5, stats.norm.logpdf(Y, 0.4 * X), stats.norm.logsf(1.5, 0.4 * X)),
    ),
    "truncated": (
        lambda mu: pm.Truncated("y", pm.Logistic.dist(mu, 1), lower=0, observed=Y),
        stats.logistic.logpdf(Y, 0.4 * X) - stats.logistic.logsf(0, 0.4 * X),
    ),
    "mixture": (
        lambda mu: pm.Mixture(
            "y", [0.25, 0.75], [pm.Normal.dist(mu, 1), pm.Normal.dist(0, 2)], observed=Y
        ),
        np.log(0.25 * stats.norm.pdf(Y, 0.4 * X) + 0.75 * stats.norm.pdf(Y, 0, 2)),
    ),
    "custom logp": (
        lambda mu: pm.CustomDist("y", mu, logp=lambda y, mu: -abs(y - mu), observed=Y),
        -abs(Y - 0.4 * X),
    ),
    "custom dist": (
        lambda mu: pm.CustomDist(
            "y", mu, dist=lambda mu, size: pm.math.exp(pm.Normal.dist(mu, 1, size=size)), observed=Y
        ),
        stats.lognorm.logpdf(Y, 1, scale=np.exp(0.4 * X)),
    ),
    "multivariate": (
        lambda mu: pm.MvNormal("y", mu[:, None] * np.ones(2), np.eye(2), observed=np.c_[Y, X]),
        stats.norm.logpdf(Y, 0.4 * X) + stats.norm.logpdf(X, 0.4 * X),
    ),
    "potential": (lambda mu: pm.Potential("y", -((Y - mu) ** 2)), -((Y - 0.4 * X) ** 2)),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_any_likelihood_whole_or_stacked(name):
    add, rows = LIKELIHOODS[name]
    with pm.Model() as model:
        add(pm.Normal("beta") * X)
    assert logp(npp.borrow(model, "y", a0=0.3), beta=0.4) == pytest.approx(PRIOR + 0.3 * rows.sum())
    stacked = npp.borrow(model, npp.rows("y", OLD), a0=0.3)
    assert logp(stacked, beta=0.4) == pytest.approx(PRIOR + rows @ np.where(OLD, 0.3, 1))
    if name not in ("potential", "custom logp"):
        assert len(draw(stacked["y"], 1)) == 3


@pytest.fixture(scope="module")
def mean_normalizer():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=Y[OLD])
    normalizer = npp.fit_normalizer(model, "y", **QUIET)
    assert normalizer.log_c(0.3) == pytest.approx(cases.normal_log_c(Y, 0.3 * OLD, 1, 1), abs=0.01)
    return normalizer


INDEX = [9, 3, 3, 7, 0, 1, 2]
GAPS = np.r_[np.nan, Y, np.nan]
HOLDERS = {
    "list": lambda: (Y.tolist(), OLD.tolist()),
    "pandas": lambda: (pd.Series(Y, INDEX), pd.Series(OLD, INDEX[::-1], dtype="boolean")),
    "xarray": lambda: (xr.DataArray(Y), xr.DataArray(OLD)),
    "pm.Data": lambda: (pm.Data("outcome", Y), OLD),
    "missing": lambda: (GAPS, np.r_[True, OLD, False]),
    "masked": lambda: (np.ma.masked_invalid(GAPS), np.r_[True, OLD, True]),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_way_of_holding_data_has_the_same_c(mean_normalizer, holder):
    """Passing the normalizer makes borrow compare this history with the plain one."""
    with pm.Model() as model:
        y, mask = HOLDERS[holder]()
        model.add_coord("patient", [f"p{row}" for row in range(len(mask))])
        pm.Normal("y", pm.Normal("mu"), 1, observed=y, dims="patient")
    result = npp.borrow(model, npp.rows("y", mask), normalizer=mean_normalizer)
    expected = (
        PRIOR + stats.norm.logpdf(Y, 0.4) @ np.where(OLD, 0.3, 1) - mean_normalizer.log_c(0.3)
    )
    assert logp(result, mu=0.4, a0=0.3) == pytest.approx(expected)
    first = 1 if len(mask) == 7 else 2
    assert result.coords["patient_current"] == tuple(f"p{first + row}" for row in (0, 3, 4))


def test_missing_outcomes_of_any_distribution_are_left_out(mean_normalizer):
    y = np.r_[Y[OLD], np.nan]
    with pm.Model() as censored:
        pm.Censored("y", pm.Normal.dist(pm.Normal("mu"), 1), lower=None, upper=9, observed=y)
    with pm.Model() as written:
        mu, a0 = pm.Normal("mu"), npp.NormalizedPowerPrior("a0", mean_normalizer)
        npp.power_likelihood(
            "y", pm.Normal.dist(mu, 1), observed=pd.Series(y, dtype="Float64"), a0=a0
        )
    result = npp.borrow(censored, "y", normalizer=mean_normalizer)
    assert names(result.free_RVs) == ["mu", "a0"]
    assert logp(result, mu=0.4, a0=0.3) == pytest.approx(logp(written, mu=0.4, a0=0.3))


@settings(max_examples=6)
@given(st.lists(st.integers(0, 3), min_size=7, max_size=7).filter(any))
def test_a_weight_repeats_its_row(weights):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=Y)
    with pm.Model() as written:
        npp.power_likelihood(
            "y", pm.Normal.dist(pm.Normal("mu"), 1), observed=Y, a0=0.5, weights=weights
        )
    weighted = npp.borrow(model, npp.rows("y", np.ones(7, bool), weights=weights), a0=0.5)
    expected = PRIOR + 0.5 * stats.norm.logpdf(np.repeat(Y, weights), 0.4).sum()
    assert [logp(weighted, mu=0.4), logp(written, mu=0.4)] == pytest.approx([expected] * 2)


def test_rows_by_study_matches_separate_variables(vaccine, joint_normalizer):
    y, n = np.transpose([*cases.VACCINE.values(), (426, 592)])
    with pm.Model() as model:
        pm.Binomial("y", n, pm.Beta("p", 1, 1), observed=y)
    sources = npp.rows_by("y", pd.Series([*"abcd", "now"], index=[5, 4, 3, 2, 1]), current="now")
    stacked = npp.borrow(model, sources, normalizer=joint_normalizer)
    with pm.Model() as written:
        p, a0 = pm.Beta("p", 1, 1), npp.NormalizedPowerPrior("a0", joint_normalizer)
        npp.power_likelihood("old", pm.Binomial.dist(n[:4], p), observed=y[:4], a0=a0[[0, 1, 2, 3]])
        pm.Binomial("new", 592, p, observed=426)
    a0 = np.array([0.5, 0, 1, 0.1])
    expected = stats.binom.logpmf(y, n, 0.7) @ np.r_[a0, 1] - joint_normalizer.log_c(a0)
    assert [logp(stacked, p=0.7, a0=a0), logp(written, p=0.7, a0=a0)] == pytest.approx(
        [expected] * 2
    )
    fixed = npp.borrow(model, sources, a0=dict(zip("dcba", a0[::-1], strict=True)))
    assert logp(fixed, p=0.7) == pytest.approx(stats.binom.logpmf(y, n, 0.7) @ np.r_[a0, 1])


def test_a_parameter_of_the_current_rows_stays_out_of_c(mean_normalizer):
    with pm.Model() as model:
        shift = pm.Flat("shift")
        pm.Normal(
            "y",
            pm.Normal("mu") + shift * ~OLD,
            pm.math.where(OLD, 1, pm.HalfNormal("sd")),
            observed=Y,
        )
    result = npp.borrow(model, npp.rows("y", OLD), normalizer=mean_normalizer)
    assert names(result.free_RVs) == ["shift", "mu", "sd", "a0"]


def test_several_variables_with_a_parameter_of_their_own():
    with pm.Model() as model:
        first = pm.Normal("first", pm.Normal("mu"), 1, observed=Y)
        pm.Normal("second", first + pm.Normal("only_old"), 1, observed=X)
        pm.Deterministic("total", first.sum())
    normalizer = npp.fit_normalizer(model, ["first", "second"], **QUIET)
    exact = sum(cases.normal_log_c(y, np.full(7, 0.4), 1, 1) for y in (Y, X - Y))
    assert normalizer.log_c(0.4) == pytest.approx(exact, abs=0.02)
    assert draw(npp.borrow(model, ["first", "second"], a0=1)["total"], 1) == pytest.approx(Y.sum())


@pytest.mark.parametrize("a0", ["number", "data", "random"])
def test_at_zero_the_history_is_ignored_even_where_it_is_impossible(mean_normalizer, a0):
    with pm.Model() as model:
        mu = pm.Normal("mu")
        if a0 == "random":
            with pytest.warns(npp.AccuracyWarning):
                unchecked = npp.fit_mixture(np.linspace(0, 1, 200))
                discount = npp.NormalizedPowerPrior("a0", unchecked)
        else:
            discount = 0 if a0 == "number" else pm.Data("a0", 0.0)
        npp.power_likelihood("y", pm.Poisson.dist(pm.math.exp(2000 * mu)), observed=3, a0=discount)
    point = {"mu": 0.4, "a0": 0.0} if a0 == "random" else {"mu": 0.4}
    assert logp(model, **point) == pytest.approx(PRIOR)
    assert logp_function(model, gradient=True)(**point)[0] == pytest.approx(-0.4)


def test_censored_weibull_history_is_finite_far_out_in_a_wide_prior():
    with pm.Model() as model:
        weibull = pm.Weibull.dist(
            pm.math.exp(pm.Normal("log_shape")), pm.math.exp(pm.Normal("eta", 0, 10))
        )
        pm.Censored("y", weibull, lower=None, upper=1.0, observed=Y.clip(max=1))
    result, point = npp.borrow(model, "y", a0=1e-6), {"log_shape": 0.4, "eta": -8.0}
    truth = stats.weibull_min(np.exp(0.4), scale=np.exp(-8))
    history = np.where(Y < 1, truth.logpdf(Y), truth.logsf(1)).sum()
    assert logp(result, **point) == pytest.approx(
        PRIOR + stats.norm.logpdf(-8, 0, 10) + 1e-6 * history
    )
    assert np.isfinite(logp_function(result, gradient=True)(**point)).all()


@pytest.mark.parametrize("a0", [None, 0.5])
def test_impossible_rows_are_named(a0):
    with pm.Model() as model:
        pm.Weibull("y", pm.HalfNormal("shape"), 1, observed=np.where(X < 0, 0, Y))
    with pytest.raises(ValueError, match="'y' in rows 1, 5 "):
        npp.borrow(model, npp.rows("y", X != 0), a0=a0, **QUIET)


def test_initval_nested_models_and_two_power_priors(normalizer, mean_normalizer):
    with pm.Model("outer") as model:
        with pm.Model("arm") as arm:
            pm.Binomial("pilot", 100, pm.Beta("p", 1, 1, initval=0.3), observed=20)
        pm.Normal("y", pm.Normal("mu"), 1, observed=Y[OLD])
    first = npp.borrow(arm, "pilot", normalizer=normalizer)
    both = npp.borrow(first, "outer::y", normalizer=mean_normalizer, name="b0")
    assert both.initial_point()["outer::arm::p_logodds__"] == pytest.approx(special.logit(0.3))
    assert model.rvs_to_initial_values[arm["p"]] == 0.3
    both.set_initval(both["outer::arm::p"], None)
    expected = 0.2 * stats.binom.logpmf(20, 100, 0.1) - normalizer.log_c(0.2) + PRIOR
    expected += 0.7 * stats.norm.logpdf(Y[OLD], 0.4).sum() - mean_normalizer.log_c(0.7)
    assert logp(both, **{"outer::arm::p": 0.1, "outer::mu": 0.4}, a0=0.2, b0=0.7) == pytest.approx(
        expected
    )
    with pytest.raises(ValueError, match="name="):
        npp.sample_prior(both)


def test_two_priors_on_one_parameter_need_a_joint_c(borrowing):
    with pytest.raises(ValueError, match="one joint C"):
        npp.borrow(borrowing, "trial", name="b0")


def test_do_and_observe_work_on_the_result(borrowing, normalizer):
    whole = logp(borrowing, p=0.15, a0=0.4)
    assert logp(pm.observe(borrowing, {"a0": 0.4}), p=0.15) == pytest.approx(whole)
    assert logp(pm.do(borrowing, {"a0": 0.4}), p=0.15) == pytest.approx(
        whole + normalizer.log_c(0.4)
    )


def test_a_potential_is_never_guessed_at(normalizer):
    with cases.binomial().model as model:
        pm.Potential("extra", -model["p"])
    with pytest.raises(ValueError, match="'extra' could be prior, history or current"):
        npp.borrow(model, "pilot")
    with pytest.raises(ValueError, match="prior of 'p' has changed"):
        npp.borrow(model, "pilot", normalizer=normalizer, potentials={"extra": "prior"})
    result = npp.borrow(model, "pilot", normalizer=normalizer, potentials={"extra": "current"})
    assert names(result.potentials) == ["extra", "pilot"]


def test_discrete_latent_variables_get_a_route():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("z", 0.5), 1, observed=Y)
    with pytest.raises(ValueError, match=r"'z'.*pm.Mixture"):
        npp.borrow(model, "y")
    expected = np.log(0.5) + 0.5 * stats.norm.logpdf(Y, 1).sum()
    assert logp(npp.borrow(model, "y", a0=0.5), z=1) == pytest.approx(expected)


def test_a_bambi_model_matches_the_same_model_written_out():
    bambi = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": Y, "x": X + 3 * OLD})
    priors = {name: bambi.Prior("Normal", mu=0, sigma=2) for name in ("Intercept", "x")}
    formula = bambi.Model("y ~ x", data, priors={**priors, "sigma": 1}, center_predictors=False)
    formula.build()
    with pm.Model() as written:
        mean = pm.Normal("Intercept", 0, 2) + pm.Normal("x", 0, 2) * data["x"].to_numpy()
        pm.Normal("y", mean, 1, observed=Y)
    normalizer = npp.fit_normalizer(formula.backend.model, npp.rows("y", OLD), **QUIET)
    first, second = (
        npp.borrow(m, npp.rows("y", OLD), normalizer=normalizer)
        for m in (formula.backend.model, written)
    )
    point = {"Intercept": 0.2, "x": 0.3, "a0": 0.5}
    assert logp(first, **point) == pytest.approx(logp(second, **point))


def test_graphviz_shows_a0_feeding_the_history(borrowing):
    pytest.importorskip("graphviz")
    assert "a0 -> pilot" in pm.model_to_graphviz(borrowing).source


@pytest.mark.parametrize(
    "historical, options, error, message",
    [
        ("pilto", {}, ValueError, "'pilto' is not in the model.*'pilot', 'trial'"),
        ("p", {}, ValueError, "'p' is not observed"),
        (["pilot", "pilot"], {}, ValueError, "twice"),
        ({}, {}, ValueError, "empty"),
        (3, {}, TypeError, "variable's name"),
        ("pilot", {"a0": 1.5}, ValueError, r"\[0, 1\]"),
        ("pilot", {"a0": np.nan}, ValueError, r"\[0, 1\]"),
        ("pilot", {"a0": "half"}, TypeError, "number"),
        ("pilot", {"a0": 0.5, "a0_min": 0.1}, ValueError, "no use for 'a0_min'"),
        ("pilot", {"name": "p"}, ValueError, "taken"),
        ("pilot", {"a0_min": 1}, ValueError, "a0_min"),
        ("pilot", {"method": "grid"}, ValueError, "method"),
        ("pilot", {"scale": "log"}, TypeError, "no option 'scale'"),
        ("pilot", {"ordered": True}, ValueError, "several sources"),
        ("pilot", {"tolerance": -1}, ValueError, "tolerance"),
        ({"a": "pilot"}, {"a0": {"b": 0.5}}, ValueError, "each source"),
        ({"a": "pilot"}, {"method": "unpp"}, ValueError, "one source"),
        (npp.rows("pilot", [True, False]), {}, ValueError, "mask for 'pilot' has 2 rows"),
    ],
)
def test_bad_input(binomial, historical, options, error, message):
    with pytest.raises(error, match=message):
        npp.borrow(binomial.model, historical, **options)


@pytest.mark.parametrize(
    "mask, weights, message",
    [
        ([0, 1], None, "True or False"),
        ([True, None], None, "True or False"),
        ([False, False], None, "no row"),
        ([True, True], [1, -1], "see rows 1"),
        ([True, True], [1, 1, 1], "shape"),
    ],
)
def test_bad_rows(mask, weights, message):
    with pytest.raises(ValueError, match=message):
        npp.rows("y", mask, weights=weights)


def test_too_many_sources_are_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=np.arange(33))
    with pytest.raises(ValueError, match="at most 32 sources"):
        npp.borrow(model, npp.rows_by("y", np.arange(33), current=[]))
