"""Several claims, and the spending of a type I error, against their classical values."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.design.assembly import Design
from pymc_npp.design.calibration import calibrate
from pymc_npp.design.plan.options import Options
from pymc_npp.design.posterior.records import of_any_claim, record_type
from pymc_npp.design.spending import cumulative_errors, spend
from tests.tools import QUIET, SEED

RULE = {"quantity": "gain", "claim": "> 0"} | QUIET


def doses(size=1):
    with pm.Model(coords={"dose": ["low", "high"]}) as model:
        control, gain = pm.Flat("control"), pm.Flat("gain", dims="dose")
        pm.Normal("y", control + np.eye(3)[:, 1:] @ gain, size**-0.5, observed=np.zeros(3))
    return model


def truth(*gains):
    return {"control": 0, "gain": gains}


def test_each_claim_has_its_row_and_only_a_false_one_is_an_error(tmp_path):
    scenarios = {"null": truth(0, 0), "high": truth(0, 4)}
    result = npp.operating_characteristics(doses(), scenarios, threshold=0.8, trials=400, **RULE)
    claims, table = result.claims, result.table
    expected = [0.2, 0.2, 0.2, special.ndtr(4 / 2**0.5 - special.ndtri(0.8))]
    assert (abs(claims["success"] - expected) < 4 * claims["success_mcse"]).all()
    assert claims["holds"].tolist() == [0, 0, 0, 1]
    assert table["familywise_error"].tolist() == [
        table["success"]["null"],
        claims["success"]["high", "low"],
    ]
    result.save(tmp_path / "page.html")
    assert "<th>high</th><th>low</th>" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_dunnetts_error():
    options = {"threshold": 0.975, "trials": 2500, "cross_check": True}
    result = npp.operating_characteristics(doses(), {"null": truth(0, 0)}, **options, **RULE)
    row = result.table.iloc[0]
    assert abs(row["familywise_error"] - 0.0454) < 4 * row["familywise_error_mcse"]
    assert result.cross_check.passed


@pytest.mark.slow
def test_claims_are_correlated_through_their_one_control():
    """Independent claims have nearly Dunnett's error at 0.975, but here they would have 0.64."""
    options = {"threshold": 0.6, "trials": 2500}
    row = npp.operating_characteristics(
        doses(), {"null": truth(0, 0)}, **options, **RULE
    ).table.iloc[0]
    bound = special.ndtri(0.6)
    expected = 1 - stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([bound, bound])
    assert abs(row["familywise_error"] - expected) < 4 * row["familywise_error_mcse"] < 0.04


def exact_records(z):
    records = np.zeros(z.shape, record_type(1))
    records["probability"] = special.ndtr(z)
    return records


def test_dunnetts_threshold():
    means = np.random.default_rng(SEED).normal(size=(200_000, 1, 3))
    records = of_any_claim(exact_records((means[..., 1:] - means[..., :1]) / 2**0.5))
    nulls = [(records, np.full(len(means), 1 / len(means)))]
    assert calibrate(nulls, [], 0.025) == pytest.approx(0.9865, abs=0.0008)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [None, 0.85])
def test_a_search_counts_no_true_claim_as_an_error(threshold):
    goal = {"null": truth(0, 9), "alternative": truth(1, 1), "alpha": 0.2, "power": 0.5}
    found = npp.find_design(doses, [30], trials=400, threshold=threshold, **goal, **RULE)
    null = found.characteristics.table.loc["null"]
    assert null["success"] == 1 and found.threshold == pytest.approx(0.82, abs=0.08)
    assert null["familywise_error"] == pytest.approx(found.table["type_one_error"].iloc[-1])


def stages(size):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("gain"), 1, observed=np.zeros(size))
    return model


def search(**options):
    goal = {"null": {"gain": 0}, "alternative": {"gain": 0.6}, "alpha": 0.025, "power": 0.8}
    looks = lambda size: [npp.rows("y", np.arange(size) < size / 2)]  # noqa: E731
    return npp.find_design(stages, [40], looks=looks, **goal | RULE | options)


@pytest.mark.parametrize(
    "spending, bounds", [("obrien_fleming", [2.963, 1.969]), ("pocock", [2.157, 2.201])]
)
def test_the_boundaries_of_lan_and_demets(spending, bounds):
    options = Options("gain", "> 0", looks=[npp.rows("y", np.arange(40) < 20)])
    errors = cumulative_errors(spending, 0.025, Design(stages(40), {"": {"gain": 0}}, options))
    z = np.random.default_rng(SEED).normal(size=(400_000, 2)).cumsum(axis=1) / np.sqrt([1, 2])
    thresholds = spend([(exact_records(z), np.full(len(z), 1 / len(z)))], [], errors, False)
    assert special.ndtri(thresholds) == pytest.approx(bounds, abs=0.05)


def test_an_exact_sum_spends_no_more_than_the_list_allows():
    def counts(size):
        with pm.Model() as model:
            pm.Binomial("y", size, pm.Beta("p", 1, 1), observed=[0, 0, 0])
        return model

    looks = [npp.rows("y", np.arange(3) == k) for k in range(2)]
    goal = {"null": {"p": 0.3}, "alternative": {"p": 0.7}, "alpha": 0.05, "power": 0.8}
    found = npp.find_design(
        counts,
        [8],
        quantity="p",
        claim="> 0.3",
        looks=looks,
        spending=[0, 0.03, 0.05],
        **goal,
        **QUIET,
    )
    null = found.characteristics.table.loc["null"]
    # Nine or more of 16 have the chance 0.0257, and eight or more 0.074.
    assert found.threshold[0] is None and null["success[2]"] == pytest.approx(0.0257, abs=2e-4)
    assert 0.03 < null["success"] <= 0.05


def test_a_search_resumes_and_logs_its_progress(tmp_path, capsys, monkeypatch):
    options = {"trials": 100, "checkpoint": tmp_path / "search", "spending": [0.01, 0.025]}
    first = search(**options, progressbar=True)
    assert "size 40 has power" in capsys.readouterr().err
    monkeypatch.setattr("pymc_npp.design.runs.runner.run_batches", None)
    pd.testing.assert_frame_equal(search(**options, random_seed=None).table, first.table)
    for change, message in [
        ({"power": 0.7}, "another call"),
        ({"null": {"gain": -1}}, "scenarios"),
    ]:
        with pytest.raises(ValueError, match=message):
            search(**options | change)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"spending": "haybittle"}, "spending must be"),
        ({"spending": [0.02, 0.01]}, "rise to at most alpha"),
        ({"spending": "pocock", "threshold": 0.9}, "Leave threshold out"),
    ],
)
def test_bad_spending_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        search(**options)
