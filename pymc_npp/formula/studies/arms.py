"""The arms of a trial, as a Categorical with the control first."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.language.values import as_label
from pymc_npp.formula.studies.columns import is_blank, plain_label, spelling, typed_column
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.studies.frames import CURRENT, Studies, StudyFrame
from pymc_npp.formula.studies.labels import NO, YES
from pymc_npp.formula.studies.stacking import stacked

MOST_ARMS = 50
# What a column of arms is usually called, in CDISC and elsewhere.
_ARM_NAME = re.compile(
    r"(act)?arm(cd|n)?|trt(\d\d)?[pa]?n?|treat(ment|ed)?([ _.]?(arm|group))?|rx|tx|group|grp"
)
_CONTROL_WORDS = NO | {"control", "placebo", "none", "untreated"}
_FEWEST_ROWS = 10  # in fewer, any column may happen to follow the arms


def given_arms(studies: Studies, treatment: str, may_lack: Collection[int]) -> pd.Series:
    """As a Categorical of those that occur. Booleans count as 0 and 1."""
    column = stacked(studies, treatment, may_lack, is_placing=True)
    column = column.astype(float) if column.dtype == "boolean" else column.mask(is_blank(column))
    column = column.astype("category").cat.remove_unused_categories()
    if (count := len(column.cat.categories)) > MOST_ARMS:
        raise ValueError(
            f"The column {treatment!r} has {count:,} arms, and at most {MOST_ARMS} are allowed. "
            "For a dose as a number, leave treatment= out."
        )
    return column.cat.rename_categories(plain_label)


def find_control(control: Any, arms: Sequence[Any]) -> Any:
    """The arm that the user means, or None. With no `control`, that is 0 or False."""
    wanted = 0 if control is None else plain_label(control)
    texts = ["0", "FALSE", "False"] if wanted == 0 else [as_label(wanted)]
    return next((arm for arm in arms if arm == wanted or as_label(arm) in texts), None)


def read_arms(studies: Studies, treatment: str, control: Any) -> pd.Series:
    """A history without the column is all controls."""
    column = given_arms(studies, treatment, range(1, len(studies)))
    levels = list(column.cat.categories)
    first = find_control(control, levels)
    if first is None:
        first = "control" if control is None else plain_label(control)
        is_single_arm = len(levels) == 1 and any(treatment not in each.frame for each in studies)
        if not is_single_arm or could_be_control(levels[0], first):
            own = column[studies.study_of_row == CURRENT].dropna().unique()
            problem = f"No patient has the control {control!r}"
            raise ValueError(
                f"{'Name the control arm' if control is None else problem}: the column "
                f"{treatment!r} of {studies[CURRENT].name} has the arms {listed(own)}. Pass one "
                "as control=, or add a history of controls that has that column."
            )
    return with_controls(column, studies, [first, *(arm for arm in levels if arm != first)])


def could_be_control(arm: Any, control: Any) -> bool:
    return spelling(arm) in (spelling(control), "placebo", "control")


def with_controls(column: pd.Series, studies: Studies, arms: Sequence[Any]) -> pd.Series:
    lacks = np.array([column.name not in study.frame for study in studies])[studies.study_of_row]
    return column.astype(object).mask(lacks, arms[0]).astype(pd.CategoricalDtype(arms))


def require_patients_in_arms(arms: pd.Series, studies: Studies) -> None:
    """Only the controls may all be external."""
    control, *treated = arms.cat.categories
    current = set(arms[studies.study_of_row[arms.index] == CURRENT])
    for arm in treated:
        if arm not in current:
            others = ""
            if (arms == arm).any():
                others = f", though {studies.where(arms == arm, arms.index)}, has"
            raise ValueError(
                f"The arm {arm!r} of {arms.name!r} has no patients in {studies[CURRENT].name}"
                f"{others}. Drop its rows, or give it the name that the trial uses."
            )
    if not treated or not (arms == control).any():
        raise ValueError(
            f"The column {arms.name!r} has patients in one arm only, in {studies[CURRENT].name} "
            "and in any history. Add the other arm, or leave the treatment out."
        )


def arm_doubts(arms: pd.Series, studies: Studies, read: Collection[str]) -> Iterator[Doubt]:
    """A history that lacks the treatment's column may hold its arms under another name."""
    for study in studies.each[1:]:
        if arms.name in study.frame:
            continue
        for name in (name for name in study.frame.columns.unique() if name not in read):
            labels = _few_labels(study, name)
            if labels and _may_hold_treated(name, labels, arms, studies[CURRENT]):
                yield Doubt(
                    [name],
                    f"There is no column {arms.name!r} in {study.name}, so all its patients "
                    f"would count as controls. But its column {name!r} has {listed(labels)}.",
                    f"If those are its arms, name that column {arms.name!r} and code it as the "
                    "trial does, or keep only the controls.",
                )


def _few_labels(study: StudyFrame, name: str) -> list[Any]:
    """Empty for a column that cannot be one of arms."""
    try:
        column = typed_column(study, name)
    except (TypeError, ValueError):
        return []
    distinct = column[~is_blank(column)].unique()
    return [plain_label(label) for label in distinct] if len(distinct) <= MOST_ARMS else []


def _may_hold_treated(name: str, labels: list[Any], arms: pd.Series, trial: StudyFrame) -> bool:
    control, *treated = map(spelling, arms.cat.categories)
    found = set(map(spelling, labels))
    if (own_control := _control_in_twin(name, arms, trial)) is not None:
        return found != {own_control}
    if _ARM_NAME.fullmatch(name.casefold()) or spelling(name) == spelling(arms.name):
        return not found <= _CONTROL_WORDS | {control}
    # Under any other name, only a treated arm's own name gives the column away.
    telling = {arm for arm in treated if arm not in YES and len(arm) > 1 and not arm.isdigit()}
    return name not in trial.frame and bool(found & telling)


def _control_in_twin(name: str, arms: pd.Series, trial: StudyFrame) -> str | None:
    """The controls' label in a column of the trial that matches its arms one to one."""
    if name not in trial.frame or len(trial.frame) < _FEWEST_ROWS or not _few_labels(trial, name):
        return None
    pairs = pd.DataFrame({"arm": arms.cat.codes, "twin": typed_column(trial, name)})
    pairs = pairs[pairs["arm"] >= 0].dropna().drop_duplicates()
    if len(pairs) < 2 or not (pairs["arm"].is_unique and pairs["twin"].is_unique):
        return None
    return next((spelling(twin) for twin in pairs["twin"][pairs["arm"] == 0]), None)
