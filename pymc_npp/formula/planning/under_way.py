"""Read the patients that a planned trial has enrolled so far."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.formula.families.courses import SoFar
from pymc_npp.formula.language.syntax import columns_of
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.planning.cohort import Cohort
from pymc_npp.formula.reading import read_trial
from pymc_npp.formula.studies.arms import could_be_control, find_control, given_arms
from pymc_npp.formula.studies.columns import plain_label, spelling, typed_column
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.studies.frames import CURRENT, Studies, StudyFrame
from pymc_npp.formula.studies.labels import NO, YES
from pymc_npp.formula.trial import TrialData

_OVERRUN = 2.0  # times its planned length, beyond which a trial's times are in another unit
_NEARLY = 0.9  # of follow_up, at which a patient has finished, since no last visit is on the day


class Enrolled(NamedTuple):
    covariates: Array  # as a cohort has them
    arms: Array
    course: SoFar = SoFar()


def read_enrolled(
    plan: Planned, planned: TrialData, cohort: Cohort, ratio: Array, seen: Any, at_risk: Any
) -> Enrolled:
    study = StudyFrame.of(seen, "the patients seen")
    treatment = planned.request.treatment
    count = len(study.frame)
    if planned.family.visits is not None:
        raise ValueError("Repeated measures cannot be continued. Write the model in PyMC.")
    if count > plan.size:
        raise ValueError(f"{count} patients were seen, but {plan.size} are planned.")
    arms = np.zeros(count, dtype=int)
    if treatment is not None:
        arms = _arms(study, treatment, plan, planned, ratio)
        labels = pd.Series(planned.arms)[arms].to_numpy()
        study = replace(study, frame=study.frame.assign(**{treatment: labels}))
    studies = replace(planned.studies, each=(study, *planned.studies.each[1:]))
    real = read_trial(planned.request, studies, planned)
    if real.family.categories != planned.family.categories:
        raise ValueError(
            f"With {study.name}, the categories are {listed(real.family.categories)}, but the plan "
            f"has {listed(planned.family.categories)}. Give every one in the formula, as in "
            "factor(y, levels = c(...), ordered = TRUE)."
        )
    rows = real.rows[real.rows["study"] == CURRENT].reindex(range(count))
    if "n" in rows and (rows["n"].dropna() != 1).any():
        raise ValueError("Give the patients seen one row each.")
    outcomes = rows["y"].to_numpy()
    if "event" in rows:
        _require_times(plan, real, outcomes)
        events = rows["event"].to_numpy() > 0
    else:
        events = ~np.isnan(outcomes)
    is_short = _is_short(plan, real, rows)
    if at_risk is None and (is_short.any() or (plan.dropout and not events.all())):
        raise ValueError(
            f"{(is_short | ~events).sum()} of {study.name} have not finished, and "
            f"{'the plan has dropout' if plan.dropout else 'some may have left'}. Say who is still "
            "followed: pass at_risk= a column or a list of flags, or True if all are."
        )
    is_followed = _flags(at_risk, study.frame)
    if (is_short & is_followed).any():
        raise ValueError(
            f"The counts of {studies.where(is_short & is_followed, rows.index)}, are over less "
            "than follow_up, and cannot be continued. Leave those outcomes missing."
        )
    covariates = cohort.of(_with_exposures_to_come(plan, real, ~events), study.name)
    return Enrolled(covariates, arms, SoFar(outcomes, events, is_followed & ~events))


def _require_times(plan: Planned, real: TrialData, times: Array) -> None:
    if np.isnan(times).any():
        where = real.studies.where(np.isnan(times), pd.RangeIndex(len(times)))
        raise ValueError(f"A time or an event is missing for {where}. Give each so far.")
    if plan.follow_up is None:
        return
    length = plan.follow_up + (0 if plan.accrual is None else plan.accrual[0][-1])
    if times.max() > _OVERRUN * length:
        finding = f"The patients seen have times up to {times.max():g}, in a trial of {length:g}."
        columns = columns_of(*real.formula.outcomes)
        real.doubts.settle([Doubt(columns, finding, "Give them in the plan's unit.")])


def _is_short(plan: Planned, real: TrialData, rows: pd.DataFrame) -> Array:
    """Whose count is over less than the plan's exposure."""
    if plan.follow_up is None or real.request.exposure is None:
        return np.zeros(len(rows), dtype=bool)
    return np.asarray(np.exp(rows["offset"]) < _NEARLY * plan.follow_up)


def _with_exposures_to_come(plan: Planned, real: TrialData, is_awaited: Array) -> StudyFrame:
    study = real.studies[CURRENT]
    name = real.request.exposure
    if plan.follow_up is None or name is None:
        return study
    exposures = np.where(is_awaited, plan.follow_up, typed_column(study, name))
    return replace(study, frame=study.frame.assign(**{name: exposures}))


def _arms(
    study: StudyFrame, treatment: str, plan: Planned, planned: TrialData, ratio: Array
) -> Array:
    """The position of each patient's arm among the plan's."""
    column = given_arms(Studies((study,)), treatment, ())
    if column.isna().any():
        raise ValueError(f"{treatment!r} is missing for some of {study.name}. Give each an arm.")
    labels = list(column.cat.categories)
    matches = {label: find_control(label, planned.arms) for label in labels}
    unknown = [label for label in labels if matches[label] is None]
    # A plan of two arms that names no treated arm takes the name that the data have for it.
    is_named = plan.arms is not None or planned.rows["arm"][planned.rows["study"] != CURRENT].any()
    controls = [planned.arms[0]] if ratio[0] else []
    if not is_named and len(planned.arms) == 2 and len(unknown) == 1:
        others = [matches[label] for label in labels if label not in unknown]
        if others == controls and not could_be_control(unknown[0], planned.arms[0]):
            matches[unknown.pop()] = planned.arms[1]
    if unknown:
        raise ValueError(
            f"The arms of {treatment!r} in {study.name} are {listed(labels)}, but the plan has "
            f"{listed(planned.arms)}. Spell them alike, or name them in allocation=."
        )
    return np.array([planned.arms.index(matches[label]) for label in labels])[column.cat.codes]


def _flags(at_risk: Any, frame: pd.DataFrame) -> Array:
    """One for each row. A Series is matched to the rows by its index."""
    if isinstance(at_risk, str):
        at_risk = frame.get(at_risk, np.nan)
    if isinstance(at_risk, pd.Series) and not at_risk.index.equals(frame.index):
        at_risk = at_risk.reindex(frame.index) if at_risk.index.is_unique else np.nan
    given = np.asarray(True if at_risk is None else at_risk, dtype=object)
    words = pd.Series([spelling(plain_label(each)) for each in given.ravel()])
    if given.shape not in ((), (len(frame),)) or not words.isin(YES | NO | {""}).all():
        raise ValueError("at_risk must be True or False for each patient seen, or such a column.")
    return np.broadcast_to(words.isin(YES).to_numpy(), len(frame))
