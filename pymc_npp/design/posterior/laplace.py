"""Normal approximations to the trials' posteriors, by Newton's method.

The mean m and covariance S solve ``E[gradient] = 0`` and ``inv(S) = -E[Hessian]`` under N(m, S)
(Opper and Archambeau, 2009). This variational form of Laplace's approximation follows skew, and
exists where a funnel or a kink leaves no mode. The expectations come from points one sd out.

Where a scale parameter makes a funnel, it is held at each node of a grid, and the rest are fitted
given it: the nested Laplace approximation of Rue, Martino and Chopin (2009).
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.batch import ByTrial
from pymc_npp.design.posterior.factor import Factor
from pymc_npp.design.posterior.problem import Problem
from pymc_npp.normalizer.proposals.conditional import Piecewise

_MOST_STEPS, _MOST_GRIDS = 20, 8
_CURVATURES = (0.1, 1e6)  # in units of the last fit: one step may widen it threefold
_SHORT_STEP, _SAME_SCALE = 0.6, 0.5  # in sds for each coordinate, and in log precision
_NODES = np.linspace(-2.8, 2.8, 9)  # as normal scores of the pivot
_LAST_FALL = 25.0
_MANY_COORDINATES, _CENTERING_STEPS = 12, 3
_BY_NODE = ("means", "factors", "log_masses")


@dataclass(frozen=True)
class Normals(ByTrial):
    """For each trial, a normal distribution at each of some nodes.

    With a pivot, the nodes are values at which it is held. Without, they are the modes: mostly one.
    """

    means: Array  # (trial, node, coordinate)
    factors: Array  # (trial, node, coordinate, free coordinate): covariance = factor @ factor.T
    a0: Array  # (trial, source): its typical value
    log_masses: Array  # (trial, node)
    pivot: int | None = None

    def repeated(self, trials: Array) -> "Normals":
        """The first, for each of some trials."""
        return replace(self.take(0 * trials), trials=trials)

    @property
    def modes(self) -> int:
        return self.means.shape[1] if self.pivot is None else 1

    def only(self, node: int) -> "Normals":
        parts = {name: getattr(self, name)[:, [node]] for name in _BY_NODE}
        return replace(self, **parts)

    def highest(self) -> "Normals":
        """Of one trial's modes, that with the most mass."""
        return self.only(int(np.nan_to_num(self.log_masses, nan=-np.inf).argmax()))

    @cached_property
    def pivot_marginal(self) -> Piecewise:
        """Log-linear between the nodes, with exponential tails that err on the heavy side."""
        nodes, heights = self.means[..., self.pivot].T, self.log_masses.T
        heights = np.maximum(heights - heights.max(axis=0), -_LAST_FALL)
        falls = (heights[[1, -2]] - heights[[0, -1]]) / np.diff(nodes, axis=0)[[0, -1]]
        flow = _LAST_FALL / np.maximum(0.8 * falls, 3 / np.ptp(nodes, axis=0))
        nodes = np.vstack([nodes[0] - flow[0], nodes, nodes[-1] + flow[1]])
        heights = np.vstack([heights[0] - _LAST_FALL, heights, heights[-1] - _LAST_FALL])
        return Piecewise.through(nodes[..., None], heights[..., None])

    def pivot_at(self, scores: Array) -> tuple[Array, Array]:
        """From normal scores, (trial, point), its values and their log density."""
        values, log_density = self.pivot_marginal.transport(scores.T[..., None])
        return values[..., 0].T.copy(), log_density.T.copy()

    @cached_property
    def _cholesky(self) -> tuple[Array, Array]:
        """Regression coefficients and log conditional sds, which are smooth along a funnel."""
        free = np.delete(self.factors, self.pivot or 0, axis=2)
        lower = np.asarray(np.linalg.qr(free.mT, mode="r")).mT
        sds = np.diagonal(lower, axis1=2, axis2=3)
        return np.insert(lower / sds[:, :, None], self.pivot or 0, 0, axis=2), np.log(np.abs(sds))

    def _between(self, values: Array) -> tuple[Array, Array, Array]:
        """For values of the pivot, how much of each cell they pass, the means and the log sds."""
        nodes, log_sds = self.means[..., self.pivot, None], self._cholesky[1]
        passed = (values[:, None] - nodes[:, :-1]) / np.diff(nodes, axis=1)
        inside = passed.clip(0, 1)
        # Beyond the grid the sds go on changing.
        onward = np.hstack([passed[:, :1].clip(max=1), inside[:, 1:-1], passed[:, -1:].clip(0)])
        means = _interpolated(self.means, inside)
        means[:, self.pivot] = values
        return inside, means, _interpolated(log_sds, onward)

    def at_nodes(self, nodes: Array) -> "Normals":
        (passed, means, log_sds), units = self._between(nodes), self._cholesky[0]
        factors = _interpolated(units.reshape(*units.shape[:2], -1), passed).mT.reshape(units.shape)
        return replace(self, means=means.mT, factors=factors * np.exp(log_sds.mT)[:, :, None])

    def central(self, values: Array) -> Array:
        """Those of the node where the mass is."""
        return values[np.arange(len(values)), self.log_masses.argmax(axis=1)]

    @cached_property
    def central_factor(self) -> Array:
        """In the axes that `place` uses."""
        if self.pivot is None:
            return self.factors[:, 0]
        units, log_sds = map(self.central, self._cholesky)
        return units * np.exp(log_sds)[:, None]

    @property
    def spread(self) -> Array:
        """Roughly the sd of each coordinate."""
        along_grid = np.ptp(self.means, axis=1) / 6
        return np.linalg.norm(self.central_factor, axis=2) + along_grid

    def place(self, z: Array, scores: Array) -> tuple[Array, Array]:
        """Turn standard points, and scores for the pivot, into points and log |dz/dx|."""
        if self.pivot is None:
            return self.factors[:, 0] @ z + self.means.mT, -np.linalg.slogdet(self.factors)[1]
        values, log_density = self.pivot_at(scores)
        passed, points, log_sds = self._between(values)
        z, units = z * np.exp(log_sds), self._cholesky[0]
        points += units[:, 0] @ z
        for cell, change in enumerate(np.diff(units, axis=1).swapaxes(0, 1)):
            points += change @ (z * passed[:, cell, None])
        return points, log_density - log_sds.sum(axis=1)


