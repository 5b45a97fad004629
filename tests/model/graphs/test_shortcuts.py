"""Rewrites that save NumPy work, against PyTensor on the graph as it was written."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_npp.model.graphs.evaluator import Evaluator
from pymc_npp.model.graphs.guards import without_idle_guards
from pymc_npp.model.graphs.running import stabilized
from tests.tools import SEED


def shortened(x, data, total):
    return Evaluator(x, data, without_idle_guards(stabilized([total]), x))


def line(x, t):
    return np.column_stack([np.ones(len(t)), t]) @ x


@pytest.mark.parametrize(
    "rows",
    [
        lambda x, t, y: ((t - x[0] * y) / pt.exp(x[1])) ** 2,
        lambda x, t, y: y * (pt.log(pt.exp(x[0]) * pt.exp(x[1] * t) / t) - pt.exp(x[0] * t)),
        lambda x, t, y: y * -(x[0] + t),
        lambda x, t, y: pt.log(pt.exp(x[0] * t) * (t - 9) * -pt.exp(x[1])),
        lambda x, t, y: pt.switch(y > 0, -pt.softplus(-(z := x[0] * t * 300)), -pt.softplus(z)),
        lambda x, t, y: pt.sin(x[0] * t) * pt.cos(x[1] * t) * t,
        lambda x, t, y: y * (z := line(x, t)) - pt.exp(z),
        lambda x, t, y: pt.softplus(z := line(x, t)) + pt.exp(z) ** 2,
        lambda x, t, y: pt.sin((100 * y).astype("int8") * (np.int8([[3, 2]] * len(y)) @ x)),
        lambda x, t, y: pt.softplus(z := pt.sin(x[0] * t)) + pt.cos(z + 1),
        lambda x, t, y: pt.switch(y, -pt.softplus(-x[0]), -pt.softplus(x[0])),
        lambda x, t, y: pt.switch(t > 3 + x[0], -np.inf, x[1]),
        # Guards that do change the value: by underflow, by overflow, and by the data.
        lambda x, t, y: pt.switch(pt.eq(z := pt.exp(900 * x[0] - t), 0) * (y == 0), 0, 1 / (1 + z)),
        lambda x, t, y: pt.switch(pt.eq(z := pt.exp(900 * x[0] * t), np.inf), 0, pt.tanh(z)),
        lambda x, t, y: pt.switch(pt.eq(z := x[0] + np.where(y, t, np.inf), np.inf), 7, z),
    ],
)
def test_a_shortcut_keeps_the_sum_of_its_rows(rows):
    rng, x = np.random.default_rng(SEED), pt.vector(shape=(2,))
    total = rows(x, rng.uniform(0.1, 3, 70), rng.integers(2, size=70)).sum()
    points = np.vstack([rng.normal(size=(5, 2)), [1, 1], [-1, 1]])
    oracle = pytensor.function([x], total, mode="FAST_COMPILE")
    with np.errstate(all="ignore"):
        expected = [float(oracle(point)) for point in points]
    assert shortened(x, [], total)(points)[0] == pytest.approx(expected, rel=1e-10)


def regression(mean, noise=1.0, scale=pt.exp):
    """A normal log likelihood of 90 rows, with a covariate on a far scale, and its graph."""
    rng, x = np.random.default_rng(SEED), pt.vector(shape=(4,))
    t, level = rng.normal(2000, 3, 90), rng.integers(3, size=90)
    y = 0.5 * t + rng.normal(0, noise, 90)
    return x, pm.logp(pm.Normal.dist(mean(x, t, level), scale(x[3])), y).sum()


@pytest.mark.parametrize(
    "mean",
    [
        lambda x, t, level: line(x[:2], t),
        lambda x, t, level: x[0] - x[1] * t + 3,
        lambda x, t, level: x[:3][level] + x[0] * x[1] * t,
        lambda x, t, level: 2 * (x[0] + x[1] * t) + x[2] * t,
    ],
)
@pytest.mark.parametrize("scale", [pt.exp, pt.softplus])
def test_a_linear_regression_keeps_its_digits(mean, scale):
    x, total = regression(mean, scale=scale)
    points = np.random.default_rng(SEED).normal([0, 0.5, 0, 0], [1, 0.001, 0.001, 1], (9, 4))
    oracle = pytensor.function([x], total, mode="FAST_COMPILE")
    values = [float(oracle(point)) for point in points]
    evaluator = shortened(x, [], total)
    assert evaluator(points)[0] == pytest.approx(values, rel=1e-9)


def test_a_perfect_fit_keeps_its_infinite_mode():
    x, total = regression(lambda x, t, level: line(x[:2], t), noise=0)
    [found] = shortened(x, [], total)(np.array([[0, 0.5, 0, -100]]))
    assert found == pytest.approx(90 * (100 - np.log(2 * np.pi) / 2))


def test_data_that_may_change_keep_their_guard():
    x, limit = pt.vector(shape=(1,)), pt.vector(shape=(2,))
    total = pt.switch(pt.eq(limit - x, np.inf), 0, limit - x).sum()
    assert shortened(x, [limit], total)(np.ones((1, 1)), np.array([3, np.inf]))[0] == 2


@pytest.mark.parametrize("scale", [1, 30, 1000])
def test_regressions_lose_their_guards_and_keep_their_values(scale):
    rng, x = np.random.default_rng(SEED), pt.vector(shape=(2,))
    t, y = rng.uniform(0.1, 1, 70), rng.integers(2, size=70)
    points = rng.normal(size=(50, 2)) * scale
    eta = line(points.T, t).T
    with np.errstate(over="ignore"):
        counts = y * (eta + np.log(t)) - t * np.exp(eta)
    for distribution, expected in [
        (pm.Poisson.dist(t * pt.exp(line(x, t))), counts),
        (pm.Bernoulli.dist(logit_p=line(x, t)), stats.logistic.logcdf((2 * y - 1) * eta)),
    ]:
        evaluator = shortened(x, [], pm.logp(distribution, y).sum())
        assert evaluator(points)[0] == pytest.approx(expected.sum(axis=1), rel=1e-10)
        assert "EQ" not in evaluator.program.rules
