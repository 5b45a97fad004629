"""Scalings, polynomials and splines. Each is fixed on the first data, and kept in `memory`.

The splines have R's knots and span R's curves. Their bases are formulaic's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from pymc_npp.basics.types import Array
from pymc_npp.formula.language.values import Kind, Value, WrongValueError

MOST_DEGREE, MOST_KNOTS = 10, 50


def scale(x: Array, center: Any = True, scale: Any = True, *, memory: dict[str, Any]) -> Value:
    """Each option is a flag, or else the number to use."""
    if not memory:
        known = x[~np.isnan(x)]
        middle = known.mean() if center is True else float(center)
        spread = np.sqrt(np.sum((known - middle) ** 2) / max(len(known) - 1, 1))
        memory["center"] = middle
        memory["scale"] = spread if scale is True else 1.0 if scale is False else scale
    return Value(Kind.NUMBER, (x - memory["center"]) / memory["scale"])


def poly(x: Array, degree: int = 1, raw: bool = False, *, memory: dict[str, Any]) -> Value:
    _require_degree(degree)
    if not memory and len(np.unique(x[np.isfinite(x)])) <= degree:
        raise WrongValueError("its degree must be below the number of distinct values")
    return _basis(partial(TRANSFORMS["poly"], degree=degree, raw=raw), x, memory)


def ns(
    x: Array,
    df: int = 1,
    knots: Array | None = None,
    boundary_knots: Array | None = None,
    *,
    memory: dict[str, Any],
) -> Value:
    placed = _knots(x, df - 1, knots, boundary_knots, memory)
    if not placed["knots"]:
        return Value(Kind.CURVE, scale(x, memory=memory.setdefault("line", {})).data[:, None])
    return _basis(partial(TRANSFORMS["cr"], constraints="center", **placed), x, memory)


def bs(
    x: Array,
    df: int | None = None,
    knots: Array | None = None,
    degree: int = 3,
    boundary_knots: Array | None = None,
    *,
    memory: dict[str, Any],
) -> Value:
    _require_degree(degree)
    placed = _knots(x, 0 if df is None else df - degree, knots, boundary_knots, memory)
    spline = partial(TRANSFORMS["bs"], degree=degree, extrapolation="extend", **placed)
    return _basis(spline, x, memory)


def _require_degree(degree: int) -> None:
    if not 1 <= degree <= MOST_DEGREE:
        raise WrongValueError(f"its degree must be from 1 to {MOST_DEGREE}")


def _knots(
    x: Array, count: int, knots: Array | None, boundary: Array | None, memory: dict[str, Any]
) -> dict[str, Any]:
    """Unless they are given, `count` of them stand at quantiles of the values within the ends."""
    if "knots" in memory:
        return dict(memory["knots"])
    known = x[np.isfinite(x)]
    if not len(known):
        raise WrongValueError("it has no values")
    ends = np.sort([known.min(), known.max()] if boundary is None else boundary)
    known = known[(known >= ends[0]) & (known <= ends[-1])]
    if len(ends) != 2 or not np.isfinite(ends).all() or not len(known):
        raise WrongValueError("Boundary.knots must be two numbers, with values between them")
    if not 0 <= (count if knots is None else len(knots)) <= MOST_KNOTS:
        raise WrongValueError(f"df must leave it from 0 to {MOST_KNOTS} inner knots")
    if knots is None:
        knots = np.quantile(known, np.linspace(0, 1, count + 2)[1:-1])
    every = np.r_[ends[0], np.sort(knots), ends[1]]
    # Versions of R differ in what they make of a knot on the boundary.
    if not (np.diff(every) > 0).all():
        shown = ", ".join(f"{knot:.4g}" for knot in every)
        raise WrongValueError(
            f"its knots {shown} do not rise from end to end, as happens where many values tie. "
            "Give a smaller df, or knots= within the range"
        )
    memory["knots"] = {"knots": list(every[1:-1]), "lower_bound": ends[0], "upper_bound": ends[1]}
    return dict(memory["knots"])


def _basis(transform: Callable[..., Any], x: Array, memory: dict[str, Any]) -> Value:
    is_known = np.isfinite(x)
    found = transform(x[is_known], _state=memory.setdefault("basis", {}))
    known = np.column_stack([*found.values()]) if isinstance(found, dict) else np.asarray(found)
    columns = np.full((len(x), known.shape[1]), np.nan)
    columns[is_known] = known
    return Value(Kind.CURVE, columns)
