"""Rescale the terms of a short mixture, so that it matches C at some a0.

    shares @ factors = 1

`shares` has a row for each a0, with each term's share of the C that is wanted there. Both fits
return a factor for each term, and the influence of each term whose factor is not 0. The influence
makes the mixture's components of error match `errors`, which are those of the pool.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg, optimize

from pymc_npp.basics.threads import parallel_map
from pymc_npp.basics.types import Array

# For the tilt of the weights and for their influence. Smaller ones fit noise in the pool.
_PENALTY = 1e-6
_MOST_NEWTON_STEPS = 20
_CLOSE_ENOUGH = 1e-3  # a relative error in C


def fit_sparsely(shares: Array, errors: Array) -> tuple[Array, Array]:
    """Non-negative least squares on relative error, which keeps few terms."""
    scale = np.linalg.norm(shares, axis=0)
    try:
        factors = optimize.nnls(shares / scale, np.ones(len(shares)), maxiter=50 * len(scale))[0]
    except RuntimeError:
        return fit_smoothly(shares, errors)
    kept = (shares * factors / scale)[:, factors > 0]
    gram = kept.T @ kept + 1e-9 * np.eye(kept.shape[1])
    return factors / scale, np.linalg.solve(gram, kept.T @ errors)


def fit_smoothly(shares: Array, errors: Array) -> tuple[Array, Array]:
    """Tilt all weights as little as fits (raking). With several sources this generalizes better.

    The factors are ``exp(dual @ shares)``, and Newton's method finds the dual that minimizes
    ``sum(factors) - sum(dual) + penalty * |dual|^2 / 2``.
    """
    shares = shares.astype(np.float32, copy=False)

    def factorized(factors: Array) -> tuple[Array, bool]:
        def part(terms: slice) -> Array:
            scaled = shares[:, terms] * np.sqrt(factors[terms])
            return scaled @ scaled.T

        halves = [np.s_[: len(factors) // 2], np.s_[len(factors) // 2 :]]
        gram = np.add(*parallel_map(part, halves), dtype=float)
        # The rounding of the products must not outweigh the penalty.
        rounding = 1e-7 * np.trace(gram)
        gram[np.diag_indices_from(gram)] += _PENALTY + rounding
        with suppress(np.linalg.LinAlgError):
            return linalg.cho_factor(gram.T, check_finite=False)
        # Where the rows are much alike, the rounding grows with the root of their length.
        gram[np.diag_indices_from(gram)] += len(factors) ** 0.5 * rounding
        return linalg.cho_factor(gram.T, check_finite=False)

    def state(dual: Array) -> tuple[float, Array]:
        factors = np.exp((dual.astype(np.float32) @ shares).clip(-30, 30))
        return float(factors.sum(dtype=float) - dual.sum() + _PENALTY * dual @ dual / 2), factors

    dual = np.zeros(len(shares))
    value, factors = state(dual)
    # The curvature is costly and changes little, so it is renewed only when progress slows.
    curvature = factorized(factors)
    previous_worst = np.inf
    for _ in range(_MOST_NEWTON_STEPS):
        residual = 1 - shares @ factors - _PENALTY * dual
        worst = np.abs(residual).max()
        if worst < _CLOSE_ENOUGH:
            break
        if worst > 0.9 * previous_worst:
            curvature = factorized(factors)
        previous_worst = worst
        step = linalg.cho_solve(curvature, residual, check_finite=False)
        new_value, factors = state(dual + step)
        while new_value > value and np.abs(step).max() > 1e-9:
            step /= 2
            new_value, factors = state(dual + step)
        dual = dual + step
        value = new_value
    spread = linalg.cho_solve(curvature, errors, check_finite=False).astype(np.float32)
    return factors.astype(float), (shares.T @ spread).astype(float)
