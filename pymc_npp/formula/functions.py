"""The functions that a formula may call, under R's names."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from pymc_npp.common import Array
from pymc_npp.formula.frames import label_of


def _factor(values: Any, levels: Any = None) -> pd.Series:
    values = pd.Series(values)
    if values.dtype != "category":
        values = values.astype("category").cat.rename_categories(label_of)
    if levels is not None and not set(values.unique()) <= set(levels):
        raise ValueError("its levels leave out some values")
    return (
        values
        if levels is None
        else values.cat.set_categories(levels).cat.remove_unused_categories()
    )


def _relevel(values: Any, ref: Any) -> pd.Series:
    levels = list(_factor(values).cat.categories)
    if ref not in levels:
        raise ValueError(f"it has no level {ref!r}")
    return _factor(values, [ref, *(level for level in levels if level != ref)])


def _knots(x: Array, count: int, knots: Any, state: dict[str, Any]) -> dict[str, Any]:
    """As R places them. They are found once, so that they mean the same in all data."""
    if "placed" not in state:
        inner = (
            np.quantile(x, np.linspace(0, 1, count + 2)[1:-1]) if knots is None else np.ravel(knots)
        )
        state["placed"] = {"knots": list(inner), "lower_bound": x.min(), "upper_bound": x.max()}
    return dict(state["placed"], _state=state.setdefault("basis", {}))


@stateful_transform
def _ns(x: Any, df: int = 1, knots: Any = None, _state: Any = None) -> Any:
    x = np.asarray(x, dtype=float)
    return TRANSFORMS["cr"](x, constraints="center", **_knots(x, df - 1, knots, _state))


@stateful_transform
def _bs(x: Any, df: int = 0, knots: Any = None, degree: int = 3, _state: Any = None) -> Any:
    x = np.asarray(x, dtype=float)
    placed = _knots(x, max(df - degree, 0), knots, _state)
    return TRANSFORMS["bs"](x, degree=degree, extrapolation="extend", **placed)


def _as_numeric(values: Any) -> Any:
    """R would give a factor's positions, which is seldom meant, so only numbers pass."""
    return pd.to_numeric(pd.Series(values).astype(object)).astype(float)


FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    **{name: TRANSFORMS[name] for name in ("I", "scale", "center", "poly")},
    **dict.fromkeys(("factor", "as_factor", "C"), _factor),
    **dict.fromkeys(("ns", "cr"), _ns),
    "bs": _bs,
    "relevel": _relevel,
    "as_numeric": _as_numeric,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": lambda *values: list(values),
}
# What R's operators become.
OPERATORS: dict[str, Callable[..., Any]] = {
    "all_of": lambda *flags: reduce(np.logical_and, flags),
    "any_of": lambda *flags: reduce(np.logical_or, flags),
    "none_of": np.logical_not,
    "is_element": lambda values, among: pd.Series(values).isin(np.ravel(among).tolist()),
}
