"""Make Python's values of R's nodes."""

import inspect
import multiprocessing
import types
import typing
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_npp.basics.arguments import listed, whole_number
from pymcnpp_bridge import to_r
from pymcnpp_bridge.functions import RError, r_function
from pymcnpp_bridge.keeping import restored
from pymcnpp_bridge.nodes import DOUBLE, DRAW_COLUMNS, Node
from pymcnpp_bridge.verbs import find_verb


def evaluate(call: Node) -> Any:
    verb = find_verb(call["verb"])
    parameters = inspect.signature(verb, eval_str=True).parameters
    others = [each.annotation for each in parameters.values() if each.kind is each.VAR_KEYWORD]
    named = {}
    for name, node in _by_name(call["arguments"], call["arguments"]["items"]).items():
        annotations = [parameters[name].annotation] if name in parameters else [*others, Any]
        named[name] = _argument(name, node, annotations[0])
    first = [named.pop(k) for k, each in parameters.items() if each.kind is each.POSITIONAL_ONLY]
    with ExitStack() as stack:
        if isinstance(named.get("executor"), int | float):
            count = whole_number("executor", named["executor"], minimum=1)
            # A fork would copy R too.
            pool = named["executor"] = ProcessPoolExecutor(
                count, multiprocessing.get_context("spawn")
            )
            stack.callback(pool.shutdown, cancel_futures=True)
        return verb(*first, **named)


def _argument(name: str, node: Node, annotation: Any) -> Any:
    """R has no scalars, and names its numbers unasked. The annotation says what a vector means."""
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    members = typing.get_args(annotation) if is_union else [annotation]
    kinds = {typing.get_origin(each) or each for each in members} - {types.NoneType, Callable}
    if node["kind"] != "vector" or kinds & {Any, inspect.Parameter.empty}:
        return value_of(node)
    takes_names = bool(kinds & {Mapping, dict})
    if not (takes_names and node["names"]):
        node = node | {"names": None, "dim": None}
    value = value_of(node)
    if kinds == {bool} and not isinstance(value, bool):
        raise TypeError(f"{name} must be TRUE or FALSE.")
    takes_scalar = bool(kinds - {Sequence, list, tuple, Mapping, dict})
    is_scalar = not isinstance(value, list | dict)
    return [value] if is_scalar and kinds & {Sequence, list, tuple} and not takes_scalar else value


def value_of(node: Node) -> Any:
    return _READERS[node["kind"]](node)


def _by_name(node: Node, values: Sequence[Any]) -> dict[str, Any]:
    names = node["names"] or []
    if "" in names:
        raise ValueError(f"Only some entries of {node['where']} have names. Name all, or none.")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{node['where']} has the name {listed(twice)} twice. Give each once.")
    return dict(zip(node.get("keys") or names, values, strict=True))


def _column(node: Node) -> pd.Series:
    numbers = np.frombuffer(node["bytes"], DOUBLE).copy()
    numbers[np.isnan(numbers)] = np.nan  # R's NA is a NaN that signals in arithmetic
    if node["type"] == "logical":
        return pd.Series(numbers).astype("boolean")
    if node["type"] == "double":
        return pd.Series(numbers)
    codes = np.nan_to_num(numbers).astype(int) - 1
    if node["type"] == "character":
        return pd.Series(np.array([*node["levels"], None], dtype=object)[codes], dtype=object)
    levels = pd.Index(node["levels"], dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=node["type"] == "ordered"))


def _vector(node: Node) -> Any:
    """An NA is NaN, which an argument refuses. None would ask for its default."""
    column = _column(node)
    values = column.astype(object).where(column.notna(), np.nan).tolist()
    if node["names"]:
        return _by_name(node, values)
    if node["dim"]:
        array = np.reshape(values, node["dim"], order="F")
        return pd.DataFrame(array, *node["dimnames"]) if node["dimnames"] else array
    return values[0] if len(values) == 1 else values


def _list(node: Node) -> Any:
    values = [value_of(item) for item in node["items"]]
    return _by_name(node, values) if node["names"] else values


def _frame(node: Node) -> pd.DataFrame:
    rows = _column(node["rows"])
    frame = pd.DataFrame(dict(enumerate(map(_column, node["columns"]))), rows.index)
    labels = rows.astype(int) if node["rows"]["type"] == "double" else rows
    return frame.set_axis(node["names"], axis=1).set_axis(pd.Index(labels))


def _draws(node: Node) -> xr.Dataset:
    """The layout has the columns and the labels of each variable that is not one number."""
    frame = _frame(node["frame"]).drop(columns=list(DRAW_COLUMNS), errors="ignore")
    variables = {}
    for name, layout in dict(value_of(node["layout"])).items():
        columns = np.atleast_1d(layout["columns"]).tolist()
        if not (lacking := [each for each in columns if each not in frame]):
            axes = {dim: np.atleast_1d(labels) for dim, labels in layout["axes"].items()}
            values = frame[columns].to_numpy().reshape(len(frame), *map(len, axes.values()))
            variables[name] = xr.DataArray(values, axes, ["draw", *axes])
            frame = frame.drop(columns=columns)
        elif len(lacking) < len(columns):
            raise ValueError(f"The draws lack {listed(lacking)}. Keep all of {name!r}, or none.")
    variables |= {name: xr.DataArray(frame[name].to_numpy(), dims="draw") for name in frame}
    attributes = {} if node["pool_ess"] is None else {"pool_ess": node["pool_ess"]}
    return xr.Dataset(variables, attrs=attributes).expand_dims("chain")


def _made_again(node: Node) -> Any:
    with warnings.catch_warnings(action="ignore"):  # R gave them when it was first made
        made = evaluate(node)
    return made if node["entry"] is None else list(made.values())[node["entry"] - 1]


def _function(node: Node) -> Any:
    def call(arguments: list[Any], named: dict[str, Any], seed: int | None) -> Any:
        outcome = node["call"](to_r.plain_list(arguments), to_r.result(named), seed)
        if "interrupt" in outcome:
            raise KeyboardInterrupt
        if "error" in outcome:
            raise RError(outcome["error"])
        return value_of(outcome["value"])

    return r_function(call, node["source"], node["parameters"], node["reads"])


_READERS: dict[str, Callable[[Node], Any]] = {
    "null": lambda node: None,
    "python": lambda node: node["object"],
    "vector": _vector,
    "list": _list,
    "frame": _frame,
    "draws": _draws,
    "call": _made_again,
    "plot": lambda node: partial(evaluate, node),
    "function": _function,
    "kept": restored,
}
