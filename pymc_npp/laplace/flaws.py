"""Measure what the polynomials cost in log C, and bend them to take most of it away.

Least squares serves every value, slope and curvature at every peak, for every source. log C needs
only one sum of these at each a0, and only from the sources that count there.
"""

import operator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_npp.common import Array
from pymc_npp.laplace.band import Band
from pymc_npp.laplace.frame import Frame
from pymc_npp.laplace.moves import Mover
from pymc_npp.laplace.peaks import is_lost
from pymc_npp.laplace.sparse import Fit, design_at
from pymc_npp.normalizer.blended import by_blocks, tension
from pymc_npp.normalizer.polynomials import PeakFinder, with_one
from pymc_npp.reading.target import Target
from pymc_npp.threads import parallel_map

_STEP = 0.05  # of finite differences, in sds
_POINTS = (1200, 2000), (1400, 3000)  # to add, by the terms of the fit
_CANDIDATES = 4
_LARGEST_FLAW = 0.5  # beyond this, the first order says little
_RIDGE = 0.01


def _stencil(moves: Array, skew: Array) -> Array:
    """The peak, a step ahead along each of its axes, and a step behind."""
    size = skew.shape[1]
    steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    return np.asarray(moves[:, :1] + (steps - skew[:, None] / 2) @ moves[:, 1:])


def measure_flaws(target: Target, a0: Array, heights: Array, moves: Array, skew: Array) -> Array:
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
    lost: Array  # whether Newton's steps failed to reach one; the rest then means nothing
    flaws: Array
    moves: Array
    skew: Array


def audit(target: Target, frame: Frame, finder: PeakFinder, a0: Array) -> Audit:
    mover, size = Mover(finder, frame), target.dimension

    def describe(rows: Array) -> Array:
        peak = finder.peak(rows)
        lost = is_lost(peak)
        peak.precision[lost] = np.eye(size)
        moves, skew = mover(rows, peak)
        return np.column_stack([peak.value, lost, peak.z, skew, moves.reshape(len(rows), -1)])

    table = by_blocks(describe, a0, finder)
    _, peaks, skew, moves = np.hsplit(table, 2 + size * np.arange(3))
    moves = moves.reshape(len(a0), -1, size)
    flaws = measure_flaws(target, a0, table[:, 0], moves, skew)
    return Audit(a0, peaks, table[:, 1] > 0, flaws, moves, skew)


def _sensitivities(fit: Fit, stencil: Array, skew: Array) -> Array:
    """The slope of `measure_flaws` in the coefficients, where their error is spherical."""
    center = np.full((len(skew), 1), 1 - skew.shape[1] / _STEP**2)
    weights = np.hstack([center, *((1 / _STEP + side) / (2 * _STEP) for side in (skew, -skew))])
    powers = fit.polynomials.powers.astype(int)

    def part(rows: Array) -> Array:
        columns = zip(stencil[rows].swapaxes(0, 1), weights[rows].T, strict=True)
        total = reduce(operator.iadd, (design_at(z, weight, powers) for z, weight in columns))
        return np.asarray(total.T @ fit.root, np.float32)

    return np.vstack(parallel_map(part, np.array_split(np.arange(len(skew)), 2)))


def _most_tense(count: int, band: Band, finder: PeakFinder, rng: np.random.Generator) -> Array:
    a0 = np.unique(band.draw(_CANDIDATES * count, finder, rng), axis=0)
    level = a0 @ band.shares
    concentration = ((a0 * band.shares / level[:, None]) ** 2).sum(axis=1)
    need = tension(finder.start(a0), concentration) * np.sqrt(1 + level * len(band.shares)) + 1e-9
    return np.asarray(rng.choice(a0, min(count, len(a0)), replace=False, p=need / need.sum()))


def polished(
    target: Target,
    frame: Frame,
    finder: PeakFinder,
    fit: Fit,
    seen: Audit,
    band: Band,
    rng: np.random.Generator,
) -> PeakFinder:
    """Make the least change to `fit` that removes its flaws: those `seen`, and thousands more."""
    tense = _most_tense(int(np.interp(len(fit.losses), *_POINTS)), band, finder, rng)
    both = Audit(*map(np.concatenate, zip(seen, audit(target, frame, finder, tense), strict=True)))
    a0, _, _, flaws, moves, skew = (column[~both.lost] for column in both)
    slopes = _sensitivities(fit, frame.to_z(_stencil(moves, skew)), skew)
    # A polynomial gives way in proportion to its residual. The ridge lets single floats do.
    give = fit.residuals / fit.residual
    powers = (with_one(a0) * give).astype(np.float32)
    kernel = slopes @ slopes.T
    kernel *= powers @ powers.T
    kernel[np.diag_indices_from(kernel)] *= 1 + _RIDGE
    factor = linalg.cho_factor(kernel.T, overwrite_a=True, check_finite=False)
    dual = linalg.cho_solve(factor, flaws.clip(-_LARGEST_FLAW, _LARGEST_FLAW).astype(np.float32))
    change = (dual[:, None] * powers * give).T @ slopes @ fit.root.T
    bent = replace(fit.polynomials, coefficients=fit.polynomials.coefficients + change)
    return replace(finder, polynomials=bent)
