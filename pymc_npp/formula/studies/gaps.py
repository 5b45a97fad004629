"""Find the rows that can be analysed. As in R, that is after the formula is worked out."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.formula.language.syntax import Literal, Node, columns_of, is_call, walk
from pymc_npp.formula.language.terms import Formula
from pymc_npp.formula.language.values import Value
from pymc_npp.formula.studies.columns import is_blank
from pymc_npp.formula.studies.frames import Studies


def gaps_of(
    formula: Formula, values: Mapping[Node, Value], table: pd.DataFrame, studies: Studies
) -> pd.DataFrame:
    """Flag, for each row, the columns whose missing value leaves one of `values` missing."""
    gaps = pd.DataFrame(False, table.index, table.columns)
    for node, value in values.items():
        blank = table[columns_of(node)].apply(is_blank)
        is_explained = blank.any(axis=1).to_numpy()
        if Literal(None, "NA") in walk(node):
            blank.loc[~is_explained] = True
            is_explained = np.ones(len(table), dtype=bool)
        is_infinite = np.isinf(value.data).reshape(len(table), -1).any(axis=1)
        # R would drop such a row, though the data are there.
        if (is_bad := is_infinite | (value.is_missing & ~is_explained)).any():
            problem = "has no level" if value.has_labels else "is not finite"
            raise formula.error(
                f"{node.text!r} {problem} for {studies.where(is_bad, table.index)}. Correct those "
                "values, or write it so that it covers them."
            )
        gaps[blank.columns] |= blank & value.is_missing[:, None]
    return gaps


def blank_outcomes(formula: Formula, table: pd.DataFrame) -> Iterator[tuple[Node, str, pd.Series]]:
    """A comparison gives a blank an outcome. That is plain only in a flag with one label."""
    for node in formula.outcomes:
        if any(is_call(each, "is.na", "ifelse", "pmin", "pmax", "&", "|") for each in walk(node)):
            continue  # the user has said what a gap means
        for name in columns_of(node):
            blank = is_blank(table[name])
            if blank.any() and table[name][~blank].nunique() > 1:
                yield node, name, blank


def complete_rows(
    gaps: pd.DataFrame, studies: Studies, excused: Collection[str] = ()
) -> tuple[Array, pd.DataFrame]:
    """Return them, and count the others. Those warn, unless they lack only `excused` columns."""
    is_complete = ~gaps.any(axis=1).to_numpy() & ~studies.is_published_row
    counts = []
    for position, study in enumerate(studies):
        if study.summaries:
            continue
        own = gaps[(studies.study_of_row == position) & ~is_complete]
        columns = listed(own.columns[own.any()])
        if len(own) == len(study.frame):
            empty = listed(own.columns[own.all()]) if own.all().any() else ""
            raise ValueError(
                f"Every row of {study.name} lacks a value of {empty or columns}"
                f"{', which is empty' if empty else ''}. Fill that in, or take it out of the "
                "formula."
            )
        if study.is_planned:
            continue
        reasons = pd.Series([", ".join(own.columns[row]) for row in own.to_numpy()], dtype=object)
        counts += [(study.title, f"no value of {k}", n) for k, n in reasons.value_counts().items()]
        if count := own.drop(columns=list(excused)).any(axis=1).sum():
            warn_accuracy(
                f"{count} rows of {study.name} lack a value of {columns}, and are left out. "
                "Impute those values, or drop the rows yourself.",
                UserWarning,
            )
    left_out = pd.DataFrame(counts, columns=["study", "reason", "rows"]).set_index("study")
    left_out.attrs["name"] = "left out"
    return np.flatnonzero(is_complete), left_out
