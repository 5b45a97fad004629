"""A normalizer is never used, in silence, with anything but what it was fitted to."""

import warnings

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET, ROOT, logp, logp_function

pytestmark = pytest.mark.extras


def test_borrow_refuses_other_history_or_priors_but_not_other_current_data(normalizer):
    for changed, message in [({"y0": 21}, "historical data"), ({"prior": 2}, "prior of 'p'")]:
        with pytest.raises(ValueError, match=message):
            npp.borrow(cases.binomial(**changed).model, "pilot", normalizer=normalizer)
    result = npp.borrow(cases.binomial(y=3, n=10).model, "pilot", normalizer=normalizer)
    expected = stats.binom.logpmf([20, 3], [100, 10], 0.2).sum() - normalizer.log_c(1)
    assert logp(result, p=0.2, a0=1.0) == pytest.approx(expected)


def test_borrow_refuses_dropped_constants_and_other_sources(normalizer, vaccine, joint_normalizer):
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Potential("pilot", 20 * pm.math.log(p) + 80 * pm.math.log(1 - p))
    with pytest.raises(ValueError, match="differs by the constant"):
        npp.borrow(model, "pilot", normalizer=normalizer)
    with pytest.raises(ValueError, match="same order"):
        npp.borrow(
            vaccine.model, dict(reversed(vaccine.historical.items())), normalizer=joint_normalizer
        )
    with pytest.raises(ValueError, match="source 'a'"):
        npp.borrow(
            vaccine.model,
            vaccine.historical | {"a": "y_b", "b": "y_a"},
            normalizer=joint_normalizer,
        )


@pytest.mark.parametrize(
    "prior, observed, discount, message",
    [
        (lambda: pm.Beta("p", 1, 1), 25, lambda a0: a0, "historical data"),
        (lambda: pm.Beta("p", 1, 2), 20, lambda a0: a0, "prior of 'p'"),
        (lambda: pm.Beta("p", 1, 1) * pm.Beta("q", 1, 1), 20, lambda a0: a0, "parameters"),
        (lambda: pm.Beta("p", 1, 1), 20, lambda a0: a0 / 2, "'a0' itself"),
        (lambda: pm.Beta("p", 1, 1), 20, lambda a0: pm.Beta("b0", 1, 1), "needs its C"),
        (lambda: pm.Beta("p", 1, 1), 20, lambda a0: 1.1, r"\[0, 1\]"),
    ],
)
def test_power_likelihood_refuses_and_adds_nothing(normalizer, prior, observed, discount, message):
    with pm.Model() as model:
        dist, a0 = pm.Binomial.dist(100, prior()), npp.NormalizedPowerPrior("a0", normalizer)
        with pytest.raises(ValueError, match=message):
            npp.power_likelihood("pilot", dist, observed=observed, a0=discount(a0))
    assert not model.potentials


def test_the_same_prior_under_another_name_is_accepted_once(normalizer):
    with pm.Model() as model:
        dist, a0 = (
            pm.Binomial.dist(100, pm.Uniform("rate")),
            npp.NormalizedPowerPrior("a0", normalizer),
        )
        npp.power_likelihood("old", dist, observed=20, a0=a0)
        with pytest.raises(ValueError, match="historical data"):
            npp.power_likelihood("again", dist, observed=20, a0=a0)
    assert np.isfinite(logp(model, rate=0.2, a0=0.5))


def test_a_source_left_out_stops_the_model(joint_normalizer):
    with pm.Model() as model:
        p, a0 = pm.Beta("p", 1, 1), npp.NormalizedPowerPrior("a0", joint_normalizer)
        for index, (label, (y, n)) in enumerate(cases.VACCINE.items()):
            if index == 3:
                with pytest.raises(ValueError, match="4 historical terms"):
                    model.logp()
            npp.power_likelihood(label, pm.Binomial.dist(n, p), observed=y, a0=a0[index])
    assert np.isfinite(logp(model, p=0.7, a0=np.full(4, 0.5)))


