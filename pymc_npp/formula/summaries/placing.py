"""Find the arm and the visit of each published summary, and that no patient counts twice."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.request import Request
from pymc_npp.formula.studies.arms import find_control
from pymc_npp.formula.studies.doubts import Doubts
from pymc_npp.formula.studies.frames import Studies
from pymc_npp.formula.summaries.kind import Published


class Placed(NamedTuple):
    summary: Published
    study: int
    row: int  # in the stack of studies
    arm: int
    visit: Any  # its label, for repeated measures
    title: str
    rows: pd.DataFrame  # that stand for it, with the columns of a trial's `rows`


def place_summaries(
    request: Request,
    studies: Studies,
    whole: pd.DataFrame,
    family: Family,
    offset: float,
    doubts: Doubts,
) -> list[Placed]:
    """`whole` has the arm and the visit of each row of the stack. `offset` is a usual one."""
    arms = [] if request.treatment is None else list(whole[request.treatment].cat.categories)
    found = []
    for position, study in enumerate(studies):
        rows = np.flatnonzero(studies.study_of_row == position)
        own = []
        for row, summary in zip(rows, study.summaries, strict=False):
            try:
                stand_ins = summary.rows(family)
                arm = _arm(summary, whole.loc[row].get(request.treatment), arms)
                visit = _visit(summary, whole.loc[row].get(request.visit), family.visits)
            except ValueError as error:
                raise ValueError(f"In {study.name}, {error}") from None
            doubts.settle(summary.doubts(request, study.name))
            stand_ins = stand_ins.assign(
                offset=stand_ins.get("offset", offset), weight=1.0, study=position, arm=arm
            )
            title = f"{study.title}: {arms[arm]}" if arms else study.title
            if not summary.is_of_an_arm:
                title += f" against {arms[0]}"
            own.append(Placed(summary, position, int(row), arm, visit, title, stand_ins))
        _require_distinct_patients(own, study.name, bool(request.between))
        found += _with_distinct_titles(own)
    return found


def _arm(summary: Published, label: Any, arms: Sequence[Any]) -> int:
    """An arm's summary is of controls by default, and an estimate of the one treated arm."""
    if summary.is_of_an_arm:
        return 0 if pd.isna(label) else arms.index(label)
    treated = arms[1:]
    if summary.arm is None and len(treated) <= 1:
        return len(treated)
    match = None if summary.arm is None else find_control(summary.arm, treated)
    if match is None:
        raise ValueError(
            f"{summary.words} must be of one treated arm, among {listed(treated)}. Name it as arm=."
        )
    return arms.index(match)


def _visit(summary: Published, label: Any, visits: pd.Index | None) -> Any:
    """An estimate is at the last visit, as the model's own estimand is."""
    if visits is None:
        return None
    if not summary.is_of_an_arm:
        return visits[-1]
    if pd.isna(label) or label not in visits:
        raise ValueError(
            f"{summary.words} must be at one of the visits {listed(visits)}. Give the table the "
            f"column {visits.name!r}."
        )
    return label


def _require_distinct_patients(own: Sequence[Placed], study: str, may_differ: bool) -> None:
    """Several rows of a table may be parts of one arm. Any other pair is the same patients."""
    for first, second in combinations(own, 2):
        one, other = first.summary, second.summary
        if first.arm != second.arm or one.is_of_an_arm != other.is_of_an_arm:
            continue
        both = f"In {study}, {one.words} and {other.words}"
        if first.visit != second.visit:
            raise ValueError(
                f"{both} are of one arm at two visits, whose correlation is unknown. Keep the last."
            )
        are_rows = one.is_of_an_arm and not (one.has_patients or other.has_patients)
        if one is other or not are_rows or may_differ:
            raise ValueError(
                f"{both} are of the same arm. If they are of different studies, give those as a "
                "dict, or with study=. If not, name the arm of each, or keep one."
            )
    described = {each.arm for each in own if each.summary.is_of_an_arm}
    for each in own:
        if not each.summary.is_of_an_arm and {0, each.arm} <= described:
            raise ValueError(
                f"In {study}, {each.summary.words} is of two arms that are also given, so their "
                "patients would count twice. Keep the arms, or the estimate."
            )


def _with_distinct_titles(own: Sequence[Placed]) -> list[Placed]:
    titles = [each.title for each in own]
    return [
        each._replace(title=f"{each.title}, row {k + 1}") if titles.count(each.title) > 1 else each
        for k, each in enumerate(own)
    ]
