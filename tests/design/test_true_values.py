"""A true value on the claim's bound is a null, whichever side rounding puts it on."""

import numpy as np
import pymc as pm
import pytest

import pymc_npp as npp
from tests.tools import QUIET


@pytest.mark.parametrize("method", ["exact", "auto"])
def test_the_margin_of_non_inferiority_is_a_null(method):
    with pm.Model() as model:
        control, test = pm.Beta("control", 1, 1), pm.Beta("test", 1, 1)
        pm.Deterministic("difference", test - control)
        pm.Binomial("events", 12, pm.math.stack([control, test]), observed=[0, 0])
    assert 0.2 - 0.3 > -0.1  # by rounding
    grid = {"control": np.full(2, 0.3), "test": np.array([0.2, 0.3])}
    scenarios = {"margin": {"control": 0.3, "test": 0.2}, "null": npp.restrict(grid, "null")}
    scenarios["alternative"] = npp.restrict(grid, "alternative")
    scenarios["both"] = grid
    options = {"quantity": "difference", "claim": "> -0.1", "threshold": 0.8, "trials": 200}
    result = npp.operating_characteristics(model, scenarios, method=method, **options, **QUIET)
    table = result.table
    assert table["benefit"].tolist() == pytest.approx([0, 0, 1, 0.5], abs=0.15)
    assert table["false_success"]["margin"] == pytest.approx(table["success"]["margin"])
    null, margin = table.loc["null"], table.loc["margin"]
    assert null["success"] == pytest.approx(margin["success"], abs=5 * null["success_mcse"] + 1e-4)
