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

_ROUNDING = 1e-12
_WIDEST_TIE = 0.03  # as a share of the tail
# So far out, a sample places a tail only within a factor, and understates its own error.
_FAR_TAIL, _FAR_ERROR = 1e-5, 0.5
_BOOTSTRAP_ROUNDS = 32
# The bootstrap's noise is normal, but a probability's true misses have heavier tails, and those
# decide near ties. Against closed forms for two binomial arms, two errors held 93 to 94% of 682
# probabilities from 0.9 to 0.999. Two errors with this widening held 98%.
_NOISE_WIDENING = 1.5
_MOST_SETTLINGS = 5

# For one analysis in one scenario: records by trial and stage, and their weights.
Weighted = tuple[Array, Array]


def success_rate(trials: Weighted, threshold: float | Array, failed: float) -> float:
    """A threshold of NaN keeps the decisions. A failed trial counts as `failed`."""
    records, weights = trials
    if not np.isnan(threshold).any():
        records = with_threshold(records, threshold)
    _, final = at_stop(records)
    return float(weights @ np.nan_to_num(final["success"], nan=failed))


def calibrate(
    nulls: Sequence[Weighted], others: Sequence[Weighted], rate: float, keeps_ties: bool = False
) -> float:
    """Return a round number in the lowest gap between outcomes that holds every null to `rate`.

    With `keeps_ties`, likely outcomes that cannot be told apart stay together. Use it only after
    they are settled: until then, a threshold that parts them shows which ones need more points.
    """
    errors = DOUBTFUL_ERRORS if keeps_ties else 0.0
    low = max(
        _upper_quantile(_decisive(records, _doubt(records, errors))[0], weights, rate)
        for records, weights in nulls
    )
    likely = np.concatenate(
        [records[weights >= min(LIKELY, weights.max())] for records, weights in [*nulls, *others]]
    )
    probability, doubt = likely["probability"], _doubt(likely, errors)
    # The gap starts above every likely outcome whose doubt reaches down to `low`.
    low = np.max((probability + doubt)[probability - doubt <= low], initial=low)
    high = np.min((probability - doubt)[probability - doubt > low], initial=1.0)
    if low >= 1:
        return 1 + _ROUNDING
    if low <= 2 * _ROUNDING:
        # Other criteria hold the rate by themselves, so this one need be little below all who pass.
        low = max(low, 2 * high - 1)
    return _round_between(low, high)


def _round_between(low: float, high: float) -> float:
    """The midpoint, with the fewest digits that keep it in the middle 80% of the gap."""
    for digits in range(2, 16):
        rounded = round((low + high) / 2, digits)
        if abs(2 * rounded - low - high) < 0.8 * (high - low):
            return float(rounded)
    return float(high)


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
    thresholds = np.full(samples[0].records.shape[1], np.nan)
    rate = _stated_rate(description)
    if rate is None or not any(nulls):
        return thresholds
    for analysis in range(len(thresholds)):
        scenarios = _scenarios(samples, analysis, description)
        # A trial that an earlier release saved was not analysed after it succeeded.
        finals = [at_stop(with_threshold(records, NEVER))[1] for records, _ in scenarios]
        if all(len(each) and not np.isnan(each["success"]).any() for each in finals):
            of_nulls = list(compress(scenarios, nulls))
            thresholds[analysis] = calibrate(of_nulls, scenarios, rate, keeps_ties)
    return thresholds


def calibrated_columns(
    samples: Sequence[Sample], analyses: Sequence[int], description: Protocol
) -> dict[str, Array]:
    """Columns of the comparison: every analysis at its own threshold for one type I error."""
    nulls = [each is True for each in description.nulls]
    rate = _stated_rate(description)
    if rate is None or not any(nulls):
        return {}
    # Exact sums keep ties together: their outcomes are settled, so only noise could part them.
    is_exact = samples[0].exact_error is not None
    thresholds = calibrated_thresholds(samples, description, is_exact)[list(analyses)]
    success = np.full((len(samples), len(analyses)), np.nan)
    errors = np.full_like(success, np.nan)
    for column in np.flatnonzero(~np.isnan(thresholds)).tolist():
        scenarios = _scenarios(samples, analyses[column], description)
        found = np.array([success_rate(each, thresholds[column], 0) for each in scenarios])
        count = np.inf if is_exact else len(scenarios[0][1])
        success[:, column] = found
        errors[:, column] = _errors(scenarios, nulls, rate, count, found)
    return {
        "calibrated_threshold": np.tile(thresholds, len(samples)),
        "calibrated_success": success.ravel(),
        "calibrated_success_mcse": errors.ravel(),
    }


