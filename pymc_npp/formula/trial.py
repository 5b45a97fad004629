"""A trial and its histories as a model sees them: their rows, their matrix and their family."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.language.evaluation import FormulaEvaluator
from pymc_npp.formula.language.matrix import ModelMatrix, Term, require_varying
from pymc_npp.formula.language.syntax import Node
from pymc_npp.formula.language.terms import Formula
from pymc_npp.formula.language.values import Value
from pymc_npp.formula.request import Request
from pymc_npp.formula.studies.doubts import Doubts
from pymc_npp.formula.studies.frames import CURRENT, ORIGIN, Studies
from pymc_npp.formula.studies.subgroups import one_for_each_patient, read_subgroups
from pymc_npp.formula.summaries.placing import Placed


@dataclass(frozen=True, eq=False)
class TrialData:
    """It has only the rows that are analysed, under their places in the stack of studies.

    Attributes
    ----------
    table : DataFrame
        The user's columns.
    rows : DataFrame
        The family's outcomes, which are NaN in a plan; `offset` and `weight`; and the numbers of
        the `study`, `arm` and `patient` and, for repeated measures, of the `visit`.
    values : dict
        Of the variables of the right side.
    published : list
        The summaries of the histories that have no rows.
    """

    request: Request
    studies: Studies
    evaluator: FormulaEvaluator
    family: Family
    table: pd.DataFrame
    rows: pd.DataFrame
    values: Mapping[Node, Value]
    left_out: pd.DataFrame
    doubts: Doubts
    published: Sequence[Placed]

    @property
    def formula(self) -> Formula:
        return self.request.formula

    @cached_property
    def design(self) -> ModelMatrix:
        covariates = {k: v for k, v in self.values.items() if k.text != self.request.treatment}
        require_varying(covariates, f"{self.studies[CURRENT].name} and in any history")
        return ModelMatrix(self.evaluator, self.values, len(self.rows), self.request.treatment)

    @cached_property
    def arms(self) -> list[Any]:
        """With the control first. There are none if no treatment is named."""
        treatment = self.request.treatment
        return [] if treatment is None else list(self.table[treatment].cat.categories)

    @cached_property
    def placing(self) -> list[str]:
        """The columns of the arm and of the visit, where there are such."""
        return [name for name in (self.request.treatment, self.request.visit) if name is not None]

    @cached_property
    def separate(self) -> list[str]:
        """The user's names in `separate`, with any that stands for several spelled out."""
        names = [each for name in self.request.separate for each in self.family.separated(name)]
        if self.strata is not None and "baseline" in self.request.separate:
            names.append(self.strata.name)
        return names

    @cached_property
    def strata(self) -> Term | None:
        """The term by which each stratum's level differs from the first's."""
        node = self.formula.strata
        return next((t for t in self.design.terms if node and t.name == node.text), None)

    @cached_property
    def effect(self) -> Term | None:
        if self.request.treatment is None:
            return None
        return next(term for term in self.design.terms if term.columns == set(self.placing))

    @cached_property
    def current_patients(self) -> pd.Series:
        """How many of the trial's patients some of its rows stand for, so that each counts once."""
        rows = self.rows[self.rows["study"] == CURRENT]
        if self.studies[CURRENT].is_planned:
            return self._patients_of_the_pool(rows.index)
        if self.family.visits is not None:
            # A covariate may change, so a patient has that of their last visit.
            rows = rows.loc[rows.groupby("patient")["visit"].idxmax()]
        return rows["n"] if "n" in rows else pd.Series(1.0, rows.index)

    @cached_property
    def subgroups(self) -> dict[str, pd.Series]:
        """For each column of `by`, the subgroup of each of the `current_patients`, or NaN."""
        patients = self.rows["patient"][self.rows["study"] == CURRENT]
        found = {}
        for name in self.request.by:
            labels = read_subgroups(
                self.table.get(name), name, self.studies, patients.index, self.doubts
            )
            if self.family.visits is not None:
                labels = one_for_each_patient(labels, patients)
            found[name] = labels[self.current_patients.index]
        return found

    def _patients_of_the_pool(self, index: pd.Index) -> pd.Series:
        """A row that was copied from a history counts as the patients that it stands for there."""
        origin = self.studies[CURRENT].frame[ORIGIN][index].drop_duplicates()
        if not self.studies[CURRENT].is_copy or len(origin) == 1:
            return pd.Series(1.0, origin.index)
        old = self.rows.reindex(np.flatnonzero(self.studies.is_real_row)[origin])
        counts = (old["weight"] * old.get("n", 1)).fillna(old["weight"].mean())
        return counts.set_axis(origin.index)

    def design_under(self, index: pd.Index, arm: int, visit: Any) -> Array:
        """The design matrix of some rows, if all had this arm and were at this visit."""
        table = self.table.loc[index].copy()
        if self.arms:
            table.loc[:, self.request.treatment] = self.arms[arm]
        if visit is not None:
            table.loc[:, self.request.visit] = visit
        return self.design.of(table)

    @property
    def last_visit(self) -> Any:
        return None if self.family.visits is None else self.family.visits[-1]

    @cached_property
    def rows_with_published(self) -> pd.DataFrame:
        """With those that stand for published arms."""
        return pd.concat([self.rows, *(p.rows for p in self.published if p.summary.is_of_an_arm)])

    def positions_of(self, study: int) -> Array:
        return np.flatnonzero(self.rows["study"] == study)

    def by_study_and_arm(self) -> Iterator[tuple[int, int, str, pd.DataFrame]]:
        """Each with its title and its rows."""
        for (study, arm), rows in self.rows.groupby(["study", "arm"]):
            title = self.studies[study].title
            yield study, arm, f"{title}: {self.arm_title(arm)}" if self.arms else title, rows

    def arm_title(self, arm: int) -> str:
        """A code, such as 0 or 1, follows the name of its column."""
        if not self.arms:
            return "all"
        label = self.arms[arm]
        return label if isinstance(label, str) else f"{self.request.treatment} {label}"

    def patients_of(self, rows: pd.DataFrame) -> pd.Series:
        """How many patients each one's first row stands for."""
        firsts = rows.drop_duplicates("patient")
        has_totals = "n" in firsts and self.rows["patient"].is_unique
        return firsts["n"] if has_totals else pd.Series(1.0, firsts.index)

    @property
    def scores_patients(self) -> bool:
        """Whether each row of the likelihood is one patient's, if it is no total."""
        return self.family.visits is not None or self.rows["patient"].is_unique
