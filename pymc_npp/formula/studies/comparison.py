"""Compare the studies, column by column, and only then stack them.

This is the one place that decides what a column means: its type, levels, order and unit.
"""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from pymc_npp.formula.language.evaluation import FormulaEvaluator
from pymc_npp.formula.language.syntax import Column, columns_of
from pymc_npp.formula.language.terms import Formula
from pymc_npp.formula.studies.codings import (
    coding_doubts,
    level_doubts,
    site_doubts,
    text_term_doubts,
)
from pymc_npp.formula.studies.doubts import Doubt, Doubts
from pymc_npp.formula.studies.frames import Studies
from pymc_npp.formula.studies.labels import label_doubts
from pymc_npp.formula.studies.layout import shared_patient_doubts
from pymc_npp.formula.studies.stacking import stacked, stacked_ids
from pymc_npp.formula.studies.units import size_doubts, stated_unit_doubts


def compared_table(
    evaluator: FormulaEvaluator,
    studies: Studies,
    doubts: Doubts,
    placing: Mapping[str, pd.Series],
    separate: Sequence[str] = (),
) -> pd.DataFrame:
    """The columns that the formula reads, with a row for each one of each study.

    `placing` has those that are read already: the arm, the visit and the patient of each row.
    """
    formula = evaluator.formula
    covariates = formula.covariates
    planned = [k for k, s in enumerate(studies) if s.is_planned]
    columns = dict(placing)
    for name in dict.fromkeys([*columns_of(*formula.outcomes), *covariates]):
        if name in formula.groups and name not in columns:
            columns[name] = stacked_ids(studies, name)
        elif name not in columns:
            columns[name] = stacked(studies, name, () if name in covariates else planned)
    for name, column in columns.items():
        if name in formula.groups and name not in separate:
            doubts.settle(site_doubts(column, studies))
        elif name not in placing and name not in formula.groups:
            doubts.settle(_column_doubts(column, formula, studies))
    table = pd.DataFrame(columns, pd.RangeIndex(len(studies.study_of_row)))
    doubts.settle(label_doubts(evaluator, table, studies))
    doubts.settle(shared_patient_doubts(studies, table[columns_of(*formula.outcomes)]))
    return table


def _column_doubts(column: pd.Series, formula: Formula, studies: Studies) -> Iterator[Doubt]:
    name = str(column.name)
    yield from coding_doubts(column, studies)
    yield from stated_unit_doubts(name, studies)
    if Column(name) in formula.variables:
        yield from text_term_doubts(column, studies)
    # Outcomes and exposures may differ widely. Their family compares what they imply.
    if name in columns_of(*formula.variables):
        yield from level_doubts(column, studies)
        yield from size_doubts(column, studies)
