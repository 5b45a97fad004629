"""Choose a threshold that holds a type I error, and that any program would apply alike."""

from collections.abc import Sequence

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.posterior.records import (
    DOUBTFUL_ERRORS,
    SETTLED,
    Field,
    at_stop,
    with_threshold,
)

_ROUNDING, _NEGLIGIBLE = 1e-9, 1e-5

# For one analysis in one scenario: records of shape (trial, stage, field), and their weights.
Weighted = tuple[Array, Array]


def success_rate(trials: Weighted, threshold: float, failed: float) -> float:
    """A threshold of NaN keeps the decisions. A failed trial counts as `failed`."""
    records = trials[0] if np.isnan(threshold) else with_threshold(trials[0], threshold)
    return float(trials[1] @ np.nan_to_num(at_stop(records)[1][:, Field.SUCCESS], nan=failed))


def calibrate(nulls: Sequence[Weighted], others: Sequence[Weighted], rate: float) -> float:
    """Return a round number in the lowest gap between outcomes that holds every null to `rate`."""
    low = max(_highest_that_must_fail(*null, rate) for null in nulls)
    likely = np.concatenate(
        [records[weights > _NEGLIGIBLE] for records, weights in [*nulls, *others]]
    )
    probability, doubt = likely[..., Field.PROBABILITY], _doubt(likely)
    low = np.max((probability + doubt)[probability - doubt <= low], initial=low)
    high = np.min((probability - doubt)[probability - doubt > low], initial=1.0)
    if low >= 1:
        return 1 + _ROUNDING
    rounded = (round((low + high) / 2, digits) for digits in range(2, 16))
    return float(next((t for t in rounded if abs(2 * t - low - high) < 0.8 * (high - low)), high))


def _doubt(records: Array) -> Array:
    error = records[..., Field.ERROR]
    return np.asarray(_ROUNDING + np.where(error < SETTLED, DOUBTFUL_ERRORS * error, 0))


def _highest_that_must_fail(records: Array, weights: Array, rate: float) -> float:
    """Each trial is ranked by its highest probability, up to any stop for futility."""
    futile = records[..., Field.FUTILITY] == 1
    is_over = np.cumsum(futile, axis=-1) - futile > 0
    highest = np.where(is_over, 0, records[..., Field.PROBABILITY] + _doubt(records)).max(axis=-1)
    highest = np.nan_to_num(highest, nan=1.0)
    order = np.argsort(-highest)
    first = np.searchsorted(np.cumsum(weights[order]), rate, side="right")
    return float(highest[order[first]]) if first < len(order) else 0.0
