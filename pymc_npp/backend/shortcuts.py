"""Rewrites that spare NumPy work which compiled code would skip by branching."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import FunctionGraph, node_rewriter
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum


def scalar_kind(variable: Any) -> str | None:
    op = variable.owner.op if variable.owner else None
    return type(op.scalar_op).__name__ if isinstance(op, Elemwise) else None


def _shortcut(fgraph: Any, node: Any) -> list[Any] | None:
    [output, *_] = node.outputs
    kind, shorter = scalar_kind(output), None
    if kind == "Switch":
        # switch(c, f(a), f(b)) is f(switch(c, a, b)), with half the calls of f.
        condition, first, second = node.inputs
        if scalar_kind(first) in ("Neg", "Softplus", "Log") and scalar_kind(first) == scalar_kind(
            second
        ):
            shorter = first.owner.op(
                pt.switch(condition, *first.owner.inputs, *second.owner.inputs)
            )
    elif kind == "Pow" and isinstance(base := node.inputs[0], Constant):
        # A power of data, as in a Weibull hazard, is several times quicker by its log.
        if output.dtype == "float64" and np.all((base.data > 0) & (base.data < np.inf)):
            shorter = pt.exp(node.inputs[1] * np.log(base.data.astype(float)))
    elif kind in ("GE", "LE") and scalar_kind(node.inputs[0]) == "Sigmoid":
        # A sigmoid is always a probability.
        probability, bound = node.inputs
        if isinstance(bound, Constant) and np.all(bound.data == (kind == "LE")):
            shorter = node.op(probability.owner.inputs[0], -np.inf if kind == "GE" else np.inf)
    return [shorter] if shorter is not None and shorter.type == output.type else None


def _is_single(variable: Any) -> bool:
    return all(variable.type.broadcastable)


def _sum_first(fgraph: Any, node: Any) -> list[Any] | None:
    """Sum the rows before applying what is the same for all of them."""
    [rows], [output] = node.inputs, node.outputs
    kind, shape = scalar_kind(rows), rows.type.shape
    if output.ndim or rows.dtype != "float64" or None in shape or len(fgraph.clients[rows]) > 1:
        return None
    parts = rows.owner.inputs if kind else []

    def total(part: Any) -> Any:
        repeats = np.prod(shape) / np.prod(part.type.shape)
        return part.astype("float64").sum() * repeats

    single = [part.squeeze() for part in parts if _is_single(part)]
    varying = [part for part in parts if not _is_single(part)]
    if not varying or any(None in part.type.shape for part in parts):
        return None
    if kind in ("Add", "Sub", "Neg"):
        shorter = rows.owner.op(*map(total, parts))
    elif kind == "Switch" and _is_single(parts[0]):
        shorter = pt.switch(single[0], *map(total, parts[1:]))
    elif kind == "Mul" and single:
        varying = [part.astype("float64") for part in varying]
        shorter = pt.mul(*single, total(pt.mul(*varying) if varying[1:] else varying[0]))
    elif kind == "TrueDiv" and _is_single(parts[1]):
        shorter = total(parts[0]) / single[0]
    else:
        return None
    return [shorter] if shorter.type == output.type else None


def with_shortcuts(graphs: Sequence[Any]) -> list[Any]:
    fgraph = FunctionGraph(outputs=list(graphs), copy_inputs=False)
    rewriters = [node_rewriter([Elemwise])(_shortcut), node_rewriter([Sum])(_sum_first)]
    EquilibriumGraphRewriter(rewriters, max_use_ratio=20).rewrite(fgraph)
    return list(fgraph.outputs)
