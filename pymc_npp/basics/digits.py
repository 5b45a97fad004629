"""How many digits a printed number gets. Text, notebooks and pages all ask `shown`."""

import numbers
from collections.abc import Mapping
from decimal import ROUND_UP, Context, Decimal
from typing import Any

import numpy as np
import pandas as pd

# The columns that are on the scale of a row's sd, or of its interval.
_LOCATIONS = ("mean", "sd", "median", "lower", "upper", "estimate", "predicted", "observed")
# The columns that are not rounded.
_AS_GIVEN = ("threshold", "size", "df")
# A last digit outside these decimal places is written with an exponent, and not with many zeros.
_PLAIN_PLACES = range(-3, 10)
_SURE = 1e-6  # nearer to 0 or 1 than this, a probability's digits tell a reader nothing
_FLOAT_DIGITS = 15
_EXACT = Context(prec=1000)


def shown(value: float, spread: float = np.nan, error: float = np.nan) -> str:
    """Round at the first digit of the Monte Carlo error, and never beyond it.

    Where the error allows more, three digits of the spread are enough, so long as the value keeps
    three of its own. With neither an error nor a spread, the value keeps four.
    """
    if not np.isfinite(value):
        return f"{value:g}"
    place = _last_place(value, spread, error)
    if place is not None:
        return _written(_rounded(value, place), place)
    if float(value).is_integer() and abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:,.1f}" if 100 <= abs(value) < 1e9 else f"{value:.4g}"


def with_error(value: float, error: float, spread: float = np.nan) -> str:
    """Write "value ± error" to one last digit. An error that is finer than that is rounded up."""
    text = shown(value, spread, error)
    if not (0 < error < np.inf and np.isfinite(value)):
        return text
    place = _last_place(value, spread, error)
    assert place is not None
    margin = max(_rounded(error, place), Decimal(1).scaleb(-place))
    return f"{text} ± {_written(margin, place)}"


def _place_of(digit: int, number: float) -> int:
    """The decimal place of a number's first, second or later digit. Tens have the place -1."""
    return digit - 1 - Decimal(repr(float(number))).adjusted()


def _last_place(value: float, spread: float, error: float) -> int | None:
    places = []
    if 0 < error < np.inf:
        places.append(_place_of(1, error))
    if 0 < spread < np.inf:
        enough = _place_of(3, spread)
        # The lower end of a ratio's interval can be known well, and yet be tiny beside the upper.
        if value and np.isfinite(error):
            enough = max(enough, _place_of(3, value))
        places.append(enough)
    if places and value:
        places.append(_place_of(_FLOAT_DIGITS, value))
    return min(places, default=None)


def _rounded(value: float, place: int) -> Decimal:
    rounded = Decimal(float(value)).quantize(Decimal(1).scaleb(-place), context=_EXACT)
    return rounded if rounded else abs(rounded)  # not -0


def _written(number: Decimal, place: int) -> str:
    if place in _PLAIN_PLACES:
        return f"{number:f}"
    if not number:
        return "0"
    digits, exponent = f"{number:e}".split("e")
    return f"{digits}e{int(exponent):+03d}"


def as_given(value: float) -> str:
    """For a threshold or a level that the user chose."""
    return f"{value:.12g}"


def percent(share: float) -> str:
    return f"{as_given(100 * share)}%"


def shown_figure(
    row: Mapping[Any, Any], column: Any, missing: str, with_errors: bool = False
) -> str:
    """Round one number of a table's row by its own error, which is in `<column>_mcse`."""
    value = float(row[column])
    error = row.get(f"{column}_mcse", np.nan)
    if column in ("estimate", "stderr"):
        error = row.get("stderr", error)
    if column == "observed":
        error = 0.0
    spread = _spread_of(row) if column in _LOCATIONS else np.nan
    if np.isnan(value):
        return missing
    if str(column).startswith("probability") and min(value, 1 - value) + 2 * error < _SURE:
        return f"below {_SURE:f}" if value < 0.5 else f"above {1 - _SURE:f}"
    if _is_lost(row, column, error):
        return _bound(value, error)
    if with_errors and f"{column}_mcse" in row:
        return with_error(value, error, spread)
    return shown(value, spread, error)


def _spread_of(row: Mapping[Any, Any]) -> float:
    """The sd, or else a quarter of the interval."""
    sd = row.get("sd", np.nan)
    if np.isfinite(sd):
        return float(sd)
    return (float(row.get("upper", np.nan)) - float(row.get("lower", np.nan))) / 4


def _is_lost(row: Mapping[Any, Any], column: Any, error: float) -> bool:
    """Whether a figure's error exceeds it, although its interval shows that it is not near 0.

    Under a vague prior, a ratio's upper end may be 1e80 or 1e90. Rounding would make that 0.
    """
    if column not in _LOCATIONS or not error > abs(row[column]):
        return False
    lower, upper = row.get("lower", np.nan), row.get("upper", np.nan)
    return bool(0 <= lower < row[column] or row[column] < upper <= 0)


def _bound(value: float, error: float) -> str:
    """Write a figure that is lost in its error as a bound, four errors further from 0."""
    far = Context(prec=1, rounding=ROUND_UP).create_decimal(abs(value) + 4 * float(error))
    text = _written(far, -far.adjusted())
    return f"below {text}" if value > 0 else f"above -{text}"


def shown_table(frame: pd.DataFrame, missing: str, with_errors: bool) -> pd.DataFrame:
    """Turn every cell into text. A column of Monte Carlo errors joins its own, or is left out.

    The frame's `attrs` may have its own words for a value that is "missing" or "infinite".
    """
    missing = frame.attrs.get("missing", missing)
    errors = {c: f"{c}_mcse" for c in frame if f"{c}_mcse" in frame}

    def cell(row: Mapping[Any, Any], column: Any) -> str:
        value = row[column]
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if value is None or (np.ndim(value) == 0 and pd.isna(value)):
            return missing
        if not isinstance(value, numbers.Real):
            return str(value)
        if value == np.inf and "infinite" in frame.attrs:
            return str(frame.attrs["infinite"])
        if column in _AS_GIVEN:
            return as_given(float(value))
        return shown_figure(row, column, missing, with_errors)

    columns = [column for column in frame if column not in errors.values()]
    rows = [dict(zip(frame.columns, row, strict=True)) for row in frame.astype(object).to_numpy()]
    return pd.DataFrame([[cell(row, c) for c in columns] for row in rows], frame.index, columns)


def shown_diagnostics(figures: Mapping[str, Any]) -> dict[str, str]:
    """Turn a fit's diagnostics into text, leaving out those that are tuples."""
    # A check that had no cause to run keeps its best possible value, which is no result.
    when_not_run = {"max_rhat": 1.0, "max_pareto_k": 0.0}
    texts = {}
    for name, value in figures.items():
        if isinstance(value, tuple):
            continue
        if when_not_run.get(name) == value:
            texts[name] = "not run"
        elif isinstance(value, int | float):
            texts[name] = shown(value)
        else:
            texts[name] = str(value)
    return texts
