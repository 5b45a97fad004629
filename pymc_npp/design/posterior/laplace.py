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
from pymc_npp.design.posterior.factor import Factor, Moments
from pymc_npp.design.posterior.problem import IMPOSSIBLE, Problem
from pymc_npp.normalizer.proposals.conditional import Piecewise

_MOST_STEPS = 20
_CURVATURES = (0.1, 1e6)  # in units of the last fit: one step may widen it threefold
# A fit is done when its last step moved it by less than all of these.
_SHORT_STEP = 0.6  # in sds, for each coordinate
_SAME_SCALE = 0.5  # in log precision
_SAME_A0 = 0.1  # summed over the sources
# With so many coordinates a Newton step is dear, so a few cheap steps come first.
_MANY_COORDINATES, _CENTERING_STEPS = 12, 3
_NODES = np.linspace(-2.8, 2.8, 9)  # as normal scores of the pivot
_MOST_GRIDS = 8
_LAST_FALL = 25.0  # in the pivot's log density, from each end of the grid to that of its tail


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
    skewed: int = 0  # how many coordinates of each trial a sample does not take to be normal

    def repeated(self, trials: Array) -> "Normals":
        """Give each of some trials a copy of the first trial's normals."""
        return replace(self.take(np.zeros_like(trials)), trials=trials)

    @property
    def modes(self) -> int:
        return self.means.shape[1] if self.pivot is None else 1

    def only(self, node: int) -> "Normals":
        return replace(
            self,
            means=self.means[:, [node]],
            factors=self.factors[:, [node]],
            log_masses=self.log_masses[:, [node]],
        )

    def highest(self) -> "Normals":
        """Of one trial's modes, that with the most mass."""
        return self.only(int(np.nan_to_num(self.log_masses, nan=-np.inf).argmax()))

    @cached_property
    def pivot_marginal(self) -> Piecewise:
        return broken_line(self.means[..., self.pivot].T[..., None], self.log_masses.T[..., None])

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
        """Interpolate the normals at other values of the pivot."""
        passed, means, log_sds = self._between(nodes)
        units = self._cholesky[0]
        factors = _interpolated(units.reshape(*units.shape[:2], -1), passed).mT.reshape(units.shape)
        return replace(self, means=means.mT, factors=factors * np.exp(log_sds.mT)[:, :, None])

    def central(self, values: Array) -> Array:
        """From values by trial and node, take those of each trial's node with the most mass."""
        return values[np.arange(len(values)), self.log_masses.argmax(axis=1)]

    @cached_property
    def central_factor(self) -> Array:
        """The covariance's factor at the node with the most mass, in the axes that `place` uses."""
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
        z = z * np.exp(log_sds)
        units = self._cholesky[0]
        points += units[:, 0] @ z
        for cell, change in enumerate(np.diff(units, axis=1).swapaxes(0, 1)):
            points += change @ (z * passed[:, cell, None])
        return points, log_density - log_sds.sum(axis=1)


def broken_line(nodes: Array, heights: Array) -> Piecewise:
    """Log-linear between the nodes, with exponential tails that err on the heavy side."""
    heights = np.maximum(heights - heights.max(axis=0), -_LAST_FALL)
    falls = (heights[[1, -2]] - heights[[0, -1]]) / np.diff(nodes, axis=0)[[0, -1]]
    left_tail, right_tail = _LAST_FALL / np.maximum(0.8 * falls, 3 / np.ptp(nodes, axis=0))
    nodes = np.concatenate([nodes[:1] - left_tail, nodes, nodes[-1:] + right_tail])
    heights = np.concatenate([heights[:1] - _LAST_FALL, heights, heights[-1:] - _LAST_FALL])
    return Piecewise.through(nodes, heights)


def _interpolated(at_nodes: Array, passed: Array) -> Array:
    """Linearly: the first node's value, plus each cell's change times the share that is passed."""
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
    found = newton(problem, a0_factor, start, slack=slack)
    if start.pivot is None:
        return found
    settled = []
    for _ in range(_MOST_GRIDS):
        moved, stays = _moved_grid(found)
        if stays.all():
            break
        settled.append(found.take(stays))
        found = newton(problem, a0_factor, moved.take(~stays))
    return reduce(Normals.joined, settled, found)


