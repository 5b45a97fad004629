"""The numbers that are kept of each trial, as structured arrays. A checkpoint has this order."""

from enum import IntEnum
from typing import Any

import numpy as np

from pymc_npp.basics.types import Array

STOPS: tuple[str, ...] = ("success", "futility")
# A record is of one analysis at one stage. It has these fields, and the mean of each source's a0.
# "error" is that of the probability.
FIELDS = (*STOPS, "route", "probability", "error", "estimate", "sd", "lower", "upper")
# Under criteria that must all hold, "probability" is what the first threshold is held against: the
# first claim's, or 0 if another criterion fails. "criteria" then has each claim's own, and "margin"
# says how many errors the decisions that do not rest on that threshold are from changing.
_CHANCE = [("probability", "<f8"), ("error", "<f8")]
# A rule that is a function gives no margin. This "error" marks a decision of one that is in doubt.
FUNCTION_IN_DOUBT = 1

# A probability within this many errors of a bound could lie on its other side.
DOUBTFUL_ERRORS = 3.5
# Probabilities with less error than this, which still cannot be told apart, are ties.
SETTLED = 2e-4
NEVER = 2.0  # a threshold that no probability reaches
LIKELY = 1e-4  # the chance of an outcome whose doubt is worth settling
_TINY_ERROR = 1e-12  # added to an error, which may be 0, before dividing by it


class Route(IntEnum):
    """How a posterior was found, from the cheapest way to the dearest. Files keep these codes."""

    POOL = 0
    OWN_POOL = 1
    NUTS = 2


def record_type(sources: int, claims: int = 1, criteria: int = 0) -> np.dtype[np.void]:
    """With several claims, each has its own fields too."""
    fields: list[Any] = [(name, "<f8") for name in FIELDS]
    if criteria:
        fields += [("criteria", _CHANCE, (criteria,)), ("margin", "<f8")]
    whole = [*fields, ("a0", "<f8", (sources,))]
    if claims > 1:
        whole.append(("claims", fields, (claims,)))
    return np.dtype(whole)


def has_claims(record: np.dtype[np.void]) -> bool:
    """Whether a type of record has fields for each of several claims."""
    return "claims" in (record.names or ())


def has_criteria(record: np.dtype[np.void]) -> bool:
    return "criteria" in (record.names or ())


def of_first_claim(records: Array) -> Array:
    """Its own "probability" and "error", whether or not other criteria hold."""
    return records["criteria"][..., 0] if has_criteria(records.dtype) else records


def trial_type(
    record: np.dtype[np.void], analyses: int, stages: int, tallies: int
) -> np.dtype[np.void]:
    """The true quantity, a checksum of the data, the records, and any tallies of a plan."""
    shape = record["claims"].shape if has_claims(record) else ()
    fields: list[Any] = [("truth", "<f8", shape), ("checksum", "<f8")]
    fields.append(("records", record, (analyses, stages)))
    if tallies:
        fields.append(("tallies", "<f8", (stages, tallies)))
    return np.dtype(fields)


def of_any_claim(each: Array) -> Array:
    """Join records that have the claims last: one success will do, but futility takes all."""
    if each.shape[-1] == 1:
        return each[..., 0]
    *shape, claims = each.shape
    criteria = each.dtype["criteria"].shape[0] if has_criteria(each.dtype) else 0
    joined = np.full(shape, np.nan, record_type(each.dtype["a0"].shape[0], claims, criteria))
    likeliest = _picked(each, each["probability"].argmax(axis=-1))
    for name in ("probability", "error", "a0"):
        joined[name] = likeliest[name]
    if criteria:
        joined["criteria"] = likeliest["criteria"]
        joined["margin"] = each["margin"].min(axis=-1)
    joined["claims"] = each[[name for name in each.dtype.names or () if name != "a0"]]
    joined["success"] = each["success"].max(axis=-1)
    joined["futility"] = each["futility"].min(axis=-1)
    joined["route"] = each["route"].max(axis=-1)
    return joined


def _picked(records: Array, positions: Array) -> Array:
    """One record from along the last axis, for each place on the other axes."""
    return np.take_along_axis(records, positions[..., None], axis=-1)[..., 0]


def of_false_claims(records: Array, holds: Array, stops: bool) -> Array:
    """The records as if only the false claims were tested. `holds` marks each trial's true ones.

    With `stops`, the success of a true claim still ends the trial. It is recorded as a stop for
    futility, so that no later stage counts.
    """
    judged = records.copy()
    is_false = ~holds[:, None, None, :]
    judged["futility"] = np.maximum(records["futility"], records["success"] * stops)
    for name in ("success", "probability"):
        judged[name] = (records["claims"][name] * is_false).max(axis=-1)
    return judged


def has_no_mean(records: Array) -> Array:
    """Whether the far tail of the posterior carries the estimate. An infinite sd marks that."""
    return np.isinf(records["sd"])


def has_ended(records: Array, stops: tuple[str, ...] = STOPS) -> Array:
    """Mark the analyses that failed, or that made one of the decisions in `stops`."""
    return np.any([np.isnan(records["success"]), *(records[name] == 1 for name in stops)], axis=0)


def at_stop(records: Array) -> tuple[Array, Array]:
    """From records with the stages last, the stage at which each stops, and its record."""
    stops = has_ended(records)
    stops[..., -1] = True
    stage = stops.argmax(axis=-1)
    final = _picked(records, stage)
    final["futility"] *= 1 - final["success"]  # success goes before futility
    return stage, final


def with_threshold(records: Array, threshold: float | Array) -> Array:
    """Decide again by another threshold, or one for each stage. All must have been analysed."""
    decided = records.copy()
    parts = [(decided, threshold)]
    if has_claims(records.dtype):
        parts.append((decided["claims"], np.asarray(threshold)[..., None]))
    for part, bound in parts:
        probability = part["probability"]
        part["success"] = np.where(np.isnan(probability), np.nan, probability >= bound)
    return decided


def without_futility(records: Array) -> Array:
    decided = records.copy()
    decided["futility"][~np.isnan(records["futility"])] = 0
    return decided


def margins(records: Array, *bounds: float | Array | None) -> Array:
    """How many of its errors each record's decision is from going the other way."""
    is_in_doubt = records["error"] == FUNCTION_IN_DOUBT
    least = np.where(is_in_doubt, 0.0, np.inf)
    if has_criteria(records.dtype):
        least = np.fmin(least, records["margin"])
    for bound in bounds:
        if bound is not None:
            distance = np.abs(records["probability"] - bound)
            least = np.fmin(least, distance / (records["error"] + _TINY_ERROR))
    return least
