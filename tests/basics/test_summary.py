"""The weighted summary and the sum over a0's nodes are right, and the same in any batch."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_npp.basics.integral import NodeSum
from pymc_npp.basics.resampling import REPLICATES, chance_beyond, replicate_influence
from pymc_npp.basics.summary import Ranking, WeightedMoments, replicate_error, weighted_chance
from tests.tools import SEED


def tilted_normals(samples, size):
    """Rows of N(0, 1.5) draws, weighted to stand for N(0.5, 1)."""
    values = np.random.default_rng(SEED).normal(0, 1.5, (samples, size))
    return values, special.softmax(values**2 / 4.5 - (values - 0.5) ** 2 / 2, axis=1)


def figures(values, weights):
    """The mean, the sd and P(value < 0), each with its error; then two from the ranking."""
    influence = replicate_influence(np.arange(values.shape[-1]) % REPLICATES)

    def error_of_mean(deviations):
        return replicate_error(weights * deviations, influence)

    moments = WeightedMoments(values, weights, error_of_mean)
    order = np.argsort(values)
    ranking = Ranking(np.sort(values), np.take_along_axis(weights, order, -1))
    return np.array(
        [
            *(moments.mean, moments.mean_error, moments.sd, moments.sd_error),
            *weighted_chance(values < 0, weights, error_of_mean),
            *(ranking.quantile(0.975), ranking.chance_below(0.0)),
        ]
    )


def test_two_errors_cover_nineteen_figures_in_twenty():
    found = figures(*tilted_normals(2000, 1024))
    truths = np.array([[0.5], [1], [special.ndtr(-0.5)]])
    covered = np.mean(abs(found[0:6:2] - truths) < 2 * found[1:6:2], axis=1)
    assert covered == pytest.approx(0.954, abs=0.018)


def test_a_sample_alone_has_every_digit_that_it_has_in_a_batch():
    values, weights = tilted_normals(7, 200)
    alone = [figures(*each) for each in zip(values, weights, strict=True)]
    assert np.transpose(alone).tolist() == figures(values, weights).tolist()


def test_few_even_points_place_a_normal_tail_exactly():
    ranking = Ranking(special.ndtri((np.arange(32) + 0.5) / 32), np.full(32, 1 / 32))
    assert ranking.quantile(0.975) == pytest.approx(special.ndtri(0.975))
    assert ranking.chance_below(1.3) == pytest.approx(special.ndtr(1.3))
    assert np.isnan(ranking.chance_below(3.0))
    assert ranking.around(0.5, 0.7) == pytest.approx(ranking.values[[0, -1]])


def test_a_discrete_quantile_is_one_of_the_values():
    ranking = Ranking(np.array([0, 0.25, 1]), np.array([0.3, 0.1, 0.6]), is_discrete=True)
    levels = [0, 0.29, 0.31, 0.41, 1]
    assert [ranking.quantile(level) for level in levels] == [0, 0, 0.25, 1, 1]


def test_a_value_that_overflows_where_it_has_no_weight_is_ignored():
    moments = WeightedMoments(np.array([1, 3, np.inf]), np.array([0.5, 0.5, 0]), np.linalg.norm)
    assert (moments.mean, moments.sd) == (2, 1)


def test_the_chance_of_a_miss_beyond_so_many_plain_errors():
    sums = np.random.default_rng(SEED).normal(size=(200_000, REPLICATES))
    errors = np.linalg.norm(sums - sums.mean(axis=1, keepdims=True), axis=1)
    for margin in (0.5, 1.0, 2.0):
        seen = np.mean(sums.sum(axis=1) > margin * errors)
        assert chance_beyond(np.array(margin)) == pytest.approx(seen, rel=0.05)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_sum_over_nodes_of_a_uniform_a0(dtype):
    """With C = 1, M(l) = (exp(l) - 1) / l, and a0 given l is a truncated exponential."""
    a0 = (np.arange(4000)[:, None] + 0.5) / 4000
    rates = np.array([0.5, 3, 60])
    summed = NodeSum((-np.log(len(a0)) - a0 * rates).astype(dtype))
    log_factor, means = summed.log_factor_and_means(a0)
    exact = np.log(-np.expm1(-rates) / rates)
    assert log_factor == pytest.approx(exact, abs=1e-4)
    assert summed.log_factor == pytest.approx(exact, abs=1e-4)
    mean = stats.truncexpon(rates, scale=1 / rates).mean()
    assert means[:, 0] == pytest.approx(mean, rel=1e-4)
    assert a0[:, 0] @ summed.chances == pytest.approx(mean, rel=1e-4)


def test_a_sum_over_nodes_is_the_same_in_any_batch_and_never_overflows():
    exponents = np.random.default_rng(SEED).normal(1e5, 30, (5, 40, 3))
    together = NodeSum(exponents.copy()).log_factor
    assert together == pytest.approx(special.logsumexp(exponents, axis=1), abs=1e-9)
    assert [NodeSum(each).log_factor.tolist() for each in exponents] == together.tolist()
