"""Refuse a horizon or a period that the follow-up does not reach."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_npp.formula.plan import Planned
from pymc_npp.formula.studies.doubts import HORIZON, Doubt
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData

_IN_THEIR_UNIT = "in the unit of the times"


def require_followed_up(trial: TrialData, plan: Planned | None) -> None:
    if not (trial.family.horizons or trial.family.periods):
        return
    if plan is not None:
        _require_planned_follow_up(trial, plan)
        return
    rows = _telling_rows(trial)
    _require_periods(trial, rows)
    if trial.family.horizons:
        trial.doubts.settle(_horizon_doubts(trial, rows))


def _telling_rows(trial: TrialData) -> pd.DataFrame:
    """A history tells of the trial's hazard only through a baseline that is shared and borrowed."""
    baseline = trial.family.extras or ["Intercept"]
    is_borrowed = trial.request.borrows and set(baseline).isdisjoint(trial.separate)
    rows = trial.rows
    if trial.formula.strata is not None:
        rows = rows.assign(stratum=trial.values[trial.formula.strata].texts())
    if not is_borrowed:
        return rows[rows["study"] == CURRENT]
    return pd.concat([rows, *(each.rows for each in trial.published if each.summary.is_of_an_arm)])


def _require_periods(trial: TrialData, rows: pd.DataFrame) -> None:
    """Without these, the prior alone would give the effect there."""
    breaks = trial.family.effect_breaks
    remedy = f"Take that break out of effect_breaks, or give it {_IN_THEIR_UNIT}."
    has_treated = rows["study"].isin(rows["study"][rows["arm"] > 0])
    with_events = np.searchsorted(breaks, rows["y"][has_treated & (rows["event"] == 1)])
    for position, period in enumerate(trial.family.periods):
        if position not in with_events:
            raise ValueError(f"The current data have no events in the period {period}. {remedy}")
        for arm, longest in rows.groupby("arm")["y"].max().items():
            if longest <= [0, *breaks][position]:
                raise ValueError(
                    f"Nobody in the arm {trial.arms[arm]!r} is followed into the period {period}. "
                    f"{remedy}"
                )


def _horizon_doubts(trial: TrialData, rows: pd.DataFrame) -> Iterator[Doubt]:
    """A part of the patients may end sooner, if its curve has fallen to 0."""
    horizon = max(trial.family.horizons)
    whose = "" if (rows["study"] != CURRENT).any() else " of the current data"
    if horizon > rows["y"].max():
        yield _beyond(horizon, whose, rows["y"].max())
        return
    parts = {f" of the arm {trial.arms[k]!r}": v for k, v in rows.groupby("arm") if trial.arms}
    if "stratum" in rows:
        in_trial = set(rows["stratum"][rows["study"] == CURRENT])
        parts |= {f" of the stratum {k!r}": v for k, v in rows.groupby("stratum") if k in in_trial}
    for whose, own in parts.items():
        longest = own["y"].max()
        if horizon > longest and not own["event"][own["y"] == longest].all():
            yield _beyond(horizon, whose, longest)


def _beyond(horizon: float, whose: str, longest: float) -> Doubt:
    return Doubt(
        [HORIZON],
        f"The horizon {horizon:g} lies beyond the longest time{whose}, {longest:g}, so the "
        "estimands there are extrapolated.",
        f"Give an earlier one, {_IN_THEIR_UNIT}.",
    )


def _require_planned_follow_up(trial: TrialData, plan: Planned) -> None:
    """A trial that only its events end has no longest time."""
    if plan.follow_up is None:
        return
    longest = plan.follow_up + (0 if plan.accrual is None else plan.accrual[0][-1])
    if max(trial.family.effect_breaks, default=0) >= longest:
        raise ValueError(
            f"The planned trial ends by time {longest:g}, before the period "
            f"{trial.family.periods[-1]}. Take that break out of effect_breaks, or plan for longer."
        )
    horizon = max(trial.family.horizons, default=0)
    if horizon > np.fmax(longest, _telling_rows(trial)["y"].max()):
        trial.doubts.settle([_beyond(horizon, " of the planned trial", longest)])
