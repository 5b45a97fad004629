"""Estimate C at any a0 against C at a point b where all the sources have one a0.

    C(a0) / C(b) = mean[p(T(x); a0) |det T| / q(x)] / mean[p(x; b) / q(x)],  x ~ q

T is the affine map that matches the two posteriors' centres and spreads. They hardly differ
otherwise, so the denominator is a close control variate, and a few draws suffice.
A poor map adds to the variance, and leaves the estimate unbiased.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.convergence import floored, log_sum_exp, normalized, weight_ess
from pymc_npp.basics.resampling import REPLICATES
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.many_sources.regularity import IrregularError
from pymc_npp.normalizer.proposals.fitting import fit_proposal
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.target import Target

_FITTED_DRAWS = 1024
_FEWEST_PAIRS, _MOST_PAIRS = 1024, 16_384  # in the sample at a point of the diagonal
_USES = 24  # about how many a0 each of those pairs is moved to
_WIDE_DF, _WIDENING = 6.0, 1.25
_LEAST_EFFICIENCY = 0.1
_BLOCK_PAIRS = 30_000


def in_blocks(measure: Callable[[Array, int], Array], pairs: Array) -> Array:
    """Call ``measure(rows, count)`` on blocks of rows that all have `count` pairs.

    It returns a column for each row. Those are joined in the order of `pairs`.
    """
    blocks = []
    for count in np.unique(pairs):
        rows = np.flatnonzero(pairs == count)
        blocks += np.array_split(rows, min(len(rows), 1 + len(rows) * count // _BLOCK_PAIRS))
    found = np.hstack([measure(rows, int(pairs[rows[0]])) for rows in blocks])
    return found[:, np.argsort(np.concatenate(blocks))]


class _Sample(NamedTuple):
    """Antithetic pairs of draws, whose errors of odd order cancel."""

    standard: Array  # (pair, 2, dimension)
    log_density: Array  # (pair, 2): of the proposal there
    weights: Array  # (pair,): on the diagonal, normalized


class Transport:
    def __init__(
        self,
        target: Target,
        draws: WeightedDraws,
        diagonal: Array,
        moves: Array,
        rng: np.random.Generator,
    ) -> None:
        """`draws` serve each a0 of `diagonal`, and `moves` are the `moves_to` their posteriors."""
        self._target, self._diagonal, self._moves, self._rng = target, diagonal, moves, rng
        self._proposals = []
        self._largest_samples: dict[int, _Sample] = {}
        for a0 in diagonal:
            picked = draws.sample(a0, _FITTED_DRAWS, rng)
            fitted, _ = fit_proposal(picked, np.ones(len(picked)), None, target.structure)
            self._proposals.append(fitted)

    def _sample(self, origin: int, pairs: int) -> _Sample:
        """Draw at a point of the diagonal.

        Half come from a wide proposal, as a source may leave a parameter to its prior.
        """
        fitted, move = self._proposals[origin], self._moves[origin]
        proposals = fitted, replace(fitted, df=_WIDE_DF).widened(_WIDENING)
        dimension = self._target.dimension
        # Each replicate has its points and then their mirror images. Put each next to its image.
        shape = REPLICATES, 2, -1, dimension
        parts = [proposal.draw(pairs, self._rng).reshape(shape) for proposal in proposals]
        points = np.concatenate(parts, axis=2).swapaxes(1, 2).reshape(-1, dimension)
        log_proposed = np.logaddexp(*(proposal.log_density(points) for proposal in proposals))
        log_target = self._target.log_density(points, self._diagonal[origin])
        log_weights = floored(log_target, log_proposed).reshape(-1, 2)
        totals = np.logaddexp(*log_weights.T)
        weights = normalized(totals)
        if weight_ess(weights) < _LEAST_EFFICIENCY * len(weights):
            raise IrregularError
        standard = ((points - move[0]) @ np.linalg.inv(move[1:])).reshape(len(weights), 2, -1)
        log_scale = log_sum_exp(totals) + np.linalg.slogdet(move[1:])[1]
        return _Sample(standard, log_proposed.reshape(-1, 2) + log_scale, weights)

    def measure(self, a0: Array, moves: Array, origins: Array, pairs: Array) -> Array:
        """Return log C less that at the `origins` on the diagonal, and two variances.

        Each a0 has its number of antithetic `pairs`. The first variance is its own. The second is
        that of the sample at its origin, which its neighbours share.
        """
        samples = {}
        for origin in np.unique(origins):
            wanted = pairs[origins == origin]
            size = max(wanted.sum() // _USES, 2 * wanted.max())
            samples[origin] = self._sample(origin, int(np.clip(size, _FEWEST_PAIRS, _MOST_PAIRS)))
            earlier = self._largest_samples.get(origin)
            if earlier is None or len(earlier.weights) < len(samples[origin].weights):
                self._largest_samples[origin] = samples[origin]
        return self._measure_on(samples, a0, moves, origins, pairs)

    def measure_on_earlier_samples(
        self, a0: Array, moves: Array, origins: Array, pairs: Array
    ) -> Array:
        """Like `measure`, at `origins` that it has had. A new sample would need every source."""
        return self._measure_on(self._largest_samples, a0, moves, origins, pairs)

    def _measure_on(
        self, samples: dict[int, _Sample], a0: Array, moves: Array, origins: Array, pairs: Array
    ) -> Array:
        log_ratio, variance = in_blocks(
            lambda rows, count: self._measure(a0[rows], moves[rows], origins[rows], samples, count),
            pairs,
        )
        sizes = [len(samples[origin].weights) for origin in origins]
        return np.array([log_ratio, variance / pairs, variance / sizes])

    def _measure(
        self, a0: Array, moves: Array, origins: Array, samples: dict[int, _Sample], pairs: int
    ) -> Array:
        """Each a0's log ratio and the variance of one pair, from weights `before` and `after` T."""
        dimension = self._target.dimension
        standard = np.empty((len(a0), pairs, 2, dimension))
        log_density = np.empty((len(a0), pairs, 2))
        before = np.empty((len(a0), pairs))
        for origin, sample in samples.items():
            mine = origins == origin
            picked = self._rng.integers(len(sample.weights), size=(mine.sum(), pairs))
            standard[mine] = sample.standard[picked]
            log_density[mine] = sample.log_density[picked]
            before[mine] = sample.weights[picked]
        points = moves[:, :1] + standard.reshape(len(a0), -1, dimension) @ moves[:, 1:]
        moved = self._target.log_densities(points, a0)
        log_density -= np.linalg.slogdet(moves[:, 1:])[1][:, None, None]
        log_ratios = floored(moved.reshape(log_density.shape), log_density)
        top = log_ratios.max(axis=(1, 2))
        after = np.exp(log_ratios - top[:, None, None]).sum(axis=2)
        log_ratio = top + np.log(after.mean(axis=1) / before.mean(axis=1))
        after = after / after.mean(axis=1, keepdims=True)
        before = before / before.mean(axis=1, keepdims=True)
        spread = after - before
        # Dividing by a noisy mean has a bias of this size.
        bias = (-spread * before).sum(axis=1) / (pairs - 1) / pairs
        return np.array([log_ratio - bias, spread.var(axis=1, ddof=1)])