def _interpolated(at_nodes: Array, passed: Array) -> Array:
    return at_nodes[:, :1].mT + np.diff(at_nodes, axis=1).mT @ passed


def first_guess(points: Array, a0: Array, pivot: int | None = None) -> Normals:
    """For one trial, narrow normals at some points or, with a pivot, on a grid at the first."""
    factor = 0.1 * np.eye(points.shape[1])
    if pivot is not None:
        points = points[0] + 0.5 * np.outer(_NODES, np.arange(len(factor)) == pivot)
        factor = np.delete(factor, pivot, axis=1)
    factors, masses = np.tile(factor, (1, len(points), 1, 1)), np.zeros((1, len(points)))
    return Normals(np.zeros(1, int), points[None], factors, a0[None], masses, pivot)


@np.errstate(all="ignore")
def fit(problem: Problem, a0_factor: Factor, start: Normals, slack: float = 1.0) -> Normals:
    """Fit from a start of the same kind. A grid is moved until it spans the pivot's posterior."""
    if start.factors.shape[3] >= _MANY_COORDINATES:
        start = _centered(problem, start)
    found, settled = newton(problem, a0_factor, start, slack=slack), []
    for _ in range(_MOST_GRIDS if start.pivot is not None else 0):
        nodes = found.means[..., found.pivot]
        wanted = found.pivot_at(np.tile(_NODES, (len(nodes), 1)))[0]
        stays = (np.abs(wanted - nodes) < 1.2 * np.gradient(wanted, axis=1)).all(axis=1)
        # The fits cannot be carried far beyond the grid, so it moves a few cells at a time.
        low, high = (nodes[:, [0, -1]] + 3 * np.diff(nodes)[:, [0, -1]] * [-1, 1]).T[..., None]
        low = np.minimum(wanted[:, :1].clip(low, high), nodes[:, [-2]])
        high = np.maximum(wanted[:, -1:].clip(low, high), nodes[:, [1]])
        along = (wanted - wanted[:, :1]) / np.ptp(wanted, axis=1, keepdims=True)
        moved = found.at_nodes(low + along * (high - low))
        stays |= ~np.isfinite(moved.factors).all(axis=(1, 2, 3))
        stays |= (found.log_masses < -1e14).mean(axis=1) > 0.5
        if stays.all():
            break
        settled.append(found.take(stays))
        found = newton(problem, a0_factor, moved.take(~stays))
    return reduce(Normals.joined, settled, found)


def _centered(problem: Problem, start: Normals) -> Normals:
    """Climb with the curvature of the start. Such a step takes only two points."""
    nodes, factors = start.means.shape[1], start.factors.reshape(-1, *start.factors.shape[2:])
    trials, a0 = start.trials.repeat(nodes), start.a0.repeat(nodes, axis=0)
    means, best = start.means.reshape(len(trials), -1, 1), np.full((len(trials), 1, 1), -np.inf)
    step = 0 * means
    for _ in range(_CENTERING_STEPS):
        points = means + step * [1, 0.4]
        terms, gradients = problem.slopes(trials, points, a0)
        heights = terms[:, :1] + a0[:, None] @ terms[:, 1:]
        higher = heights.argmax(axis=2, keepdims=True)
        height, point, slope = (
            np.take_along_axis(v, higher, 2) for v in (heights, points, gradients)
        )
        rose = (height > best) & np.isfinite(slope).all(axis=1, keepdims=True)
        means, best = np.where(rose, point, means), np.where(rose, height, best)
        step = np.where(rose, factors @ (factors.mT @ slope), step / 5)
    return replace(start, means=means.reshape(start.means.shape))


