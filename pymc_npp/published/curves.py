"""A published Kaplan-Meier curve, as the patients that would give it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import number_between
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import Array, Graph
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.formula.families.estimands import Extras
from pymc_npp.formula.families.family import Family, Outcome
from pymc_npp.formula.families.fits import kaplan_meier
from pymc_npp.formula.summaries.kind import Published
from pymc_npp.plots import trials
from pymc_npp.published.digitized import cleaned
from pymc_npp.published.limits import MOST_REBUILT, MOST_ROWS, read_patients
from pymc_npp.published.rebuilding import rebuilt_patients
from pymc_npp.results.chapters import Picture

_MISCOUNTED = 0.1  # the share by which the rebuilt events may miss the published ones


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PublishedCurve(Published):
    """The result of `published.curve`.

    Attributes
    ----------
    patients : DataFrame
        The rebuilt `time` and `event` of each.
    distance : float
        The largest gap between their Kaplan-Meier curve and the given one, at its points.
    """

    times: Array
    survival: Array
    patients: pd.DataFrame
    events: int | None  # as published

    has_patients = True

    @property
    def _rows(self) -> pd.DataFrame:
        times, events = self.patients["time"], self.patients["event"]
        return pd.DataFrame({"y": times, "event": events.astype(float), "weight": 1.0})

    @property
    def _outcome(self) -> Outcome:
        return Outcome(self._rows["y"].to_numpy(), self._rows["event"].to_numpy())

    @property
    def distance(self) -> float:
        times, steps = kaplan_meier(self._rows)
        rebuilt = steps[np.searchsorted(times, self.times, side="right") - 1]
        # Of the two ends of a step, the lower holds from then on.
        is_lowest = np.r_[np.diff(self.times) > 0, True] & (self.times > 0)
        return float(np.abs(rebuilt - self.survival)[is_lowest].max())

    @property
    def words(self) -> str:
        rebuilt = self.patients["event"].sum()
        stated = "" if self.events in (None, rebuilt) else f" for the {self.events} published"
        return f"a curve of {self.n:.0f} patients, rebuilt with {rebuilt} events{stated}"

    def rows(self, family: Family) -> pd.DataFrame:
        if not family.has_curves:
            raise ValueError("a survival curve needs a survival family, with Surv(time, event).")
        return self._rows

    def observe(self, name: str, family: Family, eta: Graph, shares: Array, extras: Extras) -> None:
        family.observe_curve(name, self._outcome, eta, shares, extras)

    def behind(
        self, family: Family, level: Graph, extras: Extras, rest: Graph, shares: Array
    ) -> tuple[Graph, Extras]:
        return family.behind_curve(self._outcome, level, extras, rest, shares)

    def fit(self, family: Family, eta: Graph, shares: Array, extras: Extras) -> tuple[Graph, Any]:
        return family.curve_fit(self._rows, eta, shares, extras)

    def picture(self, title: str) -> Picture:
        caption = (
            f"{title}. The rebuilt patients' curve is within {self.distance:.2g} of the given one."
        )
        draw = partial(trials.rebuilt, (self.times, self.survival), kaplan_meier(self._rows), title)
        return Picture(f"rebuilt curve of {title}", caption, draw, [1.8])


@public_call
def curve(
    times: Any,
    survival: Any,
    *,
    at_risk: Any,
    events: int | None = None,
    means: Mapping[str, Any] | None = None,
    arm: Any = None,
) -> PublishedCurve:
    """One arm's digitized Kaplan-Meier curve, as a history for a survival family.

    Parameters
    ----------
    times, survival : array_like
        Its points, in any order, as shares or percentages. Times are in the trial's unit.
    at_risk : dict
        The numbers at risk by time, from 0. A single number is that at time 0.
    events : int, optional
        How many there were in all, if the paper says.
    means : dict, optional
        The arm's mean covariates, as the columns of `published.arms` name them.
    arm : optional
        By default it is the control.

    Returns
    -------
    PublishedCurve

    Examples
    --------
    >>> import pymc_npp as npp
    >>> months, percent = [0, 6, 12, 18, 24], [100, 78, 61, 49, 40]
    >>> npp.published.curve(months, percent, at_risk={0: 200, 12: 110, 24: 52})
    <published: a curve of 200 patients, rebuilt with 107 events>
    """
    times, survival = cleaned(times, survival)
    numbers = _read_at_risk(at_risk)
    total = None if events is None else int(read_patients(events, "The curve's events", least=0))
    if total is not None and total > numbers[0]:
        raise ValueError(
            f"The curve has {total} events in {numbers[0]} patients. Check events and at_risk."
        )
    if total is None and len(numbers) == 1:
        warn_accuracy(
            "With one number at risk, nobody is taken to be censored before the curve ends. If "
            "some were, it counts for too much. Give later numbers in at_risk, or events.",
            UserWarning,
        )
    followed, is_event = rebuilt_patients(times, survival, numbers, total)
    if total is not None and abs(is_event.sum() - total) > 2 + _MISCOUNTED * total:
        raise ValueError(
            f"The curve and its numbers at risk give {is_event.sum()} events, and not {total}. "
            "Check that all are of one arm and endpoint, and that the curve is given to its end."
        )
    if not isinstance(means, Mapping | pd.Series | None):
        raise TypeError(f"means must be a dict by covariate, such as {{'age': 58}}, not {means!r}.")
    stated = {} if means is None else {str(name): value for name, value in means.items()}
    patients = pd.DataFrame({"time": followed, "event": is_event.astype(int)})
    return PublishedCurve(
        times=times,
        survival=survival,
        patients=patients,
        events=total,
        n=len(patients),
        means=stated,
        arm=arm,
    )


def _read_at_risk(given: Any) -> dict[float, int]:
    """By rising times. R's names of a list are text."""
    is_numbered = isinstance(given, pd.Series) and given.index.equals(pd.RangeIndex(len(given)))
    if is_numbered or not isinstance(given, Mapping | pd.Series):
        if np.ndim(given):
            raise TypeError("at_risk needs its times. Give a dict, such as {0: 213, 12: 110}.")
        given = {0: given}
    if len(given) > MOST_ROWS:
        raise ValueError(f"at_risk has {len(given):,} times. Give at most {MOST_ROWS}.")
    found = {}
    for key, count in given.items():
        if pd.isna(count):
            continue
        stated = pd.to_numeric(key, errors="coerce") if isinstance(key, str) else key
        time = number_between("A time of at_risk", stated, 0, np.inf, "[)")
        found[time] = int(
            read_patients(count, f"at_risk at {time:g}", int(time == 0), MOST_REBUILT)
        )
    if 0 not in found:
        raise ValueError("at_risk must have the number of patients at time 0. Add it.")
    ordered = sorted(found.items())
    for (start, before), (end, after) in pairwise(ordered):
        if after > before:
            raise ValueError(
                f"at_risk rises from {before} at time {start:g} to {after} at {end:g}. Give the "
                "numbers under the curve, of one arm."
            )
    return dict(ordered)
