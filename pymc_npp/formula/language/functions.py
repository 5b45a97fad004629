"""The functions that a formula may call, each with R's name and one checked signature."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.formula.language import curves, factors
from pymc_npp.formula.language.values import Kind, Value, WrongValueError, logical, numbers_of


class Takes(NamedTuple):
    """What one parameter accepts. `read` turns a value into the function's argument."""

    read: Callable[[Value], Any]
    # "rows" reads a column, "either" may be one constant instead, and "constants" reads no column.
    source: str


class Function(NamedTuple):
    apply: Callable[..., Value]
    parameters: dict[str, Takes]  # by R's names, in R's order; "..." is any number of arguments
    required: int = 1
    by_position: int | None = None  # if R has other parameters after so many of these
    remembers: bool = False  # whether it learns something, such as knots, from the first data


def _one_number(value: Value) -> float:
    if value.kind is not Kind.NUMBER or len(value.data) != 1 or not np.isfinite(value.data[0]):
        raise WrongValueError("an option needs one finite number")
    return float(value.data[0])


def _whole_number(value: Value) -> int:
    if not (number := _one_number(value)).is_integer():
        raise WrongValueError(f"an option needs a whole number, not {number:g}")
    return int(number)


def _flag(value: Value) -> bool:
    if value.kind is not Kind.LOGICAL or value.data.tolist() not in ([0], [1]):
        raise WrongValueError("an option needs TRUE or FALSE")
    return bool(value.data[0])


def _flag_or_number(value: Value) -> bool | float:
    return _flag(value) if value.kind is Kind.LOGICAL else _one_number(value)


def _known(value: Value) -> Value:
    if value.is_missing.any():
        raise WrongValueError("an option holds NA")
    return value


def _itself(x: Value) -> Value:
    return x


ANYTHING, NUMBERS = Takes(_itself, "either"), Takes(numbers_of, "either")
ANY_COLUMN, NUMBER_COLUMN = Takes(_itself, "rows"), Takes(numbers_of, "rows")
LABELS, SOME_NUMBERS = Takes(_known, "constants"), Takes(numbers_of, "constants")
FLAG, WHOLE_NUMBER = Takes(_flag, "constants"), Takes(_whole_number, "constants")
FLAG_OR_NUMBER = Takes(_flag_or_number, "constants")


def _each(function: Callable[[Array], Array], x: Array) -> Value:
    return Value(Kind.NUMBER, function(x))


def _log(x: Array, base: Array | None = None) -> Value:
    """R is exact at whole powers of 2 and 10, where a comparison may look."""
    if base is None:
        return _each(np.log, x)
    by_base = np.where(base == 10, np.log10(x), np.log(x) / np.log(base))
    return Value(Kind.NUMBER, np.where(base == 2, np.log2(x), by_base))


def _extreme(strict: Any, skipping: Any, *values: Array, na_rm: bool = False) -> Value:
    return Value(Kind.NUMBER, reduce(skipping if na_rm else strict, values))


def _ifelse(test: Array, yes: Value, no: Value) -> Value:
    """Only the branch that is chosen can make a row NA."""
    kinds = {each.kind for each in (yes, no) if not each.is_missing.all()}
    if Kind.FACTOR in kinds:
        raise WrongValueError("R would give a factor's positions. Wrap it in as.character()")
    if Kind.TEXT not in kinds:
        chosen = np.where(np.isnan(test), np.nan, np.where(test != 0, yes.data, no.data))
        return Value(Kind.NUMBER if Kind.NUMBER in kinds else Kind.LOGICAL, chosen)
    if len(kinds) > 1:
        raise WrongValueError("one branch is text, and the other is not. Make them alike")
    texts = np.where(test != 0, yes.texts(), no.texts())
    texts[np.isnan(test)] = None
    return Value.of_texts(texts)


