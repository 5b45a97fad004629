"""Regress the error of Laplace's method on the features of an a0.

error = features @ weights @ powers,   powers[p] = (lowest / level) ** (p / 2)
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_npp.basics.types import Array

POWERS = 9  # of the level, by themselves
_POWERS_OF_FEATURES = 5  # of the level, times each feature
# How often the penalties are chosen anew: in a first fit, and in one that starts from an earlier.
_EVIDENCE_STEPS, _FURTHER_STEPS = 6, 2
# Prior sds of the weights. The constant feature's stays, and the others' is where they start.
_SD_OF_CONSTANT, _FIRST_SD = 100.0, 0.03
_COMPONENTS = 16  # random draws that stand for the error of the weights


class Correction(NamedTuple):
    weights: Array  # (feature, power)
    influence: Array  # (component, feature, power)
    residuals: Array  # of each point from the fit to the others
    biases: Array  # the part of the residuals that is due to the polynomials
    variances: Array  # of the fit at each point
    # A later fit may start from these two.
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
    center = features.mean(axis=0)
    spread = features.std(axis=0) + 1e-9
    center[0], spread[0] = 0, 1
    # The design has a column for each pair of a feature and a power that is used.
    used = np.zeros((len(kinds), POWERS), dtype=bool)
    used[0] = True
    used[:, :_POWERS_OF_FEATURES] = True
    feature, power = np.nonzero(used)
    groups = np.unique(kinds[feature] * POWERS + power, return_inverse=True)[1]
    sds = np.sqrt(variances)
    design = ((features - center) / spread / sds[:, None])[:, feature] * powers[:, power]
    offset = np.median(errors)
    gram = design.T @ design
    if earlier is None:
        expected = errors - offset
        priors = np.where(feature == 0, _SD_OF_CONSTANT, _FIRST_SD) ** 2
        steps = _EVIDENCE_STEPS
    else:
        expected = earlier.expected - offset
        priors = earlier.priors
        steps = _FURTHER_STEPS
    for _ in range(steps):
        factor = linalg.cholesky(gram + np.diag(1 / priors), check_finite=False)
        root = linalg.lapack.dtrtri(factor)[0]  # root @ root.T is the covariance of the weights
        for _ in range(2):
            wanted = (expected + np.expm1((errors - offset - expected).clip(max=2))) / sds
            solution = root @ (wanted @ design @ root)
            expected = sds * (design @ solution)
        # MacKay's update: a group's sum of squares, over the number of its well determined weights.
        determined = 1 - np.einsum("ij,ij->i", root, root) / priors
        # A little of the starting value keeps a group from being dropped for good.
        learnt = (np.bincount(groups, solution**2) + 1e-7) / (np.bincount(groups, determined) + 0.1)
        priors = np.where(feature == 0, priors, learnt[groups])
    projected = linalg.blas.dtrmm(1.0, root, design.T, trans_a=True).T
    leverage = np.einsum("ij,ij->i", projected, projected)
    sampled = rng.standard_normal((len(root), _COMPONENTS)) / np.sqrt(_COMPONENTS)
    components = root @ np.hstack([projected.T @ (inherited / sds[:, None]), sampled])

    # Lay out the weights and each component of their error, for features that are not standardized.
    tables = np.zeros((1 + components.shape[1], *used.shape))
    tables[:, used] = np.vstack([solution, components.T]) / spread[feature]
    tables[:, 0] -= np.einsum("f,cfp->cp", center, tables)
    tables[0, 0, 0] += offset
    residuals = sds * (wanted - design @ solution) / (1 - leverage)
    biases_left = (biases - sds * (projected @ (biases / sds @ projected))) / (1 - leverage)
    return Correction(
        weights=tables[0],
        influence=tables[1:].round(9),
        residuals=residuals,
        biases=biases_left,
        variances=leverage * variances,
        expected=expected + offset,
        priors=priors,
    )
