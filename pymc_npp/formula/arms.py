"""The arms of a trial, and the visits of repeated measures, as Categoricals in their order."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.common import listed
from pymc_npp.formula.frames import CURRENT, Studies, label_of

_NUMBER = re.compile(r"\d+(?:\.\d+)?")


def _levels(column: pd.Series) -> tuple[pd.Series, list[Any]]:
    column = column.astype("category").cat.remove_unused_categories()
    column = column.cat.rename_categories(label_of)
    return column.astype(object), list(column.cat.categories)


def read_arms(studies: Studies, treatment: str, control: Any) -> pd.Series:
    """The control comes first. A history without the column is all controls."""
    column, levels = _levels(studies.stacked(treatment, is_optional=True))
    study = studies.study_of_row
    lacks = np.array([treatment not in frame for frame in studies.frames])[study]
    wanted = (
        0
        if control is None
        else label_of(control.decode() if isinstance(control, bytes) else control)
    )
    names = [str(wanted), *(["False", "FALSE"] if wanted == 0 else [])]
    found = [level for level in levels if level == wanted or str(level) in names]
    if not found and not (len(levels) == 1 and lacks.any()):
        problem = (
            "Name the control arm" if control is None else f"No patient has the control {control!r}"
        )
        raise ValueError(
            f"{problem}: the column {treatment!r} of {studies.name(CURRENT)} has the arms "
            f"{listed(column[study == CURRENT].dropna().unique())}. Pass one as control=, or add a "
            "history of controls."
        )
    first = found[0] if found else "control" if control is None else wanted
    arms = [first, *(level for level in levels if level != first)]
    return column.mask(lacks, first).astype(pd.CategoricalDtype(arms, ordered=True))


def require_patients_in_arms(arms: pd.Series, studies: Studies) -> None:
    """Only the controls may all be external."""
    control, *treated = arms.cat.categories
    current = set(arms[studies.study_of_row[arms.index] == CURRENT])
    for arm in treated:
        if arm not in current:
            others = (
                f", though {studies.where(arms == arm, arms.index)}, has"
                if (arms == arm).any()
                else ""
            )
            raise ValueError(
                f"The arm {arm!r} of {arms.name!r} has no patients in {studies.name(CURRENT)}"
                f"{others}. Drop its rows, or give it the name that the trial uses."
            )
    if not treated or not (arms == control).any():
        raise ValueError(
            f"The column {arms.name!r} has patients in one arm only, in "
            f"{studies.name(CURRENT)} and "
            "in any history. Add the other arm, or leave the treatment out."
        )


def read_visits(studies: Studies, visit: str) -> pd.Series:
    """Labels such as Week 4 and Week 12 go by their numbers, and a Categorical by its order."""
    given = studies.stacked(visit)
    column, levels = _levels(given)
    numbers = [_NUMBER.findall(str(level)) for level in levels]
    is_numbered = len({_NUMBER.sub("0", str(level)) for level in levels}) == 1 and all(
        len(n) == 1 for n in numbers
    )
    if given.dtype == "category" and is_numbered and not any("-" in str(level) for level in levels):
        levels = [
            level for _, level in sorted(zip((float(n) for [n] in numbers), levels, strict=True))
        ]
    elif given.dtype == "category" and not given.cat.ordered:
        raise ValueError(
            f"The order of the visits {listed(levels)} in {studies.name(CURRENT)} is unknown. Give "
            f"the column {visit!r} as numbers, or as a Categorical in their order."
        )
    return column.astype(pd.CategoricalDtype(levels, ordered=True))
