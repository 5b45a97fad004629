"""Log weights, and the checks of a sample: R-hat, effective sample size and Pareto k.

The checks take arrays, and are alike in ArviZ 0.23 and 1.
"""

from importlib import import_module
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pymc_npp.basics.types import Array

MATERIAL_WEIGHT = 0.005  # the share from which one draw can move a mean
_FEWEST_WEIGHTS, _MOST_WEIGHTS = 50, 20_000  # that a Pareto tail is fitted to
_NEGLIGIBLE = 30  # a log weight so far below the largest is left out of that fit

_IS_ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1
_on_arrays = import_module("arviz_stats.base").array_stats if _IS_ARVIZ_1 else az


def as_inference_data(posterior: xr.Dataset) -> Any:
    groups = {"posterior": posterior}
    return xr.DataTree.from_dict(groups) if _IS_ARVIZ_1 else az.InferenceData(**groups)


def largest_rhat(chains: Array) -> float:
    """Of (chain, draw, coordinate) draws. Chains that never moved count as unconverged."""
    with np.errstate(all="ignore"):
        values = np.array([float(_on_arrays.rhat(each)) for each in np.moveaxis(chains, -1, 0)])
    return float(np.nan_to_num(values, nan=np.inf, posinf=np.inf).max())


def chain_ess(chains: Array) -> float:
    """Bulk effective sample size of (chain, draw) draws."""
    return float(_on_arrays.ess(chains))


def floored(log_target: Array, log_proposal: Array) -> Array:
    """Importance log weights, with no weight for a point where either density is not finite."""
    with np.errstate(invalid="ignore"):
        log_weights = log_target - log_proposal
    return np.where(np.isfinite(log_weights), log_weights, -1e300)


def log_sum_exp(values: Array, axis: int | None = None) -> Any:
    """As SciPy's `logsumexp`, which is slow to check its arguments, and may import JAX."""
    top = np.nan_to_num(np.max(values, axis=axis, keepdims=True), neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + np.squeeze(top, axis=axis)


def normalized(log_weights: Array) -> Array:
    """Turn log weights into weights that sum to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def weight_ess(weights: Array) -> float:
    """Kish's effective sample size of normalized weights."""
    # Not by BLAS, whose threads cost more to wake than this sum does.
    return float(1 / np.einsum("i,i", weights, weights))


def pareto_k(log_weights: Array) -> float:
    """Tail index of importance weights; above 0.7 their mean cannot be trusted.

    It is 0 if no draw carries 0.5% of the weight. Such a tail cannot move the mean, and a fit to
    it reflects only how the proposals overlap.
    """
    top = log_weights.max()
    kept = log_weights[log_weights > top - _NEGLIGIBLE] - top
    if len(kept) < _FEWEST_WEIGHTS:
        return np.inf
    if normalized(kept).max() < MATERIAL_WEIGHT:
        return 0.0
    # The fit uses the largest 3 sqrt(n), and a bound on n keeps their sorting quick.
    if len(kept) > _MOST_WEIGHTS:
        kept = np.partition(kept, -_MOST_WEIGHTS)[-_MOST_WEIGHTS:]
    with np.errstate(all="ignore"):
        # ArviZ 1 takes log likelihoods, which it negates.
        return float(_on_arrays.psislw(-kept if _IS_ARVIZ_1 else kept)[1])
