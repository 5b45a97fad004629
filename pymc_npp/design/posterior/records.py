"""The numbers that are kept of each trial, as structured arrays. A checkpoint has this order."""

from enum import IntEnum
from typing import Any

import numpy as np

from pymc_npp.basics.types import Array

# Of one analysis at one stage. "error" is that of the probability; for a rule that is a function,
# it is 1 if the decision is in doubt. The mean of each source's a0 follows these.
STOPS: tuple[str, ...] = ("success", "futility")
FIELDS = (*STOPS, "route", "probability", "error", "estimate", "sd", "lower", "upper")

# A probability within this many errors of a bound could lie on its other side.
DOUBTFUL_ERRORS = 3.5
# Probabilities with less error than this, which still cannot be told apart, are ties.
SETTLED = 2e-4
NEVER = 2.0  # a threshold that no probability reaches
LIKELY = 1e-4  # the chance of an outcome whose doubt is worth settling


class Route(IntEnum):
    LOW_RANK = 0  # only in trials that an earlier release saved
    POOL = 1
    OWN_POOL = 2
    NUTS = 3


def record_type(sources: int, claims: int = 1) -> np.dtype[np.void]:
    """With several claims, each has its own fields too."""
    fields: list[Any] = [(name, "<f8") for name in FIELDS]
    several = [("claims", fields, (claims,))] * (claims > 1)
    return np.dtype([*fields, ("a0", "<f8", (sources,)), *several])


def trial_type(
    record: np.dtype[np.void], analyses: int, stages: int, tallies: int
) -> np.dtype[np.void]:
    """The true quantity, a checksum of the data, the records, and any tallies of a plan."""
    shape = record["claims"].shape if "claims" in (record.names or ()) else ()
    fields: list[Any] = [("truth", "<f8", shape), ("checksum", "<f8")]
    fields.append(("records", record, (analyses, stages)))
    return np.dtype(fields + [("tallies", "<f8", (stages, tallies))] * bool(tallies))


def of_any_claim(each: Array) -> Array:
    """Join records that have the claims last: one success will do, but futility takes all."""
    if each.shape[-1] == 1:
        return each[..., 0]
    *shape, claims = each.shape
    joined = np.full(shape, np.nan, record_type(each.dtype["a0"].shape[0], claims))
    best = np.take_along_axis(each, each["probability"].argmax(axis=-1)[..., None], -1)[..., 0]
    for name in ("probability", "error", "a0"):
        joined[name] = best[name]
    joined["claims"], joined["futility"] = each[list(FIELDS)], each["futility"].min(axis=-1)
    joined["success"], joined["route"] = each["success"].max(axis=-1), each["route"].max(axis=-1)
    return joined


def of_false_claims(records: Array, holds: Array, stops: bool) -> Array:
    """As if only those were tested. With `stops`, a true one that is accepted ends the trial."""
    found, claims, is_false = records.copy(), records["claims"], ~holds[:, None, None, :]
    found["futility"] = np.maximum(records["futility"], records["success"] * stops)
    for name in ("success", "probability"):
        found[name] = (claims[name] * is_false).max(axis=-1)
    return found


def has_no_mean(records: Array) -> Array:
    """Whether the far tail of the posterior carries the estimate. An infinite sd marks that."""
    return np.isinf(records["sd"])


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


def with_threshold(records: Array, threshold: float | Array) -> Array:
    """Decide again by another threshold, or one for each stage. All must have been analysed."""
    decided = records.copy()
    parts = [(decided, threshold)]
    if "claims" in (records.dtype.names or ()):
        parts.append((decided["claims"], np.asarray(threshold)[..., None]))
    for part, bound in parts:
        probability = part["probability"]
        part["success"] = np.where(np.isnan(probability), np.nan, probability >= bound)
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