@pytest.mark.parametrize("route", ["borrow", "written", "cloned"])
def test_set_data_moves_current_data_only(normalizer, route):
    with pm.Model() as model:
        p = pm.Beta("p", pm.Data("alpha", 1.0), 1)
        counts, sizes = pm.Data("counts", [20, 20]), pm.Data("sizes", [100, 200])
        if route == "written":
            a0 = npp.NormalizedPowerPrior("a0", normalizer)
            npp.power_likelihood("old", pm.Binomial.dist(sizes[0], p), observed=counts[0], a0=a0)
            pm.Binomial("y", sizes[1], p, observed=counts[1])
        else:
            pm.Binomial("y", sizes, p, observed=counts)
    result = (
        model
        if route == "written"
        else npp.borrow(model, npp.rows("y", [True, False]), normalizer=normalizer)
    )
    result = pm.model.fgraph.clone_model(result) if route == "cloned" else result

    before = logp(result, p=0.2, a0=0.5)
    for change in (
        {"counts": [21, 20]},
        {"sizes": [99, 200]},
        {"alpha": np.array(2.0)},
        {"counts": [20, 20, 5]},
    ):
        with pytest.raises(ValueError, match=rf"{next(iter(change))}.*C\(a0\) would be wrong"):
            pm.set_data(change, model=result)
    assert logp(result, p=0.2, a0=0.5) == before
    pm.set_data({"counts": [20, 35]}, model=result)
    moved = np.diff(stats.binom.logpmf([20, 35], 200, 0.2))[0]
    assert logp(result, p=0.2, a0=0.5) == pytest.approx(before + moved)
    if route != "written":
        pm.set_data({"counts": [1, 1]}, model=model)
        assert logp_function(result)(p=0.2, a0=0.5) == pytest.approx(before + moved)


def with_data_in_the_past(route, normalizer):
    with pm.Model() as model:
        p, counts = pm.Beta("p", pm.Data("alpha", 1.0), 1), pm.Data("counts", [20, 20])
        pm.Binomial("trial", 200, p, observed=counts[1])
        if route == "written":
            a0 = npp.NormalizedPowerPrior("a0", normalizer)
            npp.power_likelihood("pilot", pm.Binomial.dist(100, p), observed=counts[0], a0=a0)
            return model
        pm.Binomial("pilot", 100, p, observed=counts[0])
    return npp.borrow(model, "pilot", normalizer=normalizer)


@pytest.mark.parametrize("route", ["borrowed", "written"])
def test_do_cannot_put_another_history_or_prior_under_a_fitted_c(normalizer, route):
    result = with_data_in_the_past(route, normalizer)
    point = {"p": 0.2, "a0": 0.5}
    for name, value in [("alpha", 5.0), ("counts", [21, 20]), ("alpha", result["alpha"] * 2)]:
        with warnings.catch_warnings(action="ignore"):  # PyMC renames the last
            changed = pm.do(result, {name: value})
        with pytest.warns(UserWarning), pytest.raises(ValueError, match=f"'{name}' was replaced"):
            logp(changed, **point)
    before = logp(result, **point)
    assert logp(pm.do(result, {"alpha": 1.0}), **point) == before
    moved = np.diff(stats.binom.logpmf([20, 35], 200, 0.2))[0]
    assert logp(pm.do(result, {"counts": [20, 35]}), **point) == pytest.approx(before + moved)
    # Some samplers first turn all data into constants.
    pm.set_data({"counts": [20, 35]}, model=result)
    assert logp(freeze_dims_and_data(result), **point) == pytest.approx(before + moved)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_samplers_stop_after_do_on_the_past(normalizer, sampler):
    changed = pm.do(with_data_in_the_past("borrowed", normalizer), {"alpha": 5.0})
    # nutpie gives no reason for an error in the density, so a warning does.
    said = pytest.warns(UserWarning, match="'alpha' was replaced")
    with said, pytest.raises((ValueError, RuntimeError)):
        pm.sample(10, tune=10, chains=1, model=changed, nuts_sampler=sampler, **QUIET)


