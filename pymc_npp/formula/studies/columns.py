"""Give one column of one frame one of R's types: numbers, logical, text or a factor."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.formula.language.values import as_label
from pymc_npp.formula.studies.frames import StudyFrame

_SAS_ZERO = 16.0**-65  # what pandas reads from a transport file for 0
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_TEXTS = ("string", "bytes", "mixed", "mixed-integer")


def typed_column(study: StudyFrame, name: str) -> pd.Series:
    """Floats, nullable Booleans, str objects or a Categorical, with its rows numbered from 0."""
    column = study.frame[name]
    what = f"The column {name!r} of {study.name}"
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"{what} is there twice. Rename one.")
    column = column.reset_index(drop=True)
    try:
        return _typed(column, what)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{what} holds bytes that are not UTF-8, such as {error.object!r}. Read the file with "
            "its encoding, as in pd.read_sas(path, encoding='cp1252')."
        ) from None


def _typed(column: pd.Series, what: str) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = [plain_label(label) for label in column.cat.categories]
        values = np.array([*labels, None], dtype=object)[column.cat.codes]
        return pd.Series(pd.Categorical(values, list(dict.fromkeys(labels)), column.cat.ordered))
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind == "boolean":
        return column.astype("boolean")
    if kind in _NUMBERS:
        numbers = pd.Series(column.to_numpy(float, na_value=np.nan))
        return numbers.mask(numbers == _SAS_ZERO, 0.0)
    if kind not in _TEXTS:
        raise ValueError(
            f"{what} holds {kind} values. Turn them into numbers, in a unit of your own."
        )
    codes, distinct = pd.factorize(column.astype(object))
    texts = [as_label(plain_label(value)) for value in distinct]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], dtype=object)


def plain_label(value: Any) -> Any:
    """Text loses the blanks with which SAS pads it, and a whole number its point."""
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, np.generic):
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def spelling(label: Any) -> str:
    """The same for labels that differ only as typing does: in case, spacing, accents or a stop.

    Signs that carry a meaning stay, as in "ER+" and "ER-", or "1.5" and "15".
    """
    letters = unicodedata.normalize("NFKD", as_label(label)).casefold()
    text = "".join(c for c in letters if unicodedata.category(c) != "Cf")
    text = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", text).replace("\u2013", "-")
    text = re.sub(r"(?<=[^\W\d_])[-_.](?=[^\W\d_])|(?<=[^\W\d_])_(?=\d)", "", text)
    return re.sub(r"\s", "", text).rstrip(".,;:").strip("'\"") or text


def is_number(column: pd.Series) -> bool:
    return bool(column.dtype == float)


def has_labels(column: pd.Series) -> bool:
    return column.dtype not in (float, "boolean")


def is_blank(column: pd.Series) -> pd.Series:
    """Missing, or text with nothing in it."""
    return column.isna() | (column.astype(object) == "") if has_labels(column) else column.isna()


def as_numbers(column: pd.Series) -> pd.Series:
    """With NaN for a label that spells no number."""
    return pd.to_numeric(column.astype(object).mask(column.isna()), errors="coerce").astype(float)
