"""Split a target into effects that are independent given the rest, and those other parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from pymc_npp.basics.threads import parallel_map
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.conditional import (
    Conditional,
    normal_conditional,
    piecewise_conditional,
)
from pymc_npp.normalizer.target import Evaluation, Structure, Target

# Up to this dimension one joint proposal does better, unless there are random effects.
_SMALL_DIMENSION = 20
_LARGEST_DIMENSION = 10_000
_FEWEST_EFFECTS = 3
_LARGEST_SET = 6
_CHUNK_ELEMENTS = 100_000
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Block:
    effects: Array  # their coordinates, with the members of each set adjacent
    others: Array
    members: int  # of each set
    is_normal: bool
    turns: bool = False  # whether they are independent only along some other axes


def _slopes(target: Target, a0: Array, point: Array, chosen: Array, steps: Array) -> Array:
    """The change in the gradient of the chosen coordinates, for each step in them."""
    points = np.tile(point, (1 + len(steps), 1))
    points[1:, chosen] += steps
    gradients = target.at(a0)(points)[1][:, chosen]
    return gradients[0] - gradients[1:]


def _axes(target: Target, a0: Array, point: Array, effects: Array, others: Array) -> Array:
    """Rows that diagonalize the effects' precision at two values of the other parameters."""
    moved = point.copy()
    moved[others] += np.linspace(0.3, 0.7, len(others))
    first, second = (_slopes(target, a0, x, effects, np.eye(len(effects))) for x in (point, moved))
    return linalg.eigh(second, first)[1].T


