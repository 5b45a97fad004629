"""The visits of repeated measures, as a Categorical in their order."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.studies.columns import has_labels, is_blank, plain_label
from pymc_npp.formula.studies.frames import CURRENT, Studies
from pymc_npp.formula.studies.stacking import stacked

MOST_VISITS = 30
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


def read_visits(studies: Studies, visit: str) -> pd.Series:
    """Numbers go by size, as do labels such as Week 4 and Week 12. Others need a stated order."""
    given = stacked(studies, visit, is_placing=True)
    column = given.mask(is_blank(given)).astype("category").cat.remove_unused_categories()
    column = column.cat.rename_categories(plain_label)
    levels = list(column.cat.categories)
    if len(levels) > MOST_VISITS:
        raise ValueError(
            f"The column {visit!r} has {len(levels):,} visits, and at most {MOST_VISITS} are "
            "allowed. Give the scheduled visit, and not its day."
        )
    series = _numbered_series(levels)
    if has_labels(given) and len(levels) > 1:
        if len(series) == 1 and len(series[0]) == len(levels):
            levels = sorted(levels, key=series[0].__getitem__)
        elif not column.cat.ordered or not all(_rises([*each.values()]) for each in series):
            raise ValueError(
                f"The order of the visits {listed(levels)} in {studies[CURRENT].name} is unknown. "
                f"Give the column {visit!r} as numbers, or as an ordered Categorical (in R, an "
                "ordered factor) with its levels in their order, in every study."
            )
    return column.cat.reorder_categories(levels, ordered=True)


def _numbered_series(levels: Sequence[Any]) -> list[dict[Any, list[float]]]:
    """The numbers of each label, among those that have the same words around them."""
    series: dict[str, dict[Any, list[float]]] = defaultdict(dict)
    for level in levels:
        if not isinstance(level, str):
            series[""][level] = [float(level)]
        # A hyphen before a number may be a minus.
        elif (numbers := _NUMBER.findall(level)) and not re.search(r"-\s*\d", level):
            words = re.sub(r"s\b|\s", "", _NUMBER.sub(" # ", level.casefold()))
            series[words][level] = list(map(float, numbers))
    return list(series.values())


def _rises(numbers: Sequence[list[float]]) -> bool:
    return all(earlier < later for earlier, later in pairwise(numbers))


def require_outcomes_at_the_last_visit(
    given: pd.Series, kept: pd.Series, arms: pd.Series, studies: Studies
) -> None:
    """`given` has the visit of every row. `kept` and `arms` have the rows that are analysed."""
    if kept.nunique() == 1 and kept.iloc[0] == given.cat.categories[-1]:
        raise ValueError(
            f"The column {given.name!r} has outcomes at one visit only, {listed(kept[:1])}. Add "
            "the other visits, or use family='gaussian' on that one."
        )
    last = given.cat.categories[-1]
    is_current = studies.study_of_row[kept.index] == CURRENT
    reached = set(arms[is_current & (kept == last)])
    if lacking := [arm for arm in arms[is_current].unique() if arm not in reached]:
        whose = f" for the arm {listed(lacking)}" if reached else ""
        raise ValueError(
            f"The estimand is at the last visit of {given.name!r}, {listed([last])}, at which "
            f"{studies[CURRENT].name} has no outcomes{whose}. Drop the rows of that visit from "
            "every study."
        )


def require_no_baseline_visit(
    y: pd.Series, visits: pd.Series, covariates: pd.DataFrame, studies: Studies
) -> None:
    """At baseline a change is 0, and a value is its own covariate. Neither has any variance."""
    numbers = covariates.select_dtypes(float)
    for (study, level), own in y.groupby([studies.study_of_row[y.index], visits], observed=True):
        copied = [name for name in numbers if (numbers[name][own.index] == own).all()]
        if own.count() > 2 and (copied or own.nunique() == 1):
            value = repr(copied[0]) if copied else f"{own.iloc[0]:g}"
            raise ValueError(
                f"At the visit {listed([level])} of {studies[study].name}, the outcome is {value} "
                "for every patient, as it is at baseline. Drop the rows of that visit."
            )


def require_one_row_a_visit(
    patients: pd.Series, visits: pd.Series, arms: pd.Series, studies: Studies
) -> None:
    """`patients` has a number for each, across the studies, under the name of the user's column."""
    if (twice := pd.concat([patients, visits], axis=1).duplicated(keep=False)).any():
        raise ValueError(
            f"One {patients.name!r} has a visit twice, for {studies.where(twice, visits.index)}. "
            "Keep one row for each patient and visit."
        )
    if (moved := arms.groupby(patients).transform("nunique") > 1).any():
        raise ValueError(
            f"One {patients.name!r} has several values of {arms.name!r}, for "
            f"{studies.where(moved, visits.index)}. Give each patient one arm, and a label of "
            "their own."
        )
