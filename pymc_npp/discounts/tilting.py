"""Add nodes of a0 where several sources are in conflict with the data.

Conflict takes many a0 close to 0 at once, and draws of their prior never reach that corner. At a
point with the historical log likelihoods l, a0 has its prior times ``exp(a0 @ l) / C(a0)``. With
that exponent replaced by a plane, the a0 are independent, and each has its own prior under an
exponential tilt. Such a tilted prior is a good proposal, however many sources there are.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_npp.basics.convergence import log_sum_exp
from pymc_npp.basics.types import Array
from pymc_npp.discounts.integration import ContinuousPrior, DrawnNodes, OnArrays
from pymc_npp.normalizer.reweight.pool import Proposals, log_mixture

_DRAWS = 1024  # from each tilted prior
# A tilted prior is constant in each of these cells of a logit, which widen away from its start.
_EDGES = 2 * np.sinh(np.linspace(-3.6, 3.6, 601))
_MIDDLES, _WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)
_SEARCH_STEPS = 20
_LONGEST_STEP = 2.0  # in the asinh of a tilt
_TAIL = 0.03  # of a tilted prior, at each end, that a slope leaves out


@dataclass(frozen=True, eq=False)
class _Grid:
    """Each coordinate's prior on the cells. A tilt s multiplies it by ``exp(s * expit(logit))``."""

    start: Array
    log_masses: Array  # (coordinate, cell)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, prior: ContinuousPrior) -> "_Grid":
        axes = np.eye(len(prior.start))
        along = np.array([prior.log_prior(prior.start + np.outer(_MIDDLES, a)) for a in axes])
        log_masses = np.where(np.isfinite(along), along, -np.inf) + np.log(_WIDTHS)
        return cls(prior.start, log_masses)

    @property
    def shares(self) -> Array:
        """How far through its range each coordinate is, at each cell: (coordinate, cell)."""
        return special.expit(self.start[:, None] + _MIDDLES)

    def log_chances(self, tilts: Array) -> Array:
        """Of each cell: (tilt, coordinate, cell)."""
        return special.log_softmax(self.log_masses + tilts[..., None] * self.shares, axis=-1)

    def draw(self, tilt: Array, rng: np.random.Generator) -> Array:
        levels = qmc.Sobol(len(tilt), seed=rng).random(_DRAWS)
        below = np.cumsum(np.exp(self.log_chances(tilt)), axis=1)
        columns = [np.interp(u, np.r_[0, b], _EDGES) for u, b in zip(levels.T, below, strict=True)]
        return self.start + np.column_stack(columns)

    def quantile(self, tilts: Array, level: float) -> Array:
        """As a logit, and to within a cell: (tilt, coordinate)."""
        below = np.cumsum(np.exp(self.log_chances(tilts)), axis=-1)
        return self.start + _MIDDLES[(below[..., :-1] < level).sum(axis=-1)]

    def cells(self, points: Array) -> Array:
        """A coordinate beyond the grid is in one more cell, which no tilted prior draws from."""
        found = np.searchsorted(_EDGES, points - self.start) - 1
        return np.where(found < 0, len(_WIDTHS), found).astype(np.int16)

    def log_proposed(self, tilts: Array, cells: Array) -> Array:
        """The log of the sum, over the tilts, of their draws times their density."""
        if not len(tilts):
            return np.full(len(cells), -np.inf)
        by_cell = (self.log_chances(tilts) - np.log(_WIDTHS)).transpose(1, 2, 0)
        tables = np.pad(by_cell, [(0, 0), (0, 1), (0, 0)], constant_values=-np.inf)
        log_densities = sum(table[at] for table, at in zip(tables, cells.T, strict=True))
        return np.log(_DRAWS) + log_sum_exp(np.maximum(log_densities, -1e300), 1)


