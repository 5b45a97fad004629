"""Look for separate modes in the pilots' posteriors and, if they have some, in every trial's.

Newton's method stays at the mode that it starts near, and a sample around one mode shows nothing
of another. So climbs start from points that are far apart, as they do in a fit of C.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.factor import Factor, fixed_factor
from pymc_npp.design.posterior.laplace import Normals, newton
from pymc_npp.design.posterior.problem import IMPOSSIBLE, Problem
from pymc_npp.normalizer.proposals.modes import climb, laplace_proposal

MOST_MODES = 8
_SPARE_NODES = 2  # for modes that no pilot had
_WIDER = 4.0  # each node that a trial does not need is this much wider than the one before
_SCOUTS_EACH = 6  # starts far from the fit, for each pilot
_SCOUTS_KEPT = 24  # of those, from which every trial climbs if there are modes
_FIRST_CLIMB, _WHOLE_CLIMB = 30, 150  # steps
_NEWTON_STEPS = 60
_APART = 1.0  # sds between two modes that count as two
# In log density: a mode so far below the highest plays no part in a trial.
NEGLIGIBLE = 20.0
_LABEL_UNIT = 2.0**-40  # see `_Landscape.climb`


@dataclass(frozen=True)
class ModeSearch:
    """How to find the modes of each trial. Climbs take place at ``origin + axes @ z``."""

    origin: Array
    axes: Array  # one sd of a typical posterior. A funnel's pivot has none, and so is held
    spread: Array  # the sd of each coordinate
    starts: Array  # values of z, one in each row
    nodes: int  # the normals that each trial gets


@dataclass(frozen=True)
class _Landscape:
    """The trials' log densities under one discount, as functions of z."""

    problem: Problem
    factor: Factor
    search: ModeSearch

    def points(self, z: Array) -> Array:
        """As the problem takes them: (row, coordinate, 1)."""
        return self.search.origin[:, None] + self.search.axes @ z[..., None]

    def a0_at(self, trials: Array, points: Array) -> Array:
        if len(self.factor.nodes) == 1:
            return self.factor.nodes.repeat(len(trials), axis=0)
        return self.factor.moments_at(self.problem.terms(trials, points)[:, 1:, 0]).mean

    def at(self, trials: Array, z: Array) -> tuple[Array, Array]:
        """The height and the gradient at each row of z, for the trial of that row."""
        points = self.points(z)
        try:
            terms, gradients = self.problem.slopes(trials, points, self.a0_at(trials, points))
        except Exception:  # so far out, the user's model may raise anything
            if len(trials) == 1:
                return np.full(1, -np.inf), np.zeros_like(z)
            half = len(trials) // 2
            first, rest = self.at(trials[:half], z[:half]), self.at(trials[half:], z[half:])
            return np.concatenate([first[0], rest[0]]), np.concatenate([first[1], rest[1]])
        heights = terms[:, 0, 0] + self.factor.moments_at(terms[:, 1:, 0]).log_factor
        return np.where(heights > IMPOSSIBLE, heights, -np.inf), (gradients.mT @ self.search.axes)[
            :, 0
        ]

    def of_one(self, trial: int, z: Array) -> tuple[Array, Array]:
        return self.at(np.full(len(z), trial), z)

    def climb(self, trials: Array, starts: Array, steps: int) -> tuple[Array, Array]:
        """Return the end of each row's climb, and its height."""

        # `climb` does not say which rows it asks about. So each carries its trial in one more
        # coordinate, which has no slope, and is too small to affect the length of a step.
        def labelled(rows: Array) -> tuple[Array, Array]:
            labels = np.nan_to_num(rows[:, -1] / _LABEL_UNIT).astype(int)
            heights, gradients = self.at(labels, rows[:, :-1])
            return heights, np.column_stack([gradients, np.zeros(len(rows))])

        rows = np.column_stack([starts, trials * _LABEL_UNIT])
        ends, heights = climb(labelled, rows, steps, least_gain=1e-3)
        return ends[:, :-1], heights

    def climb_from_each(self, trials: Array, starts: Array) -> tuple[Array, Array]:
        """Every trial climbs from every start. The results are by trial and start."""
        rows = trials.repeat(len(starts)), np.tile(starts, (len(trials), 1))
        ends, heights = self.climb(*rows, _WHOLE_CLIMB)
        return ends.reshape(len(trials), *starts.shape), heights.reshape(len(trials), -1)

    def is_new_mode(self, trial: int, z: Array, known: Array) -> bool:
        """A climb may also end on a plateau, in a funnel's neck, or short of a very wide mode."""
        normal = laplace_proposal(partial(self.of_one, trial), z, np.inf, step=1e-3, strict=True)
        if normal is None:
            return False
        return bool((np.linalg.norm(normal.whiten(known)[0], axis=1) > _APART).all())


