"""The mathematics, on arrays and callables alone."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

from pymc_npp.basics.convergence import largest_rhat, pareto_k
from pymc_npp.normalizer.curves.forms import ExponentialMixture
from pymc_npp.normalizer.estimator import estimate_curve
from pymc_npp.normalizer.proposals.adaptation import Rung
from pymc_npp.normalizer.proposals.chart import Chart
from pymc_npp.normalizer.proposals.fitting import fit_proposal
from pymc_npp.normalizer.proposals.skew import SkewedChart
from pymc_npp.normalizer.proposals.student import Proposal
from pymc_npp.normalizer.reweight.budget import Budget
from pymc_npp.normalizer.reweight.checks import Assessment, check_pool, tail_indices
from pymc_npp.normalizer.reweight.compress import _rounded
from pymc_npp.normalizer.reweight.engine import Goal
from pymc_npp.normalizer.reweight.ladder import Search
from pymc_npp.normalizer.reweight.pool import Pool
from pymc_npp.normalizer.reweight.refit import fit_smoothly
from pymc_npp.normalizer.reweight.region import Region
from pymc_npp.normalizer.reweight.rungs import RungBuilder
from pymc_npp.normalizer.target import Evaluation, Structure, Target
from tests.tools import SEED

seeds = st.integers(0, 2**31)
UNIT = Region(np.zeros(1), np.ones(1))


def gamma_target(counts, exposures):
    """Poisson counts under Gamma(2, 1) priors, on the log scale: skewed, with a closed form."""
    counts, exposures = np.array(counts, float), np.array(exposures, float)

    def evaluate(x, a0):
        rate = np.exp(x.clip(max=300))
        gradient = None if a0 is None else 2 - rate + a0[0] * (counts - exposures * rate)
        log_likelihood = (counts * x - exposures * rate).sum(axis=1, keepdims=True)
        return Evaluation((2 * x - rate).sum(axis=1), log_likelihood.clip(min=-1e14), gradient)

    def log_c(a0):
        shape = 2 + a0[:, None] * counts
        return (special.gammaln(shape) - shape * np.log(1 + a0[:, None] * exposures)).sum(axis=1)

    starts = np.linspace(-1, 1, 8)[:, None] * np.ones(len(counts))
    return Target(evaluate, starts), log_c


@pytest.mark.slow
@pytest.mark.parametrize("counts, exposures", [([180], [60]), ([0, 30, 200], [40, 20, 50])])
def test_two_standard_errors_cover_the_truth_95_percent_of_the_time(counts, exposures):
    target, log_c = gamma_target(counts, exposures)
    a0 = np.geomspace(1e-4, 1, 13)
    scores = []
    for run in range(24):
        curve = estimate_curve(target, UNIT, Goal(0.004), np.random.default_rng([SEED, run]))[0]
        stderr = np.linalg.norm(curve.errors(a0[:, None]), axis=-1)
        scores.append((curve.log_c(a0[:, None]) - log_c(a0)) / stderr)
    # Errors at nearby a0 move together, which leaves about 100 independent scores.
    assert np.mean(np.abs(scores) < 2) > 0.87
    assert 0.65 < np.std(scores) < 1.35


def test_bridge_errors_account_for_autocorrelation():
    """A sticky chain of Normal(0, 1), bridged to a proposal that overlaps it poorly."""
    proposal, scores = Proposal(np.array([3.5]), np.eye(1), 50.0), []

    def values(x):
        return Evaluation(stats.norm.logpdf(x[:, 0]), np.zeros((len(x), 1)), None)

    for run in range(60):
        rng, pool = np.random.default_rng([SEED, run]), Pool(values, 1, 1)
        points = proposal.draw(4096, rng)
        pool.add_proposal(proposal, points)
        chain = np.repeat(rng.standard_normal(400), 10)[:, None]
        pool.add_chains(np.ones(1), chain, log_c_guess=3.0)
        found = pool.solve().estimate(np.ones((1, 1)))
        scores.append(found.log_c[0] / found.stderr[0])
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.45


def chains_guessed_too_low():
    """Twelve chains of normalized targets, whose log C are guessed to be as low as -40."""
    rng, centers = np.random.default_rng(SEED), 1 + 1.5 * np.arange(12)

    def evaluate(x, a0):
        return Evaluation(np.zeros(len(x)), stats.norm.logpdf(x, centers), None)

    target = replace(gamma_target([1], [1])[0], evaluate=evaluate)
    builder = RungBuilder(target, np.zeros(12), rng)
    builder.draw_from(Proposal(np.zeros(1), np.eye(1), 1000.0), 2048)
    builder.rungs.append(Rung(np.ones(12), None, 1.0, None, None))
    builder.search = Search(1, 1.0, [1.0] * 12, [0.0] * 12)
    for a0, center, guess in zip(np.eye(12), centers, np.linspace(-40, -20, 12), strict=True):
        builder.pool.add_chains(a0, rng.normal(center, 1, (2000, 1)), guess)
    return builder


def test_the_bridge_is_solved_from_guesses_that_are_far_too_low():
    found = chains_guessed_too_low().solve().estimate(np.eye(12))
    assert found.log_c == pytest.approx(0, abs=0.4)


def test_a_bridge_that_is_not_solved_says_so(monkeypatch):
    monkeypatch.setattr("pymc_npp.normalizer.reweight.pool._MOST_BRIDGE_STEPS", 1)
    builder, a0 = chains_guessed_too_low(), np.eye(12)
    builder.target, draws = replace(builder.target, surely_finite=True), builder.solve()
    found = Assessment(draws, draws, a0, draws.estimate(a0), np.zeros(12))
    assert "did not converge" in " ".join(map(str, check_pool(builder, found, 10, False).findings))


def problems_of(proposal, chain_check=None, log_constant=0.0):
    """Check a pool for a standard normal that holds only this proposal's draws."""
    rng = np.random.default_rng(SEED)

    def evaluate(x, a0):
        return Evaluation(stats.norm.logpdf(x[:, 0]) + log_constant, np.zeros((len(x), 1)), None)

    builder = RungBuilder(replace(gamma_target([1], [1])[0], evaluate=evaluate), np.zeros(1), rng)
    builder.draw_from(proposal, 2048)
    builder.rungs.append(Rung(np.ones(1), proposal, 1.0, None, None))
    if chain_check:
        chain = rng.standard_normal((800, 1))
        builder.pool.add_chains(np.array([0.3]), chain, 0.0)
        builder.search = Search(1, 1.0, *([figure] for figure in chain_check))
    draws, a0 = builder.pool.solve(), np.array([[0.2], [0.4]])
    found = Assessment(
        draws, draws, a0, draws.estimate(a0), tail_indices(draws, a0, draws.estimate(a0))
    )
    return " ".join(map(str, check_pool(builder, found, 10, True).findings))


