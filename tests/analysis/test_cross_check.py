"""The cross-check is quiet on right results, and catches faults that are planted."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_npp as npp
from pymc_npp.design.data.simulation import Simulator
from pymc_npp.discounts import by_conflict, empirical_bayes, robust
from pymc_npp.normalizer.curves.forms import ExponentialMixture
from tests import cases, trial_cases
from tests.tools import QUIET

RULE = {"quantity": "p", "claim": "< 0.17", "threshold": 0.9}


def failures(model):
    with pytest.warns(npp.AccuracyWarning, match="Plain PyMC contradicts"):
        found = npp.cross_check(model, **QUIET)
    assert not found.passed
    return found.table.query("verdict == 'fail'")


def test_a_right_report_passes_and_shows_it(borrowing, tmp_path):
    report = npp.report(borrowing, "p", claim="< 0.15", cross_check=True, **QUIET)
    table = report.cross_check.table
    assert report.cross_check.passed and "P(p < 0.15)" in table.index
    assert table.loc["posterior mean of a0", "by_pymc"] == pytest.approx(0.3928, abs=0.03)
    assert table.loc["slope of log C at a0 = 1", "detectable"] < 0.1
    report.save(tmp_path / "page.html")
    assert "Plain PyMC confirms all" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_a_tilt_is_caught_in_a_regression():
    case = trial_cases.logistic(count=10)
    fit = npp.fit_normalizer(case.model, "old", **QUIET)
    tilted = replace(fit, curve=replace(fit.curve, rates=fit.curve.rates + 0.3))
    failed = failures(npp.borrow(case.model, "old", normalizer=tilted))
    row = failed.loc["slope of log C at a0 = 1"]
    assert row["value"] - row["by_pymc"] == pytest.approx(0.3, abs=row["detectable"])


@pytest.mark.slow
def test_a_product_of_single_normalizers_is_caught():
    model = cases.stent()
    joint = npp.fit_normalizer(model, cases.STENT_SOURCES, **QUIET)
    first, second = (npp.fit_normalizer(model, n, **QUIET).curve for n in cases.STENT_SOURCES)
    rates = np.stack(np.meshgrid(first.rates, second.rates, indexing="ij"), -1).reshape(-1, 2)
    log_weights = np.add.outer(first.log_weights, second.log_weights).ravel()
    product = replace(joint, curve=ExponentialMixture(log_weights, rates, 0 * rates))
    assert len(failures(npp.borrow(model, cases.STENT_SOURCES, normalizer=product))) > 4


@pytest.mark.slow
def test_a_large_stated_error_excuses_no_wrong_c(binomial, normalizer):
    curve = replace(normalizer.curve, rates=normalizer.curve.rates + 3, error_floor=10.0)
    model = npp.borrow(binomial.model, "pilot", normalizer=replace(normalizer, curve=curve))
    assert "slope of log C at a0 = 1" in failures(model).index


@pytest.mark.slow
def test_a_history_that_is_off_by_some_rows_is_caught():
    with pm.Model() as model:
        y = np.random.default_rng(0).random(150) < 0.3
        pm.Bernoulli("y", pm.Beta("p", 1, 1), observed=y)
    right, wrong = (npp.rows("y", np.arange(150) < count) for count in (100, 98))
    fits = [npp.fit_normalizer(model, rows, **QUIET) for rows in (right, wrong)]
    swapped = replace(fits[0], curve=fits[1].curve)
    assert (
        "slope of log C at a0 = 1" in failures(npp.borrow(model, right, normalizer=swapped)).index
    )


@pytest.mark.slow
def test_divergences_are_inconclusive_and_no_pass():
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.LogNormal("spread", -3, 2), shape=8)
        pm.Normal("old", effects[0], 5, observed=0.0)
        pm.Normal("new", effects, 5, observed=np.zeros(8))
    with pytest.warns(npp.AccuracyWarning, match="inconclusive: (NUTS diverged|the chains)"):
        found = npp.cross_check(npp.borrow(model, "old", a0=0.5), **QUIET)
    assert not found.passed and set(found.table["verdict"]) == {"inconclusive"}


@pytest.mark.slow
@pytest.mark.parametrize("a0", [0.3, robust(0.8), empirical_bayes(), by_conflict(abs)])
def test_every_kind_of_discount(binomial, a0):
    found = npp.cross_check(npp.borrow(binomial.model, "pilot", a0=a0, **QUIET), **QUIET)
    assert found.passed and "posterior mean of p" in found.table.index


@pytest.mark.slow
def test_the_papers_method_loaded_from_a_file_and_workers(binomial, tmp_path):
    npp.fit_normalizer(binomial.model, "pilot", method="unpp", **QUIET).save(tmp_path / "c.json")
    loaded = npp.Normalizer.load(tmp_path / "c.json")
    model = npp.borrow(binomial.model, "pilot", normalizer=loaded)
    with ThreadPoolExecutor(2) as pool:
        shared = npp.cross_check(model, executor=pool, **QUIET)
    assert shared.passed and shared.table.equals(npp.cross_check(model, **QUIET).table)


@pytest.mark.slow
def test_many_sources(nine_studies, blended):
    model = npp.borrow(nine_studies.model, nine_studies.historical, normalizer=blended)
    found = npp.cross_check(model, **QUIET)
    assert found.passed and found.table.index.str.startswith("slope").sum() == 9 * 7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too close to the bound")
def test_a_design_passes_until_its_data_are_drawn_wrongly(binomial, monkeypatch, tmp_path):
    model = npp.borrow(binomial.model, "pilot", a0=0.5)
    options = {"scenarios": {"low": {"p": 0.12}}, "cross_check": True} | RULE | QUIET
    right = npp.operating_characteristics(model, method="exact", **options)
    assert right.cross_check.passed
    assert (
        right.cross_check.table.filter(like="probability", axis=0)["value"].sub(0.9).abs().min()
        < 0.02
    )
    right.save(tmp_path / "page.html")
    assert "Plain PyMC confirms all" in (tmp_path / "page.html").read_text()

    honest = Simulator.trial

    def one_more(*arguments):
        trial = honest(*arguments)
        return trial._replace(versions=[[np.asarray(trial.versions[0][0] + 2)]])

    monkeypatch.setattr(Simulator, "trial", one_more)
    with pytest.warns(npp.AccuracyWarning, match="contradicts.*mean rank of trial"):
        wrong = npp.operating_characteristics(model, trials=50, **options)
    assert not wrong.cross_check.passed and wrong.problems


@pytest.mark.slow
def test_a_design_with_covariates_dropout_and_a_look():
    case = trial_cases.logistic(rows=120)

    def with_dropout(truth, rng):
        data = case.simulate(truth, rng)
        return {"x": data["x"], "new": np.ma.masked_array(data["y"], rng.random(120) < 0.2)}

    options = case.options | {"simulate": with_dropout, "futility": [0.6, None], "trials": 60}
    found = npp.operating_characteristics(
        npp.borrow(case.model, "old", **QUIET),
        {"": {"beta": case.truth["beta"] / 2}},
        looks=[npp.rows("new", np.arange(120) < 60)],
        cross_check=True,
        **options | QUIET,
    ).cross_check
    assert found.passed and found.table.index.str.endswith("mean a0").sum() == 8


@pytest.mark.slow
def test_a_sum_of_more_terms_than_python_mode_takes():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        t = pm.Normal("t")
        mean = pt.add(*(pm.math.tanh(t * x) / 40 for x in rng.uniform(0.5, 1, (40, 3))))
        pm.Normal("old", t, 1, observed=0.2)
        pm.Normal("new", mean, 1, observed=np.zeros(3))
    options = {"quantity": "t", "claim": "> 0", "trials": 20, "cross_check": True} | QUIET
    found = npp.operating_characteristics(
        npp.borrow(model, "old", a0=0.5), {"": {"t": 1}}, **options
    )
    assert found.cross_check.passed
