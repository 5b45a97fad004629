"""Take in data frames as users have them, and stack the columns that a formula reads."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.common import Array, listed, warn_accuracy
from pymc_npp.formula.r import is_called_from_r

CURRENT = 0
_SAS_ZERO = 16.0**-65  # what pandas reads from a transport file for 0
_R_MISSING_INTEGER = -(2**31)
_OTHER_UNITS = 25  # a ratio between two studies that no populations explain


@dataclass(frozen=True)
class Studies:
    """The current trial is the first."""

    frames: list[pd.DataFrame]
    labels: list[Hashable] | None  # of the histories, if they came as a dict
    start: int | None = CURRENT  # the study of the first frame; None for a plan's covariates
    is_planned: bool = False  # whether the current frame is only a stand-in

    @classmethod
    def of(cls, current: Any, historical: Any) -> "Studies":
        is_dict = isinstance(historical, Mapping)
        if is_dict and not historical:
            raise ValueError("historical is an empty dict. Leave it out, or add a data frame.")
        given = [*historical.values()] if is_dict else [] if historical is None else [historical]
        found = cls([current, *given], list(historical) if is_dict else None)
        return cls([as_frame(f, found.name(k)) for k, f in enumerate(found.frames)], found.labels)

    def name(self, study: int) -> str:
        if self.start is None:
            return "the covariates"
        if (study := study + self.start) == CURRENT:
            return "the planned trial" if self.is_planned else "the current data"
        return "the history" if self.labels is None else f"the history {self.labels[study - 1]!r}"

    def title(self, study: int) -> str:
        return (
            "current"
            if study == CURRENT
            else str(self.labels[study - 1])
            if self.labels
            else "history"
        )

    @property
    def study_of_row(self) -> Array:
        return np.repeat(np.arange(len(self.frames)), [len(frame) for frame in self.frames])

    def where(self, flags: Any, rows: pd.Index) -> str:
        """Name the first study among some flagged rows of the stack, and its rows."""
        at = np.asarray(rows)[np.asarray(flags)]
        study = self.study_of_row[at[-1 if self.is_planned else 0]]
        own = at[self.study_of_row[at] == study] - sum(map(len, self.frames[:study]))
        return f"{self.name(study)}, in rows {listed(self.frames[study].index[own], 5)}"

    def stacked(self, name: str, is_optional: bool = False, is_id: bool = False) -> pd.Series:
        """One column of all the studies. An optional one is missing for a history that lacks it.

        An id is a label, of whatever type in each study.
        """
        parts = {}
        for study, frame in enumerate(self.frames):
            if name in frame.columns:
                parts[study] = _cleaned(frame[name], f"The column {name!r} of {self.name(study)}")
            elif study == CURRENT or not is_optional:
                raise ValueError(
                    f"There is no column {name!r} in {self.name(study)}. Add or rename it, or take "
                    f"it out of the call. The columns are: {listed(frame.columns, 30)}."
                )
        parts = {study: part for study, part in parts.items() if part.notna().any() or not study}
        if is_id:
            parts = {
                k: p.astype(object).map(lambda v: str(label_of(v)), na_action="ignore")
                for k, p in parts.items()
            }
        if len({_is_number(part) for part in parts.values()}) > 1:
            parts = self._as_one_type(name, parts)
        blank = [pd.Series(np.nan, range(len(frame))) for frame in self.frames]
        column = pd.concat(
            [parts.get(k, each).astype(object) for k, each in enumerate(blank)], ignore_index=True
        )
        if _is_number(parts[CURRENT]):
            return column.astype(float)
        declared = [
            level
            for part in parts.values()
            if part.dtype == "category"
            for level in part.cat.categories
        ]
        levels = list(dict.fromkeys([*declared, *sorted(column.dropna().unique(), key=str)]))
        if not is_id:
            self._require_one_spelling(name, column)
        return column.astype(pd.CategoricalDtype(levels, ordered=bool(declared)))

    def _as_one_type(self, name: str, parts: dict[int, pd.Series]) -> dict[int, pd.Series]:
        """A factor of numbers may be plain numbers in another study."""
        numbers = {
            k: pd.to_numeric(part.astype(object), errors="coerce") for k, part in parts.items()
        }
        text, number = (
            next(k for k, p in parts.items() if _is_number(p) is kind) for kind in (False, True)
        )
        if any(numbers[k].count() < part.count() for k, part in parts.items()):
            raise ValueError(
                f"The column {name!r} holds text in {self.name(text)}, and numbers in "
                f"{self.name(number)}. Code it alike in both."
            )
        if parts[text].dtype != "category":
            return numbers
        return {
            k: part.map(label_of, na_action="ignore").astype("category")
            for k, part in numbers.items()
        }

    def _require_one_spelling(self, name: str, column: pd.Series) -> None:
        levels = pd.Series(column.dropna().unique())
        if (alike := levels.astype(str).str.casefold().duplicated(keep=False)).any():
            where = self.where(column == levels[alike].iloc[-1], column.index)
            raise ValueError(
                f"The column {name!r} has the levels {listed(levels[alike])}, the last in {where}. "
                "They differ only in case. Spell them alike."
            )

    def warn_of_units(self, what: str, sizes: pd.Series) -> None:
        """`sizes` has a typical magnitude for each study."""
        sizes = sizes[sizes > 0]
        if len(sizes) and sizes.max() > _OTHER_UNITS * sizes.min():
            warn_accuracy(
                f"{what} is {sizes.max() / sizes.min():.0f} times as large in "
                f"{self.name(sizes.idxmax())} as in {self.name(sizes.idxmin())}. If their units "
                "differ, convert one.",
                UserWarning,
            )


def label_of(level: Any) -> Any:
    """A whole number is shown without a point."""
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _is_number(column: pd.Series) -> bool:
    return bool(column.dtype == float)


def as_frame(data: Any, name: str) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"Pass {name} as a data frame, not as {type(data).__name__}.")
    if not len(data):
        raise ValueError(f"There are no rows in {name}. Pass a data frame that has some.")
    return data.rename(columns=lambda column: str(_text(column)))


def _text(value: Any) -> Any:
    """SAS pads text with blanks, and leaves it empty where it is missing."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    return (value.strip() or None) if isinstance(value, str) else label_of(value)