def test_each_check_fires_and_names_its_range():
    good, far = (Proposal(np.array([mean]), np.eye(1), 120.0) for mean in (0.0, 4.0))
    assert problems_of(good) == ""
    assert "overlap poorly with the target for a0 in [0.2, 0.4]" in problems_of(far)
    assert "Pareto k" in problems_of(far)
    assert "weights sum to 0.6" in problems_of(good, log_constant=-0.5)
    assert "did not mix for a0 = 0.3" in problems_of(good, (1.4, 0.0))
    assert "The chains seem to miss" in problems_of(far, (1.0, 0.2))


def test_convergence_figures_mean_the_same_in_both_arviz_series():
    rng = np.random.default_rng(SEED)
    assert pareto_k(np.log(stats.pareto.rvs(1, size=20_000, random_state=rng))) == pytest.approx(
        1, abs=0.35
    )
    chains = rng.standard_normal((4, 500, 2))
    assert largest_rhat(chains) < 1.02 < 1.2 < largest_rhat(chains + np.arange(4)[:, None, None])


def charts(rng):
    def small(*shape):
        return 0.3 * rng.standard_normal(shape)

    rest = np.array([0, 0, 1, 1])
    piecewise = Chart(
        np.arange(2),
        small(2),
        np.ones(2),
        True,
        small(4) * rest,
        small(4, 4) * rest,
        small(4, 4) * rest,
    )
    skew = np.array([0, 3]), small(2), np.exp(small(2)), rng.uniform(0.5, 3.2, (2, 2))
    return [SkewedChart(inner, *skew) for inner in (None, piecewise)]


@given(seeds)
def test_charts_invert_and_carry_their_jacobians(seed):
    rng = np.random.default_rng(seed)
    y, slope, steps = rng.standard_normal(4), rng.standard_normal(4), 1e-6 * np.eye(4)
    for chart in charts(rng):
        x, log_volume = chart.restore(y)
        assert chart.straighten(x)[0] == pytest.approx(y)
        (ahead, more), (behind, less) = chart.restore(y + steps), chart.restore(y - steps)
        jacobian = (ahead - behind) / 2e-6
        assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_volume, abs=1e-6)
        expected = jacobian @ slope + (more - less) / 2e-6
        assert chart.pull_back(y, slope) == pytest.approx(expected, abs=1e-5)


