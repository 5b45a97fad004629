"""Stated errors hold, and `precision` makes them smaller."""

import numpy as np
import pymc as pm
import pytest

import pymc_npp as npp
from tests import stated_errors
from tests.tools import QUIET, SEED


@pytest.mark.slow
@pytest.mark.parametrize("count, kind", [(2, "robust"), (6, "uniform")])
def test_no_figure_is_far_outside_its_error(count, kind):
    for part, figures in stated_errors.z_scores(count, kind, SEED).items():
        for figure, scores in figures.items():
            assert np.abs(scores).max(initial=0) < 5, (part, figure)


@pytest.mark.slow
@pytest.mark.parametrize("kind", stated_errors.KINDS)
def test_two_errors_cover_nine_figures_in_ten(kind):
    runs = [stated_errors.z_scores(2, kind, SEED + seed) for seed in range(6)]
    scores = np.hstack([each for run in runs for part in run.values() for each in part.values()])
    assert np.mean(np.abs(scores) <= 2) >= 0.9


def test_precision_buys_smaller_errors():
    model = stated_errors.borrowing(2, "uniform", SEED)
    usual, precise = (npp.report(model, "mu", precision=p, **QUIET) for p in (None, 0.006))
    # With a0 near 0 the prior's tails may leave it no sd. Its true one stands in.
    prior_sd = stated_errors.figures(stated_errors.beta_nodes(2), prior_only=True)[1]
    assert precise.estimates.loc["prior only", "mean_mcse"] <= 0.006 * prior_sd
    for table in (
        precise.estimates.drop("prior only"),
        precise.other_priors,
        precise.sensitivity.table,
    ):
        assert (table["mean_mcse"] <= 0.006 * table["sd"]).all()
    assert (usual.estimates["mean_mcse"] > 0.006 * usual.estimates["sd"]).any()
    with pytest.warns(npp.AccuracyWarning, match="above the precision of 1e-05"):
        npp.sensitivity(model, "mu", precision=1e-5, max_draws=20_000, **QUIET)


def test_flat_evidence_favours_no_a0():
    with pm.Model() as model:
        control, treated = pm.Beta("control", 1, 1), pm.Beta("treated", 1, 1)
        pm.Deterministic("difference", treated - control)
        pm.Binomial("external", 400, control, observed=36)
        pm.Binomial("arm", 89, treated, observed=4)
    found = npp.report(npp.borrow(model, "external", **QUIET), "difference", claim="< 0", **QUIET)
    assert found.favoured_a0 is None and "favour no a0" in found.favoured_note
    assert found.a0["prior_mean"].item() == 0.5


def test_a_function_that_mixes_draws_is_refused(borrowing):
    for mixes in (lambda d: d.p / d.p.std(), lambda d: d.p - d.p.mean()):
        with pytest.raises(ValueError, match="mixes draws"):
            npp.sensitivity(borrowing, mixes, **QUIET)
    with pytest.raises(ValueError, match="mixes draws"):
        npp.sensitivity(borrowing, "p", claim=lambda p: p > p.mean(), **QUIET)


def test_the_conclusion_says_on_which_side_the_claim_holds(borrowing):
    for claim, threshold, side in [("< 0.15", 0.95, "below 0.2"), ("> 0.1", 0.8, "above 0.")]:
        found = npp.report(borrowing, "p", claim=claim, threshold=threshold, **QUIET)
        assert f"the criterion is met for a0 {side}" in found.conclusion
