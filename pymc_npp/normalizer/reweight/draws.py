"""An importance sample of the initial prior, and what it says about C at any a0.

    C(a0) = sum_i w_i exp(a0 @ l_i)

Here l_i is each source's log likelihood at draw i. The weights w_i are those of multiple importance
sampling (Veach and Guibas, 1995). Errors come from the spread among independent groups of draws.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_npp.basics.convergence import log_sum_exp, normalized
from pymc_npp.basics.integral import NodeSum
from pymc_npp.basics.threads import parallel_map
from pymc_npp.basics.types import Array

_BLOCK_ELEMENTS = 500_000
# The table of log weights, by a0 and by point, is made in tiles that fit the cache.
_TILE_ELEMENTS = 250_000
_TILE_ROWS = 128
_SUBSAMPLE = 16_384
_LARGEST_SINGLE = 2000.0  # a float32 of this size rounds to within 1e-4

Summary = TypeVar("Summary")


def _runs(count: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, count, step)]


def exponentiate(values: Array) -> tuple[Array, Array]:
    """Replace each row by ``exp(row - top)``, for its maximum `top`. Returns the tops and sums."""
    top = values.max(axis=1, keepdims=True)
    values -= top
    # Clipping avoids the slow path of exp, and subnormal squares.
    np.exp(values.clip(-100, 0, out=values), out=values)
    return top, values.sum(axis=1, keepdims=True)


def log_sum_over(intercepts: Array, slopes: Array, at: Array) -> Array:
    """Return ``log(sum_k exp(intercepts[k] + slopes[k] @ x))`` for each row x of `at`."""

    def block(rows: Array) -> Array:
        top, total = exponentiate(rows @ slopes.T + intercepts)
        return np.asarray(top + np.log(total))[:, 0]

    blocks = np.array_split(at, 1 + len(at) * len(slopes) // _BLOCK_ELEMENTS)
    return np.concatenate(parallel_map(block, [rows for rows in blocks if len(rows)]))


class Estimates(NamedTuple):
    """Each has an entry for each a0."""

    log_c: Array
    errors: Array  # (a0, replicate)
    ess: Array
    heaviest: Array  # the largest normalized weight

    @property
    def stderr(self) -> Array:
        return np.linalg.norm(self.errors, axis=-1)


@dataclass(frozen=True)
class WeightedDraws:
    """Weighted points. ``weights_at(a0) @ influence`` are the error components of log C(a0)."""

    points: Array
    log_likelihood: Array
    log_weights: Array
    influence: Array  # (point, replicate)

    def log_weights_at(self, a0: Array) -> Array:
        return self.log_weights + self.log_likelihood @ a0

    def weights_at(self, a0: Array) -> Array:
        return normalized(self.log_weights_at(a0))

    def sample(self, a0: Array, count: int, rng: np.random.Generator) -> Array:
        return rng.choice(self.points, count, p=self.weights_at(a0)).astype(float)

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """A high log likelihood of each source, `best`, and a table with a column for each point.

        A column is ``[log_likelihood - best, log_weight, 1]``, so one product gives log weights at
        many a0. Weights need few digits, so the table is float32 unless their logs are large.
        """
        some = np.s_[:: 1 + len(self.points) // _SUBSAMPLE]
        best = self.log_likelihood[some].max(axis=0)
        at_one = (self.log_weights[some] + self.log_likelihood[some].sum(axis=1)).max() - best.sum()
        is_small = max(-at_one, abs(self.log_weights.max())) < _LARGEST_SINGLE
        table = np.empty((len(self.points), len(best) + 2), np.float32 if is_small else float)

        @np.errstate(over="ignore")
        def fill(rows: slice) -> None:
            np.subtract(self.log_likelihood[rows], best, out=table[rows, :-2], casting="same_kind")
            table[rows, -2] = self.log_weights[rows]
            table[rows, -1] = 1
            if is_small:
                table[rows].clip(-1e30, 1e30, out=table[rows])

        parallel_map(fill, _runs(len(table), _TILE_ELEMENTS // table.shape[1]))
        return best, table.T

    def _by_tile(
        self, a0: Array, offsets: Array, summarize: Callable[[slice, Array], Summary]
    ) -> list[Summary]:
        """Call `summarize` with each run of points, and their log weights plus `offsets`, by a0."""
        best, columns = self._columns
        rows = np.column_stack([a0, np.ones(len(a0)), a0 @ best + offsets]).astype(columns.dtype)
        tiles = _runs(len(self.points), max(256, _TILE_ELEMENTS // len(a0)))
        return parallel_map(lambda points: summarize(points, rows @ columns[:, points]), tiles)

    def estimate(self, a0: Array) -> Estimates:
        # Few a0 at a time make the rows of a tile long, which NumPy is quicker at.
        parts = map(self._estimate, np.array_split(a0, 1 + len(a0) // _TILE_ROWS))
        return Estimates(*map(np.concatenate, zip(*parts, strict=True)))

    def _estimate(self, a0: Array) -> Estimates:
        def summarize(points: slice, log_weights: Array) -> Array:
            top = log_weights.max(axis=1, keepdims=True)
            log_weights -= top
            # The bound avoids subnormal squares, which are slow.
            weights = log_weights.clip(-40, 0, out=log_weights).astype(np.float32, copy=False)
            np.exp(weights, out=weights)
            total = np.einsum("ij->i", weights)
            squares = np.vecdot(weights, weights)
            return np.column_stack([top, total, squares, weights @ self.influence[points]])

        best, _ = self._columns
        scale = a0 @ best
        tiles = np.array(self._by_tile(a0, -scale, summarize), dtype=float)  # (tile, a0, summary)
        tops, totals, squares = tiles[..., 0], tiles[..., 1], tiles[..., 2]
        influences = tiles[..., 3:]
        log_c = log_sum_exp(tops + np.log(totals), axis=0)
        heaviest = np.exp(tops - log_c)
        errors = np.einsum("ta,tar->ar", heaviest, influences)
        ess = 1 / (heaviest**2 * squares).sum(axis=0)
        return Estimates(log_c + scale, errors, ess, heaviest.max(axis=0))

    def importance(self, a0: Array, log_c: Array) -> Array:
        """Each point's largest normalized weight, over some a0."""
        tiles = self._by_tile(a0, -log_c, lambda _, log_weights: log_weights.max(axis=0))
        return np.exp(np.concatenate(tiles, dtype=float))

    def over(self, a0: Array, offsets: Array, columns: Array) -> tuple[Array, Array]:
        """Sum each point's weights over some a0: ``log sum_k exp(offsets[k]) weight(a0[k])``.

        `columns` has a row for each a0. Also returns, for each point, the mean of those rows when
        they are weighted by the terms of its sum.
        """
        columns = columns.astype(self._columns[1].dtype)

        def summarize(_: slice, log_weights: Array) -> tuple[Array, Array]:
            return NodeSum(log_weights).log_factor_and_means(columns)

        totals, means = zip(*self._by_tile(a0, offsets, summarize), strict=True)
        return np.concatenate(totals), np.concatenate(means)

    def overlaps(self, a0: Array, rng: np.random.Generator) -> Array:
        """Bhattacharyya's coefficient between the targets at each pair of a0, from a subsample."""
        chosen = np.sort(rng.permutation(len(self.points))[:_SUBSAMPLE])
        columns = self._columns[1][:-1, chosen]
        roots = (np.column_stack([a0, np.ones(len(a0))]) / 2).astype(columns.dtype) @ columns
        roots -= roots.max(axis=1, keepdims=True)
        np.exp(roots.clip(-20, 0, out=roots), out=roots)
        products = roots @ roots.T
        squares = products.diagonal()
        return np.asarray(products / np.sqrt(np.outer(squares, squares)), dtype=float)

    def _total_error(self) -> Array:
        return normalized(self.log_weights).astype(np.float32) @ self.influence

    def calibrated(self) -> "WeightedDraws":
        """Make the weights sum to one, as they are known to, by moving the heaviest most.

        This is a control variate: it pins log C(0) without shifting the far end of the curve.
        """
        lever = normalized(self.log_weights)
        lever /= lever @ lever

        tilt = 0.0
        log_weights = self.log_weights
        log_total = log_sum_exp(log_weights)
        # The log of the total is convex and rising in the tilt, which suits Newton's method.
        while abs(log_total) > 1e-9:
            tilt -= log_total / (np.exp(log_weights - log_total) @ lever)
            if not abs(tilt) < 1:
                return self
            log_weights = self.log_weights + tilt * lever
            log_total = log_sum_exp(log_weights)
        influence = lever.astype(np.float32)[:, None] @ -self._total_error()[None]
        influence += self.influence
        return replace(self, log_weights=log_weights, influence=influence)

    def rescaled(self) -> "WeightedDraws":
        """Divide by C(0), for a prior that is known only up to a constant."""
        log_weights = self.log_weights - log_sum_exp(self.log_weights)
        return replace(
            self, log_weights=log_weights, influence=self.influence - self._total_error()
        )
