"""One posterior for one data set, by the cheapest route whose checks pass."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_npp.backend.sampler import LogDensity, is_finite, sample_nuts
from pymc_npp.common import Array
from pymc_npp.convergence import (
    MATERIAL_WEIGHT,
    floored,
    largest_rhat,
    normalized,
    pareto_k,
    weight_ess,
)
from pymc_npp.design.a0_weights import Discounting, Weighed, fixed_discounting
from pymc_npp.design.moving_pool import MovingPool, make_cloud
from pymc_npp.design.records import Route
from pymc_npp.design.stages import Data, Stage
from pymc_npp.proposals.fitting import fit_proposal, flattened
from pymc_npp.proposals.student import Proposal
from pymc_npp.reading.families import require_starts
from pymc_npp.reweight.checks import LARGEST_PARETO_K

JITTER = 0.3  # sds in all, so that trials do not share the cloud's Monte Carlo error
_MOVES, _REFITS, _REFIT_DRAWS = 2, 4, 1024
_LARGEST_OWN_POOL = 16  # times the effective draws wanted
# A comparison that reuses the main analysis's points may have this share of its effective draws.
_COMPARISON_SHARE = 0.25
_CHAINS = 4
_LARGEST_RHAT, _MOST_DIVERGENT = 1.05, 0.05
_NO_HISTORY = fixed_discounting(np.empty(0))


@dataclass
class Points:
    """Points with their log densities, which may serve several analyses."""

    stage: Stage
    data: Data
    values: Array
    log_base: Array  # with the proposal's density divided out
    log_likelihood: Array  # (source, point)
    route: Route
    # Whether approximate values are close enough, given a0 and the weights.
    holds: Callable[[Array, Array], bool] = lambda a0, weights: True
    likely_order: Array | None = None  # of the quantity, or its reverse

    @cached_property
    def quantity(self) -> Array:
        return self.stage.quantity(self.values, *self.data)[0]

    @cached_property
    def order(self) -> Array:
        if self.likely_order is not None:
            steps = np.diff(self.quantity[self.likely_order])
            if (steps >= 0).all() or (steps <= 0).all():
                return self.likely_order[:: 1 if steps.max() > 0 else -1]
        return np.argsort(self.quantity)


class Posterior:
    def __init__(self, points: Points, discounting: Discounting, rng: np.random.Generator) -> None:
        self.points = points
        self.weighed: Weighed = discounting.weigh(points.log_likelihood, rng)
        self.log_weights = points.log_base
        if points.route is not Route.NUTS:
            self.log_weights = self.log_weights + self.weighed.log_factor
        self.weights = normalized(self.log_weights)
        self.ess = weight_ess(self.weights)

    @cached_property
    def a0(self) -> Array:
        return self.weighed.mean(self.weights)

    def is_sound(self, least_ess: float) -> bool:
        if not (self.log_weights.max() > -1e14 and self.ess >= least_ess):
            return False
        if self.weights.max() >= MATERIAL_WEIGHT and pareto_k(self.log_weights) > LARGEST_PARETO_K:
            return False
        return self.points.holds(self.a0, self.weights)

    def resample(self, count: int, rng: np.random.Generator) -> Array:
        """Return the positions of some draws, systematically chosen and then shuffled."""
        cumulative = np.cumsum(self.weights)
        reached = np.floor(cumulative * (count / cumulative[-1]) + rng.random()).clip(max=count)
        repeats = np.diff(reached, prepend=0).astype(np.intp)
        return rng.permutation(np.repeat(np.arange(len(repeats)), repeats))

    def moments(self, least_ess: float = 0) -> tuple[Array, Array]:
        weights = flattened(self.log_weights, least_ess)
        mean = weights @ self.points.values
        offsets = self.points.values - mean
        return mean, (offsets.T * weights) @ offsets


def evaluated(stage: Stage, data: Data, values: Array, log_proposal: Array, route: Route) -> Points:
    terms = stage.terms(values, data)
    return Points(stage, data, values, floored(terms[0], log_proposal), terms[1:], route)


def quantity_gradient(stage: Stage, data: Data, point: Array, covariance: Array) -> Array | None:
    if not stage.has_quantity:
        return None
    steps = 1e-3 * np.sqrt(np.diag(covariance))
    [values] = stage.quantity(point + np.vstack([np.diag(steps), -np.diag(steps)]), *data)
    return np.asarray(np.subtract(*np.split(values, 2)) / steps)


class Inference:
    """The posteriors of one data set at one stage. `joint` is that stage with a0 as a parameter."""

    def __init__(
        self, stage: Stage, joint: Stage, pool: MovingPool, data: Data, draws: int, by_nuts: bool
    ) -> None:
        self._stage, self._joint, self._pool, self._data = stage, joint, pool, data
        self._draws, self._by_nuts = draws, by_nuts
        self._reusable: list[Points] = []

    def posterior(self, analysis: int, rng: np.random.Generator) -> Posterior:
        discounting, least = self._pool.discountings[analysis], self._draws / 2
        for points in self._reusable:
            if (found := Posterior(points, discounting, rng)).is_sound(_COMPARISON_SHARE * least):
                return found
        pool, stage = self._pool, self._stage
        center = pool.center(stage, self._data, analysis)
        guess = Proposal(center, 1.3 * pool.factor, df=6.0)
        if self._by_nuts:
            return self._by_chains(analysis, guess, rng)
        center = center + pool.factor @ rng.normal(0, JITTER / len(center) ** 0.5, len(center))
        tried, wanted = None, least * (_COMPARISON_SHARE if analysis else 1)
        route = Route.POOL if pool.low_rank is None else Route.LOW_RANK
        for _ in range(_MOVES if pool.cloud else 0):
            tried = Posterior(self._moved(center, route, rng), discounting, rng)
            if tried.is_sound(wanted):
                self._reusable.append(tried.points)
                return tried
            if tried.points.holds(tried.a0, tried.weights):
                # The values were right, so the cloud was off centre.
                center = (
                    center + tried.moments(len(center) * 15)[0] - tried.points.values.mean(axis=0)
                )
            else:
                route = Route.POOL
        size = _REFIT_DRAWS
        for _ in range(_REFITS):
            if tried is not None:
                try:
                    guess = self._refitted(tried, rng)
                except np.linalg.LinAlgError:
                    break
            values = guess.draw(size, rng)
            points = evaluated(stage, self._data, values, guess.log_density(values), Route.OWN_POOL)
            if (tried := Posterior(points, discounting, rng)).is_sound(least):
                self._reusable.append(points)
                return tried
            size = int(min(1.2 * len(values) / tried.ess, _LARGEST_OWN_POOL) * least)
        return self._by_chains(analysis, guess, rng)

    def sharpened(
        self, rough: Posterior, analysis: int, size: int, rng: np.random.Generator
    ) -> Posterior:
        """The same posterior from a larger cloud of its own, if that does better."""
        if rough.points.stage is not self._stage:
            return rough
        mean, covariance = rough.moments()
        direction = quantity_gradient(self._stage, self._data, mean, covariance)
        cloud = make_cloud(mean, covariance, direction, size, seed=0)
        points = evaluated(
            self._stage, self._data, cloud.offsets.T, cloud.log_density, Route.OWN_POOL
        )
        found = Posterior(points, self._pool.discountings[analysis], rng)
        return found if found.is_sound(rough.ess) else rough

    def _moved(self, center: Array, route: Route, rng: np.random.Generator) -> Points:
        cloud, low_rank, stage = self._pool.cloud, self._pool.low_rank, self._stage
        assert cloud is not None
        values = (cloud.offsets + center[:, None]).T
        if route is Route.POOL or low_rank is None:
            return evaluated(stage, self._data, values, cloud.log_density, Route.POOL)
        sample = low_rank.sample(rng)
        known = stage.terms(values[sample], self._data)
        terms = low_rank.predict(known)
        errors = known - terms[:, sample]

        def holds(a0: Array, weights: Array) -> bool:
            return low_rank.holds(sample, errors[0] + a0 @ errors[1:], weights)

        log_base = terms[0] - cloud.log_density
        return Points(stage, self._data, values, log_base, terms[1:], route, holds, cloud.order)

    def _refitted(self, rough: Posterior, rng: np.random.Generator) -> Proposal:
        dimension = len(self._pool.start)
        weights = flattened(rough.log_weights, 15 * dimension)
        values = rng.choice(rough.points.values, _REFIT_DRAWS, p=weights)
        equal = np.full(len(values), 1 / len(values))
        return fit_proposal(values, equal, None, self._stage.structure)[0].widened(1.05)

    def _by_chains(self, analysis: int, guess: Proposal, rng: np.random.Generator) -> Posterior:
        stage, data, discounting = self._stage, self._data, self._pool.discountings[analysis]
        if analysis == 0 and self._joint is not stage:
            # The model as it is written, so that this route shares no approximation with the rest.
            stage, discounting = self._joint, _NO_HISTORY
            shared = stage.space.coordinates(self._stage.space.parameters)
            mean, factor = stage.space.start.copy(), 1.5 * np.eye(len(stage.space.start))
            mean[shared], factor[np.ix_(shared, shared)] = self._plain(guess, rng)
            guess = Proposal(mean, factor, df=6.0)
        # Compiled from the first trial, so that no result depends on how many came before.
        stage.density.expect_long_run()
        density = _marginal_density(stage, data, discounting)
        usable = (x for x in rng.permutation(guess.draw(128, rng)) if is_finite(density, x))
        starts = np.array(list(itertools.islice(usable, _CHAINS)))
        if len(starts) < _CHAINS:
            starts = require_starts(stage.density, stage.powers(discounting.prior_mean), rng, data)
        each, starts = -(-self._draws // _CHAINS), guess.whiten(starts[:_CHAINS])[0]
        for tune in (150, 1000):
            chains = sample_nuts(guess.whitened(density), starts, tune=tune, draws=each, rng=rng)
            if (
                largest_rhat(chains.points) <= _LARGEST_RHAT
                and chains.divergent_share <= _MOST_DIVERGENT
            ):
                values = guess.color(chains.points.reshape(_CHAINS * each, -1))
                history = stage.terms(values, data)[1:]
                points = Points(stage, data, values, np.zeros(len(values)), history, Route.NUTS)
                return Posterior(points, discounting, rng)
        raise RuntimeError("NUTS did not converge: its R-hat or its divergences were too high.")

    @staticmethod
    def _plain(proposal: Proposal, rng: np.random.Generator) -> tuple[Array, Array]:
        """A mean and a Cholesky factor that stand for a proposal with a chart."""
        if proposal.chart is None:
            return proposal.mean, proposal.factor
        values = proposal.draw(_REFIT_DRAWS, rng)
        return np.median(values, axis=0), np.diag(
            np.subtract(*np.percentile(values, [84, 16], 0)) / 2
        )


def _marginal_density(stage: Stage, data: Data, discounting: Discounting) -> LogDensity:
    if len(discounting.nodes) == 1:
        return stage.density.at(stage.powers(discounting.nodes[0]), data)

    def density(x: Array) -> tuple[float, Array]:
        terms = stage.terms(x[None], data)[:, 0]
        log_factor, a0 = discounting.exactly(terms[1:])
        return terms[0] + log_factor, stage.density.at(stage.powers(a0), data)(x)[1]

    return density
