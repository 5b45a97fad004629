"""A formula gives R's outcome and the span of R's design matrix, or a clear refusal."""

import re
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_npp as npp
from pymc_npp.formula.language.functions import FUNCTIONS
from pymc_npp.formula.language.operators import OPERATORS
from pymc_npp.formula.language.syntax import Call, walk
from tests.formula.random_formulas import answers_of_r, random_case, random_frame
from tests.formula.trials import patients, read
from tests.tools import ROOT, SEED


def spans(first, second):
    """Whether the columns of the first matrix make up those of the second."""
    first, second = (each / (np.linalg.norm(each, axis=0) + 1e-300) for each in (first, second))
    return np.abs(first @ np.linalg.lstsq(first, second, rcond=1e-11)[0] - second).max() < 1e-7


def read_as_two_studies(case, frame):
    options = {"breaks": []} if case.family == "piecewise" else {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        trial = read(case.formula, frame[:70], frame[70:], case.family, treatment="arm", **options)
    assert trial.design.matrix.shape[1] > 1
    return trial


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
@pytest.mark.parametrize("count", [150, pytest.param(1500, marks=pytest.mark.slow)])
def test_random_formulas_mean_what_they_do_in_r(count, tmp_path):
    rng = np.random.default_rng([SEED, count])
    frames = [random_frame(rng) for _ in range(3)]
    cases = [random_case(rng, len(frames)) for _ in range(count)]
    agreed, called = 0, set()
    for number, answer in answers_of_r(cases, frames, tmp_path).items():
        case = cases[number]
        try:
            trial = read_as_two_studies(case, frames[case.frame])
        except ValueError as error:
            # A refusal is ours, and quotes what it refuses.
            assert re.match(r"In the formula |The column '|['\"]", str(error)), case
            continue
        rows, matrix = trial.rows, trial.design.matrix
        # The second column of Surv or of cbind, and otherwise the one outcome again.
        last = rows["n"] - rows["y"] if "n" in rows else rows.get("event", rows["y"])
        ours = np.column_stack([rows.index, rows["offset"], rows["y"], last])
        assert ours.shape == answer[:, :4].shape and np.allclose(ours, answer[:, :4]), case
        assert spans(matrix, answer[:, 4:]) and spans(answer[:, 4:], matrix), case
        agreed += 1
        roots = [*trial.formula.outcomes, *trial.formula.variables]
        called |= {node.name for root in roots for node in walk(root) if isinstance(node, Call)}
    # To refuse everything would pass the rest.
    assert agreed > 0.6 * count
    assert count < 1000 or called >= {*FUNCTIONS, *OPERATORS}


def test_the_manual_lists_every_function_and_operator():
    text = (ROOT / "docs" / "formulas.md").read_text()
    for name in [*FUNCTIONS, *OPERATORS]:
        assert re.search(rf"`{re.escape(name)}[`(]", text.replace("\\|", "|")), name


DATA = patients(200, 1).assign(
    old=lambda f: f["age"] > 60,
    heavy=lambda f: f["weight"] > 3,
    grade=lambda f: 1 + f["id"] % 3,
    nodes=lambda f: (f["count"] - 1).clip(lower=0),
)


def columns_of(right):
    return read(f"time ~ {right}", DATA).design.matrix[:, 1:]


@pytest.mark.parametrize(
    "right, expected",
    [
        ("I((age > 60) + (weight > 3))", 1 * DATA["old"] + DATA["heavy"]),
        (
            "I(old + heavy + (sex == 'M') >= 2)",
            1 * DATA["old"] + DATA["heavy"] + (DATA["sex"] == "M") >= 2,
        ),
        ("pmin(weight, years, hits)", DATA[["weight", "years", "hits"]].min(axis=1)),
        ("log(age, 2)", np.log2(DATA["age"])),
        ("I(hits + grade %in% c(1, 2))", DATA["hits"] + (DATA["grade"] < 3)),
        ("(age + weight) %in% years", DATA[["age", "weight"]].mul(DATA["years"], axis=0)),
        ("old:weight", pd.get_dummies(DATA["old"]).mul(DATA["weight"], axis=0)),
        ("I(age > 60):weight", pd.get_dummies(DATA["old"]).mul(DATA["weight"], axis=0)),
        ("ifelse(age > 60, 'old', 'young')", ~DATA["old"]),
        ("relevel(factor(grade), ref = '2')", pd.get_dummies(DATA["grade"])[[1, 3]]),
        ("relevel(factor(site), ref = 2)", pd.get_dummies(DATA["site"])[[*"acd"]]),
        ("factor(grade, labels = c('low', 'high', 'high'))", DATA["grade"] > 1),
        ("cut(age, c(0, 60, Inf))", DATA["old"]),
        ("(age > 60)", DATA["old"]),
        ("I(-2^2 + age)", DATA["age"] - 4),
    ],
)
def test_values_that_python_would_get_wrong(right, expected):
    assert columns_of(right) == pytest.approx(pd.DataFrame(expected).to_numpy(float))


def test_an_offset_that_is_written_twice_counts_once():
    rows = read("time ~ offset(age) + offset(age) + offset(years)", DATA).rows
    assert rows["offset"].to_numpy() == pytest.approx(DATA["age"] + DATA["years"])


@pytest.mark.parametrize("right", ["arm + arm:age", "arm / age"])
def test_a_slope_in_each_arm_is_the_model_of_an_interaction(right):
    ours, usual = (read(f"time ~ {each}", DATA, treatment="arm") for each in (right, "arm * age"))
    assert ours.design.labels == usual.design.labels
    assert (ours.design.matrix == usual.design.matrix).all()


@pytest.mark.parametrize(
    "right, message",
    [
        ("relevel(factor(grade - 1), ref = 1)", "takes ref = 1 as a position"),
        ("ns(nodes, 4)", "many values tie"),
        ("ns(age, 3):sex", "'sex', which is no term itself"),
        ("I(site > 'b')", "only numbers and ordered factors have an order"),
        ("as.numeric(factor(2 * grade))", "positions of the factor's levels"),
        ("ifelse(old, factor(site), 'none')", "a factor's positions"),
        ("I(grade == c(1, 2))", "R would repeat"),
        ("I(age<-1)", "Write < - with a space"),
        ("I(50 < age < 60)", "comparisons are chained"),
        ("I(old && heavy)", "Write &"),
        ("log(sex)", "needs numbers, and is given text"),
        ("log(age, 2, 3)", r"written as log\(x, base\)"),
        ("cut(age, c(50, 60, 70))", "has no level for the current data, in rows"),
        ("age + age^2", r"write I\(age\^2\)"),
        ("age + weight - weight", "taken out again"),
    ],
)
def test_what_r_would_take_otherwise_than_it_is_meant_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        columns_of(right)


@pytest.mark.parametrize(
    "right, message",
    [
        ("factor(id)", "at most 1,000 are allowed"),
        ("I(age * 9^9^9)", "is not finite"),
        ("poly(age, 100000)", "degree must be from 1 to 10"),
        ("ns(age, 5000)", "from 0 to 50 inner knots"),
        ("cut(age, 1e9)", "from 2 to 100 intervals"),
        ("I(age %in% 1:1e12)", "at most 10,000 numbers"),
        (f"({' + '.join(f'I(age + {k})' for k in range(10))})^10", "over 500 terms"),
        ("(" * 5000 + "age" + ")" * 5000, "over 100 brackets"),
        (f"I({' * '.join(['age'] * 2000)})", "over 100 brackets or operators"),
        (" + ".join(["age"] * 9000), "over 20,000 characters"),
    ],
    ids=lambda text: text[:24],
)
def test_what_is_too_large_is_refused_by_its_limit(right, message):
    with pytest.raises(ValueError, match=message):
        npp.from_formula(f"time ~ {right}", patients(10_000, 1), family="gaussian")
