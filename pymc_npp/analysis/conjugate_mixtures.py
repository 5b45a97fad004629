"""Fit a short beta, normal or gamma mixture to weighted values."""

import numpy as np
from scipy import optimize, special

from pymc_npp.basics.convergence import log_sum_exp
from pymc_npp.basics.types import Array
from pymc_npp.results.mixture import FAMILIES, ConjugateMixture

_BINS = 1500


def binned(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the mean, the mass and the largest value of some bins, finer in the tails."""
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    bins = (np.arcsin(np.sqrt(np.cumsum(weights).clip(0, 1))) * _BINS).astype(int) * 2 // 3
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
    scale, mean = (high - low) / 2, masses @ x
    floors = [least_shape * is_shape for is_shape in kind.shapes]

    def unpack(vector: Array) -> tuple[Array, Array, Array]:
        weights, a, b = vector.reshape(3, count)
        first = center + scale * a if family == "normal" else floors[0] + np.exp(a)
        return special.softmax(weights), first, floors[1] + np.exp(b)

    def loss(vector: Array) -> float:
        weights, a, b = unpack(vector)
        return float(-masses @ log_sum_exp(kind.log_density(x[:, None], a, b) + np.log(weights), 1))

    widest = min(masses @ (x - mean) ** 2, 1e4 * scale**2)
    variances = np.geomspace(0.5 * scale**2, max(2 * widest, scale**2), count)
    beside = np.interp((np.arange(count) + 0.5) / count, np.cumsum(masses), x)
    nested, apart = (np.full(count, center), variances), (beside, np.full(count, scale**2 / count))
    fits = []
    for a, b in (kind.from_moments(*nested), kind.from_moments(*apart)):
        a = (a - center) / scale if family == "normal" else np.log(np.maximum(a - floors[0], 0.1))
        start = np.r_[np.zeros(count), a, np.log(np.maximum(b - floors[1], 0.1 * abs(b)))]
        with np.errstate(all="ignore"):
            fits.append(optimize.minimize(loss, start, method="BFGS", options={"maxiter": 300}))
    weights, a, b = unpack(min(fits, key=lambda fit: np.nan_to_num(fit.fun, nan=np.inf)).x)
    order = np.argsort(-weights)
    return ConjugateMixture(family, weights[order], a[order], b[order])