def _cleaned(column: Any, what: str) -> pd.Series:
    """Return floats, text or a Categorical, with NaN for whatever is missing."""
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"{what} is there twice. Rename one.")
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [
            level for level in dict.fromkeys(map(_text, column.cat.categories)) if level is not None
        ]
        return pd.Series(pd.Categorical([*map(_text, column.astype(object))], levels))
    if column.dtype.kind == "b" and is_called_from_r():
        message = f"{what} is logical, and reticulate may pass its NA as TRUE. Pass it as 0 and 1."
        warn_accuracy(message, UserWarning)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        values = column.astype(object).where(column.notna(), np.nan).astype(float)
        return values.mask(values == _SAS_ZERO, 0.0).mask(values == _R_MISSING_INTEGER)
    if kind not in ("string", "bytes", "mixed", "mixed-integer"):
        raise ValueError(
            f"{what} holds {kind} values. Turn them into numbers, in a unit of your own."
        )
    texts = column.astype(object).map(_text, na_action="ignore").map(str, na_action="ignore")
    # reticulate passes R's missing text in this way.
    return texts.mask(texts == "NA") if is_called_from_r() else texts


def complete_rows(
    studies: Studies, table: pd.DataFrame, excused: Sequence[str] = ()
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return them, and count the others. Those warn, unless they lack only `excused` columns."""
    gaps, study = table.isna(), studies.study_of_row
    left_out = []
    for each in np.unique(study[gaps.any(axis=1)]).tolist():
        own = gaps[(study == each) & gaps.any(axis=1)]
        reasons = pd.Series(
            [f"no value of {', '.join(own.columns[row])}" for row in own.to_numpy()]
        )
        left_out += [(studies.title(each), *pair) for pair in reasons.value_counts().items()]
        columns = listed(own.columns[own.any()])
        if len(own) == (study == each).sum():
            raise ValueError(
                f"Every row of {studies.name(each)} lacks a value of {columns}. Fill those in, or "
                "take them out of the formula."
            )
        if count := own.drop(columns=list(excused)).any(axis=1).sum():
            warn_accuracy(
                f"{count} rows of {studies.name(each)} lack a value of {columns}, and are "
                "left out. "
                "Impute those values, or drop the rows yourself.",
                UserWarning,
            )
    counts = pd.DataFrame(left_out, columns=["study", "reason", "rows"]).set_index("study")
    return table[~gaps.any(axis=1)], counts
