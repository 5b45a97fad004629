"""Read a column of subgroups. Only the current trial needs it, and no row is dropped for a gap."""

import pandas as pd

from pymc_npp.formula.language.values import Value, without_blanks
from pymc_npp.formula.studies.codings import coding_doubts
from pymc_npp.formula.studies.doubts import Doubts
from pymc_npp.formula.studies.frames import CURRENT, Studies
from pymc_npp.formula.studies.stacking import stacked

MOST_SUBGROUPS = 100  # of one column
_MOST_CODES = 12  # more numbers than this are measurements


def read_subgroups(
    column: pd.Series | None, name: str, studies: Studies, rows: pd.Index, doubts: Doubts
) -> pd.Series:
    """As categories of text. `column` is None unless the formula has read it already."""
    if column is None:
        current = Studies((studies[CURRENT],))
        column = stacked(current, name)
        doubts.settle(coding_doubts(column, current))
    value = without_blanks(Value.of_column(column[rows]))
    labels = value.as_factor().levels_used()
    if not labels:
        raise ValueError(f"by names {name!r}, which is empty in {studies[CURRENT].name}.")
    if len(labels) > (MOST_SUBGROUPS if value.has_labels else _MOST_CODES):
        raise ValueError(
            f"{name!r} would make {len(labels):,} subgroups. Give by= a column of text or "
            f"categories, such as pd.cut makes, with at most {MOST_SUBGROUPS} levels."
        )
    return pd.Series(pd.Categorical(value.texts(), labels), rows, name=name)


def one_for_each_patient(labels: pd.Series, patients: pd.Series) -> pd.Series:
    """A value that stands in only one of a patient's rows holds for them all."""
    by_patient = labels.groupby(patients)
    if by_patient.nunique().max() > 1:
        raise ValueError(
            f"by names {labels.name!r}, which changes between a patient's visits. Give its value "
            "at baseline."
        )
    return by_patient.transform("first")
