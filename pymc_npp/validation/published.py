"""Published figures and closed forms, beside what the package gives for them.

A case's docstring is its title. It yields (figure, expected, obtained, tolerance). A tolerance
allows for the rounding of the expected value, and for about four Monte Carlo errors.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from pymc_npp import (
    approximate_prior,
    borrow,
    find_design,
    fit_normalizer,
    log_marginal_likelihood,
    operating_characteristics,
    predictive_probability,
    report,
    sensitivity,
)
from pymc_npp.basics.types import Model
from pymc_npp.discounts import by_conflict, empirical_bayes, robust

Figures = Iterator[tuple[str, float, float, float]]
Quiet = dict[str, Any]  # the options that give a call its seed, and no progress bar


def _rate(**studies: tuple[int, int]) -> Model:
    with pm.Model(model=None) as model:
        p = pm.Beta("p", 1, 1)
        for name, (events, patients) in studies.items():
            pm.Binomial(name, patients, p, observed=events)
    return model


def _two_arms(old: dict[str, Any], controls: int, treated: int, prior: float = 1.0) -> Model:
    with pm.Model(model=None) as model:
        control, test = pm.Beta("control", prior, prior), pm.Beta("test", prior, prior)
        pm.Deterministic("difference", test - control)
        for name, (events, patients) in old.items():
            pm.Binomial(name, patients, control, observed=events)
        pm.Binomial("controls", controls, control, observed=0)
        pm.Binomial("treated", treated, test, observed=0)
    return model


def _scenarios(rates: Sequence[tuple[float, float]]) -> dict[Any, Any]:
    return {f"{c:g} and {t:g}": {"control": c, "test": t} for c, t in rates}


def _first(tipping_points: Sequence[float] | None) -> float:
    return tipping_points[0] if tipping_points else np.nan


def _paper(quiet: Quiet) -> Figures:
    """The binomial example of Chen and Lu, by closed forms"""
    model = borrow(_rate(old=(20, 100), new=(20, 200)), "old", **quiet)
    found = report(model, "p", claim="< 0.15", **quiet)
    assert found.description.normalizer is not None and found.conflict is not None
    for a0, expected in [(0.1, -1.43149), (0.5, -3.11922), (1, -4.61512)]:
        yield f"log C({a0})", expected, float(found.description.normalizer.log_c(a0)), 0.01
    yield "mean of a0", 0.3928, found.a0["mean"].item(), 0.006
    yield "sd of a0", 0.2667, found.a0["sd"].item(), 0.005
    yield "mean of p", 0.11864, found.estimates.loc["borrowing", "mean"], 4e-4
    yield "sd of p", 0.02254, found.estimates.loc["borrowing", "sd"], 3e-4
    yield "log evidence", -5.0153, log_marginal_likelihood(model, **quiet).estimate, 0.02
    yield "tipping point", 0.2192, _first(found.sensitivity.tipping_points), 0.02
    yield "conflict p-value", 0.0191, found.conflict["p_value"].item(), 1e-4
    yield "ELIR sample size", 38.6, approximate_prior(model, "p", **quiet).ess or np.nan, 2


def _regression(quiet: Quiet) -> Figures:
    """Linear regression with a normal-inverse-gamma prior, by its closed form"""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(100), rng.normal(size=(100, 3))])
    y = rng.normal(x @ [1, 0.5, -0.5, 0.2])
    with pm.Model(model=None) as model:
        sd = pm.math.sqrt(pm.InverseGamma("variance", 2, 2))
        pm.Normal("old", x @ pm.Normal("beta", 0, 10 * sd, shape=4), sd, observed=y)
    fit = fit_normalizer(model, "old", **quiet)
    for a0 in (0.001, 0.01, 0.1, 0.5, 1):
        # The posterior at this a0, under the prior beta ~ N(0, 100 variance), variance ~ IG(2, 2).
        precision = np.eye(4) / 100 + a0 * x.T @ x
        pull = a0 * x.T @ y
        shape = 2 + 50 * a0
        scale = 2 + (a0 * y @ y - pull @ np.linalg.solve(precision, pull)) / 2
        expected = special.gammaln(shape) - shape * np.log(scale) + 2 * np.log(2)
        expected -= 50 * a0 * np.log(2 * np.pi) + np.linalg.slogdet(100 * precision)[1] / 2
        yield f"log C({a0})", expected, float(fit.log_c(a0)), 0.035


def _vaccine(quiet: Quiet) -> Figures:
    """Four rotavirus vaccine trials (Liu, 2018), by closed forms"""
    old = {"a": (417, 576), "b": (90, 111), "c": (49, 62), "d": (376, 487)}
    plain = _rate(**old, new=(426, 592))
    sources = {name: name for name in old}
    fit = fit_normalizer(plain, sources, **quiet)
    yield "log C(1, 1, 1, 1)", -17.4062, float(fit.log_c([1, 1, 1, 1])), 0.02
    yield "log C(0.5, 0, 1, 0.1)", -7.7037, float(fit.log_c([0.5, 0, 1, 0.1])), 0.02
    for kind, a0, column, expected, mean in [
        ("uniform a0", None, "mean", [0.605, 0.455, 0.484, 0.431], 0.73447),
        (
            "robust mixture",
            robust(0.5),
            "posterior_weight",
            [0.8687, 0.4112, 0.4849, 0.3635],
            0.73142,
        ),
    ]:
        found = report(borrow(plain, sources, a0=a0, normalizer=fit), "p", **quiet)
        for label, value in zip(old, expected, strict=True):
            yield f"{kind}: {column} for {label}", value, found.a0.loc[label, column], 0.015
        yield f"{kind}: mean of p", mean, found.estimates.loc["borrowing", "mean"], 8e-4


def _published_estimate(quiet: Quiet) -> Figures:
    """Borrowing from a published estimate (Pawel et al., 2023)"""
    with pm.Model(model=None) as model:
        effect = pm.Normal("effect", 0, 100)
        pm.Normal("old", effect, 0.05, observed=0.21)
        pm.Normal("new", effect, 0.05, observed=0.09)
    found = report(borrow(model, "old", **quiet), "effect", **quiet)
    yield "mean of a0", 0.4785, found.a0["mean"].item(), 0.008
    yield "mean of the effect", 0.1259, found.estimates.loc["borrowing", "mean"], 0.001
    best = report(borrow(model, "old", a0=empirical_bayes(), **quiet), "effect", **quiet)
    yield "empirical Bayes a0", 0.210, best.a0["mean"].item(), 0.015


def _tipmap(quiet: Quiet) -> Figures:
    """Tipping points of a robust mixture (Best et al., 2021), as in the R package tipmap"""
    with pm.Model(model=None) as model:
        effect = pm.Normal("effect", 0, 5.42)
        adults = pm.NormalMixture.dist(
            [0.7717324, 0.2282676], [1.4522222, 1.3625788], [0.2508704, 0.5793548]
        )
        pm.Potential("adults", pm.logp(adults, effect) - pm.logp(pm.Normal.dist(0, 5.42), effect))
        pm.Normal("children", effect, 1.4, observed=1.02)
    model = borrow(model, "adults", a0=robust(0.5), **quiet)
    for level, expected in [(0.8, 0.0509), (0.9, 0.2735), (0.95, 0.5093), (0.975, 0.7083)]:
        found = sensitivity(model, "effect", claim="> 0", threshold=level, over="weight", **quiet)
        yield f"weight for {level}", expected, _first(found.tipping_points), 0.012


def _schmidli(quiet: Quiet) -> Figures:
    """Type I error and power in the design of Schmidli et al. (2014), by enumeration"""
    model = borrow(_two_arms({"old": (6, 36)}, 20, 40), "old", a0=0.5)
    scenarios = _scenarios([(k / 10, k / 10 + gain) for gain in (0, 0.3) for k in range(1, 7)])
    rule: dict[str, Any] = {"quantity": "difference", "claim": "> 0", "threshold": 0.975}
    found = operating_characteristics(model, scenarios, method="exact", **rule, **quiet)
    rates = found.table["success"]
    percents = [0.07, 1.65, 6.06, 13.35, 26.10, 44.88, 81.52, 87.21, 93.19, 97.87, 99.68, 99.99]
    for (label, rate), expected in zip(rates.items(), percents, strict=True):
        yield f"success at the rates {label}", expected / 100, rate, 0.002


def _prediction(quiet: Quiet) -> Figures:
    """The predictive probability of success in the vignette of the R package RBesT"""
    seen = [2.96, 3.03]
    errors = np.array([0.193, 0.207])
    patients_left = np.array([9, 7])
    with pm.Model(model=None) as model:
        mean = pm.Normal("mean", np.log(20), 0.47, shape=2)
        pm.Deterministic("difference", mean[0] - mean[1])
        pm.Normal("seen", mean, errors, observed=seen)
        pm.Normal("rest", mean, 0.7282 / np.sqrt(patients_left), observed=np.zeros(2))

    def succeeds(posterior: Any) -> Any:
        difference = posterior["difference"].to_numpy()
        return np.mean(difference < 0) > 0.9 and np.mean(difference < -0.357) > 0.5

    found = predictive_probability(model, "seen", success=succeeds, trials=5000, **quiet)
    yield "predictive probability", 0.0241, found.estimate, 0.009


def _two_stages(quiet: Quiet) -> Figures:
    """The two-stage design of Gerber and Gsponer (2016), as in the R package gsbDesign"""
    with pm.Model(model=None) as model:
        control, gain = pm.Flat("control"), pm.Flat("gain")
        pm.Normal("old", control, 88 / 20**0.5, observed=49)
        for stage in ("first", "second"):
            means = pm.math.stack([control, control + gain])
            pm.Normal(stage, means, 88 / np.sqrt([10, 20]), observed=np.zeros(2))

    def succeeds(posterior: Any) -> bool:
        gain = posterior["gain"].to_numpy()
        return bool(np.mean(gain > 0) >= 0.975 and np.mean(gain > 50) >= 0.5)

    def is_futile(posterior: Any) -> bool:
        return bool(np.mean(posterior["gain"].to_numpy() < 40) >= 0.9)

    found = operating_characteristics(
        borrow(model, "old", a0=1),
        {gain: {"control": 50, "gain": gain} for gain in (0, 40, 60)},
        success=succeeds,
        futility=is_futile,
        looks=["first"],
        trials=2000,
        **quiet,
    ).table
    for column, rates in {
        "success[1]": [0.012, 0.334, 0.689],
        "futility[1]": [0.621, 0.063, 0.007],
        "success": [0.013, 0.425, 0.820],
        "futility": [0.838, 0.101, 0.009],
    }.items():
        for (gain, rate), expected in zip(found[column].items(), rates, strict=True):
            slack = 0.001 + 4 * np.sqrt(expected * (1 - expected) / 2000)
            yield f"{column} at a gain of {gain}", expected, rate, slack


def _stent(quiet: Quiet) -> Figures:
    """The stent design of Chen et al. (2011), and its size as in the R package BayesPPD"""
    old = {"a": (44, 535), "b": (33, 304)}
    sources = {name: name for name in old}
    scenarios = _scenarios([(0.092, 0.092), (0.092, 0.133)])
    rule = {"quantity": "difference", "claim": "< 0.041", "threshold": 0.95}
    options: dict[str, Any] = {**rule, "method": "exact", **quiet}
    model = borrow(_two_arms(old, 250, 750), sources, **quiet)
    table = operating_characteristics(
        model, scenarios, compare={0: 0, 0.3: 0.3}, **options
    ).comparison
    assert table is not None
    rates = [0.870, 0.683, 0.848, 0.030, 0.056, 0.032]
    for ((label, a0), rate), expected in zip(table["success"].items(), rates, strict=True):
        a0 = "random" if a0 == "model" else a0
        yield f"success at the rates {label}, a0 {a0}", expected, rate, 0.003
    alternative, null = scenarios.values()
    found = find_design(
        lambda size: borrow(_two_arms(old, size // 3, size, 1e-4), sources, a0=0.3),
        [600, 630, 660, 690],
        null=null,
        alternative=alternative,
        alpha=0.05,
        power=0.8,
        **options,
    )
    yield "test patients for a power of 0.8", 660, found.size, 0
    assert found.characteristics is not None
    type_i_error, power = found.characteristics.table["success"]
    yield "its power", 0.8067, power, 0.003
    yield "its type I error", 0.0289, type_i_error, 0.002


def _five_discounts(quiet: Quiet) -> Figures:
    """One design under five discounts, by enumeration with closed forms"""
    model = borrow(_two_arms({"old": (40, 134)}, 30, 60), "old", a0=robust(0.5), **quiet)
    tested = by_conflict(lambda p: float(p > 0.1))
    table = operating_characteristics(
        model,
        _scenarios([(0.3, 0.55), (0.45, 0.45)]),
        compare={"none": 0, "pooled": 1, "empirical Bayes": empirical_bayes(), "tested": tested},
        quantity="difference",
        claim="> 0",
        threshold=0.975,
        method="exact",
        **quiet,
    ).comparison
    assert table is not None
    rates = [0.8128, 0.6040, 0.9530, 0.8830, 0.9192, 0.0830, 0.0221, 0.3909, 0.1484, 0.2417]
    for ((label, name), rate), expected in zip(table["success"].items(), rates, strict=True):
        name = "robust" if name == "model" else name
        yield f"success at the rates {label}, {name}", expected, rate, 0.003


Case = Callable[[Quiet], Figures]
QUICK_CASES: list[Case] = [_paper, _regression, _vaccine, _published_estimate, _tipmap, _schmidli]
SLOW_CASES: list[Case] = [_prediction, _two_stages, _stent, _five_discounts]


def reproduce(case: Case, seed: int) -> tuple[str, pd.DataFrame]:
    """Run a case. Return its title, and a table of its figures with a verdict on each."""
    # The expected values judge these results, so a warning would add nothing.
    with warnings.catch_warnings(action="ignore"):
        rows = list(case({"random_seed": seed, "progressbar": False}))
    table = pd.DataFrame(rows, columns=["figure", "expected", "obtained", "tolerance"])
    table["as expected"] = (table["obtained"] - table["expected"]).abs() <= table["tolerance"]
    formats = {"expected": "{:.6g}", "obtained": "{:.6g}", "tolerance": "{:.2g}"}
    for column, form in formats.items():
        table[column] = table[column].map(form.format)
    return str(case.__doc__), table.set_index("figure")
