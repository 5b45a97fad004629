"""Match the weights of `balance` to the rows that a formula analyses."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.common import Array, listed
from pymc_npp.formula.balance import Balance, row_digests
from pymc_npp.formula.frames import Studies


def row_weights(balance: Any, studies: Studies, subject: str | None) -> Array:
    """One for each row of the stacked studies."""
    if balance is None:
        return np.ones(len(studies.study_of_row))
    if not isinstance(balance, Balance):
        raise TypeError(f"balance must be the result of npp.balance, not {type(balance).__name__}.")
    labels = studies.labels or [None] * (len(studies.frames) - 1)
    if not labels or not set(labels) <= set(balance.digests):
        made, given = (
            "one history" if None in each else f"the histories {listed(each)}" if each else "none"
            for each in (list(balance.digests), labels)
        )
        raise ValueError(f"balance was made for {made}, but historical gives {given}.")
    if subject is not None and balance.subject != subject:
        raise ValueError(f"Pass the same frames to balance, with subject={subject!r}.")
    parts = [np.ones(len(studies.frames[0]))]
    for study, label in enumerate(labels, 1):
        frame, digests = studies.frames[study], balance.digests[label]
        found = row_digests(frame, list(digests))
        problem = f"it has {len(frame)} rows, and they are for {len(digests)}"
        if len(frame) == len(digests):
            moved = found.columns[(found != digests[found.columns]).any()]
            problem = f"its rows have other values of {listed(moved)}" if len(moved) else ""
        if problem:
            raise ValueError(
                f"The weights do not match {studies.name(study)}: {problem}. Give balance the same "
                "frame, with its rows in the same order."
            )
        weights: pd.Series = balance.weights if label is None else balance.weights.loc[label]
        parts.append(weights.to_numpy())
    return np.concatenate(parts)
