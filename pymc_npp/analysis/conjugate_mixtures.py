"""Fit a short beta, normal or gamma mixture to weighted values."""

import numpy as np
from scipy import optimize, special

from pymc_npp.basics.convergence import log_sum_exp
from pymc_npp.basics.types import Array
from pymc_npp.results.mixture import FAMILIES, ConjugateMixture

_STEPS_IN_A_RADIAN = 1500  # three steps make two bins


def binned(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the mean, the mass and the largest value of some bins, finer in the tails."""
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    # Equal steps in this angle, which runs from 0 to pi / 2, hold less mass toward the ends.
    angles = np.arcsin(np.sqrt(np.cumsum(weights).clip(0, 1)))
    bins = (angles * _STEPS_IN_A_RADIAN).astype(int) * 2 // 3
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    masses = np.add.reduceat(weights, starts)
    means = np.add.reduceat(weights * values, starts) / masses
    return means, masses, np.maximum.reduceat(values, starts)


def fit_conjugate_mixture(
    family: str, x: Array, masses: Array, count: int, least_shape: float
) -> ConjugateMixture:
    """Maximize the likelihood, from nested components and from components side by side."""
    kind = FAMILIES[family]
    low, center, high = np.interp([0.16, 0.5, 0.84], np.cumsum(masses), x)
    scale = (high - low) / 2
    floor_a, floor_b = (least_shape if is_shape else 0.0 for is_shape in kind.shapes)

    def unpack(vector: Array) -> tuple[Array, Array, Array]:
        """From the optimizer's unconstrained numbers to the weights, a and b."""
        logits, free_a, free_b = vector.reshape(3, count)
        a = center + scale * free_a if family == "normal" else floor_a + np.exp(free_a)
        return special.softmax(logits), a, floor_b + np.exp(free_b)

    def start_at(means: Array, variances: Array) -> Array:
        """The unconstrained numbers of equally weighted components, kept off their floors."""
        a, b = kind.from_moments(means, variances)
        free_a = (
            (a - center) / scale if family == "normal" else np.log(np.maximum(a - floor_a, 0.1))
        )
        free_b = np.log(np.maximum(b - floor_b, 0.1 * abs(b)))
        return np.r_[np.zeros(count), free_a, free_b]

    def loss(vector: Array) -> float:
        weights, a, b = unpack(vector)
        by_component = kind.log_density(x[:, None], a, b) + np.log(weights)
        return float(-masses @ log_sum_exp(by_component, 1))

    mean = masses @ x
    widest = min(masses @ (x - mean) ** 2, 1e4 * scale**2)
    variances = np.geomspace(0.5 * scale**2, max(2 * widest, scale**2), count)
    nested = start_at(np.full(count, center), variances)
    quantiles = np.interp((np.arange(count) + 0.5) / count, np.cumsum(masses), x)
    side_by_side = start_at(quantiles, np.full(count, scale**2 / count))
    with np.errstate(all="ignore"):
        fits = [
            optimize.minimize(loss, start, method="BFGS", options={"maxiter": 300})
            for start in (nested, side_by_side)
        ]
    best = min(fits, key=lambda fit: np.nan_to_num(fit.fun, nan=np.inf))
    weights, a, b = unpack(best.x)
    order = np.argsort(-weights)
    return ConjugateMixture(family, weights[order], a[order], b[order])