def _distinct(ends: Array, heights: Array) -> list[int]:
    """Among one trial's ends, the highest of each cluster, from the highest down."""
    chosen = []
    is_left = np.isfinite(heights)
    while is_left.any():
        best = int(np.where(is_left, heights, -np.inf).argmax())
        chosen.append(best)
        is_left &= np.linalg.norm(ends - ends[best], axis=1) > _APART
    return chosen


@np.errstate(all="ignore")
def plan_search(
    problem: Problem, factors: Sequence[Factor], fits: Normals, rng: np.random.Generator
) -> ModeSearch | None:
    """`fits` are the pilots'. Return None if they show no other mode that could matter."""
    centers = fits.central(fits.means)
    search = ModeSearch(centers[0], fits.central_factor[0], fits.spread[0], np.empty(0), 1)
    to_z = np.linalg.pinv(search.axes).T
    homes = (centers - search.origin) @ to_z  # each pilot's own fit
    scouts = (_scouts(problem, search, rng) - search.origin) @ to_z
    parts = [part for factor in factors for part in factor.parts]
    if any(len(part.nodes) > 1 for part in parts):
        # A random a0 can make a narrow mode where the history is trusted.
        pooling = _Landscape(problem, fixed_factor(np.ones_like(parts[0].typical)), search)
        scouts[: len(homes)] = pooling.climb(fits.trials, homes, _FIRST_CLIMB)[0]

    known: list[Array] = []
    most = 0  # modes that matter, in any one pilot
    for part in parts:
        landscape = _Landscape(problem, part, search)
        others = _other_modes(landscape, homes, scouts)
        if not len(others):
            continue
        modes, heights = _modes_of_pilots(landscape, np.vstack([homes, others, scouts]))
        if _may_matter(heights):
            known += [mode for each in modes for mode in each]
            most = max(most, *(np.sum(h > h.max() - NEGLIGIBLE) for h in heights))
    if not known:
        return None
    if most > MOST_MODES:
        raise ValueError(
            f"The posterior has at least {most} separate modes, and a design can weigh "
            f"{MOST_MODES}. Identify the model, as by ordering a mixture's components, or tighten "
            "its priors."
        )
    starts = np.array(known)[_distinct(np.array(known), np.zeros(len(known)))]
    starts = np.vstack([starts, scouts[:_SCOUTS_KEPT]])
    return replace(search, starts=starts, nodes=int(most) + _SPARE_NODES)