def _moved_grid(normals: Normals) -> tuple[Normals, Array]:
    """Move each grid toward its pivot's posterior. Also flag the trials that keep their own."""
    nodes = normals.means[..., normals.pivot]
    wanted = normals.pivot_at(np.tile(_NODES, (len(nodes), 1)))[0]
    is_in_place = (np.abs(wanted - nodes) < 1.2 * np.gradient(wanted, axis=1)).all(axis=1)
    # The fits cannot be carried far beyond the grid, so it moves three cells at most.
    cells = np.diff(nodes)
    lowest = nodes[:, :1] - 3 * cells[:, :1]
    highest = nodes[:, -1:] + 3 * cells[:, -1:]
    low = np.minimum(wanted[:, :1].clip(lowest, highest), nodes[:, [-2]])
    high = np.maximum(wanted[:, -1:].clip(low, highest), nodes[:, [1]])
    along = (wanted - wanted[:, :1]) / np.ptp(wanted, axis=1, keepdims=True)
    moved = normals.at_nodes(low + along * (high - low))
    cannot_move = ~np.isfinite(moved.factors).all(axis=(1, 2, 3))
    is_mostly_impossible = (normals.log_masses < IMPOSSIBLE).mean(axis=1) > 0.5
    return moved, is_in_place | cannot_move | is_mostly_impossible


def _centered(problem: Problem, start: Normals) -> Normals:
    """Climb with the curvature of the start. Such a step takes only two points."""
    nodes = start.means.shape[1]
    # The nodes of all the trials are in one list.
    trials, a0 = start.trials.repeat(nodes), start.a0.repeat(nodes, axis=0)
    factors = start.factors.reshape(-1, *start.factors.shape[2:])
    means = start.means.reshape(len(trials), -1, 1)
    best = np.full((len(trials), 1, 1), -np.inf)
    step = np.zeros_like(means)
    for _ in range(_CENTERING_STEPS):
        points = means + step * [1, 0.4]  # the whole step, and a shorter one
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
    means = start.means.reshape(-1, *start.means.shape[2:]).copy()
    factors = start.factors.reshape(-1, *start.factors.shape[2:]).copy()
    count = len(means)
    a0 = start.a0  # of each trial, where its gradients are taken
    node_a0 = a0.repeat(nodes, axis=0)
    log_masses, gains = np.full(count, -1e300), np.zeros(count)
    # Each node's last sound place, the log density there, and the step that it took from there.
    last_means = means.copy()
    last_heights = np.full(count, -np.inf)
    last_steps = np.zeros((count, free))
    rates = np.ones(count)  # the share of a step that is taken
    active = np.arange(count)
    for _ in range(steps):
        # Evaluate at the mean, and one sd each way along each axis. Slopes are per sd.
        factor, owners = factors[active], active // nodes
        offsets = np.concatenate([np.zeros_like(factor[..., :1]), factor, -factor], axis=2)
        points = offsets + means[active, :, None]
        terms, gradients = problem.slopes(start.trials[owners], points, a0[owners])
        slopes = factor.mT @ gradients
        typical = _expected(terms)
        given = a0_factor.moments_at(np.minimum(typical, terms.max(axis=2))[:, 1:])
        height = terms[:, 0, 0] + a0_factor.moments_at(terms[:, 1:, 0]).log_factor

        # A step that fell far is taken back, and points beyond an edge are drawn in.
        fell = ~(height > np.maximum(last_heights[active] - free - 2, IMPOSSIBLE))
        lowest = (terms[:, 0] + (a0[owners, None] @ terms[:, 1:])[:, 0]).min(axis=1)
        broken = fell | ~np.isfinite(slopes).all(axis=(1, 2)) | (lowest < IMPOSSIBLE)
        back = active[fell]
        means[back] += 0.7 * (last_means[back] - means[back])
        factors[active[broken & ~fell]] /= 3
        slopes[broken], terms[broken] = 0, 0

        step, root, curvatures, axes = _newton_step(terms, slopes, given, a0[owners])
        # Steps that swing to and fro are halved from then on, and so is the rise in curvature.
        turn = (step * last_steps[active]).sum(axis=1)
        swings = turn < -0.5 * (last_steps[active] ** 2).sum(axis=1) - 0.01
        rates[active[swings]] /= 2
        last_steps[active] = step
        rate = rates[active, None]
        shift = (factor @ (root @ (rate * step)[..., None]))[..., 0]
        is_slowed = rate[:, 0] < 1
        damped = np.maximum(curvatures, 1 + rate * (curvatures - 1))[is_slowed, None]
        root[is_slowed] = axes[is_slowed] / np.sqrt(damped) @ axes[is_slowed].mT

        sound = ~broken
        moved = active[sound]
        last_means[moved], last_heights[moved] = means[moved], height[sound]
        means[moved] += shift[sound]
        factors[moved] = (factor @ root)[sound]
        node_a0[moved] = given.mean[sound]
        # The evidence lower bound, as it will be after this step.
        gain = (step**2).sum(axis=1) + (curvatures - 1 - np.log(curvatures)).sum(axis=1)
        square = factor if start.pivot is None else np.delete(factor, start.pivot, axis=1)
        log_volume = np.linalg.slogdet(square)[1]
        gains[moved] = gain[sound] / 2
        log_masses[moved] = (typical[:, 0] + given.log_factor + log_volume)[sound] + gains[moved]

        heaviest = log_masses.reshape(-1, nodes).argmax(axis=1) + np.arange(0, count, nodes)
        last_a0, a0 = a0, node_a0[heaviest]
        is_done = sound & ((step**2).mean(axis=1) < (slack * _SHORT_STEP) ** 2)
        is_done &= (np.abs(np.log(curvatures)) < slack * _SAME_SCALE).all(axis=1)
        is_done &= np.abs(a0 - last_a0).sum(axis=1)[owners] < slack * _SAME_A0
        active = active[~is_done]
        if not len(active):
            break
    if start.pivot is not None:
        # A node that never settled may be far from its forecast, and would draw the grid after it.
        log_masses[active] -= gains[active]
    return replace(
        start,
        means=means.reshape(start.means.shape),
        factors=factors.reshape(start.factors.shape),
        a0=a0,
        log_masses=log_masses.reshape(-1, nodes),
    )


