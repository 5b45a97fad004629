"""The covariates of planned patients, as arrays of (arm, patient, visit, column).

The columns are those of the design matrix, then a flag for each site, and last the offset.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.formula.language.matrix import MOST_CELLS
from pymc_npp.formula.language.syntax import columns_of
from pymc_npp.formula.language.values import Value, as_label
from pymc_npp.formula.model.sites import SiteLayout
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.planning.stand_in import drawn_patients
from pymc_npp.formula.studies.columns import as_numbers, has_labels, is_blank
from pymc_npp.formula.studies.frames import Studies, StudyFrame
from pymc_npp.formula.studies.stacking import stacked
from pymc_npp.formula.trial import TrialData


class Cohort:
    def __init__(self, trial: TrialData, plan: Planned, sites: Sequence[SiteLayout]):
        self._trial, self._plan, self._sites = trial, plan, sites
        counts = trial.current_patients
        names = [name for name in trial.formula.covariates if name not in trial.placing]
        self.patients = trial.table.loc[counts.index, names]
        self._require_small(max(plan.size, len(counts)))
        self.pool = self.expanded(self.patients)
        self.chances = counts.to_numpy() / counts.to_numpy().sum()

    def _require_small(self, patients: int) -> None:
        trial = self._trial
        copies = np.prod([len(trial.table[name].cat.categories) for name in trial.placing])
        columns = trial.design.matrix.shape[1] + sum(each.width for each in self._sites)
        if patients * copies * columns > MOST_CELLS:
            raise ValueError(
                f"The patients, times the arms and visits, times the {columns:,} coefficients and "
                f"sites, are over the limit of {MOST_CELLS:,} for a plan. Plan fewer of them."
            )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        function = self._plan.covariates
        if not callable(function) or not count:
            return self.pool[:, np.searchsorted(np.cumsum(self.chances)[:-1], rng.random(count))]
        drawn = self.of(drawn_patients(function, count, rng), "a simulated trial")
        # The arms go in turn, so any pattern in the function's order would follow them.
        return drawn[:, rng.permutation(count)] if self._plan.shuffle else drawn

    def of(self, study: StudyFrame, what: str) -> Array:
        """Other patients, with the types and levels of the pool."""
        table = pd.DataFrame(index=range(len(study.frame)))
        for name, like in self.patients.items():
            is_exposure = name in columns_of(*self._trial.formula.offsets)
            if name not in study.frame and is_exposure and like.eq(self._plan.follow_up).all():
                table[name] = self._plan.follow_up
            else:
                table[name] = self._conformed(stacked(Studies((study,)), name), what)
        found = self.expanded(table)
        if (is_bad := ~np.isfinite(found).all(axis=(0, 2, 3))).any():
            example = table[is_bad].iloc[0].to_dict()
            raise ValueError(
                f"In {what}, a term is missing or not finite for {example}. Give every patient "
                "covariates like the plan's."
            )
        return found

    def _conformed(self, column: pd.Series, what: str) -> pd.Series:
        like = self._trial.table[column.name]
        if has_labels(like):
            known = {as_label(label): label for label in like.dropna().unique()}
            found = pd.Series(Value.of_column(column).texts()).map(known)
        else:
            found = as_numbers(column)
            found = found.where(found.isin([0, 1])) if like.dtype == "boolean" else found
        if (is_new := found.isna() & ~is_blank(column)).any():
            raise ValueError(
                f"{column.name!r} is {listed(column[is_new].unique(), 3)} in {what}, which the "
                "plan's covariates never are. Give those every level."
            )
        return found.astype(like.dtype)

    def expanded(self, patients: pd.DataFrame) -> Array:
        trial, table = self._trial, patients
        for name in trial.placing:
            kind = trial.table[name].dtype
            table = table.merge(pd.Series(kind.categories, dtype=kind, name=name), how="cross")
        columns = [trial.design.of(table)]
        treatment = trial.request.treatment
        arms = np.zeros(len(table)) if treatment is None else table[treatment].cat.codes.to_numpy()
        for sites in self._sites:
            labels = table[sites.group]
            flags = sites.flags(labels, arms)
            columns.append(np.where(labels.isna().to_numpy()[:, None], np.nan, flags))
        offsets = (trial.evaluator.rows(node, table).data for node in trial.formula.offsets)
        matrix = np.column_stack([*columns, sum(offsets, np.zeros(len(table)))])
        return matrix.reshape(len(patients), len(trial.arms) or 1, -1, matrix.shape[1]).swapaxes(
            0, 1
        )
