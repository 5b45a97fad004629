"""Make R's nodes of Python's values. A new attribute of a result needs no code here."""

import dataclasses
import inspect
import itertools
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_npp
from pymc_npp.formula.language.values import as_label
from pymc_npp.results.chapters import Picture
from pymc_npp.results.display import row_label
from pymcnpp_bridge.keeping import kept
from pymcnpp_bridge.nodes import DOUBLE, Node
from pymcnpp_bridge.wording import in_r_terms

_PUBLIC = {
    getattr(module, name)
    for module in (pymc_npp, pymc_npp.published)
    for name in module.__all__
    if inspect.isclass(getattr(module, name))
}
_NULL = {"kind": "null"}


def nothing(value: Any) -> Node:
    return _NULL


def raw(value: bytearray) -> Node:
    return {"kind": "raw", "bytes": value}


def result(value: Any) -> Node:
    """Each object in it is kept, so that it can come back."""
    return _node(value, keeps=True) or _NULL


def fields(value: Any) -> Node:
    """Of something that R can make again from its call."""
    return _node(value, keeps=False) or _NULL


def plain_list(values: Iterable[Any]) -> Node:
    return _list([result(each) for each in values])


def model(value: pm.Model) -> Node:
    variables = [*value.free_RVs, *value.deterministics]
    dims = [value.named_vars_to_dims.get(each.name) or () for each in variables]
    elements = [
        " by ".join(", ".join(map(as_label, value.coords.get(dim) or [dim])) for dim in own)
        for own in dims
    ]
    table = pd.DataFrame(
        {"is_scalar": [each.ndim == 0 for each in variables], "elements": elements},
        [each.name for each in variables],
    )
    return _list([{"kind": "python", "object": value}, _frame(table)], ["object", "variables"])


def groups(container: Any) -> Node:
    """Those of an ArviZ container that hold draws."""
    names = [k for k in ("posterior", "prior", "prior_predictive") if hasattr(container, k)]
    found = [container[name] for name in names]
    datasets = [each if isinstance(each, xr.Dataset) else each.to_dataset() for each in found]
    return _list([_draws(each) for each in datasets], names)


def _node(value: Any, keeps: bool) -> Node | None:
    """None for what R has no use for, such as a function or a private record."""
    if value is None:
        return _NULL
    if isinstance(value, Picture):
        value = value.caption
    if _is_scalar(value):
        return _vector([value])
    if isinstance(value, np.ndarray):
        return _vector(value.ravel(order="F")) | {"dim": value.shape if value.ndim > 1 else None}
    if isinstance(value, pd.DataFrame):
        return _frame(value)
    if isinstance(value, pd.Series):
        return _series(value)
    if isinstance(value, xr.Dataset):
        return _draws(value)
    if _PUBLIC.intersection(type(value).__mro__) or hasattr(value, "owner"):
        return _record(value, keeps)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return _named(value.items(), keeps)
    if not isinstance(value, list | tuple):
        return None
    if _is_one_type(value):
        return _vector(value)
    return _list([node for each in value if (node := _node(each, keeps))])


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | numbers.Real | np.bool_)


def _is_one_type(values: Iterable[Any]) -> bool:
    known = [each for each in values if each is not None]
    return all(map(_is_scalar, known)) and len({isinstance(each, str) for each in known}) < 2


def _label(key: Any) -> str:
    return row_label(key) if isinstance(key, tuple) else as_label(key)


def _list(items: list[Node], names: list[str] | None = None) -> Node:
    return {"kind": "list", "items": items, "names": names}


def _named(pairs: Iterable[tuple[Any, Any]], keeps: bool) -> Node:
    found = [(_label(key), node) for key, value in pairs if (node := _node(value, keeps))]
    return _list([node for _, node in found], [name for name, _ in found])


def _vector(values: Any) -> Node:
    """A column that mixes numbers and text is text."""
    is_typed = isinstance(values, pd.Series | pd.Index | np.ndarray)
    column = pd.Series(values, dtype=None if is_typed else object)
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered" if column.cat.ordered else "factor"
        return _coded(kind, column.cat.codes.to_numpy(), column.cat.categories)
    known = column.dropna()
    held = pd.api.types.infer_dtype(known) if len(known) or column.dtype != object else "string"
    if held == "boolean":
        kind = "logical"
    elif held == "integer":
        kind = "integer" if (known.abs() < 2**31).all() else "double"
    elif held in ("floating", "mixed-integer-float"):
        kind = "double"
    else:
        return _coded("character", *pd.factorize(column.map(_label, na_action="ignore")))
    return {
        "kind": "vector",
        "type": kind,
        "bytes": _bytes(column.to_numpy(float, na_value=np.nan)),
    }


