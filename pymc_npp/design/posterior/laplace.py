"""Normal approximations to one trial's posterior, by Newton's method.

The mean m and covariance S solve ``E[gradient] = 0`` and ``inv(S) = -E[Hessian]`` under N(m, S)
(Opper and Archambeau, 2009). This variational form of Laplace's approximation follows skew, and
exists where a funnel or a kink leaves no mode. The expectations come from points one sd out.

Where a scale parameter makes a funnel, it is held at each node of a grid, and the rest are fitted
given it: the nested Laplace approximation of Rue, Martino and Chopin (2009).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.posterior.factor import Factor
from pymc_npp.design.posterior.problem import Problem
from pymc_npp.proposals.conditional import Piecewise

_MOST_STEPS, _MOST_GRIDS = 20, 8
_CURVATURES = (0.1, 1e6)  # in units of the last fit: one step may widen it threefold
_SHORT_STEP, _SAME_SCALE = 0.6, 0.5  # in sds for each coordinate, and in log precision
_NODES = np.linspace(-2.8, 2.8, 9)  # as normal scores of the pivot
_LAST_FALL = 25.0


@dataclass(frozen=True)
class Normals:
    """One normal distribution, or one for each node of the pivot, which it then holds fixed."""

    means: Array  # (node, coordinate)
    factors: Array  # (node, coordinate, free coordinate): covariance = factor @ factor.T
    a0: Array  # its typical value
    log_masses: Array
    pivot: int | None = None

    @cached_property
    def pivot_marginal(self) -> Piecewise:
        """Log-linear between the nodes, with exponential tails that err on the heavy side."""
        nodes, heights = self.means[:, self.pivot], self.log_masses - self.log_masses.max()
        heights = np.maximum(heights, -_LAST_FALL)
        falls = (heights[[1, -2]] - heights[[0, -1]]) / np.diff(nodes)[[0, -1]]
        flow = _LAST_FALL / np.maximum(0.8 * falls, 3 / np.ptp(nodes))
        nodes = np.r_[nodes[0] - flow[0], nodes, nodes[-1] + flow[1]]
        heights = np.r_[heights[0] - _LAST_FALL, heights, heights[-1] - _LAST_FALL]
        return Piecewise.through(nodes[:, None], heights[:, None])

    @cached_property
    def _cholesky(self) -> tuple[Array, Array]:
        """Regression coefficients and log conditional sds, which are smooth along a funnel."""
        free = np.delete(self.factors, self.pivot or 0, axis=1)
        lower = np.asarray(np.linalg.qr(free.transpose(0, 2, 1), mode="r")).transpose(0, 2, 1)
        sds = np.diagonal(lower, axis1=1, axis2=2)
        return np.insert(lower / sds[:, None], self.pivot or 0, 0, axis=1), np.log(np.abs(sds))

    def _between(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """For values of the pivot: the node below, the share of the next, means and log sds."""
        nodes, log_sds = self.means[:, self.pivot], self._cholesky[1]
        cell = (np.searchsorted(nodes, values) - 1).clip(0, len(nodes) - 2)
        share = ((values - nodes[cell]) / np.diff(nodes)[cell])[:, None]
        inside = share.clip(0, 1)
        means = self.means[cell] + inside * np.diff(self.means, axis=0)[cell]
        means[:, self.pivot] = values
        return cell, inside, means, log_sds[cell] + share * np.diff(log_sds, axis=0)[cell]

    def at_nodes(self, nodes: Array) -> "Normals":
        cell, share, means, log_sds = self._between(nodes)
        units = self._cholesky[0]
        factors = units[cell] + share[..., None] * np.diff(units, axis=0)[cell]
        return replace(self, means=means, factors=factors * np.exp(log_sds)[:, None])

    @cached_property
    def central_factor(self) -> Array:
        """The factor, in the axes that `place` uses, where the mass is."""
        if self.pivot is None:
            return np.asarray(self.factors[0])
        units, log_sds = (part[self.log_masses.argmax()] for part in self._cholesky)
        return np.asarray(units * np.exp(log_sds))

    @property
    def spread(self) -> Array:
        """Roughly the sd of each coordinate."""
        along_grid = np.ptp(self.means, axis=0) / 6
        return np.asarray(np.linalg.norm(self.central_factor, axis=1) + along_grid)

    def place(self, z: Array, scores: Array) -> tuple[Array, Array]:
        """Turn standard points, and scores for the pivot, into points and log |dz/dx|."""
        if self.pivot is None:
            volume = np.linalg.slogdet(self.factors[0])[1]
            return (self.factors[0] @ z.T + self.means.T).T, np.full(len(z), -volume)
        values, log_density = self.pivot_marginal.transport(scores[:, None])
        cell, share, points, log_sds = self._between(values[:, 0])
        z, units = z * np.exp(log_sds), self._cholesky[0]
        for index in np.unique(cell):
            rows = np.flatnonzero(cell == index)
            below, above = z[rows] @ units[index].T, z[rows] @ units[index + 1].T
            points[rows] += below + share[rows] * (above - below)
        return points, log_density - log_sds.sum(axis=1)


def first_guess(points: Array, a0: Array, pivot: int | None = None) -> Normals:
    """Narrow normals at some points or, with a pivot, on a grid through the first of them."""
    factor = 0.1 * np.eye(points.shape[1])
    if pivot is not None:
        points = points[0] + 0.5 * np.outer(_NODES, np.arange(len(factor)) == pivot)
        factor = np.delete(factor, pivot, axis=1)
    return Normals(points, np.tile(factor, (len(points), 1, 1)), a0, np.zeros(len(points)), pivot)


@np.errstate(all="ignore")
def fit(problem: Problem, a0_factor: Factor, start: Normals, slack: float = 1.0) -> Normals:
    """Fit from a start of the same kind. A grid is moved until it spans the pivot's posterior."""
    found = newton(problem, a0_factor, start, slack=slack)
    for _ in range(_MOST_GRIDS if start.pivot is not None else 0):
        nodes = found.means[:, found.pivot]
        wanted = found.pivot_marginal.transport(_NODES[:, None])[0][:, 0]
        if (np.abs(wanted - nodes) < 1.2 * np.gradient(wanted)).all():
            break
        # The fits cannot be carried far beyond the grid, so it moves a few cells at a time.
        ends = wanted[[0, -1]].clip(*(nodes[[0, -1]] + 3 * np.diff(nodes)[[0, -1]] * [-1, 1]))
        ends = np.array([min(ends[0], nodes[-2]), max(ends[1], nodes[1])])
        moved = found.at_nodes(np.interp(wanted, wanted[[0, -1]], ends))
        if not np.isfinite(moved.factors).all() or (found.log_masses < -1e14).mean() > 0.5:
            break
        found = newton(problem, a0_factor, moved)
    return found


