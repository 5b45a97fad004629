"""Choose a threshold that holds a type I error, and that any program would apply alike."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.records import (
    DOUBTFUL_ERRORS,
    LIKELY,
    NEVER,
    SETTLED,
    at_stop,
    with_threshold,
)
from pymc_npp.design.samples import Averages, Sample
from pymc_npp.results.design import Protocol

_ROUNDING, _WIDEST_TIE = 1e-12, 0.03  # the second is a share of the tail
# So far out, a sample places a tail only within a factor, and understates its own error.
_FAR_TAIL, _FAR_ERROR = 1e-5, 0.5
_REPLICATES, _CAUTION = 32, 1.5  # of the bootstrap, whose errors are widened to catch near ties
_MOST_SETTLINGS = 5

# For one analysis in one scenario: records by trial and stage, and their weights.
Weighted = tuple[Array, Array]


def success_rate(trials: Weighted, threshold: float | Array, failed: float) -> float:
    """A threshold of NaN keeps the decisions. A failed trial counts as `failed`."""
    records = trials[0] if np.isnan(threshold).any() else with_threshold(trials[0], threshold)
    return float(trials[1] @ np.nan_to_num(at_stop(records)[1]["success"], nan=failed))


def calibrate(
    nulls: Sequence[Weighted], others: Sequence[Weighted], rate: float, keeps_ties: bool = False
) -> float:
    """Return a round number in the lowest gap between outcomes that holds every null to `rate`.

    With `keeps_ties`, likely outcomes that cannot be told apart stay together. That is for after
    they are settled: a threshold that may part them shows which are worth the precision.
    """
    errors = DOUBTFUL_ERRORS * keeps_ties
    low = max(
        _upper_quantile(_decisive(records, _doubt(records, errors))[0], weights, rate)
        for records, weights in nulls
    )
    likely = np.concatenate(
        [records[weights >= min(LIKELY, weights.max())] for records, weights in [*nulls, *others]]
    )
    probability, doubt = likely["probability"], _doubt(likely, errors)
    low = np.max((probability + doubt)[probability - doubt <= low], initial=low)
    high = np.min((probability - doubt)[probability - doubt > low], initial=1.0)
    if low >= 1:
        return 1 + _ROUNDING
    rounded = (round((low + high) / 2, digits) for digits in range(2, 16))
    return float(next((t for t in rounded if abs(2 * t - low - high) < 0.8 * (high - low)), high))


def until_settled(thresholds: Array, settle: Callable[[Array], Array]) -> Array:
    """`settle` spends precision on the outcomes beside some thresholds, and calibrates again."""
    for _ in range(_MOST_SETTLINGS):
        tried, thresholds = thresholds, settle(thresholds)
        if np.array_equal(tried, thresholds, equal_nan=True):
            break
    return thresholds


def calibrated_thresholds(
    samples: Sequence[Sample], description: Protocol, keeps_ties: bool = False
) -> Array:
    """For each analysis, the threshold that holds the stated type I error; NaN if there is none."""
    nulls = [each is True for each in description.nulls]
    thresholds, rate = np.full(samples[0].records.shape[1], np.nan), _stated_rate(description)
    for analysis in range(len(thresholds) if any(nulls) and rate is not None else 0):
        scenarios = _scenarios(samples, analysis, description)
        # A trial that an earlier release saved was not analysed after it succeeded.
        finals = [at_stop(with_threshold(records, NEVER))[1] for records, _ in scenarios]
        if all(len(each) and not np.isnan(each["success"]).any() for each in finals):
            of_nulls = [*compress(scenarios, nulls)]
            thresholds[analysis] = calibrate(of_nulls, scenarios, rate or 0, keeps_ties)
    return thresholds


def calibrated_columns(
    samples: Sequence[Sample], analyses: Sequence[int], description: Protocol
) -> dict[str, Array]:
    """Columns of the comparison: every analysis at its own threshold for one type I error."""
    nulls, rate = [each is True for each in description.nulls], _stated_rate(description)
    if rate is None or not any(nulls):
        return {}
    columns = np.full((3, len(samples), len(analyses)), np.nan)
    # Exact sums have settled their outcomes. Noise alone would part those that still tie.
    is_exact = samples[0].exact_error is not None
    columns[0] = thresholds = calibrated_thresholds(samples, description, is_exact)[list(analyses)]
    for column in np.flatnonzero(~np.isnan(thresholds)).tolist():
        scenarios = _scenarios(samples, analyses[column], description)
        found = np.array([success_rate(each, thresholds[column], 0) for each in scenarios])
        count = np.inf if is_exact else len(scenarios[0][1])
        columns[1:, :, column] = found, _errors(scenarios, nulls, rate, count, found)
    names = ("calibrated_threshold", "calibrated_success", "calibrated_success_mcse")
    return dict(zip(names, columns.reshape(3, -1), strict=True))


def _stated_rate(description: Protocol) -> float | None:
    stated = [win for win, _ in description.bounds if win is not None]
    return round(1 - stated[-1], 12) if stated else None


def _scenarios(samples: Sequence[Sample], analysis: int, description: Protocol) -> list[Weighted]:
    """The trials that did not fail. None can succeed at an analysis that has no threshold."""
    found = []
    for sample in samples:
        good = Averages(sample, analysis).good
        records, weights = sample.records[good, analysis], sample.weights[good]
        records["probability"][:, [win is None for win, _ in description.bounds]] = -1
        found.append((records, weights / weights.sum()))
    return found


def _errors(
    scenarios: Sequence[Weighted], is_null: Sequence[bool], rate: float, count: float, found: Array
) -> Array:
    """Of the calibrated rates `found`, from `count` trials. The threshold passes on its own error.

    A parametric bootstrap moves every probability by its error, and calibrates again. One likely
    outcome that may lie on either side of a null's can count for more than all the rest. The
    bootstrap may miss that, so two errors must also reach whatever such a tie could give.
    """
    weights, rng = [each for _, each in scenarios], np.random.default_rng(0)
    scores, errors = np.hstack([_decisive(records) for records, _ in scenarios])
    # Outcomes that tie were analysed once, and share their error.
    distinct, which = np.unique(scores, return_inverse=True)
    errors = np.maximum(errors, _FAR_ERROR * (1 - scores) * (1 - scores < _FAR_TAIL))

    def rates(scores: Array, level: float) -> Array:
        pairs = [*zip(np.split(scores, np.cumsum([*map(len, weights)])), weights, strict=False)]
        low = max(_upper_quantile(*null, level) for null in compress(pairs, is_null))
        return np.array([weight @ (score > low) for score, weight in pairs])

    margin = np.sqrt(rate * (1 - rate) / count)
    noises = (_CAUTION * errors * rng.normal(size=len(distinct))[which] for _ in range(_REPLICATES))
    variance = np.mean([(rates(scores + noise, rate) - found) ** 2 for noise in noises], axis=0)
    groups = np.split(which, np.cumsum([*map(len, weights)]))
    masses = np.array(
        [np.bincount(*each, len(distinct)) for each in zip(groups, weights, strict=False)]
    )
    own_errors = np.zeros(len(distinct))
    np.maximum.at(own_errors, which, errors)
    if np.isinf(count) or len(distinct) < len(scores) / 2:  # outcomes are discrete
        ends = _range_at_tie(distinct, own_errors, masses, np.array(is_null), rate)
        variance = np.maximum(variance, np.square(ends - found).max(axis=0) / 4)
    variance += (rates(scores, rate + margin) - rates(scores, rate - margin)) ** 2 / 4
    return np.sqrt(variance + (found * (1 - found) + 1 / count) / count)


def _range_at_tie(
    scores: Array, errors: Array, masses: Array, is_null: Array, rate: float
) -> Array:
    """Each scenario's least and greatest rate, over any order of the outcomes that nearly tie.

    The scores are distinct and rising, and `masses` has their chances in each scenario.
    """
    low = max(_upper_quantile(scores, null, rate) for null in masses[is_null])
    # Rough samples overstate their errors, and the bootstrap allows for those.
    errors = np.where(errors < SETTLED, errors, 0)
    its_error = errors[np.searchsorted(scores, low)]
    ties = np.abs(scores - low) <= DOUBTFUL_ERRORS * np.hypot(errors, its_error)
    least = masses @ ((scores > low) & ~ties)
    fits = (least[is_null, None] + masses[is_null] <= rate).all(axis=0)
    return np.array([least, least + masses @ (ties & fits)])


def _doubt(records: Array, errors: float) -> Array:
    error = records["error"]
    doubt = np.minimum(errors * error, _WIDEST_TIE * (1 - records["probability"]))
    return _ROUNDING + np.where(error < SETTLED, doubt, 0)


def _decisive(records: Array, margin: Array | float = 0.0) -> Array:
    """Each trial's highest probability, up to any stop for futility, and the error of that."""
    futile = records["futility"] == 1
    is_over = np.cumsum(futile, axis=-1) - futile > 0
    scores = np.nan_to_num(np.where(is_over, 0, records["probability"] + margin), nan=1.0)
    at = np.arange(len(scores)), scores.argmax(axis=-1)
    return np.array([scores[at], np.nan_to_num(records["error"][at])])


def _upper_quantile(scores: Array, weights: Array, rate: float) -> float:
    """The highest score that must fail, if at most `rate` of the weight may succeed."""
    order = np.argsort(-scores)
    first = np.searchsorted(np.cumsum(weights[order]), rate, side="right")
    return float(scores[order[first]]) if first < len(order) else 0.0