@np.errstate(all="ignore")
def newton(
    problem: Problem,
    a0_factor: Factor,
    start: Normals,
    steps: int = _MOST_STEPS,
    slack: float = 1.0,
) -> Normals:
    """Improve each of the normals. More `slack` stops sooner: the importance weights check it."""
    _, nodes, _, free = start.factors.shape
    # The nodes of all the trials are in one list.
    means, factors = (v.reshape(-1, *v.shape[2:]).copy() for v in (start.means, start.factors))
    count, a0, own_a0 = len(means), start.a0, start.a0.repeat(nodes, axis=0)
    last_means, heights, masses = means.copy(), np.full(count, -np.inf), np.full(count, -1e300)
    active, rates, last_steps = np.arange(count), np.ones(count), np.zeros((count, free))
    for _ in range(steps):
        factor, owners = factors[active], active // nodes
        points = np.concatenate([0 * factor[..., :1], factor, -factor], 2) + means[active, :, None]
        terms, gradients = problem.slopes(start.trials[owners], points, a0[owners])
        slopes, typical = factor.mT @ gradients, _expected(terms)
        given = a0_factor.moments_at(np.minimum(typical, terms.max(axis=2))[:, 1:])
        height = terms[:, 0, 0] + a0_factor.moments_at(terms[:, 1:, 0]).log_factor

        # A step that fell far is taken back, and points beyond an edge are drawn in.
        fell = ~(height > np.maximum(heights[active] - free - 2, -1e14))
        broken = fell | ~np.isfinite(slopes).all(axis=(1, 2))
        broken |= (terms[:, 0] + (a0[owners, None] @ terms[:, 1:])[:, 0]).min(axis=1) < -1e14
        back = active[fell]
        means[back] += 0.7 * (last_means[back] - means[back])
        factors[active[broken & ~fell]] /= 3
        slopes[broken], terms[broken] = 0, 0

        history = (terms[:, 1:, 1 : 1 + free] - terms[:, 1:, 1 + free :]) / 2
        precision = (slopes[..., 1 + free :] - slopes[..., 1 : 1 + free]) / 2
        # With a0 integrated out, its spread widens the posterior along the history's pull.
        precision = (precision + precision.mT) / 2 - history.mT @ given.covariance @ history
        slope = slopes[..., 0] + ((given.mean - a0[owners])[:, None] @ history)[:, 0]
        skew = _expected(slopes) - slopes[..., 0]
        curvatures, axes = np.linalg.eigh(np.nan_to_num(precision, posinf=0, neginf=0))
        curvatures = np.abs(curvatures).clip(*_CURVATURES)
        root = axes / np.sqrt(curvatures[:, None]) @ axes.mT
        step, skew = ((root @ each[..., None])[..., 0] for each in (slope, skew))
        step += skew / np.maximum(np.linalg.norm(skew, axis=1, keepdims=True) / free**0.5, 1)
        # Steps that swing to and fro are shortened from then on.
        turn = (step * last_steps[active]).sum(axis=1)
        rates[active] /= 1 + (turn < -0.5 * (last_steps[active] ** 2).sum(axis=1) - 0.01)
        rate, last_steps[active] = rates[active, None], step
        shift, slow = (factor @ (root @ (rate * step)[..., None]))[..., 0], rate[:, 0] < 1
        widths = np.maximum(curvatures, 1 + rate * (curvatures - 1))[slow, None]
        root[slow] = axes[slow] / np.sqrt(widths) @ axes[slow].mT

        moved, sound = active[~broken], ~broken
        last_means[moved], heights[moved] = means[moved], height[sound]
        means[moved] += shift[sound]
        factors[moved], own_a0[moved] = (factor @ root)[sound], given.mean[sound]
        # The evidence lower bound, as it will be after this step.
        gain = (step**2).sum(axis=1) + (curvatures - 1 - np.log(curvatures)).sum(axis=1)
        square = factor if start.pivot is None else np.delete(factor, start.pivot, axis=1)
        volume = np.linalg.slogdet(square)[1]
        masses[moved] = (typical[:, 0] + given.log_factor + volume + gain / 2)[sound]

        last_a0, a0 = a0, own_a0[masses.reshape(-1, nodes).argmax(1) + np.arange(0, count, nodes)]
        is_done = sound & ((step**2).mean(axis=1) < (slack * _SHORT_STEP) ** 2)
        is_done &= (np.abs(np.log(curvatures)) < slack * _SAME_SCALE).all(axis=1)
        is_done &= np.abs(a0 - last_a0).sum(axis=1)[owners] < slack * 0.1
        if not len(active := active[~is_done]):
            break
    means, factors = means.reshape(start.means.shape), factors.reshape(start.factors.shape)
    return replace(start, means=means, factors=factors, a0=a0, log_masses=masses.reshape(-1, nodes))


def _expected(values: Array) -> Array:
    """From values at the centre and one sd each way on each axis. It is exact for a cubic."""
    return values[..., 0] + (values[..., 1:] - values[..., :1]).sum(axis=-1) / 2
