"""Reports on the models that statisticians bring: true, or said to be unknown."""

import re
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import optimize, stats

import pymc_npp as npp
from pymc_npp.basics.findings import Finding
from pymc_npp.model.reading.power_model import read_borrowing
from tests import study_cases
from tests.tools import QUIET, SEED

CLAIM = {"claim": "> 0", "threshold": 0.95}


def single_arm(form, a0=0.5, **options):
    with pm.Model() as model:
        prior = pm.Flat if form != "proper" else lambda name: pm.Normal(name, 0, 100)
        control = prior("control")
        if form == "two means":
            treated = prior("treated")
            pm.Deterministic("d", treated - control)
        else:
            treated = control + prior("d")
        pm.Normal("old", control, 0.1, observed=0.0)
        pm.Normal("new", treated, 0.1, observed=0.36)
    return npp.borrow(model, "old", a0=a0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["two means", "a sum", "proper"])
def test_a_single_arm_against_old_controls(form):
    report = npp.report(single_arm(form), "d", **CLAIM, **QUIET)
    tip = optimize.brentq(lambda a0: stats.norm.cdf(3.6 / np.sqrt(1 + 1 / a0)) - 0.95, 0.01, 1)
    asked = report.sensitivity
    assert asked.tipping_points == pytest.approx([tip], abs=4 * asked.tipping_mcse[0] + 0.002)
    assert "no borrowing" not in report.estimates.index and report.conflict is None
    assert "There is no estimate without borrowing" in report.conclusion
    assert "no meaning" in report.size_notes[0]


def test_a_single_arm_with_a_random_a0_and_in_a_design():
    model = single_arm("a sum", None, a0_min=0.5, **QUIET)
    assert npp.sensitivity(model, "d", **CLAIM, **QUIET).tipping_points == pytest.approx(
        [0.264], abs=0.03
    )
    design = {"scenarios": {"": {"control": 0, "d": 0.3}}, "quantity": "d", "trials": 400}
    design |= CLAIM | QUIET
    row = npp.operating_characteristics(
        single_arm("a sum"), compare={"all": 1}, **design
    ).table.iloc[0]
    expected = stats.norm.sf(stats.norm.ppf(0.95) * 3**0.5 - 3)
    assert row["success"] == pytest.approx(expected, abs=4 * row["success_mcse"])
    with pytest.raises(ValueError, match="Without borrowing the posterior is improper"):
        npp.operating_characteristics(model, compare={"none": 0}, **design)
    with pytest.raises(ValueError, match="Without borrowing this posterior is improper"):
        npp.report(single_arm("a sum", 0), "d", **QUIET)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_npp.AccuracyWarning")
def test_a_conflict_check_whose_level_is_not_known_says_so():
    rng = np.random.default_rng(SEED)
    x = rng.normal(size=(350, 42))
    with pm.Model() as model:
        sd = pm.math.sqrt(pm.InverseGamma("variance", 2, 2))
        pm.Normal("y", x @ pm.Normal("b", 0, sd, shape=42), sd, observed=rng.normal(size=350))
    report = npp.report(
        npp.borrow(model, npp.rows("y", np.arange(350) < 300), a0=0.5), "b[0]", **QUIET
    )
    assert report.conflict is None and "would not hold its level" in report.conflict_note


def one_mean(mean, se, prior=(0, 1000)):
    with pm.Model() as model:
        mu = pm.Normal("mu", *prior)
        pm.Normal("old", mu, se, observed=mean)
        pm.Normal("new", mu, se, observed=mean)
    return npp.borrow(model, "old", a0=1)


@pytest.mark.parametrize(
    "mean, se, prior", [(118, 5, (120, 20)), (-5, 5, (20, 30)), (1000.349, 0.028, (1e3, 9))]
)
def test_a_written_prior_has_the_family_of_its_support_and_the_digits_of_its_distance(
    mean, se, prior
):
    written = npp.approximate_prior(one_mean(mean, se, prior), "mu", **QUIET)
    parts = np.array([row.split(",") for row in re.findall(r"c\((.*?)\)", written.rbest)], float)
    parsed = stats.norm.cdf(written.points[:, None], parts[:, 1], parts[:, 2]) @ parts[:, 0]
    stated = float(re.search(r"within (\S+) of", " ".join(repr(written).split()))[1])
    assert written.family == "normal" and abs(parsed - written.cumulative).max() <= stated < 0.01


