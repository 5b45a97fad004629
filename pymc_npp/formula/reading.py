"""Read the studies for one request: compare them, work out the formula, and drop the gaps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.formula.families.family import EffectFigures, Family
from pymc_npp.formula.language.evaluation import FormulaEvaluator
from pymc_npp.formula.language.matrix import term_values
from pymc_npp.formula.language.syntax import Node, columns_of
from pymc_npp.formula.language.terms import Formula
from pymc_npp.formula.language.values import Value, without_blanks
from pymc_npp.formula.outcome_doubts import outcome_doubts
from pymc_npp.formula.request import Request
from pymc_npp.formula.studies import visits
from pymc_npp.formula.studies.arms import arm_doubts, given_arms, read_arms, with_controls
from pymc_npp.formula.studies.codings import coding_doubts
from pymc_npp.formula.studies.comparison import compared_table
from pymc_npp.formula.studies.doubts import Doubts
from pymc_npp.formula.studies.frames import CURRENT, Studies
from pymc_npp.formula.studies.gaps import complete_rows, gaps_of
from pymc_npp.formula.studies.labels import gap_doubts
from pymc_npp.formula.studies.layout import layout_doubts, stacked_study_doubts
from pymc_npp.formula.studies.outcomes import LeftSide
from pymc_npp.formula.studies.stacking import stacked, stacked_ids
from pymc_npp.formula.studies.units import overlap_doubts
from pymc_npp.formula.summaries.placing import Placed, place_summaries
from pymc_npp.formula.trial import TrialData

MOST_STRATA = 50


class _WorkedOut(NamedTuple):
    """The formula's expressions, in every row of every study."""

    variables: dict[Node, Value]
    offsets: dict[Node, Value]
    outcomes: dict[Node, Value]


def read_trial(request: Request, studies: Studies, plan: TrialData | None = None) -> TrialData:
    """The patients of a trial under way are read as its `plan` was, with its arms and its knots."""
    formula = request.formula
    # A plan is in the history's units, even if it borrows nothing.
    doubts = Doubts.of(request.vouch, studies, borrows=request.borrows or plan is not None)
    evaluator = FormulaEvaluator(formula) if plan is None else plan.evaluator
    placing = _placing_columns(request, studies, doubts, plan.arms if plan else None)
    whole = compared_table(evaluator, studies, doubts, placing, request.separate)
    for name in columns_of(*formula.variables):
        doubts.settle(overlap_doubts(whole[name], studies))
    worked = _work_out(evaluator, whole, studies, doubts)

    gaps = _gaps(formula, worked, whole, studies, [*placing, *formula.groups])
    excused = []
    if plan is not None:
        excused = columns_of(*formula.outcomes, *formula.offsets)  # they are yet to come
    elif request.visit is not None:
        excused = columns_of(*formula.outcomes)  # a missed visit is no fault of the data
    kept, left_out = complete_rows(gaps, studies, excused)
    table = whole.iloc[kept]
    rows = _rows(request, worked, table, studies, doubts)

    labels = None
    if request.visit is not None:
        table = table.assign(**{request.visit: table[request.visit].cat.remove_unused_categories()})
        rows = _with_visits(request, studies, whole, table, rows)
        labels = table[request.visit].cat.categories.rename(request.visit)
    history = rows[rows["study"] != CURRENT]
    values = {node: value.at(kept) for node, value in worked.variables.items()}
    family = request.family(
        history,
        request.is_vague,
        request.horizon,
        request.breaks,
        request.effect_breaks,
        strata=() if formula.strata is None else _strata(formula.strata, values[formula.strata]),
        arm_count=1 if request.treatment is None else len(table[request.treatment].cat.categories),
        visits=labels,
    )
    published = place_summaries(request, studies, whole, family, rows["offset"].mean(), doubts)
    family = _knowing(published, family)
    trial = TrialData(
        request, studies, evaluator, family, table, rows, values, left_out, doubts, published
    )
    doubts.settle(outcome_doubts(trial))
    family.require_in_range(rows)
    return trial


def _strata(node: Node, value: Value) -> list[str]:
    levels = value.levels_used()
    if len(levels) > MOST_STRATA:
        raise ValueError(
            f"{node.text} makes {len(levels):,} strata, and at most {MOST_STRATA} are allowed. "
            "Merge levels, or give a column with many of them a random intercept, as in (1 | site)."
        )
    return levels