def test_a_proposal_reaches_the_tail_of_a_log_sd_among_many_coordinates():
    rng = np.random.default_rng(SEED)
    points = rng.standard_normal((2000, 26))
    points[:, 0] = np.log(np.abs(points[:, 0]))
    first = np.array([0])
    proposal = fit_proposal(points, np.full(2000, 1 / 2000), None, Structure(first, first))[0]
    exact = stats.halfnorm.cdf(np.exp(-6))
    assert np.mean(proposal.draw(2**16, rng)[:, 0] < -6) > exact / 4


@given(seeds, st.integers(1, 6), st.sampled_from([3.0, 14.0]))
def test_proposals_draw_from_their_own_density(seed, dimension, df):
    rng = np.random.default_rng(seed)
    factor = np.tril(0.3 * rng.standard_normal((dimension, dimension)), -1) + np.eye(dimension)
    proposal = Proposal(rng.standard_normal(dimension), factor, df)
    points = proposal.draw(2048, rng)
    expected = stats.multivariate_t(proposal.mean, factor @ factor.T, df).logpdf(points)
    assert proposal.log_density(points) == pytest.approx(expected)
    normal = stats.multivariate_normal(proposal.mean, factor @ factor.T).logpdf(points)
    assert np.exp(normal - expected).mean() == pytest.approx(1, abs=0.01)


@given(seeds, st.integers(1, 4))
def test_a_mixture_is_finite_and_convex(seed, sources):
    rng = np.random.default_rng(seed)
    rates = -(10 ** rng.uniform(-1, 15, (20, sources)))
    mixture = ExponentialMixture(rng.normal(0, 30, 20), rates, np.zeros((20, 1)))
    first, second = rng.random((2, 50, sources)) ** 8
    chord = (mixture.log_c(first) + mixture.log_c(second)) / 2
    assert (mixture.log_c((first + second) / 2) <= chord + 1e-9 * np.abs(chord)).all()


def test_shortening_survives_a_matrix_that_rounding_spoiled(monkeypatch):
    rng, factorize = np.random.default_rng(SEED), linalg.cho_factor
    shares = special.softmax(np.outer(np.linspace(0, 1, 40), rng.normal(size=3000)), axis=1)

    def rounded(gram, **options):
        return factorize(gram - 1.2e-6 * np.eye(len(gram)), **options)

    monkeypatch.setattr(linalg, "cho_factor", rounded)
    with pytest.raises(np.linalg.LinAlgError):
        rounded(shares @ shares.T + 1e-6 * np.eye(40))
    factors, _ = fit_smoothly(3 * shares, np.zeros((40, 1)))
    assert 3 * shares @ factors == pytest.approx(1, abs=0.005)


@given(seed=seeds, best=st.floats(-1e5, 1e3))
def test_rounded_rates_are_short_and_leave_log_c_alone(seed, best):
    rng = np.random.default_rng(seed)
    rates = best - 10 ** rng.uniform(-3, 9, (200, 5))
    a0, rounded = 10 ** rng.uniform(-10, 0, (5, 30)), _rounded(rates)
    before, after = (special.logsumexp(each @ a0, axis=0) for each in (rates, rounded))
    # Each rate moves by at most 5e-5 of its distance from the best, or of 1.
    distances = (rates.max(axis=0) - rates).clip(min=1) @ a0
    bound = 5e-5 * (special.softmax(rates @ a0, axis=0) * distances).sum(axis=0)
    assert (np.abs(after - before) <= 1.1 * bound + 1e-9).all()
    assert max(len(repr(rate)) for rate in rounded.ravel().tolist()) <= len("-1234500000.0")


def test_a_loan_is_counted_and_returned_even_if_its_job_fails():
    budget, target = Budget(1000), gamma_target([3], [1])[0]
    with suppress(ZeroDivisionError), budget.lending(700) as loan:
        budget.metered(target).evaluate(np.zeros((300, 1)), None)
        loan.metered(target).evaluate(np.zeros((50, 1)), None)
        states = budget.is_spent, loan.is_spent
        raise ZeroDivisionError
    assert states == (True, False)
    assert (budget.limit, budget.spent) == (1000, 350)
