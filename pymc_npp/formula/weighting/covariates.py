"""Read the covariates that `balance` is to match, with a row for each patient."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array
from pymc_npp.formula.language.evaluation import FormulaEvaluator, require_known_functions
from pymc_npp.formula.language.matrix import (
    ModelMatrix,
    require_varying,
    term_values,
)
from pymc_npp.formula.language.syntax import Column
from pymc_npp.formula.language.terms import Formula, read_formula
from pymc_npp.formula.language.values import Value, without_blanks
from pymc_npp.formula.studies.comparison import compared_table
from pymc_npp.formula.studies.doubts import Doubts, as_names
from pymc_npp.formula.studies.frames import Studies, StudyFrame
from pymc_npp.formula.studies.gaps import gaps_of
from pymc_npp.formula.studies.layout import layout_doubts
from pymc_npp.formula.studies.stacking import stacked, stacked_ids


class Patients(NamedTuple):
    """The tables have each patient's first row, under its place in the stack."""

    scored: pd.DataFrame  # the columns of the regression
    shown: pd.DataFrame  # those, and the first level of each factor that has over two
    study: Array
    first_row: Array  # of each row's patient
    columns: list[str]  # of the data


def read_covariates(covariates: Any, studies: Studies, subject: str | None, vouch: Any) -> Patients:
    formula = _formula(covariates)
    doubts = Doubts.of(vouch, studies)
    doubts.settle(layout_doubts(studies, formula.covariates, has_visits=subject is not None))
    evaluator = FormulaEvaluator(formula)
    table = compared_table(evaluator, studies, doubts, {})
    first_row = _first_rows(studies, table, subject)
    table = table.iloc[np.unique(first_row)]
    values = {n: without_blanks(v) for n, v in term_values(evaluator, table).items()}
    for name, is_gap in gaps_of(formula, values, table, studies).items():
        if is_gap.any():
            raise ValueError(
                f"The covariate {name!r} is missing for {studies.where(is_gap, table.index)}. "
                "Every patient needs a score, so impute it, or drop those rows."
            )
    require_varying(values, "the current data and in the history")
    design = ModelMatrix(evaluator, values, len(table), None)
    scored = pd.DataFrame(design.matrix, table.index, pd.Index(design.labels, name="covariate"))
    shown = scored.copy()
    for node, levels in design.levels.items():
        if (node,) in formula.terms and len(levels) > 2:
            position = shown.columns.get_loc(f"{node.text}[{levels[1]}]")
            shown.insert(
                position, f"{node.text}[{levels[0]}]", 1.0 * (values[node].texts() == levels[0])
            )
    study = studies.study_of_row[table.index]
    return Patients(scored.iloc[:, 1:], shown.iloc[:, 1:], study, first_row, formula.covariates)


def _formula(covariates: Any) -> Formula:
    if isinstance(covariates, str) and "~" in covariates:
        if covariates.partition("~")[0].strip():
            raise ValueError("balance must not see an outcome. Start its formula with ~.")
        formula = read_formula(covariates, has_outcome=False)
    else:
        names = list(dict.fromkeys(as_names(covariates)))
        formula = Formula(f"~ {' + '.join(names)}", tuple((Column(name),) for name in names))
    if not formula.terms or formula.offsets or formula.groups:
        raise ValueError("covariates must list some columns, with no offset or random effect.")
    require_known_functions(formula)
    return formula


def _first_rows(studies: Studies, table: pd.DataFrame, subject: str | None) -> Array:
    if subject is None:
        return np.arange(len(table))
    ids = stacked_ids(studies, subject).astype(object)
    if ids.isna().any():
        raise ValueError(f"{subject!r} is missing for {studies.where(ids.isna(), table.index)}.")
    first = table.index.to_series().groupby([studies.study_of_row, ids]).transform("min").to_numpy()
    for name in table:
        codes = pd.factorize(table[name])[0]
        if (changes := codes != codes[first]).any():
            raise ValueError(
                f"The covariate {name!r} changes within one {subject!r}, for "
                f"{studies.where(changes, table.index)}. Use its value at baseline."
            )
    return np.asarray(first)


def row_digests(study: StudyFrame, names: Sequence[str]) -> pd.DataFrame:
    """They stand for the values, whatever type the frame has for them."""
    hashed = {}
    for name in names:
        column = stacked(Studies((study,)), name)
        column = column.astype(float) if column.dtype == "boolean" else column
        hashed[name] = pd.util.hash_array(
            Value.of_column(column).texts().astype(str).astype(object)
        )
    return pd.DataFrame(hashed)
