"""Which data reach which term: each case is right, or is refused by name."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_npp as npp
from tests.tools import QUIET, SEED


def rate(model, truth, trials=600, **options):
    options = {"threshold": 0.975, "trials": trials, **QUIET} | options
    return npp.operating_characteristics(model, {"": truth}, **options).table["success"].item()


def near(expected, trials=600):
    return pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / trials) + 0.002)


def power(z):
    return stats.norm.sf(stats.norm.ppf(0.975) - z)


def stacked(mean, a0=1, prior_sd=lambda x: 10):
    rng = np.random.default_rng(0)
    covariate = rng.normal(size=200)
    with pm.Model() as model:
        x = pm.Data("x", covariate)
        a, b = pm.Normal("a", 0, 10), pm.Normal("b", 0, prior_sd(x))
        pm.Normal("y", a + b * mean(x), 1, observed=2 * covariate + rng.normal(size=200))
    return npp.borrow(model, npp.rows("y", np.arange(200) < 100), a0=a0, **QUIET), covariate


@pytest.mark.slow
@pytest.mark.parametrize("a0", [1, None])
@pytest.mark.parametrize(
    "written",
    [
        {"mean": lambda x: x - x.mean()},
        {"mean": lambda x: x / x.max()},
        {"mean": lambda x: x, "prior_sd": lambda x: 100 / pm.math.sqrt(x @ x)},
    ],
)
def test_a_history_or_a_prior_that_reads_new_covariates_is_refused(written, a0):
    model, x = stacked(a0=a0, **written)

    def simulate(truth, rng):
        return {"x": np.r_[x[:100], rng.normal(1, 1, 100)]}

    with pytest.raises(ValueError, match="changes entries of 'x'"):
        rate(model, {"a": 1, "b": 2}, quantity="a", claim="< 1", simulate=simulate)


@pytest.mark.parametrize("keeps", [True, False])
def test_historical_rows_keep_their_covariates(keeps):
    model, x = stacked(lambda x: x - x[:100].mean() if keeps else x)

    def simulate(truth, rng):
        return {"x": np.r_[x[:100] if keeps else rng.normal(size=100), rng.normal(1, 1, 100)]}

    options = {"quantity": "b", "claim": "> 0", "simulate": simulate, "trials": 20, **QUIET}
    table = npp.operating_characteristics(model, {"": {"a": 0, "b": 2}}, **options).table
    assert abs(table["bias"].item()) < 0.1


def chained(through, seen=None):
    """`late` depends on `early`: on the variable, or on the pm.Data that holds it."""
    values = np.zeros(50) if seen is None else seen
    with pm.Model() as model:
        b, m = pm.Normal("b", 0, 10), pm.Normal("m", 0, 10)
        pm.Normal("old", m, 1, observed=0.0)
        data = pm.Data("data", np.column_stack([values, values]) if through == "table" else values)
        column = data[:, 0] if through == "table" else data
        early = pm.Normal("early", m, 1, observed=column)
        late = data[:, 1] if through == "table" else np.zeros(50)
        pm.Normal("late", b * (early if through == "variable" else column), 1, observed=late)
    return npp.borrow(model, "old", a0=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["variable", "data", "table"])
def test_an_outcome_that_is_a_covariate_too(through):
    expected = power(0.5 * np.sqrt(stats.chi2.ppf((np.arange(99) + 0.5) / 99, 50))).mean()
    assert rate(chained(through), {"b": 0.5, "m": 0}, quantity="b", claim="> 0") == near(expected)


def test_a_look_cannot_use_outcomes_that_have_not_arrived():
    with pytest.raises(ValueError, match="rows of 'early' which have not arrived"):
        rate(chained("data"), {"b": 0.5, "m": 0}, quantity="b", claim="> 0", looks=["late"])


def two_arms(covariate=False):
    with pm.Model() as model:
        control, difference = pm.Normal("control", 0, 100), pm.Normal("difference", 0, 100)
        zeros = pm.Data("zeros", np.zeros(50))
        pm.Normal("old", control, 1, observed=zeros)
        pm.Normal("controls", control, 1, observed=zeros)
        pm.Normal("treated", control + difference, 1, observed=zeros)
        if covariate:
            pm.Normal("later", zeros * difference, 1, observed=np.zeros(50))
    return npp.borrow(model, "old", a0=0.5)


def test_one_placeholder_for_two_arms():
    truth, rule = {"control": 0, "difference": 0.5}, {"quantity": "difference", "claim": "> 0"}
    bound = stats.norm.ppf(0.975) * np.sqrt(1 / 50 + 1 / 75)
    expected = stats.norm.sf(bound, 0.5, np.sqrt(1 / 50 + 50 / 75**2))
    assert rate(two_arms(), truth, **rule) == near(expected)
    with pytest.raises(ValueError, match="'zeros' holds the outcomes of 'controls', 'treated'"):
        rate(two_arms(covariate=True), truth, **rule)
    with pytest.raises(ValueError, match="'zeros' holds the outcomes of 'controls', 'treated'"):
        rate(two_arms(), truth, simulate=lambda truth, rng: {"zeros": np.ones(50)}, **rule)


def test_outcomes_that_read_themselves_must_be_supplied():
    with pm.Model() as model:
        b, y = pm.Normal("b"), pm.Data("y", np.zeros(41))
        pm.Normal("old", b, 1, observed=0.0)
        pm.Normal("series", b * y[:-1], 1, observed=y[1:])
    model, rule = npp.borrow(model, "old", a0=0), {"quantity": "b", "claim": "> 0", "trials": 50}
    with pytest.raises(ValueError, match="'series' reads its own outcomes"):
        rate(model, {"b": 0.9}, **rule)
    walk = {"simulate": lambda truth, rng: {"y": np.cumsum(rng.normal(size=41))}}
    assert rate(model, {"b": 0.9}, **walk, **rule) > 0.9


def test_a_change_from_baseline_is_drawn_when_only_the_baseline_is_supplied():
    with pm.Model() as model:
        b, y, baseline = (
            pm.Normal("b", 0, 10),
            pm.Data("y", np.zeros(30)),
            pm.Data("x", np.ones(30)),
        )
        pm.Normal("old", b, 1, observed=0.0)
        pm.Normal("change", b * baseline, 1, observed=y - baseline)
    options = {"quantity": "b", "claim": "> 0", "simulate": lambda *_: {"x": np.full(30, 2.0)}}
    assert rate(npp.borrow(model, "old", a0=0), {"b": 0.2}, **options) == near(power(0.4 * 30**0.5))


@pytest.mark.slow
@pytest.mark.parametrize("through", ["variable", "data"])
def test_predictions_are_drawn_from_the_values_seen(through):
    with pm.Model() as model:
        d, m = pm.Normal("d", 0, 0.3), pm.Normal("m", 0, 10)
        pm.Normal("old", m, 1, observed=0.0)
        data = pm.Data("data", np.random.default_rng(0).normal(0, 3, 40))
        early = pm.Normal("early", m, 3, observed=data)
        pm.Normal("late", d + (early if through == "variable" else data), 1, observed=np.zeros(40))
    model, rule = (
        npp.borrow(model, "old", a0=0),
        {"quantity": "d", "claim": "> 0", "threshold": 0.9},
    )
    found = npp.predictive_probability(model, "early", trials=1000, **rule, **QUIET)
    bound = stats.norm.ppf(0.9) * np.sqrt(40 + 1 / 0.09) / 40
    assert found.estimate == near(stats.norm.sf(bound, 0, np.sqrt(0.09 + 1 / 40)), 1000)
    with pytest.raises(ValueError, match="rows of 'early' which have not arrived"):
        npp.predictive_probability(model, "late", **rule, **QUIET)


def test_rows_seen_keep_their_covariates():
    rng, seen = np.random.default_rng(0), np.arange(100) < 70
    x = rng.normal(size=100) * seen
    y = (0.4 * x + rng.normal(size=100)) * seen
    with pm.Model() as model:
        b = pm.Normal("b", 0, 10)
        pm.Normal("old", b, 1, observed=0.0)
        pm.Normal("y", b * pm.Data("x", x), 1, observed=y)
    model, rule = npp.borrow(model, "old", a0=0), {"quantity": "b", "claim": "> 0", **QUIET}
    found = npp.predictive_probability(
        model,
        npp.rows("y", seen),
        threshold=0.9999,
        trials=600,
        simulate=lambda truth, rng: {"x": rng.normal(size=100)},
        **rule,
    )
    slopes, more = rng.normal(x @ y / (x @ x), (x @ x) ** -0.5, 10**5), rng.chisquare(30, 10**5)
    z = (x @ y + rng.normal(slopes * more, more**0.5)) / np.sqrt(x @ x + more)
    assert found.estimate == near(np.mean(z > stats.norm.ppf(0.9999)))

    def anew(truth, rng):
        return {"x": rng.normal(size=100), "y": rng.normal(size=100)}

    with pytest.raises(ValueError, match="draws 'x' afresh for rows that were seen"):
        npp.predictive_probability(model, npp.rows("y", seen), simulate=anew, **rule)


def test_an_interrupted_prediction_gives_advice_that_can_be_followed():
    calls = []

    def success(draws):
        calls.append(1)
        if len(calls) > 100:
            raise KeyboardInterrupt
        return True

    with pytest.raises(KeyboardInterrupt) as stopped:
        npp.predictive_probability(chained("data"), "early", success=success, trials=200, **QUIET)
    assert stopped.value.__notes__ == [
        "Nothing is kept. To end sooner, pass fewer trials or an executor."
    ]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_distribution_that_is_used_twice_is_drawn_once(method):
    with pm.Model() as model:
        control, test = pm.Beta("control", 1, 1), pm.Beta("test", 1, 1)
        pm.Deterministic("difference", test - control)
        pm.Binomial("old", 10, control, observed=3)
        pm.Binomial("y", 12, pm.math.stack([control, test]), observed=[0, 0])
    shared = pm.Beta.dist(15, 35)
    options = {"quantity": "difference", "claim": "> 0", "trials": 50, "method": method, **QUIET}
    model = npp.borrow(model, "old", a0=0)
    result = npp.operating_characteristics(
        model, {"": {"control": shared, "test": shared + 0.1}}, **options
    )
    assert result.trials["truth"].to_numpy() == pytest.approx(0.1)
    with pytest.raises(ValueError, match="written from the model's 'control'"):
        npp.operating_characteristics(
            model, {"": {"control": 0.3, "test": model["control"] + 0.1}}, **options
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_deterministic_may_stand_for_its_parent_but_not_contradict_it(method):
    with pm.Model() as model:
        p = pm.Deterministic("p", pm.math.sigmoid(pm.Normal("t", 0, 2)))
        pm.Binomial("old", 20, p, observed=5)
        pm.Binomial("y", 60, p, observed=0)
    model = npp.borrow(model, "old", a0=0.5)
    rule = {"quantity": "p", "claim": "< 0.3", "method": method}
    t = special.logit(0.2)
    rates = [rate(model, truth, **rule) for truth in ({"t": t}, {"p": 0.2}, {"p": 0.2, "t": t})]
    assert rates == pytest.approx([rates[0]] * 3, abs=1e-9) and 0.2 < rates[0] < 0.6
    with pytest.raises(ValueError, match="gives 'p' a value other than the one that follows"):
        rate(model, {"p": 0.2, "t": 0}, **rule)


@pytest.fixture(scope="module")
def one_mean():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 100)
        pm.Normal("old", mu, 1, observed=0.0)
        pm.Normal("y", mu + 0 * pm.Data("x", np.zeros(50)), 1, observed=np.zeros(50))
    return npp.borrow(model, "old", a0=0)


@pytest.mark.parametrize(
    "held",
    [
        np.ma.masked_array,
        lambda y, gone: np.where(gone, np.nan, y),
        lambda y, gone: pd.Series(y, dtype="Float64").mask(gone),
    ],
)
def test_a_mask_marks_dropout(one_mean, held):
    def simulate(truth, rng):
        return {"y": held(rng.normal(truth["mu"], 1, 50), np.arange(50) >= 25)}

    options = {"quantity": "mu", "claim": "> 0"}
    assert rate(one_mean, {"mu": 0.4}, simulate=simulate, **options) == near(power(2))
    with pytest.raises(ValueError, match=r"'x' that simulate returned has masked or NaN"):
        rate(one_mean, {"mu": 0.4}, simulate=lambda *a: {"x": simulate(*a)["y"]}, **options)


@pytest.fixture(scope="module")
def labelled():
    with pm.Model(coords={"arm": ["control", "test"], "visit": [2, 0, 1]}) as model:
        mu = pm.Normal("mu", 0, 100, dims=("arm", "visit"))
        pm.Deterministic("gain", mu[1, 0] - mu[0, 0])
        pm.Normal("old", mu[0, 0], 1, observed=0.0)
        pm.Normal("y", mu, 0.001, observed=np.zeros((2, 3)), dims=("arm", "visit"))
    return npp.borrow(model, "old", a0=0)


TABLE = pd.DataFrame([[4, 5, 0.7], [1, 2, 0]], index=["test", "control"], columns=[0, 1, 2])
ARRAY = xr.DataArray(TABLE, dims=("arm", "visit"))
FORMS = {
    "DataFrame": TABLE,
    "transposed": TABLE.T,
    "MultiIndex": TABLE.stack(),
    "dict": TABLE.T.to_dict(),
    "list of Series": [TABLE.loc["control"], TABLE.loc["test"]],
    "DataArray": ARRAY,
    "DataArray, transposed": ARRAY.T,
    "DataArray, other dims": xr.DataArray(TABLE),
}


@pytest.mark.parametrize("form", FORMS)
def test_labels_align_true_values_and_data(labelled, form):
    value, rule = FORMS[form], {"quantity": "gain", "claim": "> 0", "trials": 1, **QUIET}
    options = {"simulate": lambda truth, rng: {"y": value}}
    trials = npp.operating_characteristics(labelled, {"": {"mu": value}}, **options, **rule).trials
    assert trials[["truth", "estimate"]].to_numpy() == pytest.approx(0.7, abs=0.001)


def test_labelled_draws(labelled):
    draws = ARRAY.expand_dims(chain=[0, 1], draw=[0, 1, 2]).to_dataset(name="mu")
    flat = az.extract(draws, keep_dataset=True)
    scenarios = {"draws": draws, "extract": flat, "alone": flat["mu"], "value": {"mu": flat["mu"]}}
    rule = {"quantity": "gain", "claim": "> 0", "trials": 2, **QUIET}
    assert npp.operating_characteristics(labelled, scenarios, **rule).trials["truth"].eq(0.7).all()
    with pytest.raises(ValueError, match="has the labels 'active', 'control', but the model has"):
        rate(labelled, {"mu": TABLE.rename({"test": "active"})}, **rule)
    with pytest.raises(ValueError, match="masked"):
        rate(labelled, {"mu": np.ma.masked_less(TABLE.to_numpy(), 1)}, **rule)


def test_a_series_by_arm():
    with pm.Model(coords={"arm": ["control", "test"]}) as model:
        mu = pm.Normal("mu", 0, 100, dims="arm")
        pm.Deterministic("gain", mu[1] - mu[0])
        pm.Normal("old", mu[0], 1, observed=0.0)
        pm.Normal("y", mu, 0.15, observed=np.zeros(2), dims="arm")
    truth = {"mu": pd.Series({"test": 0.7, "control": 0})}
    found = rate(npp.borrow(model, "old", a0=0), truth, quantity="gain", claim="> 0")
    assert found == near(power(0.7 / 0.15 / 2**0.5))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_placeholder_of_nan_is_told_to_be_zeros():
    with pm.Model() as model:
        pm.Normal("old", pm.Normal("mu"), 1, observed=0.0)
        pm.Normal("y", model["mu"], 1, observed=np.full(5, np.nan))
    with pytest.raises(ValueError, match="use zeros"):
        rate(npp.borrow(model, "old", a0=0), {"mu": 0}, quantity="mu", claim="> 0")


@pytest.mark.slow
def test_site_effects_are_drawn_as_the_error_says():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 100)
        pm.Normal("old", mu, 1, observed=0.0)
        pm.Normal("y", mu + pm.Normal("z", shape=4), 1, observed=np.zeros(4))
    model, rule = npp.borrow(model, "old", a0=0), {"quantity": "mu", "claim": "> 0"}
    with pytest.raises(ValueError, match=r"'z'.*pm.Normal.dist\(0, 1, shape=\(4,\)\)"):
        rate(model, {"mu": 1}, **rule)
    truth = {"mu": 1, "z": pm.Normal.dist(0, 1, shape=(4,))}
    assert rate(model, truth, random_seed=SEED, **rule) == near(power(2**0.5))
