"""A found design is one rule, which an independent enumeration confirms where outcomes tie."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from tests.tools import QUIET, SEED

SEARCH = {"null": {"p": 0.3}, "alternative": {"p": 0.15}, "quantity": "p", "claim": "< 0.3"}
SEARCH |= {"alpha": 0.05, "power": 0.8, **QUIET}


def below(events, size):
    """P(p < 0.3) with a uniform a0 on 20 of 100, by quadrature."""
    a0 = (np.arange(2000) + 0.5) / 2000
    events = np.asarray(events)[..., None]
    posterior = stats.beta(1 + events + 20 * a0, 1 + size - events + 80 * a0)
    evidence = special.betaln(*posterior.args) - special.betaln(1 + 20 * a0, 1 + 80 * a0)
    return (special.softmax(evidence, axis=-1) * posterior.cdf(0.3)).sum(axis=-1)


def enumerated(size, threshold, looks, futility=0):
    """The type I error and the power."""
    first, second = np.arange(size // 2 + 1)[:, None], np.arange(size // 2 + 1)
    early, wins = (
        below(first, size // 2),
        below(np.arange(size + 1), size)[first + second] >= threshold,
    )
    if looks:
        wins = (early >= threshold) | (wins & (early >= futility))
    chances = (
        stats.binom.pmf(first, size // 2, p) * stats.binom.pmf(second, size // 2, p)
        for p in (0.3, 0.15)
    )
    return [(chance * wins).sum() for chance in chances]


def search(normalizer, rows, looks, sizes, **options):
    def build(size):
        with pm.Model() as model:
            p = pm.Beta("p", 1, 1)
            pm.Binomial("pilot", n=100, p=p, observed=20)
            if rows:
                pm.Bernoulli("events", p, observed=np.zeros(size))
            else:
                pm.Binomial("events", n=[size // 2] * 2, p=p, observed=[0, 0])
        return npp.borrow(model, "pilot", normalizer=normalizer)

    def halves(size):
        return [npp.rows("events", np.arange(size if rows else 2) < (size // 2 if rows else 1))]

    return npp.find_design(build, sizes, looks=halves if looks else None, **SEARCH | options)


@pytest.mark.parametrize("looks", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("rows", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_figures_belong_to_one_rule(normalizer, rows, looks):
    sizes = (52, 56, 60, 64, 68) if rows else range(20, 80, 4)
    found = search(normalizer, rows, looks, sizes, trials=3000)
    exact, table = enumerated(found.size, found.threshold, looks), found.characteristics.table
    assert (abs(table["success"] - exact) < 4 * table["success_mcse"] + 2e-4).all()
    assert exact[0] <= 0.05 + 0.008 * rows and exact[1] >= 0.8 - 0.015 * rows
    assert f"threshold {found.threshold}." in found.conclusion and len(str(found.threshold)) <= 5
    if not looks and not rows:
        assert found.size == 60 and exact == pytest.approx([0.029, 0.819], abs=0.001)


def test_futility_that_is_not_binding(normalizer):
    options = {"futility": [0.9, None], "alpha": 0.06}
    found = search(normalizer, False, True, (64, 72, 80, 88), binding=False, **options)
    size = enumerated(found.size, found.threshold, True)[0]
    power = enumerated(found.size, found.threshold, True, futility=0.9)[1]
    row = found.table.set_index("size").loc[found.size]
    assert [row["type_one_error"], row["power"]] == pytest.approx([size, power], abs=2e-4)
    assert enumerated(found.size, found.threshold, True, futility=0.9)[0] < size - 1e-3 < 0.06


def mirrored(size):
    with pm.Model() as model:
        control, test = pm.Beta("control", 1, 1), pm.Beta("test", 1, 1)
        pm.Deterministic("gain", test - control)
        pm.Binomial("old", 10, control, observed=3)
        pm.Binomial("y", size, pm.math.stack([control, test]), observed=[0, 0])
    return npp.borrow(model, "old", a0=0)


def test_outcomes_that_tie_by_symmetry():
    rule = {"quantity": "gain", "claim": "> 0", **QUIET}
    rates = [(0.5, 0.5), (0.25, 0.75)]
    null, alternative = ({"control": control, "test": test} for control, test in rates)
    found = npp.find_design(
        mirrored, [10, 12, 14], null=null, alternative=alternative, alpha=0.05, power=0.8, **rule
    )
    y, grid = np.arange(found.size + 1), (np.arange(4000) + 0.5) / 4000
    posterior = stats.beta(1 + y[:, None], 1 + found.size - y[:, None])
    wins = posterior.cdf(grid) @ posterior.pdf(grid).T / 4000 >= found.threshold
    exact = [
        stats.binom.pmf(y, found.size, a) @ wins @ stats.binom.pmf(y, found.size, b)
        for a, b in rates
    ]
    assert found.characteristics.table["success"].tolist() == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize("seeds", [2, pytest.param(10, marks=pytest.mark.slow)])
def test_a_calibrated_threshold_does_not_part_a_tie(seeds):
    """Of two mirrored outcomes, the type I error has room for one. No threshold takes only one."""
    y, grid = np.arange(17), (np.arange(4000) + 0.5) / 4000
    posterior = stats.beta(1 + y[:, None], 17 - y[:, None])
    chance = (posterior.cdf(grid) @ posterior.pdf(grid).T / 4000).round(9)
    rates = {"null": (0.5, 0.5), "alternative": (0.4, 0.85)}
    null, alternative = (np.outer(*stats.binom.pmf(y, 16, np.c_[[*p]])) for p in rates.values())
    exact = max(
        alternative[chance >= t].sum() for t in chance.flat if null[chance >= t].sum() <= 0.05
    )
    scenarios = {label: {"control": c, "test": t} for label, (c, t) in rates.items()}
    options = {"quantity": "gain", "claim": "> 0", "threshold": 0.95, "compare": {"none": 0}}
    options |= {"method": "exact", "progressbar": False}
    for seed in range(SEED, SEED + seeds):
        found = npp.operating_characteristics(mirrored(16), scenarios, random_seed=seed, **options)
        row = found.comparison.loc["alternative", "model"]
        assert row["calibrated_success"] == pytest.approx(exact, abs=2e-4)
        assert 0.002 < row["calibrated_success_mcse"] < 0.02


@pytest.mark.parametrize("method", ["exact", "auto"])
def test_a_threshold_on_a_tie_gives_a_warning(method):
    options = {"quantity": "gain", "claim": "> 0", "threshold": 0.5, "trials": 200, **QUIET}
    with pytest.warns(npp.AccuracyWarning, match="too close to the bound 0.5"):
        npp.operating_characteristics(
            mirrored(4), {"": {"control": 0.5, "test": 0.5}}, method=method, **options
        )


def test_a_prior_with_nearly_all_its_mass_at_the_ends():
    with pm.Model() as model:
        p = pm.Beta("p", 1e-4, 1e-4)
        pm.Binomial("old", 10, p, observed=2)
        pm.Binomial("y", 13, p, observed=0)
    options = {"quantity": "p", "claim": "< 0.2", "threshold": 0.9, "method": "exact", **QUIET}
    table = npp.operating_characteristics(
        npp.borrow(model, "old", a0=0), {"": {"p": 0.2}}, **options
    ).table
    assert table["success"].item() == pytest.approx(stats.binom.cdf(1, 13, 0.2), abs=1e-4)