def test_censoring_times_are_guarded_too():
    y = np.array([0.5, 2.0, 1.2])
    with pm.Model() as model:
        exponential = pm.Exponential.dist(pm.Gamma("rate", 2, 1))
        pm.Censored(
            "old", exponential, lower=None, upper=pm.Data("end", np.full(3, 2.0)), observed=y
        )
    with pytest.raises(ValueError, match="'end'"):
        pm.set_data({"end": np.full(3, 3.0)}, model=npp.borrow(model, "old", **QUIET))
    fixed = npp.borrow(model, "old", a0=0.5)
    before = logp(fixed, rate=0.3)
    pm.set_data({"end": np.full(3, 3.0)}, model=fixed)
    assert logp(fixed, rate=0.3) == pytest.approx(before + 0.5 * np.log(0.3))


@pytest.mark.parametrize("a0", [0.5, None])
@pytest.mark.parametrize("dims", [None, "row"])
def test_appending_rows_to_a_stacked_variable_is_refused(normalizer, a0, dims):
    with pm.Model() as model:
        counts, sizes = pm.Data("counts", [20, 20], dims=dims), pm.Data("n", [100, 200], dims=dims)
        pm.Binomial("y", sizes, pm.Beta("p", 1, 1), observed=counts, dims=dims)
    options = {"a0": a0} if a0 else {"normalizer": normalizer}
    result = npp.borrow(model, npp.rows("y", [True, False]), **options)
    point = {"p": 0.2} if a0 else {"p": 0.2, "a0": 0.5}
    before = logp(result, **point)
    with pytest.raises(ValueError, match="borrow again"):
        pm.set_data({"counts": [20, 20, 5], "n": [100, 200, 50]}, model=result)
    assert logp(result, **point) == before
    assert all(length.eval() == 2 for length in map(result.dim_lengths.get, [dims] * bool(dims)))


@pytest.mark.parametrize("saved", [False, True])
def test_the_bounds_of_a_prior_are_part_of_it(saved, tmp_path):
    fitted = npp.Normalizer.load(ROOT / "tests" / "fixtures" / "normalizer_v1_interval.json")
    if not saved:
        npp.fit_normalizer(cases.bounded(-3, 3), "old", **QUIET).save(tmp_path / "c.json")
        fitted = npp.Normalizer.load(tmp_path / "c.json")
    npp.borrow(cases.bounded(-3, 3), "old", normalizer=fitted)
    for bounds in ((0, 3), (-3, 1)):
        with pytest.raises(ValueError, match="bounds of"):
            npp.borrow(cases.bounded(*bounds), "old", normalizer=fitted)


@pytest.mark.slow
def test_a_bounded_prior_gets_its_own_posterior_of_a0():
    report = npp.report(npp.borrow(cases.bounded(0, 3), "old", **QUIET), "t", **QUIET)
    assert report.a0["mean"].item() == pytest.approx(0.452, abs=0.006)


def test_an_analysis_notices_historical_data_that_pm_do_replaced():
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 3)
        pm.Normal("old", mean + pm.Data("bias", 0.0), 0.2, observed=1.0)
        pm.Normal("new", mean + pm.Data("shift", 0.0), 0.2, observed=1.2)
    borrowing = npp.borrow(model, "old", **QUIET)
    with pytest.raises(ValueError, match="'bias' was replaced"):
        npp.sample_posterior(pm.do(borrowing, {"bias": 0.5}), **QUIET)
    # The current data may change. Here the two studies then agree on 1.
    draws = npp.sample_posterior(pm.do(borrowing, {"shift": 0.2}), **QUIET).posterior
    assert draws["mean"].mean() == pytest.approx(1, abs=0.02)
