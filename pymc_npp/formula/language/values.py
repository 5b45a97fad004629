"""The value of an expression, with one of R's types."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array


class Kind(StrEnum):
    NUMBER = "numbers"
    LOGICAL = "TRUE and FALSE"
    TEXT = "text"
    FACTOR = "a factor"
    CURVE = "a curve"  # several columns, as from ns


class WrongValueError(ValueError):
    """A function or an operator cannot take what it was given. The caller says where."""


@dataclass(frozen=True, eq=False)
class Value:
    """`data` holds floats, with NaN for NA. For text and factors they are positions in `labels`."""

    kind: Kind
    data: Array
    labels: tuple[str, ...] = ()
    is_ordered: bool = False

    @classmethod
    def of_column(cls, column: pd.Series) -> "Value":
        """From a column of floats, nullable Booleans, text or categories."""
        if column.dtype == "category":
            labels = tuple(map(as_label, column.cat.categories))
            return cls(Kind.FACTOR, _from_codes(column.cat.codes), labels, column.cat.ordered)
        if column.dtype == "boolean":
            return cls(Kind.LOGICAL, column.to_numpy(float, na_value=np.nan))
        if column.dtype == float:
            return cls(Kind.NUMBER, column.to_numpy())
        return cls.of_texts(column.to_numpy(object))

    @classmethod
    def of_texts(cls, texts: Any) -> "Value":
        codes, labels = pd.factorize(np.asarray(texts, dtype=object), sort=True)
        return cls(Kind.TEXT, _from_codes(codes), tuple(labels))

    @property
    def has_labels(self) -> bool:
        return self.kind in (Kind.TEXT, Kind.FACTOR)

    @property
    def is_missing(self) -> Array:
        return np.asarray(np.isnan(self.data).any(axis=tuple(range(1, self.data.ndim))))

    def at(self, rows: Array) -> "Value":
        return replace(self, data=self.data[rows])

    def as_factor(self) -> "Value":
        """With the levels that R's factor() would give."""
        if self.has_labels:
            return replace(self, kind=Kind.FACTOR)
        codes, distinct = pd.factorize(self.data, sort=True)
        labels = [as_label(bool(v) if self.kind is Kind.LOGICAL else v) for v in distinct]
        # Numbers that differ only in their last bits have one label, and so are one level.
        return Value(Kind.FACTOR, _from_codes(codes), tuple(labels)).with_levels(labels)

    def with_levels(self, levels: Sequence[str]) -> "Value":
        """A label that is not among them becomes NA."""
        positions = {label: k for k, label in enumerate(dict.fromkeys(levels))}
        moved = self._by_label([positions.get(label, np.nan) for label in self.labels], np.nan)
        return replace(self, kind=Kind.FACTOR, data=moved.astype(float), labels=tuple(positions))

    def levels_used(self) -> list[str]:
        return [self.labels[int(code)] for code in np.unique(self.data[~self.is_missing])]

    def texts(self) -> Array:
        """As R's as.character, with None for NA."""
        factor = self.as_factor()
        return factor._by_label(factor.labels, None)

    def parsed(self) -> Array:
        """The numbers that the labels spell, with NaN for any that is no number."""
        numbers = pd.to_numeric(pd.Series(self.labels, dtype=object), errors="coerce")
        return self._by_label(list(numbers), np.nan).astype(float)

    def _by_label(self, entries: Sequence[Any], missing: Any) -> Array:
        codes = np.nan_to_num(self.data, nan=len(entries)).astype(int)
        return np.array([*entries, missing], dtype=object)[codes]


def as_label(value: Any) -> str:
    """As R writes it, so that 2.0 is "2" and True is "TRUE"."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return f"{value + 0:.15g}" if isinstance(value, float) else str(value)


def without_blanks(value: Value) -> Value:
    """Blank text is a missing level, unless it is the "no" of a flag that has one other value."""
    others = [label for label in value.labels if label]
    if value.has_labels and len(value.labels) > len(others) > 1:
        return replace(value.with_levels(others), kind=value.kind)
    return value


def logical(flags: Any, is_missing: Any = False) -> Value:
    return Value(Kind.LOGICAL, np.where(is_missing, np.nan, flags).astype(float))


def numbers_of(value: Value) -> Array:
    """TRUE counts as 1, as in R's arithmetic."""
    if value.has_labels:
        raise WrongValueError(
            f"it needs numbers, and is given {value.kind}. Compare that with a label, or convert "
            "the column to numbers"
        )
    return value.data


def _from_codes(codes: Any) -> Array:
    """pandas marks a missing label with -1."""
    return np.where(np.asarray(codes) < 0, np.nan, np.asarray(codes, dtype=float))
