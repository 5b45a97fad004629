"""Published designs, and closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET

STENT_RULE = {"quantity": "difference", "claim": "< 0.041", "threshold": 0.95}
BELOW = {"quantity": "p", "claim": "< 0.17", "threshold": 0.9}


def within(table, column, expected, errors=3.5):
    margin = (
        errors * np.sqrt(np.multiply(expected, np.subtract(1, expected)) / table["trials"]) + 0.001
    )
    assert (abs(table[column] - expected) < margin).all(), table[column]


def two_arms(controls=20, treated=40):
    with pm.Model() as model:
        control, test = pm.Beta("control", 1, 1), pm.Beta("test", 1, 1)
        pm.Deterministic("difference", test - control)
        pm.Binomial("old", 36, control, observed=6)
        pm.Binomial("controls", controls, control, observed=0)
        pm.Binomial("treated", treated, test, observed=0)
    return npp.borrow(model, "old", a0=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("stated", [True, False])
def test_the_exact_design_of_schmidli_et_al(stated):
    scenarios = {
        (effect, rate): {"control": rate / 10, "test": rate / 10 + effect}
        for effect in (0, 0.3)
        for rate in range(1, 7)
    }
    rule = {"claim": "> 0", "threshold": 0.975}
    if not stated:
        rule = {"success": lambda draws: np.mean(draws["difference"].values > 0) > 0.975}
    table = npp.operating_characteristics(
        two_arms(), scenarios, quantity="difference", method="exact", **rule, **QUIET
    ).table
    expected = [0.07, 1.65, 6.06, 13.35, 26.10, 44.88, 81.52, 87.21, 93.19, 97.87, 99.68, 99.99]
    assert (100 * table["success"]).tolist() == pytest.approx(expected, abs=0.2)
    assert table["left_out"].max() < 1e-4


@pytest.mark.slow
def test_the_stent_design_exactly_under_every_a0():
    model = npp.borrow(cases.stent(), cases.STENT_SOURCES, **QUIET)
    result = npp.operating_characteristics(
        model,
        cases.STENT_SCENARIOS,
        method="exact",
        compare={"none": 0, "fixed": 0.3},
        **STENT_RULE,
        **QUIET,
    )
    expected = [0.870, 0.683, 0.848, 0.030, 0.056, 0.032]
    assert result.comparison["success"].tolist() == pytest.approx(expected, abs=0.002)


def test_comparisons_are_paired_and_count_the_patients_borrowed(binomial):
    model = npp.borrow(binomial.model, "pilot", a0=0.5)
    others = {"none": 0, "sceptical": pm.Beta.dist(1, 3)}
    options = {"trials": 1500, **BELOW, **QUIET}
    result = npp.operating_characteristics(model, {"x": {"p": 0.13}}, compare=others, **options)
    alone = npp.operating_characteristics(model, {"x": {"p": 0.13}}, **options)
    assert result.table["success"].equals(alone.table["success"])

    y, a0 = np.arange(201)[:, None], (np.arange(1000) + 0.5) / 1000
    chance, posterior = (
        stats.binom.pmf(y[:, 0], 200, 0.13),
        stats.beta(1 + y + 20 * a0, 201 - y + 80 * a0),
    )
    evidence = special.betaln(*posterior.args) - special.betaln(1 + 20 * a0, 1 + 80 * a0)
    weights = special.softmax(evidence + stats.beta.logpdf(a0, 1, 3), axis=1)
    below = posterior.cdf(0.17)
    wins = np.array([below[:, 500], below[:, 0], (weights * below).sum(axis=1)]) >= 0.9
    found = result.comparison.loc["x"]
    gaps = abs(found["difference"] - (wins[0] * 1.0 - wins) @ chance)
    assert (gaps <= 4 * found["difference_mcse"]).all()
    assert found.loc["sceptical", "difference_mcse"] < found.loc["sceptical", "success_mcse"]
    assert found.loc["sceptical", "a0"] == pytest.approx(chance @ weights @ a0, abs=0.005)
    borrowed = 200 * (posterior.var()[:, 0] / posterior.var()[:, 500] - 1)
    row = result.table.iloc[0]
    assert row["borrowed_mean"] == pytest.approx(chance @ borrowed, abs=2.5)
    assert row["borrowed_mean"] < row["borrowed_max"] < 80 and row["a0_times_n0_max"] == 50


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_under_the_analysis_prior_a_success_is_true_as_often_as_the_threshold_says(
    binomial, method
):
    prior = {"p": stats.beta.ppf((np.arange(2000) + 0.5) / 2000, 11, 41)}
    scenarios = {
        "prior": prior,
        "null": npp.restrict(prior, "null"),
        "benefit": npp.restrict(prior, "alternative"),
    }
    table = npp.operating_characteristics(
        npp.borrow(binomial.model, "pilot", a0=0.5),
        scenarios,
        trials=3000,
        method=method,
        **BELOW,
        **QUIET,
    ).table
    y = np.arange(201)
    below = stats.beta.cdf(0.17, 11 + y, 241 - y)
    won, benefit = (
        stats.betabinom.pmf(y, 200, 11, 41) * (below >= 0.9),
        stats.beta.cdf(0.17, 11, 41),
    )
    exact = {
        "true_given_success": won @ below / won.sum(),
        "power_given_benefit": won @ below / benefit,
        "false_success": won @ (1 - below),
    }
    row = table.loc["prior"]
    assert row["true_given_success"] >= 0.9
    for column, value in exact.items():
        assert row[column] == pytest.approx(value, abs=4 * row[f"{column}_mcse"] + 0.002)
    assert table["benefit"].tolist() == pytest.approx([benefit, 0, 1], abs=0.03)
    assert table.loc["benefit", "success"] == pytest.approx(exact["power_given_benefit"], abs=0.035)


@pytest.mark.slow
def test_the_two_stage_design_of_gsbdesign():
    stage = np.arange(60) % 30 < 10
    with pm.Model() as model:
        control, delta = pm.Flat("control"), pm.Flat("delta")
        pm.Normal("old", control, 88 / np.sqrt(20), observed=49)
        pm.Normal("y", control + delta * ~stage, 88, observed=np.zeros(60))
    table = npp.operating_characteristics(
        npp.borrow(model, "old", a0=1),
        {delta: {"control": 50, "delta": delta} for delta in (0, 40, 60)},
        success=lambda d: (
            np.mean(d["delta"].values > 0) >= 0.975 and np.mean(d["delta"].values > 50) >= 0.5
        ),
        futility=lambda d: np.mean(d["delta"].values < 40) >= 0.9,
        looks=[npp.rows("y", np.arange(60) < 30)],
        trials=1200,
        **QUIET,
    ).table
    within(table, "success[1]", [0.012, 0.334, 0.689])
    within(table, "futility[1]", [0.621, 0.063, 0.007])
    within(table, "success", [0.013, 0.425, 0.820])
    within(table, "futility", [0.838, 0.101, 0.009])
    assert (
        abs(table["expected_size"] - [41.0, 48.1, 39.1]) < 4 * table["expected_size_mcse"]
    ).all()


def in_stages(first=40, second=60, a0=0.5):
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Binomial("y", [100, first, second], p, observed=[20, 3, 0])
    return npp.borrow(model, npp.rows("y", [True, False, False]), a0=a0)


@pytest.mark.slow
def test_totals_by_stage_exactly(tmp_path):
    options = {"quantity": "p", "claim": "< 0.2", "threshold": [0.95, 0.9], "futility": [0.3, None]}
    options |= {"method": "exact", "checkpoint": tmp_path / "exact.sqlite", **QUIET}
    first, second = np.arange(41)[:, None], np.arange(61)
    chance = stats.binom.pmf(first, 40, 0.13) * stats.binom.pmf(second, 60, 0.13)
    early, late = (
        stats.beta(11 + first, 81 - first),
        stats.beta(11 + first + second, 141 - first - second),
    )
    won, lost = early.cdf(0.2) >= 0.95, early.cdf(0.2) < 0.3
    on = ~won & ~lost
    exact = {
        "success[1]": won,
        "futility[1]": lost,
        "success[2]": on & (late.cdf(0.2) >= 0.9),
        "expected_size": 40 + 60 * on,
        "bias": np.where(on, late.mean(), early.mean()) - 0.13,
    }
    # The second run resumes, with the mask written for the stacked table.
    for mask in ([True, False], [False, True, False]):
        row = npp.operating_characteristics(
            in_stages(), {"": {"p": 0.13}}, looks=[npp.rows("y", mask)], **options
        ).table
        for column, values in exact.items():
            assert row[column].item() == pytest.approx((chance * values).sum(), abs=2e-4, rel=1e-4)
    with pytest.raises(ValueError, match="differs in 'futility'"):
        npp.operating_characteristics(
            in_stages(),
            {"": {"p": 0.13}},
            looks=[npp.rows("y", mask)],
            **options | {"futility": 0.2},
        )


def test_a_later_look_sees_more_follow_up():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 1, 1)
        pm.Exponential("old", rate, observed=np.ones(10))
        end = pm.Data("end", np.full(60, 9.0))
        pm.Censored("time", pm.Exponential.dist(rate), lower=None, upper=end, observed=np.ones(60))
    made = []

    def follow(truth, rng):
        made.append(time := rng.exponential(1 / truth["rate"], 60))
        return [{"time": np.minimum(time, end), "end": np.full(60, end)} for end in (0.5, 2.0)]

    trials = npp.operating_characteristics(
        npp.borrow(model, "old", a0=0.5),
        {"": {"rate": 0.75}},
        quantity="rate",
        claim="< 1",
        threshold=0.95,
        looks=["time"],
        simulate=follow,
        trials=60,
        **QUIET,
    ).trials
    time, end = np.array(made[-60:]), np.where(trials["analysis"] == 1, 0.5, 2.0)[:, None]
    exact = stats.gamma.cdf(
        1, 6 + (time < end).sum(1), scale=1 / (6 + np.minimum(time, end).sum(1))
    )
    assert trials["probability"].tolist() == pytest.approx(exact, abs=0.01)
    assert set(trials["analysis"]) == {1, 2}


@pytest.mark.slow
def test_the_predictive_probability_of_rbest():
    with pm.Model() as model:
        mean = pm.Normal("mean", np.log(20), 0.47, shape=2)
        pm.Deterministic("difference", mean[0] - mean[1])
        pm.Normal("old", mean[1], 1, observed=3.0)
        pm.Normal("seen", mean, [0.193, 0.207], observed=[2.96, 3.03])
        pm.Normal("rest", mean, 0.7282 / np.sqrt([9, 7]), observed=[0.0, 0.0])

    def success(draws):
        return (
            np.mean(draws["difference"].values < 0) > 0.9
            and np.median(draws["difference"].values) < -0.357
        )

    found = npp.predictive_probability(
        npp.borrow(model, "old", a0=0), "seen", success=success, trials=3000, **QUIET
    )
    assert found.estimate == pytest.approx(0.0241, abs=3.5 * found.stderr) and found.stderr < 0.004


def test_the_predictive_probability_of_rows():
    rule = {"quantity": "p", "claim": "< 0.2", "threshold": 0.95}
    found = npp.predictive_probability(
        in_stages(), npp.rows("y", [True, False]), trials=4000, **rule, **QUIET
    )
    rest = np.arange(61)
    exact = stats.betabinom.pmf(rest, 60, 14, 78) @ (
        stats.beta.cdf(0.2, 14 + rest, 138 - rest) >= 0.95
    )
    assert found.estimate == pytest.approx(exact, abs=4 * found.stderr)
    with pytest.raises(ValueError, match="nothing is left"):
        npp.predictive_probability(in_stages(), "y", **rule)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*chance of 0.003 .* too close to the bound")
def test_the_sample_size_of_bayesppd():
    """At 660, one outcome has the probability 0.9502, of which one seed in four warns."""
    found = npp.find_design(
        lambda size: npp.borrow(cases.stent(1e-4, size), cases.STENT_SOURCES, a0=0.3),
        range(480, 900, 30),
        null=cases.STENT_SCENARIOS["type I error"],
        alternative=cases.STENT_SCENARIOS["power"],
        alpha=0.05,
        power=0.8,
        **STENT_RULE,
        **QUIET,
    )
    assert (found.size, found.threshold, found.a0) == (660, 0.95, [0.3, 0.3])
    rates = found.table.set_index("size").loc[[630, 660], ["power", "type_one_error"]]
    assert rates.to_numpy().ravel() == pytest.approx([0.7944, 0.0286, 0.8067, 0.0289], abs=0.002)
    assert len(found.table) < 7


@pytest.mark.slow
def test_the_search_looks_down_the_sawtooth_and_chooses_a0():
    sizes, candidates, nulls = range(40, 75, 3), [0.0, 0.6], [0.3, 0.35]

    def rates(size, a0):
        y = np.arange(size + 1)
        wins = stats.beta.cdf(0.3, 1 + y + 20 * a0, 1 + size - y + 80 * a0) >= 0.975
        return [stats.binom.pmf(y, size, p) @ wins for p in (0.3, 0.15)]

    meets = [
        (n, a0)
        for n in sizes
        for a0 in candidates
        if rates(n, a0)[0] <= 0.025 and rates(n, a0)[1] >= 0.8
    ]
    options = {
        "null": [{"p": p} for p in nulls],
        "alternative": {"p": 0.15},
        "quantity": "p",
        "claim": "< 0.3",
    }
    options |= {"alpha": 0.025, "threshold": 0.975, "a0": candidates, **QUIET}

    def build(size):
        return npp.borrow(cases.binomial(y=0, n=size).model, "pilot", a0=1)

    found = npp.find_design(build, sizes, power=0.8, **options)
    assert (found.size, found.a0) == meets[0]
    assert found.characteristics.table["success"].iloc[[0, 2]].tolist() == pytest.approx(
        rates(*meets[0]), abs=1e-3
    )
    with pytest.warns(UserWarning, match="No design meets.*closest is size 43"):
        assert npp.find_design(build, [30, 43], power=0.8, **options).size is None
    npp.plots.design_search(found)[0].figure.canvas.draw()
    plt.close("all")


@pytest.mark.slow
def test_a_threshold_is_calibrated_over_all_the_looks():
    def build(size):
        with pm.Model() as model:
            t = pm.Flat("t")
            pm.Normal("old", t, 1, observed=0.0)
            pm.Normal("y", t, np.sqrt(2 / size), observed=np.zeros(2))
        return npp.borrow(model, "old", a0=0)

    found = npp.find_design(
        build,
        range(10, 200, 12),
        null={"t": 0},
        alternative={"t": 0.4},
        quantity="t",
        claim="> 0",
        alpha=0.05,
        power=0.8,
        looks=[npp.rows("y", [True, False])],
        trials=1600,
        draws=1000,
        **QUIET,
    )
    bound, both = stats.norm.ppf(found.threshold), [[1, 0.5**0.5], [0.5**0.5, 1]]
    size, power = (
        1
        - stats.multivariate_normal(t * np.sqrt([found.size / 2, found.size]), both).cdf(
            [bound] * 2
        )
        for t in (0, 0.4)
    )
    # Pocock's boundary is 0.9696, and needs 43 patients.
    assert 0.025 < size < 0.06 and power > 0.77 and found.size in (46, 58)
    assert found.table["step"].tolist().count("confirmation") >= 1


@pytest.mark.parametrize(
    "options, message",
    [
        ({"looks": [npp.rows("y", [True, False])] * 2}, "Look 2 overlaps"),
        ({"looks": [npp.rows("y", [True, True, False])]}, "historical rows"),
        ({"looks": ["y_historical"]}, "which is historical"),
        ({"looks": [[]]}, "Look 1 is empty"),
        ({"looks": ["y"]}, "final analysis empty"),
        ({"looks": [npp.rows("y", [True] * 5)]}, "mask of 5 rows"),
        ({"threshold": [0.9, 0.9]}, "2 entries, but the design has 1"),
        ({"futility": [0.1, 0.1]}, "2 entries, but the design has 1"),
        ({"success": lambda draws: True}, "Two rules"),
        ({"claim": None, "threshold": None}, "State the rule"),
        ({"compare": {"x": 2}}, r"\[0, 1\]"),
        ({"method": "exact", "simulate": lambda truth, rng: {}}, "cannot be listed"),
    ],
)
def test_a_bad_design_fails_before_the_run(options, message):
    with pytest.raises(ValueError, match=message):
        npp.operating_characteristics(
            in_stages(), {"": {"p": 0.1}}, trials=10**7, **BELOW | options
        )


def test_too_many_outcomes_are_refused():
    with pm.Model() as model:
        pm.Binomial("y", 5000, pm.Beta("p", 1, 1), observed=np.zeros(5))
    with pytest.raises(ValueError, match="too many outcomes"):
        npp.operating_characteristics(
            npp.borrow(model, npp.rows("y", np.arange(5) < 1), a0=1),
            {"": {"p": 0.5}},
            method="exact",
            **BELOW,
        )
