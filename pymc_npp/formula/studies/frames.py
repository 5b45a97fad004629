"""The data frame of each study, and the way in which a message points into one."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed, require_distinct
from pymc_npp.basics.types import Array

CURRENT = 0
ORIGIN = "place in the pool"  # a column of the frame that stands in for a plan


@dataclass(frozen=True, eq=False)
class StudyFrame:
    frame: pd.DataFrame
    name: str  # in a sentence, such as "the history 'registry'"
    title: str = "current"  # in a table
    is_planned: bool = False  # if so, the frame has covariates and no outcomes
    is_copy: bool = False  # whether those covariates are the histories' own
    # What a paper gives of a study. The frame then has a row for each, and not for each patient.
    summaries: tuple[Any, ...] = ()

    @property
    def is_real(self) -> bool:
        """Whether its rows are patients with outcomes."""
        return not (self.is_planned or self.summaries)

    @property
    def has_own_patients(self) -> bool:
        return not (self.is_copy or self.summaries)

    @classmethod
    def of(cls, data: Any, name: str, title: str = "current") -> "StudyFrame":
        if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
            data = data.to_pandas()
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"Pass {name} as a data frame, not as {type(data).__name__}.")
        if not len(data):
            raise ValueError(f"There are no rows in {name}. Pass a data frame that has some.")
        # A named index is a column too, as the arm is after groupby.
        levels = [level for level in data.index.names if level is not None and level not in data]
        data = data.assign(**{str(k): data.index.get_level_values(k) for k in levels})
        return cls(data.rename(columns=lambda column: str(column).strip()), name, title)


@dataclass(frozen=True, eq=False)
class Studies:
    """Their rows are numbered in one stack. Any current trial comes first."""

    each: tuple[StudyFrame, ...]
    labels: tuple[Hashable, ...] | None = None  # of the histories, if they came as a dict

    @classmethod
    def histories(
        cls, historical: Any, read: Callable[[Any, str, str], StudyFrame] = StudyFrame.of
    ) -> "Studies":
        if historical is None:
            return cls(())
        if not isinstance(historical, Mapping):
            return cls((read(historical, "the history", "history"),))
        if not historical:
            raise ValueError("historical is an empty dict. Leave it out, or add a data frame.")
        require_distinct(["current", *historical])
        each = [read(v, f"the history {k!r}", str(k)) for k, v in historical.items()]
        return cls(tuple(each), tuple(historical))

    def led_by(self, current: StudyFrame) -> "Studies":
        return replace(self, each=(current, *self.each))

    @property
    def unpublished(self) -> "Studies":
        return Studies(tuple(study for study in self if not study.summaries))

    def __getitem__(self, study: int) -> StudyFrame:
        return self.each[study]

    def __iter__(self) -> Iterator[StudyFrame]:
        return iter(self.each)

    def __len__(self) -> int:
        return len(self.each)

    @cached_property
    def study_of_row(self) -> Array:
        return np.repeat(np.arange(len(self)), [len(study.frame) for study in self])

    @cached_property
    def is_real_row(self) -> Array:
        """As against the stand-in of a plan, or a published summary."""
        return np.array([study.is_real for study in self])[self.study_of_row]

    @cached_property
    def is_published_row(self) -> Array:
        return np.array([bool(study.summaries) for study in self])[self.study_of_row]

    def split(self, column: pd.Series) -> dict[int, pd.Series]:
        """The known values of each study that has some, from patients of its own."""
        known = column.dropna()
        parts = known.groupby(self.study_of_row[known.index])
        return {int(study): part for study, part in parts if self[study].has_own_patients}

    def where(self, flags: Any, rows: pd.Index) -> str:
        """Name a study among some flagged rows of the stack, and its rows by their own labels."""
        at = np.asarray(rows)[np.asarray(flags, dtype=bool)]
        # A planned trial may only have copied the rows at fault.
        study = self.study_of_row[at[-1] if self[0].is_copy else at[0]]
        own = at[self.study_of_row[at] == study] - np.searchsorted(self.study_of_row, study)
        return f"{self[study].name}, in rows {listed(self[study].frame.index[own], 5)}"
