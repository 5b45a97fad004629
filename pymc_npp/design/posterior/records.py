"""The numbers that are kept of each trial, as structured arrays. A checkpoint has this order."""

from enum import IntEnum
from typing import Any

import numpy as np

from pymc_npp.common import Array

# Of one analysis at one stage. "error" is that of the probability; for a rule that is a function,
# it is 1 if the decision is in doubt. The mean of each source's a0 follows these.
FIELDS = (
    "success",
    "futility",
    "route",
    "probability",
    "error",
    "estimate",
    "sd",
    "lower",
    "upper",
)
STOPS = FIELDS[:2]
Record = dict[str, Any]

# A probability within this many errors of a bound could lie on its other side.
DOUBTFUL_ERRORS = 3.5
# Probabilities with less error than this, which still cannot be told apart, are ties.
SETTLED = 2e-4
LIKELY = 1e-4  # the chance of an outcome whose doubt is worth settling


class Route(IntEnum):
    LOW_RANK = 0  # only in trials that an earlier release saved
    POOL = 1
    OWN_POOL = 2
    NUTS = 3


def record_type(sources: int) -> np.dtype[np.void]:
    return np.dtype([*((name, "<f8") for name in FIELDS), ("a0", "<f8", (sources,))])


def trial_type(sources: int, analyses: int, stages: int) -> np.dtype[np.void]:
    """The true quantity, a checksum of the data, and the records."""
    records = ("records", record_type(sources), (analyses, stages))
    return np.dtype([("truth", "<f8"), ("checksum", "<f8"), records])


def has_ended(records: Array, stops: tuple[str, ...] = STOPS) -> Array:
    """By one of these decisions, or by a failure."""
    return np.any([np.isnan(records["success"]), *(records[name] == 1 for name in stops)], axis=0)


def at_stop(records: Array) -> tuple[Array, Array]:
    """From records with the stages last, the stage at which each stops, and its record."""
    stops = has_ended(records)
    stops[..., -1] = True
    stage = stops.argmax(axis=-1)
    final = np.take_along_axis(records, stage[..., None], axis=-1)[..., 0]
    final["futility"] *= 1 - final["success"]
    return stage, final


def with_threshold(records: Array, threshold: float) -> Array:
    """Decide again by another threshold. Every stage must have been analysed."""
    decided, probability = records.copy(), records["probability"]
    decided["success"] = np.where(np.isnan(probability), np.nan, probability >= threshold)
    return decided


def without_futility(records: Array) -> Array:
    decided = records.copy()
    decided["futility"] *= 0
    return decided


def margins(records: Array, *bounds: float | Array | None) -> Array:
    """How many of its errors each record's decision is from going the other way."""
    found = np.where(records["error"] == 1, 0.0, np.inf)
    for bound in (bound for bound in bounds if bound is not None):
        found = np.fmin(found, np.abs(records["probability"] - bound) / (records["error"] + 1e-12))
    return found