def _as_numeric(x: Value) -> Value:
    if not x.has_labels:
        return Value(Kind.NUMBER, x.data)
    numbers = x.parsed()
    is_blank = x.texts() == ""
    if x.kind is Kind.FACTOR:
        # Positions are what is meant for levels such as "mild" and "severe", if they are ordered.
        if x.is_ordered and np.isnan(numbers).all() and not is_blank.any():
            return Value(Kind.NUMBER, x.data + 1)
        if not np.array_equal(numbers, x.data + 1, equal_nan=True):
            raise WrongValueError(
                "R would give the positions of the factor's levels, and not their labels. Write "
                "as.numeric(as.character(...)), or compare it with a level"
            )
    if (is_other := np.isnan(numbers) & ~x.is_missing & ~is_blank).any():
        raise WrongValueError(f"{listed(np.unique(x.texts()[is_other]), 3)} is no number")
    return Value(Kind.NUMBER, numbers)


def _as_integer(x: Value) -> Value:
    return _each(np.trunc, _as_numeric(x).data)


def _as_factor(x: Value, *, memory: dict[str, Any]) -> Value:
    return x if x.kind is Kind.FACTOR else factors.factor(x, memory=memory)


def _concatenated(*values: Value) -> Value:
    if any(each.has_labels for each in values):
        return Value.of_texts(np.concatenate([each.texts() for each in values]))
    kind = Kind.NUMBER if any(each.kind is Kind.NUMBER for each in values) else Kind.LOGICAL
    return Value(kind, np.concatenate([each.data for each in values]))


_ELEMENTWISE = {
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "ceiling": np.ceil,
}
_MANY = {"...": NUMBERS, "na.rm": FLAG}
_SPLINE = {"x": NUMBER_COLUMN, "df": WHOLE_NUMBER, "knots": SOME_NUMBERS}

FUNCTIONS: dict[str, Function] = {
    "I": Function(_itself, {"x": ANYTHING}),
    "c": Function(_concatenated, {"...": Takes(_itself, "constants")}),
    "log": Function(_log, {"x": NUMBERS, "base": NUMBERS}),
    **{name: Function(partial(_each, f), {"x": NUMBERS}) for name, f in _ELEMENTWISE.items()},
    "pmin": Function(partial(_extreme, np.minimum, np.fmin), _MANY),
    "pmax": Function(partial(_extreme, np.maximum, np.fmax), _MANY),
    "ifelse": Function(_ifelse, {"test": NUMBER_COLUMN, "yes": ANYTHING, "no": ANYTHING}, 3),
    "is.na": Function(lambda x: logical(x.is_missing), {"x": ANYTHING}),
    "as.numeric": Function(_as_numeric, {"x": ANYTHING}),
    "as.integer": Function(_as_integer, {"x": ANYTHING}),
    "as.character": Function(lambda x: Value.of_texts(x.texts()), {"x": ANYTHING}),
    "factor": Function(
        factors.factor,
        {"x": ANY_COLUMN, "levels": LABELS, "labels": LABELS, "ordered": FLAG},
        by_position=3,
        remembers=True,
    ),
    "as.factor": Function(_as_factor, {"x": ANY_COLUMN}, remembers=True),
    "C": Function(_as_factor, {"x": ANY_COLUMN}, remembers=True),
    "relevel": Function(factors.relevel, {"x": ANY_COLUMN, "ref": LABELS}, 2, remembers=True),
    "strata": Function(factors.strata, {"...": ANY_COLUMN}),
    "cut": Function(
        factors.cut,
        {
            "x": NUMBER_COLUMN,
            "breaks": SOME_NUMBERS,
            "labels": LABELS,
            "include.lowest": FLAG,
            "right": FLAG,
        },
        required=2,
        remembers=True,
    ),
    "scale": Function(
        curves.scale,
        {"x": NUMBER_COLUMN, "center": FLAG_OR_NUMBER, "scale": FLAG_OR_NUMBER},
        remembers=True,
    ),
    "center": Function(partial(curves.scale, scale=False), {"x": NUMBER_COLUMN}, remembers=True),
    "poly": Function(
        curves.poly,
        {"x": NUMBER_COLUMN, "degree": WHOLE_NUMBER, "raw": FLAG},
        by_position=2,
        remembers=True,
    ),
    "ns": Function(
        curves.ns, _SPLINE | {"Boundary.knots": SOME_NUMBERS}, by_position=3, remembers=True
    ),
    "bs": Function(
        curves.bs,
        _SPLINE | {"degree": WHOLE_NUMBER, "Boundary.knots": SOME_NUMBERS},
        by_position=4,
        remembers=True,
    ),
}
