"""A blended normalizer gives one function in NumPy and on each back end."""

import pickle
from dataclasses import replace

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import pymc_npp as npp
from tests.tools import SEED, led_astray


@pytest.fixture(scope="module")
def a0(blended):
    """Below the blend, within it and beyond."""
    shapes = np.random.default_rng(SEED).uniform(0.1, 1, (5, 9))
    levels = np.r_[np.array([0.5, 1.2, 1.8, 3]) * blended.curve.lowest, 0.3]
    return shapes * (levels / (shapes @ blended.curve.shares))[:, None]


def slopes(function, a0, step=1e-7):
    return np.stack([function(a0 + h) - function(a0 - h) for h in step * np.eye(9)], -1) / 2 / step


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode", ["NUMBA", "JAX", Mode("py", "fast_compile")], ids=["numba", "jax", "py"]
)
def test_values_and_gradients(blended, a0, mode):
    rows = pt.matrix(shape=a0.shape)
    log_c = pickle.loads(pickle.dumps(blended)).expression(rows)
    outputs = [log_c, pt.grad(log_c.sum(), rows), blended.expression(rows[1])]
    values, gradients, second = pytensor.function([rows], outputs, mode=mode)(a0)
    assert np.asarray(values) == pytest.approx(blended.log_c(a0), abs=1e-8)
    assert second == pytest.approx(values[1])
    assert np.asarray(gradients) == pytest.approx(slopes(blended.log_c, a0), rel=1e-3)


def test_any_shape_of_a0_and_second_derivatives(blended, a0):
    mode, stack, vector = Mode("py", "fast_compile"), pt.tensor3(), pt.vector()
    found = pytensor.function([stack], blended.expression(stack), mode=mode)(np.stack([a0, a0 / 2]))
    assert found == pytest.approx(blended.log_c([a0, a0 / 2]))
    gradient = pt.grad(blended.expression(vector), vector)
    both = pytensor.function([vector], [gradient, pt.grad(gradient[0], vector)], mode=mode)
    # By column: the gradient takes Newton's last step as the mode, so it is not quite symmetric.
    expected = slopes(lambda x: both(x)[0], a0[4], 1e-4)[:, 0]
    assert both(a0[4])[1] == pytest.approx(expected, abs=1e-3)
    with pytest.raises(AssertionError, match="SpecifyShape"):
        both(np.ones(8))


@pytest.mark.parametrize("mode", ["JAX", Mode("py", "fast_compile")], ids=["jax", "py"])
def test_log_c_is_unknown_where_no_mode_is_reached(blended, mode):
    broken, a0 = led_astray(blended)
    rows = pt.matrix(shape=a0.shape)
    with pytest.warns(npp.AccuracyWarning, match="2 of these a0, so log C there is unknown"):
        values = broken.log_c(a0)
    for found in (values, pytensor.function([rows], broken.expression(rows), mode=mode)(a0)):
        assert np.isnan(found[:2]).all()
        assert found[2] == pytest.approx(blended.log_c(a0[2]), abs=0.01)
        assert found[3] == pytest.approx(blended.log_c(a0[3]))


def test_stopping_a_little_short_of_the_mode_is_in_the_error(blended):
    a0, finder = np.ones(9), blended.curve.finder
    top, precision = finder.mode(a0), finder.start_precision(a0)
    step = np.linalg.solve(np.linalg.cholesky(top.precision).T, np.eye(len(top.z))[0])
    # Both are 0.016 below the mode. The curvature adds to that on one side, and not on the other.
    for sds in (0.18, -0.18):
        shifts = finder.shifts.copy()
        shifts[-1] += precision @ (top.z + sds * step - finder.start(a0))
        curve = replace(blended.curve, finder=replace(finder, shifts=shifts, steps=0))
        broken = replace(blended, curve=curve)
        error = abs(blended.log_c(a0) - broken.log_c(a0))
        assert broken.stderr(a0) == pytest.approx(error, rel=0.1, abs=blended.stderr(a0))


def test_no_table_is_given_for_what_is_not_a_sum(blended):
    with pytest.raises(ValueError, match="'stan' or 'jags'"):
        blended.export("csv")
