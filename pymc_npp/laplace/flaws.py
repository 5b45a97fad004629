"""Measure what the polynomials cost in log C, and bend them to take most of it away.

Least squares serves every value, slope and curvature at every peak, for every source. log C needs
only one sum of these at each a0, and only from the sources that count there.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_npp.common import Array
from pymc_npp.laplace.frame import Frame
from pymc_npp.laplace.moves import Mover
from pymc_npp.laplace.sparse import Fit, recentered, smoothed_design
from pymc_npp.normalizer.blended import (
    by_blocks,
    laplace_and_features,
    shortfall,
)
from pymc_npp.normalizer.polynomials import PeakFinder, Polynomials, with_one
from pymc_npp.reading.target import Target
from pymc_npp.threads import parallel_map

MOST_MONOMIALS = 66  # among the features: up to the second degree, with ten parameters

_STEP = 0.05  # of finite differences, in sds
_LARGEST_FLAW = 0.5  # beyond this, the first order says little
_RIDGE = 0.01
_LEAST_PART, _LEAST_EXPLAINED = 0.02, 0.8  # of the variance of a flaw
_SLABS = 6


def _stencil(moves: Array, skew: Array) -> Array:
    """The peak, a step ahead along each of its axes, and a step behind."""
    size = skew.shape[1]
    steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    return np.asarray(moves[:, :1] + (steps - skew[:, None] / 2) @ moves[:, 1:])


def _measure_flaws(target: Target, a0: Array, heights: Array, moves: Array, skew: Array) -> Array:
    """Laplace's log C on the model, less that on the polynomials, whose peaks have `heights`.

    It is right to first order in their difference, and has no Monte Carlo noise.
    """
    values = target.log_densities(_stencil(moves, skew), a0)
    top, ahead, behind = np.hsplit(values.clip(min=-1e100), [1, 1 + target.dimension])
    slopes, curvatures = (ahead - behind) / (2 * _STEP), (2 * top - ahead - behind) / _STEP**2
    # The model's peak lies a little aside, where it is higher and has another curvature.
    by_axis = slopes * (slopes / 2 + skew) - np.log(curvatures.clip(min=0.01)) / 2
    return np.asarray(top[:, 0] - heights + by_axis.sum(axis=1))


class Audit(NamedTuple):
    a0: Array
    peaks: Array
    shortfalls: Array  # where one is infinite, the rest means nothing
    laplace: Array  # log C on the polynomials
    features: Array  # that its error depends on
    moves: Array
    skew: Array
    flaws: Array

    def joined(self, other: "Audit") -> "Audit":
        return Audit(*map(np.concatenate, zip(self, other, strict=True)))


def audit(target: Target, frame: Frame, finder: PeakFinder, a0: Array, shares: Array) -> Audit:
    mover = Mover(finder, frame)

    def describe(rows: Array) -> tuple[Array, ...]:
        peak = finder.peak(rows)
        shortfalls = shortfall(peak)
        peak.precision[np.isinf(shortfalls)] = np.eye(target.dimension)
        laplace = laplace_and_features(peak, rows, shares, MOST_MONOMIALS)
        return peak.value, peak.z, shortfalls, *laplace, *mover(peak)

    blocks = zip(*by_blocks(describe, a0, finder), strict=True)
    heights, peaks, shortfalls, laplace, features, moves, skew = map(np.concatenate, blocks)
    flaws = _measure_flaws(target, a0, heights, moves, skew)
    return Audit(a0, peaks, shortfalls, laplace, features, moves, skew, flaws)


def _sensitivities(fit: Fit, peaks: Array, axes: Array, skew: Array) -> Array:
    """The slope of a flaw in a polynomial's coefficients, where their error is spherical."""
    covariances, drifts = axes.swapaxes(1, 2) @ axes, (skew[:, None] @ axes)[:, 0]
    terms = smoothed_design(fit.polynomials, peaks, drifts, covariances).astype(fit.root.dtype)
    # The root is triangular, so nearly half the products are skipped.
    cuts = pairwise(np.linspace(0, len(fit.root), _SLABS + 1).astype(int))
    return np.hstack([terms[:stop].T @ fit.root[:stop, start:stop] for start, stop in cuts])


def polished(fit: Fit, frame: Frame, seen: Audit) -> Polynomials:
    """Make the least change to `fit` that removes the flaws `seen`, at thousands of peaks."""
    # A polynomial gives way in proportion to its residual, and only where it counts.
    give = with_one(seen.a0) * fit.residuals
    parts = give**2 / (give**2).sum(axis=1, keepdims=True)
    counts = parts > _LEAST_PART
    explained = (parts * counts).sum(axis=1)
    used = explained > _LEAST_EXPLAINED
    give, counts, axes = give[used], counts[used], seen.moves[used, 1:] @ np.linalg.inv(frame.axes)
    peaks, skew, flaws = seen.peaks[used], seen.skew[used], seen.flaws[used]

    def slopes_of(index: int) -> tuple[Array, Array, Array]:
        rows = np.flatnonzero(counts[:, index])
        slopes = _sensitivities(fit, peaks[rows] - fit.centers[index], axes[rows], skew[rows])
        slopes *= give[rows, index, None] / fit.residual
        return rows, slopes, slopes @ slopes.T

    found = parallel_map(slopes_of, range(len(fit.centers)))
    kernel = np.zeros((len(flaws), len(flaws)), np.float32)
    for rows, _, products in found:
        kernel[np.ix_(rows, rows)] += products
    # The ridge lets single floats do.
    kernel[np.diag_indices_from(kernel)] *= _RIDGE + 1 / explained[used]
    factor = linalg.cho_factor(kernel.T, overwrite_a=True, check_finite=False)
    dual = linalg.cho_solve(factor, flaws.clip(-_LARGEST_FLAW, _LARGEST_FLAW).astype(np.float32))
    change = np.array([dual[rows] @ slopes for rows, slopes, _ in found], float) @ fit.root.T
    change *= fit.residuals[:, None] / fit.residual
    powers, coefficients = fit.polynomials.powers, fit.polynomials.coefficients
    return Polynomials(powers, coefficients + recentered(powers.astype(int), change, fit.centers))
