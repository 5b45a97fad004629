"""The covariates of planned patients.

A stand-in for the trial has each patient of a pool under each arm. It fixes the levels, the knots
and the priors, so that they are the same at every size.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.common import Array, listed
from pymc_npp.formula.arms import read_visits
from pymc_npp.formula.frames import CURRENT, Studies, as_frame, label_of
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.syntax import Parsed
from pymc_npp.formula.terms import Design, evaluate
from pymc_npp.formula.trial import Trial

_POOL = 2000  # patients of a function, by which its levels are known
_MOST_LEVELS = 50
ORIGIN = "_npp_origin"  # a column of the stand-in: the row of the pool


def _drawn(function: Callable[..., Any], count: int, rng: np.random.Generator) -> pd.DataFrame:
    found = function(count, rng)
    frame = as_frame(pd.DataFrame(found) if isinstance(found, dict) else found, "the covariates")
    if len(frame) != count:
        raise ValueError(f"covariates returned {len(frame)} rows, when asked for {count}.")
    return frame


def planned_arms(plan: Planned, old: Studies | None, treatment: str, control: Any) -> list[Any]:
    """In the order of the allocation."""
    known = [f[treatment] for f in (old.frames if old else ()) if treatment in f]
    column = Studies([pd.concat(known).to_frame()], None).stacked(treatment) if known else None
    levels = [] if column is None else [*map(label_of, column.dropna().sort_values().unique())]
    first = next(
        (each for each in levels if str(each) == str(label_of(control or 0))), control or 0
    )
    treated = [level for level in levels if level != first]
    if plan.arms is not None:
        arms = plan.arms
    elif treated:
        arms = [first, *treated]
    elif isinstance(first, str):
        numbers = [""] if len(plan.ratio) == 2 else [f" {k}" for k in range(1, len(plan.ratio))]
        arms = [first, *(f"treated{number}" for number in numbers)]
    else:
        arms = [first + k for k in range(max(len(plan.ratio), 2))]
    if control is None and first not in levels and levels:
        raise ValueError(f"Name the control arm: the history has {listed(levels)}. Pass control=.")
    if len(arms) != len(plan.ratio) or len(arms) < 2 or not set(treated) <= set(arms):
        wanted = dict.fromkeys([*([] if plan.arms else arms), *levels])
        raise ValueError(
            f"allocation has {listed(plan.arms or plan.ratio.tolist())}, which does not match the "
            f"arms {listed(wanted)} of {treatment!r}. Give a share for the control and each "
            "other arm."
        )
    return list(arms)


def stand_in(
    plan: Planned,
    parsed: Parsed,
    historical: Any,
    treatment: str | None,
    control: Any,
    subject: str | None,
    visit: str | None,
) -> Studies:
    """Its outcomes are copies, which nothing reads."""
    old = None if historical is None else Studies.of(pd.DataFrame(index=[0]), historical)
    outcomes = {name for each in parsed.outcomes for name in each.columns}
    names = [n for n in parsed.names if n not in {treatment, visit, subject, *outcomes}]
    names += sorted(outcomes & {name for each in parsed.offsets for name in each.columns})
    past = None if old is None else replace(old, frames=old.frames[1:], start=1)
    source = past
    if plan.covariates is not None:
        given = plan.covariates
        given = _drawn(given, _POOL, np.random.default_rng(0)) if callable(given) else given
        source = Studies([as_frame(given, "the covariates")], None, start=None)
    if source is None and (names or visit):
        raise ValueError(
            f"There is no history to take {listed([*names, *filter(None, [visit])])} from. Give "
            "planned a frame or a function as covariates=."
        )
    pool = pd.DataFrame(index=[0])
    if source is not None:
        columns = {name: source.stacked(name, is_id=name in parsed.groups) for name in names}
        pool = pd.DataFrame(columns, range(len(source.study_of_row)))
        if subject and all(subject in frame for frame in source.frames):
            ids = pd.DataFrame(
                {"id": source.stacked(subject, is_id=True), "study": source.study_of_row}
            )
            if (again := ids.duplicated()).any() and len(
                pool.join(ids, rsuffix="_").dropna().drop_duplicates()
            ) > (~again).sum():
                raise ValueError(
                    f"{listed(names)} must not change within a {subject!r}, in a plan."
                )
            pool = pool[~again]
        pool = pool.dropna() if names else pool[:1]
    pool[ORIGIN] = pool.index
    frame = pool
    if treatment is not None:
        arms = planned_arms(plan, past, treatment, control)
        frame = frame.merge(
            pd.DataFrame(
                {treatment: pd.Categorical(arms, arms) if isinstance(arms[0], str) else arms}
            ),
            how="cross",
        )
    if subject and visit and (shown := past or source):
        visits = read_visits(shown, visit).dropna().drop_duplicates().sort_values()
        frame = frame.assign(**{subject: np.arange(len(frame))}).merge(
            visits.to_frame(visit), how="cross"
        )
    real = pd.DataFrame({name: past.stacked(name) if past else [1.0] for name in outcomes}).dropna()
    for name in outcomes - set(names):
        frame[name] = real[name].iloc[np.arange(len(frame)) * 7919 % len(real)].array
    return Studies([frame, *(past.frames if past else ())], old.labels if old else None)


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
        outcomes = {name for each in self.parsed.outcomes for name in each.columns}
        read = {
            n for each in [*self.parsed.offsets, *sum(self.parsed.terms, ())] for n in each.columns
        }
        alone, table = Studies([frame], None, start=None), pd.DataFrame(index=range(len(frame)))
        for name in [
            n
            for n in self.parsed.names
            if n not in self.crossed and (n in read or n not in outcomes)
        ]:
            column, kind = (
                alone.stacked(name, is_id=name in self.parsed.groups),
                self.examples[name].dtype,
            )
            is_known = (
                column.map(label_of).isin(kind.categories) if kind == "category" else column.notna()
            )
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
        return self.expanded(self.cleaned(_drawn(self.function, count, rng), "a simulated trial"))
