"""Weights for patients: to give them other means, and to keep few of them. All is on arrays."""

from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy import optimize

from pymc_npp.basics.convergence import log_sum_exp, normalized
from pymc_npp.basics.types import Array

# A slight ridge keeps the multipliers finite where a mean lies at an edge, as a share of 0 does.
_RIDGE = 1e-7
_ROUNDING = 0.03  # in sds: shares that were rounded need not sum to 1
_MOST_MOMENTS = 300
_DEGREES = range(3, 9)
_CHUNK = 2000


def entropy_balanced(values: Array, shares: Array, means: Array) -> Array | None:
    """The shares nearest to these, in relative entropy, under which the columns have these means.

    They are proportional to ``shares * exp(values @ multipliers)``. None if there are none.
    """
    if ((means < values.min(axis=0)) | (means > values.max(axis=0))).any():
        return None
    spreads = values.std(axis=0)
    gaps = (values - means) / np.where(spreads > 0, spreads, 1)

    def tilted(multipliers: Array) -> Array:
        return normalized(np.log(shares) + gaps @ multipliers)

    def dual(multipliers: Array) -> tuple[float, Array]:
        value = float(log_sum_exp(np.log(shares) + gaps @ multipliers))
        slope = tilted(multipliers) @ gaps
        return value + _RIDGE * float(multipliers @ multipliers) / 2, slope + _RIDGE * multipliers

    def curvature(multipliers: Array) -> Array:
        weights = tilted(multipliers)
        centred = gaps - weights @ gaps
        return np.asarray((centred.T * weights) @ centred + _RIDGE * np.eye(len(means)))

    options = {"gtol": 1e-8, "max_trust_radius": 1e7}
    start = np.zeros(len(means))
    found = optimize.minimize(
        dual, start, jac=True, hess=curvature, method="trust-exact", options=options
    )
    weights = tilted(found.x)
    return weights if np.abs(weights @ gaps).max() < _ROUNDING else None


def thinned(points: Array, shares: Array) -> tuple[Array, Array]:
    """Fewer points, with shares that keep all their moments up to as high a degree as is cheap.

    By Carathéodory's theorem, there need be no more points than moments. If the third moments are
    too many, only points that are the same are merged.
    """
    points, same = np.unique(points, axis=0, return_inverse=True)
    shares = np.bincount(same.ravel(), shares)
    scores = _whitened(points, shares)
    degrees = [d for d in _DEGREES if comb(scores.shape[1] + d, d) <= _MOST_MOMENTS]
    kept = np.arange(len(points))
    while degrees and len(kept) > comb(scores.shape[1] + degrees[-1], degrees[-1]):
        chunk = kept[:_CHUNK]
        powers = _monomials(scores[chunk], degrees[-1])
        powers /= np.linalg.norm(powers, axis=1, keepdims=True) + 1e-300
        shares[chunk], _ = optimize.nnls(powers, powers @ shares[chunk], maxiter=100 * _CHUNK)
        kept = kept[shares[kept] > 0]
    return points[kept], shares[kept] / shares[kept].sum()


def _whitened(points: Array, shares: Array) -> Array:
    """Uncorrelated scores, in the directions in which the points vary."""
    varying = points[:, np.ptp(points, axis=0) > 0]
    if not varying.size:
        return varying
    centred = (varying - shares @ varying) / varying.std(axis=0)
    variances, axes = np.linalg.eigh((centred.T * shares) @ centred)
    is_used = variances > 1e-10
    return np.asarray(centred @ axes[:, is_used] / np.sqrt(variances[is_used]))


def _monomials(scores: Array, degree: int) -> Array:
    """With a row for each product of up to so many columns, and a column for each point."""
    factors = np.vstack([np.ones(len(scores)), scores.T])
    products = combinations_with_replacement(range(len(factors)), degree)
    return np.array([factors[list(product)].prod(axis=0) for product in products])
