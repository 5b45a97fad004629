"""Adjust the polynomials, to take away most of what they cost in log C.

Least squares serves every value, slope and curvature at every mode, for every source. log C needs
only one sum of these at each a0, and only from the sources that count there.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg

from pymc_npp.basics.threads import parallel_map
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.polynomials import Polynomials, with_one
from pymc_npp.normalizer.many_sources.biases import Audit
from pymc_npp.normalizer.many_sources.frame import Frame
from pymc_npp.normalizer.many_sources.sparse import Fit, smoothed_design

_LARGEST_BIAS = 0.5  # beyond this, the first order says little
_RIDGE = 0.01
# Shares of the variance of a bias.
_LEAST_PART = 0.02  # a polynomial with less is left alone for that bias
_LEAST_EXPLAINED = 0.8  # a bias is left alone unless the polynomials that remain have this much
_SLABS = 6  # of columns, in which a triangular matrix is multiplied


def _sensitivities(fit: Fit, modes: Array, axes: Array, skew: Array) -> Array:
    """The slope of a bias in a polynomial's coefficients, where their error is spherical."""
    covariances = axes.swapaxes(1, 2) @ axes
    drifts = (skew[:, None] @ axes)[:, 0]
    terms = smoothed_design(fit.polynomials, modes, drifts, covariances).astype(fit.root.dtype)
    # The root is triangular, so nearly half the products are skipped.
    cuts = pairwise(np.linspace(0, len(fit.root), _SLABS + 1).astype(int))
    return np.hstack([terms[:stop].T @ fit.root[:stop, start:stop] for start, stop in cuts])


class Polisher:
    """Each pass makes the least change that removes new biases, and brings back none of the old."""

    def __init__(self, fit: Fit, frame: Frame) -> None:
        self._fit, self._frame = fit, frame
        self.polynomials = fit.polynomials
        self._explained = np.empty(0)  # for each bias taken in so far
        # For each polynomial, the biases in which it counts, and their slopes.
        self._rows = [np.empty(0, int)] * len(fit.residuals)
        self._slopes = [np.empty((0, len(fit.root)), fit.root.dtype)] * len(fit.residuals)

    def remove(self, seen: Audit) -> Polynomials:
        """Remove the biases in `seen`, which must be an audit of the latest `polynomials`."""
        fit = self._fit
        already_removed = np.zeros(len(self._explained))
        new_biases = self._take_in(seen)
        wanted = np.r_[already_removed, new_biases].clip(-_LARGEST_BIAS, _LARGEST_BIAS)
        kernel = np.zeros((len(wanted), len(wanted)), np.float32)
        products = parallel_map(lambda slopes: slopes @ slopes.T, self._slopes)
        for rows, product in zip(self._rows, products, strict=True):
            kernel[np.ix_(rows, rows)] += product
        # With the ridge, float32 is precise enough.
        kernel[np.diag_indices_from(kernel)] *= _RIDGE + 1 / self._explained
        factor = linalg.cho_factor(kernel.T, overwrite_a=True, check_finite=False)
        dual = linalg.cho_solve(factor, wanted.astype(np.float32))
        pulls = [dual[rows] @ slopes for rows, slopes in zip(self._rows, self._slopes, strict=True)]
        change = np.array(pulls, float) @ fit.root.T * (fit.residuals[:, None] / fit.residual)
        powers, coefficients = self.polynomials.powers, self.polynomials.coefficients
        self.polynomials = Polynomials(powers, coefficients + change)
        return self.polynomials

    def _take_in(self, seen: Audit) -> Array:
        """Keep the slopes of those biases that a few polynomials explain, and return the biases."""
        fit = self._fit
        known = len(self._explained)
        # A polynomial gives way in proportion to its residual, and only where it counts.
        give = with_one(seen.a0) * fit.residuals
        parts = give**2 / (give**2).sum(axis=1, keepdims=True)
        matters = parts > _LEAST_PART
        explained = (parts * matters).sum(axis=1)
        used = explained > _LEAST_EXPLAINED
        give, matters = give[used], matters[used]
        modes, skew = seen.modes[used], seen.skew[used]
        axes = seen.moves[used, 1:] @ np.linalg.inv(self._frame.axes)

        def extend(index: int) -> None:
            rows = np.flatnonzero(matters[:, index])
            slopes = _sensitivities(fit, modes[rows], axes[rows], skew[rows])
            slopes *= give[rows, index, None] / fit.residual
            self._rows[index] = np.r_[self._rows[index], known + rows]
            self._slopes[index] = np.vstack([self._slopes[index], slopes])

        parallel_map(extend, range(len(fit.residuals)))
        self._explained = np.r_[self._explained, explained[used]]
        return seen.biases[used]
