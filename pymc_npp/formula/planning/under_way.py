"""Read the patients that a planned trial has enrolled so far."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.formula.families.courses import SoFar
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.planning.cohort import Cohort
from pymc_npp.formula.reading import read_trial
from pymc_npp.formula.studies.arms import could_be_control, find_control, given_arms
from pymc_npp.formula.studies.frames import CURRENT, Studies, StudyFrame
from pymc_npp.formula.trial import TrialData


class Enrolled(NamedTuple):
    covariates: Array  # as a cohort has them
    arms: Array
    course: SoFar = SoFar()


def read_enrolled(
    plan: Planned, planned: TrialData, cohort: Cohort, ratio: Array, seen: Any, at_risk: Any
) -> Enrolled:
    study, treatment = StudyFrame.of(seen, "the patients seen"), planned.request.treatment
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
    covariates = cohort.of(study, study.name)
    rows = real.rows[real.rows["study"] == CURRENT].reindex(range(count))
    if "n" in rows and (rows["n"].dropna() != 1).any():
        raise ValueError("Give the patients seen one row each.")
    outcomes = rows["y"].to_numpy()
    if "event" in rows:
        if np.isnan(outcomes).any():
            where = studies.where(np.isnan(outcomes), rows.index)
            raise ValueError(f"A time or an event is missing for {where}. Give each so far.")
        events = rows["event"].to_numpy() > 0
    else:
        events = ~np.isnan(outcomes)
    return Enrolled(
        covariates, arms, SoFar(outcomes, events, _at_risk(plan, study, ~events, at_risk))
    )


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


def _at_risk(plan: Planned, study: StudyFrame, is_unfinished: Array, at_risk: Any) -> Array:
    if at_risk is None and plan.dropout and is_unfinished.any():
        raise ValueError(
            f"The plan has dropout, and {is_unfinished.sum()} of {study.name} have had no event "
            "or outcome. Say who is still followed: pass at_risk= a column or a list of flags, or "
            "True if all are."
        )
    if isinstance(at_risk, str):
        at_risk = study.frame.get(at_risk, np.nan)
    flags = np.asarray(True if at_risk is None else at_risk)
    if (
        flags.shape not in ((), is_unfinished.shape)
        or not pd.Series(flags.ravel()).isin([0, 1]).all()
    ):
        raise ValueError("at_risk must be True or False for each patient seen, or such a column.")
    return np.asarray(flags.astype(bool) & is_unfinished)
