"""Real trials against values computed outside the package."""

import numpy as np
import nutpie
import pandas as pd
import pytest

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET, SEED, largest_error, needs_shared

pytestmark = needs_shared


@pytest.mark.slow
@pytest.mark.parametrize("name, allowed", [("actg", 0.02), ("ecog", 0.05)])
def test_a_real_trial(name, allowed):
    case, expected = getattr(cases, name)(), cases.reference(name)
    normalizer = npp.fit_normalizer(case.model, "old", **QUIET)
    assert largest_error(normalizer, case) < allowed
    model = npp.borrow(case.model, "old", normalizer=normalizer)

    curve = npp.sensitivity(model, "beta[treatment]", a0=expected["a0"], **QUIET).table
    given = {key: np.array(values) for key, values in expected["treatment_given_a0"].items()}
    for column in ("mean", "sd"):
        assert (abs(curve[column] - given[column]) < 0.05 * given["sd"]).all()
    evidence = npp.log_marginal_likelihood(model, **QUIET)
    assert evidence.estimate == pytest.approx(expected["log_marginal_likelihood"], abs=0.05)

    compiled = nutpie.compile_pymc_model(model)
    posterior = nutpie.sample(
        compiled, draws=1500, chains=4, seed=SEED, progress_bar=False
    ).posterior
    for term, truth in expected["posterior"].items():
        draws = posterior[term] if term in posterior else posterior["beta"].sel(term=term)
        assert float(draws.mean()) == pytest.approx(truth["mean"], abs=0.1 * truth["sd"])


def test_zero_survival_times_are_named():
    data = pd.read_csv(cases.SHARED / "data" / "E1684.csv")
    [row] = np.flatnonzero(data["failtime"] == 0)
    with pytest.raises(ValueError, match=rf"'new' in rows \d+ .*'old' in rows {row}\b"):
        npp.borrow(cases.ecog(keep_zero_times=True).model, "old", **QUIET)
