"""Rebuild patients from a Kaplan-Meier curve and its numbers at risk (Guyot et al., 2012).

Between two numbers at risk, patients are censored at even times. An event falls due whenever the
curve has dropped by half a patient below the rebuilt one. The count of the censored is the one that
leaves the next number at risk.
"""

from bisect import bisect_left
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.types import Array

_SLIP = 0.02  # in survival, of a digitizer
_SURELY_SOME = 7.0  # expected events, of which it is not believed that none happened
_RECENT_EVENTS = 8
# Numbers at risk are in doubt if they end so many times sooner than the curve, with few left.
_SHORT, _FEW_LEFT = 5.0, 0.6


class _Stretch(NamedTuple):
    """The rebuilt patients of one stretch of time, and how things stand at its end."""

    events: list[float]
    censored: list[float]
    at_risk: int
    survival: float


def rebuilt_patients(
    times: Array, survival: Array, at_risk: Mapping[float, int], events: int | None
) -> tuple[Array, Array]:
    """Each one's time, and whether it is an event. `at_risk` has rising times, from 0."""
    _require_one_unit(times, survival, at_risk)
    curve = _Curve(times, survival)
    marks = list(at_risk)
    stretches = [_Stretch([], [], at_risk[0], 1.0)]
    censoring = 0.0  # patients for each unit of time, in the latest stretch
    for start, end in pairwise(marks):
        before = stretches[-1]
        if not at_risk[end] and np.interp(end, times, survival) - survival[-1] > _SLIP:
            raise ValueError(
                f"at_risk leaves nobody after time {end:g}, but the curve falls until "
                f"{times[-1]:g}. Check that both are of one arm, and in one unit of time."
            )
        if not at_risk[end] and start < times[-1] < end:
            # The last patient left where the curve ends.
            stretches.append(
                curve.to_the_end(before, start, curve.censored_to_leave(before, start))
            )
            break
        stretches.append(curve.leaving(at_risk[end], before, start, end))
        _require_possible(before, stretches[-1], at_risk[end], end)
        censoring = len(stretches[-1].censored) / (end - start)
    last = stretches[-1]
    if last.at_risk:
        start = marks[-1]
        if events is None:
            at_that_rate = round(censoring * max(times[-1] - start, 0))
            count = curve.most_censored(at_that_rate, last, start)
        else:
            count = curve.censored_for(events - sum(len(s.events) for s in stretches), last, start)
        stretches.append(curve.to_the_end(last, start, count))
    event_times = np.array([time for each in stretches for time in each.events])
    all_times = np.r_[event_times, [time for each in stretches for time in each.censored]]
    _require_whole_curve(times, event_times, all_times)
    order = np.argsort(all_times, kind="stable")
    return all_times[order], order < len(event_times)