@np.errstate(all="ignore")
def newton(
    problem: Problem,
    a0_factor: Factor,
    start: Normals,
    steps: int = _MOST_STEPS,
    slack: float = 1.0,
) -> Normals:
    """Improve each of the normals. More `slack` stops sooner: the importance weights check it."""
    means, factors, a0 = start.means.copy(), start.factors.copy(), start.a0
    count, dimension, free = factors.shape
    signs = np.vstack([np.zeros(free), np.eye(free), -np.eye(free)])
    last_means, heights, masses = means.copy(), np.full(count, -np.inf), np.full(count, -1e300)
    active, rates, last_steps = np.arange(count), np.ones(count), np.zeros((count, free))
    for _ in range(steps):
        factor = factors[active]
        points = means[active, None] + signs @ factor.transpose(0, 2, 1)
        terms, gradients = problem.slopes(points.reshape(-1, dimension), a0)
        terms = terms.reshape(len(active), len(signs), -1)
        slopes = gradients.reshape(points.shape) @ factor
        typical = _expected(terms)
        given = a0_factor.moments_at(np.minimum(typical, terms.max(axis=1))[:, 1:])
        height = terms[:, 0, 0] + a0_factor.moments_at(terms[:, 0, 1:]).log_factor

        # A step that fell far is taken back, and points beyond an edge are drawn in.
        fell = ~(height > np.maximum(heights[active] - free - 2, -1e14))
        broken = fell | ~np.isfinite(slopes).all(axis=(1, 2))
        broken |= (terms @ np.append(1.0, a0)).min(axis=1) < -1e14
        if broken.any():
            back = active[fell]
            means[back] += 0.7 * (last_means[back] - means[back])
            factors[active[broken & ~fell]] /= 3
            slopes[broken], terms[broken] = 0, 0

        history = (terms[:, 1 : 1 + free, 1:] - terms[:, 1 + free :, 1:]) / 2
        precision = (slopes[:, 1 + free :] - slopes[:, 1 : 1 + free]) / 2
        precision = (precision + precision.transpose(0, 2, 1)) / 2
        # With a0 integrated out, its spread widens the posterior along the history's pull.
        precision -= history @ given.covariance @ history.transpose(0, 2, 1)
        slope = slopes[:, 0] + (history @ (given.mean - a0)[..., None])[..., 0]
        skew = _expected(slopes) - slopes[:, 0]
        curvatures, axes = np.linalg.eigh(precision)
        curvatures = np.abs(curvatures).clip(*_CURVATURES)
        root = axes / np.sqrt(curvatures[:, None]) @ axes.transpose(0, 2, 1)
        step, skew = ((root @ each[..., None])[..., 0] for each in (slope, skew))
        step += skew / np.maximum(np.linalg.norm(skew, axis=1, keepdims=True) / free**0.5, 1)
        # Steps that swing to and fro are shortened from then on.
        turn = (step * last_steps[active]).sum(axis=1)
        rates[active] /= 1 + (turn < -0.5 * (last_steps[active] ** 2).sum(axis=1) - 0.01)
        rate, last_steps[active] = rates[active, None], step
        if (rate < 1).any():
            widths = np.maximum(curvatures, 1 + rate * (curvatures - 1))
            change = axes / np.sqrt(widths[:, None]) @ axes.transpose(0, 2, 1)
        else:
            change = root

        moved, sound = active[~broken], ~broken
        last_means[moved], heights[moved] = means[moved], height[sound]
        means[moved] += (factor @ (root @ (rate * step)[..., None]))[sound, :, 0]
        factors[moved] = (factor @ change)[sound]
        # The evidence lower bound, as it will be after this step.
        gain = (step**2).sum(axis=1) + (curvatures - 1 - np.log(curvatures)).sum(axis=1)
        square = factor if start.pivot is None else np.delete(factor, start.pivot, axis=1)
        volume = np.linalg.slogdet(square)[1]
        masses[moved] = (typical[:, 0] + given.log_factor + volume + gain / 2)[sound]

        is_done = sound & ((step**2).mean(axis=1) < (slack * _SHORT_STEP) ** 2)
        is_done &= (np.abs(np.log(curvatures)) < slack * _SAME_SCALE).all(axis=1)
        if sound.any() and masses[moved].max() >= masses.max() - 2:
            found = given.mean[sound][masses[moved].argmax()]
            is_done &= np.abs(found - a0).sum() < slack * 0.1
            a0 = found
        if not len(active := active[~is_done]):
            break
    return Normals(means, factors, a0, masses, start.pivot)


def _expected(values: Array) -> Array:
    """From values at the centre and one sd each way on each axis. It is exact for a cubic."""
    return np.asarray(values[:, 0] + (values[:, 1:] - values[:, :1]).sum(axis=1) / 2)
