"""Frames that stand in for a planned trial: each patient of a pool, under each arm.

They fix the levels, the knots and the priors, which are then the same at every size.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.common import listed
from pymc_npp.formula.arms import read_visits
from pymc_npp.formula.frames import Studies, as_frame, label_of
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.syntax import Parsed

_POOL = 2000  # patients of a function, by which its levels are known
ORIGIN = "_npp_origin"  # the column with each row's place in the pool


def drawn_covariates(
    function: Callable[..., Any], count: int, rng: np.random.Generator
) -> pd.DataFrame:
    found = function(count, rng)
    frame = as_frame(pd.DataFrame(found) if isinstance(found, dict) else found, "the covariates")
    if len(frame) != count:
        raise ValueError(f"covariates returned {len(frame)} rows, when asked for {count}.")
    return frame


def _arms(plan: Planned, old: Studies | None, treatment: str, control: Any) -> list[Any]:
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
    """Its outcomes are copies of the history's, which only pass the checks."""
    past = None
    if historical is not None:
        both = Studies.of(pd.DataFrame(index=[0]), historical)
        past = replace(both, frames=both.frames[1:], start=1)
    source, given = past, plan.covariates
    if given is not None:
        given = (
            drawn_covariates(given, _POOL, np.random.default_rng(0)) if callable(given) else given
        )
        source = Studies([as_frame(given, "the covariates")], None, start=None)
    names = [name for name in parsed.covariates if name not in (treatment, visit, subject)]
    if source is None and (names or visit):
        raise ValueError(
            f"There is no history to take {listed([*names, *filter(None, [visit])])} from. Give "
            "planned a frame or a function as covariates=."
        )
    frame = _pool(source, names, parsed, subject) if source and names else pd.DataFrame(index=[0])
    frame = frame.assign(**{ORIGIN: frame.index})
    if treatment is not None:
        arms = _arms(plan, past, treatment, control)
        column = pd.Categorical(arms, arms) if isinstance(arms[0], str) else arms
        frame = frame.merge(pd.DataFrame({treatment: column}), how="cross")
    if subject and visit and (shown := past or source):
        visits = read_visits(shown, visit).dropna().drop_duplicates().sort_values()
        frame[subject] = np.arange(len(frame))
        frame = frame.merge(visits.to_frame(visit), how="cross")
    outcomes = {name for each in parsed.outcomes for name in each.columns} - set(names)
    real = pd.DataFrame({name: past.stacked(name) if past else [1.0] for name in outcomes}).dropna()
    for name in outcomes:
        frame[name] = real[name].iloc[np.arange(len(frame)) % len(real)].array
    return Studies(
        [frame, *(past.frames if past else ())], past.labels if past else None, is_planned=True
    )


def _pool(source: Studies, names: list[str], parsed: Parsed, subject: str | None) -> pd.DataFrame:
    """A row for each patient who has all the covariates."""
    pool = pd.DataFrame({name: source.stacked(name, is_id=name in parsed.groups) for name in names})
    if subject and all(subject in frame for frame in source.frames):
        ids = [source.study_of_row, source.stacked(subject, is_id=True).astype(object)]
        patients = pool.groupby(ids)
        if len(changing := pool.columns[patients.nunique().max() > 1]):
            raise ValueError(f"In a plan, {listed(changing)} must not change within a {subject!r}.")
        pool = patients.head(1)
    return pool.dropna()
