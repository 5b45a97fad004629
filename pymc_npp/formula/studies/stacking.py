"""Join one column of all the studies, with one type, one set of levels and one order."""

from collections.abc import Collection, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.language.values import as_label
from pymc_npp.formula.r import refuse_bare_call
from pymc_npp.formula.studies.columns import (
    as_numbers,
    has_labels,
    is_blank,
    plain_label,
    typed_column,
)
from pymc_npp.formula.studies.frames import Studies

Parts = dict[int, pd.Series]  # by study, under the numbers of their rows in the stack


def stacked(
    studies: Studies, name: str, may_lack: Collection[int] = (), is_placing: bool = False
) -> pd.Series:
    """The studies in `may_lack` need not have the column, which is then missing for them.

    A published summary has means and not values, so only its arm and its visit are stacked.
    """
    parts = _parts(studies, name, may_lack, is_placing)
    rows = pd.RangeIndex(len(studies.study_of_row))
    if any(has_labels(part) for part in parts.values()):
        parts = _as_one_type(studies, name, parts)
    kinds = {str(part.dtype) for part in parts.values()}
    if not parts:
        return pd.Series(np.nan, rows, name=name)
    if kinds <= {"float64", "boolean"}:
        kind = "boolean" if kinds == {"boolean"} else float
        return pd.concat([part.astype(kind) for part in parts.values()]).reindex(rows).rename(name)
    if len({isinstance(v, str) for part in parts.values() for v in part.dropna().unique()}) > 1:
        parts = {study: _as_text(part) for study, part in parts.items()}
    column = pd.concat([part.astype(object) for part in parts.values()]).reindex(rows).rename(name)
    if "category" not in kinds:
        return column
    return column.astype(_levels(studies, name, parts))


def stacked_ids(studies: Studies, name: str) -> pd.Series:
    """Labels of patients or sites, of whatever type each study has for them."""
    parts = [_as_text(part).astype(object) for part in _parts(studies, name, (), False).values()]
    column = pd.concat(parts) if parts else pd.Series(dtype=object)
    column = column.mask(column == "").reindex(pd.RangeIndex(len(studies.study_of_row)))
    return column.astype("category").rename(name)


def _parts(studies: Studies, name: str, may_lack: Collection[int], is_placing: bool) -> Parts:
    """A column that is empty has no type, and is left out."""
    refuse_bare_call()
    parts = {}
    for position, study in enumerate(studies):
        if study.summaries and not (is_placing and name in study.frame.columns):
            continue
        if name in study.frame.columns:
            rows = np.flatnonzero(studies.study_of_row == position)
            parts[position] = typed_column(study, name).set_axis(rows)
        elif position not in may_lack:
            raise ValueError(
                f"There is no column {name!r} in {study.name}. Add or rename it, or take it out "
                f"of the call. The columns are: {listed(study.frame.columns, 30)}."
            )
    return {position: part for position, part in parts.items() if part.notna().any()}


def _as_text(part: pd.Series) -> pd.Series:
    return part.map(as_label, na_action="ignore")


def _as_one_type(studies: Studies, name: str, parts: Parts) -> Parts:
    """Numbers may be text, or the labels of a factor, in another study."""
    plain = [study for study, part in parts.items() if not has_labels(part)]
    if not plain:
        return parts
    numbers = {study: as_numbers(part) for study, part in parts.items()}
    for study, part in parts.items():
        is_word = numbers[study].isna() & ~is_blank(part)
        if is_word.any() and is_word.mean() < 0.5:
            raise ValueError(
                f"The column {name!r} holds numbers, but has {listed(part[is_word].unique(), 3)} "
                f"for {studies.where(is_word, part.index)}. Make those numbers, or missing."
            )
        if is_word.any():
            raise ValueError(
                f"The column {name!r} holds text in {studies[study].name}, and numbers in "
                f"{studies[plain[0]].name}. The text has {listed(part[is_word].unique(), 3)}. Code "
                "it alike in both."
            )
    if not any(part.dtype == "category" for part in parts.values()):
        return numbers
    return {study: _as_numbered_levels(numbers[study], part) for study, part in parts.items()}


def _as_numbered_levels(numbers: pd.Series, given: pd.Series) -> pd.Series:
    """An ordered factor keeps its order, and any level that nobody has."""
    kind = pd.CategoricalDtype()
    if given.dtype == "category" and given.cat.ordered:
        levels = as_numbers(pd.Series(given.cat.categories, dtype=object)).dropna().unique()
        kind = pd.CategoricalDtype(levels, ordered=True)
    return numbers.astype(kind).cat.rename_categories(plain_label)


def _levels(studies: Studies, name: str, parts: Parts) -> pd.CategoricalDtype:
    """It is ordered only if the orders that the studies declare leave just one."""
    factors = {study: part for study, part in parts.items() if part.dtype == "category"}
    declared = [level for part in factors.values() for level in part.cat.categories]
    others = sorted({value for part in parts.values() for value in part.dropna().unique()}, key=str)
    levels = list(dict.fromkeys([*declared, *others]))
    orders = {k: list(part.cat.categories) for k, part in factors.items() if part.cat.ordered}
    try:
        order = _one_order(levels, list(orders.values())) if orders else None
    except CycleError:
        stated = [f"{listed(own)} in {studies[study].name}" for study, own in orders.items()]
        raise ValueError(
            f"The levels of {name!r} have different orders: {'; '.join(stated)}. Give it the "
            "same levels in every study."
        ) from None
    return pd.CategoricalDtype(order or levels, ordered=order is not None)


def _one_order(levels: Sequence[Any], orders: Sequence[Sequence[Any]]) -> list[Any] | None:
    """None if several orders agree with those given. It raises if none does."""
    sorter: TopologicalSorter[Any] = TopologicalSorter({level: [] for level in levels})
    steps = {step for order in orders for step in pairwise(order)}
    for earlier, later in steps:
        sorter.add(later, earlier)
    order = list(sorter.static_order())
    return order if set(pairwise(order)) <= steps else None
