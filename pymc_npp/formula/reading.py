"""Read the studies for one request: compare them, work out the formula, and drop the gaps."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.language.evaluation import FormulaEvaluator
from pymc_npp.formula.language.matrix import term_values, without_blanks
from pymc_npp.formula.language.syntax import Column, Node, columns_of
from pymc_npp.formula.language.terms import Formula
from pymc_npp.formula.language.values import Value
from pymc_npp.formula.request import Request
from pymc_npp.formula.studies import visits
from pymc_npp.formula.studies.arms import arm_doubts, given_arms, read_arms, with_controls
from pymc_npp.formula.studies.codings import coding_doubts
from pymc_npp.formula.studies.columns import is_number
from pymc_npp.formula.studies.comparison import compared_table
from pymc_npp.formula.studies.doubts import Doubt, Doubts
from pymc_npp.formula.studies.frames import CURRENT, Studies
from pymc_npp.formula.studies.gaps import blank_outcomes, complete_rows, gaps_of
from pymc_npp.formula.studies.labels import gap_doubts
from pymc_npp.formula.studies.layout import layout_doubts, shared_patient_doubts
from pymc_npp.formula.studies.outcomes import LeftSide
from pymc_npp.formula.studies.stacking import stacked, stacked_ids
from pymc_npp.formula.studies.units import overlap_doubts
from pymc_npp.formula.trial import TrialData

_LOGGED = re.compile(r"^l|log|ln|off")  # as in lbase, log_years and offset


def read_trial(request: Request, studies: Studies, plan: TrialData | None = None) -> TrialData:
    """The patients of a trial under way are read as its `plan` was, with its arms and its knots."""
    # A plan is in the history's units, even if it borrows nothing.
    borrows = request.borrows or plan is not None
    formula, doubts = request.formula, Doubts.of(request.vouch, studies, borrows)
    evaluator = FormulaEvaluator(formula) if plan is None else plan.evaluator
    placing = _placing_columns(request, studies, doubts, plan.arms if plan else None)
    whole = compared_table(evaluator, studies, doubts, placing, request.separate)
    doubts.settle(shared_patient_doubts(studies, whole[columns_of(*formula.outcomes)]))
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
    excused = columns_of(*outcomes, *(offsets if plan else ())) if is_excused else ()
    kept, left_out = complete_rows(gaps, studies, excused)
    table, real = whole.iloc[kept], kept[is_real[kept]]

    left = LeftSide(
        formula, [outcomes[n].at(real) for n in formula.outcomes], real, studies, doubts
    )
    rows = request.family.read(left).reindex(table.index)
    doubts.settle(_blank_doubts(formula, whole.iloc[real], rows, studies))
    doubts.settle(_exposure_doubts(request, whole))
    rows["offset"] = _summed_offsets(request, offsets, len(whole))[kept]
    rows["study"], rows["weight"] = studies.study_of_row[kept], 1.0
    rows["arm"] = 0 if request.treatment is None else table[request.treatment].cat.codes
    rows["patient"] = _patient_numbers(request, table, rows["study"])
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
    if misfit := family.misfit(rows.loc[real].query(f"study == {CURRENT}")):
        doubts.settle([Doubt(columns_of(*formula.outcomes), *misfit)])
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
        doubts.settle(coding_doubts(stacked(studies, request.visit), studies))
        columns[request.visit] = visits.read_visits(studies, request.visit)
        columns[request.subject] = stacked_ids(studies, request.subject)
    return columns


def _patient_numbers(request: Request, table: pd.DataFrame, study: pd.Series) -> pd.Series:
    """Rows are one patient's if they share a subject, or a random intercept that is named so."""
    if (column := request.subject or request.patient_group) is None:
        return pd.Series(np.arange(len(table)), table.index)
    return table.groupby([study, column], observed=True, sort=False).ngroup()


def _blank_doubts(
    formula: Formula, table: pd.DataFrame, rows: pd.DataFrame, studies: Studies
) -> Iterator[Doubt]:
    """To count a gap as no event is usual, and warns. To count it as one is seldom meant."""
    for node, name, is_gap in blank_outcomes(formula, table):
        finding = f"{name!r} has no value for {studies.where(is_gap, table.index)}, and {node.text}"
        remedy = "If those outcomes are unknown, drop the rows."
        if rows.get("event", rows["y"])[table.index][is_gap].any():
            yield Doubt([name], f"{finding} counts an event there.", remedy)
        else:
            warn_accuracy(f"{finding} counts no event there. {remedy}", UserWarning)


def _exposure_doubts(request: Request, table: pd.DataFrame) -> Iterator[Doubt]:
    for node in request.formula.offsets if request.family.has_exposure else ():
        is_plain = isinstance(node, Column) and not _LOGGED.search(node.text.casefold())
        if is_plain and is_number(table[node.text]) and table[node.text].min() > 0:
            yield Doubt(
                [node.text],
                f"The offset {node.text!r} looks like an exposure, and not like its log.",
                f"Write offset(log({node.text})).",
            )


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
    arms = rows["arm"] if request.treatment is None else table[request.treatment].astype(object)
    visits.require_one_row_a_visit(rows["patient"].rename(request.subject), own, arms, studies)
    visits.require_outcomes_at_the_last_visit(whole[request.visit], own, arms, studies)
    visits.require_no_baseline_visit(rows["y"], own, table[request.formula.covariates], studies)
    return rows.assign(visit=own.cat.codes)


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
