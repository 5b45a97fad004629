"""Make a survival curve of the points that a digitizer wrote."""

from typing import Any

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.published.limits import MOST_POINTS

# How far a click may miss: in survival, and as a share of the time axis.
_SLIP, _SLIP_IN_TIME = 0.05, 0.02


def cleaned(times: Any, survival: Any) -> tuple[Array, Array]:
    """Times that rise from 0, and shares that fall from 1."""
    times, survival = _numbers(times, "times"), _numbers(survival, "survival")
    if len(times) != len(survival) or not 2 <= len(times) <= MOST_POINTS:
        raise ValueError(
            f"The curve has {len(times):,} times and {len(survival):,} values of survival. Give a "
            f"pair for each of 2 to {MOST_POINTS:,} points."
        )
    # A table of several curves has empty rows under the shorter ones.
    is_point = ~(np.isnan(times) & np.isnan(survival))
    times, survival = times[is_point], survival[is_point]
    if not (len(times) and np.isfinite([times, survival]).all()):
        raise ValueError("Each point of the curve needs a time and a survival, with none missing.")
    if survival.max() > 1 + _SLIP:
        survival = survival / 100
    if survival.min() < -_SLIP or survival.max() > 1 + _SLIP:
        raise ValueError("The curve's survival must be shares from 0 to 1, or percentages.")
    if times.max() <= 0 or times.min() < -_SLIP_IN_TIME * times.max():
        raise ValueError(
            f"The curve's times run from {times.min():g} to {times.max():g}. Count them from 0."
        )
    order = np.argsort(times, kind="stable")
    times, survival = times[order].clip(min=0), survival[order].clip(0, 1)
    _require_falling(times, survival)
    # A slip may swap the two ends of a step, so the shares are sorted too, and not averaged.
    return np.r_[0, times], np.r_[1, np.sort(survival)[::-1]]


def _numbers(given: Any, name: str) -> Array:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1:
        raise ValueError(f"The curve's {name} must be a list of numbers.")
    return values


def _require_falling(times: Array, survival: Array) -> None:
    """Each point is set beside the lowest of those that are clearly before it."""
    slip = _SLIP_IN_TIME * times[-1]
    lowest = np.r_[1, np.minimum.accumulate(survival)]
    rises = survival - lowest[np.searchsorted(times, times - slip)]
    if rises.max() > _SLIP:
        raise ValueError(
            f"The curve rises by {rises.max():.2g} up to time {times[rises.argmax()]:g}. Give the "
            "points of one arm and, for a cumulative incidence, 1 less that."
        )
    if survival[0] < 0.5 and times[0] <= slip:
        raise ValueError(
            f"The curve starts at {survival[:1].max():.2g}, and not at 1. For a cumulative "
            "incidence, give 1 less that."
        )