def _scouts(problem: Problem, search: ModeSearch, rng: np.random.Generator) -> Array:
    """Draws of the prior if it has any, and points ever further from the first pilot's fit."""
    count = _SCOUTS_EACH * problem.count
    dimension, free = search.axes.shape
    in_sds = rng.choice([3, 10, 30], (count, 1)) * rng.normal(size=(count, free)) @ search.axes.T
    in_units = rng.choice([1, 3, 10], (count, 1)) * rng.normal(size=(count, dimension))
    scouts = search.origin + np.where(rng.random((count, 1)) < 0.5, in_sds, in_units)
    draws = problem.prior_draws()[: count // 2]
    scouts[: len(draws)] = draws
    return rng.permutation(scouts)


def _other_modes(landscape: _Landscape, homes: Array, scouts: Array) -> Array:
    """A quick look, in which the pilots share out the scouts: the modes away from their fits."""
    starts = np.vstack([homes, scouts])
    pilots = np.arange(len(starts)) % len(homes)
    ends, heights = landscape.climb(pilots, starts, _FIRST_CLIMB)

    def astray() -> Array:
        distances = np.linalg.norm(ends - ends[pilots], axis=1)
        return np.flatnonzero((distances > _APART) & np.isfinite(heights))

    if len(astray()):
        rows = np.concatenate([np.arange(len(homes)), astray()])
        ends[rows], heights[rows] = landscape.climb(pilots[rows], ends[rows], _WHOLE_CLIMB)
    return ends[
        [k for k in astray() if landscape.is_new_mode(pilots[k], ends[k], ends[[pilots[k]]])]
    ]


def _modes_of_pilots(landscape: _Landscape, starts: Array) -> tuple[list[Array], list[Array]]:
    """Each pilot's modes and their heights, its own fit's first. `starts` begin with the fits."""
    pilots = np.arange(landscape.problem.count)
    ends, heights = landscape.climb_from_each(pilots, starts)
    modes, found = [], []
    for pilot in pilots.tolist():
        own_first = heights[pilot].copy()
        own_first[pilot] = np.finfo(float).max
        distinct = _distinct(ends[pilot], own_first)
        kept: list[int] = []
        for k in distinct:
            if landscape.is_new_mode(pilot, ends[pilot, k], ends[pilot, kept]):
                kept.append(k)
        if kept:
            modes.append(ends[pilot, kept])
            found.append(heights[pilot, kept])
    return modes, found


def _may_matter(heights: Sequence[Array]) -> bool:
    """Whether another mode comes near the fit's own, or may in trials that vary as pilots do."""
    gaps = [each[0] - each[1:].max() for each in heights if len(each) > 1]
    if not gaps:
        return False
    is_negligible = min(gaps) - 2 * np.ptp(gaps) > NEGLIGIBLE
    return not is_negligible


@np.errstate(all="ignore")
def fit_modes(
    problem: Problem, factor: Factor, search: ModeSearch, trials: Array
) -> tuple[Normals, Array]:
    """Return a normal at each mode of each trial, and whether a trial has more than that holds.

    The nodes that a trial does not need are wide copies of its first, which have no mass. They
    catch what lies beside a mode and has no peak of its own.
    """
    landscape = _Landscape(problem, factor, search)
    ends, heights = landscape.climb_from_each(trials, search.starts)
    heights[heights < heights.max(axis=1, keepdims=True) - NEGLIGIBLE] = -np.inf
    chosen = [_distinct(*each) or [0] for each in zip(ends, heights, strict=True)]
    has_more = np.array([len(each) > search.nodes for each in chosen])
    chosen = [each[: search.nodes] for each in chosen]
    counts = np.array([len(each) for each in chosen])

    # Each mode is fitted as a trial of its own, since it has its own a0.
    owners = np.arange(len(trials)).repeat(counts)
    points = landscape.points(ends[owners, np.concatenate(chosen)])
    narrow = np.tile(np.diag(search.spread / 20), (len(owners), 1, 1, 1))
    a0 = landscape.a0_at(trials[owners], points)
    start = Normals(trials[owners], points.mT, narrow, a0, np.zeros((len(owners), 1)))
    found = newton(problem, factor, start, _NEWTON_STEPS, slack=0.5)

    # By trial and node: 0 for a mode, and then 1, 2 and so on for the nodes that are left.
    spare = np.maximum(np.arange(search.nodes) + 1 - counts[:, None], 0)
    firsts = np.cumsum(counts) - counts  # the row of each trial's highest mode
    rows = firsts[:, None] + np.where(spare > 0, 0, np.arange(search.nodes))
    factors = found.factors[rows, 0] * (_WIDER**spare)[..., None, None]
    log_masses = np.where(spare > 0, -np.inf, found.log_masses[rows, 0])
    return Normals(trials, found.means[rows, 0], factors, found.a0[firsts], log_masses), has_more


def has_several_modes(normals: Normals) -> Array:
    """For each trial of what `fit_modes` gave, whether its second node was needed."""
    return ~np.isneginf(normals.log_masses[:, 1])
