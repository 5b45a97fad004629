"""A self-normalized importance sample of one posterior, and the errors of its estimates.

    E[f] = sum_i w_i f(x_i) / sum_i w_i,  w_i = p(x_i) / q(x_i)

The points are a randomized Hammersley set. Its first axis is stratified, has heavy tails, and runs
along the quantity's gradient, so that a few points already fix a tail probability.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_npp.common import Array
from pymc_npp.convergence import floored, log_sum_exp, normalized, pareto_k, weight_ess
from pymc_npp.design.posterior.factor import Factor
from pymc_npp.design.posterior.laplace import Normals
from pymc_npp.design.posterior.problem import Problem
from pymc_npp.design.posterior.records import Route
from pymc_npp.proposals.student import log_t
from pymc_npp.resampling import SOBOL_BITS, shifted, systematic
from pymc_npp.reweight.checks import LARGEST_PARETO_K

MANY_RUNS = 16  # with this many independent runs, their spread gives the errors
_SCORES = np.linspace(-6.5, 6.5, 1301)
# Weights as even as this need no check of their tail. Others need this many effective points.
_EVEN, _LEAST_ESS = 0.6, 400


@lru_cache(maxsize=32)
def _net(dimension: int, size: int) -> Array:
    return np.asarray(qmc.Sobol(dimension, bits=SOBOL_BITS, seed=0).random(size), order="F")


@lru_cache(maxsize=32)
def _student_scales(df: float) -> Array:
    """By way of a table, since SciPy's quantile takes a microsecond."""
    return np.asarray(np.sqrt(df / 2 / special.gammaincinv(df / 2, special.ndtr(_SCORES))))


