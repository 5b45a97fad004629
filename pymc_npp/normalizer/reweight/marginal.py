"""Integrate a block's effects out by importance sampling, which leaves the other parameters.

p(others) = mean of p(others, effects) / q(effects | others),  effects ~ q
"""

import numpy as np

from pymc_npp.basics.threads import parallel_map
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.conditional import (
    Conditional,
    normal_conditional,
    piecewise_conditional,
)
from pymc_npp.normalizer.reweight.blocks import Block, independent_axes
from pymc_npp.normalizer.target import Evaluation, Target

_CHUNK_ELEMENTS = 100_000


class Marginal:
    """The target of the other parameters at one a0, with the effects integrated by sampling."""

    def __init__(self, target: Target, block: Block, a0: Array, typical: Array) -> None:
        """`typical` holds whole points from near this a0."""
        self._target, self._block, self._a0 = target, block, a0
        center = np.median(typical, axis=0)
        self._center = center[block.effects]
        self._spread = np.median(np.abs(typical - center), axis=0)[block.effects] * 2 + 1e-3
        self._axes: Array | None = None
        self._log_volume = 0.0
        if block.is_rotated:
            self._axes = independent_axes(target, a0, center, block.effects, block.others)
            self._log_volume = np.linalg.slogdet(self._axes)[1]
            self._center = np.linalg.solve(self._axes.T, self._center)

    def _whole(self, others: Array, effects: Array) -> Array:
        """Join the two into whole points, laid out by coordinate as the model reads them."""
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
        """Add effects to the others, from standard normals z of shape (draw, row, effect).

        Returns the whole points, by draw and then by row, and the target there over the density
        with which the effects were proposed.
        """
        effects, log_density = self._conditional(others).transport(z)
        points = self._whole(np.tile(others, (len(z), 1)), effects.reshape(-1, z.shape[2]))
        values = self._target.evaluate(points, self._a0 if gradients else None)
        log_base = values.log_base - log_density.ravel() + self._log_volume
        log_base = np.where(log_base < np.inf, log_base, -np.inf)  # NaN gets no weight either
        return points, values._replace(log_base=log_base)

    def draw(
        self, others: Array, each: int, rng: np.random.Generator, out: Array | None = None
    ) -> Evaluation:
        """Complete each value of the others `each` times. The whole points go into `out`."""
        size = len(self._block.effects)
        count = min(len(others), 2 + 2 * (len(others) * size // _CHUNK_ELEMENTS))
        chunks = np.array_split(np.arange(len(others)), count)

        def complete(job: tuple[Array, np.random.Generator]) -> Evaluation:
            rows, chunk_rng = job
            # Each kind of conditional has the layout in memory that it works on.
            if self._block.is_normal:
                z = chunk_rng.standard_normal((size, each, len(rows))).transpose(1, 2, 0)
            else:
                z = chunk_rng.standard_normal((each, len(rows), size))
            points, values = self._complete(others[rows], z, gradients=False)
            # The points come by draw and then by row, and the caller wants them by row.
            if out is not None:
                room = out[each * rows[0] : each * (rows[-1] + 1)].reshape(len(rows), each, -1)
                with np.errstate(over="ignore"):
                    room.swapaxes(0, 1)[...] = points.reshape(each, len(rows), -1)
            by_row = np.arange(len(points)).reshape(each, -1).T.ravel()
            return Evaluation(values.log_base[by_row], values.log_likelihood[by_row])

        parts = parallel_map(complete, list(zip(chunks, rng.spawn(count), strict=True)))
        log_base = np.concatenate([part.log_base for part in parts])
        return Evaluation(log_base, np.concatenate([part.log_likelihood for part in parts]))

    def smooth(self, others: Array) -> tuple[Array, Array]:
        """The log density and its gradient, from fixed draws that are exact for normal effects."""
        members, size = self._block.members, len(self._block.effects)
        axes = np.sqrt(members) * np.tile(np.eye(members), size // members)
        z = np.repeat(np.vstack([axes, -axes])[:, None], len(others), axis=1)
        _, values = self._complete(others, z, gradients=True)
        gradients = values.gradient[:, self._block.others].reshape(len(z), len(others), -1)
        return values.log_density(self._a0).reshape(len(z), -1).mean(axis=0), gradients.mean(axis=0)
