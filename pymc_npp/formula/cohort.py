"""The covariates of planned patients, as arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.common import Array, listed
from pymc_npp.formula.frames import CURRENT, Studies, label_of
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.stand_in import ORIGIN, drawn_covariates
from pymc_npp.formula.syntax import Parsed
from pymc_npp.formula.terms import Design, evaluate
from pymc_npp.formula.trial import Trial

_MOST_LEVELS = 50


@dataclass(eq=False)
class Cohort:
    """Draws patients as arrays of (arm, patient, visit, column).

    The columns are the design's, then a flag for each level of each group, and last the offset.
    """

    parsed: Parsed
    design: Design
    examples: pd.DataFrame  # rows of the stand-in that show every level
    crossed: list[str]  # the treatment and the visit
    arms: int
    groups: Sequence[tuple[str, list[Any]]]
    function: Callable[..., Any] | None
    pool: Array
    chances: Array

    @classmethod
    def of(cls, trial: Trial, plan: Planned, groups: Sequence[tuple[str, list[Any]]]) -> "Cohort":
        table = trial.table.iloc[trial.rows_of(CURRENT)]
        few = [name for name in table if table[name].nunique() <= _MOST_LEVELS]
        examples = pd.concat([table[:1], *(table.drop_duplicates(name) for name in few)])
        crossed = [name for name in (trial.treatment, trial.visit) if name]
        origin = trial.studies.frames[CURRENT][ORIGIN].drop_duplicates()
        chances = np.ones(len(origin))
        if plan.covariates is None and len(origin) > 1:
            # An old row counts as the patients that it stands for.
            old = trial.data.reindex(origin + len(trial.studies.frames[CURRENT]))
            chances = (old["weight"] * old.get("n", 1)).fillna(old["weight"].mean()).to_numpy()
        function = plan.covariates if callable(plan.covariates) else None
        made = cls(
            trial.parsed,
            trial.design,
            examples,
            crossed,
            len(trial.arms) or 1,
            groups,
            function,
            np.empty(0),
            chances / chances.sum(),
        )
        made.pool = made.expanded(table.loc[origin.index])
        return made

    def expanded(self, patients: pd.DataFrame) -> Array:
        table = patients.drop(columns=self.crossed, errors="ignore")
        for name in self.crossed:
            kind = self.examples[name].dtype
            table = table.merge(pd.Series(kind.categories, dtype=kind, name=name), how="cross")
        whole = pd.concat([table, self.examples], ignore_index=True)
        columns = [self.design.of(whole)]
        columns += [
            np.equal.outer(whole[name].to_numpy(object), np.array(levels, object))
            for name, levels in self.groups
        ]
        offsets = (
            evaluate(self.parsed, each, whole).to_numpy(float) for each in self.parsed.offsets
        )
        matrix = np.column_stack([*columns, sum(offsets, np.zeros(len(whole)))])[: len(table)]
        if not np.isfinite(matrix).all():
            raise ValueError("A planned patient has a covariate whose term is not finite.")
        return (
            matrix.astype(float)
            .reshape(len(patients), self.arms, -1, matrix.shape[1])
            .swapaxes(0, 1)
        )

    def cleaned(self, frame: pd.DataFrame, what: str) -> pd.DataFrame:
        """Other patients' covariates, with the levels of the pool."""
        alone, table = Studies([frame], None, start=None), pd.DataFrame(index=range(len(frame)))
        for name in (name for name in self.parsed.covariates if name not in self.crossed):
            column = alone.stacked(name, is_id=name in self.parsed.groups)
            kind, is_known = self.examples[name].dtype, column.notna()
            if kind == "category":
                is_known = column.map(label_of).isin(kind.categories)
            if not is_known.all():
                raise ValueError(
                    f"{name!r} is {listed(column[~is_known].unique(), 3)} in {what}, which the "
                    "plan's covariates never are. Give those every level, and leave none missing."
                )
            table[name] = column.astype(object).astype(kind)
        return table

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        if self.function is None or not count:
            return self.pool[:, np.searchsorted(np.cumsum(self.chances)[:-1], rng.random(count))]
        return self.expanded(
            self.cleaned(drawn_covariates(self.function, count, rng), "a simulated trial")
        )