def _bytes(values: Any) -> bytearray:
    return bytearray(np.asarray(values, DOUBLE).tobytes(order="F"))


def _coded(kind: str, codes: Any, levels: Iterable[Any]) -> Node:
    positions = _bytes(np.where(codes < 0, np.nan, codes + 1.0))
    return {"kind": "vector", "type": kind, "bytes": positions, "levels": [*map(_label, levels)]}


def _series(series: pd.Series) -> Node:
    if series.index.nlevels == 1:
        return _vector(series) | {"names": [*map(_label, series.index)]}
    parts = series.groupby(level=0, sort=False)
    return _named(((key, part.droplevel(0)) for key, part in parts), keeps=False)


def _frame(table: pd.DataFrame) -> Node:
    """An index of distinct text gives the row names. Any other that has labels gives columns."""
    index, rows = table.index, None
    columns = [(_label(name), column) for name, column in table.items()]
    if index.nlevels == 1 and index.is_unique and index.inferred_type == "string":
        rows = list(index)
    elif index.name is not None or index.inferred_type not in ("integer", "empty"):
        levels = [
            (name or "label", index.get_level_values(k)) for k, name in enumerate(index.names)
        ]
        columns = [(_label(name), level) for name, level in levels] + columns
    return {
        "kind": "frame",
        "columns": _list([_column(column) for _, column in columns], [k for k, _ in columns]),
        "count": len(table),
        "rows": rows,
    }


def _column(column: Any) -> Node:
    if column.dtype == object and any(isinstance(cell, list | dict) for cell in column):
        return plain_list(column)
    return _vector(column)


def _draws(dataset: xr.Dataset) -> Node:
    """Each column has the name by which `quantity` asks for it."""
    blocks, names, layout = [], [], {}
    for name, variable in dataset.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        axes = {dim: variable[dim].to_numpy().tolist() for dim in variable.dims[2:]}
        columns = [name]
        if axes:
            elements = itertools.product(*axes.values())
            columns = [f"{name}[{','.join(map(as_label, labels))}]" for labels in elements]
            layout[name] = {"columns": columns, "axes": axes}
        blocks.append(variable.to_numpy().reshape(-1, len(columns)))
        names += columns
    return {
        "kind": "draws",
        "bytes": _bytes(np.hstack(blocks)),
        "names": names,
        "chains": dataset.sizes["chain"],
        "layout": fields(layout),
        "pool_ess": fields(dataset.attrs.get("pool_ess")),
    }


def _record(value: Any, keeps: bool) -> Node:
    public = [kind.__name__ for kind in type(value).__mro__ if kind in _PUBLIC] or ["Dist"]
    attributes: Iterable[tuple[str, Any]] = ()
    if isinstance(value, pymc_npp.Discount):
        shown = f"a0 is {'; '.join(value.describe())}"
    elif hasattr(value, "owner"):
        shown = f"A distribution: {value.owner.op.name}"
    else:
        shown, attributes = repr(value), _attributes(value)
    return {
        "kind": "record",
        "class": ["npp" + re.sub(r"([A-Z])", r"_\1", name).lower() for name in public],
        "fields": _named(attributes, keeps),
        "shown": shown,
        "can_save": hasattr(value, "save"),
        "kept": kept(value) if keeps else None,
    }


def _attributes(value: Any) -> Iterator[tuple[str, Any]]:
    properties = inspect.getmembers(
        type(value), lambda m: isinstance(m, property | cached_property)
    )
    names = [each.name for each in dataclasses.fields(value)] + [name for name, _ in properties]
    for name in dict.fromkeys(name for name in names if not name.startswith("_")):
        try:
            found = getattr(value, name)
        except ValueError:  # undefined for this result, as its text says
            found = None
        yield name, [*map(in_r_terms, found)] if name == "problems" else found