class _Curve:
    def __init__(self, times: Array, survival: Array) -> None:
        self._times = times.tolist()
        self._fallen = (1 - survival).tolist()
        # A drop at time 0 is put just after it, where every family has a density.
        self._earliest = times[times > 0][0] / 100

    def _due(self, survival: float, at_risk: int) -> float:
        """The time of the next event. Those of one drop are spread since the point before."""
        point = bisect_left(self._fallen, 1 - survival * (1 - 0.5 / at_risk))
        if point == len(self._times):
            return np.inf
        before, after = self._fallen[point - 1 : point + 1]
        share = (1 - survival * (1 - 1 / at_risk) - before) / (after - before)
        is_last_of_drop = 1 - survival * (1 - 1.5 / at_risk) > after
        start, end = self._times[point - 1 : point + 1]
        return max(end if is_last_of_drop else start + share * (end - start), self._earliest)

    def walk(self, before: _Stretch, start: float, end: float, count: int) -> _Stretch:
        """From `start` to just before `end`, with so many censored."""
        at_risk, survival = before.at_risk, before.survival
        waiting = np.linspace(end, start, count + 2)[1:-1].tolist()
        events: list[float] = []
        censored: list[float] = []
        now = start
        while at_risk:
            due = max(self._due(survival, at_risk), now)
            if waiting and waiting[-1] < due:
                now = waiting.pop()
                censored.append(now)
            elif due < end:
                now = due
                events.append(now)
                survival *= 1 - 1 / at_risk
            else:
                break
            at_risk -= 1
        return _Stretch(events, censored, at_risk, survival)

    def leaving(self, at_risk: int, before: _Stretch, start: float, end: float) -> _Stretch:
        """With the fewest censored that leave no more than so many at risk."""

        def is_enough(count: int) -> bool:
            return self.walk(before, start, end, count).at_risk <= at_risk

        return self.walk(
            before, start, end, bisect_left(range(before.at_risk), True, key=is_enough)
        )

    def _end_after(self, start: float) -> float:
        return float(np.nextafter(max(self._times[-1], start), np.inf))

    def censored_to_leave(self, before: _Stretch, start: float) -> int:
        """The count that leaves one patient when the curve ends."""
        return len(self.leaving(1, before, start, self._times[-1]).censored)

    def most_censored(self, limit: int, before: _Stretch, start: float) -> int:
        """Up to a limit, the largest count that leaves patients for the whole fall of the curve."""

        def is_too_many(count: int) -> bool:
            found = self.to_the_end(before, start, count)
            last = max(found.events + found.censored)
            return bool(self._fallen[-1] - np.interp(last, self._times, self._fallen) > _SLIP)

        return bisect_left(range(1, limit + 1), True, key=is_too_many)

    def censored_for(self, events: int, before: _Stretch, start: float) -> int:
        """The count that leaves so many events from `start` on, or as near as may be."""

        def is_enough(count: int) -> bool:
            return len(self.walk(before, start, self._end_after(start), count).events) <= events

        return bisect_left(range(2 * before.at_risk), True, key=is_enough)

    def to_the_end(self, before: _Stretch, start: float, count: int) -> _Stretch:
        """Whoever is left at the end of the curve is censored there."""
        found = self.walk(before, start, self._end_after(start), count)
        rest = [max(self._times[-1], start)] * found.at_risk
        return _Stretch(found.events, found.censored + rest, 0, found.survival)


def _require_one_unit(times: Array, survival: Array, at_risk: Mapping[float, int]) -> None:
    """Numbers at risk in years, under a curve in months, would censor nearly everyone at once."""
    time, count = list(at_risk.items())[-1]
    uncensored = at_risk[0] * np.interp(time, times, survival)
    if time < times[-1] / _SHORT and count < _FEW_LEFT * uncensored:
        raise ValueError(
            f"at_risk falls from {at_risk[0]} to {count} by time {time:g}, when the curve leaves "
            f"{uncensored:.0f}, and goes on to {times[-1]:g}. Give both in one unit of time. If "
            "they are, give the curve only as far as the numbers at risk."
        )


def _require_possible(before: _Stretch, after: _Stretch, at_risk: int, time: float) -> None:
    if at_risk > after.at_risk + 2 + _SLIP * before.at_risk / max(before.survival, _SLIP):
        raise ValueError(
            f"at_risk has {at_risk} patients at time {time:g}, but the curve leaves at most "
            f"{after.at_risk}. Check that both are of one arm, and in one unit of time."
        )


def _require_whole_curve(times: Array, events: Array, followed: Array) -> None:
    """A curve is flat after its last point, which it cannot be for long."""
    last = followed.max()
    recent = np.r_[0, events][-_RECENT_EVENTS - 1 :]
    exposure = (followed.clip(recent[0], times[-1]) - recent[0]).sum()
    beyond = (followed - times[-1]).clip(min=0).sum()
    if (len(recent) - 1) * beyond > _SURELY_SOME * exposure:
        raise ValueError(
            f"The curve ends at time {times[-1]:g}, but at_risk has patients until {last:g}. Give "
            "the curve to its end or leave those numbers out, and check their unit of time."
        )
