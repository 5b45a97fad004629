"""Rewrites that spare NumPy work which compiled code would skip by branching."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import FunctionGraph, node_rewriter
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.rewriting.basic import constant_folding

from pymc_npp.basics.types import Array
from pymc_npp.model.graphs.elementwise import scalar_kind

_FEWEST_ROWS = 12  # with fewer, the added steps cost more than they save


def data_first(parts: Sequence[Any]) -> list[Any]:
    return sorted(parts, key=lambda part: not isinstance(part, Constant))


def _scaled_design(weights: Any, values: Any) -> tuple[Array, Any] | None:
    """Read ``weights * (design @ coefficients)`` as another design, and a column to multiply."""
    if not isinstance(weights, Constant) or values.ndim != 1 or values.dtype != "float64":
        return None
    # PyTensor's rewrites leave the product as a column, which is then squeezed.
    op = getattr(values.owner, "op", None)
    product = values.owner.inputs[0].owner if isinstance(op, DimShuffle) else None
    if product is None or not isinstance(product.op, Dot) or values.owner.op.new_order != (0,):
        return None
    design, column = product.inputs
    if not (isinstance(design, Constant) and np.isfinite(weights.data).all()):
        return None
    return weights.data[:, None].astype(float) * design.data, column


def _shortcut(fgraph: Any, node: Any) -> list[Any] | None:
    [output, *_] = node.outputs
    kind, shorter = scalar_kind(output), None
    if kind == "Switch":
        # switch(c, f(a), f(b)) is f(switch(c, a, b)), with half the calls of f.
        condition, first, second = node.inputs
        is_alike = scalar_kind(first) == scalar_kind(second) and not _is_single(first)
        if is_alike and scalar_kind(first) in ("Neg", "Softplus", "Log"):
            inner = pt.switch(condition, *first.owner.inputs, *second.owner.inputs)
            shorter = first.owner.op(inner)
        elif output.dtype == "float64":
            # As in a Bernoulli likelihood, the data may only choose a sign.
            signs = pt.switch(condition, np.float64(1), np.float64(-1))
            if scalar_kind(second) == "Neg" and second.owner.inputs[0] is first:
                shorter = first * signs
            elif scalar_kind(first) == "Neg" and first.owner.inputs[0] is second:
                shorter = second * -signs
    elif kind == "Pow" and isinstance(base := node.inputs[0], Constant):
        # A power of data, as in a Weibull hazard, is several times quicker by its log.
        if output.dtype == "float64" and np.all((base.data > 0) & (base.data < np.inf)):
            shorter = pt.exp(node.inputs[1] * np.log(base.data.astype(float)))
    elif kind == "Mul" and len(node.inputs) == 2:
        weights, values = data_first(node.inputs)
        if (product := _scaled_design(weights, values)) and len(fgraph.clients[values]) == 1:
            shorter = pt.dot(*product).squeeze(1)
    return [shorter] if shorter is not None and shorter.type == output.type else None


def _is_single(variable: Any) -> bool:
    return all(variable.type.broadcastable)


def _weighted_sum(fgraph: Any, weights: Any, values: Any) -> Any:
    """Take data that weight the rows, such as an event indicator, inside what is linear."""
    if not isinstance(weights, Constant) or values.owner is None or values.dtype != "float64":
        return None
    if product := _scaled_design(weights, values):
        return pt.dot(product[0].sum(axis=0, keepdims=True), product[1]).squeeze()
    op, parts = values.owner.op, values.owner.inputs
    if scalar_kind(values) in ("Add", "Sub", "Neg") and len(fgraph.clients[values]) == 1:
        return op(*((weights * part.astype("float64")).sum() for part in parts))
    return None


def _sum_first(fgraph: Any, node: Any) -> list[Any] | None:
    """Sum the rows before applying what is the same for all of them."""
    [rows], [output] = node.inputs, node.outputs
    kind, shape = scalar_kind(rows), rows.type.shape
    if output.ndim or rows.dtype != "float64" or None in shape or len(fgraph.clients[rows]) > 1:
        return None
    if np.prod(shape) < _FEWEST_ROWS:
        return None
    parts = rows.owner.inputs if kind else []

    def total(part: Any) -> Any:
        repeats = np.prod(shape) / np.prod(part.type.shape)
        once = part.astype("float64").sum()
        return once if repeats == 1 else once * repeats

    single = [part.squeeze() for part in parts if _is_single(part)]
    varying = [part for part in parts if not _is_single(part)]
    if not varying or any(None in part.type.shape for part in parts):
        return None
    if kind in ("Add", "Sub", "Neg"):
        shorter = rows.owner.op(*map(total, parts))
    elif kind == "Switch" and _is_single(parts[0]):
        shorter = pt.switch(single[0], *map(total, parts[1:]))
    elif kind == "Switch" and len(single) == 2:
        # The data only choose between two values, as under one probability for all.
        chosen = total(pt.neq(parts[0], 0))
        pairs = zip((chosen, np.prod(shape) - chosen), single, strict=True)
        shorter = pt.add(*(pt.switch(count > 0, count * value, 0) for count, value in pairs))
    elif kind == "Mul" and single:
        varying = [part.astype("float64") for part in varying]
        shorter = pt.mul(*single, total(pt.mul(*varying) if varying[1:] else varying[0]))
    elif kind == "Mul" and len(parts) == 2 and rows.ndim == 1:
        weights, values = data_first(parts)
        if (shorter := _weighted_sum(fgraph, weights, values)) is None:
            return None
    elif kind == "TrueDiv" and _is_single(parts[1]):
        shorter = total(parts[0]) / single[0]
    elif kind == "Sqr" and scalar_kind(parts[0]) == "TrueDiv":
        residuals, scale = parts[0].owner.inputs
        # Only a difference is sure to be too large to underflow, or else 0.
        if scalar_kind(residuals) != "Sub" or not _is_single(scale):
            return None
        shorter = pt.sqr(pt.sqrt(total(pt.sqr(residuals))) / scale.squeeze())
    else:
        return None
    return [shorter] if shorter.type == output.type else None


def with_shortcuts(graphs: Sequence[Any]) -> list[Any]:
    fgraph = FunctionGraph(outputs=list(graphs), copy_inputs=False)
    rewriters = [node_rewriter([Elemwise])(_shortcut), node_rewriter([Sum])(_sum_first)]
    rewriters.append(constant_folding)
    EquilibriumGraphRewriter(rewriters, max_use_ratio=20).rewrite(fgraph)
    return list(fgraph.outputs)
