"""Discounts and models side by side, against enumeration with closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.design import calibration
from pymc_npp.design.posterior.records import record_type
from pymc_npp.discounts import by_conflict, empirical_bayes, robust
from tests import trial_cases
from tests.tools import QUIET

OLD = {"n": [44, 51, 39], "observed": [12, 19, 9]}
RULE = {"quantity": "difference", "claim": "> 0", "threshold": 0.975}
RATES = [(0.3, 0.3), (0.3, 0.55), (0.45, 0.45), (0.6, 0.6)]
SCENARIOS = {f"{c}, {t}": {"p_control": c, "p_treated": t} for c, t in RATES}
REFERENCE = {
    "model": [0.0118, 0.8128, 0.0830, 0.0472],
    "hierarchical": [0.0150, 0.8476, 0.1009, 0.1274],
    "none": [0.0219, 0.6040, 0.0221, 0.0252],
    "pooled": [0.0141, 0.9530, 0.3909, 0.9378],
    "empirical Bayes": [0.0217, 0.8830, 0.1484, 0.0697],
    "test-then-pool": [0.0254, 0.9192, 0.2417, 0.0581],
}


def two_arms(control=None, history=True, controls=30):
    with pm.Model() as model:
        control, old = control() if control else [pm.Beta("p_control", 1, 1)] * 2
        treated = pm.Beta("p_treated", 1, 1)
        pm.Deterministic("difference", treated - control)
        if history:
            pm.Binomial("old", p=old, **OLD)
        pm.Binomial("control", controls, control, observed=0)
        pm.Binomial("treated", 2 * controls, treated, observed=0)
    return model


def exchangeable():
    logits = pm.Normal("mu", 0, 2) + pm.HalfNormal("tau", 0.5) * pm.Normal("z", shape=4)
    return pm.Deterministic("p_control", pm.math.sigmoid(logits[3])), pm.math.sigmoid(logits[:3])


def six_analyses():
    return {
        "hierarchical": two_arms(exchangeable),
        "none": 0,
        "pooled": 1,
        "empirical Bayes": empirical_bayes(),
        "test-then-pool": by_conflict(lambda p: float(p > 0.1)),
    }


@pytest.fixture(scope="module")
def model():
    return npp.borrow(two_arms(), "old", a0=robust(0.5), **QUIET)


def probabilities(a0, controls=30):
    """P(difference > 0) for every outcome, at a fixed a0: (control, treated)."""
    grid = (np.arange(4000) + 0.5) / 4000
    c, t = np.arange(controls + 1)[:, None], np.arange(2 * controls + 1)[:, None]
    density = stats.beta.pdf(grid, 1 + 40 * a0 + c, 1 + 94 * a0 + controls - c) / len(grid)
    return density @ stats.beta.sf(grid, 1 + t, 1 + 2 * controls - t).T


def chances(control, treated, controls=30):
    n = np.array([controls, 2 * controls])
    return np.outer(
        *(
            stats.binom.pmf(np.arange(k + 1), k, p)
            for k, p in zip(n, [control, treated], strict=True)
        )
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too close to the bound")
def test_six_analyses_by_exact_sums(model):
    found = npp.operating_characteristics(
        model, SCENARIOS, compare=six_analyses(), method="exact", **RULE, **QUIET
    )
    rates = found.comparison["success"].unstack(sort=False)
    assert rates.columns.tolist() == list(REFERENCE)
    for label, expected in REFERENCE.items():
        assert rates[label].tolist() == pytest.approx(expected, abs=0.003), label
    # By enumeration with closed forms. Their thresholds are 1 - 1e-4 and 1 - 2.7e-7.
    calibrated = found.comparison.loc["0.3, 0.55"].loc[["test-then-pool", "pooled"]]
    slack = 0.003 + 3 * calibrated["calibrated_success_mcse"]
    assert (abs(calibrated["calibrated_success"] - [0.3677, 0.0326]) < slack).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too close to the bound")
def test_six_analyses_by_simulation(model, tmp_path):
    scenarios = dict(list(SCENARIOS.items())[1:3])
    found = npp.operating_characteristics(
        model, scenarios, compare=six_analyses(), trials=200, **RULE, **QUIET
    )
    table = found.comparison
    for label, expected in REFERENCE.items():
        rows, rates = table.xs(label, level="analysis"), np.array(expected[1:3])
        assert (abs(rows["success"] - rates) < 4 * np.sqrt(rates * (1 - rates) / 200)).all(), label
        assert np.allclose(rows["difference"], found.table["success"] - rows["success"])
    paired = table.xs("empirical Bayes", level="analysis").iloc[0]
    assert paired["difference_mcse"] < paired["success_mcse"] + 0.01
    assert table["a0"].xs("hierarchical", level="analysis").isna().all()
    assert (table["calibrated_success"].loc["0.45, 0.45"] <= 0.025).all()
    assert len(npp.plots.comparison(found)) == 3
    found.save(tmp_path / "page.html")
    assert "test-then-pool" in (tmp_path / "page.html").read_text()


def test_a_plain_model_and_calibrated_thresholds():
    small = {"controls": 12}
    pooled = npp.borrow(two_arms(**small), "old", a0=1)
    scenarios = dict(list(SCENARIOS.items())[:3])
    options = {"compare": {"pooled": pooled}, "method": "exact"} | RULE | QUIET
    found = npp.operating_characteristics(two_arms(history=False, **small), scenarios, **options)
    assert "a0" not in found.table
    for label, a0 in [("model", 0), ("pooled", 1)]:
        rows, chance = found.comparison.xs(label, level="analysis"), probabilities(a0, **small)
        masses = np.array([chances(*rates, **small) for rates in RATES[:3]])
        assert rows["success"].tolist() == pytest.approx(
            masses[:, chance >= 0.975].sum(1), abs=2e-3
        )
        best = min(
            t for t in chance.ravel() if masses[[0, 2]][:, chance >= t].sum(1).max() <= 0.025
        )
        slack = 2e-3 + 4 * rows["calibrated_success_mcse"]
        assert (abs(rows["calibrated_success"] - masses[:, chance >= best].sum(1)) < slack).all()


def test_a_plain_model_by_nuts():
    options = {"simulate": lambda truth, rng: {"control": 9, "treated": 30}, "method": "nuts"}
    found = npp.operating_characteristics(
        two_arms(history=False), {"": SCENARIOS["0.3, 0.55"]}, trials=1, **options, **RULE, **QUIET
    )
    assert found.trials["probability"].item() == pytest.approx(probabilities(0)[9, 30], abs=0.02)


@pytest.mark.slow
def test_a_search_on_a_plain_model_and_over_discounts():
    def single(size, history=True):
        with pm.Model() as model:
            p = pm.Beta("p", 1, 1)
            if history:
                pm.Binomial("old", 30, p, observed=12)
            pm.Binomial("new", size, p, observed=0)
        return model

    def rates(size, threshold, weight):
        y = np.arange(size + 1)
        parts = [(weight, 13, 19), (1 - weight, 1, 1)]
        masses = np.array([w * stats.betabinom.pmf(y, size, a, b) for w, a, b in parts])
        above = np.array([stats.beta.sf(0.2, a + y, b + size - y) for _, a, b in parts])
        wins = (masses * above).sum(0) / masses.sum(0) >= threshold
        return [stats.binom.pmf(y, size, p)[wins].sum() for p in (0.2, 0.4)]

    goals = {"null": {"p": 0.2}, "alternative": {"p": 0.4}, "alpha": 0.05, "power": 0.8}
    goals |= {"quantity": "p", "claim": "> 0.2", "sizes": range(33, 38)} | QUIET
    plain = npp.find_design(lambda size: single(size, False), **goals)
    mixed = npp.find_design(
        lambda size: npp.borrow(single(size), "old", a0=0.5), a0=[robust(0.3)], **goals
    )
    for found, weight in [(plain, 0), (mixed, 0.3)]:
        expected = rates(found.size, found.threshold, weight)
        assert found.size == 35
        assert found.characteristics.table["success"].tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["robust", "empirical", "conflict", "plain"])
def test_the_predictive_probability_under_each_discount(kind):
    """The interim posterior has its own a0, and so has each completed trial."""
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        if kind != "plain":
            pm.Binomial("old", 100, p, observed=20)
        pm.Binomial("first", 50, p, observed=6)
        pm.Binomial("rest", 50, p, observed=0)
    rule = {"robust": robust(0.5), "empirical": empirical_bayes(), "conflict": by_conflict(abs)}
    if kind in rule:
        model = npp.borrow(model, "old", a0=rule[kind], **QUIET)

    def posterior(y, n):
        """Weights, and the two parameters of each beta."""
        a0 = np.array([0, 1]) if kind == "robust" else np.linspace(0, 1, 2001) * (kind != "plain")
        weights = stats.betabinom.pmf(y, n, 1 + 20 * a0, 1 + 80 * a0)
        if kind == "conflict":
            table = [[y, n - y], [20, 80]]
            a0 = a0 * 0 + stats.chi2_contingency(table, False, "log-likelihood").pvalue
        weights = weights if kind == "robust" else np.arange(len(a0)) == weights.argmax()
        return weights / weights.sum(), 1 + 20 * a0 + y, 1 + 80 * a0 + n - y

    weights, alpha, beta = posterior(6, 50)
    expected = sum(
        weights @ stats.betabinom.pmf(more, 50, alpha, beta)
        for more in range(51)
        if (final := posterior(6 + more, 100))[0] @ stats.beta.cdf(0.2, *final[1:]) >= 0.92
    )
    found = npp.predictive_probability(
        model, "first", quantity="p", claim="< 0.2", threshold=0.92, trials=3000, **QUIET
    )
    assert found.estimate == pytest.approx(expected, abs=4.5 * found.stderr + 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_separate_modes_are_weighed_or_the_trial_fails(method):
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 1000)
        pm.Normal("old", mean, 0.05, observed=0.0)
        pm.Normal("new", mean, 1, observed=pm.Data("y", 0.0))
    model = npp.borrow(model, "old", a0=0.5)
    y = 3.8 if method == "auto" else 1.5
    found = npp.operating_characteristics(
        model,
        {"": {"mean": 0}},
        simulate=lambda truth, rng: {"y": y},
        compare={"robust": robust(0.5)},
        **{"quantity": "mean", "claim": "> 0", "trials": 1, "method": method} | QUIET,
    )
    log_odds = np.subtract(*stats.norm.logpdf(y, 0, np.hypot(1, [0.05, 1000])))
    assert found.comparison["a0"].iloc[1] == pytest.approx(special.expit(log_odds), abs=0.02)


@pytest.mark.slow
def test_another_model_sees_the_same_patients_at_every_look(tmp_path):
    """With a0 = 0 and with no history at all, the analyses are the same."""
    case = trial_cases.logistic(rows=80, beta=(-0.5, 1.0, 0.3))
    with pm.Model() as plain:
        beta = pm.Normal("beta", 0, 2.5, shape=3)
        pm.Deterministic("effect", beta[1])
        x = pm.Data("x", np.zeros((80, 3)))
        pm.Bernoulli("new", logit_p=x @ beta, observed=np.zeros(80, int))
    model = npp.borrow(case.model, "old", a0=by_conflict(lambda p: p), **QUIET)
    options = case.options | QUIET | {"trials": 40, "looks": [npp.rows("new", np.arange(80) < 50)]}
    options |= {"checkpoint": tmp_path / "trials.sqlite", "compare": {"plain": plain, "none": 0}}
    with ThreadPoolExecutor(1) as pool:  # which pickles the design, as for any worker
        found = npp.operating_characteristics(model, {"": case.truth}, executor=pool, **options)
    table = found.comparison.loc[""]
    columns = ["success", "success[1]", "bias", "width"]
    assert table.loc["plain", columns].tolist() == pytest.approx(
        table.loc["none", columns].tolist(), abs=0.03
    )
    assert 0.3 < table.loc["model", "a0"] < 0.9
    again = npp.operating_characteristics(model, {"": case.truth}, **options).comparison.loc[""]
    assert again.equals(table)
    with plain:
        pm.Potential("sceptical", -(beta[1] ** 2))
    with pytest.raises(ValueError, match="differs in 'compare'"):
        npp.operating_characteristics(model, {"": case.truth}, **options)


def test_models_that_do_not_fit_are_refused_before_any_trial(model):
    def run(other, own=model):
        npp.operating_characteristics(own, SCENARIOS, compare={"x": other}, trials=10**6, **RULE)

    def other(quantity="difference", name="control", observed=0):
        with pm.Model() as made:
            pm.Binomial(name, 30, pm.Beta(quantity, 1, 1), observed=observed)
        return made

    for made, message in [
        (other(quantity="p"), "'difference' is not a parameter"),
        (other(observed=[0, 0]), r"has shape \(2,\)"),
        (other(name="ctrl"), "none of the trial's data"),
    ]:
        with pytest.raises(ValueError, match=f"compared model 'x'.*{message}"):
            run(made)
    with pytest.raises(ValueError, match="no history to discount"):
        run(robust(0.5), two_arms(history=False))


def test_a_stale_copy_of_a_covariate_is_refused():
    case = trial_cases.logistic(rows=40, beta=(-0.5, 1.0, 0.3))
    with pm.Model() as stale:
        beta = pm.Normal("beta", 0, 2.5, shape=3)
        pm.Deterministic("effect", beta[1])
        logit = pm.math.dot(case.model["x"].get_value(), beta)
        pm.Bernoulli("new", logit_p=logit, observed=np.zeros(40, int))
    with pytest.raises(ValueError, match="fixed copy of 'x'"):
        npp.operating_characteristics(
            npp.borrow(case.model, "old", a0=0.5),
            {"": case.truth},
            compare={"stale": stale},
            trials=5,
            **case.options,
        )


def test_an_arm_at_exactly_one_half_still_has_a_conflict_check():
    model = npp.borrow(two_arms(), "old", a0=by_conflict(lambda p: p), **QUIET)
    options = {"simulate": lambda truth, rng: {"control": 15, "treated": 30}, "trials": 1}
    found = npp.operating_characteristics(model, SCENARIOS, **options, **RULE, **QUIET)
    expected = stats.chi2_contingency([[15, 15], [40, 94]], False, "log-likelihood").pvalue
    assert found.table["a0"].tolist() == pytest.approx([expected] * 4, abs=1e-4)


def test_a_near_tie_at_the_calibrated_threshold_is_in_the_error():
    """The second outcome is likely only under the alternative, and the third must fail."""
    records = np.zeros((4, 1), record_type(1))
    records["probability"][:, 0] = 0.9999, 0.998355, 0.998339, 0.5
    weights = np.array([[0.0245, 0, 0.0015, 0.974], [0.45, 0.03, 0, 0.52]])
    for error, low, high in [(1.5e-5, 0.01, 0.03), (1e-6, 0, 1e-9)]:
        records["error"] = error
        scenarios, rates = [(records, w) for w in weights], weights[:, :2].sum(axis=1)
        found = calibration._errors(scenarios, [True, False], 0.025, np.inf, rates)
        assert low <= found[1] <= high


@pytest.mark.parametrize("drift", [0.0, 0.6])
def test_a_mixture_from_few_points_against_its_closed_form(drift):
    """Three normal means, of which the history informs each as much as the trial does."""
    seen, sd = [], 0.2
    with pm.Model() as model:
        means = pm.Normal("means", 0, 1, shape=3)
        pm.Deterministic("t", means[0])
        pm.Normal("old", means, sd, observed=np.zeros(3))
        pm.Normal("new", means, sd, observed=np.zeros(3))

    def simulate(truth, rng):
        seen.append(rng.normal(truth["means"], sd))
        return {"new": seen[-1]}

    options = {"quantity": "t", "claim": "> 0", "threshold": 0.9, "simulate": simulate} | QUIET
    result = npp.operating_characteristics(
        npp.borrow(model, "old", a0=robust(0.5), **QUIET),
        {"": {"means": [drift, drift / 2, 0]}},
        trials=300,
        **options,
    )
    y, before = np.array(seen[-300:]), 1 / (1 + np.array([0, 1]) / sd**2)
    evidence = stats.norm.logpdf(y[..., None], 0, np.sqrt(before + sd**2)).sum(axis=1)
    shares, after = special.softmax(evidence, axis=1), 1 / (1 / before + 1 / sd**2)
    centers, grid = y[:, :1] * after / sd**2, np.linspace(-2, 2, 4001)
    below = (stats.norm.cdf(grid[:, None, None], centers, after**0.5) * shares).sum(axis=2).T
    widths = [np.ptp(np.interp([0.025, 0.975], each, grid)) for each in below]
    trials, probability = result.trials, 1 - below[:, 2000]
    assert trials["estimate"].tolist() == pytest.approx((centers * shares).sum(1), abs=0.005)
    assert result.table["a0"].item() == pytest.approx(shares[:, 1].mean(), abs=0.005)
    assert result.table["width"].item() == pytest.approx(np.mean(widths), rel=0.006)
    assert (trials["success"] == (probability >= 0.9))[abs(probability - 0.9) > 0.005].all()
