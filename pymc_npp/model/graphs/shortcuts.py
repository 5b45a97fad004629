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
from pymc_npp.model.graphs.logarithms import is_positive_data

_FEWEST_ROWS = 12  # with fewer, the added steps cost more than they save


def data_first(parts: Sequence[Any]) -> list[Any]:
    """Put the constants before the other operands."""
    return sorted(parts, key=lambda part: not isinstance(part, Constant))


def _scaled_design(weights: Any, values: Any) -> tuple[Array, Any] | None:
    """Read ``weights * (design @ coefficients)`` as another design, and a column to multiply."""
    if not isinstance(weights, Constant) or values.ndim != 1 or values.dtype != "float64":
        return None
    # PyTensor's rewrites leave the product as a column, which is then squeezed.
    squeeze = values.owner
    if squeeze is None or not isinstance(squeeze.op, DimShuffle) or squeeze.op.new_order != (0,):
        return None
    product = squeeze.inputs[0].owner
    if product is None or not isinstance(product.op, Dot):
        return None
    design, column = product.inputs
    if not (isinstance(design, Constant) and np.isfinite(weights.data).all()):
        return None
    return weights.data[:, None].astype(float) * design.data, column


def _shorter_switch(output: Any, condition: Any, first: Any, second: Any) -> Any:
    kind = scalar_kind(first)
    is_alike = kind == scalar_kind(second) and not _is_one_number(first)
    if is_alike and kind in ("Neg", "Softplus", "Log"):
        # switch(c, f(a), f(b)) is f(switch(c, a, b)), with half the calls of f.
        return first.owner.op(pt.switch(condition, *first.owner.inputs, *second.owner.inputs))
    if output.dtype == "float64":
        # As in a Bernoulli likelihood, the data may only choose a sign.
        signs = pt.switch(condition, np.float64(1), np.float64(-1))
        if scalar_kind(second) == "Neg" and second.owner.inputs[0] is first:
            return first * signs
        if kind == "Neg" and first.owner.inputs[0] is second:
            return second * -signs
    return None


def _shortcut(fgraph: Any, node: Any) -> list[Any] | None:
    output = node.outputs[0]
    kind = scalar_kind(output)
    shorter = None
    if kind == "Switch":
        shorter = _shorter_switch(output, *node.inputs)
    elif kind == "Pow":
        # A power of data, as in a Weibull hazard, is several times quicker by its log.
        base, exponent = node.inputs
        if output.dtype == "float64" and is_positive_data(base):
            shorter = pt.exp(exponent * np.log(base.data.astype(float)))
    elif kind == "Mul" and len(node.inputs) == 2:
        weights, values = data_first(node.inputs)
        product = _scaled_design(weights, values)
        if product and len(fgraph.clients[values]) == 1:
            shorter = pt.dot(*product).squeeze(1)
    return [shorter] if shorter is not None and shorter.type == output.type else None


def _is_one_number(variable: Any) -> bool:
    return all(variable.type.broadcastable)


def _weighted_sum(fgraph: Any, weights: Any, values: Any) -> Any:
    """Take data that weight the rows, such as an event indicator, inside what is linear."""
    if not isinstance(weights, Constant) or values.owner is None or values.dtype != "float64":
        return None
    if product := _scaled_design(weights, values):
        design, column = product
        return pt.dot(design.sum(axis=0, keepdims=True), column).squeeze()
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

    common = [part.squeeze() for part in parts if _is_one_number(part)]
    varying = [part for part in parts if not _is_one_number(part)]
    if not varying or any(None in part.type.shape for part in parts):
        return None
    if kind in ("Add", "Sub", "Neg"):
        shorter = rows.owner.op(*map(total, parts))
    elif kind == "Switch" and _is_one_number(parts[0]):
        shorter = pt.switch(common[0], *map(total, parts[1:]))
    elif kind == "Switch" and len(common) == 2:
        # The data only choose between two values, as under one probability for all.
        chosen = total(pt.neq(parts[0], 0))
        pairs = zip((chosen, np.prod(shape) - chosen), common, strict=True)
        shorter = pt.add(*(pt.switch(count > 0, count * value, 0) for count, value in pairs))
    elif kind == "Mul" and common:
        varying = [part.astype("float64") for part in varying]
        product = pt.mul(*varying) if len(varying) > 1 else varying[0]
        shorter = pt.mul(*common, total(product))
    elif kind == "Mul" and len(parts) == 2 and rows.ndim == 1:
        weights, values = data_first(parts)
        shorter = _weighted_sum(fgraph, weights, values)
        if shorter is None:
            return None
    elif kind == "TrueDiv" and _is_one_number(parts[1]):
        shorter = total(parts[0]) / common[0]
    elif kind == "Sqr" and scalar_kind(parts[0]) == "TrueDiv":
        residuals, scale = parts[0].owner.inputs
        # Only a difference is sure to be too large to underflow, or else 0.
        if scalar_kind(residuals) != "Sub" or not _is_one_number(scale):
            return None
        shorter = pt.sqr(pt.sqrt(total(pt.sqr(residuals))) / scale.squeeze())
    else:
        return None
    return [shorter] if shorter.type == output.type else None


def with_shortcuts(graphs: Sequence[Any]) -> list[Any]:
    fgraph = FunctionGraph(outputs=list(graphs), copy_inputs=False)
    rewriters = [
        node_rewriter([Elemwise])(_shortcut),
        node_rewriter([Sum])(_sum_first),
        constant_folding,
    ]
    EquilibriumGraphRewriter(rewriters, max_use_ratio=20).rewrite(fgraph)
    return list(fgraph.outputs)