def _knowing(published: Sequence[Placed], family: Family) -> Family:
    """The same family, whose default priors follow the published summaries too."""
    arms = [each.rows for each in published if each.summary.is_of_an_arm]
    figures = [each.summary.figures for each in published]
    effects = [each for each in figures if isinstance(each, EffectFigures)]
    history = pd.concat([family.history, *arms], ignore_index=True) if arms else family.history
    return replace(family, history=history, effects=effects)


def _work_out(
    evaluator: FormulaEvaluator, whole: pd.DataFrame, studies: Studies, doubts: Doubts
) -> _WorkedOut:
    formula = evaluator.formula
    worked = _WorkedOut(
        {node: without_blanks(value) for node, value in term_values(evaluator, whole).items()},
        {node: evaluator.rows(node, whole) for node in formula.offsets},
        {node: without_blanks(evaluator.rows(node, whole)) for node in formula.outcomes},
    )
    for node, value in worked.offsets.items():
        if value.has_labels or value.data.ndim > 1:
            raise formula.error(f"the offset {node.text!r} is {value.kind}. It must be numbers.")
    for node, value in worked.outcomes.items():
        doubts.settle(gap_doubts(node, value, whole, studies))
    return worked


def _gaps(
    formula: Formula, worked: _WorkedOut, whole: pd.DataFrame, studies: Studies, labels: list[str]
) -> pd.DataFrame:
    """`labels` are the columns that every row needs as they stand, such as its arm and its site."""
    gaps = gaps_of(formula, worked.variables | worked.offsets, whole, studies)
    gaps |= gaps_of(formula, worked.outcomes, whole, studies) & studies.is_real_row[:, None]
    for name in labels:
        gaps[name] |= whole[name].isna()
    return gaps


def _rows(
    request: Request, worked: _WorkedOut, table: pd.DataFrame, studies: Studies, doubts: Doubts
) -> pd.DataFrame:
    """The `rows` of a `TrialData`, for those of `table`."""
    kept = table.index.to_numpy()
    real = kept[studies.is_real_row[kept]]
    outcomes = [worked.outcomes[node].at(real) for node in request.formula.outcomes]
    rows = request.family.read(LeftSide(request.formula, outcomes, real, studies, doubts))
    rows = rows.reindex(table.index)
    rows["offset"] = sum((value.data[kept] for value in worked.offsets.values()), 0.0)
    rows["weight"] = 1.0
    rows["study"] = studies.study_of_row[kept]
    rows["arm"] = 0 if request.treatment is None else table[request.treatment].cat.codes
    rows["patient"] = _patient_numbers(request, table, rows["study"])
    return rows


def _placing_columns(
    request: Request, studies: Studies, doubts: Doubts, arms: Sequence[Any] | None
) -> dict[str, pd.Series]:
    """The arm, the visit and the patient of each row."""
    formula = request.formula
    treatment = request.treatment
    columns = {}
    read = {*formula.covariates, *columns_of(*formula.outcomes), request.subject or ""}
    doubts.settle(layout_doubts(studies, read, has_visits=request.visit is not None))
    if request.between:
        doubts.settle(stacked_study_doubts(studies, read))
    if treatment is not None:
        if arms is None:
            columns[treatment] = read_arms(studies, treatment, request.control)
        else:
            given = given_arms(studies, treatment, range(1, len(studies)))
            columns[treatment] = with_controls(given, studies, arms)
        doubts.settle(arm_doubts(columns[treatment], studies, read))
    if request.visit is not None and request.subject is not None:
        doubts.settle(coding_doubts(stacked(studies, request.visit), studies))
        columns[request.visit] = visits.read_visits(studies, request.visit)
        columns[request.subject] = stacked_ids(studies, request.subject)
    return columns


def _patient_numbers(request: Request, table: pd.DataFrame, study: pd.Series) -> pd.Series:
    """Rows are one patient's if they share a subject, or a random intercept that is named so."""
    if (column := request.subject or request.patient_group) is None:
        return pd.Series(np.arange(len(table)), table.index)
    return table.groupby([study, column], observed=True, sort=False).ngroup()


def _with_visits(
    request: Request, studies: Studies, whole: pd.DataFrame, table: pd.DataFrame, rows: pd.DataFrame
) -> pd.DataFrame:
    own = table[request.visit]
    arms = rows["arm"] if request.treatment is None else table[request.treatment].astype(object)
    visits.require_one_row_a_visit(rows["patient"].rename(request.subject), own, arms, studies)
    visits.require_outcomes_at_the_last_visit(whole[request.visit], own, arms, studies)
    visits.require_no_baseline_visit(rows["y"], own, table[request.formula.covariates], studies)
    return rows.assign(visit=own.cat.codes)
