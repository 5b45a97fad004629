"""Measure what the polynomials cost in log C, and bend them to take most of it away.

Least squares serves every value, slope and curvature at every peak, for every source. log C needs
only one sum of these at each a0, and only from the sources that count there.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_npp.common import Array
from pymc_npp.laplace.band import Band
from pymc_npp.laplace.frame import Frame
from pymc_npp.laplace.moves import Mover
from pymc_npp.laplace.sparse import Fit, smoothed_design
from pymc_npp.normalizer.blended import (
    by_blocks,
    concentration,
    laplace_and_features,
    shortfall,
    tension,
)
from pymc_npp.normalizer.polynomials import PeakFinder, Polynomials, with_one
from pymc_npp.reading.target import Target
from pymc_npp.threads import parallel_map

MOST_MONOMIALS = 66  # among the features: up to the second degree, with ten parameters

_STEP = 0.05  # of finite differences, in sds
_POINTS = (1200, 2000), (1400, 3000)  # to add, by the terms of the fit
_CANDIDATES = 4
_LARGEST_FLAW = 0.5  # beyond this, the first order says little
_RIDGE = 0.01
_BLOCK_ROWS, _SLABS = 400, 6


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


def _sensitivities(fit: Fit, frame: Frame, seen: Audit) -> Array:
    """The slope of the flaws in the coefficients, where their error is spherical."""
    axes = seen.moves[:, 1:] @ np.linalg.inv(frame.axes)
    covariances, drifts = axes.swapaxes(1, 2) @ axes, (seen.skew[:, None] @ axes)[:, 0]
    cuts = np.linspace(0, len(fit.root), _SLABS + 1).astype(int)

    def block(rows: Array) -> Array:
        terms = smoothed_design(fit.polynomials, seen.peaks[rows], drifts[rows], covariances[rows])
        # The root is triangular, so nearly half the products are skipped.
        slabs = [terms[:stop].T @ fit.root[:stop, start:stop] for start, stop in pairwise(cuts)]
        return np.hstack(slabs, dtype=np.float32)

    blocks = np.array_split(np.arange(len(axes)), 1 + len(axes) // _BLOCK_ROWS)
    return np.vstack(parallel_map(block, blocks))


def most_tense(band: Band, finder: PeakFinder, rng: np.random.Generator) -> Array:
    """Draw the a0 at which to measure flaws, by how large those are likely to be."""
    count = int(np.interp(len(finder.polynomials.powers), *_POINTS))
    a0 = np.unique(band.draw(_CANDIDATES * count, finder, rng), axis=0)
    sources = a0 @ band.shares * len(band.shares)
    need = tension(finder.start(a0), concentration(a0, band.shares)) * np.sqrt(1 + sources) + 1e-9
    return np.asarray(rng.choice(a0, min(count, len(a0)), replace=False, p=need / need.sum()))


def polished(fit: Fit, frame: Frame, seen: Audit) -> Polynomials:
    """Make the least change to `fit` that removes the flaws `seen`, at thousands of peaks."""
    a0, flaws, slopes = seen.a0, seen.flaws, _sensitivities(fit, frame, seen)
    # A polynomial gives way in proportion to its residual. The ridge lets single floats do.
    give = fit.residuals / fit.residual
    powers = (with_one(a0) * give).astype(np.float32)
    kernel = slopes @ slopes.T
    kernel *= powers @ powers.T
    kernel[np.diag_indices_from(kernel)] *= 1 + _RIDGE
    factor = linalg.cho_factor(kernel.T, overwrite_a=True, check_finite=False)
    dual = linalg.cho_solve(factor, flaws.clip(-_LARGEST_FLAW, _LARGEST_FLAW).astype(np.float32))
    change = (dual[:, None] * powers * give).T @ slopes @ fit.root.T
    return replace(fit.polynomials, coefficients=fit.polynomials.coefficients + change)
