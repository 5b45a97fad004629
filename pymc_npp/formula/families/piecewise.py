"""The piecewise exponential family: the baseline's hazard is constant between breaks."""

from collections.abc import Collection
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.family import Extras, Outcome
from pymc_npp.formula.families.survival import Survival
from pymc_npp.formula.priors import DefaultPrior, Priors, numbers_text

MOST_BREAKS = 100
_DEFAULT_PIECES = 5
# A default piece is in doubt if it holds this share of the trial's events, and its halves differ.
_CROWDED, _UNEQUAL_HAZARDS, _SURE = 0.45, 1.5, 3.0


class PiecewiseExponential(Survival):
    """`Intercept` is the log hazard in the first piece, and `baseline` what each later one adds."""

    options = ("horizon", "breaks")

    @cached_property
    def starts(self) -> Array:
        if self.breaks is not None:
            return _given_starts(self.breaks)
        times = self.history["y"][self.history["event"] == 1].to_numpy()
        if len(times):
            # Wide pieces assume much of the hazard, so a vague model takes them only if it must.
            return _starts_among(times, events_for_a_piece=2 if self.is_vague else 15)
        if self.horizon is None:
            raise ValueError(
                "The default breaks come from the history's events, or from the horizon, and there "
                "is neither. Pass breaks=, as the protocol states them."
            )
        return np.linspace(0, self.horizon, _DEFAULT_PIECES)[:-1]

    @property
    def words(self) -> str:
        breaks = "no breaks"
        if len(self.starts) > 1:
            breaks = f"breaks at {numbers_text(self.starts[1:]).strip('[]')}"
        return f"piecewise exponential proportional hazards, with {breaks}"

    @property
    def extras(self) -> tuple[str, ...]:
        return ("baseline",) if len(self.starts) > 1 else ()

    @property
    def has_constant_hazard(self) -> bool:
        """Only if the user says so."""
        return self.breaks is not None and len(self.starts) == 1

    def misfit(self, rows: pd.DataFrame) -> tuple[str, str] | None:
        """A short history, or a quick one, can leave most of the trial in a single piece."""
        times = rows["y"][rows["event"] == 1].to_numpy()
        if self.breaks is not None or not len(times) or not self.history["event"].any():
            return None
        for start, end in pairwise([*self.starts, np.inf]):
            own = times[(times > start) & (times <= end)]
            if len(own) > _CROWDED * len(times) and _hazard_changes(rows["y"], own, start, end):
                finding = (
                    "The default breaks, which follow the history's events, leave "
                    f"{len(own) / len(times):.0%} of the trial's in the piece from {start:.4g}, "
                    "over which its hazard is far from constant."
                )
                return finding, "Pass breaks=, as the protocol states them."
        return None

    def absorbs_units(self, separate: Collection[str], shares_coefficients: bool) -> bool:
        """The breaks are in one unit for all."""
        return len(self.starts) == 1 and "Intercept" in separate

    def extra(self, priors: Priors, key: str, name: str) -> tuple[Graph, str]:
        dim = priors.dim("piece", [f"from {start:.6g}" for start in self.starts[1:]])
        meaning = ", as the log of each later piece's hazard over the first's"
        prior = priors.given(key, is_coefficient=True)
        if prior is None:
            prior = DefaultPrior(2.5, meaning=meaning)
        return priors.coefficient(prior, name, (dim,)), name

    def _logs(self, extras: Extras) -> Graph:
        return pt.concatenate([pt.zeros(1), *extras.values()])

    def _exposures(self, times: Graph) -> Graph:
        return (times[:, None] - self.starts).clip(0, np.diff(self.starts, append=np.inf))

    def time_after(self, times: Array, further: Array, extras: Extras) -> Array:
        hazards = np.exp(np.r_[0, extras.get("baseline", ())])
        at_starts = self._exposures(self.starts) @ hazards
        goals = self._exposures(times) @ hazards + further
        piece = np.searchsorted(at_starts, goals, side="right") - 1
        return np.asarray(self.starts[piece] + (goals - at_starts[piece]) / hazards[piece])

    def cumulative(self, times: Graph, extras: Extras) -> Graph:
        return pt.dot(self._exposures(times), pt.exp(self._logs(extras)))

    def log_hazard(self, times: Graph, extras: Extras) -> Graph:
        is_past = times[:, None] > np.r_[-np.inf, self.starts[1:]]
        is_within = is_past & (times[:, None] <= np.r_[self.starts[1:], np.inf])
        return pt.dot(is_within.astype("float64"), self._logs(extras))

    def telling_times(self, patients: Outcome) -> Array:
        """The end of each piece, unless the patients' follow-up ends within it.

        For their exposures x there, a hazard that is a line has the same mean over a length of
        sum(x²) / sum(x).
        """
        ends = np.r_[self.starts[1:], 2 * self.starts[-1]]
        last = np.searchsorted(self.starts, patients.y.max()) - 1
        exposures = self._exposures(patients.y)[:, last]
        ends[last] = self.starts[last] + exposures @ exposures / exposures.sum()
        return ends

    def member_through(self, patients: Outcome, logs: Graph) -> tuple[Graph, Extras]:
        exposures = self._exposures(self.telling_times(patients))
        # Far out in the prior, rounding may leave a difference just below 0.
        hazards = pt.log(abs(pt.dot(np.linalg.inv(exposures), pt.exp(logs))))
        return hazards[:1], dict.fromkeys(self.extras, hazards[1:] - hazards[0])

    def restricted_mean(self, eta: Graph, extras: Extras) -> Graph:
        [lengths] = self._exposures(np.array([self.horizon]))
        used = np.flatnonzero(lengths)
        hazards = pt.exp(eta)[:, None] * pt.exp(self._logs(extras))[used]
        within = -pt.expm1(-hazards * lengths[used]) / hazards
        return (self.survival(eta, self.starts[used], extras) * within).sum(axis=1)


