"""How a planned trial runs: with outcomes at fixed times, or until each patient has an event."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.formula.plan import Planned

OUTCOME, EVENT, PRESENT = "planned outcome", "planned event", "planned presence"

# The values of the pm.Data of the outcomes, and the trial's size, events and date by then.
Analysis = tuple[dict[str, Array], dict[str, float]]
# From each patient's time so far to their outcomes, with a column for each visit.
Draw = Callable[[Array], Array]


class SoFar(NamedTuple):
    """The patients of a trial under way. An outcome that is not yet known is NaN."""

    outcomes: Array = np.zeros(0)
    events: Array = np.zeros(0, dtype=bool)
    at_risk: Array = np.zeros(0, dtype=bool)


class Course(ABC):
    @abstractmethod
    def require_sound(self, plan: Planned, looks: Sequence[float] = ()) -> None: ...

    @abstractmethod
    def known(self, so_far: SoFar, shape: tuple[int, int]) -> dict[str, Array]:
        """The data of the patients so far, among those of all the patients and visits."""

    @abstractmethod
    def run(
        self,
        plan: Planned,
        so_far: SoFar,
        draw: Draw,
        counts: Sequence[int],
        rng: np.random.Generator,
    ) -> list[Analysis]:
        """With an analysis at each count, of events or else of patients."""

    @abstractmethod
    def dropout_text(self, dropout: float) -> str: ...

    @abstractmethod
    def timings(self, plan: Planned, counts: Sequence[int], end: str) -> list[str]:
        """When each analysis takes place, in words."""

    def has_looks_by_entry(self, plan: Planned) -> bool:
        """Whether a look's share of the patients is not its share of the information."""
        return False


@dataclass(frozen=True)
class AtFixedTimes(Course):
    counts_events: bool = True  # whether the sum of the outcomes is a number of events

    def require_sound(self, plan: Planned, looks: Sequence[float] = ()) -> None:
        if plan.events is not None:
            raise ValueError("Only a survival trial can end at some events. Leave events out.")
        if plan.dropout >= 1:
            raise ValueError("For this family, dropout is the share that is lost. Keep it below 1.")

    def known(self, so_far: SoFar, shape: tuple[int, int]) -> dict[str, Array]:
        outcomes = np.full(shape, np.nan)
        outcomes[: len(so_far.outcomes), 0] = so_far.outcomes
        present = ~np.isnan(outcomes.ravel())
        return {OUTCOME: np.where(present, outcomes.ravel(), 1.0), PRESENT: 1.0 * present}

    def run(
        self,
        plan: Planned,
        so_far: SoFar,
        draw: Draw,
        counts: Sequence[int],
        rng: np.random.Generator,
    ) -> list[Analysis]:
        """A look waits for its last patient's outcome, while others enter."""
        outcomes = draw(np.zeros(plan.size)).astype(float)
        share_of_visits = np.arange(1, outcomes.shape[1] + 1) / outcomes.shape[1]
        stays = rng.random((plan.size, 1)) < (1 - plan.dropout) ** share_of_visits
        is_known = ~np.isnan(so_far.outcomes)
        outcomes[np.flatnonzero(is_known), 0] = so_far.outcomes[is_known]
        stays[np.flatnonzero(~so_far.at_risk)] = False
        stays[np.flatnonzero(is_known)] = True
        entries = plan.entries(rng)
        found = []
        for count in counts:
            present = stays & (np.arange(plan.size) < count)[:, None]
            tallies = {"size": float(count)}
            if plan.accrual is not None:
                date = entries[count - 1] + (plan.follow_up or 0)
                tallies = {"size": float((entries <= date).sum()), "duration": date}
            if self.counts_events:
                tallies["events"] = outcomes[present].sum()
            data = {OUTCOME: (outcomes * present).ravel(), PRESENT: 1.0 * present.ravel()}
            found.append((data, tallies))
        return found

    def dropout_text(self, dropout: float) -> str:
        return f"at random, {dropout:.1%} by the last visit"

    def timings(self, plan: Planned, counts: Sequence[int], end: str) -> list[str]:
        return [f"at {count} patients followed up" for count in counts]


class UntilAnEvent(Course):
    def require_sound(self, plan: Planned, looks: Sequence[float] = ()) -> None:
        if plan.events is None and plan.follow_up is None:
            raise ValueError(
                "A survival trial needs an end. Give planned events=, follow_up= or both."
            )
        enter_at_once = plan.accrual is None or not plan.accrual[0][-1]
        if looks and plan.events is None and enter_at_once:
            raise ValueError(
                "These looks are shares of patients who all enter at once. Plan events=."
            )

    def known(self, so_far: SoFar, shape: tuple[int, int]) -> dict[str, Array]:
        to_come = np.zeros(shape[0] - len(so_far.outcomes))
        entered = np.arange(shape[0]) < len(so_far.outcomes)
        return _censored(
            np.r_[so_far.outcomes, to_come], np.r_[so_far.events, to_come] > 0, entered
        )

    def run(
        self,
        plan: Planned,
        so_far: SoFar,
        draw: Draw,
        counts: Sequence[int],
        rng: np.random.Generator,
    ) -> list[Analysis]:
        """Under way, the calendar starts now, and those at risk go on from their time so far."""
        to_come = np.zeros(plan.size - len(so_far.outcomes))
        followed = np.r_[so_far.outcomes, to_come]
        is_open = np.r_[so_far.at_risk, to_come == 0]
        entries = np.r_[-so_far.outcomes, plan.entries(rng, len(so_far.outcomes))]
        times = draw(followed)[:, 0]
        lost = followed + rng.exponential(size=plan.size) / (plan.dropout + 1e-300)
        is_event = np.where(is_open, times <= lost, np.r_[so_far.events, to_come] > 0)
        times = np.where(is_open, np.minimum(times, lost), followed)
        dates = entries + times
        event_dates = np.r_[np.sort(dates[is_event]), np.full(plan.size, np.inf)]
        # If the events run out, it ends when the last patient has left.
        end = dates.max()
        if plan.follow_up is not None:
            end = min(end, entries[is_open].max(initial=-np.inf) + plan.follow_up)
        found = []
        for count in counts:
            if plan.events:
                due = event_dates[count - 1]
            else:
                due = entries[count - 1] if count < plan.size else end
            date = max(min(due, end), 0.0)
            entered = entries <= date
            events = is_event & (dates <= date)
            tallies = {"size": entered.sum(), "events": events.sum(), "duration": date}
            if plan.events:
                tallies["short_of_events"] = due > date
            found.append((_censored(np.minimum(times, date - entries), events, entered), tallies))
        return found

    def dropout_text(self, dropout: float) -> str:
        return f"at a hazard of {dropout:g}"

    def timings(self, plan: Planned, counts: Sequence[int], end: str) -> list[str]:
        unit = "events" if plan.events else "patients entered"
        return [*(f"at {count} {unit}" for count in counts[:-1]), f"at {end}"]

    def has_looks_by_entry(self, plan: Planned) -> bool:
        return plan.events is None


def _censored(times: Array, events: Array, entered: Array) -> dict[str, Array]:
    """A patient with no time at risk gets a time of 1, which has a logarithm, and no weight."""
    present = entered & ((times > 0) | events)
    return {OUTCOME: np.where(present, times, 1.0), EVENT: 1.0 * events, PRESENT: 1.0 * present}