def _stated_rate(description: Protocol) -> float | None:
    """The type I error that the last threshold stands for: 0.025 for 0.975."""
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
    """The errors of the calibrated rates `found`, from `count` trials, with that of the threshold.

    A parametric bootstrap moves every probability by its error, and calibrates again. One likely
    outcome that may lie on either side of a null's can count for more than all the rest. The
    bootstrap may miss that, so two errors must also reach whatever such a tie could give.
    """
    weights = [each for _, each in scenarios]
    # The trials of all the scenarios are in one list, which these positions split.
    splits = np.cumsum([len(each) for each in weights])[:-1]
    scores, errors = np.hstack([_decisive(records) for records, _ in scenarios])
    tails = 1 - scores
    errors = np.maximum(errors, np.where(tails < _FAR_TAIL, _FAR_ERROR * tails, 0))
    # Outcomes that tie were analysed once, and share their error.
    distinct, which = np.unique(scores, return_inverse=True)

    def rates(scores: Array, level: float) -> Array:
        """Each scenario's rate of success, once the worst null is held to a level."""
        pairs = list(zip(np.split(scores, splits), weights, strict=True))
        low = max(_upper_quantile(*null, level) for null in compress(pairs, is_null))
        return np.array([weight @ (score > low) for score, weight in pairs])

    rng = np.random.default_rng(0)
    misses = []
    for _ in range(_BOOTSTRAP_ROUNDS):
        noise = _NOISE_WIDENING * errors * rng.normal(size=len(distinct))[which]
        misses.append(rates(scores + noise, rate) - found)
    variance = np.mean(np.square(misses), axis=0)

    is_discrete = np.isinf(count) or len(distinct) < len(scores) / 2
    if is_discrete:
        pairs = zip(np.split(which, splits), weights, strict=True)
        masses = np.array([np.bincount(at, weight, len(distinct)) for at, weight in pairs])
        distinct_errors = np.zeros(len(distinct))
        np.maximum.at(distinct_errors, which, errors)
        ends = _range_at_tie(distinct, distinct_errors, masses, np.array(is_null), rate)
        variance = np.maximum(variance, np.square(ends - found).max(axis=0) / 4)

    # Simulated trials add the sampling error of the threshold, and that of the rate itself.
    margin = np.sqrt(rate * (1 - rate) / count)
    variance += (rates(scores, rate + margin) - rates(scores, rate - margin)) ** 2 / 4
    return np.sqrt(variance + (found * (1 - found) + 1 / count) / count)


def _range_at_tie(
    scores: Array, errors: Array, masses: Array, is_null: Array, rate: float
) -> Array:
    """Each scenario's least and greatest rate, over any order of the outcomes that nearly tie.

    The scores are distinct and rising, and `masses` has their chances in each scenario.
    """
    low = max(_upper_quantile(scores, null, rate) for null in masses[is_null])
    # Only settled outcomes can tie. The bootstrap allows for the errors of the others.
    errors = np.where(errors < SETTLED, errors, 0)
    error_at_low = errors[np.searchsorted(scores, low)]
    ties = np.abs(scores - low) <= DOUBTFUL_ERRORS * np.hypot(errors, error_at_low)
    least = masses @ ((scores > low) & ~ties)
    # A tied outcome may succeed too, if that keeps every null within the rate.
    fits = (least[is_null, None] + masses[is_null] <= rate).all(axis=0)
    return np.array([least, least + masses @ (ties & fits)])


def _doubt(records: Array, errors: float) -> Array:
    """How far each settled probability may be off, at so many errors. For others, only rounding."""
    error = records["error"]
    doubt = np.minimum(errors * error, _WIDEST_TIE * (1 - records["probability"]))
    return _ROUNDING + np.where(error < SETTLED, doubt, 0)


def _decisive(records: Array, margin: Array | float = 0.0) -> Array:
    """Each trial's highest probability, up to any stop for futility, and the error of that."""
    futile = records["futility"] == 1
    earlier_stops = np.cumsum(futile, axis=-1) - futile
    scores = np.where(earlier_stops > 0, 0, records["probability"] + margin)
    scores = np.nan_to_num(scores, nan=1.0)  # a failed analysis counts against the design
    at = np.arange(len(scores)), scores.argmax(axis=-1)
    return np.array([scores[at], np.nan_to_num(records["error"][at])])


def _upper_quantile(scores: Array, weights: Array, rate: float) -> float:
    """The highest score that must fail, if at most `rate` of the weight may succeed."""
    order = np.argsort(-scores)
    first = np.searchsorted(np.cumsum(weights[order]), rate, side="right")
    return float(scores[order[first]]) if first < len(order) else 0.0
