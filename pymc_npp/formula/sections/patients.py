"""Who was analysed, and who was left out."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.formula.language.syntax import columns_of
from pymc_npp.formula.studies.baseline import baseline_table
from pymc_npp.formula.studies.columns import has_labels, is_blank
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData


def patients_note(trial: TrialData) -> list[Any]:
    counts = {}
    is_weighted = (trial.rows["weight"] != 1).any()
    for _, _, title, rows in trial.by_study_and_arm():
        patients = trial.patients_of(rows)
        counts[title] = {"patients": int(patients.sum()), **trial.family.tallies(rows)}
        if is_weighted:
            counts[title]["weighted patients"] = patients @ rows["weight"][patients.index]
    parts: list[Any] = [pd.DataFrame(counts.values(), pd.Index(counts, name="study and arm"))]
    if trial.formula.strata is not None:
        parts.append(_by_stratum(trial))
    if trial.family.periods:
        parts.append(_by_period(trial))
    if len(trial.left_out):
        parts += ["These rows are left out:", trial.left_out]
    else:
        parts.append("No row is left out.")
    for name in columns_of(*trial.formula.outcomes):
        if count := is_blank(trial.table[name]).sum():
            parts.append(
                f"{count} rows have no value of {name}, and the formula gives them an outcome."
            )
    is_current = trial.rows["study"] == CURRENT
    for name in columns_of(*trial.formula.variables):
        column = trial.table[name].dropna()
        if has_labels(column) and name != trial.request.treatment and not is_current.all():
            for own, where in ((is_current, "the current trial"), (~is_current, "the history")):
                if alone := sorted(map(str, set(column[own]) - set(column[~own]))):
                    parts.append(f"Only {where} has {name} = {', '.join(alone)}.")
    return parts


def baseline_note(trial: TrialData) -> list[Any]:
    read = columns_of(*trial.formula.variables, *trial.formula.offsets)
    covariates = trial.table[[name for name in read if name not in trial.placing]]
    groups = {title: trial.patients_of(rows) for _, _, title, rows in trial.by_study_and_arm()}
    vouched = [f"The analyst vouches for this: {finding}" for finding in trial.doubts.accepted]
    return [baseline_table(covariates, groups), *vouched]


def _by_stratum(trial: TrialData) -> pd.DataFrame:
    assert trial.formula.strata is not None
    labels = pd.Categorical(trial.values[trial.formula.strata].texts(), trial.family.strata)
    name = f"events by {trial.formula.strata.text.removeprefix('strata(')[:-1]}"
    return _events(trial, pd.Series(labels, trial.rows.index, name=name))


def _by_period(trial: TrialData) -> pd.DataFrame:
    codes = np.searchsorted(trial.family.effect_breaks, trial.rows["y"])
    labels = pd.Categorical.from_codes(codes, trial.family.periods)
    return _events(trial, pd.Series(labels, trial.rows.index, name="events by period"))


def _events(trial: TrialData, groups: pd.Series) -> pd.DataFrame:
    """With a column for each study and arm."""
    columns = {
        title: rows["event"].groupby(groups, observed=False).sum().astype(int)
        for _, _, title, rows in trial.by_study_and_arm()
    }
    return pd.DataFrame(columns)
