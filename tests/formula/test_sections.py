"""What a formula's report says of the arms, the subgroups and proportional hazards."""

import pickle
import re
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_npp as npp
from pymc_npp.formula.sections.hazards import hazards_note
from tests.formula.test_families import public
from tests.formula.trials import model_of, patients, read, studies
from tests.tools import QUIET

TRIAL = patients(160, 1).assign(region=lambda f: np.where(f["id"] % 16 == 1, "<b>far</b>", "near"))
TRIAL = TRIAL.assign(
    time=TRIAL["time"].clip(upper=1.9), event=TRIAL["event"] * (TRIAL["time"] < 1.9)
)


@pytest.fixture(scope="module")
def report():
    frames = TRIAL, studies("weibull", 80)[1]
    model = model_of("weibull", frames, "arm + age", horizon=[1, 1.5], by=["sex", "region"])
    return npp.report(model, "survival_difference[1.5]", claim={"> 0": 0.9, "> 0.3": 0.5}, **QUIET)


@pytest.fixture(scope="module")
def page(report, tmp_path_factory):
    report.save(path := tmp_path_factory.mktemp("page") / "page.html")
    return re.sub(r'"data:[^"]*', '"', path.read_text())


def test_the_page_reads_as_a_study_report_in_the_users_words(page):
    chapters = ["The question", "The patients", "The result", "What was borrowed"]
    chapters += ["How far the result can be trusted", "The record"]
    assert re.findall(r'<h2 id="[^"]*">\d\. (.*)</h2>', page) == chapters
    titles = re.findall(r'<h3 id="[^"]*">[\d.]* (.*)</h3>', page)
    assert len(titles) == len(set(titles)) and titles.index("Arms") < titles.index("Estimates")
    assert re.findall(r'href="#([^"]*)', page) == re.findall(r' id="([^"]*)', page)
    for ours in ("_standard", "Potential", "cholesky", "<b>far", "nan"):
        assert not re.search(rf"{ours}\b", page), ours
    assert "P(survival_difference[1.5] &gt; 0.3)" in page and "not reached" in page


def test_every_table_and_picture_of_the_page_can_be_had(report, page):
    in_pictures = [each for each in report.pictures.values() if each.table is not None]
    assert len(report.tables) == page.count("<table>") + len(in_pictures)
    assert {"survival", "subgroups", "proportional hazards", "hidden bias"} <= set(report.pictures)
    restored = pickle.loads(pickle.dumps(report))
    for name in report.pictures:
        assert all(ax.has_data() or ax.texts for ax in npp.plots.picture(restored, name))
        plt.close()
    with pytest.raises(ValueError, match=r"no picture 'visits'.*'survival'"):
        npp.plots.picture(report, "visits")


def test_the_tables_of_the_arms_agree_with_the_estimates_and_the_data(report):
    arms = report.tables["arms"]
    treated, control = (arms.loc["survival, horizon 1.5", "median"][arm] for arm in (1, 0))
    assert treated - control == pytest.approx(report.estimates["median"]["borrowing"], abs=0.01)
    assert arms["median"]["median time", 1] == np.inf and arms["median"]["median time", 0] < 1.9
    at_risk = report.tables["survival: at risk"]
    for arm, (_, counts) in enumerate(at_risk.iterrows()):
        times = TRIAL["time"][TRIAL["arm"] == arm]
        assert counts.tolist() == [(times >= time).sum() for time in at_risk.columns]
    assert list(report.tables["coefficients"].index) == ["Intercept", "arm", "age", "shape"]


def test_a_subgroup_with_one_arm_has_no_estimate_of_its_own(report):
    own = report.tables["subgroups: own patients"].loc["region"]
    assert own["control patients"].tolist() == [0, 80] and own["treated patients"].tolist() == [
        10,
        70,
    ]
    assert own["estimate"].isna().tolist() == [True, False]
    assert "no evidence that it is the same" in report.notes["Subgroups"][0]
    assert len(report.tables["subgroups"]) == 4  # at the horizon that was asked for


def test_a_subgroups_own_estimate_is_that_of_its_two_by_two_table():
    counts = {"a": (12, 25), "b": (20, 9), "c": (0, 6)}
    rows = [(site, arm, y, 40 - y) for site, both in counts.items() for arm, y in enumerate(both)]
    trial = pd.DataFrame(rows, columns=["site", "arm", "hits", "misses"])
    model = model_of("binomial", (trial, trial.head(1)), "arm", by="site")
    own = npp.report(model, "odds_ratio", **QUIET).tables["subgroups: own patients"].loc["site"]
    for site in "ab":
        events = np.array(counts[site])
        [log_ratio] = np.diff(special.logit(events / 40))
        reach = 1.959964 * np.sqrt(np.sum(1 / events + 1 / (40 - events)))
        expected = np.exp(log_ratio + reach * np.array([0, -1, 1]))
        assert own.loc[site, ["estimate", "lower", "upper"]].tolist() == pytest.approx(
            expected, 1e-4
        )
    assert np.isnan(own["estimate"]["c"])


@pytest.mark.parametrize(
    "right, expected",
    [
        # survival::cox.zph(coxph(...))$table, whose last row is GLOBAL.
        ("celltype", [0.2063074, 12.8133256, 14.5317104, 22.8596853]),
        ("strata(celltype)", [0.05076952, 6.70678849, 7.09505221]),
    ],
)
def test_the_check_of_proportional_hazards_is_rs(right, expected):
    data = public("survival", "veteran").eval("trt = trt - 1")
    trial = read(
        f"Surv(time, status) ~ trt + karno + {right}", data, None, "weibull", treatment="trt"
    )
    text, table, _ = hazards_note(trial)(SimpleNamespace())
    assert table["chi-square"].tolist() == pytest.approx(expected, rel=1e-5)
    assert "'karno'" in text and "'trt'" not in text


def test_hazards_are_not_tested_where_cox_has_no_estimate():
    data = TRIAL.assign(event=TRIAL["event"] * (TRIAL["arm"] == 0))
    trial = read("Surv(time, event) ~ arm", data, None, "weibull", treatment="arm")
    assert hazards_note(trial)(SimpleNamespace())[0].startswith("No test can be made")


def test_a_median_that_is_not_reached_is_said_to_be():
    model = model_of("weibull", (TRIAL, studies("weibull", 80)[1]), "arm", horizon=None)
    found = npp.report(model, "median_by_arm[1]", **QUIET)
    assert "median_by_arm[1] is not reached by 1.9, over all" in found.conclusion
    assert " inf" not in repr(found)
    with pytest.raises(ValueError, match=r"known only up to 1\.9"):
        npp.sensitivity(model, "median_by_arm[1]", claim="> 100")

    def gain(draws):
        return draws["median_by_arm"].sel(arms=1) - draws["median_by_arm"].sel(arms=0)

    assert (
        npp.sensitivity(model, gain, claim="> 100", values=[1], **QUIET)
        .table.iloc[0, 1:6]
        .isna()
        .all()
    )
