"""Fit a moving pool to pilot trials."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_npp.common import Array, draw_seed
from pymc_npp.convergence import normalized
from pymc_npp.design.a0_weights import Discounting
from pymc_npp.design.inference import JITTER, Points, Posterior, evaluated, quantity_gradient
from pymc_npp.design.low_rank import TOLERANCE, LowRank, interpolations
from pymc_npp.design.moving_pool import Cloud, MovingPool, make_cloud
from pymc_npp.design.records import Route
from pymc_npp.design.stages import Data, Stage
from pymc_npp.proposals.peaks import climb
from pymc_npp.reading.families import require_starts
from pymc_npp.reweight.rungs import RungBuilder
from pymc_npp.threads import parallel_map

PILOT_TRIALS = 12
_PILOT_POINTS = 2048
# Clouds hold these multiples of the effective draws wanted, at least and at most.
_SMALLEST_CLOUD, _LARGEST_CLOUD, _MARGIN = 2, 16, 1.6
_BASIS_PILOTS, _HELD_OUT = (40, 100, 220, 400), 16
_POINTS_PER_ANCHOR = 12  # with fewer, interpolating gains too little


def _posterior(
    stage: Stage, data: Data, center: Array, cloud: Cloud, discounting: Discounting
) -> Posterior:
    points = evaluated(
        stage, data, (cloud.offsets + center[:, None]).T, cloud.log_density, Route.POOL
    )
    return Posterior(points, discounting, np.random.default_rng(0))


def _first_guess(
    stage: Stage, data: Data, a0: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    starts = require_starts(stage.density, stage.powers(a0), rng, data)
    target = stage.density.target(2 if stage.joint else 1, starts, True, data)
    peaks, heights = climb(target.at(a0), starts[[0, -1]], least_gain=0.01)
    proposal = RungBuilder(target, a0, rng).first_proposal(a0, peaks[heights.argmax()])
    values = replace(proposal, df=30.0).draw(_PILOT_POINTS, rng)
    return values.mean(axis=0), np.atleast_2d(np.cov(values.T))


def plan_pool(
    stage: Stage,
    pilots: Sequence[Data],
    discountings: Sequence[Discounting],
    least_ess: float,
    rng: np.random.Generator,
) -> MovingPool:
    """The cloud is fitted to the pilots' posteriors, each about its own centre."""
    own, typical = discountings[0], discountings[0].prior_mean
    start, covariance = _first_guess(stage, pilots[0], typical, rng)
    pool = MovingPool(start, covariance, [own], [typical])
    offset, spread = 0 * start, 2 * covariance
    for _ in range(2):
        cloud = make_cloud(offset, spread, None, _PILOT_POINTS, draw_seed(rng))
        centers = np.array([pool.center(stage, data, 0) for data in pilots])
        found = [_posterior(stage, d, c, cloud, own) for d, c in zip(pilots, centers, strict=True)]
        means, covariances = zip(*(each.moments(10 * len(start)) for each in found), strict=True)
        history = np.hstack(
            [each.points.log_likelihood[:, each.resample(12, rng)] for each in found]
        )
        own = discountings[0].focused(history, rng)
        covariance, misses = np.mean(covariances, axis=0), np.array(means) - centers
        offset = misses.mean(axis=0)
        spread = covariance + (misses - offset).T @ (misses - offset) / len(misses)
        typical = np.mean([each.a0 for each in found], axis=0)
        pool = MovingPool(np.median(centers, axis=0), covariance, [own], [typical])

    others = [each.focused(history, rng) for each in discountings[1:]]
    typical_others = [each.exactly(np.median(history, axis=1))[1] for each in others]
    pool = replace(pool, discountings=[own, *others], typical_a0=[typical, *typical_others])
    efficiency = np.array([each.ess for each in found]) / _PILOT_POINTS
    if np.median(efficiency) * _LARGEST_CLOUD < 1:
        return pool
    multiple = np.clip(_MARGIN / np.quantile(efficiency, 0.15), _SMALLEST_CLOUD, _LARGEST_CLOUD)
    direction = quantity_gradient(stage, pilots[0], pool.start + offset, covariance)
    return replace(
        pool, cloud=make_cloud(offset, spread, direction, int(multiple * least_ess), draw_seed(rng))
    )


def with_low_rank(
    stage: Stage, pool: MovingPool, pilots: Iterator[Data], trials: int, rng: np.random.Generator
) -> MovingPool:
    """Add the smallest interpolation that serves held-out pilots, if it would repay its cost."""
    cloud, own = pool.cloud, pool.discountings[0]
    if cloud is None:
        return pool

    def evaluate(job: tuple[Data, Array]) -> Posterior:
        center = pool.center(stage, job[0], 0) + pool.factor @ job[1]
        return _posterior(stage, job[0], center, cloud, own)

    def take(count: int) -> tuple[Array, Array, Array]:
        """Return the terms, the weights and the mean of a0, for each of some more pilots."""
        jitter = rng.normal(0, JITTER / len(pool.start) ** 0.5, (count, len(pool.start)))
        found = parallel_map(
            evaluate, list(zip(itertools.islice(pilots, count), jitter, strict=True))
        )
        terms = [
            np.vstack([f.points.log_base + cloud.log_density, f.points.log_likelihood])
            for f in found
        ]
        return (
            np.array(terms),
            np.array([f.weights for f in found]),
            np.array([f.a0 for f in found]),
        )

    size, best = len(cloud.log_density), (np.inf, None)
    held_out, rows, smallest = take(_HELD_OUT), np.empty((0, 1 + stage.sources, size)), 0
    weights = normalized(np.log(held_out[1].mean(axis=0) + 1e-300))
    for count in (count for count in _BASIS_PILOTS if 3 * count <= trials):
        rows = np.concatenate([rows, take(count - len(rows))[0]])
        if min(rows.min(), held_out[0].min()) <= -1e14:
            return pool  # an edge of the support, which no smooth function follows
        # The history varies only with the centre, so a share of its rows spans it.
        history = rows[: count // 2, 1:].reshape(-1, size)
        for fit in interpolations(np.vstack([rows[:, 0], history]), weights, smallest):
            if len(fit.anchors) * _POINTS_PER_ANCHOR > size:
                break
            error = float(np.quantile(_errors(fit, *held_out), 0.85))
            if error < 0.6 * TOLERANCE:
                return replace(pool, low_rank=fit)
            best = min(best, (error, fit), key=lambda entry: entry[0])  # type: ignore[assignment]
            smallest = len(fit.anchors) // 2
        if best[0] > 30 * TOLERANCE and count > _BASIS_PILOTS[0]:
            break
    return replace(pool, low_rank=best[1]) if best[0] < 1.5 * TOLERANCE else pool


def _errors(fit: LowRank, terms: Array, weights: Array, a0: Array) -> list[float]:
    """The weighted sd of the error in each pilot's log weights, over the whole cloud."""
    sds = []
    for true, shares, powers in zip(terms, weights, a0, strict=True):
        error = np.r_[1, powers] @ (true - fit.predict(true[:, fit.anchors]))
        sds.append(float(np.sqrt(shares @ (error - shares @ error) ** 2)))
    return sds


def rough_posterior(
    stage: Stage, pool: MovingPool, data: Data, rng: np.random.Generator
) -> Posterior:
    """Draws about a typical centre, which are good only for trying a rule on."""
    values = rng.multivariate_normal(pool.start, pool.covariance, _PILOT_POINTS)
    points = Points(
        stage, data, values, np.zeros(len(values)), stage.terms(values, data)[1:], Route.NUTS
    )
    return Posterior(points, pool.discountings[0], rng)
