"""The numbers that are kept of each trial."""

from enum import IntEnum

import numpy as np

from pymc_npp.common import Array


class Field(IntEnum):
    """Of one analysis at one stage. The mean of each source's a0 follows them."""

    SUCCESS = 0
    FUTILITY = 1
    ROUTE = 2
    PROBABILITY = 3
    ERROR = 4  # of the probability; for a rule that is a function, 1 if it is in doubt
    ESTIMATE = 5
    SD = 6
    LOWER = 7
    UPPER = 8


class Route(IntEnum):
    LOW_RANK = 0  # only in trials that an earlier release saved
    POOL = 1
    OWN_POOL = 2
    NUTS = 3


# A trial's row holds the true quantity, a checksum of its data, and then its records.
TRUTH, CHECKSUM, FIRST_RECORD = range(3)
# A probability within this many errors of a bound could lie on its other side.
DOUBTFUL_ERRORS = 3.5
# Probabilities with less error than this, which still cannot be told apart, are ties.
SETTLED = 2e-4
LIKELY = 1e-4  # the chance of an outcome whose doubt is worth settling
STOPS = (Field.SUCCESS, Field.FUTILITY)


def at_stop(records: Array) -> tuple[Array, Array]:
    """From records of shape (..., stage, field), the stage at which each stops, and its record."""
    stops = (records[..., Field.SUCCESS] == 1) | (records[..., Field.FUTILITY] == 1)
    stops[..., -1] = True
    stage = stops.argmax(axis=-1)
    final = np.take_along_axis(records, stage[..., None, None], axis=-2)[..., 0, :]
    final[..., Field.FUTILITY] *= 1 - final[..., Field.SUCCESS]
    return stage, final


def with_threshold(records: Array, threshold: float) -> Array:
    """Decide again by another threshold. Every stage must have been analysed."""
    decided = records.copy()
    probability = records[..., Field.PROBABILITY]
    decided[..., Field.SUCCESS] = np.where(np.isnan(probability), np.nan, probability >= threshold)
    return decided


def margins(records: Array, *bounds: float | Array | None) -> Array:
    """How many of its errors each record's decision is from going the other way."""
    probability, error = records[..., Field.PROBABILITY], records[..., Field.ERROR]
    found = np.where(error == 1, 0.0, np.inf)
    for bound in (bound for bound in bounds if bound is not None):
        found = np.fmin(found, np.abs(probability - bound) / (error + 1e-12))
    return found
