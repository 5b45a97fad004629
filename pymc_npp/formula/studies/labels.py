"""Doubts about comparisons, such as `response == "CR"`, that a study's coding may never meet."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.language.evaluation import FormulaEvaluator
from pymc_npp.formula.language.syntax import Node, arguments_of, columns_of, is_call, walk
from pymc_npp.formula.language.values import Kind, Value
from pymc_npp.formula.studies.columns import is_blank, spelling
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.studies.frames import Studies

NO = {"0", "n", "no", "false"}
YES = {"1", "y", "yes", "true"}
_MOST_CODES = 6  # a column of numbers with more values than this is a measurement


def label_doubts(
    evaluator: FormulaEvaluator, table: pd.DataFrame, studies: Studies
) -> Iterator[Doubt]:
    formula = evaluator.formula
    for root in [*formula.outcomes, *formula.variables, *formula.offsets]:
        for node in walk(root):
            if not is_call(node, "==", "!=", "%in%"):
                continue
            side, constant = sorted(arguments_of(node), key=lambda each: not columns_of(each))
            if columns_of(side) and not columns_of(constant):
                value = evaluator.value(side, table)
                among = evaluator.value(constant, table)
                if not (value.has_labels or among.has_labels):
                    # Here TRUE is 1, and not a label.
                    among = Value(Kind.NUMBER, among.data)
                wanted = [text for text in among.texts() if text]
                yield from _unmet(side, value, wanted, studies, root in formula.outcomes)


def _unmet(
    side: Node, value: Value, wanted: list[str], studies: Studies, is_outcome: bool
) -> Iterator[Doubt]:
    parts = studies.split(pd.Series(value.texts(), dtype=object))
    seen = {study: set(part) for study, part in parts.items()}
    columns = columns_of(side)
    for study in range(len(studies)):
        if study not in seen and studies[study].is_real:
            yield Doubt(columns, f"{side.text!r} is empty in {studies[study].name}.", "Fill it in.")
    is_measured = any(len(own) > _MOST_CODES for own in seen.values())
    if value.kind is Kind.LOGICAL and set(wanted) <= {"TRUE", "FALSE", "0", "1"}:
        return
    if value.kind is Kind.NUMBER and is_measured and _are_numbers(wanted):
        return
    for label in wanted:
        # The values of the studies that have this label show how it is coded.
        known = set().union(*(own for own in seen.values() if label in own))
        if value.kind is Kind.FACTOR and label in value.labels and not known:
            continue
        for study, own in seen.items():
            # A lone 1 does not show its coding: it may be an event, or else censored beside 2.
            is_lone_code = is_outcome and own == {"1"} and label != "0"
            if label not in own and (not known or own - known - {""} - {*wanted} or is_lone_code):
                yield Doubt(
                    columns,
                    f"{side.text!r} is never {label!r} in {studies[study].name}, where its "
                    f"values are {listed(sorted(own))}.",
                    "Correct the label, or code it alike in every study.",
                )


def _are_numbers(texts: list[str]) -> bool:
    return not np.isnan(Value.of_texts(texts).parsed()).any()


def gap_doubts(
    outcome: Node, value: Value, table: pd.DataFrame, studies: Studies
) -> Iterator[Doubt]:
    """A flag is often left empty for "no". To drop those rows would leave only events."""
    for name in columns_of(outcome):
        is_dropped = value.is_missing & is_blank(table[name]).to_numpy()
        for study, part in studies.split(table[name][~is_dropped]).items():
            is_own = is_dropped & (studies.study_of_row == study)
            if is_own.any() and part.nunique() == 1 and spelling(part.iloc[0]) not in NO:
                yield Doubt(
                    [name],
                    f"The column {name!r} of {studies[study].name} is either "
                    f"{listed(part[:1])} or missing, so all its other rows would be left out.",
                    "If a missing value means no, fill it in.",
                )
