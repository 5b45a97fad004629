"""Read the studies for one request: compare them, work out the formula, and drop the gaps."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.formula.families.family import Family
from pymc_npp.formula.language.evaluation import FormulaEvaluator
from pymc_npp.formula.language.matrix import term_values, without_blanks
from pymc_npp.formula.language.syntax import Node, columns_of
from pymc_npp.formula.language.values import Value
from pymc_npp.formula.request import Request
from pymc_npp.formula.studies import visits
from pymc_npp.formula.studies.arms import arm_doubts, given_arms, read_arms, with_controls
from pymc_npp.formula.studies.comparison import compared_table
from pymc_npp.formula.studies.doubts import Doubt, Doubts
from pymc_npp.formula.studies.frames import CURRENT, Studies
from pymc_npp.formula.studies.gaps import complete_rows, gaps_of
from pymc_npp.formula.studies.labels import gap_doubts
from pymc_npp.formula.studies.layout import layout_doubts
from pymc_npp.formula.studies.outcomes import LeftSide
from pymc_npp.formula.studies.stacking import stacked_ids
from pymc_npp.formula.studies.units import overlap_doubts
from pymc_npp.formula.trial import TrialData


def read_trial(request: Request, studies: Studies, plan: TrialData | None = None) -> TrialData:
    """The patients of a trial under way are read as its `plan` was, with its arms and its knots."""
    formula, doubts = request.formula, Doubts.of(request.vouch, studies, request.borrows)
    evaluator = FormulaEvaluator(formula) if plan is None else plan.evaluator
    placing = _placing_columns(request, studies, doubts, plan.arms if plan else None)
    whole = compared_table(evaluator, studies, doubts, placing, request.separate)
    for name in columns_of(*formula.variables):
        doubts.settle(overlap_doubts(whole[name], studies))

    values = {n: without_blanks(v) for n, v in term_values(evaluator, whole).items()}
    offsets = {node: evaluator.rows(node, whole) for node in formula.offsets}
    outcomes = {node: without_blanks(evaluator.rows(node, whole)) for node in formula.outcomes}
    for node, value in outcomes.items():
        doubts.settle(gap_doubts(node, value, whole, studies))
    is_real = np.array([not study.is_planned for study in studies])[studies.study_of_row]
    gaps = gaps_of(formula, values | offsets, whole, studies)
    gaps |= gaps_of(formula, outcomes, whole, studies) & is_real[:, None]
    for name in [*placing, *formula.groups]:
        gaps[name] |= whole[name].isna()
    # A missed visit is no fault of the data, and nor is an outcome that is yet to come.
    is_excused = request.visit is not None or plan is not None
    kept, left_out = complete_rows(gaps, studies, columns_of(*outcomes) if is_excused else ())
    table, real = whole.iloc[kept], kept[is_real[kept]]

    left = LeftSide(
        formula, [outcomes[n].at(real) for n in formula.outcomes], real, studies, doubts
    )
    rows = request.family.read(left).reindex(table.index)
    rows["offset"] = _summed_offsets(request, offsets, len(whole))[kept]
    rows["study"], rows["weight"] = studies.study_of_row[kept], 1.0
    rows["arm"] = 0 if request.treatment is None else table[request.treatment].cat.codes
    rows["patient"] = np.arange(len(rows))
    visit_labels = None
    if request.visit is not None:
        table = table.assign(**{request.visit: table[request.visit].cat.remove_unused_categories()})
        rows = _with_visits(request, studies, whole, table, rows)
        visit_labels = table[request.visit].cat.categories.rename(request.visit)
    history = rows[rows["study"] != CURRENT]
    family = request.family(
        history, request.is_vague, request.horizon, request.breaks, visit_labels
    )
    doubts.settle(_outcome_doubts(request, studies, family, rows.loc[real]))
    family.require_in_range(rows)
    values = {node: value.at(kept) for node, value in values.items()}
    return TrialData(request, studies, evaluator, family, table, rows, values, left_out, doubts)


def _placing_columns(
    request: Request, studies: Studies, doubts: Doubts, arms: Sequence[Any] | None
) -> dict[str, pd.Series]:
    """The arm, the visit and the patient of each row."""
    formula, treatment, columns = request.formula, request.treatment, {}
    read = {*formula.covariates, *columns_of(*formula.outcomes), request.subject or ""}
    doubts.settle(layout_doubts(studies, read, has_visits=request.visit is not None))
    if treatment is not None:
        if arms is None:
            columns[treatment] = read_arms(studies, treatment, request.control)
        else:
            given = given_arms(studies, treatment, range(1, len(studies)))
            columns[treatment] = with_controls(given, studies, arms)
        doubts.settle(arm_doubts(columns[treatment], studies, read))
    if request.visit is not None and request.subject is not None:
        columns[request.visit] = visits.read_visits(studies, request.visit)
        columns[request.subject] = stacked_ids(studies, request.subject)
    return columns


def _summed_offsets(request: Request, offsets: Mapping[Node, Value], count: int) -> Any:
    for node, value in offsets.items():
        if value.has_labels or value.data.ndim > 1:
            raise request.formula.error(
                f"the offset {node.text!r} is {value.kind}. It must be numbers."
            )
    return sum((value.data for value in offsets.values()), np.zeros(count))


def _with_visits(
    request: Request, studies: Studies, whole: pd.DataFrame, table: pd.DataFrame, rows: pd.DataFrame
) -> pd.DataFrame:
    own = table[request.visit]
    patients = table.groupby([rows["study"], request.subject], observed=True, sort=False).ngroup()
    arms = rows["arm"] if request.treatment is None else table[request.treatment].astype(object)
    visits.require_one_row_a_visit(patients.rename(request.subject), own, arms, studies)
    visits.require_outcomes_at_the_last_visit(whole[request.visit], own, arms, studies)
    visits.require_no_baseline_visit(rows["y"], own, table[request.formula.covariates], studies)
    return rows.assign(patient=patients, visit=own.cat.codes)


def _outcome_doubts(
    request: Request, studies: Studies, family: Family, rows: pd.DataFrame
) -> Iterator[Doubt]:
    """Set each study beside the first, in an arm that both have if there is one."""
    formula = request.formula
    separate = {each for name in request.separate for each in family.separated(name)}
    has_covariates = bool({*columns_of(*formula.variables)} - {request.treatment, request.visit})
    has_old_treated = bool(rows["arm"][rows["study"] != CURRENT].any())
    if family.absorbs_units(separate, has_covariates or has_old_treated):
        return
    by_study = list(rows.groupby("study"))
    for study, own in by_study[1:]:
        first, theirs = by_study[0]
        if common := sorted({*own["arm"]} & {*theirs["arm"]}):
            own, theirs = own[own["arm"] == common[0]], theirs[theirs["arm"] == common[0]]
        if mismatch := family.mismatch(own, theirs):
            measure, ratio = mismatch
            high, low = (study, first) if ratio > 1 else (first, study)
            columns = columns_of(*formula.outcomes, *formula.offsets)
            yield Doubt(
                columns,
                f"By {', '.join(map(repr, columns))}, the {measure} is {max(ratio, 1 / ratio):.3g} "
                f"times as large in {studies[high].name} as in {studies[low].name}.",
                "If their units or codings differ, convert one.",
                is_of_size=True,
            )
