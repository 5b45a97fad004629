"""A frame that stands in for a planned trial: each patient of a pool, under each arm.

It fixes the levels, the knots and the priors, which are then the same at every size.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.language.syntax import columns_of
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.request import Request
from pymc_npp.formula.studies.arms import MOST_ARMS, find_control, given_arms
from pymc_npp.formula.studies.columns import as_numbers, plain_label
from pymc_npp.formula.studies.doubts import Doubt, Doubts, as_names
from pymc_npp.formula.studies.frames import ORIGIN, Studies, StudyFrame
from pymc_npp.formula.studies.stacking import stacked, stacked_ids
from pymc_npp.formula.studies.visits import read_visits

_POOL = 2000  # patients of a function, by which its levels are known


def stand_in(plan: Planned, request: Request, histories: Studies) -> StudyFrame:
    if request.patient_group is not None:
        raise ValueError(
            f"A plan has one row for each patient, so (1 | {request.patient_group}) would be taken "
            "for sites. For repeated measures, use family='mmrm'."
        )
    treatment, visit = request.treatment, request.visit
    source = histories.unpublished
    if callable(plan.covariates):
        source = Studies((drawn_patients(plan.covariates, _POOL, np.random.default_rng(0)),))
    elif plan.covariates is not None:
        source = Studies((StudyFrame.of(plan.covariates, "the covariates"),))
    exposures = _planned_exposures(plan, request, source)
    placing = (treatment, visit, request.subject, *exposures)
    read = dict.fromkeys([*request.formula.covariates, *request.by])
    names = [name for name in read if name not in placing]
    if not source and (needed := [*names, *filter(None, [visit])]):
        raise ValueError(
            f"There are no old patients to take {listed(needed)} from. Give planned a frame or a "
            "function as covariates=."
        )
    frame = _pool(source, names, request) if names else pd.DataFrame(index=[0])
    frame = frame.assign(**exposures, **{ORIGIN: frame.index})
    if treatment is not None:
        arms = _arms(plan, histories, treatment, request.control)
        column = pd.Categorical(arms, arms) if isinstance(arms[0], str) else arms
        frame = frame.merge(pd.DataFrame({treatment: column}), how="cross")
    if visit is not None:
        frame[request.subject] = np.arange(len(frame))
        frame = frame.merge(_visits(histories.unpublished or source, request), how="cross")
    return StudyFrame(frame, "the planned trial", is_planned=True, is_copy=plan.covariates is None)


def drawn_patients(
    function: Callable[..., Any], count: int, rng: np.random.Generator
) -> StudyFrame:
    found = function(count, rng)
    study = StudyFrame.of(
        pd.DataFrame(found) if isinstance(found, dict) else found, "the covariates"
    )
    if len(study.frame) != count:
        raise ValueError(f"covariates returned {len(study.frame)} rows, when asked for {count}.")
    return study


def _pool(source: Studies, names: list[str], request: Request) -> pd.DataFrame:
    """With a row for each patient."""
    groups, subject = request.formula.groups, request.subject
    pool = pd.DataFrame(
        {name: (stacked_ids if name in groups else stacked)(source, name) for name in names}
    )
    if subject is None or not all(subject in study.frame for study in source):
        return pool
    patients = pool.groupby([source.study_of_row, stacked_ids(source, subject).astype(object)])
    if len(changing := pool.columns[patients.nunique().max() > 1]):
        raise ValueError(f"In a plan, {listed(changing)} must not change within a {subject!r}.")
    return patients.head(1)


def _visits(source: Studies, request: Request) -> pd.DataFrame:
    """Those at which a history has outcomes, or else all that the covariates have."""
    visits = read_visits(source, str(request.visit))
    outcomes = request.formula.outcomes
    for name in columns_of(*outcomes):
        if all(name in study.frame for study in source):
            visits = visits.mask(stacked(source, name).isna())
    return visits.dropna().drop_duplicates().sort_values().to_frame()


def _planned_exposures(plan: Planned, request: Request, source: Studies) -> dict[str, float]:
    """Counts are taken over the plan's follow-up, whatever that of the history was."""
    offsets = request.formula.offsets
    if plan.follow_up is None or not offsets or not request.family.has_exposure:
        return {}
    columns = columns_of(*offsets)
    doubts = Doubts(as_names(request.vouch))
    if not columns or set(columns) & set(doubts.vouched):
        return {}
    is_plain = request.exposure is not None
    is_given = plan.covariates is not None and set(columns) <= set(source[0].frame.columns)
    if is_plain and not is_given:
        return {columns[0]: plan.follow_up}
    doubts.settle(_exposure_doubts(plan.follow_up, columns, is_plain, is_given, source))
    return {}


def _exposure_doubts(
    follow_up: float, columns: list[str], is_plain: bool, is_given: bool, source: Studies
) -> Iterator[Doubt]:
    if not is_given:
        yield Doubt(
            columns,
            f"The plan follows each patient for {follow_up:g}, but the offset would take "
            f"{listed(columns)} from the history.",
            "Write it as offset(log(time)), in the unit of follow_up, or give it in covariates=.",
        )
    elif is_plain and (longest := as_numbers(stacked(source, columns[0])).max()) > follow_up:
        yield Doubt(
            columns,
            f"The plan follows each patient for {follow_up:g}, but {columns[0]!r} of the "
            f"covariates is up to {longest:g}.",
            "Take that column out of the covariates.",
        )


def _arms(plan: Planned, histories: Studies, treatment: str, control: Any) -> list[Any]:
    """In the order of the allocation."""
    if len(plan.ratio) > MOST_ARMS:
        raise ValueError(f"allocation has {len(plan.ratio):,} arms. Plan at most {MOST_ARMS}.")
    old = []
    if histories:
        old = list(given_arms(histories, treatment, range(len(histories))).cat.categories)
    first = find_control(control, old)
    summaries = [each for study in histories for each in study.summaries]
    is_named = [
        each.arm is not None or treatment in each.means for each in summaries if each.is_of_an_arm
    ]
    is_zero_implied = not all(is_named) and not any(isinstance(arm, str) for arm in old)
    if first is None and control is None and old and not is_zero_implied:
        raise ValueError(f"Name the control arm: the history has {listed(old)}. Pass control=.")
    if first is None:
        first = 0 if control is None else plain_label(control)
    treated = [arm for arm in old if arm != first]
    if plan.arms is not None:
        arms = [plain_label(arm) for arm in plan.arms]
    elif treated:
        arms = [first, *treated]
    elif not isinstance(first, str):
        arms = [first + k for k in range(max(len(plan.ratio), 2))]
    elif len(plan.ratio) == 2:
        arms = [first, "treated"]
    else:
        arms = [first, *(f"treated {k}" for k in range(1, len(plan.ratio)))]
    if len(arms) != len(plan.ratio) or len(arms) < 2 or not set(treated) <= set(arms):
        wanted = dict.fromkeys([*([] if plan.arms else arms), *old])
        raise ValueError(
            f"allocation has {listed(plan.arms or plan.ratio.tolist())}, which does not match the "
            f"arms {listed(wanted)} of {treatment!r}. Give a share for the control and each "
            "other arm."
        )
    return arms