def standard_points(
    dimension: int, size: int, runs: int, df: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return points, their log density, and a spare normal score for each.

    The first axis is Student's t with 4 degrees of freedom, and the rest are jointly t with `df`.
    """
    each = size // runs
    level = ((np.arange(each) + rng.uniform(1e-9, 1, (runs, 1))) / each).ravel()
    root = 2 * np.sqrt(level * (1 - level))
    first = np.sign(level - 0.5) * 2 * np.sqrt(np.abs(np.cos(np.arccos(root) / 3) / root - 1))
    scores = special.ndtri(shifted(_net(dimension + 1, each), runs, rng).reshape(size, -1).T.copy())
    z, log_density = scores[1:], log_t(first**2, 4.0, 1)
    if dimension > 1:
        z[1:] = z[:-1] * np.interp(z[-1], _SCORES, _student_scales(df))
        log_density += log_t(np.einsum("ij,ij->j", z[1:], z[1:]), df, dimension - 1)
    z[0] = first
    return z.T, log_density, scores[0]


@dataclass
class Points:
    """Points with their log densities, which may serve several analyses."""

    problem: Problem
    values: Array
    log_base: Array  # with the proposal's density divided out
    log_likelihood: Array  # (source, point)
    route: Route
    runs: int = 1  # independent, of equal length, and one after another
    trend: Array | float = 1.0  # the part of the weights that the first axis alone explains
    parts: int = 1  # each run has as many points from each of these proposals, in turn

    def conflict(self) -> list[float]:
        return self.problem.conflict(np.median(self.values, axis=0), self.values.std(axis=0))

    @cached_property
    def quantity(self) -> Array | None:
        return self.problem.quantity(self.values)

    @cached_property
    def order(self) -> Array:
        assert self.quantity is not None
        return np.argsort(self.quantity)

    @cached_property
    def variables(self) -> list[Array]:
        return self.problem.variables(self.values)


@np.errstate(all="ignore")
def draw_points(
    problem: Problem,
    normals: Normals,
    size: int,
    runs: int,
    df: float,
    route: Route,
    rng: np.random.Generator,
) -> Points:
    root = normals.central_factor
    z, log_density, scores = standard_points(root.shape[1], size, runs, df, rng)
    trend = np.exp(np.maximum(2.5 * np.log1p(z[:, 0] ** 2 / 4) - z[:, 0] ** 2 / 2, -4))
    center = normals.means[normals.log_masses.argmax()]
    if (
        z.shape[1] > 1
        and (ends := problem.quantity(center + np.vstack([root.T, -root.T]) / 4)) is not None
    ):
        z = _reflected(z, np.subtract(*np.split(ends.astype(float), 2)))
    values, log_jacobian = normals.place(z, scores)
    terms = problem.terms(values)
    log_base = floored(terms[0], log_density + log_jacobian)
    return Points(problem, values, log_base, terms[1:], route, runs, trend)


def pooled(parts: Sequence[Points], fits: Sequence[Normals], factor: Factor) -> Points:
    """Join equal samples for fixed a0, by the balance heuristic of Veach and Guibas (1995).

    Each point keeps the share of its weight that its own a0's posterior has among them all. If a0
    has no other values, the shares follow its prior, so that each sample serves its own a0 alone.
    """
    if len(parts) == 1:
        return parts[0]
    a0, runs = np.array([each.a0 for each in fits]), parts[0].runs
    matches = (a0[:, None] == factor.nodes).all(axis=2)
    if matches.any(axis=0).all() and matches.any(axis=1).all():
        log_shares = factor.log_weights[matches.argmax(axis=1), None]
    else:
        log_shares = -np.array([[log_sum_exp(each.log_masses)] for each in fits])

    def log_base(index: int) -> Array:
        exponents = a0 @ parts[index].log_likelihood + log_shares
        return np.asarray(parts[index].log_base + exponents[index] - log_sum_exp(exponents, axis=0))

    # Each run gets its share of every part.
    size = len(parts[0].values)
    order = np.arange(len(parts) * size).reshape(len(parts), runs, -1).swapaxes(0, 1).ravel()
    return Points(
        parts[0].problem,
        np.vstack([each.values for each in parts])[order],
        np.concatenate([log_base(index) for index in range(len(parts))])[order],
        np.hstack([each.log_likelihood for each in parts])[:, order],
        max(each.route for each in parts),
        runs,
        np.hstack([each.trend for each in parts])[order],
        len(parts),
    )


def _reflected(z: Array, direction: Array) -> Array:
    """Turn the first axis onto a direction, by Householder's reflection."""
    if not 0 < (length := np.linalg.norm(direction)) < np.inf:
        return z
    normal = direction / length
    normal[0] += 1 if normal[0] > -0.5 else -1
    return np.asarray((z.T - np.outer(normal * (2 / (normal @ normal)), z @ normal)).T)


class Posterior:
    """Points, weighted for one discount."""

    def __init__(self, points: Points, factor: Factor, rng: np.random.Generator) -> None:
        factor = factor.chosen(points.log_base, points.log_likelihood, points.conflict)
        self.points, self.marginalized = points, factor.marginalize(points.log_likelihood, rng)
        self.log_weights = points.log_base
        if points.route is not Route.NUTS:
            self.log_weights = self.log_weights + self.marginalized.log_factor
        self.weights = normalized(self.log_weights)
        self.ess = weight_ess(self.weights) if self.log_weights.max() > -1e14 else 0.0
        # Against the most that the parts could give, with the shares that they have.
        shares = self.weights.reshape(points.runs, points.parts, -1).sum(axis=(0, 2))
        self.efficiency = self.ess * (shares @ shares) * points.parts / len(self.weights)

    @cached_property
    def a0(self) -> Array:
        return self.marginalized.mean(self.weights)

    @cached_property
    def is_sound(self) -> bool:
        """Whether the weights can be trusted to show their own error (Vehtari et al., 2024)."""
        if self.efficiency >= _EVEN:
            return True
        return self.ess >= _LEAST_ESS and pareto_k(self.log_weights) <= LARGEST_PARETO_K

    def error(self, centered: Array, is_placed: bool = False) -> float:
        """Of the weighted mean of some values whose estimate has been taken off.

        With `is_placed`, the values' own steps along the first axis bring no error.
        """
        runs, trend = self.points.runs, self.points.trend
        if runs >= MANY_RUNS:
            return float(np.linalg.norm((self.weights * centered).reshape(runs, -1).sum(axis=1)))
        # Successive differences, as for any stratified sample. They err on the high side.
        noisy = self.weights / trend * (1 if is_placed else centered)
        known = trend * (centered if is_placed else 1)
        strata = runs * self.points.parts, -1
        steps = np.diff(noisy.reshape(strata))
        scales = np.broadcast_to(known, noisy.shape).reshape(strata)
        return float(
            np.linalg.norm(steps * np.minimum(*np.abs([scales[:, 1:], scales[:, :-1]]))) / 2**0.5
        )

    @cached_property
    def _distribution(self) -> tuple[Array, Array]:
        """The quantity's values, rising, and the chance below each. Its probit is nearly linear."""
        assert self.points.quantity is not None
        order = self.points.order
        weights = self.weights[order]
        below = (np.cumsum(weights) - weights / 2).clip(1e-15, 1 - 1e-15)
        return self.points.quantity[order].astype(float), below

    def quantiles(self, levels: Array) -> Array:
        values, below = self._distribution
        at = np.searchsorted(below, levels).clip(1, len(below) - 1) + np.array([[-1], [0]])
        (low, high), (left, right) = special.ndtri(below[at]), values[at]
        share = ((special.ndtri(levels) - low) / (high - low + 1e-300)).clip(0, 1)
        return np.asarray(left + share * (right - left))

    def chance_below(self, bound: float) -> float | None:
        """By interpolation, or None if the quantity is not continuous around the bound."""
        values, below = self._distribution
        at = int(np.searchsorted(values, bound))
        if not 1 < at < len(values) - 1 or not (np.diff(values[at - 2 : at + 2]) > 0).all():
            return None
        pair = slice(at - 1, at + 1)
        return float(special.ndtr(np.interp(bound, values[pair], special.ndtri(below[pair]))))

    def resample(self, count: int, rng: np.random.Generator, part: slice = slice(None)) -> Array:
        """Return the positions of some draws, systematically chosen and then shuffled."""
        return rng.permutation(systematic(self.weights[part], count, rng.random())) + (
            part.start or 0
        )
