"""R's operators, on typed values. NA passes through them as it does in R."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array
from pymc_npp.formula.language.values import Kind, Value, WrongValueError, logical, numbers_of

_LONGEST_SEQUENCE = 10_000


def _arithmetic(operation: Callable[..., Array], *values: Value) -> Value:
    return Value(Kind.NUMBER, reduce(operation, map(numbers_of, values)))


def _minus(*values: Value) -> Value:
    if len(values) == 1:
        return Value(Kind.NUMBER, -numbers_of(values[0]))
    return _arithmetic(np.subtract, *values)


def _equal(left: Value, right: Value) -> Value:
    """Beside text or a factor, R compares labels: so the level "0" equals the number 0."""
    is_missing = left.is_missing | right.is_missing
    if left.has_labels or right.has_labels:
        return logical(left.texts() == right.texts(), is_missing)
    return logical(left.data == right.data, is_missing)


def _not(value: Value) -> Value:
    return logical(numbers_of(value) == 0, value.is_missing)


def _and(left: Value, right: Value) -> Value:
    """FALSE & NA is FALSE."""
    is_false = (numbers_of(left) == 0) | (numbers_of(right) == 0)
    return logical(~is_false, ~is_false & (left.is_missing | right.is_missing))


def _or(left: Value, right: Value) -> Value:
    return _not(_and(_not(left), _not(right)))


def _in_order(compare: Callable[..., Array], left: Value, right: Value) -> Value:
    if left.has_labels or right.has_labels:
        left, right = _ranks(left, right)
    return logical(compare(left.data, right.data), left.is_missing | right.is_missing)


def _ranks(*values: Value) -> list[Value]:
    """R would sort plain text by its locale, and put "10" before "9"."""
    ordered = next((each for each in values if each.is_ordered), None)
    if ordered is None:
        raise WrongValueError(
            "only numbers and ordered factors have an order. List the labels with %in%, or "
            "convert the column"
        )
    ranks = [each.as_factor().with_levels(ordered.labels) for each in values]
    if any(
        (new.is_missing & ~old.is_missing).any() for new, old in zip(ranks, values, strict=True)
    ):
        raise WrongValueError(f"it names no level. The levels are {', '.join(ordered.labels)}")
    return ranks


def _is_among(value: Value, among: Value) -> Value:
    """Unlike ==, this is FALSE for NA."""
    if value.has_labels or among.has_labels:
        return logical(pd.Series(value.texts(), dtype=object).isin(among.texts()))
    return logical(pd.Series(value.data).isin(among.data))


def _sequence(first: Value, last: Value) -> Value:
    ends = np.r_[numbers_of(first), numbers_of(last)]
    if len(ends) != 2 or not abs(ends[1] - ends[0]) < _LONGEST_SEQUENCE:
        raise WrongValueError(f"a sequence has two ends, and at most {_LONGEST_SEQUENCE:,} numbers")
    steps = np.arange(abs(ends[1] - ends[0]) // 1 + 1)
    return Value(Kind.NUMBER, ends[0] + steps * np.sign(ends[1] - ends[0]))


OPERATORS: dict[str, Callable[..., Value]] = {
    "+": partial(_arithmetic, np.add),
    "-": _minus,
    "*": partial(_arithmetic, np.multiply),
    "/": partial(_arithmetic, np.divide),
    "^": partial(_arithmetic, np.power),
    "%%": partial(_arithmetic, np.mod),
    "%/%": partial(_arithmetic, np.floor_divide),
    "==": _equal,
    "!=": lambda left, right: _not(_equal(left, right)),
    "<": partial(_in_order, np.less),
    "<=": partial(_in_order, np.less_equal),
    ">": partial(_in_order, np.greater),
    ">=": partial(_in_order, np.greater_equal),
    "!": _not,
    "&": _and,
    "|": _or,
    "%in%": _is_among,
    ":": _sequence,
}
