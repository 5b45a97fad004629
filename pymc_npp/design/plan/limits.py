"""Refuse a design that is too large to end, before any of its work begins."""

from collections.abc import Sized
from typing import Any

from pymc_npp.basics.arguments import whole_number

_MOST_TRIALS, _MOST_DRAWS = 10_000_000, 1_000_000
_MOST_RECORDS = 50_000_000  # one for each analysis of each trial, of about 100 bytes
# For each list that a design takes: its greatest length, and what to do about a longer one.
_LISTS = {
    "scenarios": (1000, "Use a coarser grid or a sampling prior, or split them among calls."),
    "looks": (500, "Analyse the patients in larger groups."),
    "sizes": (100_000, "Give a narrower range, or a larger step, as in range(20, 2000, 10)."),
    "discounts or models to compare": (200, "Use a coarser grid, or split them among calls."),
    "claims": (200, "Make the quantity a vector of fewer elements, or one element."),
}


def read_trials(trials: Any, minimum: int) -> int:
    count = whole_number("trials", trials, minimum)
    if count > _MOST_TRIALS:
        raise ValueError(
            f"trials is {count:,}, and the limit is {_MOST_TRIALS:,}. Pass fewer: 100,000 already "
            "give any rate to within an error of 0.002."
        )
    return count


def read_draws(draws: Any) -> int:
    count = whole_number("draws", draws, minimum=400)
    if count > _MOST_DRAWS:
        raise ValueError(
            f"draws is {count:,} for each trial, and the limit is {_MOST_DRAWS:,}. Pass fewer, or "
            "leave it out: a trial whose decision is in doubt gets more points anyway."
        )
    return count


def require_few(kind: str, items: Any) -> None:
    """Refuse too long a list. Anything that has no length is left to the code that reads it."""
    if not isinstance(items, Sized) or getattr(items, "ndim", 1) == 0:
        return
    most, remedy = _LISTS[kind]
    try:
        count = len(items)
    except OverflowError:  # of a range
        raise ValueError(f"A design takes at most {most:,} {kind}. {remedy}") from None
    if count > most:
        raise ValueError(f"A design takes at most {most:,} {kind}, not {count:,}. {remedy}")


def require_room(trials: int, scenarios: int, analyses: int) -> None:
    """`analyses` are those of one trial: at each look, of each claim, under each discount."""
    records = trials * scenarios * analyses
    if records > _MOST_RECORDS:
        raise ValueError(
            f"{trials:,} trials in each of {scenarios:,} scenarios need {records:,} analyses, and "
            f"the limit is {_MOST_RECORDS:,}. Pass fewer trials, looks or discounts, or split the "
            "scenarios among calls."
        )
