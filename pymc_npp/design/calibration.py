"""Choose a threshold that holds a type I error, and that any program would apply alike."""

from collections.abc import Sequence

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.posterior.records import (
    DOUBTFUL_ERRORS,
    LIKELY,
    SETTLED,
    Field,
    at_stop,
    with_threshold,
)
from pymc_npp.design.protocol import Protocol
from pymc_npp.design.samples import Averages, Sample

_ROUNDING, _WIDEST_TIE = 1e-12, 0.03  # the second is a share of the tail
_FAR_TAIL, _FAR_FACTOR = 1e-5, 2.0

# For one analysis in one scenario: records of shape (trial, stage, field), and their weights.
Weighted = tuple[Array, Array]


def success_rate(trials: Weighted, threshold: float, failed: float) -> float:
    """A threshold of NaN keeps the decisions. A failed trial counts as `failed`."""
    records = trials[0] if np.isnan(threshold) else with_threshold(trials[0], threshold)
    return float(trials[1] @ np.nan_to_num(at_stop(records)[1][:, Field.SUCCESS], nan=failed))


def calibrate(
    nulls: Sequence[Weighted], others: Sequence[Weighted], rate: float, keeps_ties: bool = False
) -> float:
    """Return a round number in the lowest gap between outcomes that holds every null to `rate`.

    With `keeps_ties`, likely outcomes that cannot be told apart stay together. That is for after
    they are settled: a threshold that may part them shows which are worth the precision.
    """
    errors = DOUBTFUL_ERRORS * keeps_ties
    low = max(_highest_that_must_fail(*null, rate, errors) for null in nulls)
    likely = np.concatenate(
        [records[weights >= min(LIKELY, weights.max())] for records, weights in [*nulls, *others]]
    )
    probability, doubt = likely[..., Field.PROBABILITY], _doubt(likely, errors)
    low = np.max((probability + doubt)[probability - doubt <= low], initial=low)
    high = np.min((probability - doubt)[probability - doubt > low], initial=1.0)
    if low >= 1:
        return 1 + _ROUNDING
    rounded = (round((low + high) / 2, digits) for digits in range(2, 16))
    return float(next((t for t in rounded if abs(2 * t - low - high) < 0.8 * (high - low)), high))


def calibrated_columns(
    design: Design, samples: Sequence[Sample], description: Protocol
) -> dict[str, Array]:
    """Columns of the comparison: every analysis at its own threshold for one type I error."""
    nulls = [each is True for each in description.nulls]
    stated = [win for win, _ in description.bounds if win is not None]
    if not (stated and any(nulls)):
        return {}
    columns = np.full((3, len(samples), len(design.positions)), np.nan)
    rate, is_exact = round(1 - stated[-1], 12), samples[0].exact_error is not None
    for column, analysis in enumerate(design.positions):
        scenarios = _scenarios(samples, analysis, description)
        # A trial that an earlier release saved was not analysed after it succeeded.
        finals = [at_stop(with_threshold(records, 2))[1] for records, _ in scenarios]
        if all(len(each) and not np.isnan(each[:, Field.SUCCESS]).any() for each in finals):
            found = _calibrated_rates(scenarios, nulls, rate, is_exact)
            columns[:, :, column] = np.broadcast_arrays(*found)
    names = ("calibrated_threshold", "calibrated_success", "calibrated_success_mcse")
    return dict(zip(names, columns.reshape(3, -1), strict=True))


def _scenarios(samples: Sequence[Sample], analysis: int, description: Protocol) -> list[Weighted]:
    """The trials that did not fail. None can succeed at an analysis that has no threshold."""
    found = []
    for sample in samples:
        good = Averages(sample).good
        records, weights = sample.records[good, analysis], sample.weights[good]
        records[:, [win is None for win, _ in description.bounds], Field.PROBABILITY] = -1
        found.append((records, weights / weights.sum()))
    return found


def _calibrated_rates(
    scenarios: Sequence[Weighted],
    is_null: Sequence[bool],
    rate: float,
    is_exact: bool,
) -> tuple[float, Array, Array]:
    """Return the threshold that holds the nulls to `rate`, each success rate, and its error."""

    def threshold_for(level: float) -> float:
        nulls = [each for each, flag in zip(scenarios, is_null, strict=True) if flag]
        return calibrate(nulls, scenarios, level)

    def rates(threshold: float, errors: float = 0.0) -> Array:
        found = []
        for records, weights in scenarios:
            moved = records.copy()
            moved[..., Field.PROBABILITY] += errors * records[..., Field.ERROR]
            found.append(success_rate((moved, weights), threshold, failed=0))
        return np.array(found)

    threshold = threshold_for(rate)
    found = rates(threshold)
    above, below = rates(threshold, 1), rates(threshold, -1)
    # So far out, a sample places a tail only within a factor, and understates its own error.
    tail = max(1 - threshold, _ROUNDING)
    far = (rates(1 - _FAR_FACTOR * tail) - rates(1 - tail / _FAR_FACTOR)) / 2 * (tail < _FAR_TAIL)
    if is_exact:
        return threshold, found, np.hypot((above - below) / 2, far)
    # The threshold is itself in error, and passes that on.
    count = len(scenarios[0][1])
    margin = np.sqrt(rate * (1 - rate) / count)
    noise = (rates(threshold_for(rate + margin)) - rates(threshold_for(rate - margin))) / 2
    # The errors of many trials' probabilities cancel, but for their second order.
    noise = np.hypot(noise, (above + below) / 2 - found)
    return threshold, found, np.sqrt((found * (1 - found) + 1 / count) / count + noise**2 + far**2)


def _doubt(records: Array, errors: float) -> Array:
    error = records[..., Field.ERROR]
    doubt = np.minimum(errors * error, _WIDEST_TIE * (1 - records[..., Field.PROBABILITY]))
    return np.asarray(_ROUNDING + np.where(error < SETTLED, doubt, 0))


def _highest_that_must_fail(records: Array, weights: Array, rate: float, errors: float) -> float:
    """Each trial is ranked by its highest probability, up to any stop for futility."""
    futile = records[..., Field.FUTILITY] == 1
    is_over = np.cumsum(futile, axis=-1) - futile > 0
    highest = np.where(is_over, 0, records[..., Field.PROBABILITY] + _doubt(records, errors)).max(
        axis=-1
    )
    highest = np.nan_to_num(highest, nan=1.0)
    order = np.argsort(-highest)
    first = np.searchsorted(np.cumsum(weights[order]), rate, side="right")
    return float(highest[order[first]]) if first < len(order) else 0.0
