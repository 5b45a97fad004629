"""Regress the error of Laplace's method on the features of an a0."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_npp.basics.types import Array

POWERS, _POWERS_OF_FEATURES = 9, 5  # for the level alone, and times each feature
_EVIDENCE_STEPS, _FURTHER_STEPS = 6, 2
_COMPONENTS = 16


class Correction(NamedTuple):
    weights: Array  # (feature, power)
    influence: Array  # (component, feature, power)
    residuals: Array  # of each point from the fit to the others
    biases: Array  # the part of them that is due to the polynomials
    variances: Array  # of the fit at each point
    # From these a later fit may start.
    expected: Array  # the fit at each point
    priors: Array  # the variance of each weight


def fit_correction(
    features: Array,
    kinds: Array,
    powers: Array,
    errors: Array,
    variances: Array,
    inherited: Array,
    biases: Array,
    rng: np.random.Generator,
    earlier: Correction | None = None,
) -> Correction:
    """Ridge regression, with the penalty of each kind and power chosen by its evidence.

    It is ``exp(errors)`` that is unbiased, so the mean is fitted on that scale, as in a GLM.
    The first feature is the constant. `inherited` are components of error that the points share.
    `biases` are the part of `errors` that is known without noise.
    """
    center, spread = features.mean(axis=0), features.std(axis=0) + 1e-9
    center[0], spread[0] = 0, 1
    used = np.zeros((len(kinds), POWERS), dtype=bool)
    used[0], used[:, :_POWERS_OF_FEATURES] = True, True
    feature, power = np.nonzero(used)
    groups = np.unique(kinds[feature] * POWERS + power, return_inverse=True)[1]
    sds = np.sqrt(variances)
    design = ((features - center) / spread / sds[:, None])[:, feature] * powers[:, power]
    offset = np.median(errors)
    gram = design.T @ design
    expected = errors - offset if earlier is None else earlier.expected - offset
    priors = earlier.priors if earlier else np.where(feature == 0, 100.0, 0.03) ** 2
    for _ in range(_FURTHER_STEPS if earlier else _EVIDENCE_STEPS):
        factor = linalg.cholesky(gram + np.diag(1 / priors), check_finite=False)
        root = linalg.lapack.dtrtri(factor)[0]
        for _ in range(2):
            wanted = (expected + np.expm1((errors - offset - expected).clip(max=2))) / sds
            solution = root @ (wanted @ design @ root)
            expected = sds * (design @ solution)
        determined = 1 - np.einsum("ij,ij->i", root, root) / priors
        # A little of the starting value keeps a group from being dropped for good.
        learnt = (np.bincount(groups, solution**2) + 1e-7) / (np.bincount(groups, determined) + 0.1)
        priors = np.where(feature == 0, priors, learnt[groups])
    projected = linalg.blas.dtrmm(1.0, root, design.T, trans_a=True).T
    leverage = np.einsum("ij,ij->i", projected, projected)
    sampled = rng.standard_normal((len(root), _COMPONENTS)) / np.sqrt(_COMPONENTS)
    components = root @ np.hstack([projected.T @ (inherited / sds[:, None]), sampled])

    tables = np.zeros((1 + components.shape[1], *used.shape))
    tables[:, used] = np.vstack([solution, components.T]) / spread[feature]
    tables[:, 0] -= np.einsum("f,cfp->cp", center, tables)
    tables[0, 0, 0] += offset
    residuals = sds * (wanted - design @ solution) / (1 - leverage)
    left = (biases - sds * (projected @ (biases / sds @ projected))) / (1 - leverage)
    fitted = leverage * variances, expected + offset
    return Correction(tables[0], tables[1:].round(9), residuals, left, *fitted, priors)
