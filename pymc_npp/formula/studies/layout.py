"""Doubts about what a row of a frame is, from the columns in which CDISC says so."""

import re
from collections.abc import Collection, Iterator

import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.studies.columns import spelling, typed_column
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.studies.frames import Studies, StudyFrame

_MOSTLY = 0.9
_STUDY_NAME = re.compile(r"(study|trial|protocol|source|cohort)[ _.]?(id|name|no)?")


def layout_doubts(studies: Studies, read: Collection[str], has_visits: bool) -> Iterator[Doubt]:
    """A column that the model reads is no surprise to it."""
    endpoints: dict[str, tuple[str, str]] = {}
    for study in studies:
        if name := _unread(study, "PARAMCD", read):
            codes = typed_column(study, name).dropna().unique()
            if len(codes) > 1:
                yield Doubt(
                    [name],
                    f"The column {name!r} of {study.name} has the endpoints {listed(codes)}, "
                    "whose rows would all count as patients.",
                    "Keep the rows of one.",
                )
                continue
            for code in codes:
                endpoints.setdefault(spelling(code), (name, f"{code!r} in {study.name}"))
        name = _unread(study, "USUBJID", read)
        if name and not has_visits and (twice := study.frame[name].dropna().duplicated()).any():
            ids = typed_column(study, name).dropna()[twice.to_numpy()].unique()
            yield Doubt(
                [name],
                f"The column {name!r} of {study.name} has {listed(ids, 3)} more than once, and "
                "each row would count as a patient.",
                "Keep one row for each.",
            )
    if len(endpoints) > 1:
        names, stated = zip(*endpoints.values(), strict=True)
        finding = f"The endpoint {names[0]!r} is {', and '.join(stated)}."
        yield Doubt(names, finding, "Keep the rows of the same one in every study.")


def stacked_study_doubts(studies: Studies, read: Collection[str]) -> Iterator[Doubt]:
    """Where studies may differ, several in one frame would count as one."""
    for study in studies.each[1:]:
        for name in study.frame.columns.unique() if study.is_real else ():
            is_of_studies = name not in read and _STUDY_NAME.fullmatch(name.casefold())
            if is_of_studies and len(labels := typed_column(study, name).dropna().unique()) > 1:
                yield Doubt(
                    [name],
                    f"The column {name!r} of {study.name} has {listed(labels, 3)}, but between "
                    "would take them for one study.",
                    f"Give a dict of frames, such as dict(list(frame.groupby({name!r}))).",
                )


def shared_patient_doubts(studies: Studies, outcomes: pd.DataFrame) -> Iterator[Doubt]:
    """Studies may number their patients alike, so their outcomes must be the same too."""
    earlier: list[tuple[StudyFrame, pd.DataFrame]] = []
    for position, study in enumerate(studies):
        if (name := _unread(study, "USUBJID", ())) is None or outcomes.empty:
            continue
        own = outcomes[studies.study_of_row == position].astype(str).add_prefix("outcome ")
        own = own.assign(id=typed_column(study, name).astype(str).to_numpy())
        for other, theirs in earlier:
            shared = own["id"].isin(theirs["id"]).sum()
            same = own.merge(theirs.drop_duplicates())["id"]
            if len(same) > _MOSTLY * shared:
                yield Doubt(
                    [name],
                    f"The column {name!r} has {listed(same.unique(), 3)}, with the same outcomes, "
                    f"in {other.name} and in {study.name}. They would count twice.",
                    "Keep each patient in one study.",
                )
        earlier.append((study, own))


def _unread(study: StudyFrame, standard: str, read: Collection[str]) -> str | None:
    names = (name for name in study.frame.columns if name.upper() == standard)
    return next((name for name in names if name not in read), None)
