"""Rates under one scenario, from trials that were drawn under many (Veach and Guibas, 1995).

    P_j(success) = sum_i w_ij success_i / sum_i w_ij,   w_ij = L_j(i) / sum_k n_k L_k(i)

n_k trials were drawn under scenario k, and L_k is its likelihood. No weight exceeds 1 / n_j, so the
errors can be trusted. The trials of an alternative often succeed, and so place a null's rare
successes far better than its own trials do.
"""

import numpy as np
from scipy import special

from pymc_npp.basics.types import Array

_LEAST_ERROR = 0.7  # in trials: that of a rate which is seen to be 0


@np.errstate(all="ignore")
def weights_by_scenario(log_likelihoods: Array, drawn_under: Array) -> Array:
    """Both have a row for each trial. Each column of the result sums to 1."""
    counts = np.bincount(drawn_under, minlength=log_likelihoods.shape[1])
    logs = np.nan_to_num(log_likelihoods, nan=-np.inf, neginf=-np.inf)
    weights = np.nan_to_num(np.exp(logs - special.logsumexp(logs, 1, counts, keepdims=True)))
    return np.asarray(weights / weights.sum(axis=0))


def reweighted_rates(weights: Array, successes: Array) -> tuple[Array, Array]:
    """With their errors. `successes` is by trial and scenario, or has one column for all."""
    rates = (weights * successes).sum(axis=0).clip(max=1)
    variances = np.square(weights * (successes - rates)).sum(axis=0)
    return rates, np.sqrt(variances + np.square(_LEAST_ERROR * np.square(weights).sum(axis=0)))
