"""Refuse a formula with a coefficient that no data can tell."""

from collections.abc import Collection, Mapping

import numpy as np

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.language.matrix import Term, dependent_columns
from pymc_npp.formula.language.syntax import Column
from pymc_npp.formula.language.values import Value
from pymc_npp.formula.model.history_rows import HistoryRows
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData


def require_identified(
    trial: TrialData, history: HistoryRows, terms: Mapping[str, Term], separate: Collection[str]
) -> None:
    _require_arms_in_subgroups(trial)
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


def _require_arms_in_subgroups(trial: TrialData) -> None:
    """Where a subgroup has an effect of its own, the prior would stand in for a missing arm."""
    rows = trial.rows if trial.request.borrows else trial.rows[trial.rows["study"] == CURRENT]
    arms = set(rows["arm"])
    crossed = [term.columns for term in trial.design.terms]
    for name, labels in trial.subgroups.items():
        is_factor = Column(name) in trial.design.levels or len(labels.cat.categories) == 2
        if not (is_factor and {trial.request.treatment, name} in crossed):
            continue
        of_row = Value.of_column(trial.table[name][rows.index]).texts()
        for level in labels.cat.categories:
            if lacking := arms - set(rows["arm"][of_row == level]):
                raise trial.formula.error(
                    f"each {name!r} has an effect of its own, but the subgroup {level!r} has "
                    f"nobody in the arm {trial.arms[min(lacking)]!r}. Merge it with another, or "
                    f"write ({trial.request.treatment} | {name})."
                )
