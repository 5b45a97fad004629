"""Refuse a formula with a coefficient that no data can tell."""

from collections.abc import Collection, Mapping

import numpy as np

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.language.matrix import Term, dependent_columns
from pymc_npp.formula.model.history_rows import HistoryRows
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData


def require_identified(
    trial: TrialData, history: HistoryRows, terms: Mapping[str, Term], separate: Collection[str]
) -> None:
    current = trial.design.matrix[trial.positions_of(CURRENT)]
    matrix = np.vstack([current, history.matrix])
    study_of_row = np.r_[np.full(len(current), CURRENT), history.study]
    columns = []
    labels = []
    for key, term in terms.items():
        for at, label in zip(term.at, term.labels, strict=True):
            if key not in separate:
                columns.append(matrix[:, at])
                labels.append(label)
                continue
            for position, study in enumerate(trial.studies):
                if (own := matrix[:, at] * (study_of_row == position)).any():
                    columns.append(own)
                    labels.append(f"{label} of {study.name}")
    if dependent := [labels[k] for k in dependent_columns(np.column_stack(columns))]:
        *others, last = dependent
        cause = f"is collinear with {listed(others)}" if others else "has no patients"
        raise trial.formula.error(
            f"{last!r} {cause}, in {trial.studies[CURRENT].name} and any history, so no data "
            "can tell its coefficient. Drop a term, merge levels, or separate less."
        )
