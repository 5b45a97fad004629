"""Self-normalized importance samples of some posteriors, and the errors of their estimates.

    E[f] = sum_i w_i f(x_i) / sum_i w_i,  w_i = p(x_i) / q(x_i)

The points are a randomized Hammersley set. Its first axis is stratified, has heavy tails, and runs
along the quantity's gradient, so that a few points already fix a tail probability.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_npp.basics.convergence import MATERIAL_WEIGHT, floored, log_sum_exp, pareto_k
from pymc_npp.basics.resampling import REPLICATES
from pymc_npp.basics.summary import Ranking
from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.batch import Batch, ByTrial
from pymc_npp.design.posterior.factor import Factor, Marginalized, at_fixed
from pymc_npp.design.posterior.laplace import Normals
from pymc_npp.design.posterior.problem import IMPOSSIBLE
from pymc_npp.design.posterior.records import Route
from pymc_npp.design.posterior.skew import place_skewed
from pymc_npp.model.reading.discount import Evidence
from pymc_npp.normalizer.proposals.student import log_t
from pymc_npp.normalizer.reweight.checks import LARGEST_PARETO_K

_LEVELS = 2**16  # of every axis but the first, so that a table gives its quantiles
_EVEN_EFFICIENCY = 0.6  # weights as even as this need no check of their tail
_LEAST_ESS = 400  # of weights that are less even


@lru_cache(maxsize=32)
def _net(dimension: int, size: int) -> Array:
    """Sobol points, as levels: (axis, point)."""
    return np.array(qmc.Sobol(dimension, seed=0).random(size).T * _LEVELS, "uint16", order="C")


@cache
def _normal_scores() -> Array:
    return special.ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS)


@lru_cache(maxsize=32)
def _student_scales(df: float) -> Array:
    """At each level, the factor ``sqrt(df / chi2)`` that turns normal scores into Student's t."""
    scores = np.linspace(-4.5, 4.5, 901)
    scales = np.sqrt(df / 2 / special.gammaincinv(df / 2, special.ndtr(scores)))
    return np.interp(_normal_scores(), scores, scales)


def _t4_quantile(level: Array) -> Array:
    """Student's t with 4 degrees of freedom has its quantiles in closed form."""
    root = 2 * np.sqrt(level * (1 - level))
    return np.sign(level - 0.5) * 2 * np.sqrt(np.abs(np.cos(np.arccos(root) / 3) / root - 1))


def standard_points(shifts: Array, size: int, df: float) -> tuple[Array, Array, Array]:
    """Return points, their log density, and a spare normal score for each.

    `shifts` are random bits: (trial, 2 + dimension, run). The first axis is Student's t with 4
    degrees of freedom, and the rest are jointly t with `df`.
    """
    count, rows, runs = shifts.shape
    dimension = rows - 2
    length = size // runs
    offsets = (shifts[:, 0, :, None] + 0.5) / _LEVELS  # of each run, within its strata
    first = _t4_quantile(((np.arange(length) + offsets) / length).reshape(count, -1))
    log_density = log_t(first**2, 4.0, 1)
    # The first row of levels gives the spare score, and the last gives the t its scale.
    levels = _net(dimension + 1, length)[:, None] ^ shifts[:, 1:, :, None]
    levels = levels.reshape(count, -1, size)
    z = _normal_scores().take(levels[:, 1:])
    if dimension > 1:
        z[:, 1:] = z[:, :-1] * _student_scales(df).take(levels[:, -1:])
        log_density += log_t(np.square(z[:, 1:]).sum(axis=1), df, dimension - 1)
    z[:, 0] = first
    return z, log_density, _normal_scores().take(levels[:, 0])


@dataclass(frozen=True)
class Points(ByTrial):
    """Points with their log densities, which may serve several analyses."""

    values: Array  # (trial, coordinate, point)
    log_base: Array  # the log weight, without the history's part
    log_likelihood: Array  # (trial, source, point)
    trend: Array  # the part of the weights that the first axis alone explains
    quantity: Array | None
    route: Route
    runs: int = 1  # independent, of equal length, and one after another
    parts: int = 1  # each run has as many points from each of these proposals, in turn

    @cached_property
    def order(self) -> Array:
        """In the flattened arrays, the positions by rising quantity."""
        assert self.quantity is not None
        count, size = self.quantity.shape
        return np.argsort(self.quantity) + size * np.arange(count)[:, None]


