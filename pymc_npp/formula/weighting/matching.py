"""Match the weights of `balance` to the rows that a formula analyses."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.formula.language.syntax import columns_of
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.studies.frames import CURRENT, StudyFrame
from pymc_npp.formula.trial import TrialData
from pymc_npp.formula.weighting.balance import Balance
from pymc_npp.formula.weighting.covariates import row_digests


def row_weights(balance: Any, trial: TrialData) -> Array:
    if not isinstance(balance, Balance):
        raise TypeError(f"balance must be the result of npp.balance, not {type(balance).__name__}.")
    studies, subject = trial.studies, trial.request.subject
    every_label = list(studies.labels or [None] * (len(studies) - 1))
    histories = list(zip(studies.each[1:], every_label, strict=True))
    labels = [label for study, label in histories if study.is_real]
    if not labels or not set(labels) <= set(balance.digests):
        made = _in_words(list(balance.digests))
        given = _in_words(labels)
        raise ValueError(f"balance was made for {made}, but historical gives {given}.")
    if subject is not None and balance.subject != subject:
        raise ValueError(f"Pass the same frames to balance, with subject={subject!r}.")
    _require_single_patients(trial)
    if not studies[CURRENT].is_planned:
        _require_the_same_trial(balance, studies[CURRENT])
    parts = [np.ones(len(studies[CURRENT].frame))]
    for study, label in histories:
        if study.summaries:
            parts.append(np.ones(len(study.frame)))
            continue
        _require_the_same_rows(balance.digests[label], study)
        parts.append((balance.weights if label is None else balance.weights.loc[label]).to_numpy())
    return np.concatenate(parts)[trial.rows.index]


def _in_words(labels: list[Any]) -> str:
    if not labels:
        return "none"
    return "one history" if None in labels else f"the histories {listed(labels)}"


def _require_single_patients(trial: TrialData) -> None:
    if "n" in trial.rows and (is_total := trial.rows["n"] > 1).any():
        doubt = Doubt(
            columns_of(*trial.formula.outcomes),
            "balance took each row for one patient, but the outcome is a total of several for "
            f"{trial.studies.where(is_total, trial.rows.index)}.",
            "Give both calls a row for each patient.",
        )
        trial.doubts.settle([doubt])


def _digests(known: pd.DataFrame, study: StudyFrame) -> pd.DataFrame:
    if lacking := [name for name in known.columns if name not in study.frame]:
        raise ValueError(
            f"The weights cannot be matched to {study.name}, which lacks {listed(lacking)}. Keep "
            "the columns that balance read."
        )
    return row_digests(study, list(known.columns))


def _require_the_same_rows(known: pd.DataFrame, study: StudyFrame) -> None:
    found = _digests(known, study)
    if len(found) != len(known):
        problem = f"it has {len(found)} rows, and they are for {len(known)}"
    elif len(moved := found.columns[(found != known).any()]):
        problem = f"its rows have other values of {listed(moved)}"
    else:
        return
    raise ValueError(
        f"The weights do not match {study.name}: {problem}. Give balance the same frame, with its "
        "rows in the same order."
    )


def _require_the_same_trial(balance: Balance, study: StudyFrame) -> None:
    """Its patients may come in any order."""
    found = _digests(balance.trial_digests, study)
    if balance.subject is not None and balance.subject in study.frame:
        found = found[~study.frame[balance.subject].duplicated().to_numpy()]
    own, known = (Counter(map(tuple, each.to_numpy())) for each in (found, balance.trial_digests))
    if own != known:
        raise ValueError(
            f"The weights make the history resemble {known.total()} patients whose "
            f"{listed(found.columns)} are not those of the {own.total()} in {study.name}. Call "
            "balance on the very patients that are analysed."
        )
