"""Data as users have them give the clean model, or an error that names the column."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_npp as npp
from tests.formula.trials import model_of, patients, studies, visits
from tests.tools import PYTHON, QUIET

CURRENT, OLD = patients(40, 1), patients(40, 2)
FORMULA = "Surv(time, event) ~ arm + age + sex"
ARMS = {0: "placebo", 1: "drug"}


def survival(current=CURRENT, old=OLD, formula=FORMULA, **options):
    options = {"family": "weibull", "treatment": "arm", "a0": 0.5} | options
    return npp.from_formula(formula, current, old, **options)


def height(model):
    point = {name: value + 0.1 for name, value in model.initial_point().items()}
    return float(model.compile_logp(mode=PYTHON)(point))


@pytest.fixture(scope="module")
def clean():
    return height(survival())


FORMS = {
    "text arms": (lambda f: f.assign(arm=f["arm"].map(ARMS)), {"control": "placebo"}),
    "Booleans": (lambda f: f.astype({"arm": bool, "event": bool}), {}),
    "categories": (
        lambda f: f.assign(
            arm=pd.Categorical(f["arm"], [1, 7, 0]), sex=f["sex"].astype("category")
        ),
        {},
    ),
    "nullable": (lambda f: f.astype({"event": "boolean"}).convert_dtypes(), {}),
    "arrow": (lambda f: f.convert_dtypes(dtype_backend="pyarrow"), {}),
    "polars": (lambda f: pytest.importorskip("polars").from_pandas(f), {}),
    "1 and 2": (lambda f: f.assign(event=f["event"] + 1), {}),
    "yes and no": (lambda f: f.assign(event=f["event"].map({0: "No", 1: "Yes"})), {}),
    "shuffled": (lambda f: f.sample(frac=1, random_state=1).set_axis([7] * 40), {}),
    "ADaM": (
        lambda f: f.assign(AVAL=f["time"], CNSR=1 - f["event"]),
        {"formula": "Surv(AVAL, CNSR == 0) ~ arm + age + sex"},
    ),
    "awkward names": (
        lambda f: f.rename(columns={"age": "age.y", "sex": "sex / gender", "time": "in years"}),
        {"formula": "Surv(`in years`, event) ~ arm + I(age.y) + `sex / gender`"},
    ),
    "labels like code": (
        lambda f: f.assign(sex=f["sex"].map({"F": "1/0", "M": "exit()"})).rename(
            columns={"age": "{1/0}"}
        ),
        {"formula": "Surv(time, event) ~ arm + `{1/0}` + sex"},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_another_form_gives_the_same_model(form, clean):
    change, options = FORMS[form]
    assert height(survival(change(CURRENT), change(OLD), **options)) == pytest.approx(clean)


def test_a_sas_transport_file(clean, tmp_path):
    def through_sas(frame):
        path = tmp_path / "data.xpt"
        frame = frame.assign(arm=frame["arm"].map(ARMS), cnsr=1 - frame["event"])
        pytest.importorskip("pyreadstat").write_xport(frame, path, file_format_version=5)
        return pd.read_sas(path, encoding=None)

    formula = "Surv(time, cnsr == 0) ~ arm + age + sex"
    model = survival(through_sas(CURRENT), through_sas(OLD), formula, control="placebo")
    assert height(model) == pytest.approx(clean)


def test_rows_with_gaps_warn_and_are_listed(clean):
    extra = CURRENT[:3].assign(age=[np.nan, np.nan, 50], time=[1, 1, None])
    with pytest.warns(
        UserWarning, match="3 rows of the current data lack a value of 'time', 'age'"
    ):
        model = survival(pd.concat([CURRENT, extra]))
    assert height(model) == pytest.approx(clean)
    left_out = npp.report(model, "effect", **QUIET).notes["Patients"][2]
    assert left_out.to_numpy().tolist() == [["no value of age", 2], ["no value of time", 1]]


@pytest.mark.parametrize("family", ["weibull", "piecewise"])
def test_a_patient_censored_at_0_adds_nothing(family):
    more = pd.concat([CURRENT, CURRENT[:1].assign(time=0.0, event=0)])
    assert height(survival(more, family=family)) == pytest.approx(height(survival(family=family)))


def test_missed_visits_may_be_absent_or_empty_and_in_any_order():
    current, old = studies("mmrm", 20)
    empty = visits(patients(20, 1)).drop_duplicates("id").drop(columns=["week", "score"])
    empty = empty.merge(current[["week"]].drop_duplicates(), how="cross")
    full = empty.merge(current[["id", "week", "score"]], how="left").sample(frac=1, random_state=1)
    named = [frame.assign(week="Week " + frame["week"].astype(str)) for frame in (full, old)]
    assert height(model_of("mmrm", named)) == pytest.approx(
        height(model_of("mmrm", (current, old)))
    )
    with pytest.raises(ValueError, match="'id' has a visit twice, for the history"):
        model_of("mmrm", (current, pd.concat([old, old[:1]])))


def test_a_level_in_one_study_only_is_fitted_and_named():
    model = survival(old=OLD.assign(sex=OLD["sex"].mask(OLD["id"] < 9, "X")))
    assert (
        "Only the history has sex = X."
        in npp.report(model, "effect", **QUIET).notes["Patients"][1:]
    )


def both(**columns):
    return {"current": CURRENT.assign(**columns), "old": OLD.assign(**columns)}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"old": OLD.drop(columns="age")}, "no column 'age' in the history"),
        ({"old": {"x": OLD.assign(time=-OLD["time"])}}, "'time' is -.*history 'x'.*negative"),
        ({"old": OLD.assign(time=0.0, event=1)}, "'time' is 0.0 for the history.*piecewise"),
        ({"old": OLD.assign(event=OLD["id"] % 3)}, "'event' is .*the history.*0 and 1"),
        (
            {"old": OLD.assign(sex=OLD["sex"].str.lower())},
            "'sex'.*the history.*differ only in case",
        ),
        ({"old": OLD.assign(sex=OLD["sex"] + "ale")}, "'sex' has the levels.*Code it alike"),
        ({"old": OLD.assign(sex=OLD["arm"])}, "'sex' holds text in the current data, and numbers"),
        ({"old": OLD.assign(arm=2 * OLD["arm"])}, "arm 2 of 'arm' has no patients in the current"),
        ({"old": OLD.assign(age=np.nan)}, "Every row of the history lacks a value of 'age'"),
        ({"current": CURRENT.assign(arm=0)}, "arm 1 of 'arm' has no patients"),
        (both(age=50), "'age' is constant"),
        (both(age=lambda f: f["age"].astype(str)), "'age'.*numbers as text"),
        (both(arm=lambda f: f["arm"].map(ARMS)), "Name the control arm"),
        (both(event="dead"), "'event' is 'dead'.*event == 'dead'"),
        (
            both(days=lambda f: 365 * f["age"]) | {"formula": FORMULA + " + days"},
            "'days' is collinear with 'age'",
        ),
        (both(CNSR=0) | {"formula": "Surv(time, CNSR) ~ arm"}, "CNSR == 0"),
        ({"control": "Placebo"}, "No patient has the control 'Placebo'"),
        ({"formula": "Surv(time, sex == 'f') ~ arm"}, "'sex' is never 'f'"),
        ({"formula": "Surv(time, event) ~ arm + log(age - 60)"}, "not finite for the current"),
        ({"formula": "Surv(time, event) ~ age"}, "treatment must be a term"),
        ({"formula": "Surv(time, event) ~ arm - 1"}, "intercept"),
        ({"formula": "Surv(time, event) ~ arm + (age | site)"}, "only the treatment's effect"),
        ({"formula": "Surv(time, event) ~ arm * offset(age)"}, "added alone"),
        ({"formula": "Surv(time, event) ~ arm + open('x')"}, "'open' is unknown"),
        ({"formula": "time ~ arm"}, r"needs Surv\(time, event\)"),
        ({"family": "cox"}, "family must be one of"),
        ({"breaks": [1]}, "no use for 'breaks'"),
        ({"separate": "sigma"}, "separate names 'sigma'"),
        ({"priors": {"weight": pm.Normal.dist()}}, "priors names 'weight'"),
        ({"priors": {"shape": pm.Normal.dist()}}, "keep it positive"),
        (
            {
                "current": CURRENT.assign(arm=1),
                "old": OLD.drop(columns="arm"),
                "separate": "Intercept",
            },
            "'arm.1.' is collinear with 'Intercept of the current data'",
        ),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        survival(**options)