def test_a_shape_of_1_is_said_to_differ_in_rbest():
    with pm.Model() as model:
        pm.Binomial("old", 100, pm.Beta("p", 1, 1), observed=0)
    written = npp.approximate_prior(npp.borrow(model, "old", a0=0.5), "p", **QUIET)
    assert written.ess == pytest.approx(52, abs=1.5)
    assert "RBesT's ess() will differ" in " ".join(repr(written).split())


def test_printed_digits_follow_the_spread_and_levels_are_as_given():
    options = {"interval": 0.975, "claim": "> 0", "threshold": 0.99997, **QUIET}
    report = npp.report(one_mean(140.13, 0.226), "mu", **options)
    assert re.search(
        r"140\.1\d+, with a 97.5% interval from 139\.7\d+ to 140\.4\d+", report.conclusion
    )
    for text in (repr(report), report._repr_html_()):
        assert "97.5% intervals" in text and "0.99997" in text and " 98%" not in text


@pytest.mark.parametrize(
    "quantity, position, name",
    [
        ("gain[1]", 4, "gain[dose=1.0]"),
        ("gain[.05]", 1, "gain[.05]"),
        ("gain[2]", 2, "gain[dose=0.2]"),
    ],
)
def test_a_label_is_matched_by_its_value(quantity, position, name):
    with pm.Model(coords={"dose": np.array([0, 0.05, 0.2, 0.6, 1])}) as model:
        slope = pm.Normal("slope")
        pm.Deterministic("gain", slope + np.arange(5), dims="dose")
        pm.Normal("old", slope, 1, observed=0.0)
    found = npp.sensitivity(npp.borrow(model, "old", a0=1), quantity, a0=[1], **QUIET)
    assert (found.quantity, round(found.table["mean"].item())) == (name, position)


def early_failures():
    rng = np.random.default_rng(0)
    return rng.normal(60, 10, 80), rng.weibull(0.6, 80), rng.uniform(1, 8, 80)


