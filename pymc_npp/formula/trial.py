"""A trial and its histories as a model sees them: their rows, their matrix and their family."""

from collections.abc import Iterator, Mapping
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
from pymc_npp.formula.studies.frames import CURRENT, Studies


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

    @property
    def formula(self) -> Formula:
        return self.request.formula

    @cached_property
    def design(self) -> ModelMatrix:
        require_varying(self.values, f"{self.studies[CURRENT].name} and in any history")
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
        return [each for name in self.request.separate for each in self.family.separated(name)]

    @cached_property
    def effect(self) -> Term | None:
        if self.request.treatment is None:
            return None
        return next(term for term in self.design.terms if term.columns == set(self.placing))

    def positions_of(self, study: int) -> Array:
        return np.flatnonzero(self.rows["study"] == study)

    def by_study_and_arm(self) -> Iterator[tuple[int, int, str, pd.DataFrame]]:
        """Each with its title and its rows."""
        for (study, arm), rows in self.rows.groupby(["study", "arm"]):
            title = self.studies[study].title
            yield study, arm, f"{title}: {self.arms[arm]}" if self.arms else title, rows

    def patients_of(self, rows: pd.DataFrame) -> pd.Series:
        """How many patients each one's first row stands for."""
        firsts = rows.drop_duplicates("patient")
        has_totals = "n" in firsts and self.rows["patient"].is_unique
        return firsts["n"] if has_totals else pd.Series(1.0, firsts.index)

    @property
    def scores_patients(self) -> bool:
        """Whether each row of the likelihood is one patient's, if it is no total."""
        return self.family.visits is not None or self.rows["patient"].is_unique
