"""The numbers that are kept of each trial."""

from enum import IntEnum
from typing import NamedTuple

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


# A trial's row holds the true quantity, a checksum of its data, and then its records.
TRUTH, CHECKSUM, FIRST_RECORD = range(3)


class Finished(NamedTuple):
    """Some trials of one task. A failed one has NaN for its numbers, and a reason."""

    task: int
    trials: Array
    values: Array
    errors: dict[int, str]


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


def highest_probability(records: Array) -> Array:
    """The largest threshold at which each trial would succeed, before any stop for futility."""
    futile = records[..., Field.FUTILITY] == 1
    is_over = np.cumsum(futile, axis=-1) - futile > 0
    return np.asarray(np.where(is_over, 0, records[..., Field.PROBABILITY]).max(axis=-1))


class Route(IntEnum):
    LOW_RANK = 0
    POOL = 1
    OWN_POOL = 2
    NUTS = 3