@pytest.mark.slow
def test_a_patient_censored_at_0_is_named_or_harmless():
    age, wait, end = early_failures()
    end[5] = 0

    def fit(rows):
        with pm.Model() as model:
            scale = pm.math.exp(pm.Normal("a", 0, 100) + pm.Normal("b", 0, 100) * age[rows])
            dist = pm.Weibull.dist(pm.Gamma("k", 1, 0.01), scale)
            pm.Censored(
                "old", dist, lower=None, upper=end[rows], observed=np.minimum(wait, end)[rows]
            )
        return npp.fit_normalizer(model, "old", a0_min=0.2, max_draws=30_000, **QUIET).log_c(1)

    try:
        with_the_row = fit(slice(None))
    except ValueError as error:
        assert "gradient of it is NaN, for 'old' in rows 5 " in str(error)
    else:
        assert with_the_row == pytest.approx(fit(end > 0), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("family", [pm.LogNormal, pm.Weibull])
def test_intervals_from_0_work_or_get_their_cause_and_a_form_that_does(family):
    low = np.floor(3 * early_failures()[1])

    def fit(apart):
        with pm.Model() as model:
            dist = family.dist(pm.LogNormal("m", -0.5, 0.5), pm.LogNormal("s", 0, 0.3))
            lo = low[low > 0] if apart else low
            pm.Potential("old", pm.math.logdiffexp(pm.logcdf(dist, lo + 1), pm.logcdf(dist, lo)))
            pm.Potential("first", int(apart) * pm.logcdf(dist, np.ones((low == 0).sum())))
        return npp.fit_normalizer(model, ["old", "first"], a0_min=0.2, **QUIET).log_c(1)

    expected = fit(apart=True)
    try:
        assert fit(apart=False) == pytest.approx(expected, abs=0.05)
    except ValueError as error:
        assert re.search(r"gradient of it is NaN.*write logcdf\(hi\) alone", str(error))


@pytest.mark.parametrize("shape", [0.001, 0.01])
def test_the_inverse_gamma_of_bugs(shape):
    y = np.random.default_rng(0).normal(size=30)
    with pm.Model() as model:
        pm.Normal("old", 0, pm.math.sqrt(pm.InverseGamma("v", shape, shape)), observed=y)
    fit, a0 = npp.fit_normalizer(model, "old", **QUIET), np.array([0.01, 0.3, 1])
    a, b = shape + 15 * a0, shape + y @ y / 2 * a0
    exact = stats.invgamma.logpdf(1, shape, scale=shape) - stats.invgamma.logpdf(1, a, scale=b)
    assert fit.log_c(a0) == pytest.approx(exact + a0 * stats.norm.logpdf(y).sum(), abs=0.025)


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            p = pm.Beta("p", 1, 1)
            pm.Binomial("pilot", 100, p, observed=20)
            pm.Binomial("trial", 200, p, observed=20)
        report = npp.report(npp.borrow(model, "pilot", **QUIET), "p", **QUIET)
    assert report.a0["mean"].item() == pytest.approx(0.3928, abs=0.01)


def test_a_flat_element_that_the_history_does_not_inform_is_named():
    with pm.Model() as model:
        pm.Normal("old", pm.Flat("b", shape=2)[0], 0.1, observed=0.0)
    with pytest.raises(ValueError, match=r"'b\[1\]' has a flat prior.*a variable of its own"):
        npp.fit_normalizer(model, "old", a0_min=0.1, **QUIET)


def test_warnings_come_once_at_the_users_line_and_not_from_the_normalizer(
    binomial, normalizer, tmp_path
):
    tiny = Finding.at("tails", np.array([[1e-7], [2e-5]]))
    findings = Finding("text", {"text": "Beware."}), tiny
    npp.Normalizer(**vars(normalizer) | {"findings": findings}).save(tmp_path / "c.json")
    doubtful = npp.Normalizer.load(tmp_path / "c.json")
    with pytest.warns(npp.AccuracyWarning) as given:
        model = npp.borrow(binomial.model, "pilot", normalizer=doubtful)
    assert [each.filename for each in given] == [__file__] * 2
    assert npp.report(model, "p", **QUIET).problems == ("Beware.",)
    assert "for a0 in [1e-07, 2e-05]" in str(given[1].message)


def test_what_was_not_run_or_was_cut_is_said(binomial, normalizer):
    assert "max_rhat=not run" in " ".join(repr(normalizer).split())
    prior = pm.Truncated.dist(pm.Beta.dist(2, 2), 0.1, 0.9)
    model = npp.borrow(binomial.model, "pilot", a0=prior, normalizer=normalizer)
    sources = npp.report(model, "p", **QUIET).description.sources
    assert sources["a0"].item() == "Beta(2, 2) truncated to [0.1, 0.9]"


def test_messages_about_sizes_and_files_are_true(vaccine, normalizer, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="n0 must be a dict with an entry for each source"):
        npp.report(npp.borrow(vaccine.model, vaccine.historical, a0=0.5), "p", n0=200)
    monkeypatch.setenv("HOME", str(tmp_path))
    normalizer.save("~/c.json")
    assert npp.Normalizer.load("~/c.json").log_c(1) == normalizer.log_c(1)
    (tmp_path / "folder").mkdir()
    with pytest.raises(OSError, match=r"Cannot save to '~/folder'") as refused:
        normalizer.save("~/folder")
    assert ".tmp" not in str(refused.value) and len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_the_report_on_vague_hazards_has_no_warning_about_an_a0_that_nothing_reaches():
    plain, exact = study_cases.vague_hazards()
    # borrow cannot know where the posterior lies, so it may warn of a tiny a0.
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = npp.borrow(plain, "old", potentials={"new": "current"}, **QUIET)
    fitted = read_borrowing(model, "a0").normalizer
    for a0 in np.logspace(-4, 0, 9):
        assert fitted.log_c(a0) == pytest.approx(exact(a0), abs=0.025)  # five times the tolerance
    given = [str(each.message) for each in caught if each.category is npp.AccuracyWarning]
    assert len(given) <= 1 and all(each.lies_below(1e-3) for each in fitted.findings)
    report = npp.report(model, "effect", claim="< 0", **QUIET)
    assert not report.problems and report.a0["lower"].item() > 0.01


@pytest.mark.parametrize("origin", [0, 1e6], ids=["single precision", "beyond it"])
def test_a_large_registry_against_its_closed_form(origin):
    rng = np.random.default_rng(SEED)
    x = {"old": rng.normal(1, 1, 5000), "new": rng.normal(1, 1, 100)}
    y = {name: rng.normal(0.4 * values) for name, values in x.items()}
    with pm.Model() as model:
        slope = pm.Normal("slope")
        for name in x:
            pm.Normal(name, origin + slope * x[name], 1, observed=origin + y[name])
    table = npp.sensitivity(npp.borrow(model, "old", a0=1), "slope", a0=[0, 0.02, 1], **QUIET).table
    precision = 1 + x["new"] @ x["new"] + table["a0"] * (x["old"] @ x["old"])
    mean = (x["new"] @ y["new"] + table["a0"] * (x["old"] @ y["old"])) / precision
    assert (abs(table["mean"] - mean) < 5 * table["mean_mcse"] + 0.002 * table["sd"]).all()
    assert table["sd"].tolist() == pytest.approx(precision**-0.5, rel=0.02)