def _newton_step(
    terms: Array, slopes: Array, given: Moments, a0: Array
) -> tuple[Array, Array, Array, Array]:
    """From the terms and slopes at the mean, one sd up each axis, and one sd down each.

    Return the step in the new sds, the root of the new covariance in the old sds, and the
    eigenvalues and eigenvectors of its inverse. The slopes were taken at `a0`.
    """
    free = slopes.shape[1]
    up, down = slice(1, 1 + free), slice(1 + free, None)
    history_slopes = (terms[:, 1:, up] - terms[:, 1:, down]) / 2
    precision = (slopes[..., down] - slopes[..., up]) / 2
    # With a0 integrated out, its spread widens the posterior along the history's pull.
    widening = history_slopes.mT @ given.covariance @ history_slopes
    precision = (precision + precision.mT) / 2 - widening
    curvatures, axes = np.linalg.eigh(np.nan_to_num(precision, posinf=0, neginf=0))
    curvatures = np.abs(curvatures).clip(*_CURVATURES)
    root = axes / np.sqrt(curvatures[:, None]) @ axes.mT

    slope = slopes[..., 0] + ((given.mean - a0)[:, None] @ history_slopes)[:, 0]
    step = (root @ slope[..., None])[..., 0]
    # Skew moves the mean off the mode, here by at most one sd for each coordinate.
    skew = (root @ (_expected(slopes) - slopes[..., 0])[..., None])[..., 0]
    step += skew / np.maximum(np.linalg.norm(skew, axis=1, keepdims=True) / free**0.5, 1)
    return step, root, curvatures, axes


def _expected(values: Array) -> Array:
    """A normal mean, exact for a cubic, from values at the centre and one sd each way."""
    return values[..., 0] + (values[..., 1:] - values[..., :1]).sum(axis=-1) / 2