@np.errstate(all="ignore")
def draw_points(
    batch: Batch, normals: Normals, size: int, runs: int, df: float, route: Route = Route.POOL
) -> Points:
    """Draw `size` points for each mode of each trial, and evaluate the model there."""
    if normals.modes > 1:
        samples = [
            draw_points(batch, normals.only(mode), size, runs, df, route)
            for mode in range(normals.modes)
        ]
        return _shared_among_modes(samples, normals, df)
    problem, trials, root = batch.problem, normals.trials, normals.central_factor
    z, log_density, scores = standard_points(batch.bits(trials, 2 + root.shape[2], runs), size, df)
    # The normal density over that of the first axis, with a floor.
    square = z[:, 0] ** 2
    trend = np.exp(np.maximum(2.5 * np.log(1 + square / 4) - square / 2, -4))
    axis = np.eye(z.shape[1])[np.zeros(len(z), dtype=int)]
    if z.shape[1] > 1:
        # The quantity's gradient, by differences over a quarter of an sd each way.
        around = normals.central(normals.means)[..., None] + np.concatenate([root, -root], 2) / 4
        ends = problem.quantity(trials, around)
        if ends is not None:
            above, below = np.split(ends, 2, axis=1)
            axis = above - below
            _reflect(z, axis)
    if normals.skewed:
        values, log_jacobian = place_skewed(problem, normals, z, axis)
    else:
        values, log_jacobian = normals.place(z, scores)
    terms = problem.terms(trials, values)
    quantity = problem.quantity(trials, values)
    log_base = floored(terms[:, 0], log_density + log_jacobian)
    return Points(trials, values, log_base, terms[:, 1:], trend, quantity, route, runs)


def _reflect(z: Array, direction: Array) -> None:
    """Turn the first axis onto a direction, by Householder's reflection."""
    normal = direction / np.linalg.norm(direction, axis=1, keepdims=True)
    normal[:, 0] += np.where(normal[:, 0] > -0.5, 1, -1)
    normal = np.nan_to_num(normal * np.sqrt(2 / np.vecdot(normal, normal))[:, None])
    z -= normal[..., None] * (normal[:, None] @ z)


def _shared_among_modes(samples: Sequence[Points], normals: Normals, df: float) -> Points:
    """Each point keeps the share of its weight that its own mode's density has among them all.

    The shares at any place sum to 1, so nothing counts twice where the samples overlap.
    """
    whitening = np.linalg.inv(normals.factors)
    log_volumes = np.linalg.slogdet(normals.factors)[1]
    log_bases = []
    for mode, sample in enumerate(samples):
        z = whitening @ (sample.values[:, None] - normals.means[..., None])
        heights = log_t(np.square(z).sum(axis=2), df, z.shape[2]) - log_volumes[..., None]
        log_bases.append(sample.log_base + heights[:, mode] - log_sum_exp(heights, 1))
    return _joined(samples, log_bases)


def pooled(parts: Sequence[Points], fits: Sequence[Normals], factor: Factor) -> Points:
    """Join equal samples for fixed a0, by the balance heuristic of Veach and Guibas (1995).

    Each point keeps the share of its weight that its own a0's posterior has among them all. If a0
    has no other values, the shares follow its prior, so that each sample serves its own a0 alone.
    """
    if len(parts) == 1:
        return parts[0]
    a0 = np.array(factor.anchors)
    matches = (a0[:, None] == factor.nodes).all(axis=2)
    anchors_are_the_nodes = matches.any(axis=0).all() and matches.any(axis=1).all()
    if anchors_are_the_nodes:
        log_shares = factor.log_weights[matches.argmax(axis=1), None]
    else:
        log_shares = -np.stack([log_sum_exp(each.log_masses, 1) for each in fits], 1)[..., None]

    def log_base(index: int) -> Array:
        exponents = a0 @ parts[index].log_likelihood + log_shares
        return parts[index].log_base + exponents[:, index] - log_sum_exp(exponents, 1)

    return _joined(parts, [log_base(index) for index in range(len(parts))])