@np.errstate(all="ignore")
def find_block(target: Target, a0: Array, rng: np.random.Generator) -> Block | None:
    """Read the structure off the gradient. A mistake here makes a poor proposal, not a bias."""
    groups = [group for group in target.structure.groups if len(group.coordinates) > 1]
    everything, point = np.arange(target.dimension), target.starts[0]
    is_small = target.dimension <= _SMALL_DIMENSION
    if target.dimension > _LARGEST_DIMENSION or (is_small and not any(g.is_effect for g in groups)):
        return None
    linked = np.empty((target.dimension, target.dimension), dtype=bool)
    for part in np.array_split(everything, 1 + target.dimension // 500):
        change = np.abs(_slopes(target, a0, point, everything, 0.1 * (part[:, None] == everything)))
        linked[part] = ~(change <= _ROUNDING * change[np.arange(len(part)), part, None])

    def as_block(chosen: Array) -> Block | None:
        chosen = chosen[len(chosen) == target.dimension :]
        others = np.setdiff1d(everything, chosen)
        step = rng.standard_normal(len(chosen))
        near, far = _slopes(target, a0, point, chosen, np.array([step, -3 * step]))
        is_normal = bool(np.abs(far + 3 * near).max() <= _ROUNDING * np.abs(far).max())
        within = linked[np.ix_(chosen, chosen)]
        sets = csgraph.connected_components(within, directed=False)[1]
        sizes = np.bincount(sets)
        are_small_sets = sizes.min() == sizes.max() <= _LARGEST_SET < len(chosen)
        if sizes.max() == 1 or (is_normal and are_small_sets):
            return Block(chosen[np.argsort(sets, kind="stable")], others, int(sizes[0]), is_normal)
        if not is_normal or (is_small and within.all()):
            return None
        try:
            axes = _axes(target, a0, point, chosen, others)
        except (np.linalg.LinAlgError, ValueError):
            return None
        turned = _slopes(target, a0, target.starts[1], chosen, axes) @ axes.T
        scales = np.sqrt(np.diag(turned))
        is_diagonal = np.allclose(turned / scales / scales[:, None], np.eye(len(chosen)), atol=1e-3)
        return Block(chosen, others, 1, True, turns=True) if is_diagonal else None

    best, chosen = None, everything[:0]
    for group in sorted(groups, key=lambda group: -len(group.coordinates)):
        found = as_block(np.union1d(chosen, group.coordinates))
        # Turning costs the square of the size, so it does not replace a sparse block.
        if found and (group.is_effect or not is_small) and (not best or best.turns >= found.turns):
            best, chosen = found, np.union1d(chosen, group.coordinates)
    if best is None or len(chosen) < max(_FEWEST_EFFECTS, target.dimension / 4):
        return None
    return best


class Marginal:
    """The target of the other parameters at one a0, with the effects integrated by sampling."""

    def __init__(self, target: Target, block: Block, a0: Array, typical: Array) -> None:
        """`typical` holds whole points from near this a0."""
        self._target, self._block, self._a0 = target, block, a0
        center = np.median(typical, axis=0)
        self._center = center[block.effects]
        self._spread = np.median(np.abs(typical - center), axis=0)[block.effects] * 2 + 1e-3
        self._axes, self._log_volume = None, 0.0
        if block.turns:
            self._axes = _axes(target, a0, center, block.effects, block.others)
            self._log_volume = np.linalg.slogdet(self._axes)[1]
            self._center = np.linalg.solve(self._axes.T, self._center)

    def _whole(self, others: Array, effects: Array) -> Array:
        # By coordinate, which is how the model is evaluated.
        points = np.empty((self._target.dimension, len(others)))
        points[self._block.others] = others.T
        points[self._block.effects] = effects.T if self._axes is None else self._axes.T @ effects.T
        return points.T

    def _conditional(self, others: Array) -> Conditional:
        def slopes(effects: Array, rows: Array) -> Array:
            points = self._whole(others[rows], effects)
            found = self._target.at(self._a0)(points)[1][:, self._block.effects]
            return found if self._axes is None else found @ self._axes.T

        if self._block.is_normal:
            return normal_conditional(slopes, len(others), self._center, self._block.members)
        return piecewise_conditional(slopes, len(others), self._center, self._spread)

    @np.errstate(all="ignore")
    def _complete(self, others: Array, z: Array, gradients: bool) -> tuple[Array, Evaluation]:
        """Whole points, by draw and then by row. The effects' proposal is divided out."""
        effects, log_density = self._conditional(others).transport(z)
        points = self._whole(np.tile(others, (len(z), 1)), effects.reshape(-1, z.shape[2]))
        values = self._target.evaluate(points, self._a0 if gradients else None)
        log_base = values.log_base - log_density.ravel() + self._log_volume
        return points, values._replace(log_base=np.where(log_base < np.inf, log_base, -np.inf))

    def draw(
        self, others: Array, each: int, rng: np.random.Generator, out: Array | None = None
    ) -> Evaluation:
        """Complete each value of the others `each` times. The whole points go into `out`."""
        size = len(self._block.effects)
        count = min(len(others), 2 + 2 * (len(others) * size // _CHUNK_ELEMENTS))
        chunks = np.array_split(np.arange(len(others)), count)

        def complete(job: tuple[Array, np.random.Generator]) -> Evaluation:
            rows, z = job[0], job[1].standard_normal(each * len(job[0]) * size)
            # Each kind of conditional has the layout in memory that it works on.
            z = z.reshape((each, len(rows), size))
            if self._block.is_normal:
                z = z.reshape(size, each, len(rows)).transpose(1, 2, 0)
            points, values = self._complete(others[rows], z, False)
            if out is not None:
                with np.errstate(over="ignore"):
                    mine = out[each * rows[0] : each * (rows[-1] + 1)].reshape(len(rows), each, -1)
                    mine.swapaxes(0, 1)[...] = points.reshape(each, len(rows), -1)
            order = np.arange(len(points)).reshape(each, -1).T.ravel()
            return Evaluation(values.log_base[order], values.log_likelihood[order])

        parts = parallel_map(complete, list(zip(chunks, rng.spawn(count), strict=True)))
        log_base = np.concatenate([part.log_base for part in parts])
        return Evaluation(log_base, np.concatenate([part.log_likelihood for part in parts]))

    def smooth(self, others: Array) -> tuple[Array, Array]:
        """The log density and its gradient, from fixed draws that are exact for normal effects."""
        members, size = self._block.members, len(self._block.effects)
        axes = np.sqrt(members) * np.tile(np.eye(members), size // members)
        z = np.repeat(np.vstack([axes, -axes])[:, None], len(others), axis=1)
        values = self._complete(others, z, True)[1]
        gradients = values.gradient[:, self._block.others].reshape(len(z), len(others), -1)
        return values.log_density(self._a0).reshape(len(z), -1).mean(axis=0), gradients.mean(axis=0)


def structure_of_others(target: Target, block: Block) -> Structure:
    pivots, bounded = (np.flatnonzero(np.isin(block.others, each)) for each in target.structure[:2])
    return Structure(pivots, bounded)