@dataclass(frozen=True, eq=False)
class GrowingNodes:
    """Nodes of the prior over C. They are weighted by the balance heuristic, so more may join."""

    prior: ContinuousPrior
    log_c: OnArrays
    grid: _Grid
    first: Proposals  # of the nodes that were drawn for the prior itself
    tilts: Array  # (tilt, coordinate), of the rest
    # For each node.
    values: Array
    cells: Array
    log_integrand: Array
    log_proposed: Array

    @classmethod
    def of(
        cls, prior: ContinuousPrior, log_c: OnArrays, drawn: DrawnNodes, log_weights: Array
    ) -> "GrowingNodes":
        """`log_weights` are those of the drawn nodes, divided by C."""
        grid, log_proposed = _Grid.of(prior), log_mixture(drawn.proposals, drawn.points)
        # The weights were normalized, and those of later nodes must be on the same scale.
        log_total = drawn.nodes.log_total
        return cls(
            prior,
            lambda a0: log_c(a0) + log_total,
            grid,
            drawn.proposals,
            tilts=np.empty((0, len(prior.start))),
            values=drawn.nodes.values,
            cells=grid.cells(drawn.points),
            log_integrand=log_weights + log_proposed,
            log_proposed=log_proposed,
        )

    @property
    def log_weights(self) -> Array:
        return self.log_integrand - self.log_proposed

    @np.errstate(all="ignore")
    def serving(self, log_likelihood: Array, rng: np.random.Generator) -> "GrowingNodes":
        """Add nodes for each row of l."""
        grid, added = self.grid, self._tilts_for(log_likelihood)
        points = np.vstack([grid.draw(tilt, rng) for tilt in added])
        values = self.prior.to_a0(points)
        log_integrand = self.prior.log_prior(points) - self.log_c(values)
        kept = np.isfinite(log_integrand)
        tilts, cells = np.vstack([self.tilts, added]), grid.cells(points[kept])
        at_old = np.logaddexp(self.log_proposed, grid.log_proposed(added, self.cells))
        at_new = np.logaddexp(
            log_mixture(self.first, points[kept]), grid.log_proposed(tilts, cells)
        )
        return replace(
            self,
            tilts=tilts,
            values=np.vstack([self.values, values[kept]]),
            cells=np.vstack([self.cells, cells]),
            log_integrand=np.concatenate([self.log_integrand, log_integrand[kept]]),
            log_proposed=np.concatenate([at_old, at_new]),
        )

    def _tilts_for(self, log_likelihood: Array) -> Array:
        """Find the tilts that equal the exponent's slopes under their own priors.

        Plain iteration would swing about them. So each moves toward its slope by a step that halves
        whenever it turns.
        """
        place = np.zeros((len(log_likelihood), len(self.grid.start)))  # asinh of the tilts
        direction, longest = np.zeros_like(place), np.full_like(place, _LONGEST_STEP)
        for _ in range(_SEARCH_STEPS):
            gap = np.arcsinh(self._slopes(np.sinh(place), log_likelihood)) - place
            longest = np.where(gap * direction < 0, longest / 2, longest * 1.2)
            longest = longest.clip(max=_LONGEST_STEP)
            direction = gap.clip(-longest, longest)
            place += direction
        return np.sinh(place)

    def _slopes(self, tilts: Array, log_likelihood: Array) -> Array:
        """Of ``a0 @ l - log C(a0)`` in each share, with the others at their medians.

        They are taken across most of each tilted prior, since a mixture's a0 moves by a jump.
        """
        count, dimension = tilts.shape
        low, middle, high = (self.grid.quantile(tilts, level) for level in (_TAIL, 0.5, 1 - _TAIL))
        ends = np.stack([low, high])[:, :, None]
        points = np.where(np.eye(dimension, dtype=bool), ends, middle[:, None])
        a0 = self.prior.to_a0(points.reshape(-1, dimension))
        log_c = self.log_c(a0).reshape(2, count, dimension)
        a0 = a0.reshape(2, count, dimension, -1)
        rises = np.vecdot(a0[1] - a0[0], log_likelihood[:, None]) - (log_c[1] - log_c[0])
        return np.nan_to_num(rises / (special.expit(high) - special.expit(low)))
