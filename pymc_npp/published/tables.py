"""A paper's table, with a row for each arm."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Extras
from pymc_npp.formula.families.family import ArmFigures, Family
from pymc_npp.formula.families.inverse import inverted
from pymc_npp.formula.request import Request
from pymc_npp.formula.studies.columns import plain_label
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.studies.frames import StudyFrame
from pymc_npp.formula.summaries.kind import Published
from pymc_npp.published.limits import MOST_ROWS, read_patients


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PublishedArm(Published):
    """One row of `published.arms`.

    Attributes
    ----------
    figures : tuple
        Its `n`, `mean`, `sd`, `events` and `exposure`, with NaN for any that it lacks.
    means : dict
        Its other columns.
    """

    figures: ArmFigures

    @property
    def cells(self) -> Mapping[str, Any]:
        return {**self.figures._asdict(), **self.means}

    @property
    def words(self) -> str:
        given = self.figures._asdict().items()
        return ", ".join(f"{name} {value:.10g}" for name, value in given if not np.isnan(value))

    def rows(self, family: Family) -> pd.DataFrame:
        return family.arm_rows(self.figures)

    def doubts(self, request: Request, study: str) -> Iterator[Doubt]:
        is_per_patient = request.family.has_exposure and not request.formula.offsets
        if is_per_patient and self.figures.exposure != self.n:
            yield Doubt(
                ["exposure"],
                f"The formula has no offset, so each of the trial's patients has an exposure of 1, "
                f"whose length is unknown. But {study} has {self.words}.",
                "Add offset(log(time)) in the unit of that exposure.",
            )

    def observe(self, name: str, family: Family, eta: Graph, shares: Array, extras: Extras) -> None:
        family.observe_arm(name, self.figures, eta, shares, extras)

    def fit(self, family: Family, eta: Graph, shares: Array, extras: Extras) -> tuple[Graph, Any]:
        return family.arm_fit(self.figures, family.arm_level(self.figures, eta, shares))

    def behind(
        self, family: Family, level: Graph, extras: Extras, rest: Graph, shares: Array
    ) -> tuple[Graph, Extras]:
        def average(intercept: Graph) -> Graph:
            return family.arm_level(self.figures, intercept + rest, shares)

        return inverted(average, level, level - (shares * rest).sum()), extras


def arms(
    table: Any, *, study: str | None = None
) -> list[PublishedArm] | dict[Hashable, list[PublishedArm]]:
    """A paper's table of results by arm, as a history.

    Parameters
    ----------
    table : data frame, or a dict of columns
        A row for each arm, with `n` and either `mean` and `sd`, or `events`, or for a constant rate
        `events` and `exposure`. The trial's treatment column names the arm, and without it all are
        controls. A covariate's column holds its mean, or for a 0/1 covariate its share. Name the
        share of a level as "sex[F]", and any other mean as the formula would, as in "log(nodes)".
    study : str, optional
        The column that tells several studies apart.

    Returns
    -------
    list, or dict
        One history, or with `study` a dict of them.

    Examples
    --------
    >>> import pymc_npp as npp
    >>> table = {"trial": ["A", "B"], "n": [107, 44], "events": [23, 12]}
    >>> npp.published.arms(table, study="trial")["B"]
    [<published: n 44, events 12>]
    """
    frame = _as_frame(table)
    if study is None:
        return [_arm(row, f"row {k!r} of the table") for k, row in frame.iterrows()]
    if study not in frame:
        raise ValueError(
            f"The table has no column {study!r}. Choose from: {listed(frame.columns)}."
        )
    if (frame[study].isna() | (frame[study] == "")).any():
        raise ValueError(f"{study!r} is missing in some rows of the table. Give each a study.")
    found: dict[Hashable, list[PublishedArm]] = {}
    for _, row in frame.iterrows():
        label = plain_label(row[study])
        found.setdefault(label, []).append(_arm(row.drop(study), f"the study {label!r}"))
    return found


def _as_frame(table: Any) -> pd.DataFrame:
    """With the plain values of Python in its cells."""
    if isinstance(table, pd.Series):
        table = table.to_dict()
    if isinstance(table, Mapping) and not any(np.ndim(column) for column in table.values()):
        table = [table]
    if isinstance(table, Mapping | list):
        table = pd.DataFrame(table)
    frame = StudyFrame.of(table, "the table").frame
    if frame.index.name is None and frame.index.inferred_type == "string":
        frame = frame.assign(**{"row name": frame.index})  # so that labels of arms there are seen
    if len(frame) > MOST_ROWS:
        raise ValueError(
            f"The table has {len(frame):,} rows, and at most {MOST_ROWS} are allowed. If those are "
            "patients, pass the frame itself as the history."
        )
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()]
        raise ValueError(f"The table has the column {listed(twice)} twice. Rename one.")
    return frame.astype(object).where(frame.notna(), None)


def _arm(row: pd.Series, where: str) -> PublishedArm:
    given = {
        name: plain_label(row[name]) for name in ArmFigures._fields if row.get(name) is not None
    }
    if not (
        {"mean", "sd", "n"} <= set(given) or ("events" in given and {"n", "exposure"} & set(given))
    ):
        raise ValueError(
            f"In {where}, an arm needs n with mean and sd, n with events, or events with exposure. "
            f"It has {listed(row.dropna().index)}. Give the columns those names."
        )
    figures = ArmFigures(**{name: _figure(name, value, where) for name, value in given.items()})
    if figures.events > figures.n and "exposure" not in given:
        raise ValueError(
            f"In {where}, there are {figures.events:g} events in {figures.n:g} patients. Correct "
            "those figures or, for repeated events, give their exposure."
        )
    others = {str(name): value for name, value in row.items() if name not in ArmFigures._fields}
    return PublishedArm(figures=figures, n=figures.n, means=others)


def _figure(name: str, value: Any, where: str) -> float:
    what = f"In {where}, {name}"
    if name in ("n", "events"):
        return read_patients(value, what, least=1 if name == "n" else 0)
    return number_between(what, value, -np.inf if name == "mean" else 0, np.inf)
