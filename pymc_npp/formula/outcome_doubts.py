"""Doubts about the outcomes, which can be raised only once their family has read them."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.formula.language.syntax import Column, columns_of
from pymc_npp.formula.language.terms import Formula
from pymc_npp.formula.request import Request
from pymc_npp.formula.studies.columns import is_number
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.studies.frames import CURRENT, Studies
from pymc_npp.formula.studies.gaps import blank_outcomes
from pymc_npp.formula.trial import TrialData

_LOGGED = re.compile(r"^l|log|ln|off")  # as in lbase, log_years and offset
_BEYOND_CHANCE = 0.001


def outcome_doubts(trial: TrialData) -> Iterator[Doubt]:
    rows = trial.rows[trial.rows["y"].notna()]  # a plan has no outcomes
    yield from _blank_doubts(trial.formula, trial.table.loc[rows.index], rows, trial.studies)
    yield from _exposure_doubts(trial.request, trial.table)
    published = [each.rows for each in trial.published if len(each.rows)]
    yield from _size_doubts(trial, pd.concat([rows, *published], ignore_index=True))
    yield from _pooled_level_doubts(trial)
    if trial.family.categories:
        yield from _category_doubts(trial, rows)
    if misfit := trial.family.misfit(rows[rows["study"] == CURRENT]):
        yield Doubt(columns_of(*trial.formula.outcomes), *misfit)


def _blank_doubts(
    formula: Formula, table: pd.DataFrame, rows: pd.DataFrame, studies: Studies
) -> Iterator[Doubt]:
    """To count a gap as no event is usual, and warns. To count it as one is seldom meant."""
    for node, name, is_gap in blank_outcomes(formula, table):
        finding = f"{name!r} has no value for {studies.where(is_gap, table.index)}, and {node.text}"
        remedy = "If those outcomes are unknown, drop the rows."
        if rows.get("event", rows["y"])[is_gap].any():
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


def _category_doubts(trial: TrialData, rows: pd.DataFrame) -> Iterator[Doubt]:
    """A code may mark a missing value. And one study may count from 0, and another from 1."""
    if (stray := _stray_code(trial.family.categories)) is not None:
        yield Doubt(
            columns_of(*trial.formula.outcomes),
            f"The outcome has the category {stray:g}, apart from the others, as a mark for a "
            "missing value would be.",
            "If it is one, make it missing.",
        )
    by_study = [(study, np.unique(own["y"])) for study, own in rows.groupby("study")]
    for study, own in by_study[1:]:
        first, theirs = by_study[0]
        is_shifted = len(own) == len(theirs) and np.ptp(own - theirs) == 0 and own[0] != theirs[0]
        if is_shifted or not set(own) & set(theirs):
            seen = [listed(trial.family.categories[int(k)] for k in each) for each in (own, theirs)]
            yield Doubt(
                columns_of(*trial.formula.outcomes),
                f"The outcome has the categories {seen[0]} in {trial.studies[study].name}, and "
                f"{seen[1]} in {trial.studies[first].name}.",
                "Code it alike in both.",
            )


def _stray_code(categories: list[str]) -> float | None:
    codes = np.sort(pd.to_numeric(pd.Series(categories), errors="coerce"))
    if len(codes) < 4 or np.isnan(codes).any():
        return None
    steps = np.diff(codes)
    if codes[0] < 0 <= codes[1] and (steps[0] > np.median(steps) or codes[-1] > 2):
        return float(codes[0])
    return float(codes[-1]) if codes[-1] in (8, 9) and steps[-1] > np.median(steps) else None


def _pooled_level_doubts(trial: TrialData) -> Iterator[Doubt]:
    """If only the effect may differ, it takes up each study's difference in level too."""
    request = trial.request
    has_own_levels = "Intercept" in [*request.between, *trial.separate]
    if not request.between or has_own_levels or request.treatment is None:
        return
    rows = trial.rows_with_published
    controls = rows[(rows["arm"] == 0) & rows["y"].notna()]
    found = [trial.family.crude_level(own) for _, own in controls.groupby("study")]
    known = [(level, variance) for level, variance in found if variance > 0]
    if len(known) < 2:
        return
    levels, variances = np.transpose(known)
    misfit = np.sum((levels - np.average(levels, weights=1 / variances)) ** 2 / variances)
    if stats.chi2.sf(misfit, len(known) - 1) < _BEYOND_CHANCE:
        yield Doubt(
            columns_of(*trial.formula.outcomes),
            "The studies' controls differ beyond chance, but would share one level, so that would "
            "pass for differences in the effect.",
            "Add separate='Intercept', or name 'Intercept' in between too.",
            is_of_size=True,
        )


def _size_doubts(trial: TrialData, rows: pd.DataFrame) -> Iterator[Doubt]:
    """Set each study beside the first, in an arm that both have if there is one."""
    request, studies, family = trial.request, trial.studies, trial.family
    formula = request.formula
    has_covariates = bool({*columns_of(*formula.variables)} - {request.treatment, request.visit})
    has_old_treated = bool(rows["arm"][rows["study"] != CURRENT].any())
    if family.absorbs_units(trial.separate, has_covariates or has_old_treated):
        return
    by_study = list(rows.groupby("study"))
    for study, own in by_study[1:]:
        first, theirs = by_study[0]
        if common := sorted({*own["arm"]} & {*theirs["arm"]}):
            own = own[own["arm"] == common[0]]
            theirs = theirs[theirs["arm"] == common[0]]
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