def _hazard_changes(followed: pd.Series, event_times: Array, start: float, end: float) -> bool:
    """Between the two halves of the events in one piece."""
    middle = np.median(event_times)
    events = np.array([(event_times <= middle).sum(), (event_times > middle).sum()])
    exposures = [(followed.clip(a, b) - a).sum() for a, b in ((start, middle), (middle, end))]
    if not (events.all() and all(exposures)):
        return False
    gap = abs(np.diff(np.log(events / exposures))[0])
    return bool(gap > max(np.log(_UNEQUAL_HAZARDS), _SURE * np.sqrt(np.sum(1 / events))))


def _given_starts(given: Any) -> Array:
    """A first break at 0, or a last one at infinity, only marks an end."""
    if np.size(given) > MOST_BREAKS:
        raise ValueError(f"breaks lists {np.size(given):,} times. Give at most {MOST_BREAKS}.")
    breaks = np.atleast_1d(np.asarray(given, dtype=float)).tolist()
    if breaks[:1] == [0]:
        breaks = breaks[1:]
    if breaks[-1:] == [np.inf]:
        breaks = breaks[:-1]
    starts = np.array([0.0, *breaks])
    if not (np.isfinite(starts).all() and (np.diff(starts) > 0).all()):
        raise ValueError(f"breaks must be rising times above 0, not {given}.")
    return starts


def _starts_among(times: Array, events_for_a_piece: int) -> Array:
    """Of pieces that share out the times of some events."""
    count = np.clip(len(times) // events_for_a_piece, 1, _DEFAULT_PIECES)
    distinct = np.unique(times)
    at = np.searchsorted(distinct, np.quantile(times, np.arange(1, count) / count, method="lower"))
    at = np.unique(at[at < len(distinct) - 1])
    # Between two events, and at no round number, so that no rounding decides where one falls.
    return np.r_[0, 0.618 * distinct[at] + 0.382 * distinct[at + 1]]
