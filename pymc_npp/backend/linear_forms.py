"""Read rows that are linear in a few unknowns, as a regression's residuals are."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_npp.backend.batching import rule_name
from pymc_npp.backend.elementwise import scalar_kind
from pymc_npp.common import Array

_MOST_LEVELS = 24  # of a factor; with more, indexing is quicker than a product
_ROWS_PER_COLUMN = 3
_LEAST_RESIDUAL = 1e-6  # of the outcomes' size

# A design, and the column that it multiplies: None for an offset.
Piece = tuple[Array, Any]


def design_product(rows: Any) -> Piece | None:
    """Read ``design @ coefficients``, in the form that PyTensor's rewrites leave it."""
    is_squeezed = isinstance(getattr(rows.owner, "op", None), DimShuffle)
    product = rows.owner.inputs[0].owner if is_squeezed else None
    if product is None or not isinstance(product.op, Dot) or rows.owner.op.new_order != (0,):
        return None
    design, column = product.inputs
    return (design.data, column) if isinstance(design, Constant) else None


def _by_level(rows: Any) -> Piece | None:
    """Read ``effects[level]``."""
    node = rows.owner
    if node is None or len(node.inputs) != 2 or not isinstance(node.inputs[1], Constant):
        return None
    effects, level = node.inputs
    if rule_name(node, [True, False]) != "AdvancedSubtensor" or effects.ndim != 1:
        return None
    count = effects.type.shape[0]
    if count is None or count > _MOST_LEVELS or level.data.dtype.kind not in "iu":
        return None
    if level.data.min() < -count or level.data.max() >= count:
        return None
    return np.eye(count)[level.data], effects[:, None]


def _is_shared(rows: Any) -> bool:
    return bool(rows.type.shape == (1,))


def _product(factors: list[Any]) -> Any:
    return pt.mul(*factors) if factors[1:] else factors[0]


def _pieces(rows: Any, count: int) -> list[Piece] | None:
    if isinstance(rows, Constant):
        return [(np.broadcast_to(rows.data.astype(float), count)[:, None], None)]
    if rows.dtype != "float64":
        return None
    if _is_shared(rows):
        return [(np.ones((count, 1)), rows[:, None])]
    if piece := design_product(rows) or _by_level(rows):
        return [piece] if len(piece[0]) == count else None
    kind, parts = scalar_kind(rows), rows.owner.inputs if rows.owner else []
    scaled: list[tuple[Any, Any]]
    if kind in ("Add", "Sub", "Neg"):
        signs = [1.0] * (len(parts) - 1) + [1.0 if kind == "Add" else -1.0]
        scaled = list(zip(signs, parts, strict=True))
    elif kind == "Mul":
        unknown = [part for part in parts if not isinstance(part, Constant)]
        if len(unknown) != 1 and not (unknown and all(map(_is_shared, unknown))):
            return None
        data = [np.broadcast_to(part.data, count) for part in parts if part not in unknown]
        scaled = [(np.prod([np.ones(count), *data], axis=0)[:, None], _product(unknown))]
    else:
        return None
    found: list[Piece] = []
    for scale, part in scaled:
        if (inner := _pieces(part, count)) is None:
            return None
        found += [(scale * design, column) for design, column in inner]
    return found


def fewer_rows(rows: Any) -> Any | None:
    """A few rows with the same sum of squares: the data's triangular factor takes their place."""
    count = rows.type.shape[0]
    factors = rows.owner.inputs if scalar_kind(rows) == "Mul" else []
    if shared := list(filter(_is_shared, factors)):
        own = [factor for factor in factors if factor not in shared]
        fewer = fewer_rows(_product(own)) if own else None
        return None if fewer is None else pt.mul(fewer, *shared)
    pieces = _pieces(rows, count) or []
    linear = [piece for piece in pieces if piece[1] is not None]
    if not linear or count < _ROWS_PER_COLUMN * (1 + sum(design.shape[1] for design, _ in linear)):
        return None
    offset = sum((design for design, column in pieces if column is None), np.zeros((count, 1)))
    table = np.hstack([*(design for design, _ in linear), offset])
    if not np.isfinite(table).all():
        return None
    factor = np.asarray(np.linalg.qr(table, mode="r"))
    # Rounding would put a floor under a perfect fit, and so hide that C is infinite.
    if not abs(factor[-1, -1]) > _LEAST_RESIDUAL * np.linalg.norm(offset):
        return None
    columns = [column.astype("float64") for _, column in linear]
    unknowns = pt.concatenate(columns) if columns[1:] else columns[0]
    return pt.dot(factor[:, :-1], unknowns).squeeze(1) + factor[:, -1]