def _joined(parts: Sequence[Points], log_bases: Sequence[Array]) -> Points:
    first = parts[0]

    def mixed(arrays: Sequence[Array]) -> Array:
        """Each run gets its share of every part."""
        lead = arrays[0].shape[:-1]
        by_run = [each.reshape(*lead, first.runs, -1) for each in arrays]
        return np.stack(by_run, axis=-2).reshape(*lead, -1)

    quantities = [each.quantity for each in parts if each.quantity is not None]
    return replace(
        first,
        values=mixed([each.values for each in parts]),
        log_base=mixed(log_bases),
        log_likelihood=mixed([each.log_likelihood for each in parts]),
        trend=mixed([each.trend for each in parts]),
        quantity=mixed(quantities) if quantities else None,
        parts=len(parts) * first.parts,
    )


class Posterior:
    """Points, weighted for one discount."""

    def __init__(self, batch: Batch, points: Points, factor: Factor) -> None:
        self.batch, self.points = batch, points
        self.marginalized = self._marginalize(factor)
        self.log_weights = points.log_base
        if points.route is not Route.NUTS:
            self.log_weights = self.log_weights + self.marginalized.log_factor
        top = self.log_weights.max(axis=1, keepdims=True)
        self.weights = np.exp(np.maximum(self.log_weights - top, -700))
        self.weights /= self.weights.sum(axis=1, keepdims=True)
        self.ess = np.where(top[:, 0] > IMPOSSIBLE, 1 / np.vecdot(self.weights, self.weights), 0)
        # The efficiency is the ESS over the most that it could be, given each proposal's share.
        count, size = self.weights.shape
        shares = self.weights.reshape(count, points.runs, points.parts, -1).sum(axis=3).sum(axis=1)
        self.efficiency = self.ess * np.vecdot(shares, shares) * points.parts / size

    def _marginalize(self, factor: Factor) -> Marginalized:
        batch, points = self.batch, self.points
        if factor.rule is None:
            return factor.marginalize(points.log_likelihood, partial(batch.bits, points.trials))

        evidence = Evidence(log_weights=points.log_base, log_likelihood=points.log_likelihood)
        return at_fixed(factor.rule.choose(evidence), points.log_likelihood)

    @cached_property
    def is_sound(self) -> Array:
        """Whether the weights can be trusted to show their own error (Vehtari et al., 2024)."""
        is_even = self.efficiency >= _EVEN_EFFICIENCY
        is_enough = self.ess >= _LEAST_ESS
        has_heavy_point = self.weights.max(axis=1) >= MATERIAL_WEIGHT
        for row in np.flatnonzero(~is_even & is_enough & has_heavy_point):
            is_enough[row] = pareto_k(self.log_weights[row]) <= LARGEST_PARETO_K
        return is_even | is_enough

    def error_of_mean(self, deviations: Array, is_placed: bool = False) -> Array:
        """The standard error of a weighted mean, from each point's deviation from it.

        A large sample, or one from NUTS, is made of replicates. A small one cannot spare the
        points, so its error comes from the differences between neighbours along the first axis,
        as for any stratified sample. That errs on the high side.

        Unlike a report's, this error is not widened by Student's t. It decides whether a sample
        grows, and `DOUBTFUL_ERRORS` has the margin for that.

        `is_placed` is for a probability that was interpolated at the claim's bound. The jump of the
        deviations there then brings no error, and only the unevenness of the weights counts.
        """
        count, runs, trend = len(deviations), self.points.runs, self.points.trend
        if runs == REPLICATES:
            by_run = (self.weights * deviations).reshape(count, runs, -1).sum(axis=2)
            return np.sqrt(np.vecdot(by_run, by_run))
        if is_placed:
            varying, scales = self.weights / trend, np.abs(trend * deviations)
        else:
            varying, scales = self.weights / trend * deviations, trend
        by_axis = count, runs * self.points.parts, -1
        steps, scales = np.diff(varying.reshape(by_axis)), scales.reshape(by_axis)
        terms = (steps * np.minimum(scales[..., 1:], scales[..., :-1])).reshape(count, -1)
        return np.sqrt(np.vecdot(terms, terms) / 2)

    @cached_property
    def ranking(self) -> Ranking:
        """The distribution function of each trial's quantity."""
        assert self.points.quantity is not None
        order = self.points.order
        return Ranking(self.points.quantity.take(order), self.weights.take(order))
