"""The functions that make factors. Each finds its levels once, and keeps them in `memory`."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.formula.language.values import Kind, Value, WrongValueError, as_label, without_blanks

MOST_INTERVALS = 100


def factor(
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    ordered: bool | None = None,
    *,
    memory: dict[str, Any],
) -> Value:
    made = x.as_factor()
    if "levels" not in memory:
        memory["levels"] = made.levels_used() if levels is None else list(levels.texts())
        if labels is not None and levels is None and x.kind is Kind.TEXT:
            _require_one_order(memory["levels"])
    made = made.with_levels(memory["levels"])
    if labels is not None:
        made = _renamed(made, list(labels.texts()))
    return replace(made, is_ordered=x.is_ordered if ordered is None else ordered)


def _require_one_order(texts: list[str]) -> None:
    """R sorts text by its locale, which most often looks at letters and digits alone."""
    letters = ["".join(filter(str.isalnum, text.casefold())) for text in texts]
    if not all(a < b for a, b in pairwise(letters)) or not "".join(texts).isascii():
        raise WrongValueError(f"the order of {listed(texts)} is in doubt. Give levels= too")


def _renamed(made: Value, labels: Sequence[str]) -> Value:
    """Levels that get one label become one."""
    if len(labels) != len(made.labels):
        raise WrongValueError(f"it needs one label for each of the levels {listed(made.labels)}")
    return replace(made, labels=tuple(labels)).with_levels(labels)


def strata(*columns: Value) -> Value:
    """With a level for each combination that there is."""
    factors = [without_blanks(each).as_factor() for each in columns]
    codes = np.column_stack([each.data for each in factors])
    is_known = ~np.isnan(codes).any(axis=1)
    combinations, positions = np.unique(codes[is_known].astype(int), axis=0, return_inverse=True)
    labels = [
        ", ".join(each.labels[code] for each, code in zip(factors, combination, strict=True))
        for combination in combinations
    ]
    if len(set(labels)) < len(labels):
        raise WrongValueError("its labels have commas, and run together. Take those out")
    data = np.full(len(codes), np.nan)
    data[is_known] = positions.ravel()
    return Value(Kind.FACTOR, data, tuple(labels))


def relevel(x: Value, ref: Value, *, memory: dict[str, Any]) -> Value:
    made = x.as_factor()
    if "levels" not in memory:
        first = _reference(x, made.labels, ref)
        memory["levels"] = [first, *(label for label in made.labels if label != first)]
    return replace(made.with_levels(memory["levels"]), is_ordered=False)


def _reference(x: Value, levels: Sequence[str], ref: Value) -> str:
    """To R a number is a position among the levels, and to most readers it is a label."""
    if len(ref.data) != 1:
        raise WrongValueError("ref must be one level")
    [label] = ref.texts()
    if ref.has_labels or not x.has_labels:
        if label not in levels:
            raise WrongValueError(f"it has no level {label!r}. The levels are {listed(levels)}")
        return str(label)
    by_position = dict(zip(map(as_label, range(1, len(levels) + 1)), levels, strict=True))
    if label not in by_position or (label in levels and by_position[label] != label):
        raise WrongValueError(
            f"R takes ref = {label} as a position among {listed(levels)}. Put the level in quotes"
        )
    return by_position[label]


def cut(
    x: Array,
    breaks: Array,
    labels: Value | None = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    memory: dict[str, Any],
) -> Value:
    if "edges" not in memory:
        memory["edges"] = _edges(x, breaks)
    edges = memory["edges"]
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1.0
    if include_lowest:
        codes[x == edges[0]], codes[x == edges[-1]] = 0, len(edges) - 2
    codes[(codes < 0) | (codes > len(edges) - 2)] = np.nan
    if labels is not None and labels.kind is Kind.LOGICAL and labels.data.tolist() == [0]:
        return Value(Kind.NUMBER, codes + 1)
    made = Value(Kind.FACTOR, codes, _interval_names(edges, include_lowest, right))
    return made if labels is None else _renamed(made, list(labels.texts()))


def _edges(x: Array, breaks: Array) -> Array:
    count = breaks[0] if len(breaks) == 1 else len(breaks) - 1
    if count % 1 or not 2 <= count <= MOST_INTERVALS:
        raise WrongValueError(f"it must make from 2 to {MOST_INTERVALS} intervals")
    edges = np.sort(breaks)
    if len(breaks) == 1:
        low = np.nanmin(x)
        high = np.nanmax(x)
        edges = np.linspace(low, high, int(count) + 1)
        edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    if not (np.diff(edges) > 0).all():
        raise WrongValueError("its breaks must all differ")
    return edges


def _interval_names(edges: Array, include_lowest: bool, right: bool) -> tuple[str, ...]:
    for digits in range(3, 18):
        texts = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    if include_lowest:
        names[0], names[-1] = f"[{names[0][1:]}", f"{names[-1][:-1]}]"
    return tuple(names)
