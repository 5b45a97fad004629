"""Split a target into effects that are independent given the rest, and those other parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.target import Structure, Target

# Up to this dimension one joint proposal does better, unless there are random effects.
_SMALL_DIMENSION = 20
_LARGEST_DIMENSION = 10_000
_FEWEST_EFFECTS = 3
_LARGEST_SET = 6  # of effects that depend on each other, such as a patient's intercept and slope
_ROUNDING = 1e-7  # a relative change in a gradient that counts as none


@dataclass(frozen=True)
class Block:
    effects: Array  # their coordinates, with the members of each set adjacent
    others: Array
    members: int  # of each set
    is_normal: bool
    is_rotated: bool = False  # whether the effects are independent only along some other axes


def _gradient_falls(target: Target, a0: Array, point: Array, chosen: Array, steps: Array) -> Array:
    """How far the gradient of the chosen coordinates falls, for each step in them."""
    points = np.tile(point, (1 + len(steps), 1))
    points[1:, chosen] += steps
    gradients = target.at(a0)(points)[1][:, chosen]
    return gradients[0] - gradients[1:]


def independent_axes(
    target: Target, a0: Array, point: Array, effects: Array, others: Array
) -> Array:
    """Rows that diagonalize the effects' precision at two values of the other parameters."""
    moved = point.copy()
    moved[others] += np.linspace(0.3, 0.7, len(others))
    steps = np.eye(len(effects))
    first = _gradient_falls(target, a0, point, effects, steps)
    second = _gradient_falls(target, a0, moved, effects, steps)
    return linalg.eigh(second, first)[1].T


@np.errstate(all="ignore")
def find_block(target: Target, a0: Array, rng: np.random.Generator) -> Block | None:
    """Read the structure off the gradient. A mistake here makes a poor proposal, not a bias."""
    groups = [group for group in target.structure.groups if len(group.coordinates) > 1]
    is_small = target.dimension <= _SMALL_DIMENSION
    has_effects = any(group.is_effect for group in groups)
    if target.dimension > _LARGEST_DIMENSION or (is_small and not has_effects):
        return None
    linked = _links(target, a0, target.starts[0])
    if len(groups) > 1:
        # At a huge sigma, as a vague prior starts with, the data tie no variable to another.
        linked |= _links(target, a0, target.starts[-1])

    # Take in one variable after another, the largest first, if they still make a block.
    best: Block | None = None
    chosen = np.empty(0, dtype=int)
    for group in sorted(groups, key=lambda group: -len(group.coordinates)):
        extended = np.union1d(chosen, group.coordinates)
        found = _as_block(target, a0, extended, linked, rng)
        if found is None or (is_small and not group.is_effect):
            continue
        # Rotating costs the square of the size, so it does not replace a sparse block.
        if found.is_rotated and best is not None and not best.is_rotated:
            continue
        best, chosen = found, extended
    if len(chosen) < max(_FEWEST_EFFECTS, target.dimension / 4):
        return None
    return best


def _links(target: Target, a0: Array, point: Array) -> Array:
    """For each pair of coordinates, whether a step in the first changes the second's gradient."""
    everything = np.arange(target.dimension)
    linked = np.empty((target.dimension, target.dimension), dtype=bool)
    for part in np.array_split(everything, 1 + target.dimension // 500):
        steps = 0.1 * (part[:, None] == everything)
        change = np.abs(_gradient_falls(target, a0, point, everything, steps))
        own_change = change[np.arange(len(part)), part, None]
        linked[part] = ~(change <= _ROUNDING * own_change)  # NaN counts as a link
    return linked


def _as_block(
    target: Target, a0: Array, effects: Array, linked: Array, rng: np.random.Generator
) -> Block | None:
    """The block with these effects, or None if they are not independent given the rest."""
    if len(effects) == target.dimension:
        effects = effects[1:]  # the proposal for the other parameters needs a coordinate
    others = np.setdiff1d(np.arange(target.dimension), effects)
    point = target.starts[0]

    # The gradient of a normal is linear.
    step = rng.standard_normal(len(effects))
    near, far = _gradient_falls(target, a0, point, effects, np.array([step, -3 * step]))
    is_normal = bool(np.abs(far + 3 * near).max() <= _ROUNDING * np.abs(far).max())

    within = linked[np.ix_(effects, effects)]
    sets = csgraph.connected_components(within, directed=False)[1]
    sizes = np.bincount(sets)
    are_small_sets = sizes.min() == sizes.max() <= _LARGEST_SET < len(effects)
    if sizes.max() == 1 or (is_normal and are_small_sets):
        return Block(effects[np.argsort(sets, kind="stable")], others, int(sizes[0]), is_normal)
    if not is_normal or (target.dimension <= _SMALL_DIMENSION and within.all()):
        return None

    # Linked normal effects, as in a random walk, may be independent along other axes.
    try:
        axes = independent_axes(target, a0, point, effects, others)
    except (np.linalg.LinAlgError, ValueError):
        return None
    precision = _gradient_falls(target, a0, target.starts[1], effects, axes) @ axes.T
    scales = np.sqrt(np.diag(precision))
    if not np.allclose(precision / scales / scales[:, None], np.eye(len(effects)), atol=1e-3):
        return None
    return Block(effects, others, members=1, is_normal=True, is_rotated=True)


def structure_of_others(target: Target, block: Block) -> Structure:
    pivots = np.flatnonzero(np.isin(block.others, target.structure.pivots))
    bounded = np.flatnonzero(np.isin(block.others, target.structure.bounded))
    return Structure(pivots, bounded)
