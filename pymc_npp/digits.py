"""How many digits a printed number gets. Text, notebooks and pages all ask `shown`."""

import numbers
from collections.abc import Mapping
from decimal import Context, Decimal
from typing import Any

import numpy as np
import pandas as pd

# These are on the scale of a row's sd, or of its interval.
_LOCATIONS = ("mean", "sd", "lower", "upper", "predicted", "observed")
_AS_GIVEN = ("threshold", "size", "df")


def shown(value: float, spread: float = np.nan, error: float = np.nan) -> str:
    """Round to three digits of the spread, but stop at the first digit of the Monte Carlo error.

    The spread keeps two digits whatever the error. With neither, the value keeps four.
    """
    if not np.isfinite(value):
        return f"{value:g}"
    places = [
        digits - 1 - int(np.floor(np.log10(scale)))
        for scale, digits in ((spread, 3), (error, 1))
        if 0 < scale < np.inf
    ]
    if not places:
        if float(value).is_integer() and abs(value) < 1e9:
            return f"{value:,.0f}"
        return f"{value:,.1f}" if 100 <= abs(value) < 1e9 else f"{value:.4g}"
    place = max(min(places), places[0] - 1) if 0 < spread < np.inf else places[0]
    if not -6 <= place <= 9:
        digits = place + int(np.floor(np.log10(abs(value) or 10.0**-place)))
        return f"{value:.{np.clip(digits, 0, 15)}e}"
    return f"{round(value, place) + 0:.{max(place, 0)}f}"


def with_error(value: float, error: float, spread: float = np.nan) -> str:
    """Both end at the same digit, so an error that is finer than the value is rounded up."""
    text = shown(value, spread, error)
    if not (0 < error < np.inf and np.isfinite(value)):
        return text
    unit = Decimal(1).scaleb(int(Decimal(text).as_tuple().exponent))
    margin = max(Decimal(float(error)).quantize(unit, context=Context(400)), unit)
    margin = margin if margin < 1000 or "e" in text else Context(2).plus(margin)
    return f"{text} ± {margin:{'e' if 'e' in text else 'f'}}"


def as_given(value: float) -> str:
    """For a threshold or a level that the user chose."""
    return f"{value:.12g}"


def percent(share: float) -> str:
    return f"{as_given(100 * share)}%"


def shown_table(frame: pd.DataFrame, missing: str, with_errors: bool) -> pd.DataFrame:
    """Turn every cell into text. A column of Monte Carlo errors joins its own, or is left out."""
    errors = {c: f"{c}_mcse" for c in frame if f"{c}_mcse" in frame}

    def cell(row: Mapping[Any, Any], column: Any) -> str:
        value = row[column]
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if value is None or (np.ndim(value) == 0 and pd.isna(value)):
            return missing
        if not isinstance(value, numbers.Real):
            return str(value)
        if column in _AS_GIVEN:
            return as_given(float(value))
        spread = row.get("sd", (row.get("upper", np.nan) - row.get("lower", np.nan)) / 4)
        error = row[errors[column]] if column in errors else np.nan
        error = row.get("stderr", error) if column in ("estimate", "stderr") else error
        spread = spread if column in _LOCATIONS else np.nan
        if with_errors and column in errors:
            return with_error(float(value), error, spread)
        return shown(float(value), spread, error)

    columns = [column for column in frame if column not in errors.values()]
    rows = [dict(zip(frame.columns, row, strict=True)) for row in frame.astype(object).to_numpy()]
    return pd.DataFrame([[cell(row, c) for c in columns] for row in rows], frame.index, columns)


def shown_diagnostics(figures: Mapping[str, Any]) -> dict[str, str]:
    """A check that had no cause to run keeps its best possible value, which is no result."""
    idle = {"max_rhat": 1.0, "max_pareto_k": 0.0}
    texts = {k: shown(v) if isinstance(v, int | float) else str(v) for k, v in figures.items()}
    texts |= {name: "not run" for name, value in figures.items() if idle.get(name) == value}
    return {name: text for name, text in texts.items() if not isinstance(figures[name], tuple)}
