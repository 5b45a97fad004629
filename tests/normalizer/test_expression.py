"""`expression` gives no number for an a0 that the fit does not cover."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_npp as npp
from tests.tools import PYTHON, QUIET, evaluate, logp


@pytest.fixture(scope="module")
def above():
    with pm.Model() as model:
        pm.Normal("old", pm.Flat("mu"), 1, observed=0.0)
    return npp.fit_normalizer(model, "old", a0_min=0.05, **QUIET)


@pytest.mark.parametrize("mode", [PYTHON, "NUMBA", "JAX"], ids=["py", "numba", "jax"])
def test_it_is_exact_up_to_the_ends_and_nan_beyond(above, mode):
    inside = np.array([0.05, np.nextafter(0.05, 0), 0.05 * (1 - 1e-7), 0.3, 1, 1 + 1e-7])
    a0 = pt.dvector()
    log_c = above.expression(a0)
    function = pytensor.function([a0], [log_c, pt.grad(log_c.sum(), a0)], mode=mode)
    values, slopes = map(np.asarray, function(np.r_[inside, 0.0499, 0.001, 0, 1.01]))
    exact = (1 - inside) / 2 * np.log(2 * np.pi) - np.log(inside) / 2
    assert values[:6] == pytest.approx(exact, abs=0.02)
    assert slopes[:6] == pytest.approx(-np.log(2 * np.pi) / 2 - 0.5 / inside, rel=0.1)
    assert np.isnan(values[6:]).all()


def test_a_constant_outside_is_refused(above):
    assert evaluate(above.expression(0.15 - 0.1)) == pytest.approx(above.log_c(0.05))
    with pytest.raises(ValueError, match=r"must lie in \[0.05, 1\].*not 0.01"):
        above.expression([0.5, 0.01])


def test_one_source_outside_is_enough(joint_normalizer):
    rows, a0 = pt.dmatrix(), np.array([[0.1, 0.2, 0.3, 1], [0.5, 0.5, 0.09, 0.5]])
    found = replace(joint_normalizer, a0_min=0.1).expression(rows).eval({rows: a0}, mode=PYTHON)
    assert found == pytest.approx([joint_normalizer.log_c(a0[0]), np.nan], nan_ok=True)


def test_a_models_logp_is_minus_infinity_there(above):
    with pm.Model() as model:
        npp.NormalizedPowerPrior("a0", above)
        npp.power_likelihood("old", pm.Normal.dist(pm.Flat("mu"), 1), observed=0.0, a0=model["a0"])
    assert logp(model, a0=0.01, mu=0.0) == -np.inf
